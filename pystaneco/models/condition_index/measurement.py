"""A normal variable that is seen as it is, or only by its class."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pystaneco.arrays import Array
from pystaneco.core.normals import normal_log_density
from pystaneco.core.summaries import summarise_classes, summarise_draws, summarise_normals
from pystaneco.models.condition_index.probit import log_interval, truncated_quantile


@dataclass(frozen=True)
class Measurement:
    """Condition or a metric's Z, as Stan gives it. Its mean is a line in the field; arrays are (draw, row)."""

    base: Array
    gain: Array
    noise_sd: Array
    edges: Array | None
    """The limits of the classes, (draw, class + 1), or None if the value itself is seen."""

    def mean(self, field: Array) -> Array:
        return self.base + self.gain * field

    def class_probabilities(self, mean: Array, variance: Array) -> Array:
        """The chance of each class, (row, class), where the field is normal with these moments."""
        assert self.edges is not None
        centre, spread = self.mean(mean), np.sqrt(self.noise_sd**2 + self.gain**2 * variance)
        return np.diff([ndtr((edge[:, None] - centre) / spread).mean(axis=0) for edge in self.edges.T], axis=0).T

    def summarise(self, mean: Array, variance: Array, target: str, level: float) -> pd.DataFrame:
        """A new value, or its expectation. Classes count from 0."""
        if self.edges is None:
            centre, spread = self.mean(mean), self.gain**2 * variance + (target == "observation") * self.noise_sd**2
            table, mixed = summarise_draws(centre, level), np.any(spread > 0, axis=0)
            if mixed.any():
                table.loc[mixed] = summarise_normals(centre[:, mixed], spread[:, mixed], level).to_numpy()
            return table
        classes = summarise_classes(self.class_probabilities(mean, variance), level)
        if target == "observation":
            return classes
        centre = self.mean(shared_draws(mean, variance))
        expected = np.sum([ndtr((centre - edge[:, None]) / self.noise_sd) for edge in self.edges.T[1:-1]], axis=0)
        return summarise_draws(expected, level).assign(estimate=classes["estimate"])

    def log_mass(self, field: Array, values: Array) -> Array:
        """The normal's log density at each value, or its log mass in the class; zero where the value is missing."""
        if self.edges is None:
            result = normal_log_density(values - self.mean(field), self.noise_sd**2)
        else:
            result = log_interval(*(self._limits(values) - self.mean(field)) / self.noise_sd)
        return np.where(np.isnan(values), 0, result)

    def averaged(self, field: Array) -> "Measurement":
        """One draw of posterior means, which no longer depends on the field."""
        mean, sd = (values.mean(axis=0, keepdims=True) for values in (self.mean(field), self.noise_sd))
        return Measurement(mean, 0 * sd, sd, None if self.edges is None else self.edges.mean(axis=0, keepdims=True))

    def latent(self, field: Array, values: Array, rng: np.random.Generator) -> Array:
        """A draw of Z given each row's value, if it has one."""
        mean, seen = self.mean(field), values
        free = rng.normal(mean, self.noise_sd)
        if self.edges is not None:
            low, high = (self._limits(values) - mean) / self.noise_sd
            seen = mean + self.noise_sd * truncated_quantile(low, high, rng.uniform(1e-12, 1 - 1e-12, mean.shape))
        return np.where(np.isnan(values), free, seen)

    def squared_errors(self, field: Array, values: Array, rng: np.random.Generator) -> Array:
        """The squared distance of each draw of a new Z from the row's own (the source's equation 5), where seen.

        An ordinal value's own Z is the median, within its class, of the normal with the new Z's posterior moments.
        """
        seen = ~np.isnan(values)
        mean, values = self.mean(field)[:, seen], values[seen]
        if self.edges is not None:
            centre, spread = mean.mean(axis=0), np.sqrt(mean.var(axis=0) + np.mean(self.noise_sd**2))
            low, high = (self._limits(values).mean(axis=1) - centre) / spread
            values = centre + spread * truncated_quantile(low, high, 0.5)
        return (rng.normal(mean, self.noise_sd) - values) ** 2

    def _limits(self, values: Array) -> Array:
        """The lower and upper limits of each row's class, (2, draw, row)."""
        assert self.edges is not None
        code = np.nan_to_num(values).astype(int)
        return np.array([self.edges[:, code], self.edges[:, code + 1]])


def log_mass(parts: list[Measurement], field: Array, values: Array) -> Array:
    """Of each row's metrics together."""
    return np.sum([part.log_mass(field, column) for part, column in zip(parts, values.T, strict=True)], axis=0)


def shared_draws(mean: Array, variance: Array) -> Array:
    """One value for each draw. Every row uses the same normal scores, so that none depends on another."""
    scores = ndtri((np.arange(len(mean)) + 0.5) / len(mean))
    return mean + np.sqrt(variance) * np.random.default_rng(0).permutation(scores)[:, None]
