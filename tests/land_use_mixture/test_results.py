"""What a Bayesian fit finds, predicts and warns of."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import softmax

import pystaneco as pse
from pystaneco.models.land_use_mixture.labels import Labelled
from pystaneco.models.land_use_mixture.methods import _reweigh
from pystaneco.models.land_use_mixture.plots import voronoi_cells
from tests.land_use_mixture.rivers import BASELINES, FIRST_FORM, TRUTH, USES, fitted, mixture, samples, sites
from tests.support import assert_recovers, same_data

UNMONITORED = pd.DataFrame({"site": ["u"], "x": 6.5, "y": 2.5, "forest": 0.3, "arable": 0.3, "urban": 0.4})
NOISE = (0.1, 0.2, 0.3)


@pytest.fixture(scope="module")
def fit():
    listed = pd.concat([sites(), UNMONITORED], ignore_index=True)
    model = mixture(samples(156, 7, NOISE), sites=listed, noise="separate")
    return fitted(model, draws=125, warmup=60)


@pytest.mark.slow
@pytest.mark.stochastic
def test_recovery(fit):
    truth = {f"baseline({use})": value for use, value in BASELINES.items()}
    truth |= {f"noise_variance({use})": sd**2 for use, sd in zip(USES, NOISE, strict=True)}
    assert_recovers(fit.summary(), truth | {"autocorrelation": 0.4, "var(site_level)": 0.01, "var(site_season)": 0.01})
    assert fit.land_use().stack().loc[list(TRUTH.items())].min() > 0.95
    assert (fit.land_use()[:8].to_numpy()[sites()[USES] == 0] == 0).all()
    season = fit.curves().query("land_use == 'arable' and component == 'season'")
    years = (season["date"] - pd.Timestamp("2015-01-05")).dt.days / 365.25
    assert np.abs((season["estimate"] - 0.5 * np.sin(2 * np.pi * years + 1)) / season["sd"]).max() < 3.5


@pytest.mark.slow
@pytest.mark.stochastic
def test_predictions_and_replicates_match_the_samples(fit):
    observed, predicted = np.log(fit.model.data["nitrate"]), fit.predict()
    # The fitted effects lean toward the samples, so it is new samples that the intervals should hold 95% of.
    noise = fit.model.data["site"].map(TRUTH).map(dict(zip(USES, NOISE, strict=True))).to_numpy(float)
    fresh = stats.norm(np.log(samples(156, 7, (0, 0, 0))["nitrate"]), noise)
    assert np.mean(fresh.cdf(predicted["upper"]) - fresh.cdf(predicted["lower"])) == pytest.approx(0.95, abs=0.025)
    assert fit.sse() == pytest.approx(np.sum((observed - predicted["estimate"]) ** 2))
    errors = fit.replicate(500)[..., 0] - predicted["estimate"].to_numpy()
    np.testing.assert_allclose(errors.std(axis=0), predicted["sd"], rtol=0.15)
    assert np.mean(errors[:, 1:] * errors[:, :-1]) / errors.var() == pytest.approx(0.4, abs=0.08)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("row", "neighbours"),
    [(UNMONITORED, list("cdfg")), (UNMONITORED.assign(site="new", x=-3.0, y=2.5), list("abh"))],
)
@pytest.mark.stochastic
def test_an_unmonitored_site_is_predicted_from_its_shares_and_neighbours(fit, row, neighbours):
    rng, posterior = np.random.default_rng(0), fit.idata["posterior"].to_dataset().stack(sample=["chain", "draw"])
    draws = {name: values.to_numpy().T for name, values in posterior.sel(site=neighbours).items()}
    votes = np.eye(3)[draws["land_use"]].sum(axis=1)
    chances = softmax(np.log([0.3, 0.3, 0.4]) + draws["coupling"][:, None] * votes, axis=1)
    draw, use = np.divmod(rng.choice(chances.size, 100_000, p=chances.ravel() / 500), 3)
    grid, step = fit.model._network.grid, np.array([20])
    trend, season = (
        (draws["trend"][draw, use] + draws["common_trend"][draw]) @ grid.trend_basis(step)[0],
        (draws["season"][draw, use] + draws["common_season"][draw]) @ grid.season_basis(step)[0],
    )
    terms = grid.basis(step)[0, 1:] ** 2 @ grid.parts[1:, 1:]
    own = rng.normal(0, np.sqrt(draws["departure_variance"][draw] @ terms))
    share, noise = draws["date_correlation"][draw, 0], draws["noise_variance"][draw, use]
    own += np.sqrt(share * noise) * draws["date_effect"][draw, 20]
    level, stretch, swing = rng.normal([0, 1, 1], np.sqrt(draws["effect_variance"][draw])).T
    values = rng.normal(
        draws["baseline"][draw, use] + level + stretch * trend + swing * season + own,
        np.sqrt((1 - share) * noise),
    )

    new = row.assign(date="2015-05-25")
    expected = [values.mean(), values.std(), *np.quantile(values, [0.025, 0.975])]
    np.testing.assert_allclose(fit.predict(new).iloc[0], expected, atol=0.02)
    assert fit.exceedance(5, new)["probability"].item() == pytest.approx(np.mean(np.exp(values) > 5), abs=0.006)
    density = np.exp(fit._held_out(new.assign(nitrate=np.e), np.arange(500), rng)[1]).mean()
    assert density == pytest.approx(np.mean(np.abs(values - 1) < 0.05) / 0.1, rel=0.08)


@pytest.mark.slow
@pytest.mark.stochastic
def test_the_limit_is_in_the_measured_units(fit):
    new = fit.model.data.iloc[::200]
    for target, tolerance in (("observation", 1e-8), ("mean", 1 / 500)):
        limits = new.assign(limit=np.exp(fit.predict(new, target)["upper"]))
        np.testing.assert_allclose(fit.exceedance("limit", limits, target)["probability"], 0.025, atol=tolerance)
    with pytest.raises(pse.InputError, match="units of 'nitrate'"):
        fit.exceedance(-1)


@pytest.mark.stochastic
def test_a_forecast_grows_less_sure(fit):
    new = pd.DataFrame({"site": "a", "date": ["2017-06-05", "2018-06-04", "2021-06-07"]})
    assert (fit.predict(new, "mean")["sd"].diff().dropna() > 0.03).all()


def test_an_unknown_site_needs_shares(fit):
    with pytest.raises(pse.InputError, match="Sites 'q' are not among"):
        fit.predict(pd.DataFrame({"site": ["a", "q"], "date": "2016-01-01"}))


def test_a_given_graph_cannot_place_a_new_site():
    fit = mixture(graph=mixture().neighbours(), coupling=1.0).fit("em", seed=1)
    with pytest.warns(pse.InputWarning, match="shares alone"):
        estimate = fit.predict(UNMONITORED.assign(date="2016-01-05"))["estimate"].item()
    totals = fit.curves().query("component == 'total' and '2016-01-01' < date < '2016-01-10'")["estimate"]
    assert estimate == pytest.approx(totals @ [0.3, 0.3, 0.4])


@pytest.mark.stochastic
def test_chains_that_group_the_sites_differently_are_reported(fit):
    assert not any("group the sites" in problem for problem in fit.diagnose().problems)
    labels = fit._run.draws["land_use"].copy()
    labels[0, :, fit.model._network.catchments.names.get_loc("e")] = 0
    split = fit.model._make_fit(replace(fit._run, draws=fit._run.draws | {"land_use": labels}))
    assert any("group the sites differently, above all 'e'" in problem for problem in split.diagnose().problems)


def test_renaming_moves_all_of_a_land_uses_parameters_and_few_weighted_draws_are_reported(fit):
    run, shape = replace(fit._run, problems=[], notes={}), (4, 125)
    order, names = np.broadcast_to([2, 0, 1], (*shape, 3)), ["baseline", "trend", "season", "noise_variance"]
    _reweigh(run, Labelled(np.full(shape, 7), order, np.zeros((*shape, 9), int), np.zeros(shape), 4), names)
    for name in names:
        np.testing.assert_array_equal(run.draws[name][:, 0, ..., 0], fit._run.draws[name][:, 7, ..., 2])
    assert "only 4 of Stan's 500 draws" in run.problems[0]
    assert fit.effective_draws() > 400


@pytest.mark.slow
@pytest.mark.stochastic
def test_shares_that_cannot_tell_two_land_uses_apart_leave_the_names_open():
    halves = (sites()["forest"] + sites()["arable"]) / 2
    with same_data():  # the sd is half the gap between two of its levels
        model = mixture(sites=sites().assign(forest=halves, arable=halves), spatial=False)
    fit = fitted(model, "laplace", chains=2)
    np.testing.assert_allclose(fit.land_use().loc["a"], [0.5, 0.5, 0], atol=0.07)
    assert fit.summary().loc["baseline(forest)", "sd"] == pytest.approx(0.65, abs=0.1)


@pytest.mark.slow
@pytest.mark.stochastic
def test_the_units_of_the_response_only_rescale_the_fit():
    logs = np.log(samples()["nitrate"])
    models = (
        pse.LandUseMixture("y", samples().assign(y=y), sites(), land_uses=USES, spatial=False)
        for y in (logs, 1e-5 * logs + 0.01)
    )
    first, second = (fitted(model, "laplace", draws=3, chains=1, warmup=3) for model in models)
    np.testing.assert_allclose((second.predict()["estimate"] - 0.01) * 1e5, first.predict()["estimate"], atol=1e-3)


@pytest.mark.stochastic
def test_simulate_draws_from_the_model():
    given = {f"baseline({use})": value for use, value in BASELINES.items()}
    given |= {
        "var(site_level)": 0,
        "trend_variance": 0,
        "season_variance": 0,
        "noise_variance": 0.04,
        "autocorrelation": 0.6,
    }
    model = mixture(samples(260, 7, kept=0.6), **FIRST_FORM)
    simulated = model.simulate(given, seed=1)
    assert set(simulated.attrs["parameters"]) == set(model.priors)
    noise = np.log(simulated["nitrate"]) - simulated["site"].map(simulated.attrs["land_use"]).map(BASELINES)
    kept = (0.6 ** (simulated.groupby("site")["date"].diff().dt.days / 7)).fillna(0)
    innovations = (noise - kept * noise.shift(fill_value=0)) / np.sqrt(0.04 * (1 - kept**2))
    assert stats.kstest(innovations, "norm").pvalue > 0.01
    assert abs(innovations.autocorr()) < 0.09
    with pytest.raises(pse.InputError, match="noise_variance cannot be negative"):
        model.simulate({"noise_variance": -1})


@pytest.mark.slow
@pytest.mark.stochastic
def test_simulations_have_the_distribution_that_stans_prior_gives():
    priors = dict.fromkeys(["trend_variance", "season_variance"], "gamma(20, 40)") | {
        "var(site_trend)": "gamma(20, 40)"
    }
    model = mixture(samples(14), priors=priors, spatial=False)
    from_stan = fitted(model, prior_only=True, draws=1000, chains=2, warmup=200).replicate(2000)[:, :, 0]
    simulated = model._prior_replicates(4000, np.random.default_rng(0))[:, :, 0]
    for contrast in (
        lambda y: y[:, 0],
        lambda y: y[:, 0] - y[:, 12],
        lambda y: y[:, 0] - y[:, 6],
        lambda y: y[:, 0] - y[:, 13],
    ):
        assert stats.ks_2samp(contrast(from_stan), contrast(simulated)).statistic < 0.07


@pytest.mark.parametrize("points", [sites()[["x", "y"]].to_numpy(), np.array([[0.0, 5], [1, 5], [1, 5], [4, 5]])])
def test_the_maps_cells_tile_its_frame(points):
    cells = voronoi_cells(points)
    areas = [abs(c["x"] @ np.roll(c["y"], 1) - c["y"] @ np.roll(c["x"], 1)) / 2 for _, c in cells.groupby("cell")]
    assert sum(areas) == pytest.approx(np.ptp(cells["x"]) * np.ptp(cells["y"]))
    distances = np.linalg.norm(cells[["x", "y"]].to_numpy()[:, None] - points, axis=2)
    np.testing.assert_allclose(distances[np.arange(len(cells)), cells["cell"]], distances.min(axis=1))
