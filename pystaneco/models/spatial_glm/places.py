"""Where rows are: between the nodes of a mesh, or in the areas of a graph."""

from numbers import Real

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pystaneco.arrays import Array
from pystaneco.errors import InputError, warn
from pystaneco.families.regression.terms import Freeze
from pystaneco.geometry import graphs
from pystaneco.geometry.mesh import Mesh, locate
from pystaneco.inputs.checks import complete_rows, positive, reject_rows
from pystaneco.inputs.coordinates import Coordinates
from pystaneco.inputs.labels import label_codes
from pystaneco.inputs.neighbours import Neighbours, has_polygons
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
            self.mesh = _on_plane(mesh, coordinates)
        else:
            side = None if mesh is None else positive(mesh, "mesh")
            if side and not self.width / 300 < side < self.width / 2:
                raise InputError(f"Triangles of side {side:g} do not suit a survey that is {self.width:.4g} wide.")
            self.mesh = freeze("mesh", lambda: default_mesh(points, fields, side))
        require_few(len(self.mesh.nodes), "nodes", "Make the mesh coarser.")
        self.waves: Waves = freeze("waves", lambda: Waves.of_mesh(self.mesh))

    def locate(self, table: pd.DataFrame) -> tuple[Array, Array]:
        """Each row's nodes, from 0, and their weights: both (row, corner)."""
        points, place = np.unique(self.coordinates.read(table), axis=0, return_inverse=True)
        nodes, weights = (values[place.ravel()] for values in locate(self.mesh, points))
        advice = "Check the coordinates' units and order, or give a mesh= that covers them."
        reject_rows(table, weights.min(axis=1) < -1e-6, "The place is outside the mesh", advice)
        return nodes, weights


def _on_plane(mesh: Mesh, coordinates: Coordinates) -> Mesh:
    """A mesh in the user's coordinates, projected as the data are."""
    if coordinates.centre is None:
        return mesh
    return Mesh(coordinates.read(pd.DataFrame(mesh.nodes, columns=list(coordinates.names))), mesh.cells)


class OnGraph:
    """Areas are told apart by their labels if the graph is an edge list, and otherwise by their positions."""

    def __init__(
        self,
        table: pd.DataFrame,
        coordinates: Coordinates | None,
        neighbours: Neighbours,
        cell: str | None,
        freeze: Freeze,
    ) -> None:
        self.coordinates, self._cell, self._labels = coordinates, cell, None
        if isinstance(neighbours, pd.DataFrame):
            self._labels = pd.Index(pd.factorize(self._labels_of(table), sort=True)[1])
            require_few(len(self._labels), "areas", "Merge some.")
            self.graph = graphs.edge_list_graph(neighbours, self._labels)
        else:
            assert coordinates is not None
            self._points, first = np.unique(coordinates.raw(table), axis=0, return_index=True)
            require_few(len(first), "areas", "Merge some, or use their centres and a mesh.")
            self.graph = freeze("graph", lambda: _graph(table.iloc[first], coordinates, neighbours))
        if not len(self.graph.edges):
            warn("No area has a neighbour, so the spatial effects are independent. Check graph= and its units.")
        self.waves: Waves = freeze("waves", lambda: Waves.of_graph(self.graph))

    def _labels_of(self, table: pd.DataFrame) -> pd.Series:
        return table.index.to_series() if self._cell is None else complete_rows(table, [self._cell])[self._cell]

    def locate(self, table: pd.DataFrame) -> tuple[Array, Array]:
        if self._labels is not None:
            area = label_codes(self._labels_of(table), self._labels)
        else:
            assert self.coordinates is not None
            gap, area = KDTree(self._points).query(self.coordinates.raw(table))
            area = np.where(gap <= 1e-6 * np.ptp(self._points, axis=0).max(), area, -1)
        reject_rows(table, area < 0, "The area was not fitted", "To predict for it, fit it in a row with no response.")
        return area[:, None], np.ones((len(area), 1))


def _graph(areas: pd.DataFrame, coordinates: Coordinates, neighbours: str | float) -> graphs.Graph:
    plane = coordinates.read(areas)
    if not isinstance(neighbours, str):
        return graphs.distance_graph(plane, neighbours)
    if neighbours == "voronoi":
        return graphs.voronoi_graph(plane)
    if coordinates.from_geometry and has_polygons(areas):
        return graphs.polygon_graph(areas.geometry.to_numpy(), neighbours == "queen", coordinates.in_degrees)
    return graphs.grid_graph(coordinates.raw(areas), neighbours == "queen", plane if coordinates.in_degrees else None)
