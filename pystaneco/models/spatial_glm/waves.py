"""The fixed waves that a field is a sum of: the eigenvectors of a mesh's Laplacian, or of a graph's."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import Delaunay, KDTree

from pystaneco.arrays import Array
from pystaneco.codec import storable
from pystaneco.errors import InputError
from pystaneco.geometry.graphs import Graph
from pystaneco.geometry.mesh import Mesh

MOST_NODES = 3500
_MARGIN = 0.2  # of the survey's width
_MOST_INNER_NODES, _MOST_IN_ALL_FIELDS = 400, 2200


@storable
@dataclass(frozen=True, eq=False)
class Waves:
    """Stan's `V`, `eigenvalue` and `lasting`. A fit keeps them, since eigenvectors' signs differ between machines."""

    vectors: Array
    values: Array
    lasting: Array

    @classmethod
    def of_mesh(cls, mesh: Mesh) -> "Waves":
        """The solutions of G v = λ C v, with v'Cv = 1. Nothing flows through the boundary."""
        mass, diffusion = finite_elements(mesh)
        root = np.sqrt(mass)
        scaled, constant = diffusion / np.outer(root, root), root / np.linalg.norm(root)
        # Moved below zero, the constant wave stays apart from those of a mesh's separate pieces.
        values, vectors = np.linalg.eigh(scaled - np.median(np.diag(scaled)) * np.outer(constant, constant))
        return cls(_signed(vectors) / root[:, None], np.maximum(values, 0), 1.0 * (np.arange(len(mass)) > 0))

    @classmethod
    def of_graph(cls, graph: Graph) -> "Waves":
        """Of an intrinsic CAR that sums to zero in each component, where its variances have a geometric mean of 1.

        An island has an independent effect.
        """
        vectors, values = np.eye(graph.size), np.ones(graph.size)
        laplacian, components = graph.laplacian(), graph.components()
        for component in np.flatnonzero(np.bincount(components) > 1):
            members = np.flatnonzero(components == component)
            precisions, waves = np.linalg.eigh(laplacian[members][:, members].toarray())
            variances = np.append(0, 1 / precisions[1:])
            values[members] = variances / np.exp(np.log(waves**2 @ variances).mean())
            vectors[np.ix_(members, members)] = _signed(waves)
        return cls(vectors, values, np.ones(graph.size))


def _signed(vectors: Array) -> Array:
    return vectors * np.where(np.cos(np.arange(len(vectors)) ** 2.0) @ vectors < 0, -1, 1)


def require_few(nodes: int, what: str, way_out: str) -> None:
    if nodes > MOST_NODES:
        raise InputError(f"The field is dense, so it takes at most {MOST_NODES:,} {what}, not {nodes:,}. {way_out}")


def finite_elements(mesh: Mesh) -> tuple[Array, Array]:
    """The row sums of `mass_matrix`, and `diffusion_matrix` at unit diffusion, as in `stan/functions/fem.stan`."""
    corners, count = mesh.nodes[mesh.cells], len(mesh.nodes)
    opposite = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    diffusion = np.zeros((count, count))
    local = opposite @ opposite.transpose(0, 2, 1) / (4 * mesh.sizes[:, None, None])
    np.add.at(diffusion, (mesh.cells[:, :, None], mesh.cells[:, None, :]), local)
    return np.bincount(mesh.cells.ravel(), np.repeat(mesh.sizes / 3, 3), count), diffusion


def diameter(points: Array) -> float:
    """The places' greatest width."""
    return float(np.ptp(points @ _directions().T, axis=0).max())


def default_mesh(points: Array, fields: int = 1, given: float | None = None) -> Mesh:
    """Equal triangles near the places, and larger ones in the gaps and in a margin of a fifth of the survey's width.

    Unless their side is `given`, there are about two small triangles' nodes for each place, up to a limit that falls
    with the number of `fields`.
    """
    most = np.clip(_MOST_IN_ALL_FIELDS // fields, 100, _MOST_INNER_NODES)
    places = np.unique(points, axis=0)
    centre, width = (places.min(axis=0) + places.max(axis=0)) / 2, diameter(places)
    places, wanted = np.round((places - centre) / width, 9), np.clip(2 * len(places), 30, most)
    tree, side = KDTree(places), given / width if given else 0.4

    def near(side: float) -> Array:
        lattice = _lattice(np.abs(places).max(axis=0) + side, side)
        return lattice[np.isfinite(tree.query(lattice, distance_upper_bound=side)[0])]

    while not given and side > 0.01 and len(near(0.96 * side)) <= wanted:
        side *= 0.96
    inner, coarse = near(side), max(2 * side, 1 / 8)
    margin = max(_MARGIN, 1.6 * side)
    border, inside = _border(places, margin, coarse)
    outer = _lattice(np.abs(places).max(axis=0) + margin, coarse)
    outer = outer[(inside(outer) > 0.45 * coarse) & (KDTree(inner).query(outer)[0] > 1.4 * side)]
    nodes = np.vstack([inner, outer, border])
    # A slight shear and bulge settle which of several equally good triangulations a lattice gets.
    cells = Delaunay((nodes @ [[1, 0], [1e-3, 1]]) * (1 - 1e-4 * np.sum(nodes**2, axis=1, keepdims=True))).simplices
    cells = cells[np.abs(np.linalg.det(nodes[cells[:, 1:]] - nodes[cells[:, :1]])) > 1e-3 * side**2]
    return Mesh(centre + width * nodes, cells)


def _border(places: Array, margin: float, spacing: float) -> tuple[Array, Callable[[Array], Array]]:
    """Nodes on an octagon that keeps `margin` from all places, and a function for how far inside it points lie."""
    normals = _directions()[::4]
    reach = (places @ normals.T).max(axis=0) + margin
    sides = np.column_stack([np.arange(8), np.roll(np.arange(8), -1)])
    corners = np.linalg.solve(normals[sides], reach[sides][..., None])[..., 0]
    nodes = []
    for start, end in corners[sides]:
        count = max(1, round(float(np.linalg.norm(end - start)) / spacing))
        nodes.append(start + np.outer(np.arange(count) / count, end - start))
    return np.round(np.vstack(nodes), 9), lambda points: (reach - points @ normals.T).min(axis=1)


def _lattice(reach: Array, side: float) -> Array:
    """Corners of equilateral triangles, out to `reach` on each axis."""
    across, up = np.ceil(reach / side / [1, np.sqrt(0.75)]).astype(int) + 1
    x, y = np.mgrid[-across : across + 1, -up : up + 1].reshape(2, -1)
    return side * np.column_stack([x + y % 2 / 2, y * np.sqrt(0.75)])


def _directions() -> Array:
    angles = np.arange(32) * np.pi / 16
    return np.column_stack([np.cos(angles), np.sin(angles)])


def side_at(mesh: Mesh, corners: Array) -> float:
    """The typical side of the triangles that rows lie in, given their corners."""
    nodes = mesh.nodes[corners]
    return float(np.median(np.linalg.norm(nodes - np.roll(nodes, 1, axis=1), axis=2).mean(axis=1)))
