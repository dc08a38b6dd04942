"""The drift, the even intervals, the floor, and the finest scale's merging with the noise."""

import numpy as np
import pytest
from scipy import stats

import pystaneco as pse
from pystaneco.models.wavelet_dynamics.drift import Drift
from pystaneco.studies import storms
from pystaneco.workflow.baselines import shift_and_blur
from stress.cases.wavelet_dynamics import storm
from tests.fields.dense import assert_distributed, condition
from tests.fields.scenes import at_a_point, drifting_waves, long_table
from tests.support import assert_recovers, data_path, quiet
from tests.wavelet_dynamics.test_likelihood import completed, dense_field

DRIFT = (0.6, -2.3)


def build(table, **options):
    return pse.WaveletDynamics("z", table, ("x", "y"), "t", **{"levels": 2} | options)


def quick(model):
    with quiet():
        return model.fit("laplace", draws=400, seed=1, engine="embedded", progress=False)


def moving_at(velocity, table, **options):
    """A model whose drift is known, and to which nothing beyond the edges is."""
    model = build(table, drift="constant", even=False, **options)
    drift = Drift(np.array(velocity, float), np.zeros(2), 3, True, [np.eye(n)[0] for n in model._images.pixels.shape])
    return model._restore(model._all_arguments(), {"drift": drift})


@pytest.mark.parametrize("finest", ["separate", "noise"])
def test_at_rest_five_frames_equal_the_dense_normal(finest):
    fit, likelihood = at_a_point(moving_at((0, 0), drifting_waves((6, 5, 4)).query("t != 3"), finest=finest))
    (mean, covariance, noise), (seen, values) = dense_field(fit, 6), completed(fit)
    joint = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)] + noise * np.eye(len(seen)))
    assert likelihood == pytest.approx(joint.logpdf(values), rel=1e-9)
    centre, spread = condition(mean, covariance, seen, values, noise)
    field = fit.predict(target="mean")
    np.testing.assert_allclose(field["estimate"], centre[seen], rtol=1e-8)
    np.testing.assert_allclose(field["sd"] ** 2, np.diag(spread)[seen], rtol=1e-7)
    precision = np.linalg.inv(joint.cov)
    left_out = stats.norm.logpdf(precision @ (values - mean[seen]) / np.diag(precision), 0, np.diag(precision) ** -0.5)
    np.testing.assert_allclose(fit._log_likelihood(np.arange(1))[0], left_out, rtol=1e-7)


@pytest.mark.stochastic
def test_each_frame_is_normal_given_the_four_before_it_moved_along():
    table = drifting_waves((7, 5, 4))
    table.loc[[125, 126, 133], "z"] = np.nan
    fit, likelihood = at_a_point(moving_at((1, 0), table, finest="separate"))
    (mean, covariance, noise), frames = dense_field(fit, 7), completed(fit)[1].reshape(7, 20)
    centre, total = fit.model._series.centre, 0
    for t in range(7):
        ages = range(min(t, 4), 0, -1)
        moved = np.ravel([np.pad(frames[t - age] - centre, (4 * age, 0))[:20] + centre for age in ages])
        size, now = len(moved) + 20, slice(len(moved), None)
        given = condition(mean[:size], covariance[:size, :size], np.arange(len(moved)), moved, noise)
        expected, spread = given[0][now], given[1][now, now] + noise * np.eye(20)
        total += stats.multivariate_normal(expected, spread).logpdf(frames[t])
    stand_in = stats.norm.logpdf(fit._draws("missing_pixel"), centre, fit.model._series.spread).sum()
    assert likelihood + stand_in == pytest.approx(total, rel=1e-9)
    assert fit.model._implied_log_likelihood(fit._outputs(np.arange(1))) == pytest.approx([likelihood], rel=1e-9)
    lost, rng, field = [5, 6, 13], np.random.default_rng(0), next(fit._fields(np.arange(1), fit._series.rows))
    kept = np.delete(np.arange(20), lost)
    expected, spread = condition(expected, spread, kept, frames[6, kept], 0)
    assert_distributed([field.impute(rng) for _ in range(100)], expected[lost], spread[np.ix_(lost, lost)])


@pytest.fixture(scope="module")
def frames():
    return storm(np.random.default_rng(0), (10, 24, 30), DRIFT)


@pytest.mark.slow
@pytest.mark.stochastic
def test_a_drift_is_found_in_the_users_units(frames):
    scaled = frames.assign(x=2.5 * frames["x"], t=10 * frames["t"])
    fit, future = quick(build(scaled.query("t < 80"))), scaled.query("t >= 80")
    assert_recovers(fit.summary(), {"drift(x)": DRIFT[0] / 4, "drift(y)": DRIFT[1] / 10})
    assert fit.summary().loc["drift(y)", "sd"] < 0.01
    forecast = fit.predict(future)
    assert future["z"].between(forecast["lower"], forecast["upper"]).mean() > 0.9
    assert forecast["sd"][future["y"] == 29].min() > 1.5 * forecast["sd"][future["y"] == 15].min()


