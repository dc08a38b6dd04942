"""What a mean or a total is taken over: rows as they are given, or polygons, which are integrated."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.inputs.checks import complete_rows, listing, names, numbers, reject_rows, require_columns
from pystaneco.inputs.coordinates import Coordinates, has_geometry
from pystaneco.models.spatial_linear.data import Survey

_NODES, _MOST_NODES = 1000, 4000


class Region(NamedTuple):
    """Rows, what each contributes, and whether each is one observation and so has noise of its own."""

    rows: pd.DataFrame
    shares: Array
    observed: Array

    def less(self, other: "Region") -> "Region":
        rows = pd.concat([self.rows, other.rows])
        return Region(rows, np.append(self.shares, -other.shares), np.append(self.observed, other.observed))


def split(table: pd.DataFrame, by: Any, weights: Any) -> tuple[pd.Index | None, Iterator[tuple[pd.DataFrame, Any]]]:
    """The labels that `by` gives, in the order of their first rows; and each one's rows and weights."""
    if not isinstance(weights, str) and np.ndim(weights) and np.shape(weights) != (len(table),):
        raise InputError(f"weights must have one value for each of the block's {len(table):,} rows.")
    if not (columns := list(names(by))):
        return None, iter([(table, weights)])
    codes, labels = pd.MultiIndex.from_frame(pd.DataFrame(complete_rows(table, columns)[columns])).factorize()
    labels = labels.set_names(columns)
    each = (
        (table[codes == code], np.asarray(weights)[codes == code] if np.ndim(weights) else weights)
        for code in range(len(labels))
    )
    return labels if len(columns) > 1 else labels.get_level_values(0), each


def region(survey: Survey, table: pd.DataFrame, weights: Any, total: bool, grid: pd.DataFrame | None) -> Region:
    """Without `weights`, rows count equally, and polygons by their areas."""
    located = survey.coordinates
    by_columns = located is None or (not located.from_geometry and set(located.names) <= set(table.columns))
    flat = table.geom_type.isin(["Polygon", "MultiPolygon"]).to_numpy() if has_geometry(table) else np.zeros(1, bool)
    if survey.areas or not flat.any() or (by_columns and grid is None):
        if grid is not None:
            raise InputError("grid= gives the covariates within polygons, for a model of points with coordinates.")
        return Region(table, _shares(table, weights, total), np.ones(len(table), bool))
    if located is None or len(located.names) < 2:
        raise InputError("A mean over polygons needs a model with two coordinates.")
    reject_rows(table, ~flat, "Among polygons, the geometry is not one")
    import shapely

    shapes = _on_plane(table, located)
    areas = shapely.area(shapes)
    reject_rows(table, ~(areas > 0), "The polygon has no area")
    shares = _shares(table, areas if weights is None else weights, total)
    covariates = _Covariates(survey, table, grid)
    count = np.clip(areas.sum() / covariates.spacing**2, _NODES, _MOST_NODES)
    nodes = [quadrature(shape, count * share / shares.sum()) for shape, share in zip(shapes, shares, strict=True)]
    owner = np.repeat(np.arange(len(table)), [len(each) for each in nodes])
    points, sizes = np.hsplit(np.vstack(nodes), [2])
    shares = sizes[:, 0] * (shares / areas)[owner]
    rows = _placed(covariates.at(points, owner, shares), located.columns(points), located)
    return Region(rows, shares, np.zeros(len(rows), bool))


def quadrature(shape: Any, count: float) -> Array:
    """The centroid and area, (piece, 3), of about `count` pieces that a grid cuts a shape into."""
    import shapely

    spacing, pieces = np.sqrt(shape.area / max(count, 1e-9)), []
    for part in shapely.get_parts(shapely.get_parts(shape)):
        if part.area <= 2 * spacing**2:
            pieces.append([part])
            continue
        low, high = np.reshape(part.bounds, (2, 2))
        step = max(spacing, np.sqrt(np.prod(high - low) / 1e5))  # a thin shape fills little of its box
        x, y = (np.linspace(a, b, 1 + int(np.ceil((b - a) / step))) for a, b in zip(low, high, strict=True))
        cells = shapely.box(x[:-1, None], y[:-1], x[1:, None], y[1:]).ravel()
        shapely.prepare(part)
        cells = cells[shapely.intersects(part, cells)]
        edge = ~shapely.covers(part, cells)
        cells[edge] = shapely.intersection(cells[edge], part)
        pieces.append(list(cells))
    kept = [piece for part in pieces for piece in part if piece.area > 0]
    return np.column_stack([shapely.get_coordinates(shapely.centroid(kept)), shapely.area(kept)])


