"""Linear algebra with Sigma, and generalised least squares, at one draw of the covariance parameters."""

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.models.spatial_linear.data import Survey
from pystaneco.models.spatial_linear.sites import Layout


class Precision:
    """The inverse of Sigma, from each block's `signal` and each cell's `noise`: one whitening matrix a block."""

    def __init__(self, layout: Layout, signal: list[Array], noise: Array) -> None:
        self.layout, self.signal, self.noise = layout, signal, noise[layout.cell]
        self._within = np.divide(1, noise, out=np.zeros(len(noise)), where=layout.cell_size > 1)
        self._blocks = []
        for block, matrix in zip(layout.blocks, signal, strict=True):
            total = matrix.copy()
            total.flat[:: len(total) + 1] += noise[block.members] / layout.cell_size[block.members]
            try:
                root = cholesky(total.T, lower=True, overwrite_a=True)
            except np.linalg.LinAlgError:
                raise InputError("The covariance matrix is singular at these values. Raise the nugget.") from None
            self._blocks.append((block, lapack.dtrtri(root, lower=1, overwrite_c=1)[0][len(block.given) :]))

    def solve_cells(self, values: Array) -> Array:
        """The inverse covariance of the cells' means, times `values` (cell, ...)."""
        result = np.zeros(values.shape)
        for block, whitener in self._blocks:
            result[block.members] += whitener.T @ (whitener @ values[block.members])
        return result

    def solve(self, values: Array) -> Array:
        """The inverse of Sigma, times `values` (row, ...)."""
        cell, means = self.layout.cell, self.layout.averaging @ values
        return self.layout.averaging.T @ self.solve_cells(means) + ((values - means[cell]).T * self._within[cell]).T

    def diagonal(self) -> Array:
        """The diagonal of the inverse of Sigma."""
        sizes = self.layout.cell_size
        cells = np.zeros(len(sizes))
        for block, whitener in self._blocks:
            cells[block.members] += np.sum(whitener**2, axis=0)
        return (cells / sizes**2 + (1 - 1 / sizes) * self._within)[self.layout.cell]

    def log_density(self, residual: Array) -> float:
        """The normal log density of the rows about their mean."""
        shared = self.layout.cell_size > 1
        sizes = self.layout.cell_size[shared]
        log_det = np.log(sizes).sum() - (sizes - 1) @ np.log(self._within[shared])
        log_det -= 2 * sum(np.log(np.diagonal(whitener, len(block.given))).sum() for block, whitener in self._blocks)
        return float(-0.5 * (len(residual) * np.log(2 * np.pi) + log_det + residual @ self.solve(residual)))

    def whiten(self, values: Array) -> Array:
        """By the symmetric root, which keeps each whitened row closest to its own, whatever the order of the rows.

        With `neighbours=` it is taken within each block, after conditioning on the block's neighbours.
        """
        cell, root_size = self.layout.cell, np.sqrt(self.layout.cell_size)[:, None]
        means = self.layout.averaging @ values
        cells = np.empty(means.shape)
        for block, whitener in self._blocks:
            # The rotation that turns the triangular whitener of the scaled means into the symmetric one.
            left, _, right = np.linalg.svd(whitener[:, len(block.given) :] / root_size[block.own].T)
            cells[block.own] = right.T @ (left.T @ (whitener @ means[block.members]))
        return (cells / root_size)[cell] + (values - means[cell]) * np.sqrt(self._within[cell, None])

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draws from normal(0, Sigma), as (row, draw)."""
        layout = self.layout
        means = rng.standard_normal((len(layout.cells), count))
        for block, whitener in self._blocks:
            past, own = np.hsplit(whitener, [len(block.given)])
            means[block.own] = solve_triangular(own, means[block.own] - past @ means[block.given], lower=True)
        noise = np.sqrt(self.noise[:, None]) * rng.standard_normal((len(layout.cell), count))
        return (means - layout.averaging @ noise)[layout.cell] + noise


class Regression:
    """Everything that is normal once Sigma is known. The coefficients are those of the standardised columns.

    `shift` is each row's, and `prior` is the coefficients' Gram matrix and log determinant.
    """

    def __init__(self, survey: Survey, precision: Precision, shift: Array, prior: tuple[Array, float]) -> None:
        self.precision, self.shift, self.x, self.y, self._prior = precision, shift, survey.x, survey.y, prior
        columns = np.column_stack([survey.x, survey.residual - shift])
        weighted = precision.solve(columns)
        self.gram, self.weighted_x = columns.T @ weighted + prior[0], weighted[:, :-1]
        self.covariance = np.linalg.inv(self.gram[:-1, :-1])
        self._step = np.append(self.covariance @ self.gram[:-1, -1], -1)
        self.coefficients = survey.least_squares + self._step[:-1]
        self.residual = -columns @ self._step
        self.cell_values = survey.layout.averaging @ np.column_stack([self.x, self.residual])

    def log_marginal(self) -> float:
        """The log density of the data, with the coefficients integrated out over their prior."""
        penalty = self._step @ self._prior[0] @ self._step + self._prior[1] - np.linalg.slogdet(self.covariance)[1]
        return self.precision.log_density(self.residual) - penalty / 2

    def trend_variance(self, x: Array) -> Array:
        return np.sum(x @ self.covariance * x, axis=-1)

    def r_squared(self) -> float:
        """One less the weighted residual sum of squares over that of a constant mean."""
        solve = self.precision.solve
        weights = solve(np.ones(len(self.y)))
        centred = self.y - weights @ self.y / weights.sum()
        return float(1 - self.residual @ solve(self.residual) / (centred @ solve(centred)))

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each row's error when predicted from the others, with the coefficients refitted, and its variance."""
        diagonal = self.precision.diagonal()
        information = diagonal - self.trend_variance(self.weighted_x)
        information[information < 1e-9 * diagonal] = np.nan  # a row that alone decides a coefficient
        return self.precision.solve(self.residual) / information, 1 / information

    def influence(self) -> dict[str, Array]:
        whitened = self.precision.whiten(np.column_stack([self.x, self.residual]))
        leverage = np.sum(np.linalg.qr(whitened[:, :-1])[0] ** 2, axis=1)
        slack = np.where(leverage < 1 - 1e-10, 1 - leverage, np.nan)
        standardised = whitened[:, -1] / np.sqrt(slack)
        return {
            "fitted": self.y - self.residual,
            "residual": self.residual,
            "standardised": standardised,
            "leverage": leverage,
            "cooks_distance": standardised**2 * leverage / (self.x.shape[1] * slack),
        }

    def replicate(self, rng: np.random.Generator, count: int) -> Array:
        """The rows observed again, (draw, row): the data, with their own noise exchanged for new.

        Their own noise is drawn by conditioning a simulated pair of signal and noise on them.
        """
        precision, variance = self.precision, self.precision.noise[:, None]
        root = np.linalg.cholesky(self.covariance)
        residual = self.residual[:, None] - self.x @ root @ rng.standard_normal((len(root), count))
        noise, fresh = np.sqrt(variance) * rng.standard_normal((2, len(self.y), count))
        # A trace of noise keeps a smooth field's factor real.
        trace = np.full(len(self.cell_values), 1e-8 * max(matrix.max() for matrix in precision.signal))
        signal = Precision(precision.layout, precision.signal, trace).draw(rng, count) if trace.any() else 0
        return (self.y[:, None] - noise - variance * precision.solve(residual - signal - noise) + fresh).T
