"""The data on their mesh, which is the user's or the data's own grid, with the equation's options."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pystaneco.arrays import Array
from pystaneco.errors import InputError, warn
from pystaneco.families.fields.series import Rows, Series
from pystaneco.families.fields.smoothed import Bases, Rotation
from pystaneco.geometry.mesh import Mesh, locate
from pystaneco.limits import require_memory
from pystaneco.models.advection_diffusion.flow import Flow, flow_mesh
from pystaneco.models.advection_diffusion.forcing import Inflow, Sources

SCHEMES = {"explicit": 0.0, "crank-nicolson": 0.5, "implicit": 1.0}
NOISE_LABELS = ("observation_variance", "process_variance", "process_range", "initial_range")
_SLOW_NODES = 400
_COARSER = "Pass a coarser mesh=: observations may lie between its nodes."


@dataclass(frozen=True)
class Problem:
    """Places stay in the user's coordinates, like `mesh`, so that projection moves none across its boundary."""

    series: Series
    mesh: Mesh
    advection: str | None
    diffusion: str
    conservative: bool
    published_noise: bool
    theta: float
    substeps: int
    variation_range: float
    closed: bool
    decays: bool
    flow: Flow | None
    has_inlet: bool
    inflow: Inflow | None
    """None if there is no inlet, or if its values are estimated."""
    sources: Sources

    @cached_property
    def plane(self) -> Mesh:
        return on_plane(self.mesh, self.series)

    @property
    def nodes(self) -> int:
        return len(self.mesh.nodes)

    @property
    def advection_labels(self) -> list[str]:
        return [f"advection({axis})" for axis in self.series.coordinates.names if self.advection]

    @property
    def diffusion_labels(self) -> list[str]:
        by_axis = [f"diffusion({axis})" for axis in self.series.coordinates.names]
        return by_axis if self.diffusion == "directional" else ["diffusion"]

    @property
    def labels(self) -> list[str]:
        added = [label for labels in self.optional.values() for label in labels]
        return [*self.advection_labels, *self.diffusion_labels, *added, *NOISE_LABELS]

    @property
    def optional(self) -> dict[str, list[str]]:
        """The labels of Stan's vectors that may be empty."""
        return {
            "decay": ["decay"] * self.decays,
            "source_strength": list(self.sources.labels),
            "inflow_variance": ["inflow_variance"] * (self.has_inlet and not self.inflow),
        }

    @property
    def units(self) -> dict[str, str]:
        (length, area), time = self.series.lengths, self.series.times.unit
        rates = {"advection": f"{length} per {time}", "diffusion": f"{area} per {time}", "decay": f"1/({time})"}
        return rates | dict.fromkeys(["process_range", "initial_range"], length)

    @cached_property
    def at_inlet(self) -> Array:
        """One at the inlet's node, and zero at the others."""
        if not (self.has_inlet and self.flow):
            return np.zeros(self.nodes)
        return 1.0 * (np.arange(self.nodes) == np.argmin(self.flow.direction * self.mesh.nodes[:, 0]))

    @cached_property
    def loads(self) -> Array:
        """(node, input): the sources of unknown strength, then the known ones, then a given inflow."""
        loads, strengths = np.zeros((len(self.sources.points), self.nodes)), self.sources.strengths
        np.put_along_axis(loads, *locate(self.mesh, self.sources.points), axis=1)
        loads = (loads.T * np.nan_to_num(strengths, nan=1))[:, self._source_order] * (1 - self.at_inlet[:, None])
        return np.column_stack([loads, self.at_inlet]) if self.inflow else loads

    def amounts(self, count: int) -> Array:
        """(substep and input, time): how long each source runs, and how far the inflow changes, on the way."""
        substeps, step = (count - 1) * self.substeps, 1 / self.substeps
        amounts = self.series.times.dt * self.sources.running(substeps, step)[:, self._source_order]
        if self.inflow:
            amounts = np.column_stack([amounts, np.diff(self.inflow.on_grid(substeps + 1, step))])
        return np.pad(amounts.reshape(count - 1, self.substeps * amounts.shape[1]).T, ((0, 0), (1, 0)))

    @property
    def _source_order(self) -> Array:
        return np.argsort(~np.isnan(self.sources.strengths), kind="stable")

    @property
    def varying(self) -> dict[str, str]:
        """For each coefficient that varies in space, the label of its departures from its average."""
        labels = self.advection_labels * (self.advection == "varying") + ["diffusion"] * (self.diffusion == "varying")
        return {label: label.replace("ion", "ion_variation", 1) for label in labels}

    def bases(self, rows: Rows) -> Bases:
        """The matrices that interpolate from the nodes. Steps with the same places share one."""
        around, weights = locate(self.mesh, rows.points)
        starts = np.arange(0, around.size + 1, around.shape[1])
        matrix = sparse.csr_array((weights.ravel(), around.ravel(), starts), (len(around), self.nodes))
        select = cache(lambda places: matrix[np.frombuffer(places, rows.place.dtype)])
        return {step: (at, select(rows.place[at].tobytes())) for step, at in rows.by_step()}

    @cached_property
    def rotations(self) -> Bases:
        """Of the observations."""
        bases = self.bases(self.series.seen)
        distinct = {id(basis): basis for _, basis in bases.values()}
        rotations = {key: Rotation(basis) for key, basis in distinct.items()}
        return {step: (at, rotations[id(basis)]) for step, (at, basis) in bases.items()}


