"""Universal kriging at each of some draws of the covariance parameters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pystaneco.arrays import Array, chunks
from pystaneco.limits import require_memory
from pystaneco.models.spatial_linear.data import Survey
from pystaneco.models.spatial_linear.moments import Autoregression, Marginals, Source
from pystaneco.models.spatial_linear.precision import Precision, Regression, SparsePrecision
from pystaneco.models.spatial_linear.sites import Layout, Sites


def precisions(source: Source, layout: Layout) -> Iterator[tuple[Precision, Array]]:
    """For each draw: the rows' precision, and the shift of their means."""
    blocks = [block.members for block in layout.blocks]
    if isinstance(source, Autoregression) and not source.survey.has_nugget and not source.survey.random:
        for draw, field in enumerate(source.fields()):
            unevaluated = source.take(np.array([draw])).among(layout.cells, blocks)
            signal = (matrix for matrices, _ in unevaluated for matrix in matrices)
            yield SparsePrecision(layout, signal, field), np.zeros(len(layout.cell))
        return
    for signal, cells in source.among(layout.cells, blocks):
        yield Precision(layout, signal, cells.noise), cells.shift[layout.cell]


class Joint(NamedTuple):
    """The predictions of some sites at one draw, in the order `rows`. `variance` and `covariance` lack the `noise`."""

    rows: Array
    mean: Array
    variance: Array
    noise: Array
    covariance: Callable[[Array], Iterator[tuple[Array, Array]]]
    """Gives the matrix's rows at some positions, a few at a time."""


