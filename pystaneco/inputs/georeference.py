"""Where a raster's cells are: its coordinate reference system, its horizontal coordinates and their units."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from pystaneco.errors import InputError
from pystaneco.inputs.extras import need

_AXES = {
    "x": r"x|xc|lon|long|longitude|easting|projection_x_coordinate|degrees?_?e(ast)?",
    "y": r"y|yc|lat|latitude|northing|projection_y_coordinate|degrees?_?n(orth)?",
}
_DEGREES = {"x": r"degrees?_?e(ast)?|lon|long|longitude", "y": r"degrees?_?n(orth)?|lat|latitude"}
_METRES_IN = {
    r"m|met(re|er)s?": ("metre", 1.0),
    r"km|kilomet(re|er)s?|1000\.? ?m": ("kilometre", 1000.0),
    r"ft|f(oo|ee)t|international_f(oo|ee)t": ("foot", 0.3048),
    r"us[ _-]survey[ _-]f(oo|ee)t|us[ _-]ft": ("US survey foot", 1200 / 3937),
    r"mi|miles?": ("mile", 1609.344),
}
KEPT_ATTRIBUTES = ("axis", "standard_name", "long_name", "units")


@dataclass(frozen=True)
class Georeference:
    dataset: Any
    """With the cells' places as coordinates, where only an affine transform gave them."""
    xy: list[Any] | None
    """The names of the horizontal coordinates, which may each have two dimensions."""
    crs: str | None
    """As WKT, in the units of those coordinates."""
    degrees: bool
    """Whether they are longitude and latitude, though no CRS is given."""
    transform: list[float] | None
    """GDAL's six numbers, if the raster has them."""


def georeference(dataset: Any, dims: tuple[Any, ...]) -> Georeference:
    crs, transform = _read_crs(dataset), _read_transform(dataset)
    dataset = _with_places(dataset, transform)
    names = [name for name in (*dims, *dataset.coords) if dataset[name].ndim and set(dataset[name].dims) <= set(dims)]
    counted = [name for name in names if _only_counts_cells(dataset, name)]
    lonlat = _pair(dataset, names, _DEGREES)
    xy = _pair(dataset, [name for name in names if name not in counted], _AXES)
    if lonlat and (not xy or (crs is not None and crs.is_geographic and crs.is_derived)):  # a rotated pole
        xy = lonlat
    if (
        xy is None
        and crs is not None
        and _pair(dataset, names, _AXES)
        and not all(n in dataset.coords for n in counted)
    ):
        raise InputError("The raster has a CRS, but neither coordinates nor a transform that say where its cells are.")
    xy = xy or _pair(dataset, names, _AXES)
    if xy and xy == lonlat and crs is not None and (crs.is_derived or crs.is_projected) and dataset[xy[0]].ndim == 2:
        crs = need("pyproj", "A raster's coordinate reference system").CRS(4326)
    units = " ".join(str(dataset[name].attrs.get("units", "")) for name in xy or ())
    degrees = crs is None and len(re.findall(r"\bdegrees?_?[en]", units.lower())) == 2
    if xy and crs is not None and crs.is_projected:
        crs = _in_units(crs, [str(dataset[name].attrs.get("units", "")) for name in xy])
    return Georeference(dataset, xy, crs and crs.to_wkt(), degrees, transform)


def _pair(dataset: Any, names: list[Any], patterns: dict[str, str]) -> list[Any] | None:
    """The first coordinate that is named or described as each axis."""

    def matches(name: Any, pattern: str) -> bool:
        clues = [name, *(dataset[name].attrs.get(key, "") for key in ("axis", "standard_name", "units"))]
        return any(re.fullmatch(pattern, str(clue), re.IGNORECASE) for clue in clues)

    found = [next((name for name in names if matches(name, pattern)), None) for pattern in patterns.values()]
    return None if None in found else found


def _only_counts_cells(dataset: Any, name: Any) -> bool:
    """Whether a dimension has no coordinate, or one that is only 0, 1, 2, ... or 1, 2, 3, ..."""
    array = dataset[name]
    if array.dims != (name,) or "units" in array.attrs or array.dtype.kind not in "iuf":
        return False
    return any(np.array_equal(array.to_numpy(), first + np.arange(array.size)) for first in (0, 1))


def _read_transform(dataset: Any) -> list[float] | None:
    for attributes in [variable.attrs for variable in dataset.variables.values()] + [dataset.attrs]:
        if "GeoTransform" in attributes:
            return [float(number) for number in str(attributes["GeoTransform"]).split()]
        if np.size(affine := attributes.get("transform", ())) in (6, 9):
            a, b, c, d, e, f = map(float, np.ravel(affine)[:6])
            return [c, a, b, f, d, e]
    return None


def _with_places(dataset: Any, transform: list[float] | None) -> Any:
    """The cells' centres, for a raster with the dimensions x and y that has only a transform."""
    if transform is None or not {"x", "y"} <= set(dataset.dims) or {"xc", "yc"} <= set(dataset.coords):
        return dataset
    left, across, shear_x, top, shear_y, down = transform
    columns, rows = np.arange(dataset.sizes["x"]) + 0.5, np.arange(dataset.sizes["y"]) + 0.5
    if shear_x or shear_y:
        x, y = left + across * columns + shear_x * rows[:, None], top + shear_y * columns + down * rows[:, None]
        return dataset.drop_vars(["x", "y"], errors="ignore").assign_coords(xc=(("y", "x"), x), yc=(("y", "x"), y))
    axes = {"x": left + across * columns, "y": top + down * rows}
    return dataset.assign_coords({name: values for name, values in axes.items() if name not in dataset.coords})


def _read_crs(dataset: Any) -> Any:
    """From a grid mapping, as CF and rioxarray write it, or from the attribute `crs`."""
    holders = [variable.attrs for variable in dataset.variables.values()] + [dataset.attrs]
    for key in ("crs_wkt", "spatial_ref", "crs", "grid_mapping_name"):
        for attributes in (holder for holder in holders if key in holder):
            pyproj = need("pyproj", "A raster's coordinate reference system")
            try:
                return pyproj.CRS.from_cf(attributes) if key == "grid_mapping_name" else pyproj.CRS(attributes[key])
            except pyproj.exceptions.CRSError:
                raise InputError(
                    f"The raster's {key} is no coordinate reference system: {attributes[key]!r:.80}"
                ) from None
    return None


def _in_units(crs: Any, units: list[str]) -> Any:
    """A projected CRS whose axes have the unit that the raster's coordinates say they have."""
    known = {
        next((unit for pattern, unit in _METRES_IN.items() if re.fullmatch(pattern, text.strip(), re.IGNORECASE)), None)
        for text in units
    }
    if len(known - {None}) > 1 or any(re.fullmatch(r"rad(ian)?s?", text) for text in units):
        raise InputError(f"The raster's axes are in {units[0]!r} and {units[1]!r}. Give both in one unit of length.")
    if (unit := next(filter(None, known), None)) is None:
        return crs
    if np.isclose(unit[1], crs.axis_info[0].unit_conversion_factor, rtol=1e-5):  # "feet" may mean either foot
        return crs
    horizontal = crs.sub_crs_list[0] if crs.is_compound else crs
    description = horizontal.to_json_dict()
    projected = description.get("source_crs", description)
    for key in ("id", "ids"):
        projected.pop(key, None)
    projected["name"] += f" ({unit[0]})"
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": unit[0], "conversion_factor": unit[1]}
    return type(crs).from_json_dict(description)
