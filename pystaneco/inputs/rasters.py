"""An xarray Dataset or DataArray as a table with a row for each cell, which remembers the grid that it came from."""

import re
import sys
from typing import Any, Self

import numpy as np
import pandas as pd

from pystaneco.codec.tables import KEPT_ATTRIBUTE
from pystaneco.errors import InputError
from pystaneco.inputs.checks import choice
from pystaneco.inputs.files import check_size
from pystaneco.inputs.georeference import KEPT_ATTRIBUTES, georeference
from pystaneco.inputs.packing import unpacked

_BY_BAND = {"scales": "scale_factor", "offsets": "add_offset", "nodatavals": "nodata"}


class Raster(dict[str, Any]):
    """The grid's `dims` and `shape`, the numeric `axes` by name, and the `variables` on it.

    `xy` names the horizontal coordinates, if they could be told. `crs` is theirs as WKT, and `degrees` says that they
    are longitude and latitude though no CRS is given. A row's index label is its cell's position in the flattened grid.

    For writing a result back: `curved` has the dimensions of horizontal coordinates that have two, `attributes`
    describes the coordinates, and `transform` is GDAL's. A fit saved in format 1 or 2 has none of those three.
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
    helpers = set[Any](["spatial_ref"])
    for variable in dataset.variables.values():
        helpers |= {{**variable.encoding, **variable.attrs}.get(key) for key in ("bounds", "grid_mapping")}
    known = [name for name in dataset.data_vars if name not in helpers]
    wanted = [choice(name, [*known, *dataset.coords], "variable") for name in variables or known]
    arrays = [dataset[name] for name in wanted if name in known]
    dims = max(arrays, key=lambda array: array.size).dims if arrays else tuple(dataset.dims)
    shape = [dataset.sizes[dim] for dim in dims]
    check_size(8 * np.prod(shape, dtype=float) * (len(dims) + len(arrays)), from_file=stem is not None)
    place = georeference(dataset, dims)
    dataset = place.dataset
    coordinates = dict.fromkeys([*dims, *(name for name in dataset.coords if name not in helpers)])
    kept = [name for name in [*coordinates, *(array.name for array in arrays)] if set(dataset[name].dims) <= set(dims)]
    check_size(8 * np.prod(shape, dtype=float) * len(kept), from_file=stem is not None)
    sizes = dict(zip(dims, shape, strict=True))
    netcdf = not any("rasterio_dtype" in array.encoding for array in arrays) and "source" in dataset.encoding
    table = pd.DataFrame({name: _values(dataset[name], netcdf).set_dims(sizes).to_numpy().ravel() for name in kept})
    curved = place.xy if place.xy and dataset[place.xy[0]].ndim == 2 else []
    numeric = [dim for dim in dims if dataset[dim].dtype.kind in "iuf" and (dim in dataset.coords or not curved)]
    xy = place.xy
    if curved == ["xc", "yc"] and {"x", "y"} <= set(dims):  # a rotated grid, whose x and y would only count its cells
        table[xy := ["x", "y"]] = table[curved].to_numpy()
    table.attrs[KEPT_ATTRIBUTE] = Raster(
        dims=list(dims),
        shape=shape,
        axes={dim: dataset[dim].to_numpy().tolist() for dim in numeric},
        variables=[name for name in kept if name not in coordinates],
        xy=xy,
        crs=place.crs,
        degrees=place.degrees,
        transform=place.transform,
        curved={name: list(dataset[name].dims) for name in curved},
        attributes={
            name: {key: str(value) for key, value in dataset[name].attrs.items() if key in KEPT_ATTRIBUTES}
            for name in [*numeric, *curved]
        },
    )
    return table


def _as_dataset(data: Any, stem: str | None) -> Any:
    if hasattr(data, "data_vars"):
        lone = [dim for dim in ("band",) if data.sizes.get(dim) == 1]
        data = data.squeeze(lone, drop=True).copy()
        for name, variable in data.data_vars.items():  # as open_rasterio(band_as_variable=True) gives them
            if band := re.fullmatch(r"band_(\d+)", str(name)):
                variable.attrs = (
                    _of_band(variable.attrs, int(band[1]), 0, 0) if "scales" in variable.attrs else variable.attrs
                )
        return data
    if "band" in data.dims:
        titles = np.atleast_1d(data.attrs.get("long_name", [])).tolist()
        if len(set(filter(None, titles))) != data.sizes["band"]:
            alone = data.name or stem or "band_1"
            titles = [alone] if data.sizes["band"] == 1 else [f"band_{band}" for band in data["band"].to_numpy()]
        dataset = data.assign_coords(band=titles).to_dataset("band")
        for band, variable in zip(data["band"].to_numpy(), dataset.data_vars.values(), strict=True):
            variable.attrs = _of_band(data.attrs, band, len(titles), list(data["band"].to_numpy()).index(band))
            variable.encoding = {key: value for key, value in data.encoding.items() if key not in _BY_BAND}
        return dataset
    if "band" in data.coords and data["band"].dtype.kind in "iu":  # one band, selected from several
        data = data.assign_attrs(_of_band(data.attrs, int(data["band"]), 0, 0))
    if data.name is None:
        raise InputError('The DataArray has no name to call its values by. Give it one, as in array.rename("depth").')
    dataset = data.to_dataset()
    dataset.encoding = {key: value for key, value in data.encoding.items() if key == "source"}
    return dataset


def _of_band(attributes: dict[str, Any], band: Any, count: int, position: int) -> dict[str, Any]:
    """A band's own attributes, where rioxarray lists every band's. Bands are numbered from 1 as in their file."""
    own = dict(attributes)
    for plural, singular in _BY_BAND.items():
        if values := np.ravel(own.pop(plural, [])).tolist():
            numbered = isinstance(band, int | np.integer) and 1 <= band <= len(values)
            if not numbered and len(values) != count:
                raise InputError(f"The raster has {len(values)} {plural}, and it is not known which band has which.")
            own[singular] = values[band - 1 if numbered else position]
    return own


def _values(array: Any, netcdf: bool) -> Any:
    """A variable with its no-data value missing, its packing undone, and a model calendar's dates made ordinary."""
    variable = array.variable
    if variable.dtype.kind in "iuf":
        return (
            variable
            if variable.dims == (array.name,) and "scale_factor" not in array.attrs
            else unpacked(variable, netcdf)
        )
    if variable.size and type(variable.to_numpy().flat[0]).__module__.startswith("cftime"):
        dates = pd.to_datetime([str(date) for date in variable.to_numpy().flat], errors="coerce", format="ISO8601")
        if dates.hasnans:
            raise InputError(f"{array.name!r} has dates that the calendar lacks. Use xarray's convert_calendar first.")
        return variable.copy(data=dates.to_numpy().reshape(variable.shape))
    return variable
