"""What draws say of sites and metrics: ranks, predictions, and how closely each metric follows condition."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array, chunks
from pystaneco.core.summaries import by_response, summarise_draws, tails
from pystaneco.errors import InputError
from pystaneco.models.condition_index.data import Rows
from pystaneco.models.condition_index.measurement import Measurement, log_mass, shared_draws
from pystaneco.models.condition_index.outputs import Equations


@dataclass(frozen=True)
class Posterior(Equations):
    """The equations at some draws, with those draws' `fields` (draw, site)."""

    fields: Array

    @property
    def field(self) -> Array:
        """At the fitted rows."""
        return self.fields[:, self.survey.process.site]

    @cached_property
    def fitted_condition(self) -> Array:
        return self.condition(self.fitted, self.field)

    @property
    def _identities(self) -> Array:
        """What tells rows apart. Visits to one place count apart only if their covariates differ."""
        return np.column_stack([*self.fitted.extra.values(), self.fitted.x, self.survey.process.site])

    @property
    def ranked_rows(self) -> Array:
        return np.unique(self._identities, axis=0, return_index=True)[1]

    def _moments(self, rows: Rows) -> Iterator[tuple[list[Measurement], Array, Array]]:
        """For chunks of rows: condition and the metrics, and the field's mean and variance given each draw."""
        for part in chunks(len(rows), len(self.fields)):
            mean, variance = self.survey.process.krige(self.correlation, rows.positions[part], self.fields)
            for few in chunks(mean.shape[1], len(self.fields) * len(self.survey.names)):
                yield self.measurements(rows[part][few]), mean[:, few], variance[:, few]

    def ranked(self, rows: Rows, level: float, share: float) -> pd.DataFrame:
        reference, tables = self.fitted_condition[:, self.ranked_rows], []
        for (part, *_), mean, variance in self._moments(rows):
            found = ranks(part.mean(shared_draws(mean, variance)), reference, level, share)
            tables.append(part.summarise(mean, variance, "mean", level).join(found))
        return pd.concat(tables)

    def class_probabilities(self, rows: Rows) -> pd.DataFrame:
        if not (scales := [metric.scale for metric in self.survey.metrics if metric.scale]):
            raise InputError("This model has no ordinal metric.")
        chances = [
            np.hstack([part.class_probabilities(mean, variance) for part in parts if part.edges is not None])
            for parts, mean, variance in self._moments(rows)
        ]
        labels = [(scale.column, level) for scale in scales for level in scale.levels]
        return pd.DataFrame(np.vstack(chances), columns=pd.MultiIndex.from_tuples(labels, names=["metric", "level"]))

    def predict(self, rows: Rows, target: str, level: float) -> pd.DataFrame:
        tables = []
        for (_, *parts), mean, variance in self._moments(rows):
            summaries = [part.summarise(mean, variance, target, level) for part in parts]
            tables.append(by_response(dict(zip(self.survey.names, summaries, strict=True))))
        return pd.concat(tables)

    def held_out(self, rows: Rows, rng: np.random.Generator) -> tuple[Array, Array]:
        mean, variance = self.survey.process.krige(self.correlation, rows.positions, self.fields)
        density = self.integrated(rows, list(np.arange(len(rows))[:, None]), mean, variance)
        return self.draw(rows, rng.normal(mean, np.sqrt(variance)), rng), density

    def left_out(self) -> Array:
        """Each visit's log likelihood, with its site's field integrated out given the other sites and visits.

        Given its own field, a visit is too influential for importance sampling to leave it out.
        """
        moments = self.survey.process.conditionals(self.correlation, self.fields)
        return self.given_other_visits(*moments)[:, ~np.isnan(self.survey.values).all(axis=1)]

    def _metrics(self, rows: Any = slice(None)) -> Iterator[tuple[Measurement, Array]]:
        """Each metric, and its values, at the fitted rows."""
        return zip(self.measurements(self.fitted[rows])[1:], self.survey.values[rows].T, strict=True)

    def deviance(self) -> tuple[float, float]:
        """Its mean given condition, and its excess over that at the mean of the metrics' means, noise and classes."""
        mean = -2 * self.log_likelihood(self.fitted, self.field).sum(axis=1).mean()
        averaged = [part.averaged(self.field) for part, _ in self._metrics()]
        return mean, mean + 2 * log_mass(averaged, self.field[:1], self.survey.values).sum()

    def loss(self, rng: np.random.Generator) -> pd.DataFrame:
        errors = []
        for part, values in self._metrics():
            squares = part.squared_errors(self.field, values, rng)
            errors.append(np.array([squares.ravel(), (squares / part.noise_sd**2).ravel()]))
        medians = [np.median(values, axis=1) for values in [*errors, np.hstack(errors)]]
        return pd.DataFrame(medians, pd.Index([*self.survey.names, "overall"], name="metric"), ["loss", "scaled_loss"])

    def correlations(self, observed: bool, rng: np.random.Generator) -> tuple[Array, Array]:
        """Of condition with the metrics' Z, which are drawn given their values if those were `observed`."""
        order = np.lexsort([*self.survey.values.T, *self._identities.T])  # not the user's order
        field, hidden = self.field[:, order], 0 if observed else np.nan
        latent = [part.latent(field, values + hidden, rng) for part, values in self._metrics(order)]
        return correlations(np.stack(latent, axis=-1), self.fitted_condition[:, order])

    def boundaries(self, level: float) -> pd.DataFrame:
        """For the first row: the condition at which each ordinal metric is as likely above a boundary as below."""
        (condition, *parts), metrics = self.measurements(self.fitted[:1]), self.survey.metrics
        scales, tables = {metric.scale.levels for metric in metrics if metric.scale}, []
        for metric, part in zip(metrics, parts, strict=True):
            if part.edges is not None and metric.scale:
                places = condition.mean((part.edges[:, 1:-1] - part.base) / part.gain)
                table = summarise_draws(places, level).assign(estimate=np.median(places, axis=0))
                levels = metric.scale.levels if len(scales) == 1 else range(len(metric.scale.levels))  # one legend
                tables.append(table.assign(metric=metric.name, boundary=[f"{a} | {b}" for a, b in pairwise(levels)]))
        return pd.concat(tables)

    def weak_metrics(self) -> list[str]:
        signal = np.array([part.mean(self.field).std(axis=1) / part.noise_sd[:, 0] for part, _ in self._metrics()])
        strength, names = np.median(signal / np.hypot(1, signal), axis=1), self.survey.names
        best, evidence = int(np.argmax(strength)), strength * np.sqrt(np.sum(~np.isnan(self.survey.values), axis=0))
        if np.sum(evidence >= 2) < 2:
            return [
                "No two metrics clearly vary together: they share no condition that these data can show, so the ranks "
                "and weights mean little. Add sites, or metrics that measure the same thing."
            ]
        if evidence[0] >= 3 or strength[best] < 2 * strength[0]:
            return []
        return [
            f"The first metric, {names[0]!r}, is too weak to fix the sign and scale of condition (its "
            f"correlation is {strength[0]:.2f}). Put {names[best]!r} first in the formula."
        ]


