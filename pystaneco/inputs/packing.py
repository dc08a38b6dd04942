"""A raster's values as its file means them: masked and unpacked, by the CF conventions and GDAL's."""

from typing import Any

import numpy as np

from pystaneco.arrays import Array

_NETCDF_FILLS = {"f": 9.969209968386869e36, "i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
"""What netCDF leaves in cells that were never written, where a variable names no fill value of its own."""


def unpacked(variable: Any, netcdf: bool) -> Any:
    """An xarray Variable of numbers. xarray may have applied the scale and the fill value, but not the valid range."""
    attributes, encoding, values = variable.attrs, variable.encoding, variable.to_numpy()
    if str(attributes.get("_Unsigned")).lower() == "true" and values.dtype.kind == "i":
        values = values.view(f"u{values.dtype.itemsize}")
    absent = _outside_valid_range(values, attributes, encoding)
    for key in ("_FillValue", "missing_value", "nodata", "nodatavals"):
        codes = np.asarray([code for code in np.ravel(attributes.get(key, [])) if code is not None], dtype=float)
        absent |= np.isin(variable.to_numpy(), codes.astype(values.dtype) if values.dtype.kind == "f" else codes)
    if attributes.get("_FillValue") is None and encoding.get("_FillValue") is None:
        stored = np.dtype(encoding.get("dtype", values.dtype))
        fill = _NETCDF_FILLS["f"] if stored.kind == "f" else _NETCDF_FILLS.get(stored.str[1:]) if netcdf else None
        if fill is not None:
            absent |= np.isclose(_as_stored(values, encoding), fill, rtol=1e-6 * (stored.kind == "f"), atol=0.4)
    scale, offset = float(attributes.get("scale_factor", 1)), float(attributes.get("add_offset", 0))
    if (scale, offset) != (1, 0):
        values = values.astype(float) * scale + offset
    return variable.copy(data=np.where(absent, np.nan, values.astype(float)) if absent.any() else values)


def _as_stored(values: Array, encoding: dict[str, Any]) -> Array:
    """The numbers in the file, where xarray has unpacked them."""
    if "scale_factor" not in encoding and "add_offset" not in encoding:
        return values
    stored = (values.astype(float) - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
    return np.round(stored) if np.dtype(encoding.get("dtype", float)).kind in "iu" else stored


def _outside_valid_range(values: Array, attributes: dict[str, Any], encoding: dict[str, Any]) -> Array:
    """The limits are of the stored numbers. Only fractional limits on packed whole numbers are of the unpacked ones."""
    given = attributes.get("valid_range", (attributes.get("valid_min"), attributes.get("valid_max")))
    absent = np.zeros(values.shape, dtype=bool)
    if isinstance(given, str):  # GDAL's metadata are text
        given = [
            float(number) if "." in number else int(number)
            for number in given.strip("{}[]()").replace(",", " ").split()
        ]
    if len(given := list(np.atleast_1d(given) if np.ndim(given) == 0 else given)) != 2:
        return absent
    stored_type = np.dtype(encoding.get("dtype", values.dtype))
    unsigned = str({**encoding, **attributes}.get("_Unsigned")).lower() == "true"
    for limit, beyond in zip(given, (np.less, np.greater), strict=True):
        if limit is None:
            continue
        limit = np.asarray(float(limit) if isinstance(limit, str) else limit).ravel()[0]
        if limit.dtype.kind == "f" and stored_type.kind in "iu":
            scaled = values * float(attributes.get("scale_factor", 1)) + float(attributes.get("add_offset", 0))
            absent |= beyond(scaled, limit) & ~np.isclose(scaled, limit, rtol=1e-6, atol=0)
            continue
        if unsigned and limit < 0:
            limit = int(limit) + 2 ** (8 * stored_type.itemsize)
        absent |= beyond(_as_stored(values, encoding), np.float32(limit) if stored_type == np.float32 else limit)
    return absent
