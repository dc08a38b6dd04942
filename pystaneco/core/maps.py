"""Maps, for every model: in the user's coordinates, with areas drawn as areas and grids as cells."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9
from mizani.breaks import breaks_extended
from scipy.spatial import KDTree

from pystaneco.arrays import Array
from pystaneco.core.plots import BLUE, in_order, plain_numbers, theme, wrapped
from pystaneco.errors import InputError
from pystaneco.geometry.graphs import grid_lattice
from pystaneco.inputs.coordinates import Coordinates, has_geometry
from pystaneco.inputs.extras import need
from pystaneco.inputs.neighbours import has_polygons
from pystaneco.inputs.tables import as_table

_MOST_PIXELS = 200_000  # in all panels
_MISSING = "#DDDDDD"


class Map(p9.ggplot):
    """A figure whose axes are the user's coordinates, so that an outline can be added to it."""

    positions: Coordinates
    window: Array
    """The (lower, upper) ends of both axes."""


def sequential_fill(name: str, colours: str = "viridis", **options: Any) -> Any:
    logged: dict[str, Any] = {"breaks": _log_ticks} if options.get("trans") == "log10" else {}
    return p9.scale_fill_cmap(colours, name=name, na_value=_MISSING, labels=plain_numbers, **logged | options)


def mean_title(response: str, value: str) -> str:
    """For the legend of a column of a prediction."""
    which = {"sd": "Standard deviation", "lower": "Lower limit", "upper": "Upper limit"}
    return f"{which[value]} of\nthe mean {response}" if value in which else f"Mean {response}"


