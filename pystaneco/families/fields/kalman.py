"""Linear Gaussian states, and their distribution given all the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from pystaneco.arrays import Array


@dataclass(frozen=True)
class StateSpace:
    """x[t] = propagator x[t - 1] + N(forcing, process_covariance). The initial moments are those of x[0]."""

    propagator: Array
    forcing: Array
    """One for all steps, or (step, state)."""
    process_covariance: Array
    initial_mean: Array
    initial_covariance: Array

    def forcings(self, count: int) -> Array:
        """What is added on the way to each of `count` steps."""
        return self.forcing[:count] if self.forcing.ndim == 2 else np.tile(self.forcing, (count, 1))

    def simulate(self, count: int, rng: np.random.Generator) -> Array:
        """The states at `count` steps, (step, state)."""
        noise = rng.standard_normal((count, len(self.propagator)))
        states = noise @ covariance_root(self.process_covariance).T + self.forcings(count)
        states[0] = self.initial_mean + covariance_root(self.initial_covariance) @ noise[0]
        for step in range(1, count):
            states[step] += self.propagator @ states[step - 1]
        return states


def covariance_root(covariance: Array) -> Array:
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:  # a variance of zero
        sizes, directions = np.linalg.eigh(covariance)
        return directions * np.sqrt(np.maximum(sizes, 0))


def whitener(covariance: Array, noise: float) -> tuple[Array, float]:
    """A matrix that turns a normal vector, seen with noise, into white noise; and the log of its determinant."""
    root, failed = dpotrf(covariance + noise * np.eye(len(covariance)), lower=True)
    if len(root) and not failed:
        return dtrtri(root, lower=True)[0], -np.log(root.diagonal()).sum()
    sizes, directions = np.linalg.eigh(covariance)  # rounding outweighs the noise
    scales = (np.abs(sizes) + noise) ** -0.5
    return (directions * scales).T, np.log(scales).sum()


class Smoother:
    """The Kalman filter and smoother for data y[t] = designs[t] x[t] + N(0, noise I).

    A design has no rows at a step with no data, so steps after the last data are forecasts. The backward pass is
    Durbin and Koopman's. Neither the states' covariances nor the noise is inverted, so any of them may vanish.
    """

    def __init__(self, space: StateSpace, designs: Sequence[Array], noise: float) -> None:
        self._space, self._steps, self._filtered, self._constant = space, [], [], 0.0
        covariance = space.initial_covariance
        for design in designs:
            reach = design @ covariance
            whiten, log_determinant = whitener(reach @ design.T, noise)
            gain = whiten @ reach
            self._steps.append((whiten, whiten @ design, gain))
            self._filtered.append(covariance - gain.T @ gain)
            self._constant += log_determinant - len(design) * np.log(2 * np.pi) / 2
            covariance = space.propagator @ self._filtered[-1] @ space.propagator.T + space.process_covariance
            covariance = (covariance + covariance.T) / 2

    def condition(self, values: Sequence[Array], centred: bool = False) -> tuple[Array, list[Array], float]:
        """The smoothed states; the data's precision times their residuals, by step; and their log likelihood.

        `centred` leaves out the initial mean and the forcing, which makes the first two linear in the values.
        """
        space, (means, errors) = self._space, self._filter(values, centred)
        ahead, pulls = np.zeros(len(space.propagator)), []
        for step, (whiten, seen, gain) in reversed(list(enumerate(self._steps))):
            means[step] += self._filtered[step] @ ahead
            surprise = errors[step] - gain @ ahead
            pulls.append(surprise @ whiten)
            ahead = (ahead + surprise @ seen) @ space.propagator
        return means, pulls[::-1], self._constant - np.sum(np.concatenate(errors) ** 2) / 2

    def surprises(self, values: Sequence[Array]) -> list[Array]:
        """The one-step errors, whitened by the symmetric root so that each stays nearest to its own datum."""
        turns = (np.linalg.svd(whiten) if len(whiten) else (whiten,) * 3 for whiten, _, _ in self._steps)
        return [error @ u @ v for error, (u, _, v) in zip(self._filter(values, False)[1], turns, strict=True)]

    def _filter(self, values: Sequence[Array], centred: bool) -> tuple[Array, list[Array]]:
        """The filtered states, and the whitened one-step errors."""
        space, errors = self._space, []
        means = space.forcings(len(values)) * float(not centred)
        for step, (whiten, seen, gain) in enumerate(self._steps):
            mean = means[step] + space.propagator @ means[step - 1] if step else space.initial_mean * (not centred)
            errors.append(whiten @ values[step] - seen @ mean)
            means[step] = mean + errors[-1] @ gain
        return means, errors

    def covariance(self, step: int) -> Array:
        """Of a smoothed state. It does not depend on the values observed."""
        return self._filtered[step] - self._filtered[step] @ self._curvatures[step] @ self._filtered[step]

    def precision(self, step: int) -> Array:
        """Of one step's data, given all the others."""
        whiten, _, gain = self._steps[step]
        return whiten.T @ (np.eye(len(gain)) + gain @ self._curvatures[step] @ gain.T) @ whiten

    @cached_property
    def _curvatures(self) -> list[Array]:
        """Of the later data's log density, in each filtered mean."""
        propagator = self._space.propagator
        result = [np.zeros(propagator.shape)]
        for _, seen, gain in self._steps[:0:-1]:
            reach = seen @ propagator
            kept = propagator - gain.T @ reach
            result.append(reach.T @ reach + kept.T @ result[-1] @ kept)
        return result[::-1]
