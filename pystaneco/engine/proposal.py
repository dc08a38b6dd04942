"""Proposals for importance sampling: a mixture of Student's t distributions, which can be fitted to weighted draws."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln, logsumexp

from pystaneco.arrays import Array
from pystaneco.engine.skewed import Skewed

_FREEDOM, _GUARD_FREEDOM = 7.0, 3.0
_GUARD_SHARE, _GUARD_WIDTH = 0.08, 1.5
_MOST_PARTS = 8
_STEPS = 25
_SKEWED_SHARE = 0.6


@dataclass(frozen=True)
class Mixture:
    shares: Array
    centres: Array
    roots: Array
    """Each part's lower Cholesky factor."""
    freedoms: Array

    @classmethod
    def standard(cls, size: int) -> "Mixture":
        """A little wider than a standard normal, and with much heavier tails."""
        roots = np.eye(size) * np.array([1, 1 + 2 / np.sqrt(size)])[:, None, None]
        return cls(np.array([0.6, 0.4]), np.zeros((2, size)), roots, np.array([_FREEDOM, _GUARD_FREEDOM]))

    @classmethod
    def fitted(cls, points: Array, weights: Array, rng: np.random.Generator) -> "Mixture":
        """By EM, with as many parts as the weights can support, and a wide one that guards the tails.

        The points should be roughly standard normal, since few effective draws leave the spread near the identity.
        """
        size, counts = points.shape[1], weights * weights.sum() / np.sum(weights**2)
        mean, whole = _moments(points, counts, np.eye(size))
        parts = int(np.clip(counts.sum() / (10 * size + size**2), 1, _MOST_PARTS))
        centres = points[rng.choice(len(points), parts, replace=False, p=counts / counts.sum())]
        root, freedoms = np.linalg.cholesky(whole), np.full(parts, _FREEDOM)
        mixture = cls(np.full(parts, 1 / parts), (centres + mean) / 2, np.array([root] * parts), freedoms)
        for _ in range(_STEPS if parts > 1 else 1):
            joint = mixture._log_parts(points)
            owned = counts * np.exp(joint - logsumexp(joint, axis=0)) + 1e-12
            means, spreads = zip(*(_moments(points, each, whole / parts**0.5) for each in owned), strict=True)
            roots = np.linalg.cholesky(np.array(spreads) * (1 - 1 / _FREEDOM))
            mixture = cls(owned.sum(axis=1) / owned.sum(), np.array(means), roots, freedoms)
        return cls(
            np.append((1 - _GUARD_SHARE) * mixture.shares, _GUARD_SHARE),
            np.vstack([mixture.centres, mean]),
            np.concatenate([mixture.roots, [_GUARD_WIDTH * root]]),
            np.append(freedoms, _GUARD_FREEDOM),
        )

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        part = rng.choice(len(self.shares), count, p=self.shares)
        noise = rng.standard_normal((count, self.centres.shape[1]))
        noise *= np.sqrt(self.freedoms[part] / rng.chisquare(self.freedoms[part]))[:, None]
        return self.centres[part] + np.einsum("nij,nj->ni", self.roots[part], noise)

    def log_density(self, points: Array) -> Array:
        return logsumexp(self._log_parts(points), axis=0)

    def _log_parts(self, points: Array) -> Array:
        """(part, point): the log of a part's share times its density."""
        size, freedoms = points.shape[1], self.freedoms[:, None]
        white = (points - self.centres[:, None]) @ np.linalg.inv(self.roots).transpose(0, 2, 1)
        level = np.log(self.shares) - np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        constant = gammaln((freedoms + size) / 2) - gammaln(freedoms / 2) - size / 2 * np.log(np.pi * freedoms)
        return level[:, None] + constant - (freedoms + size) / 2 * np.log1p(np.sum(white**2, axis=2) / freedoms)


@dataclass(frozen=True)
class Blend:
    """A skewed approximation, with a mixture for what it misses. A point is `skewed.centre + root @ white`."""

    skewed: Skewed
    root: Array
    mixture: Mixture

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        bent = np.linalg.solve(self.root, (self.skewed.draw(count, rng)[0] - self.skewed.centre).T).T
        return np.where(rng.uniform(size=(count, 1)) < _SKEWED_SHARE, bent, self.mixture.draw(count, rng))

    def log_density(self, white: Array) -> Array:
        bent = self.skewed.log_density(self.skewed.centre + white @ self.root.T) + np.log(self.root.diagonal()).sum()
        return np.logaddexp(np.log(_SKEWED_SHARE) + bent, np.log1p(-_SKEWED_SHARE) + self.mixture.log_density(white))


def _moments(points: Array, counts: Array, guess: Array) -> tuple[Array, Array]:
    """The weighted mean and covariance, where `guess` at the covariance counts as a few more points."""
    mean, trust = counts @ points / counts.sum(), points.shape[1] + 2
    centred = points - mean
    return mean, ((centred.T * counts) @ centred + trust * guess) / (counts.sum() + trust)
