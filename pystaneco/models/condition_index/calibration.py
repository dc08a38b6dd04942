"""Class thresholds for a continuous metric, group by group, from condition (the source's Appendix A.2)."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import choice, listing, numbers, require_columns
from pystaneco.inputs.ordinal import OrdinalScale

if TYPE_CHECKING:
    from plotnine import ggplot


@dataclass(frozen=True, repr=False)
class ThresholdCalibration:
    """Thresholds that mean the same condition in every group."""

    thresholds: pd.DataFrame
    """The metric's value at each boundary between classes, for each group."""
    cuts: pd.Series
    """The condition at each boundary."""
    lines: pd.DataFrame
    """Each group's regression of condition on the metric: `intercept`, `slope`, `correlation` and `rows`."""
    error: float
    """The mean number of classes by which the cuts miss the reference rows."""
    rows: pd.DataFrame
    """Each row's `group`, `value` and `condition`, and the `class` that the new thresholds give it."""
    metric: str

    def plot(self) -> "ggplot":
        """Each group's regression, and where it meets the cuts."""
        from pystaneco.models.condition_index.plots import calibration

        return calibration(self.rows, self.lines, self.thresholds, self.cuts, self.metric)

    def __repr__(self) -> str:
        return f"Thresholds of {self.metric}\n{self.thresholds.to_string(float_format='{:.4g}'.format)}"


def calibrate(
    table: pd.DataFrame, condition: Array, metric: str, scale: OrdinalScale, by: str | None, reference: Any
) -> ThresholdCalibration:
    require_columns(table, [] if by is None else [by])
    groups = pd.Series("all", index=table.index) if by is None else table[by]
    value = numbers(table, metric, allow_missing=True)
    rows = pd.DataFrame({"group": groups.array, "value": value, "condition": condition}, index=table.index)
    trusted = _trusted(groups, reference)
    codes = scale.observed(table[trusted])
    known = ~np.isnan(codes)
    found, error = best_cuts(condition[trusted][known], codes[known].astype(int), len(scale.levels))
    cuts = pd.Series(found, index=[f"{low} | {high}" for low, high in pairwise(scale.levels)], name="condition")
    lines = _regressions(rows.dropna(), metric).rename_axis(by)
    intercept, slope = (lines[[name]].to_numpy() for name in ("intercept", "slope"))
    thresholds = pd.DataFrame((found - intercept) / slope, index=lines.index, columns=cuts.index)
    line = lines.reindex(groups)
    fitted = line["intercept"].to_numpy() + line["slope"].to_numpy() * value
    rows["class"] = scale.labels(np.where(np.isnan(fitted), np.nan, np.searchsorted(found, fitted)))
    return ThresholdCalibration(thresholds, cuts, lines, error / known.sum(), rows, metric)


def best_cuts(score: Array, codes: Array, classes: int) -> tuple[Array, float]:
    """The rising cuts of `score` whose classes are nearest to `codes` in absolute error, and that error.

    The error is a sum over the cuts of the rows on the wrong side of each, so each is placed alone. Raising a
    cut's number only moves rows from above it to below, so the lowest best places rise with it. A cut lies
    midway between two scores, or is infinite if it is best placed beyond them all.
    """
    scores, which = np.unique(score, return_inverse=True)
    places = np.concatenate([[-np.inf], (scores[1:] + scores[:-1]) / 2, [np.inf]])
    above = codes > np.arange(classes - 1)[:, None]
    passing = np.array([np.bincount(which, np.where(side, 1, -1)) for side in above])
    wrong = np.cumsum(np.column_stack([np.sum(~above, axis=1), passing]), axis=1)
    return places[wrong.argmin(axis=1)], float(wrong.min(axis=1).sum())


def _trusted(groups: pd.Series, reference: Sequence[Any] | str | None) -> Array:
    if reference is None:
        return np.ones(len(groups), dtype=bool)
    wanted = np.atleast_1d(np.array(reference, dtype=object))
    return groups.isin([choice(group, list(groups.dropna().unique()), "group") for group in wanted]).to_numpy()


def _regressions(rows: pd.DataFrame, metric: str) -> pd.DataFrame:
    lines = {}
    for group, part in rows.groupby("group", observed=True):
        lines[group] = (np.nan, np.nan, np.nan, len(part))
        if len(part) > 2 and part["value"].nunique() > 1 and part["condition"].nunique() > 1:
            slope, intercept = np.polyfit(part["value"], part["condition"], 1)
            lines[group] = (intercept, slope, part["value"].corr(part["condition"]), len(part))
    table = pd.DataFrame.from_dict(lines, orient="index", columns=["intercept", "slope", "correlation", "rows"])
    if table["slope"].isna().all():
        raise InputError(f"No group has three rows with differing values of {metric!r}.")
    strength = table["correlation"] * np.sign(np.nansum(table["correlation"] * table["rows"]))
    if len(weak := table.index[~(strength * np.sqrt(table["rows"]) > 2)]):
        warn(f"{metric!r} has no clear link to condition in {listing(weak)}, so those thresholds mean little.")
    return table
