"""Normal densities, and predictions that are mixtures of normals."""

import numpy as np

from pystaneco.arrays import Array


def normal_log_density(error: Array, variance: Array) -> Array:
    return -0.5 * (np.log(2 * np.pi * variance) + error**2 / variance)


def held_out_normals(
    values: Array, mean: Array, variance: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """What `Fit._held_out` gives, for one response that is an equal mixture of normals (component, row)."""
    component = np.arange(count) % len(mean)
    draws = rng.normal(mean[component], np.sqrt(variance[component]))
    return draws[..., None], normal_log_density(values - mean, variance)
