import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from pystaneco.codec import decode, encode
from pystaneco.inputs.time import Times

SEASONS = ["spring", "summer", "autumn", "winter"]


def table(values):
    return pd.DataFrame({"t": values})


@pytest.mark.parametrize(
    ("values", "dt", "following"),
    [
        ([2007, 2001, 2003], 2, 2009),
        ([0.1 + 0.2, 0.0, 0.1], 0.1, 0.4),
        (["2000-11-03T08:55", "2000-11-03T08:25", "2000-11-03T08:35"], 1 / 144, pd.Timestamp("2000-11-03 09:05")),
        (pd.to_datetime(["2020-01-22", "2020-01-01", "2020-01-08"], utc=True), 7, pd.Timestamp("2020-01-29", tz="UTC")),
        (pd.to_datetime(["2020-04-01", "2020-01-01", "2020-02-01"]), 30.4375, pd.Timestamp("2020-05-01")),
        (pd.to_datetime(["2020-07-31", "2020-04-30", "2020-05-31"]), 30.4375, pd.Timestamp("2020-08-31")),
        (pd.PeriodIndex(["2003", "2000", "2001"], freq="Y"), 365.25, pd.Timestamp("2004-01-01")),
        (pd.Categorical(["winter", "spring", "summer"], SEASONS, ordered=True), 1, "winter + 1"),
    ],
)
def test_a_gap_is_a_step_with_no_rows(values, dt, following):
    arrays = []
    times = decode(encode(Times.of(table(values), "t"), arrays), arrays)
    assert times.steps(table(values)).tolist() == [3, 0, 1]
    assert (times.count, times.dt) == (4, pytest.approx(dt))
    assert times.labels(np.array([4]))[0] == following
    assert times.steps(table(times.labels(np.array([6, 2])))).tolist() == [6, 2]


def test_times_that_were_rounded_keep_their_steps():
    values = table(np.round(2000 + np.arange(600) / 12, 5))
    assert Times.of(values, "t").steps(values).tolist() == list(range(600))


def test_uneven_times_need_a_step_that_divides_them():
    days = table(pd.to_datetime(["2020-01-01", "2020-01-03", "2020-01-06"]))
    for values, step in ((table([0, 2, 5]), 1), (days, "1D")):
        with pytest.raises(pse.InputError, match=r"'t' are uneven.* in row 2\..*time_step="):
            Times.of(values, "t")
        assert Times.of(values, "t", step).steps(values).tolist() == [0, 2, 5]


@pytest.mark.parametrize(
    ("values", "step", "message"),
    [
        ([1, 1], None, "holds one time"),
        ([0, 0.001, 5], None, "would need 5,001 steps"),
        (SEASONS, None, "ordered=True"),
        ([1, 2], "1D", "time_step must be"),
        (["2020-01-01", "2020-01-02"], 1, "time_step must be"),
    ],
)
def test_bad_times(values, step, message):
    with pytest.raises(pse.InputError, match=message):
        Times.of(table(values), "t", step)


def test_a_time_before_the_first_is_refused():
    with pytest.raises(pse.InputError, match="before the first fitted time in row 1"):
        Times.of(table([1, 2]), "t").steps(table([5, 0]))
