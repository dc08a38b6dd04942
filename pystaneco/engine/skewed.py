"""The Laplace approximation, bent and skewed to follow the density along its widest axes.

A variance that few groups inform has one long tail, and trades off with others along a curve. So each axis is followed
out from the mode, with the later axes kept at their best, and its draws take the density that is found on the way.
Such a variance also sets the spread of others, as in a funnel. So the later axes widen or narrow along it, and where
they are wide it has more of the mass.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pystaneco.arrays import Array
from pystaneco.engine.approximation import Approximation, Normal
from pystaneco.engine.base import Engine

MOST_PARAMETERS = 40
_MOST_AXES = 12
_RUNGS = np.array([0.8, 1.6, 2.6, 4, 6, 9, 14, 22, 35])  # in standard deviations
_FAR = 4.0  # the same for a normal density that has fallen as far, beyond which draws are too rare to matter
_STEEPEST = 8.0
_FOR_A_METRIC = 4000
_FASTEST, _FASTEST_IN_ALL = 0.5, 1.0  # of a funnel's widening, in log spread for each standard deviation
_LEVEL = 3.0  # standard deviations, at which it levels off


class Skewed(Approximation):
    def __init__(self, engine: Engine, normal: Normal, peak: Array) -> None:
        self.centre = normal.centre
        self.problems, self.flat, self.rivals = normal.problems, normal.flat, normal.rivals
        lower, order, _, _ = lapack.dpstrf(normal.inverse_metric, tol=0, lower=True)
        self._peak, self._axes = peak, np.tril(lower)[np.argsort(order)].T
        self._widening = self._funnels(engine)
        self._paths = [
            _Path(axis, np.array(behind[:0:-1] + ahead), self._widening[axis].sum())
            for axis, (ahead, behind) in enumerate(self._followed(engine))
        ]

    @cached_property
    def inverse_metric(self) -> Array:  # type: ignore[override]
        """Its own covariance, which serves NUTS better than the peak's where the tails are long."""
        covariance = np.atleast_2d(np.cov(self.draw(_FOR_A_METRIC, np.random.default_rng(0))[0].T))
        return (covariance + covariance.T) / 2

    def _funnels(self, engine: Engine) -> Array:
        """(axis, later axis): how fast the later one's log spread grows along the first, by third derivatives."""
        slopes = engine.gradients(self._peak + np.vstack([self._axes, -self._axes]))[1] @ self._axes.T
        rates = np.clip(np.triu(np.mean(np.split(slopes, 2), axis=0).T, 1), -_FASTEST, _FASTEST)
        return rates / np.maximum(1, np.abs(rates.sum(axis=1, keepdims=True)) / _FASTEST_IN_ALL)

    def _followed(self, engine: Engine) -> list[tuple[list[Array], list[Array]]]:
        """For each axis, ahead and behind: points in the axes' terms, led by the signed root of twice the fall."""
        size, top = len(self._peak), engine.gradient(self._peak)[0]
        axis, sign = np.repeat(np.arange(min(size, _MOST_AXES)), 2), np.resize([1, -1], 2 * min(size, _MOST_AXES))
        later, own = np.arange(size) > axis[:, None], np.arange(size) == axis[:, None]
        at, heading, root = np.zeros(later.shape), own * sign[:, None] * 1.0, np.zeros(len(axis))
        trails = [[np.zeros(1 + size)] for _ in axis]
        for stride in np.diff(_RUNGS, prepend=0):
            if not len(ways := np.flatnonzero(root < _FAR)):
                break
            best = at[ways] + stride * heading[ways]
            densities, gradients = engine.gradients(self._peak + best @ self._axes)
            step = gradients @ self._axes.T * later[ways]
            step /= np.maximum(1, np.linalg.norm(step, axis=1, keepdims=True) / stride)
            for _ in range(2):
                tried = engine.gradients(self._peak + (best + step) @ self._axes)
                higher = tried[0] > densities
                best, densities = best + higher[:, None] * step, np.maximum(tried[0], densities)
                step = np.where(higher[:, None], tried[1] @ self._axes.T * later[ways], step / 3)
            fallen = np.sqrt(2 * np.maximum(top - densities, 0))
            root[ways] = np.clip(fallen, root[ways] + 0.02 * stride, root[ways] + _STEEPEST * stride)
            heading[ways], at[ways] = (best - at[ways]) / stride, best
            for way in ways:
                trails[way].append(np.append(sign[way] * root[way], at[way]))
        return list(zip(trails[::2], trails[1::2], strict=True))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        white, spreads = np.zeros((count, len(self._peak))), np.ones((count, len(self._peak)))
        for axis, path in enumerate(self._paths):
            distances = path.draw(count, rng)
            white += spreads[:, [axis]] * path.at(distances)
            spreads *= np.exp(np.outer(path.height(distances), self._widening[axis]))
        rest = slice(len(self._paths), None)
        white[:, rest] += spreads[:, rest] * rng.standard_normal(white[:, rest].shape)
        return self._peak + white @ self._axes, self._log_density(white)

    def log_density(self, points: Array) -> Array:
        """With its constant, and -inf where there are no draws."""
        constant = np.log([path.mass for path in self._paths]).sum() + np.linalg.slogdet(self._axes)[1]
        constant += (len(self._peak) - len(self._paths)) * np.log(2 * np.pi) / 2
        return self._log_density(self._white(points), -np.inf) - constant

    def _white(self, points: Array) -> Array:
        return np.linalg.solve(self._axes.T, (points - self._peak).T).T

    def _log_density(self, white: Array, beyond: float = 0.0) -> Array:
        """The spreads have no term, since the mass that they add to the earlier axes cancels it."""
        density, spreads = np.zeros(len(white)), np.ones(white.shape)
        for axis, path in enumerate(self._paths):
            distances = white[:, axis] / spreads[:, axis]
            density += np.where(path.reaches(distances), 0, beyond) - path.root(distances) ** 2 / 2
            white = white - spreads[:, [axis]] * path.at(distances)
            spreads *= np.exp(np.outer(path.height(distances), self._widening[axis]))
        return density - np.sum((white / spreads) ** 2, axis=1) / 2

    def pull(self, points: Array, gradients: Array) -> Array:
        white, nudges = self._white(points), 1e-4 * np.eye(len(self._peak))
        own = np.array([self._log_density(white + each) - self._log_density(white - each) for each in nudges]).T / 2e-4
        return (gradients @ self._axes.T - own) @ np.atleast_2d(np.cov(white.T)) @ self._axes


