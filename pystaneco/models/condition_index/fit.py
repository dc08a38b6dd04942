"""A fitted condition index."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array, chunks
from pystaneco.core.fit import Dimensions, Fit, Plotters
from pystaneco.core.run import evenly_spaced
from pystaneco.core.summaries import by_response, labelled, summarise_draws, tails
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import checks_keywords, fraction
from pystaneco.inputs.coordinates import with_geometry
from pystaneco.inputs.ordinal import OrdinalScale
from pystaneco.inputs.tables import TableLike
from pystaneco.models.condition_index.calibration import ThresholdCalibration, calibrate
from pystaneco.models.condition_index.measurement import Measurement, measurements
from pystaneco.models.condition_index.prediction import (
    class_probabilities,
    given_other_visits,
    integrated_log_likelihood,
    shared_draws,
    summarise_condition,
    summarise_metric,
)
from pystaneco.models.condition_index.ranks import ranks_among, summarise_ranks
from pystaneco.models.condition_index.weights import correlations, latent_metrics, squared_errors

if TYPE_CHECKING:
    from pystaneco.models.condition_index.model import ConditionIndex  # noqa: F401

USED_DRAWS = 1000
INTEGRATED_DRAWS = 500


class ConditionIndexFit(Fit["ConditionIndex"]):
    """Condition and its ranks, the weight of each metric, and predictions.

    Predictions and replicates give an ordinal metric as its class, counting from 0.
    """

    @checks_keywords
    def condition(self, new: TableLike | None = None, level: float = 0.95, share: float = 0.25) -> pd.DataFrame:
        """The condition of each row of `new`, or of the fitted data, and its rank among the fitted sites.

        Rank 1 is the highest condition. `rank` is the posterior mean, between `rank_lower` and `rank_upper`.
        `p_top` and `p_bottom` are the chances of being in the best and the worst `share` of the sites. An
        unvisited site is ranked as if it alone had joined them.
        """
        tails(level)
        share, table, index = fraction(share, "share"), self._table(new), self._thinned(USED_DRAWS)
        reference = self._fitted_condition(index)[:, self._ranked_rows]
        parts = []
        for rows, mean, variance in self._moments(table, index):
            draws = shared_draws(mean, variance)
            count = reference.shape[1] + ~np.isin(draws[0], reference[0])
            ranks = summarise_ranks(ranks_among(draws, reference), count, level, share)
            parts.append(summarise_condition(mean, variance, level).join(ranks).set_axis(rows.index))
        return with_geometry(pd.concat(parts), table)

    def class_probabilities(self, new: TableLike | None = None) -> pd.DataFrame:
        """The chance of each class on a further visit. `result["cover"]` is rows by that metric's levels."""
        table, index = self._table(new), self._thinned(USED_DRAWS)
        ordinal = [(m.scale, part) for m, part in zip(self.model._metrics, self._parts(index), strict=True) if m.scale]
        if not ordinal:
            raise InputError("This model has no ordinal metric.")
        chances = [
            np.hstack([class_probabilities(part, mean, variance) for _, part in ordinal])
            for _, mean, variance in self._moments(table, index)
        ]
        labels = [(scale.column, level) for scale, _ in ordinal for level in scale.levels]
        columns = pd.MultiIndex.from_tuples(labels, names=["metric", "level"])
        return with_geometry(pd.DataFrame(np.vstack(chances), index=table.index, columns=columns), table)

    def metric_weights(self, level: float = 0.95) -> pd.DataFrame:
        """Each metric's `correlation` with condition and its `contribution`, with `_lower` and `_upper` limits.

        A contribution is the metric's share of the absolute correlations, so they add up to one.
        """
        correlation = self._correlations[0]
        contribution = np.abs(correlation) / np.abs(correlation).sum(axis=1, keepdims=True)
        table = pd.DataFrame(index=pd.Index(self.model._names, name="metric"))
        for name, draws in (("correlation", correlation), ("contribution", contribution)):
            summary = summarise_draws(draws, level)[["estimate", "lower", "upper"]]
            table[[name, f"{name}_lower", f"{name}_upper"]] = summary.to_numpy()
        return table

    def r_squared(self, level: float = 0.95) -> pd.Series:
        """The share of the variation in condition that all the metrics' latent values explain together."""
        return summarise_draws(self._correlations[1][:, None], level).iloc[0].rename("r_squared")

    def loss(self) -> pd.DataFrame:
        """The median squared error on the latent scale, for each metric and `overall`.

        `loss` is in the metric's own latent units, and `scaled_loss` is in units of its noise variance.
        """
        self._note_edit()
        model, index, rng = self.model, self._affordable, self._rng("loss")
        condition, errors = self._fitted_condition(index), {}
        for name, part, values in zip(model._names, self._parts(index), model._values.T, strict=True):
            seen = ~np.isnan(values)
            squares = squared_errors(part, condition[:, seen], values[seen], rng)
            errors[name] = np.array([squares.ravel(), (squares / part.noise_sd**2).ravel()])
        medians = [np.median(values, axis=1) for values in [*errors.values(), np.hstack(list(errors.values()))]]
        return pd.DataFrame(medians, pd.Index([*errors, "overall"], name="metric"), ["loss", "scaled_loss"])

    @checks_keywords
    def calibrate_thresholds(
        self,
        metric: str,
        classes: str,
        by: str | None = None,
        reference: Sequence[Any] | str | None = None,
        levels: Sequence[Any] | None = None,
    ) -> ThresholdCalibration:
        """Thresholds for a continuous column, in each group, that stand for the same condition.

        Args:
            metric: The continuous column. It should have been left out of the fit.
            classes: The column that has its present classes.
            by: The column of groups, such as ecosystems.
            reference: The groups whose present classes are trusted; by default, all.
            levels: The classes from worst to best condition, unless the column shows its own order.
        """
        model = self.model
        declared = model._arguments["ordinal"].get(classes) if levels is None else levels
        scale = OrdinalScale.declare(model.data, classes, declared)
        if {metric, classes} & {column for fitted in model._metrics for column in fitted.response.columns}:
            warn(f"Condition was fitted to {metric!r} or its classes, which makes this circular. Refit without them.")
        self._note_edit()
        condition = self._fitted_condition(self._thinned(USED_DRAWS)).mean(axis=0)
        return calibrate(model.data, condition, metric, scale, by, reference)

    def _parameters(self) -> dict[str, Array]:
        model, draws = self.model, self._run.draws
        parameters = labelled(model._terms, draws["beta"]) if model._terms else {}
        parameters |= {name: draws[name] for name in ("sill", "effective_range")}
        by_kind = {"intercept": draws["intercept"], "loading": draws["loading"], "variance": draws["noise_sd"] ** 2}
        for kind, values in by_kind.items():
            parameters |= {label: values[..., j] for label, j in model._labels(kind).items()}
        return parameters | {label: draws["threshold"][..., t] for label, t in model._free_thresholds.items()}

    def _dimensions(self) -> Dimensions:
        model = self.model
        return {name: {"metric": model._names} for name in ("intercept", "loading", "noise_sd")} | {
            "beta": {"term": model._terms},
            "threshold": {"boundary": model._threshold_labels},
            "field": {"site": None},
        }

    def _plotters(self) -> Plotters:
        from pystaneco.models.condition_index.plots import plotters

        return plotters(self)

    def _deviance(self) -> tuple[float, float, str]:
        """Of the metrics given condition, against the posterior means of their means, noise and thresholds."""
        self._note_edit()
        index, values = self._affordable, self.model._values.T
        condition, deviance, central = self._fitted_condition(index), 0.0, 0.0
        for part, column in zip(self._parts(index), values, strict=True):
            deviance -= 2 * part.log_likelihood(condition, column).sum(axis=1).mean()
            central -= 2 * part.averaged(condition).log_likelihood(np.zeros((1, len(column))), column).sum()
        return deviance, deviance - central, "given condition"

    def _problems(self) -> list[str]:
        if self._run.notes["prior_only"] or self._run.notes["edited"] or len(self.model._names) < 2:
            return []
        signal = np.abs(self._draws("loading")) * self._spread / self._draws("noise_sd")
        strength = np.median(signal / np.hypot(1, signal), axis=0)
        best = int(np.argmax(strength))
        rows = np.sum(~np.isnan(self.model._values), axis=0)
        if strength[0] * np.sqrt(rows[0]) >= 3 or strength[best] < 2 * strength[0]:
            return []
        return [
            f"The first metric, {self.model._names[0]!r}, is too weak to fix the sign and scale of condition (its "
            f"correlation is {strength[0]:.2f}). Put {self.model._names[best]!r} first in the formula."
        ]

    @property
    def _spread(self) -> float:
        return float(np.median(self._fitted_condition(self._thinned(100)).std(axis=1)))

    @property
    def _affordable(self) -> Array:
        """Draws for results that hold a number for every draw, row and metric."""
        return self._thinned(int(np.clip(4e6 / self.model._values.size, 100, USED_DRAWS)))

    @cached_property
    def _ranked_rows(self) -> Array:
        """One row for each site. Visits to one place count apart only if their covariates differ."""
        model = self.model
        return np.unique(np.column_stack([model._process.site, model._design.x]), axis=0, return_index=True)[1]

    @cached_property
    def _correlations(self) -> tuple[Array, Array]:
        self._note_edit()
        model, index = self.model, self._affordable
        order = np.lexsort([*model._values.T, *model._design.x.T, model._process.site])  # not the user's order
        condition = self._fitted_condition(index)[:, order]
        values = np.full(model._values.shape, np.nan) if self._run.notes["prior_only"] else model._values[order]
        return correlations(latent_metrics(self._parts(index), condition, values, self._rng("latent")), condition)

    def _parts(self, index: Array) -> list[Measurement]:
        threshold = self._draws("threshold", index) if self.model._threshold_labels else np.empty((len(index), 0))
        intercept, loading, noise_sd = (self._draws(name, index) for name in ("intercept", "loading", "noise_sd"))
        return measurements(self.model._metrics, intercept, loading, noise_sd, threshold)

    def _trend(self, table: pd.DataFrame, index: Array) -> Array:
        """Summed term by term, so that equal rows get equal values to the last digit, and tie in rank."""
        trend = np.zeros((len(index), len(table)))
        for term, column in enumerate(self.model._centred(table).T):
            trend += self._draws("beta", index)[:, [term]] * column
        return trend

    def _fitted_condition(self, index: Array) -> Array:
        """Draws of condition, (draw, row of the fitted data)."""
        field = self._draws("field", index)[:, self.model._process.site]
        return self._trend(self.model.data, index) + np.sqrt(self._draws("sill", index))[:, None] * field

    def _moments(self, table: pd.DataFrame, index: Array) -> Iterator[tuple[pd.DataFrame, Array, Array]]:
        """Chunks of rows, each with the mean and variance of its condition given each draw, (draw, row)."""
        model, sill = self.model, self._draws("sill", index)[:, None]
        fields, ranges = self._draws("field", index), self._draws("effective_range", index)
        for part in chunks(len(table), len(index)):
            rows = table.iloc[part]
            trend = self._trend(rows, index)
            mean, variance = model._process.krige(model._positions(rows), fields, ranges)
            yield rows, trend + np.sqrt(sill) * mean, sill * variance

    def _predict(self, new: pd.DataFrame, target: str, level: float) -> pd.DataFrame:
        index = self._thinned(USED_DRAWS)
        parts, tables = dict(zip(self.model._names, self._parts(index), strict=True)), []
        for rows, mean, variance in self._moments(new, index):
            summaries = {name: summarise_metric(part, mean, variance, target, level) for name, part in parts.items()}
            tables.append(by_response({name: table.set_axis(rows.index) for name, table in summaries.items()}))
        return pd.concat(tables)

    def _replicate(self, index: Array, rng: np.random.Generator) -> Array:
        condition = self._fitted_condition(index)
        return np.stack([part.draw(condition, rng) for part in self._parts(index)], axis=-1)

    def _held_out(self, new: pd.DataFrame, index: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        parts, draws, densities = self._parts(index), [], []
        for rows, mean, variance in self._moments(new, index):
            condition = rng.normal(mean, np.sqrt(variance))
            draws.append(np.stack([part.draw(condition, rng) for part in parts], axis=-1))
            visit = mean, self.model._responses(rows).to_numpy()
            densities.append(integrated_log_likelihood(parts, [visit], variance))
        return np.concatenate(draws, axis=1), np.hstack(densities)

    def _log_likelihood(self, index: Array) -> Array:
        """Each visit's likelihood, with its site's field integrated out given the other sites and visits.

        Given its own field, a visit is too influential for importance sampling to leave it out.
        """
        index = index[evenly_spaced(len(index), min(len(index), INTEGRATED_DRAWS))]
        model, parts, site = self.model, self._parts(index), self.model._process.site
        mean, variance = model._process.conditionals(self._draws("field", index), self._draws("effective_range", index))
        sill, trend = self._draws("sill", index)[:, None], self._trend(model.data, index)
        mean, variance = trend + np.sqrt(sill) * mean[:, site], sill * variance[:, site]
        result = given_other_visits(parts, (mean, model._values), variance, site)
        return result[:, ~np.isnan(model._values).all(axis=1)]
