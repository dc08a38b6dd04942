"""Results for many rows, worked out a few rows at a time. Each is an array whose second axis is the rows."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pystaneco.arrays import Array, chunks
from pystaneco.core.summaries import COLUMNS, by_response, summarise_draws, tails
from pystaneco.families.counts.data import Rows
from pystaneco.families.counts.distribution import Counts, MixedPoisson
from pystaneco.families.counts.outputs import CountOutputs


def in_batches(
    outputs: CountOutputs, rows: Rows, compute: Callable[[Array], Sequence[Array]], width: int = 1
) -> list[Array]:
    """What `compute` gives for rows' positions. Rows with the same zero part go together, since Stan merges them."""
    order, whole = np.lexsort([rows.regime, *rows.zero_part.T]), list[Array]()
    for part in chunks(len(rows), width * outputs.outputs.count * len(outputs.program.data.parts) // 2):
        found = compute(some := np.sort(order[part]))
        whole = whole or [np.empty((len(each), len(rows), *each.shape[2:]), each.dtype) for each in found]
        for array, each in zip(whole, found, strict=True):
            array[:, some] = each
    return whole


def of_distribution(outputs: CountOutputs, rows: Rows, compute: Callable[[Counts], Array], width: int = 1) -> Array:
    return in_batches(outputs, rows, lambda some: [compute(outputs.distribution(rows.take(some)))], width)[0]


def given(outputs: CountOutputs, rows: Rows, counts: Array, compute: Callable[[MixedPoisson], Array]) -> Array:
    """The same for new counts in rows whose noise is as these counts imply."""
    return in_batches(outputs, rows, lambda some: [compute(outputs.given(rows.take(some), counts[some]))], 4)[0]


def summary(draws: Array, level: float) -> Array:
    """From (draw, row, item) to (column, row, item)."""
    return summarise_draws(draws.reshape(len(draws), -1), level).to_numpy().T.reshape(-1, *draws.shape[1:])


def side_by_side(summaries: Array, names: list[str], index: pd.Index) -> pd.DataFrame:
    return by_response({name: pd.DataFrame(summaries[..., j].T, index, COLUMNS) for j, name in enumerate(names)})


def moments(counts: Counts) -> Array:
    """The posterior predictive mean and variance."""
    means = counts.mean()
    return np.array([means.mean(axis=0), counts.variance().mean(axis=0) + means.var(axis=0)])


def prediction(counts: Counts, level: float, rng: np.random.Generator) -> Array:
    ends = np.quantile(counts.draw(rng, common=True), tails(level), axis=0, method="inverted_cdf")
    mean, variance = moments(counts)
    return np.array([mean, np.sqrt(variance), *ends])


def correlations(counts: Counts) -> Array:
    """Between each pair of responses' counts, (draw, row, pair)."""
    sds = np.sqrt(counts.variance())
    pairs = combinations(range(sds.shape[2]), 2)
    return np.stack([counts.covariance(a, b) / (sds[..., a] * sds[..., b]) for a, b in pairs], axis=-1)


def quantile_residuals(outputs: CountOutputs, rows: Rows, observed: Array, rng: np.random.Generator) -> Array:
    def ranks(some: Array) -> list[Array]:
        excess = outputs.distribution(rows.take(some)).draw(rng) - observed[some]
        return [np.array([np.sum(excess < 0, axis=0), np.sum(excess == 0, axis=0)])]

    below, equal = in_batches(outputs, rows, ranks)[0]
    return ndtri((below + rng.random(below.shape) * (equal + 1)) / (outputs.outputs.count + 1))


def latent(outputs: CountOutputs, rows: Rows, counts: Array, rng: np.random.Generator) -> list[Array]:
    """Draws of the shared counts and of the structural zeros, and the latter's mean chance (1, row, part)."""

    def draw(some: Array) -> list[Array]:
        shared, structural, chance = outputs.latent(rows.take(some), counts[some], rng)
        return [shared, structural, chance.mean(axis=0, keepdims=True)]

    return in_batches(outputs, rows, draw, 2 ** counts.shape[1] if outputs.program.joint else 1)
