"""What the latent mean `mu` implies for a site. The observed probabilities restate stan/functions/abundance.stan.

`mu` is (draw, cell), `cuts` is (draw, class - 1) and starts at zero, and `available` is by cell.
"""

import numpy as np
from scipy.special import erfcx, ndtr

from pystaneco.arrays import Array

KINDS = ("potential", "transformed", "observed")
ZERO_CAUSES = ("missed", "unsuitable", "transformed")

_ROOT_2 = np.sqrt(2)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_ANGLES = (1 + _NODES) * np.pi / 8


def probabilities(kind: str, mu: Array, cuts: Array, available: Array) -> Array:
    """The chance of each class, as (class, draw, cell)."""
    bounds = cuts.T[:, :, None]
    if kind == "observed":
        dependence = np.array([_dependence_term(mu, bound) for bound in bounds])
        dependence[:-1] -= dependence[1:].copy()
        present = np.maximum(ndtr(mu) * _intervals((bounds - mu) / _ROOT_2)[1:] + dependence, 0)
        chances = np.concatenate([_recorded_absent(mu)[None], present])
    else:
        chances = _intervals(bounds - mu)
    if kind != "potential":
        chances *= available
        chances[0] += 1 - available
    return chances


def _intervals(bounds: Array) -> Array:
    """The standard normal's mass below, between and above the bounds, each taken from its nearer tail."""
    above = bounds > 0
    signed_tail = np.where(above, -1, 1) * ndtr(-np.abs(bounds))
    return np.diff(signed_tail, axis=0, prepend=0, append=0) + np.diff(above, axis=0, prepend=False, append=True)


def _dependence_term(mu: Array, cut: Array) -> Array:
    k = (mu - cut) / _ROOT_2
    squares, product = (mu**2 + k**2) / 2, mu * k
    total = np.zeros(k.shape)
    for angle, weight in zip(_ANGLES, _WEIGHTS, strict=True):
        total += weight / 16 * np.exp((product * np.sin(angle) - squares) / np.cos(angle) ** 2)
    return total


def _recorded_absent(mu: Array) -> Array:
    below = ndtr(-mu / _ROOT_2)
    return (ndtr(-mu) + below * (2 - below)) / 2


def zero_causes(mu: Array, available: Array) -> Array:
    """Given a recorded absence, the chance of each of `ZERO_CAUSES`, as (cause, draw, cell)."""
    mu = np.minimum(mu, 40)  # beyond this, every cause underflows on untransformed land
    unsuitable = ndtr(-mu)
    joint = np.array(
        [available * np.maximum(_recorded_absent(mu) - unsuitable, 0), unsuitable, (1 - available) * ndtr(mu)]
    )
    return joint / joint.sum(axis=0)


def transformed_latent(mu: Array, available: Array) -> Array:
    """The mean of z_T, which is z_P on untransformed land and z_P less the normal hazard at z_P elsewhere."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    grid = np.arange(-12, 60, 1 / 128)
    hazard = np.sqrt(2 / np.pi) / erfcx((grid[:, None] + nodes) / _ROOT_2) @ weights / weights.sum()
    return mu - (1 - available) * (np.interp(mu, grid, hazard) + np.maximum(mu - grid[-1], 0))


def draw_classes(mu: Array, cuts: Array, available: Array, rng: np.random.Generator) -> Array:
    """Recorded classes (draw, site), by way of the three latent stages."""
    potential = mu + rng.standard_normal(mu.shape)
    present = (potential > 0) & (rng.random(mu.shape) < available)
    recorded = potential + rng.standard_normal(mu.shape)
    return present * np.sum(recorded > cuts.T[:, :, None], axis=0, dtype=float)
