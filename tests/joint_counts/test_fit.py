"""Recovery of known values, agreement with pscl, and the fit's own results."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from pystaneco.core.criteria import predictive_loss
from pystaneco.studies import buffalo
from pystaneco.studies.base import published
from tests.joint_counts.survey import bump, catches
from tests.support import assert_recovers, dataset, quiet, reference

TRUTH = {"count(a):gear[T.trap]": 0.6, "count(b):gear[T.trap]": -0.5, "zero(a):depth": 0.5, "zero(b):Intercept": -2.5}


def laplace(model, draws=300):
    with quiet():
        return model.fit("laplace", draws=draws, seed=1, progress=False)


@cache
def fitted(truth, dependence, family="poisson"):
    """With the default ten knots. Six would miss the true curve by more than a posterior standard deviation."""
    table = catches(700, truth)
    return laplace(pse.JointCounts("a + b ~ gear + s(temperature)", table, "~ depth", "effort", dependence, family))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "truth"),
    [
        (("lognormal", "lognormal"), {"variance(a)": 0.8, "variance(b)": 0.8, "correlation(a,b)": 0.7}),
        (("shared", "shared"), {"count(shared):Intercept": np.log(0.6), "count(shared):gear[T.trap]": 0}),
        (("gamma", None, "negative_binomial"), {"shape(a)": 2, "shape(b)": 2}),
    ],
)
@pytest.mark.stochastic
def test_known_values_are_recovered(arguments, truth):
    fit = fitted(*arguments)
    assert_recovers(fit.summary(), TRUTH | truth)
    curve = fit.smooth("temperature").query("response == 'a'")
    expected = bump(curve["temperature"]) - bump(fit.model.data["temperature"]).mean()
    assert_recovers(curve, expected, sds=4)
    assert np.corrcoef(curve["estimate"], expected)[0, 1] > 0.95


@pytest.mark.slow
@pytest.mark.stochastic
def test_each_dependence_wins_on_its_own_data():
    for truth in ("lognormal", "shared"):
        with quiet():
            table = pse.compare({kind: fitted(truth, kind) for kind in ("lognormal", "shared")})
        assert table.index[0] == truth
        assert table["difference"].iloc[1] > 2 * table["difference_se"].iloc[1]


@pytest.mark.slow
@pytest.mark.parametrize("species", ["Pogonichthys_macrolepidotus", "Hysterocarpus_traskii"])
@pytest.mark.stochastic
def test_independent_counts_agree_with_pscl(species):
    theirs, formula = reference("zero-inflated-poisson")[species], f"{species} ~ temp_surf + log(secchi) + depth"
    with pytest.warns(pse.InputWarning, match="Dropped"):
        model = pse.JointCounts(
            formula, dataset("fish").trawls, "~ temp_surf + depth", "tow_area", None, missing="drop"
        )
    summary = laplace(model, draws=2000).summary()
    assert len(model.data) == theirs["rows"]
    for name, value in theirs["coef"].items():
        part, term = name.replace("(Intercept)", "Intercept").split("_", 1)
        ours = summary.loc[f"{part}({species}):{term}"]
        assert abs(ours["estimate"] - value) < theirs["se"][name] / 4, name
        assert ours["sd"] == pytest.approx(theirs["se"][name], rel=0.1)


@pytest.mark.slow
@pytest.mark.stochastic
def test_predictions_follow_exposure_and_match_replicates():
    fit = fitted("shared", "shared")
    new = fit.model.data.iloc[:6]
    rate = fit.predict_rate(new.drop(columns="effort"))
    np.testing.assert_allclose(fit.predict(new.assign(effort=3.0), target="mean"), 3 * rate)
    prediction, replicates = fit.predict(new, level=0.8), fit.replicate(3000)[:, :6]
    np.testing.assert_allclose(prediction["estimate"], replicates.mean(axis=0), rtol=0.08)
    np.testing.assert_allclose(prediction["sd"], replicates.std(axis=0), rtol=0.08)
    np.testing.assert_allclose(prediction["upper"], np.quantile(replicates, 0.9, axis=0), atol=1)
    with pytest.raises(pse.InputError, match="no column 'effort'"):
        fit.predict(new.drop(columns="effort"))
    with pytest.raises(pse.InputError, match="'seine'"):
        fit.predict(new.assign(gear="seine"))


def test_a_smooth_is_the_change_in_the_predicted_rate():
    fit = fitted("gamma", None, "negative_binomial")
    curve = fit.smooth("s(temperature)", points=5).query("response == 'a'")
    rows = fit.model._rows(curve.assign(gear="net", depth=2, effort=1))
    log_rate = fit._at(np.arange(300)).rates(rows).log_rate[..., 0].mean(axis=0)
    np.testing.assert_allclose(np.diff(log_rate), np.diff(curve["estimate"]))
    with pytest.raises(pse.InputError, match="Did you mean 'temperature'"):
        fit.smooth("temperatur")


@pytest.mark.stochastic
def test_the_two_chances_of_a_structural_zero():
    fit = fitted("shared", "shared")
    table = fit.model.data
    before, after = fit.zero_probability(table[["depth"]])["estimate"]["a"], fit.structural_zeros(100)["a"]
    assert np.abs(before - 1 / (1 + np.exp(2.5 - 0.5 * table["depth"]))).max() < 0.1
    assert (after[table["a"] > table["b"]] == 0).all() and (after > before)[table["a"] == 0].all()
    assert after.mean() == pytest.approx(before.mean(), abs=0.02)
    latent = fit.latent_draws(20)
    assert np.all(latent["shared"] <= table[["a", "b"]].min(axis=1).to_numpy())
    assert np.all((latent["shared"] == table["a"].to_numpy())[latent["structural"][..., 0]])
    assert fit.shared_counts(50)["estimate"].mean() == pytest.approx(0.6 * table["effort"].mean(), abs=0.12)
    with pytest.raises(pse.InputError, match="no shared part"):
        fitted("lognormal", "lognormal").shared_counts()


@pytest.mark.stochastic
def test_the_loss_is_that_of_replicates():
    fit = fitted("shared", "shared")
    replicates, observed = fit.replicate(900), fit.model.data[["a", "b"]].to_numpy()
    loss = fit.loss(k=3)
    np.testing.assert_allclose(loss["G"], np.sum((replicates.mean(axis=0) - observed) ** 2, axis=0), rtol=0.02)
    np.testing.assert_allclose(loss["P"], replicates.var(axis=0).sum(axis=0), rtol=0.02)
    np.testing.assert_allclose(loss["D"], 0.75 * loss["G"] + loss["P"])


def test_the_loss_has_the_arithmetic_of_table_21():
    g, p, d = (published("buffalo").query(f"table == '{name}'")["value"].to_numpy() for name in "GPD")
    np.testing.assert_allclose(predictive_loss(pd.DataFrame([g**0.5]), np.zeros((1, 4)), p[None])["D"], d, atol=0.011)


@pytest.mark.slow
@pytest.mark.stochastic
def test_residuals_are_normal_only_for_the_right_model():
    """A rank among few replicates cannot be far out, which would hide the wrong model's tails."""
    right, wrong = (fitted("lognormal", kind).quantile_residuals(3000) for kind in ("lognormal", "shared"))
    np.testing.assert_allclose(right.agg(["mean", "std"]), [[0, 0], [1, 1]], atol=0.08)
    assert (wrong.std() > 1.1).all()


