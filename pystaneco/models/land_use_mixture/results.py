"""What a fit's draws say of the fitted sites."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array, chunks
from pystaneco.core.normals import normal_log_density
from pystaneco.core.outputs import Outputs
from pystaneco.core.run import evenly_spaced
from pystaneco.core.summaries import summarise_draws
from pystaneco.models.land_use_mixture.classes import Classes
from pystaneco.models.land_use_mixture.data import Network
from pystaneco.models.land_use_mixture.program import Inputs
from pystaneco.models.land_use_mixture.series import SeasonalGrid
from pystaneco.models.land_use_mixture.stl import continued

PREDICTED_DRAWS = 500


@dataclass(frozen=True)
class Posterior:
    """`draws` have the chains end to end. `em` holds the notes of a fit by EM, which is one draw."""

    inputs: Inputs
    draws: Mapping[str, Array]
    outputs: Callable[[Array], Outputs]
    em: Mapping[str, Any] | None

    @property
    def network(self) -> Network:
        return self.inputs.network

    def thinned(self, most: int = PREDICTED_DRAWS) -> Array:
        return evenly_spaced(len(self.draws["baseline"]), min(most, len(self.draws["baseline"])))

    def reader(self, index: Array) -> Callable[[Array, pd.DataFrame], Classes]:
        """A function that gives these draws of the classes, from any sites' shares and added columns."""
        return partial(self._em_classes, len(index)) if self.em else partial(self.inputs.classes, self.outputs(index))

    def _em_classes(self, count: int, shares: Array, _: pd.DataFrame) -> Classes:
        def repeated(value: Any, shape: tuple[int, ...] | None = None) -> Array:
            return np.broadcast_to(value, (count, *(shape or np.shape(value))))

        def on_grid(grid: SeasonalGrid, trend: Array, season: Array, steps: Array) -> tuple[Array, Array]:
            trend_at, season_at = continued(grid, trend.swapaxes(0, 1), season.swapaxes(0, 1), steps)
            return trend_at.swapaxes(0, 1), season_at.swapaxes(0, 1)

        assert self.em
        by_site = [repeated(self.draws[name][0], shares.shape) for name in ("baseline", "noise_variance")]
        shared = self.em["trend"], self.em["season"], np.zeros(shares.shape[1]), self.draws["effect_variance"][0], 0.0
        return Classes(self.network.grid, *by_site, *map(repeated, shared), on_grid)  # type: ignore[arg-type, call-arg]

    def _classes(self, index: Array, sites: Array) -> Classes:
        return self.reader(index)(self.network.catchments.shares[sites], self.inputs.columns.iloc[sites])

    def _states(self, index: Array, sites: Array) -> tuple[Array, Array]:
        """The sites' labels and effects."""
        return self.draws["land_use"][np.ix_(index, sites)], self.draws["site_effect"][np.ix_(index, sites)]

    def membership(self, index: Array, sites: Array) -> Array:
        """(draw, site, land use): indicators of the labels, or EM's probabilities."""
        if self.em:
            return self.em["membership"][None, sites]
        return np.eye(len(self.network.land_uses))[self.draws["land_use"][np.ix_(index, sites)]]

    def land_use(self) -> pd.DataFrame:
        network, uses = self.network, pd.Index(self.network.land_uses, name="land_use")
        drawn = np.column_stack([np.mean(self.draws["land_use"] == use, axis=0) for use in range(len(uses))])
        table = pd.DataFrame(self.em["membership"] if self.em else drawn, network.catchments.names, uses)
        return table.reindex(pd.Index(network.sites[network.site]))

    def without_intervals(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(lower=np.nan, upper=np.nan) if self.em else table

    def curves(self, level: float) -> pd.DataFrame:
        network, index, steps = self.network, self.thinned(1000), np.arange(self.network.grid.size)
        classes, tables = self._classes(index, network.series.monitored[:1]), []
        for part in chunks(len(steps), 3 * len(index) * len(network.land_uses)):
            trend, season = classes.curves(steps[part])
            draws = np.stack([trend, season, self.draws["baseline"][index, None] + trend + season], axis=-1)
            tables.append(summarise_draws(draws.reshape(len(index), -1), level))
        keys = [network.times(steps), network.land_uses, ["trend", "season", "total"]]
        rows = pd.MultiIndex.from_product(keys, names=[network.clock.name, "land_use", "component"])
        return self.without_intervals(pd.concat(tables).set_axis(rows)).reset_index()

    def _residuals(self, index: Array) -> Iterator[tuple[Array, Array, Array]]:
        """A few draws at a time: the residuals and noise variances (draw, value on the grid), and the correlation."""
        series = self.network.series
        classes, (labels, effects) = self._classes(index, series.monitored), self._states(index, series.monitored)
        for part in chunks(len(index), 4 * len(series.value)):
            given = labels[part, series.member], effects[part, series.member]
            mean, variance = classes[part].at(series.member, series.step, *given)[:2]
            yield series.value - mean, variance, classes.autocorrelation[part]

    @cached_property
    def sse(self) -> float:
        index = self.thinned()
        return float(np.sum((sum(residual.sum(axis=0) for residual, *_ in self._residuals(index)) / len(index)) ** 2))

    def replicate(self, index: Array, rng: np.random.Generator) -> Array:
        """The same labels and site effects, with new noise."""
        sites, site = np.unique(self.network.row_site, return_inverse=True)
        return self._classes(index, sites).responses(site, self.network.row_step, *self._states(index, sites), rng)

    def log_likelihood(self, index: Array) -> Array:
        """Each value on the time grid, given the ones before and after it. Samples that share a step count once."""
        series, parts = self.network.series, []
        rows = series.cell_of_sample if len(series.cell_of_sample) == len(series.value) else slice(None)
        for residual, variance, autocorrelation in self._residuals(index):
            before = autocorrelation[:, None] ** series.gap_before
            after = np.roll(before, -1, axis=1)
            precision = 1 / (1 - before**2) + after**2 / (1 - after**2)
            pull = sum(r / (1 - r**2) * np.roll(residual, way, axis=1) for r, way in ((before, 1), (after, -1)))
            parts.append(normal_log_density(residual - pull / precision, variance / precision)[:, rows])
        return np.concatenate(parts)