def on_plane(mesh: Mesh, series: Series) -> Mesh:
    """The mesh about its own middle, and in kilometres if it was in degrees."""
    nodes = series.coordinates.read(pd.DataFrame(mesh.nodes, columns=list(series.coordinates.names)))
    return Mesh(nodes - nodes.mean(axis=0), mesh.cells)


def check_mesh(mesh: Any, places: Array) -> None:
    if mesh is None:
        return
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a pystaneco.Mesh, such as Mesh.line(nodes), not {type(mesh).__name__}.")
    if mesh.nodes.shape[1] != places.shape[1]:
        raise InputError(
            f"The mesh is {mesh.nodes.shape[1]}-dimensional, and the coordinates are {places.shape[1]}-dimensional."
        )


def default_mesh(series: Series, flow: Flow | None, sources: Sources) -> Mesh:
    """The grid that the places lie on. On a line it holds the sources too, and is as fine as any flow needs."""
    if series.places.shape[1] == 2:
        return _own_grid(series.places)
    places = np.vstack([series.places, sources.points])
    return (
        flow_mesh(flow, places[flow.direction * (places - flow.inlet) >= 0], len(series.y))
        if flow
        else _own_grid(places)
    )


def _own_grid(places: Array) -> Mesh:
    axes = [_distinct(positions) for positions in places.T]
    if min(map(len, axes)) < 2:
        raise InputError("A coordinate has only one value. Leave it out of coords=, or pass a mesh=.")
    if len(axes) == 1:
        return Mesh.line(*axes)
    if len(axes[0]) * len(axes[1]) > 3 * len(places):
        raise InputError(
            "The places do not lie on a grid. Pass a mesh=, such as Mesh.rectangle(x_nodes, y_nodes) or "
            "Mesh.polygon(outline, spacing)."
        )
    return Mesh.rectangle(*axes)


def _distinct(positions: Array) -> Array:
    """Positions that differ by more than rounding."""
    ordered = np.unique(positions)
    return ordered[np.diff(ordered, prepend=-np.inf) > 1e-10 * np.ptp(ordered)]


def check_size(mesh: Mesh, steps: int) -> None:
    """The filter and its gradient hold about 25 matrices of nodes by nodes for each step, in each of two chains."""
    nodes = len(mesh.nodes)
    require_memory(50.0 * (steps + 4) * nodes**2, f"A mesh of {nodes:,} nodes over {steps:,} steps", _COARSER)
    if nodes > _SLOW_NODES:
        warn(f"The mesh has {nodes:,} nodes, and the time of a fit grows with their cube. {_COARSER}")
