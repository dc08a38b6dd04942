"""The field given the data and one draw of the parameters."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpotrf, dtrtri

from pystaneco.arrays import Array
from pystaneco.core.normals import normal_log_density
from pystaneco.families.fields.kalman import Smoother, StateSpace

Bases = Mapping[int, tuple[Array, Any]]
"""By step: the positions of some rows, and the matrix, dense or sparse, that takes the state to them."""


class Field(Protocol):
    """A Gaussian field at some wanted rows, whose steps may lie in the future. `noise` is an observation's variance."""

    noise: float

    def moments(self) -> tuple[Array, Array]:
        """The mean and variance of each wanted row, without that noise."""

    def sample(self, rng: np.random.Generator) -> Array:
        """One joint draw of them."""

    def leave_one_out(self) -> Array:
        """The log density of each observation, given all the others."""

    def log_likelihood(self) -> float:
        """Of all the observations."""


class Rotation:
    """Turns one step's observations into at most as many as there are states. What is left over is pure noise."""

    def __init__(self, basis: Any) -> None:
        self._basis, gram = basis, _dense(basis.T @ basis)
        picked = np.rint(gram.diagonal()) == 1
        self.selects = picked.sum() == basis.shape[0] and np.abs(gram - np.diag(picked)).max() < 1e-12
        """Whether each observation is of one state, and each of another. The design then picks those states."""
        if self.selects:
            self.design, self._inverse = np.eye(len(gram))[picked], np.eye(len(gram))[:, picked]
            return
        root, singular = dpotrf(gram)
        self.design, self._inverse = root, dtrtri(root)[0]
        if not singular and np.sum(self._inverse**2) * gram.trace() < 1e7:
            return
        if basis.shape[0] <= 2 * basis.shape[1]:
            _, sizes, directions = np.linalg.svd(_dense(basis), full_matrices=False)
            kept = sizes > 1e-9 * sizes[0]
        else:
            squares, directions = np.linalg.eigh(gram)
            sizes, directions, kept = np.sqrt(np.abs(squares)), directions.T, squares > 1e-13 * squares[-1]
        self.design, self._inverse = sizes[kept, None] * directions[kept], directions[kept].T / sizes[kept]

    def split(self, values: Array) -> tuple[Array, Array]:
        """The rotated values, and each one's leftover."""
        rotated = (values @ self._basis) @ self._inverse
        return rotated, (values - self._basis @ (self._inverse @ rotated)) * (len(rotated) < len(values))

    @cached_property
    def columns(self) -> Array:
        """The rotation itself, (observation, rotated value)."""
        return self._basis @ self._inverse


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


class SmoothedField:
    """A field that is `mean + basis @ state`. `seen` has each step's positions among `values`, and their rotation."""

    def __init__(self, space: StateSpace, noise: float, mean: float, seen: Bases, values: Array, wanted: Bases) -> None:
        self.noise, self._space, self._mean, self._seen, self._wanted = noise, space, mean, seen, wanted
        self._parts = {step: rotation.split(values[rows] - mean) for step, (rows, rotation) in seen.items()}
        self._steps = range(max([*seen, *wanted]) + 1)
        self._values = [self._parts[step][0] if step in seen else np.zeros(0) for step in self._steps]
        none = np.zeros((0, len(space.propagator)))
        self._designs = [seen[step][1].design if step in seen else none for step in self._steps]

    @cached_property
    def _smoother(self) -> Smoother:
        return Smoother(self._space, self._designs, self.noise)

    def moments(self) -> tuple[Array, Array]:
        variance = np.empty(len(mean := self._at_rows(self._smoother.condition(self._values)[0])))
        for step, (rows, basis) in self._wanted.items():
            variance[rows] = (basis * (basis @ self._smoother.covariance(step))).sum(axis=1)
        return mean, np.maximum(variance, 0)

    def sample(self, rng: np.random.Generator) -> Array:
        """A draw from the prior, moved by the smoothed difference between the data and its own data."""
        states = self._space.simulate(len(self._steps), rng)
        if self._seen:
            parts = zip(self._values, self._designs, states, strict=True)
            gaps = [rng.normal(values - design @ state, np.sqrt(self.noise)) for values, design, state in parts]
            states += self._smoother.condition(gaps, centred=True)[0]
        return self._at_rows(states)

    def leave_one_out(self) -> Array:
        pulls, density = self._smoother.condition(self._values)[1], []
        for step, (_, rotation) in self._seen.items():
            columns, lengths = self._as_observed(step, rotation.columns)
            leftover = self._as_observed(step, self._parts[step][1][:, None])[0][:, 0]
            spare = lengths - np.sum(columns**2, axis=1)
            shared = (spare > 1e-8 * lengths) / self.noise  # an observation that alone sees some state has no leftover
            precision = np.sum(columns @ self._smoother.precision(step) * columns, axis=1) + spare * shared
            pull = columns @ pulls[step] + leftover * shared
            density.append(normal_log_density(pull / precision, 1 / precision))
        return np.concatenate(density)

    def _as_observed(self, step: int, matrix: Array) -> tuple[Array, Array | float]:
        """If a step's `values` are W times the observations: W' times a matrix, and the diagonal of W'W."""
        return matrix, 1.0

    def one_step_residuals(self) -> Array:
        """Each observation's error given the earlier times. Under the model they are independent standard normals."""
        surprises = self._smoother.surprises(self._values)
        return np.concatenate(
            [
                rotation.columns @ surprises[step] + self._parts[step][1] / np.sqrt(self.noise)
                for step, (_, rotation) in self._seen.items()
            ]
        )

    def log_likelihood(self) -> float:
        spare = sum(len(left) - len(rotated) for rotated, left in self._parts.values())
        squares = sum(left @ left for _, left in self._parts.values())
        leftover = spare * np.log(2 * np.pi * self.noise) + squares / self.noise
        return self._smoother.condition(self._values)[2] - leftover / 2

    def _at_rows(self, states: Array) -> Array:
        values = np.empty(sum(len(rows) for rows, _ in self._wanted.values()))
        for step, (rows, basis) in self._wanted.items():
            values[rows] = self._mean + basis @ states[step]
        return values
