"""A border as GIS users hold it, turned into the rings that a mesh is made from."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.errors import InputError, warn
from pystaneco.inputs.extras import need
from pystaneco.inputs.tables import as_table

_SLIVER = 1e-3  # of the spacing
_MOST_CORNERS = 2000


def is_shape(value: Any) -> bool:
    """Whether it is shapely's or geopandas's, a file, or a list of those; and not corners."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return any(map(is_shape, value[:1]))
    return isinstance(value, str | os.PathLike) or hasattr(value, "geom_type") or hasattr(value, "__geo_interface__")


def rings_of_parts(outline: Any, holes: Sequence[Any], spacing: float) -> list[list[Array]]:
    """For each separate part of the area inside `outline` and outside the `holes`: its border, and then its holes'."""
    shapely = need("shapely", "A mesh from shapes")
    crs = next((each.crs for each in (outline, *holes) if getattr(each, "crs", None)), None)
    area = _area(outline, crs, spacing)
    for hole in holes:
        area = area.difference(_area(hole, crs, spacing))
    if (corners := shapely.get_num_coordinates(area)) > _MOST_CORNERS:
        tolerance = spacing / 10
        simpler = area.buffer(tolerance, join_style="mitre", mitre_limit=2).simplify(tolerance)
        if shapely.get_num_coordinates(simpler) < corners / 2:
            area = simpler
            warn(f"The border has {corners:,} corners, so it was simplified, and moved out by up to {2 * tolerance:g}.")
    parts = [part for part in shapely.get_parts(area) if part.area > _SLIVER * spacing**2]
    if not parts:
        raise InputError(f"The outline, less its holes, leaves no area for triangles with sides of {spacing:g}.")
    return [[np.array(ring.coords)[:, :2] for ring in (part.exterior, *part.interiors)] for part in parts]


def _area(given: Any, crs: Any, spacing: float) -> Any:
    """One shape for all that the polygons cover and the closed lines enclose, with the slivers between them filled."""
    import shapely

    given = as_table(given, "The outline") if isinstance(given, str | os.PathLike) else given
    if crs and getattr(given, "crs", None):
        given = given.to_crs(crs)
    if not is_shape(given):
        given = shapely.Polygon(given)
    elif hasattr(given, "geometry") and hasattr(given, "geom_type"):
        given = given.geometry.dropna().to_numpy()
    elif hasattr(given, "__geo_interface__") and not hasattr(given, "geom_type"):
        given = shapely.geometry.shape(given)
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapely.force_2d(given))))
    dimensions = shapely.get_dimensions(parts)
    lines = shapely.get_parts(shapely.union_all(parts[dimensions == 1]))
    enclosed = shapely.get_parts(shapely.build_area(shapely.multilinestrings(lines))) if len(lines) else []
    polygons = [*parts[dimensions == 2], *enclosed]
    if not polygons:
        raise InputError("An outline needs polygons, or lines that close. For points, give their convex_hull.")
    if len(polygons) == 1:
        return polygons[0]
    width = _SLIVER * spacing
    grown = shapely.union_all(shapely.buffer(polygons, width, join_style="mitre"))
    return grown.buffer(-width / 2, join_style="mitre").simplify(2 * width).buffer(2 * width, join_style="mitre")
