"""Ranks of draws of condition. Rank 1 is the highest."""

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.summaries import tails


def ranks_among(values: Array, reference: Array) -> Array:
    """One more than the number of `reference` sites above each value, draw by draw."""
    ordered = np.sort(reference, axis=1)
    at_or_below = [np.searchsorted(sites, own, side="right") for sites, own in zip(ordered, values, strict=True)]
    return 1 + ordered.shape[1] - np.array(at_or_below)


def summarise_ranks(ranks: Array, count: Array, level: float, share: float) -> pd.DataFrame:
    """Each column's mean rank and its interval, and the chance of the top and bottom `share` of `count` sites."""
    lower, upper = np.quantile(ranks, tails(level), axis=0, method="inverted_cdf")
    places = np.maximum(np.floor(share * count + 1e-9), 1)
    return pd.DataFrame(
        {
            "rank": ranks.mean(axis=0),
            "rank_lower": lower,
            "rank_upper": upper,
            "p_top": np.mean(ranks <= places, axis=0),
            "p_bottom": np.mean(ranks > count - places, axis=0),
        }
    )
