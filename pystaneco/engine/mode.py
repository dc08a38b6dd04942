"""The highest mode of a density, and any others that the search meets."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pystaneco.arrays import Array
from pystaneco.engine.base import Engine
from pystaneco.engine.curvature import curvature, positive_inverse, principal_axes, rough_curvature
from pystaneco.errors import EngineError

NEEDS_NUTS = (
    'Only CmdStan can read the parameters of this program, so it needs method="nuts". A search for the mode needs the '
    "embedded engine (stanli) to read them too, and that is either not installed or refuses them."
)
CLOSE_RIVAL = 5.0
"""A mode that is lower than the best by less than this, in log density, may hold a real share of the posterior."""


@dataclass(frozen=True)
class Rival:
    """Another mode, beyond a valley."""

    point: Array
    gap: float
    """How much lower its log density is."""


@dataclass(frozen=True)
class Mode:
    point: Array
    log_density: float
    precision: Array
    """The negative Hessian."""
    converged: bool
    rivals: tuple[Rival, ...] = ()
    """Where other starts ended, highest first."""


def find_mode(engine: Engine, starts: Sequence[Array], iterations: int = 2000) -> Mode:
    """Climb from each start, and refine the highest point reached."""
    if not engine.differentiable:
        raise EngineError(NEEDS_NUTS)
    usable = usable_starts(engine, starts)
    peaks = np.array([engine.optimize(start, iterations) for start in usable] if engine.size else usable)
    if len(peaks) > 1:
        peaks = peaks[np.argsort(-engine.gradients(peaks)[0], kind="stable")]
    mode = refine(engine, peaks[0])
    for _ in range(2):
        if (higher := _way_on(engine, mode)) is None:
            break
        mode = refine(engine, engine.optimize(higher, iterations))
    return replace(mode, rivals=_rivals(engine, mode, peaks[1:]))


def _way_on(engine: Engine, mode: Mode) -> Array | None:
    """Where to climb on from, if the search stalled or stopped at a saddle."""
    if not mode.converged:
        return mode.point
    if not engine.size or (axes := principal_axes(mode.precision))[0][0] > 0:
        return None
    points = mode.point + np.outer([0.1, -0.1, 0.5, -0.5, 2, -2, 8, -8], axes[1][0])
    densities = engine.gradients(points)[0]
    return points[np.argmax(densities)] if densities.max() > mode.log_density + 1e-3 else None


def _rivals(engine: Engine, mode: Mode, peaks: Array) -> tuple[Rival, ...]:
    found: list[Rival] = []
    for peak in peaks:
        others = [mode.point, *(rival.point for rival in found)]
        if all(_valley_between(engine, peak, other, mode.precision) for other in others):
            found.append(Rival(peak, max(0.0, mode.log_density - engine.gradient(peak)[0])))
    return tuple(found)


def _valley_between(engine: Engine, lower: Array, higher: Array, precision: Array) -> bool:
    if abs((lower - higher) @ precision @ (lower - higher)) < 1:
        return False
    densities = engine.gradients(lower + np.outer([0, 0.1, 0.3, 0.5, 0.75], higher - lower))[0]
    return bool(densities.min() < densities[0] - 1)


def usable_starts(engine: Engine, starts: Sequence[Array]) -> list[Array]:
    usable = [start for start in starts if np.isfinite(engine.gradient(start)[0])]
    if not usable:
        raise EngineError(
            "The log density or its gradient is not finite at the starting values. Look for extreme values in "
            "the data, priors that rule the start out, or a mistake in an edited program."
        )
    return usable


def refine(engine: Engine, point: Array, guess: Array | None = None, tolerance: float = 1e-10) -> Mode:
    """Quasi-Newton steps from near a mode, until one would gain under `tolerance` in log density.

    `guess` is a precision to start from, where one is known more cheaply than by differences.
    """
    density, gradient = engine.gradient(point)
    precision = rough_curvature(engine, point, gradient) if guess is None else guess
    covariance = positive_inverse(precision)
    for _ in range(60):
        step = covariance @ gradient
        if gradient @ step / 2 < tolerance or (higher := _climb(engine, point, density, step)) is None:
            break
        covariance = _bfgs(covariance, higher[0] - point, gradient - higher[2])
        point, density, gradient = higher
    precision = curvature(engine, point, gradient, guess=precision)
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
