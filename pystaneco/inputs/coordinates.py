"""Positions on a plane, from columns, from longitude and latitude, or from a GeoDataFrame's geometry."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.codec import storable
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import names, numbers, reject_rows

Coords = str | Sequence[str] | None

_EARTH_RADIUS_KM = 6371.0088
_FAR = 5
_LONGITUDE = re.compile(r"(^|[\W_]|decimal)(lon|lng|long|longitude)($|[\W_])", re.IGNORECASE)
_LATITUDE = re.compile(r"(^|[\W_]|decimal)(lat|latitude)($|[\W_])", re.IGNORECASE)


def has_geometry(table: pd.DataFrame) -> bool:
    return hasattr(type(table), "active_geometry_name") and table.active_geometry_name is not None


def coordinate_columns(table: pd.DataFrame, coords: Coords) -> tuple[str, ...]:
    """The columns that hold positions: those named, or else the geometry."""
    if names(coords):
        return names(coords)
    if has_geometry(table):
        return (table.active_geometry_name,)
    raise InputError('Name the coordinate columns, as in coords=("x", "y"), or pass a GeoDataFrame.')


def with_geometry(result: pd.DataFrame, source: pd.DataFrame) -> pd.DataFrame:
    """`result`, row for row with `source`, as a GeoDataFrame in the same CRS if `source` is one."""
    if not has_geometry(source):
        return result
    import geopandas

    name = ("geometry", "") if result.columns.nlevels > 1 else "geometry"
    result = result.copy()
    result[name] = source.geometry.array
    return geopandas.GeoDataFrame(result).set_geometry(name)


def warn_if_far(new: Array, fitted: Array) -> None:
    """Points (point, axis) that lie several survey widths from the fitted ones are usually in other units."""
    width = np.linalg.norm(np.ptp(fitted, axis=0))
    if width and (np.linalg.norm(new - fitted.mean(axis=0), axis=1) > _FAR * width).any():
        warn(f"Some new places lie over {_FAR} times the survey's width from it. Check their units and their order.")


@storable
@dataclass(frozen=True)
class Coordinates:
    """How a model reads positions. It is fixed by the fitted data, so that new rows land on the same plane.

    Degrees go to kilometres by the azimuthal equidistant projection about `centre`.
    """

    names: tuple[str, ...]
    from_geometry: bool = False
    crs: str | None = None
    centre: tuple[float, float] | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, coords: Coords, lonlat: bool | None = None) -> "Coordinates":
        columns = coordinate_columns(table, coords)
        if names(coords):
            if len(columns) > 2 or len(set(columns)) < len(columns):
                raise InputError(f"coords takes one column or two different ones, not {columns!r}.")
            planar = cls(columns)
        else:
            planar = cls(("x", "y"), True, table.crs and table.crs.to_wkt())
            lonlat = table.crs.is_geographic if table.crs else lonlat
        values = planar.raw(table)
        if lonlat is None and _looks_like_degrees(planar.names, values):
            warn(
                f"The coordinates {planar.names!r} look like degrees, and are taken as planar. Pass lonlat=True "
                "(longitude first) to project them to kilometres, or lonlat=False if they are planar."
            )
        if not lonlat:
            return planar
        if len(planar.names) != 2 or _LATITUDE.search(str(planar.names[0])):
            raise InputError(f"lonlat=True needs coords=(longitude, latitude), not {planar.names!r}.")
        x, y, z = np.unique(_unit_vectors(values), axis=0).mean(axis=0)
        centre = (float(np.degrees(np.arctan2(y, x))), float(np.degrees(np.arctan2(z, np.hypot(x, y)))))
        return cls(planar.names, planar.from_geometry, planar.crs, centre)

    @property
    def unit(self) -> str:
        """The unit of distance, as far as it is known."""
        declared = re.findall(r'LENGTHUNIT\["([^"]+)"', self.crs or "")
        return "km" if self.centre else declared[-1] if declared else f"units of {self.names[0]}"

    @property
    def axis_labels(self) -> tuple[str, ...]:
        """Labels for plots of `read`'s result."""
        if self.centre is not None:
            return ("East of the centre (km)", "North of the centre (km)")
        return tuple(f"{name} ({self.unit})" if self.crs else str(name) for name in self.names)

    @property
    def raw_axis_labels(self) -> tuple[str, ...]:
        """Labels for plots of `raw`'s result."""
        return self.axis_labels if self.centre is None else ("Longitude (°)", "Latitude (°)")

    def raw(self, table: pd.DataFrame) -> Array:
        """Positions as the user gives them, (row, axis)."""
        if not (self.from_geometry and has_geometry(table)):
            return np.column_stack([numbers(table, name) for name in self.names])
        geometry = table.geometry
        reject_rows(table, geometry.isna() | geometry.is_empty, "The geometry is missing")
        if self.crs and geometry.crs:
            geometry = geometry.to_crs(self.crs)
        import shapely

        return shapely.get_coordinates(shapely.centroid(geometry.to_numpy()))

    def read(self, table: pd.DataFrame) -> Array:
        """Positions on the model's plane, (row, axis)."""
        values = self.raw(table)
        if self.centre is None:
            return values
        outside = (np.abs(values[:, 0]) > 360) | (np.abs(values[:, 1]) > 90)
        reject_rows(table, outside, f"The coordinates {self.names!r} are not a longitude and a latitude")
        east, north, up = (_unit_vectors(values) @ _local_axes(self.centre).T).T
        angle = np.arctan2(np.hypot(east, north), up)
        return _EARTH_RADIUS_KM * np.column_stack([east, north]) / np.sinc(angle / np.pi)[:, None]

    def columns(self, points: Array) -> dict[str, Any]:
        """The user's coordinate columns for points on the model's plane: the inverse of `read`."""
        if self.centre is not None:
            angle = np.linalg.norm(points, axis=1) / _EARTH_RADIUS_KM
            local = np.column_stack([points / _EARTH_RADIUS_KM * np.sinc(angle / np.pi)[:, None], np.cos(angle)])
            x, y, z = (local @ _local_axes(self.centre)).T
            points = np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
        return dict(zip(self.names, points.T, strict=True))


def _unit_vectors(degrees: Array) -> Array:
    lon, lat = np.radians(degrees).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _local_axes(centre: tuple[float, float]) -> Array:
    """East, north and up at a point on the sphere."""
    lon, lat = centre
    return _unit_vectors(np.array([[lon + 90, 0], [lon, lat + 90], [lon, lat]]))


def _looks_like_degrees(columns: tuple[str, ...], values: Array) -> bool:
    if len(columns) != 2 or np.abs(values).max() > 360:
        return False
    if any(_LONGITUDE.search(str(name)) or _LATITUDE.search(str(name)) for name in columns):
        return True
    # A planar survey in small units starts near its origin; one in degrees is a small patch far from it.
    far = np.abs(values).min(axis=0) > np.ptp(values, axis=0)
    return bool(far.all() and np.abs(values[:, 0]).max() <= 180 and np.abs(values[:, 1]).max() <= 90)
