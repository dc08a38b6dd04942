"""What a row's counts say of the correlated noise in its log rates, by quadrature that is adapted to each row.

The rates, the chances of a zero and the loadings are Stan's. The mass function is the shipped one, since a row needs
it at some hundred points in each draw. A test holds it equal to Stan's, and so does the guard for an edited program.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.special import gammaln, logsumexp, ndtri

from pystaneco.arrays import Array
from pystaneco.families.counts.distribution import MixedPoisson

_NODES = {1: 15, 2: 49, 3: 125}  # by the noise's dimensions
_MOST_NODES = 256
_AT_ONCE = 60_000  # numbers, which then stay in the processor's cache


def normal_rule(axes: int, most: int) -> tuple[Array, Array]:
    """At most `most` nodes (axis, node) and weights: a Gauss-Hermite grid, unless it has under four to an axis."""
    each = min(int((most + 0.5) ** (1 / max(axes, 1))), 60)
    if each >= 4 or axes <= 1:
        points, weights = np.polynomial.hermite_e.hermegauss(each)
        grid = np.array(list(product(range(each), repeat=axes)), dtype=int).T
        return points[grid], (weights / weights.sum())[grid].prod(axis=0)
    from scipy.stats import qmc

    # Sobol' points in opposite pairs, with exactly the standard normal's mean and covariance.
    power = max(int(np.log2(most)) - 1, int(np.ceil(np.log2(2 * axes))))
    half = ndtri(qmc.Sobol(axes, seed=0).random_base2(power)).T
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    return np.hstack([half, -half]), np.full(2 * half.shape[1], 0.5 / half.shape[1])


@dataclass(frozen=True)
class Noise:
    """The noise is `prior.root` times a standard normal z for each draw and row. `counts` are NaN where not given."""

    prior: MixedPoisson
    counts: Array
    fineness: int = 1
    """Multiplies the number of nodes."""

    def log_mass(self) -> Array:
        """Of each row's counts, with the noise integrated out, (draw, row)."""
        return np.concatenate([logsumexp(part._nodes[1], axis=0) for part in self._parts()])

    def log_mass_at(self, z: Array) -> Array:
        """The same with the noise known."""
        return self._log_masses(self._rates(z)).sum(axis=2)

    def conditioned(self) -> MixedPoisson:
        """New counts in the same rows. Each one's noise is lognormal, with the two moments that it has given these."""
        first, second = np.log(np.concatenate([part._moments() for part in self._parts()], axis=1))
        variance = np.maximum(second - 2 * first, 0)
        return replace(self.prior, log_rate=first - variance / 2, noise_variance=variance, root=None)

    def structural(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """A joint draw of which counts are structural zeros, and the chance that each is one."""
        drawn, chances = [], []
        for part in self._parts():
            z, weights = part._nodes[0], part._weights
            chosen = np.argmax(weights.cumsum(axis=0) > rng.random(weights.shape[1:]), axis=0)
            at = np.take_along_axis(z, chosen[None, ..., None], axis=0)[0]
            drawn.append(rng.random(part.prior.log_rate.shape) < part._structural_at(part._rates(at)))
            each = zip(z, weights[..., None], strict=True)
            chances.append(sum(weight * part._structural_at(part._rates(node)) for node, weight in each))
        return np.concatenate(drawn), np.concatenate(chances)

    def _parts(self) -> Iterator["Noise"]:
        step = max(1, _AT_ONCE // self.counts.size)
        for first in range(0, len(self.prior.log_rate), step):
            yield replace(self, prior=self.prior.take(slice(first, first + step)))

    @cached_property
    def _root(self) -> Array:
        assert self.prior.root is not None
        return self.prior.root

    @cached_property
    def _y(self) -> Array:
        return np.nan_to_num(self.counts)

    @cached_property
    def _constant(self) -> Array:
        shape, y = self.prior.row_shape, self._y
        ways = 0 if shape is None else gammaln(y + shape) - gammaln(shape) - y * np.log(shape)
        return ways - gammaln(y + 1) + np.log(np.maximum(1 - self.prior.structural, 1e-300))

    def _rates(self, z: Array) -> Array:
        """Their logarithms."""
        return np.minimum(self.prior.log_rate + z @ self._root.transpose(0, 2, 1), 60)

    def _log_masses(self, log_rate: Array) -> Array:
        shape, y, rate = self.prior.row_shape, self._y, np.exp(log_rate)
        logs = self._constant + y * log_rate - (rate if shape is None else (y + shape) * np.log1p(rate / shape))
        if self.prior.structural.any():
            zero = np.log(np.maximum(self.prior.structural, 1e-300) + np.exp(np.maximum(logs, -700)))
            logs = np.where(y == 0, zero, logs)
        return logs * ~np.isnan(self.counts)

    def _structural_at(self, log_rate: Array) -> Array:
        return (self._y == 0) * self.prior.structural * np.exp(-np.maximum(self._log_masses(log_rate), -700))

    def _height(self, z: Array) -> Array:
        return self.log_mass_at(z) - 0.5 * np.sum(z**2, axis=2)

    def _precision(self, information: Array) -> Array:
        root, axes = self._root, self._root.shape[2]
        products = (root[..., None] * root[..., None, :]).reshape(*root.shape[:2], -1)
        return np.eye(axes) + (information @ products).reshape(*information.shape[:2], axes, axes)

    def _slope_and_precision(self, z: Array) -> tuple[Array, Array]:
        log_rate, shape = self._rates(z), np.inf if self.prior.row_shape is None else self.prior.row_shape
        rate, structural = np.exp(log_rate), self._structural_at(log_rate) if self.prior.structural.any() else 0
        counted, damping = (1 - structural) * ~np.isnan(self.counts), 1 + rate / shape
        slope = (self._y - rate) / damping
        bend = np.maximum(rate * (1 + self._y / shape) / damping**2 - structural * slope**2, 0)
        return (counted * slope) @ self._root - z, self._precision(counted * bend)

    def _peak(self) -> tuple[Array, Array]:
        """By Newton's method from least squares on the counts above zero. A step that loses height is cut."""
        information = np.broadcast_to(self._y, self.prior.log_rate.shape)
        if self.prior.row_shape is not None:
            information = information / (1 + information / self.prior.row_shape)
        pull = (information * (np.log(np.maximum(self._y, 1)) - self.prior.log_rate)) @ self._root
        z = np.linalg.solve(self._precision(information), pull[..., None])[..., 0]
        height = self._height(z)
        reach = np.ones(height.shape)
        for _ in range(80):
            slope, precision = self._slope_and_precision(z)
            step = reach[..., None] * np.linalg.solve(precision, slope[..., None])[..., 0]
            if not (moving := np.sum(step * slope, axis=2) > 1e-3).any():
                break
            better = moving & ((tried := self._height(z + step)) > height)
            z, height = z + better[..., None] * step, np.where(better, tried, height)
            reach = np.where(better, np.minimum(2 * reach, 1), reach / 4)
        return z, precision

    @cached_property
    def _nodes(self) -> tuple[Array, Array]:
        """Values of z (node, draw, row, axis), and each one's share of the mass, as a logarithm."""
        axes, (peak, precision) = self._root.shape[2], self._peak()
        points, weights = normal_rule(axes, self.fineness * _NODES.get(axes, _MOST_NODES))
        root = np.linalg.cholesky(precision)
        z = peak + np.moveaxis(np.linalg.inv(root).swapaxes(2, 3) @ points, 3, 0)
        log_width = -np.log(np.diagonal(root, axis1=2, axis2=3)).sum(axis=2)
        log_weights = np.log(weights) + 0.5 * np.sum(points**2, axis=0)
        return z, np.array([self._height(node) for node in z]) + log_weights[:, None, None] + log_width

    @cached_property
    def _weights(self) -> Array:
        return np.exp(self._nodes[1] - logsumexp(self._nodes[1], axis=0))

    def _moments(self) -> Array:
        moments = np.full((2, *self.prior.log_rate.shape), 1e-300)
        for node, weight in zip(self._nodes[0], self._weights[..., None], strict=True):
            rate = np.exp(self._rates(node))
            moments += [weight * rate, weight * rate**2]
        return moments
