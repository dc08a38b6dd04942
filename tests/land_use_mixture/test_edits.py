"""Edits to the program, against a direct calculation from the draws and the documented equations."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import pystaneco as pse
from tests.edit_contract import UNFOLLOWED, followed
from tests.land_use_mixture.rivers import FIRST_FORM, TRUTH, USES, mixture, samples, sites
from tests.support import Inline, edit

pytestmark = pytest.mark.slow

SHARED_TREND = (
    ("\nparameters {", "\nparameters {\n  real<lower=0> shared_variance;\n  vector<multiplier=unit>[J] shared;"),
    ("trend_centre = rep_matrix(0, J, K);", "trend_centre = rep_matrix(shared, K);"),
    ("walk_variance = trend_variance;", "walk_variance = trend_variance + shared_variance;"),
    (
        "\nmodel {",
        "\nmodel {\n  shared ~ normal(0, sqrt(shared_variance));\n  shared_variance ~ prior(prior_trend_variance);",
    ),
)
ALTITUDE = (
    ("  int<lower=2> K;", "  vector[S] height;\n  int<lower=2> K;"),
    ("\nparameters {", "\nparameters {\n  real slope;"),
    ("level = rep_matrix(baseline, S);", "level = rep_matrix(baseline, S) + rep_matrix(slope * height, K);"),
    ("\nmodel {", "\nmodel {\n  slope ~ normal(0, 1);"),
)
MONTHS, TERMS = 48, 8


def program(folder, *replacements):
    return edit(mixture().export_stan(folder), *replacements)


def month_of(table):
    return np.rint(table["date"].to_numpy() * 12).astype(int)


def with_a_shared_trend():
    """Every site wanders alike. Each land use's sites have a stretch of their own in `stretch`."""
    table = samples(MONTHS, kept=1).assign(date=np.tile(np.arange(MONTHS) / 12, 8))
    wander = 0.5 * np.cos(np.pi * np.outer(month_of(table) + 0.5, [3, 5, 6, 8]) / MONTHS).sum(axis=1)
    own = (month_of(table) - 6) // 12 == table["site"].map(TRUTH).map(USES.index)
    return table.assign(nitrate=table["nitrate"] * np.exp(wander), stretch=np.where(own, "own", None))


def by_hand(fit, rows):
    """The mean (draw, row) at fitted sites, and the draws."""
    draws = fit.idata["posterior"].to_dataset().isel(chain=0).sel(site=rows["site"].to_numpy())
    draws = {name: values.to_numpy() for name, values in draws.items()}
    j, h, month = np.arange(1, TERMS + 1), np.arange(1, 4), month_of(rows)[:, None]
    walk = 2**0.5 * np.cos(np.pi * j * np.minimum((month + 0.5) / MONTHS, 1)) / j
    waves = np.hstack([np.cos(np.pi * h * month / 6) / h, np.sin(np.pi * h * month / 6) / h])
    draw, row, use = *np.indices(draws["land_use"].shape), draws["land_use"]
    trend = (walk @ draws["trend"])[draw, row, use]
    level, stretch, swing = np.moveaxis(draws["site_effect"], -1, 0)
    season = (waves @ draws["season"])[draw, row, use]
    return draws["baseline"][draw, use] + level + (1 + stretch) * trend + (1 + swing) * season, draws


@pytest.fixture(scope="module")
def options():
    return {"method": "laplace", "draws": 400, "chains": 2, "seed": 1, "engine": "embedded", "progress": False}


@pytest.fixture(scope="module")
def fit(options, tmp_path_factory):
    path = program(tmp_path_factory.mktemp("shared"), *SHARED_TREND)
    with followed():
        return mixture(with_a_shared_trend(), trend_terms=TERMS, spatial=False, stan_file=path, **FIRST_FORM).fit(
            **options
        )


def test_predictions_and_forecasts_have_the_shared_trend(fit):
    new = pd.DataFrame({"site": list("gcab"), "date": np.array([3, 20, 47, 59]) / 12})
    mean, draws = by_hand(fit, new)
    drift = np.outer(draws["trend_variance"] + draws["shared_variance"], [0, 0, 0, np.pi**2 * 12 / MONTHS])
    variance = draws["noise_variance"] + drift * (1 + draws["site_effect"][..., 1]) ** 2
    with followed():
        predicted = fit.predict(new)
    np.testing.assert_allclose(predicted["estimate"], mean.mean(axis=0))
    np.testing.assert_allclose(predicted["sd"] ** 2, mean.var(axis=0) + variance.mean(axis=0), rtol=0.005)
    assert UNFOLLOWED not in str(fit.diagnose()) and "keeps to the grouping" not in str(fit.diagnose())


@pytest.mark.stochastic
def test_replicates_and_simulations_have_the_shared_trend(fit):
    mean, draws = by_hand(fit, fit.model.data)
    given = {"shared": 2 * np.eye(TERMS)[0], "shared_variance": 1, "trend_variance": 0, "season_variance": 0}
    with followed():
        errors = (fit.replicate(400)[..., 0] - mean) / np.sqrt(draws["noise_variance"])
        simulated = fit.model.simulate(given | {"var(site_trend)": 0, "noise_variance": 0}, seed=1)
    assert (errors.mean(), errors.std()) == pytest.approx((0, 1), abs=0.02)
    values = np.log(simulated["nitrate"])
    expected = 2 * 2**0.5 * np.cos(np.pi * (month_of(simulated) + 0.5) / MONTHS)
    np.testing.assert_allclose(values - values.groupby(simulated["site"]).transform("mean"), expected, atol=1e-6)


