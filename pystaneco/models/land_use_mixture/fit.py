"""A fitted land-use mixture."""

from collections.abc import Iterator
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pystaneco.arrays import Array, chunks
from pystaneco.core.diagnostics import convergence
from pystaneco.core.fit import Dimensions, Fit, Plotters
from pystaneco.core.normals import normal_log_density
from pystaneco.core.summaries import COLUMNS, labelled, summarise_draws
from pystaneco.errors import InputError
from pystaneco.inputs.checks import checks_keywords, listing, numbers, with_noise
from pystaneco.inputs.coordinates import with_geometry
from pystaneco.inputs.tables import TableLike
from pystaneco.models.land_use_mixture.effects import EFFECT_LABELS, site_means
from pystaneco.models.land_use_mixture.prediction import Mixture, mixtures
from pystaneco.models.land_use_mixture.series import draw_noise
from pystaneco.models.land_use_mixture.stl import continued

if TYPE_CHECKING:
    from pystaneco.models.land_use_mixture.model import LandUseMixture  # noqa: F401

PREDICTED_DRAWS = 500


class LandUseMixtureFit(Fit["LandUseMixture"]):
    """The fit of a `LandUseMixture`. EM gives point estimates, so its `sd`, `lower` and `upper` are NaN."""

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The baselines, the variances, the noise's autocorrelation and the coupling."""
        return self._without_intervals(super().summary(level))

    def land_use(self) -> pd.DataFrame:
        """The probability that each site (rows) follows each land use (columns)."""
        model = self.model
        if self.method == "em":
            chances = self._run.notes["membership"]
        else:
            labels = self._draws("land_use")
            chances = np.column_stack([np.mean(labels == k, axis=0) for k in range(len(model._land_uses))])
        table = pd.DataFrame(chances, model._catchments.names, pd.Index(model._land_uses, name="land_use"))
        return table.reindex(pd.Index(model._sites[model._site]))

    def curves(self, level: float = 0.95) -> pd.DataFrame:
        """Each land use's `trend`, `season` and `total` (the baseline plus both) on the time grid, as a long table."""
        model, index, steps = self.model, self._thinned(1000), np.arange(self.model._grid.size)
        self._note_edit()
        tables = []
        for part in chunks(len(steps), 3 * len(index) * len(model._land_uses)):
            trend, season = self._curves(index, steps[part])
            draws = np.stack([trend, season, self._draws("baseline", index)[:, None] + trend + season], axis=-1)
            tables.append(summarise_draws(draws.reshape(len(index), -1), level))
        keys = [model._clock.labels(model._grid.years(steps)), model._land_uses, ["trend", "season", "total"]]
        rows = pd.MultiIndex.from_product(keys, names=[model._clock.name, "land_use", "component"])
        return self._without_intervals(pd.concat(tables).set_axis(rows)).reset_index()

    @checks_keywords
    def exceedance(self, limit: float | str, new: TableLike | None = None, target: str = "observation") -> pd.DataFrame:
        """The `probability` that each row of `new`, or of the samples, is above `limit`: a number, or a column of them.

        The limit is in the units of the measured column: for `"log(nitrate)"`, a nitrate concentration.
        """
        noisy = with_noise(target)
        table = self._table(new)
        limits, chances = self._transformed_limits(table, limit), np.empty(len(table))
        for mixture in self._mixtures(table, noisy):
            chances[mixture.rows] = mixture.chance_above(limits[mixture.rows])
        return with_geometry(pd.DataFrame({"probability": chances}, index=table.index), table)

    def sse(self) -> float:
        """The sum of squared errors of the fitted means, over the values on the time grid."""
        self._note_edit()
        return float(np.sum((self.model._series.value - self._fitted_means) ** 2))

    def effective_draws(self) -> float:
        """How many of Stan's draws carry the weight once the labels are coupled and named."""
        if self.method == "em":
            raise InputError("A fit by EM has no draws.")
        return self._run.notes["carried"]

    def _without_intervals(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(lower=np.nan, upper=np.nan) if self.method == "em" else table

    def _transformed_limits(self, table: pd.DataFrame, limit: float | str) -> Array:
        response = self.model._response
        if not isinstance(limit, str) and not (isinstance(limit, Real) and np.isfinite(float(limit))):
            raise InputError(f"limit must be a number or a column's name, not {limit!r}.")
        try:  # the transforms that can be undone all increase
            response.write(table.iloc[:0], np.empty(0))
        except InputError:
            raise InputError(f"A limit cannot be put on the scale of {response.name!r}. Make that a column.") from None
        values = numbers(table, limit) if isinstance(limit, str) else float(limit)
        try:
            return response.read(pd.DataFrame({response.columns[0]: values}, index=table.index))
        except InputError:
            units = f"Give it in the units of {response.columns[0]!r}."
            raise InputError(f"The limit {limit!r} has no finite {response.name}. {units}") from None

    def _parameters(self) -> dict[str, Array]:
        model, draws = self.model, self._run.draws
        bayesian = [] if self.method == "em" else ["autocorrelation", "trend_variance", "season_variance"]
        single = bayesian + ["coupling"] * model._spatial
        return {
            **labelled(model._baseline_labels, draws["baseline"]),
            **labelled(EFFECT_LABELS, draws["effect_variance"]),
            **labelled(model._noise_labels, draws["noise_variance"]),
            **{name: draws[name] for name in single},
        }

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        """The draws are stored in Stan's order, which hides the coupling's own autocorrelation. Its trace shows it."""
        table = convergence(self._labelled)
        if self.model._coupling is None:
            sampled = convergence({"coupling": self._run.notes["coupling_trace"].astype(float)})
            sizes = ["ess_bulk", "ess_tail"]
            table.loc["coupling", sizes] = np.fmin(table.loc["coupling", sizes], sampled.loc["coupling", sizes])
        return table

    def _problems(self) -> list[str]:
        model, labels = self.model, self._run.draws["land_use"][:, :, self.model._series.monitored]
        if len(labels) < 2:
            return []
        held = np.eye(len(model._land_uses))[labels[:, :: -(-labels.shape[1] // 100)]]
        together = np.array([np.tensordot(chain, chain, axes=((0, 2), (0, 2))) / len(chain) for chain in held])
        disputed = np.ptp(together, axis=0) > 0.6
        if not disputed.any():
            return []
        sites = model._series.monitored[np.argsort(-disputed.sum(axis=1), kind="stable")[: disputed.any(axis=1).sum()]]
        return [
            f"The chains group the sites differently, above all {listing(model._catchments.names[sites], 3)}. The "
            "posterior has several modes, and land_use() weighs them only by their number of chains. Raise chains=, "
            "or merge land uses that are alike."
        ]

    def _dimensions(self) -> Dimensions:
        model = self.model
        uses, sites = {"influence": model._land_uses}, {"site": model._catchments.names.tolist()}
        effects = {"effect": ["level", "trend", "season"]}
        return {
            "baseline": uses,
            "trend": {"trend_term": None, **uses},
            "season": {"season_term": None, **uses},
            "effect_variance": effects,
            "noise_variance": uses if model._separate_noise else {"noise": ["shared"]},
            "land_use": sites,
            "site_effect": {**sites, **effects},
        }

    def _plotters(self) -> Plotters:
        from pystaneco.models.land_use_mixture.plots import plotters

        return plotters(self)

    def _curves(self, index: Array, steps: Array) -> tuple[Array, Array]:
        """The trends and seasons, each (draw, step, land use)."""
        grid, notes = self.model._grid, self._run.notes
        if self.method == "em":
            trend, season = continued(grid, notes["trend"], notes["season"], steps)
            return np.tile(trend, (len(index), 1, 1)), np.tile(season, (len(index), 1, 1))
        trend, season = self._draws("trend", index), self._draws("season", index)
        return grid.trend_basis(steps) @ trend, grid.season_basis(steps) @ season

    def _membership(self, index: Array, sites: Array) -> Array:
        """(draw, site, land use): indicators of the labels, or EM's probabilities."""
        if self.method == "em":
            return self._run.notes["membership"][None, sites]
        return np.eye(len(self.model._land_uses))[self._draws("land_use")[np.ix_(index, sites)]]

    def _noise(self, index: Array) -> Array:
        return np.broadcast_to(self._draws("noise_variance", index), (len(index), len(self.model._land_uses)))

    def _moments(self, index: Array, site: Array, step: Array) -> tuple[Array, Array]:
        """Given each draw's labels and effects, the mean and the noise variance at these cells: (draw, cell)."""
        steps, position = np.unique(step, return_inverse=True)
        mean, variance = np.empty((2, len(index), len(site)))
        for part in chunks(len(index), 4 * len(site)):
            draws = index[part]
            labels, effects = (self._draws(name, draws)[:, site] for name in ("land_use", "site_effect"))
            mean[part] = site_means(
                self._draws("baseline", draws), *self._curves(draws, steps), labels, effects, position
            )
            variance[part] = np.take_along_axis(self._noise(draws), labels, axis=1)
        return mean, variance

    @cached_property
    def _fitted_means(self) -> Array:
        series, index = self.model._series, self._thinned(PREDICTED_DRAWS)
        parts = chunks(len(index), len(series.site))
        totals = [self._moments(index[part], series.site, series.step)[0].sum(axis=0) for part in parts]
        return np.sum(totals, axis=0) / len(index)

    def _mixtures(self, new: pd.DataFrame, noisy: bool) -> Iterator[Mixture]:
        return mixtures(self, new, noisy, self._thinned(PREDICTED_DRAWS))

    def _predict(self, new: pd.DataFrame, target: str, level: float) -> pd.DataFrame:
        table = np.empty((len(new), len(COLUMNS)))
        for mixture in self._mixtures(new, target == "observation"):
            table[mixture.rows] = mixture.summary(level)
        return pd.DataFrame(table, new.index, COLUMNS)

    def _held_out(self, new: pd.DataFrame, index: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        values, (draws, log_density) = self.model._response.read(new), np.empty((2, len(index), len(new)))
        for mixture in mixtures(self, new, True, index):
            draws[:, mixture.rows] = mixture.draw(rng)
            log_density[:, mixture.rows] = mixture.log_density(values[mixture.rows])
        return draws[..., None], log_density

    def _replicate(self, index: Array, rng: np.random.Generator) -> Array:
        """The same labels and site effects, with new noise."""
        site, step = self.model._row_site, self.model._row_step
        mean, variance = self._moments(index, site, step)
        noise = draw_noise(site, step, self._draws("autocorrelation", index), rng)
        return (mean + np.sqrt(variance) * noise)[..., None]

    def _log_likelihood(self, index: Array) -> Array:
        """Each value on the time grid, given the ones before and after it. Samples that share a step count once."""
        series = self.model._series
        result = np.empty((len(index), len(series.value)))
        for part in chunks(len(index), len(series.value)):
            mean, variance = self._moments(index[part], series.site, series.step)
            before = self._draws("autocorrelation", index[part])[:, None] ** series.gap_before
            after, residual = np.roll(before, -1, axis=1), series.value - mean
            precision = 1 / (1 - before**2) + after**2 / (1 - after**2)
            pull = sum(r / (1 - r**2) * np.roll(residual, way, axis=1) for r, way in ((before, 1), (after, -1)))
            variance /= precision
            result[part] = normal_log_density(residual - pull / precision, variance)
        return result[:, series.cell_of_sample] if len(series.cell_of_sample) == len(series.value) else result
