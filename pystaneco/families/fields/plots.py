"""Fields and forecasts: maps by time in two dimensions, and pictures of space by time in one."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import plotnine as p9

from pystaneco.arrays import Array
from pystaneco.core.plots import BLUE, in_order, theme
from pystaneco.errors import InputError
from pystaneco.inputs.checks import numbers, whole_number

if TYPE_CHECKING:
    from pystaneco.families.fields.fit import FieldFit
    from pystaneco.families.fields.model import FieldModel

_MAPS = 5


def field(fit: "FieldFit[Any]", times: Sequence[Any] | None = None, truth: str | None = None) -> p9.ggplot:
    """The data beside the estimate, at `times` or a spread of them. `truth` names a column of true values."""
    model = fit.model
    steps = chosen_steps(model, times)
    panels = {"Truth": _by_frame(model, numbers(model.data, truth, allow_missing=True))[steps]} if truth else {}
    panels["Data"] = _by_frame(model, model._response.read(model.data))[steps]
    panels["Estimate"] = fit._frames(steps, "mean", 0.95)["estimate"].to_numpy()
    return frames_plot(model, steps, panels, model._response.name)


def forecast(fit: "FieldFit[Any]", steps: int = 3, target: str = "observation", level: float = 0.95) -> p9.ggplot:
    """The forecast between the ends of its interval."""
    model, table = fit.model, fit.forecast(steps, target, level)
    ahead = model._times.count + np.arange(steps)
    if model._places.shape[1] == 1:
        return _bands(model, ahead, table, level)
    titles = {"lower": f"Lower ({level:.0%})", "estimate": "Forecast", "upper": f"Upper ({level:.0%})"}
    panels = {title: table[column].to_numpy() for column, title in titles.items()}
    return frames_plot(model, ahead, panels, model._response.name)


def uncertainty(fit: "FieldFit[Any]", steps: int = 3, target: str = "mean") -> p9.ggplot:
    """The standard deviation of the field at the last times of the data, and `steps` times beyond."""
    model, count = fit.model, fit.model._times.count
    shown = np.arange(count - 2 if model._places.shape[1] == 2 else 0, count + whole_number(steps, "steps", least=0))
    panels = {"Standard deviation": fit._frames(shown, target, 0.95)["sd"].to_numpy()}
    return frames_plot(model, shown, panels, f"sd of {model._response.name}", "cividis")


def chosen_steps(model: "FieldModel[Any]", times: Sequence[Any] | None) -> Array:
    """The fitted steps at the user's times; by default all in one dimension, and a few in two."""
    count = model._times.count
    if times is None:
        return np.unique(np.linspace(0, count - 1, count if model._places.shape[1] == 1 else _MAPS).round()).astype(int)
    steps = model._times.steps(pd.DataFrame({model._times.name: list(np.atleast_1d(times))}))
    if steps.max() >= count:
        raise InputError("times= must lie within the data. Later ones are in the plot of kind 'forecast'.")
    return np.unique(steps)


def time_titles(model: "FieldModel[Any]", steps: Array) -> pd.Categorical:
    """A panel's title for each step."""
    labels = model._times.labels(steps).astype(str)
    return in_order(f"{model._times.name} {label}" if model._times.kind == "number" else label for label in labels)


def time_axis(model: "FieldModel[Any]", first: int, last: int) -> p9.scale_y_continuous:
    """A vertical axis of steps, labelled with the user's times."""
    ticks = np.unique(np.linspace(first, last, 6).round()).astype(int)
    return p9.scale_y_continuous(breaks=list(ticks), labels=list(model._times.labels(ticks).astype(str)))


def frames_plot(
    model: "FieldModel[Any]", steps: Array, panels: Mapping[str, Array], legend: str, colours: str = "viridis"
) -> p9.ggplot:
    """Panels of values (step, place) on one colour scale. Missing values are left blank."""
    places = _user_places(model)
    step, place = np.repeat(steps, len(places)), np.tile(np.arange(len(places)), len(steps))
    rows = pd.DataFrame({"step": step, "place": place, "title": time_titles(model, step)})
    table = pd.concat([rows.assign(panel=name, value=values.ravel()) for name, values in panels.items()])
    table = table.assign(panel=in_order(table["panel"])).dropna().reset_index(drop=True)
    layout = _space_by_time if places.shape[1] == 1 else _maps
    return layout(model, table, places) + p9.scale_fill_cmap(colours, name=legend)


