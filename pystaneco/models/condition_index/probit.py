"""A standard normal variable between two limits, accurate far into the tails."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from pystaneco.arrays import Array


def log_interval(low: Array, high: Array) -> Array:
    """log P(low < Z < high)."""
    near, far = log_ndtr(np.minimum(high, -low)), log_ndtr(np.minimum(low, -high))
    with np.errstate(divide="ignore"):
        return near + np.log(-np.expm1(far - near))


def truncated_quantile(low: Array, high: Array, share: Array | float) -> Array:
    """The value with this share of the interval's probability below it."""
    flipped = low > -high
    share = np.where(flipped, 1 - share, share)
    near, far = log_ndtr(np.minimum(high, -low)), log_ndtr(np.minimum(low, -high))
    value = ndtri_exp(near + np.log(share + (1 - share) * np.exp(far - near)))
    return np.where(flipped, -value, value)


def truncated_moments(low: Array, high: Array) -> tuple[Array, Array]:
    """The mean and variance of Z, given that it is in the interval."""
    log_mass = log_interval(low, high) + 0.5 * np.log(2 * np.pi)
    low, high = np.clip(low, -1e6, 1e6), np.clip(high, -1e6, 1e6)
    at_low, at_high = np.exp(-0.5 * low**2 - log_mass), np.exp(-0.5 * high**2 - log_mass)
    mean = at_low - at_high
    return mean, np.clip(1 + low * at_low - high * at_high - mean**2, 0, 1)
