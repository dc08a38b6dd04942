"""A fitted spatial linear model."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, expit, logit, ndtr, ndtri

from pystaneco.arrays import Array, chunks
from pystaneco.core.fit import Dimensions, Fit, Plotters
from pystaneco.core.normals import held_out_normals, normal_log_density
from pystaneco.core.priors import standardised_priors
from pystaneco.core.summaries import elements, labelled, summarise_normals, tails
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import numbers, reject_rows, with_noise
from pystaneco.inputs.coordinates import warn_if_far, with_geometry
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.spatial_linear.covariance import Covariance, Precision
from pystaneco.models.spatial_linear.kriging import Kriging
from pystaneco.models.spatial_linear.sites import Sites, warn_of_unmatched_groups
from pystaneco.models.spatial_linear.variogram import empirical_variogram

if TYPE_CHECKING:
    from pystaneco.models.spatial_linear.model import SpatialLinear  # noqa: F401

KRIGED_DRAWS = 200


class SpatialLinearFit(Fit["SpatialLinear"]):
    """Estimates, kriging and checks.

    A Bayesian fit averages its predictions over draws. Its other results (`criteria`, `gls_weights`,
    `leave_one_out`, `influence`) take the covariance parameters at their posterior medians.
    """

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The estimates. For REML and ML: Wald intervals, on the log scale for variances and the range."""
        if self._bayesian:
            return super().summary(level)
        model, errors = self.model, self._run.notes["errors"]
        spreads = self._by_label({name: np.asarray(value)[None, None] for name, value in errors.items()})
        for name in set(self._run.notes["added"]) & set(errors):
            spreads |= elements(name, np.asarray(errors[name])[None, None])
        table = pd.DataFrame({"estimate": self._labelled, "sd": spreads}, index=list(self._labelled))
        table = table.map(lambda value: value.item()).astype(float)
        terms = model._design.names
        table.loc[terms, "sd"] = np.sqrt(np.diag(self._draws("beta_covariance")[0]))
        ends = [
            _wald_interval(label, row["estimate"], row["sd"], model._labels, level) for label, row in table.iterrows()
        ]
        table[["lower", "upper"]] = ends
        table["z"] = table.loc[terms, "estimate"] / table.loc[terms, "sd"]
        return table.assign(p_value=2 * ndtr(-table["z"].abs()))

    def criteria(self) -> pd.Series:
        """`minus2loglik`, `aic`, `bic` and the generalised `r2`. A Bayesian fit has only the last."""
        deviance = self._run.notes.get("minus2loglik", np.nan)
        count = self._run.notes.get("parameter_count", 0) + (self.method == "ml") * len(self.model._design.names)
        return pd.Series(
            {
                "minus2loglik": deviance,
                "aic": deviance + 2 * count,
                "bic": deviance + np.log(len(self.model._y)) * count,
                "r2": self._central.r_squared(),
            }
        )

    def variance_partition(self) -> pd.DataFrame:
        """Each source's `estimate` (R², then the variances) and its `proportion` of the variation."""
        labels = [label for label in self.model._labels if label not in ("range", "rotation", "ratio")]
        variances, explained = pd.Series(self._medians)[labels], self._central.r_squared()
        fixed = pd.Series({"fixed_effects": explained})
        shares = (1 - explained) * variances / variances.sum()
        return pd.DataFrame({"estimate": pd.concat([fixed, variances]), "proportion": pd.concat([fixed, shares])})

    def replicate_variance(self) -> float:
        """The nugget from replicates alone: the pooled variance of rows alike in place, groups and terms."""
        model, sites = self.model, self.model._fitted_sites
        alike = np.column_stack([model._points(model._fitted), sites.partition, sites.groups, model._x])
        sets = np.unique(alike, axis=0, return_inverse=True)[1].ravel()
        freedom = len(sets) - sets.max() - 1
        if not freedom:
            raise InputError("No two rows share a place, all their groups and all their terms.")
        means = np.bincount(sets, model._y) / np.bincount(sets)
        return float(np.sum((model._y - means[sets]) ** 2) / freedom)

    def gls_weights(self) -> pd.DataFrame:
        """The weight of each row in each coefficient's generalised least-squares estimate."""
        model, weighted = self.model, self._central.weighted_x
        weights = np.linalg.solve(model._x.T @ weighted, weighted.T).T @ model._design.to_user.T
        return self._by_row(dict(zip(model._design.names, weights.T, strict=True)))

    def anova(self) -> pd.DataFrame:
        """A Wald test of each whole term, given all the others: `df`, `chi2` and `p_value`."""
        beta, scale = self._draws("beta"), self.model._design.scale
        covariance = np.atleast_2d(np.cov(beta.T)) if self._bayesian else self._draws("beta_covariance")[0]
        estimate, covariance = beta.mean(axis=0) * scale, covariance * np.outer(scale, scale)
        rows = {}
        for term, columns in self.model._design.terms.items():
            chi2 = estimate[columns] @ np.linalg.solve(covariance[np.ix_(columns, columns)], estimate[columns])
            rows["Intercept" if term == "1" else term] = (len(columns), chi2, chdtrc(len(columns), chi2))
        return pd.DataFrame.from_dict(rows, orient="index", columns=["df", "chi2", "p_value"])

    def leave_one_out(self) -> pd.DataFrame:
        """Each row's `observed` value, and its `estimate`, `sd` and `error` when kriged from all the others.

        The covariance parameters are kept and the coefficients refitted, in closed form.
        """
        error, variance = self._central.leave_one_out()
        y = self.model._y
        table = self._by_row({"observed": y, "estimate": y - error, "sd": np.sqrt(variance), "error": error})
        return with_geometry(table, self._observed_rows)

    def influence(self) -> pd.DataFrame:
        """Each row's `fitted` trend, `residual`, `standardised` residual, `leverage` and `cooks_distance`."""
        from pystaneco.models.spatial_linear.influence import influence

        return with_geometry(self._by_row(influence(self._central)), self._observed_rows)

    def variogram(self, bins: int = 15, cutoff: float | None = None) -> pd.DataFrame:
        """The residuals' empirical variogram: `distance`, `semivariance`, `pairs` and the `fitted` value."""
        model = self.model
        sites = Sites(model._row_positions()[model._rows], model._fitted_sites.partition, model._fitted_sites.groups)
        return empirical_variogram(sites, self._central.residual, self._central.precision.covariance, bins, cutoff)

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
        shares = [sign * _shares(table, weights, total) for sign, table in zip((1, -1), tables, strict=False)]
        x = np.vstack([self._new_design(table) for table in tables])
        sites = self._new_sites(pd.concat(tables) if minus is not None else tables[0])
        moments = np.array([k.predict_sum(sites, x, np.concatenate(shares), noisy) for k in self._krigings()])
        label = "difference" if minus is not None else "total" if total else "mean"
        return summarise_normals(moments[:, :1], moments[:, 1:], level, [label])

    def _by_label(self, variables: dict[str, Array]) -> dict[str, Array]:
        model = self.model
        groups = labelled(model._group_labels, variables["group_variance"]) if model._random else {}
        covariance = {label: groups[label] if label in groups else variables[label] for label in model._labels}
        return labelled(model._design.names, variables["beta"]) | covariance

    def _parameters(self) -> dict[str, Array]:
        parameters = self._by_label(self._run.draws)
        if "rotation" in parameters:  # an axis repeats every half turn, so keep the draws about their mean
            angle = parameters["rotation"]
            centre = np.angle(np.exp(2j * angle).mean()) / 2 % np.pi
            parameters["rotation"] = centre + (angle - centre + np.pi / 2) % np.pi - np.pi / 2
        return parameters

    def _dimensions(self) -> Dimensions:
        terms = self.model._design.names
        return {
            "beta": {"term": terms},
            "beta_covariance": {"term": terms, "other_term": terms},
            "group_variance": {"random_effect": list(self.model._random)},
        }

    def _plotters(self) -> Plotters:
        from pystaneco.models.spatial_linear.plots import plotters

        return plotters(self)

    @property
    def _bayesian(self) -> bool:
        return self.method in ("nuts", "laplace")

    @cached_property
    def _medians(self) -> dict[str, float]:
        return {label: float(np.median(draws)) for label, draws in self._labelled.items()}

    @cached_property
    def _central(self) -> Kriging:
        return self._kriging(self.model._covariance(self._medians))

    def _kriging(self, covariance: Covariance) -> Kriging:
        model = self.model
        self._note_edit()
        if self._run.notes["prior_only"]:
            raise InputError("This fit is of the prior alone, and kriging uses the data. Use model.simulate().")
        prior = standardised_priors(model.priors, model._design) if self._bayesian else None
        return Kriging(Precision(model._layout, covariance), model._x, model._y, prior)

    def _covariance_at(self, draw: int) -> Covariance:
        return self.model._covariance({label: self._labelled[label].flat[draw] for label in self.model._labels})

    def _krigings(self, index: Array | None = None) -> Iterator[Kriging]:
        """The kriging of each draw in `index`, or of an even selection of draws."""
        for draw in self._thinned(KRIGED_DRAWS) if index is None else index:
            yield self._kriging(self._covariance_at(draw)) if self._bayesian else self._central

    @property
    def _observed_rows(self) -> pd.DataFrame:
        return self.model.data.iloc[np.sort(self.model._rows)]

    def _by_row(self, columns: dict[str, Array]) -> pd.DataFrame:
        """Columns in the model's own order of rows, as a table in the user's."""
        return pd.DataFrame(columns).iloc[np.argsort(self.model._rows)].set_axis(self._observed_rows.index)

    def _new_design(self, new: pd.DataFrame) -> Array:
        return self.model._design.standardise(self.model._design.matrix(new))

    def _new_sites(self, new: pd.DataFrame) -> Sites:
        model, sites = self.model, self.model._sites(new)
        warn_if_far(sites.points, model._fitted_sites.points)
        warn_of_unmatched_groups(new, model.data, [column for group in model._random.values() for column in group])
        if (unseen := np.sum(sites.partition > model._fitted_sites.partition.max())) > 0:
            warn(f"{unseen:,} rows are in a partition that was not fitted, so only the trend predicts them.")
        return sites

    def _moments(self, new: pd.DataFrame, noisy: bool, index: Array | None = None) -> tuple[Array, Array]:
        """Predictive means and variances, (draw, row)."""
        x, sites = self._new_design(new), self._new_sites(new)
        means, variances = [], []
        for kriging in self._krigings(index):
            mean, variance = kriging.predict(sites, x)
            means.append(mean)
            variances.append(variance + noisy * kriging.precision.covariance.nugget)
        return np.array(means), np.array(variances)

    def _predict(self, new: pd.DataFrame, target: str, level: float) -> pd.DataFrame:
        parts = [new.iloc[part] for part in chunks(len(new), len(self._thinned(KRIGED_DRAWS)) // 4)]
        return pd.concat([summarise_normals(*self._moments(p, target == "observation"), level, p.index) for p in parts])

    def _held_out(self, new: pd.DataFrame, index: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        return held_out_normals(self.model._response.read(new), *self._moments(new, True), len(index), rng)

    def _replicate(self, index: Array, rng: np.random.Generator) -> Array:
        """New observations of the same field and groups: the data, with their own noise exchanged for new."""
        model = self.model
        if self._run.notes["prior_only"]:
            return model._prior_replicates(len(index), rng)
        unseen = np.setdiff1d(np.arange(len(model.data)), model._rows)
        result = np.empty((len(index), len(model.data)))
        draws = np.unique(index)
        for draw, kriging in zip(draws, self._krigings(draws), strict=True):
            slots = np.flatnonzero(index == draw)
            result[np.ix_(slots, model._rows)] = kriging.replicate(rng, len(slots))
        if len(unseen):
            result[:, unseen] = self._held_out(model.data.iloc[unseen], index, rng)[0][..., 0]
        return result[..., None]

    def _log_likelihood(self, index: Array) -> Array:
        """Each row's density given all the others, with the coefficients integrated out."""
        values = np.array([normal_log_density(*kriging.leave_one_out()) for kriging in self._krigings(index)])
        return values[:, np.argsort(self.model._rows)]

    def _leave_one_out(self) -> pd.DataFrame:
        if self._bayesian:
            return super()._leave_one_out()
        return pd.DataFrame({"elpd": self._log_likelihood(np.zeros(1, int))[0], "p": np.nan, "pareto_k": np.nan})

    def _deviance(self) -> tuple[float, float, str]:
        model, index = self.model, self._thinned(1000)
        residuals = model._y - self._draws("beta", index) @ model._design.x.T
        deviances = [-2 * k.precision.log_density(r) for k, r in zip(self._krigings(index), residuals, strict=True)]
        central = -2 * self._central.precision.log_density(residuals.mean(axis=0))
        return float(np.mean(deviances)), float(np.mean(deviances) - central), "marginal"

    def _likelihood_criteria(self) -> tuple[pd.Series, Any]:
        if self._bayesian:
            return super()._likelihood_criteria()
        design = self.model._design
        columns = sorted((name, float(f"{scale:.9g}")) for name, scale in zip(design.names, design.scale, strict=True))
        return self.criteria(), "ml" if self.method == "ml" else tuple(columns)


def _wald_interval(label: Any, estimate: float, sd: float, covariance_labels: list[str], level: float) -> Array:
    reach = ndtri(np.array(tails(level))) * sd
    if label not in covariance_labels or label == "rotation" or sd == 0:
        return estimate + reach
    with np.errstate(all="ignore"):
        if label == "ratio":
            return expit(logit(estimate) + reach / (estimate * (1 - estimate)))
        return estimate * np.exp(reach / estimate)


def _shares(table: pd.DataFrame, weights: Any, total: bool) -> Array:
    """What each row contributes to its block's total or mean."""
    if not isinstance(weights, str):
        if np.ndim(weights) and np.shape(weights) != (len(table),):
            raise InputError(f"weights must have one value for each of the block's {len(table):,} rows.")
        table = pd.DataFrame({"weights": 1.0 if weights is None else np.asarray(weights)}, index=table.index)
    shares = numbers(table, weights if isinstance(weights, str) else "weights")
    reject_rows(table, shares < 0, "The weight is negative")
    if not shares.any():
        raise InputError("The weights are all zero.")
    return shares if total else shares / shares.sum()
