"""The joint distribution of rows of counts at given parameters: moments, mass, draws and latent values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, gammaln

from pystaneco.arrays import Array
from pystaneco.families.counts.lognormal import (
    Rule,
    correlated_log_mass,
    poisson_log_mass,
    poisson_lognormal_log_mass,
)
from pystaneco.families.counts.splits import Splits

_LARGEST_RATE = 1e15  # NumPy draws no Poisson count beyond about 1e19, and a vague prior can ask for one


@dataclass(frozen=True)
class Counts:
    """Each response is its own part, plus the last part if that is `shared`. Counts are (row, response)."""

    log_rate: Array
    """(draw, row, part), before any noise."""
    structural: Array
    """The chance of a structural zero, (draw, row, part)."""
    shared: bool
    regime: Array
    """Each row's, from zero."""
    variance: Array | None = None
    """Of the noise in the log rate, (draw, part, regime)."""
    correlation: Array | None = None
    """Of that noise, (draw, part, part). It is integrated out by `rule`."""
    rule: Rule | None = None
    shape: Array | None = None
    """Of negative binomial own parts, (draw, response)."""

    # Moments

    @cached_property
    def _part_mean(self) -> Array:
        return (1 - self.structural) * np.exp(self.log_rate + self._row_variance / 2)

    @cached_property
    def _part_variance(self) -> Array:
        spread = np.exp(self._row_variance) * np.ones(self.log_rate.shape)
        if self.shape is not None:
            spread[..., : self.shape.shape[1]] *= 1 + 1 / self.shape[:, None]
        mean = self._part_mean
        return mean + mean * np.exp(self.log_rate + self._row_variance / 2) * spread - mean**2

    @cached_property
    def _row_variance(self) -> Array:
        return np.zeros(1) if self.variance is None else self.variance[..., self.regime].transpose(0, 2, 1)

    def total(self, parts: Array) -> Array:
        """Something that adds up over the parts (..., part), for each response."""
        return parts[..., :-1] + parts[..., -1:] if self.shared else parts

    def mean(self) -> Array:
        """(draw, row, response)."""
        return self.total(self._part_mean)

    def count_variance(self) -> Array:
        return self.total(self._part_variance)

    def count_correlation(self, first: int, second: int) -> Array:
        """Between two responses' counts, (draw, row)."""
        covariance = self._part_variance[..., -1] * self.shared
        if self.correlation is not None:
            sds = np.sqrt(self._row_variance[..., first] * self._row_variance[..., second])
            noise = np.expm1(self.correlation[:, first, second, None] * sds)
            covariance = self._part_mean[..., first] * self._part_mean[..., second] * noise
        return covariance / np.sqrt(self.count_variance()[..., [first, second]].prod(axis=-1))

    # Draws

    def rates(self, rng: np.random.Generator, common: bool = False) -> Array:
        """The parts' Poisson rates given their noise, or zero where a zero is structural.

        With `common`, all rows use the same random numbers, so that none depends on which others there are.
        """
        draws, rows, parts = self.log_rate.shape
        size = (draws, 1 if common else rows, parts)
        noise = np.zeros(1) if self.variance is None else rng.standard_normal(size)
        if self.correlation is not None:
            noise = noise @ np.linalg.cholesky(self.correlation).transpose(0, 2, 1)
        rates = np.exp(np.minimum(self.log_rate + np.sqrt(self._row_variance) * noise, 100))
        if self.shape is not None:
            shape = self.shape[:, None]
            rates[..., : shape.shape[2]] *= rng.gamma(shape, 1 / shape, (*size[:2], shape.shape[2]))
        return np.minimum(rates, _LARGEST_RATE) * (rng.random(size) >= self.structural)

    def draw(self, rng: np.random.Generator) -> Array:
        """Counts, (draw, row, response)."""
        return self.total(rng.poisson(self.rates(rng)))

    def draw_each_row(self, rng: np.random.Generator) -> Array:
        """The same, with every row drawn from the same stream of random numbers."""
        rates, state = self.rates(rng, common=True), rng.bit_generator.state
        parts = np.empty(rates.shape)
        for row in range(rates.shape[1]):
            rng.bit_generator.state = state
            parts[:, row] = rng.poisson(rates[:, row])
        return self.total(parts)

    # Mass, and what the counts say of the latent values

    def log_mass(self, counts: Array) -> Array:
        """(draw, row), with any missing response summed out."""
        if self.correlation is not None:
            return self._correlated(counts[None], self.structural)
        splits = Splits(counts, self.shared)
        return splits.log_sum(self._terms(splits)[0])

    def latent(self, counts: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """An exact draw, given the counts, of the shared count (draw, row) and of which parts are structural zeros.

        The last result is the chance with which each of those indicators (draw, row, part) was drawn.
        """
        if self.correlation is not None:
            return np.zeros(self.log_rate.shape[:2], dtype=int), *self._correlated_zeros(counts, rng)
        splits = Splits(counts, self.shared)
        terms, chances = self._terms(splits)
        chosen = splits.choose(terms, rng)
        chance = np.take_along_axis(chances, chosen[..., None], axis=1)
        structural = rng.random(chance.shape) < chance
        shared = splits.counts[chosen, -1] * self.shared
        if self.shared and (unseen := np.isnan(shared)).any():  # a row with no response keeps its prior
            rate = self._without_structural_zeros().rates(rng)[..., -1] * ~structural[..., -1]
            shared[unseen] = rng.poisson(rate[unseen])
        return np.nan_to_num(shared).astype(int), structural, chance

    def _without_structural_zeros(self) -> "Counts":
        return Counts(self.log_rate, 0 * self.structural, self.shared, self.regime, self.variance, shape=self.shape)

    def _terms(self, splits: Splits) -> tuple[Array, Array]:
        """Each term's log mass (draw, term), and its parts' chances of being structural zeros."""
        chances = self.structural[:, splits.row]
        terms = np.zeros(chances.shape[:2])
        for part, counts in enumerate(splits.counts.T):
            seen = np.flatnonzero(~np.isnan(counts))
            prior = chances[:, seen, part]
            with np.errstate(divide="ignore"):
                counted = np.log1p(-prior) + self._part_log_mass(part, counts[seen], splits.row[seen])
                otherwise = np.log(prior * (counts[seen] == 0))
            terms[:, seen] += np.logaddexp(counted, otherwise)
            chances[:, seen, part] = expit(otherwise - counted)
        return terms, chances

    def _part_log_mass(self, part: int, count: Array, rows: Array) -> Array:
        log_rate = self.log_rate[:, rows, part]
        if self.shape is not None and part < self.shape.shape[1]:
            return _negative_binomial_log_mass(count, log_rate, self.shape[:, part, None])
        if self.variance is None:
            return poisson_log_mass(count, log_rate)
        for regime in np.unique(self.regime[rows]):
            inside = np.flatnonzero(self.regime[rows] == regime)
            for values, variance in zip(log_rate, self.variance[:, part, regime], strict=True):
                values[inside] = poisson_lognormal_log_mass(count[inside], values[inside], variance)
        return log_rate

    def _correlated(self, counts: Array, structural: Array) -> Array:
        assert self.variance is not None and self.correlation is not None and self.rule is not None
        roots = np.sqrt(self.variance) * np.linalg.cholesky(self.correlation)
        draws = zip(np.broadcast_to(counts, structural.shape), self.log_rate, structural, roots, strict=True)
        return np.array([correlated_log_mass(*draw, self.rule) for draw in draws])

    def _correlated_zeros(self, counts: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """One response at a time, given those before it. A structural zero says no more than a missing count."""
        prior = self.structural.copy()
        known = np.broadcast_to(counts, prior.shape).copy()
        structural, chance = np.zeros(prior.shape, dtype=bool), self.structural * ~(counts > 0)
        for j in range(counts.shape[1]):
            prior[..., j] = 0
            counted = self._correlated(known, prior)
            known[..., j] = np.nan
            with np.errstate(divide="ignore"):
                odds = np.log(chance[..., j]) - np.log1p(-self.structural[..., j])
            chance[..., j] = expit(odds + self._correlated(known, prior) - counted)
            structural[..., j] = rng.random(counted.shape) < chance[..., j]
            known[..., j] = np.where(structural[..., j], np.nan, counts[:, j])
        return structural, chance


def _negative_binomial_log_mass(count: Array, log_rate: Array, shape: Array) -> Array:
    log_odds = log_rate - np.log(shape)
    ways = gammaln(count + shape) - gammaln(shape) - gammaln(count + 1)
    return ways + count * log_odds - (count + shape) * np.logaddexp(0, log_odds)
