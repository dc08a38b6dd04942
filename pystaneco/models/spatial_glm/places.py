"""Where rows are: between the nodes of a mesh, or in the areas of a graph."""

from numbers import Real

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.geometry.mesh import Mesh
from pystaneco.geometry.places import Areas, Freeze, corners_of_rows, mesh_on_plane
from pystaneco.inputs.checks import positive
from pystaneco.inputs.coordinates import Coordinates
from pystaneco.inputs.neighbours import Neighbours
from pystaneco.models.spatial_glm.waves import Waves, default_mesh, diameter, require_few


class OnMesh:
    def __init__(
        self, table: pd.DataFrame, coordinates: Coordinates, mesh: Mesh | float | None, fields: int, freeze: Freeze
    ) -> None:
        self.coordinates, points = coordinates, coordinates.read(table)
        if points.shape[1] != 2:
            raise InputError("A Matérn field needs two coordinates. Along a line, use an s() term and spatial=False.")
        if len(np.unique(points, axis=0)) < 3:
            raise InputError("A field needs at least three places. Use spatial=False, with random= for the places.")
        if not (isinstance(mesh, Real | None) or (isinstance(mesh, Mesh) and mesh.nodes.shape[1] == 2)):
            raise InputError(f"mesh= takes a pystaneco.Mesh of triangles, or their side; not {mesh!r:.80}.")
        self.width = diameter(points)
        if isinstance(mesh, Mesh):
            self.mesh = mesh_on_plane(mesh, coordinates, points)
        else:
            side = None if mesh is None else positive(mesh, "mesh")
            if side and not self.width / 300 < side < self.width / 2:
                raise InputError(f"Triangles of side {side:g} do not suit a survey that is {self.width:.4g} wide.")
            self.mesh = freeze("mesh", lambda: default_mesh(points, fields, side))
        require_few(len(self.mesh.nodes), "nodes", "Make the mesh coarser.")
        self.waves: Waves = freeze("waves", lambda: Waves.of_mesh(self.mesh))

    def locate(self, table: pd.DataFrame) -> tuple[Array, Array]:
        """Each row's nodes, from 0, and their weights: both (row, corner)."""
        return corners_of_rows(self.mesh, self.coordinates, table)


class OnGraph(Areas):
    def __init__(
        self,
        table: pd.DataFrame,
        coordinates: Coordinates | None,
        neighbours: Neighbours,
        cell: str | None,
        freeze: Freeze,
    ) -> None:
        advice = "Merge some, or use their centres and a mesh."
        super().__init__(
            table, coordinates, neighbours, cell, freeze, lambda count: require_few(count, "areas", advice)
        )
        self.waves: Waves = freeze("waves", lambda: Waves.of_graph(self.graph))

    def locate(self, table: pd.DataFrame) -> tuple[Array, Array]:
        return self.of_rows(table)[:, None], np.ones((len(table), 1))
