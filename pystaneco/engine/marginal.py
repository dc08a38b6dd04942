"""The Laplace-integrated marginal: hyperparameters at their mode, with a latent vector integrated out.

A variance and its own effects have no useful joint mode. The marginal of the hyperparameters has one. Its log is the
density at the latent mode, less half the log determinant of the curvature there. Only the engine's gradients are used,
so any program will do, edited or not. Each Newton step costs a gradient for every parameter, and a dense factorisation.
"""

from collections.abc import Collection
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular
from scipy.optimize import minimize

from pystaneco.arrays import Array
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import Engine
from pystaneco.engine.curvature import rough_curvature
from pystaneco.engine.mode import usable_starts
from pystaneco.errors import EngineError

_MOST_FOR_A_DENSE_METRIC = 800
_CHEAP_METRIC = 150  # coordinates: Stan factorises a dense metric for every draw, which soon outweighs the gradients
_MILD = 100  # a condition number of the correlations, below which variances alone need about as few steps
_SLOPE_PROBES, _BEND_PROBES = 96, 24
_NUDGE = 0.05  # of a standard deviation, for third derivatives
_STEP = 0.01  # of a hyperparameter's unconstrained value, for the marginal's curvature
_CLOSE = 0.05  # in log density: what the last step may still gain
_FLATTEST = 0.1  # the least curvature that a hyperparameter is given
_MOST_STEPS = 25
_PILOT = 200
_LOW = 4.0  # a log weight is low if it is under the 75th percentile by this many times the gap to the 95th,
_LEAST_FALL = 5.0  # and by this much at least
_MOST_CHECKED = 2000  # latent values: the check of the marginal's shape costs two factorisations a hyperparameter


def unbounded_positions(engine: Engine, start: Array, names: Collection[str]) -> Array:
    """Where the elements of these parameters are among the engine's coordinates. Bounded ones are not found."""
    marked = start + np.random.default_rng(0).uniform(1e-3, 2e-3, engine.size)
    values = [value.ravel() for value in engine.constrain(marked[None], names=names).values()]
    return np.flatnonzero(np.isin(marked, np.concatenate([np.empty(0), *values])))


class _Slice:
    """The latent vector's normal approximation, at one value of the hyperparameters."""

    lower: Array
    """The Cholesky factor of its precision."""

    def __init__(self, engine: Engine, point: Array, latent: Array, near: "_Slice | None") -> None:
        self.engine, self.latent, self.outer = engine, latent, np.setdiff1d(np.arange(engine.size), latent)
        self.point = _latent_mode(engine, point, latent, near.lower if near else None)
        density, gradient = engine.gradient(self.point)
        precision = rough_curvature(engine, self.point, gradient)
        self.lower = cholesky(precision[np.ix_(latent, latent)].T, lower=True, overwrite_a=True, check_finite=False)
        self.log_marginal = density - np.log(np.diag(self.lower)).sum()
        self.paths = -self.solve(precision[self.outer])
        """How the whole point moves with each hyperparameter, if the latent vector keeps to its mode."""
        self.paths[np.arange(len(self.outer)), self.outer] = 1

    def solve(self, vectors: Array) -> Array:
        """The latent covariance times each row."""
        return self._whole(cho_solve((self.lower, True), vectors[:, self.latent].T, check_finite=False).T)

    def colour(self, noise: Array) -> Array:
        """Rows with the latent covariance, from rows with the identity's."""
        return self._whole(solve_triangular(self.lower, noise.T, lower=True, trans="T", check_finite=False).T)

    def _whole(self, values: Array) -> Array:
        whole = np.zeros((len(values), self.engine.size))
        whole[:, self.latent] = values
        return whole

    def derivatives(self, noise: Array) -> tuple[Array, Array, Array]:
        """The marginal's gradient and negative Hessian, and how far skewness puts the latent mean from its mode.

        The log determinant's derivatives are traces, which the rows of `noise` estimate.
        """
        probes = self.colour(noise)
        products, forces = self._probe(self.point, probes)
        force = forces.mean(axis=0)
        shift = self.solve(force[None])
        few = len(probes) if len(probes) <= 2 * _BEND_PROBES else _BEND_PROBES
        before = forces[:few].mean(axis=0) - self._probe(self.point, shift)[0][0]
        bends = np.empty((len(self.paths), len(self.paths)))
        for row, path in enumerate(self.paths):
            moved = self.point + _STEP * path
            changed = probes[:few] - self.solve(self._probe(moved, probes[:few])[0] - products[:few]) / 2
            after = self._probe(moved, changed)[1].mean(axis=0) - self._probe(moved, shift)[0][0]
            bends[row] = self.paths @ (before - after) / _STEP
        return self.paths @ force, (bends + bends.T) / 2, shift[0]

    def _probe(self, point: Array, probes: Array) -> tuple[Array, Array]:
        """For each probe r: the negative Hessian H times r, and the gradient of the log density less r'Hr / 2."""
        gradients = self.engine.gradients(point + _NUDGE * np.vstack([0 * point, probes, -probes]))[1]
        centre, (ahead, behind) = gradients[0], np.split(gradients[1:], 2)
        return (behind - ahead) / (2 * _NUDGE), centre + (ahead + behind - 2 * centre) / (2 * _NUDGE**2)


