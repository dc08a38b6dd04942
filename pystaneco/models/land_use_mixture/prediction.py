"""Predictive distributions, as mixtures of normals over draws and land uses."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr, softmax

from pystaneco.arrays import Array, chunks
from pystaneco.core.normals import normal_log_density
from pystaneco.core.summaries import summarise_normals
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import listing
from pystaneco.inputs.coordinates import warn_if_far
from pystaneco.models.land_use_mixture.catchments import read_shares
from pystaneco.models.land_use_mixture.potts import draw_category, log_of

if TYPE_CHECKING:
    from pystaneco.models.land_use_mixture.fit import LandUseMixtureFit
    from pystaneco.models.land_use_mixture.model import LandUseMixture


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

    def log_density(self, values: Array) -> Array:
        each = normal_log_density(values - self.mean, self.variance)
        return logsumexp(each + log_of(self.weight)[..., None], axis=1)

    def draw(self, rng: np.random.Generator) -> Array:
        chosen = np.arange(len(self.weight)), draw_category(log_of(self.weight), rng)
        return rng.normal(self.mean[chosen], np.sqrt(self.variance[chosen]))


def locate(model: "LandUseMixture", new: pd.DataFrame) -> tuple[Array, Array]:
    """Each row's position among the model's sites, or -1 for another site; and each row's shares."""
    site = model._catchments.names.get_indexer(new[model._site]) if model._site in new else np.full(len(new), -1)
    shares = model._catchments.shares[site]
    if (site < 0).any():
        if absent := [use for use in model._land_uses if use not in new]:
            which = f"Sites {listing(new[model._site][site < 0].unique())}" if model._site in new else "The rows"
            raise InputError(f"{which} are not among the model's sites, so they need the shares {listing(absent)}.")
        shares[site < 0] = read_shares(new[site < 0], model._land_uses)
    return site, shares


def mixtures(fit: "LandUseMixtureFit", new: pd.DataFrame, noisy: bool, index: Array) -> Iterator[Mixture]:
    """The predictions for `new`, a site at a time."""
    model = fit.model
    steps = model._grid.steps(model._clock.read(new))
    noise = fit._noise(index) * noisy
    for rows, weight, labels, effects, spread in _sites(fit, new, index):
        draw = np.arange(len(index))[:, None]
        for part in chunks(len(rows), 4 * noise.size):
            trend, season = (curve[draw, :, labels] for curve in fit._curves(index, steps[rows[part]]))
            drift = fit._draws("trend_variance", index)[:, None, None] * model._grid.trend_drift(steps[rows[part]])
            level, stretch, swing = effects.T[..., None, None]
            mean = fit._draws("baseline", index)[draw, labels, None] + level
            mean = mean + (1 + stretch) * trend + (1 + swing) * season
            of_level, of_stretch, of_swing = spread.T[..., None, None]
            variance = of_level + of_stretch * trend**2 + of_swing * season**2 + noise[draw, labels, None]
            yield Mixture(rows[part], weight, mean, variance + ((1 + stretch) ** 2 + of_stretch) * drift)


def _sites(fit: "LandUseMixtureFit", new: pd.DataFrame, index: Array) -> Iterator[tuple[Array, ...]]:
    """For each site in `new`: its rows, its components' weights and labels, and its effects' means and variances."""
    model, nothing = fit.model, np.zeros((len(index), 3))
    site, shares = locate(model, new)
    points = _new_points(model, new, site < 0)
    group = np.unique(np.column_stack([site, shares, points]), axis=0, return_inverse=True)[1].ravel()
    for rows in pd.Series(group).groupby(group).indices.values():
        own = site[rows[0]]
        if own in model._series.monitored:
            labels, effects = (fit._draws(name)[index, own] for name in ("land_use", "site_effect"))
            yield rows, np.ones((len(index), 1)), labels[:, None], effects, nothing
            continue
        if own >= 0:
            neighbours = model._potts.adjacency[[own]].indices
        else:
            neighbours = model._catchments.neighbours_of(points[rows[0]]) if points.size else np.empty(0, int)
        votes = fit._membership(index, neighbours).sum(axis=1)
        weight = softmax(log_of(shares[rows[0]]) + fit._draws("coupling", index)[:, None] * votes, axis=1)
        yield rows, weight, np.arange(weight.shape[1])[None], nothing, fit._draws("effect_variance", index)


def _new_points(model: "LandUseMixture", new: pd.DataFrame, unknown: Array) -> Array:
    """The places of the `unknown` rows, if places decide their neighbours; otherwise no columns."""
    if not unknown.any() or not model._spatial:
        return np.empty((len(new), 0))
    if model._edges is not None or model._coordinates is None:
        warn("The graph does not hold the new sites, so their shares alone predict them. Add them to sites and graph.")
        return np.empty((len(new), 0))
    points = np.zeros((len(new), len(model._coordinates.names)))
    points[unknown] = model._coordinates.read(new[unknown])
    warn_if_far(points[unknown], model._row_positions())
    return points
