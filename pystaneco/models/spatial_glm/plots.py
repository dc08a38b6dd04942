"""Maps, effect curves, the index and residuals."""

import numpy as np
import pandas as pd
import plotnine as p9
from scipy.special import ndtri

from pystaneco.arrays import Array
from pystaneco.core.maps import Map, draw_map, grid_near, is_scattered, on_map, sequential_fill
from pystaneco.core.plots import BLUE, diverging_fill, in_order, theme
from pystaneco.geometry.mesh import Mesh, locate
from pystaneco.inputs.coordinates import Coordinates
from pystaneco.models.spatial_glm.data import Survey
from pystaneco.models.spatial_glm.places import OnMesh


def value_map(survey: Survey, table: pd.DataFrame, values: pd.DataFrame, title: str, scale: str) -> p9.ggplot:
    """A panel for each column of `values` and each period. `scale` is "diverging", or the link."""
    assert survey.coordinates is not None
    timed = survey.times if survey.times and survey.times.name in table else None
    steps = timed.steps(table) if timed else np.zeros(len(table))
    order = np.argsort(steps, kind="stable")
    times = timed.labels(steps[order]).astype(str) if timed else [""] * len(table)
    parts = values.columns if values.shape[1] > 1 else [""]
    numbers, panels = values.to_numpy()[order].T.ravel(), [f"{part} {time}".strip() for part in parts for time in times]
    trans = "log10" if scale == "log" and numbers.max() > 30 * numbers.min() > 0 else "identity"
    fill = diverging_fill(title) if scale == "diverging" else sequential_fill(title, trans=trans)
    cells = pd.DataFrame({"place": np.tile(order, len(parts)), "value": numbers, "panel": panels})
    return draw_map(survey.coordinates, table, cells, fill)


def around_the_data(survey: Survey, lasting: bool) -> pd.DataFrame:
    """A grid within the mesh; or the data's own places, if they are areas or a grid."""
    coordinates, places = survey.coordinates, survey.places
    assert coordinates is not None
    if not (isinstance(places, OnMesh) and is_scattered(coordinates, survey.table)):
        return survey.table
    grid = grid_near(coordinates, survey.table, 50 if survey.times and not lasting else 90)
    return grid[locate(places.mesh, coordinates.read(grid))[1].min(axis=1) >= 0]


def mesh_map(mesh: Mesh, coordinates: Coordinates, rows: pd.DataFrame) -> p9.ggplot:
    sides = np.unique(np.sort(mesh.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1), axis=0)
    nodes = coordinates.raw(pd.DataFrame(coordinates.columns(mesh.nodes)))
    segments = pd.DataFrame(nodes[sides].reshape(-1, 4), columns=["x", "y", "xend", "yend"])
    figure = (
        Map(pd.DataFrame(np.unique(coordinates.raw(rows), axis=0), columns=["x", "y"]), p9.aes("x", "y"))
        + p9.geom_segment(p9.aes(xend="xend", yend="yend"), segments, color="grey", size=0.2)
        + p9.geom_point(color=BLUE, size=1.2, stroke=0)
        + p9.labs(subtitle=f"{len(mesh.nodes):,} nodes")
    )
    return on_map(figure, coordinates, np.array([nodes.min(axis=0), nodes.max(axis=0)]).T)


def curves(tables: dict[str, pd.DataFrame], link: str) -> p9.ggplot:
    """Each table has the variable first, and then the summary's columns."""
    table = pd.concat([each.set_axis(["x", *each.columns[1:]], axis=1).assign(panel=t) for t, each in tables.items()])
    return (
        p9.ggplot(table.assign(panel=in_order(table["panel"])), p9.aes("x", "estimate"))
        + p9.geom_ribbon(p9.aes(ymin="lower", ymax="upper"), fill=BLUE, alpha=0.25)
        + p9.geom_line(color=BLUE)
        + p9.facet_wrap("panel", scales="free", ncol=2)
        + p9.labs(x="The variable", y=f"Effect on the {link} scale")
        + theme(7, 1.5 + 2.5 * -(-len(tables) // 2))
    )


def index(table: pd.DataFrame, response: str, level: float) -> p9.ggplot:
    times = table.index if table.index.dtype.kind in "iufM" else in_order(table.index)
    return (
        p9.ggplot(table.reset_index(drop=True).assign(time=times), p9.aes("time", "estimate"))
        + p9.geom_pointrange(p9.aes(ymin="lower", ymax="upper"), color=BLUE)
        + p9.expand_limits(y=0)
        + p9.labs(x=table.index.name or "", y=f"Total of {response} × area", subtitle=f"With {level:.0%} intervals")
        + theme(7, 4)
    )


def residuals(values: Array) -> p9.ggplot:
    values = np.sort(values[~np.isnan(values)])
    table = pd.DataFrame({"expected": ndtri((np.arange(len(values)) + 0.5) / len(values)), "found": values})
    return (
        p9.ggplot(table.iloc[:: 1 + len(table) // 5000], p9.aes("expected", "found"))
        + p9.geom_abline(color="grey")
        + p9.geom_point(color=BLUE, size=1.5, stroke=0)
        + p9.labs(x="Normal quantile", y="Quantile residual")
        + theme(5, 4.5)
    )
