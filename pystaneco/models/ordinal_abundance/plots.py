"""The source's maps, and the causes of zeros."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9

from pystaneco.arrays import Array
from pystaneco.core.plots import diverging_fill, in_order, interval_plot, theme
from pystaneco.geometry.graphs import grid_lattice
from pystaneco.inputs.checks import choice, names
from pystaneco.inputs.neighbours import has_polygons
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.ordinal_abundance.data import Survey
from pystaneco.models.ordinal_abundance.region import by_contact, find_cells, positions
from pystaneco.models.ordinal_abundance.results import ZERO_CAUSES, Midpoints


class Plots:
    """Each plot takes the fit, and draws its public tables."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.kinds = ["potential", "transformed"] if survey.share_column else ["potential"]

    def by_kind(self) -> dict[str, Callable[..., p9.ggplot]]:
        maps = ["classes", "mean_abundance", "latent", "spatial_effect", "zero_causes", "sampling"]
        maps += ["untransformed"] if self.survey.share_column else []
        return {kind: getattr(self, kind) for kind in [*(maps if self.survey.coordinates else ()), "coefficients"]}

    def classes(self, fit: Any, kinds: str | list[str] | None = None, new: TableLike | None = None) -> p9.ggplot:
        """The probability of each class, potential beside transformed."""
        tables = {kind.capitalize(): fit.abundance(kind, new) for kind in names(kinds) or self.kinds}
        levels = enumerate(self.survey.scale.levels)
        panels = {f"{kind}: {level}": table.iloc[:, at] for at, level in levels for kind, table in tables.items()}
        return _map(self.survey, panels, _sequential("Probability", limits=(0, 1)), new)

    def mean_abundance(
        self, fit: Any, midpoints: Midpoints | None = None, statistic: str = "estimate", new: TableLike | None = None
    ) -> p9.ggplot:
        """The grouped mean, and what is lost to transformation. Without `midpoints`, the classes count 0, 1, 2, ..."""
        values = list(range(len(self.survey.scale.levels))) if midpoints is None else midpoints
        kinds = [*self.kinds, *(["lost"] if self.survey.share_column else [])]
        name = _legend("Mean class" if midpoints is None else "Mean abundance", statistic)
        panels = {kind.capitalize(): fit.mean_abundance(values, kind, new)[statistic] for kind in kinds}
        return _map(self.survey, panels, _sequential(name), new)

    def latent(self, fit: Any, statistic: str = "estimate", new: TableLike | None = None) -> p9.ggplot:
        """The latent surfaces. Zero is the threshold of presence."""
        fill = (_sequential if statistic == "sd" else diverging_fill)(_legend("Latent abundance", statistic))
        return _map(
            self.survey, {kind.capitalize(): fit.latent(kind, new)[statistic] for kind in self.kinds}, fill, new
        )

    def spatial_effect(self, fit: Any, statistic: str = "estimate") -> p9.ggplot:
        """Where the species is more or less abundant than its covariates imply."""
        fill = (_sequential if statistic == "sd" else diverging_fill)(_legend("Latent abundance", statistic))
        return _map(self.survey, {"Spatial effect": fit.spatial_effect()[statistic]}, fill)

    def zero_causes(self, fit: Any) -> p9.ggplot:
        """Why the species was not recorded, in the cells that have an absence."""
        survey, causes = self.survey, list(ZERO_CAUSES if self.survey.share_column else ZERO_CAUSES[:2])
        means = fit.zero_causes()[causes].groupby(survey.site_cell[survey.codes == 0]).mean()
        panels = dict(means.reindex(range(len(survey.cells))).rename(columns=str.capitalize).items())
        return _map(survey, panels, _sequential("Probability,\ngiven an absence", limits=(0, 1)))

    def sampling(self, fit: Any) -> p9.ggplot:
        """How many sites each cell has."""
        counts = np.where(self.survey.sampled > 0, self.survey.sampled, np.nan)
        return _map(self.survey, {"Sampling (grey: no sites)": counts}, _sequential("Sites", trans="log10"))

    def untransformed(self, fit: Any) -> p9.ggplot:
        return _map(self.survey, {"Untransformed land": self.survey.available}, _sequential("Share", limits=(0, 1)))

    def coefficients(self, fit: Any, level: float = 0.95) -> p9.ggplot:
        """Each term's effect, on a scale that they share."""
        design = self.survey.design
        table = fit.summary(level).loc[design.names, ["estimate", "lower", "upper"]].mul(design.scale, axis=0)
        table = table.drop(index="Intercept", errors="ignore") if len(table) > 1 else table
        return interval_plot(table, "Change in latent abundance for one standard deviation of the term")


