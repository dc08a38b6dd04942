"""Where a table's rows are: between the nodes of a mesh, or in the areas of a graph."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pystaneco.arrays import Array
from pystaneco.errors import warn
from pystaneco.geometry import graphs
from pystaneco.geometry.mesh import Mesh, locate
from pystaneco.inputs.checks import complete_rows, reject_rows
from pystaneco.inputs.coordinates import Coordinates
from pystaneco.inputs.labels import label_codes
from pystaneco.inputs.neighbours import Neighbours, has_polygons

Freeze = Callable[[str, Callable[[], Any]], Any]
"""A model's way to compute something once, and keep it in saved fits."""


def mesh_on_plane(mesh: Mesh, coordinates: Coordinates, points: Array) -> Mesh:
    """A mesh in the user's coordinates, projected as the data are. `points` are the data's places on that plane.

    A model's own `mesh` is already on the plane. It is known by holding the places there. If it holds them as they were
    given too, it belongs where they fill more of it.
    """
    if coordinates.centre is None:
        return mesh
    some = points[:: 1 + len(points) // 200]
    given = coordinates.unwrapped(np.column_stack(list(coordinates.columns(some).values())))
    too_wide = np.abs(mesh.nodes[:, -1]).max() > 90 and coordinates.in_degrees
    fills_more = np.ptp(some, axis=0).max() > 10 * np.ptp(given, axis=0).max()
    if mesh.contains(some).all() and (too_wide or fills_more or not mesh.contains(given).all()):
        return mesh
    return Mesh(coordinates.read(pd.DataFrame(mesh.nodes, columns=list(coordinates.names))), mesh.cells)


def corners_of_rows(mesh: Mesh, coordinates: Coordinates, table: pd.DataFrame) -> tuple[Array, Array]:
    """The nodes of each row's cell, from 0, and their weights: both (row, corner)."""
    points, place = np.unique(coordinates.read(table), axis=0, return_inverse=True)
    nodes, weights = (values[place.ravel()] for values in locate(mesh, points))
    advice = "Check the coordinates' units and order, or give a mesh= that covers them."
    reject_rows(table, weights.min(axis=1) < -1e-6, "The place is outside the mesh", advice)
    return nodes, weights


def position_among(known: Array, points: Array) -> Array:
    """Which of the `known` points each point is, but for rounding; -1 if it is none of them."""
    gap, nearest = KDTree(known).query(points)
    return np.where(gap <= 1e-6 * np.ptp(known, axis=0).max(), nearest, -1)


class Areas:
    """Areas are told apart by their labels if the graph is an edge list, and otherwise by their positions."""

    def __init__(
        self,
        table: pd.DataFrame,
        coordinates: Coordinates | None,
        neighbours: Neighbours,
        cell: str | None,
        freeze: Freeze,
        check_count: Callable[[int], None] = lambda count: None,
    ) -> None:
        self.coordinates = coordinates
        self._cell = cell
        self._labels = None
        if isinstance(neighbours, pd.DataFrame):
            self._labels = pd.Index(pd.factorize(self._labels_of(table), sort=True)[1])
            check_count(len(self._labels))
            self.graph = graphs.edge_list_graph(neighbours, self._labels)
        else:
            assert coordinates is not None
            self._points, first = np.unique(coordinates.raw(table), axis=0, return_index=True)
            check_count(len(first))
            self.graph = freeze("graph", lambda: _graph(table.iloc[first], coordinates, neighbours))
        if not len(self.graph.edges):
            warn("No area has a neighbour, so the spatial effects are independent. Check graph= and its units.")

    def _labels_of(self, table: pd.DataFrame) -> pd.Series:
        return table.index.to_series() if self._cell is None else complete_rows(table, [self._cell])[self._cell]

    def of_rows(self, table: pd.DataFrame) -> Array:
        """Each row's area, from 0."""
        if self._labels is not None:
            area = label_codes(self._labels_of(table), self._labels)
        else:
            assert self.coordinates is not None
            area = position_among(self._points, self.coordinates.raw(table))
        reject_rows(table, area < 0, "The area was not fitted", "To predict for it, fit it in a row with no response.")
        return area


def _graph(areas: pd.DataFrame, coordinates: Coordinates, neighbours: str | float) -> graphs.Graph:
    plane = coordinates.read(areas)
    if not isinstance(neighbours, str):
        return graphs.distance_graph(plane, neighbours)
    if neighbours == "voronoi":
        return graphs.voronoi_graph(plane)
    if coordinates.from_geometry and has_polygons(areas):
        return graphs.polygon_graph(areas.geometry.to_numpy(), neighbours == "queen", coordinates.in_degrees)
    return graphs.grid_graph(coordinates.raw(areas), neighbours == "queen", plane if coordinates.in_degrees else None)
