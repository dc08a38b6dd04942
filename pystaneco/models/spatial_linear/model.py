"""The spatial linear model and its fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array, chunks
from pystaneco.core.fit import Dimensions, Fit, Plotters
from pystaneco.core.model import Model
from pystaneco.core.normals import held_out_normals, normal_log_density
from pystaneco.core.outputs import Outputs
from pystaneco.core.priors import Prior, Priors, draw_coefficients, draw_prior, normal, standardised_priors
from pystaneco.core.run import Run
from pystaneco.core.summaries import elements, summarise_normals
from pystaneco.engine.base import Engine, Options, Values
from pystaneco.engine.mode import Mode, find_mode, refine
from pystaneco.errors import FitWarning, InputError, warn
from pystaneco.geometry.correlation import CORRELATIONS
from pystaneco.inputs.checks import choice, complete_rows, listing, names, whole_number, with_noise
from pystaneco.inputs.coordinates import Coordinates, Coords, coordinate_columns, has_geometry, with_geometry
from pystaneco.inputs.formulas import formula_columns, split_formula
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.spatial_linear import estimate, program, results, selection
from pystaneco.models.spatial_linear.data import Survey
from pystaneco.models.spatial_linear.kriging import Kriging, precisions
from pystaneco.models.spatial_linear.moments import FromStan, Shipped, Source, isotropic_axes
from pystaneco.models.spatial_linear.sites import Layout
from pystaneco.resources import PathLike

KRIGED_DRAWS = 200
_LARGE_BLOCK = 500


class SpatialLinear(Model["SpatialLinearFit"]):
    """Regression with spatially correlated errors, random effects and kriging.

    Args:
        formula: Such as `"log(Pb) ~ C(year) + log(dist2road)"`.
        data: A DataFrame, a GeoDataFrame or a file's path.
        coords: One or two coordinate columns. A GeoDataFrame needs none.
        covariance: "exponential", "gaussian", "spherical", "matern32", "matern52", or None.
        random: Grouping columns for random intercepts; `"a:b"` is b within a.
        partition: A column whose levels are independent of each other, with the same parameters.
        anisotropy: Whether the range depends on direction.
        neighbours: For large surveys, how many nearest neighbours each site is conditioned on.
        fixed: Covariance parameters to hold at given values, by label.
        lonlat: Whether `coords` are longitude and latitude, to be projected to kilometres.
        missing: "drop" drops rows that lack a covariate, coordinate or group; by default they are an error.
    """

    _programs = ("spatial_linear",)
    _methods = ("nuts", "laplace", "reml", "ml")
    _warm_iterations = 70  # with so few parameters the step size settles quickly
    _working = ("gram", "log_det")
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
        fixed: Mapping[str, float] | None = None,
        lonlat: bool | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | None = None,
        extra_data: Values | None = None,
    ) -> None:
        table = as_table(data)
        responses, terms = split_formula(formula)
        if len(responses) > 1:
            raise InputError(f"SpatialLinear takes one response, not {listing(r.name for r in responses)}.")
        kind = None if covariance is None or covariance == "none" else choice(covariance, CORRELATIONS, "covariance")
        if kind is None and (anisotropy or neighbours is not None):
            raise InputError("anisotropy= and neighbours= need a spatial covariance.")
        groups = {term: [term] if term in table else term.split(":") for term in names(random)}
        located = kind is not None or coords is not None or has_geometry(table)
        needed = [*formula_columns(terms), *names(partition), *(c for group in groups.values() for c in group)]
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
            "random": names(random),
            "partition": partition,
            "anisotropy": bool(anisotropy),
            "neighbours": neighbours,
            "fixed": fixed,
            "lonlat": lonlat,
        }
        covariances = kind, bool(anisotropy), groups, list(names(partition)), neighbours, fixed
        self._survey = Survey(self.data, responses[0], terms, self._coordinates, *covariances)
        super().__init__(priors, stan_file, extra_data)
        if self._extra.columns():
            self._survey = replace(self._survey, data=self.data, extra=self._extra)
        self._survey.check()
        cheap = sum(len(block.members) ** 3 for block in self._survey.layout.blocks) < 200**3
        self._nuts_defaults = {"draws": 1000 if cheap else 500, "target_accept": 0.9 if cheap else 0.85}

    def select(self, direction: str = "backward", criterion: str = "aic", **options: Any) -> selection.Selection:
        """Choose among the formula's terms, respecting marginality.

        `direction` is "backward", "forward" or "all" (subsets), and `criterion` is "p_value", "aic", "bic" or
        "loo". The options are `threshold` (for p-values; 0.15), `keep` (terms never dropped) and `engine`.
        """
        candidates = selection.Candidates(self._survey, self._with_formula, SpatialLinearFit._moments)
        return selection.select(candidates, direction, criterion, **options)

    def _with_formula(self, formula: str, examined: bool) -> "SpatialLinear":
        model, given = self._rebuild(formula=formula, priors=None), self._given_priors
        given = {name: given[name] for name in given if name in model.priors} if isinstance(given, dict) else given
        model = self._rebuild(formula=formula, priors=given) if given else model
        model._examined = examined
        return model

    def _default_priors(self) -> dict[str, Prior]:
        return program.default_priors(self._survey)

    def _published_priors(self) -> dict[str, Prior]:
        """The source uses REML, which has a flat prior on the coefficients."""
        defaults = self._default_priors()
        return {name: normal(0, 1e6 * sum(map(abs, defaults[name].arguments))) for name in self._survey.design.names}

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
        problems, remarks = survey.check_fit(self.priors if bayesian else {}, self._edited)
        if bayesian:
            run = super()._run(options)
        else:
            if isinstance(self._given_priors, dict) and self._given_priors:
                warn(
                    f"method={options.method!r} uses no priors. To hold a covariance parameter, pass fixed=.",
                    FitWarning,
                )
            with self._open(options, objective=program.OBJECTIVES[options.method]) as engine:
                mode, label = self._find_mode(engine, options), partial(results.by_label, survey)
                run = estimate.estimate(survey, engine, mode, options.method, label, self._examined and not problems)
        if problems and np.median(run.draws["nugget"]) < 1e-8 * survey.variance:  # there was no local peak
            raise InputError(problems[0])
        run.problems[:0] = problems
        run.remark(*remarks)
        return run

    def _find_mode(self, engine: Engine, options: Options) -> Mode:
        survey, starts = self._survey, [engine.unconstrain(values) for values in self._initial_values()]
        largest = max(len(block.members) for block in survey.layout.blocks)
        if largest > _LARGE_BLOCK and len(starts) == 1 and survey.kind and not survey.neighbours and not self._edited:
            # Each exact gradient is dear, and the nearest-neighbour likelihood has nearly the same peak and shape.
            rough = program.stan_data(replace(survey, neighbours=12), self.priors)
            rough["objective"] = program.OBJECTIVES[options.method]
            with self._open(replace(options, progress=False), **rough) as cheap:
                near = find_mode(cheap, starts)
            mode = refine(engine, near.point, near.precision, 1e-6)
            if mode.converged and np.isfinite(mode.log_density):
                return mode
        return find_mode(engine, starts)

    def _make_fit(self, run: Run) -> "SpatialLinearFit":
        return SpatialLinearFit(self, run)

    def _source(self, variables: dict[str, Array], labelled: list[dict[str, float]], method: str) -> Source:
        """The sites' moments at some draws, which are given both as Stan's variables and by label."""
        survey, objective = self._survey, program.OBJECTIVES[method]
        if self._edited:
            return FromStan(survey, self._outputs(variables), objective)
        return Shipped(survey, labelled, None if objective else standardised_priors(self.priors, survey.design))

    def _implied_log_likelihood(self, outputs: Outputs) -> Array:
        results.require_followed(self._survey, outputs, self._program)
        kriging = Kriging(self._survey, FromStan(self._survey, outputs, 0), np.eye(2))
        return np.array([fit.log_marginal() for fit in kriging.regressions()])

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        """An edited program has the coefficients' prior, so they are left as NaN for `_draw_response`."""
        survey, priors = self._survey, self.priors
        covariance = {label: draw_prior(priors[label], rng) for label in survey.estimated} | dict(survey.fixed)
        beta = draw_coefficients(priors, survey.design, rng)
        return (dict.fromkeys(beta, np.nan) if self._edited else beta) | covariance

    def _draw_response(self, parameters: dict[str, Any], rng: np.random.Generator) -> Array:
        survey, design = self._survey, self._survey.design
        survey.check_values({label: parameters[label] for label in survey.labels})
        source: Source = Shipped(survey, [parameters], None)
        if self._edited:
            outputs = self._simulator(program.stan_parameters(survey, parameters), parameters, rng)
            held = program.fixed_values(survey, parameters)
            source = FromStan(survey, replace(outputs, data={**outputs.data, **held}), 0)
            if unknown := [name for name in design.names if np.isnan(parameters[name])]:
                drawn = dict(zip(design.names, source.draw_coefficients(rng), strict=True))
                parameters |= {name: drawn[name] for name in unknown}
        precision, shift = next(
            precisions(source, Layout(survey.locate(self.data), survey.neighbours, bool(survey.kind)))
        )
        trend = design.matrix(self.data) @ [parameters[name] for name in design.names]
        return trend + shift + precision.draw(rng, 1)[:, 0]

    def _simulate(self, parameters: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        return self._survey.response.write(self.data, self._draw_response(parameters, rng))

    def _prior_replicates(self, count: int, rng: np.random.Generator) -> Array:
        return np.array([self._draw_response(self._draw_prior(rng), rng) for _ in range(count)])[..., None]

    def _responses(self, table: pd.DataFrame) -> pd.DataFrame:
        return self._survey.response.frame(table)

    def _row_positions(self) -> Array:
        return self._survey.points(self.data) if self._coordinates else super()._row_positions()


class SpatialLinearFit(Fit[SpatialLinear]):
    """Estimates, kriging and checks.

    A Bayesian fit averages its predictions over draws. Its other results (`criteria`, `gls_weights`,
    `leave_one_out`, `influence`) take the covariance parameters at their posterior medians.
    """

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates. For REML and ML: Wald intervals, on the log scale for variances and the range.

        Where those would be useless, as at a boundary or on a ridge, they are from the profile likelihood.
        """
        if self._bayesian:
            return super().summary(level)
        errors = {name: np.asarray(value)[None, None] for name, value in self._run.notes["errors"].items()}
        errors["beta"] = np.sqrt(np.diagonal(self._run.draws["beta_covariance"], axis1=2, axis2=3))
        spreads = results.by_label(self._survey, errors)
        for name in set(self._run.notes["added"]) & set(errors):
            spreads |= elements(name, errors[name])
        table = pd.DataFrame({"estimate": self._labelled, "sd": spreads}, index=list(self._labelled))
        return estimate.summary(self._survey, table.map(np.ndarray.item).astype(float), self._run.notes, level)

    def criteria(self) -> pd.Series:
        """`minus2loglik`, `aic`, `bic` and the generalised `r2`. A Bayesian fit has only the last."""
        deviance, (rows, terms) = self._run.notes.get("minus2loglik", np.nan), self._survey.x.shape
        count = self._run.notes.get("parameter_count", 0) + (self.method == "ml") * terms
        values = {"minus2loglik": deviance, "aic": deviance + 2 * count, "bic": deviance + np.log(rows) * count}
        return pd.Series(values | {"r2": self._central.only.r_squared()})

    def variance_partition(self) -> pd.DataFrame:
        """Each source's `estimate` (R², then the variances) and its `proportion` of the variation."""
        labels = [label for label in self._survey.labels if label not in ("range", "rotation", "ratio")]
        variances, explained = pd.Series(self._medians)[labels], self._central.only.r_squared()
        fixed = pd.Series({"fixed_effects": explained})
        shares = (1 - explained) * variances / variances.sum()
        return pd.DataFrame({"estimate": pd.concat([fixed, variances]), "proportion": pd.concat([fixed, shares])})

    def replicate_variance(self) -> float:
        """The nugget from replicates alone: the pooled variance of rows alike in place, groups and terms."""
        return results.replicate_variance(self._survey)

    def gls_weights(self) -> pd.DataFrame:
        """The weight of each row in each coefficient's generalised least-squares estimate."""
        survey, weighted = self._survey, self._central.only.weighted_x
        weights = survey.design.to_user @ np.linalg.solve(survey.x.T @ weighted, weighted.T)
        return results.by_row(survey, dict(zip(survey.design.names, weights, strict=True)))

    def anova(self) -> pd.DataFrame:
        """A Wald test of each whole term, given all the others: `df`, `chi2` and `p_value`."""
        beta = self._draws("beta")
        covariance = np.atleast_2d(np.cov(beta.T)) if self._bayesian else self._draws("beta_covariance")[0]
        return results.anova(self._survey, beta.mean(axis=0), covariance)

    def leave_one_out(self) -> pd.DataFrame:
        """Each row's `observed` value, and its `estimate`, `sd` and `error` when kriged from all the others.

        The covariance parameters are kept and the coefficients refitted, in closed form.
        """
        (error, variance), y = self._central.only.leave_one_out(), self._survey.y
        return self._located({"observed": y, "estimate": y - error, "sd": np.sqrt(variance), "error": error})

    def influence(self) -> pd.DataFrame:
        """Each row's `fitted` trend, `residual`, `standardised` residual, `leverage` and `cooks_distance`."""
        return self._located(self._central.only.influence())

    def variogram(self, bins: int = 15, cutoff: float | None = None) -> pd.DataFrame:
        """The residuals' empirical variogram: `distance`, `semivariance`, `pairs` and the `fitted` value."""
        return results.variogram(self._central, self.model._row_positions()[self._survey.rows], bins, cutoff)

    def predict_mean(
        self,
        new: TableLike,
        *,
        weights: str | Any = None,
        total: bool = False,
        minus: TableLike | None = None,
        target: str = "observation",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """One row: the mean over the rows of `new`, with their full covariance (block kriging).

        `weights` is a column or an array, such as cell areas. `total=True` sums instead of averaging.
        `minus` is a second block, whose mean or total is subtracted.
        """
        noisy = with_noise(target)
        if not isinstance(total, bool | np.bool_):
            raise InputError(f"total takes True or False, not {total!r}. Give the rows' areas as weights=.")
        tables = [as_table(new, "new"), *([] if minus is None else [as_table(minus, "minus")])]
        shares = [sign * results.shares(table, weights, total) for sign, table in zip((1, -1), tables, strict=False)]
        x = np.vstack([self._survey.new_design(table) for table in tables])
        sites = self._survey.new_sites(pd.concat(tables) if minus is not None else tables[0])
        label = "difference" if minus is not None else "total" if total else "mean"
        return summarise_normals(*self._kriging().predict_sum(sites, x, np.concatenate(shares), noisy), level, [label])

    def _parameters(self) -> dict[str, Array]:
        parameters = results.by_label(self._survey, self._run.draws)
        if "rotation" in parameters:  # an axis repeats every half turn, so keep the draws about their mean
            angle = parameters["rotation"]
            centre = np.angle(np.exp(2j * angle).mean()) / 2 % np.pi
            parameters["rotation"] = centre + (angle - centre + np.pi / 2) % np.pi - np.pi / 2
        return parameters

    def _dimensions(self) -> Dimensions:
        terms = self._survey.design.names
        return {
            "beta": {"term": terms},
            "beta_covariance": {"term": terms, "other_term": terms},
            "group_variance": {"random_effect": list(self._survey.random)},
        }

    def _plotters(self) -> Plotters:
        from pystaneco.models.spatial_linear.plots import plotters

        return plotters(self._survey, lambda: self._central)

    @property
    def _bayesian(self) -> bool:
        return self.method in ("nuts", "laplace")

    @cached_property
    def _medians(self) -> dict[str, float]:
        return {label: float(np.median(draws)) for label, draws in self._labelled.items()}

    @property
    def _survey(self) -> Survey:
        return self.model._survey

    @cached_property
    def _central(self) -> Kriging:
        medians = {name: np.median(self._draws(name), axis=0, keepdims=True) for name in self._run.draws}
        medians |= {"angle": np.array([[self._medians["rotation"]]])} if "angle" in medians else {}
        return self._kriging_at(medians, [self._medians])

    def _kriging(self, index: Array | None = None) -> Kriging:
        """The kriging of each draw in `index`, or of an even selection of draws."""
        if not self._bayesian:
            return self._central
        index = self._thinned(KRIGED_DRAWS) if index is None else index
        labelled = [{label: self._labelled[label].flat[draw] for label in self._survey.labels} for draw in index]
        return self._kriging_at({name: self._draws(name, index) for name in self._run.draws}, labelled)

    def _kriging_at(self, variables: dict[str, Array], labelled: list[dict[str, float]]) -> Kriging:
        if self._run.notes["prior_only"]:
            raise InputError("This fit is of the prior alone, and kriging uses the data. Use model.simulate().")
        return Kriging(
            self._survey, self.model._source(variables, labelled, self.method), isotropic_axes(self._medians)
        )

    def _located(self, columns: dict[str, Array]) -> pd.DataFrame:
        return with_geometry(results.by_row(self._survey, columns), self.model.data.iloc[np.sort(self._survey.rows)])

    def _moments(self, new: pd.DataFrame, noisy: bool) -> tuple[Array, Array]:
        """Predictive means and variances, (draw, row)."""
        x = self._survey.new_design(new)
        return self._kriging().predict(self._survey.new_sites(new), x, noisy)

    def _predict(self, new: pd.DataFrame, target: str, level: float) -> pd.DataFrame:
        parts = [new.iloc[part] for part in chunks(len(new), len(self._thinned(KRIGED_DRAWS)) // 4)]
        return pd.concat([summarise_normals(*self._moments(p, target == "observation"), level, p.index) for p in parts])

    def _held_out(self, new: pd.DataFrame, index: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return held_out_normals(self._survey.response.read(new), *self._moments(new, True), len(index), rng)

    def _replicate(self, index: Array, rng: np.random.Generator) -> Array:
        """New observations of the same field and groups."""
        if self._run.notes["prior_only"]:
            return self.model._prior_replicates(len(index), rng)
        data, rows, draws = self.model.data, self._survey.rows, np.unique(index)
        result = np.empty((len(index), len(data)))
        for draw, fit in zip(draws, self._kriging(draws).regressions(), strict=True):
            result[np.ix_(index == draw, rows)] = fit.replicate(rng, np.sum(index == draw))
        if len(unseen := np.setdiff1d(np.arange(len(data)), rows)):
            result[:, unseen] = self._held_out(data.iloc[unseen], index, rng)[0][..., 0]
        return result[..., None]

    def _log_likelihood(self, index: Array) -> Array:
        """Each row's density given all the others, with the coefficients integrated out."""
        values = np.array([normal_log_density(*fit.leave_one_out()) for fit in self._kriging(index).regressions()])
        return values[:, np.argsort(self._survey.rows)]

    def _leave_one_out(self) -> pd.DataFrame:
        if self._bayesian:
            return super()._leave_one_out()
        return pd.DataFrame({"elpd": self._log_likelihood(np.zeros(1, int))[0], "p": np.nan, "pareto_k": np.nan})

    def _deviance(self) -> tuple[float, float, str]:
        index, central = self._thinned(1000), self._central.only
        residuals = self._survey.y - self._draws("beta", index) @ self._survey.design.x.T
        each = zip(self._kriging(index).regressions(), residuals, strict=True)
        mean = float(np.mean([-2 * fit.precision.log_density(residual - fit.shift) for fit, residual in each]))
        return mean, mean + 2 * central.precision.log_density(residuals.mean(axis=0) - central.shift), "marginal"

    def _likelihood_criteria(self) -> tuple[pd.Series, Any]:
        if self._bayesian:
            return super()._likelihood_criteria()
        design = self._survey.design
        columns = sorted((name, float(f"{scale:.9g}")) for name, scale in zip(design.names, design.scale, strict=True))
        return self.criteria(), "ml" if self.method == "ml" else tuple(columns)
