"""What an edit did to a shipped program, found by running both at the same parameters."""

import contextlib
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core import released
from pystaneco.core.guard import TOLERANCE, Draws
from pystaneco.engine.base import Values
from pystaneco.engine.choose import open_quickest
from pystaneco.engine.program import Program
from pystaneco.errors import EngineError, InputError

NEVER_RUNS = (
    "The edit changes nothing that this model runs: the density is exactly the shipped program's. The edited lines "
    "are probably in a branch for other options. The top of the program says which options reach each place."
)
OTHER_PRIORS = (
    "The edit changes the prior of a shipped parameter, but this uses the priors in model.priors, which do not know "
    "of it."
)
_ROW_DATA = ("y", "X", "x", "cell_mean")
_LIKELIHOOD_BLOCKS = ("functions", "transformed data", "transformed parameters")


@dataclass(frozen=True)
class Edit:
    program: Program
    shipped: Program
    data: Values
    prior_data: Values
    """The changes to the data that leave the prior alone."""
    draws: Draws
    """Of the edited program's parameters, (draw, ...)."""
    added: Collection[str]

    def has_a_likelihood_among_its_priors(self) -> bool:
        """Whether what the edit adds to the prior changes with the rows, as a truncation in the model block does."""
        for other_rows in self._other_rows() if self._new_lines("model") else ():
            with contextlib.suppress(InputError, EngineError):
                change = self._added_density(**{**other_rows, **self.prior_data}) - self._added_density(
                    **self.prior_data
                )
                if np.isfinite(change).all() and np.ptp(change) > TOLERANCE:
                    return True
        return False

    def never_runs(self) -> bool:
        if released.is_unchanged(self.program) or set(self.added) & set(self.program.declared("generated quantities")):
            return False
        new = " ".join(self._new_lines(*_LIKELIHOOD_BLOCKS))
        used = [name for name in self.added if re.search(rf"\b{name}\b", new)]
        if (
            not (new or self._new_lines("model"))
            or self._new_lines("generated quantities")
            or (self.added and not used)
        ):
            return False
        if set(self.added) - set(self.program.declared("parameters")):
            return False
        with contextlib.suppress(InputError, EngineError):
            difference = self._added_density() - (self._added_density(prior_only=1) if self.added else 0)
            return bool(np.abs(difference).max() < 1e-9)
        return False

    def changes_a_shipped_prior(self) -> bool:
        """A new parameter's prior may depend on a shipped parameter without changing that one's."""
        new = " ".join(self._new_lines("model"))
        subjects = re.findall(r"(\w+)(?:\[[^\]]*\])?\)?\s*~|_lu?p[dm]f\(\s*(?:to_vector\()?(\w+)", new)
        removed = set(self.shipped.lines("model")) - set(self.program.lines("model"))
        if subjects and not removed and all((name or other) in self.added for name, other in subjects):
            return False
        held = {
            name: values[[0] * len(values)] if name in self.added else values for name, values in self.draws.items()
        }
        with contextlib.suppress(InputError, EngineError):
            return (
                not released.is_unchanged(self.program)
                and np.ptp(self._added_density(held, **self.prior_data)) > TOLERANCE
            )
        return False

    def _new_lines(self, *blocks: str) -> list[str]:
        before = set(self.shipped.lines(*blocks))
        return [line for line in self.program.lines(*blocks) if line not in before]

    def _added_density(self, draws: Draws | None = None, /, **changes: Any) -> Array:
        """The edited program's log density less the shipped one's."""
        draws, densities = draws or self.draws, []
        for program in (self.program, self.shipped):
            with open_quickest(program, {**self.data, **changes}) as engine:
                points = engine.locate(draws)
                if program is self.shipped and not set(
                    engine.constrain(points[:1], names=program.declared("parameters"))
                ) <= set(draws):
                    raise InputError("The shipped program has other parameters.")
                densities.append(engine.densities(points))
        with np.errstate(invalid="ignore"):
            return densities[0] - densities[1]

    def _other_rows(self) -> list[dict[str, Array]]:
        """The data with the first half of the rows in place of them all: the measurements, and then the counts too."""
        declared = self.program.declarations("data")
        sizes = {"N", *(declared[name].sizes[0] for name in _ROW_DATA if name in declared and declared[name].sizes)}  # type: ignore[index]
        changed = {}
        for name, each in declared.items():
            axis = next((axis for axis, size in enumerate(each.sizes or ()) if size in sizes), None)
            if axis is not None and np.size(self.data[name]) > 1 and not name.startswith("prior_"):
                values = np.asarray(self.data[name])
                changed[name] = values.take(np.arange(values.shape[axis]) // 2, axis)
        real = {name: values for name, values in changed.items() if declared[name].type != "int"}
        return [changed] if len(real) == len(changed) else [real, changed]
