"""The inputs that hurt users of similar packages."""

import geopandas
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pystaneco as pse
from tests.spatial_linear.survey import TRUTH, survey
from tests.support import quiet

TABLE = survey()


def build(table=TABLE, formula="log(lead) ~ depth + soil", **options):
    return pse.SpatialLinear(formula, table, **{"coords": ("x", "y"), "random": "plot", "partition": "year"} | options)


def reml(*arguments, **options):
    return build(*arguments, **options).fit("reml", engine="embedded")


def changed(column, row, value):
    table = TABLE.astype({column: object if isinstance(value, str) else TABLE[column].dtype})
    table.loc[row, column] = value
    return table


@pytest.fixture(scope="module")
def fit():
    return reml()


@pytest.mark.slow
@given(st.permutations(range(len(TABLE))), st.sampled_from([1e-3, 1, 1e3, 3e5]), st.sampled_from([0, 5e6]))
def test_order_units_and_labels_change_nothing(fit, order, unit, origin):
    table = TABLE.assign(x=TABLE["x"] * unit + origin * min(unit, 1), y=TABLE["y"] * unit)
    table = table.assign(
        plot="p" + (99 - table["plot"]).astype(str), soil=table["soil"].map({"clay": "z", "sand": "a"})
    )
    other = reml(table.iloc[order])
    assert other.summary().loc["range", "estimate"] == pytest.approx(
        unit * fit.summary().loc["range", "estimate"], 1e-3
    )
    pd.testing.assert_frame_equal(other.predict(table[:5]), fit.predict(TABLE[:5]), rtol=1e-4, atol=1e-4)


def test_row_order_does_not_even_change_the_draws():
    with quiet():
        fits = [build(table).fit(seed=1, draws=20, chains=2, progress=False) for table in (TABLE, TABLE[::-1])]
    pd.testing.assert_frame_equal(fits[0].summary(), fits[1].summary(), check_exact=True)


