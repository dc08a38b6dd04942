"""Tables, series and indexes as lists of what the codec stores, whichever version of pandas reads them back."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.codec import zones
from pystaneco.errors import warn

KEPT_ATTRIBUTE = "raster"

Check = Callable[[Any], bool]


def describe(value: pd.DataFrame | pd.Series | pd.Index, can_encode: Check) -> tuple[str, list[Any]]:
    if isinstance(value, pd.DataFrame):
        columns = [_describe_column(value.iloc[:, position], can_encode) for position in range(value.shape[1])]
        geometry = value.active_geometry_name if hasattr(type(value), "active_geometry_name") else None
        kept = [dict(value.attrs[KEPT_ATTRIBUTE])] if KEPT_ATTRIBUTE in value.attrs else []
        return "table", [value.index, list(value.columns), columns, geometry, *kept]
    if isinstance(value, pd.Series):
        return "series", [value.index, value.name, _describe_column(value, can_encode)]
    levels = [_describe_column(value.get_level_values(i).to_series(), can_encode) for i in range(value.nlevels)]
    return "index", [list(value.names), levels]


def _describe_column(column: pd.Series, can_encode: Check) -> list[Any]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return ["category", column.cat.codes.to_numpy(), dtype.categories, bool(dtype.ordered)]
    if isinstance(dtype, pd.DatetimeTZDtype):
        return ["zoned", column.dt.tz_convert(None).to_numpy(), zones.describe(dtype.tz)]
    if dtype.name == "geometry":
        import shapely

        crs = column.array.crs
        return ["geometry", shapely.to_wkb(column.to_numpy(), hex=True), crs and crs.to_wkt()]
    if isinstance(dtype, np.dtype) and dtype.kind in "biufMm":
        return ["plain", column.to_numpy()]
    values = column.to_numpy(dtype=object) if isinstance(dtype, np.dtype) else _with_none(column)
    if odd := [row for row, value in enumerate(values) if type(value) is not str and not can_encode(value)]:
        warn(f"Column {column.name!r} holds objects of type {type(values[odd[0]]).__name__}, which are saved as text.")
        values = values.copy()
        values[odd] = [str(values[row]) for row in odd]
    return ["plain", values] if dtype == np.dtype(object) else ["typed", values, dtype.name]


def _with_none(column: pd.Series) -> np.ndarray:
    values = np.fromiter(column.tolist(), dtype=object, count=len(column))
    values[column.isna().to_numpy()] = None
    return values


def _build_column(description: list[Any]) -> Any:
    kind, values, *details = description
    if kind == "category":
        return pd.Categorical.from_codes(values, categories=details[0], ordered=details[1])
    if kind == "zoned":
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(zones.build(details[0])).array
    if kind == "geometry":
        import geopandas
        import pyproj

        return geopandas.GeoSeries.from_wkb(values, crs=details[0] and pyproj.CRS.from_wkt(details[0])).array
    return _typed(values, details[0]) if kind == "typed" else values


def _typed(values: np.ndarray, name: str) -> Any:
    """The values in their dtype. Where this pandas cannot build that from its name, in the nearest one that it can."""
    try:
        dtype = pd.api.types.pandas_dtype(name)
        if not (isinstance(dtype, np.dtype) and dtype.kind in "US"):  # before pandas 3, "str" would spell out None
            return pd.array(values, dtype=dtype)
    except (TypeError, ValueError, NotImplementedError, ImportError, AssertionError):
        pass
    return pd.Series(values, dtype=object).map(lambda value: np.nan if value is None else value).array


def build_series(index: pd.Index, name: Any, description: list[Any]) -> pd.Series:
    values = _build_column(description)
    return pd.Series(values, index=index, name=name, dtype=values.dtype)


def build_table(
    index: pd.Index, names: list[Any], columns: list[Any], geometry: str | None, kept: Any = None
) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    table = pd.DataFrame({i: build_series(rows, i, column) for i, column in enumerate(columns)}, index=rows)
    table = table.set_axis(names, axis=1).set_axis(index, axis=0)
    if geometry is not None:
        import geopandas

        table = geopandas.GeoDataFrame(table, geometry=geometry)
    table.attrs = {} if kept is None else {KEPT_ATTRIBUTE: kept}
    return table


def build_index(names: list[Any], levels: list[Any]) -> pd.Index:
    columns = [_build_column(level) for level in levels]
    if len(columns) > 1:
        return pd.MultiIndex.from_arrays(columns, names=names)
    return pd.Index(columns[0], name=names[0], dtype=columns[0].dtype, tupleize_cols=False)
