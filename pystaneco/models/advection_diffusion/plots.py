"""Breakthrough curves, the coefficients and the mesh. The plots of fields are in `families/fields/plots.py`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9

from pystaneco.arrays import Array
from pystaneco.core.maps import Map, on_map
from pystaneco.core.plots import BLUE, ORANGE, in_order, interval_plot, theme
from pystaneco.core.summaries import COLUMNS
from pystaneco.errors import InputError
from pystaneco.families.fields.series import Rows
from pystaneco.inputs.checks import choice
from pystaneco.models.advection_diffusion.data import Problem

_CURVES = 6


def stations(problem: Problem, places: Any) -> Array:
    """The user's positions along a line, or a spread of the data's."""
    if places is None:
        own = problem.series.places[:, 0]
        return np.unique(own[np.linspace(0, len(own) - 1, _CURVES).round().astype(int)])
    if not np.size(places) or not problem.mesh.contains(places).all():
        raise InputError("places= must list one or more positions within the mesh.")
    return np.unique(np.asarray(places, float))


def breakthrough(problem: Problem, rows: Rows, table: pd.DataFrame, level: float) -> p9.ggplot:
    """A panel for each place, from upstream down."""
    series, seen = problem.series, problem.series.seen
    downstream = rows.points[:: problem.flow.direction if problem.flow else 1, 0]
    titles = {place: f"{series.coordinates.names[0]} = {place:.10g}" for place in downstream}

    def placed(values: pd.DataFrame, at: Rows) -> pd.DataFrame:
        title = pd.Categorical(pd.Series(at.points[at.place, 0]).map(titles), list(titles.values()))
        time = at.steps if series.times.kind == "label" else series.times.labels(at.steps)
        return values.assign(time=time, title=title).dropna(subset="title")

    columns = min(len(titles), 3)
    return (
        p9.ggplot(placed(table, rows), p9.aes("time", "estimate"))
        + p9.geom_ribbon(p9.aes(ymin="lower", ymax="upper"), fill=BLUE, alpha=0.25)
        + p9.geom_line(color=BLUE)
        + p9.geom_point(data=placed(pd.DataFrame({"estimate": series.y}), seen), color=ORANGE, size=1.5, stroke=0)
        + p9.facet_wrap("title", ncol=columns)
        + p9.labs(
            x=series.times.name,
            y=series.response.name,
            subtitle=f"The data, and the field with its {level:.0%} interval.",
        )
        + theme(2 + 2 * columns, 1.2 + 2 * -(-len(titles) // columns))
        + p9.theme(axis_text_x=p9.element_text(rotation=0 if series.times.kind in ("number", "label") else 45))
    )


def coefficients(problem: Problem, table: pd.DataFrame, level: float, truth: Mapping[str, Any] | None) -> p9.ggplot:
    """Bands along a line; on a plane, maps of those that vary, or else intervals."""
    table = table.set_axis(["label", *"xy"[: problem.mesh.nodes.shape[1]], *COLUMNS], axis=1)
    if problem.mesh.nodes.shape[1] == 1:
        return _bands(problem, table, level, truth or {})
    if truth:
        raise InputError("truth= is drawn only for a model on a line.")
    if problem.varying:
        return _maps(problem, table[table["label"].isin(list(problem.varying))], level)
    table = table.drop_duplicates("label")
    return interval_plot(table.set_index(_titles(problem, table["label"])), f"Estimate, with its {level:.0%} interval")


def mesh(problem: Problem) -> p9.ggplot:
    """The cells, and the places that have data."""
    nodes, places = (
        _on_page(points) for points in (problem.mesh.nodes, problem.series.places[problem.series.seen.place])
    )
    figure = (
        (Map if problem.mesh.nodes.shape[1] == 2 else p9.ggplot)(nodes, p9.aes("x", "y"))
        + p9.geom_polygon(
            p9.aes(group="cell"), _corners(problem.mesh.cells, nodes), fill="#F7F7F7", color="grey", size=0.3
        )
        + p9.geom_point(data=places.drop_duplicates(), color=ORANGE, size=1.8, stroke=0)
        + p9.geom_point(data=nodes, size=0.7, stroke=0)
        + p9.labs(subtitle="Black: nodes. Orange: places with data.", **_labels(problem))
    )
    if problem.mesh.nodes.shape[1] == 2:
        return _on_map(figure, problem)
    return figure + p9.scale_y_continuous(breaks=[]) + theme(7, 1.5)


def _bands(problem: Problem, table: pd.DataFrame, level: float, truth: Mapping[str, Any]) -> p9.ggplot:
    table = table.assign(title=in_order(_titles(problem, table["label"])), truth=np.nan)
    for label, values in truth.items():
        if np.shape(values) not in ((), (len(problem.mesh.nodes),)):
            raise InputError(f"The truth of {label!r} must be a number, or one for each of the mesh's nodes.")
        table.loc[table["label"] == choice(label, table["label"].unique(), "coefficient"), "truth"] = values
    figure = (
        p9.ggplot(table, p9.aes("x", "estimate"))
        + p9.geom_ribbon(p9.aes(ymin="lower", ymax="upper"), fill=BLUE, alpha=0.25)
        + p9.geom_line(color=BLUE)
        + p9.facet_wrap("title", ncol=1, scales="free_y")
        + p9.labs(x=_labels(problem)["x"], y=f"Estimate, with its {level:.0%} interval")
        + theme(7, 1 + 1.9 * table["label"].nunique())
    )
    if not truth:
        return figure
    known = p9.geom_line(p9.aes(y="truth"), table.dropna(subset="truth"), linetype="dashed")
    return figure + known + p9.labs(subtitle="Dashed: the truth.")


def _maps(problem: Problem, table: pd.DataFrame, level: float) -> p9.ggplot:
    """Coefficients have their own units, so each is coloured over its own span, which its title gives."""
    corners, panels = _corners(problem.mesh.cells, _on_page(problem.mesh.nodes)), []
    ends = {"lower": f"Lower ({level:.0%})", "estimate": "Estimate", "upper": f"Upper ({level:.0%})"}
    for title, rows in table.groupby(_titles(problem, table["label"]), sort=False):
        values = rows[list(ends)].to_numpy()[problem.mesh.cells].mean(axis=1)
        span = f"{title.replace(', ', chr(10), 1)}\n{values.min():.3g} to {values.max():.3g}"
        shares = (values - values.min()) / np.ptp(values)
        for end, share in zip(ends.values(), shares.T, strict=True):
            panels.append(corners.assign(title=span, end=end, share=share[corners["cell"]]))
    cells = pd.concat(panels).assign(
        row=lambda rows: in_order(rows["title"]), column=lambda rows: in_order(rows["end"])
    )
    fill = p9.scale_fill_cmap("viridis", name="Place in the\nrow's span", breaks=[0, 1], labels=["least", "most"])
    return _on_map(Map(cells, p9.aes("x", "y", group="cell", fill="share")) + p9.geom_polygon(size=0) + fill, problem)


def _on_map(figure: p9.ggplot, problem: Problem) -> p9.ggplot:
    return on_map(figure, problem.series.coordinates, np.quantile(problem.mesh.nodes, [0, 1], axis=0).T)


def _titles(problem: Problem, labels: pd.Series) -> pd.Series:
    """Each label with its unit."""
    return labels.map(lambda label: f"{label}, {problem.units[label.partition('(')[0]]}")


def _on_page(points: Any) -> pd.DataFrame:
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1] if points.shape[1] == 2 else 0.0})


def _corners(cells: Any, nodes: pd.DataFrame) -> pd.DataFrame:
    return (
        nodes.iloc[cells.ravel()].assign(cell=np.repeat(np.arange(len(cells)), cells.shape[1])).reset_index(drop=True)
    )


def _labels(problem: Problem) -> dict[str, str]:
    return dict(zip("xy", (*problem.series.coordinates.raw_axis_labels, ""), strict=False))
