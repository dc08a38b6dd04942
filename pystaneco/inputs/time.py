"""Times as whole steps on an even grid. A step with no rows is a gap, which models treat as missing data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.codec import storable
from pystaneco.errors import InputError, warn
from pystaneco.inputs import calendars
from pystaneco.inputs.calendars import DAY, DAYS_IN_MONTH, Calendar
from pystaneco.inputs.checks import choice, listing, numbers, reject_rows, require_columns
from pystaneco.inputs.labels import label_codes
from pystaneco.inputs.rules import first_rules
from pystaneco.inputs.snapping import nearest_grid
from pystaneco.inputs.strays import warn_of_stray_times
from pystaneco.inputs.time_codes import advice_on_codes

_TOLERANCE = 1e-3  # of a step: it forgives times that were rounded when written
_MOST_STEPS_PER_TIME = 50


@storable
@dataclass(frozen=True)
class Times:
    """An even grid of `count` times. It is fixed by the fitted data, so that new rows land on the same steps."""

    name: str
    kind: str
    """What a step is counted in: "number", "label", "day", "duration", "month", or the times of a "calendar"."""
    origin: Any
    """The first time. For labels, all of them in order from the first."""
    step: float
    count: int
    calendar: Calendar | None = None
    stamps: Any = None
    """For a calendar, the user's own time at each fitted step, by step."""
    snap: bool = False

    @classmethod
    def of(cls, table: pd.DataFrame, name: str, step: Any = None, snap: bool = False, survey: bool = False) -> "Times":
        """The grid of a column of numbers, dates, durations or ordered categories.

        By default `step` is the smallest gap, or the calendar's rhythm that the dates keep. `snap` moves times that
        lie between steps to the nearest. A `survey` may leave most steps empty, and its years are steps of one.
        """
        choice(snap, (False, True), "value of snap=")
        plain = cls(name, *_kind_and_origin(table, name), 1.0, 0)
        distinct = np.unique(plain._elapsed(table))
        if len(distinct) < 2:
            raise InputError(f"Column {name!r} holds one time. A model of dynamics needs several.")
        months, length = _given_step(step, plain.kind)
        codes = advice_on_codes(name, distinct + plain.origin) if plain.kind == "number" else None
        if not codes:
            warn_of_stray_times(table, name, plain._elapsed(table))
        whole = plain.kind == "number" and not length and not np.any((distinct + plain.origin) % 1)
        years = whole and 1500 <= plain.origin <= plain.origin + distinct[-1] <= 2500
        if survey and years:
            length = 1.0
        elif whole and (survey or years or codes) and not snap:
            length = float(np.gcd.reduce(distinct.astype(int)))
        plain = replace(plain, step=length or (1.0 if plain.kind == "label" else _usual_step(distinct)))
        grids = list(_dated_grids(table, plain, months, length)) if plain.kind == "day" else [plain]
        times = next((grid for grid in grids if grid._suits(table, len(distinct))), None)
        if times is None:
            times = _snapped(table, grids[-1], distinct, length) if snap else grids[-1]
        times = replace(times, count=int(np.rint(times._elapsed(table).max() / times.step)) + 1, snap=bool(snap))
        if times.count > _MOST_STEPS_PER_TIME * len(distinct):
            raise InputError(
                f"The {len(distinct):,} times in {name!r} are uneven: they would need {times.count:,} steps of "
                f"{times._step_text}. {codes or 'Round them to a common step, or pass time_step= and snap=True.'}"
            )
        steps = times.steps(table)
        if times.count > max(3 * len(set(steps)), 12) and not (survey and years):
            warn(
                f"{1 - len(set(steps)) / times.count:.0%} of the {times.count:,} steps of {times._step_text} in "
                f"{name!r} are empty. If it holds codes, such as 202301 for a month, turn them into dates. "
                f"{codes or ''}"
            )
        elif codes:
            warn(codes)
        if times.calendar and not snap:
            times = replace(times, stamps=dict(zip(steps.tolist(), read_dates(table, name), strict=True)))
        return times

    def _suits(self, table: pd.DataFrame, distinct: int) -> bool:
        position = np.unique(self._elapsed(table)) / self.step
        even = np.abs(position - np.rint(position)).max() <= _TOLERANCE
        return bool(even and position[-1] < _MOST_STEPS_PER_TIME * distinct)

    @property
    def dt(self) -> float:
        """The length of a step in `unit`."""
        return self.step * (self.calendar.dt if self.calendar else DAYS_IN_MONTH if self.kind == "month" else 1)

    @property
    def unit(self) -> str:
        return {"number": f"unit of {self.name}", "label": "step"}.get(self.kind, "day")

    @property
    def step_words(self) -> str:
        """A step's length, with its unit."""
        return f"{self._step_text} {self.unit}" if self.kind in ("number", "label") else self._step_text

    def steps(self, table: pd.DataFrame) -> Array:
        """Each row's step, from 0. Those of `count` and over lie in the future."""
        position = self._elapsed(table) / self.step
        nearest = np.rint(position)
        reject_rows(
            table,
            (np.abs(position - nearest) > _TOLERANCE) & (not self.snap),
            f"The times in {self.name!r} are uneven: they fall between the steps of {self._step_text}",
            "A model has whole steps only. Give it a time_step= that divides every gap, or pass snap=True.",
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
        if self.kind in ("day", "duration"):
            return self.origin + (elapsed * DAY).round("ms")
        if self.calendar:
            first = self.calendar.nearest(calendars.local_days([self.origin]))[0]
            regular = calendars.local_times(self.calendar.days_at(first + int(elapsed)), self.origin.tz)[0]
            return (self.stamps or {}).get(step, regular)
        moved = self.origin.tz_localize(None) + pd.DateOffset(months=int(elapsed))
        moved = moved + pd.offsets.MonthEnd(0) if self.origin.is_month_end else moved
        return moved.tz_localize(self.origin.tz, ambiguous=True, nonexistent="shift_forward")

    def _elapsed(self, table: pd.DataFrame) -> Array:
        require_columns(table, [self.name])
        reject_rows(table, table[self.name].isna(), f"Column {self.name!r} is missing")
        if self.kind == "number":
            return numbers(table, self.name) - self.origin
        if self.kind == "label":
            return self._label_positions(table)
        if self.kind == "duration":
            if table[self.name].dtype.kind != "m":
                raise InputError(f"Column {self.name!r} must hold timedeltas, as the fitted times did.")
            return np.asarray((table[self.name] - self.origin) / DAY, dtype=float)
        dates = read_dates(table, self.name)
        if (dates.tz is None) != (self.origin.tz is None):
            raise InputError(f"Column {self.name!r} must have a time zone if, and only if, the fitted times had one.")
        if self.kind == "day":
            return np.asarray((dates - self.origin) / DAY, dtype=float)
        dates = dates.tz_convert(self.origin.tz) if dates.tz else dates
        if self.calendar:
            number, error = self.calendar.nearest(calendars.local_days(dates.insert(0, self.origin)))
            return (number - number[0] + np.where(np.abs(error) <= self.calendar.slack, 0, error / self.calendar.dt))[
                1:
            ]
        months = 12 * (dates.year - self.origin.year) + dates.month - self.origin.month
        between = np.asarray((dates - self.origin) / DAY) / DAYS_IN_MONTH if self.snap else months + 0.5
        return np.where(_same_day_of_month(dates, self.origin), months, between).astype(float)

    def _label_positions(self, table: pd.DataFrame) -> Array:
        known = self.labels(np.arange(len(self.origin) + 1000))
        position = label_codes(table[self.name], known)
        reject_rows(table, position < 0, f"Column {self.name!r} is not one of {listing(self.origin)}")
        return position.astype(float)

    @property
    def _step_text(self) -> str:
        if self.kind in ("day", "duration"):
            return str((self.step * DAY).round("ms"))
        return f"about {self.dt:.3g} days" if self.calendar else f"{self.step:g}" + " months" * (self.kind == "month")


def _kind_and_origin(table: pd.DataFrame, name: str) -> tuple[str, Any]:
    require_columns(table, [name])
    column = table[name]
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        return "label", column.cat.categories[column.cat.codes.min() :].tolist()
    if column.dtype.kind == "m":
        return "duration", column.min()
    if column.dtype.kind != "M" and pd.to_numeric(column.astype(object), errors="coerce").notna().all():
        first = float(numbers(table, name).min())
        return "number", int(first) if column.dtype.kind in "iu" else first
    return "day", read_dates(table, name).min()


def _dated_grids(table: pd.DataFrame, plain: Times, months: int, length: float) -> Iterator[Times]:
    """The grids that dates may lie on, likeliest first. The last is the one to snap to, or to complain of."""
    dates = read_dates(table, plain.name).unique().sort_values()
    days = calendars.local_days(dates)

    def on(calendar: Calendar, step: int = 0) -> Times:
        gaps = np.diff(np.unique(calendar.nearest(days)[0]))
        usual = gaps.min() if calendar.months == 1 and len(calendar.offsets) < 2 and len(gaps) else 1
        return replace(plain, kind="calendar", calendar=calendar, step=float(step or usual))

    if not length and _same_day_of_month(dates, plain.origin).all():
        by_month = replace(plain, kind="month")
        yield replace(by_month, step=float(months or _usual_step(np.unique(by_month._elapsed(table)))))
    by_clock = [calendars.by_the_clock(days, length)] if dates.tz and not months and all(np.diff(days) > 0) else []
    yield from (
        on(clock)
        for clock in by_clock
        if clock.days % 1 == 0 and np.ptp(np.round(days % 1, 6)) == 0 and clock.holds(days)
    )
    if not months:
        yield plain
    rhythms = by_clock + ([] if length else calendars.monthly(days))
    rhythms += [] if months else calendars.within_months(days) + calendars.within_years(days, length)
    yield from (on(calendar, months) for calendar in rhythms if calendar.holds(days))
    yield on(Calendar(1, 0, (), 0.05), months) if months else plain


def _snapped(table: pd.DataFrame, times: Times, distinct: Array, length: float) -> Times:
    """The even grid that moves the times least. It says how far that is."""
    if times.kind == "calendar":
        moved = np.abs(times.calendar.nearest(calendars.local_days(read_dates(table, times.name)))[1])  # type: ignore[union-attr]
    else:
        dated, first = times.kind != "number", times.origin
        zero = calendars.local_days([first])[0] if times.kind == "day" else first / DAY if dated else first
        step, start = nearest_grid(distinct + zero, length, dated)
        origin = first + ((start - zero) * DAY).round("ms") if dated else float(f"{start:.12g}")
        times = replace(times, origin=origin, step=step)
        position = times._elapsed(table) / step
        moved = np.abs(position - np.rint(position)) * step
    most, usual = (
        f"{far:.3g}" if times.kind == "number" else str((far * DAY).round("s")) for far in (moved.max(), moved.mean())
    )
    warn(
        f"snap=True moved the times in {times.name!r} to steps of {times._step_text}: by {usual} on average, and "
        f"{most} at most."
    )
    return times


def read_dates(table: pd.DataFrame, name: str) -> pd.DatetimeIndex:
    require_columns(table, [name])
    column = table[name]
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(column.cat.categories.take(column.cat.codes, fill_value=np.nan))
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if column.dtype.kind == "M":
        return pd.DatetimeIndex(column)
    text = column.astype(str)
    zoned = bool(text.str.contains(r":\d\d(?:\.\d+)?(?:Z|[+-]\d\d:?\d\d)$").any())
    dates = pd.DatetimeIndex(pd.to_datetime(text, format="ISO8601", errors="coerce", utc=zoned))
    unread = dates.isna() | (_are_codes(text.dropna().unique()) and not first_rules())
    reject_rows(
        table,
        unread,
        f"Column {name!r} is neither a number nor a date like 2024-05-31 ({listing(text[unread].unique(), 3)})",
        "Give labels such as seasons their order, with pandas.Categorical(..., ordered=True).",
    )
    return dates


def _are_codes(values: Any) -> bool:
    """Whether all are seasons like 2003-04, or all parts of a year like 2003-1. They would pass for months."""
    if len(values) < 2 or not all(parts := [re.fullmatch(r"(\d{4})[-/ ](\d\d?)", value) for value in values]):
        return False
    pairs = [(int(part[1]), part[2]) for part in parts if part]
    return all(int(rest) == (year + 1) % 100 for year, rest in pairs) or all(
        rest in ["1", "2", "3", "4"] for _, rest in pairs
    )


def _same_day_of_month(dates: pd.DatetimeIndex, origin: pd.Timestamp) -> Array:
    same_day = dates.is_month_end if origin.is_month_end else dates.day == origin.day
    return np.asarray(same_day & (dates.time == origin.time()))


def _usual_step(distinct: Array) -> float:
    """The smallest gap, evened out over the whole span."""
    gaps = np.diff(distinct)
    even = distinct[-1] / np.rint(gaps / gaps.min()).sum()
    return float(even if abs(even / gaps.min() - 1) < 2 * _TOLERANCE else gaps.min())


def _given_step(step: Any, kind: str) -> tuple[int, float]:
    """The step as a number of months, or else as a length. Both are zero if none is given."""
    if step is None:
        return 0, 0.0
    calendar = isinstance(step, str) and re.fullmatch(
        r"\s*([1-9]\d*)?\s*(M[SE]?|Q[SE]?|Y[SE]?|months?|years?)\s*", step
    )
    if calendar and kind == "day":
        return int(calendar[1] or 1) * {"m": 1, "q": 3, "y": 12}[calendar[2][0].lower()], 0.0
    length = np.nan
    if kind == "number" and isinstance(step, Real):
        length = float(step)
    elif kind in ("day", "duration") and not isinstance(step, Real) and not calendar:
        length = pd.to_timedelta(pd.Series([step]), errors="coerce").iloc[0] / DAY
    if not 0 < length < np.inf:
        raise InputError(
            f'time_step must be a positive number for numeric times, or for dates a duration like "10min" or "1M"; '
            f"not {step!r}."
        )
    return 0, float(length)
