"""The even grid that field times nearly lie on."""

import numpy as np

from pystaneco.arrays import Array

_MINUTES = np.array([1 / 60, 1 / 12, 1 / 6, 1 / 4, 1 / 2, 1, 2, 5, 10, 15, 20, 30, 60, 120, 180, 240, 360, 480, 720])


def nearest_grid(times: Array, step: float, in_days: bool) -> tuple[float, float]:
    """The step and the first time of the grid for sorted, distinct times. A `step` of zero is to be found.

    Round values are preferred wherever they suit the times nearly as well as the best.
    """
    if not step:
        best = _usual_gap(times)
        rounded = _round_step(best, in_days)
        step = rounded if _misfit(times, rounded) <= 1.5 * _misfit(times, best) + 1e-9 * best else best
    phase = _phase(times, step)
    hour = round(phase * 24) / 24 if in_days else 0
    limit = 1.5 * _misfit(times, step) + 1e-9 * step
    phase = next(start for start in (0, hour, phase) if _misfit(times, step, start) <= limit)
    return float(step), float(phase + step * np.rint((times[0] - phase) / step))


def _usual_gap(times: Array) -> float:
    """The time from one visit to the next. The short gaps within a visit count for little, as gaps weigh by length."""
    gaps = np.diff(times)
    ordered = np.sort(gaps)
    rough = ordered[np.searchsorted(np.cumsum(ordered), 0.25 * ordered.sum())]
    visit = np.cumsum(np.append(0, gaps > 0.4 * rough))
    centres = np.bincount(visit, times) / np.bincount(visit)
    between = np.diff(centres)
    steps = np.cumsum(
        np.append(0, np.maximum(1, np.rint(between / np.median(between[between < 1.5 * between.min() + 0.5 * rough]))))
    )
    return float(np.polyfit(steps, centres - centres[0], 1)[0])


def _round_step(step: float, in_days: bool) -> float:
    if not in_days:
        return float(f"{step:.1g}" if abs(float(f"{step:.1g}") / step - 1) < 0.05 else f"{step:.2g}")
    options = np.append(_MINUTES / 1440, max(1, round(step)))
    return float(options[np.abs(np.log(options / step)).argmin()])


def _phase(times: Array, step: float) -> float:
    return float(np.angle(np.exp(2j * np.pi * (times % step) / step).mean()) * step / (2 * np.pi))


def _misfit(times: Array, step: float, phase: float | None = None) -> float:
    position = (times - (_phase(times, step) if phase is None else phase)) / step
    return float(step * np.sqrt(np.mean((position - np.rint(position)) ** 2)))
