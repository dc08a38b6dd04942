"""Tables that describe a fit, and the check that they can follow an edited program."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pystaneco.arrays import Array, chunks
from pystaneco.core.outputs import Outputs
from pystaneco.core.summaries import labelled, tails
from pystaneco.engine.program import Program
from pystaneco.errors import InputError
from pystaneco.families.regression.effects import Effects
from pystaneco.geometry.correlation import distances, extent
from pystaneco.inputs.checks import whole_number
from pystaneco.models.spatial_linear.censored import log_score
from pystaneco.models.spatial_linear.data import Survey
from pystaneco.models.spatial_linear.kriging import Kriging
from pystaneco.models.spatial_linear.moments import from_stan
from pystaneco.models.spatial_linear.sites import same_rows

_MAX_VARIOGRAM_SITES = 5000  # twelve million pairs are plenty


def by_label(survey: Survey, variables: Mapping[str, Array]) -> dict[str, Array]:
    known = labelled(survey.effect_labels, variables["group_variance"]) if survey.effect_labels else {}
    known |= {survey.shape: variables["correlation_shape"]} if survey.shape else {}
    covariance = {label: known[label] if label in known else variables[label] for label in survey.labels}
    return labelled(survey.design.names, variables["beta"]) | covariance


def by_row(survey: Survey, columns: Mapping[str, Array]) -> pd.DataFrame:
    """Columns in the model's own order of rows, as a table in the user's."""
    return pd.DataFrame(columns, survey.fitted.index).iloc[np.argsort(survey.rows)]


def replicate_variance(survey: Survey) -> float:
    sites = survey.sites
    first = same_rows(survey.points(survey.fitted), sites.partition, sites.groups, sites.weights, survey.x)
    if not (freedom := np.sum(first != np.arange(len(first)))):
        raise InputError("No two rows share a place, all their groups and all their terms.")
    return float(np.sum((survey.y - np.bincount(first, survey.y)[first] / np.bincount(first)[first]) ** 2) / freedom)


def effects(survey: Survey, beta: Array, root: Array | None) -> Effects:
    def matrix(rows: pd.DataFrame) -> Array:
        return np.hstack([survey.design.matrix(rows), survey.bends(rows)])

    return Effects(survey.design, survey.fitted, beta, root, matrix)


def anova(survey: Survey, beta: Array, root: Array | None, marginality: bool) -> pd.DataFrame:
    """A smooth is tested whole, in place of its straight line."""
    names, owners = survey.design.names, survey.smoothed.smooth_of if survey.smoothed else np.zeros(0)
    lines = {each.term.variable.name: each.name for each in survey.smooths}
    more = {line: [names.index(line), *(len(names) + np.flatnonzero(owners == h))] for h, line in enumerate(lines)}
    return effects(survey, beta, root).anova(more, marginality).rename(index=lines)


def smooth(survey: Survey, beta: Array, root: Array | None, name: str, points: int, level: float) -> pd.DataFrame:
    terms = survey.smoothed
    assert terms is not None

    def curve(coefficients: Array) -> pd.DataFrame:
        line, bends = np.hsplit(coefficients, [len(survey.design.names)])
        return terms.curve(name, line, bends, points, level)

    if root is None:
        return curve(beta)
    # A curve is linear in its coefficients, so points that have their mean and covariance give its own exactly.
    steps = root.T * np.sqrt(len(root) - 0.5)
    table = curve(beta + np.vstack([steps, -steps]))
    lower, upper = (table["estimate"] + ndtri(share) * table["sd"] for share in tails(level))
    return table.assign(lower=lower, upper=upper)


def mean_variances(kriging: Kriging, values: Mapping[str, float]) -> pd.Series:
    """What each variance parameter adds to a row's variance, on average. Smooths count among the fixed effects."""
    survey, weights = kriging.survey, kriging.survey.sites.weights**2
    parts = pd.Series({label: values[label] for label in survey.variances}, dtype=float)
    parts = parts.drop(survey.effect_labels[len(survey.random) :])
    parts[survey.group_labels] *= weights.mean(axis=0)
    if survey.areas:
        if "island_variance" in parts:
            parts["island_variance"] *= survey.areas.islands[survey.rows].mean()
        total = sum(np.trace(matrix) for matrix in kriging.only.precision.signal) / len(survey.y)
        parts["partial_sill"] = total - parts.drop(["partial_sill", "nugget"], errors="ignore").sum()
    return parts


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


def censored_log_likelihood(survey: Survey, outputs: Outputs) -> Array:
    """For the guard: the censored program's target less its prior, from the means and covariances that results use."""
    own = outputs(["beta", "censored_value", "beta_log_density", "beta_score"], outputs=0)
    kriging = Kriging(survey, from_stan(survey, outputs, 0), np.eye(2), completed(survey, own, outputs.count))
    result = own["beta_log_density"] + np.sum(own["beta_score"] ** 2, axis=1) / 2
    for draw, fit in enumerate(kriging.regressions()):
        residual = fit.y - fit.shift - survey.x @ np.linalg.solve(survey.to_user, own["beta"][draw])
        error, variance = fit.precision.in_turn(residual)
        result[draw] += log_score(error + survey.y - fit.y, variance, survey.sides).sum()
    return result


def completed(survey: Survey, variables: Mapping[str, Array], count: int) -> Array | None:
    """The responses (draw, row), with the drawn values in place of any limits."""
    if not len(survey.censored_rows):
        return None
    responses = np.tile(survey.y, (count, 1))
    responses[:, survey.censored_rows] = variables["censored_value"]
    return responses


def require_followed(survey: Survey, outputs: Outputs, own: Program) -> None:
    """Refuse what changes in a likelihood need not show: coefficients other than those of the user's `own` program,
    or sites whose moments depend on which others are with them."""
    outputs = outputs.take(np.zeros(1, int))
    kriging = Kriging(survey, from_stan(survey, outputs, 0), np.eye(2))
    if not survey.censored:
        _require_same_coefficients(survey, kriging, outputs, own)
    sites = survey.sites[:: max(1, len(survey.y) // 24)]
    half = len(sites) // 2 + 1
    (whole, among), (part, alone) = (next(kriging.source.between(each, each)) for each in (sites, sites[:half]))
    units = np.sqrt(survey.variance) ** np.array([1] + [2] * (2 + half))[:, None]
    if not np.allclose(np.vstack([*among, whole[:half]])[:, :half] / units, np.vstack([*alone, part]) / units):
        raise InputError("a site's mean or covariance depends on which other sites are present")


def _require_same_coefficients(survey: Survey, kriging: Kriging, outputs: Outputs, own: Program) -> None:
    fit, reported = kriging.only, next(replace(outputs, program=own).each(["gram", "beta_covariance"], outputs=0))
    to_user, gram = survey.to_user, reported["gram"]
    gap = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]) + survey.least_squares - fit.coefficients
    ratios = np.diag(reported["beta_covariance"]) / fit.trend_variance(to_user)
    if not (gap @ fit.gram[:-1, :-1] @ gap < 1e-4 and np.allclose(ratios, 1, atol=1e-3)):
        raise InputError("it gives the coefficients a distribution that its outputs do not")
