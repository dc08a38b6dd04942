import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from tests.support import check_download

EVENTS = pd.DataFrame(
    {
        "x": [1, 2, 10, 20, 15],
        "y": [19, 11, 10, 0, 12],
        "year": [2000, 2000, 2002, 2002, 2002],
        "kind": ["weak", "weak", "strong", "weak", "weak"],
        "size": [1, 2, 4, 8, 16],
    }
)


def count(events=EVENTS, time="year", **options):
    return pse.count_events(events, ("x", "y"), time, **{"size": 10} | options)


def test_every_box_and_year_has_a_row():
    expected = {
        "box": [1, 2, 3, 4] * 3,
        "x": [5.0, 15, 5, 15] * 3,
        "y": [15.0, 15, 5, 5] * 3,
        "year": np.repeat([2000, 2001, 2002], 4),
        "strong": [0] * 11 + [1],
        "weak": [2, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 1],
    }
    pd.testing.assert_frame_equal(count(by="kind"), pd.DataFrame(expected))


def test_counts_match_a_histogram():
    x, y, year = np.random.default_rng(0).uniform([-33, 100, 1990], [48, 130, 2000], (2000, 3)).T
    table = count(pd.DataFrame({"x": x, "y": y, "year": year}), size=7.5, every=5)
    edges = [[1990, 1995, 2000], np.arange(97.5, 136, 7.5), np.arange(-37.5, 53, 7.5)]
    np.testing.assert_array_equal(
        pse.to_xarray(table, ("year", "y", "x"))["count"], np.histogramdd((year, y, x), edges)[0]
    )


def test_bounds_periods_and_weights():
    table = count(bounds=(0, 10.5, 20, 20.5), periods=[2002, 2005], weights="size")
    assert table["count"].tolist() == [0, 16, 0, 0] and table.attrs["left_out"] == 4
    assert count(time=None)["count"].tolist() == [2, 1, 0, 2]


def test_dates_and_labels():
    dated = EVENTS.assign(date=pd.to_datetime(["2020-01-31 23:00", "2020-01-01 00:00", *["2020-03-31 12:00"] * 3]))
    months = count(dated, "date", every="M").groupby("date")["count"].sum()
    assert months.to_dict() == dict(zip(pd.date_range("2020-01", periods=3, freq="MS"), [2, 0, 3], strict=True))
    assert count(dated, "date", every="2M").groupby("date")["count"].sum().tolist() == [2, 3]
    assert count(dated, "date", periods=[2019, 2020]).groupby("date")["count"].sum().tolist() == [0, 5]
    assert count(time="kind").groupby("kind")["count"].sum().to_dict() == {"strong": 1, "weak": 4}


def test_degrees_and_geometry():
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy([-95.0, -95.01, -93.3], [40.0, 40.01, 41.2], crs=4326)
    table = pse.count_events(geopandas.GeoDataFrame(geometry=points), size=50)
    assert table.crs == points.crs and sorted(table["count"])[-2:] == [1, 2]
    centres = table.to_crs(32615).geometry
    assert centres[0].distance(centres[1]) == pytest.approx(50_000, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0}, "size must be"),
        ({"size": 1e-7}, "coordinates' units"),
        ({"bounds": (0, 0, -1, 5)}, "west, south, east, north"),
        ({"events": EVENTS.assign(kind=["a", None, "a", "a", "a"]), "by": "kind"}, "'kind' is missing in row 1"),
        ({"events": EVENTS.assign(kind="box"), "by": "kind"}, "two columns named 'box'"),
        ({"time": "kind", "every": 2}, "holds labels"),
        ({"events": EVENTS.assign(year=pd.Timestamp("2020")), "every": "fortnight"}, "period such as"),
        ({"bound": None}, "Did you mean 'bounds'"),
    ],
)
def test_bad_input_is_refused(options, message):
    with pytest.raises(pse.InputError, match=message):
        count(**options)


@pytest.mark.slow
def test_the_tornado_originals_give_the_reference_tables(mirror, monkeypatch, tmp_path):
    """The tolerance is for the shares of land, which are integrated in short steps along the coast."""
    check_download("tornado", mirror, monkeypatch, tmp_path, atol=3.1e-3, rtol=0)
