"""The Potts prior on the labels: p(z) = Π_s share[s, z_s] · exp(coupling · agreeing edges) / Z(coupling).

Every function moves many independent walkers at once. Labels are (walker, site), and couplings (walker,).
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pystaneco.arrays import Array
from pystaneco.core.priors import Prior, draw_prior, log_prior
from pystaneco.geometry.graphs import Graph

_AUXILIARY_SWEEPS = 4
_PRIOR_SWEEPS = 60


def log_of(weights: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(weights)


def draw_category(log_weights: Array, rng: np.random.Generator) -> Array:
    """A position along the last axis, with chances proportional to exp(log_weights)."""
    totals = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True)).cumsum(axis=-1)
    return np.argmax(totals > rng.random((*totals.shape[:-1], 1)) * totals[..., -1:], axis=-1)


class Potts:
    def __init__(self, graph: Graph, shares: Array) -> None:
        self.edges, self.adjacency, self.log_shares = graph.edges, graph.adjacency(), log_of(shares)
        self.groups = [(sites, self.adjacency[sites]) for sites in _independent_sets(self.adjacency)]
        """Sets of sites with no edge inside, each with its rows of the adjacency matrix."""

    def agreements(self, labels: Array) -> Array:
        return np.sum(labels[:, self.edges[:, 0]] == labels[:, self.edges[:, 1]], axis=1)

    def gibbs(self, labels: Array, coupling: Array, log_weights: Array, rng: np.random.Generator) -> Array:
        """Draw each site's label given its neighbours' and its own `log_weights`, (walker, site, label)."""
        indicators = np.eye(self.log_shares.shape[1])
        labels, held = labels.copy(), indicators[labels.T]
        for sites, rows in self.groups:
            votes = (rows @ held.reshape(len(held), -1)).reshape(len(sites), *held.shape[1:]).swapaxes(0, 1)
            labels[:, sites] = draw_category(log_weights[..., sites, :] + coupling[:, None, None] * votes, rng)
            held[sites] = indicators[labels[:, sites].T]
        return labels

    def swendsen_wang(self, labels: Array, coupling: Array, rng: np.random.Generator) -> Array:
        """Bond agreeing neighbours at random, and relabel each cluster by the product of its sites' shares."""
        first, second = self.edges.T
        chance = -np.expm1(-coupling)[:, None]
        walker, edge = np.nonzero(
            (labels[:, first] == labels[:, second]) & (rng.random((len(labels), len(first))) < chance)
        )
        nodes = walker * labels.shape[1] + self.edges[edge].T
        starts = np.concatenate([[0], np.bincount(nodes[0], minlength=labels.size).cumsum()])
        bonds = sparse.csr_array((np.ones(len(edge)), nodes[1].copy(), starts), shape=(labels.size, labels.size))
        cluster = connected_components(bonds, directed=False)[1]
        log_weights = [np.bincount(cluster, np.tile(column, len(labels))) for column in self.log_shares.T]
        return draw_category(np.column_stack(log_weights), rng)[cluster].reshape(labels.shape)

    def evolve(self, labels: Array, coupling: Array, sweeps: int, rng: np.random.Generator) -> Array:
        """Sweeps under the prior. Zero shares can lock a large cluster, which single-site moves then free."""
        for _ in range(sweeps):
            labels = self.gibbs(self.swendsen_wang(labels, coupling, rng), coupling, self.log_shares, rng)
        return labels

    def draw(self, coupling: Array, rng: np.random.Generator) -> Array:
        labels = draw_category(np.tile(self.log_shares, (len(coupling), 1, 1)), rng)
        return self.evolve(labels, coupling, _PRIOR_SWEEPS if coupling.any() else 0, rng)


class Exchange:
    """The exchange algorithm: auxiliary labels, drawn at the proposed coupling, cancel the normalisers.

    A few sweeps from a walker's own labels would not forget them, and the coupling would come out too large. So
    the auxiliary labels are chains of their own, each handed to the proposal of the same rank as its last.
    """

    def __init__(self, potts: Potts, prior: Prior, walkers: int, rng: np.random.Generator) -> None:
        self.potts, self.prior, self.rng = potts, prior, rng
        self.coupling = np.clip(draw_prior(prior, rng, walkers), 1e-3, 2)
        self._auxiliary = potts.evolve(potts.draw(np.zeros(walkers), rng), np.sort(self.coupling), 10, rng)
        self._reach = 1.0

    def step(self, labels: Array, tune: bool) -> None:
        """`tune`, for the warm-up only, scales the proposals to the walkers' spread."""
        potts, rng, present = self.potts, self.rng, self.coupling
        self._reach = max(2 * present.std(), 0.01) if tune else self._reach
        proposal = np.abs(present + self._reach * rng.standard_normal(len(present)))
        self._auxiliary = potts.evolve(self._auxiliary, np.sort(proposal), _AUXILIARY_SWEEPS, rng)
        excess = potts.agreements(labels) - potts.agreements(self._auxiliary)[proposal.argsort().argsort()]
        log_ratio = (proposal - present) * excess + log_prior(self.prior, proposal) - log_prior(self.prior, present)
        self.coupling = np.where(-rng.standard_exponential(len(present)) < log_ratio, proposal, present)


def _independent_sets(adjacency: sparse.csr_array) -> list[Array]:
    """A greedy colouring."""
    colour = np.full(adjacency.shape[0], -1)
    for site in np.argsort(-np.diff(adjacency.indptr), kind="stable"):
        taken = set(colour[adjacency.indices[adjacency.indptr[site] : adjacency.indptr[site + 1]]])
        colour[site] = min(set(range(len(taken) + 1)) - taken)
    return [np.flatnonzero(colour == value) for value in range(colour.max() + 1)]
