"""The latent field: its sites and blocks, and a normal's draws and conditionals for any correlation."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dtrtri
from scipy.spatial import KDTree

from pystaneco.arrays import Array, chunks
from pystaneco.errors import InputError
from pystaneco.geometry.correlation import distances, extent
from pystaneco.geometry.nearest import Block, conditioning_blocks, require_small_blocks, stan_blocks
from pystaneco.inputs.coordinates import warn_if_far

MAX_EXACT_SITES = 2000
_SAME_PLACE = 1e-9  # of the survey's extent

Correlation = Callable[[Array], Iterator[Array]]
"""Gives the correlation at some distances as (draw, distance), a few draws at a time."""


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
        way_out = "Lower neighbours=." if neighbours else "Pass neighbours=10 for the nearest-neighbour process."
        require_small_blocks(self.blocks, MAX_EXACT_SITES, 60, way_out)

    def stan_data(self) -> dict[str, Any]:
        return self.placed(self.points) | {"site": self.site + 1} | stan_blocks(self.blocks)

    def placed(self, positions: Array) -> dict[str, Any]:
        east, north = (positions - self.points.mean(axis=0)).T
        return {"S": len(positions), "east": east, "north": north}

    def draw(self, correlation: Correlation, count: int, rng: np.random.Generator) -> Array:
        """The field from its prior, (draw, site)."""
        fields = np.empty((count, len(self.points)))
        for part, block, root in self._roots(correlation):
            given, noise = len(block.given), rng.standard_normal((len(root), len(block.own), 1))
            known = np.linalg.solve(root[:, :given, :given], fields[part, block.given, None])
            fields[part, block.own] = (root[:, given:] @ np.hstack([known, noise]))[..., 0]
        return fields

    def conditionals(self, correlation: Correlation, fields: Array) -> tuple[Array, Array]:
        """The mean and variance of the field at each site given all the others, (draw, site)."""
        precision, pull = np.zeros((2, *fields.shape))
        for part, block, root in self._roots(correlation):
            whitening = np.array([dtrtri(one, lower=1)[0][len(block.given) :] for one in root])
            precision[part, block.members] += np.sum(whitening**2, axis=1)
            pull[part, block.members] += np.sum(whitening * (whitening @ fields[part, block.members, None]), axis=1)
        return fields - pull / precision, 1 / precision

    def krige(self, correlation: Correlation, positions: Array, fields: Array) -> tuple[Array, Array]:
        """The field's mean and variance at positions, (draw, position), given each draw's field."""
        warn_if_far(positions, self.points)
        gap, site = KDTree(self.points).query(positions)
        mean, variance = fields[:, site], np.zeros((len(fields), len(site)))
        if (new := gap > _SAME_PLACE * self.extent).any():
            krige = self._krige_exactly if len(self.blocks) == 1 else self._krige_nearby
            mean[:, new], variance[:, new] = krige(correlation, positions[new], fields)
        return mean, np.maximum(variance, 0)

    def _roots(self, correlation: Correlation) -> Iterator[tuple[slice, Block, Array]]:
        """The Cholesky factors of each block in turn, for a few draws at a time."""
        within = [distances(self.points[block.members], self.points[block.members]) for block in self.blocks]
        for part, matrices in _correlations(correlation, within):
            for block, matrix in zip(self.blocks, matrices, strict=True):
                yield part, block, np.linalg.cholesky(matrix)

    def _krige_exactly(self, correlation: Correlation, positions: Array, fields: Array) -> Array:
        moments = np.empty((2, len(fields), len(positions)))
        apart = [distances(self.points, self.points), distances(positions, self.points)]
        for part, (within, across) in _correlations(correlation, apart):
            for draw, root, cross in zip(range(part.start, part.stop), np.linalg.cholesky(within), across, strict=True):
                weights = solve_triangular(root, cross.T, lower=True, check_finite=False)
                moments[0, draw] = solve_triangular(root, fields[draw], lower=True) @ weights
                moments[1, draw] = root[0, 0] ** 2 - np.einsum("ij,ij->j", weights, weights)
        return moments

    def _krige_nearby(self, correlation: Correlation, positions: Array, fields: Array) -> Array:
        count, moments = min(self.neighbours or 1, len(self.points)), np.empty((2, len(fields), len(positions)))
        for rows in chunks(len(positions), count**2):
            gaps, near = KDTree(self.points).query(positions[rows], k=np.arange(1, count + 1))
            for part, (within, cross) in _correlations(correlation, [distances(*[self.points[near]] * 2), gaps]):
                weights = np.linalg.solve(within, cross[..., None])[..., 0]
                moments[0, part, rows] = np.sum(weights * fields[part, near], axis=-1)
                moments[1, part, rows] = within[..., 0, 0] - np.sum(weights * cross, axis=-1)
        return moments

    def _distinct(self, positions: Array) -> tuple[Array, Array]:
        """Positions that differ only by rounding error are one site, or its correlations would be singular."""
        points, site = np.unique(positions, axis=0, return_inverse=True)
        twins = KDTree(points).query_ball_point(points, _SAME_PLACE * self.extent)
        kept, merged = np.unique([min(group) for group in twins], return_inverse=True)
        return points[kept], merged[site.ravel()]


def _correlations(correlation: Correlation, apart: list[Array]) -> Iterator[tuple[slice, list[Array]]]:
    """Some draws, and their correlations at each array of distances. A distance that repeats is asked for once."""
    codes, distinct = pd.factorize(np.concatenate([each.ravel() for each in apart]))
    pieces, done = np.split(codes, np.cumsum([each.size for each in apart])[:-1]), 0
    for batch in correlation(distinct):
        for part in chunks(len(batch), len(codes)):
            found = [batch[part].take(at.reshape(each.shape), axis=1) for at, each in zip(pieces, apart, strict=True)]
            yield slice(done + part.start, done + part.stop), found
        done += len(batch)
