"""Importance sampling, for a posterior with a handful of parameters.

A heavy-tailed proposal is adapted to the posterior, and then held fixed. Its draws are weighed, and Pareto smoothing
judges the weights. Each chain then accepts or refuses its draws in turn by their weights, which is the independence
Metropolis sampler. So the result has no weights left, is exact as NUTS's is, and is judged by the same checks.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from pystaneco.arrays import Array
from pystaneco.core.diagnostics import MAX_PARETO_K, convergence, smoothed_weights
from pystaneco.core.summaries import elements
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import Chains, Engine, Options
from pystaneco.engine.proposal import Mixture

WEIGHT = "log_weight"
"""The statistic that marks such chains."""
MOST_PARAMETERS = 25
_MOST_ROUNDS, _MOST_THINNING = 6, 5
_GOOD, _LEAST = 0.65, 0.15  # effective draws for each that is proposed
_ENOUGH, _ENOUGH_IN_THE_TAILS = 0.35, 0.25  # and for each that is kept
_BURN_IN = 20

Density = Callable[[Array], Array]


class UnsuitedError(Exception):
    """Why importance sampling cannot serve."""


def importance_chains(engine: Engine, approximation: Approximation | None, options: Options) -> Chains:
    """Chains of `options.draws`. They are lengthened and thinned until enough of their draws are effective."""
    if approximation is None or not 0 < engine.size <= MOST_PARAMETERS:
        raise UnsuitedError(f"it needs a mode and 1 to {MOST_PARAMETERS} parameters, and here are {engine.size:,}")
    metric, rng = approximation.inverse_metric, options.rng(3)
    root = np.linalg.cholesky(metric if metric.ndim == 2 else np.diag(metric))

    def log_density(white: Array) -> Array:
        return engine.densities(approximation.centre + white @ root.T)

    proposal, white, densities = _adapted(log_density, engine.size, rng), np.empty((0, engine.size)), np.empty(0)
    for thin in range(1, _MOST_THINNING + 1):
        more = proposal.draw(options.chains * (options.draws + _BURN_IN * (thin == 1)), rng)
        white, densities = np.vstack([white, more]), np.append(densities, log_density(more))
        log_weights = densities - proposal.log_density(white)
        efficiency, pareto_k = _judged(log_weights)
        if efficiency < _LEAST or (pareto_k > MAX_PARETO_K and efficiency < _GOOD and thin > 1):
            break
        kept = _metropolis(log_weights.reshape(options.chains, -1), rng)[:, _BURN_IN + thin - 1 :: thin]
        points = approximation.centre + white[kept] @ root.T
        if (pareto_k <= MAX_PARETO_K or efficiency >= _GOOD) and _mixed(points):
            values = engine.constrain(points.reshape(kept.size, -1), options.seed)
            draws = {name: each.reshape(*kept.shape, *each.shape[1:]) for name, each in values.items()}
            return Chains(draws, {"lp": densities[kept], WEIGHT: log_weights[kept]})
    raise UnsuitedError(f"its weights are too uneven (Pareto k {pareto_k:.2f}; {efficiency:.0%} of its draws count)")


def _adapted(log_density: Density, size: int, rng: np.random.Generator) -> Mixture:
    """Each round's proposal is fitted to all the draws so far, weighed against all the proposals so far."""
    proposal, tried, points, densities = Mixture.standard(size), [], np.empty((0, size)), np.empty(0)
    for _ in range(_MOST_ROUNDS):
        new = proposal.draw(100 + 30 * size, rng)
        tried.append(proposal)
        points, densities = np.vstack([points, new]), np.append(densities, log_density(new))
        efficiency = _judged(densities[-len(new) :] - proposal.log_density(new))[0]
        log_weights = densities - logsumexp([each.log_density(points) for each in tried], axis=0)
        proposal = Mixture.fitted(points, _evened(log_weights, min(3 * size + 10, len(new) // 5)), rng)
        if efficiency > _GOOD:
            break
    if efficiency < _LEAST / 2:
        raise UnsuitedError(f"only {efficiency:.0%} of its draws would count")
    return proposal


def _mixed(points: Array) -> bool:
    """Whether chains (chain, draw, coordinate) agree as well as so many draws can, and enough of them count."""
    count, table = points[..., 0].size, convergence(elements("", points))
    few = (table["ess_bulk"] < _ENOUGH * count) | (table["ess_tail"] < _ENOUGH_IN_THE_TAILS * count)
    return not (few | (table["r_hat"] > 1 + 4 / points.shape[1])).any()


def _judged(log_weights: Array) -> tuple[float, float]:
    """The effective draws for each draw, and the Pareto k of the weights' tail."""
    if (valid := np.isfinite(log_weights)).sum() < len(valid) / 4:
        raise UnsuitedError("Stan rejects most of its draws")
    return _effective(log_weights) / len(valid), float(smoothed_weights(log_weights[None, valid])[1][0])


def _effective(log_weights: Array) -> float:
    return float(np.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights)))


def _evened(log_weights: Array, least: int) -> Array:
    """Weights for adapting, with the largest cut down until so many draws count."""
    ceiling = np.sort(log_weights)[::-1]
    cap = next((each for each in ceiling[:least] if _effective(np.minimum(log_weights, each)) >= least), ceiling[least])
    return np.exp(np.minimum(log_weights, cap) - cap)


def _metropolis(log_weights: Array, rng: np.random.Generator) -> Array:
    """(chain, step): the position, among all the proposals, of the one at which each chain stands."""
    flat = log_weights.ravel()
    at: Array = np.arange(flat.size).reshape(log_weights.shape)
    bars = log_weights + rng.standard_exponential(log_weights.shape)
    for step in range(1, at.shape[1]):
        at[:, step] = np.where(bars[:, step] > flat[at[:, step - 1]], at[:, step], at[:, step - 1])
    return at
