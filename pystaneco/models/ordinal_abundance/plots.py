"""The source's maps, and the causes of zeros."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import plotnine as p9

from pystaneco.arrays import Array
from pystaneco.core.plots import diverging_fill, in_order, interval_plot, theme
from pystaneco.geometry.graphs import grid_steps
from pystaneco.inputs.checks import choice, names
from pystaneco.inputs.tables import TableLike
from pystaneco.models.ordinal_abundance.classes import ZERO_CAUSES
from pystaneco.models.ordinal_abundance.region import find_cells, has_polygons

if TYPE_CHECKING:
    from pystaneco.core.fit import Plotters
    from pystaneco.models.ordinal_abundance.fit import Midpoints, OrdinalAbundanceFit
    from pystaneco.models.ordinal_abundance.model import OrdinalAbundance


def plotters(fit: "OrdinalAbundanceFit") -> "Plotters":
    if fit.model._coordinates is None:
        return {"coefficients": coefficients}
    maps: Plotters = {
        "classes": classes,
        "mean_abundance": mean_abundance,
        "latent": latent,
        "spatial_effect": spatial_effect,
        "zero_causes": zero_causes,
        "sampling": sampling,
    }
    return maps | ({"untransformed": untransformed} if fit.model._share_column else {}) | {"coefficients": coefficients}


def classes(
    fit: "OrdinalAbundanceFit", kinds: str | list[str] | None = None, new: TableLike | None = None
) -> p9.ggplot:
    """The probability of each class, potential beside transformed."""
    tables = {kind: fit.abundance(kind, new) for kind in names(kinds) or _kinds(fit)}
    panels = {
        f"{kind.capitalize()}: {level}": table.iloc[:, position]
        for position, level in enumerate(fit.model._scale.levels)
        for kind, table in tables.items()
    }
    return _map(fit.model, panels, _sequential("Probability", limits=(0, 1)), new)


def mean_abundance(
    fit: "OrdinalAbundanceFit",
    midpoints: "Midpoints | None" = None,
    statistic: str = "estimate",
    new: TableLike | None = None,
) -> p9.ggplot:
    """The grouped mean, and what is lost to transformation. Without `midpoints`, the classes count 0, 1, 2, ..."""
    values = list(range(len(fit.model._scale.levels))) if midpoints is None else midpoints
    kinds = [*_kinds(fit), *(["lost"] if fit.model._share_column else [])]
    name = _legend("Mean class" if midpoints is None else "Mean abundance", statistic)
    panels = {kind.capitalize(): fit.mean_abundance(values, kind, new)[statistic] for kind in kinds}
    return _map(fit.model, panels, _sequential(name), new)


def latent(fit: "OrdinalAbundanceFit", statistic: str = "estimate", new: TableLike | None = None) -> p9.ggplot:
    """The latent surfaces. Zero is the threshold of presence."""
    fill = (_sequential if statistic == "sd" else diverging_fill)(_legend("Latent abundance", statistic))
    panels = {kind.capitalize(): fit.latent(kind, new)[statistic] for kind in _kinds(fit)}
    return _map(fit.model, panels, fill, new)


def spatial_effect(fit: "OrdinalAbundanceFit", statistic: str = "estimate") -> p9.ggplot:
    """Where the species is more or less abundant than its covariates imply."""
    fill = (_sequential if statistic == "sd" else diverging_fill)(_legend("Latent abundance", statistic))
    return _map(fit.model, {"Spatial effect": fit.spatial_effect()[statistic]}, fill)


def zero_causes(fit: "OrdinalAbundanceFit") -> p9.ggplot:
    """Why the species was not recorded, in the cells that have an absence."""
    model, causes = fit.model, fit.zero_causes()
    by_cell = np.full((len(ZERO_CAUSES), len(model.cells)), np.nan)
    by_cell[:, model._site_cell[model._codes == 0]] = causes[list(ZERO_CAUSES)].to_numpy().T
    panels = {cause.capitalize(): values for cause, values in zip(ZERO_CAUSES, by_cell, strict=True)}
    if model._share_column is None:
        del panels["Transformed"]
    return _map(model, panels, _sequential("Probability,\ngiven an absence", limits=(0, 1)))


def sampling(fit: "OrdinalAbundanceFit") -> p9.ggplot:
    """How many sites each cell has."""
    counts = np.full(len(fit.model.cells), np.nan)
    counts[fit.model._sampled] = fit.model._counts.sum(axis=1)
    return _map(fit.model, {"Sampling (grey: no sites)": counts}, _sequential("Sites", trans="log10"))


def untransformed(fit: "OrdinalAbundanceFit") -> p9.ggplot:
    return _map(fit.model, {"Untransformed land": fit.model._available}, _sequential("Share", limits=(0, 1)))


def coefficients(fit: "OrdinalAbundanceFit", level: float = 0.95) -> p9.ggplot:
    """Each term's effect, on a scale that they share."""
    design = fit.model._design
    table = fit.summary(level).loc[design.names, ["estimate", "lower", "upper"]].mul(design.scale, axis=0)
    if len(table) > 1:
        table = table.drop(index="Intercept", errors="ignore")
    return interval_plot(table, "Change in latent abundance for one standard deviation of the term")


