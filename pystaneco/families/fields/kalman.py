"""Linear Gaussian states, and their distribution given all the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pystaneco.arrays import Array


@dataclass(frozen=True)
class StateSpace:
    """x[t] = propagator x[t - 1] + N(0, process_covariance). The initial moments are those of x[0]."""

    propagator: Array
    process_covariance: Array
    initial_mean: Array
    initial_covariance: Array

    def simulate(self, count: int, rng: np.random.Generator, copies: int | None = None) -> Array:
        """The states at `count` steps, (step, state); or independent copies of them, (step, state, copy)."""
        noise = rng.standard_normal((count, len(self.propagator), copies or 1))
        states = _root(self.process_covariance) @ noise
        states[0] = self.initial_mean[:, None] + _root(self.initial_covariance) @ noise[0]
        for step in range(1, count):
            states[step] += self.propagator @ states[step - 1]
        return states if copies else states[..., 0]


def _root(covariance: Array) -> Array:
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:  # a variance of zero
        sizes, directions = np.linalg.eigh(covariance)
        return directions * np.sqrt(np.maximum(sizes, 0))


class Smoother:
    """The Kalman filter and smoother, for data y[t] = Z[t] x[t] + N(0, R[t]) given as information.

    `information[t]` is Z' inverse(R) Z, and zero at a step with no data, so that steps after the last data are
    forecasts. The backward pass is Durbin and Koopman's, which inverts no covariance.
    """

    def __init__(self, space: StateSpace, information: Sequence[Array] | Array) -> None:
        self._space, self._information = space, information
        self._predicted, self._kept = [], []
        covariance, identity = space.initial_covariance, np.eye(len(space.propagator))
        for added in information:
            kept = np.linalg.inv(identity + added @ covariance) if added.any() else identity
            self._predicted.append(covariance)
            self._kept.append(kept)
            covariance = space.propagator @ covariance @ kept @ space.propagator.T + space.process_covariance
            covariance = (covariance + covariance.T) / 2

    def means(self, scores: Array) -> Array:
        """The smoothed states, from Z' inverse(R) y as (step, state) or, for many series, (step, state, series)."""
        propagator, columns = self._space.propagator, scores.reshape(*scores.shape[:2], -1)
        means, surprises = np.empty(columns.shape), np.empty(columns.shape)
        mean = self._space.initial_mean[:, None]
        for step, score in enumerate(columns):
            means[step], surprises[step] = mean, score - self._information[step] @ mean
            mean = propagator @ (mean + self._predicted[step] @ (self._kept[step] @ surprises[step]))
        pull = np.zeros(columns.shape[1:])
        for step in reversed(range(len(columns))):
            pull = self._kept[step] @ (surprises[step] + propagator.T @ pull)
            means[step] += self._predicted[step] @ pull
        return means.reshape(scores.shape)

    @cached_property
    def covariances(self) -> Array:
        """The smoothed covariances, (step, state, state). They do not depend on the values observed."""
        result = np.array(self._predicted)
        curvature = np.zeros(result.shape[1:])
        for step in reversed(range(len(result))):
            back = self._kept[step] @ self._space.propagator.T
            curvature = self._kept[step] @ self._information[step] + back @ curvature @ back.T
            result[step] -= result[step] @ curvature @ result[step]
        return result