class _Path:
    """One axis's course, straight between the points at which it was measured, and on beyond them."""

    def __init__(self, axis: int, trail: Array, widening: float) -> None:
        trail = np.vstack([trail[0] + (trail[0] - trail[1]), trail, trail[-1] + (trail[-1] - trail[-2])])
        self._roots, self._points, self._distances = trail[:, 0], trail[:, 1:], trail[:, 1 + axis]
        self._grid = np.interp(np.linspace(0, len(trail) - 1, 2000), np.arange(len(trail)), self._distances)
        middles = (self._grid[1:] + self._grid[:-1]) / 2
        masses = np.diff(self._grid) * np.exp(widening * self.height(middles) - self.root(middles) ** 2 / 2)
        self._below, self.mass = np.append(0, np.cumsum(masses)), float(masses.sum())

    def root(self, distances: Array) -> Array:
        return np.interp(distances, self._distances, self._roots)

    def height(self, distances: Array) -> Array:
        """How far up a funnel each distance is."""
        return _LEVEL * np.tanh(self.root(distances) / _LEVEL)

    def at(self, distances: Array) -> Array:
        return np.column_stack([np.interp(distances, self._distances, column) for column in self._points.T])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.interp(rng.uniform(0, self.mass, count), self._below, self._grid)

    def reaches(self, distances: Array) -> Array:
        return (self._grid[0] <= distances) & (distances <= self._grid[-1])


def skewed(engine: Engine, approximation: Approximation) -> Approximation:
    """The skewed form, if this is a normal approximation at a mode of few parameters."""
    if isinstance(approximation, Normal) and approximation.peak is not None and 0 < engine.size <= MOST_PARAMETERS:
        return Skewed(engine, approximation, approximation.peak)
    return approximation
