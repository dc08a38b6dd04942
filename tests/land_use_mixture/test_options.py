"""Covariates, non-detects, each site's noise, the date effect, a changing season, and the source's own model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pystaneco as pse
from pystaneco.models.land_use_mixture.form import Form
from tests.land_use_mixture.rivers import (
    BASELINES,
    FIRST_FORM,
    TRUTH,
    USES,
    fitted,
    mixture,
    reported,
    samples,
    with_flow,
)
from tests.support import FIXTURES, Inline, assert_recovers, quiet

FLOW, SHORT = "log(nitrate) ~ log(flow)", {"method": "laplace", "draws": 300, "chains": 2}
TRUE_BASELINES = {f"baseline({use})": value for use, value in BASELINES.items()}
SDS = pd.Series([0.4, 0.1, 0.2, 0.3, 0.1, 0.2, 0.15, 0.3], list(TRUTH))


def weathered():
    """Fortnightly for four years. Each site has its own noise, of which 40% is common to all."""
    rng, table = np.random.default_rng(2), with_flow(samples(104, 14, noise=(0, 0, 0), kept=1))
    root = np.linalg.cholesky(0.4 ** np.abs(np.arange(104) - np.arange(104)[:, None]))
    common, *own = rng.standard_normal((9, 104)) @ root.T
    noise = SDS.to_numpy()[:, None] * (0.4**0.5 * common + 0.6**0.5 * np.array(own))
    return table.assign(nitrate=table["nitrate"] * np.exp(noise.ravel())), common


@pytest.fixture(scope="module")
def fit():
    return fitted(mixture(weathered()[0], FLOW, spatial=False), **SHORT)


@pytest.mark.slow
@pytest.mark.stochastic
def test_the_slope_each_sites_noise_and_the_date_effects_are_recovered(fit):
    assert_recovers(
        fit.summary(), TRUE_BASELINES | {"log(flow)": -0.3, "date_correlation": 0.4, "autocorrelation": 0.4}
    )
    posterior = fit.idata["posterior"]
    own = (np.log(posterior["noise_variance"][..., 0]) + posterior["site_noise"]).sel(monitored_site=list(TRUTH))
    assert np.abs((own.mean(["chain", "draw"]) - np.log(SDS.to_numpy() ** 2)) / own.std(["chain", "draw"])).max() < 4
    assert np.corrcoef(posterior["date_effect"].mean(["chain", "draw"]), weathered()[1])[0, 1] > 0.75


@pytest.mark.slow
@pytest.mark.stochastic
def test_predictions_follow_the_covariate(fit):
    new = pd.DataFrame({"site": list("aazz"), "date": "2016-06-06", "flow": [1, np.e] * 2} | dict.fromkeys(USES, 1))
    rises = fit.predict(new)["estimate"].diff()[1::2]
    flow = np.log(fit.model.data["flow"]).groupby(fit.model.data["site"])
    within = flow.var(ddof=0).mean()  # at a new site, a high flow may only mean a large river
    expected = fit.summary().loc["log(flow)", "estimate"] * within / (within + flow.mean().var(ddof=0))
    assert rises.tolist() == [pytest.approx(-0.3, abs=0.12), pytest.approx(expected)]
    with pytest.raises(pse.InputError, match="'flow'"):
        fit.predict(new.drop(columns="flow"))
    fit.plot("sites", sites=["a"]).draw()


@pytest.mark.stochastic
def test_simulations_have_the_slope_and_the_correlation_between_sites(fit):
    given = dict.fromkeys(fit.model.priors, 0.0) | {"noise_variance": 0.04, "log(flow)": 0.5, "date_correlation": 0.6}
    table = fit.model.simulate(given, seed=1)
    flow = np.log(table["flow"]) - np.log(table["flow"]).groupby(table["site"]).transform("mean")
    noise = (np.log(table["nitrate"]) - 0.5 * flow).to_numpy().reshape(8, 104)
    assert noise.var(axis=0, ddof=1).mean() == pytest.approx(0.016, rel=0.21)
    assert noise.mean(axis=0).var() == pytest.approx(0.026, rel=0.55)


@pytest.mark.slow
@pytest.mark.stochastic
def test_censoring_leaves_no_bias(tmp_path):
    """About half of the forest's values are under the limit, and some of the town's are over another."""
    reported(weathered()[0], 1.0, 12).to_csv(tmp_path / "samples.csv", index=False)
    fit = fitted(mixture(tmp_path / "samples.csv", FLOW, spatial=False, censored=True), **SHORT)
    assert_recovers(
        fit.summary(), TRUE_BASELINES | {"log(flow)": -0.3, "date_correlation": 0.4, "autocorrelation": 0.4}
    )
    truth, rows = np.log(weathered()[0]["nitrate"]), fit.model.data["site"].map(TRUTH) == "forest"
    assert (truth - fit.predict()["estimate"])[rows].mean() == pytest.approx(0, abs=0.08)
    assert (truth.clip(0) - truth)[rows].mean() > 0.12  # what taking the limits as values would cost
    assert fit.replicate(5)[:, truth < 0].min() == 0
    copy, below = pse.load(fit.save(tmp_path / "fit.nc")), fit.model.data[truth < 0][:3]
    chance = np.exp(copy._held_out(below, np.arange(300), np.random.default_rng(0))[1]).mean(axis=0)
    np.testing.assert_allclose(chance, 1 - fit.exceedance(1.0, below)["probability"])


def test_flags_and_text_are_one_model_and_a_step_with_a_non_detect_is_censored():
    table = samples()
    flagged = mixture(table.assign(below=table["nitrate"] < 0.9, nitrate=table["nitrate"].clip(0.9)), censored="below")
    for name, value in mixture(reported(table), censored=True).stan_data.items():
        np.testing.assert_allclose(flagged.stan_data[name], value, atol=1e-9, err_msg=name)
    twice = pd.concat([reported(table, 0), reported(table[:1], 100)], ignore_index=True)
    data = mixture(twice, censored=True).stan_data
    (at,) = data["limited"] - 1
    assert data["y"][at] + data["site_mean"][data["site_of"][at] - 1] == pytest.approx(
        np.log(100 * table["nitrate"][0]) / 2
    )


@pytest.mark.slow
@pytest.mark.stochastic
def test_a_season_that_shrinks_is_found():
    table = samples(72, noise=(0.1, 0.1, 0.1), kept=1)
    years = (table["date"] - table["date"].min()).dt.days / 365.25
    fading = 0.4 * np.cos(np.pi * years / 6) * np.sin(2 * np.pi * years + table["site"].map(TRUTH).map(USES.index))
    fit = fitted(
        mixture(table.assign(nitrate=table["nitrate"] * np.exp(fading)), season="changing", spatial=False), **SHORT
    )
    season = fit.curves().query("component == 'season' and land_use == 'arable'")["estimate"].to_numpy()
    assert 2**0.5 * season.reshape(6, 12).std(axis=1)[[0, -1]] == pytest.approx([0.88, 0.12], abs=0.2)


@pytest.mark.slow
@pytest.mark.stochastic
def test_the_sources_model_averages_stl_curves_under_independent_noise(tmp_path):
    model = mixture(samples(96, 15.22, noise=(0.1, 0.2, 0.3), correlation=0, kept=1), curves="stl")
    fit = pse.load(fitted(model, **SHORT).save(tmp_path / "fit.nc"))
    assert "autocorrelation" not in fit.summary().index and fit.land_use().idxmax(axis=1).to_dict() == TRUTH
    sds = np.sqrt(fit.summary().loc[[f"noise_variance({use})" for use in USES], "estimate"])
    np.testing.assert_allclose(sds, [0.1, 0.2, 0.3], rtol=0.3)
    curves = fit.curves().query("land_use == 'urban'").pivot(index="date", columns="component", values="estimate")
    expected = model.decompose().query("site in ('f', 'g')").groupby("date")[["trend", "season"]].mean()
    np.testing.assert_allclose(curves[["trend", "season"]], expected, atol=0.01)
    assert np.isfinite(model.simulate(seed=1)["nitrate"]).all()


@pytest.mark.stochastic
def test_equal_influence_leaves_out_the_areas():
    fit = fitted(
        mixture(samples(14), influence="equal", spatial=False, **FIRST_FORM), prior_only=True, chains=1, warmup=150
    )
    np.testing.assert_allclose(fit.land_use().loc[["a", "c"]], [[0.5, 0.5, 0], [1 / 3] * 3], atol=0.065)
    assert stats.kstest(fit._draws("autocorrelation"), stats.beta(2, 2).cdf).statistic < 0.1


def test_a_fit_of_the_first_release_keeps_its_form_when_it_is_fitted_again():
    model = pse.load(FIXTURES / "land_use_mixture-1.nc").model
    first = Form(**FIRST_FORM, autocorrelation=True, season="fixed", curves="basis", influence="area")
    assert model._network.form == model._train_on(np.ones(len(model.data), bool))._network.form == first


@pytest.mark.slow
def test_a_fold_may_cut_a_series_short():
    table = samples().assign(fold=lambda d: np.where((d["site"] == "a") & (d["date"] > "2015-06"), 1, None))
    with quiet():
        options = {"method": "laplace", "draws": 20, "chains": 1, "warmup": 10, "progress": False, "seed": 1}
        result = pse.cross_validate(mixture(table, spatial=False), "fold", executor=Inline(), **options)
    assert len(result.predictions) == table["fold"].count()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: mixture(d, "log(nitrate) ~ 0 + flow"), "cannot leave that out"),
        (lambda d: mixture(d, "nitrate + flow ~ 1"), "one response"),
        (lambda d: mixture(d, "log(nitrate) ~ flwo"), "Did you mean 'flow'"),
        (lambda d: mixture(d.assign(flow=d["flow"].mask(d.index == 4)), FLOW), "'flow' is missing in row 4"),
        (lambda d: mixture(d.assign(coupling=d["flow"]), "nitrate ~ coupling"), "name of a parameter"),
        (lambda d: mixture(d, FLOW).fit("em"), "takes no covariates"),
        (lambda d: mixture(d, FLOW).lumped(), "takes no covariates"),
        (lambda d: mixture(reported(d)), "Pass censored=True"),
        (lambda d: mixture(reported(d, 1e3), censored=True), "Every value of .* is censored"),
        (lambda d: mixture(reported(d), censored=True).fit("em"), "cannot take censored values"),
        (lambda d: mixture(pd.concat([reported(d, 2), reported(d[:1], 0, 0.01)]), censored=True), "both below"),
        (lambda d: mixture(d, curves="stl", departures=True), "takes neither"),
        (lambda d: mixture(d, season="changes"), "Did you mean 'changing'"),
        (lambda d: mixture(d, FLOW, stan_file=FIXTURES / "programs-1/land_use_mixture.stan"), "before 'covariates'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(pse.InputError, match=message):
        call(with_flow(samples()))
