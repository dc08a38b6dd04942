"""The condition index: its options, priors and Stan data."""

from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.model import Model
from pystaneco.core.priors import Prior, Priors, normal
from pystaneco.core.run import Run
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import Engine, Options, Values
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import choice, complete_rows, listing, names, whole_number
from pystaneco.inputs.coordinates import Coordinates, Coords, coordinate_columns
from pystaneco.inputs.formulas import Design, formula_columns, split_formula
from pystaneco.inputs.ordinal import labelled_columns
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.condition_index.approximate import centred_normal
from pystaneco.models.condition_index.fit import ConditionIndexFit
from pystaneco.models.condition_index.measurement import measurements
from pystaneco.models.condition_index.metrics import (
    Ordinal,
    declare_scales,
    gaps_below,
    lay_out,
    observations,
    threshold_labels,
)
from pystaneco.models.condition_index.process import Process
from pystaneco.models.condition_index.sketch import Sketch, site_totals
from pystaneco.resources import PathLike

MAX_DENSE_SITES = 2500
"""Beyond this a dense metric costs more than it saves, and NUTS adapts a diagonal one."""


class ConditionIndex(Model[ConditionIndexFit]):
    """One latent condition for each site, measured by several ordinal and continuous metrics.

    Args:
        formula: Such as `"cover + weeds + mean_c ~ elevation + type"`. The first metric sets the scale and sign.
        data: A DataFrame, a GeoDataFrame or a file's path, with one row for each visit.
        ordinal: The levels of each ordinal metric, from lowest to highest. The other metrics are continuous.
        coords: One or two coordinate columns. A GeoDataFrame needs none.
        thresholds: "shared" by all ordinal metrics, or "separate", which lets their numbers of classes differ.
        neighbours: For large surveys, how many nearest neighbours each site is conditioned on.
        lonlat: Whether `coords` are longitude and latitude, to be projected to kilometres.
        missing: "drop" drops rows that lack a covariate or coordinate. A missing metric is always allowed.
    """

    _programs = ("condition_index",)
    _working = ("unit_beta", "unit_sill", "middle", "size", "level", "slope", "free_variance", "gap", "z")

    def __init__(
        self,
        formula: str,
        data: TableLike,
        ordinal: Ordinal = None,
        coords: Coords = None,
        thresholds: str = "shared",
        neighbours: int | None = None,
        *,
        lonlat: bool | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | None = None,
        extra_data: Values | None = None,
    ) -> None:
        table = as_table(data, text=labelled_columns(ordinal))
        responses, terms = split_formula(formula)
        self.data = complete_rows(table, [*formula_columns(terms), *coordinate_columns(table, coords)], missing)
        shared = choice(thresholds, ("shared", "separate"), "kind of thresholds") == "shared"
        scales = declare_scales(responses, self.data, ordinal)
        self._metrics = lay_out(responses, scales, shared)
        self._threshold_labels = threshold_labels(self._metrics, shared)
        self._gaps_below = gaps_below(self._metrics)
        self._read_metrics()
        self._design = Design(f"{terms} + 1", self.data)  # the metrics' intercepts stand in for this one
        self._terms = self._design.names[1:]
        self._coordinates = self._freeze("coordinates", lambda: Coordinates.of(self.data, coords, lonlat))
        neighbours = None if neighbours is None else whole_number(neighbours, "neighbours")
        self._process = Process(self._row_positions(), neighbours)
        self._warm = len(self._process.points) <= MAX_DENSE_SITES
        self._nuts_defaults = {"draws": 750, "warmup": 80 if self._warm else None}
        self._arguments = {
            "formula": formula,
            "data": self.data,
            "ordinal": {name: list(scale.levels) for name, scale in scales.items()},
            "coords": names(coords) or None,
            "thresholds": thresholds,
            "neighbours": neighbours,
            "lonlat": lonlat,
        }
        self._check_identified()
        super().__init__(priors, stan_file, extra_data)

    def _read_metrics(self) -> None:
        self._names = [metric.name for metric in self._metrics]
        self._values = np.column_stack([metric.observed(self.data) for metric in self._metrics])
        self._ordinal = np.array([metric.scale is not None for metric in self._metrics])
        self._varying = np.flatnonzero([metric.free_variance for metric in self._metrics])
        self._centre = np.where(self._ordinal, 0, np.nanmean(self._values, axis=0))
        self._unit = np.where(self._ordinal, 1, np.nanstd(self._values, axis=0))
        self._sketch = Sketch(self._metrics, self._values)

    def _check_identified(self) -> None:
        self._design.refuse_names({"sill", "effective_range", "threshold_gap", "field"})
        if both := {c for metric in self._metrics for c in metric.response.columns} & set(self._design.columns):
            raise InputError(f"Column {listing(sorted(both))} is both a metric and a covariate.")
        if better := self._sketch.better_first_metric():
            warn(
                f"The first metric, {self._names[0]!r}, agrees too little with the others to fix the index's sign "
                f"and scale. Put {better!r} first in the formula."
            )

    def _labels(self, kind: str) -> dict[str, int]:
        """The labels of the free intercepts, loadings or variances, each with its metric's position."""
        every = range(len(self._names))
        free = {"intercept": every, "loading": every[1:], "variance": self._varying}[kind]
        return {f"{kind}({self._names[j]})": int(j) for j in free}

    @property
    def _free_thresholds(self) -> dict[str, int]:
        return {label: t for t, label in enumerate(self._threshold_labels) if self._gaps_below[t].any()}

    def _positions(self, table: pd.DataFrame) -> Array:
        points = self._coordinates.read(table)
        return np.pad(points, [(0, 0), (0, 2 - points.shape[1])])

    def _centred(self, table: pd.DataFrame) -> Array:
        """The terms less their fitted means. Condition averages zero at those means."""
        return (self._design.matrix(table) - self._design.centre)[:, 1:]

    def _default_priors(self) -> dict[str, Prior]:
        unit, first = self._unit, self._unit[0]
        scales = self._design.scale[1:]
        priors = {term: normal(0, 2.5 * first / scale) for term, scale in zip(self._terms, scales, strict=True)}
        priors["sill"] = Prior("lognormal", (np.log(first**2), 1.5))
        priors["effective_range"] = Prior("lognormal", (np.log(self._process.extent / 5), 1.25))
        for label, j in self._labels("intercept").items():
            middle = max(len(self._metrics[j].thresholds) - 1, 0) / 2
            priors[label] = normal(self._centre[j] + middle, 5 * unit[j])
        priors |= {label: normal(0, 3 * unit[j] / first) for label, j in self._labels("loading").items()}
        for label, j in self._labels("variance").items():
            ordinal = self._ordinal[j]
            priors[label] = Prior("lognormal", (0, 1.5)) if ordinal else Prior("gamma", (2, 3 / unit[j] ** 2))
        return priors | ({"threshold_gap": Prior("lognormal", (0, 1))} if self._free_thresholds else {})

    def _published_priors(self) -> dict[str, Prior]:
        """The source's, for coordinates in km. It does not give the prior of its thresholds."""
        scales = self._design.scale[1:]
        priors = {term: normal(0, 10 / scale) for term, scale in zip(self._terms, scales, strict=True)}
        priors |= dict.fromkeys([*self._labels("intercept"), *self._labels("loading")], normal(0, 10))
        priors |= dict.fromkeys(["sill", *self._labels("variance")], Prior("inv_gamma", (1, 1)))
        return priors | {"effective_range": Prior("inv_gamma", (2, 60))}

    def _stan_data(self) -> dict[str, Any]:
        x = self._centred(self.data)
        sizes = {
            "N": len(x),
            "J": len(self._metrics),
            "P": x.shape[1],
            "V": len(self._varying),
            "T": self._gaps_below.shape[0],
            "G": self._gaps_below.shape[1],
        }
        metrics = {
            "last_threshold": [metric.thresholds.stop for metric in self._metrics],
            "centre": self._centre,
            "unit": self._unit,
            "varying": self._varying + 1,
            "gaps_below": self._gaps_below,
        }
        values = observations(self._metrics, self._values)
        site = self._process.site
        guide = self._sketch.guide(site) | {"guide_X": site_totals(site, x) / np.bincount(site)[:, None]}
        terms = {"X": x, "X_sd": self._design.scale[1:]}
        return sizes | terms | self._process.stan_data() | metrics | values | guide | self._stan_priors()

    def _stan_priors(self) -> dict[str, Any]:
        priors = self.priors
        beta = np.array([priors[term].arguments for term in self._terms]).reshape(-1, 2).T
        kinds = ("intercept", "loading", "variance")
        return {f"prior_{kind}": [priors[label]._stan() for label in self._labels(kind)] for kind in kinds} | {
            "prior_beta_mean": beta[0],
            "prior_beta_sd": beta[1],
            "prior_sill": priors["sill"]._stan(),
            "prior_effective_range": priors["effective_range"]._stan(),
            "prior_gap": priors["threshold_gap"]._stan() if "threshold_gap" in priors else [0.0] * 3,
        }

    def _initial_values(self) -> list[Values]:
        count = len(self._process.points)
        field = {"effective_range": self._process.extent / np.sqrt(count), "z": np.zeros(count)}
        return [self._sketch.starting_values() | field | {"unit_beta": np.zeros(len(self._terms))}]

    def _approximate(self, engine: Engine, options: Options) -> Approximation | None:
        if self._warm:
            return centred_normal(engine, engine.unconstrain(self._initial_values()[0]), options.rng(2))
        if options.method == "laplace":
            raise InputError(f'method="laplace" takes at most {MAX_DENSE_SITES:,} sites. Use method="nuts".')
        return None

    def _make_fit(self, run: Run) -> ConditionIndexFit:
        return ConditionIndexFit(self, run)

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        priors = self.priors
        gap = priors.pop("threshold_gap", None)
        values = {label: float(prior._draw(rng)) for label, prior in priors.items()}
        if gap is not None:
            threshold = self._gaps_below @ gap._draw(rng, self._gaps_below.shape[1])
            values |= {label: float(threshold[t]) for label, t in self._free_thresholds.items()}
        return values

    def _draw_metrics(self, parameters: dict[str, Any], rng: np.random.Generator) -> tuple[Array, Array]:
        """Each row's condition, and its metrics as (row, metric)."""

        def gather(labels: dict[str, int], count: int, fixed: float) -> Array:
            values = np.full((1, count), fixed)
            values[0, list(labels.values())] = [parameters[label] for label in labels]
            return values

        for label in ("sill", "effective_range", *self._labels("variance")):
            if not parameters[label] > 0:
                raise InputError(f"{label} must be above zero, not {parameters[label]!r}.")
        intercept, loading, variance = (
            gather(self._labels(kind), len(self._names), 1.0) for kind in ("intercept", "loading", "variance")
        )
        threshold = gather(self._free_thresholds, len(self._threshold_labels), 0.0)
        if any((np.diff(metric.edges(threshold)) <= 0).any() for metric in self._metrics):
            raise InputError("Thresholds must rise from the first, which is 0. Give all of a set, or none.")
        field = self._process.draw(parameters["effective_range"], rng)[self._process.site]
        trend = self._centred(self.data) @ np.array([parameters[term] for term in self._terms])
        condition = trend + np.sqrt(parameters["sill"]) * field
        parts = measurements(self._metrics, intercept, loading, np.sqrt(variance), threshold)
        return condition, np.column_stack([part.draw(condition[None], rng)[0] for part in parts])

    def _simulate(self, parameters: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        condition, values = self._draw_metrics(parameters, rng)
        table = self.data
        for metric, column in zip(self._metrics, values.T, strict=True):
            table = metric.write(table, column)
        table.attrs["condition"] = condition.tolist()
        return table

    def _prior_replicates(self, count: int, rng: np.random.Generator) -> Array:
        return np.array([self._draw_metrics(self._draw_prior(rng), rng)[1] for _ in range(count)])

    def _responses(self, table: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({metric.name: metric.read(table) for metric in self._metrics}, index=table.index)

    def _row_positions(self) -> Array:
        return self._positions(self.data)
