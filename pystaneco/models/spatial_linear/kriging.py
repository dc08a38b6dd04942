"""Universal kriging at each of some draws of the covariance parameters."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pystaneco.arrays import Array, chunks
from pystaneco.models.spatial_linear.data import Survey
from pystaneco.models.spatial_linear.moments import Marginals, Source
from pystaneco.models.spatial_linear.precision import Precision, Regression
from pystaneco.models.spatial_linear.sites import Layout, Sites


def precisions(source: Source, layout: Layout) -> Iterator[tuple[Precision, Array]]:
    """For each draw: the rows' precision, and the shift of their means."""
    for signal, cells in source.among(layout.cells, [block.members for block in layout.blocks]):
        yield Precision(layout, signal, cells.noise), cells.shift[layout.cell]


@dataclass(frozen=True)
class Kriging:
    survey: Survey
    source: Source
    axes: Array
    """On which a new site's nearest neighbours are found."""

    @cached_property
    def only(self) -> Regression:
        """The regression of a single draw, which is kept."""
        return Regression(self.survey, *next(precisions(self.source, self.survey.layout)), next(self.source.priors()))

    def regressions(self) -> Iterator[Regression]:
        if len(self.source) == 1:
            return iter([self.only])
        each = zip(precisions(self.source, self.survey.layout), self.source.priors(), strict=True)
        return (Regression(self.survey, *rows, prior) for rows, prior in each)

    def predict(self, sites: Sites, x: Array | None, noisy: bool) -> tuple[Array, Array]:
        """Means and variances at new sites, (draw, site). Without `x`, those of the kriged residual alone."""
        means, variances = np.empty((2, len(self.source), len(sites)))
        for draws, source, fits in self._batches():
            for rows, draw, weights, explained, new in self._weights(source, fits, sites):
                fit, smoothed = fits[draw], weights @ fits[draw].cell_values
                mean, variance = smoothed[:, -1], new.signal - explained
                if x is not None:
                    mean = mean + x[rows] @ fit.coefficients + new.shift
                    variance += fit.trend_variance(x[rows] - smoothed[:, :-1])
                means[draws[draw], rows] = mean
                variances[draws[draw], rows] = np.maximum(variance, 0) + noisy * new.noise
        return means, variances

    def predict_sum(self, sites: Sites, x: Array, shares: Array, noisy: bool) -> tuple[Array, Array]:
        """The mean and variance, (draw, 1), of the sum of `shares` times the new observations at `sites`."""
        layout, (means, variances) = self.survey.layout, np.zeros((2, len(self.source)))
        for draws, source, fits in self._batches():
            totals = np.zeros((len(draws), len(layout.cells)))
            for rows, draw, weights, _, new in self._weights(source, fits, sites):
                totals[draw] += weights.T @ shares[rows]
                means[draws[draw]] += shares[rows] @ new.shift
                variances[draws[draw]] += noisy * shares[rows] ** 2 @ new.noise
            for draw, fit, total in zip(draws, fits, totals, strict=True):
                smoothed = total @ fit.cell_values
                means[draw] += shares @ x @ fit.coefficients + smoothed[-1]
                variances[draw] += fit.trend_variance(shares @ x - smoothed[:-1])
                variances[draw] += (layout.averaging.T @ total) ** 2 @ fit.precision.noise
            # The rest of the error is a weighted sum over new sites and cells, whose variance needs no inverse.
            used = np.flatnonzero(totals.any(axis=0))
            everywhere = sites.join(layout.cells[used])
            contrasts = np.column_stack([np.tile(shares, (len(draws), 1)), -totals[:, used]])
            for part in chunks(len(everywhere), source.weight * len(everywhere)):
                each = zip(contrasts, source.between(everywhere[part], everywhere), strict=True)
                variances[draws] += [contrast[part] @ cross @ contrast for contrast, (cross, _) in each]
        return means[:, None], np.maximum(variances, 0)[:, None]

    def _batches(self) -> Iterator[tuple[Array, Source, list[Regression]]]:
        """As many draws at a time as memory allows, since Stan is built anew for each set of sites."""
        regressions = self.regressions()
        for part in chunks(len(self.source), sum(len(block.members) ** 2 for block in self.survey.layout.blocks) // 2):
            draws = np.arange(len(self.source))[part]
            yield draws, self.source.take(draws), [next(regressions) for _ in draws]

    def _weights(self, source: Source, fits: list[Regression], sites: Sites) -> Iterator[tuple[Any, ...]]:
        """For some new rows and a draw: simple kriging weights (row, cell), the variance explained, the marginals."""
        cells = self.survey.layout.cells
        if self.survey.neighbours:
            yield from self._local_weights(source, sites)
            return
        for part in chunks(len(sites), source.weight * max(len(cells), 32)):
            for draw, (cross, new) in enumerate(source.between(cells, sites[part])):
                weights = fits[draw].precision.solve_cells(cross)
                yield part, draw, weights.T, np.sum(weights * cross, axis=0), new

    def _local_weights(self, source: Source, sites: Sites) -> Iterator[tuple[Any, ...]]:
        layout, known = self.survey.layout, len(self.survey.layout.cells)
        for rows, near in self._neighbours(sites, source.weight):
            own, diagonal = known + np.arange(len(rows)), np.arange(near.shape[1])
            moments = source.among(layout.cells.join(sites[rows]), np.column_stack([near, own]))
            for draw, (matrices, marginals) in enumerate(moments):
                joint = np.asarray(matrices)
                joint[:, diagonal, diagonal] += marginals.noise[near] / layout.cell_size[near]
                weights = np.linalg.solve(joint[:, :-1, :-1], joint[:, :-1, -1:])[..., 0]
                starts = near.shape[1] * np.arange(len(rows) + 1)
                matrix = sparse.csr_array((weights.ravel(), near.ravel(), starts), (len(rows), known))
                explained = np.sum(weights * joint[:, :-1, -1], axis=1)
                yield rows, draw, matrix, explained, Marginals(*(values[own] for values in marginals))

    def _neighbours(self, sites: Sites, weight: int) -> Iterator[tuple[Array, Array]]:
        """Some new rows, and their nearest cells. Prediction is cheaper than fitting, so it looks at more."""
        cells, most = self.survey.layout.cells, max(50, 2 * (self.survey.neighbours or 0))
        for label in np.unique(sites.partition):
            members, rows = np.flatnonzero(cells.partition == label), np.flatnonzero(sites.partition == label)
            tree, ranks = KDTree(cells.points[members] @ self.axes), 1 + np.arange(min(most, len(members)))
            for part in chunks(len(rows), weight * most**2):
                points = sites.points[rows[part]] @ self.axes
                yield (
                    rows[part],
                    members[tree.query(points, ranks)[1]] if len(ranks) else np.empty((len(points), 0), int),
                )
