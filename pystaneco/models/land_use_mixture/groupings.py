"""Moves between groupings of the sites, with the classes' baselines and curves integrated out.

Once a class's curves have settled on its sites, long series let no site leave or join. Without the curves, a site
moves freely, and a whole class can split or merge. Every array has the walker first.
"""

import numpy as np

from pystaneco.arrays import Array
from pystaneco.models.land_use_mixture.potts import Neighbourhood, draw_category

# By whether a site is in the last of three classes, and whether the deal is an odd one: where it may not go.
_BARRED = np.where([[[0, 0, 1], [0, 1, 1]], [[1, 1, 0], [1, 0, 0]]], -1e30, 0)


class Groupings:
    """`grams` (walker, site, 1 or class, term, term) and `prior` (walker, class, term, term) are quadratic forms in
    (-θ, 1) for a class's coefficients θ. `labels` (walker, site) are changed in place."""

    def __init__(self, grams: Array, prior: Array, labels: Array) -> None:
        self.grams = np.broadcast_to(grams, (*labels.shape, *prior.shape[1:]))
        self.prior, self.labels = prior, labels
        self._each, self._indicators = np.arange(len(labels)), np.eye(prior.shape[1])

    def totals(self) -> Array:
        return self.prior + np.einsum("wsk,wskab->wkab", self._indicators[self.labels], self.grams)

    def sweep(self, near: Neighbourhood, coupling: Array, rng: np.random.Generator, heat: float = 1) -> None:
        """Draw each site's label in turn."""
        totals, held = self.totals(), self._indicators[self.labels]
        evidence = log_evidence(totals)
        for site in rng.permutation(self.labels.shape[1]):
            sign = 1 - 2 * held[:, site]  # the site leaves its own class, and joins each other
            other = totals + sign[..., None, None] * self.grams[:, site]
            changed = log_evidence(other)
            prior = near.log_shares[site] + coupling[:, None] * (near.votes[:, site] + near.adjacency[site] @ held)
            new = draw_category(heat * sign * (changed - evidence) + prior, rng)
            moved = self._indicators[new] != held[:, site]
            totals[moved], evidence[moved] = other[moved], changed[moved]
            self.labels[:, site], held[:, site] = new, self._indicators[new]

    def share_out(
        self, near: Neighbourhood, couplings: Array, log_prior: Array, count: int, rng: np.random.Generator
    ) -> None:
        """Empty `count` classes and deal their sites out again, one by one, which can split, merge and swap them.

        A deal is made at each of `couplings` (walker, deal), under which the present labels have `log_prior`. The
        first deal is the present one, and one of them is chosen by its importance weight.

        Free deals would seldom merge two of three classes while they split the third, so every other deal must.
        """
        each, (walkers, sites), classes = self._each, self.labels.shape, len(self._indicators)
        first = self.labels[each, rng.integers(sites, size=walkers)]  # a set's chance is the same after the move
        few = np.argsort(rng.random((walkers, classes)) - self._indicators[first], axis=1)[:, :count]
        few = rng.permuted(few, axis=1)
        present = self.labels[..., None] == few[:, None]
        barred = np.zeros((walkers, sites, couplings.shape[1], few.shape[1]))
        if few.shape[1] == 3:
            barred += _BARRED[present[..., 2:].astype(int), np.arange(couplings.shape[1]) % 2]
        dealt = present.any(axis=2)
        order = np.argsort(rng.random(dealt.shape) - dealt, axis=1)[:, : dealt.sum(axis=1).max()]
        totals = np.repeat(self.prior[each[:, None], few][:, None], couplings.shape[1], axis=1)
        evidence, log_weight = log_evidence(totals), log_prior.copy()
        held = np.zeros((*couplings.shape, sites, few.shape[1]))
        for site in order.T:
            own, active = (each[:, None], site[:, None], few), dealt[each, site][:, None]
            other = totals + self.grams[own][:, None]
            changed = log_evidence(other)
            votes = near.votes[own][:, None] + (near.adjacency[site][:, None, None] @ held)[:, :, 0]
            prior = near.log_shares[own[1:]][:, None] + couplings[..., None] * votes
            gains = np.where(active[..., None], changed - evidence + prior + barred[each, site], 0)
            log_weight -= couplings * np.sum(votes[:, 0] * present[each, site], axis=1, keepdims=True)
            log_weight += np.logaddexp.reduce(gains, axis=2)
            side = draw_category(gains, rng)
            side[:, 0] = present[each, site].argmax(axis=1)
            held[each, :, site] = joins = (side[..., None] == np.arange(few.shape[1])) & active[..., None]
            totals[joins], evidence[joins] = other[joins], changed[joins]
        chosen = held[each, draw_category(log_weight, rng)].argmax(axis=2)
        self.labels[dealt] = np.take_along_axis(few, chosen, axis=1)[dealt]

    def draw_common(self, sd: Array, rng: np.random.Generator) -> Array:
        """A draw (walker, term) of what is added to every class's prior mean, if that is normal with `sd`."""
        totals, precision, size = self.totals(), self.prior[..., :-1, :-1], sd.shape[1]
        gain = precision @ np.linalg.solve(totals[..., :-1, :-1], (totals - self.prior)[..., :-1, :])
        mean = self.prior[..., :-1, -1] / np.diagonal(precision, axis1=-2, axis2=-1)
        pull = np.sum(gain[..., -1:] - gain[..., :-1] @ mean[..., None], axis=1) * sd[..., None]
        root = np.linalg.cholesky(gain[..., :-1].sum(axis=1) * sd[..., None] * sd[:, None] + np.eye(size))
        standard = np.linalg.solve(root, pull) + rng.standard_normal(pull.shape)
        return sd * np.linalg.solve(root.swapaxes(1, 2), standard)[..., 0]

    def coefficients(self, rng: np.random.Generator | None = None) -> Array:
        """A draw of each class's coefficients (walker, term, class); without `rng`, their mean."""
        root = np.linalg.cholesky(self.totals())
        standard = root[..., -1, :-1] + (rng.standard_normal(root[..., -1, :-1].shape) if rng else 0)
        return np.linalg.solve(root[..., :-1, :-1].swapaxes(-1, -2), standard[..., None])[..., 0].swapaxes(1, 2)


def normal_prior(mean: Array, sd: Array) -> Array:
    """The quadratic form of independent normals (..., term). One is added, so that an empty class has a root."""
    rows = np.concatenate([np.eye(mean.shape[-1]) / sd[..., None], (mean / sd)[..., None]], axis=-1)
    form = rows.swapaxes(-1, -2) @ rows
    form[..., -1, -1] += 1
    return form


def log_evidence(totals: Array) -> Array:
    """A class's log likelihood with its coefficients integrated out, up to a constant."""
    diagonal = np.diagonal(np.linalg.cholesky(totals), axis1=-2, axis2=-1)
    return -np.log(diagonal[..., :-1]).sum(axis=-1) - 0.5 * diagonal[..., -1] ** 2
