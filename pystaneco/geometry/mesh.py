"""Meshes of segments or triangles, on which a field is linear between the nodes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pystaneco.arrays import Array, chunks
from pystaneco.codec import storable
from pystaneco.errors import InputError
from pystaneco.inputs.checks import listing
from pystaneco.limits import require_memory

_FLAT = 1e-8  # a triangle's area over its longest side squared, below which it is degenerate
_ON_THE_EDGE = 1e-6  # how far outside a cell a point may lie, as a share of the cell's height


@storable
@dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """`nodes` joined into `cells`, in the units of the data's coordinates.

    Make one with `line`, `rectangle`, `triangles` or `polygon`.
    """

    nodes: Array
    """Positions, (node, axis)."""
    cells: Array
    """The two or three nodes of each cell, counted from 0."""

    def __post_init__(self) -> None:
        nodes = _finite(self.nodes, "The mesh's nodes")
        if nodes.ndim != 2 or nodes.shape[1] not in (1, 2):
            raise InputError(f"A mesh's nodes need one row each and one or two columns, not the shape {nodes.shape}.")
        for name, value in (("nodes", nodes), ("cells", _checked_cells(self.cells, nodes))):
            value.flags.writeable = False
            object.__setattr__(self, name, value)
        self._check_shapes()

    @classmethod
    def line(cls, nodes: Any) -> "Mesh":
        """Segments between neighbouring `nodes`, which need not be evenly spaced."""
        positions = _axis(nodes, "nodes")
        left = np.arange(len(positions) - 1)
        return cls(positions[:, None], np.column_stack([left, left + 1]))

    @classmethod
    def rectangle(cls, x_nodes: Any, y_nodes: Any) -> "Mesh":
        """The grid of `x_nodes` by `y_nodes`, in order of x, then y. Boxes are cut from lower left to upper right."""
        across, up = _axis(x_nodes, "x_nodes"), _axis(y_nodes, "y_nodes")
        count = len(across) * len(up)
        require_memory(100.0 * count, f"A mesh of {count:,} nodes", "Give fewer x_nodes and y_nodes.")
        x, y = np.meshgrid(across, up, indexing="ij")
        height = x.shape[1]
        lower_left = np.arange(x.size).reshape(x.shape)[:-1, :-1].reshape(-1, 1, 1)
        cells = lower_left + np.array([[0, height, height + 1], [0, height + 1, 1]])
        return cls(np.column_stack([x.ravel(), y.ravel()]), cells.reshape(-1, 3))

    @classmethod
    def triangles(cls, points: Any, cells: Any) -> "Mesh":
        """Your own mesh: `points` as (node, 2), and `cells` as (triangle, 3) positions in it, from 0."""
        return cls(_pairs(points, "points"), cells)

    @classmethod
    def polygon(cls, outline: Any, spacing: float, holes: Any = ()) -> "Mesh":
        """Triangles with sides of about `spacing` that fill an outline, which may be concave.

        `outline` is its corners in order, as (corner, 2); or shapes: shapely's, a GeoDataFrame, or a file. Several
        shapes are joined. `holes` are islands or land, in the same forms. Every corner becomes a node, so shapes
        with thousands of corners are simplified first.
        """
        from pystaneco.geometry.borders import is_shape, rings_of_parts
        from pystaneco.geometry.polygons import triangulate

        length = _finite(spacing, "spacing")
        if length.ndim or length <= 0:
            raise InputError(f"spacing must be one positive number, not {spacing!r}.")
        holes = list(holes) if isinstance(holes, list | tuple | np.ndarray) else [holes]
        if any(map(is_shape, [outline, *holes])):
            parts = rings_of_parts(outline, holes, float(length))
        else:
            parts = [[_pairs(ring, "An outline") for ring in (outline, *holes)]]
        nodes, cells = zip(*(triangulate(rings, float(length)) for rings in parts), strict=True)
        firsts = np.cumsum([0, *map(len, nodes)])
        joined = np.vstack([own + first for own, first in zip(cells, firsts, strict=False)])
        if len(parts) == 1:
            return cls(nodes[0], joined)
        distinct, number = np.unique(np.vstack(nodes), axis=0, return_inverse=True)  # parts may touch at a corner
        return cls(distinct, number.ravel()[joined])

    @cached_property
    def sizes(self) -> Array:
        """Each cell's length or area."""
        return np.abs(self._signed_sizes)

    def contains(self, points: Any) -> Array:
        """Whether each of the `points`, (point, axis), lies in the mesh or on its boundary."""
        positions = _pairs(points, "points") if self._axes == 2 else _finite(points, "points").reshape(-1, 1)
        return locate(self, positions)[1].min(axis=1) >= -_ON_THE_EDGE

    def __repr__(self) -> str:
        return f"Mesh({len(self.nodes):,} nodes, {len(self.cells):,} {'triangles' if self._axes == 2 else 'segments'})"

    @property
    def _axes(self) -> int:
        return self.nodes.shape[1]

    @property
    def _sides(self) -> Array:
        """From each cell's first corner to its others, (cell, corner, axis)."""
        return self.nodes[self.cells[:, 1:]] - self.nodes[self.cells[:, :1]]

    @property
    def _signed_sizes(self) -> Array:
        return np.linalg.det(self._sides) / self._axes

    @cached_property
    def _slopes(self) -> Array:
        """The gradient of each corner's hat function, (cell, axis, corner)."""
        others = np.linalg.inv(self._sides)
        return np.concatenate([-others.sum(axis=2, keepdims=True), others], axis=2)

    def _check_shapes(self) -> None:
        longest = np.linalg.norm(self._sides, axis=2).max(axis=1)
        if len(flat := np.flatnonzero(self.sizes <= _FLAT * longest**self._axes)):
            raise InputError(
                f"The mesh's cells {listing(flat)} are degenerate: the corners {self.cells[flat[0]].tolist()} "
                "coincide or lie on one line. Remove those cells, or move a corner."
            )
        if len(repeated := _repeats(self.nodes)):
            raise InputError(f"The mesh's nodes {listing(repeated)} share their positions. Merge them.")
        # With all cells turned the same way, two that have the same directed side lie on the same side of it.
        turned = np.where(self._signed_sizes[:, None] > 0, self.cells, self.cells[:, ::-1])
        sides = turned[:, [[0, 1], [1, 2], [2, 0]]] if self._axes == 2 else turned[:, None, :1]
        if len(overlapping := np.unique(_repeats(np.concatenate(sides)) // sides.shape[1])):
            raise InputError(f"The mesh's cells {listing(overlapping)} overlap.")


def locate(mesh: Mesh, points: Array) -> tuple[Array, Array]:
    """The corners of each point's cell, and their hat functions there. One is negative outside the mesh."""
    around, weights = np.empty((len(points), mesh._axes + 1), int), np.empty((len(points), mesh._axes + 1))
    for part in chunks(len(points), mesh.cells.size):
        hats = (points[part] - mesh.nodes[mesh.cells[:, :1]]) @ mesh._slopes
        hats[..., 0] += 1
        best = hats.min(axis=2).argmax(axis=0)
        around[part], weights[part] = mesh.cells[best], hats[best, np.arange(len(best))]
    return around, weights


def spacing(mesh: Mesh) -> float:
    """The side of a typical cell."""
    return float((mesh._axes * mesh.sizes.mean()) ** (1 / mesh._axes))


def stiffness(mesh: Mesh) -> float:
    """A bound on how fast any wave on the mesh fades under unit diffusion. It is exact on an even line."""
    return float((mesh._axes + 1) * (mesh._axes + 2) * np.linalg.norm(mesh._slopes, 2, axis=(1, 2)).max() ** 2)


def _finite(values: Any, what: str) -> Array:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be numbers, not {values!r:.80}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be finite, with none missing.")
    return array


def _pairs(values: Any, what: str) -> Array:
    array = _finite(values, what)
    if array.ndim != 2 or array.shape[1] != 2:
        raise InputError(f"{what} must be rows of (x, y), not an array of shape {array.shape}.")
    return array


def _axis(values: Any, what: str) -> Array:
    """The distinct positions, in order."""
    array = _finite(values, what)
    if array.ndim != 1 or len(np.unique(array)) < 2:
        raise InputError(f"{what} must list at least two different positions, as numpy.linspace(0, 10, 21) does.")
    return np.unique(array)


def _checked_cells(given: Any, nodes: Array) -> Array:
    cells, corners = _finite(given, "The mesh's cells"), nodes.shape[1] + 1
    if cells.ndim != 2 or cells.shape[1] != corners or not len(cells) or np.any(cells % 1):
        raise InputError(f"The mesh's cells must be rows of {corners} whole numbers; their shape is {cells.shape}.")
    if len(wrong := np.flatnonzero(((cells < 0) | (cells >= len(nodes))).any(axis=1))):
        raise InputError(f"The mesh's cells {listing(wrong)} name nodes outside 0 to {len(nodes) - 1}. Count from 0.")
    if len(unused := np.setdiff1d(np.arange(len(nodes)), cells)):
        raise InputError(f"The mesh's nodes {listing(unused)} belong to no cell. Remove them.")
    return cells.astype(int)


def _repeats(rows: Array) -> Array:
    """The positions of the rows that equal another."""
    _, group, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    return np.flatnonzero(counts[group.ravel()] > 1)