@pytest.mark.parametrize(
    "table, options, message",
    [
        (changed("x", 3, np.nan), {}, "'x' is missing in row 3"),
        (changed("depth", [4, 9], np.nan), {}, "'depth' is missing in rows 4, 9"),
        (changed("depth", 4, np.inf), {}, "'depth' is not finite in row 4"),
        (changed("depth", 4, "<0.5"), {}, "'depth' is not a number .*row 4"),
        (changed("lead", 2, 0), {}, r"'log\(lead\)' is not finite in row 2"),
        (changed("lead", 2, "ND"), {}, "'lead' is not a number .*row 2"),
        (TABLE.assign(soil="clay"), {}, "'soil' has one observed level"),
        (TABLE.assign(depth=3.0), {}, "'Intercept', 'depth' are collinear or constant"),
        (TABLE.assign(twice=2 * TABLE["depth"]), {"formula": "lead ~ soil + depth + twice"}, "'depth', 'twice' are"),
        (TABLE.assign(plot=1), {}, r"var\(plot\) cannot be estimated"),
        (TABLE.assign(x=1.0, y=1e4), {}, "same coordinates"),
        (TABLE.assign(range=TABLE["depth"]), {"formula": "lead ~ range"}, "name of a parameter"),
        (TABLE, {"formula": "lead ~ dept"}, "Did you mean 'depth'"),
        (TABLE, {"formula": "lead"}, "response ~ terms"),
        (TABLE, {"coords": None}, "Name the coordinate columns"),
        (TABLE, {"covariance": "expnential"}, "Did you mean 'exponential'"),
        (TABLE, {"fixed": {"nuget": 1}}, "Did you mean 'nugget'"),
        (TABLE, {"fixed": {"range": -1}}, "range cannot be -1"),
        (TABLE, {"fixed": {"nugget": 0}}, "nugget cannot be zero"),
        (TABLE, {"priors": {"range": "normal(0, 1)"}}, "must be one of"),
        (TABLE, {"neighbours": 0}, "neighbours must be a whole number"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(pse.InputError, match=message):
        build(table, **options)


def test_a_constant_response_can_be_simulated_from_but_not_fitted():
    model = build(TABLE.assign(lead=1.0))
    values = TRUTH | {"Intercept": 20, "depth": 0, "soil[T.sand]": 0}
    assert np.log(model.simulate(values, seed=1)["lead"]).mean() == pytest.approx(20, abs=1.5)
    with pytest.raises(pse.InputError, match="constant"):
        model.fit("reml")


def test_missing_values_are_dropped_with_one_mask_or_left_out():
    table = changed("depth", 4, np.nan)
    table.loc[7, "x"] = table.loc[9, "lead"] = np.nan
    with pytest.warns(pse.InputWarning, match="Dropped 2 of 50 rows"):
        fit = reml(table, missing="drop")
    pd.testing.assert_frame_equal(fit.summary(), reml(TABLE.drop(index=[4, 7, 9])).summary())
    assert 9 in fit.predict().index
    assert np.isfinite(fit.replicate(2)).all() and fit.replicate(2).shape == (2, 48, 1)


def test_new_groups_levels_and_partitions(fit):
    new = TABLE[:3].assign(plot=[TABLE["plot"][0], 99, np.nan])
    pd.testing.assert_frame_equal(fit.predict(new)[1:], fit.predict(new.drop(columns="plot"))[1:])
    with pytest.raises(pse.InputError, match="'soil' has a level that was not fitted .'peat'"):
        fit.predict(new.assign(soil="peat"))
    with pytest.raises(pse.InputError, match="no column 'year'"):
        fit.predict(new.drop(columns="year"))
    with pytest.warns(pse.InputWarning, match="partition that was not fitted"):
        trend = fit.predict(new.assign(year=2020))["estimate"]
    np.testing.assert_allclose(trend, fit.influence()["fitted"][:3])


@pytest.mark.parametrize("kind", [str, float, "Int16", "category"])
def test_a_label_means_the_same_however_it_is_stored(fit, kind):
    pd.testing.assert_frame_equal(fit.predict(TABLE.astype({"plot": kind, "year": kind})), fit.predict(TABLE))


def test_degrees_are_noticed_and_projected(fit):
    lonlat = geopandas.GeoSeries.from_xy(1000 * TABLE["x"], 1000 * TABLE["y"], crs="+proj=aeqd +lat_0=67 +lon_0=-163")
    lonlat = lonlat.to_crs(4326)
    table = TABLE.drop(columns=["x", "y"]).assign(lon=lonlat.x, lat=lonlat.y)
    with pytest.warns(pse.InputWarning, match="look like degrees"):
        build(table, coords=("lon", "lat"))
    with pytest.raises(pse.InputError, match="longitude, latitude"):
        build(table, coords=("lat", "lon"), lonlat=True)
    declared = reml(table, coords=("lon", "lat"), lonlat=True)
    pd.testing.assert_frame_equal(declared.summary()[["estimate"]], fit.summary()[["estimate"]], rtol=0.01, atol=1e-4)
    geographic = reml(geopandas.GeoDataFrame(table, geometry=lonlat), coords=None)
    pd.testing.assert_frame_equal(geographic.summary(), declared.summary())


def test_geodataframes_keep_their_crs_through_saving(fit, tmp_path):
    points = geopandas.points_from_xy(TABLE["x"] + 4e5, TABLE["y"] + 5e6, crs=32633)
    frame = geopandas.GeoDataFrame(TABLE.drop(columns=["x", "y"]), geometry=points)
    loaded = pse.load(reml(frame, coords=None).save(tmp_path / "fit.nc"))
    assert loaded.model.simulate(seed=1).crs == frame.crs
    predicted = loaded.predict(frame[:4].to_crs(4326))
    assert predicted.crs == 4326
    np.testing.assert_allclose(predicted["estimate"], fit.predict(TABLE[:4])["estimate"], rtol=1e-4)


def test_a_gridded_prediction_becomes_xarray(fit):
    grid = pd.MultiIndex.from_product([[1.0, 2, 3], [4.0, 5]], names=["x", "y"]).to_frame(index=False)[1:]
    grid = grid.assign(depth=5, soil="clay", year=2001)
    predicted = fit.predict(grid)
    cube = pse.to_xarray(predicted, ("y", "x"), grid)
    assert cube["estimate"].sel(x=3, y=4) == predicted.loc[4, "estimate"]
    assert cube["sd"].isnull().sum() == 1 and cube["sd"].shape == (2, 3)
    frame = geopandas.GeoDataFrame(grid, geometry=geopandas.points_from_xy(grid["x"], grid["y"], crs=32633))
    assert "UTM zone 33N" in pse.to_xarray(fit.predict(frame), ("y", "x")).attrs["crs"]


@pytest.mark.slow
def test_one_coordinate_and_awkward_names(tmp_path):
    table = TABLE.rename(columns={"depth": "depth é (m)", "soil": "<b>soil</b>"})
    table["<b>soil</b>"] = table["<b>soil</b>"].map({"clay": r"$\clay$", "sand": "<script>x</script>"})
    fit = reml(table, "log(lead) ~ log(`depth é (m)`) + `<b>soil</b>`", coords="x")
    page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in page and "<b>" not in page and "&lt;script&gt;" in page
    assert page.count("data:image/png") == len(fit.plot_kinds)
    assert fit.model.select("backward", "aic").path["formula"][0] == fit.model._arguments["formula"]


def test_too_many_sites_are_refused_with_the_way_out():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 1000, (7000, 3)), columns=["x", "y", "z"])
    with pytest.raises(pse.InputError, match="7,000 sites are too many.*neighbours="):
        pse.SpatialLinear("z ~ 1", table, coords=("x", "y"))


@pytest.mark.parametrize("top, step, family", [(1, 1, "binomial"), (9, 1, "negative_binomial"), (9, 0.5, "tweedie")])
def test_a_response_with_many_zeros_is_pointed_to_the_glm(top, step, family):
    table = pd.DataFrame({"catch": np.clip(step * np.arange(-8, 12), 0, top)})
    assert f'SpatialGLM with family="{family}"' in str(
        pse.SpatialLinear("catch ~ 1", table, covariance=None).fit("reml").diagnose()
    )
