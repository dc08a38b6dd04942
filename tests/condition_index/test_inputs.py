"""Bad input, and changes to the input that must not change a result."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from pystaneco.inputs.ordinal import OrdinalScale
from tests.condition_index.survey import LEVELS, TRUTH, build, survey
from tests.support import quiet, same_data

TABLE = survey()


def laplace(model):
    """By the normal approximation, whose draws move smoothly with the data as chains' do not."""
    with quiet(), patch("pystaneco.models.condition_index.model.FEW_SITES", 0):
        return model.fit("laplace", draws=50, seed=1, progress=False)


def changed(column, row, value):
    table = TABLE.copy()
    table.loc[row, column] = value
    return table


@pytest.fixture(scope="module")
def base():
    return laplace(build(TABLE))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (changed("cover", 104, "great"), {}, r"'cover' has a value outside its levels \('great'\) in row 104"),
        (TABLE.assign(weeds="fair"), {}, "'weeds' has only one observed class, 'fair'"),
        (TABLE.assign(weeds=np.nan), {}, "'weeds' has no observed class"),
        (TABLE.assign(mean_c=3.0), {}, "'mean_c' is constant"),
        (TABLE, {"ordinal": {"cover": LEVELS}}, "'weeds' holds labels"),
        (TABLE, {"ordinal": {"covre": LEVELS}}, "Did you mean 'cover'"),
        (TABLE, {"ordinal": ["cover", "weeds"]}, "order of the classes in column 'cover'"),
        (TABLE, {"ordinal": {"cover": LEVELS, "weeds": set(LEVELS)}}, "must be a list"),
        (TABLE, {"ordinal": {"cover": LEVELS, "weeds": [*LEVELS, "Poor"]}}, "name a class twice"),
        (TABLE, {"ordinal": {"cover": LEVELS, "weeds": [*LEVELS, "ideal"]}}, 'thresholds="separate"'),
        (TABLE, {"thresholds": "seperate"}, "Did you mean 'separate'"),
        (TABLE, {"neighbours": 0}, "neighbours must be a whole number"),
        (TABLE, {"formula": "cover + elevation ~ elevation"}, "both a metric and a covariate"),
        (TABLE.assign(sill=TABLE["x"]), {"formula": "cover ~ sill"}, "name of a parameter"),
        (TABLE.assign(elevation=1.0), {}, "collinear or constant"),
        (TABLE.assign(kind="fen"), {}, "one observed level"),
        (TABLE.assign(x=0.0, y=0.0), {}, "same coordinates"),
        (changed("x", 103, np.nan), {}, "'x' is missing in row 103"),
        (changed("elevation", 103, np.nan), {}, "'elevation' is missing in row 103"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(pse.InputError, match=message):
        build(table, **options)


def test_too_many_sites_are_refused_with_the_way_out():
    table = TABLE.sample(2600, replace=True, random_state=0).assign(x=np.arange(2600.0))
    with pytest.raises(pse.InputError, match="Pass neighbours="):
        build(table)
    with pytest.raises(pse.InputError, match="at most 2,500 sites"):
        build(table, neighbours=2).fit("laplace")


@pytest.mark.stochastic
def test_a_survey_too_large_for_a_dense_metric_starts_cold(base, monkeypatch):
    monkeypatch.setattr("pystaneco.models.condition_index.model.MAX_DENSE_SITES", 10)
    with quiet():
        fit = build(TABLE, neighbours=5).fit(draws=100, chains=1, warmup=150, seed=1, progress=False)
    assert not fit._run.notes["warm_start"]
    assert fit.condition()["estimate"].corr(base.condition()["estimate"]) > 0.95


def test_bad_requests_of_a_fit(base):
    with pytest.raises(pse.InputError, match="level that was not fitted"):
        base.condition(TABLE.assign(kind="bog"))
    with pytest.raises(pse.InputError, match="share must lie between"):
        base.condition(share=25)
    with pytest.raises(pse.InputError, match="Thresholds must rise"):
        base.model.simulate(TRUTH | {"threshold(2)": 3})
    with pytest.raises(pse.InputError, match="sill must be above zero"):
        base.model.simulate({"sill": -1})


@pytest.mark.stochastic
def test_a_weak_first_metric_gets_a_warning_that_names_a_better_one():
    table = survey(sites=80).assign(depth=np.random.default_rng(0).normal(size=84))
    with pytest.warns(pse.InputWarning, match="first metric, 'depth'.*Put 'mean_c' first"):
        model = build(table, "depth + cover + weeds + mean_c ~ 1", neighbours=3)
    assert "Put 'mean_c' first" in str(laplace(model).diagnose())


def test_a_level_that_was_never_observed_stays():
    levels = ["dead", *LEVELS]
    with pytest.warns(pse.InputWarning, match="'weeds' never takes 'dead'"):
        model = build(TABLE, ordinal={"cover": LEVELS, "weeds": levels}, thresholds="separate")
    fit = laplace(model)
    assert list(fit.class_probabilities()["weeds"].columns) == levels
    assert "threshold(weeds,4)" in fit.summary().index and "variance(weeds)" not in fit.summary().index


def test_whole_numbers_with_shared_thresholds_keep_the_classes_that_one_metric_lacks():
    table = TABLE.assign(a=np.resize([1, 2, 3, 4], 30), b=np.resize([1, 2, 4, 5, 5], 30))
    with pytest.warns(pse.InputWarning, match="never takes"):
        model = build(table, "a + b ~ 1", ordinal=["a", "b"])
    np.testing.assert_array_equal(model._responses(table), table[["a", "b"]] - 1)
    assert model.stan_data["T"] == 4


def test_a_fold_keeps_a_class_that_it_does_not_see():
    table = TABLE.assign(cover=TABLE["cover"].map(dict(zip(LEVELS, range(1, 5), strict=True))))
    model = build(table, "mean_c + cover ~ 1", ordinal=["cover"])
    for unseen in (1, 2, 4):
        fold = model._train_on((table["cover"] != unseen).to_numpy())
        np.testing.assert_array_equal(fold._responses(table)["cover"], table["cover"] - 1)
        assert fold.stan_data["T"] == 3


@pytest.mark.stochastic
def test_values_that_agree_exactly_are_refused_unless_a_prior_bounds_their_noise():
    twice = pd.concat([TABLE[:26], TABLE[10:16]], ignore_index=True)
    with pytest.raises(pse.InputError, match="repeat an earlier row's value of 'mean_c'"):
        laplace(build(twice))
    with pytest.raises(pse.InputError, match="'mean_c', 'feet' are one measurement"):
        laplace(build(TABLE.assign(feet=3.28 * TABLE["mean_c"]), "mean_c + feet + cover ~ 1"))
    bounded = laplace(build(twice, priors={"variance(mean_c)": "inv_gamma(3, 60)"}))
    assert bounded.summary().loc["variance(mean_c)", "lower"] > 1


@pytest.mark.stochastic
def test_unrelated_metrics_are_named(base):
    angle = np.arange(30) * 2 * np.pi / 30
    table = TABLE.assign(a=np.sin(3 * angle), b=np.cos(7 * angle), c=np.sin(11 * angle))
    assert "share no condition" in str(laplace(build(table, "a + b + c ~ 1")).diagnose())
    assert "share no condition" not in str(base.diagnose())


def test_two_classes_fix_every_ordinal_variance():
    table = TABLE.assign(cover=TABLE["cover"].isin(LEVELS[2:]), weeds=TABLE["weeds"].isin(LEVELS[2:]))
    labels = laplace(build(table, "mean_c + cover + weeds ~ 1", ordinal=["cover", "weeds"])).summary().index
    assert [label for label in labels if label.startswith(("variance", "threshold"))] == ["variance(mean_c)"]


@pytest.mark.slow
@pytest.mark.stochastic
def test_missing_covariates_can_be_dropped_and_missing_metrics_stay():
    with pytest.warns(pse.InputWarning, match="Dropped 1 of 30"):
        assert 103 not in build(changed("elevation", 103, np.nan), missing="drop").data.index
    with quiet():
        fit = build(same_data()(survey)()).fit(seed=1, progress=False)
    assert fit.condition()["sd"].idxmax() == 106


def test_positions_that_differ_by_rounding_are_one_site():
    assert build(changed("x", 126, TABLE.loc[100, "x"] + 1e-13)).stan_data["S"] == 26


@pytest.mark.stochastic
def test_units_labels_and_row_order_change_nothing(base):
    numbers = dict(zip(LEVELS, (3, 4, 5, 6), strict=True))
    table = TABLE.assign(
        x=TABLE["x"] * 1000 + 4e6,
        y=TABLE["y"] * 1000 + 6e6,
        mean_c=TABLE["mean_c"] / 100 - 7,
        elevation=TABLE["elevation"] / 1000,
        cover=TABLE["cover"].map(numbers),
        weeds=pd.Categorical(TABLE["weeds"], LEVELS, ordered=True),
    )[::-1]
    other = laplace(build(table, ordinal=["cover", "weeds"]))
    ratio = other.summary()["estimate"] / base.summary()["estimate"]
    np.testing.assert_allclose(ratio[["effective_range", "elevation", "loading(mean_c)"]], [1e3, 1e3, 0.01], rtol=0.01)
    np.testing.assert_allclose(other.condition()["estimate"][::-1], base.condition()["estimate"], atol=0.01)
    np.testing.assert_allclose(other.metric_weights(), base.metric_weights(), atol=0.01)


@pytest.mark.stochastic
def test_a_geodataframe_in_degrees_is_projected(base):
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.points_from_xy(30 + TABLE["x"] / 111.195, TABLE["y"] / 111.195, crs=4326)
    frame = geopandas.GeoDataFrame(TABLE.drop(columns=["x", "y"]), geometry=points)
    fit = laplace(build(frame, coords=None))
    assert fit.condition().crs == fit.class_probabilities().crs == frame.crs
    np.testing.assert_allclose(fit.condition()["estimate"], base.condition()["estimate"], atol=0.02)
    assert fit.model.simulate(seed=1).crs == frame.crs


def test_one_coordinate_and_no_ordinal_metric():
    fit = laplace(build(TABLE[:26], "mean_c + condition ~ 1", coords="x"))
    assert "thresholds" not in fit.plot_kinds and np.isfinite(fit.loss()).all(axis=None)
    fit.plot("map").draw()
    with pytest.raises(pse.InputError, match="no ordinal metric"):
        fit.class_probabilities()


def test_simulated_classes_follow_the_given_values(base):
    table = base.model.simulate(TRUTH | {"variance(weeds)": 1e-12, "variance(mean_c)": 1e-12}, seed=1)
    condition = np.array(table.attrs["condition"])
    np.testing.assert_allclose(table["mean_c"], 50 + 8 * condition, atol=1e-4)
    assert list(table["weeds"]) == [LEVELS[k] for k in np.digitize(0.7 - 1.2 * condition, [0, 1, 2.2])]
    assert "condition" not in base.model.data.attrs


def test_an_ordinal_scale_reads_any_spelling_of_a_class():
    table = pd.DataFrame({"text": ["Low", " high", None], "mixed": ["2", 1.0, 2]})
    scale = OrdinalScale.declare(table, "text", np.array(["low", "high"]))
    np.testing.assert_array_equal(scale.codes(table), [0, 1, np.nan])
    assert list(scale.labels([1, 0])) == ["high", "low"]
    np.testing.assert_array_equal(OrdinalScale.declare(table, "mixed", range(1, 3)).codes(table), [1, 0, 1])
