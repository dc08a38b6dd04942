"""Positions on a plane, from columns, from longitude and latitude, or from a GeoDataFrame's geometry."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.codec import storable
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import names, numbers, reject_rows
from pystaneco.inputs.extras import need
from pystaneco.inputs.rasters import raster_of
from pystaneco.inputs.rules import first_rules

Coords = str | Sequence[str] | None

_EARTH_RADIUS_KM = 6371.0088
_FAR = 5
_MOST_DISTORTION = 0.02
_LONGITUDE = re.compile(r"(^|[\W_]|decimal)(lon|lng|long|longitude)($|[\W_])", re.IGNORECASE)
_LATITUDE = re.compile(r"(^|[\W_]|decimal)(lat|latitude)($|[\W_])", re.IGNORECASE)


def has_geometry(table: pd.DataFrame) -> bool:
    return hasattr(type(table), "active_geometry_name") and table.active_geometry_name is not None


def coordinate_columns(table: pd.DataFrame, coords: Coords) -> tuple[str, ...]:
    """The columns that hold positions: those named, or else the geometry or a raster's axes."""
    if names(coords):
        return names(coords)
    if has_geometry(table):
        return (table.active_geometry_name,)
    if (raster := raster_of(table)) and raster["xy"]:
        return tuple(raster["xy"])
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
    elif width > 1e5 and new.shape[1] == 2 and new.any() and (np.abs(new) <= [360, 90]).all():
        warn(f"The new places look like degrees, but the survey is {width:,.0f} units wide. Give them in its units.")


