"""Tables of `estimate`, `sd`, `lower` and `upper`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pystaneco.arrays import Array, chunks
from pystaneco.inputs.checks import fraction

COLUMNS = ["estimate", "sd", "lower", "upper"]


def tails(level: float) -> tuple[float, float]:
    """The probabilities at the ends of a central interval."""
    level = fraction(level, "level")
    return (1 - level) / 2, (1 + level) / 2


def summarise_draws(draws: Array, level: float = 0.95, index: Any = None) -> pd.DataFrame:
    """The mean, standard deviation and central interval of each column of (draw, item)."""
    table = np.empty((draws.shape[1], 4))
    for part in chunks(draws.shape[1], len(draws)):
        values = draws[:, part]
        spread = values.std(axis=0, ddof=1) if len(draws) > 1 else np.full(values.shape[1], np.nan)
        table[part] = np.column_stack([values.mean(axis=0), spread, *np.quantile(values, tails(level), axis=0)])
    return pd.DataFrame(table, index=index, columns=COLUMNS)


def summarise_normals(
    means: Array, variances: Array, level: float = 0.95, index: Any = None, weights: Array | None = None
) -> pd.DataFrame:
    """The same for a mixture of normals (component, item), exactly: no item depends on another."""
    table = np.empty((means.shape[1], 4))
    shares = np.full(len(means), 1 / len(means)) if weights is None else weights / weights.sum()
    for part in chunks(means.shape[1], len(means)):
        mean, sd = means[:, part], np.sqrt(np.maximum(np.broadcast_to(variances, means.shape)[:, part], 0))
        centre = shares @ mean
        spread = np.sqrt(shares @ ((mean - centre) ** 2 + sd**2))
        ends = [_mixture_quantile(mean, sd, shares, probability) for probability in tails(level)]
        table[part] = np.column_stack([centre, spread, *ends])
    return pd.DataFrame(table, index=index, columns=COLUMNS)


def _mixture_quantile(mean: Array, sd: Array, shares: Array, probability: float) -> Array:
    """Newton's method, kept inside a shrinking bracket."""
    own = mean + sd * ndtri(probability)
    low, high, point = own.min(axis=0), own.max(axis=0), shares @ own
    tolerance = 1e-10 * (high - low) + 1e-14 * np.abs(point)
    active = np.flatnonzero(high - low > tolerance)
    for _ in range(80):
        if not len(active):
            break
        at, spread = point[active], np.maximum(sd[:, active], 1e-150)
        z = np.clip((at - mean[:, active]) / spread, -40, 40)
        excess = shares @ ndtr(z) - probability
        low[active], high[active] = (
            np.where(excess < 0, at, low[active]),
            np.where(excess < 0, high[active], at),
        )
        density = shares @ (np.exp(-(z**2) / 2) / spread) / np.sqrt(2 * np.pi)
        newton = at - excess / np.maximum(density, 1e-300)
        inside = (newton >= low[active]) & (newton <= high[active])
        point[active] = np.where(inside, newton, (low[active] + high[active]) / 2)
        active = active[np.abs(point[active] - at) > tolerance[active]]
    return point


def summarise_classes(chances: Array, level: float = 0.95, index: Any = None) -> pd.DataFrame:
    """The same for classes that count from 0, from their chances (item, class)."""
    codes = np.arange(chances.shape[1])
    mean = chances @ codes
    sd = np.sqrt(np.sum(chances * (codes - mean[:, None]) ** 2, axis=1))
    ends = [np.sum(chances[:, :-1].cumsum(axis=1) < share, axis=1) for share in tails(level)]
    return pd.DataFrame(np.column_stack([mean, sd, *ends]), index, COLUMNS)


def quantile_residuals(y: Array, replicates: Array, rng: np.random.Generator) -> Array:
    """Normal scores of each value's rank among its replicates (draw, ...), with ties broken at random."""
    below = np.sum(replicates < y, axis=0)
    tied = np.sum(replicates == y, axis=0)
    return np.where(np.isnan(y), np.nan, ndtri((below + rng.random(y.shape) * (tied + 1)) / (len(replicates) + 1)))


def by_response(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """One table as it is; several side by side, so that `result["estimate"]` is rows by responses."""
    if len(tables) == 1:
        return next(iter(tables.values()))
    first = next(iter(tables.values()))
    columns = {(name, key): table[name].to_numpy() for name in first.columns for key, table in tables.items()}
    return pd.DataFrame(columns, index=first.index).rename_axis(columns=[None, "response"])


def labelled(labels: Sequence[str], draws: Array) -> dict[str, Array]:
    """Draws (chain, draw, item) by each item's label."""
    return {label: draws[..., position] for position, label in enumerate(labels)}


def elements(name: str, draws: Array) -> dict[str, Array]:
    """Draws (chain, draw, ...) of a Stan variable by Stan's own labels, such as `theta[2,1]`."""
    if draws.ndim == 2:
        return {name: draws}
    return {
        f"{name}[{','.join(str(i + 1) for i in index)}]": draws[(..., *index)] for index in np.ndindex(draws.shape[2:])
    }
