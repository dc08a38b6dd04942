"""Rhythms of the calendar that count as even steps, though their lengths differ: each numbers its own times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.codec import storable

DAY = pd.Timedelta(days=1)
DAYS_IN_MONTH = 365.25 / 12


@storable
@dataclass(frozen=True)
class Calendar:
    """Times by the local clock. Each cycle of `months` has one at each of `offsets`, in days from its start.

    With no months, the cycle is `days` long. With no offsets, the one time is the month's middle.
    """

    months: int
    days: float
    offsets: tuple[float, ...]
    slack: float
    """How many days a time may lie from its place."""

    @property
    def dt(self) -> float:
        """The mean number of days from one time to the next."""
        return (self.months * DAYS_IN_MONTH or self.days) / max(1, len(self.offsets))

    def days_at(self, numbers: Array) -> Array:
        """The times with these numbers, in days from 1970."""
        cycle, place = np.divmod(numbers, max(1, len(self.offsets)))
        if not self.months:
            return cycle * self.days + np.array(self.offsets)[place]
        start, end = (_first_day((cycle + shift) * self.months) for shift in (0, 1))
        if not self.offsets:
            return (start + end) / 2
        offsets = np.array(self.offsets)[place]
        return start + np.minimum(offsets, end - start - 1 + offsets % 1)  # February has no 30th

    def nearest(self, days: Array) -> tuple[Array, Array]:
        """The number of the time nearest to each, and how many days after it each lies."""
        around = np.floor(days / self.dt).astype(int)[:, None] + np.arange(-3, 4)
        errors = days[:, None] - self.days_at(around)
        best = np.arange(len(days)), np.abs(errors).argmin(axis=1)
        return around[best], errors[best]

    def holds(self, days: Array) -> bool:
        """Whether distinct times each have a place of their own."""
        numbers, errors = self.nearest(days)
        return bool(np.abs(errors).max() <= self.slack and len(set(numbers)) == len(days))


def local_days(dates: Any) -> Array:
    """Days from 1970 by the local clock."""
    return np.asarray((pd.DatetimeIndex(dates).tz_localize(None) - pd.Timestamp(0)) / DAY, dtype=float)


def local_times(days: Array, zone: Any) -> pd.DatetimeIndex:
    """The inverse of `local_days`."""
    naive = pd.DatetimeIndex(np.rint(days * 86_400_000).astype("int64").astype("datetime64[ms]")).as_unit("us")
    return naive.tz_localize(zone, ambiguous=np.ones(len(naive), bool), nonexistent="shift_forward") if zone else naive


def _first_day(months: Array) -> Array:
    return months.astype("datetime64[M]").astype("datetime64[D]").astype(float)


def _into(days: Array, months: int) -> Array:
    """Days since the start of the month or the year."""
    month = np.floor(days).astype("int64").astype("datetime64[D]").astype("datetime64[M]").astype(int)
    return np.round(days - _first_day(month - month % months), 6)


def _commonest(values: Array) -> float:
    distinct, counts = np.unique(np.round(values, 6), return_counts=True)
    return float(distinct[counts.argmax()])


def by_the_clock(days: Array, step: float | None) -> Calendar:
    """Even steps of the local clock. A midnight that a clock change skips may come an hour late."""
    gaps = np.diff(days)
    whole = np.abs(gaps - np.rint(gaps)).max() < 0.05 and gaps.min() > 0.9
    step = step or max(1, round((np.rint(gaps) if whole else gaps).min() * 86400)) / 86400
    phases = np.rint(days % step * 86400) % round(step * 86400)
    return Calendar(0, step, (_commonest(phases) / 86400,), 0.05 if step >= 1 else 1e-3 * step)


def monthly(days: Array) -> list[Calendar]:
    """One time a month: in the middle, or on or near one day."""
    into = _into(days, 1)
    usual = (_commonest(into), float(into.max()), 30 + _commonest(into % 1))
    exact = [Calendar(1, 0, offsets, 0.05) for offsets in [(), *((offset,) for offset in usual)]]
    return [*exact, *(Calendar(1, 0, (offset,), 2) for offset in (float(np.sort(into)[len(into) // 2]), 0, 30))]


def within_months(days: Array) -> list[Calendar]:
    """Two or three times a month, such as the dekads that start on the 1st, 11th and 21st."""
    offsets = np.unique(_into(days, 1))
    even = 2 <= len(offsets) <= 3 and np.ptp(np.diff([*offsets, offsets[0] + DAYS_IN_MONTH])) < 3
    return [Calendar(1, 0, tuple(offsets.tolist()), 0.05)] if even and len(days) > len(offsets) + 1 else []


def within_years(days: Array, step: float | None) -> list[Calendar]:
    """Steps that start afresh each January, as 8-day and 16-day satellite composites do."""
    into, step = _into(days, 12), step or _commonest(np.diff(days))
    if not (3 <= step <= 32 and step % 1 == 0):
        return []
    offsets = np.arange(into[0] % step, 365, step)
    stub = 365 + offsets[0] - offsets[-1] < step / 2 and offsets[-1] > into.max()  # it joins the period before
    return [Calendar(12, 0, tuple(offsets[: len(offsets) - stub].tolist()), 0.05)]
