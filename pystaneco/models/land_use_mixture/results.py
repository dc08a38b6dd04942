"""What a fit's draws say of the fitted sites."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtri

from pystaneco.arrays import Array, chunks
from pystaneco.core.normals import normal_log_density
from pystaneco.core.outputs import Outputs
from pystaneco.core.run import evenly_spaced
from pystaneco.core.summaries import summarise_draws
from pystaneco.models.land_use_mixture.classes import OUTPUTS, Classes, Site
from pystaneco.models.land_use_mixture.conditioning import given_the_rest
from pystaneco.models.land_use_mixture.data import Network
from pystaneco.models.land_use_mixture.program import Inputs
from pystaneco.models.land_use_mixture.simulate import responses
from pystaneco.models.land_use_mixture.stl import Tabulated

PREDICTED_DRAWS = 500
_GOLDEN = (5**0.5 - 1) / 2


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
        """EM's curves are the bases, and each class takes its own."""
        assert self.em
        uses, grid = shares.shape[1], Tabulated.on(self.network.grid, self.em["trend"], self.em["season"])
        level, noise = (np.broadcast_to(self.draws[name][0], shares.shape) for name in ("baseline", "noise_variance"))
        values = [level, noise, np.eye(uses), np.eye(uses), np.zeros(uses), np.zeros((uses, uses))]
        found = dict(zip(OUTPUTS, values, strict=True)) | {"effect_variance": self.draws["effect_variance"][0]}
        found = {name: np.broadcast_to(value, (count, *value.shape)) for name, value in found.items()}
        classes = Classes.of(self.network, found | {"autocorrelation": np.zeros(count)})
        return replace(classes, grid=grid, departure_variance=np.zeros((count, 2 * uses)))

    def _classes(self, index: Array, sites: Array) -> Classes:
        return self.reader(index)(self.network.catchments.shares[sites], self.inputs.columns.iloc[sites])

    def site(self, classes: Classes, index: Array, site: int) -> Site:
        """A site's label and effects at these draws. A `site` of -1 is a new one, with every label and no effects."""
        monitored, none = self.network.series.monitored, np.zeros(classes.departure_variance.shape)
        if site in monitored:
            log_noise = classes.site_noise[:, np.searchsorted(monitored, site)]
        else:  # evenly spread quantiles, which all rows share
            log_noise = np.sqrt(classes.noise_spread) * ndtri((np.arange(len(index)) * _GOLDEN + 0.5) % 1)
        if site < 0:
            return Site(np.arange(classes.level.shape[2])[None], np.zeros((len(index), 3)), none, log_noise, False)
        departure = self.draws["site_departure"][index, site] if "site_departure" in self.draws else none
        return Site(
            self.draws["land_use"][index, site, None], self.draws["site_effect"][index, site], departure, log_noise
        )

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
            trend, season = (curve.swapaxes(1, 2) for curve in classes.curves(steps[part]))
            draws = np.stack([trend, season, self.draws["baseline"][index, None] + trend + season], axis=-1)
            tables.append(summarise_draws(draws.reshape(len(index), -1), level))
        keys = [network.times(steps), network.land_uses, ["trend", "season", "total"]]
        rows = pd.MultiIndex.from_product(keys, names=[network.clock.name, "land_use", "component"])
        return self.without_intervals(pd.concat(tables).set_axis(rows)).reset_index()

    def _residuals(self, classes: Classes, index: Array) -> Iterator[tuple[slice, Array, Array]]:
        """For each monitored site: its span of the values, their residuals (draw, value), and its noise variance."""
        series = self.network.series
        for place, (site, span) in enumerate(zip(series.monitored, series.spans, strict=True)):
            mean, _, noise = classes.at(place, self.site(classes, index, site), series.step[span], series.x[span])
            yield span, series.value[span] - mean[:, 0], noise[:, 0]

    def _beyond(self, classes: Classes, span: slice) -> Array:
        """What each value of a span adds to its limit, (draw, value); zero where it was measured."""
        series, beyond = self.network.series, np.zeros((len(classes), span.stop - span.start))
        first, last = np.searchsorted(series.limited, [span.start, span.stop])
        at = series.limited[first:last]
        beyond[:, at - span.start] = -series.side[at] * classes.excess[:, first:last]
        return beyond

    @cached_property
    def sse(self) -> float:
        classes = self._classes(index := self.thinned(), self.network.series.monitored)
        each = (errors + self._beyond(classes, span) for span, errors, _ in self._residuals(classes, index))
        return float(sum(np.sum(errors.mean(axis=0) ** 2) for errors in each))

    def replicate(self, index: Array, rng: np.random.Generator) -> Array:
        """The same labels, site effects and date effects, with new noise."""
        network, sites = self.network, np.unique(self.network.row_site)
        classes = self._classes(index, sites)
        values = responses(network, classes, (self.site(classes, index, site) for site in sites), rng)
        return as_reported(values, network.row_value, network.row_side)

    def log_likelihood(self, index: Array) -> Array:
        """Each value on the time grid, given the ones before and after it. Samples that share a step count once."""
        series, classes = self.network.series, self._classes(index, self.network.series.monitored)
        table = np.empty((len(index), len(series.value)))
        for span, residual, noise in self._residuals(classes, index):
            beyond, kept = self._beyond(classes, span), classes.autocorrelation[:, None] ** series.gap_before[span]
            error, share = given_the_rest(residual + beyond, kept)
            table[:, span] = log_score(error - beyond, share * noise, series.side[span])
        return table[:, series.cell_of_sample] if len(series.cell_of_sample) == len(series.value) else table


def as_reported(values: Array, limits: Array, sides: Array) -> Array:
    """In a censored row, a value beyond the limit counts as the limit."""
    return np.where(sides * (limits - values) > 0, limits, values)


def log_score(error: Array, variance: Array, sides: Array) -> Array:
    """The log density of a measured value, or the log chance of a censored one. `error` is the limit's, for those."""
    scores, limited = normal_log_density(error, variance), sides != 0
    scores[..., limited] = log_ndtr((sides * error / np.sqrt(variance))[..., limited])
    return scores
