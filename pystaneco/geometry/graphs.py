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
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import listing, reject_rows
from pystaneco.inputs.labels import label_codes
from pystaneco.limits import require_memory

_NEGLIGIBLE = 1e-7  # of the points' extent
_SLIVER = 0.005  # of a polygon's width
_ROUNDED = 3e-5  # likewise: a few centimetres in a kilometre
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

    def describe(self) -> str:
        """What a user should check. An island is a node with no neighbour, and is a component too."""
        sizes = np.bincount(self.components())
        counts = {"pairs of neighbours": len(self.edges), "components": len(sizes), "islands": np.sum(sizes == 1)}
        return "; ".join(f"{name}: {count:,}" for name, count in counts.items())


def unwrapped(degrees: Array) -> Array:
    """Longitudes and latitudes, with the longitudes running on east from their widest gap."""
    order = np.argsort(degrees[:, 0] % 360)
    round_the_globe = degrees[order, 0] % 360
    gaps = np.diff(round_the_globe, prepend=round_the_globe[-1] - 360)
    west = degrees[order[gaps > gaps.max() - 1e-9], 0].min()
    return degrees - np.outer(np.floor((degrees[:, 0] - west) / 360 + 1e-12), [360, 0])


def grid_graph(points: Array, corners: bool = True, plane: Array | None = None) -> Graph:
    """Cells of a regular grid that share a side, or with `corners` a corner too: four neighbours, or eight.

    Hexagons have six. They, and squares that are turned, need the same units on both axes. Where the points are
    longitudes and latitudes, `plane` holds their projection, and a grid may go round the globe.
    """
    points = points if plane is None else unwrapped(points)
    if (lattice := grid_lattice(points)) is None:
        for positions in [points] if plane is None else [plane, points]:
            if (graph := _tiling_graph(positions, corners)) is not None:
                return graph
        raise InputError(_NOT_A_GRID)
    period, span = lattice.max(axis=0) + 3, np.ptp(points[:, 0])
    if plane is not None and (360 - span) * lattice[:, 0].max() < 1.5 * span:
        period[0] -= 2
    pairs = KDTree(lattice, boxsize=period).query_pairs(1.25, p=np.inf if corners else 1, output_type="ndarray")
    return Graph.of_pairs(len(points), pairs)


def grid_lattice(points: Array) -> Array | None:
    """Each point's column and row; None unless they are rectangular cells along the axes."""
    steps = [_grid_steps(axis) for axis in points.T]
    if any(axis is None for axis in steps):
        return None
    lattice = np.column_stack(steps)  # type: ignore[arg-type]
    distinct = np.unique(lattice, axis=0)
    nearest = KDTree(distinct).query(distinct, 2)[0][:, 1]
    # Whole metres are a grid, but not the one meant. Hexagons' centres take every other cell of one.
    return lattice if len(distinct) == 1 or (nearest.min() < 1.25 and np.mean(nearest < 1.5) >= 0.5) else None


def _grid_steps(values: Array) -> Array | None:
    """Each value's column on an evenly spaced axis. Columns may be absent, and values may have been rounded."""
    distinct, position = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct)
    real = gaps > 10 * _NEGLIGIBLE * np.ptp(values)
    if not real.any():
        return np.zeros(len(values))
    least = gaps[real].min()
    digit = next((unit for unit in 10.0 ** -np.arange(9) if np.allclose((distinct / unit + 0.5) % 1, 0.5, 0, 1e-4)), 0)
    # Rounding makes some steps one digit longer. Where that doubles them, they must be too many for absent columns.
    longer = np.isclose(gaps, least + digit, rtol=1e-4, atol=0)
    if digit and longer.any() and (least > 1.5 * digit or (digit < 1 and longer.sum() >= max(3, len(gaps) / 8))):
        single = real & (gaps < least + 1.5 * digit)
        columns = np.append(0, np.cumsum(np.where(single, 1, np.round(gaps / gaps[single].mean()))))
        if np.abs(distinct - np.polynomial.Polynomial.fit(columns, distinct, 1)(columns)).max() < 0.75 * digit:
            return columns[position]
    steps = gaps / gaps[real & (gaps < 1.5 * least)].mean()
    if np.any(np.abs(steps - np.round(steps)) > 0.1 + 0.01 * steps):
        return None
    return np.append(0, np.cumsum(np.round(steps)))[position]


def _tiling_graph(points: Array, corners: bool) -> Graph | None:
    """Centres of equal squares or hexagons at any angle, whose neighbours are 1 or the root of 2 spacings apart."""
    tree = KDTree(points)
    nearest = tree.query(points, 2)[0][:, 1]
    if nearest.min() < 0.7 * np.median(nearest):
        return None
    pairs = tree.query_pairs(1.8 * np.median(nearest), output_type="ndarray")
    lengths = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    lengths /= lengths[lengths < 1.2 * np.median(nearest)].mean()
    near = lengths[lengths < 1.57]
    if np.mean(np.minimum(np.abs(near - 1), np.abs(near - np.sqrt(2))) < 0.12) < 0.95:
        return None
    return Graph.of_pairs(len(points), pairs[lengths < (1.57 if corners else 1.2)])


