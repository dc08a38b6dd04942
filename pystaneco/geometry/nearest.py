"""Orderings and conditioning sets for nearest-neighbour (Vecchia) Gaussian processes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.limits import require_memory


@dataclass(frozen=True)
class Block:
    """Sites that are modelled jointly (`own`), given some earlier sites (`given`)."""

    given: Array
    own: Array

    @property
    def members(self) -> Array:
        return np.concatenate([self.given, self.own])


def maximin_order(points: Array, centre: Array | float, count: int) -> Array:
    """The point nearest to `centre`, and then each time the one farthest from those taken, up to `count`."""
    order = np.empty(count, dtype=int)
    gap, tree = np.full(len(points), np.inf), KDTree(points) if count > 2000 else None
    chosen = int(np.argmin(np.sum((points - centre) ** 2, axis=1)))
    for position in range(count):
        order[position] = chosen
        # No gap is wider than the chosen point's, so only the points within it can change.
        near = np.array(tree.query_ball_point(points[chosen], 1.001 * np.sqrt(gap[chosen]))) if tree else slice(None)
        gap[near] = np.minimum(gap[near], np.sum((points[near] - points[chosen]) ** 2, axis=1))
        gap[chosen] = -1
        chosen = int(np.argmax(gap))
    return order


def earlier_neighbours(points: Array, count: int) -> Array:
    """For each point, the `count` nearest among those before it, nearest first and padded with -1."""
    found = np.full((len(points), count), -1)
    pending = np.arange(1, len(points))
    reach = 2 * count + 1
    while len(pending):
        pool = pending.max() + 1
        _, near = KDTree(points[:pool]).query(points[pending], k=np.arange(1, min(reach, pool) + 1))
        earlier = near < pending[:, None]
        rank = np.cumsum(earlier, axis=1) - 1
        rows, columns = np.nonzero(earlier & (rank < count))
        found[pending[rows], rank[rows, columns]] = near[rows, columns]
        pending = pending[earlier.sum(axis=1) < np.minimum(count, pending)]
        reach *= 2
    return found


def conditioning_blocks(points: Array, neighbours: int, size: int = 16) -> list[Block]:
    """Compact clusters of at most `size` sites, each given the earlier sites that are nearest to it.

    Every site is conditioned on its `neighbours` nearest earlier sites at least. Taking a cluster together
    shares one Cholesky factor among its sites. With all neighbours the product of the blocks is exact.
    """
    clusters = _bisect(points, np.arange(len(points)), size)
    centres = np.array([points[cluster].mean(axis=0) for cluster in clusters])
    clusters = [clusters[position] for position in maximin_order(centres, centres.mean(axis=0), len(centres))]
    order = np.concatenate(clusters)
    near = earlier_neighbours(points[order], min(neighbours, len(points)))
    blocks, start = [], 0
    for cluster in clusters:
        wanted = np.unique(near[start : start + len(cluster)])
        blocks.append(Block(order[wanted[(wanted >= 0) & (wanted < start)]], cluster))
        start += len(cluster)
    return blocks


def stan_blocks(blocks: list[Block]) -> dict[str, Any]:
    """The blocks as the Stan programs take them."""
    return {
        "B": len(blocks),
        "block_start": np.cumsum([1, *(len(block.members) for block in blocks)]),
        "member": np.concatenate([block.members for block in blocks]) + 1,
        "given": [len(block.given) for block in blocks],
    }


def require_small_blocks(blocks: list[Block], most: int, copies: int, way_out: str) -> None:
    """Refuse a block of over `most` sites, or too little memory for so many `copies` of each block's matrix."""
    sizes = np.array([len(block.members) for block in blocks], dtype=float)
    if sizes.max() > most:
        raise InputError(
            f"{sizes.max():,.0f} sites are too many for one dense covariance matrix (the limit is {most:,}). {way_out}"
        )
    require_memory(copies * np.sum(sizes**2), "The covariance matrices", way_out)


def cut_longer_side(points: Array, members: Array, count: int) -> list[Array]:
    """The first `count` of the members along the longer side of their bounding box, and the rest."""
    axis = np.argmax(np.ptp(points[members], axis=0))
    return np.split(members[np.argsort(points[members, axis], kind="stable")], [count])


def _bisect(points: Array, members: Array, size: int) -> list[Array]:
    if len(members) <= size:
        return [members]
    first, second = cut_longer_side(points, members, len(members) // 2)
    return _bisect(points, first, size) + _bisect(points, second, size)
