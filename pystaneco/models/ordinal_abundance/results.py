"""The program's outputs at the rows of a table, a few rows at a time, and what follows from them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import erfcx

from pystaneco.arrays import Array, chunks
from pystaneco.core.extra_data import ExtraData
from pystaneco.core.outputs import Outputs
from pystaneco.core.summaries import COLUMNS
from pystaneco.engine.base import Engine
from pystaneco.errors import InputError
from pystaneco.geometry.graphs import Graph
from pystaneco.inputs.checks import listing
from pystaneco.inputs.coordinates import with_geometry
from pystaneco.models.ordinal_abundance.data import Rows, Survey
from pystaneco.models.ordinal_abundance.field import Lattice
from pystaneco.models.ordinal_abundance.program import count_data, field_data
from pystaneco.models.ordinal_abundance.region import find_cells

KINDS = ("potential", "transformed", "observed")
ZERO_CAUSES = ("missed", "unsuitable", "transformed")
Midpoints = Sequence[float] | Mapping[Any, float]

_TINY = np.finfo(float).tiny
_OUTPUTS = {  # in the order of their codes
    "observed": "record_chance",
    "latent": "latent_state",
    "potential": "potential_chance",
    "transformed": "transformed_chance",
}


class _Unconstrained(Outputs):
    """The shipped parameters have no bounds, so they are their own point. Asking Stan takes a second a million."""

    def _points(self, engine: Engine) -> Array:
        return np.hstack([self.parameters["global"], self.parameters["local"]])


@dataclass(frozen=True)
class Surfaces:
    """Each of `KINDS` is the chances (draw, row, class). "latent" has mu and the untransformed share for classes."""

    survey: Survey
    extra: ExtraData
    outputs: Outputs
    table: pd.DataFrame
    scenario: bool
    edited: bool

    def parts(self, *kinds: str, codes: Array | None = None) -> Iterator[tuple[Array, Array, list[Array]]]:
        """Positions in the table, the row of the surfaces that each has, and the surfaces.

        With a class for each row of the table in `codes`, only those classes are "observed".
        """
        rows, position = self.survey.rows(self.table, self.extra, self.scenario)
        wanted = np.full((len(rows["node"]), len(self.survey.scale.levels)), codes is None)
        if codes is not None:
            wanted[position, codes.astype(int)] = True
        for part in chunks(len(wanted), self.outputs.count * wanted.shape[1] // 2):
            within = np.flatnonzero((part.start <= position) & (position < part.stop))
            some = {name: values[part] for name, values in rows.items()}
            yield within, position[within] - part.start, self._compute(some, kinds, wanted[part])

    def summarise(self, summary: Callable[..., Any], *kinds: str, codes: Array | None = None) -> Array:
        """A summary (row, ...) of the surfaces, for each row of the table."""
        parts = [(within, np.asarray(summary(*each))[at]) for within, at, each in self.parts(*kinds, codes=codes)]
        within, values = (np.concatenate(each) for each in zip(*parts, strict=True))
        return values[np.argsort(within)]

    def records(self, rng: np.random.Generator | None, codes: Array | None = None) -> tuple[Array, Array]:
        """Recorded classes (draw, row) drawn with `rng`, and the log chances of `codes`. Either may be left out."""
        drawn, log_chances = np.zeros((2, self.outputs.count, len(self.table)))
        for within, at, (chances,) in self.parts("observed", codes=None if rng else codes):
            if rng is not None:
                uniform, below = rng.random((len(chances), len(at))), chances.cumsum(axis=2)
                drawn[:, within] = sum(uniform > below[:, at, level] for level in range(below.shape[2] - 1))
            if codes is not None:
                log_chances[:, within] = np.log(np.maximum(chances[:, at, codes[within].astype(int)], _TINY))
        return drawn, log_chances

    def _compute(self, rows: Rows, kinds: tuple[str, ...], wanted: Array) -> list[Array]:
        outputs, data = self.outputs, rows | count_data(1.0 * wanted * ("observed" in kinds))
        if not self.edited:  # nothing then depends on other nodes, so Stan is spared them
            nodes, node = np.unique(rows["node"] - 1, return_inverse=True)
            data |= field_data(Lattice(Graph.of_pairs(len(nodes), [])), outputs.data["G"]) | {"node": node + 1}
            parameters = {"global": outputs.parameters["global"], "local": outputs.parameters["local"][:, nodes]}
            outputs = _Unconstrained(outputs.program, outputs.data, parameters, outputs.count)
        found = {}
        if others := [kind for kind in kinds if kind != "observed"]:
            code = max(map(list(_OUTPUTS).index, others)) + 1
            found = outputs([_OUTPUTS[kind] for kind in others], outputs=code, **data)
        if "observed" in kinds:
            row = np.concatenate([data[f"{name}_cell"] for name in ("absent", "between", "highest")]) - 1
            level = np.concatenate([np.full(data["A"], 0), data["between_class"], np.full(data["H"], data["K"] - 1)])
            found["record_chance"] = np.zeros((outputs.count, *wanted.shape))
            found["record_chance"][:, row, level] = np.maximum(outputs(["record_chance"], **data)["record_chance"], 0)
        return [found[_OUTPUTS[kind]] for kind in kinds]


def zero_causes(potential: Array, transformed: Array, observed: Array) -> Array:
    """Given an absence, the mean chance (row, cause) of each of `ZERO_CAUSES`: what each stage adds to absence."""
    unsuitable, gone, absent = (chances[..., 0] for chances in (potential, transformed, observed))
    joint = np.dstack([np.maximum(absent - gone, _TINY), unsuitable, np.maximum(gone - unsuitable, 0)])
    return np.mean(joint / joint.sum(axis=2, keepdims=True), axis=0)


def transformed_latent(mu: Array, available: Array) -> Array:
    """The mean of z_T, which is z_P on untransformed land and z_P less the normal hazard at z_P elsewhere.

    The likelihood has only the sign of z_T, so the program does not state this.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    grid = np.arange(-12, 60, 1 / 128)
    hazard = np.sqrt(2 / np.pi) / erfcx((grid[:, None] + nodes) / np.sqrt(2)) @ weights / weights.sum()
    return mu - (1 - available) * (np.interp(mu, grid, hazard) + np.maximum(mu - grid[-1], 0))


def located(survey: Survey, table: pd.DataFrame, summary: Array) -> pd.DataFrame:
    """A summary (row, statistic) on the table's index, with each row's cell and its coordinates or geometry."""
    cells, place = survey.cells.iloc[find_cells(table, survey.labels)], survey.coordinates
    columns = [survey.labels.name, *(place.names if place and not place.from_geometry else ())]
    values = {name: cells[name].array for name in columns} | dict(zip(COLUMNS, summary.T, strict=True))
    return with_geometry(pd.DataFrame(values, index=table.index), cells)


def read_midpoints(midpoints: Midpoints, levels: Sequence[Any]) -> Array:
    try:
        ordered = [midpoints[level] for level in levels] if isinstance(midpoints, Mapping) else midpoints
        values = np.asarray(ordered, dtype=float)
    except (KeyError, TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(levels),) or not np.isfinite(values).all():
        raise InputError(f"midpoints needs a number for each of the levels {listing(levels, 20)}, not {midpoints!r}.")
    return values
