"""The Stan program's outputs for any rows, with fresh effects for the groups and periods that were not fitted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.outputs import Outputs
from pystaneco.errors import EngineError
from pystaneco.models.spatial_glm import program
from pystaneco.models.spatial_glm.data import Rows, Survey

MEANS, LOG_LIKELIHOODS, DRAWS = 1, 2, 3
_MOST_ROWS, _MOST_NUMBERS = 10_000, 8_000_000


@dataclass(frozen=True)
class Equations:
    survey: Survey
    outputs: Outputs
    seed: int
    """Of the fresh effects. All rows share them, so that no row depends on the others."""
    typical: bool = False
    """Whether a new group's effect is zero."""

    def blocks(
        self, rows: Rows, code: int, names: Sequence[str], rng: np.random.Generator | None = None
    ) -> Iterator[tuple[Array, dict[str, Array]]]:
        """Some rows' positions, and their outputs as (draw, ..., row)."""
        new = program.new_periods(self.survey, rows)
        most = int(np.clip(_MOST_NUMBERS // self.outputs.count, 1, _MOST_ROWS))
        for step in [None, *new]:
            among = np.flatnonzero(~np.isin(rows.step, new) if step is None else rows.step == step)
            outputs = self._extended(step, bool((rows.group[among] < 0).any()))
            for start in range(0, len(among), most):
                at = among[start : start + most]
                yield at, outputs(names, rng, **program.stan_rows(self.survey, rows[at]), outputs=code)

    def whole(self, rows: Rows, code: int, name: str, rng: np.random.Generator | None = None) -> Array:
        """One output, as (draw, row)."""
        values = np.empty((self.outputs.count, len(rows)))
        for at, block in self.blocks(rows, code, [name], rng):
            values[:, at] = block[name]
        return values

    def draw(self, rows: Rows, rng: np.random.Generator) -> Array:
        values = self.whole(rows, DRAWS, "row_draw", rng)
        if np.isnan(values).all():
            raise EngineError("Stan cannot draw responses at these parameters: a mean or a shape is out of range.")
        return values

    def _extended(self, step: int | None, new_groups: bool) -> Outputs:
        outputs, shape = self.outputs, (self.outputs.count, len(self.survey.family.parts))
        if new_groups:
            effects = outputs.data["R"]
            z = np.random.default_rng([self.seed, 0]).standard_normal((*shape, effects)) * (not self.typical)
            outputs = _with(outputs, {"new_group_z": z}, G_new=effects)
        if step is not None:
            z = np.random.default_rng([self.seed, 1, step]).standard_normal((*shape, outputs.data["M"]))
            outputs = _with(outputs, {"new_period_z": z})
        return outputs


def _with(outputs: Outputs, parameters: dict[str, Array], **data: int) -> Outputs:
    return Outputs(outputs.program, {**outputs.data, **data}, {**outputs.parameters, **parameters}, outputs.count)


def without_periods(equations: Equations) -> Equations:
    """The same with the lasting field alone."""
    if "period_raw" not in (known := equations.outputs.parameters):
        return equations
    return replace(equations, outputs=_with(equations.outputs, {"period_raw": 0 * known["period_raw"]}))
