"""The mesh that a model uses: the user's, or the data's own grid."""

from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError, warn
from pystaneco.geometry.mesh import Mesh
from pystaneco.inputs.coordinates import Coordinates
from pystaneco.limits import require_memory

_SLOW_NODES = 400
_COARSER = "Pass a coarser mesh=: observations may lie between its nodes."


def choose_mesh(mesh: Any, places: Array) -> Mesh:
    """`mesh` if it suits these places, (place, axis), or without one the grid that they lie on."""
    if mesh is None:
        return _own_grid(places)
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a pystaneco.Mesh, such as Mesh.line(nodes), not {type(mesh).__name__}.")
    if mesh._axes != places.shape[1]:
        raise InputError(
            f"The mesh is {mesh._axes}-dimensional, and the coordinates are {places.shape[1]}-dimensional."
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


def on_plane(mesh: Mesh, coordinates: Coordinates) -> Mesh:
    """The mesh about its own middle, and in kilometres if it was in degrees."""
    nodes = coordinates.read(pd.DataFrame(mesh.nodes, columns=list(coordinates.names)))
    return Mesh(nodes - nodes.mean(axis=0), mesh.cells)


def check_size(mesh: Mesh, steps: int) -> None:
    """The filter and its gradient hold about 25 matrices of nodes by nodes for each step, in each of two chains."""
    nodes = len(mesh.nodes)
    require_memory(50.0 * (steps + 4) * nodes**2, f"A mesh of {nodes:,} nodes over {steps:,} steps", _COARSER)
    if nodes > _SLOW_NODES:
        warn(f"The mesh has {nodes:,} nodes, and the time of a fit grows with their cube. {_COARSER}")
