"""Generalised least squares and universal kriging, at one value of the covariance parameters."""

import dataclasses
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pystaneco.arrays import Array, chunks
from pystaneco.models.spatial_linear.covariance import Precision
from pystaneco.models.spatial_linear.sites import Sites


class Kriging:
    """Everything that is normal once Sigma is known. `x` is standardised, and so are the coefficients.

    `prior` is the coefficients' prior means and standard deviations, or None for a flat prior.
    """

    def __init__(self, precision: Precision, x: Array, y: Array, prior: tuple[Array, Array] | None) -> None:
        self.precision, self.x, self.y = precision, x, y
        self._layout, self._covariance = precision.layout, precision.covariance
        self.weighted_x = precision.solve(x)
        prior_mean, prior_precision = (prior[0], prior[1] ** -2) if prior else (0, np.zeros(x.shape[1]))
        self.coefficient_covariance = np.linalg.inv(x.T @ self.weighted_x + np.diag(prior_precision))
        self.coefficients = self.coefficient_covariance @ (self.weighted_x.T @ y + prior_precision * prior_mean)
        self.residual = y - x @ self.coefficients
        self._cell_values = self._layout.averaging @ np.column_stack([x, self.residual])

    def r_squared(self) -> float:
        """One less the weighted residual sum of squares over that of a constant mean."""
        weights = self.precision.solve(np.ones(len(self.y)))
        centred = self.y - weights @ self.y / weights.sum()
        explained = 1 - self.residual @ self.precision.solve(self.residual) / (centred @ self.precision.solve(centred))
        return float(explained)

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each row's error when predicted from the others, with the coefficients refitted, and its variance."""
        information = self.precision.diagonal() - self._quadratic(self.weighted_x)
        # A row that alone decides a coefficient cannot be predicted without itself.
        information[information < 1e-9 * self.precision.diagonal()] = np.nan
        return self.precision.solve(self.residual) / information, 1 / information

    def replicate(self, rng: np.random.Generator, count: int) -> Array:
        """The rows observed again with fresh noise, (draw, row), given the data.

        Given the coefficients, a replicate is normal with mean y - nugget·Q·r and covariance
        2·nugget·I - nugget²·Q, where Q is the inverse of Sigma and r the residual. The noise in the data is
        drawn by conditioning a simulated pair of signal and noise on them.
        """
        root, nugget = np.linalg.cholesky(self.coefficient_covariance), self._covariance.nugget
        residual = self.residual[:, None] - self.x @ root @ rng.standard_normal((len(root), count))
        noise, fresh = np.sqrt(nugget) * rng.standard_normal((2, len(self.y), count))
        simulated = self._signal(rng, count) + noise
        own_noise = noise + nugget * self.precision.solve(residual - simulated)
        return (self.y[:, None] - own_noise + fresh).T

    def _signal(self, rng: np.random.Generator, count: int) -> Array:
        """Draws of the field and the groups' effects. A trace of nugget keeps a smooth field's factor real."""
        covariance = self._covariance
        if not covariance.signal_variance:
            return np.zeros((len(self.y), count))
        quiet = dataclasses.replace(covariance, nugget=1e-8 * covariance.signal_variance)
        return Precision(self._layout, quiet).draw(rng, count)

    def predict(self, sites: Sites, x: Array) -> tuple[Array, Array]:
        """The mean and variance at new sites, without the nugget."""
        smoothed, explained = self.interpolate(sites)
        variance = self._covariance.signal_variance - explained + self._quadratic(x - smoothed[:, :-1])
        return x @ self.coefficients + smoothed[:, -1], np.maximum(variance, 0)

    def interpolate(self, sites: Sites) -> tuple[Array, Array]:
        """Simple kriging of the columns of X and of the residual, and the variance that it explains."""
        smoothed, explained = np.empty((len(sites), self._cell_values.shape[1])), np.empty(len(sites))
        for part in self._chunks(len(sites)):
            weights, explained[part] = self._weights(sites[part])
            smoothed[part] = weights @ self._cell_values
        return smoothed, explained

    def predict_sum(self, sites: Sites, x: Array, shares: Array, noisy: bool) -> tuple[float, float]:
        """The mean and variance of the sum of `shares` times the new observations at `sites`."""
        weights = np.zeros(len(self._layout.cells))
        for part in self._chunks(len(sites)):
            weights += self._weights(sites[part])[0].T @ shares[part]
        smoothed = weights @ self._cell_values
        # The error is a weighted sum over new sites and cells, whose variance needs no inverse.
        used = np.flatnonzero(weights)
        everywhere, contrast = sites.join(self._layout.cells[used]), np.concatenate([shares, -weights[used]])
        variance = sum(
            contrast[part] @ self._covariance.between(everywhere[part], everywhere) @ contrast
            for part in chunks(len(contrast), len(contrast))
        )
        variance += self._covariance.nugget * (noisy * shares @ shares + np.sum(weights**2 / self._layout.cell_size))
        variance += self._quadratic((shares @ x - smoothed[:-1])[None])[0]
        return float(shares @ x @ self.coefficients + smoothed[-1]), max(float(variance), 0)

    def _quadratic(self, rows: Array) -> Array:
        return np.sum(rows @ self.coefficient_covariance * rows, axis=1)

    @property
    def _local_size(self) -> int:
        """Prediction is cheaper than fitting, so it looks at more neighbours."""
        return max(50, 2 * (self._layout.neighbours or 0))

    def _chunks(self, count: int) -> list[slice]:
        return list(chunks(count, self._local_size**2 if self._layout.neighbours else len(self._layout.cells)))

    def _weights(self, sites: Sites) -> tuple[Array, Array]:
        """Simple kriging weights (site, cell), and the variance that they explain."""
        if self._layout.neighbours:
            return self._local_weights(sites)
        cross = self._covariance.between(self._layout.cells, sites)
        weights = self.precision.solve_cells(cross)
        return weights.T, np.sum(weights * cross, axis=0)

    @cached_property
    def _trees(self) -> list[KDTree]:
        return [KDTree(self._covariance.stretch(self._layout.cells.points[cells])) for cells in self._layout.partitions]

    def _local_weights(self, sites: Sites) -> tuple[Array, Array]:
        layout, explained = self._layout, np.zeros(len(sites))
        matrix = sparse.csr_array((len(sites), len(layout.cells)))
        for cells, tree in zip(layout.partitions, self._trees, strict=True):
            rows = np.flatnonzero(sites.partition == layout.cells.partition[cells[0]])
            count = min(self._local_size, len(cells))
            near = cells[tree.query(self._covariance.stretch(sites.points[rows]), k=np.arange(1, count + 1))[1]]
            cross = self._covariance.between(layout.cells[near], sites[rows[:, None]])
            weights = np.linalg.solve(self._covariance.among(layout.cells[near], layout.cell_size[near]), cross)
            explained[rows] = np.sum(weights * cross, axis=(1, 2))
            matrix += sparse.csr_array((weights.ravel(), (np.repeat(rows, count), near.ravel())), matrix.shape)
        return matrix, explained
