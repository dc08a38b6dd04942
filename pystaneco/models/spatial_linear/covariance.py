"""Sigma at given parameters, and the linear algebra on it. A test holds this equal to the Stan program."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cholesky, lapack, solve_triangular

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.geometry.correlation import correlation, distances
from pystaneco.models.spatial_linear.sites import Layout, Sites


@dataclass(frozen=True)
class Covariance:
    kind: str | None
    partial_sill: float
    range: float
    nugget: float
    group_variance: Array
    rotation: float = 0
    ratio: float = 1

    @property
    def signal_variance(self) -> float:
        """The variance of everything but the nugget."""
        return self.partial_sill + float(np.sum(self.group_variance))

    def stretch(self, points: Array) -> Array:
        """Points in units of the range, on axes along which correlation is the same in every direction."""
        cos, sin = np.cos(self.rotation), np.sin(self.rotation)
        return points @ np.array([[cos, -sin / self.ratio], [sin, cos / self.ratio]]) / self.range

    def between(self, first: Sites, second: Sites) -> Array:
        """Covariances without the nugget, (..., first, second). The sites may have leading batch axes."""
        result = (first.partition[..., :, None] == second.partition[..., None, :]).astype(float)
        shared: Array | float = 0.0
        if self.kind is not None:
            apart = distances(self.stretch(first.points), self.stretch(second.points))
            shared = self.partial_sill * correlation(self.kind, apart)
        for g, variance in enumerate(self.group_variance):
            shared = shared + variance * (first.groups[..., :, None, g] == second.groups[..., None, :, g])
        return result * shared

    def among(self, cells: Sites, sizes: Array) -> Array:
        """The covariance of the means of cells with these numbers of rows."""
        result = self.between(cells, cells)
        diagonal = np.arange(sizes.shape[-1])
        result[..., diagonal, diagonal] += self.nugget / sizes
        return result


class Precision:
    """The inverse of Sigma, held as one whitening matrix for each block of cells."""

    def __init__(self, layout: Layout, covariance: Covariance) -> None:
        self.layout, self.covariance = layout, covariance
        self.whiteners = []
        for block in layout.blocks:
            cells = block.members
            try:
                root = cholesky(covariance.among(layout.cells[cells], layout.cell_size[cells]), lower=True)
            except np.linalg.LinAlgError:
                raise InputError("The covariance matrix is singular at these values. Raise the nugget.") from None
            self.whiteners.append(lapack.dtrtri(root, lower=1)[0][len(block.given) :])

    def solve_cells(self, values: Array) -> Array:
        """The inverse covariance of the cells' means, times `values` (cell, ...)."""
        result = np.zeros(values.shape)
        for block, whitener in zip(self.layout.blocks, self.whiteners, strict=True):
            result[block.members] += whitener.T @ (whitener @ values[block.members])
        return result

    def solve(self, values: Array) -> Array:
        """The inverse of Sigma, times `values` (row, ...)."""
        means = self.layout.averaging @ values
        result = self.layout.averaging.T @ self.solve_cells(means)
        if len(means) < len(values):
            result += (values - means[self.layout.cell]) / self.covariance.nugget
        return result

    def diagonal(self) -> Array:
        """The diagonal of the inverse of Sigma."""
        sizes = self.layout.cell_size
        cells = np.zeros(len(sizes))
        for block, whitener in zip(self.layout.blocks, self.whiteners, strict=True):
            cells[block.members] += np.sum(whitener**2, axis=0)
        within = (1 - 1 / sizes) / self.covariance.nugget if sizes.max() > 1 else 0
        return (cells / sizes**2 + within)[self.layout.cell]

    def log_density(self, residual: Array) -> float:
        """The normal log density of y - X beta."""
        sizes = self.layout.cell_size
        log_det = np.log(sizes).sum()
        if len(sizes) < len(residual):
            log_det += (len(residual) - len(sizes)) * np.log(self.covariance.nugget)
        for block, whitener in zip(self.layout.blocks, self.whiteners, strict=True):
            log_det -= 2 * np.log(np.diagonal(whitener, len(block.given))).sum()
        return float(-0.5 * (len(residual) * np.log(2 * np.pi) + log_det + residual @ self.solve(residual)))

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draws from normal(0, Sigma), as (row, draw)."""
        layout = self.layout
        means = rng.standard_normal((len(layout.cells), count))
        for block, whitener in zip(layout.blocks, self.whiteners, strict=True):
            past, own = np.hsplit(whitener, [len(block.given)])
            means[block.own] = solve_triangular(own, means[block.own] - past @ means[block.given], lower=True)
        noise = np.sqrt(self.covariance.nugget) * rng.standard_normal((len(layout.cell), count))
        return (means - layout.averaging @ noise)[layout.cell] + noise
