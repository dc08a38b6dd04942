"""What a Stan program computes from draws of its parameters. Every result that depends on the model comes from here.

A program declares the data `outputs`. It is 0 while sampling, when the outputs have no elements. Afterwards the
program runs again over the draws, with `outputs` naming what is wanted and with any rows in place of the fitted ones.
"""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pystaneco.arrays import Array, chunks
from pystaneco.engine.base import Engine, Values
from pystaneco.engine.choose import open_quickest
from pystaneco.engine.program import Program
from pystaneco.errors import InputError
from pystaneco.inputs.checks import listing

SWITCH = "outputs"


def has_outputs(program: Program) -> bool:
    return SWITCH in program.declared("data")


@dataclass(frozen=True)
class Outputs:
    """A program, its fitted data, and draws of its parameters."""

    program: Program
    data: Values
    parameters: Mapping[str, Array]
    """The variables of the `parameters` block, each as (draw, ...). Those with no elements may be left out."""
    count: int
    """The number of draws."""
    _located: list[Array] = field(default_factory=list, repr=False, compare=False)

    def take(self, index: Array) -> "Outputs":
        """The same for some of the draws, which may repeat."""
        taken = {name: values[index] for name, values in self.parameters.items()}
        return replace(self, parameters=taken, count=len(index), _located=[])

    def __call__(
        self, names: Collection[str], rng: np.random.Generator | None = None, /, **changes: Any
    ) -> dict[str, Array]:
        """The named variables as (draw, ...), with these `changes` to the data. `outputs` is 1 unless it is changed.

        `rng` seeds Stan's random numbers. A variable with no elements is left out.
        """
        parts = list(self.batches(names, rng, **changes))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def batches(
        self, names: Collection[str], rng: np.random.Generator | None = None, /, **changes: Any
    ) -> Iterator[dict[str, Array]]:
        """The same, a few draws at a time."""
        if absent := [name for name in names if name not in self.program.declared()]:
            raise InputError(f"An edited program must keep {listing(absent)}, which this result is computed from.")
        with open_quickest(self.program, {**self.data, SWITCH: 1, **changes}) as engine:
            points = self._points(engine)
            for part in chunks(self.count, engine.width()):
                values = engine.constrain(points[part], 1 if rng is None else int(rng.integers(2**31)), names)
                yield {name: np.ascontiguousarray(array) for name, array in values.items()}

    def each(
        self, names: Collection[str], rng: np.random.Generator | None = None, /, **changes: Any
    ) -> Iterator[dict[str, Array]]:
        """The same, one draw at a time and without that axis."""
        for batch in self.batches(names, rng, **changes):
            for values in zip(*batch.values(), strict=True):
                yield dict(zip(batch, values, strict=True))

    def _points(self, engine: Engine) -> Array:
        """The draws on the engine's scale. They are kept, for as long as changes to the data leave that scale alone."""
        if not self.parameters:
            return np.zeros((self.count, engine.size))
        first = engine.locate({name: values[:1] for name, values in self.parameters.items()})
        if not self._located or not np.array_equal(self._located[0][:1], first):
            self._located[:] = [engine.locate(self.parameters)]
        return self._located[0]
