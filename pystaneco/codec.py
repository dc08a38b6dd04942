"""Turn values into JSON and plain arrays, and back, with no pickle.

Decoding builds only the types named here and the dataclasses marked `@storable`.
"""

import dataclasses
import datetime
import hashlib
import json
from collections.abc import Mapping
from decimal import Decimal
from pathlib import PurePath
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError

T = TypeVar("T")

_STORABLE: dict[str, type] = {}


def storable(cls: type[T]) -> type[T]:
    """Let saved fits hold this dataclass. Its name and fields become part of the file format."""
    _STORABLE[cls.__name__] = cls
    return cls


def fingerprint(value: Any) -> str:
    """A hash of a value's content that is the same in every process."""
    arrays: list[Array] = []
    digest = hashlib.sha256(json.dumps(encode(value, arrays)).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).tobytes())
    return digest.hexdigest()


def encode(value: Any, arrays: list[Array]) -> Any:
    """The JSON form of `value`. Numeric arrays are appended to `arrays` and referred to by position."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    elif isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, list | range):
        return [encode(item, arrays) for item in value]
    kind, content = _describe(value, arrays)
    return {kind: encode(content, arrays)}


def _describe(value: Any, arrays: list[Array]) -> tuple[str, Any]:
    if dataclasses.is_dataclass(value) and type(value).__name__ in _STORABLE:
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
        return "object", [type(value).__name__, fields]
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biufMm":
            return "objects", [list(value.shape), value.ravel().tolist()]
        arrays.append(value.ravel().astype("int64") if value.dtype.kind in "bMm" else value.ravel())
        return "array", [len(arrays) - 1, value.dtype.str, list(value.shape)]
    if isinstance(value, pd.DataFrame):
        columns = [_describe_column(value.iloc[:, position]) for position in range(value.shape[1])]
        return "table", [value.index, list(value.columns), columns, _geometry_name(value)]
    if isinstance(value, pd.Series):
        return "series", [value.index, value.name, _describe_column(value)]
    if isinstance(value, pd.Index):
        levels = [_describe_column(value.get_level_values(i).to_series()) for i in range(value.nlevels)]
        return "index", [list(value.names), levels]
    if isinstance(value, Mapping):
        return "dict", [[key, item] for key, item in value.items()]
    if isinstance(value, tuple):
        return "tuple", list(value)
    if isinstance(value, datetime.datetime):
        return "timestamp", value.isoformat()
    if isinstance(value, datetime.date):
        return "date", value.isoformat()
    if isinstance(value, datetime.timedelta):
        return "timedelta", pd.Timedelta(value).value
    if isinstance(value, pd.Period):
        return "period", [str(value), value.freqstr]
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    if isinstance(value, Decimal | PurePath | datetime.time):
        return "text", str(value)
    raise InputError(f"A value of type {type(value).__name__} cannot be saved: {value!r:.80}")


def _geometry_name(table: pd.DataFrame) -> str | None:
    return table.active_geometry_name if hasattr(type(table), "active_geometry_name") else None


def _describe_column(column: pd.Series) -> list[Any]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return ["category", column.cat.codes.to_numpy(), dtype.categories, bool(dtype.ordered)]
    if isinstance(dtype, pd.DatetimeTZDtype):
        return ["zoned", column.dt.tz_convert(None).to_numpy(), str(dtype.tz)]
    if dtype.name == "geometry":
        import shapely

        crs = column.array.crs
        return ["geometry", shapely.to_wkb(column.to_numpy(), hex=True), crs and crs.to_wkt()]
    if isinstance(dtype, np.dtype):
        return ["plain", column.to_numpy()]
    return ["typed", column.to_numpy(dtype=object, na_value=None), dtype.name]


def decode(node: Any, arrays: list[Array]) -> Any:
    """The inverse of `encode`."""
    if isinstance(node, list):
        return [decode(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    ((kind, encoded),) = node.items()
    content = decode(encoded, arrays)
    if kind == "array":
        position, dtype, shape = content
        return arrays[position].astype(dtype, copy=False).reshape(shape)
    return _BUILDERS[kind](content)


def _build_column(description: list[Any]) -> Any:
    kind, values, *details = description
    if kind == "category":
        return pd.Categorical.from_codes(values, categories=details[0], ordered=details[1])
    if kind == "zoned":
        zone = details[0].removeprefix("dateutil/")  # that prefix would name a file to open
        return pd.DatetimeIndex(values, tz="UTC").tz_convert(zone).array
    if kind == "geometry":
        import geopandas
        import pyproj

        return geopandas.GeoSeries.from_wkb(values, crs=details[0] and pyproj.CRS.from_wkt(details[0])).array
    return pd.array(values, dtype=details[0]) if kind == "typed" else values


def _build_series(index: pd.Index, name: Any, description: list[Any]) -> pd.Series:
    values = _build_column(description)
    return pd.Series(values, index=index, name=name, dtype=values.dtype)


def _build_table(index: pd.Index, names: list[Any], columns: list[Any], geometry: str | None) -> pd.DataFrame:
    rows = pd.RangeIndex(len(index))
    table = pd.DataFrame({i: _build_series(rows, i, column) for i, column in enumerate(columns)}, index=rows)
    table = table.set_axis(names, axis=1).set_axis(index, axis=0)
    if geometry is None:
        return table
    import geopandas

    return geopandas.GeoDataFrame(table, geometry=geometry)


def _build_index(names: list[Any], levels: list[Any]) -> pd.Index:
    columns = [_build_column(level) for level in levels]
    if len(columns) > 1:
        return pd.MultiIndex.from_arrays(columns, names=names)
    return pd.Index(columns[0], name=names[0], dtype=columns[0].dtype)


_BUILDERS: dict[str, Any] = {
    "object": lambda content: _STORABLE[content[0]](**content[1]),
    "objects": lambda content: np.fromiter(content[1], dtype=object).reshape(content[0]),
    "table": lambda content: _build_table(*content),
    "series": lambda content: _build_series(*content),
    "index": lambda content: _build_index(*content),
    "dict": dict,
    "tuple": tuple,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": lambda content: pd.Period(*content),
    "interval": lambda content: pd.Interval(*content),
    "text": str,
}
