"""The field of a model with drift, from the program's outputs at one draw.

Each frame is conditioned on its neighbours in time, moved to where it is.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import toeplitz
from scipy.sparse.linalg import LinearOperator, cg

from pystaneco.arrays import Array
from pystaneco.core.normals import normal_log_density
from pystaneco.families.fields.kalman import covariance_root
from pystaneco.geometry.wavelets import Wavelets, along_axes
from pystaneco.limits import require_memory
from pystaneco.models.wavelet_dynamics.data import NEIGHBOURS, Images
from pystaneco.models.wavelet_dynamics.drift import Drift, sampling


class CarriedField:
    """`velocity` carries the frames to the steps that have no data, in pixels a step."""

    def __init__(
        self, images: Images, drift: Drift, velocity: Array, draw: Mapping[str, Array], given: bool, wanted: Any = ()
    ) -> None:
        self.noise, self._mean = float(draw["observation_variance"]), float(draw["field_mean"])
        self._images, self._wavelets, self._given, self._wanted = images, images.wavelets, given, wanted
        self._drift, self._velocity, self._frames = drift, velocity, images.frames.copy()
        self._frames[images.missing] = draw.get("missing_pixel", [])
        # (scale, lag), with zeros for a finest scale that is noise, and a last lag that stands for no frame.
        self._by_lag = np.pad(draw["autocovariance"], ((0, int(images.merged)), (0, 1)))

    def _pulls(self, later: int) -> tuple[Array, Array]:
        """The precision (frame, scale) given the earlier neighbours and so many later; and it times the residuals."""
        width, wavelets = NEIGHBOURS + 1 + later, self._wavelets
        covariances = self._by_lag[:, self._images.window_lags[:, :width, :width]] + self.noise * np.eye(width)
        weights = np.linalg.inv(covariances)[..., NEIGHBOURS]
        level = (self._mean - self._images.series.centre) * wavelets.analyse(np.ones(wavelets.size))
        alpha = self._images.windows[:, :width] - level
        alpha[:, NEIGHBOURS] = wavelets.analyse(self._frames - self._mean)
        pulls = [np.einsum("fj,fji->fi", own, alpha[..., wavelets.rows(s)]) for s, own in enumerate(weights)]
        return weights[..., NEIGHBOURS].T, np.hstack(pulls)

    def _unseen(self, step: int) -> tuple[Array, Array, Array]:
        """At a step with no data: the mean, each scale's variance, and what is added where the field is new."""
        steps, after = self._images.steps, int(np.searchsorted(self._images.steps, step))
        near = np.arange(max(after - NEIGHBOURS, 0), min(after + NEIGHBOURS, len(steps)))
        ages = step - steps[near]
        shared = self._by_lag[:, np.abs(ages)]
        covariances = self._by_lag[:, np.abs(ages[:, None] - ages)] + self.noise * np.eye(len(near))
        weights = np.linalg.solve(covariances, shared[..., None])[..., 0]
        frames = zip(self._frames[near] - self._mean, ages, strict=True)
        moved = np.array([self._drift.move(frame, age * self._velocity) for frame, age in frames])
        explained = np.sum(weights * shared, axis=1)
        new = 1 - self._drift.known(ages[np.abs(ages).argmin()] * self._velocity) ** 2
        mean = self._mean + self._wavelets.blend(weights @ moved)
        return mean, self._by_lag[:, 0] - explained, new * (explained @ self._wavelets.shares)

    def _conditional(self) -> tuple[Array, Array, Array, Any]:
        """The same three at each wanted step, and where the wanted rows lie among them."""
        steps, row = np.unique(self._wanted[0], return_inverse=True)
        (means, added), seen = np.zeros((2, len(steps), self._wavelets.size)), np.isin(steps, self._images.steps)
        by_scale = np.empty((len(steps), len(self._by_lag)))
        if seen.any():
            frames = np.searchsorted(self._images.steps, steps[seen])
            precision, pulls = (values[frames] for values in self._pulls(NEIGHBOURS))
            means[seen] = self._frames[frames] - self.noise * self._wavelets.synthesise(pulls)
            by_scale[seen] = self.noise * (1 - self.noise * precision)
        for at in np.flatnonzero(~seen):
            means[at], by_scale[at], added[at] = self._unseen(int(steps[at]))
        return means, np.maximum(by_scale, 0), added, (row, self._wanted[1])

    def moments(self) -> tuple[Array, Array]:
        if not self._given:
            ones = np.ones(len(self._wanted[0]))
            return self._mean * ones, self._by_lag[:, 0] @ self._wavelets.shares * ones
        means, by_scale, added, rows = self._conditional()
        return means[rows], (by_scale @ self._images.energy + added)[rows]

    def sample(self, rng: np.random.Generator) -> Array:
        """Given the data, each time is drawn by itself."""
        if not self._given:
            return self._from_the_prior(rng)
        means, by_scale, added, rows = self._conditional()
        errors = self._wavelets.synthesise(rng.normal(0, np.sqrt(by_scale[:, self._wavelets.scale])))
        return rng.normal(means + errors, np.sqrt(added))[rows]

    def _from_the_prior(self, rng: np.random.Generator) -> Array:
        """A field that is wide enough to drift past the frame for the whole time."""
        count, shape = self._by_lag.shape[1] - 1, self._wavelets.shape
        corners = np.outer(np.arange(count), -self._velocity)
        corners -= np.floor(corners.min(axis=0))
        wide = tuple(int(n) for n in shape + np.ceil(corners.max(axis=0)))
        require_memory(5.0 * count * np.prod(wide), "The field that drifts past", "Simulate fewer times.")
        wavelets = Wavelets(wide, self._wavelets.filters, self._wavelets.levels)
        alpha = rng.standard_normal((count, wavelets.size))
        for scale, by_lag in enumerate(self._by_lag[:, :-1]):
            alpha[:, wavelets.rows(scale)] = covariance_root(toeplitz(by_lag)) @ alpha[:, wavelets.rows(scale)]
        frames = [
            along_axes(field, [sampling(w, np.arange(n) + at) for w, n, at in zip(wide, shape, corner, strict=True)])
            for field, corner in zip(wavelets.synthesise(alpha), corners, strict=True)
        ]
        return self._mean + np.array(frames)[self._wanted]

    def leave_one_out(self) -> Array:
        by_scale, pulls = self._pulls(NEIGHBOURS)
        precision = by_scale @ self._wavelets.energy
        return normal_log_density(self._wavelets.synthesise(pulls) / precision, 1 / precision)[self._images.observed]

    def log_likelihood(self) -> float:
        """Of each frame given the earlier ones."""
        by_scale, pulls = self._pulls(0)
        precision = by_scale[:, self._wavelets.scale]
        return float(normal_log_density(pulls / precision, 1 / precision).sum())

    def impute(self, rng: np.random.Generator) -> Array:
        """One joint draw of the missing pixels: the least squares of the residuals, with noise added to them."""
        wavelets, missing, (by_scale, pulls) = self._wavelets, self._images.missing, self._pulls(0)
        precision = by_scale[:, wavelets.scale]

        def precision_times(values: Array) -> Array:
            whole = np.zeros(missing.shape)
            whole[missing] = values
            return wavelets.synthesise(precision * wavelets.analyse(whole))[missing]

        operator = LinearOperator((missing.sum(),) * 2, precision_times, dtype=float)
        pull = wavelets.synthesise(rng.normal(-pulls, np.sqrt(precision)))[missing]
        return self._frames[missing] + cg(operator, pull, rtol=1e-4, maxiter=500)[0]
