"""The cookbook's edits reach every result, and those that cannot are named."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pystaneco as pse
from tests.joint_counts.edits import SITE_EFFECT, assert_results_follow, laplace, site_effects
from tests.joint_counts.survey import catches
from tests.support import assert_recovers, edit

pytestmark = pytest.mark.slow

PLAIN = {"zero": None, "dependence": None}
RATE, MASS = "log_exposure + X * beta[p]", "poisson_log_mass(y, log_lambda);"
SITE = (("\ndata {", "\ndata {\n  int site_levels;"), ("// rows\n", "// rows\n  array[N] int site;\n"), *SITE_EFFECT)
GENERALISED = """(log_lambda + log1m(spread)) + (y - 1) .* log(exp(log_lambda) * (1 - spread) + spread * y)
                     - exp(log_lambda) * (1 - spread) - spread * y - lgamma(y + 1);"""


def build(folder, table, edits, formula="a + b ~ x", **options):
    path = edit(pse.JointCounts("a ~ 1", table).export_stan(folder), *edits)
    return pse.JointCounts(formula, table, stan_file=path, **options)


def rates(fit, table):
    return np.exp(np.column_stack([np.ones(len(table)), table["x"]]) @ fit._draws("count_coefficient").swapaxes(1, 2))


def surveyed_sites(rows=240):
    rng = np.random.default_rng(1)
    site, x, effect = rng.permutation(rows) % 10, rng.normal(size=rows), stats.norm.ppf(np.arange(0.05, 1, 0.1))
    a, b = rng.poisson(np.exp([1 + 0.5 * x + effect[site], 0.7 - 0.3 * x + effect[site]]))
    return pd.DataFrame({"site": [f"s{each}" for each in site], "x": x, "a": a, "b": b})


@pytest.mark.stochastic
def test_a_site_effect(tmp_path, engine, monkeypatch):
    def reference(fit, table):
        rate = rates(fit, table) * np.exp(site_effects(fit, table))
        return stats.poisson.logpmf(table[["a", "b"]], rate), rate, rate

    table, edits = surveyed_sites(), (*SITE, (RATE, f"{RATE} + site_effect[site]"))
    model = build(tmp_path, table, edits, extra_data={"site": "site"}, **PLAIN)
    fit = assert_results_follow(model, pse.JointCounts("a + b ~ x", table, **PLAIN), reference, engine, monkeypatch)
    assert_recovers(fit.summary(), {"site_sd": 0.94, "count(a):x": 0.5})
    assert not model._masses_edited
    effects = {"site_effect": [-30, *[0] * 9], "count(a):Intercept": 4, "count(a):x": 0}
    assert (model.simulate(effects, seed=1)["a"] == 0).equals(table["site"] == "s0")


@pytest.mark.parametrize("options", [{}, {"dependence": "shared", "family": "negative_binomial"}])
def test_effects_in_both_predictors_are_followed_with_any_dependence(tmp_path, options):
    edits = (*SITE, (RATE, f"{RATE} + site_effect[site]"), ("U * gamma[p]", "U * gamma[p] - site_effect[site]"))
    model = build(tmp_path, surveyed_sites(80), edits, extra_data={"site": "site"}, **options)
    fit = laplace(model)
    chance = special.expit(fit._draws("zero_coefficient")[:, None, :, 0] - site_effects(fit, model.data))
    np.testing.assert_allclose(fit.zero_probability(model.data[["site"]])["estimate"], chance.mean(axis=0))
    assert not model._masses_edited


@pytest.mark.stochastic
def test_the_generalised_poisson(tmp_path, engine, monkeypatch):
    """Its counts are simulated as a branching process's total progeny."""

    def reference(fit, table):
        mean, spread, y = rates(fit, table), fit._draws("spread")[:, None, None], table[["a", "b"]].to_numpy()
        founders, chance = mean * (1 - spread), special.expit(fit._draws("zero_coefficient")[:, None, :, 0])
        mass = founders / (founders + spread * y) * stats.poisson.pmf(y, founders + spread * y)
        variance = (1 - chance) * (mean / (1 - spread) ** 2 + chance * mean**2)
        return np.log(chance * (y == 0) + (1 - chance) * mass), (1 - chance) * mean, variance

    rng = np.random.default_rng(2)
    x = rng.uniform(-1, 1, 200)
    total = born = rng.poisson(0.5 * np.exp([1.5 + 0.5 * x, 1.2 - 0.3 * x]))
    while born.any():
        total = total + (born := rng.poisson(0.5 * born))
    a, b = total * (rng.random(total.shape) > 0.25)
    table = pd.DataFrame({"x": x, "a": a, "b": b})
    edits = (("\nparameters {", "\nparameters {\n  real<lower=0, upper=1> spread;"), (MASS, GENERALISED))
    model, plain = build(tmp_path, table, edits, dependence=None), pse.JointCounts("a + b ~ x", table, dependence=None)
    assert_recovers(assert_results_follow(model, plain, reference, engine, monkeypatch).summary(), {"spread": 0.5})


@pytest.mark.stochastic
def test_a_negative_binomial_by_edit_is_the_built_in_one(tmp_path):
    table = catches(50, "shared").rename(columns={"depth": "x"})
    edits = (
        ("vector<lower=0>[negative_binomial * J] shape;", "vector<lower=0>[0] shape;\n  vector<lower=0>[J] size;"),
        (MASS, f"p <= J ? negative_binomial_log_mass(y, log_lambda, size[min(p, J)]) : {MASS}"),
        ("\nmodel {", "\nmodel {\n  size ~ lognormal(1.5, 0.3);"),
    )
    ours = laplace(build(tmp_path, table, edits, dependence="shared"))
    priors = {"shape(a)": (1.5, 0.3), "shape(b)": (1.5, 0.3)}
    theirs = laplace(pse.JointCounts("a + b ~ x", table, "~ 1", None, "shared", "negative_binomial", priors=priors))
    theirs._run.draws |= {name: ours._run.draws[name] for name in ("count_coefficient", "zero_coefficient")}
    theirs._run.draws["shape"] = ours._run.draws["size"]
    for result in ("loss", "correlation", "predict_rate", "structural_zeros", "shared_counts", "_pointwise"):
        np.testing.assert_allclose(getattr(ours, result)(), getattr(theirs, result)(), rtol=2e-3, err_msg=result)


@pytest.mark.parametrize(
    ("change", "options", "reason"),
    [
        ((RATE, f"{RATE} + mean(X * beta[p]) * col(X, 2)"), PLAIN, "depends on the other rows"),
        ((MASS, "y .* log_lambda - lgamma(y + 1) - 2 * exp(log_lambda);"), PLAIN, "not to 1"),
        (("sqrt(variance), correlation_root", "2 * sqrt(variance), correlation_root"), {}, "must stay Poisson"),
    ],
)
def test_an_edit_that_cannot_be_followed_is_named(tmp_path, change, options, reason):
    assert reason in build(tmp_path, surveyed_sites(60), [change], **options)._unfollowed()
