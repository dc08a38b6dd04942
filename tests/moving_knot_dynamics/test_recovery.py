import numpy as np
import pandas as pd
import pytest
from scipy.special import k1

import pystaneco as pse
from pystaneco.core.run import Run
from tests.moving_knot_dynamics.bumps import route, travelling_bump
from tests.support import assert_recovers, quiet

pytestmark = pytest.mark.slow

TABLE = travelling_bump()


def build(table=TABLE, **options):
    defaults = {"coords": ("x", "y"), "time": "t", "fixed_knots": 6, "moving_knots": 1}
    return pse.MovingKnotDynamics("z", table, **defaults | options)


def quick(model):
    with quiet():
        return model.fit("laplace", draws=20, seed=1, engine="embedded", progress=False)


@pytest.fixture(scope="module")
def fit():
    with quiet():
        return build().fit(draws=80, chains=2, warmup=60, cores=1, seed=1, engine="embedded", progress=False)


@pytest.mark.stochastic
def test_a_knot_follows_a_travelling_bump(fit):
    knots = fit.knots()
    assert list(knots.columns) == ["t", "knot", "x", "y", "sd"]
    errors = np.linalg.norm(knots[["x", "y"]] - route(knots["t"], 10), axis=1)
    assert errors.max() < 0.25  # the bump's own sd is 1, and it moves about 0.9 a step
    assert_recovers(fit.summary(), {"observation_variance": 0.04})
    assert np.sqrt(np.mean((fit.predict(target="mean")["estimate"] - TABLE["truth"]) ** 2)) < 0.08


@pytest.mark.stochastic
def test_a_forecast_carries_the_bump_on_and_is_least_sure_there(fit):
    last, mean_step = route([10], 10)[0], np.diff(route([1, 10], 10), axis=0)[0] / 9
    places = pd.DataFrame([last + mean_step, last - mean_step, [2, 7]], columns=["x", "y"])
    ahead, behind, away = fit.predict(places.assign(t=11)).itertuples()
    assert ahead.estimate > behind.estimate + 0.5
    assert ahead.sd > 2 * away.sd


@pytest.mark.stochastic
def test_chains_that_follow_different_features_are_reported(fit):
    draws = fit._run.draws | {"knot": fit._run.draws["knot"] * np.array([1, -1])[:, None, None, None]}
    split = fit.model._make_fit(Run(draws, fit._run.stats, notes=fit._run.notes))
    assert "knots follow different features" in str(split.diagnose())
    assert "knots follow different features" not in str(fit.diagnose())


@pytest.mark.stochastic
def test_with_more_features_than_knots_the_fit_holds_its_tracks_and_covers_the_field(tmp_path):
    rng, (t, x) = np.random.default_rng(0), np.indices((20, 120)).reshape(2, -1)
    h = np.abs(x[:120, None] - x[:120]) / 3 + 1e-12
    truth = rng.multivariate_normal(np.zeros(120), h * k1(h), 20).ravel()
    table = pd.DataFrame({"t": t, "x": x, "z": np.where(rng.random(2400) < 0.3, np.nan, rng.normal(truth, 0.5))})
    fit = pse.load(quick(build(table, coords="x", moving_knots=3)).save(tmp_path / "fit.nc"))
    assert "conditional on the best tracks" in str(fit.diagnose())
    assert fit.knots()["sd"].max() < 1e-9
    field, forecast = fit.field(), fit.forecast(2)
    assert np.mean((field["lower"] < truth) & (truth < field["upper"])) > 0.9
    assert 0.8 < forecast["sd"].median() < 1.6  # the data's own is 1.1


@pytest.mark.stochastic
def test_metres_give_the_same_fit_as_kilometres():
    small = travelling_bump(times=5, each=60)
    km, metres = quick(build(small)), quick(build(small.assign(x=4e6 + 1000 * small["x"], y=1000 * small["y"])))
    np.testing.assert_allclose(metres.knots()["y"] / 1000, km.knots()["y"], atol=0.01)
    np.testing.assert_allclose(metres.forecast()["estimate"], km.forecast()["estimate"], atol=0.01)


@pytest.mark.stochastic
def test_degrees_are_projected_and_given_back():
    degrees = TABLE.query("t < 5").assign(x=150 + TABLE["x"] / 100, y=TABLE["y"] / 100)
    corners = pd.DataFrame({"x": [150, 150, 150.1, 150.1], "y": [0, 0.1, 0, 0.1]})
    fit = quick(build(degrees, lonlat=True, fixed_knots=corners))
    np.testing.assert_allclose(fit.knots()[["x", "y"]], [150, 0] + route([1, 2, 3, 4], 10) / 100, atol=0.003)
    np.testing.assert_allclose(np.sort(fit.knots("fixed")["x"]), corners["x"])


def test_plots_of_a_transect_and_of_no_moving_knots():
    for options in ({"coords": "x"}, {"moving_knots": 0}):
        assert quick(build(TABLE[::10], **options)).plot("knots").draw()


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.query("t < 3"), {}, "Too few frames: dynamics need 3"),
        (
            TABLE,
            {"propagator": "free", "fixed_knots": 9},
            "Too few frames: a free propagator of 9 coefficients needs 11",
        ),
        (TABLE, {"wishart": 5}, "improper for 6 coefficients"),
        (TABLE, {"tracks": "fixed"}, "kind of tracks"),
        (TABLE, {"fixed_knots": 2}, "fixed_knots must be a whole number of at least 3"),
        (TABLE, {"fixed_knots": 60}, 'propagator="diagonal"'),
        (TABLE[::100], {"fixed_knots": 28}, "15 places, too few for 28 knots"),
        (TABLE.assign(y=TABLE["x"]), {}, "The places lie on one line"),
        (TABLE, {"moving_knots": 10**5}, "fewer knots"),
        (TABLE.assign(t=TABLE["t"] ** 1.1), {}, "uneven"),
    ],
)
def test_bad_input(table, options, message):
    with pytest.raises(pse.InputError, match=message):
        build(table, **options)
