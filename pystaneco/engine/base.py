"""The interface that both engines give: gradients, the mode, and NUTS."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from types import TracebackType
from typing import Any, ClassVar, Self

import numpy as np

from pystaneco.arrays import Array

Values = Mapping[str, Any]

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
    chains: int = 4
    warmup: int | None = None
    target_accept: float = 0.8
    max_treedepth: int = 10
    cores: int = 1
    progress: bool = False
    prior_only: bool = False

    def rng(self, stream: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])


@dataclass(frozen=True)
class Chains:
    """Stan's variables as (chain, draw, ...), and the sampler's statistics as (chain, draw)."""

    draws: dict[str, Array]
    stats: dict[str, Array]


class Engine(ABC):
    """A program with its data. Points are on Stan's unconstrained scale, and densities have the Jacobian."""

    name: ClassVar[str]
    size: int
    """The number of unconstrained parameters."""

    @abstractmethod
    def gradients(self, points: Array) -> tuple[Array, Array]:
        """The log density and its gradient at each row of `points`; -inf where Stan rejects the point."""

    @abstractmethod
    def unconstrain(self, values: Values) -> Array:
        """The point for these values of parameters. Those left out take the unconstrained value zero."""

    @abstractmethod
    def constrain(self, points: Array) -> dict[str, Array]:
        """Parameters, transformed parameters and generated quantities at each point, as (point, ...)."""

    @abstractmethod
    def optimize(self, start: Array, iterations: int = 2000) -> Array:
        """Climb from `start` toward a mode by L-BFGS."""

    @abstractmethod
    def sample(self, starts: Array, inverse_metric: Array | None, warmup: int, options: Options) -> Chains:
        """NUTS, one chain from each start. Under 150 warm-up iterations, Stan keeps the metric given."""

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
    """Stan's flat output columns, such as `beta[2,1]`, regrouped into arrays."""

    def __init__(self, names: list[str]) -> None:
        self.count = len(names)
        self._spans: dict[str, tuple[int, int]] = {}
        for position, name in enumerate(names):
            variable = name.partition("[")[0]
            self._spans[variable] = (self._spans.get(variable, (position, 0))[0], position + 1)
        self._shapes = {
            variable: tuple(int(size) for size in names[end - 1].partition("[")[2][:-1].split(",") if size)
            for variable, (_, end) in self._spans.items()
        }

    def split(self, table: Array) -> dict[str, Array]:
        """Views of `table`, whose last axis is the columns. Stan writes the first index fastest."""
        lead = table.ndim - 1
        arrays = {}
        for variable, (start, end) in self._spans.items():
            shape = self._shapes[variable]
            values = table[..., start:end].reshape(table.shape[:-1] + shape[::-1])
            arrays[variable] = values.transpose([*range(lead), *range(values.ndim - 1, lead - 1, -1)])
        return arrays