@storable
@dataclass(frozen=True)
class Coordinates:
    """How a model reads positions. It is fixed by the fitted data, so that new rows land on the same plane.

    Degrees go to kilometres by the azimuthal equidistant projection about `centre`. So does a CRS that is far from
    true scale, but it keeps its own unit.
    """

    names: tuple[str, ...]
    from_geometry: bool = False
    crs: str | None = None
    centre: tuple[float, float] | None = None
    west: float | None = None
    """Longitudes are read as lying in the 360 degrees east of this, so that no survey is cut in two."""
    per_km: float | None = None
    """For a CRS that is reprojected, how many of its units make a kilometre."""

    @classmethod
    def of(
        cls, table: pd.DataFrame, coords: Coords, lonlat: bool | None = None, reproject: bool = True
    ) -> "Coordinates":
        columns, raster = coordinate_columns(table, coords), raster_of(table)
        crs = None
        if has_geometry(table) and not names(coords):
            planar, crs = cls(("x", "y"), True, table.crs and table.crs.to_wkt()), table.crs
            _warn_of_heights(table.geometry)
        elif len(columns) > 2 or len(set(columns)) < len(columns):
            raise InputError(f"coords takes one column or two different ones, not {columns!r}.")
        elif raster and raster["xy"] and set(raster["xy"]) == set(columns) and (raster["crs"] or raster["degrees"]):
            if list(columns) != list(raster["xy"]):
                raise InputError(f"The raster's coordinates run east and then north: coords={tuple(raster['xy'])!r}.")
            planar, crs = cls(columns, False, raster["crs"]), raster["crs"] and _crs(raster["crs"])
            lonlat = raster["degrees"] or None if lonlat is None else lonlat
        else:
            planar = cls(columns)
        values, as_declared = planar.raw(table), lonlat is False
        if crs:
            lonlat = crs.is_geographic and not (as_declared and not planar.from_geometry)
        if lonlat is None and _looks_like_degrees(planar.names, values):
            warn(
                f"The coordinates {planar.names!r} look like degrees, and are taken as planar. Pass lonlat=True "
                "(longitude first) to project them to kilometres, or lonlat=False if they are planar."
            )
        if not lonlat:
            wanted = crs and crs.is_projected and reproject and not as_declared and not first_rules()
            return planar._at_true_scale(values) if wanted else planar
        if len(planar.names) != 2 or _LATITUDE.search(str(planar.names[0])):
            raise InputError(f"lonlat=True needs coords=(longitude, latitude), not {planar.names!r}.")
        if not first_rules():
            corners = table.geometry.get_coordinates()["x"].to_numpy() if planar.from_geometry else values[:, 0]
            planar = replace(planar, west=_seam(corners))
        return replace(planar, centre=_centre(planar.raw(table)))

    def _at_true_scale(self, values: Array) -> "Coordinates":
        """The same, reprojected if the CRS stretches short distances among these places more than ours would."""
        assert self.crs is not None
        sample = np.unique(values, axis=0)
        sample, metres = sample[:: 1 + len(sample) // 500], _crs(self.crs).axis_info[0].unit_conversion_factor
        degrees = _moved(sample, self.crs, "EPSG:4326")
        if not np.isfinite(degrees).all():
            return self
        ours, own, new = replace(self, centre=_centre(degrees), per_km=1000 / metres), [], []
        for step in 100 / metres * np.array([[1, 0], [0, 1], [0.6, 0.8], [0.8, -0.6]]):
            chord = _unit_vectors(_moved(sample + step, self.crs, "EPSG:4326")) - _unit_vectors(degrees)
            true = 1000 * _EARTH_RADIUS_KM * np.linalg.norm(chord, axis=1)
            own.append(100 / true)
            new.append(metres * np.linalg.norm(ours._on_plane(sample + step) - ours._on_plane(sample), axis=1) / true)
        theirs, mine = (np.abs(np.log(scales)).max() for scales in (own, new))
        return ours if theirs > max(_MOST_DISTORTION, 1.5 * mine) else self

    @property
    def in_degrees(self) -> bool:
        """Whether the user's coordinates are longitude and latitude."""
        return self.centre is not None and self.per_km is None

    @property
    def unit(self) -> str:
        """The unit of distance, as far as it is known."""
        declared = re.findall(r'CS\[Cartesian.*?LENGTHUNIT\["([^"]+)"', self.crs or "", re.DOTALL)  # not the height's
        return "km" if self.in_degrees else declared[0] if declared else f"units of {self.names[0]}"

    @property
    def raw_axis_labels(self) -> tuple[str, ...]:
        """Labels for plots of `raw`'s result."""
        if self.in_degrees:
            return ("Longitude (°)", "Latitude (°)")
        return tuple(f"{name} ({self.unit})" if self.crs else str(name) for name in self.names)

    def raw(self, table: pd.DataFrame) -> Array:
        """Positions in the user's coordinates, (row, axis). Longitudes run on across the edge of the map."""
        return self._positions(table, self.unwrapped)

    def given(self, table: pd.DataFrame) -> Array:
        """The same with longitudes as the user wrote them, for tables of results."""
        return self._positions(table, lambda points: points)

    def _positions(self, table: pd.DataFrame, adjust: Callable[[Array], Array]) -> Array:
        own = self.crs or ("EPSG:4326" if self.in_degrees else None)
        if has_geometry(table) and (self.from_geometry or (self.crs and not set(self.names) <= set(table.columns))):
            import shapely

            geometry = table.geometry
            reject_rows(table, geometry.isna() | geometry.is_empty, "The geometry is missing")
            geometry = geometry.to_crs(self.crs) if self.crs and geometry.crs else geometry
            return shapely.get_coordinates(shapely.centroid(shapely.transform(geometry.to_numpy(), adjust)))
        raster, columns = raster_of(table), self.names
        if not (raster and raster["xy"] and len(columns) == 2):
            return adjust(np.column_stack([numbers(table, name) for name in columns]))
        theirs = raster["crs"] or ("EPSG:4326" if raster["degrees"] else None)
        has_its_own = set(columns) <= set(table.columns) and not raster.get("curved")  # whose x and y only count cells
        if own and theirs and (set(columns) == set(raster["xy"]) or not has_its_own):
            points = np.column_stack([numbers(table, name) for name in raster["xy"]])
            return adjust(points if own == theirs else _moved(points, theirs, own))
        return adjust(np.column_stack([numbers(table, name) for name in columns]))

    def unwrapped(self, points: Array) -> Array:
        if self.west is None:
            return points
        turns = np.where(np.abs(points[:, 0]) <= 360, np.floor((points[:, 0] - self.west) / 360), 0)
        return points - 360 * np.outer(turns, [1, 0])

    def read(self, table: pd.DataFrame) -> Array:
        """Positions on the model's plane, (row, axis)."""
        values = self.raw(table)
        if self.in_degrees:
            in_window = self.west is not None and (values[:, 0] - self.west) // 360 == 0
            outside = ~((np.abs(values[:, 0]) <= 360) | in_window) | (np.abs(values[:, 1]) > 90)
            reject_rows(table, outside, f"The coordinates {self.names!r} are not a longitude and a latitude")
        return self._on_plane(values)

    def _on_plane(self, values: Array) -> Array:
        if self.centre is None:
            return values
        degrees = values if self.in_degrees else _moved(values, self.crs, "EPSG:4326")
        east, north, up = (_unit_vectors(degrees) @ _local_axes(self.centre).T).T
        angle = np.arctan2(np.hypot(east, north), up)
        return self._radius * np.column_stack([east, north]) / np.sinc(angle / np.pi)[:, None]

    @property
    def _radius(self) -> float:
        return _EARTH_RADIUS_KM * (self.per_km or 1)

    def columns(self, points: Array) -> dict[str, Any]:
        """The user's coordinate columns for points on the model's plane: the inverse of `read`."""
        if self.centre is not None:
            angle = np.linalg.norm(points, axis=1) / self._radius
            local = np.column_stack([points / self._radius * np.sinc(angle / np.pi)[:, None], np.cos(angle)])
            x, y, z = (local @ _local_axes(self.centre)).T
            points = np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))
            points = points if self.in_degrees else _moved(points, "EPSG:4326", self.crs)
        return dict(zip(self.names, points.T, strict=True))


