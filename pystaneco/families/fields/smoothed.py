"""The field given the data and one draw of the parameters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from pystaneco.arrays import Array
from pystaneco.families.fields.kalman import Smoother, StateSpace


@dataclass(frozen=True)
class Observations:
    """Values, each at a step and a place. `located` holds the places as the model's `_locate` gives them."""

    steps: Array
    located: Any
    values: Array


class Field(Protocol):
    """A Gaussian field without observation noise. Steps may lie in the future."""

    def moments(self, steps: Array, located: Any) -> tuple[Array, Array]:
        """The mean and variance at each step and place."""

    def sample(self, steps: Array, located: Any, rng: np.random.Generator) -> Array:
        """One joint draw."""


def by_step(steps: Array) -> Iterator[tuple[int, Array]]:
    """Each step that occurs, with its positions."""
    order = np.argsort(steps, kind="stable")
    distinct, starts = np.unique(steps[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)


class SmoothedField:
    """A field that is `mean + basis(step, located) @ state`. By default the located rows are the basis."""

    def __init__(
        self,
        space: StateSpace,
        observations: Observations,
        noise_variance: float,
        mean: float = 0.0,
        basis: Callable[[int, Any], Any] | None = None,
    ) -> None:
        self._space, self._observations, self._noise_variance, self._mean = space, observations, noise_variance, mean
        self._basis = basis or (lambda _, located: located)
        self._designs = list(self._bases(observations.steps, observations.located))

    def moments(self, steps: Array, located: Any) -> tuple[Array, Array]:
        smoother, scores = self._condition(steps, self._observations.values - self._mean)
        states = smoother.means(scores)
        mean, variance = np.empty((2, len(steps)))
        for step, rows, basis in self._bases(steps, located):
            mean[rows] = self._mean + basis @ states[step]
            variance[rows] = (basis * (basis @ smoother.covariances[step])).sum(axis=1)
        return mean, variance

    def sample(self, steps: Array, located: Any, rng: np.random.Generator) -> Array:
        """A draw from the prior, moved by the smoothed difference between the data and its own data."""
        prior = self._space.simulate(self._count(steps), rng)
        gap = rng.normal(self._observations.values - self._mean, np.sqrt(self._noise_variance))
        for step, rows, basis in self._designs:
            gap[rows] -= basis @ prior[step]
        smoother, scores = self._condition(steps, gap)
        states = prior + smoother.means(scores) - smoother.means(np.zeros_like(scores))
        values = np.empty(len(steps))
        for step, rows, basis in self._bases(steps, located):
            values[rows] = self._mean + basis @ states[step]
        return values

    def _bases(self, steps: Array, located: Any) -> Iterator[tuple[int, Array, Any]]:
        for step, rows in by_step(steps):
            basis = self._basis(step, located[rows])
            yield step, rows, sparse.csr_array(basis) if sparse.issparse(basis) else basis

    def _count(self, steps: Array) -> int:
        return int(max(steps.max(), self._observations.steps.max(initial=0))) + 1

    def _condition(self, steps: Array, values: Array) -> tuple[Smoother, Array]:
        count, size = self._count(steps), len(self._space.propagator)
        information, scores = np.zeros((count, size, size)), np.zeros((count, size))
        for step, rows, basis in self._designs:
            gram = basis.T @ basis
            information[step] = gram.toarray() if sparse.issparse(gram) else gram
            scores[step] = basis.T @ values[rows]
        return Smoother(self._space, information / self._noise_variance), scores / self._noise_variance
