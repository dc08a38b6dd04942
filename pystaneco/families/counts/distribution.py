"""The moments and draws of counts: from any mass function, or in closed form where that is the shipped one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pystaneco.arrays import Array, chunks
from pystaneco.errors import InputError

_LARGEST = 1e15  # NumPy draws no Poisson count beyond about 1e19, and a vague prior can ask for one


@dataclass
class Counts(ABC):
    """Each response is its own part, plus the last part if that is `shared`. Arrays are (draw, row, ...)."""

    shared: bool

    @abstractmethod
    def part_mean(self) -> Array: ...

    @abstractmethod
    def part_variance(self) -> Array: ...

    @abstractmethod
    def draw_parts(self, rng: np.random.Generator, common: bool = False) -> Array:
        """With `common`, all rows use the same random numbers, so that none depends on which others there are."""

    def covariance(self, first: int, second: int) -> Array:
        return self.part_variance()[..., -1] * self.shared

    def total(self, parts: Array) -> Array:
        """Something that adds up over the parts, for each response."""
        return parts[..., :-1] + parts[..., -1:] if self.shared else parts

    def mean(self) -> Array:
        return self.total(self.part_mean())

    def variance(self) -> Array:
        return self.total(self.part_variance())

    def draw(self, rng: np.random.Generator, common: bool = False) -> Array:
        return self.total(self.draw_parts(rng, common))


@dataclass
class MixedPoisson(Counts):
    """The shipped distributions at Stan's rates. A test holds this equal to `Tabulated`, which is far slower."""

    log_rate: Array
    structural: Array
    noise_variance: Array | None = None
    root: Array | None = None
    """Of the noise's covariance, (draw, part, axis), where the parts' noises are correlated."""
    shape: Array | None = None
    """Of the first parts, if they are negative binomial, (draw, regime, part)."""
    regime: Array | None = None
    """Each row's, if there are several."""

    def take(self, draws: slice | Array) -> "MixedPoisson":
        drawn = {name: getattr(self, name) for name in ("log_rate", "structural", "noise_variance", "root", "shape")}
        return replace(self, **{name: values[draws] for name, values in drawn.items() if values is not None})

    @cached_property
    def row_shape(self) -> Array | None:
        return None if self.shape is None else self._by_row(self.shape)

    def _by_row(self, by_regime: Array) -> Array:
        return by_regime if self.regime is None else by_regime[:, self.regime]

    @cached_property
    def _rate(self) -> Array:
        return np.exp(self.log_rate if self.noise_variance is None else self.log_rate + self.noise_variance / 2)

    def part_mean(self) -> Array:
        return (1 - self.structural) * self._rate

    def part_variance(self) -> Array:
        excess = np.zeros(self.log_rate.shape) + (0 if self.noise_variance is None else np.expm1(self.noise_variance))
        if self.row_shape is not None:
            first = excess[..., : self.row_shape.shape[2]]
            first += (1 + first) / self.row_shape
        return self.part_mean() * (1 + self._rate * (excess + self.structural))

    def covariance(self, first: int, second: int) -> Array:
        if self.root is None:
            return super().covariance(first, second)
        noise = np.sum(self.root[:, first] * self.root[:, second], axis=1, keepdims=True)
        pair = (..., [first, second])
        return np.prod((1 - self.structural[pair]) * self._rate[pair], axis=-1) * np.expm1(noise)

    def draw_parts(self, rng: np.random.Generator, common: bool = False) -> Array:
        draws, rows, parts = self.log_rate.shape
        size, noise = (draws, 1 if common else rows, parts), np.zeros(1)
        if self.root is not None:
            noise = rng.standard_normal((*size[:2], self.root.shape[2])) @ self.root.transpose(0, 2, 1)
        elif self.noise_variance is not None:
            noise = rng.standard_normal(size) * np.sqrt(self.noise_variance)
        rates = np.exp(np.minimum(self.log_rate + noise, 100))
        if self.shape is not None:
            shape = self.shape if common else self._by_row(self.shape)
            gamma = rng.gamma(shape, 1 / shape, (draws, shape.shape[1] if common else rows, shape.shape[2]))
            rates[..., : shape.shape[2]] *= self._by_row(gamma) if common else gamma
        rates = np.minimum(rates, _LARGEST) * (rng.random(size) >= self.structural)
        if not common:
            return rng.poisson(rates)
        state = rng.bit_generator.state
        for row in range(rows):
            rng.bit_generator.state = state
            rates[:, row] = rng.poisson(rates[:, row])
        return rates


@dataclass
class Tabulated(Counts):
    """Independent parts of any distribution. Each row's masses are summed upwards until its tail is negligible."""

    size: tuple[int, int, int]
    masses: Callable[[Array, Array], Iterator[tuple[slice, Array]]]
    """For some rows and counts: a few draws at a time, and their masses (draw, row, count, part)."""
    _sums: list[Array] = field(default_factory=list)

    def _moment(self, power: int) -> Array:
        if not self._sums:
            self.draw_parts(np.random.default_rng(0), common=True)
        return self._sums[power] / self._sums[0]

    def part_mean(self) -> Array:
        return self._moment(1)

    def part_variance(self) -> Array:
        return self._moment(2) - self._moment(1) ** 2

    def draw_parts(self, rng: np.random.Generator, common: bool = False) -> Array:
        sums, drawn, zero = np.zeros((3, *self.size)), np.zeros(self.size, dtype=int), np.zeros(self.size)
        unfinished = np.ones(self.size[1], dtype=bool)
        for counts, stride in _stretches():
            random = rng.random((2, self.size[0], 1 if common else self.size[1], self.size[2]))
            pick, within = np.broadcast_to(random, (2, *self.size))
            active, powers = np.flatnonzero(unfinished), counts ** np.arange(3.0)[:, None]
            unfinished[:] = False
            for rows in (active[part] for part in chunks(len(active), 20 * len(counts) * self.size[2])):
                for draws, mass in self.masses(rows, counts):
                    at = (draws, rows)
                    zero[at] += mass[:, :, 0] * (counts[0] == 0)
                    sums[:, draws, rows] += stride * np.moveaxis(powers @ mass, 2, 0)
                    # This stretch takes over the draw in proportion to its share of the mass so far.
                    cell = np.sum(mass.cumsum(axis=2) <= (pick[at] * sums[0][at] / stride)[:, :, None], axis=2)
                    count = counts[0] - stride // 2 + stride * cell + (stride * within[at]).astype(int)
                    drawn[at] = np.where(cell < len(counts), count, drawn[at])
                    lacking = 1 - sums[0][at] > 0.01 * (1 - zero[at]) + 1e-9
                    tail = mass[:, :, -1] * float(counts[-1]) ** 3 > 1e-4 * sums[2][at]
                    unfinished[rows] |= np.any(lacking | tail, axis=(0, 2))
            if not unfinished.any():
                break
        if not np.all(np.abs(sums[0] - 1) < 0.02):
            worst = sums[0].flat[np.argmax(np.abs(sums[0] - 1))]
            raise InputError(f"The edited mass function adds up to {worst:.3g}, not to 1. Keep its constant terms.")
        self._sums = list(sums)
        return drawn


def _stretches() -> Iterator[tuple[Array, int]]:
    """Every small count; beyond those, counts that each stand for the `stride` around them."""
    start = 0
    while start < _LARGEST:
        stride = int(max(min(start / 50, start**0.5 / 3), start / 3000)) // 2 * 2 + 1
        counts = np.arange(start + stride // 2, max(2 * start, 16), stride)
        yield counts, stride
        start += stride * len(counts)
