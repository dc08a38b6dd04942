"""Linear algebra with Sigma, and generalised least squares, at one draw of the covariance parameters."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky, lapack, solve_triangular
from scipy.sparse.linalg import splu

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.geometry.nearest import Block
from pystaneco.models.spatial_linear.data import Survey
from pystaneco.models.spatial_linear.sites import Layout


class Precision:
    """The inverse of Sigma, from each block's `signal` and each cell's `noise`: one whitening matrix a block."""

    def __init__(self, layout: Layout, signal: Iterable[Array], noise: Array) -> None:
        self.layout, self._signal, self._cell_noise, self.noise = layout, signal, noise, noise[layout.cell]
        self._within = np.divide(1, noise, out=np.zeros(len(noise)), where=layout.cell_size > 1)

    @cached_property
    def signal(self) -> list[Array]:
        return list(self._signal)

    @cached_property
    def _blocks(self) -> list[tuple[Block, Array]]:
        found, noise = [], self._cell_noise / self.layout.cell_size
        for block, matrix in zip(self.layout.blocks, self.signal, strict=True):
            total = matrix.copy()
            total.flat[:: len(total) + 1] += noise[block.members]
            try:
                root = cholesky(total.T, lower=True, overwrite_a=True)
            except np.linalg.LinAlgError:
                raise InputError("The covariance matrix is singular at these values. Raise the nugget.") from None
            found.append((block, lapack.dtrtri(root, lower=1, overwrite_c=1)[0][len(block.given) :]))
        return found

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

    def in_turn(self, residual: Array) -> tuple[Array, Array]:
        """Each cell's error when predicted from those before it in its block, and that error's variance."""
        error, variance = np.empty((2, len(residual)))
        for block, whitener in self._blocks:
            weight = np.diagonal(whitener, len(block.given))
            error[block.own], variance[block.own] = whitener @ residual[block.members] / weight, weight**-2
        return error, variance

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


class SparsePrecision(Precision):
    """For areas with no noise or random effects, from the `whole` field's sparse precision, which is theirs once the
    missing areas are integrated out. Only what this does not override needs the dense `signal`."""

    def __init__(self, layout: Layout, signal: Iterable[Array], whole: Any) -> None:
        super().__init__(layout, signal, np.zeros(len(layout.cells)))
        self._seen = layout.cells.points[:, 0].astype(int)
        self._missing = np.setdiff1d(np.arange(whole.shape[0]), self._seen)
        self._own, self._cross = whole[:, self._seen][self._seen], whole[:, self._seen][self._missing]
        self._hidden = splu(sparse.csc_array(whole[:, self._missing][self._missing])) if len(self._missing) else None

    def _solve_missing(self, values: Array) -> Array:
        return self._hidden.solve(values) if self._hidden else values

    def solve_cells(self, values: Array) -> Array:
        return self._own @ values - self._cross.T @ self._solve_missing(self._cross @ values)

    def diagonal(self) -> Array:
        lost = (self._cross.T * (self._cross.T @ self._solve_missing(np.eye(len(self._missing))))).sum(axis=1)
        return (self._own.diagonal() - lost)[self.layout.cell]

    def condition(self, nodes: Array) -> tuple[Array, Array]:
        """The simple kriging weights (node, cell) of some areas, and their errors' variances."""
        columns = (self._missing[:, None] == nodes).astype(float)
        covariance = self._solve_missing(columns)
        return (nodes[:, None] == self._seen) - (self._cross.T @ covariance).T, np.sum(columns * covariance, axis=0)


class Regression:
    """Everything that is normal once Sigma is known. The coefficients are those of the standardised columns.

    `shift` is each row's, and `prior` is the coefficients' Gram matrix and log determinant. `y` is the
    responses, with values in place of any limits.
    """

    def __init__(
        self, survey: Survey, precision: Precision, shift: Array, prior: tuple[Array, float], y: Array
    ) -> None:
        self.precision, self.shift, self.x, self.y, self._prior = precision, shift, survey.x, y, prior
        columns = np.column_stack([survey.x, survey.residual + (y - survey.y) - shift])
        bends = np.arange(self.x.shape[1]) >= len(survey.design.names)
        self.penalty = np.diagonal(prior[0])[:-1] * bends  # the prior precision of the smooths' coefficients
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
        penalised = np.vstack([whitened[:, :-1], np.diag(np.sqrt(self.penalty))])
        leverage = np.sum(np.linalg.qr(penalised)[0][: len(whitened)] ** 2, axis=1)
        slack = np.where(leverage < 1 - 1e-10, 1 - leverage, np.nan)
        standardised = whitened[:, -1] / np.sqrt(slack)
        return {
            "fitted": self.y - self.residual,
            "residual": self.residual,
            "standardised": standardised,
            "leverage": leverage,
            "cooks_distance": standardised**2 * leverage / (leverage.sum() * slack),
        }

    def replicate(self, rng: np.random.Generator, count: int, renew: bool) -> Array:
        """The rows observed again, (draw, row): the data, with their own noise exchanged for new.

        Their own noise is drawn by conditioning a simulated pair of signal and noise on them. To `renew` is to draw the
        field and groups afresh too.
        """
        precision, variance = self.precision, self.precision.noise[:, None]
        root = np.linalg.cholesky(self.covariance)
        residual = self.residual[:, None] - self.x @ root @ rng.standard_normal((len(root), count))
        if renew:
            return (self.y[:, None] - residual + precision.draw(rng, count)).T
        noise, fresh = np.sqrt(variance) * rng.standard_normal((2, len(self.y), count))
        # A trace of noise keeps a smooth field's factor real.
        trace = np.full(len(self.cell_values), 1e-8 * max(matrix.max() for matrix in precision.signal))
        signal = Precision(precision.layout, precision.signal, trace).draw(rng, count) if trace.any() else 0
        return (self.y[:, None] - noise - variance * precision.solve(residual - signal - noise) + fresh).T
