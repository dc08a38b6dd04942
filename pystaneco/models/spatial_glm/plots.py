"""Maps, effect curves, the index and residuals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9

from pystaneco.core.fit import Plotters
from pystaneco.core.maps import Map, draw_map, grid_near, is_scattered, mean_title, on_map, sequential_fill
from pystaneco.core.plots import BLUE, diverging_fill, in_order, plain_numbers, residual_plot, small_panels, theme
from pystaneco.core.summaries import COLUMNS
from pystaneco.families.regression.plots import marginal_plotters
from pystaneco.geometry.mesh import locate
from pystaneco.inputs.checks import choice
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.spatial_glm.data import Survey
from pystaneco.models.spatial_glm.places import OnMesh
from pystaneco.models.spatial_glm.results import part_names

_COLOURED = 1000  # the most over the least on a logarithmic map


@dataclass(frozen=True)
class Plots:
    """Each plot takes the fit, and draws its public tables."""

    survey: Survey

    def by_kind(self) -> Plotters:
        survey = self.survey
        applies = {
            "map": survey.coordinates,
            "field": survey.coordinates and survey.places,
            "smooths": survey.terms.smooths,
            "index": survey.times,
            "residuals": True,
            "mesh": isinstance(survey.places, OnMesh),
        }
        design, part = survey.terms.design, part_names(survey)[-1] or None
        means = marginal_plotters(
            survey.table, design.columns, design.levels, f"Mean {survey.response.name}", part=part
        )
        return {kind: getattr(self, kind) for kind in applies if applies[kind]} | means

    def map(self, fit: Any, new: TableLike | None = None, value: str = "estimate") -> p9.ggplot:
        """The mean, or another column of its prediction, at the fitted rows or those of `new`."""
        table = self.survey.table if new is None else self.survey.at_each_period(as_table(new, "new"))
        per_unit = [name for name in (self.survey.exposure, self.survey.trials) if name and name not in table]
        table = table.assign(**dict.fromkeys(per_unit, 1))
        values = pd.DataFrame(fit.predict(table, "mean")[choice(value, COLUMNS, "value")])
        logged = self.survey.family.link == "log" and values.max(axis=None) > 30 * values.min(axis=None) > 0
        title, least = mean_title(self.survey.response.name, value), float(f"{values.max(axis=None) / _COLOURED:.1g}")
        title += "".join(f"\nper unit of {name}" for name in per_unit)
        if logged and values.min(axis=None) < least:
            title, values = f"{title}\n(darkest: {least:g} or less)", values.clip(lower=least)
        return self._map(table, values, sequential_fill(title, trans="log10" if logged else "identity"), True)

    def field(self, fit: Any, new: TableLike | None = None, lasting: bool = False) -> p9.ggplot:
        """The sum of the fields, or the one that lasts: at the rows of `new`, or else all round the data."""
        survey, places = self.survey, self.survey.places
        table = survey.table if new is None else as_table(new, "new")
        if new is None and isinstance(places, OnMesh) and is_scattered(places.coordinates, table):
            grid = grid_near(places.coordinates, table, 50 if survey.times and not lasting else 90)
            table = grid[locate(places.mesh, places.coordinates.read(grid))[1].min(axis=1) >= 0]
        table = table if lasting else survey.at_each_period(table)
        values = pd.DataFrame(fit.field(table, lasting=lasting)["estimate"])
        return self._map(table, values, diverging_fill("Field\n(link scale)"), not lasting)

    def _map(self, table: pd.DataFrame, values: pd.DataFrame, fill: Any, by_period: bool) -> p9.ggplot:
        """A panel for each column of `values`, and each period."""
        assert self.survey.coordinates is not None
        order, times = np.arange(len(table)), [""] * len(table)
        if by_period and (clock := self.survey.times):
            order = np.argsort(clock.steps(table), kind="stable")
            times = list(clock.labels(clock.steps(table)[order]).astype(str))
        parts = values.columns if values.shape[1] > 1 else [""]
        cells = pd.DataFrame({"place": np.tile(order, len(parts)), "value": values.to_numpy()[order].T.ravel()})
        cells["panel"] = [f"{part} {time}".strip() for part in parts for time in times]
        return draw_map(self.survey.coordinates, table, cells, fill)

    def smooths(self, fit: Any, level: float = 0.95) -> p9.ggplot:
        """Each smooth's effect."""
        parts, curves = part_names(self.survey), {}
        for part in parts:
            for smooth in self.survey.terms.smooths:
                curve = fit.smooth(smooth.name, 100, level, part or None)
                curves[f"{part} {smooth.name}".strip()] = curve.set_axis(["x", *curve.columns[1:]], axis=1)
        table = pd.concat(curves, names=["panel"]).reset_index(0).assign(panel=lambda rows: in_order(rows["panel"]))
        link = self.survey.family.link if len(parts) == 1 else "link's"
        return (
            p9.ggplot(table, p9.aes("x", "estimate"))
            + p9.geom_ribbon(p9.aes(ymin="lower", ymax="upper"), fill=BLUE, alpha=0.25)
            + p9.geom_line(color=BLUE)
            + p9.labs(x=curve.columns[0] if len(curves) == 1 else "The variable", y=f"Effect on the {link} scale")
            + theme(7, 4)
            + (small_panels("panel", len(curves), "free", 2.5) if len(curves) > 1 else [])
        )

    def index(self, fit: Any, grid: TableLike | None = None, area: float | str = 1.0, level: float = 0.95) -> p9.ggplot:
        """The index over a grid; without one, over the surveyed places."""
        table = fit.index(self.survey.surveyed() if grid is None else grid, area, level)
        times = table.index if table.index.dtype.kind in "iufM" else in_order(table.index)
        few = table.index.dtype.kind in "iu" and len(table) <= 12
        return (
            p9.ggplot(table.reset_index(drop=True).assign(time=times), p9.aes("time", "estimate"))
            + p9.geom_pointrange(p9.aes(ymin="lower", ymax="upper"), color=BLUE)
            + p9.expand_limits(y=0)
            + p9.scale_y_continuous(labels=plain_numbers)
            + (p9.scale_x_continuous(breaks=list(times)) if few else None)
            + p9.labs(x=table.index.name or "", y=f"Total of {self.survey.response.name} × area")
            + p9.labs(subtitle=f"With {level:.0%} intervals")
            + theme(7, 4)
        )

    def residuals(self, fit: Any, seed: int | None = None) -> p9.ggplot:
        """Quantile residuals against the normal's quantiles. Of very many, both tails and an even part of the rest."""
        return residual_plot(fit.residuals(seed).to_numpy())

    def mesh(self, fit: Any) -> p9.ggplot:
        assert isinstance(self.survey.places, OnMesh)
        mesh, coordinates = self.survey.places.mesh, self.survey.places.coordinates
        sides = np.unique(np.sort(mesh.cells[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1), axis=0)
        nodes = coordinates.raw(pd.DataFrame(coordinates.columns(mesh.nodes)))
        segments = pd.DataFrame(nodes[sides].reshape(-1, 4), columns=["x", "y", "xend", "yend"])
        places = pd.DataFrame(np.unique(coordinates.raw(self.survey.table), axis=0), columns=["x", "y"])
        figure = (
            Map(places, p9.aes("x", "y"))
            + p9.geom_segment(p9.aes(xend="xend", yend="yend"), segments, color="grey", size=0.2)
            + p9.geom_point(color=BLUE, size=1.2, stroke=0)
            + p9.labs(subtitle=f"{len(mesh.nodes):,} nodes")
        )
        return on_map(figure, coordinates, np.array([nodes.min(axis=0), nodes.max(axis=0)]).T)
