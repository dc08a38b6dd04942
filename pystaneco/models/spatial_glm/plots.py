"""Maps, effect curves, the index and residuals."""

import numpy as np
import pandas as pd
import plotnine as p9
from scipy.special import ndtri

from pystaneco.arrays import Array
from pystaneco.core.plots import BLUE, diverging_fill, in_order, theme
from pystaneco.geometry.graphs import grid_lattice
from pystaneco.geometry.mesh import Mesh


def value_map(
    points: Array, values: Array, panels: pd.Index, axes: tuple[str, ...], title: str, scale: str
) -> p9.ggplot:
    """Tiles for a grid, and otherwise dots. `scale` is "diverging", "log" or "plain"."""
    points = np.pad(points, [(0, 0), (0, 2 - points.shape[1])])
    table = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "value": values, "panel": in_order(panels)})
    count, tiled = table["panel"].nunique(), len(np.unique(points, axis=0)) > 50 and grid_lattice(points) is not None
    columns = int(np.ceil(np.sqrt(count)))
    trans = "log10" if scale == "log" and values.max() > 30 * values.min() > 0 else "identity"
    dots = p9.geom_point(size=np.clip(45 / np.sqrt(len(table)), 1, 3.5), stroke=0.1, color="grey")
    figure = (
        p9.ggplot(table, p9.aes("x", "y", fill="value"))
        + (p9.geom_tile() if tiled else dots)
        + (diverging_fill(title) if scale == "diverging" else p9.scale_fill_cmap("viridis", name=title, trans=trans))
        + p9.coord_equal()
        + p9.labs(x=axes[0], y=axes[1] if len(axes) > 1 else "")
        + theme(8 if count > 1 else 7, 5.5 if count == 1 else 1 + 6 / columns * -(-count // columns))
    )
    return figure + p9.facet_wrap("panel", ncol=columns) if count > 1 else figure


def mesh_map(mesh: Mesh, points: Array, axes: tuple[str, ...]) -> p9.ggplot:
    sides = np.unique(np.sort(mesh.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1), axis=0)
    segments = pd.DataFrame(mesh.nodes[sides].reshape(-1, 4), columns=["x", "y", "xend", "yend"])
    return (
        p9.ggplot(pd.DataFrame(np.unique(points, axis=0), columns=["x", "y"]), p9.aes("x", "y"))
        + p9.geom_segment(p9.aes(xend="xend", yend="yend"), segments, color="grey", size=0.2)
        + p9.geom_point(color=BLUE, size=1.2, stroke=0)
        + p9.coord_equal()
        + p9.labs(x=axes[0], y=axes[1], subtitle=f"{len(mesh.nodes):,} nodes")
        + theme(7, 6)
    )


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
