"""What the Stan program gives for any rows: means, correlations, likelihoods and draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import logsumexp

from pystaneco.arrays import Array, chunks
from pystaneco.core.outputs import Outputs
from pystaneco.models.condition_index.data import Rows, Survey
from pystaneco.models.condition_index.measurement import Measurement, log_mass
from pystaneco.models.condition_index.program import row_data

_CORRELATION, _MEANS, _AT_FIELD = 1, 2, 3
_NODES, _NEWTON_STEPS = 15, 3


@dataclass(frozen=True)
class Equations:
    """The program's equations at some draws. A field is given as (draw, row)."""

    survey: Survey
    fitted: Rows
    outputs: Outputs

    def correlation(self, distances: Array) -> Iterator[Array]:
        """The field's correlation at each distance, as (draw, distance) for a few draws at a time."""
        changes = self._changes(_CORRELATION, self.fitted[:1], [0.0]) | {"D": len(distances), "at_distance": distances}
        return (batch["R_at_distance"] for batch in self._fieldless.batches(["R_at_distance"], **changes))

    def measurements(self, rows: Rows) -> list[Measurement]:
        """Condition, and then each metric's Z, as normals whose means are lines in the field."""
        twice = rows.unobserved()[np.tile(np.arange(len(rows)), 2)]
        found = self._fieldless(
            ["means", "noise_sd", "threshold"], **self._changes(_MEANS, twice, np.repeat([0.0, 1.0], len(rows)))
        )
        base, ahead = np.split(found["means"], 2, axis=1)
        noise = [np.zeros(len(base)), *found["noise_sd"].T]
        edges = [None, *(metric.edges(found["threshold"]) if metric.scale else None for metric in self.survey.metrics)]
        return [
            Measurement(base[..., j], ahead[..., j] - base[..., j], sd[:, None], edges[j]) for j, sd in enumerate(noise)
        ]

    def condition(self, rows: Rows, field: Array) -> Array:
        parts = chunks(len(rows), len(field) * len(self.survey.names))
        return np.hstack([self.measurements(rows[part])[0].mean(field[:, part]) for part in parts])

    def prior_field(self, rng: np.random.Generator) -> Array:
        return self.survey.process.draw(self.correlation, self.outputs.count, rng)[:, self.survey.process.site]

    def draw(self, rows: Rows, field: Array, rng: np.random.Generator) -> Array:
        """New values of the metrics, (draw, row, metric), with classes counting from 0."""
        found = self._with(field)(["Z_draw", "threshold"], rng, **self._changes(_AT_FIELD, rows.unobserved(), []))
        values = found["Z_draw"]
        for j in np.flatnonzero(self.survey.ordinal):
            own = found["threshold"][:, None, self.survey.metrics[j].thresholds]
            values[..., j] = np.sum(values[..., [j]] > own, axis=-1)
        return values

    def log_likelihood(self, rows: Rows, field: Array) -> Array:
        return self._with(field)(["row_log_lik"], **self._changes(_AT_FIELD, rows, []))["row_log_lik"]

    def integrated(self, rows: Rows, groups: list[Array], mean: Array, variance: Array) -> Array:
        """The joint log likelihood of each group of rows, which share a normal field, (draw, group).

        The integral is by Gauss-Hermite quadrature about the peak of the integrand, which parabolas find. It takes
        each Z's normal mass at Stan's means, since sending every node of every draw to Stan is several times slower.
        """
        sizes, members = np.array([len(group) for group in groups]), rows[np.concatenate(groups)]
        parts, peak, width = self.measurements(members)[1:], np.zeros(mean.shape), np.ones(mean.shape)

        def integrand(node: float) -> Array:
            z = peak + width * node
            logs = log_mass(parts, np.repeat(mean + np.sqrt(variance) * z, sizes, axis=1), members.values)
            return np.add.reduceat(logs, np.cumsum(sizes) - sizes, axis=1) - z**2 / 2

        for _ in range(_NEWTON_STEPS):
            behind, here, ahead = map(integrand, (-1, 0, 1))
            bend = np.maximum(2 * here - behind - ahead, width**2)
            peak, width = peak + width * (ahead - behind) / (2 * bend), width / np.sqrt(bend)
        nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
        logs = [integrand(node) + np.log(weight) + node**2 / 2 for node, weight in zip(nodes, weights, strict=True)]
        return logsumexp(logs, axis=0) + np.log(width / np.sqrt(2 * np.pi))

    def given_other_visits(self, mean: Array, variance: Array) -> Array:
        """Each fitted row's log likelihood given the other rows at its site, whose field is normal (draw, site)."""
        site = self.survey.process.site
        visits = np.split(np.argsort(site, kind="stable"), np.cumsum(np.bincount(site))[:-1])
        shared = np.flatnonzero(np.bincount(site)[site] > 1)
        groups = visits + [visits[site[row]][visits[site[row]] != row] for row in shared]
        at = np.concatenate([np.arange(len(visits)), site[shared]])
        parts = chunks(len(groups), len(mean) * max(map(len, groups)) * 2)
        joint = np.hstack([self.integrated(self.fitted, groups[p], mean[:, at[p]], variance[:, at[p]]) for p in parts])
        result = joint[:, site]
        result[:, shared] -= joint[:, len(visits) :]
        return result

    def log_density(self, fields: Array) -> Array:
        """Of the data and the sites' fields, less the fields' peak. The rows are taken in two halves."""
        mean, variance = self.survey.process.conditionals(self.correlation, fields)
        total = -0.5 * np.sum(fields * (fields - mean) / variance, axis=1)
        for half in np.array_split(np.arange(len(self.fitted)), 2):
            rows, field = self.fitted[half], fields[:, self.survey.process.site[half]]
            total += log_mass(self.measurements(rows)[1:], field, rows.values).sum(axis=1)
        return total

    def _changes(self, code: int, rows: Rows, field: Any) -> dict[str, Any]:
        """The data that put these rows in place of the fitted ones, each at a site of its own."""
        unguided = dict.fromkeys(("guide_count", "guide_value", "guide_blur", "by_site", "last_visit"), np.empty(0))
        switches = {"outputs": code, "guided": 0, "at_field": field, "site": np.arange(len(rows)) + 1}
        return row_data(self.survey, rows) | self.survey.process.placed(rows.positions) | unguided | switches

    def _with(self, field: Array) -> Outputs:
        old = self.outputs
        return Outputs(old.program, old.data, {**old.parameters, "z": field}, old.count)

    @cached_property
    def _fieldless(self) -> Outputs:
        return self._with(np.empty((self.outputs.count, 0)))
