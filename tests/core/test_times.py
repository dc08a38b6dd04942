"""Calendar steps are even steps, a code is never guessed to be a date, and `snap` says what it did."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pystaneco as pse
from pystaneco.codec import decode, encode
from pystaneco.inputs.time import Times

ZONES = [None, "UTC", "Europe/Paris", "America/Sao_Paulo", "Australia/Lord_Howe", "America/St_Johns", "Asia/Kolkata"]


def months(start, count, every=1):
    return pd.date_range(start.replace(day=1), periods=count, freq=f"{every}MS")


def each_year(start, count, length, first=0):
    years = [
        pd.Timestamp(year, 1, 1) + pd.to_timedelta(range(first, 365, length), "D")
        for year in range(start.year, start.year + 4)
    ]
    return years[0][-5:].append(years[1:])[:count]


RHYTHMS = {
    "days": (1, lambda start, n: pd.date_range(start, periods=n)),
    "weeks at nine": (7, lambda start, n: pd.date_range(start, periods=n, freq="7D") + pd.Timedelta(hours=9)),
    "six hours": (0.25, lambda start, n: pd.date_range(start + pd.Timedelta(hours=5), periods=n, freq="6h")),
    "month starts": (30.4375, months),
    "month ends": (30.4375, lambda start, n: months(start, n) - pd.Timedelta(days=1)),
    "the 28th": (30.4375, lambda start, n: months(start.replace(day=1, month=2), n) + pd.Timedelta(days=27)),
    "mid-months": (30.4375, lambda start, n: months(start, n) + (months(start, n + 1)[1:] - months(start, n)) / 2),
    "quarters": (91.3125, lambda start, n: months(start, n, 3) + pd.Timedelta(days=14)),
    "years": (365.25, lambda start, n: months(start, n, 12)),
    "dekads": (10.146, lambda start, n: (months(start, n).repeat(3) + pd.to_timedelta([0, 10, 20] * n, "D"))[:n]),
    "8-day composites": (7.940, lambda start, n: each_year(start, n, 8)),
    "16-day composites": (15.880, lambda start, n: each_year(start, n, 16, 8)),
}


def table(values):
    return pd.DataFrame({"t": values})


@pytest.mark.slow
@pytest.mark.parametrize("rhythm", RHYTHMS)
@settings(max_examples=10)
@given(st.sampled_from(ZONES), st.integers(2008, 2018), st.sampled_from([(2, 10), (3, 20), (10, 10), (10, 25)]))
def test_a_calendars_steps_are_even_in_any_zone(rhythm, zone, year, day):
    dt, make = RHYTHMS[rhythm]
    stamps = make(pd.Timestamp(year, *day), 22)
    stamps = stamps.tz_localize(zone, ambiguous=np.ones(22, bool), nonexistent="shift_forward") if zone else stamps
    fitted, arrays = np.delete(np.arange(20), 13), []
    times = decode(encode(Times.of(table(stamps[fitted[::-1]]), "t"), arrays), arrays)
    assert (times.count, times.dt) == (20, pytest.approx(dt, rel=1e-3))
    assert times.steps(table(stamps[:20])).tolist() == list(range(20))
    assert list(times.labels(fitted)) == list(stamps[fitted])
    if rhythm != "six hours":  # with no clock change among them, nothing says that these keep to the clock
        assert times.steps(table(stamps[20:])).tolist() == [20, 21]
        assert np.abs(times.labels(np.array([13, 20, 21])) - stamps[[13, 20, 21]]).max() <= pd.Timedelta(hours=1)


@pytest.mark.parametrize(
    "rhythm, step", [("days", "1D"), ("mid-months", "1M"), ("years", "1Y"), ("8-day composites", "8D")]
)
def test_the_step_can_be_named(rhythm, step):
    stamps = RHYTHMS[rhythm][1](pd.Timestamp("2023-03-22"), 8).tz_localize("Europe/Paris")
    assert Times.of(table(stamps), "t", step).steps(table(stamps)).tolist() == list(range(8))


def test_timedeltas_are_times():
    since = pd.to_timedelta([3, 1, 2, 5], "h")
    times = Times.of(table(since), "t")
    assert (times.steps(table(since)).tolist(), times.dt) == ([2, 0, 1, 4], pytest.approx(1 / 24))
    assert times.labels(np.array([6]))[0] == pd.Timedelta(hours=7)


@pytest.mark.parametrize(
    "codes", [["2003-04", "2004-05", "2005-06"], ["2003/04", "2004/05"], ["2003-1", "2003-2", "2004-1"]]
)
def test_seasons_are_not_months(codes):
    with pytest.raises(pse.InputError, match="ordered=True"):
        Times.of(table(codes), "t")
    assert Times.of(table(["2003-04", "2003-05", "2003-07"]), "t").count == 4


def test_an_axis_that_is_mostly_empty_gets_a_warning():
    with pytest.warns(pse.InputWarning, match="92% of the 96 steps.*202301"):
        Times.of(table([202209, 202210, 202211, 202212, 202301, 202302, 202303, 202304]), "t")


@given(st.integers(0, 999), st.sampled_from(["15min", "1h", "7D"]), st.booleans(), st.booleans())
def test_field_times_snap_to_their_steps(seed, step, named, numeric):
    rng, length = np.random.default_rng(seed), pd.Timedelta(step)
    steps = np.delete(np.arange(15), 6).repeat(3)  # three stations at each visit
    offsets = (steps + rng.uniform(-0.08, 0.08, len(steps))) * length
    values = table(
        offsets / pd.Timedelta(hours=1)
        if numeric
        else pd.Timestamp("2020-05-04 09:00") + pd.to_timedelta(offsets).round("s")
    )
    given_step = (length / pd.Timedelta(hours=1) if numeric else step) if named else None
    with pytest.raises(pse.InputError, match="snap=True"):
        Times.of(values, "t", given_step)
    with pytest.warns(pse.InputWarning, match="snap=True moved.*on average, and .* at most"):
        times = Times.of(values, "t", given_step, snap=True)
    assert times.steps(values).tolist() == steps.tolist()
    assert times.dt == pytest.approx(length / pd.Timedelta(hours=1 if numeric else 24), rel=0.02)


def test_visits_on_any_day_snap_to_their_months():
    visits = table(pd.to_datetime(["2020-01-05", "2020-02-24", "2020-03-11", "2020-05-20"]))
    with pytest.warns(pse.InputWarning, match="11 days 12:00:00 at most"):
        assert Times.of(visits, "t", "1M", snap=True).steps(visits).tolist() == [0, 1, 2, 4]


@pytest.mark.parametrize(
    "store", [lambda t: t, lambda t: t.dt.to_period("M"), lambda t: t.dt.date, lambda t: t.astype(str)]
)
def test_months_without_events_are_counted_however_dates_are_stored(store):
    when = store(pd.Series(pd.to_datetime(np.repeat(["2020-01-09", "2020-05-20", "2020-06-02", "2020-12-11"], 6))))
    events = pd.DataFrame({"x": np.linspace(1, 9, 24), "y": 5.0, "month": when})
    for every in ["M", None] if isinstance(when.dtype, pd.PeriodDtype) else ["M"]:
        counts = pse.count_events(events, ("x", "y"), "month", size=10, every=every)
        assert counts["count"].tolist() == [6, 0, 0, 0, 6, 6, 0, 0, 0, 0, 0, 6]
