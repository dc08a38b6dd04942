"""The condition index and its fit."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.fit import Dimensions, Fit, Plotters
from pystaneco.core.model import Model
from pystaneco.core.outputs import Outputs
from pystaneco.core.priors import Prior, Priors
from pystaneco.core.run import Run, evenly_spaced
from pystaneco.core.summaries import summarise_draws, tails
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import Engine, Options, Values
from pystaneco.engine.choose import open_quickest
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import choice, complete_rows, fraction, names, whole_number
from pystaneco.inputs.coordinates import Coordinates, Coords, coordinate_columns, with_geometry
from pystaneco.inputs.formulas import Design, formula_columns, split_formula
from pystaneco.inputs.ordinal import OrdinalScale, labelled_columns
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.condition_index import program, results
from pystaneco.models.condition_index.approximate import centred_normal, short_chains
from pystaneco.models.condition_index.calibration import ThresholdCalibration, calibrate
from pystaneco.models.condition_index.data import Rows, Survey
from pystaneco.models.condition_index.metrics import Ordinal, declare_scales, lay_out
from pystaneco.models.condition_index.outputs import Equations
from pystaneco.models.condition_index.process import Process
from pystaneco.models.condition_index.results import Posterior
from pystaneco.resources import PathLike

USED_DRAWS = 1000
INTEGRATED_DRAWS = 500
FEW_SITES = 50
"""So few leave the posterior curved enough to need more and shorter steps, which then cost little."""
MAX_DENSE_SITES = 2500
"""Beyond this a dense metric costs more than it saves, and NUTS adapts a diagonal one."""


class ConditionIndex(Model["ConditionIndexFit"]):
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
    _working = (*program.SAMPLED, "middle", "size", "total_log_lik")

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
        scales = declare_scales(responses, self.data, ordinal, shared)
        self._coordinates = self._freeze("coordinates", lambda: Coordinates.of(self.data, coords, lonlat))
        neighbours = None if neighbours is None else whole_number(neighbours, "neighbours")
        process = Process(self._row_positions(), neighbours)
        self._survey = Survey(
            self.data, lay_out(responses, scales, shared), shared, terms, process, self._terms_apart(priors, stan_file)
        )
        self._warm = len(process.points) <= MAX_DENSE_SITES
        draws, accept = (1500, 0.95) if len(process.points) <= FEW_SITES else (500, 0.8)
        self._nuts_defaults = {"draws": draws, "warmup": 80 if self._warm else None, "target_accept": accept}
        self._arguments = {
            "formula": formula,
            "data": self.data,
            "ordinal": {name: list(scale.levels) for name, scale in scales.items()},
            "coords": names(coords) or None,
            "thresholds": thresholds,
            "neighbours": neighbours,
            "lonlat": lonlat,
        }
        super().__init__(priors, stan_file, extra_data)

    def _positions(self, table: pd.DataFrame) -> Array:
        points = self._coordinates.read(table)
        return np.pad(points, [(0, 0), (0, 2 - points.shape[1])])

    def _rows(self, table: pd.DataFrame, values: Array | None = None) -> Rows:
        design = self._survey.design
        x = design.standardise(design.matrix(table))[:, 1:] * self._survey.term_sd
        values = np.full((len(table), len(self._survey.names)), np.nan) if values is None else values
        return Rows(x, self._positions(table), values, self._extra.read(table))

    @cached_property
    def _fitted(self) -> Rows:
        return self._rows(self.data, self._survey.values)

    def _designs(self) -> Mapping[str, Design]:
        return {"": self._survey.design}

    def _default_priors(self) -> dict[str, Prior]:
        return program.default_priors(self._survey)

    def _published_priors(self) -> dict[str, Prior]:
        return program.published_priors(self._survey)

    def _stan_data(self) -> dict[str, Any]:
        return program.stan_data(self._survey, self._fitted, self.priors)

    def _initial_values(self) -> list[Values]:
        return [program.initial_values(self._survey)]

    def _stan_parameters(self, draws: dict[str, Array]) -> dict[str, Array]:
        return draws if "level" in draws else program.sampler_units(self._survey, draws) | draws

    def _approximate(self, engine: Engine, options: Options) -> Approximation | None:
        defaults, variances = self._default_priors(), self._survey.labels("variance")
        if not (options.prior_only or self._edited) and all(self.priors[v] == defaults[v] for v in variances):
            self._survey.require_noise()
        if self._warm:
            return centred_normal(engine, engine.unconstrain(self._initial_values()[0]), options.rng(2))
        if options.method == "laplace":
            raise InputError(f'method="laplace" takes at most {MAX_DENSE_SITES:,} sites. Use method="nuts".')
        return None

    def _run(self, options: Options) -> Run:
        if options.method == "laplace" and len(self._survey.process.points) <= FEW_SITES:
            run = short_chains(super()._run, options, self._label)
        else:
            run = super()._run(options)
        if "beta" in run.draws:
            run.draws["beta"] = run.draws["beta"] @ self._survey.to_user.T
        return run

    def _make_fit(self, run: Run) -> "ConditionIndexFit":
        return ConditionIndexFit(self, run)

    def _stan_log_likelihood(self, draws: Mapping[str, Array]) -> Array:
        """With the field's density, less its peak. The guide is off, since `prior_only` would change it."""
        densities, data = [], self.stan_data | {"guide_count": 0 * self.stan_data["guide_count"]}
        for prior_only, z in enumerate((draws["z"], 0 * draws["z"])):
            with open_quickest(self._program, data | {"prior_only": prior_only}) as engine:
                densities.append(engine.gradients(engine.locate({**draws, "z": z}))[0])
        with np.errstate(invalid="ignore"):
            return densities[0] - densities[1]

    def _implied_log_likelihood(self, outputs: Outputs) -> Array:
        fields = outputs(["field"], outputs=0, guide_count=0 * outputs.data["guide_count"])["field"]
        return Equations(self._survey, self._fitted, outputs).log_density(fields)

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        return program.draw_from_priors(self._survey, self.priors, rng)

    def _simulate(self, parameters: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        outputs = self._simulator(program.from_labels(self._survey, parameters), parameters, rng)
        equations, table = Equations(self._survey, self._fitted, outputs), self.data
        field = equations.prior_field(rng)
        for metric, column in zip(self._survey.metrics, equations.draw(self._fitted, field, rng)[0].T, strict=True):
            table = metric.write(table, column)
        table.attrs["condition"] = equations.condition(self._fitted, field)[0].tolist()
        return table

    def _prior_replicates(self, count: int, rng: np.random.Generator) -> Array:
        if self._added:
            return super()._prior_replicates(count, rng)
        drawn = [program.from_labels(self._survey, self._draw_prior(rng)) for _ in range(count)]
        outputs = self._outputs({name: np.array([each[name] for each in drawn]) for name in drawn[0]})
        equations = Equations(self._survey, self._fitted, outputs)
        return equations.draw(self._fitted, equations.prior_field(rng), rng)

    def _responses(self, table: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({metric.name: metric.read(table) for metric in self._survey.metrics}, index=table.index)

    def _row_positions(self) -> Array:
        return self._positions(self.data)


class ConditionIndexFit(Fit[ConditionIndex]):
    """Condition and its ranks, the weight of each metric, and predictions.

    Predictions and replicates give an ordinal metric as its class, counting from 0.
    """

    _last: tuple[Array, Posterior] | None = None

    def condition(self, new: TableLike | None = None, level: float = 0.95, share: float = 0.25) -> pd.DataFrame:
        """The condition of each row of `new`, or of the fitted data, and its rank among the fitted sites.

        Rank 1 is the highest condition. `rank` is the posterior mean, between `rank_lower` and `rank_upper`.
        `p_top` and `p_bottom` are the chances of being in the best and the worst `share` of the sites. An
        unvisited site is ranked as if it alone had joined them.
        """
        tails(level)
        share, table = fraction(share, "share"), self._table(new)
        return with_geometry(self._usual.ranked(self.model._rows(table), level, share).set_axis(table.index), table)

    def class_probabilities(self, new: TableLike | None = None) -> pd.DataFrame:
        """The chance of each class on a further visit. `result["cover"]` is rows by that metric's levels."""
        table = self._table(new)
        return with_geometry(self._usual.class_probabilities(self.model._rows(table)).set_axis(table.index), table)

    def metric_weights(self, level: float = 0.95) -> pd.DataFrame:
        """Each metric's `correlation` with condition and its `contribution`, with `_lower` and `_upper` limits.

        A contribution is the metric's share of the absolute correlations, so they add up to one.
        """
        return results.weights(self._correlations[0], self._survey.names, level)

    def r_squared(self, level: float = 0.95) -> pd.Series:
        """The share of the variation in condition that all the metrics' latent values explain together."""
        return summarise_draws(self._correlations[1][:, None], level).iloc[0].rename("r_squared")

    def loss(self) -> pd.DataFrame:
        """The median squared error on the latent scale, for each metric and `overall`.

        `loss` is in the metric's own latent units, and `scaled_loss` is in units of its noise variance.
        """
        return self._affordable.loss(self._rng("loss"))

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
        if {metric, classes} & {column for fitted in self._survey.metrics for column in fitted.response.columns}:
            warn(f"Condition was fitted to {metric!r} or its classes, which makes this circular. Refit without them.")
        return calibrate(model.data, self._usual.fitted_condition.mean(axis=0), metric, scale, by, reference)

    @property
    def _survey(self) -> Survey:
        return self.model._survey

    def _parameters(self) -> dict[str, Array]:
        return program.to_labels(self._survey, self._run.draws)

    def _units(self) -> dict[str, str]:
        return {"effective_range": self.model._coordinates.unit}

    def _dimensions(self) -> Dimensions:
        return {name: {"metric": self._survey.names} for name in ("intercept", "loading", "noise_sd")} | {
            "beta": {"term": self._survey.terms},
            "threshold": {"boundary": self._survey.boundaries},
            "field": {"site": None},
        }

    def _at(self, index: Array) -> Posterior:
        """The last is kept, since bringing draws to Stan's scale takes longer than most results."""
        if (last := self._last) is None or not np.array_equal(last[0], index):
            found = Posterior(self._survey, self.model._fitted, self._outputs(index), self._draws("field", index))
            last = self._last = index, found
        return last[1]

    @property
    def _usual(self) -> Posterior:
        return self._at(self._thinned(USED_DRAWS))

    @property
    def _affordable(self) -> Posterior:
        """For results that hold a number for every draw, row and metric."""
        return self._at(self._thinned(int(np.clip(4e6 / self._survey.values.size, 100, USED_DRAWS))))

    @cached_property
    def _correlations(self) -> tuple[Array, Array]:
        return self._affordable.correlations(not self._run.notes["prior_only"], self._rng("latent"))

    def _predict(self, new: pd.DataFrame, target: str, level: float) -> pd.DataFrame:
        return self._usual.predict(self.model._rows(new), target, level).set_axis(new.index)

    def _replicate(self, index: Array, rng: np.random.Generator) -> Array:
        return self._at(index).draw(self.model._fitted, self._at(index).field, rng)

    def _held_out(self, new: pd.DataFrame, index: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._at(index).held_out(self.model._rows(new, self.model._responses(new).to_numpy()), rng)

    def _log_likelihood(self, index: Array) -> Array:
        return self._at(index[evenly_spaced(len(index), min(len(index), INTEGRATED_DRAWS))]).left_out()

    def _deviance(self) -> tuple[float, float, str]:
        return *self._affordable.deviance(), "given condition"

    def _problems(self) -> list[str]:
        if self._run.notes["prior_only"] or self._run.notes["edited"] or len(self._survey.names) < 2:
            return []
        return self._at(self._thinned(100)).weak_metrics()

    def _plotters(self) -> Plotters:
        from pystaneco.models.condition_index import plots

        kinds: Plotters = {
            "map": partial(plots.condition_map, self.model._coordinates),
            "ranks": partial(plots.ranks, self._usual),
            "weights": plots.weights,
        }
        return kinds | ({"thresholds": partial(plots.thresholds, self._usual)} if self._survey.boundaries else {})
