"""The cells of a region: their labels, positions and neighbours."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from pystaneco.arrays import Array
from pystaneco.codec import storable
from pystaneco.errors import InputError, warn
from pystaneco.geometry import graphs
from pystaneco.geometry.graphs import Graph, unwrapped
from pystaneco.inputs.checks import listing, reject_rows, require_columns
from pystaneco.inputs.coordinates import Coordinates, Coords
from pystaneco.inputs.labels import label_codes
from pystaneco.inputs.neighbours import Neighbours, has_polygons


def by_contact(neighbours: Neighbours) -> bool:
    """Whether neighbours are grid cells or polygons that touch."""
    return isinstance(neighbours, str) and neighbours != "voronoi"


def cell_labels(cells: pd.DataFrame, column: str) -> pd.Index:
    require_columns(cells, [column])
    reject_rows(cells, cells[column].isna(), f"Column {column!r} of the cells is missing")
    reject_rows(cells, cells[column].duplicated(keep=False), f"Column {column!r} of the cells repeats a label")
    return pd.Index(cells[column].to_numpy(), name=column)


def find_cells(table: pd.DataFrame, labels: pd.Index) -> Array:
    """The position of each row's cell."""
    require_columns(table, [labels.name])
    given = table[labels.name]
    found = label_codes(given, labels)
    problem = f"Column {labels.name!r} names an unknown cell ({listing(given[found < 0].unique(), 4)})"
    reject_rows(table, found < 0, problem, f"The cells are {listing(labels[:3])} and so on.")
    return found


def read_coordinates(cells: pd.DataFrame, coords: Coords, lonlat: bool | None, neighbours: Neighbours) -> Coordinates:
    """A grid's neighbours are the same in any units, unless they are degrees that may cross the date line."""
    planar = Coordinates.of(cells, coords, False)
    harmless = by_contact(neighbours) and not lonlat and np.ptp(planar.raw(cells)[:, 0]) <= 180
    return planar if harmless else Coordinates.of(cells, coords, lonlat)


def positions(cells: pd.DataFrame, coordinates: Coordinates) -> Array:
    """As the user gives them, but with longitudes that run on across any seam."""
    return unwrapped(coordinates.raw(cells)) if coordinates.in_degrees else coordinates.raw(cells)


def blocks(cells: pd.DataFrame, coordinates: Coordinates | None, block: int | str | None) -> Array | None:
    """Each cell's block, numbered from 0: by a column, or by squares of that many cells a side."""
    if block is None:
        return None
    if isinstance(block, str):
        return pd.factorize(cells[block], sort=True)[0]
    if coordinates is None or (lattice := graphs.grid_lattice(positions(cells, coordinates))) is None:
        raise InputError(f"block={block} needs coordinates on a rectangular grid. Name a column that groups the cells.")
    return np.unique(lattice // block, axis=0, return_inverse=True)[1].ravel()


@storable
@dataclass(frozen=True, eq=False)
class Region:
    """The graph of the field, and each cell's node in it. Cells at one point, or in one block, share a node.

    Nodes are sorted by component, then by position and label, so that the order of the cells has no effect.
    """

    graph: Graph
    node: Array

    @classmethod
    def of(
        cls, cells: pd.DataFrame, labels: pd.Index, coordinates: Coordinates | None, neighbours: Neighbours
    ) -> "Region":
        on_polygons = coordinates is not None and coordinates.from_geometry and has_polygons(cells)
        if coordinates is None or isinstance(neighbours, pd.DataFrame) or (on_polygons and by_contact(neighbours)):
            node = pd.factorize(labels, sort=True)[0]
            order = np.argsort(node)
            if isinstance(neighbours, pd.DataFrame):
                graph = graphs.edge_list_graph(neighbours, labels[order])
            else:
                shapes, degrees = cells.geometry.to_numpy()[order], bool(coordinates and coordinates.in_degrees)
                graph = graphs.polygon_graph(shapes, neighbours == "queen", degrees)
        else:
            given, plane = positions(cells, coordinates), coordinates.read(cells)
            _, first, node = np.unique(given, axis=0, return_index=True, return_inverse=True)
            given, plane = given[first], plane[first]
            if by_contact(neighbours):
                graph = graphs.grid_graph(given, neighbours == "queen", plane if coordinates.centre else None)
            elif isinstance(neighbours, str):
                graph = graphs.voronoi_graph(plane)
            else:
                graph = graphs.distance_graph(plane, neighbours)
        if not len(graph.edges):
            warn("No cell has a neighbour, so the spatial effects are independent. Check graph= and its units.")
        return cls._by_component(graph, node.ravel())

    def merged(self, block: Array | None) -> "Region":
        """One node for each block of cells. Two blocks are neighbours if any of their cells are."""
        if block is None:
            return self
        if (count := block.max() + 1) == 1:
            raise InputError("block= puts every cell in one block. Use smaller blocks, or spatial_variance=0.")
        member = sparse.csr_array((np.ones(len(block)), (self.node, block)))
        touching = member.T @ (self.graph.adjacency() + sparse.eye_array(self.graph.size)) @ member
        return self._by_component(Graph.of_pairs(count, np.column_stack(touching.nonzero())), block)

    @classmethod
    def _by_component(cls, graph: Graph, node: Array) -> "Region":
        rank = np.argsort(np.argsort(graph.components(), kind="stable"))
        return cls(Graph.of_pairs(graph.size, rank[graph.edges]), rank[node])
