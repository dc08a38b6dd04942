"""Normal approximations to a posterior. They start NUTS warm, and give `method="laplace"` its draws."""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import solve_triangular

from pystaneco.arrays import Array
from pystaneco.engine.base import Engine
from pystaneco.engine.mode import Mode


class Approximation(ABC):
    """A distribution on the unconstrained scale. A model with sparse or nested structure has its own."""

    centre: Array
    inverse_metric: Array
    """For NUTS: a covariance matrix, or a vector of variances."""
    problems: tuple[str, ...] = ()
    """What a user of `method="laplace"` should be told."""

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Points (count, size), and the approximation's log density at each, up to a constant."""

    def starts(self, engine: Engine, chains: int, rng: np.random.Generator) -> Array:
        """Overdispersed starts, each pulled in until the posterior does not find it absurd."""
        offsets = 1.5 * (self.draw(chains, rng)[0] - self.centre)
        return pulled_in(engine, self.centre, offsets, engine.size)


def pulled_in(engine: Engine, centre: Array, offsets: Array, dimensions: float) -> Array:
    """`centre` plus each offset, halved while the density falls by more than a normal of so many dimensions would."""
    floor = engine.gradient(centre)[0] - 3 * dimensions - 20
    for _ in range(30):
        if not (absurd := ~(engine.gradients(centre + offsets)[0] > floor)).any():
            break
        offsets = np.where(absurd[:, None], offsets / 2, offsets)
    return centre + offsets


class Normal(Approximation):
    """A normal distribution with a dense precision matrix."""

    def __init__(self, centre: Array, precision: Array) -> None:
        self.centre = centre
        self._root = solve_triangular(np.linalg.cholesky(precision), np.eye(len(centre)), lower=True)
        covariance = self._root.T @ self._root
        self.inverse_metric = (covariance + covariance.T) / 2

    @classmethod
    def at(cls, mode: Mode) -> "Normal | None":
        """The Laplace approximation, or None if the Hessian is not negative definite."""
        try:
            normal = cls(mode.point, mode.precision)
        except np.linalg.LinAlgError:
            return None
        if not mode.converged:
            normal.problems = ('The search for the mode did not converge. Use method="nuts".',)
        return normal

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        noise = rng.standard_normal((count, len(self.centre)))
        return self.centre + noise @ self._root, -0.5 * np.sum(noise**2, axis=1)
