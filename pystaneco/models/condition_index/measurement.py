"""The distribution of a metric at a known condition, for many draws of the parameters at once."""

from dataclasses import dataclass

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.normals import normal_log_density
from pystaneco.models.condition_index.metrics import Metric
from pystaneco.models.condition_index.probit import log_interval, truncated_moments, truncated_quantile


@dataclass(frozen=True)
class Measurement:
    """How one metric measures condition. Parameters are (draw, 1), and conditions are (draw, row)."""

    intercept: Array
    loading: Array
    noise_sd: Array
    edges: Array | None
    """The limits of the classes, (draw, class + 1), or None for a continuous metric."""

    def mean(self, condition: Array) -> Array:
        """The mean of Z."""
        return self.intercept + self.loading * condition

    def sd(self, variance: Array | float = 0.0) -> Array:
        """The standard deviation of Z, where condition itself has this variance."""
        return np.sqrt(self.noise_sd**2 + self.loading**2 * variance)

    def draw(self, condition: Array, rng: np.random.Generator) -> Array:
        """New values, or classes counting from 0."""
        z = rng.normal(self.mean(condition), self.noise_sd)
        return z if self.edges is None else np.sum(z[..., None] > self.edges[:, None, 1:-1], axis=-1).astype(float)

    def log_likelihood(self, condition: Array, values: Array) -> Array:
        """The log density or probability of each row's value; zero where it is missing."""
        if self.edges is None:
            result = normal_log_density(values - self.mean(condition), self.noise_sd**2)
        else:
            result = log_interval(*(self.limits(values) - self.mean(condition)) / self.noise_sd)
        return np.where(np.isnan(values), 0, result)

    def derivatives(self, condition: Array, values: Array) -> Array:
        """The log likelihood's slope in condition and its negative second derivative, (2, draw, row)."""
        if self.edges is None:
            residual, lost = (values - self.mean(condition)) / self.noise_sd, np.zeros(condition.shape)
        else:
            residual, lost = truncated_moments(*(self.limits(values) - self.mean(condition)) / self.noise_sd)
        gain = self.loading / self.noise_sd
        return np.where(np.isnan(values), 0, [gain * residual, gain**2 * (1 - lost)])

    def averaged(self, condition: Array) -> "Measurement":
        """One draw of posterior means, whose intercept is the whole of each row's mean."""
        mean, sd = (values.mean(axis=0, keepdims=True) for values in (self.mean(condition), self.noise_sd))
        return Measurement(mean, 0 * sd, sd, None if self.edges is None else self.edges.mean(axis=0, keepdims=True))

    def latent(self, condition: Array, values: Array, rng: np.random.Generator) -> Array:
        """A draw of Z given each row's value, which must not be missing."""
        if self.edges is None:
            return np.broadcast_to(values, condition.shape)
        mean = self.mean(condition)
        low, high = (self.limits(values) - mean) / self.noise_sd
        return mean + self.noise_sd * truncated_quantile(low, high, rng.uniform(1e-12, 1 - 1e-12, mean.shape))

    def limits(self, values: Array) -> Array:
        """The lower and upper limits of each row's class, (2, draw, row)."""
        assert self.edges is not None
        code = np.nan_to_num(values).astype(int)
        return np.array([self.edges[:, code], self.edges[:, code + 1]])


def measurements(
    metrics: list[Metric], intercept: Array, loading: Array, noise_sd: Array, threshold: Array
) -> list[Measurement]:
    """Each metric's measurement, from parameters (draw, metric) and thresholds (draw, threshold)."""
    return [
        Measurement(intercept[:, [j]], loading[:, [j]], noise_sd[:, [j]], m.edges(threshold) if m.scale else None)
        for j, m in enumerate(metrics)
    ]
