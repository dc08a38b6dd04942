"""Recovery of known surfaces, the fit's own results, and bad input."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pystaneco as pse
from pystaneco.engine.base import Options
from pystaneco.studies.tornado import baseline_log_score
from tests.joint_counts.survey import stan_likelihood
from tests.space_time_counts.reports import level, reports, trend
from tests.support import assert_recovers, quiet


def build(table=None, formula="a + b ~ year + regimes(index, cuts=[0])", **options):
    defaults = {"coords": ("x", "y"), "time": "year", "zero": "~ log1p(people)", "knots": 5}
    return pse.SpaceTimeCounts(formula, reports() if table is None else table, **defaults | options)


def laplace(model, draws=200):
    with quiet():
        return model.fit("laplace", draws=draws, seed=1, progress=False)


@pytest.fixture(scope="module")
def fit():
    return laplace(build(reports(14, 24), knots=12))


@pytest.mark.slow
@pytest.mark.stochastic
def test_surfaces_and_variances_are_recovered(fit):
    index = fit.model.data["index"]
    at_means = 0.4 * np.mean(index * (index > 0))
    for response, term, truth in (
        ("a", "Intercept", lambda x, y: level(x, y) - 0.5 * trend(x, y) + at_means),
        ("a", "year", trend),
        ("b", "Intercept", lambda x, y: 0.5 - y),
    ):
        surface = fit.surface(response, term)
        expected = truth(surface["x"], surface["y"])
        assert_recovers(surface, expected, sds=4)
        assert np.corrcoef(surface["estimate"], expected)[0, 1] > 0.93
    truth = {"variance(a):regimes(index)[1]": 0.3, "variance(a):regimes(index)[2]": 1, "count(b):year": 0}
    assert_recovers(fit.summary(), truth | {"count(a):regimes(index)[2]": 0.4, "count(a):regimes(index)[1]": 0})
    assert fit._run.notes["quadrature_error"] < 0.02


def test_the_summary_has_each_surfaces_mean(fit):
    assert fit.surface("a", "year")["estimate"].mean() == pytest.approx(fit.summary().loc["count(a):year", "estimate"])
    assert pse.to_xarray(fit.surface("shared"), ("y", "x"))["sd"].shape == (14, 14)
    with pytest.raises(pse.InputError, match="Did you mean 'year'"):
        fit.surface("a", "years")


@pytest.mark.slow
def test_a_new_year_and_place_follow_the_surfaces(fit):
    new = pd.DataFrame({"x": 0.9, "y": 0.13, "year": [2020, 2030, 2020], "index": [0.5, 0.5, 1.5], "people": 0})
    log_rate = fit._at(np.arange(200)).rates(fit.model._rows(new)).log_rate[..., 0].mean(axis=0)
    slopes = [fit.surface("a", term, new)["estimate"][0] for term in ("year", "regimes(index)[2]")]
    np.testing.assert_allclose(log_rate[1:] - log_rate[0], np.multiply(slopes, [10, 1]))
    assert np.isfinite(fit.predict(new)).all(axis=None)


@pytest.mark.stochastic
def test_boxes_with_no_people_have_more_structural_zeros(fit):
    chance = fit.zero_probability(pd.DataFrame({"people": [0, 400]}))
    for response in "ab":
        assert_recovers(chance.xs(response, axis=1, level=1), 1 / (1 + np.exp(-0.5 + 0.5 * np.log1p([0, 400]))))


@pytest.mark.slow
@pytest.mark.stochastic
def test_the_implied_correlation_is_that_of_replicates():
    fit = laplace(build(), draws=1)
    fit._run.draws["variance"][:] = 0.3  # with heavy tails, a sample's correlation would be a poor reference
    expected = [np.corrcoef(row.T)[0, 1] for row in fit.replicate(10000).transpose(1, 0, 2)]
    assert max(expected) > 0.3
    np.testing.assert_allclose(fit.correlation()["estimate"], expected, atol=0.06)


def test_terciles_count_each_period_once():
    table = reports(years=9)
    fit = laplace(build(table[(table["year"] < 1993) | (table["x"] == 0)], "a + b ~ regimes(index)"), draws=40)
    cuts = np.quantile(table["index"].unique(), [1 / 3, 2 / 3])
    np.testing.assert_allclose(fit.regimes()["up_to"], [*cuts, np.inf])
    assert fit.model._input.terms.regime(pd.DataFrame({"index": [cuts[0], cuts[0] + 1e-9, 9]})).tolist() == [0, 1, 2]


@pytest.mark.slow
def test_knots_can_be_given(tmp_path):
    knots = pd.DataFrame({"x": [0.1, 0.9, 0.2, 0.7], "y": [0.1, 0.2, 0.8, 0.9]})
    fit = pse.load(laplace(build(knots=knots), draws=40).save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(fit.knots(), knots)
    np.testing.assert_array_equal(build(knots=knots.to_numpy().tolist())._boxes.spline.knots, knots)


def test_a_narrow_strip_gets_knots_that_span_it():
    table = reports(12).query("y < 0.1")
    np.testing.assert_allclose(np.sort(11 * build(table, knots=3)._boxes.spline.knots[:, 1]), [0, 0.5, 0.5], atol=1e-6)


def test_the_gradient_is_smooth_enough_to_show_a_weak_curvature():
    """A shared part's variance can have a curvature of 0.1, which rounding in the zeros' polynomial would hide."""
    model = build(reports(8, 12).assign(a=lambda rows: rows["a"] + 30 * (rows.index == 0)))
    with model._open(Options()) as stan:
        start = stan.unconstrain(model._initial_values()[0]) + 0.1 * np.cos(np.arange(stan.size))
        gradients = stan.gradients(start + 1e-14 * np.sin(np.arange(10 * stan.size)).reshape(10, -1))[1]
    assert np.ptp(gradients, axis=0).max() < 1e-8


@pytest.mark.slow
def test_metres_dates_and_geometry_give_the_same_likelihood():
    geopandas = pytest.importorskip("geopandas")
    table = reports().query("x < 1 or y > 0").assign(y=lambda rows: rows["y"] ** 1.2)
    expected = stan_likelihood(build(table))[0]
    metres = table.assign(
        x=5e5 + 1e5 * table["x"], y=4e6 + 1e5 * table["y"], date=pd.to_datetime(table["year"].astype(str))
    )
    assert stan_likelihood(build(metres, time="date"))[0] == pytest.approx(expected, rel=1e-6)
    located = geopandas.GeoDataFrame(metres, geometry=geopandas.points_from_xy(metres["x"], metres["y"]), crs=32615)
    model = build(located.drop(columns=["x", "y"]), coords=None)
    assert stan_likelihood(model)[0] == pytest.approx(expected, rel=1e-6)
    fit = laplace(model, draws=40)
    assert fit.surface("a").crs == fit.zero_probability().crs == located.crs
    assert len(fit.plot("correlation").data) == len(fit.plot("zero_probability").data) / 2 == 15


def test_degrees_are_projected():
    table = reports().assign(lon=lambda rows: -95 + rows["x"], lat=lambda rows: 60 + rows["y"])
    with pytest.warns(pse.InputWarning, match="look like degrees"):
        build(table, coords=("lon", "lat"))
    np.testing.assert_allclose(
        np.ptp(build(table, coords=("lon", "lat"), lonlat=True)._boxes.places, axis=0), [55.6, 111.2], rtol=0.01
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"table": reports().iloc[[*range(112), 9]].reset_index()}, "box and period are repeated in rows 9, 112"),
        ({"formula": "a + b ~ regimes(index, cuts=[0, 5])"}, r"'regimes\(index\)\[3\]' has no data"),
        ({"table": reports().assign(index=1.0), "formula": "a + b ~ regimes(index)"}, "has no data"),
        ({"formula": "a + b ~ regimes(index, cuts=[1, 0])"}, "increasing"),
        ({"formula": "a + b ~ regimes(index) + regimes(year)"}, "only one regimes"),
        ({"formula": "a + b ~ index + regimes(index)"}, "collinear"),
        ({"formula": "a + b ~ 1", "zero": "~ log(people)"}, "not finite"),
        ({"family": "negative binomial"}, "Did you mean 'negative_binomial'"),
        ({"table": reports().assign(x=lambda rows: rows["x"].where(rows.index != 4))}, "'x' is missing in row 4"),
        ({"time": None}, "column of periods"),
        ({"coords": "x"}, "two coordinates"),
        ({"knots": 17}, "16 places, too few"),
        ({"knots": 2.5}, "whole number"),
        ({"knots": [1, 2, 3]}, "shape"),
        ({"priors": {"surface(a):year": (1, 1)}}, "its mean is 0"),
    ],
)
def test_a_bad_model_is_refused(options, message):
    with pytest.raises(pse.InputError, match=message):
        build(**options)


@pytest.mark.stochastic
def test_the_tornado_baseline_comes_near_the_truth_where_it_is_right():
    rng = np.random.default_rng(0)
    chance = np.repeat(rng.beta(6, 3, 300), 50)
    table = pd.DataFrame({"box": np.repeat(np.arange(300), 50), "n": rng.negative_binomial(1.5, chance)})
    future = np.arange(len(table)) % 50 >= 40
    best = stats.nbinom.logpmf(table["n"], 1.5, chance)[future].mean()
    assert best - 0.02 < baseline_log_score(table[~future], table[future], "n").mean() < best
