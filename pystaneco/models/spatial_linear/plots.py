"""Plots of a spatial linear model."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9

from pystaneco.core.fit import Plotters
from pystaneco.core.maps import by_panel, draw_map, grid_near, mean_title, sequential_fill
from pystaneco.core.plots import BLUE, COLOURS, ORANGE, diverging_fill, in_order, palette, small_panels, theme
from pystaneco.errors import InputError
from pystaneco.families.regression.plots import marginal_plotters
from pystaneco.inputs.checks import choice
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
    design, title = survey.design, f"Mean {survey.response.name}"
    means = marginal_plotters(survey.fitted, design.columns, design.levels, title)
    return {kind: plotter for kind, (plotter, applies) in kinds.items() if applies} | means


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
    title = mean_title(name, value)
    fill = sequential_fill(title)
    if new is not None or survey.extra.columns() or survey.areas:
        table = survey.data if new is None else as_table(new, "new")
    else:
        levels = pd.DataFrame(survey.fitted[survey.partition]).drop_duplicates() if survey.partition else ()
        grid = grid_near(coordinates, survey.fitted, int(90 / max(1, len(levels) / 6) ** 0.5))
        table = grid.merge(levels, how="cross") if survey.partition else grid
    known = new is not None or set(survey.needed_columns) <= set(table.columns)
    if known and above is not None:
        values = fit.exceedance(above, table)["probability"].to_numpy()
        fill = sequential_fill(f"Chance that\n{name} > {above:g}", limits=(0, 1))
    elif known:
        values = fit.predict(table, "mean", back_transform=back_transform)[value].to_numpy()
        if back_transform and values.max() > 10 * values.min() > 0:
            fill = sequential_fill(title, trans="log10")
    elif value == "estimate" and above is None and not back_transform:
        slopes = [column for effect in survey.random.values() if effect.slope for column in effect.slope.columns]
        table = table.assign(**{name: survey.fitted[name].iloc[0] for name in slopes if name not in table})
        values = central().predict(survey.locate(table), None, False)[0][0]
        fill = diverging_fill(f"Spatial effect\non {name}")
    else:
        what = "chance" if above is not None else value
        raise InputError(f"A map of the {what} needs the covariates. Pass a grid that has them as new=.")
    panels = by_panel({"": values}).assign(panel=_describe(table, survey.partition))
    sampled = survey.fitted.assign(panel=_describe(survey.fitted, survey.partition))
    marked = table is not survey.data or len(sampled) < len(table)
    return draw_map(coordinates, table, panels, fill, samples=sampled if marked else None)


def _describe(table: pd.DataFrame, columns: list[str]) -> list[str]:
    rows = zip(*(table[column] for column in columns), strict=True) if columns else [()] * len(table)
    return [", ".join(f"{column} {level}" for column, level in zip(columns, row, strict=True)) for row in rows]


def _numeric_columns(survey: Survey) -> list[str]:
    columns = [column for column in survey.design.columns if column not in survey.design.levels]
    return [column for column in columns if survey.data[column].dtype.kind in "iuf"]


def fitted_lines(survey: Survey, central: Central, fit: Any, x: str | None = None) -> p9.ggplot:
    """The trend against one covariate, with its 95% band, for each combination of the factors' levels.

    Other numeric covariates are held at their medians. Too many lines to tell apart by colour get a panel each.
    """
    regression, numeric = central().only, _numeric_columns(survey)
    x = choice(x or numeric[0], numeric, "numeric covariate")
    rows, factors = pd.DataFrame(survey.fitted), list(survey.design.levels)
    logged = any(f"log({x})" in name for name in survey.design.names)
    points = pd.DataFrame({"x": rows[x].to_numpy(), "y": survey.y, "line": _describe(rows, factors)})
    by_level = rows.iloc[np.lexsort([pd.factorize(rows[name], sort=True)[0] for name in factors[::-1]] or [survey.y])]
    order, lines = in_order(_describe(by_level, factors)).categories, []
    for line in order:
        own = rows[(points["line"] == line).to_numpy()]
        along = (np.geomspace if logged else np.linspace)(own[x].min(), own[x].max(), 60)
        table = own.iloc[[0] * len(along)].assign(**{column: rows[column].median() for column in numeric} | {x: along})
        design = survey.new_design(table)
        mean, sd = design @ regression.coefficients, np.sqrt(regression.trend_variance(design))
        lines.append(
            pd.DataFrame({"x": along, "y": mean, "lower": mean - 1.96 * sd, "upper": mean + 1.96 * sd, "line": line})
        )
    curves, points = (each.assign(line=pd.Categorical(each["line"], order)) for each in (pd.concat(lines), points))
    apart = len(lines) > len(COLOURS)
    colours = [BLUE] * len(lines) if apart else palette(len(lines))
    guide: Any = "legend" if factors and not apart else None
    plot = (
        p9.ggplot(curves, p9.aes("x", "y"))
        + p9.geom_ribbon(p9.aes(ymin="lower", ymax="upper", fill="line"), alpha=0.12)
        + p9.geom_point(p9.aes(color="line"), points, size=1.2, alpha=0.7, stroke=0)
        + p9.geom_line(p9.aes(color="line"), size=0.9)
        + p9.scale_color_manual(colours, guide=guide)
        + p9.scale_fill_manual(colours, guide=guide)
        + p9.labs(x=x, y=survey.response.name, color="", fill="")
        + theme()
    )
    plot = plot + small_panels("line", len(lines)) if apart else plot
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
        + p9.labs(caption="Line: what the fitted model expects.")
        + theme()
    )
