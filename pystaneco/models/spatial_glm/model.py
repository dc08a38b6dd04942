"""The spatial generalised linear model and its fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pystaneco.arrays import Array, chunks
from pystaneco.core.display import captioned
from pystaneco.core.fit import Dimensions, Fit, Plotters
from pystaneco.core.model import Model
from pystaneco.core.outputs import Outputs
from pystaneco.core.priors import Prior, Priors
from pystaneco.core.run import MOST_DENSE, Run, require_dense_room
from pystaneco.core.summaries import COLUMNS, quantile_residuals, summarise_draws, tails
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import Engine, Options, Values
from pystaneco.engine.marginal import Integrated, unbounded_positions
from pystaneco.errors import InputError
from pystaneco.families.regression.effects import RATIOS, Effects
from pystaneco.geometry.mesh import Mesh
from pystaneco.inputs.checks import choice, names
from pystaneco.inputs.coordinates import Coords, with_geometry
from pystaneco.inputs.formulas import Design
from pystaneco.inputs.neighbours import read_neighbours
from pystaneco.inputs.strays import huge_amounts
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.spatial_glm import edits, program, results
from pystaneco.models.spatial_glm.data import Rows, Survey, read_survey
from pystaneco.models.spatial_glm.outputs import LOG_LIKELIHOODS, Equations, without_periods
from pystaneco.models.spatial_glm.places import OnMesh
from pystaneco.resources import PathLike

USED_DRAWS = 1000
_MOST_RELATED_PERIODS = 1000
_RESIDUAL_REPLICATES = 500


class SpatialGLM(Model["SpatialGLMFit"]):
    """Presences, counts, catches or shares, with a field in space and another for each period.

    Args:
        formula: Such as `"density ~ C(year) + s(depth) + (1|vessel)"`.
        data: A DataFrame, a GeoDataFrame or a file's path. Rows with no response are kept for prediction.
        coords: Two coordinate columns. A GeoDataFrame needs none.
        family: "binomial", "poisson", "negative_binomial", "tweedie", "gamma", "lognormal", "beta", "student_t",
            "delta_gamma" or "delta_lognormal".
        trials: For a binomial, the column of trials. Without it, each row is one.
        exposure: A column of effort or area that multiplies the mean.
        random: Random effects: "site" for an intercept, or "depth|site" for a slope.
        mesh: The Matérn field's `Mesh`, in the units of `coords`; or the side of its triangles, in those of
            `matern_range`. By default, one that covers the data and a margin.
        graph: For a BYM2 field instead: "queen", "rook", "voronoi", a distance, or a table of neighbours' labels.
            Polygons get "queen" by default.
        spatial: Whether there is a field that lasts through time.
        time: The column of periods, each of which gets a further field.
        over_time: How those are related: "independent" (the default), "ar1" or "random_walk". With "off" there are
            none, and the periods only divide the index.
        cell: The column of the labels that a table of neighbours uses. By default they are the data's index.
        time_step: The length of a period, if it is neither one year nor the smallest gap.
        snap: Whether to move times to the nearest step.
        lonlat: Whether `coords` are longitude and latitude, to be projected to kilometres.
        missing: "drop" drops rows that lack anything but the response.
    """

    _programs = ("spatial_glm",)
    _published_by_term = False
    _working = ("beta", "log_effects_prior", "log_likelihood")

    def __init__(
        self,
        formula: str,
        data: TableLike,
        coords: Coords = None,
        family: str | None = None,
        trials: str | None = None,
        exposure: str | None = None,
        random: str | Sequence[str] = (),
        mesh: Mesh | float | None = None,
        graph: Any = None,
        spatial: bool = True,
        time: str | None = None,
        over_time: str | None = None,
        *,
        cell: str | None = None,
        time_step: Any = None,
        snap: bool = False,
        lonlat: bool | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | None = None,
        extra_data: Values | None = None,
    ) -> None:
        options: dict[str, Any] = {
            "formula": formula,
            "coords": names(coords) or None,
            "family": family,
            "trials": trials,
            "exposure": exposure,
            "random": names(random),
            "mesh": mesh,
            "graph": None if graph is None else read_neighbours(graph),
            "spatial": spatial,
            "time": time,
            "over_time": over_time,
            "cell": cell,
            "time_step": time_step,
            "snap": snap,
            "lonlat": lonlat,
        }
        self._survey = read_survey(
            as_table(data), missing, self._freeze, self._terms_apart(priors, stan_file), **options
        )
        self.data = self._survey.table
        self._arguments = options | {"data": self.data}
        self._survey.terms.design.refuse_names(each.label for each in program.hyperparameters(self._survey))
        self._guide = self._freeze("guide", lambda: program.guide(self._survey))
        self._effect_count = sum(parts * size for parts, size in program.effect_shapes(self._survey).values())
        self._nuts_defaults = {"draws": 1250, "target_accept": 0.8 if self._effect_count > 300 else 0.9}
        super().__init__(priors, stan_file, extra_data)

    @property
    def _folds(self) -> tuple[str, ...]:  # type: ignore[override]
        located, timed = self._survey.coordinates is not None, self._survey.times is not None
        return ("random", *["spatial"] * located, *["future"] * timed)

    @property
    def mesh(self) -> Mesh | None:
        """The Matérn field's mesh, on the plane that distances are measured in."""
        return self._survey.places.mesh if isinstance(self._survey.places, OnMesh) else None

    def _rows(self, table: pd.DataFrame, responses: bool = False, per_unit: bool = False) -> Rows:
        return replace(self._survey.rows(table, responses, per_unit), extra=self._extra.read(table))

    @cached_property
    def _fitted(self) -> Rows:
        return replace(self._survey.fitted, extra=self._extra.read(self.data))

    @cached_property
    def _observed(self) -> Rows:
        return self._fitted[self._survey.observed]

    def _designs(self) -> Mapping[str, Design]:
        return dict.fromkeys(self._survey.family.parts, self._survey.terms.design)

    def _default_priors(self) -> dict[str, Prior]:
        return program.default_priors(self._survey)

    def _published_priors(self) -> dict[str, Prior]:
        return program.flat_priors(self._survey)

    def _stan_data(self) -> dict[str, Any]:
        return program.stan_data(self._survey, self._observed, self.priors, self._guide)

    def _stan_order(self) -> Array:
        return self._survey.observed

    def _initial_values(self) -> list[Values]:
        return [program.initial_values(self._survey)]

    def _prior_data(self) -> dict[str, Any]:
        return super()._prior_data() | program.unguided(self._guide)

    def _outputs(self, draws: Mapping[str, Array], prior_only: bool = False) -> Outputs:
        outputs = super()._outputs(draws, prior_only)
        return self._unguided(outputs) if prior_only else outputs

    def _unguided(self, outputs: Outputs) -> Outputs:
        return replace(outputs, data={**outputs.data, **program.unguided(self._guide)})

    def _run(self, options: Options) -> Run:
        require_dense_room(self._effect_count, options, "Use a coarser mesh or fewer periods.")
        if self._survey.over_time in ("ar1", "random_walk") and len(self._survey.periods) > _MOST_RELATED_PERIODS:
            raise InputError(
                f"over_time={self._survey.over_time!r} takes at most {_MOST_RELATED_PERIODS:,} periods, not "
                f"{len(self._survey.periods):,}. Join them into longer ones with time_step= and snap=True."
            )
        return super()._run(options)

    def _approximate(self, engine: Engine, options: Options) -> Approximation | None:
        if engine.size > MOST_DENSE:
            return None
        start = engine.unconstrain(self._initial_values()[0])
        added = engine.constrain(start[None], names=set(self._added) & set(self._program.declared("parameters")))
        latent = [*program.LATENT, *(name for name, values in added.items() if values.size > 1)]
        return Integrated(engine, start, unbounded_positions(engine, start, latent), options.rng(2))

    def _make_fit(self, run: Run) -> "SpatialGLMFit":
        return SpatialGLMFit(self, run)

    def _implied_log_likelihood(self, outputs: Outputs) -> Array:
        equations, rows = Equations(self._survey, outputs, 0), self._observed
        edits.require_one_distribution(equations, rows, self._added)
        halves = np.array_split(np.arange(len(rows)), 2)
        return np.sum([equations.whole(rows[at], LOG_LIKELIHOODS, "row_log_lik").sum(axis=1) for at in halves], axis=0)

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        return program.draw_from_priors(self._survey, self.priors, rng)

    def _simulate(self, parameters: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        outputs = self._simulator(program.from_labels(self._survey, self._guide, parameters, rng), parameters, rng)
        values = Equations(self._survey, self._unguided(outputs), int(rng.integers(2**31))).draw(self._fitted, rng)[0]
        return self._survey.response.write(self.data, values.astype(int) if self._survey.family.counted else values)

    def _prior_replicates(self, count: int, rng: np.random.Generator) -> Array:
        if self._added:
            return super()._prior_replicates(count, rng)
        drawn = [program.from_labels(self._survey, self._guide, self._draw_prior(rng), rng) for _ in range(count)]
        outputs = self._outputs({name: np.array([each[name] for each in drawn]) for name in drawn[0]}, True)
        return Equations(self._survey, outputs, 0).draw(self._fitted, rng)[..., None]

    def _responses(self, table: pd.DataFrame) -> pd.DataFrame:
        return self._survey.response.frame(table)

    def _row_positions(self) -> Array:
        return self._survey.coordinates.read(self.data) if self._survey.coordinates else super()._row_positions()

    def _row_times(self) -> Array:
        return self._survey.fitted.step if self._survey.times else super()._row_times()

    def _train_on(self, rows: Array) -> Self:
        """The other rows stay without their responses, so that the mesh or the graph still has their places."""
        column = self._survey.response.columns[0]
        return self._rebuild(data=self.data.assign(**{column: np.where(rows, self.data[column].astype(float), np.nan)}))


class SpatialGLMFit(Fit[SpatialGLM]):
    """Predictions, the index, the fields, effects and residuals.

    A delta family has two predictors, "presence" and "positive". Results give both side by side, or the one that
    `part` names.
    """

    def predict(self, new: TableLike | None = None, target: str = "observation", level: float = 0.95) -> pd.DataFrame:
        """`estimate`, `sd`, `lower` and `upper` for each row of `new`, or of the fitted data.

        `target` is "observation", "mean" to leave out the observation's noise, or "link" for the predictor.
        """
        if choice(target, ("observation", "mean", "link"), "target") != "link":
            return super().predict(new, target, level)
        table = self._table(new)
        return with_geometry(results.by_part(self._usual, self._rows(table), "row_link", level, table.index), table)

    def index(self, grid: TableLike, area: float | str = 1.0, level: float = 0.95) -> pd.DataFrame:
        """The sum over the cells of `grid` of the mean times `area`, for each time. It is summed within each draw.

        `area` is a number or a column, in the exposure's unit. A grid with no time column serves for every period
        that has data. The mean is averaged over the random effects whose groups the grid does not name.
        """
        tails(level)
        cells, times = as_table(grid, "grid"), self._survey.times
        results.warn_of_stacked_cells(self._survey, cells)
        cells = self._survey.at_each_period(cells)
        rows, areas = self.model._rows(cells, per_unit=True), results.cell_areas(cells, area)
        steps, totals = results.totals(replace(self._usual, typical=True), rows, areas)
        table = summarise_draws(totals, level, times.labels(steps) if times else ["total"])
        return captioned(table, f"Sums of the mean over the grid, with area={area!r} for each cell.")

    def field(self, new: TableLike | None = None, level: float = 0.95, lasting: bool = False) -> pd.DataFrame:
        """The sum of the fields at each row, on the link's scale. With `lasting`, only the one that lasts."""
        if not (self._survey.spatial if lasting else self._survey.places):
            raise InputError("This model has no such field, since it was fitted with spatial=False.")
        table, equations = self._table(new), without_periods(self._usual) if lasting else self._usual
        node, weight = self._survey.places.locate(table)  # type: ignore[union-attr]
        rows = self.model._observed[np.zeros(len(table), dtype=int)]  # the field does not read the covariates
        step = self._survey.times.steps(table) if self._survey.times and not lasting else rows.step
        rows = replace(rows, node=node, node_weight=weight, step=step)
        return with_geometry(results.by_part(equations, rows, "row_field", level, table.index), table)

    def smooth(self, name: str, points: int = 100, level: float = 0.95, part: str | None = None) -> pd.DataFrame:
        """A smooth's effect on the link's scale, about its mean in the data. `name` is "depth" or "s(depth)"."""
        if not self._survey.terms.smooths:
            raise InputError("This model has no smooth. Give its formula an s() term.")
        lines, bends = (self._draws(each)[:, self._part(part)] for each in ("coefficient", "smooth_coefficient"))
        return self._survey.terms.curve(name, lines, bends, points, level)

    def marginal_means(
        self, by: str | Sequence[str], at: Mapping[str, Any] | None = None, level: float = 0.95, part: str | None = None
    ) -> pd.DataFrame:
        """The mean for each value of `by`, for one trial or unit of exposure, with fields and random effects at zero.

        Other factors are averaged equally on the link's scale, and other numbers are at their means. `at` gives any
        column's values in place of those, so that `at={"depth": range(50, 500, 10)}` makes an effect curve.
        """
        table = self._effects(part).marginal_means(by, at, level, self._survey.family.inverse(self._part(part)))
        return captioned(table, "Means for one trial or unit of exposure, with fields and random effects at zero.")

    def contrasts(
        self, by: str | Sequence[str], at: Mapping[str, Any] | None = None, level: float = 0.95, part: str | None = None
    ) -> pd.DataFrame:
        """Each pair of marginal means: as a ratio with a log link, an odds ratio with a logit, or a difference."""
        ratio = self._survey.family.link != "identity"
        return captioned(self._effects(part).contrasts(by, at, level, ratio), RATIOS * ratio)

    def anova(self, part: str | None = None) -> pd.DataFrame:
        """A Wald test of each term, of type II, from the posterior's covariance. A smooth's is of its straight line."""
        return self._effects(part).anova()

    def residuals(self, seed: int | None = None) -> pd.Series:
        """Randomised quantile residuals, which are independent and standard normal if the model holds.

        They are at one draw of the fields, chosen by `seed`: at the fields' mean they would be too small.
        """
        rng, rows = self._rng("residuals", seed), self.model._fitted
        equations = self._equations(np.full(_RESIDUAL_REPLICATES, rng.integers(self._draw_count)))
        parts = [rows[part] for part in chunks(len(rows), _RESIDUAL_REPLICATES // 4)]
        values = [quantile_residuals(part.y, equations.draw(part, rng), rng) for part in parts]
        return pd.Series(np.concatenate(values), self.model.data.index, name="residual")

    def auc(self, new: TableLike | None = None) -> float:
        """The area under the ROC curve for presence. On the fitted data it flatters: give held-out rows as `new`."""
        rows = self.model._fitted if new is None else self.model._rows(self._table(new), True)
        return results.auc(self._usual, rows, by_mean=self._run.notes["edited"] and len(self._survey.family.parts) == 1)

    @property
    def _survey(self) -> Survey:
        return self.model._survey

    def _rows(self, table: pd.DataFrame) -> Rows:
        return self.model._fitted if table is self.model.data else self.model._rows(table)

    def _equations(self, index: Array) -> Equations:
        return Equations(self._survey, self._outputs(index), self.seed)

    @cached_property
    def _usual(self) -> Equations:
        """Kept, since bringing draws to Stan's scale takes longer than most results."""
        return self._equations(self._thinned(USED_DRAWS))

    def _part(self, part: str | None) -> int:
        known = results.part_names(self._survey)
        if (part is None) == (len(known) == 2):
            raise InputError('A delta family needs part="presence" or part="positive", and no other family has parts.')
        return 0 if part is None else known.index(choice(part, known, "part"))

    def _effects(self, part: str | None) -> Effects:
        kinds = ["coefficient", "smooth_coefficient"] if self._survey.terms.smooths else ["coefficient"]
        draws = np.hstack([self._draws(kind)[:, self._part(part)] for kind in kinds])
        return Effects(self._survey.terms.design, self.model.data, draws, matrix=self._survey.with_bases)

    def _parameters(self) -> dict[str, Array]:
        return program.to_labels(self._survey, self._run.draws)

    def _units(self) -> dict[str, str]:
        ranges = [f"{part}matern_range" for part in self._survey.family.parts]
        units = dict.fromkeys(ranges, self._survey.coordinates.unit) if self._survey.coordinates else {}
        if times := self._survey.times:
            units |= {
                f"{part}persistence": f"correlation over {times.step_words}" for part in self._survey.family.parts
            }
        return units

    def _doubt_about(self, result: str, words: Sequence[str]) -> str | None:
        by_link = result in ("marginal_means", "contrasts") or (result == "plot" and "marginal_means" in words)
        by_link |= result == "index" and bool(self._survey.groups.effects)
        by_link |= result == "auc" and len(self._survey.family.parts) == 2
        if by_link and not edits.has_the_familys_link(self._equations(self._thinned(2)), self.model._observed):
            return edits.OTHER_LINK
        return super()._doubt_about(result, words)

    def _prior_scale(self) -> Mapping[str, Array]:
        every = program.hyperparameters(self._survey)
        return {each.prior_name: self._labelled[each.label] ** (1 / each.power) for each in every}

    def _dimensions(self) -> Dimensions:
        part = {"part": [name or "mean" for name in results.part_names(self._survey)]}
        return {
            "coefficient": part | {"term": self._survey.terms.design.names},
            "group_effect": part | {"group": self._survey.groups.level_names},
        }

    def _problems(self) -> list[str]:
        if self._run.notes["prior_only"]:
            return []
        survey, rows = self._survey, self._survey.fitted
        huge = huge_amounts(survey.response.name, survey.table.index, rows.y, rows.exposure)
        return huge * (survey.family.link == "log") + results.mesh_checks(survey, self._labelled)[0]

    def _remarks(self) -> list[str]:
        return [] if self._run.notes["prior_only"] else results.mesh_checks(self._survey, self._labelled)[1]

    def _predict(self, new: pd.DataFrame, target: str, level: float) -> pd.DataFrame:
        rows, shipped = self._rows(new), not self._run.notes["edited"]
        if target == "mean":
            return pd.DataFrame(results.means(self._usual, rows, level), new.index, COLUMNS)
        table = results.observations(self._usual, rows, level, shipped, self._rng("predict"))
        return pd.DataFrame(table, new.index, COLUMNS)

    def _replicate(self, index: Array, rng: np.random.Generator) -> Array:
        return self._equations(index).draw(self.model._fitted, rng)[..., None]

    def _log_likelihood(self, index: Array) -> Array:
        return self._equations(index).whole(self.model._observed, LOG_LIKELIHOODS, "row_log_lik")

    def _held_out(self, new: pd.DataFrame, index: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        equations, rows = self._equations(index), self.model._rows(new, responses=True)
        return equations.draw(rows, rng)[..., None], equations.whole(rows, LOG_LIKELIHOODS, "row_log_lik")

    def _plotters(self) -> Plotters:
        from pystaneco.models.spatial_glm.plots import Plots

        return Plots(self._survey).by_kind()
