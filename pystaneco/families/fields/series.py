"""One response over space and time, checked and put in order."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.summaries import COLUMNS
from pystaneco.errors import InputError
from pystaneco.inputs.checks import complete_rows, listing, names, reject_rows
from pystaneco.inputs.coordinates import Coordinates, Coords, coordinate_columns
from pystaneco.inputs.formulas import Response
from pystaneco.inputs.rasters import raster_of
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.inputs.time import Times

Freeze = Callable[[str, Callable[[], Any]], Any]


@dataclass(frozen=True)
class Rows:
    """Each row's step, and its `place` among the `points` (point, axis)."""

    steps: Array
    place: Array
    points: Array

    def __getitem__(self, rows: Any) -> "Rows":
        return Rows(self.steps[rows], self.place[rows], self.points)

    def __len__(self) -> int:
        return len(self.steps)

    def by_step(self) -> Iterator[tuple[int, Array]]:
        """Each step that occurs, with its positions."""
        order = np.argsort(self.steps, kind="stable")
        distinct, starts = np.unique(self.steps[order], return_index=True)
        return zip(distinct.tolist(), np.split(order, starts[1:]), strict=False)


@dataclass(frozen=True)
class Series:
    data: pd.DataFrame
    response: Response
    coordinates: Coordinates
    times: Times
    points: Callable[[pd.DataFrame], Array]
    """Reads a table's places, either as they are given or on a plane."""
    rows: Rows
    """Of `data`, with each place once among the points."""
    first_row: Array
    """Where in `data` each place first occurs."""
    order: Array
    """The rows that have a response, by step and place, so that the user's order changes nothing."""
    y: Array

    @cached_property
    def seen(self) -> Rows:
        return self.rows[self.order]

    @property
    def places(self) -> Array:
        return self.rows.points

    @property
    def frame_sizes(self) -> Array:
        return np.bincount(self.seen.steps, minlength=self.times.count)

    @cached_property
    def centre(self) -> float:
        return float(self.y.mean())

    @cached_property
    def spread(self) -> float:
        return float(self.y.std()) if np.ptp(self.y) else 1.0

    @property
    def lengths(self) -> tuple[str, str]:
        """The units of distance and of its square."""
        length = self.coordinates.unit
        length = "map units" if len(self.coordinates.names) == 2 and length.startswith("units of") else length
        return length, f"({length})²" if " " in length else f"{length}²"

    def frames(self, steps: Array) -> Rows:
        """Every place at each of these steps."""
        step, place = np.indices((len(steps), len(self.places))).reshape(2, -1)
        return Rows(steps[step], place, self.places)

    def check_floor(self, floor: Any) -> float | None:
        if floor is None:
            return None
        if isinstance(floor, bool) or not isinstance(floor, Real) or not np.isfinite(float(floor)):
            raise InputError(f"floor must be a finite number, not {floor!r}.")
        reject_rows(self.data.iloc[self.order], self.y < floor, f"{self.response.name!r} is below floor={floor}")
        return float(floor)

    def repeats_itself(self, labels: Array) -> bool:
        """Whether most observations share their label with another, and all that do are equal."""
        changes = pd.Series(self.y).groupby(labels).diff().dropna()
        return 2 * len(changes) >= len(self.y) and not changes.any()


def read_series(
    response: str,
    data: TableLike,
    coords: Coords,
    time: str | None,
    time_step: Any,
    snap: bool,
    lonlat: bool | None,
    missing: str,
    freeze: Freeze,
    places: str = "raw",
) -> tuple[Series, dict[str, Any]]:
    """The series, and the arguments that rebuild it. `places` are "raw", "projected", or "pixels"."""
    table = as_table(data)
    if not isinstance(time, str):
        raise InputError('Name the column of times, as in time="date".')
    column = Response.named(response, table)
    table = complete_rows(table, [time, *coordinate_columns(table, coords)], missing)
    if places == "pixels" and not raster_of(table):  # they need no distances, and so no warning about degrees
        lonlat = bool(lonlat)
    coordinates = freeze("coordinates", lambda: Coordinates.of(table, coords, lonlat))
    times = freeze("times", lambda: Times.of(table, time, time_step, snap=snap))
    keys = [time, *coordinates.names]
    if clash := [key for key in keys if key in COLUMNS or keys.count(key) > 1]:
        raise InputError(f"Results would have two columns named {listing(set(clash))}. Rename it in the data.")
    points = coordinates.read if places == "projected" else coordinates.raw
    distinct, first_row, place = np.unique(points(table), axis=0, return_index=True, return_inverse=True)
    rows, values = Rows(times.steps(table), place.ravel(), distinct), column.read(table)
    if not len(seen := np.flatnonzero(~np.isnan(values))):
        raise InputError(f"The response {column.name!r} is missing in every row.")
    order = seen[np.lexsort((values[seen], rows.place[seen], rows.steps[seen]))]
    step = time_step if time_step is None or np.isscalar(time_step) else str(pd.Timedelta(time_step))
    arguments = {"response": response, "data": table, "coords": names(coords) or None, "time": time}
    arguments |= {"time_step": step, "snap": bool(snap), "lonlat": lonlat}
    return Series(table, column, coordinates, times, points, rows, first_row, order, values[order]), arguments


def soft_inverse(variance: Any, knee: Any) -> Array:
    """The value that Stan's `soft_positive` turns into this variance."""
    ratio = np.maximum(np.divide(variance, knee), 1e-300)
    return ratio + np.log(-np.expm1(-ratio))
