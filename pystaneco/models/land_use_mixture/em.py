"""Neighbourhood EM (Ambroise and Govaert, 1998), with each class's curves the average of its sites' STL curves."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, logsumexp, softmax

from pystaneco.arrays import Array
from pystaneco.models.land_use_mixture.conditioning import conditional_effects
from pystaneco.models.land_use_mixture.potts import Potts
from pystaneco.models.land_use_mixture.search import Start, best_names
from pystaneco.models.land_use_mixture.series import Series
from pystaneco.models.land_use_mixture.stl import Decomposition

MOST_COUPLING = 2.0
_ITERATIONS = 300
_TOLERANCE = 1e-4


@dataclass
class Solution:
    membership: Array
    """(site, land use), unmonitored sites included."""
    baseline: Array
    effect_variance: Array
    noise_variance: Array
    coupling: float
    effects: Array
    """Their means under each land use: (monitored site, land use, 3)."""
    criterion: float = -np.inf
    """The log likelihood, with each site's prior conditioned on its neighbours' memberships."""
    converged: bool = False


class NeighbourhoodEM:
    def __init__(self, series: Series, stl: Decomposition, potts: Potts, coupling: float | None, separate: bool):
        """A `coupling` of None is estimated. `separate` gives each land use its own noise variance."""
        self.series, self.stl, self.potts, self.coupling, self.separate = series, stl, potts, coupling, separate
        self._seen, self._values = series.table(np.ones(len(series.value))), series.table(series.centred)
        self._shares = np.exp(potts.log_shares)
        spread = np.mean(series.centred**2)
        self._least = 1e-6 * np.array([spread, 1, 1, spread])  # for the effects' variances, and the noise's

    def solve(self, start: Start) -> Solution:
        membership = self._shares.copy()
        membership[self.series.monitored] = np.eye(membership.shape[1])[start.labels]
        noise = np.full(membership.shape[1] if self.separate else 1, start.noise_variance)
        state = Solution(membership, start.coefficients[0], start.effect_variance, noise, 0.0, np.empty(0))
        for _ in range(_ITERATIONS):
            previous, before = state.criterion, state.membership.copy()
            self._iterate(state)
            moved = np.abs(state.membership - before).max()
            if max(abs(state.criterion - previous) / len(membership), moved) < _TOLERANCE:
                state.converged = True
                break
        return state

    def products(self, trend: Array, season: Array, baseline: Array) -> Array:
        """Inner products of 1, the trend, the season and the residual: (monitored site, land use, 4, 4)."""
        curves = np.stack([np.ones_like(trend), trend, season], axis=-1)
        products = np.empty((len(self._seen), len(baseline), 4, 4))
        products[..., :3, :3] = np.tensordot(self._seen, curves[..., :, None] * curves[..., None, :], axes=1)
        products[..., :3, 3] = products[..., 3, :3] = np.tensordot(self._values, curves, axes=1)
        products[..., 3, 3] = np.sum(self._values**2, axis=1, keepdims=True)
        to_residual = np.tile(np.eye(4), (*products.shape[:2], 1, 1))
        to_residual[..., 0, 3], to_residual[..., 1:3, 3] = self.series.mean[:, None] - baseline, -1
        return to_residual.swapaxes(-1, -2) @ products @ to_residual

    def _iterate(self, state: Solution) -> None:
        monitored = self.series.monitored
        products = self.products(*self.stl.averages(state.membership[monitored]), state.baseline)
        scaled = products / state.noise_variance[:, None, None]
        state.effects, covariance, squares = conditional_effects(scaled, state.effect_variance)
        log_likelihood = np.zeros(state.membership.shape)
        log_likelihood[monitored] = -0.5 * (
            squares + np.outer(self.series.count, np.log(2 * np.pi * state.noise_variance))
        )
        state.coupling = self._best_coupling(state.membership) if self.coupling is None else self.coupling
        self._expect(state, log_likelihood)
        self._maximise(state, products, covariance)
        self._rename(state)

    def _expect(self, state: Solution, log_likelihood: Array) -> None:
        """Steps toward the fixed point of the penalised criterion. No two neighbours move at once, so each gains."""
        log_weights = self.potts.log_shares + log_likelihood
        for sites, rows in self.potts.groups * 3:
            votes = rows @ state.membership
            state.membership[sites] = softmax(log_weights[sites] + state.coupling * votes, axis=1)
        votes = self.potts.adjacency @ state.membership
        log_prior = log_softmax(self.potts.log_shares + state.coupling * votes, axis=1)
        state.criterion = float(logsumexp(log_prior + log_likelihood, axis=1).sum())

    def _maximise(self, state: Solution, products: Array, covariance: Array) -> None:
        weights, count = state.membership[self.series.monitored], self.series.count
        left = np.concatenate([-state.effects, np.ones((*weights.shape, 1))], axis=-1)
        squares = np.einsum("ska,skab,skb->sk", left, products, left)
        squares = np.sum(weights * (squares + np.sum(products[..., :3, :3] * covariance, axis=(2, 3))), axis=0)
        pooled = squares.sum() / count.sum()
        noise = (squares + 1e-9 * pooled) / (count @ weights + 1e-9) if self.separate else np.array([pooled])
        state.noise_variance = np.maximum(noise, self._least[3])
        levels = state.baseline + state.effects[..., 0]
        overall = np.sum(weights * levels) / len(weights)  # for a land use with no site
        state.baseline = (np.sum(weights * levels, axis=0) + 1e-9 * overall) / (weights.sum(axis=0) + 1e-9)
        state.effects[..., 0] = levels - state.baseline
        second_moments = state.effects**2 + np.diagonal(covariance, axis1=2, axis2=3)
        state.effect_variance = np.maximum(np.tensordot(weights, second_moments) / len(weights), self._least[:3])

    def _rename(self, state: Solution) -> None:
        monitored = self.series.monitored
        order = np.argsort(best_names(state.membership[monitored], self._shares[monitored]))
        state.membership, state.effects = state.membership[:, order], state.effects[:, order]
        state.baseline = state.baseline[order]
        state.noise_variance = state.noise_variance[order] if self.separate else state.noise_variance

    def _best_coupling(self, membership: Array) -> float:
        """The maximum of the monitored sites' pseudo-likelihood."""
        monitored = self.series.monitored
        votes, shares = (self.potts.adjacency @ membership)[monitored], self._shares[monitored]
        agreement, most = np.sum(membership[monitored] * votes), votes.max(axis=1, keepdims=True)

        def loss(coupling: float) -> float:
            normalisers = np.sum(shares * np.exp(coupling * (votes - most)), axis=1)
            return np.log(normalisers).sum() + coupling * (most.sum() - agreement)

        found = minimize_scalar(loss, bounds=(0, MOST_COUPLING), method="bounded").x
        return float(min(0.0, found, MOST_COUPLING, key=loss))
