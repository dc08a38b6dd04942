"""The interface that both engines give: gradients, the mode, and NUTS."""

import math
import re
from abc import ABC, abstractmethod
from bisect import bisect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from types import TracebackType
from typing import Any, ClassVar, Self

import numpy as np

from pystaneco.arrays import Array

Values = Mapping[str, Any]
Watch = Callable[[Sequence[Array]], None]
"""Is shown each chain's tree depths so far, warm-up included. If it raises, the chains stop."""

ADAPTING = 150
"""With fewer warm-up iterations, a metric that is given is kept, and only the step size is tuned."""
LONGEST_WATCHED_WARMUP = 5000

# Stan's sampler columns under ArviZ's names.
SAMPLE_STATS = {
    "lp__": "lp",
    "accept_stat__": "acceptance_rate",
    "stepsize__": "step_size",
    "treedepth__": "tree_depth",
    "n_leapfrog__": "n_steps",
    "divergent__": "diverging",
    "energy__": "energy",
}


@dataclass(frozen=True)
class Options:
    """The options of one fit. With `warmup` None, the start decides how long it needs."""

    method: str = "nuts"
    engine: str = "embedded"
    seed: int = 1
    draws: int = 500
    most_draws: int = 0
    """Chains of NUTS that have nearly converged may run on, to this many draws."""
    chains: int = 4
    warmup: int | None = None
    target_accept: float = 0.8
    max_treedepth: int = 10
    cores: int = 1
    progress: bool = False
    prior_only: bool = False
    patient: bool = False
    """Whether chains that are stuck are left to run."""
    importance: bool = False
    """Whether importance sampling is tried before NUTS."""
    left_out: tuple[str, ...] = ()
    single: tuple[str, ...] = ()
    """To save memory, NUTS may leave the first variables out of its draws, and keep the second in single precision."""

    def rng(self, stream: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])


@dataclass(frozen=True)
class Chains:
    """Stan's variables as (chain, draw, ...), and the sampler's statistics as (chain, draw)."""

    draws: dict[str, Array]
    stats: dict[str, Array]
    ends: Array | None = None
    """The point at which each chain stopped, where the engine can tell."""

    def followed_by(self, later: "Chains") -> "Chains":
        def joined(first: dict[str, Array], second: dict[str, Array]) -> dict[str, Array]:
            return {name: np.concatenate([values, second[name]], axis=1) for name, values in first.items()}

        return Chains(joined(self.draws, later.draws), joined(self.stats, later.stats), later.ends)


class Engine(ABC):
    """A program with its data. Points are on Stan's unconstrained scale, and densities have the Jacobian."""

    name: ClassVar[str]
    size: int
    """The number of unconstrained parameters."""
    differentiable: bool = True
    """If not, points only list the parameters' values. Densities and draws can be had, but no gradient or mode."""
    recipe: tuple[Any, ...] = ()
    """A function and its arguments, if they can make this engine again in another process."""

    @abstractmethod
    def gradients(self, points: Array) -> tuple[Array, Array]:
        """The log density and its gradient at each row of `points`; -inf where Stan rejects the point."""

    @abstractmethod
    def unconstrain(self, values: Values) -> Array:
        """The point for these values of parameters. Those left out take the unconstrained value zero."""

    @abstractmethod
    def constrain(self, points: Array, seed: int = 1, names: Collection[str] | None = None) -> dict[str, Array]:
        """Parameters, transformed parameters and generated quantities at each point, as (point, ...).

        `names` keeps only some. A variable with no elements is left out, and a rejected point gives NaN.
        """

    @abstractmethod
    def optimize(self, start: Array, iterations: int = 2000) -> Array:
        """Climb from `start` toward a mode by L-BFGS."""

    @abstractmethod
    def sample(
        self, starts: Array, inverse_metric: Array | None, warmup: int, options: Options, watch: Watch | None = None
    ) -> Chains:
        """NUTS, one chain from each start."""

    def locate(self, draws: Mapping[str, Array]) -> Array:
        """The point of each draw of the parameters, which are given as (draw, ...)."""
        count = len(next(iter(draws.values()))) if draws else 1
        points = [self.unconstrain({name: values[draw] for name, values in draws.items()}) for draw in range(count)]
        return np.reshape(points, (count, self.size))

    def width(self) -> int:
        """How many numbers `constrain` computes for a point, as far as that is known."""
        return self.size

    def densities(self, points: Array) -> Array:
        """The log densities alone, which an engine may give more quickly."""
        return self.gradients(points)[0]

    def gradient(self, point: Array) -> tuple[float, Array]:
        density, gradient = self.gradients(point[None])
        return float(density[0]), gradient[0]

    def close(self) -> None:  # noqa: B027 (an engine may hold nothing)
        """Release files and processes."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self.close()


class Columns:
    """Stan's flat output columns, such as `beta[2,1]` or `beta.2.1`, regrouped into arrays."""

    def __init__(self, names: Sequence[str]) -> None:
        self.count = len(names)
        self._spans: dict[str, tuple[int, int]] = {}
        self._shapes: dict[str, tuple[int, ...]] = {}
        start = 0
        while start < self.count:  # by bisection, since there may be millions of columns
            variable = _variable(names[start])
            end = bisect(range(self.count), False, start, key=partial(_differs, names, variable))
            shape = tuple(map(int, re.findall(r"\d+", names[end - 1][len(variable) :])))
            self._spans[variable] = (start, end)
            self._shapes[variable] = shape if math.prod(shape) == end - start else (end - start,)  # tuples, complex
            start = end

    def split(self, table: Array, names: Collection[str] | None = None) -> dict[str, Array]:
        """Views of `table`, whose last axis is the columns. Stan writes the first index fastest."""
        lead = table.ndim - 1
        arrays = {}
        for variable, (start, end) in self._spans.items():
            if names is not None and variable not in names:
                continue
            shape = self._shapes[variable]
            values = table[..., start:end].reshape(table.shape[:-1] + shape[::-1])
            arrays[variable] = values.transpose([*range(lead), *range(values.ndim - 1, lead - 1, -1)])
        return arrays


def _variable(column: str) -> str:
    return re.split(r"[\[.:]", column, maxsplit=1)[0]


def _differs(names: Sequence[str], variable: str, position: int) -> bool:
    return _variable(names[position]) != variable
