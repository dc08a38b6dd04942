"""The metrics where condition is uncertain: normal, with a mean and variance for each (draw, row)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import logsumexp, ndtr, ndtri

from pystaneco.arrays import Array
from pystaneco.core.summaries import summarise_classes, summarise_draws, summarise_normals
from pystaneco.models.condition_index.measurement import Measurement

Visit = tuple[Array, Array]
"""The mean of condition (draw, row), and the metrics' values (row, metric)."""

_NODES, _NEWTON_STEPS = 15, 6


def shared_draws(mean: Array, variance: Array) -> Array:
    """One value for each draw. Every row uses the same normal scores, so that none depends on another."""
    scores = ndtri((np.arange(len(mean)) + 0.5) / len(mean))
    return mean + np.sqrt(variance) * np.random.default_rng(0).permutation(scores)[:, None]


def summarise_condition(mean: Array, variance: Array, level: float) -> pd.DataFrame:
    """Rows at fitted sites have plain draws; the others are mixtures of normals."""
    table, spread = summarise_draws(mean, level), np.any(variance > 0, axis=0)
    if spread.any():
        table.loc[spread] = summarise_normals(mean[:, spread], variance[:, spread], level).to_numpy()
    return table


def class_probabilities(part: Measurement, mean: Array, variance: Array) -> Array:
    """The chance of each class, (row, class)."""
    assert part.edges is not None
    centre, spread = part.mean(mean), part.sd(variance)
    below = [ndtr((edge[:, None] - centre) / spread).mean(axis=0) for edge in part.edges.T]
    return np.diff(below, axis=0).T


def summarise_metric(part: Measurement, mean: Array, variance: Array, target: str, level: float) -> pd.DataFrame:
    """A new value of the metric, or its expectation. Classes count from 0."""
    if part.edges is None:
        spread = part.sd(variance) ** 2 if target == "observation" else part.loading**2 * variance
        return summarise_condition(part.mean(mean), spread, level)
    classes = summarise_classes(class_probabilities(part, mean, variance), level)
    if target == "observation":
        return classes
    centre = part.mean(shared_draws(mean, variance))
    expected = np.sum([ndtr((centre - edge[:, None]) / part.noise_sd) for edge in part.edges.T[1:-1]], axis=0)
    return summarise_draws(expected, level).assign(estimate=classes["estimate"])


def integrated_log_likelihood(parts: list[Measurement], visits: Sequence[Visit], variance: Array) -> Array:
    """The joint log likelihood of visits whose conditions share one normal deviation from their means.

    The integral is by Gauss-Hermite quadrature about the peak of the integrand, which is log-concave.
    """
    terms = [
        (part, mean, column)
        for mean, values in visits
        for part, column in zip(parts, values.T, strict=True)
        if not np.isnan(column).all()
    ]
    sd, peak = np.sqrt(variance), np.zeros(variance.shape)
    for _ in range(_NEWTON_STEPS):
        slope, bend = sum((part.derivatives(m + sd * peak, y) for part, m, y in terms), np.zeros((2, 1, 1)))
        precision = 1 + variance * bend
        peak += (sd * slope - peak) / precision
    logs = []
    for node, weight in zip(*np.polynomial.hermite_e.hermegauss(_NODES), strict=True):
        z = peak + node / np.sqrt(precision)
        likelihood = sum(part.log_likelihood(mean + sd * z, column) for part, mean, column in terms)
        logs.append(likelihood + np.log(weight) + (node**2 - z**2) / 2)
    return logsumexp(logs, axis=0) - 0.5 * np.log(2 * np.pi * precision)


def given_other_visits(parts: list[Measurement], visits: Visit, variance: Array, site: Array) -> Array:
    """Each row's integrated log likelihood, given the other rows at its site."""
    mean, values = visits
    counts, result = np.bincount(site)[site], np.empty(mean.shape)
    for count in np.unique(counts):
        rows = np.flatnonzero(counts == count)
        slots = rows[np.argsort(site[rows], kind="stable")].reshape(-1, count).T
        own, spread = [(mean[:, slot], values[slot]) for slot in slots], variance[:, slots[0]]
        together = integrated_log_likelihood(parts, own, spread)
        for k, slot in enumerate(slots):
            others = own[:k] + own[k + 1 :]
            result[:, slot] = together - (integrated_log_likelihood(parts, others, spread) if others else 0)
    return result