def test_loo_has_the_shared_trend(fit):
    here = (fit.model.data["site"] == "e").to_numpy()
    rows = fit.model.data[here]
    mean, draws = by_hand(fit, rows)
    lags = np.abs(month_of(rows) - month_of(rows)[:, None])
    precision = np.linalg.inv(draws["noise_variance"][..., None] * draws["autocorrelation"][:, None, None] ** lags)
    own = np.diagonal(precision, axis1=1, axis2=2)
    errors = np.einsum("dij,dj->di", precision, np.log(rows["nitrate"].to_numpy()) - mean) / own
    np.testing.assert_allclose(fit._pointwise()[:, here], stats.norm.logpdf(errors, 0, own**-0.5))


@pytest.mark.stochastic
def test_cross_validation_has_the_shared_trend_and_prefers_it(fit, options, monkeypatch):
    """A land use's missing year is filled in from the others."""
    table, folds, make = fit.model.data, [], pse.LandUseMixture._make_fit
    monkeypatch.setattr(pse.LandUseMixture, "_make_fit", lambda *given: folds.append(make(*given)) or folds[-1])
    with followed():
        edited = pse.cross_validate(fit.model, "stretch", executor=Inline(), **options)
        rows = table[table["stretch"].notna()]
        mean, draws = by_hand(folds[-1], rows)
        plain = mixture(table, trend_terms=TERMS, spatial=False, **FIRST_FORM)
        plain = pse.cross_validate(plain, "stretch", executor=Inline(), **options)
    each = stats.norm.logpdf(np.log(rows["nitrate"].to_numpy()), mean, np.sqrt(draws["noise_variance"]))
    scores = [result.summary()["log_score"].item() for result in (edited, plain)]
    assert abs(scores[0]) == pytest.approx(abs(np.mean(logsumexp(each, axis=0, b=1 / 400))), abs=0.01)
    assert edited.summary()["crps"].item() < 0.8 * plain.summary()["crps"].item()


@pytest.mark.stochastic
@pytest.mark.parametrize("source", ["sites", "samples"])
def test_a_column_follows_its_site(source, tmp_path):
    height = pd.Series([3.0, -2, 0, 4, -3, 1, -4, 2], list(TRUTH))
    table, listed = samples().sample(frac=1, random_state=0), sites()[::-1]
    table["nitrate"] *= np.exp(0.1 * table["site"].map(height))
    (listed if source == "sites" else table)["altitude"] = (listed if source == "sites" else table)["site"].map(height)
    extra = {"stan_file": program(tmp_path, *ALTITUDE), "extra_data": {"height": "altitude"}}
    model = mixture(table, sites=listed, spatial=False, **extra)
    np.testing.assert_array_equal(model.stan_data["height"], height[model._network.catchments.names])
    new = pd.DataFrame({"date": "2016-01-01", "forest": 1, "arable": 1, "urban": 1, "altitude": [0, 10]})
    with followed():
        fit = model.fit("laplace", draws=100, chains=1, seed=1, engine="embedded", progress=False)
        assert "keeps to the grouping" not in str(fit.diagnose())
        rise = fit.predict(new)["estimate"].diff().iloc[1]
    assert rise == pytest.approx(10 * fit.summary().loc["slope", "estimate"])
    with pytest.raises(pse.InputError, match="'altitude' is missing"):
        fit.predict(new.drop(columns="altitude"))
    with pytest.raises(pse.InputError, match=r"one value of 'altitude' for each site"):
        mixture(table.assign(altitude=np.arange(len(table))), **extra)


@pytest.mark.parametrize(
    ("replacements", "is_followed"),
    [
        (
            [*SHARED_TREND, ("<multiplier=unit>[J]", "<multiplier=(prior_only ? sqrt(shared_variance) : unit)>[J]")],
            True,
        ),
        ([("correlated ? autocorrelation : 1e-100", "square(autocorrelation)")], False),
        ([("rep_matrix(baseline, S);", "rep_matrix(baseline, S) + mean(share[ : , 2]) * baseline[1];")], False),
    ],
)
def test_the_guard(replacements, is_followed, tmp_path):
    assert (mixture(stan_file=program(tmp_path, *replacements))._unfollowed() is None) == is_followed


@pytest.mark.stochastic
@pytest.mark.parametrize("prior", ["", "to_vector(season) ~ student_t(3, 0, 1);", "season[1, 1] ~ normal(0, 0.3);"])
def test_names_stay_open_unless_the_edit_tells_the_land_uses_apart(prior, tmp_path):
    contrast = "generated quantities {\n  real contrast = baseline[2] - baseline[1];\n}\n"
    path = program(tmp_path, ("\nmodel {", "\nmodel {\n  " + prior))
    path.write_text(path.read_text(encoding="utf-8") + contrast, encoding="utf-8")
    halves = (sites()["forest"] + sites()["arable"]) / 2
    model = mixture(sites=sites().assign(forest=halves, arable=halves), spatial=False, stan_file=path, **FIRST_FORM)
    with followed():
        fit = model.fit("laplace", draws=400, chains=1, seed=1, engine="embedded", progress=False)
    assert ("keeps to the grouping" in str(fit.diagnose())) == bool(prior)
    assert ("tells the land uses apart" in str(fit.diagnose())) == (apart := "[1, 1]" in prior)
    assert abs(fit.land_use().loc["a", "forest"] - 0.5) == pytest.approx(0.5 * apart, abs=0.1)
    np.testing.assert_allclose(fit._draws("contrast"), np.diff(fit._draws("baseline"))[:, 0])
