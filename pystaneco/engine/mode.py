"""The mode of a density and its curvature there."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pystaneco.arrays import Array, chunks
from pystaneco.engine.base import Engine
from pystaneco.errors import EngineError

_STEP = 1e-6


@dataclass(frozen=True)
class Mode:
    point: Array
    log_density: float
    precision: Array
    """The negative Hessian."""
    converged: bool


def find_mode(engine: Engine, starts: Sequence[Array], iterations: int = 2000) -> Mode:
    """Climb from each start, and refine the highest point reached."""
    usable = usable_starts(engine, starts)
    peaks = np.array([engine.optimize(start, iterations) for start in usable] if engine.size else usable)
    return refine(engine, peaks[np.argmax(engine.gradients(peaks)[0])] if len(peaks) > 1 else peaks[0])


def usable_starts(engine: Engine, starts: Sequence[Array]) -> list[Array]:
    usable = [start for start in starts if np.isfinite(engine.gradient(start)[0])]
    if not usable:
        raise EngineError(
            "The log density or its gradient is not finite at the starting values. Look for extreme values in "
            "the data, priors that rule the start out, or a mistake in an edited program."
        )
    return usable


def curvature(engine: Engine, point: Array, gradient: Array, among: Array | None = None) -> Array:
    """The negative Hessian, or its part `among` some positions, by forward differences of the exact gradient."""
    among = np.arange(len(point)) if among is None else among
    precision = np.empty((len(among), len(among)))
    for part in chunks(len(among), len(point)):
        nudged = point + _STEP * (among[part, None] == np.arange(len(point)))
        precision[part] = (gradient - engine.gradients(nudged)[1])[:, among] / _STEP
    return (precision + precision.T) / 2


def refine(engine: Engine, point: Array, guess: Array | None = None, tolerance: float = 1e-10) -> Mode:
    """Quasi-Newton steps from near a mode, until one would gain under `tolerance` in log density.

    `guess` is a precision to start from, where one is known more cheaply than by differences.
    """
    density, gradient = engine.gradient(point)
    precision = curvature(engine, point, gradient) if guess is None else guess
    covariance, first_density = positive_inverse(precision), density
    for _ in range(60):
        step = covariance @ gradient
        if gradient @ step / 2 < tolerance or (higher := _climb(engine, point, density, step)) is None:
            break
        covariance = _bfgs(covariance, higher[0] - point, gradient - higher[2])
        point, density, gradient = higher
    if guess is not None or density - first_density > 1e-3:
        precision = curvature(engine, point, gradient)
    return Mode(point, density, precision, bool(gradient @ covariance @ gradient < 1e-2))


def _climb(engine: Engine, point: Array, density: float, step: Array) -> tuple[Array, float, Array] | None:
    step = step / max(1, np.abs(step).max() / 3)
    for shrink in 4.0 ** np.arange(6):
        higher, gradient = engine.gradient(point + step / shrink)
        if higher > density:
            return point + step / shrink, higher, gradient
    return None


def _bfgs(covariance: Array, step: Array, change: Array) -> Array:
    bend = step @ change
    if bend <= 0:
        return covariance
    moved = covariance @ change
    cross = np.outer(moved, step)
    return covariance + (np.outer(step, step) * (1 + change @ moved / bend) - cross - cross.T) / bend


def positive_inverse(precision: Array) -> Array:
    """The inverse, with any direction that curves the wrong way, or not at all, made to curve slightly."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(precision)), 1e-12))
    sizes, directions = np.linalg.eigh(precision / np.outer(scale, scale))
    return (directions / np.maximum(np.abs(sizes), 1e-10)) @ directions.T / np.outer(scale, scale)
