"""What censored rows need: a first guess at their values, and their scores."""

import numpy as np
from scipy.special import log_ndtr

from pystaneco.arrays import Array
from pystaneco.core.normals import normal_log_density


def guess(x: Array, y: Array, sides: Array) -> tuple[Array, float]:
    """The responses with each limit replaced by an expected value, and the variance about their regression on `x`.

    It takes the rows as independent, and serves only to scale priors and start from.
    """
    hat, values = np.linalg.pinv(x), y
    variance = least = 1e-12 * float(np.var(y)) or 1.0
    unseen = 0.0
    for _ in range(60):
        mean = x @ (hat @ values)
        variance = max(float(np.mean((values - mean) ** 2)) + unseen, least)
        room = sides * (y - mean) / np.sqrt(variance)
        hazard = np.exp(normal_log_density(room, np.ones(1)) - log_ndtr(room))
        values = np.where(sides == 0, y, mean - sides * np.sqrt(variance) * hazard)
        unseen = variance * float(np.mean(np.abs(sides) * np.clip(1 - hazard * (room + hazard), 0, 1)))
    return values, variance


def log_score(error: Array, variance: Array, sides: Array) -> Array:
    """The log density of a measured value, or the log chance of lying beyond a limit. `error` is of either."""
    if not sides.any():
        return normal_log_density(error, variance)
    return np.where(sides == 0, normal_log_density(error, variance), log_ndtr(sides * error / np.sqrt(variance)))


def as_reported(draws: Array, limits: Array, sides: Array) -> Array:
    """Draws (draw, row) in which any value beyond a censored row's limit is that limit."""
    return np.where(sides * (limits - draws) > 0, limits, draws)