def _log_ticks(limits: tuple[float, float]) -> Array:
    """Round numbers from near one end of a logarithmic scale to near the other."""
    powers = 10.0 ** np.arange(np.floor(np.log10(limits[0])), np.ceil(np.log10(limits[1])) + 1)
    for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
        ticks = np.outer(powers, steps).ravel()
        if len(ticks := ticks[(ticks >= limits[0]) & (ticks <= limits[1])]) <= 6:
            break
    return ticks[:: max(1, -(-len(ticks) // 6))]


def by_panel(panels: Mapping[str, Any]) -> pd.DataFrame:
    """The table that `draw_map` takes, from each panel's value at every place."""
    tables = [pd.DataFrame({"value": np.asarray(values), "panel": name}) for name, values in panels.items()]
    return pd.concat(tables).reset_index(names="place")


def draw_map(
    coordinates: Coordinates,
    places: pd.DataFrame,
    values: pd.DataFrame,
    fill: Any,
    filled: bool = False,
    samples: pd.DataFrame | None = None,
) -> p9.ggplot:
    """Polygons as they are, a grid as cells, and other places as dots. Along a line, values are heights.

    Args:
        places: Rows of a user's table.
        values: Each `value` and its `place`, a position among those rows; with its `panel`, or `row` and `column`.
        filled: Whether the values are of a surface, so that scattered places colour all that is nearest to them.
        samples: Rows to mark with dots, each in its `panel` if they have one.
    """
    if coordinates.in_degrees and coordinates.centre and np.ptp(coordinates.raw(places)[:, 0]) > 180:
        coordinates = replace(coordinates, west=coordinates.west or coordinates.centre[0] - 180)  # format 1 has none
    points, facets = coordinates.raw(places), [name for name in ("panel", "row", "column") if name in values]
    table = values.assign(**{name: in_order(values[name]) for name in facets}).reset_index(drop=True)
    table = table.assign(x=points[table["place"], 0], y=points[table["place"], -1])
    if points.shape[1] == 1:
        line = p9.ggplot(table, p9.aes("x", "value")) + p9.geom_point(color=BLUE, na_rm=True)
        return _framed(line, table, 0.6) + p9.labs(x=coordinates.raw_axis_labels[0], y=fill.name)
    if has_polygons(places) and _lie_at(shapes := _shapes(coordinates, places.geometry), points):
        table = need("geopandas", "A map of areas").GeoDataFrame(table, geometry=shapes[table["place"]])
        marks, window = p9.geom_map(color="none"), table.total_bounds.reshape(2, 2).T
    else:
        table, marks, window = _marks(table, points, _stretch(coordinates), filled)
    figure = Map(table, p9.aes(fill="value")) + marks + fill
    if samples is not None:
        dots = samples.reindex(columns=[name for name in facets if name in samples]).reset_index(drop=True)
        dots = dots.astype({name: table[name].dtype for name in dots}).join(_frame(coordinates.raw(samples))).dropna()
        dots = dots[dots["x"].between(*window[0]) & dots["y"].between(*window[1])]
        size = min(1.3, 18 / len(samples) ** 0.5)
        figure += [p9.geom_point(p9.aes("x", "y"), dots, inherit_aes=False, size=size, stroke=size / 5, fill="white")]
        figure += p9.labs(caption="White dots: the samples.")
    return on_map(figure, coordinates, window)


def on_map(figure: Any, coordinates: Coordinates, window: Array) -> Map:
    """Give a figure in the user's coordinates a map's axes, true shape and size. `window` is (axis, end)."""
    figure.positions, figure.window = coordinates, window
    spans, labels = np.ptp(window, axis=1), coordinates.raw_axis_labels
    aspect = float(np.clip(_stretch(coordinates) * spans[1] / (spans[0] or 1), 0.25, 2))
    framed = _framed(figure, figure.data, aspect) + p9.coord_fixed(_stretch(coordinates))
    return framed + p9.labs(x=labels[0], y=labels[1]) + p9.theme(panel_grid=p9.element_blank())


def grid_near(coordinates: Coordinates, rows: pd.DataFrame, side: int = 90) -> pd.DataFrame:
    """A grid in the user's coordinates, over these rows and their surroundings, to draw a surface on."""
    cells = _cells_near(coordinates.raw(rows), _stretch(coordinates), side, 1)[0]
    cells = cells[np.abs(cells[:, 1]) <= 90] if coordinates.in_degrees else cells
    return pd.DataFrame(cells, columns=list(coordinates.names))


def is_scattered(coordinates: Coordinates, rows: pd.DataFrame) -> bool:
    """Whether rows are points on a plane that make no grid."""
    points = np.unique(coordinates.raw(rows), axis=0)
    return points.shape[1] == 2 and not has_polygons(rows) and _grid_edges(points) is None


def with_outline(figure: p9.ggplot, outline: Any) -> p9.ggplot:
    """A map with the borders of some shapes, or with a path through some points."""
    if not isinstance(figure, Map):
        raise InputError("outline= goes with a map, and this plot is not one.")
    coordinates, source = figure.positions, as_table(outline) if isinstance(outline, str | PathLike) else outline
    if hasattr(source, "geom_type") or (isinstance(source, pd.DataFrame) and has_geometry(source)):
        shapely = need("shapely", "An outline of shapes")
        parts = shapely.get_parts(_shapes(coordinates, getattr(source, "geometry", source)))
        lines = np.append(shapely.get_rings(parts), parts[shapely.get_dimensions(parts) == 1])
        points, line = shapely.get_coordinates(lines, return_index=True)
    else:
        points = coordinates.raw(source) if isinstance(source, pd.DataFrame) else np.asarray(source, dtype=float)
        line = np.zeros(len(points))
    if points.ndim != 2 or points.shape[1] != 2 or len(points) < 2:
        raise InputError("outline= takes polygons or lines, a file of them, or the points of one path.")
    if (points.min(axis=0) > figure.window[:, 1]).any() or (points.max(axis=0) < figure.window[:, 0]).any():
        raise InputError("The outline lies outside the map. Give it in the units of coords=, or give both a CRS.")
    border, drawn = _frame(points).assign(line=line), p9.aes("x", "y", group="line")
    path: list[Any] = [  # the white keeps it visible on dark colours
        p9.geom_path(drawn, border, inherit_aes=False, color=colour, size=size)
        for colour, size in (("white", 0.7), ("black", 0.3))
    ]
    whole = np.quantile(np.vstack([points, figure.window.T]), [0, 1], axis=0).T
    fits = (np.ptp(whole, axis=1) <= 2 * np.ptp(figure.window, axis=1)).all()  # a continent's border would dwarf a site
    across, up = map(tuple, whole if fits else figure.window)
    return figure + path + p9.coord_fixed(_stretch(coordinates), xlim=across, ylim=up)


def _frame(points: Array) -> pd.DataFrame:
    return pd.DataFrame(points, columns=["x", "y"])


def _stretch(coordinates: Coordinates) -> float:
    """How much longer a unit of y is than one of x."""
    return (
        1 / max(np.cos(np.radians(coordinates.centre[1])), 0.2) if coordinates.centre and coordinates.in_degrees else 1
    )


def _shapes(coordinates: Coordinates, geometry: Any) -> Array:
    own = coordinates.crs or ("EPSG:4326" if coordinates.in_degrees else None)
    shapes = geometry.to_crs(own) if own and getattr(geometry, "crs", None) else geometry
    return need("shapely", "A map of shapes").transform(np.array(shapes, dtype=object, ndmin=1), coordinates.unwrapped)


def _lie_at(shapes: Array, points: Array) -> bool:
    """Whether shapes are in the units of these points, which may come from other columns."""
    bounds = need("shapely", "A map of shapes").bounds(shapes)
    reach = bounds[:, 2:] - bounds[:, :2]
    return bool(np.mean((points >= bounds[:, :2] - reach) & (points <= bounds[:, 2:] + reach)) > 0.9)


def _marks(table: pd.DataFrame, points: Array, stretch: float, filled: bool) -> tuple[pd.DataFrame, Any, Array]:
    """The table to draw, its layer, and the window."""
    distinct, place = np.unique(points, axis=0, return_inverse=True)
    at = place.ravel()[table["place"]]
    if (edges := _grid_edges(distinct)) is None and filled and len(distinct) > 3:
        side = int(min(240, np.sqrt(_MOST_PIXELS * len(points) / len(table))))
        cells, nearest = _cells_near(distinct, stretch, side, 0.75)
        table = table.assign(at=at).merge(pd.DataFrame({"at": nearest, "cell": np.arange(len(cells))}), on="at")
        distinct, at, edges = cells, table["cell"].to_numpy(), np.hstack([cell_edges(axis) for axis in cells.T])
    if edges is None:
        size = float(np.clip(80 / np.sqrt(len(table)), 1, 3.5))
        dots = p9.geom_point(p9.aes("x", "y"), size=size, stroke=size / 25, color="#555555")
        return table, dots, np.array([distinct.min(axis=0), distinct.max(axis=0)]).T
    table = table.assign(**dict(zip(("left", "right", "bottom", "top"), edges[at].T, strict=True)))
    marks = _Cells(p9.aes(xmin="left", xmax="right", ymin="bottom", ymax="top"))
    return table, marks, np.array([edges[:, ::2].min(axis=0), edges[:, 1::2].max(axis=0)]).T


class _Cells(p9.geom_rect):
    """Rectangles as one collection with no seams. plotnine's own take a millisecond each."""

    def draw_panel(self, data: pd.DataFrame, panel_params: Any, coord: Any, ax: Any, **_: Any) -> None:
        from matplotlib.collections import PolyCollection

        corners = data[["xmin", "ymin", "xmin", "ymax", "xmax", "ymax", "xmax", "ymin"]].to_numpy().reshape(-1, 4, 2)
        look = {"facecolors": data["fill"].to_numpy(), "linewidths": 0, "antialiased": False, "rasterized": True}
        ax.add_collection(PolyCollection(corners, zorder=0.9, **look), autolim=False)


def _grid_edges(points: Array) -> Array | None:
    """Each distinct point's cell (left, right, bottom, top), if they make a grid along the axes."""
    counts = [len(np.unique(axis)) for axis in points.T]
    if min(counts) < 2 or len(points) < 4:
        return None
    if len(points) > 0.9 * np.prod(counts):
        return np.hstack([cell_edges(axis) for axis in points.T])
    if len(points) < 12 or (steps := grid_lattice(points)) is None or not steps.max(axis=0).all():
        return None
    spacing = np.ptp(points, axis=0) / steps.max(axis=0)
    centres = points.min(axis=0) + steps * spacing
    return np.stack([centres - spacing / 2, centres + spacing / 2], axis=2).reshape(-1, 4)


def cell_edges(positions: Array) -> Array:
    """For each position along an axis, the points halfway to its neighbours. A long gap is left open."""
    distinct, rank = np.unique(positions, return_inverse=True)
    gaps = np.diff(distinct) if len(distinct) > 1 else np.ones(1)
    halves = np.pad(np.where(gaps > 4 * np.median(gaps), np.median(gaps), gaps), 1, "edge") / 2
    return np.column_stack([positions - halves[rank], positions + halves[rank + 1]])


def _cells_near(points: Array, stretch: float, side: int, reach: float) -> tuple[Array, Array]:
    """Square cells within `reach` of the points' wider gaps from any of them, and the nearest point to each."""
    true = points * [1, stretch]
    distinct = np.unique(true, axis=0)
    width = (float(np.ptp(true, axis=0).max()) or 1) / side
    gaps = KDTree(distinct).query(distinct, min(4, len(distinct)))[0].reshape(len(distinct), -1)[:, -1]
    radius = float(np.clip(reach * np.quantile(gaps, 0.9), 2 * width, side * width / 4))
    axes = [np.arange(axis.min() - radius, axis.max() + radius, width) for axis in true.T]
    cells = np.column_stack([axis.ravel() for axis in np.meshgrid(*axes)])
    distances, nearest = KDTree(true).query(cells)
    return cells[distances < radius] / [1, stretch], nearest[distances < radius]


def _framed(figure: Any, table: Any, aspect: float) -> Any:
    """Panels of this height over width, with as many ticks, and as long titles, as they have room for."""
    down, across = (table[name].nunique() if name in table else 1 for name in ("row", "column"))
    if "panel" in table:
        across = int(np.clip(np.round(np.sqrt(1.5 * aspect * table["panel"].nunique())), 1, table["panel"].nunique()))
        if (across, table["panel"].nunique()) == (2, 3):  # which would leave a hole
            across = 1 if aspect < 0.7 else 3
        down = -(-table["panel"].nunique() // across)
    width = max(min(8 / across, 5.5, 5.5 / aspect), 1.3)

    if "row" in table:
        titles: Any = p9.labeller(wrapped(width * aspect), wrapped(width))
        figure += p9.facet_grid("row", "column", labeller=titles)
    elif "panel" in table and any(table["panel"].cat.categories):
        figure += p9.facet_wrap("panel", ncol=across, labeller=wrapped(width))
    return (
        figure
        + p9.scale_x_continuous(breaks=_ticks(width / 1.1), labels=plain_numbers)
        + p9.scale_y_continuous(breaks=_ticks(width * aspect / 0.7), labels=plain_numbers)
        + theme(min(24, 2.4 + width * across), min(24, 0.9 + (0.25 + width * aspect) * down))
    )


def _ticks(room: float) -> Any:
    def breaks(limits: tuple[float, float]) -> Array:
        margin, most = 0.06 * (limits[1] - limits[0]), max(2, int(room))
        found = np.asarray(breaks_extended(n=most + 1)(limits))
        found = found[(found > limits[0] + margin) & (found < limits[1] - margin)]
        return found[:: -(-len(found) // most)] if len(found) else np.array([float(f"{np.mean(limits):.6g}")])

    return breaks