def _latent_mode(engine: Engine, point: Array, latent: Array, lower: Array | None) -> Array:
    """L-BFGS, in coordinates that the curvature at a nearby mode makes round."""
    best: list[Any] = [np.inf, point]

    def rounded(vector: Array, trans: str) -> Array:
        return vector if lower is None else solve_triangular(lower, vector, trans, lower=True, check_finite=False)

    def objective(step: Array) -> tuple[float, Array]:
        moved = point.copy()
        moved[latent] += rounded(step, "T")
        density, gradient = engine.gradient(moved)
        if -density < best[0]:
            best[:] = -density, moved
        return (-density if np.isfinite(density) else best[0] + 10 * abs(best[0]) + 1e3), -rounded(
            gradient[latent], "N"
        )

    if not np.isfinite(engine.gradient(point)[0]):
        raise np.linalg.LinAlgError("The density is not finite here.")
    options = {"maxiter": 1000, "maxcor": 20, "ftol": 1e-13, "gtol": 1e-4 if lower is not None else 1e-3}
    minimize(objective, np.zeros(len(latent)), jac=True, method="L-BFGS-B", options=options)
    return np.asarray(best[1])


class Integrated(Approximation):
    """Normal hyperparameters about their marginal's mode, and a normal latent vector whose mean moves with them."""

    def __init__(self, engine: Engine, start: Array, latent: Array, rng: np.random.Generator) -> None:
        """`latent` holds the positions to integrate out. The density should be concave in them near their mode."""
        count = min(len(latent), _SLOPE_PROBES)
        noise = np.sqrt(len(latent)) * np.linalg.qr(rng.standard_normal((len(latent), count)))[0].T
        try:
            here = _Slice(engine, usable_starts(engine, [start])[0], latent, None)
        except np.linalg.LinAlgError:
            raise EngineError("The latent effects have no peak. Give their scales tighter priors.") from None
        for _ in range(_MOST_STEPS):
            slope, precision, shift = here.derivatives(noise)
            sizes, axes = np.linalg.eigh(precision)
            self._root = (axes / np.sqrt(np.maximum(np.abs(sizes), _FLATTEST))).T
            step = self._root.T @ self._root @ slope
            gain, step = slope @ step / 2, step / max(1, np.abs(step).max(initial=0))
            if gain < _CLOSE or (higher := _climb(here, step)) is None:
                break
            here = higher
        if not gain < 10 * _CLOSE:
            self.problems, step = ('The search for the mode did not converge. Use method="nuts".',), 0 * step
        self._slice, self._axes = here, self._root @ here.paths
        self._peak, self._height = here.point + step @ here.paths, here.log_marginal + slope @ step / 2
        self.centre = self._peak + shift
        if not np.isfinite(engine.gradient(self.centre)[0]):
            self.centre = here.point

    @cached_property
    def inverse_metric(self) -> Array:  # type: ignore[override]
        latent, root = self._slice.latent, lapack.dtrtri(self._slice.lower, lower=True)[0]
        if len(self.centre) <= _MOST_FOR_A_DENSE_METRIC:
            covariance = self._axes.T @ self._axes
            covariance[np.ix_(latent, latent)] += root.T @ root
            spread = np.sqrt(np.diag(covariance))
            if len(spread) <= _CHEAP_METRIC or np.linalg.cond(covariance / np.outer(spread, spread)) > _MILD:
                return (covariance + covariance.T) / 2
        variances = np.sum(self._axes**2, axis=0)
        variances[latent] += np.einsum("ij,ij->j", root, root)
        # One coordinate that trades off against many others would set the step size for them all.
        squeeze = np.sqrt(variances[latent] * np.einsum("ij,ij->i", self._slice.lower, self._slice.lower))
        variances[latent] /= np.maximum(1, squeeze / 2)
        return variances

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        noise = rng.standard_normal((count, len(self.centre)))
        outer, inner = np.split(noise, [len(self._axes)], axis=1)
        return self.centre + outer @ self._axes + self._slice.colour(inner), -0.5 * np.sum(noise**2, axis=1)

    def screened(self, points: Array, proposal: Array, rng: np.random.Generator) -> Array:
        """Draw again where the importance weight is far below the others' (rejection control, Liu et al. 1998).

        Far out in a scale's tail the latent vector's spread no longer suits it, and one such draw can swamp a total.
        """
        engine = self._slice.engine
        ratios = engine.densities(points[:_PILOT]) - proposal[:_PILOT]
        high, higher = np.quantile(ratios, [0.75, 0.95], method="lower")
        floor = high - max(_LOW * (higher - high), _LEAST_FALL)
        if not np.isfinite(floor) or ratios.min() > floor:
            return points
        if len(points) > _PILOT:
            ratios = np.append(ratios, engine.densities(points[_PILOT:]) - proposal[_PILOT:])
        points, doubtful = points.copy(), np.arange(len(points))
        while len(doubtful := doubtful[~(ratios + rng.exponential(size=len(ratios)) > floor)]):
            points[doubtful], proposal = self.draw(len(doubtful), rng)
            ratios = engine.densities(points[doubtful]) - proposal
        return points

    def pull(self, points: Array, gradients: Array) -> Array:
        """The latent vector is held against its own gradient, and the hyperparameters against their marginal."""
        offsets, (square, cube) = points - self.centre, self._departures()
        outer = np.linalg.solve(self._root.T, offsets[:, self._slice.outer].T).T
        inner = self._slice.solve(gradients) + offsets - outer @ self._axes
        return inner + (2 * square * outer + 3 * cube * outer**2) @ self._axes

    def _departures(self) -> tuple[Array, Array]:
        """Along each axis, the terms in u² and u³ that the log marginal has beyond a standard normal's."""
        here, gaps = self._slice, np.zeros((2, len(self._axes)))
        for side, axis in np.ndindex(gaps.shape) if len(here.latent) <= _MOST_CHECKED else ():
            point = self._peak + (1 - 2 * side) * np.sqrt(3) * self._axes[axis]
            try:
                gaps[side, axis] = _Slice(here.engine, point, here.latent, here).log_marginal - self._height + 1.5
            except np.linalg.LinAlgError:
                gaps[side, axis] = -np.inf
        ahead, behind = np.clip(gaps, -3, 3)
        return (ahead + behind) / 6, (ahead - behind) / (2 * 3**1.5)


def _climb(here: _Slice, step: Array) -> _Slice | None:
    for share in (1, 0.3, 0.1):
        try:
            there = _Slice(here.engine, here.point + share * step @ here.paths, here.latent, here)
        except np.linalg.LinAlgError:
            continue
        if there.log_marginal > here.log_marginal - _CLOSE:  # the probes make the slope slightly off
            return there
    return None
