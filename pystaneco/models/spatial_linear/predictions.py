"""A fit's kriging, and the predictions and scores that come from it."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pystaneco.arrays import Array, chunks
from pystaneco.core.fit import Fit, M
from pystaneco.core.normals import held_out_normals
from pystaneco.core.summaries import summarise_draws, summarise_normals, tails
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import with_noise
from pystaneco.inputs.coordinates import with_geometry
from pystaneco.inputs.formulas import Response
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.spatial_linear import censored, regions, results
from pystaneco.models.spatial_linear.data import Survey
from pystaneco.models.spatial_linear.kriging import Kriging
from pystaneco.models.spatial_linear.moments import Source, isotropic_axes
from pystaneco.models.spatial_linear.scale import Scale, is_transformed, scale_of, transformed_limit

KRIGED_DRAWS = 200
_JOINT_DRAWS = 50


class Predictions(Fit[M]):
    """The part of `SpatialLinearFit` that predicts."""

    @property
    @abstractmethod
    def _survey(self) -> Survey: ...

    @abstractmethod
    def _source(self, variables: dict[str, Array], labelled: list[dict[str, float]]) -> Source: ...

    def predict(
        self,
        new: TableLike | None = None,
        target: str = "observation",
        level: float = 0.95,
        *,
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """`estimate`, `sd`, `lower` and `upper` for each row of `new`, or of the fitted data.

        `target="mean"` leaves out the observation noise. `back_transform=True` gives the mean and interval of zinc
        where the response is `log(zinc)`. For a raster, the result is an xarray Dataset on its grid.
        """
        with_noise(target)
        tails(level)
        table, scale = self._table(new), scale_of(self._survey.response, back_transform)
        return with_geometry(self._predict(table, target, level, scale), table)

    def predict_mean(
        self,
        new: TableLike,
        *,
        by: str | Sequence[str] | None = None,
        grid: TableLike | None = None,
        weights: str | Any = None,
        total: bool = False,
        minus: TableLike | None = None,
        target: str = "observation",
        level: float = 0.95,
        back_transform: bool | None = None,
    ) -> pd.DataFrame:
        """The mean over the rows of `new`, with their full covariance (block kriging). Polygons are integrated.

        Args:
            new: Points; or polygons, whose noise averages out; or some of an areal model's areas.
            by: A column of `new`, for one row for each of its labels in place of one in all.
            grid: A table of points or a raster, with the covariates throughout the polygons.
            weights: A column or an array, such as cell areas. Polygons count by their areas without it.
            total: Whether to sum instead of averaging.
            minus: A second block, whose mean or total is subtracted.
            target: "mean" leaves out the noise of points.
            level: Of the interval.
            back_transform: Whether to average or add zinc, where the response is `log(zinc)`.
        """
        survey, noisy, scale = self._survey, with_noise(target), scale_of(self._survey.response, back_transform)
        tails(level)
        if not isinstance(total, bool | np.bool_):
            raise InputError(f"total takes True or False, not {total!r}. Give the rows' areas as weights=.")
        if total and back_transform is None and is_transformed(survey.response):
            warn(f"This total adds up {survey.response.name}. Pass back_transform=True, or False if that is meant.")
        cells = None if grid is None else as_table(grid, "grid")
        labels, blocks = regions.split(as_table(new, "new"), by, weights)
        found = [regions.region(survey, table, own, total, cells) for table, own in blocks]
        if minus is not None:
            other = regions.region(
                survey, *next(regions.split(as_table(minus, "minus"), None, weights)[1]), total, cells
            )
            found = [each.less(other) for each in found]
        kriging, rows = self._kriging(self._thinned(_JOINT_DRAWS) if scale else None), []
        for table, shares, observed in found:
            x, sites = survey.new_design(table), survey.new_sites(table)
            if scale:
                rows.append(scale.summarise_sum(kriging.joints(sites, x), shares, noisy * observed, level))
            else:
                rows.append(summarise_normals(*kriging.predict_sum(sites, x, shares, noisy * observed), level))
        label = "difference" if minus is not None else "total" if total else "mean"
        return pd.concat(rows).set_axis([label] if labels is None else labels)

    def exceedance(self, limit: float, new: TableLike | None = None) -> pd.DataFrame:
        """The `probability` that a new observation is above `limit`, for each row of `new` or of the fitted data.

        The limit is in the units of the data's column: of zinc, where the response is `log(zinc)`.
        """
        response, table, chances = self._survey.response, self._table(new), []
        at, direction = transformed_limit(Response(response.name, response.text), limit)
        for part in self._parts(table):
            mean, variance = self._moments(part, True)
            chances.append(ndtr(direction * (mean - at) / np.sqrt(np.maximum(variance, 1e-300))).mean(axis=0))
        return with_geometry(pd.DataFrame({"probability": np.concatenate(chances)}, table.index), table)

    def censored_values(self, level: float = 0.95, *, back_transform: bool = False) -> pd.DataFrame:
        """What each censored row would have measured, given its `limit` and all the other rows."""
        survey, scale = self._survey, scale_of(self._survey.response, back_transform)
        if not len(survey.censored_rows):
            raise InputError("No row of this fit is censored. See the option censored=.")
        if self._run.notes["prior_only"]:
            raise InputError("This fit is of the prior alone, and the censored values depend on the data.")
        order = np.argsort(survey.rows[survey.censored_rows])
        rows = survey.censored_rows[order]
        values = np.vstack([survey.y[rows], self._draws("censored_value")[:, order]])
        values, table = scale.undo(values) if scale else values, survey.fitted.iloc[rows]
        return with_geometry(summarise_draws(values[1:], level, table.index).assign(limit=values[0]), table)

    @cached_property
    def _medians(self) -> dict[str, float]:
        return {label: float(np.median(draws)) for label, draws in self._labelled.items()}

    @cached_property
    def _central(self) -> Kriging:
        """At the medians, and with any censored values at their means."""
        medians = {name: np.median(self._draws(name), axis=0, keepdims=True) for name in self._run.draws}
        medians |= {"angle": np.array([[self._medians["rotation"]]])} if "angle" in medians else {}
        if "censored_value" in medians:
            medians["censored_value"] = self._draws("censored_value").mean(axis=0, keepdims=True)
        return self._kriging_at(medians, [self._medians])

    def _kriging(self, index: Array | None = None) -> Kriging:
        """The kriging of each draw in `index`, or of an even selection of draws."""
        if not self._bayesian:
            return self._central
        index = self._thinned(KRIGED_DRAWS) if index is None else index
        labelled = [{label: self._labelled[label].flat[draw] for label in self._survey.labels} for draw in index]
        return self._kriging_at({name: self._draws(name, index) for name in self._run.draws}, labelled)

    def _kriging_at(self, variables: dict[str, Array], labelled: list[dict[str, float]]) -> Kriging:
        responses = results.completed(self._survey, variables, len(labelled))
        return Kriging(self._survey, self._source(variables, labelled), isotropic_axes(self._medians), responses)

    def _parts(self, new: pd.DataFrame) -> list[pd.DataFrame]:
        return [new.iloc[part] for part in chunks(len(new), len(self._thinned(KRIGED_DRAWS)) // 4)]

    def _moments(self, new: pd.DataFrame, noisy: bool) -> tuple[Array, Array]:
        """Predictive means and variances, (draw, row)."""
        x = self._survey.new_design(new)
        return self._kriging().predict(self._survey.new_sites(new), x, noisy)

    def _predict(self, new: pd.DataFrame, target: str, level: float, scale: Scale | None = None) -> pd.DataFrame:
        noisy, tables = target == "observation", []
        for part in self._parts(new):
            x = self._survey.new_design(part)
            mean, variance, noise = self._kriging().predict_apart(self._survey.new_sites(part), x)
            variance += noisy * noise
            if scale:
                tables.append(scale.summarise(mean, variance, (not noisy) * noise, level, part.index))
            else:
                tables.append(summarise_normals(mean, variance, level, part.index))
        return pd.concat(tables)

    def _held_out(self, new: pd.DataFrame, index: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        values, sides = self._survey.response.read(new), self._survey.sides_of(new)
        mean, variance = self._moments(new, True)
        draws = held_out_normals(values, mean, variance, len(index), rng)[0][..., 0]
        return censored.as_reported(draws, values, sides)[..., None], censored.log_score(values - mean, variance, sides)

    def _replicate(self, index: Array, rng: np.random.Generator) -> Array:
        """New observations of the same field and groups; or of new ones, in an areal model with no nugget."""
        survey, draws = self._survey, np.unique(index)
        data, rows, result = survey.data, survey.rows, np.empty((len(index), len(survey.data)))
        for draw, fit in zip(draws, self._kriging(draws).regressions(), strict=True):
            values = fit.replicate(rng, np.sum(index == draw), not survey.has_nugget)
            result[np.ix_(index == draw, rows)] = censored.as_reported(values, survey.y, survey.sides)
        if len(unseen := np.setdiff1d(np.arange(len(data)), rows)):
            result[:, unseen] = self._held_out(data.iloc[unseen], index, rng)[0][..., 0]
        return result[..., None]

    def _log_likelihood(self, index: Array) -> Array:
        """Each row's density given all the others, or a censored one's chance, with the coefficients integrated out."""
        survey, values = self._survey, []
        for fit in self._kriging(index).regressions():
            error, variance = fit.leave_one_out()
            values.append(censored.log_score(error + (survey.y - fit.y), variance, survey.sides))
        return np.array(values)[:, np.argsort(survey.rows)]
