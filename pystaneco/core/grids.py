"""Long tables of results as gridded xarray data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.inputs.checks import complete_rows, names, reject_rows
from pystaneco.inputs.coordinates import Coordinates, has_geometry
from pystaneco.inputs.extras import need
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
    axes, curved = dict(raster["axes"]), raster.get("curved", {})
    for dim, places in zip(dims, np.unravel_index(cells.index, shape), strict=True):
        if dim not in axes and not any(dim in own for own in curved.values()):
            axes[dim] = cells[dim].groupby(places).first().reindex(range(shape[dims.index(dim)])).to_numpy()
    for name, own in curved.items():
        values = xarray.DataArray(cells[name].reindex(whole.index).to_numpy().reshape(shape), dims=dims)
        axes[name] = values.max([dim for dim in dims if dim not in own]).variable
    return _placed(xarray.Dataset(variables, axes), raster)


def on_axes(table: pd.DataFrame, cells: pd.DataFrame) -> "xarray.Dataset | None":
    """A long result that has a raster's dimensions as its columns, on the raster's horizontal axes."""
    raster = raster_of(cells) or {}
    if not set(raster["dims"]) <= set(table.columns) or "xc" in raster.get("curved", {}):
        return None
    result = to_xarray(table, raster["dims"])
    whole = {dim: values for dim, values in raster["axes"].items() if np.isin(result[dim], values).all()}
    return _placed(result.reindex({dim: whole[dim] for dim in raster["xy"] or () if dim in whole}), raster)


def _placed(result: "xarray.Dataset", raster: dict[str, Any]) -> "xarray.Dataset":
    """With the axes' descriptions and a grid mapping, as CF has them and GDAL and rioxarray read them."""
    crs = raster["crs"] and need("pyproj", "A raster's coordinate reference system").CRS(raster["crs"])
    described = {name: dict(attributes) for name, attributes in raster.get("attributes", {}).items()}
    if raster["xy"] and not raster.get("curved"):
        standard = {each["axis"]: each for each in crs.cs_to_cf() if "axis" in each} if crs else {}
        for name, axis in zip(raster["xy"], "XY", strict=True):
            described[name] = standard.get(axis, {"axis": axis}) | described.get(name, {})
    for name in set(described) & set(result.coords):
        result[name].attrs = described[name]
    mapping = crs.to_cf() | {"crs_wkt": raster["crs"], "spatial_ref": raster["crs"]} if crs else {}
    if (crs or raster.get("transform")) and (transform := _transform(result, raster)):
        mapping["GeoTransform"] = " ".join(map(repr, transform))
    if not mapping:
        return result
    result = result.assign_coords(spatial_ref=((), 0, mapping)).assign_attrs({"crs": raster["crs"]} if crs else {})
    for variable in result.data_vars.values():
        variable.encoding["grid_mapping"] = "spatial_ref"
    return result


def _transform(result: "xarray.Dataset", raster: dict[str, Any]) -> list[float] | None:
    """GDAL's six numbers, from the cells' own places: the raster's may date from before it was cut or thinned."""
    import xarray

    names = list(raster.get("curved") or raster["xy"] or ())
    if len(names) < 2 or not set(names) <= set(result.coords):
        return None
    x, y = (result[name].reset_coords(drop=True) for name in names)
    order = x.dims if x.ndim == 2 else (*y.dims, *x.dims)
    if len(set(order)) < 2:
        return None
    places = np.stack([each.transpose(*order).to_numpy() for each in xarray.broadcast(x, y)], axis=-1).astype(float)
    if min(places.shape[:2]) < 2:
        return raster.get("transform")
    rows, columns = np.nonzero(np.isfinite(places).all(axis=2))
    some = np.linspace(0, len(rows) - 1, min(len(rows), 1000)).astype(int)
    design = np.column_stack([np.ones(len(some)), columns[some] + 0.5, rows[some] + 0.5])
    known = places[rows[some], columns[some]]
    weights = np.linalg.lstsq(design, known - known[0])[0]
    cell = np.abs(weights[1:]).max()
    if np.abs(design @ weights + known[0] - known).max() > 0.01 * cell:
        return None
    weights[1:][np.abs(weights[1:]) < 1e-7 * cell] = 0
    weights[0] += known[0]
    return weights.T.ravel().tolist()


def _flat_names(table: pd.DataFrame) -> list[Any]:
    return [" ".join(map(str, name)).strip() if isinstance(name, tuple) else name for name in table.columns]


def _snap(values: Array) -> Array:
    """Positions that differ only by rounding error become one grid line."""
    if values.dtype.kind != "f":
        return values
    distinct, which = np.unique(values, return_inverse=True)
    starts = np.concatenate([[True], np.diff(distinct) > 1e-8 * np.ptp(distinct)])
    return distinct[starts][np.cumsum(starts) - 1][which]
