"""Normal approximations to a posterior. They start NUTS warm, and give `method="laplace"` its draws."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import solve_triangular

from pystaneco.arrays import Array
from pystaneco.engine.base import Engine
from pystaneco.engine.curvature import principal_axes
from pystaneco.engine.mode import Mode, Rival

_MOST_PROBED = 20
_LADDER = 2.0 ** np.arange(-6, 12)


class Approximation(ABC):
    """A distribution on the unconstrained scale. A model with sparse or nested structure has its own."""

    centre: Array
    inverse_metric: Array
    """For NUTS: a covariance matrix, or a vector of variances."""
    problems: tuple[str, ...] = ()
    """What a user of `method="laplace"` should be told."""
    flat: tuple[Array, ...] = ()
    """Directions in which the curvature says nothing of the spread, each as a step of one standard deviation."""
    rivals: tuple[Rival, ...] = ()

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points (count, size), and the approximation's log density at each, up to a constant."""

    def pull(self, points: Array, gradients: Array) -> Array | None:
        """The covariance times (the true gradient less the approximation's own) at each point, where that is known.

        It is zero where the approximation is exact, and checks one that has too many dimensions to be weighed.
        """
        return None

    def screened(self, points: Array, proposal: Array, rng: np.random.Generator) -> Array:
        """Its draws as they are to be reported, if it has a way to mend them."""
        return points

    def starts(self, engine: Engine, chains: int, rng: np.random.Generator) -> Array:
        """Overdispersed starts, each pulled in until the posterior does not find it absurd."""
        offsets = 1.5 * (self.draw(chains, rng)[0] - self.centre)
        return pulled_in(engine, self.centre, offsets, engine.size)


def pulled_in(engine: Engine, centre: Array, offsets: Array, dimensions: float) -> Array:
    """`centre` plus each offset, halved while the density falls by more than a normal of so many dimensions would."""
    floor = engine.gradient(centre)[0] - 3 * dimensions - 20
    for _ in range(30):
        if not (absurd := ~(engine.gradients(centre + offsets)[0] > floor)).any():
            break
        offsets = np.where(absurd[:, None], offsets / 2, offsets)
    return centre + offsets


class Normal(Approximation):
    """A normal distribution with a dense precision matrix."""

    peak: Array | None = None
    """The mode, if the curvature was measured at one."""

    def __init__(self, centre: Array, precision: Array) -> None:
        self.centre = centre
        self._root = solve_triangular(np.linalg.cholesky(precision), np.eye(len(centre)), lower=True)
        covariance = self._root.T @ self._root
        self.inverse_metric = (covariance + covariance.T) / 2

    @classmethod
    def at(cls, engine: Engine, mode: Mode) -> "Normal":
        """The Laplace approximation. Along a flat ridge or at a boundary, the density's own fall sets the spread."""
        centre, precision, flat = _mended(engine, mode)
        normal = cls(centre, precision)
        normal.flat, normal.rivals = flat, mode.rivals
        if not mode.converged:
            normal.problems = ('The search for the mode did not converge. Use method="nuts".',)
        normal.peak = mode.point if mode.converged else None
        return normal

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        noise = rng.standard_normal((count, len(self.centre)))
        return self.centre + noise @ self._root, -0.5 * np.sum(noise**2, axis=1)

    def pull(self, points: Array, gradients: Array) -> Array:
        return gradients @ self.inverse_metric + points - self.centre


def _mended(engine: Engine, mode: Mode) -> tuple[Array, Array, tuple[Array, ...]]:
    """The centre and precision, measured afresh along each weak axis whose curvature misleads; and those axes."""
    centre, flat = mode.point, []
    sizes, axes = principal_axes(mode.precision)
    for axis in np.flatnonzero((sizes < 1e-10) | ((sizes < 0.25) & (np.arange(len(sizes)) < _MOST_PROBED))):
        if sizes[axis] >= 1e-10:  # two standard deviations out, a normal density has fallen by 2
            falls = _falls(engine, mode, axes[axis], np.array([2, -2]) / np.sqrt(sizes[axis]))
            if falls.min() < 20 and falls.max() < 500:
                continue
        ahead, behind = (_reach(_falls(engine, mode, axes[axis], sign * _LADDER)) for sign in (1, -1))
        centre = centre + axes[axis] * (ahead - behind) / 2
        sizes[axis] = max((4 / (ahead + behind)) ** 2, 1e-10)
        flat.append(axes[axis] * (ahead + behind) / 4)
    if not flat:
        return centre, mode.precision, ()
    loadings = np.linalg.inv(axes)
    return centre, loadings * sizes @ loadings.T, tuple(flat)


def _falls(engine: Engine, mode: Mode, axis: Array, distances: Array) -> Array:
    return mode.log_density - engine.gradients(mode.point + np.outer(distances, axis))[0]


def _reach(falls: Array) -> float:
    """How far out on the ladder the density first falls by 2."""
    beyond = np.flatnonzero(falls > 2)
    if not len(beyond) or beyond[0] == 0:
        return float(_LADDER[0 if len(beyond) else -1])
    rungs = [beyond[0] - 1, beyond[0]]
    return float(np.interp(np.sqrt(2), np.sqrt(np.clip(falls[rungs], 0, 1e6)), _LADDER[rungs]))