def _kinds(fit: "OrdinalAbundanceFit") -> list[str]:
    return ["potential", "transformed"] if fit.model._share_column else ["potential"]


def _legend(name: str, statistic: str) -> str:
    choice(statistic, ("estimate", "sd", "lower", "upper"), "statistic")
    return name if statistic == "estimate" else f"{name}\n({statistic})"


def _sequential(name: str, **options: Any) -> Any:
    return p9.scale_fill_cmap("viridis", name=name, na_value="#DDDDDD", **options)


def _map(model: "OrdinalAbundance", panels: Mapping[str, Any], fill: Any, new: TableLike | None = None) -> p9.ggplot:
    """One map for each panel's values, which go with the cells or with the rows of `new`."""
    places, geom, labels, stretch = _places(model)
    aspect = float(np.clip(stretch * np.ptp(places["y"]) / (np.ptp(places["x"]) or 1), 0.3, 1.6))
    if new is not None:
        places = places.iloc[find_cells(model._table(new), model._labels)]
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


def _places(model: "OrdinalAbundance") -> tuple[pd.DataFrame, Any, tuple[str, ...], float]:
    """Where to draw each cell, the layer that draws it, the axes' labels, and how much longer a unit of y is."""
    coordinates, cells = model._coordinates, model.cells
    assert coordinates is not None
    points = np.column_stack([coordinates.raw(cells), np.zeros(len(cells))])[:, :2]
    labels = coordinates.raw_axis_labels
    stretch = 1 / np.cos(np.radians(coordinates.centre[1])) if coordinates.centre else 1.0
    places = pd.DataFrame(points, columns=["x", "y"])
    if coordinates.from_geometry and has_polygons(cells):
        shapes = cells.geometry.reset_index(drop=True).rename("geometry").to_frame()
        return shapes.join(places), p9.geom_map(color="none"), labels, stretch
    if not model._by_contact:
        size = float(np.clip(40 / np.sqrt(len(cells)), 0.4, 4))
        return places, p9.geom_point(p9.aes("x", "y"), size=size, stroke=size / 20, color="#555555"), labels, stretch
    steps = [grid_steps(axis) for axis in points.T]
    places = places.assign(x=_snapped(points[:, 0], steps[0]), y=_snapped(points[:, 1], steps[1]))
    unbroken = all(len(np.unique(axis)) == axis.max() + 1 > 1 for axis in steps)
    return places, (p9.geom_raster if unbroken else p9.geom_tile)(p9.aes("x", "y")), labels, stretch


def _snapped(values: Array, steps: Array) -> Array:
    """Grid coordinates whose spacing is exact in binary. plotnine misplaces pixels after any rounding error."""
    spacing = np.ptp(values) / steps.max() if steps.max() else 1.0
    unit = 2.0 ** (np.floor(np.log2(spacing)) - 20)
    return unit * (np.round(values.min() / unit) + np.round(spacing / unit) * steps)