def _crs(text: str) -> Any:
    return need("pyproj", "A coordinate reference system").CRS(text)


@lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Any:
    return need("pyproj", "A coordinate reference system").Transformer.from_crs(source, target, always_xy=True)


def _moved(points: Array, source: Any, target: Any) -> Array:
    return np.column_stack(_transformer(source, target).transform(points[:, 0].tolist(), points[:, 1].tolist()))


def _centre(degrees: Array) -> tuple[float, float]:
    x, y, z = np.unique(_unit_vectors(degrees), axis=0).mean(axis=0)
    return float(np.degrees(np.arctan2(y, x))), float(np.degrees(np.arctan2(z, np.hypot(x, y))))


def _seam(longitudes: Array) -> float:
    """The middle of the widest gap between longitudes; of the gap at the map's own edge, if that is about as wide."""
    ordered = np.unique(longitudes)
    if len(ordered) > 1 and np.diff(ordered).max() > 1.01 * (360 - np.ptp(ordered)) + 1e-9 and np.ptp(ordered) <= 360:
        widest = np.diff(ordered).argmax()
        middle = ordered[widest : widest + 2].mean()
        if np.diff(ordered)[widest] > 1.5 * np.median(np.diff(ordered)) or len(ordered) < 4:  # else all round the globe
            return float(middle if ordered[0] < 0 else middle - 360)
    return float((ordered[0] + ordered[-1]) / 2 - 180) - 1e-9


def _warn_of_heights(geometry: Any) -> None:
    if geometry.has_z.any() and geometry.get_coordinates(include_z=True)["z"].nunique() > 1:
        warn(
            "The geometry has a third coordinate, which is left out: distances are horizontal. For depth or height "
            "to count, make it a column (table.geometry.z) and a term of the formula."
        )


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