def _legend(name: str, statistic: str) -> str:
    choice(statistic, ("estimate", "sd", "lower", "upper"), "statistic")
    return name if statistic == "estimate" else f"{name}\n({statistic})"


def _sequential(name: str, **options: Any) -> Any:
    return p9.scale_fill_cmap("viridis", name=name, na_value="#DDDDDD", **options)


def _map(survey: Survey, panels: Mapping[str, Any], fill: Any, new: TableLike | None = None) -> p9.ggplot:
    """One map for each panel's values, which go with the cells or with the rows of `new`."""
    places, geom, labels, stretch = _places(survey)
    aspect = float(np.clip(stretch * np.ptp(places["y"]) / (np.ptp(places["x"]) or 1), 0.3, 1.6))
    if new is not None:
        places = places.iloc[find_cells(as_table(new, "new"), survey.labels)]
    table = pd.concat([places.assign(value=np.asarray(values), panel=name) for name, values in panels.items()])
    columns = min(len(panels), 4) if aspect > 0.7 else 1 if len(panels) < 4 else 2
    width = min(8 / columns, 4 if aspect > 0.7 else 6)
    return (
        p9.ggplot(table.assign(panel=in_order(table["panel"])).reset_index(drop=True), p9.aes(fill="value"))
        + geom
        + fill
        + p9.facet_wrap("panel", ncol=columns)
        + p9.coord_fixed(stretch)
        + p9.labs(x=labels[0], y=labels[-1] if len(labels) > 1 else "")
        + theme(2 + width * columns, min(24, 0.7 + (0.3 + width * aspect) * -(-len(panels) // columns)))
    )


def _places(survey: Survey) -> tuple[pd.DataFrame, Any, tuple[str, ...], float]:
    """Where to draw each cell, the layer that draws it, the axes' labels, and how much longer a unit of y is."""
    coordinates, cells = survey.coordinates, survey.cells
    assert coordinates is not None
    points = np.column_stack([positions(cells, coordinates), np.zeros(len(cells))])[:, :2]
    labels = coordinates.raw_axis_labels
    stretch = 1 / np.cos(np.radians(coordinates.centre[1])) if coordinates.centre and coordinates.in_degrees else 1.0
    places = pd.DataFrame(points, columns=["x", "y"])
    if coordinates.from_geometry and has_polygons(cells):
        shapes = cells.geometry.reset_index(drop=True).rename("geometry").to_frame()
        return shapes.join(places), p9.geom_map(color="none"), labels, stretch
    if not by_contact(survey.neighbours) or (steps := grid_lattice(points)) is None:
        size = float(np.clip(40 / np.sqrt(len(cells)), 0.4, 4))
        return places, p9.geom_point(p9.aes("x", "y"), size=size, stroke=size / 20, color="#555555"), labels, stretch
    places = places.assign(x=_snapped(points[:, 0], steps[:, 0]), y=_snapped(points[:, 1], steps[:, 1]))
    unbroken = all(len(np.unique(axis)) == axis.max() + 1 > 1 for axis in steps.T)
    return places, (p9.geom_raster if unbroken else p9.geom_tile)(p9.aes("x", "y")), labels, stretch


def _snapped(values: Array, steps: Array) -> Array:
    """Grid coordinates whose spacing is exact in binary. plotnine misplaces pixels after any rounding error."""
    spacing = np.ptp(values) / steps.max() if steps.max() else 1.0
    unit = 2.0 ** (np.floor(np.log2(spacing)) - 20)
    return unit * (np.round(values.min() / unit) + np.round(spacing / unit) * steps)
