"""Fill a polygon with triangles. Its boundary is held as segments, (segment, end, axis)."""

import numpy as np
from scipy.spatial import Delaunay

from pystaneco.arrays import Array, chunks
from pystaneco.errors import InputError
from pystaneco.limits import require_memory

_MARGIN = 0.55  # of the spacing: inner nodes this far from the boundary cannot break a boundary segment
_MOST_SPLITS = 12


def triangulate(rings: list[Array], spacing: float) -> tuple[Array, Array]:
    """Nodes and cells of a Delaunay mesh that follows the outline `rings[0]`, less the holes `rings[1:]`."""
    outline, *holes = (_segments(ring) for ring in rings)
    boundary = np.concatenate([outline, *holes])
    if _crosses_itself(boundary):
        raise InputError("The outline crosses or touches itself or a hole. List its corners in order around it.")
    if not all(_inside(hole[:, 0], outline).all() for hole in holes):
        raise InputError("Every hole must lie inside the outline.")
    inner, pieces = _inner_nodes(boundary, spacing), _divided(boundary, np.ceil(_lengths(boundary) / spacing - 1e-9))
    for _ in range(_MOST_SPLITS):
        nodes, numbered = np.unique(np.vstack([*pieces, inner]), axis=0, return_inverse=True)
        cells = _delaunay(nodes)
        lost = ~np.isin(_side_codes(numbered.ravel()[: 2 * len(pieces)]), _side_codes(cells[:, [0, 1, 1, 2, 2, 0]]))
        if not lost.any():
            cells = cells[(cells < len(nodes)).all(axis=1)]
            return nodes, cells[_inside(nodes[cells].mean(axis=1), boundary)]
        pieces = _divided(pieces, 1 + lost)
    raise InputError("The outline has a spike or a gap too narrow to fill with triangles. Simplify it.")


def _segments(ring: Array) -> Array:
    segments = np.stack([ring, np.roll(ring, -1, axis=0)], axis=1)
    segments = segments[_lengths(segments) > 1e-12 * np.ptp(ring, axis=0).max()] if len(ring) else segments
    if len(segments) < 3 or np.linalg.matrix_rank(ring - ring[0]) < 2:
        raise InputError("An outline needs at least three corners that do not lie on one line.")
    return np.stack([segments[:, 0], np.roll(segments[:, 0], -1, axis=0)], axis=1)


def _lengths(segments: Array) -> Array:
    return np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1)


def _divided(segments: Array, counts: Array) -> Array:
    """Each segment cut into its count of equal pieces."""
    paths = [
        np.linspace(ends[0], ends[1], max(int(count), 1) + 1) for ends, count in zip(segments, counts, strict=True)
    ]
    return np.concatenate([np.stack([path[:-1], path[1:]], axis=1) for path in paths])


def _inner_nodes(boundary: Array, spacing: float) -> Array:
    """A lattice of equilateral triangles, kept clear of the boundary."""
    low, high = boundary.min(axis=(0, 1)), boundary.max(axis=(0, 1))
    require_memory(100 * np.prod((high - low) / spacing + 1), f"A spacing of {spacing:g}", "Choose a larger one.")
    x, y = np.meshgrid(np.arange(low[0], high[0], spacing), np.arange(low[1], high[1], spacing * np.sqrt(3) / 2))
    x[1::2] += spacing / 2
    points = np.column_stack([x.ravel(), y.ravel()])
    return points[_inside(points, boundary) & (_clearance(points, boundary) > _MARGIN * spacing)]


def _delaunay(nodes: Array) -> Array:
    """Four far points are added after the nodes, so that a straight boundary leaves no flat triangles."""
    scaled = (nodes - nodes.mean(axis=0)) / np.ptp(nodes, axis=0).max()
    return Delaunay(np.vstack([scaled, [[-5, -5], [5, -5], [5, 5], [-5, 5]]])).simplices


def _side_codes(ends: Array) -> Array:
    """One number for each consecutive pair of nodes, whichever comes first."""
    return np.sort(ends.reshape(-1, 2), axis=1).astype(np.int64) @ np.array([2**31, 1])


def _turn(points: Array, segments: Array) -> Array:
    """Positive where a point lies to the left of a segment, (point, segment)."""
    along, offset = segments[:, 1] - segments[:, 0], points[:, None] - segments[:, 0]
    return along[:, 0] * offset[..., 1] - along[:, 1] * offset[..., 0]


def _inside(points: Array, boundary: Array) -> Array:
    """Whether a ray to the east crosses the boundary an odd number of times."""
    inside = np.empty(len(points), bool)
    for part in chunks(len(points), boundary.size):
        starts_above, ends_above = boundary[:, :, 1].T[:, None] > points[part, 1:]
        crossed = (starts_above != ends_above) & ((_turn(points[part], boundary) > 0) == ends_above)
        inside[part] = crossed.sum(axis=1) % 2
    return inside


def _clearance(points: Array, boundary: Array) -> Array:
    """Each point's distance to the boundary."""
    along, nearest = boundary[:, 1] - boundary[:, 0], np.empty(len(points))
    for part in chunks(len(points), boundary.size):
        offset = points[part, None] - boundary[:, 0]
        share = np.clip((offset * along).sum(axis=2) / (along**2).sum(axis=1), 0, 1)
        nearest[part] = np.linalg.norm(offset - share[..., None] * along, axis=2).min(axis=1)
    return nearest


def _crosses_itself(boundary: Array) -> bool:
    require_memory(6.0 * len(boundary) ** 2, f"An outline of {len(boundary):,} corners", "Simplify it.")
    start, end = (_turn(ends, boundary) for ends in (boundary[:, 0], boundary[:, 1]))
    rounding = 1e-9 * _lengths(boundary) ** 2
    straddles = (np.minimum(start, end) < -rounding) & (np.maximum(start, end) > rounding)
    return bool((straddles & straddles.T).any()) or len(np.unique(boundary[:, 0], axis=0)) < len(boundary)
