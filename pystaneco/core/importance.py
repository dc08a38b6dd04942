"""Importance sampling, for a posterior with a handful of parameters.

A heavy-tailed proposal is adapted to the posterior, and then held fixed. Its draws are weighed, and Pareto smoothing
judges the weights. Each chain then accepts or refuses its draws in turn by their weights, which is the independence
Metropolis sampler. So the result has no weights left, is exact as NUTS's is, and is judged by the same checks.
"""

from contextlib import closing

import numpy as np
from scipy.special import logsumexp

from pystaneco.arrays import Array
from pystaneco.core.diagnostics import MAX_PARETO_K, convergence, smoothed_weights
from pystaneco.core.summaries import elements
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import Chains, Engine, Options
from pystaneco.engine.proposal import Blend, Mixture
from pystaneco.engine.skewed import Skewed
from pystaneco.engine.team import Team

WEIGHT = "log_weight"
"""The statistic that marks such chains."""
MOST_PARAMETERS = 25
_MOST_ROUNDS, _THINNINGS = 6, (1, 2, 4)
_GOOD, _LEAST = 0.65, 0.15  # effective draws for each that is proposed
_ENOUGH, _ENOUGH_IN_THE_TAILS = 0.35, 0.25  # and for each that is kept
_BURN_IN = 20


class UnsuitedError(Exception):
    """Why importance sampling cannot serve."""


def importance_chains(engine: Engine, approximation: Approximation | None, options: Options) -> Chains:
    """Chains of `options.draws`. If too few of their draws are effective, longer ones follow."""
    if approximation is None or not 0 < engine.size <= MOST_PARAMETERS:
        raise UnsuitedError(f"it needs a mode and 1 to {MOST_PARAMETERS} parameters, and here are {engine.size:,}")
    with closing(Team(engine, min(options.cores, options.chains))) as team:
        return _chains(engine, team, approximation, options)


def _chains(engine: Engine, team: Team, approximation: Approximation, options: Options) -> Chains:
    metric, rng = approximation.inverse_metric, options.rng(3)
    root = np.linalg.cholesky(metric if metric.ndim == 2 else np.diag(metric))

    pool = _Pool(team, approximation, root, rng)
    for _ in range(_MOST_ROUNDS):
        efficiency = _efficiency(pool.draw(100 + 30 * engine.size)[2])
        pool.adapt()
        if efficiency > _GOOD:
            break
    if efficiency < _LEAST / 2:
        raise UnsuitedError(f"only {efficiency:.0%} of its draws would count")
    for thin in _THINNINGS:
        white, densities, log_weights = pool.draw(options.chains * (_BURN_IN + thin * options.draws))
        efficiency = _efficiency(log_weights)
        pareto_k = smoothed_weights(log_weights[None, np.isfinite(log_weights)])[1][0]
        kept = _metropolis(log_weights.reshape(options.chains, -1), rng)[:, _BURN_IN + thin - 1 :: thin]
        points = approximation.centre + white[kept] @ root.T
        if (pareto_k <= MAX_PARETO_K or efficiency >= _GOOD) and _mixed(points):
            distinct, which = np.unique(kept, return_inverse=True)
            values = engine.constrain(approximation.centre + white[distinct] @ root.T, options.seed)
            draws = {name: each[which.reshape(kept.shape)] for name, each in values.items()}
            return Chains(draws, {"lp": densities[kept], WEIGHT: log_weights[kept]})
        if efficiency < _LEAST and thin > 1:
            break
        if efficiency < _GOOD:
            pool.adapt()
    raise UnsuitedError(f"its weights are too uneven (Pareto k {pareto_k:.2f}; {efficiency:.0%} of its draws count)")


class _Pool:
    """Every draw so far. Each new proposal is fitted to them all, weighed against all the earlier proposals."""

    def __init__(self, team: Team, approximation: Approximation, root: Array, rng: np.random.Generator) -> None:
        self._team, self._near, self._root, self._rng = team, approximation, root, rng
        self._proposal = self._blended(Mixture.standard(len(root)))
        self._tried: list[tuple[Mixture | Blend, int]] = []
        self._points, self._densities = np.empty((0, len(root))), np.empty(0)

    def _blended(self, mixture: Mixture) -> Mixture | Blend:
        return Blend(self._near, self._root, mixture) if isinstance(self._near, Skewed) else mixture

    def draw(self, count: int) -> tuple[Array, Array, Array]:
        """Points, their log densities and their log weights. Any that the present proposal gave before are kept."""
        more = count - sum(drawn for proposal, drawn in self._tried if proposal is self._proposal)
        points = self._proposal.draw(more, self._rng)
        densities = self._team.densities(self._near.centre + points @ self._root.T)
        self._tried.append((self._proposal, more))
        self._points, self._densities = np.vstack([self._points, points]), np.append(self._densities, densities)
        points, densities = self._points[-count:], self._densities[-count:]
        return points, densities, densities - self._proposal.log_density(points)

    def adapt(self) -> None:
        proposed = logsumexp([each.log_density(self._points) + np.log(count) for each, count in self._tried], axis=0)
        weights = _evened(self._densities - proposed, min(3 * self._points.shape[1] + 10, len(proposed) // 5))
        self._proposal = self._blended(Mixture.fitted(self._points, weights, self._rng))


def _mixed(points: Array) -> bool:
    """Whether chains (chain, draw, coordinate) agree as well as so many draws can, and enough of them count."""
    count, table = points[..., 0].size, convergence(elements("", points))
    few = (table["ess_bulk"] < _ENOUGH * count) | (table["ess_tail"] < _ENOUGH_IN_THE_TAILS * count)
    return not (few | (table["r_hat"] > 1 + 4 / points.shape[1])).any()


def _efficiency(log_weights: Array) -> float:
    """The effective draws for each draw."""
    if np.isfinite(log_weights).mean() < 0.25:
        raise UnsuitedError("Stan rejects most of its draws")
    return _effective(log_weights) / len(log_weights)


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
