"""The Potts prior on the labels: p(z) = Π_s share[s, z_s] · exp(coupling · agreeing edges) / Z(coupling).

Every function moves many independent walkers at once. Labels are (walker, site), and couplings (walker,).
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import cumulative_trapezoid
from scipy.sparse.csgraph import connected_components

from pystaneco.arrays import Array
from pystaneco.core.priors import Prior, draw_prior, log_prior
from pystaneco.geometry.graphs import Graph

_PRIOR_SWEEPS = 60
_PATH_SWEEPS, _PATH_LABELS, _PATH_END = 200, 8000, 5.0
_LOG_COUPLINGS = np.linspace(np.log(1e-6), np.log(100), 1000)
_RENAMED_AT_ONCE = 5
_PROPOSALS = 6  # even, so that the two kinds of deal among three classes have as many each


def log_of(weights: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(weights)


def draw_category(log_weights: Array, rng: np.random.Generator) -> Array:
    """A position along the last axis, with chances proportional to exp(log_weights)."""
    totals = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True)).cumsum(axis=-1)
    return np.argmax(totals > rng.random((*totals.shape[:-1], 1)) * totals[..., -1:], axis=-1)


class Neighbourhood(NamedTuple):
    """What the prior says of some sites' labels, given the others'."""

    log_shares: Array
    votes: Array
    """The labels of their neighbours among the others, (walker, site, label)."""
    adjacency: Array


class Potts:
    def __init__(self, graph: Graph, shares: Array) -> None:
        self.edges, self.adjacency, self.log_shares = graph.edges, graph.adjacency(), log_of(shares)
        self.groups = [(sites, self.adjacency[sites]) for sites in _independent_sets(self.adjacency)]
        """Sets of sites with no edge inside, each with its rows of the adjacency matrix."""
        self._orders = np.array(list(permutations(range(min(shares.shape[1], _RENAMED_AT_ONCE)))))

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

    def among(self, sites: Array, labels: Array) -> Neighbourhood:
        rows, held = self.adjacency.toarray()[sites], np.eye(self.log_shares.shape[1])[labels]
        held[:, sites] = 0
        return Neighbourhood(self.log_shares[sites], rows @ held, rows[:, sites])

    def rename(self, labels: Array, log_naming: Array, rng: np.random.Generator) -> Array:
        """A new name for each class (walker, class), drawn over every order of a few of them.

        `log_naming` is the log prior of each class's parameters under each name, (walker, class, name).
        """
        name_of = np.tile(np.arange(log_naming.shape[1]), (len(labels), 1))
        few = rng.permutation(name_of.shape[1])[: self._orders.shape[1]]
        scores = (labels[:, None, :] == few[:, None]) @ np.maximum(self.log_shares, -1e30) + log_naming[:, few]
        scores = scores[:, np.arange(len(few)), few[self._orders]].sum(axis=2)
        name_of[:, few] = few[self._orders[draw_category(scores, rng)]]
        return name_of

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


class Coupling:
    """Draws of the coupling given the labels, on a fine grid; or its fixed value, if `prior` is a number.

    log Z is found once, by path sampling: its derivative is the prior's mean number of agreeing edges.
    """

    def __init__(self, potts: Potts, prior: Prior | float, rng: np.random.Generator) -> None:
        self.potts, self.prior, self.rng = potts, prior, rng
        if isinstance(prior, Prior):
            path = _PATH_END * np.linspace(0, 1, np.clip(_PATH_LABELS // len(potts.log_shares), 64, 400)) ** 2
            labels, mean = potts.draw(path, rng), np.zeros(len(path))
            for _ in range(_PATH_SWEEPS):
                labels = potts.evolve(labels, path, 1, rng)
                mean += potts.agreements(labels) / _PATH_SWEEPS
            grid = np.exp(_LOG_COUPLINGS)
            self._log_normaliser = cumulative_trapezoid(np.interp(grid, path, mean), grid.clip(0, _PATH_END), initial=0)
            self._log_weights = log_prior(prior, grid) + _LOG_COUPLINGS - self._log_normaliser
            self._within, self._beyond, self._most = grid.clip(0, _PATH_END), (grid - _PATH_END).clip(0), mean[-1]

    def draw(self, labels: Array) -> Array:
        if not isinstance(self.prior, Prior):
            return np.full(len(labels), self.prior)
        agreeing = self.potts.agreements(labels)[:, None]
        gains = agreeing * self._within + np.minimum(agreeing - self._most, 0) * self._beyond
        cell = draw_category(self._log_weights + gains, self.rng) + self.rng.uniform(-0.5, 0.5, len(labels))
        return np.exp(_LOG_COUPLINGS[0] + cell * (_LOG_COUPLINGS[1] - _LOG_COUPLINGS[0]))

    def proposals(self, labels: Array) -> tuple[Array, Array]:
        """A draw given the labels and then several from the prior, (walker, proposal); and the labels' log prior
        under each, up to a constant."""
        couplings = np.repeat(self.draw(labels)[:, None], _PROPOSALS, axis=1)
        if not isinstance(self.prior, Prior):
            return couplings, 0 * couplings
        couplings[:, 1:] = np.minimum(draw_prior(self.prior, self.rng, couplings[:, 1:].shape), 100)
        agreeing, within = self.potts.agreements(labels)[:, None], np.minimum(couplings, _PATH_END)
        beyond = np.minimum(agreeing - self._most, 0) * (couplings - within)
        return couplings, agreeing * within + beyond - np.interp(within, self._within, self._log_normaliser)


def _independent_sets(adjacency: sparse.csr_array) -> list[Array]:
    """A greedy colouring."""
    colour = np.full(adjacency.shape[0], -1)
    for site in np.argsort(-np.diff(adjacency.indptr), kind="stable"):
        taken = set(colour[adjacency.indices[adjacency.indptr[site] : adjacency.indptr[site + 1]]])
        colour[site] = min(set(range(len(taken) + 1)) - taken)
    return [np.flatnonzero(colour == value) for value in range(colour.max() + 1)]
