"""Orderings and conditioning sets for nearest-neighbour (Vecchia) Gaussian processes."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from pystaneco.arrays import Array


@dataclass(frozen=True)
class Block:
    """Sites that are modelled jointly (`own`), given some earlier sites (`given`)."""

    given: Array
    own: Array

    @property
    def members(self) -> Array:
        return np.concatenate([self.given, self.own])


def maximin_order(points: Array) -> Array:
    """An order that starts at the centre and always takes the point farthest from those taken."""
    order = np.empty(len(points), dtype=int)
    gap = np.full(len(points), np.inf)
    chosen = int(np.argmin(np.sum((points - points.mean(axis=0)) ** 2, axis=1)))
    for position in range(len(points)):
        order[position] = chosen
        gap = np.minimum(gap, np.sum((points - points[chosen]) ** 2, axis=1))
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
    clusters = [clusters[position] for position in maximin_order(centres)]
    order = np.concatenate(clusters)
    near = earlier_neighbours(points[order], min(neighbours, len(points)))
    blocks, start = [], 0
    for cluster in clusters:
        wanted = np.unique(near[start : start + len(cluster)])
        blocks.append(Block(order[wanted[(wanted >= 0) & (wanted < start)]], cluster))
        start += len(cluster)
    return blocks


def _bisect(points: Array, members: Array, size: int) -> list[Array]:
    if len(members) <= size:
        return [members]
    axis = np.argmax(np.ptp(points[members], axis=0))
    members = members[np.argsort(points[members, axis], kind="stable")]
    half = len(members) // 2
    return _bisect(points, members[:half], size) + _bisect(points, members[half:], size)
