"""Plots of a spatial linear model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9
from scipy.spatial import KDTree

from pystaneco.arrays import Array
from pystaneco.core.fit import Plotters
from pystaneco.core.plots import BLUE, ORANGE, diverging_fill, palette, theme
from pystaneco.errors import InputError
from pystaneco.geometry.correlation import extent
from pystaneco.inputs.checks import choice
from pystaneco.inputs.coordinates import with_geometry
from pystaneco.inputs.neighbours import has_polygons
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.spatial_linear.data import Survey
from pystaneco.models.spatial_linear.kriging import Kriging

Central = Callable[[], Kriging]


def plotters(survey: Survey, central: Central) -> Plotters:
    """The plots that suit a survey. Each takes the fit, for its public tables."""
    located = survey.coordinates
    kinds: dict[str, tuple[Any, Any]] = {
        "map": (partial(surface, survey, central), located and survey.kind and len(located.names) == 2),
        "fitted": (partial(fitted_lines, survey, central), _numeric_columns(survey)),
        "residuals": (partial(residuals, survey), True),
        "variogram": (partial(variogram, survey), located),
    }
    return {kind: plotter for kind, (plotter, applies) in kinds.items() if applies}


def grid_near(points: Array, side: int = 90) -> Array:
    """Centres of square cells that cover the points and their surroundings."""
    width = float(np.ptp(points, axis=0).max()) / side
    reach = max(3 * width, 0.7 * extent(points) / np.sqrt(len(np.unique(points, axis=0))))
    axes = [np.arange(low - reach, high + reach, width) for low, high in zip(points.min(0), points.max(0), strict=True)]
    grid = np.column_stack([axis.ravel() for axis in np.meshgrid(*axes)])
    return grid[KDTree(points).query(grid)[0] < reach]


def surface(
    survey: Survey,
    central: Central,
    fit: Any,
    new: TableLike | None = None,
    value: str = "estimate",
    back_transform: bool = False,
    above: float | None = None,
) -> p9.ggplot:
    """The kriged mean (or its `value="sd"`) at the rows of `new`; or the chance of lying `above` a limit.

    Without `new` it is drawn on a grid around the data. Covariates are not known there, so a model that has
    some shows its spatial effect alone.
    """
    choice(value, ("estimate", "sd", "lower", "upper"), "value")
    name, coordinates = survey.response.name, survey.coordinates
    assert coordinates is not None
    name = survey.response.columns[0] if back_transform or above is not None else name
    title = name if value == "estimate" else f"{name}\n({value})"
    fill = p9.scale_fill_cmap("viridis", name=title)
    if new is not None or survey.extra.columns() or survey.areas:
        table = survey.data if new is None else as_table(new, "new")
    else:
        grid = pd.DataFrame(coordinates.columns(grid_near(survey.sites.points)))
        panels = pd.DataFrame(survey.fitted[survey.partition]).drop_duplicates().head(12)
        table = grid.merge(panels, how="cross") if survey.partition else grid
    known = new is not None or set(survey.needed_columns) <= set(table.columns)
    if known and above is not None:
        values = fit.exceedance(above, table)["probability"].to_numpy()
        fill = p9.scale_fill_cmap("viridis", name=f"Chance that\n{name} > {above:g}", limits=(0, 1))
    elif known:
        values = fit.predict(table, "mean", back_transform=back_transform)[value].to_numpy()
    elif value == "estimate" and above is None and not back_transform:
        slopes = [column for effect in survey.random.values() if effect.slope for column in effect.slope.columns]
        table = table.assign(**{name: survey.fitted[name].iloc[0] for name in slopes if name not in table})
        values = central().predict(survey.locate(table), None, False)[0][0]
        fill = diverging_fill(f"Spatial effect\non {name}")
    else:
        what = "chance" if above is not None else value
        raise InputError(f"A map of the {what} needs the covariates. Pass a grid that has them as new=.")
    if survey.areas and has_polygons(table):
        return _choropleth(survey, table, values) + fill
    cells, samples = _frame(survey, table).assign(value=values), _frame(survey, survey.fitted)
    plot = (
        p9.ggplot(cells, p9.aes("x", "y"))
        + _cell_layer(cells[["x", "y"]].drop_duplicates().to_numpy())
        + p9.geom_point(
            data=samples[samples["panel"].isin(cells["panel"])],
            size=min(0.8, 12 / len(samples) ** 0.5),
            stroke=0.2,
        )
        + fill
        + p9.coord_fixed()
        + p9.labs(x=coordinates.axis_labels[0], y=coordinates.axis_labels[1], caption="Dots: the samples.")
        + theme(7, 5.5)
    )
    return plot + p9.facet_wrap("panel") if survey.partition else plot


def _choropleth(survey: Survey, table: pd.DataFrame, values: Array) -> p9.ggplot:
    assert survey.coordinates is not None and survey.areas is not None
    seen = np.isin(survey.areas.nodes(table), survey.rows)
    areas = with_geometry(pd.DataFrame({"value": values, "panel": _describe(table, survey.partition)}), table)
    areas = areas.to_crs(survey.coordinates.crs) if survey.coordinates.crs and areas.crs else areas
    x, y = survey.coordinates.raw_axis_labels
    plot = p9.ggplot(areas) + p9.geom_map(p9.aes(fill="value"), color=None) + p9.coord_fixed() + p9.labs(x=x, y=y)
    if not seen.all():
        plot += p9.geom_map(data=areas[~seen], fill=None, color="black", size=0.2)
        plot += p9.labs(caption="Outlined: areas with no response.")
    return plot + (p9.facet_wrap("panel") if survey.partition else None) + theme(7, 5.5)


def _frame(survey: Survey, table: pd.DataFrame) -> pd.DataFrame:
    x, y = survey.points(table).T
    return pd.DataFrame({"x": x, "y": y, "panel": _describe(table, survey.partition)})


def _describe(table: pd.DataFrame, columns: list[str]) -> list[str]:
    rows = zip(*(table[column] for column in columns), strict=True) if columns else [()] * len(table)
    return [", ".join(f"{column} {level}" for column, level in zip(columns, row, strict=True)) for row in rows]


def _cell_layer(points: Array) -> p9.geom_tile | p9.geom_point:
    """Tiles for a regular grid, and dots for anything else."""
    gaps = KDTree(points).query(points, k=2)[0][:, 1]
    if len(points) > 3 and np.quantile(gaps, 0.95) < 1.01 * gaps.min():
        return p9.geom_tile(p9.aes(fill="value"), width=1.02 * gaps.min(), height=1.02 * gaps.min())
    return p9.geom_point(p9.aes(fill="value"), stroke=0, size=2.5)


def _numeric_columns(survey: Survey) -> list[str]:
    columns = [column for column in survey.design.columns if column not in survey.design.levels]
    return [column for column in columns if survey.data[column].dtype.kind in "iuf"]


def fitted_lines(survey: Survey, central: Central, fit: Any, x: str | None = None) -> p9.ggplot:
    """The trend against one covariate, with its 95% band, for each combination of the factors' levels.

    Other numeric covariates are held at their medians.
    """
    regression, numeric = central().only, _numeric_columns(survey)
    x = choice(x or numeric[0], numeric, "numeric covariate")
    rows, factors = pd.DataFrame(survey.fitted), list(survey.design.levels)
    logged = any(f"log({x})" in name for name in survey.design.names)
    points = pd.DataFrame({"x": rows[x].to_numpy(), "y": survey.y, "line": _describe(rows, factors)})
    lines = []
    for line in sorted(points["line"].value_counts().index[:8]):
        own = rows[(points["line"] == line).to_numpy()]
        along = (np.geomspace if logged else np.linspace)(own[x].min(), own[x].max(), 60)
        table = own.iloc[[0] * len(along)].assign(**{column: rows[column].median() for column in numeric} | {x: along})
        design = survey.new_design(table)
        mean, sd = design @ regression.coefficients, np.sqrt(regression.trend_variance(design))
        lines.append(
            pd.DataFrame({"x": along, "y": mean, "lower": mean - 1.96 * sd, "upper": mean + 1.96 * sd, "line": line})
        )
    curves = pd.concat(lines)
    colours = palette(len(lines))
    guide: Any = "legend" if factors else None
    plot = (
        p9.ggplot(curves, p9.aes("x", "y"))
        + p9.geom_ribbon(p9.aes(ymin="lower", ymax="upper", fill="line"), alpha=0.12)
        + p9.geom_point(
            p9.aes(color="line"), points[points["line"].isin(curves["line"])], size=1.2, alpha=0.7, stroke=0
        )
        + p9.geom_line(p9.aes(color="line"), size=0.9)
        + p9.scale_color_manual(colours, guide=guide)
        + p9.scale_fill_manual(colours, guide=guide)
        + p9.labs(x=x, y=survey.response.name, color="", fill="")
        + theme()
    )
    return plot + p9.scale_x_log10() if logged else plot


def residuals(survey: Survey, fit: Any) -> p9.ggplot:
    """Standardised leave-one-out errors against their predictions. About 95% belong between the dashes."""
    table = pd.DataFrame(fit.leave_one_out()).dropna()
    note = "Censored rows are shown at one posterior draw." if survey.censored else None
    return (
        p9.ggplot(table.assign(z=table["error"] / table["sd"]), p9.aes("estimate", "z"))
        + p9.geom_hline(yintercept=0, color="grey")
        + p9.geom_hline(yintercept=[-1.96, 1.96], color="grey", linetype="dashed")
        + p9.geom_point(color=BLUE, alpha=0.7, stroke=0, size=2)
        + p9.labs(x=f"{survey.response.name}, predicted from the other rows", y="Standardised error", caption=note)
        + theme()
    )


def variogram(survey: Survey, fit: Any, bins: int = 15, cutoff: float | None = None) -> p9.ggplot:
    """The residuals' empirical variogram, and what the fitted covariance expects of the same pairs."""
    coordinates = survey.coordinates
    assert coordinates is not None
    return (
        p9.ggplot(fit.variogram(bins, cutoff), p9.aes("distance", "semivariance"))
        + p9.geom_line(p9.aes(y="fitted"), color=ORANGE, size=1)
        + p9.geom_point(p9.aes(size="pairs"), color=BLUE)
        + p9.expand_limits(x=0, y=0)
        + p9.labs(x=f"Distance ({coordinates.unit})", y="Semivariance of the residuals", size="Pairs")
        + p9.labs(caption="Line: the fitted covariance.")
        + theme()
    )
