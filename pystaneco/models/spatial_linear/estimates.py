"""A fit's estimates, effects and checks."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.display import captioned
from pystaneco.core.fit import Dimensions, M, Plotters
from pystaneco.core.summaries import elements
from pystaneco.errors import InputError
from pystaneco.inputs.coordinates import with_geometry
from pystaneco.inputs.strays import wild_values
from pystaneco.models.spatial_linear import likelihood, results
from pystaneco.models.spatial_linear.kriging import Kriging
from pystaneco.models.spatial_linear.predictions import Predictions


class Estimates(Predictions[M]):
    """The part of `SpatialLinearFit` that describes the fitted model."""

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
        return likelihood.summary(self._survey, self._labelled, spreads, self._run.notes, level)

    def criteria(self) -> pd.Series:
        """`minus2loglik`, `aic`, `bic` and the generalised `r2`. A Bayesian fit has only the last."""
        deviance, (rows, terms) = self._run.notes.get("minus2loglik", np.nan), self._survey.design.x.shape
        count = self._run.notes.get("parameter_count", 0) + (self.method == "ml") * terms
        values = {"minus2loglik": deviance, "aic": deviance + 2 * count, "bic": deviance + np.log(rows) * count}
        return pd.Series(values | {"r2": self._checked.only.r_squared()})

    def variance_partition(self) -> pd.DataFrame:
        """Each source's `estimate` (R², then the variances) and its `proportion` of the variation."""
        parts, explained = results.mean_variances(self._central, self._medians), self._checked.only.r_squared()
        variances = pd.Series(self._medians)[parts.index]
        fixed = pd.Series({"fixed_effects": explained})
        shares = (1 - explained) * parts / parts.sum()
        return pd.DataFrame({"estimate": pd.concat([fixed, variances]), "proportion": pd.concat([fixed, shares])})

    def replicate_variance(self) -> float:
        """The nugget from replicates alone: the pooled variance of rows alike in place, groups and terms."""
        if self._survey.censored:
            raise InputError("replicate_variance() is not available with censored=.")
        return results.replicate_variance(self._survey)

    def gls_weights(self) -> pd.DataFrame:
        """The weight of each row in each coefficient's generalised least-squares estimate."""
        survey, fit = self._survey, self._central.only
        weights = survey.to_user @ np.linalg.solve(survey.x.T @ fit.weighted_x + np.diag(fit.penalty), fit.weighted_x.T)
        return results.by_row(survey, dict(zip(survey.design.names, weights, strict=False)))

    def anova(self, marginality: bool = True) -> pd.DataFrame:
        """A Wald test of each term, given all others but the interactions and powers that contain it.

        With `marginality=False` it is given those too, as in spmodel, so it depends on the baselines and origins.
        """
        return results.anova(self._survey, *self._coefficients, marginality)

    def marginal_means(
        self, by: str | Sequence[str], *, at: Mapping[str, Any] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The trend at each level of `by`, on the formula's scale and without the field or any random effect.

        Other factors are averaged equally, and other numbers are at their means, unless `at` gives their values.
        """
        table = results.effects(self._survey, *self._coefficients).marginal_means(by, at, level)
        return captioned(table, f"Means of {self._survey.response.name}, without the field or any random effect.")

    def contrasts(
        self, by: str | Sequence[str], *, at: Mapping[str, Any] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The difference between each pair of marginal means."""
        return results.effects(self._survey, *self._coefficients).contrasts(by, at, level)

    def smooth(self, name: str, points: int = 100, level: float = 0.95) -> pd.DataFrame:
        """The curve of the smooth of the column `name`, about its mean in the data, with a pointwise interval."""
        if not self._survey.smoothed:
            raise InputError("The formula has no s() term.")
        return results.smooth(self._survey, *self._coefficients, name, points, level)

    def leave_one_out(self) -> pd.DataFrame:
        """Each row's `observed` value, and its `estimate`, `sd` and `error` when kriged from all the others.

        The covariance parameters are kept and the coefficients refitted, in closed form.
        """
        (error, variance), y = self._checked.only.leave_one_out(), self._checked.only.y
        return self._located({"observed": y, "estimate": y - error, "sd": np.sqrt(variance), "error": error})

    def influence(self) -> pd.DataFrame:
        """Each row's `fitted` trend, `residual`, `standardised` residual, `leverage` and `cooks_distance`."""
        return self._located(self._checked.only.influence())

    def variogram(self, bins: int = 15, cutoff: float | None = None) -> pd.DataFrame:
        """The residuals' empirical variogram: `distance`, `semivariance`, `pairs` and the `fitted` value.

        Pairs of rows are put into so many `bins`, out to the distance `cutoff`.
        """
        if self._survey.coordinates is None:
            raise InputError("A variogram needs coordinates, and this model has none.")
        return results.variogram(self._checked, self._survey.points(self._survey.fitted), bins, cutoff)

    def _parameters(self) -> dict[str, Array]:
        parameters = results.by_label(self._survey, self._run.draws)
        if "rotation" in parameters:  # an axis repeats every half turn, so keep the draws about their mean
            angle = parameters["rotation"]
            centre = np.angle(np.exp(2j * angle).mean()) / 2 % np.pi
            parameters["rotation"] = centre + (angle - centre + np.pi / 2) % np.pi - np.pi / 2
        return parameters

    def _units(self) -> dict[str, str]:
        return {"range": self._survey.coordinates.unit, "rotation": "radians"} if self._survey.coordinates else {}

    def _dimensions(self) -> Dimensions:
        survey = self._survey
        bends = [f"{each.name}[{k + 1}]" for each in survey.smooths for k in range(len(each.spline.spread))]
        terms = [*survey.design.names, *bends]
        return {
            "beta": {"term": terms},
            "beta_covariance": {"term": terms, "other_term": terms},
            "group_variance": {"random_effect": [label[4:-1] for label in survey.effect_labels]},
            "censored_value": {"censored_row": list(survey.rows[survey.censored_rows])},
        }

    def _plotters(self) -> Plotters:
        from pystaneco.models.spatial_linear.plots import plotters

        return plotters(self._survey, lambda: self._central)

    @property
    def _coefficients(self) -> tuple[Array, Array | None]:
        """Their draws; or one estimate, and a square root of its covariance."""
        if self._bayesian:
            return self._draws("beta"), None
        covariance = self._draws("beta_covariance")[0]
        spread = np.sqrt(np.diag(covariance))
        sizes, axes = np.linalg.eigh(covariance / np.outer(spread, spread))
        if sizes[0] > 1e-8:
            return self._draws("beta"), spread[:, None] * axes * np.sqrt(sizes)
        # On the user's scale, rounding has spoilt the covariance of columns such as a raw year's powers.
        return self._draws("beta"), self._survey.to_user @ np.linalg.cholesky(self._central.only.covariance)

    @cached_property
    def _checked(self) -> Kriging:
        """What residuals come from. Censored values at their means would vary too little, so it takes one draw."""
        return self._kriging(np.array([self._draw_count - 1])) if self._survey.censored else self._central

    def _located(self, columns: dict[str, Array]) -> pd.DataFrame:
        return with_geometry(results.by_row(self._survey, columns), self._survey.data.iloc[np.sort(self._survey.rows)])

    def _leave_one_out(self) -> pd.DataFrame:
        if self._bayesian:
            return super()._leave_one_out()
        return pd.DataFrame({"elpd": self._log_likelihood(np.zeros(1, int))[0], "p": np.nan, "pareto_k": np.nan})

    def _deviance(self) -> tuple[float, float, str]:
        survey, index = self._survey, self._thinned(1000)
        if survey.censored:
            raise InputError('DIC is not available with censored=. Use criterion="loo".')
        central, residual = self._central.only, self._residuals_at(index).mean(axis=0)
        mean = -2 * float(self._total_log_likelihood(index).mean())
        return mean, mean + 2 * central.precision.log_density(residual - central.shift), "marginal"

    def _residuals_at(self, index: Array) -> Array:
        columns = np.hstack([self._survey.design.x, self._survey.bends(self._survey.fitted)])
        return self._survey.y - self._draws("beta", index) @ columns.T

    def _total_log_likelihood(self, index: Array) -> Array:
        if self._survey.censored:
            return super()._total_log_likelihood(index)
        each = zip(self._kriging(index).regressions(), self._residuals_at(index), strict=True)
        return np.array([fit.precision.log_density(residual - fit.shift) for fit, residual in each])

    def _problems(self) -> list[str]:
        survey = self._survey
        measured = np.where(survey.sides == 0, survey.y, np.nan)
        return wild_values(survey.response.name, survey.fitted.index, measured, survey.residual)

    def _likelihood_criteria(self) -> tuple[pd.Series, Any]:
        if self._bayesian:
            return super()._likelihood_criteria()
        design = self._survey.design
        columns = sorted((name, float(f"{scale:.9g}")) for name, scale in zip(design.names, design.scale, strict=True))
        return self.criteria(), "ml" if self.method == "ml" else tuple(columns)
