"""Neighbour graphs, from a grid, a distance, an edge list, polygons or Voronoi cells.

Nodes are positions in the order given. No graph depends on that order, or on the units of the coordinates.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree, Voronoi

from pystaneco.arrays import Array
from pystaneco.codec import storable
from pystaneco.errors import InputError
from pystaneco.inputs.checks import listing, reject_rows
from pystaneco.limits import require_memory

_NEGLIGIBLE = 1e-7  # of the points' extent
_NOT_A_GRID = "The coordinates do not lie on a regular grid. Choose the neighbours another way, with graph=."


@storable
@dataclass(frozen=True, eq=False)
class Graph:
    """An undirected graph of `size` nodes. `edges` is (edge, 2), sorted, with the lower node first."""

    size: int
    edges: Array

    @classmethod
    def of_pairs(cls, size: int, pairs: Any) -> "Graph":
        """The graph of these pairs of positions, in either direction. Repeats and loops are dropped."""
        low, high = np.sort(np.asarray(pairs, dtype=np.int64).reshape(-1, 2), axis=1).T
        return cls(size, np.column_stack(np.divmod(np.unique((low * size + high)[low < high]), size)))

    @property
    def degrees(self) -> Array:
        return np.bincount(self.edges.ravel(), minlength=self.size)

    def adjacency(self) -> sparse.csr_array:
        """The symmetric matrix W, with a one for each pair of neighbours."""
        both = np.concatenate([self.edges, self.edges[:, ::-1]])
        return sparse.csr_array((np.ones(len(both)), tuple(both.T)), shape=(self.size, self.size))

    def laplacian(self) -> sparse.csr_array:
        """D - W, where D holds the degrees."""
        return sparse.csr_array(sparse.diags_array(self.degrees.astype(float)) - self.adjacency())

    def components(self) -> Array:
        """The connected component of each node, numbered from 0."""
        return connected_components(self.adjacency(), directed=False)[1]


def grid_graph(points: Array, corners: bool = True) -> Graph:
    """Cells of a regular grid that share a side, or with `corners` a corner too: four neighbours, or eight."""
    lattice = np.column_stack([grid_steps(axis) for axis in points.T])
    pairs = KDTree(lattice).query_pairs(1.25, p=np.inf if corners else 1, output_type="ndarray")
    graph = Graph.of_pairs(len(points), pairs)
    if len(points) > 1 and np.mean(graph.degrees == 0) > 0.5:  # whole metres are a grid, but not the one meant
        raise InputError(_NOT_A_GRID)
    return graph


def grid_steps(values: Array) -> Array:
    """Each value's column on an evenly spaced axis. Columns may be absent, and values may have been rounded."""
    distinct, position = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    real = gaps[gaps > 10 * _NEGLIGIBLE * np.ptp(values)]
    if not len(real):
        return np.zeros(len(values))
    steps = gaps / real[real < 1.5 * real.min()].mean()
    if np.any(np.abs(steps - np.round(steps)) > 0.1 + 0.01 * steps):
        raise InputError(_NOT_A_GRID)
    return np.concatenate([[0], np.cumsum(np.round(steps))])[position]


def distance_graph(points: Array, distance: float) -> Graph:
    """Points that are no farther apart than `distance`."""
    if not 0 < distance < np.inf:
        raise InputError(f"The distance between neighbours must be above zero, not {distance!r}.")
    tree, reach = KDTree(points), distance * (1 + 1e-9)
    count = tree.count_neighbors(tree, reach)
    require_memory(6.0 * count, f"{count // 2:,} pairs of neighbours", "Choose a shorter distance.")
    return Graph.of_pairs(len(points), tree.query_pairs(reach, output_type="ndarray"))


def edge_list_graph(edges: pd.DataFrame, labels: pd.Index) -> Graph:
    """The graph of a table whose two columns hold the `labels` of neighbours."""
    if edges.shape[1] != 2:
        raise InputError(f"An edge list has two columns, one for each neighbour, not {listing(edges.columns)}.")
    pairs = np.column_stack([labels.get_indexer(column) for _, column in edges.items()])
    unknown = listing(pd.unique(edges.to_numpy(object)[pairs < 0]))
    reject_rows(edges, (pairs < 0).any(axis=1), f"The edge list has an unknown label ({unknown})")
    return Graph.of_pairs(len(labels), pairs)


def polygon_graph(polygons: Any, corners: bool = True) -> Graph:
    """Shapely polygons that share a stretch of boundary, or with `corners` a point. Rounding slivers are bridged."""
    import shapely

    shapes = np.asarray(polygons, dtype=object)
    sliver = 10 * _NEGLIGIBLE * np.sqrt(np.median(shapely.area(shapes)))
    pairs = shapely.STRtree(shapes).query(shapes, predicate="dwithin", distance=sliver).T
    graph = Graph.of_pairs(len(shapes), pairs)
    if corners:
        return graph
    first, second = graph.edges.T
    shared = shapely.intersection(shapely.boundary(shapes)[first], shapely.buffer(shapes, sliver, quad_segs=1)[second])
    return Graph(graph.size, graph.edges[shapely.length(shared) > 100 * sliver])


def voronoi_graph(points: Array) -> Graph:
    """Points whose Voronoi cells share a side: the Delaunay edges, less the arbitrary diagonals of a grid.

    Points on a line form a chain. Repeated points are neighbours of each other, and share their other neighbours.
    """
    scaled = (points - points.mean(axis=0)) / (np.ptp(points, axis=0).max() or 1)
    place = distance_graph(scaled, _NEGLIGIBLE).components()
    distinct = scaled[np.unique(place, return_index=True)[1]]
    touching = Graph.of_pairs(len(distinct), _voronoi_pairs(distinct)).adjacency() + sparse.eye_array(len(distinct))
    return Graph.of_pairs(len(points), np.column_stack(sparse.csr_array(touching)[place][:, place].nonzero()))


def _voronoi_pairs(points: Array) -> Array:
    centred = points - points.mean(axis=0)
    along = centred @ np.linalg.svd(centred, full_matrices=False)[2].T
    if along.shape[1] < 2 or np.ptp(along[:, 1]) < _NEGLIGIBLE:
        order = np.argsort(along[:, 0])
        return np.column_stack([order[:-1], order[1:]])
    diagram = Voronoi(centred)
    ends = np.array(diagram.ridge_vertices)
    corners = diagram.vertices[ends]
    has_length = (ends < 0).any(axis=1) | (np.linalg.norm(corners[:, 0] - corners[:, 1], axis=1) > _NEGLIGIBLE / 10)
    # Rounding bends a straight stretch of the hull, and the cells along it then meet absurdly far away.
    in_reach = ((ends >= 0) & (np.linalg.norm(corners, axis=2) < 10 / _NEGLIGIBLE)).any(axis=1)
    return diagram.ridge_points[has_length & in_reach]
