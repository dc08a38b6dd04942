"""Tables that describe a fit, and the check that they can follow an edited program."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pystaneco.arrays import Array, chunks
from pystaneco.core.outputs import Outputs
from pystaneco.core.summaries import labelled
from pystaneco.engine.program import Program
from pystaneco.errors import InputError
from pystaneco.geometry.correlation import distances, extent
from pystaneco.inputs.checks import numbers, reject_rows, whole_number
from pystaneco.models.spatial_linear.data import Survey
from pystaneco.models.spatial_linear.kriging import Kriging
from pystaneco.models.spatial_linear.moments import FromStan
from pystaneco.models.spatial_linear.sites import same_rows

_MAX_VARIOGRAM_SITES = 5000  # twelve million pairs are plenty


def by_label(survey: Survey, variables: Mapping[str, Array]) -> dict[str, Array]:
    groups = labelled(survey.group_labels, variables["group_variance"]) if survey.random else {}
    covariance = {label: groups[label] if label in groups else variables[label] for label in survey.labels}
    return labelled(survey.design.names, variables["beta"]) | covariance


def by_row(survey: Survey, columns: Mapping[str, Array]) -> pd.DataFrame:
    """Columns in the model's own order of rows, as a table in the user's."""
    return pd.DataFrame(columns, survey.fitted.index).iloc[np.argsort(survey.rows)]


def replicate_variance(survey: Survey) -> float:
    first = same_rows(survey.points(survey.fitted), survey.sites.partition, survey.sites.groups, survey.x)
    if not (freedom := np.sum(first != np.arange(len(first)))):
        raise InputError("No two rows share a place, all their groups and all their terms.")
    return float(np.sum((survey.y - np.bincount(first, survey.y)[first] / np.bincount(first)[first]) ** 2) / freedom)


def anova(survey: Survey, beta: Array, covariance: Array) -> pd.DataFrame:
    scale, rows = survey.design.scale, {}
    beta, covariance = beta * scale, covariance * np.outer(scale, scale)
    for term, columns in survey.design.terms.items():
        chi2 = beta[columns] @ np.linalg.solve(covariance[np.ix_(columns, columns)], beta[columns])
        rows["Intercept" if term == "1" else term] = (len(columns), chi2, chdtrc(len(columns), chi2))
    return pd.DataFrame.from_dict(rows, orient="index", columns=["df", "chi2", "p_value"])


def variogram(kriging: Kriging, points: Array, bins: int, cutoff: float | None) -> pd.DataFrame:
    """Half the residuals' mean squared difference by distance, for pairs at different places in the same partition.

    `fitted` is what the covariance expects of the same pairs. The cutoff defaults to half the extent.
    """
    bins, sites, values = whole_number(bins, "bins"), kriging.survey.sites, kriging.only.residual
    cutoff = extent(points) / 2 if cutoff is None else cutoff
    if not isinstance(cutoff, Real) or not cutoff > 0:
        raise InputError(f"cutoff must be a distance above zero, not {cutoff!r}.")
    if len(sites) > _MAX_VARIOGRAM_SITES:
        kept = np.random.default_rng(0).choice(len(sites), _MAX_VARIOGRAM_SITES, replace=False)
        sites, points, values = sites[kept], points[kept], values[kept]
    sums = np.zeros((4, bins))
    for part in chunks(len(sites), kriging.source.weight * len(sites)):
        apart, (cross, each) = distances(points[part], points), next(kriging.source.between(sites[part], sites))
        used = (apart > 0) & (apart <= cutoff) & (sites.partition[part, None] == sites.partition)
        observed, halves = (values[part, None] - values) ** 2 / 2, (each.signal + each.noise) / 2
        expected = halves[part, None] + halves - cross
        which = np.minimum(np.ceil(apart[used] / cutoff * bins).astype(int), bins) - 1
        sums += [np.bincount(which, weights, bins) for weights in (None, apart[used], observed[used], expected[used])]
    pairs, *totals = sums[:, sums[0] > 0]
    distance, semivariance, fitted = totals / pairs
    columns = {"distance": distance, "semivariance": semivariance, "pairs": (pairs / 2).astype(int), "fitted": fitted}
    return pd.DataFrame(columns)


def shares(table: pd.DataFrame, weights: Any, total: bool) -> Array:
    """What each row contributes to its block's total or mean."""
    if not isinstance(weights, str):
        if np.ndim(weights) and np.shape(weights) != (len(table),):
            raise InputError(f"weights must have one value for each of the block's {len(table):,} rows.")
        table = pd.DataFrame({"weights": 1.0 if weights is None else np.asarray(weights)}, index=table.index)
    values = numbers(table, weights if isinstance(weights, str) else "weights")
    reject_rows(table, values < 0, "The weight is negative")
    if not values.any():
        raise InputError("The weights are all zero.")
    return values if total else values / values.sum()


def require_followed(survey: Survey, outputs: Outputs, own: Program) -> None:
    """Refuse what changes in a likelihood need not show: coefficients other than those of the user's `own` program,
    or sites whose moments depend on which others are with them."""
    outputs = outputs.take(np.zeros(1, int))
    kriging = Kriging(survey, FromStan(survey, outputs, 0), np.eye(2))
    fit, reported = kriging.only, next(replace(outputs, program=own).each(["gram", "beta_covariance"], outputs=0))
    to_user, gram = survey.design.to_user, reported["gram"]
    gap = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]) + survey.least_squares - fit.coefficients
    ratios = np.diag(reported["beta_covariance"]) / fit.trend_variance(to_user)
    if not (gap @ fit.gram[:-1, :-1] @ gap < 1e-4 and np.allclose(ratios, 1, atol=1e-3)):
        raise InputError("it gives the coefficients a distribution that its outputs do not")
    sites = survey.sites[:: max(1, len(survey.y) // 24)]
    half = len(sites) // 2 + 1
    (whole, among), (part, alone) = (next(kriging.source.between(each, each)) for each in (sites, sites[:half]))
    units = np.sqrt(survey.variance) ** np.array([1] + [2] * (2 + half))[:, None]
    if not np.allclose(np.vstack([*among, whole[:half]])[:, :half] / units, np.vstack([*alone, part]) / units):
        raise InputError("a site's mean or covariance depends on which other sites are present")
