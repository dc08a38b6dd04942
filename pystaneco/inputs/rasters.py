"""An xarray Dataset or DataArray as a table with a row for each cell, which remembers the grid that it came from."""

import re
import sys
from typing import Any, Self

import numpy as np
import pandas as pd

from pystaneco.codec.tables import KEPT_ATTRIBUTE
from pystaneco.errors import InputError
from pystaneco.inputs.checks import choice
from pystaneco.inputs.extras import need
from pystaneco.inputs.files import check_size

_AXES = {
    "x": r"x|lon|long|longitude|easting|projection_x_coordinate|degrees?_?e(ast)?",
    "y": r"y|lat|latitude|northing|projection_y_coordinate|degrees?_?n(orth)?",
}


class Raster(dict[str, Any]):
    """The grid's `dims` and `shape`, the numeric `axes` by name, and the `variables` on it.

    `xy` names the horizontal coordinates, if they could be told. `crs` is theirs as WKT, and `degrees` says that they
    are longitude and latitude though no CRS is given. A row's index label is its cell's position in the flattened grid.
    """

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def raster_of(table: pd.DataFrame) -> dict[str, Any] | None:
    return table.attrs.get(KEPT_ATTRIBUTE)


def is_xarray(data: Any) -> bool:
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(data, xarray.Dataset | xarray.DataArray)


def raster_table(data: Any, variables: list[str] | None = None, stem: str | None = None) -> pd.DataFrame:
    """A row for each cell, with its coordinates and variables. No-data values become missing.

    `stem` names a lone variable that has no name of its own. It is given for a file, whose size is limited.
    """
    dataset = _as_dataset(data, stem)
    crs, helpers = _crs(dataset), set[Any](["spatial_ref"])
    for variable in dataset.variables.values():
        helpers |= {{**variable.encoding, **variable.attrs}.get(key) for key in ("bounds", "grid_mapping")}
    known = [name for name in dataset.data_vars if name not in helpers]
    wanted = [choice(name, [*known, *dataset.coords], "variable") for name in variables or known]
    arrays = [dataset[name] for name in wanted if name in known]
    dims = max(arrays, key=lambda array: array.size).dims if arrays else tuple(dataset.dims)
    shape = [dataset.sizes[dim] for dim in dims]
    coordinates = dict.fromkeys([*dims, *(name for name in dataset.coords if name not in helpers)])
    kept = [name for name in [*coordinates, *(array.name for array in arrays)] if set(dataset[name].dims) <= set(dims)]
    check_size(8 * np.prod(shape, dtype=float) * len(kept), from_file=stem is not None)
    sizes = dict(zip(dims, shape, strict=True))
    table = pd.DataFrame({name: _values(dataset[name]).set_dims(sizes).to_numpy().ravel() for name in kept})
    xy = [_axis(dataset, [name for name in coordinates if name in kept], axis) for axis in "xy"]
    described = " ".join(f"{name} {dataset[name].attrs.get('units', '')}" for name in xy if name is not None)
    table.attrs[KEPT_ATTRIBUTE] = Raster(
        dims=list(dims),
        shape=shape,
        axes={dim: dataset[dim].to_numpy().tolist() for dim in dims if dataset[dim].dtype.kind in "iuf"},
        variables=[name for name in kept if name not in coordinates],
        xy=None if None in xy else xy,
        crs=crs,
        degrees=crs is None and len(re.findall(r"\bdegrees?_?[en]", described.lower())) == 2,
    )
    return table


def _as_dataset(data: Any, stem: str | None) -> Any:
    if hasattr(data, "data_vars"):
        lone = [dim for dim in ("band",) if data.sizes.get(dim) == 1]
        return data.squeeze(lone, drop=True)
    if "band" in data.dims:
        titles = np.atleast_1d(data.attrs.get("long_name", [])).tolist()
        if len(set(filter(None, titles))) != data.sizes["band"]:
            alone = data.name or stem or "band_1"
            titles = [alone] if data.sizes["band"] == 1 else [f"band_{band}" for band in data["band"].to_numpy()]
        dataset = data.assign_coords(band=titles).to_dataset("band")
        for variable in dataset.data_vars.values():
            variable.attrs = dict(data.attrs)
        return dataset
    if data.name is None:
        raise InputError('The DataArray has no name to call its values by. Give it one, as in array.rename("depth").')
    return data.to_dataset()


def _values(array: Any) -> Any:
    """A variable with its no-data value missing, its packing undone, and a model calendar's dates made ordinary."""
    variable, attributes = array.variable, array.attrs
    if variable.dtype.kind in "iuf":
        for key in ("_FillValue", "missing_value", "nodata", "nodatavals"):
            codes = np.asarray([code for code in np.ravel(attributes.get(key, [])) if code is not None], dtype=float)
            absent = np.isin(variable.to_numpy(), codes.astype(variable.dtype) if variable.dtype.kind == "f" else codes)
            variable = variable.astype(float).where(~absent) if absent.any() else variable
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        return variable if (scale, offset) == (1, 0) else variable.astype(float) * float(scale) + float(offset)
    if variable.size and type(variable.to_numpy().flat[0]).__module__.startswith("cftime"):
        dates = pd.to_datetime([str(date) for date in variable.to_numpy().flat], errors="coerce", format="ISO8601")
        if dates.hasnans:
            raise InputError(f"{array.name!r} has dates that the calendar lacks. Use xarray's convert_calendar first.")
        return variable.copy(data=dates.to_numpy().reshape(variable.shape))
    return variable


def _axis(dataset: Any, names: list[Any], axis: str) -> Any:
    for name in names:
        clues = [name, *(dataset[name].attrs.get(key, "") for key in ("axis", "standard_name", "units"))]
        if dataset[name].ndim and any(re.fullmatch(_AXES[axis], str(clue), re.IGNORECASE) for clue in clues):
            return name
    return None


def _crs(dataset: Any) -> str | None:
    """From a grid mapping, as CF and rioxarray write it, or from the attribute `crs`."""
    holders = [variable.attrs for variable in dataset.variables.values()] + [dataset.attrs]
    for key in ("crs_wkt", "spatial_ref", "crs", "grid_mapping_name"):
        for attributes in (holder for holder in holders if key in holder):
            pyproj = need("pyproj", "A raster's coordinate reference system")
            try:
                by_parts = key == "grid_mapping_name"
                return (pyproj.CRS.from_cf(attributes) if by_parts else pyproj.CRS(attributes[key])).to_wkt()
            except pyproj.exceptions.CRSError:
                raise InputError(
                    f"The raster's {key} is no coordinate reference system: {attributes[key]!r:.80}"
                ) from None
    return None