def _maps(model: "FieldModel[Any]", table: pd.DataFrame, places: Array) -> p9.ggplot:
    marks: p9.geom_rect | p9.geom_point
    if np.prod([len(np.unique(axis)) for axis in places.T]) <= 5 * len(places):
        marks = _cells(table, _edges(places[:, 0])[table["place"]], _edges(places[:, 1])[table["place"]])
    else:
        points = table.assign(x=places[table["place"], 0], y=places[table["place"], 1])
        size = float(np.clip(30 / np.sqrt(len(places)), 0.8, 4))
        marks = p9.geom_point(p9.aes("x", "y", fill="value"), points, size=size, stroke=0)
    columns, rows = table["title"].nunique(), table["panel"].nunique()
    aspect = float(np.clip(np.ptp(places[:, 1]) / (np.ptp(places[:, 0]) or 1), 0.4, 1.6))
    return (
        p9.ggplot()
        + marks
        + p9.facet_grid("panel", "title")
        + p9.coord_fixed(expand=isinstance(marks, p9.geom_point))
        + p9.labs(**dict(zip("xy", model._coordinates.raw_axis_labels, strict=True)))
        + theme(1.8 + 1.5 * columns, 0.9 + 1.5 * aspect * rows)
        + p9.theme(panel_grid=p9.element_blank())
    )


def _space_by_time(model: "FieldModel[Any]", table: pd.DataFrame, places: Array) -> p9.ggplot:
    steps = table["step"].to_numpy()
    return (
        p9.ggplot()
        + _cells(table, _edges(places[:, 0])[table["place"]], steps[:, None] + np.array([-0.5, 0.5]))
        + p9.facet_wrap("panel", nrow=1)
        + time_axis(model, steps.min(), steps.max())
        + p9.coord_cartesian(expand=False)
        + p9.labs(x=model._coordinates.raw_axis_labels[0], y=model._times.name)
        + theme(2 + 2.5 * table["panel"].nunique(), 4)
        + p9.theme(panel_grid=p9.element_blank())
    )


def _bands(model: "FieldModel[Any]", steps: Array, table: pd.DataFrame, level: float) -> p9.ggplot:
    places = _user_places(model)[:, 0]
    rows = pd.DataFrame(table[["estimate", "lower", "upper"]]).assign(
        x=np.tile(places, len(steps)), title=time_titles(model, np.repeat(steps, len(places)))
    )
    return (
        p9.ggplot(rows, p9.aes("x", "estimate"))
        + p9.geom_ribbon(p9.aes(ymin="lower", ymax="upper"), fill=BLUE, alpha=0.25)
        + p9.geom_line(color=BLUE)
        + p9.facet_wrap("title", ncol=3)
        + p9.labs(x=model._coordinates.raw_axis_labels[0], y=f"{model._response.name}, with its {level:.0%} interval")
        + theme(7, 1 + 2.2 * -(-len(steps) // 3))
    )


def _cells(table: pd.DataFrame, across: Array, up: Array) -> p9.geom_rect:
    cells = table.assign(left=across[:, 0], right=across[:, 1], bottom=up[:, 0], top=up[:, 1])
    return p9.geom_rect(p9.aes(xmin="left", xmax="right", ymin="bottom", ymax="top", fill="value"), cells, size=0)


def _edges(positions: Array) -> Array:
    """For each position along an axis, the points halfway to its neighbours."""
    distinct, rank = np.unique(positions, return_inverse=True)
    padded = np.pad(distinct, 1, "reflect", reflect_type="odd") if len(distinct) > 1 else distinct + np.arange(-1, 2)
    halfway = (padded[1:] + padded[:-1]) / 2
    return np.column_stack([halfway[rank], halfway[rank + 1]])


def _by_frame(model: "FieldModel[Any]", values: Array) -> Array:
    """The mean of the rows' values at each (step, place), and NaN where there is none."""
    seen = ~np.isnan(values)
    cell, size = (model._step * len(model._places) + model._place)[seen], model._times.count * len(model._places)
    counts = np.bincount(cell, minlength=size)
    return (np.bincount(cell, values[seen], size) / np.where(counts, counts, np.nan)).reshape(model._times.count, -1)


def _user_places(model: "FieldModel[Any]") -> Array:
    return model._coordinates.raw(model.data.iloc[model._first_row])
