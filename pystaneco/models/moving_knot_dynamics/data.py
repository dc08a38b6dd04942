"""The places and the knots, scaled as Stan has them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.families.fields.propagator import Propagator
from pystaneco.families.fields.series import Series
from pystaneco.geometry.correlation import extent
from pystaneco.geometry.splines import cluster_knots
from pystaneco.inputs.checks import whole_number
from pystaneco.limits import require_memory


@dataclass(frozen=True)
class Knots:
    series: Series
    fixed: Array
    moving: int
    clamped: bool
    persistent: bool
    drift: bool
    propagator: Propagator

    def __post_init__(self) -> None:
        count, size = self.series.times.count, len(self.fixed) + self.moving
        parameters = self.propagator.deviations + count * self.moving * self.axes
        numbers = (6.0 * size + 30 * self.moving) * len(self.series.data) + 60.0 * count * size**2
        require_memory(numbers + 10.0 * parameters**2, "The model", "Use fewer knots or fewer times.")

    @property
    def axes(self) -> int:
        return self.fixed.shape[1]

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


def _require_spread(points: Array, what: str) -> None:
    if np.linalg.matrix_rank(points - points[0], rtol=1e-6) < points.shape[1]:
        problem = "lie on one line" if points.shape[1] == 2 else "are all the same"
        raise InputError(f"The {what} {problem}. A transect takes one coordinate, and a surface needs a spread.")
