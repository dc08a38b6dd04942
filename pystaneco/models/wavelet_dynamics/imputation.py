"""The approximate posterior of a model with missing pixels, by multiple imputation.

The joint mode is no guide here, since it makes the missing pixels smoother than the others and so shrinks the
variances. Instead the pixels are drawn exactly given the parameters, and the parameters from their normal
approximation given the pixels, in turn.
"""

from collections.abc import Callable
from typing import cast

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from pystaneco.arrays import Array
from pystaneco.engine.approximation import Approximation, Normal, pulled_in
from pystaneco.engine.base import Engine
from pystaneco.engine.curvature import curvature, positive_inverse
from pystaneco.engine.skewed import skewed

_SETTLING = (8, 6)  # rounds before the curvature is measured, and before it is measured again
_SHAPES = 4  # imputations at which the skew of the parameters is measured, for those that follow each
_MOST_DENSE = 600


class _GivenPixels:
    """The density of the parameters alone, as far as `skewed` uses an engine."""

    gradient = Engine.gradient

    def __init__(self, engine: Engine, point: Array, free: Array) -> None:
        self._engine, self._point, self._free, self.size = engine, point, free, len(free)

    def gradients(self, points: Array) -> tuple[Array, Array]:
        whole = np.tile(self._point, (len(points), 1))
        whole[:, self._free] = points
        densities, gradients = self._engine.gradients(whole)
        return densities, gradients[:, self._free]


class Imputations(Approximation):
    """Normal distributions of the parameters, each with its own draw of the missing pixels.

    `pixels` masks the pixels among Stan's unconstrained values, and `impute` draws them given a point. `kept`
    imputations make up the mixture.
    """

    problems = (
        "With missing pixels the Laplace approximation rests on imputations, and cannot be checked. Take it as "
        'a first look, and use method="nuts" for results.',
    )

    def __init__(
        self,
        engine: Engine,
        start: Array,
        pixels: Array,
        impute: Callable[[Array], Array],
        kept: int,
        rng: np.random.Generator,
    ) -> None:
        self._engine, self._pixels, self._free = engine, pixels, np.flatnonzero(~pixels)
        self._root = np.eye(len(self._free))
        point = start.copy()
        for rounds in _SETTLING:
            for _ in range(rounds):
                point[pixels] = impute(point)
                point = self._peak(point)
            precision = curvature(engine, point, engine.gradient(point)[1], self._free)
            self._root = np.linalg.cholesky(positive_inverse(precision))
        self._peaks = np.empty((kept, engine.size))
        for peak in self._peaks:
            point[pixels] = impute(self._plausible_draw(point, rng))
            peak[:] = point = self._peak(point)
        self.centre = self._peaks[-1]
        self.inverse_metric = self._metric()

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """The density is not known: the pixels' part of it would need a determinant."""
        points = self._peaks[np.arange(count) * len(self._peaks) // count]
        for part in np.array_split(np.arange(count), min(count, _SHAPES)):
            peak = points[part[0]].copy()
            given = cast(Engine, _GivenPixels(self._engine, peak, self._free))
            precision = curvature(given, own := peak[self._free], given.gradient(own)[1])
            normal = Normal(own, np.linalg.inv(positive_inverse(precision)))
            normal.peak = own
            points[np.ix_(part, self._free)] += skewed(given, normal).draw(len(part), rng)[0] - own
        return points, np.full(count, np.nan)

    def starts(self, engine: Engine, chains: int, rng: np.random.Generator) -> Array:
        return self._scatter(self._peaks[np.arange(chains) * len(self._peaks) // chains], rng)

    def _scatter(self, peaks: Array, rng: np.random.Generator) -> Array:
        points = peaks.copy()
        points[:, self._free] += rng.standard_normal((len(peaks), len(self._free))) @ self._root.T
        return points

    def _plausible_draw(self, peak: Array, rng: np.random.Generator) -> Array:
        """A draw about a peak, pulled in if the posterior finds it absurd: it would spoil every later round."""
        return pulled_in(self._engine, peak, self._scatter(peak[None], rng) - peak, len(self._free))[0]

    def _peak(self, point: Array) -> Array:
        """The mode of the parameters at this point's pixels."""

        def moved(shift: Array) -> Array:
            result = point.copy()
            result[self._free] += self._root @ shift
            return result

        def objective(shift: Array) -> tuple[float, Array]:
            density, gradient = self._engine.gradient(moved(shift))
            return min(-density, 1e15), -gradient[self._free] @ self._root

        options = {"maxiter": 40, "gtol": 0.03}
        return moved(minimize(objective, np.zeros(len(self._free)), jac=True, method="L-BFGS-B", options=options).x)

    def _metric(self) -> Array:
        """The parameters' covariance given the pixels, and the pixels' variances, pulled toward their mean."""
        spread, covariance = self._peaks[:, self._pixels].var(axis=0, ddof=1), self._root @ self._root.T
        spread, back = (spread + spread.mean()) / 2, np.argsort([*self._free, *np.flatnonzero(self._pixels)])
        if len(back) > _MOST_DENSE:
            return np.concatenate([np.diag(covariance), spread])[back]
        return block_diag((covariance + covariance.T) / 2, np.diag(spread))[np.ix_(back, back)]