def _shares(table: pd.DataFrame, weights: Any, total: bool) -> Array:
    if not isinstance(weights, str):
        table = pd.DataFrame({"weights": 1.0 if weights is None else np.asarray(weights)}, index=table.index)
    values = numbers(table, weights if isinstance(weights, str) else "weights")
    reject_rows(table, values < 0, "The weight is negative")
    if not values.any():
        raise InputError("The weights are all zero.")
    return values if total else values / values.sum()


def _on_plane(table: pd.DataFrame, located: Coordinates) -> Array:
    import shapely

    def project(points: Array) -> Array:
        columns = dict(zip(located.names, points.T, strict=True))
        return located.read(_placed(pd.DataFrame(index=range(len(points))), columns, located))

    geometry, own = table.geometry, located.crs or ("EPSG:4326" if located.in_degrees else None)
    if not own and geometry.crs and geometry.crs.is_geographic:
        raise InputError("The polygons are in degrees, and the model's coordinates are planar. Use to_crs() on them.")
    if located.centre is not None or (own and geometry.crs and geometry.crs != own):  # straight edges will bend
        geometry = geometry.segmentize(np.maximum(shapely.length(geometry.to_numpy()) / 200, 1e-12))
    geometry = geometry.to_crs(own) if own and geometry.crs else geometry
    return shapely.make_valid(shapely.transform(geometry.to_numpy(), project))


def _placed(rows: pd.DataFrame, columns: dict[str, Array], located: Coordinates) -> pd.DataFrame:
    """The rows at these coordinates, in the form that the model reads."""
    if not located.from_geometry:
        return rows.assign(**columns)
    import geopandas

    return geopandas.GeoDataFrame(rows, geometry=geopandas.points_from_xy(*columns.values()), crs=located.crs)


class _Covariates:
    """The model's columns within some polygons: from a grid's nearest cell, or else from the polygon's own row."""

    def __init__(self, survey: Survey, table: pd.DataFrame, grid: pd.DataFrame | None) -> None:
        located = survey.coordinates
        assert located is not None
        given = () if located.from_geometry else located.names
        needed = [name for name in survey.needed_columns if name not in given]
        wanted = list(dict.fromkeys([*needed, *survey.group_columns]))
        gridded = [name for name in wanted if grid is not None and name in grid]
        own = [name for name in wanted if name not in gridded and (name in table or name in table.index.names)]
        if absent := [name for name in needed if name not in gridded + own]:
            raise InputError(
                f"A mean over polygons needs {listing(absent)} throughout them. Pass a grid or raster that has them as "
                "grid=, or give the polygons a column for any that is constant within each."
            )
        require_columns(table, own)
        self.table, self.spacing, self.cells = pd.DataFrame(table[own]), np.inf, None
        if grid is not None and gridded:
            grid = grid.dropna(subset=[name for name in gridded if name in needed])
            if len(grid) < 2:
                raise InputError(f"The grid has under two cells with all of {listing(gridded)}.")
            self.cells, self.tree = pd.DataFrame(grid[gridded]), KDTree(points := survey.points(grid))
            gaps = self.tree.query(points[:: 1 + len(points) // 2000], min(4, len(points)))[0]
            if not gaps[:, 1].all():
                raise InputError("The grid has several rows at one place. Pass those of one time or partition.")
            self.spacing = float(np.median(gaps[:, -1]))

    def at(self, points: Array, owner: Array, shares: Array) -> pd.DataFrame:
        rows = self.table.iloc[owner]
        if self.cells is None:
            return rows
        gap, nearest = self.tree.query(points)
        if (bare := shares[gap > 1.5 * self.spacing].sum() / shares.sum()) > 0.01:
            raise InputError(
                f"The grid has no covariates for {bare:.0%} of the polygons' area. Extend it, or clip the polygons."
            )
        return rows.assign(**{name: column.array.take(nearest) for name, column in self.cells.items()})
