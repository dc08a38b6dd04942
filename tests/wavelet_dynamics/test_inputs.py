import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pystaneco as pse
from tests.fields.scenes import drifting_waves, long_table
from tests.support import quiet

TABLE = drifting_waves((6, 8, 6))


def build(table=TABLE, **options):
    return pse.WaveletDynamics("z", table, **{"coords": ("x", "y"), "time": "t", "levels": 2} | options)


def quick(model, **options):
    with quiet():
        return model.fit("laplace", draws=20, seed=1, engine="embedded", progress=False, **options)


@pytest.mark.parametrize("digits", [0, 6])
def test_scattered_points_are_refused(digits):
    x, y = np.random.default_rng(0).uniform(0, 100, (2, len(TABLE))).round(digits)
    with pytest.raises(pse.InputError, match=r"regular grid.*scattered.*MovingKnotDynamics"):
        build(TABLE.assign(x=x, y=y))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.query("t < 3"), {}, "Too few frames: dynamics need 3"),
        (TABLE.query("t < 6"), {"propagator": "free"}, "Too few frames: a free propagator of 4 coefficients needs 6"),
        (TABLE, {"mapping": "eof", "components": 6}, "Too few frames: 6 EOFs"),
        (TABLE, {"levels": 4}, "8 by 6 has room for levels=3"),
        (TABLE, {"wavelet": "bior2.2"}, "Unknown orthonormal wavelet"),
        (TABLE, {"coarse": 4}, "more than the 3 scales"),
        (TABLE, {"mapping": "groups"}, "Did you mean 'group'"),
        (TABLE, {"mapping": [0.5]}, "a whole number for each"),
        (TABLE, {"components": 2}, 'needs mapping="eof"'),
        (TABLE, {"order": 3}, "Unknown order"),
        (TABLE, {"time": None}, "Name the column of times"),
        (TABLE, {"time": "x"}, "two columns named 'x'"),
        (TABLE.assign(z=np.nan), {}, "missing in every row"),
        (TABLE.assign(t=TABLE["t"].where(TABLE.index != 7)), {}, "'t' is missing in row 7"),
        (pd.concat([TABLE, TABLE[:1]], ignore_index=True), {}, "several values at one time in rows 0, 288"),
        (drifting_waves((4, 16, 16)), {"coarse": 2}, "4,096 entries"),
    ],
)
def test_bad_input(table, options, message):
    with pytest.raises(pse.InputError, match=message):
        build(table, **options)


@given(st.floats(-170, 170), st.floats(4.1, 90), st.integers(0, 5))
def test_a_grid_survives_rounding(origin, units, digits):
    whole = TABLE.query("x != 5")
    rounded = whole.assign(**{axis: (origin + whole[axis] * units / 10**digits).round(digits) for axis in "xy"})
    np.testing.assert_array_equal(build(rounded, lonlat=False).stan_data["known"], build(whole).stan_data["known"])


def test_an_uneven_grid_is_called_uneven():
    with pytest.raises(pse.InputError, match="unevenly spaced"):
        build(TABLE.assign(x=TABLE["x"] + 0.4 * (TABLE["x"] > 3)))


@pytest.mark.parametrize("model", [pse.WaveletDynamics, pse.MovingKnotDynamics, pse.AdvectionDiffusion])
@pytest.mark.parametrize(("z", "fault"), [("0 * t", "constant"), ("t", "at every place"), ("x * y", "at every time")])
def test_a_response_that_does_not_vary_is_named(model, z, fault):
    with pytest.raises(pse.InputError, match=f"The response 'z' is .*{fault}"):
        quick(model("z", TABLE.assign(z=TABLE.eval(z)), coords=("x", "y"), time="t"))


@pytest.mark.stochastic
def test_units_and_dates_do_not_change_a_forecast():
    dates = pd.Timestamp("2024-01-01") + (TABLE["t"] - 1) * pd.Timedelta("10min")
    other = TABLE.assign(x=4e6 + 2500 * TABLE["x"], y=2500 * TABLE["y"], z=1000 * TABLE["z"], t=dates)
    plain, changed = quick(build()).forecast(2), quick(build(other)).forecast(2)
    assert list(changed.columns) == ["t", "x", "y", "estimate", "sd", "lower", "upper"]
    assert changed.iloc[-1][["t", "x"]].tolist() == [pd.Timestamp("2024-01-01 01:10"), 4_017_500]
    np.testing.assert_allclose(changed[["estimate", "sd"]] / 1000, plain[["estimate", "sd"]], rtol=5e-3)


def test_a_point_takes_its_pixel_and_none_lies_outside():
    fit = quick(build())
    predicted = fit.predict(pd.DataFrame({"t": [8], "x": [2.3], "y": [-0.4]}))
    np.testing.assert_allclose(predicted, fit.forecast(2).query("t == 8 and x == 2 and y == 0")[predicted.columns])
    with pytest.raises(pse.InputError, match=r"outside the fitted grid: \[8.0, 0.0\]"):
        fit.predict(pd.DataFrame({"t": [1], "x": [8], "y": [0]}))


def test_a_geodataframe_in_degrees_keeps_its_grid():
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy(150 + TABLE["x"] / 10, -34 + TABLE["y"] / 10, crs=4326)
    forecast = quick(build(geopandas.GeoDataFrame(TABLE[["t", "z"]], geometry=points), coords=None)).forecast()
    assert forecast.crs == "EPSG:4326"
    np.testing.assert_allclose(forecast["estimate"], quick(build()).forecast()["estimate"])


@pytest.mark.stochastic
def test_a_fit_of_the_prior_ignores_the_data():
    model = build(drifting_waves((6, 4, 4), missing=0.1))
    assert quick(model, prior_only=True).field()["sd"].min() > model.data["z"].std()


@pytest.mark.stochastic
def test_explosive_dynamics_are_reported():
    growth = np.random.default_rng(0).normal(1.4 ** np.arange(12)[:, None] * np.sin(np.arange(8) * 0.8), 0.1)
    fit = quick(build(long_table(growth), coords="x", propagator="free"))
    assert any("spectral radius is about 1.4" in problem for problem in fit.diagnose().problems)
    for kind in ("field", "forecast", "uncertainty"):
        assert fit.plot(kind).draw()
