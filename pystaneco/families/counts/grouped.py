"""A normal approximation for many groups' effects, whose cost grows only in proportion to their number.

Given the other parameters, the groups are independent. So one gradient can move them all at once, and a few give each
its own mean and covariance: those that maximise the variational bound. That bound stands in for the others' marginal.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import minimize

from pystaneco.arrays import Array, chunks
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import Engine, Values
from pystaneco.engine.mode import CLOSE_RIVAL, Rival, usable_starts

Gradients = Callable[[Array], tuple[Array, Array]]

_STEP = 1e-6
_FLATTEST = 0.05  # the least curvature that any direction is given
_ITERATIONS, _ROUNDS = 60, 8
_MOST_FOR_A_DENSE_METRIC = 600


def _root(precision: Array) -> Array:
    """Rows whose outer products add up to the covariance. The last two axes are the matrix."""
    sizes, directions = np.linalg.eigh((precision + precision.swapaxes(-1, -2)) / 2)
    return directions.swapaxes(-1, -2) / np.sqrt(np.maximum(np.abs(sizes), _FLATTEST))[..., None]


def _curvature(gradients: Gradients, point: Array, groups: Array) -> tuple[Array, Array]:
    """The normal with the curvature at `point`, as steps of one standard deviation.

    The first (axis, coordinate) move the other parameters, and the groups with them. The second (group, axis, member)
    move one group alone.
    """
    others = np.setdiff1d(np.arange(len(point)), groups)
    moves = np.zeros((len(others) + groups.shape[1], len(point)))
    moves[np.arange(len(others)), others] = moves[len(others) + np.arange(groups.shape[1]), groups] = 1
    slopes = np.vstack([gradients(point + _STEP * moves[part])[1] for part in chunks(len(moves), 20 * len(point))])
    across, within = np.split((gradients(point[None])[1] - slopes) / _STEP, [len(others)])
    inner, paths = _root(within[:, groups].swapaxes(0, 1)), moves[: len(others)]
    paths[:, groups] = -np.einsum("gam,gak,ogk->ogm", inner, inner, across[:, groups], optimize=True)
    return _root(across @ paths.T) @ paths, inner


def _bound(engine: Engine, groups: Array, points: Array) -> tuple[Array, Array]:
    """The bound and its gradient. A point is the engine's, and then a triangular root of each group's covariance."""
    (count, width), size = groups.shape, engine.size
    axis, member = np.triu_indices(width)
    roots = points[:, size:].reshape(len(points), count, -1)
    steps = np.zeros((len(points), width, size))
    steps[:, axis, groups[:, member]] = np.sqrt(width) * roots
    nodes = points[:, None, :size] + np.array([steps, -steps])
    densities, gradients = engine.gradients(nodes.reshape(-1, size))
    ahead, behind = gradients.reshape(nodes.shape) / (2 * width)
    widening = np.sqrt(width) * (ahead - behind)[:, axis, groups[:, member]]
    widening[..., axis == member] += 1 / (diagonal := roots[..., axis == member])
    bound = densities.reshape(nodes.shape[:3]).mean(axis=(0, 2)) + np.log(np.abs(diagonal)).sum(axis=(1, 2))
    return bound, np.hstack([(ahead + behind).sum(axis=1), widening.reshape(len(points), -1)])


def _climb(gradients: Gradients, point: Array, groups: Array, outer: Array, inner: Array) -> tuple[Array, bool]:
    """L-BFGS, in the coordinates that a curvature makes round; and whether it ended at a peak."""
    size, floor = outer.shape[1], gradients(point[None])[0][0]
    others = np.setdiff1d(np.arange(size), groups)

    def moved(step: Array) -> Array:
        found = point + np.append(step[others] @ outer, step[size:] / 2)
        found[groups] += np.einsum("ga,gam->gm", step[groups], inner)
        return found

    def fall(step: Array) -> tuple[float, Array]:
        (height,), (slope,) = gradients(moved(step)[None])
        slope[others], slope[groups] = outer @ slope[:size], np.einsum("gam,gm->ga", inner, slope[groups])
        slope[size:] /= 2
        return min(floor - height, 1e3 + step @ step), -slope

    options = {"maxiter": _ITERATIONS, "gtol": 1e-2, "ftol": 0}
    result = minimize(fall, np.zeros(len(point)), jac=True, method="L-BFGS-B", options=options)
    return moved(result.x), bool(result.jac @ result.jac < 0.05)


def _peak(engine: Engine, groups: Array, start: Array) -> tuple[Array, bool]:
    """Of the bound, with the curvature measured again whenever the climb is slow."""
    (count, width), point = groups.shape, engine.optimize(usable_starts(engine, [start])[0], _ITERATIONS)
    point = np.append(point, np.tile(0.5 * np.eye(width)[np.triu_indices(width)], count))
    for _ in range(_ROUNDS):
        rounding = _curvature(engine.gradients, point[: engine.size], groups)
        point, converged = _climb(partial(_bound, engine, groups), point, groups, *rounding)
        if converged:
            break
    return point, converged


class Grouped(Approximation):
    def __init__(self, engine: Engine, start: Array, groups: Array) -> None:
        """`groups` (group, member) holds the positions of the effects that touch the same rows."""
        (count, width), size, bound = groups.shape, engine.size, partial(_bound, engine, groups)
        point, converged = _peak(engine, groups, start)
        if not converged:
            self.problems = ('The search for the mode did not converge. Use method="nuts".',)
        roots = np.arange(size, len(point)).reshape(count, -1)
        self.centre, self._groups, self._inner = point[:size], groups, np.zeros((count, width, width))
        self._inner[:, *np.triu_indices(width)] = point[roots]
        self._axes = _curvature(bound, point, np.hstack([groups, roots]))[0][:, :size]
        self._start, self._peak = start, point

    def seek_rival(self, engine: Engine, weak: Array, spanning: bool) -> None:
        """A search stops at the mode nearest its start, so come back from far beyond it in some `weak` coordinates.

        With `spanning`, the spread then reaches toward a close rival, so that a sampler can cross to it.
        """
        bound, beyond = partial(_bound, engine, self._groups), self._peak.copy()
        beyond[weak] += 2 * (self.centre - self._start)[weak]
        other, converged = _climb(bound, beyond, self._groups, self._axes, self._inner)
        gap, step = -np.diff(bound(np.array([self._peak, other]))[0])[0], other[: engine.size] - self.centre
        if converged and gap < CLOSE_RIVAL and np.any((np.abs(step) > 2 * np.linalg.norm(self._axes, axis=0))[weak]):
            self.rivals = (Rival(self.centre + step, max(0, gap)),)
            self._axes = np.vstack([self._axes, *[step / 3] * spanning])

    def turn(self, given: Array, moved: Array) -> Array:
        """Make the coordinates `moved` uncorrelated, with each other and with those `given`.

        The result is the matrix that takes the given ones and the new ones back to the old.
        """
        both = np.append(given, moved)
        root = np.linalg.cholesky(self._axes[:, both].T @ self._axes[:, both])
        root[:, : len(given)] = root[:, : len(given)] @ np.linalg.inv(root[: len(given), : len(given)])
        for points in (self._axes, self.centre, *(rival.point for rival in self.rivals)):
            points[..., both] = np.linalg.solve(root, points[..., both].T).T
        return root[len(given) :]

    def retune(self, raw: Array, log_variance: Array, guess: Array) -> Array:
        """The information that the data really give each group, for `group_effects.stan`; and move to its units.

        With a poor `guess`, the groups' spread changes with their variance, which a sampler then moves only slowly.
        `raw` and `log_variance` are the positions of each level and of its variance.
        """
        spread, prior = np.zeros(len(self.centre)), np.exp(-self.centre[log_variance])
        spread[self._groups] = np.sum(self._inner**2, axis=1)
        precision = np.divide(prior + guess, spread[raw], out=prior + guess, where=spread[raw] > 0)
        found = np.maximum(precision - prior, 0)
        stretch = np.ones(len(self.centre))
        stretch[raw] = np.sqrt((prior + found) / (prior + guess))
        bend = (prior / (prior + guess) - prior / (prior + found)) / 2  # of the stretch's log, with the variance's
        self._axes[:, raw] += self.centre[raw] * bend * self._axes[:, log_variance]
        for points in (self._axes, self.centre, *(rival.point for rival in self.rivals)):
            points *= stretch
        self._inner *= stretch[self._groups][:, None]
        return found

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        outer, inner = rng.standard_normal((count, len(self._axes))), rng.standard_normal((count, *self._groups.shape))
        points = self.centre + outer @ self._axes
        points[:, self._groups] += np.einsum("dga,gam->dgm", inner, self._inner)
        return points, -0.5 * (np.sum(outer**2, axis=1) + np.sum(inner**2, axis=(1, 2)))

    def _covariance_times(self, vectors: Array) -> Array:
        found, inner = vectors @ self._axes.T @ self._axes, self._inner.swapaxes(1, 2) @ self._inner
        found[:, self._groups] += np.einsum("dgk,gkm->dgm", vectors[:, self._groups], inner)
        return found

    def pull(self, points: Array, gradients: Array) -> Array:
        return self._covariance_times(gradients) + points - self.centre

    @property
    def inverse_metric(self) -> Array:  # type: ignore[override]
        if len(self.centre) <= _MOST_FOR_A_DENSE_METRIC:
            covariance = self._covariance_times(np.eye(len(self.centre)))
            return (covariance + covariance.T) / 2
        variances = np.sum(self._axes**2, axis=0)
        variances[self._groups] += np.sum(self._inner**2, axis=1)
        return variances


def positions(engine: Engine, values: Values, numbered: Values, scale: Callable[[Array], Array] = np.asarray) -> Array:
    """Where the elements of some parameters are, (number, element), given each one's number from 1.

    `scale` is `np.exp` for parameters that are positive.
    """
    marked, blank = ({name: scale(shown * numbers) for name, numbers in numbered.items()} for shown in (1.0, 0.0))
    number = np.round(engine.unconstrain({**values, **marked}) - engine.unconstrain({**values, **blank}))
    return np.argsort(number, kind="stable")[np.sum(number == 0) :].reshape(int(number.max()), -1)
