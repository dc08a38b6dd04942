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
        return [*self.advection_labels, *self.diffusion_labels, *NOISE_LABELS]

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


def choose_mesh(mesh: Any, places: Array) -> Mesh:
    """`mesh` if it suits these places, (place, axis), or without one the grid that they lie on."""
    if mesh is None:
        return _own_grid(places)
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a pystaneco.Mesh, such as Mesh.line(nodes), not {type(mesh).__name__}.")
    if mesh.nodes.shape[1] != places.shape[1]:
        raise InputError(
            f"The mesh is {mesh.nodes.shape[1]}-dimensional, and the coordinates are {places.shape[1]}-dimensional."
        )
    return mesh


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
