"""What enters the mesh from outside: a value at the upstream end of a line, and sources at points."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from pystaneco.arrays import Array
from pystaneco.errors import InputError, warn
from pystaneco.families.fields.series import Series
from pystaneco.inputs.checks import numbers, reject_rows, require_columns
from pystaneco.inputs.time import Times, read_dates


@dataclass(frozen=True)
class Inflow:
    """Values that are linear between `steps`, which need not be whole, and constant beyond them."""

    steps: Array
    values: Array
    place: float | None = None

    @classmethod
    def read(cls, table: pd.DataFrame, series: Series) -> "Inflow":
        name, axis = series.times.name, series.coordinates.names[0]
        if lacking := [column for column in (name, *series.response.columns) if column not in table]:
            raise InputError(f"inflow= needs the data's time and response columns, and lacks {lacking[0]!r}.")
        values, steps = series.response.read(table), _fractional_steps(series.times, table, name)
        if not len(rows := np.flatnonzero(~np.isnan(values))):
            raise InputError('inflow= holds no values. If they are unknown, use inflow="estimated".')
        places = np.unique(numbers(table, axis)) if axis in table else [None]
        if len(places) > 1:
            raise InputError(f"inflow= must be at one place, and its column {axis!r} holds {len(places)}.")
        rows = rows[np.argsort(steps[rows], kind="stable")]
        if len(rows) > 1 and (steps[rows[0]] > 1 or steps[rows[-1]] < series.times.count - 2):
            warn("inflow= does not span the data's times. Its first value is used before it, and its last after.")
        return cls(steps[rows], values[rows], places[0])

    def on_grid(self, count: int, step: float) -> Array:
        """Values `step` apart from time zero. What a straight line between two would miss is shared between them."""
        grid = step * np.arange(-1, count + 1)
        knots = np.union1d(grid, self.steps)
        areas = np.diff(knots) * np.interp((knots[1:] + knots[:-1]) / 2, self.steps, self.values)
        means = np.diff(np.interp(grid, knots, np.cumsum([0, *areas]))) / step
        values = np.interp(grid, self.steps, self.values)
        missed = means - (values[1:] + values[:-1]) / 2
        return values[1:-1] + (missed[1:] + missed[:-1]) / 2


@dataclass(frozen=True)
class Sources:
    """Points (source, axis), each with a strength that is NaN if unknown, and the steps between which it runs."""

    points: Array = field(default_factory=lambda: np.zeros((0, 1)))
    strengths: Array = field(default_factory=lambda: np.zeros(0))
    spans: Array = field(default_factory=lambda: np.zeros((0, 2)))
    labels: tuple[str, ...] = ()
    """Of those to be estimated."""

    @classmethod
    def read(cls, table: pd.DataFrame, series: Series) -> "Sources":
        if not len(table):
            raise InputError("sources= has no rows.")
        points, spans = series.points(table), np.tile([-np.inf, np.inf], (len(table), 1))
        strengths = numbers(table, "strength", allow_missing=True) if "strength" in table else spans[:, 0] * np.nan
        for side, name in enumerate(("start", "end")):
            if name in table and (given := table[name].notna().to_numpy()).any():
                spans[given, side] = _fractional_steps(series.times, table[given], name)
        reject_rows(table, spans[:, 0] >= spans[:, 1], "A source must start before it ends")
        names = pd.Index(table["name"] if "name" in table else range(1, len(table) + 1)).astype(str)
        reject_rows(table, names.duplicated(keep=False), "Sources share a name")
        return cls(points, strengths, spans, tuple(f"source({name})" for name in names[np.isnan(strengths)]))

    def running(self, count: int, step: float) -> Array:
        """For how long each runs in each of `count` intervals of `step`, as (interval, source)."""
        return np.diff(np.clip(step * np.arange(count + 1)[:, None], *self.spans.T), axis=0)


def _fractional_steps(times: Times, table: pd.DataFrame, name: str) -> Array:
    """Where a column's times lie on the data's grid, before, between or after its steps."""
    require_columns(table, [name])
    reject_rows(table, table[name].isna(), f"Column {name!r} is missing")
    if times.kind == "number":
        return np.round((numbers(table, name) - times.origin) / times.step, 9)
    if times.kind == "label":
        return times.steps(pd.DataFrame({times.name: table[name]})).astype(float)
    grid: Any = times.labels(np.arange(times.count + 1))
    given = pd.Index(table[name]) if times.kind == "duration" else read_dates(table, name)
    try:
        known, wanted = (np.asarray((each - grid[0]) / pd.Timedelta(days=1), float) for each in (grid, given))
    except TypeError:
        raise InputError(f"Column {name!r} must hold times of the data's kind, such as {grid[0]}.") from None
    return np.round(make_interp_spline(known, np.arange(len(grid)), k=1)(wanted), 9)
