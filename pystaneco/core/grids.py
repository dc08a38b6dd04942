"""Long tables of results as gridded xarray data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.inputs.checks import complete_rows, names, reject_rows
from pystaneco.inputs.coordinates import Coordinates, has_geometry
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.limits import require_memory

if TYPE_CHECKING:
    import xarray


def to_xarray(table: pd.DataFrame, dims: str | Sequence[str], grid: TableLike | None = None) -> "xarray.Dataset":
    """A result's columns as arrays over `dims`, with NaN where the table has no row.

    `dims` are columns of `table`, or of `grid`: the rows that a prediction was made for. A GeoDataFrame
    supplies "y" and "x" itself, and its CRS is kept in the attribute `crs`.
    """
    dims = list(names(dims))
    places = table if grid is None else as_table(grid, "grid")
    if len(places) != len(table):
        raise InputError(f"grid has {len(places):,} rows and the table has {len(table):,}. They must match.")
    crs = places.crs if has_geometry(places) else None
    if has_geometry(places) and not set(dims) <= set(places.columns):
        x, y = Coordinates(("x", "y"), from_geometry=True).raw(places).T
        places = places.assign(x=x, y=y)
    named_index = [name for name in places.index.names if name in dims and name not in places]
    places = complete_rows(places.assign(**{name: places.index.get_level_values(name) for name in named_index}), dims)
    index = pd.MultiIndex.from_arrays([_snap(places[name].to_numpy()) for name in dims], names=dims)
    reject_rows(table, index.duplicated(), f"The values of {dims!r} repeat", "Add the column that tells them apart.")
    values = pd.DataFrame(table).drop(columns=[*dims, "geometry"], errors="ignore").set_axis(index)
    values.columns = [" ".join(name) if isinstance(name, tuple) else name for name in values.columns]
    size = np.prod([float(count) for count in index.levshape]) * values.shape[1]
    require_memory(2 * size, "The grid", "Check that the rows do lie on a grid.")
    result = values.to_xarray()
    return result.assign_attrs(crs=crs.to_wkt()) if crs else result


def _snap(values: Array) -> Array:
    """Positions that differ only by rounding error become one grid line."""
    if values.dtype.kind != "f":
        return values
    distinct, which = np.unique(values, return_inverse=True)
    starts = np.concatenate([[True], np.diff(distinct) > 1e-8 * np.ptp(distinct)])
    return distinct[starts][np.cumsum(starts) - 1][which]
