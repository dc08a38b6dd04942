"""The spatial linear model and its fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.coefficients import draw_coefficients, standardised_priors, widened
from pystaneco.core.model import Model
from pystaneco.core.outputs import Outputs
from pystaneco.core.priors import Prior, Priors
from pystaneco.core.run import Run
from pystaneco.engine.base import Engine, Options, Values
from pystaneco.engine.choose import open_engine
from pystaneco.errors import FitWarning, InputError, warn
from pystaneco.families.regression.groups import RandomEffect, split_random
from pystaneco.geometry.correlation import CORRELATIONS
from pystaneco.inputs.censoring import censored_response, table_with_limits
from pystaneco.inputs.checks import complete_rows, listing, names, whole_number
from pystaneco.inputs.coordinates import Coordinates, Coords, coordinate_columns, has_geometry
from pystaneco.inputs.formulas import Design, split_formula
from pystaneco.inputs.neighbours import read_neighbours
from pystaneco.inputs.rules import earlier_rules
from pystaneco.inputs.tables import TableLike
from pystaneco.models.spatial_linear import likelihood, moments, pieces, program, results, selection
from pystaneco.models.spatial_linear.areas import Areas
from pystaneco.models.spatial_linear.covariances import AREAL, read_kind
from pystaneco.models.spatial_linear.data import Survey, columns_of
from pystaneco.models.spatial_linear.estimates import Estimates
from pystaneco.models.spatial_linear.kriging import Kriging, precisions
from pystaneco.models.spatial_linear.moments import Shipped, Source, from_stan
from pystaneco.models.spatial_linear.sites import Layout
from pystaneco.resources import PathLike


class SpatialLinear(Model["SpatialLinearFit"]):
    """Regression with spatially correlated errors, random effects and kriging.

    Args:
        formula: Such as `"log(Pb) ~ C(year) + log(dist2road)"`.
        data: A DataFrame, a GeoDataFrame or a file's path.
        coords: One or two coordinate columns. A GeoDataFrame needs none.
        covariance: "exponential", "gaussian", "spherical", "matern" or another function of distance; "car" or "sar"
            for areas; or None.
        random: Grouping columns for random intercepts; `"a:b"` is b within a, and `"depth|a"` is a slope.
        partition: A column whose levels are independent of each other, with the same parameters.
        anisotropy: Whether the range depends on direction.
        neighbours: For large surveys, how many nearest neighbours each site is conditioned on.
        graph: For areas: "queen" (the default: polygons or grid cells that touch), "rook" (that share a side),
            "voronoi", a distance, or an edge list of pairs of areas.
        area: The column that names the areas. Without it an edge list holds labels of the data's index.
        nugget: Whether there is independent noise. By default points have it, and areas do not.
        censored: A column that is true, or "<" or ">", where the response holds only a limit. True reads `<0.1`
            and `>200` from the response's own text.
        limit: The column of limits, for flagged rows whose value is blank.
        fixed: Covariance parameters to hold at given values, by label.
        lonlat: Whether `coords` are longitude and latitude, to be projected to kilometres.
        missing: "drop" drops rows that lack a covariate, coordinate or group; by default they are an error.
    """

    _published_by_term = False
    _programs = ("spatial_linear", "spatial_areal", "spatial_censored")
    _methods = ("nuts", "laplace", "reml", "ml")
    _warm_iterations = 70  # with so few parameters the step size settles quickly
    _working = ("gram", "log_det", "precision_weight", "beta_log_density", "data_log_density")
    _examined = True  # whether REML and ML look into boundaries, which the candidates of a selection need not

    def __init__(
        self,
        formula: str,
        data: TableLike,
        coords: Coords = None,
        covariance: str | None = "exponential",
        random: str | Sequence[str] | None = (),
        partition: str | None = None,
        anisotropy: bool = False,
        neighbours: int | None = None,
        *,
        graph: Any = None,
        area: str | None = None,
        nugget: bool | None = None,
        censored: str | bool | None = None,
        limit: str | None = None,
        fixed: Mapping[str, float] | None = None,
        lonlat: bool | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | None = None,
        extra_data: Values | None = None,
    ) -> None:
        formula, barred = split_random(formula) if isinstance(formula, str) else (formula, [])
        responses, terms = split_formula(formula)
        if len(responses) > 1:
            raise InputError(f"SpatialLinear takes one response, not {listing(r.name for r in responses)}.")
        response = censored_response(responses[0], censored, limit)
        table = table_with_limits(data, response)
        kind = read_kind(covariance, anisotropy, neighbours, censored, graph is not None or area is not None, nugget)
        rule, partitions = read_neighbours(graph) if kind in AREAL else None, list(names(partition))
        given = [each for name in names(random) for each in ([name] if name in table else split_random("", [name])[1])]
        effects = {name: RandomEffect.named(name, table) for name in [*given, *barred]}
        located = (kind and not isinstance(rule, pd.DataFrame)) or coords is not None or has_geometry(table)
        needed = [
            *columns_of(terms),
            *partitions,
            *names(area),
            *(c for each in effects.values() for c in each.columns),
        ]
        self.data = complete_rows(table, [*needed, *(coordinate_columns(table, coords) if located else ())], missing)
        self._coordinates = (
            self._freeze("coordinates", lambda: Coordinates.of(self.data, coords, lonlat)) if located else None
        )
        neighbours, fixed = None if neighbours is None else whole_number(neighbours, "neighbours"), dict(fixed or {})
        self._arguments = {
            "formula": formula,
            "data": self.data,
            "coords": names(coords) or None,
            "covariance": kind,
            "random": tuple(effects),
            "partition": partition,
            "anisotropy": bool(anisotropy),
            "neighbours": neighbours,
            "fixed": fixed,
            "lonlat": lonlat,
            "graph": rule,
            "area": area,
            "nugget": nugget,
            "censored": censored,
            "limit": limit,
        }
        areas = None
        if rule is not None:
            areas = Areas(self.data, self._coordinates, rule, area, partitions, kind == "sar", self._freeze)
            fixed = {label: value for label, value in fixed.items() if (label, value) != ("nugget", 0)}
        elif nugget is False:
            fixed = fixed | {"nugget": 0}
        noisy = bool(not areas or nugget or "nugget" in fixed)
        covariances = kind, bool(anisotropy), effects, partitions, neighbours, fixed, noisy
        apart = self._terms_apart(priors, stan_file)
        self._survey = Survey(self.data, response, terms, self._coordinates, *covariances, areas, self._freeze, apart)
        super().__init__(priors, stan_file, extra_data)
        if self._extra.columns():
            if areas:
                raise InputError(f"covariance={kind!r} cannot be combined with a column in extra_data=.")
            self._survey = replace(self._survey, data=self.data, extra=self._extra)
        if program.has_other_noise(self._program) and not earlier_rules():
            self._survey = replace(self._survey, row_cells=True)
        self._survey.check()
        for option, variable in program.needed_data(self._survey).items():
            if self._own_program and variable not in self._own_program.declared("data"):
                raise InputError(
                    f"{option} needs another Stan program. Build the model without stan_file=, and export it again."
                )
        cheap = sum(len(block.members) ** 3 for block in self._survey.layout.blocks) < 200**3
        self._nuts_defaults = {"draws": 1000 if cheap else 500, "target_accept": 0.9 if cheap else 0.85}
        if self._survey.censored:
            self._nuts_defaults = {"draws": 1000 if cheap else 300, "target_accept": 0.85 if cheap else 0.8}

    def __repr__(self) -> str:
        areas, count = self._survey.areas, len(self._survey.censored_rows)
        note = areas.graph.describe() if areas else f"{count:,} censored" if self._survey.censored else None
        return "\n".join(filter(None, [super().__repr__(), note]))

    def select(self, direction: str = "backward", criterion: str = "aic", **options: Any) -> selection.Selection:
        """Choose among the formula's terms, respecting marginality.

        `direction` is "backward", "forward" or "all" (subsets), and `criterion` is "p_value", "aic", "bic" or
        "loo". The `options` are `threshold` (for p-values; 0.15), `keep` (terms never dropped) and `engine`.
        """
        candidates = selection.Candidates(self._survey, self._with_formula, SpatialLinearFit._candidate_moments)
        return selection.select(candidates, direction, criterion, **options)

    def _with_formula(self, formula: str, examined: bool) -> "SpatialLinear":
        model, given = self._rebuild(formula=formula, priors=None), self._given_priors
        given = {name: given[name] for name in given if name in model.priors} if isinstance(given, dict) else given
        model = self._rebuild(formula=formula, priors=given) if given else model
        model._examined = examined
        return model

    @property
    def _program_name(self) -> str:
        return program.name(self._survey)

    def _designs(self) -> Mapping[str, Design]:
        return {"": self._survey.design}

    def _default_priors(self) -> dict[str, Prior]:
        return program.default_priors(self._survey)

    def _published_priors(self) -> dict[str, Prior]:
        """The source uses REML, which has a flat prior on the coefficients."""
        defaults = self._default_priors()
        return {name: widened(defaults[name], 1e6) for name in self._survey.design.names}

    def _stan_data(self) -> dict[str, Any]:
        return program.stan_data(self._survey, self.priors)

    def _initial_values(self) -> list[Values]:
        return program.starting_values(self._survey)

    def _stan_order(self) -> Array:
        return self._survey.rows[np.argsort(self._survey.layout.cell, kind="stable")]

    def _run(self, options: Options) -> Run:
        if options.prior_only:
            return super()._run(options)
        survey, bayesian = self._survey, options.method in ("nuts", "laplace")
        if survey.censored and not bayesian:
            raise InputError(f'censored= needs method="nuts" or "laplace", not {options.method!r}.')
        problems, remarks = survey.check_fit(self.priors if bayesian else {}, self._edited)
        if bayesian:
            run = super()._run(options)
        else:
            if isinstance(self._given_priors, dict) and self._given_priors:
                warn(
                    f"method={options.method!r} uses no priors. To hold a covariance parameter, pass fixed=.",
                    FitWarning,
                )
            run = self._maximise(options, self._examined and not problems)
        if problems and np.median(run.draws["nugget"]) < 1e-8 * survey.variance:  # there was no local peak
            raise InputError(problems[0])
        run.problems[:0] = problems + (survey.one_sided() if survey.censored else [])
        run.remark(*remarks, *survey.not_continuous())
        return run

    def _open(self, options: Options, **changes: Any) -> Engine:
        if self._survey.neighbours and not options.prior_only:
            self._survey.require_room()
        return super()._open(options, **changes)

    def _maximise(self, options: Options, examine: bool) -> Run:
        """An edit may tie the sites together in any way, so an edited program always sees them all."""
        survey, method, objective = self._survey, options.method, program.OBJECTIVES[options.method]
        if self._edited or not pieces.suits(survey):
            with self._open(options, objective=objective) as engine:
                return likelihood.estimate(survey, engine, method, examine)
        start = partial(open_engine, options.engine, self._program, announce=options.progress)
        with pieces.Pieces(survey, self.stan_data | {"objective": objective}, start) as parts:
            if (peak := parts.peak()) and (run := likelihood.at_clean_peak(survey, *peak, method, examine)):
                return run
            return likelihood.estimate(survey, parts.whole(), method, examine, parts.near)

    def _make_fit(self, run: Run) -> "SpatialLinearFit":
        return SpatialLinearFit(self, run)

    @property
    def _has_twin(self) -> bool:
        return not self._edited and self._survey.kind in (None, *CORRELATIONS)

    def _source(self, variables: dict[str, Array], labelled: list[dict[str, float]], method: str) -> Source:
        """The sites' moments at some draws, which are given both as Stan's variables and by label."""
        survey, objective = self._survey, program.OBJECTIVES[method]
        if not self._has_twin:
            return from_stan(survey, self._outputs(variables), objective)
        return Shipped(survey, labelled, None if objective else standardised_priors(self.priors, survey.design))

    def _implied_log_likelihood(self, outputs: Outputs) -> Array:
        results.require_followed(self._survey, outputs, self._program)
        if self._survey.censored:
            return results.censored_log_likelihood(self._survey, outputs)
        kriging = Kriging(self._survey, from_stan(self._survey, outputs, 0), np.eye(2))
        return np.array([fit.log_marginal() for fit in kriging.regressions()])

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        """An edited program has the coefficients' prior, so they are left as NaN for `_draw_response`."""
        survey, priors = self._survey, self.priors
        covariance = program.draw_covariance(survey, priors, rng) | dict(survey.fixed)
        beta = draw_coefficients(priors, survey.design, rng)
        return (dict.fromkeys(beta, np.nan) if self._edited else beta) | covariance

    def _draw_response(self, parameters: dict[str, Any], rng: np.random.Generator) -> Array:
        survey, design = self._survey, self._survey.design
        survey.check_values({label: parameters[label] for label in survey.labels})
        source: Source = Shipped(survey, [parameters], None)
        if not self._has_twin:
            outputs = self._simulator(program.stan_parameters(survey, parameters), parameters, rng)
            held = program.fixed_values(survey, parameters)
            source = from_stan(survey, replace(outputs, data={**outputs.data, **held}), 0)
            if unknown := [name for name in design.names if np.isnan(parameters[name])]:
                drawn = dict(zip(design.names, moments.draw_coefficients(source, rng), strict=False))
                parameters |= {name: drawn[name] for name in unknown}
        precision, shift = next(
            precisions(
                source,
                Layout(survey.locate(self.data), survey.neighbours, bool(survey.kind), row_cells=survey.row_cells),
            )
        )
        trend = design.matrix(self.data) @ [parameters[name] for name in design.names]
        trend += survey.bends(self.data) @ rng.normal(0, survey.bend_spreads(parameters))
        return trend + shift + precision.draw(rng, 1)[:, 0]

    def _simulate(self, parameters: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        return self._survey.response.write(self.data, self._draw_response(parameters, rng))

    def _prior_replicates(self, count: int, rng: np.random.Generator) -> Array:
        return np.array([self._draw_response(self._draw_prior(rng), rng) for _ in range(count)])[..., None]

    def _responses(self, table: pd.DataFrame) -> pd.DataFrame:
        return self._survey.response.frame(table)

    def _train_on(self, rows: Array) -> Self:
        """Areas that are held out stay in the graph, without their responses."""
        if not self._survey.areas:
            return super()._train_on(rows)
        column = self._survey.response.columns[0]
        return self._rebuild(data=self.data.assign(**{column: self.data[column].where(rows)}))

    def _row_positions(self) -> Array:
        return self._survey.points(self.data) if self._coordinates else super()._row_positions()


class SpatialLinearFit(Estimates[SpatialLinear]):
    """Estimates, kriging and checks.

    A Bayesian fit averages its predictions over draws. Its other results (`criteria`, `gls_weights`,
    `leave_one_out`, `influence`) take the covariance parameters at their posterior medians.
    """

    @property
    def _survey(self) -> Survey:
        return self.model._survey

    def _source(self, variables: dict[str, Array], labelled: list[dict[str, float]]) -> Source:
        if self._run.notes["prior_only"]:
            raise InputError("This fit is of the prior alone, and kriging uses the data. Use model.simulate().")
        return self.model._source(variables, labelled, self.method)

    def _candidate_moments(self, new: pd.DataFrame, noisy: bool) -> tuple[Array, Array]:
        """What a selection averages."""
        return self._moments(new, noisy)

    def _replicate(self, index: Array, rng: np.random.Generator) -> Array:
        prior_only = self._run.notes["prior_only"]
        return self.model._prior_replicates(len(index), rng) if prior_only else super()._replicate(index, rng)
