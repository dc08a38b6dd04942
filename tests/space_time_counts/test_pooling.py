"""Zeros that are pooled by box, against the same zeros one at a time."""

import numpy as np
import pytest

import pystaneco as pse
from tests.joint_counts.survey import lognormal_log_mass, row_likelihoods, stan_likelihood
from tests.space_time_counts.reports import reports
from tests.support import quiet, stan_function


def call(name, **arguments):
    return stan_function(name, "poisson_lognormal", "pooled_zeros")(**arguments)


def test_the_sums_of_powers():
    u = np.cos(np.arange(15.0)).reshape(5, 3)
    np.testing.assert_allclose(call("power_sums", u=u), np.sum(u[..., None] ** np.arange(1, 9), axis=0))


@pytest.mark.parametrize("structural", [[0.0], [0.02, 0.5, 0.99]])
@pytest.mark.parametrize(("top", "variance"), [(2, 0.01), (2, 0.6), (2, 2), (0.05, 4)])
def test_pooled_zeros_agree_with_adaptive_integration(top, variance, structural):
    log_rate, pooled = np.log(top) - 3 + 3 * np.cos(np.arange(30.0) ** 2), 1.0 * (np.arange(30) % 7 > 0)
    chance = np.repeat(structural, 30 // len(structural))
    counted = np.exp([lognormal_log_mass(0, each, variance) for each in log_rate])
    arguments = {"pooled": pooled, "log_rate": log_rate, "variance": variance, "structural": np.array(structural)}
    expected = pooled @ np.log(chance + (1 - chance) * counted)
    assert call("pooled_zero_log_likelihood", **arguments) == pytest.approx(expected, abs=1e-4 * pooled.sum())


def sparse(**options):
    """Some cells and counts are missing, and a few cells have a regime or a zero part of their own."""
    table = reports(10, 18).astype({"a": float})
    table[["a", "b"]] = table[["a", "b"]].clip(upper=9) * (np.arange(1800) % 3 == 0)[:, None]
    table.loc[[150, 700], "people"], table.loc[420, "index"], table.loc[[3, 900], "a"] = 77, 0.5, np.nan
    table = table.drop(index=[0, 511]).sample(frac=1, random_state=1)
    formula = "a + b ~ year + regimes(index, cuts=[0])"
    return pse.SpaceTimeCounts(formula, table, ("x", "y"), "year", "~ log1p(people)", 4, exposure="area", **options)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"shared_zero": True, "zero_noise": False}, {"dependence": None}])
def test_the_likelihood_is_that_of_the_rows(options):
    model = sparse(**options)
    total, values = stan_likelihood(model, spread=0.1)
    assert model._pooled["E"] < model.stan_data["E"] / 2
    assert total == pytest.approx(row_likelihoods(model, values).sum(), abs=0.02)


def test_an_edited_program_gets_every_zero(tmp_path):
    path = sparse().export_stan(tmp_path)
    path.write_text(path.read_text().replace("target += log_likelihood", "target += 0.5 * log_likelihood"))
    assert not sparse(stan_file=path)._pooled


@pytest.mark.slow
@pytest.mark.stochastic
def test_a_fit_whose_pooling_was_rough_is_made_again():
    model, apart = sparse(dependence=None), sparse(dependence=None)
    model._pooled["pooled"], apart._pooled = 0.5 * model._pooled["pooled"], {}
    with quiet():
        ours, exact = (each.fit("laplace", draws=50, seed=1, progress=False).summary() for each in (model, apart))
    np.testing.assert_allclose(ours, exact)
