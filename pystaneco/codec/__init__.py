"""Turn values into JSON and plain arrays, and back, with no pickle.

Decoding builds only the types named here and the dataclasses marked `@storable`.
"""

import dataclasses
import datetime
import hashlib
import json
from collections.abc import Mapping
from decimal import Decimal
from fractions import Fraction
from pathlib import PurePath
from typing import Any, TypeVar
from uuid import UUID

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.codec import tables, zones
from pystaneco.errors import InputError

T = TypeVar("T")

_STORABLE: dict[str, type] = {}
_BY_TEXT: dict[str, Any] = {"decimal": Decimal, "fraction": Fraction, "uuid": UUID, "complex": complex}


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
        value = float(value) if isinstance(value, np.floating) else value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | range):
        return [encode(item, arrays) for item in value]
    kind, content = _describe(value, arrays)
    return {kind: encode(content, arrays)}


def _can_encode(value: Any) -> bool:
    try:
        encode(value, [])
    except InputError:
        return False
    return True


def _describe(value: Any, arrays: list[Array]) -> tuple[str, Any]:
    if dataclasses.is_dataclass(value) and _STORABLE.get(type(value).__name__) is type(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
        return "object", [type(value).__name__, fields]
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biufMm":
            return "objects", [list(value.shape), value.ravel().tolist()]
        odd_float = value.dtype.kind == "f" and value.dtype.itemsize not in (4, 8)
        stored = "int64" if value.dtype.kind in "bMm" else "float64" if odd_float else value.dtype.newbyteorder("=")
        arrays.append(value.ravel().astype(stored, copy=False))
        return "array", [len(arrays) - 1, value.dtype.str, list(value.shape)]
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        return tables.describe(value, _can_encode)
    if isinstance(value, Mapping):
        return "dict", [[key, item] for key, item in value.items()]
    if isinstance(value, tuple):
        return "tuple", list(value)
    if isinstance(value, set | frozenset):
        return "set" if isinstance(value, set) else "frozenset", sorted(value, key=repr)
    return _describe_scalar(value)


def _describe_scalar(value: Any) -> tuple[str, Any]:
    if value is pd.NA or value is pd.NaT:
        return "missing", str(value)
    if isinstance(value, datetime.datetime):
        if value.tzinfo is None:
            return "timestamp", value.isoformat()
        return "zoned", [pd.Timestamp(value).tz_convert("UTC").isoformat(), zones.describe(value.tzinfo)]
    if isinstance(value, datetime.date | datetime.time):
        return "date" if isinstance(value, datetime.date) else "time", value.isoformat()
    if isinstance(value, pd.Timedelta):
        return "timedelta", value.isoformat()
    if isinstance(value, datetime.timedelta):
        return "duration", [value.days, value.seconds, value.microseconds]
    if isinstance(value, pd.Period):
        return "period", [str(value), value.freqstr]
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    if isinstance(value, bytes | bytearray):
        return "bytes", value.hex()
    if type(value).__module__.startswith("shapely."):
        return "shape", value.wkb_hex
    if isinstance(value, PurePath):
        return "text", str(value)
    for kind, cls in _BY_TEXT.items():
        if isinstance(value, cls):
            return kind, str(value)
    raise InputError(f"A value of type {type(value).__name__} cannot be saved: {value!r:.80}")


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


def _build_shape(text: str) -> Any:
    import shapely

    return shapely.from_wkb(text)


_BUILDERS: dict[str, Any] = {
    "object": lambda content: _STORABLE[content[0]](**content[1]),
    "objects": lambda content: np.fromiter(content[1], dtype=object).reshape(content[0]),
    "table": lambda content: tables.build_table(*content),
    "series": lambda content: tables.build_series(*content),
    "index": lambda content: tables.build_index(*content),
    "dict": dict,
    "tuple": tuple,
    "set": set,
    "frozenset": frozenset,
    "missing": {"<NA>": pd.NA, "NaT": pd.NaT}.__getitem__,
    "timestamp": pd.Timestamp,
    "zoned": lambda content: pd.Timestamp(content[0]).tz_convert(zones.build(content[1])),
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": pd.Timedelta,
    "duration": lambda content: datetime.timedelta(*content),
    "period": lambda content: pd.Period(*content),
    "interval": lambda content: pd.Interval(*content),
    "bytes": bytes.fromhex,
    "shape": _build_shape,
    "text": str,
    **_BY_TEXT,
}
