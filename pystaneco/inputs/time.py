"""Times as whole steps on an even grid. A step with no rows is a gap, which models treat as missing data."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.codec import storable
from pystaneco.errors import InputError
from pystaneco.inputs.checks import listing, numbers, reject_rows, require_columns

_TOLERANCE = 1e-3  # of a step: it forgives times that were rounded when written
_MOST_STEPS_PER_TIME = 50
_DAY = pd.Timedelta(days=1)
_DAYS_IN_MONTH = 365.25 / 12


@storable
@dataclass(frozen=True)
class Times:
    """An even grid of `count` times. It is fixed by the fitted data, so that new rows land on the same steps."""

    name: str
    kind: str
    """What a step is counted in: "number", "day", "month" (dates in a calendar's rhythm) or "label"."""
    origin: Any
    """The first time. For labels, all of them in order from the first."""
    step: float
    count: int

    @classmethod
    def of(cls, table: pd.DataFrame, name: str, step: Any = None) -> "Times":
        """The grid of a column of numbers, dates or ordered categories. By default `step` is the smallest gap."""
        kind, origin = _kind_and_origin(table, name, by_calendar=step is None)
        elapsed = cls(name, kind, origin, 1.0, 0)._elapsed(table)
        distinct = np.unique(elapsed)
        if len(distinct) < 2:
            raise InputError(f"Column {name!r} holds one time. A model of dynamics needs several.")
        length = _given_step(step, kind) if step is not None else 1.0 if kind == "label" else _usual_step(distinct)
        times = cls(name, kind, origin, length, round(distinct[-1] / length) + 1)
        if times.count > _MOST_STEPS_PER_TIME * len(distinct):
            raise InputError(
                f"The {len(distinct):,} times in {name!r} are uneven: they would need {times.count:,} steps of "
                f"{times._step_text}. Round them to a common step."
            )
        times.steps(table)
        return times

    @property
    def dt(self) -> float:
        """The length of a step in `unit`."""
        return self.step * _DAYS_IN_MONTH if self.kind == "month" else self.step

    @property
    def unit(self) -> str:
        return {"number": f"unit of {self.name}", "label": "step"}.get(self.kind, "day")

    def steps(self, table: pd.DataFrame) -> Array:
        """Each row's step, from 0. Those of `count` and over lie in the future."""
        position = self._elapsed(table) / self.step
        nearest = np.rint(position)
        reject_rows(
            table,
            np.abs(position - nearest) > _TOLERANCE,
            f"The times in {self.name!r} are uneven: they fall between the steps of {self._step_text}",
            "A model has whole steps only. Round them, or give it a time_step= that divides every gap.",
        )
        reject_rows(table, nearest < 0, f"Column {self.name!r} is before the first fitted time")
        return nearest.astype(int)

    def labels(self, steps: Array) -> pd.Index:
        """The user's times at these steps: the inverse of `steps`."""
        distinct, position = np.unique(np.append(steps, 0), return_inverse=True)  # 0 gives no steps a type
        return pd.Index([self._label(int(step)) for step in distinct], name=self.name)[position[:-1]]

    def _label(self, step: int) -> Any:
        elapsed = step * self.step
        if self.kind == "number":
            whole = isinstance(self.origin, int) and float(self.step).is_integer()
            return self.origin + int(elapsed) if whole else float(f"{self.origin + elapsed:.15g}")
        if self.kind == "label":
            beyond = step - len(self.origin) + 1
            return self.origin[step] if beyond <= 0 else f"{self.origin[-1]} + {beyond}"
        if self.kind == "day":
            return self.origin + (elapsed * _DAY).round("ms")
        moved = self.origin + pd.DateOffset(months=int(elapsed))
        return moved + pd.offsets.MonthEnd(0) if self.origin.is_month_end else moved

    def _elapsed(self, table: pd.DataFrame) -> Array:
        require_columns(table, [self.name])
        reject_rows(table, table[self.name].isna(), f"Column {self.name!r} is missing")
        if self.kind == "number":
            return numbers(table, self.name) - self.origin
        if self.kind == "label":
            return self._label_positions(table)
        dates = read_dates(table, self.name)
        if (dates.tz is None) != (self.origin.tz is None):
            raise InputError(f"Column {self.name!r} must have a time zone if, and only if, the fitted times had one.")
        if self.kind == "day":
            return np.asarray((dates - self.origin) / _DAY, dtype=float)
        dates = dates.tz_convert(self.origin.tz) if dates.tz else dates
        months = 12 * (dates.year - self.origin.year) + dates.month - self.origin.month
        return np.asarray(months + np.where(_same_day_of_month(dates, self.origin), 0, 0.5), dtype=float)

    def _label_positions(self, table: pd.DataFrame) -> Array:
        known = self.labels(np.arange(len(self.origin) + 1000))
        position = known.get_indexer(pd.Index(table[self.name].astype(object)))
        reject_rows(table, position < 0, f"Column {self.name!r} is not one of {listing(self.origin)}")
        return position.astype(float)

    @property
    def _step_text(self) -> str:
        if self.kind == "day":
            return str((self.step * _DAY).round("ms"))
        return f"{self.step:g}" + " months" * (self.kind == "month")


def _kind_and_origin(table: pd.DataFrame, name: str, by_calendar: bool) -> tuple[str, Any]:
    require_columns(table, [name])
    column = table[name]
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return "label", column.cat.categories[column.cat.codes.min() :].tolist()
    if column.dtype.kind not in "Mm" and pd.to_numeric(column.astype(object), errors="coerce").notna().all():
        first = float(numbers(table, name).min())
        return "number", int(first) if column.dtype.kind in "iu" else first
    dates = read_dates(table, name)
    monthly = by_calendar and _same_day_of_month(dates, dates.min()).all()
    return "month" if monthly else "day", dates.min()


def read_dates(table: pd.DataFrame, name: str) -> pd.DatetimeIndex:
    column = table[name]
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "M":
        return pd.DatetimeIndex(column)
    text = column.astype(str)
    zoned = bool(text.str.contains(r":\d\d(?:\.\d+)?(?:Z|[+-]\d\d:?\d\d)$").any())
    dates = pd.DatetimeIndex(pd.to_datetime(text, format="ISO8601", errors="coerce", utc=zoned))
    reject_rows(
        table,
        dates.isna(),
        f"Column {name!r} is neither a number nor a date like 2024-05-31 ({listing(text[dates.isna()].unique(), 3)})",
        "Give labels such as seasons their order, with pandas.Categorical(..., ordered=True).",
    )
    return dates


def _same_day_of_month(dates: pd.DatetimeIndex, origin: pd.Timestamp) -> Array:
    same_day = dates.is_month_end if origin.is_month_end else dates.day == origin.day
    return np.asarray(same_day & (dates.time == origin.time()))


def _usual_step(distinct: Array) -> float:
    """The smallest gap, evened out over the whole span."""
    gaps = np.diff(distinct)
    even = distinct[-1] / np.rint(gaps / gaps.min()).sum()
    return float(even if abs(even / gaps.min() - 1) < 2 * _TOLERANCE else gaps.min())


def _given_step(step: Any, kind: str) -> float:
    length = np.nan
    if kind == "number" and isinstance(step, Real):
        length = float(step)
    elif kind == "day" and not isinstance(step, Real):
        length = pd.to_timedelta(pd.Series([step]), errors="coerce").iloc[0] / _DAY
    if not 0 < length < np.inf:
        raise InputError(
            f'time_step must be a positive number for numeric times, or a duration like "10min" for dates; '
            f"not {step!r}."
        )
    return float(length)
