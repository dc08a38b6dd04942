"""After Stan's own sampler: draw the labels and the coupling, which it left out, and weigh its draws accordingly.

Stan's posterior has independent labels. Let ℓ[i, s, c] be the likelihood of site s under class c in draw i, over
its mixture likelihood. With π naming each class, the coupled posterior over Stan's draws is

    p(i, π, z, δ) ∝ p(δ) · Π_s ℓ[i, s, z_s] · share[s, π(z_s)] · exp(δ S(z)) / Z(δ) · p(π θ_i) / p(θ_i).

NUTS cannot pass from one naming of the classes to another, so without π the names would look certain.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from pystaneco.arrays import Array
from pystaneco.models.land_use_mixture.potts import Coupling, Potts, draw_category

_WALKERS = 64  # in all, shared among the chains
_VISITS = 6  # states visited for each draw that is kept
_CANDIDATES = 200


@dataclass(frozen=True)
class Labelled:
    """Joint draws, each as (chain, draw, ...)."""

    source: Array
    """Which of the same chain's Stan draws."""
    class_of: Array
    """For each land use, the class of that Stan draw which bears its name."""
    labels: Array
    coupling: Array
    carried: float
    """The effective number of Stan's draws that carry the weight."""


class Walkers:
    """Gibbs samplers, a few for each chain. Each keeps to its chain's draws, so chains that disagree still do."""

    def __init__(self, potts: Potts, log_likelihood: Array, log_naming: Array | None, rng: np.random.Generator) -> None:
        """`log_likelihood` is (chain, draw, site, class). `log_naming` is the log prior of a class's parameters
        under each name, (chain, draw, class, name); with None, the classes keep their names."""
        chains, self.draws, _, classes = log_likelihood.shape
        self.potts, self.rng, self.log_naming = potts, rng, log_naming
        self.relative = log_likelihood - logsumexp(log_likelihood + potts.log_shares, axis=-1, keepdims=True)
        self.chain = np.repeat(np.arange(chains), -(-_WALKERS // chains))
        self.source = rng.integers(self.draws, size=len(self.chain))
        self.name_of = np.tile(np.arange(classes), (len(self.chain), 1))
        self.classes = draw_category(self.relative[self.chain, self.source] + potts.log_shares, rng)

    @property
    def labels(self) -> Array:
        return np.take_along_axis(self.name_of, self.classes, axis=1)

    def sweep(self, coupling: Array) -> None:
        self._draw_source()
        log_shares = self.potts.log_shares.T[self.name_of].swapaxes(1, 2)
        log_weights = self.relative[self.chain, self.source] + log_shares
        self.classes = self.potts.gibbs(self.classes, coupling, log_weights, self.rng)
        if self.log_naming is not None:
            by_class = self.log_naming[self.chain, self.source]
            by_name = np.take_along_axis(by_class, self.name_of.argsort(axis=1)[..., None], axis=1)
            self.name_of = np.take_along_axis(self.potts.rename(self.labels, by_name, self.rng), self.name_of, axis=1)

    def _draw_source(self) -> None:
        """Choose among the present draw and some picked at random, so that a sweep's cost has a bound."""
        picked, chains = self.rng.integers(self.draws, size=min(_CANDIDATES, self.draws)), len(self.relative)
        indicators, log_weights = np.eye(self.name_of.shape[1]), np.zeros((len(self.chain), len(picked) + 1))
        for table, state in ((self.relative, self.classes), (self.log_naming, self.name_of)):
            if table is not None:
                chosen = indicators[state].reshape(chains, len(self.chain) // chains, -1)
                others = chosen @ table[:, picked].reshape(chains, len(picked), -1).swapaxes(1, 2)
                log_weights[:, :-1] += others.reshape(len(self.chain), -1)
                log_weights[:, -1] += np.sum(table[self.chain, self.source] * indicators[state], axis=(1, 2))
        choice = draw_category(log_weights, self.rng)
        self.source = np.where(choice < len(picked), picked[choice % len(picked)], self.source)


def draw_labels(walkers: Walkers, coupling: Coupling) -> Labelled:
    """As many joint draws as Stan made."""
    rng, count, chains = walkers.rng, len(walkers.chain), len(walkers.relative)
    sweeps = -(-_VISITS * walkers.draws * chains // count)
    states = []
    for sweep in range(-int(np.clip(sweeps, 20, 100)), sweeps):
        walkers.sweep(values := coupling.draw(walkers.labels))
        if sweep >= 0:
            states.append((walkers.source, walkers.name_of.argsort(axis=1), walkers.labels.astype(np.int16), values))
    visited = [np.stack(part, axis=1) for part in zip(*states, strict=True)]
    by_chain = [part.reshape(chains, -1, *part.shape[2:]) for part in visited]
    kept = np.arange(chains)[:, None], np.array([_thin(sources, walkers.draws, rng) for sources in by_chain[0]])
    source, class_of, labels, couplings = (part[kept] for part in by_chain)
    carried = sum(_effective_count(sources, walkers.draws) for sources in by_chain[0])
    return Labelled(source, class_of, labels, couplings, carried)


def together(labels: Array) -> Array:
    """From labels (chain, draw, site), how often each chain puts two sites in one class: (chain, site, site)."""
    held = np.eye(labels.max() + 1)[labels[:, :: -(-labels.shape[1] // 200)]]
    return np.array([np.tensordot(chain, chain, axes=((0, 2), (0, 2))) / len(chain) for chain in held])


def _thin(sources: Array, count: int, rng: np.random.Generator) -> Array:
    """A systematic sample of the states, in the order of Stan's draws so that their autocorrelation shows."""
    order = np.lexsort([rng.random(len(sources)), sources])
    return order[((np.arange(count) + rng.random()) * len(sources) / count).astype(int)]


def _effective_count(sources: Array, draws: int) -> float:
    """One over the chance that two visits are to the same draw."""
    visits = np.bincount(sources)
    return float(min(draws, len(sources) * (len(sources) - 1) / max(1, int(visits @ (visits - 1)))))
