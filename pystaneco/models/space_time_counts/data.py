"""The boxes and periods of a table of counts, and the surfaces' basis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.families.counts.data import CountData
from pystaneco.families.regression.terms import Freeze
from pystaneco.geometry.splines import ThinPlate, surface_knots
from pystaneco.inputs.checks import reject_rows, whole_number
from pystaneco.inputs.coordinates import Coordinates, warn_if_far
from pystaneco.limits import require_memory


@dataclass(frozen=True)
class Boxes:
    """`places` and `first_rows` are by box; `box` and `period` are by row. A cell is a box in a period."""

    coordinates: Coordinates
    time: str
    spline: ThinPlate
    places: Array
    first_rows: Array
    box: Array
    period: Array

    @property
    def cells(self) -> Array:
        return self.box + len(self.places) * self.period

    @property
    def cell_count(self) -> int:
        return len(self.places) * (int(self.period.max()) + 1)

    def read(self, table: pd.DataFrame) -> Array:
        warn_if_far(places := self.coordinates.read(table), self.places)
        return places


def read_boxes(data: CountData, coordinates: Coordinates, time: str, knots: Any, freeze: Freeze) -> Boxes:
    if len(coordinates.names) != 2:
        raise InputError('A surface needs two coordinates, as in coords=("x", "y").')
    places, first_rows, box = np.unique(coordinates.read(data.table), True, True, axis=0)
    period = pd.factorize(data.table[time], sort=True)[0]
    repeated = pd.Index(box.ravel() + len(places) * period).duplicated(keep=False)
    reject_rows(data.table, repeated, "A box and period are repeated", "Add up their counts into one row.")
    spline = freeze("surface", lambda: ThinPlate.surface(places, _knots(knots, places, coordinates)))
    boxes = Boxes(coordinates, time, spline, places, first_rows, box.ravel(), period)
    terms, parts = len(data.terms.design.names), len(data.parts)
    what = f"{len(places):,} boxes by {period.max() + 1:,} periods"
    require_memory(
        boxes.cell_count * parts * (100.0 + 6 * terms), what, "Gather events into boxes with pse.count_events."
    )
    coefficients = parts * terms * len(spline.knots)
    require_memory(8.0 * coefficients**2, f"{coefficients:,} coefficients", "Use fewer knots or terms.")
    return boxes


def _knots(knots: Any, places: Array, coordinates: Coordinates) -> Array:
    if not np.ndim(knots):
        return surface_knots(places, whole_number(knots, "knots", least=3))
    if not isinstance(knots, pd.DataFrame):
        if np.ndim(knots) != 2 or np.shape(knots)[1] != 2:
            raise InputError(f"knots takes a number, or positions with the shape (knot, 2), not {np.shape(knots)}.")
        knots = pd.DataFrame(np.asarray(knots), columns=list(coordinates.names))
    return coordinates.read(knots)
