"""Fields and forecasts: maps by time in two dimensions, and pictures of space by time in one."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9

from pystaneco.arrays import Array
from pystaneco.core.maps import cell_edges, draw_map, sequential_fill
from pystaneco.core.plots import BLUE, in_order, theme
from pystaneco.errors import InputError
from pystaneco.families.fields.series import Series
from pystaneco.inputs.checks import numbers

_MAPS = 5


def field(series: Series, steps: Array, table: pd.DataFrame, truth: str | None) -> p9.ggplot:
    panels = {"Truth": _by_frame(series, numbers(series.data, truth, allow_missing=True))[steps]} if truth else {}
    panels["Data"] = _by_frame(series, series.response.read(series.data))[steps]
    return frames_plot(series, steps, panels | {"Estimate": table["estimate"].to_numpy()}, series.response.name)


def forecast(series: Series, table: pd.DataFrame, level: float) -> p9.ggplot:
    """The forecast between the ends of its interval."""
    ahead = series.times.count + np.arange(len(table) // len(series.places))
    if series.places.shape[1] == 1:
        return _bands(series, ahead, table, level)
    titles = {"lower": f"Lower ({level:.0%})", "estimate": "Forecast", "upper": f"Upper ({level:.0%})"}
    panels = {title: table[column].to_numpy() for column, title in titles.items()}
    return frames_plot(series, ahead, panels, series.response.name)


def chosen_steps(series: Series, times: Sequence[Any] | None) -> Array:
    """The fitted steps at the user's times; by default all in one dimension, and a few in two."""
    count = series.times.count
    if times is None:
        return np.unique(np.linspace(0, count - 1, count if series.places.shape[1] == 1 else _MAPS).round()).astype(int)
    steps = series.times.steps(pd.DataFrame({series.times.name: list(np.atleast_1d(times))}))
    if steps.max() >= count:
        raise InputError("times= must lie within the data. Later ones are in the plot of kind 'forecast'.")
    return np.unique(steps)


def time_titles(series: Series, steps: Array) -> pd.Categorical:
    """A panel's title for each step."""
    labels = series.times.labels(steps).astype(str)
    return in_order(f"{series.times.name} {label}" if series.times.kind == "number" else label for label in labels)


def time_axis(series: Series, first: int, last: int) -> p9.scale_y_continuous:
    """A vertical axis of steps, labelled with the user's times."""
    ticks = np.unique(np.linspace(first, last, 6).round()).astype(int)
    return p9.scale_y_continuous(breaks=list(ticks), labels=list(series.times.labels(ticks).astype(str)))


def frames_plot(
    series: Series, steps: Array, panels: Mapping[str, Array], legend: str, colours: str = "viridis"
) -> p9.ggplot:
    """Panels of values (step, place) on one colour scale. Missing values are left blank."""
    places = _user_places(series)
    step, place = np.repeat(steps, len(places)), np.tile(np.arange(len(places)), len(steps))
    rows = pd.DataFrame({"step": step, "place": place, "title": time_titles(series, step)})
    table = pd.concat([rows.assign(panel=name, value=values.ravel()) for name, values in panels.items()])
    table = table.assign(panel=in_order(table["panel"])).dropna().reset_index(drop=True)
    fill = sequential_fill(legend, colours)
    if places.shape[1] == 1:
        return _space_by_time(series, table, places) + fill
    table = table.rename(columns={"panel": "row", "title": "column"})
    return draw_map(series.coordinates, series.data.iloc[series.first_row], table, fill)


def _space_by_time(series: Series, table: pd.DataFrame, places: Array) -> p9.ggplot:
    steps, (left, right) = table["step"].to_numpy(), cell_edges(places[:, 0])[table["place"]].T
    cells = p9.aes(xmin="left", xmax="right", ymin="step - 0.5", ymax="step + 0.5", fill="value")
    return (
        p9.ggplot()
        + p9.geom_rect(cells, table.assign(left=left, right=right), size=0)
        + p9.facet_wrap("panel", nrow=1)
        + time_axis(series, steps.min(), steps.max())
        + p9.coord_cartesian(expand=False)
        + p9.labs(x=series.coordinates.raw_axis_labels[0], y=series.times.name)
        + theme(2 + 2.5 * table["panel"].nunique(), 4)
        + p9.theme(panel_grid=p9.element_blank())
    )


def _bands(series: Series, steps: Array, table: pd.DataFrame, level: float) -> p9.ggplot:
    places = _user_places(series)[:, 0]
    rows = pd.DataFrame(table[["estimate", "lower", "upper"]]).assign(
        x=np.tile(places, len(steps)), title=time_titles(series, np.repeat(steps, len(places)))
    )
    return (
        p9.ggplot(rows, p9.aes("x", "estimate"))
        + p9.geom_ribbon(p9.aes(ymin="lower", ymax="upper"), fill=BLUE, alpha=0.25)
        + p9.geom_line(color=BLUE)
        + p9.facet_wrap("title", ncol=3)
        + p9.labs(x=series.coordinates.raw_axis_labels[0], y=f"{series.response.name}, with its {level:.0%} interval")
        + theme(7, 1 + 2.2 * -(-len(steps) // 3))
    )


def _by_frame(series: Series, values: Array) -> Array:
    """The mean of the rows' values at each (step, place), and NaN where there is none."""
    seen = ~np.isnan(values)
    cell, size = (
        (series.rows.steps * len(series.places) + series.rows.place)[seen],
        series.times.count * len(series.places),
    )
    counts = np.bincount(cell, minlength=size)
    return (np.bincount(cell, values[seen], size) / np.where(counts, counts, np.nan)).reshape(series.times.count, -1)


def _user_places(series: Series) -> Array:
    return series.coordinates.raw(series.data.iloc[series.first_row])
