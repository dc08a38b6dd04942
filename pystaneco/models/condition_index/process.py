"""The latent field, of variance one: its sites and blocks, draws of it, and kriging."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial import KDTree

from pystaneco.arrays import Array, chunks
from pystaneco.errors import InputError
from pystaneco.geometry.correlation import correlation, distances, extent
from pystaneco.geometry.nearest import Block, conditioning_blocks, require_small_blocks, stan_blocks
from pystaneco.inputs.coordinates import warn_if_far

MAX_EXACT_SITES = 2000
_SAME_PLACE = 1e-9  # of the survey's extent


class Process:
    """The distinct places among `positions`, in the order that they are modelled. `site` is each row's."""

    def __init__(self, positions: Array, neighbours: int | None) -> None:
        self.neighbours, self.extent = neighbours, extent(positions)
        if self.extent == 0:
            raise InputError("All rows have the same coordinates, so there is only one site to rank.")
        points, site = self._distinct(positions)
        blocks = [Block(np.arange(0), np.arange(len(points)))]
        if neighbours is not None:
            blocks = conditioning_blocks(points, neighbours)
        order = np.concatenate([block.own for block in blocks])
        place = np.argsort(order)
        self.points, self.site = points[order], place[site]
        self.blocks = [Block(place[block.given], place[block.own]) for block in blocks]
        self._check_size()

    def stan_data(self) -> dict[str, Any]:
        east, north = (self.points - self.points.mean(axis=0)).T
        return {"S": len(self.points), "site": self.site + 1, "east": east, "north": north} | stan_blocks(self.blocks)

    def draw(self, effective_range: float, rng: np.random.Generator) -> Array:
        """The field at each site, from its prior."""
        field = np.empty(len(self.points))
        for block in self.blocks:
            points, given = self.points[block.members], len(block.given)
            root = np.linalg.cholesky(_correlation(distances(points, points), effective_range))
            known = solve_triangular(root[:given, :given], field[block.given], lower=True) if given else []
            field[block.own] = root[given:] @ np.concatenate([known, rng.standard_normal(len(block.own))])
        return field

    def locate(self, positions: Array) -> Array:
        """The site at each position, or -1 where there is none."""
        gap, nearest = KDTree(self.points).query(positions)
        return np.where(gap <= _SAME_PLACE * self.extent, nearest, -1)

    def krige(self, positions: Array, fields: Array, ranges: Array) -> tuple[Array, Array]:
        """The field's mean and variance at positions, (draw, position), given each draw's field and range."""
        site = self.locate(positions)
        warn_if_far(positions, self.points)
        mean, variance = fields[:, site], np.zeros((len(fields), len(site)))
        if (new := site < 0).any():
            krige = self._krige_exactly if len(self.blocks) == 1 else self._krige_nearby
            mean[:, new], variance[:, new] = krige(positions[new], fields, ranges)
        return mean, np.maximum(variance, 0)

    def conditionals(self, fields: Array, ranges: Array) -> tuple[Array, Array]:
        """The mean and variance of the field at each site given all the others, (draw, site)."""
        precision, pull = np.zeros((2, *fields.shape))
        for block in self.blocks:
            members = block.members
            within = distances(self.points[members], self.points[members])
            for part in chunks(len(fields), within.size):
                root = np.linalg.cholesky(_correlation(within, ranges[part, None, None]))
                whitening = np.linalg.inv(root)[:, len(block.given) :]
                innovations = whitening @ fields[part, members, None]
                precision[part, members] += np.sum(whitening**2, axis=1)
                pull[part, members] += np.sum(whitening * innovations, axis=1)
        return fields - pull / precision, 1 / precision

    def _krige_exactly(self, positions: Array, fields: Array, ranges: Array) -> Array:
        within, moments = distances(self.points, self.points), np.empty((2, len(fields), len(positions)))
        across = distances(positions, self.points).T
        for draw, (field, reach) in enumerate(zip(fields, ranges, strict=True)):
            root = np.linalg.cholesky(_correlation(within, reach))
            weights = solve_triangular(root, _correlation(across, reach), lower=True, check_finite=False)
            moments[0, draw] = solve_triangular(root, field, lower=True) @ weights
            moments[1, draw] = 1 - np.einsum("ij,ij->j", weights, weights)
        return moments

    def _krige_nearby(self, positions: Array, fields: Array, ranges: Array) -> Array:
        count, moments = min(self.neighbours or 1, len(self.points)), np.empty((2, len(fields), len(positions)))
        for part in chunks(len(positions), count**2):
            across, near = KDTree(self.points).query(positions[part], k=np.arange(1, count + 1))
            within = distances(self.points[near], self.points[near])
            for draw, (field, reach) in enumerate(zip(fields, ranges, strict=True)):
                cross = _correlation(across, reach)
                weights = np.linalg.solve(_correlation(within, reach), cross[..., None])[..., 0]
                moments[:, draw, part] = np.sum(weights * field[near], axis=1), 1 - np.sum(weights * cross, axis=1)
        return moments

    def _distinct(self, positions: Array) -> tuple[Array, Array]:
        """Positions that differ only by rounding error are one site, or its correlations would be singular."""
        points, site = np.unique(positions, axis=0, return_inverse=True)
        twins = KDTree(points).query_ball_point(points, _SAME_PLACE * self.extent)
        kept, merged = np.unique([min(group) for group in twins], return_inverse=True)
        return points[kept], merged[site.ravel()]

    def _check_size(self) -> None:
        way_out = "Lower neighbours=." if self.neighbours else "Pass neighbours=10 for the nearest-neighbour process."
        require_small_blocks(self.blocks, MAX_EXACT_SITES, 60, way_out)


def _correlation(distance: Array, effective_range: Array | float) -> Array:
    return correlation("exponential", distance * (3 / effective_range))
