"""Turn a list of events at points into counts for each box and period."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.inputs.checks import checks_keywords, complete_rows, listing, names, numbers, positive
from pystaneco.inputs.coordinates import Coordinates, Coords, coordinate_columns
from pystaneco.inputs.labels import label_codes
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.inputs.time import read_dates
from pystaneco.limits import require_memory


@checks_keywords
def count_events(
    events: TableLike,
    coords: Coords = None,
    time: str | None = None,
    *,
    size: float,
    by: str | None = None,
    weights: str | None = None,
    bounds: Sequence[float] | None = None,
    periods: Sequence[Any] | None = None,
    every: str | float | None = None,
    lonlat: bool | None = None,
    missing: str = "error",
) -> pd.DataFrame:
    """Count events in square boxes and in periods, with a row for every box and period, zeros included.

    The columns are `box` (from 1, along rows from the north-west), its centre under the coordinates' names,
    the time, and `count`. A box holds its west and north edges, and the grid holds all four. The number of
    events outside `bounds` or `periods` is in the result's `attrs["left_out"]`.

    Args:
        events: One row for each event: a DataFrame, a GeoDataFrame or a file's path.
        coords: The two coordinate columns. A GeoDataFrame needs none, and gives a GeoDataFrame.
        time: A column of numbers, dates or labels. Without one, each box has a single row.
        size: A box's side in the coordinates' units, or in kilometres for longitude and latitude.
        by: A column of kinds. Each kind gets a column of counts, in place of `count`.
        weights: A column to add up in place of counting, such as group sizes.
        bounds: The grid's (west, south, east, north) in planar coordinates. By default it covers the events.
        periods: The periods to report, by their labels or starts. By default, the first event's to the last's.
        every: A period's length: a number (1 by default), or for dates a pandas period ("Y" by default, and
            their own for periods, or for dates as text or `datetime.date`).
        lonlat: Whether `coords` are longitude and latitude.
        missing: "drop" drops events that lack a place, time, kind or weight; by default they are an error.
    """
    table = as_table(events, "events")
    table = complete_rows(
        table, [*coordinate_columns(table, coords), *names(time), *names(by), *names(weights)], missing
    )
    plane = Coordinates.of(table, coords, lonlat, reproject=False)
    if len(plane.names) != 2:
        raise InputError('Boxes need two coordinates, as in coords=("x", "y").')
    if bounds is not None and plane.centre is not None:
        raise InputError("bounds= needs planar coordinates. Project the events first, or leave it out.")
    box, centres = _boxes(plane.read(table), size, bounds)
    period, starts = _periods(table, time, every, periods) if time else (np.zeros(len(table), dtype=int), pd.Index([0]))
    kind, kinds = _labels(table[by]) if by else (np.zeros(len(table), dtype=int), pd.Index(["count"]))
    shape = (len(starts), len(centres), len(kinds))
    require_memory(3.0 * shape[0] * shape[1] * (shape[2] + 4), "The table of counts", "Use larger boxes or periods.")

    inside = (box >= 0) & (period >= 0)
    cells = np.ravel_multi_index((period[inside], box[inside], kind[inside]), shape)
    counts = np.bincount(cells, numbers(table, weights)[inside] if weights else None, np.prod(shape))
    keys = {"box": np.arange(1, len(centres) + 1), **plane.columns(centres)}
    columns = [(name, np.tile(values, len(starts))) for name, values in keys.items()]
    columns += [(time, starts.repeat(len(centres)))] if time else []
    columns += zip(map(str, kinds), counts.reshape(-1, len(kinds)).T, strict=True)
    result = _as_result(columns, plane)
    result.attrs["left_out"] = int(np.sum(~inside))
    return result


def _as_result(columns: list[tuple[str, Any]], plane: Coordinates) -> pd.DataFrame:
    titles = pd.Index([name for name, _ in columns])
    if titles.has_duplicates:
        raise InputError(f"The result would have two columns named {listing(titles[titles.duplicated()])}. Rename one.")
    result = pd.DataFrame(dict(columns))
    if not plane.from_geometry:
        return result
    import geopandas

    return geopandas.GeoDataFrame(result, geometry=geopandas.points_from_xy(result["x"], result["y"], crs=plane.crs))


def _boxes(points: Array, size: Any, bounds: Sequence[float] | None) -> tuple[Array, Array]:
    """Each point's box, or -1 outside the bounds; and the boxes' centres."""
    positive(size, "size")
    if bounds is None:
        low, high = size * np.floor(points.min(axis=0) / size), size * np.ceil(points.max(axis=0) / size)
        low, high = np.minimum(low, points.min(axis=0)), np.maximum(high, points.max(axis=0))  # for rounding
    elif np.shape(bounds) == (4,) and bounds[0] < bounds[2] and bounds[1] < bounds[3]:
        low, high = np.array(bounds, dtype=float).reshape(2, 2)
    else:
        raise InputError(f"bounds takes (west, south, east, north), not {bounds!r}.")
    across = np.maximum(np.ceil((high - low) / size - 1e-9), 1)
    require_memory(10.0 * across.prod(), f"{across.prod():,.0f} boxes", "Is size= in the coordinates' units?")
    corner, step = np.array([low[0], high[1]]), size * np.array([1, -1])
    column, row = np.minimum(np.floor((points - corner) / step + 1e-9), across - 1).T
    box = np.where(np.all((points >= low) & (points <= high), axis=1), column + across[0] * row, -1).astype(int)
    places = np.divmod(np.arange(int(across.prod())), int(across[0]))[::-1]
    return box, corner + step * (np.column_stack(places) + 0.5)


def _periods(table: pd.DataFrame, time: str, every: Any, wanted: Sequence[Any] | None) -> tuple[Array, pd.Index]:
    """Each event's period, or -1 outside those wanted; and the periods' labels or starts."""
    if isinstance(dtype := table[time].dtype, pd.PeriodDtype):
        period, starts = _dated_periods(table[time].dt.start_time, every or dtype.freq, wanted)
        return period, starts.to_period(every or dtype.freq)
    if _are_dates(table[time]):
        dates = pd.Series(read_dates(table, time).tz_localize(None))
        return _dated_periods(dates, every or ("Y" if dtype.kind == "M" else _own_period(dates)), wanted)
    if not pd.api.types.is_numeric_dtype(table[time]):
        if every is not None:
            raise InputError(f"every= needs numbers or dates, and column {time!r} holds labels.")
        labels = _labels(table[time])[1] if wanted is None else pd.Index(wanted).unique()
        return label_codes(table[time], labels), labels
    every, values = 1 if every is None else every, numbers(table, time)
    positive(every, "every")  # a whole number stays one, and so do the periods' labels
    if wanted is None:
        first, last = np.floor(np.array([values.min(), values.max()]) / every + 1e-9).astype(np.int64)
        require_memory(10.0 * (last - first), f"{last - first:,} periods", "Pass a longer every=.")
        starts = every * np.arange(first, last + 1)
    else:
        starts = np.unique(wanted)
    period = np.searchsorted(starts, values + 1e-9 * every, side="right") - 1
    return np.where(values < starts[period] + every * (1 - 1e-9), period, -1), pd.Index(starts)


def _are_dates(column: pd.Series) -> bool:
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.CategoricalDtype):
        return column.dtype.kind == "M"
    return bool(pd.Series(column.unique()).astype(str).str.fullmatch(r"\d{4}-\d\d-\d\d([T ].+)?").all())


def _own_period(dates: pd.Series) -> str:
    """Dates as objects or text name their periods: years or months if they all start one, and otherwise days."""
    return "Y" if dates.dt.is_year_start.all() else "M" if dates.dt.is_month_start.all() else "D"


def _dated_periods(dates: pd.Series, every: Any, wanted: Sequence[Any] | None) -> tuple[Array, pd.Index]:
    try:
        own = pd.PeriodIndex(dates.dt.to_period(every))
        periods = pd.period_range(own.min(), own.max(), freq=every)
        periods = periods if wanted is None else pd.PeriodIndex([str(each) for each in wanted], freq=every)
    except (ValueError, TypeError, AttributeError):
        raise InputError('For dates, every= is a period such as "Y", "M" or "7D", and periods= are dates.') from None
    periods = periods.unique().sort_values()
    period = periods.start_time.searchsorted(dates, side="right") - 1
    return np.where(dates.to_numpy() <= periods.end_time[period], period, -1), periods.start_time


def _labels(column: pd.Series) -> tuple[Array, pd.Index]:
    """Codes and their labels. A category with no events is kept."""
    categories = column.astype("category").cat
    return categories.codes.to_numpy(int), categories.categories
