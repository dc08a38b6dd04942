"""Distances, and the five correlations of `stan/functions/covariance.stan`, which large maps need faster."""

import numpy as np

from pystaneco.arrays import Array

# The position in this list, from 1, is the code that Stan takes.
CORRELATIONS = ("exponential", "gaussian", "spherical", "matern32", "matern52")


def distances(first: Array, second: Array) -> Array:
    """Distances between points (..., m, axis) and (..., n, axis), as (..., m, n)."""
    squares = (first[..., :, None, 0] - second[..., None, :, 0]) ** 2.0
    for axis in range(1, first.shape[-1]):
        squares += (first[..., :, None, axis] - second[..., None, :, axis]) ** 2
    return np.sqrt(squares, out=squares)


def correlation(kind: str, scaled_distance: Array) -> Array:
    """The correlation at `scaled_distance`, which is distance over range."""
    if kind == "exponential":
        return np.exp(-scaled_distance)
    if kind == "gaussian":
        return np.exp(-(scaled_distance**2))
    if kind == "spherical":
        h = np.minimum(scaled_distance, 1)
        return 1 - 1.5 * h + 0.5 * h**3
    if kind == "matern32":
        h = np.sqrt(3) * scaled_distance
        return (1 + h) * np.exp(-h)
    h = np.sqrt(5) * scaled_distance
    return (1 + h + h**2 / 3) * np.exp(-h)


def extent(points: Array) -> float:
    """The diagonal of the points' bounding box."""
    return float(np.linalg.norm(np.ptp(points, axis=0)))
