"""Long tables of results as gridded xarray data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.inputs.checks import complete_rows, names, reject_rows
from pystaneco.inputs.coordinates import Coordinates, has_geometry
from pystaneco.inputs.rasters import is_xarray, raster_of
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
    if is_xarray(table):  # a result on a raster is one already
        return table.transpose(*dims, ...)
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
    values.columns = _flat_names(values)
    size = np.prod([float(count) for count in index.levshape]) * values.shape[1]
    require_memory(2 * size, "The grid", "Check that the rows do lie on a grid.")
    result = values.to_xarray()
    return result.assign_attrs(crs=crs.to_wkt()) if crs else result


def on_cells(table: pd.DataFrame, cells: pd.DataFrame) -> "xarray.Dataset":
    """A result for some of a raster's `cells`, on its whole grid, with its axes as they ran and its CRS."""
    import xarray

    raster = raster_of(cells) or {}
    dims, shape = raster["dims"], raster["shape"]
    whole = pd.DataFrame(table).reindex(range(int(np.prod(shape))))
    variables = {name: (dims, whole.iloc[:, i].to_numpy().reshape(shape)) for i, name in enumerate(_flat_names(whole))}
    axes = dict(raster["axes"])
    for dim, places in zip(dims, np.unravel_index(cells.index, shape), strict=True):
        if dim not in axes:
            axes[dim] = cells[dim].groupby(places).first().reindex(range(shape[dims.index(dim)])).to_numpy()
    return _placed(xarray.Dataset(variables, axes), raster["crs"])


def on_axes(table: pd.DataFrame, cells: pd.DataFrame) -> "xarray.Dataset | None":
    """A long result that has a raster's dimensions as its columns, on the raster's horizontal axes."""
    raster = raster_of(cells) or {}
    if not set(raster["dims"]) <= set(table.columns):
        return None
    result = to_xarray(table, raster["dims"])
    whole = {dim: values for dim, values in raster["axes"].items() if np.isin(result[dim], values).all()}
    return _placed(result.reindex({dim: whole[dim] for dim in raster["xy"] or () if dim in whole}), raster["crs"])


def _placed(result: "xarray.Dataset", crs: str | None) -> "xarray.Dataset":
    """With a grid mapping, as CF has it and rioxarray reads it."""
    if crs is None:
        return result
    result = result.assign_coords(spatial_ref=((), 0, {"crs_wkt": crs, "spatial_ref": crs})).assign_attrs(crs=crs)
    for variable in result.data_vars.values():
        variable.encoding["grid_mapping"] = "spatial_ref"
    return result


def _flat_names(table: pd.DataFrame) -> list[Any]:
    return [" ".join(map(str, name)).strip() if isinstance(name, tuple) else name for name in table.columns]


def _snap(values: Array) -> Array:
    """Positions that differ only by rounding error become one grid line."""
    if values.dtype.kind != "f":
        return values
    distinct, which = np.unique(values, return_inverse=True)
    starts = np.concatenate([[True], np.diff(distinct) > 1e-8 * np.ptp(distinct)])
    return distinct[starts][np.cumsum(starts) - 1][which]
