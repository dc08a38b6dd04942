"""The places and the knots, scaled as Stan has them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.families.fields.propagator import Propagator
from pystaneco.families.fields.series import Rows, Series
from pystaneco.geometry.correlation import extent
from pystaneco.geometry.nearest import cut_longer_side
from pystaneco.geometry.splines import cluster_knots
from pystaneco.inputs.checks import whole_number
from pystaneco.limits import require_memory

_MOST_IN_A_PATCH = 256  # observations at one time
_MOST_ANCHORS = 600


@dataclass(frozen=True)
class Knots:
    series: Series
    fixed: Array
    moving: int
    clamped: bool
    persistent: bool
    drift: bool
    propagator: Propagator
    patch: Array | None = None
    """Of each place, if there is a remainder."""
    remainder_range: float = 1.0
    """As a share of `extent`."""

    def __post_init__(self) -> None:
        count, size = self.series.times.count, len(self.fixed) + self.moving
        parameters = self.propagator.deviations + count * self.moving * self.axes
        numbers = (6.0 * size + 30 * self.moving + 4 * _MOST_IN_A_PATCH * self.rough) * len(
            self.series.data
        ) + 60.0 * count * size**2
        numbers += 4.0 * len(self.anchors) * len(self.series.places)
        require_memory(numbers + 10.0 * parameters**2, "The model", "Use fewer knots or fewer times.")

    @property
    def axes(self) -> int:
        return self.fixed.shape[1]

    @property
    def rough(self) -> bool:
        return self.patch is not None

    @property
    def anchors(self) -> Array:
        """The places over which the fixed knots are fitted to the remainder. The golden ratio spreads them."""
        keys = np.arange(len(self.series.places) * self.rough) * (5**0.5 - 1) / 2 % 1
        return np.sort(np.argsort(keys)[:_MOST_ANCHORS])

    def patches(self, rows: Rows) -> Array:
        """A number for each time and patch, in that order. A new point takes its nearest place's patch."""
        if self.patch is None:
            return rows.steps
        return rows.steps * len(self.patch) + self.patch[KDTree(self.series.places).query(rows.points)[1]][rows.place]

    @cached_property
    def extent(self) -> float:
        return extent(self.series.places)

    @property
    def first_sd(self) -> Array:
        return np.ptp(self.series.places, axis=0) / self.extent / 2

    @property
    def walks(self) -> list[str]:
        return [f"walk_variance({name})" for name in self.series.coordinates.names if self.moving]

    @property
    def drifts(self) -> list[str]:
        return [f"drift({name})" for name in self.series.coordinates.names if self.drift]

    def user_columns(self, points: Array) -> dict[str, Array]:
        return self.series.coordinates.columns(_middle(self.series) + self.extent * points)


def _middle(series: Series) -> Array:
    return (series.places.min(axis=0) + series.places.max(axis=0)) / 2


def scaled(series: Series, points: Array) -> Array:
    return (points - _middle(series)) / extent(series.places)


def place_knots(series: Series, knots: int | pd.DataFrame) -> Array:
    _require_spread(series.places, "places")
    if isinstance(knots, pd.DataFrame):
        points = np.unique(series.points(knots), axis=0)
    else:
        points = cluster_knots(series.places, whole_number(knots, "fixed_knots", least=series.places.shape[1] + 1))
    _require_spread(points, "fixed knots")
    return scaled(series, points)


def cut_patches(series: Series) -> Array:
    """Each place's patch. The region is halved until no time has too many observations in any part."""
    patch, waiting, seen = np.zeros(len(series.places), int), [np.arange(len(series.places))], series.seen
    while waiting:
        members = waiting.pop()
        patch[members] = members[0]
        crowd = np.bincount(seen.steps[np.isin(seen.place, members)], minlength=1).max()
        if crowd > _MOST_IN_A_PATCH and len(members) > 1:
            waiting += cut_longer_side(series.places, members, len(members) // 2)
    return patch


def _require_spread(points: Array, what: str) -> None:
    if np.linalg.matrix_rank(points - points[0], rtol=1e-6) < points.shape[1]:
        problem = "lie on one line" if points.shape[1] == 2 else "are all the same"
        raise InputError(f"The {what} {problem}. A transect takes one coordinate, and a surface needs a spread.")