@dataclass(frozen=True)
class Kriging:
    survey: Survey
    source: Source
    axes: Array
    """On which a new site's nearest neighbours are found."""
    responses: Array | None = None
    """For a censored survey, (draw, row): the responses with values in place of the limits."""

    @cached_property
    def only(self) -> Regression:
        """The regression of a single draw, which is kept."""
        return next(self._regressions())

    def regressions(self) -> Iterator[Regression]:
        return iter([self.only]) if len(self.source) == 1 else self._regressions()

    def _regressions(self) -> Iterator[Regression]:
        responses = repeat(self.survey.y, len(self.source)) if self.responses is None else self.responses
        each = zip(precisions(self.source, self.survey.layout), self.source.priors(), responses, strict=True)
        return (Regression(self.survey, *rows, prior, y) for rows, prior, y in each)

    def predict(self, sites: Sites, x: Array | None, noisy: bool) -> tuple[Array, Array]:
        """Means and variances at new sites, (draw, site). Without `x`, those of the kriged residual alone."""
        means, variances, noise = self.predict_apart(sites, x)
        return means, variances + noisy * noise

    def predict_apart(self, sites: Sites, x: Array | None) -> tuple[Array, Array, Array]:
        """The same with the noise's variances apart from the signal's."""
        means, variances, noise = np.empty((3, len(self.source), len(sites)))
        for draws, source, fits in self._batches():
            for rows, draw, weights, explained, new in self._weights(source, fits, sites):
                fit, smoothed = fits[draw], weights @ fits[draw].cell_values
                mean, variance = smoothed[:, -1], new.signal - explained
                if x is not None:
                    mean = mean + x[rows] @ fit.coefficients + new.shift
                    variance += fit.trend_variance(x[rows] - smoothed[:, :-1])
                means[draws[draw], rows] = mean
                variances[draws[draw], rows] = np.maximum(variance, 0)
                noise[draws[draw], rows] = new.noise
        return means, variances, noise

    def joints(self, sites: Sites, x: Array) -> Iterator[Joint]:
        """For each draw, the sites' joint distribution."""
        for draw, fit in enumerate(self.regressions()):
            source = self.source.take(np.array([draw]))
            parts, _, weights, explained, new = zip(*self._weights(source, [fit], sites), strict=True)
            rows, (shift, signal, noise) = np.concatenate([np.arange(len(sites))[p] for p in parts]), np.hstack(new)
            matrix = sparse.vstack(weights, format="csr") if self.survey.neighbours else np.vstack(weights)
            smoothed = matrix @ fit.cell_values
            gap = x[rows] - smoothed[:, :-1]
            mean = smoothed[:, -1] + x[rows] @ fit.coefficients + shift
            variance = np.maximum(signal - np.concatenate(explained) + fit.trend_variance(gap), 0)
            yield Joint(rows, mean, variance, noise, partial(self._covariance, source, fit, sites[rows], matrix, gap))

    def _covariance(
        self, source: Source, fit: Regression, sites: Sites, weights: Any, gap: Array, wanted: Array
    ) -> Iterator[tuple[Array, Array]]:
        """K - W H - (W H)' and the trend's part, for any weights W, since the neighbours' are not the best."""
        layout, used = self.survey.layout, np.flatnonzero(abs(weights).sum(axis=0))
        cells, weights = layout.cells[used], weights[:, used]
        require_memory(2.0 * len(used) * len(sites), "The sites' joint distribution", "Use a coarser grid.")
        half, everywhere = np.empty((len(used), len(sites))), sites.join(cells)
        noise = (layout.averaging @ fit.precision.noise / layout.cell_size)[used]
        for part in chunks(len(used), source.weight * len(everywhere)):
            cross, own = np.hsplit(next(source.between(cells[part], everywhere))[0], [len(sites)])
            own[:, part] += np.diag(noise[part])
            half[part] = cross - (weights @ own.T).T / 2
        for some in chunks(len(wanted), source.weight * len(sites)):
            rows = wanted[some]
            known = weights[rows] @ half + (weights @ half[:, rows]).T
            yield rows, next(source.between(sites[rows], sites))[0] - known + gap[rows] @ fit.covariance @ gap.T

    def predict_sum(self, sites: Sites, x: Array, shares: Array, noisy: Array) -> tuple[Array, Array]:
        """The mean and variance, (draw, 1), of the sum of `shares` times the values at `sites`, some `noisy`."""
        layout, (means, variances) = self.survey.layout, np.zeros((2, len(self.source)))
        for draws, source, fits in self._batches():
            totals = np.zeros((len(draws), len(layout.cells)))
            for rows, draw, weights, _, new in self._weights(source, fits, sites):
                totals[draw] += weights.T @ shares[rows]
                means[draws[draw]] += shares[rows] @ new.shift
                variances[draws[draw]] += (noisy * shares**2)[rows] @ new.noise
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
            moments = source.between(cells, sites[part])
            for draw, precision in enumerate(fit.precision for fit in fits):
                if isinstance(precision, SparsePrecision):  # which gives the variance that is left, directly
                    weights, left = precision.condition(sites.points[part, 0].astype(int))
                    yield part, draw, weights, 0 * left, Marginals(0 * left, left, 0 * left)
                else:
                    cross, new = next(moments)
                    weights = precision.solve_cells(cross)
                    yield part, draw, weights.T, np.sum(weights * cross, axis=0), new

    def _local_weights(self, source: Source, sites: Sites) -> Iterator[tuple[Any, ...]]:
        layout, known = self.survey.layout, len(self.survey.layout.cells)
        for rows, near in self._neighbours(sites, source.weight):
            used, at = np.unique(near, return_inverse=True)
            own, diagonal, at = len(used) + np.arange(len(rows)), np.arange(near.shape[1]), at.reshape(near.shape)
            moments = source.among(layout.cells[used].join(sites[rows]), np.column_stack([at, own]))
            for draw, (matrices, marginals) in enumerate(moments):
                joint = np.asarray(matrices)
                joint[:, diagonal, diagonal] += marginals.noise[at] / layout.cell_size[near]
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
            for part in chunks(len(rows), 8 * max(1, weight // 8) * most**2):  # small enough to stay in the cache
                points = sites.points[rows[part]] @ self.axes
                yield (
                    rows[part],
                    members[tree.query(points, ranks)[1]] if len(ranks) else np.empty((len(points), 0), int),
                )
