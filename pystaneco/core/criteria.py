"""Information criteria and predictive loss, from arrays."""

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pystaneco.arrays import Array, chunks
from pystaneco.core.diagnostics import smoothed_weights
from pystaneco.errors import InputError


def psis_loo(log_likelihood: Array) -> pd.DataFrame:
    """For each column of (draw, observation): `elpd`, its effective parameters `p`, and its `pareto_k`."""
    draws, count = log_likelihood.shape
    if draws < 50:
        raise InputError(f"PSIS-LOO needs at least 50 draws, and this fit has {draws}.")
    table = np.empty((count, 3))
    for part in chunks(count, draws):
        values = log_likelihood[:, part].T
        weights, shape = smoothed_weights(-values)
        elpd = logsumexp(values + weights, axis=1)
        table[part] = np.column_stack([elpd, logsumexp(values, axis=1) - np.log(draws) - elpd, shape])
    return pd.DataFrame(table, columns=["elpd", "p", "pareto_k"])


def predictive_loss(observed: pd.DataFrame, mean: Array, variance: Array, k: float = 1) -> pd.DataFrame:
    """Gelfand and Ghosh's loss by response, from the predictive moments (row, response).

    `G` is the squared error, `P` the predictive variance, and `D` is k/(k+1)·G + P.
    """
    if not k >= 0:
        raise InputError(f"k must be zero or more, not {k!r}.")
    values = observed.to_numpy(float)
    fit = np.nansum((values - mean) ** 2, axis=0)
    penalty = np.sum(variance, axis=0, where=~np.isnan(values))
    weight = 1 if np.isinf(k) else k / (k + 1)
    return pd.DataFrame({"G": fit, "P": penalty, "D": weight * fit + penalty}, index=observed.columns)


def crps(draws: Array, observed: Array) -> Array:
    """The continuous ranked probability score of draws (draw, ...), in its unbiased form."""
    count = len(draws)
    ranks = (2 * np.arange(count) - count + 1) / (count * (count - 1))
    return np.abs(draws - observed).mean(axis=0) - np.tensordot(ranks, np.sort(draws, axis=0), axes=1)
