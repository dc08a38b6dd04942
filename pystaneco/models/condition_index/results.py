"""Tables from draws: ranks, and how closely each metric follows condition (the source's section 4)."""

from itertools import pairwise

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.summaries import summarise_draws, tails
from pystaneco.models.condition_index.measurement import Measurement
from pystaneco.models.condition_index.metrics import Metric


def ranks(values: Array, reference: Array, level: float, share: float) -> pd.DataFrame:
    """Each column's rank among the `reference` sites, which it joins unless it is one of them. Rank 1 is highest."""
    ordered = np.sort(reference, axis=1)
    rounding = 1e-11 * np.abs(ordered).max()
    at_or_below = [np.searchsorted(sites, own + rounding) for sites, own in zip(ordered, values, strict=True)]
    rank = 1 + ordered.shape[1] - np.array(at_or_below)
    count = ordered.shape[1] + (np.searchsorted(ordered[0], values[0] - rounding) == at_or_below[0])
    lower, upper = np.quantile(rank, tails(level), axis=0, method="inverted_cdf")
    places = np.maximum(np.floor(share * count + 1e-9), 1)
    chances = {"p_top": np.mean(rank <= places, axis=0), "p_bottom": np.mean(rank > count - places, axis=0)}
    return pd.DataFrame({"rank": rank.mean(axis=0), "rank_lower": lower, "rank_upper": upper} | chances)


def correlations(latent: Array, condition: Array) -> tuple[Array, Array]:
    """For each draw: every metric's correlation with condition over the rows, and the R² of all together."""
    both = np.concatenate([latent, condition[..., None]], axis=-1)
    both = (both - both.mean(axis=1, keepdims=True)) / both.std(axis=1, keepdims=True)
    matrix = both.transpose(0, 2, 1) @ both / both.shape[1]
    cross = matrix[:, :-1, -1]
    return cross, np.einsum("dj,djk,dk->d", cross, np.linalg.pinv(matrix[:, :-1, :-1], hermitian=True), cross)


def weights(correlation: Array, names: list[str], level: float) -> pd.DataFrame:
    contribution = np.abs(correlation) / np.abs(correlation).sum(axis=1, keepdims=True)
    table = pd.DataFrame(index=pd.Index(names, name="metric"))
    for name, draws in (("correlation", correlation), ("contribution", contribution)):
        table[[name, f"{name}_lower", f"{name}_upper"]] = summarise_draws(draws, level).drop(columns="sd").to_numpy()
    return table


def boundaries(metrics: list[Metric], condition: Measurement, parts: list[Measurement], level: float) -> pd.DataFrame:
    """For one row: the condition at which each ordinal metric is as likely to be above a boundary as below it."""
    scales, tables = {metric.scale.levels for metric in metrics if metric.scale}, []
    for metric, part in zip(metrics, parts, strict=True):
        if part.edges is not None and metric.scale:
            places = condition.mean((part.edges[:, 1:-1] - part.base) / part.gain)
            table = summarise_draws(places, level).assign(estimate=np.median(places, axis=0))
            levels = metric.scale.levels if len(scales) == 1 else range(len(metric.scale.levels))  # one legend
            tables.append(table.assign(metric=metric.name, boundary=[f"{a} | {b}" for a, b in pairwise(levels)]))
    return pd.concat(tables)


def weak_metrics(parts: list[Measurement], field: Array, values: Array, names: list[str]) -> list[str]:
    signal = np.array([part.mean(field).std(axis=1) / part.noise_sd[:, 0] for part in parts])
    strength = np.median(signal / np.hypot(1, signal), axis=1)
    best, evidence = int(np.argmax(strength)), strength * np.sqrt(np.sum(~np.isnan(values), axis=0))
    if np.sum(evidence >= 2) < 2:
        return [
            "No two metrics clearly vary together: they share no condition that these data can show, so the ranks "
            "and weights mean little. Add sites, or metrics that measure the same thing."
        ]
    if evidence[0] >= 3 or strength[best] < 2 * strength[0]:
        return []
    return [
        f"The first metric, {names[0]!r}, is too weak to fix the sign and scale of condition (its "
        f"correlation is {strength[0]:.2f}). Put {names[best]!r} first in the formula."
    ]