def distance_graph(points: Array, distance: float) -> Graph:
    """Points that are no farther apart than `distance`. If that is a rounded grid's spacing, all of its pairs count."""
    if not 0 < distance < np.inf:
        raise InputError(f"The distance between neighbours must be above zero, not {distance!r}.")
    tree, reach = KDTree(points), distance * (1 + 1e-9)
    counts = tree.count_neighbors(tree, reach * np.array([0.9, 0.98, 1, 1.02, 1.1]))
    (below, within, beyond, above), count = np.diff(counts), counts[3]
    if within and within + beyond >= len(points) and not below and not above:
        reach *= 1.02
    require_memory(6.0 * count, f"{count // 2:,} pairs of neighbours", "Choose a shorter distance.")
    return Graph.of_pairs(len(points), tree.query_pairs(reach, output_type="ndarray"))


def edge_list_graph(edges: pd.DataFrame, labels: pd.Index) -> Graph:
    """The graph of a table whose two columns hold the `labels` of neighbours."""
    if edges.shape[1] != 2:
        raise InputError(f"An edge list has two columns, one for each neighbour, not {listing(edges.columns)}.")
    pairs = np.column_stack([label_codes(column, labels) for _, column in edges.items()])
    unknown = listing(pd.unique(edges.to_numpy(object)[pairs < 0]))
    reject_rows(edges, (pairs < 0).any(axis=1), f"The edge list has an unknown label ({unknown})")
    return Graph.of_pairs(len(labels), pairs)


def polygon_graph(polygons: Any, corners: bool = True, degrees: bool = False) -> Graph:
    """Shapely polygons that share a stretch of boundary, or with `corners` a point. Rounding slivers are bridged.

    Polygons that were drawn one by one leave gaps along their sides. If over a tenth of the sides have
    them, gaps of up to half a percent of the narrower polygon's width are bridged. Fewer are taken to be real. Equal
    tiles may have been drawn about rounded centres, so their gaps may be wider. `degrees` meet at the seam.
    """
    import shapely

    shapes = np.asarray(polygons, dtype=object)
    count, areas, lengths = len(shapes), shapely.area(shapes), shapely.length(shapes)
    widths = 4 * areas / np.maximum(lengths, 1e-300)
    if degrees and np.ptp(shapely.total_bounds(shapes)[::2]) > 180:
        shapes = np.concatenate([shapes, shapely.transform(shapes, lambda points: points + np.array([360, 0]))])
    if np.ptp(areas) < 1e-3 * areas.min() and np.ptp(lengths) < 1e-3 * lengths[0]:
        return _bridged(shapes, np.full(count, 0.2 * widths[0]), None if corners else 3.5)
    rounding = np.full(count, 10 * _NEGLIGIBLE * np.sqrt(np.median(areas)))
    slivers = np.maximum(_SLIVER * widths, rounding)
    sides = _bridged(shapes, slivers, 8)
    if len(_beyond(sides, _bridged(shapes, rounding, 100))) > len(sides.edges) / 10:
        graph = _bridged(shapes, slivers, None) if corners else sides
    else:
        graph = _bridged(shapes, np.maximum(_ROUNDED * widths, rounding), None if corners else 100)
        if not corners:  # corners that overlap a little are no side
            short = _beyond(graph, sides)
            graph = Graph(count, _beyond(graph, Graph(count, short[shapely.overlaps(*shapes[short.T])])))
    if len(missed := _beyond(_bridged(shapes, 10 * slivers, 5), graph)) > max(1, len(graph.edges) / 10):
        warn(
            f"{len(missed):,} pairs of polygons lie side by side with a narrow gap, and are not taken for neighbours. "
            "If they should be, grow the shapes a little with geometry.buffer(), or give graph= an edge list."
        )
    return graph


def _bridged(shapes: Array, gaps: Array, side: float | None) -> Graph:
    """The pairs that come within the lesser of their `gaps`; and stay so for `side` times that, if it is given."""
    import shapely

    count = len(gaps)
    first, second = shapely.STRtree(shapes[:count]).query(
        shapes, predicate="dwithin", distance=np.resize(gaps, len(shapes))
    )
    wider = (gaps[first % count] > gaps[second]) | ((gaps[first % count] == gaps[second]) & (first < second))
    first, second = first[~wider & (first != second)], second[~wider & (first != second)]
    if side is not None:
        reach = shapely.buffer(shapes, np.resize(gaps, len(shapes)), quad_segs=1)[first]
        shared = (
            shapely.length(shapely.intersection(shapely.boundary(shapes)[second], reach)) > side * gaps[first % count]
        )
        first, second = first[shared], second[shared]
    return Graph.of_pairs(count, np.column_stack([first % count, second]))


def _beyond(graph: Graph, other: Graph) -> Array:
    """The edges that another graph of the same nodes lacks."""
    return graph.edges[~np.isin(graph.edges @ [graph.size, 1], other.edges @ [graph.size, 1])]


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