@pytest.mark.slow
@pytest.mark.stochastic
def test_a_drift_beats_shift_and_blur_over_many_storms():
    """The baseline wins about one storm in five."""
    rng, ours, theirs = np.random.default_rng(0), [], []
    for _ in range(16):
        frames = storm(rng, (10, 24, 30), DRIFT)
        cube, future = frames["z"].to_numpy().reshape(10, 24, 30), frames.query("t >= 8")
        ours.append(quick(build(frames.query("t < 8"))).predict(future)["estimate"] - future["z"])
        theirs.append(shift_and_blur(cube[:8], 2) - cube[8:])
    assert np.mean(np.square(ours)) < np.mean(np.square(theirs))


@pytest.mark.stochastic
def test_what_leaves_does_not_come_back():
    t, x, y = np.indices((8, 24, 12))
    cell = 10 * np.exp(-((x - 5 - 2.5 * t) ** 2 + (y - 6) ** 2) / 8)
    forecast = quick(build(long_table(np.random.default_rng(0).normal(cell, 0.1)))).forecast(2)
    assert forecast.query("x < 8").groupby(["t", "x"])["estimate"].agg(np.ptp).max() < 0.5


@pytest.mark.slow
@pytest.mark.stochastic
def test_a_simulated_drift_is_found_again_and_saved(frames, tmp_path):
    model = build(frames, finest="separate")
    given = {label: 0.9 * label.startswith("auto") for label in model.priors if "autocorrelation" in label}
    given |= {"variance(smooth)": 20, "variance(detail 2)": 2, "variance(detail 1)": 0.1, "observation_variance": 0.1}
    fit = quick(build(model.simulate(given | {"drift(x)": -1.4, "drift(y)": 0.5}, seed=1)))
    np.testing.assert_allclose(fit.summary()["estimate"][:2], [-1.4, 0.5], atol=0.15)
    np.testing.assert_array_equal(pse.load(fit.save(tmp_path / "fit.nc")).forecast(), fit.forecast())


@pytest.mark.stochastic
def test_a_drift_is_used_only_where_it_helps(frames):
    noise = long_table(np.random.default_rng(0).normal(size=(8, 12, 12)))
    for table in (noise, storm(np.random.default_rng(1), (8, 16, 16), (0, 0))):
        assert not build(table)._images.drift and build(table, drift="constant")._images.drift
    assert not build(frames, drift=None)._images.drift and not build(frames, coarse=1, levels=3)._images.drift
    assert build(noise)._images.merged and not build(frames)._images.merged


@pytest.mark.slow
@pytest.mark.stochastic
def test_the_sydney_nowcast_beats_shift_and_blur():
    data_path("radar/frames.csv")
    with quiet():
        means = storms.run("laplace", seed=1, engine="embedded", progress=False).tables["Means over the origins"]
    assert (means["wavelet"] < means["shift and blur"]).all() and (means["coverage"] > 0.9).all()


def test_even_intervals_have_no_checkerboard_and_the_same_mean_variance():
    even, uneven = (
        at_a_point(build(drifting_waves((6, 8, 8)), drift=None, even=e))[0].forecast() for e in (True, False)
    )
    assert np.ptp(even["sd"]) < 1e-9 < 1e-3 < np.ptp(uneven["sd"])
    assert np.mean(even["sd"] ** 2) == pytest.approx(np.mean(uneven["sd"] ** 2))


@pytest.mark.slow
@pytest.mark.stochastic
def test_a_floor_cuts_off_every_result():
    table = drifting_waves((6, 8, 8)).assign(z=lambda rows: rows["z"].clip(lower=5))
    free, cut = (at_a_point(build(table, drift=None, floor=floor))[0] for floor in (None, 5))
    before, after = free.forecast(), cut.forecast()
    raised = np.maximum(
        stats.norm.ppf((np.arange(20_000)[:, None] + 0.5) / 20_000, before["estimate"], before["sd"]), 5
    )
    np.testing.assert_allclose(after[["estimate", "sd"]].T, [raised.mean(axis=0), raised.std(axis=0)], atol=1e-3)
    np.testing.assert_allclose(after[["lower", "upper"]], before[["lower", "upper"]].clip(lower=5))
    assert free.replicate(2).min() < cut.replicate(2).min() == 5


@pytest.mark.parametrize(
    "options, message",
    [
        ({"drift": "constant", "coarse": 1}, "needs coarse=0"),
        ({"drift": True}, "kind of drift"),
        ({"floor": 5}, "is below floor=5"),
        ({"floor": "zero"}, "finite number"),
        ({"drift": "constant", "stan_file": "tests/fixtures/programs-1/wavelet_dynamics.stan"}, "export the program"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(pse.InputError, match=message):
        build(drifting_waves((6, 8, 8)), **options)
