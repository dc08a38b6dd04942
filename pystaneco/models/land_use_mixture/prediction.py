"""Predictive distributions, as mixtures of normals over draws and land uses."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr, softmax

from pystaneco.arrays import Array, chunks
from pystaneco.core.summaries import COLUMNS, summarise_normals
from pystaneco.errors import InputError, warn
from pystaneco.inputs.censoring import CensoredResponse
from pystaneco.inputs.checks import numbers
from pystaneco.inputs.coordinates import warn_if_far
from pystaneco.inputs.formulas import Response
from pystaneco.models.land_use_mixture.data import Network
from pystaneco.models.land_use_mixture.potts import draw_category, log_of
from pystaneco.models.land_use_mixture.results import Posterior, log_score


@dataclass(frozen=True)
class Mixture:
    """The prediction for some `rows` at one site. `mean` and `variance` are (draw, component, row)."""

    rows: Array
    weight: Array
    """(draw, component), summing to one in each draw."""
    mean: Array
    variance: Array

    def summary(self, level: float) -> Array:
        possible = self.weight > 0
        table = summarise_normals(self.mean[possible], self.variance[possible], level, weights=self.weight[possible])
        return table.to_numpy()

    def chance_above(self, limit: Array) -> Array:
        above = ndtr((self.mean - limit) / np.maximum(np.sqrt(self.variance), 1e-150))
        return np.tensordot(self.weight, above) / len(self.weight)

    def log_density(self, values: Array, sides: Array) -> Array:
        each = log_score(values - self.mean, self.variance, sides)
        return logsumexp(each + log_of(self.weight)[..., None], axis=1)

    def draw(self, rng: np.random.Generator) -> Array:
        chosen = np.arange(len(self.weight)), draw_category(log_of(self.weight), rng)
        return rng.normal(self.mean[chosen], np.sqrt(self.variance[chosen]))


def predict(posterior: Posterior, new: pd.DataFrame, noisy: bool, level: float) -> pd.DataFrame:
    table = np.empty((len(new), len(COLUMNS)))
    for mixture in mixtures(posterior, new, noisy, posterior.thinned()):
        table[mixture.rows] = mixture.summary(level)
    return pd.DataFrame(table, new.index, COLUMNS)


def transformed_limits(response: Response, table: pd.DataFrame, limit: float | str) -> Array:
    """Each row's limit on the response's scale."""
    response = response.plain if isinstance(response, CensoredResponse) else response
    if not isinstance(limit, str) and not (isinstance(limit, Real) and np.isfinite(float(limit))):
        raise InputError(f"limit must be a number or a column's name, not {limit!r}.")
    try:  # the transforms that can be undone all increase
        response.write(table.iloc[:0], np.empty(0))
    except InputError:
        raise InputError(f"A limit cannot be put on the scale of {response.name!r}. Make that a column.") from None
    values = numbers(table, limit) if isinstance(limit, str) else float(limit)
    try:
        return response.read(pd.DataFrame({response.columns[0]: values}, index=table.index))
    except InputError:
        units = f"Give it in the units of {response.columns[0]!r}."
        raise InputError(f"The limit {limit!r} has no finite {response.name}. {units}") from None


def mixtures(posterior: Posterior, new: pd.DataFrame, noisy: bool, index: Array) -> Iterator[Mixture]:
    """The predictions for `new`, a site at a time."""
    network, read = posterior.network, posterior.reader(index)
    steps, (site, shares) = network.steps(new), network.locate(new)
    x, doubt = network.terms(new, site), network.covariates.doubt
    points, columns = _new_points(network, new, site < 0), _columns(posterior.inputs.columns, site, new)
    keys = np.column_stack([site, shares, points, *posterior.inputs.extra.read(columns).values()])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    rows_of, width = pd.Series(group.ravel()).groupby(group.ravel()).indices, 4 * len(index) * shares.shape[1]
    for batch in chunks(len(first), width):
        classes = read(shares[first[batch]], columns.iloc[first[batch]])
        for place, row in enumerate(first[batch]):
            sampled, own = site[row] in network.series.monitored, rows_of[batch.start + place]
            state = posterior.site(classes, index, site[row] if sampled else -1)
            weight = (
                np.ones((len(index), 1)) if sampled else _chances(posterior, index, site[row], shares[row], points[row])
            )
            for rows in (own[part] for part in chunks(len(own), width)):
                mean, variance, noise = classes.at(place, state, steps[rows], x[rows], doubt)
                yield Mixture(rows, weight, mean, variance + noisy * noise)


def _chances(posterior: Posterior, index: Array, site: int, shares: Array, point: Array) -> Array:
    """The chance of each label (draw, land use) at a site without samples."""
    network = posterior.network
    if site >= 0:
        neighbours = network.potts.adjacency[[site]].indices
    else:
        neighbours = network.catchments.neighbours_of(point) if point.size else np.empty(0, int)
    votes = posterior.membership(index, neighbours).sum(axis=1)
    return softmax(log_of(network.weights(shares)) + posterior.draws["coupling"][index, None] * votes, axis=1)


def _columns(known: pd.DataFrame, site: Array, new: pd.DataFrame) -> pd.DataFrame:
    """The columns that an edit reads: a site's own where the model has them, and otherwise the row's."""
    table = known.astype(object).reindex(site).set_axis(new.index)
    for name in table.columns.intersection(new.columns):
        table[name] = np.where(table[name].isna(), new[name].astype(object), table[name])
    return table


def _new_points(network: Network, new: pd.DataFrame, unknown: Array) -> Array:
    """The places of the `unknown` rows, if places decide their neighbours; otherwise no columns."""
    if not unknown.any() or not network.spatial:
        return np.empty((len(new), 0))
    if network.edges is not None or network.coordinates is None or network.catchments.points is None:
        warn("The graph does not hold the new sites, so their shares alone predict them. Add them to sites and graph.")
        return np.empty((len(new), 0))
    points = np.zeros((len(new), len(network.coordinates.names)))
    points[unknown] = network.coordinates.read(new[unknown])
    warn_if_far(points[unknown], network.catchments.points[network.row_site])
    return points