def ranks(values: Array, reference: Array, level: float, share: float) -> pd.DataFrame:
    """Each column's rank among the `reference` sites, which it joins unless it is one of them. Rank 1 is highest."""
    ordered = np.sort(reference, axis=1)
    rounding = 1e-11 * np.abs(ordered).max()
    at_or_below = [np.searchsorted(sites, own + rounding) for sites, own in zip(ordered, values, strict=True)]
    rank = 1 + ordered.shape[1] - np.array(at_or_below)
    count = ordered.shape[1] + (np.searchsorted(ordered[0], values[0] - rounding) == at_or_below[0])
    lower, upper = np.quantile(rank, tails(level), axis=0, method="inverted_cdf")
    places = np.maximum(np.floor(share * count + 1e-9), 1)
    chances = {"p_top": np.mean(rank <= places, axis=0), "p_bottom": np.mean(rank > count - places, axis=0)}
    return pd.DataFrame({"rank": rank.mean(axis=0), "rank_lower": lower, "rank_upper": upper} | chances)


def correlations(latent: Array, condition: Array) -> tuple[Array, Array]:
    """For each draw: every metric's correlation with condition over the rows, and the R² of all together."""
    both = np.concatenate([latent, condition[..., None]], axis=-1)
    both = (both - both.mean(axis=1, keepdims=True)) / both.std(axis=1, keepdims=True)
    matrix = both.transpose(0, 2, 1) @ both / both.shape[1]
    cross = matrix[:, :-1, -1]
    return cross, np.einsum("dj,djk,dk->d", cross, np.linalg.pinv(matrix[:, :-1, :-1], hermitian=True), cross)


def weights(correlation: Array, names: list[str], level: float) -> pd.DataFrame:
    contribution = np.abs(correlation) / np.abs(correlation).sum(axis=1, keepdims=True)
    table = pd.DataFrame(index=pd.Index(names, name="metric"))
    for name, draws in (("correlation", correlation), ("contribution", contribution)):
        table[[name, f"{name}_lower", f"{name}_upper"]] = summarise_draws(draws, level).drop(columns="sd").to_numpy()
    return table
