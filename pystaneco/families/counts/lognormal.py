"""Poisson counts with normal noise in their log rates, the noise integrated out.

These restate `poisson_lognormal.stan`, `correlated_counts.stan` and `logit_normal_mean`, for one draw.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, gammaln, ndtri, softmax, wrightomega

from pystaneco.arrays import Array

_STEPS, _STEP = np.linspace(-14, 8, 56, retstep=True)
_TABLE_SIZE = 150


def poisson_log_mass(count: Array, log_rate: Array) -> Array:
    return count * log_rate - np.exp(log_rate) - gammaln(count + 1)


def poisson_lognormal_log_mass(count: Array, log_rate: Array, variance: float) -> Array:
    """The mass of any count is a multiple of the chance of a zero at a higher rate."""
    tilted = log_rate + variance * count
    return count * (log_rate + tilted) / 2 - gammaln(count + 1) + _zero_log_mass(tilted, variance)


def _zero_log_mass(log_rate: Array, variance: float) -> Array:
    """By quadrature; for many rates, through a spline of its results."""
    if log_rate.size <= 3 * _TABLE_SIZE:
        return _integrate_zero(log_rate, variance)
    from scipy.interpolate import CubicSpline

    low, high = np.arcsinh(np.array([log_rate.min() - 0.1, log_rate.max() + 0.1]) / 4)
    table = 4 * np.sinh(np.linspace(low, high, max(_TABLE_SIZE, int(100 * (high - low)))))
    return CubicSpline(table, _integrate_zero(table, variance))(log_rate)


def _integrate_zero(log_rate: Array, variance: float) -> Array:
    peak = wrightomega(log_rate + np.log(variance))
    noise = np.sqrt(variance / (1 + peak))[..., None] * _STEPS
    fall = (peak[..., None] * (np.expm1(noise) - noise) + noise**2 / 2) / variance
    area = np.exp(-fall).sum(axis=-1) * _STEP / np.sqrt(2 * np.pi * (1 + peak))
    return np.log(area) - peak * (peak + 2) / (2 * variance)


def logit_normal_mean(centre: Array, variance: Array) -> Array:
    """The mean of expit(centre + noise) over normal noise."""
    steps = np.linspace(-5.6, 5.6, 17)
    terms = zip(steps, softmax(-(steps**2) / 2), strict=True)
    return np.asarray(sum(weight * expit(centre + np.sqrt(variance) * step) for step, weight in terms))


@dataclass(frozen=True)
class Rule:
    """Nodes (axis, node) for standard normals, and their weights times exp(|node|²/2)."""

    node: Array
    weight: Array

    @classmethod
    def of(cls, axes: int, most: int) -> "Rule":
        """A Gauss-Hermite grid of at most `most` nodes; Sobol' points if it would have under four to an axis."""
        each = min(int((most + 0.5) ** (1 / max(axes, 1))), 60)
        if each >= 4 or axes <= 1:
            points, weights = np.polynomial.hermite_e.hermegauss(each)
            grid = np.array(list(itertools.product(range(each), repeat=axes)), dtype=int).T
            node, weight = points[grid], (weights / weights.sum())[grid].prod(axis=0)
        else:
            node = _sobol_normals(axes, most)
            weight = np.full(node.shape[1], 1 / node.shape[1])
        return cls(node, weight * np.exp(np.sum(node**2, axis=0) / 2))


def _sobol_normals(axes: int, most: int) -> Array:
    """Points in opposite pairs, with exactly the standard normal's mean and covariance."""
    from scipy.stats import qmc

    power = max(int(np.log2(most)) - 1, int(np.ceil(np.log2(2 * axes))))
    half = ndtri(qmc.Sobol(axes, seed=0).random_base2(power)).T
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    return np.hstack([half, -half])


def correlated_log_mass(counts: Array, log_rate: Array, structural: Array, root: Array, rule: Rule) -> Array:
    """The log mass of each row of counts (row, response), where NaN is missing. The noise is `root @ z`."""
    seen, count = ~np.isnan(counts), np.nan_to_num(counts)
    informative = seen & ((count > 0) | (structural == 0))
    z, mass = _adapted_nodes(_noise_equations(count, log_rate, informative, root), rule)
    counted, otherwise = seen * (1 - structural), ~seen + (seen & ~informative) * structural
    last = len(root) - 1
    for j in range(last + 1):
        y, noisy = count[:, j, None], log_rate[:, j, None] + z @ root[j, :last]
        own = poisson_log_mass(y, noisy) if j < last else poisson_lognormal_log_mass(y, noisy, root[j, j] ** 2)
        mass *= otherwise[:, j, None] + counted[:, j, None] * np.exp(own)
    return np.log(np.maximum(mass.sum(axis=1), np.finfo(float).tiny))


def _noise_equations(count: Array, log_rate: Array, informative: Array, root: Array) -> Array:
    """Each row's normal approximation to z, as (equation, row, unknown and right side), later z's eliminated."""
    variance = np.sum(root**2, axis=1)
    peak = np.zeros(count.shape)
    peak[informative] = wrightomega((log_rate + variance * count + np.log(variance))[informative])
    rate = peak / variance
    pull = count + rate * (variance * count - peak - 1)
    precision = rate @ (root.T[:, :, None] * root) + np.eye(len(root))[:, None]
    equations = np.concatenate([precision, (pull @ root).T[..., None]], axis=2)
    for j in range(len(root) - 1, 0, -1):
        equations[:j] -= (equations[j, :, :j] / equations[j, :, j, None]).T[..., None] * equations[j]
    return equations


def _adapted_nodes(equations: Array, rule: Rule) -> tuple[Array, Array]:
    """Each row's nodes (row, node, axis) and weights (row, node)."""
    z = np.zeros((equations.shape[1], *rule.node.T.shape))
    weight = np.tile(rule.weight, (len(z), 1))
    for j, node in enumerate(rule.node):
        precision = equations[j, :, j, None]
        earlier = np.einsum("rnk,rk->rn", z[..., :j], equations[j, :, :j])
        z[..., j] = (equations[j, :, -1:] - earlier) / precision + node / np.sqrt(precision)
        weight *= np.exp(-(z[..., j] ** 2) / 2) / np.sqrt(precision)
    return z, weight
