"""The cookbook's edits, against independent calculations."""

import numpy as np
import pytest
from scipy import stats

import pystaneco as pse
from tests.edit_contract import followed
from tests.spatial_glm.trawls import build, trawls
from tests.support import Inline, assert_recovers, edit

pytestmark = [pytest.mark.stochastic, pytest.mark.slow]
POISSON = "y .* eta - exp(eta) + log_constant;"
INFLATED = (
    ("\nparameters {", "\nparameters {\n  real<lower=0, upper=1> lost;"),
    (POISSON, f"{POISSON}\n log_density += log1m(lost) + (1 - present) .* log1p_exp(logit(lost) + exp(eta));"),
    ("row_mean = exp(eta);", "row_mean = (1 - lost) * exp(eta);"),
    ("poisson_rng(fmin(exp(eta), 1e9));", "poisson_rng(exp(eta)) * bernoulli_rng(1 - lost);"),
)
SOAKED = (
    ("// rows\n", "// rows\n  vector[N] soak;\n"),
    ("\nparameters {", "\nparameters {\n  real<lower=0> filling;"),
    ("\nmodel {", "\nmodel {\n  filling ~ lognormal(0, 1);"),
    ("X * beta[p] + field;", "X * beta[p] + field + log1m(exp(-soak / filling));"),
)


def check(table, changes, engine, folder, equations, truth, **options):
    """`equations` gives each draw's Poisson rate and chance of a further zero, from the fit and its plain rate."""
    plain, fitting = build(table, "catch ~ depth", spatial=False), {"seed": 1, "progress": False, "engine": engine}
    model = build(table, "catch ~ depth", spatial=False, stan_file=edit(plain.export_stan(folder), *changes), **options)
    with followed():
        fit = model.fit("laplace", draws=200, **fitting)
        assert_recovers(fit.summary(), truth, 4)
        lines = fit._draws("coefficient")[:, 0]
        rate, lost = equations(fit, np.exp(lines[:, :1] + lines[:, 1:] * table["depth"].to_numpy()))
        mass = (1 - lost) * stats.poisson.pmf(table["catch"], rate) + lost * (table["catch"].to_numpy() == 0)
        np.testing.assert_allclose(fit._pointwise(), np.log(mass), rtol=1e-6)
        mean = ((1 - lost) * rate).mean(axis=0)
        np.testing.assert_allclose(fit.predict(table[::-1])["estimate"], mean[::-1], rtol=1e-6)
        assert fit.replicate(200).mean() == pytest.approx(mean.mean(), rel=0.03)
        assert pse.compare({"plain": plain.fit("laplace", **fitting), "edited": fit}).index[0] == "edited"
        scores = [
            pse.cross_validate(each, k=2, executor=Inline(), method="laplace", draws=100, **fitting).summary()
            for each in (plain, model)
        ]
    assert scores[1]["log_score"].item() > scores[0]["log_score"].item()


@pytest.mark.stochastic
def test_a_new_likelihood(engine, tmp_path):
    table = trawls(rows=150, sd=0, level=1.5)
    table["catch"] *= np.random.default_rng(2).random(150) > 0.3
    check(table, INFLATED, engine, tmp_path, lambda fit, rate: (rate, fit._draws("lost")[:, None]), {"lost": 0.3})


@pytest.mark.stochastic
def test_a_term_from_a_column(engine, tmp_path):
    rng = np.random.default_rng(2)
    table = trawls(rows=150).assign(soak=rng.uniform(0.2, 6, 150))
    table["catch"] = rng.poisson(np.exp(2.5 + 0.5 * table["depth"]) * -np.expm1(-table["soak"] / 2))

    def equations(fit, rate):
        return rate * -np.expm1(-table["soak"].to_numpy() / fit._draws("filling")[:, None]), 0

    check(table, SOAKED, engine, tmp_path, equations, {"filling": 2}, extra_data={"soak": "soak"})