@pytest.mark.parametrize("dependence", buffalo.DEPENDENCES)
@pytest.mark.stochastic
def test_the_buffalo_survey_has_the_published_zeros(dependence):
    zeros = (buffalo.simulate(dependence, samples=15000)[list(buffalo.SPECIES)] == 0).mean()
    np.testing.assert_allclose(zeros, [0.73, 0.77], atol=0.012)


@pytest.mark.slow
@pytest.mark.stochastic
@pytest.mark.parametrize("method", ["laplace", "nuts"])
@pytest.mark.parametrize(("mean", "responses"), [(1e6, "a"), (1e9, "a"), (1e7, "a + b")])
def test_huge_counts_agree_with_least_squares_on_their_logarithms(mean, responses, method):
    rng = np.random.default_rng(7)
    x = rng.normal(size=60)
    a, b = rng.poisson(mean * np.exp(0.5 * x + rng.normal(0, 0.5, (2, 60))))
    model = pse.JointCounts(f"{responses} ~ x", pd.DataFrame({"x": x, "a": a, "b": b}), zero=None)
    with quiet():
        fit = model.fit(method, draws=2000 if method == "laplace" else 400, chains=2, seed=1, progress=False, cores=1)
    expected, covariance = np.polyfit(x, np.log(a), 1, cov=True)
    found, errors = fit.summary().loc[["count(a):x", "count(a):Intercept"]], np.diag(covariance) ** 0.5
    assert np.all(np.abs(found["estimate"] - expected) < errors / 4)
    np.testing.assert_allclose(found["sd"], errors, rtol=0.2)
    assert np.isfinite(fit._pointwise()).all() and fit._run.notes.get("quadrature_error", 0) < 0.01


def test_what_the_counts_cannot_tell_is_named():
    table = catches().assign(a=lambda rows: rows["a"] + 1, b=lambda rows: rows["b"] * (rows["gear"] == "trap"))
    first, second = laplace(pse.JointCounts("a + b ~ gear", table, dependence=None)).diagnose().remarks
    assert "'a' has no zeros" in first and "'b' is never above zero where gear is 'net'" in second
    assert not laplace(pse.JointCounts("a + b ~ gear", catches(), dependence=None)).diagnose().remarks
