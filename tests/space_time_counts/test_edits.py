"""The cookbook's edits reach every result."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pystaneco as pse
from tests.joint_counts.edits import SITE_EFFECT, assert_results_follow, laplace, site_effects
from tests.support import assert_recovers, edit

pytestmark = pytest.mark.slow

SITE = (("  int<lower=1> R;", "  int site_levels;\n  array[S * T] int site;\n  int<lower=1> R;"), *SITE_EFFECT)
MASS = "noisy_poisson_log_mass(y, log_lambda, variance[p, r], terms, zero_terms)"
RATE = "to_vector(surface[ : , period_term] * period_x)"


def grid(rng, years):
    """Shuffled rows, with some cells missing."""
    cells = pd.MultiIndex.from_product([range(4), range(4), range(years)], names=["x", "y", "year"]).to_frame(False)
    table = cells.iloc[rng.permutation(len(cells))[5:]]
    return table.assign(site=[f"s{each}" for each in np.arange(len(table)) % 8])


def build(table, folder=None, edits=(), **options):
    options = {"zero": None, "dependence": None, "knots": 4} | options
    path = folder and edit(build(table).export_stan(folder), *edits)
    return pse.SpaceTimeCounts("a + b ~ 1", table, ("x", "y"), "year", stan_file=path, **options)


def log_rates(fit, table):
    basis = fit.model._boxes.spline.basis(table[["x", "y"]].to_numpy())
    return (fit._draws("count_coefficient") + fit._draws("surface_coefficient")[..., 0] @ basis.T).swapaxes(1, 2)


def surveyed_sites(years=12):
    rng = np.random.default_rng(1)
    table = grid(rng, years)
    effect = np.linspace(-1.2, 1.2, 8)[np.arange(len(table)) % 8]
    a, b = rng.poisson(
        np.exp(np.array([0.3 * table["x"], 1 - 0.2 * table["y"]]) + effect + rng.normal(0, 0.4, (2, len(table))))
    )
    return table.assign(a=a, b=b)


@pytest.mark.stochastic
def test_a_site_effect(tmp_path, engine, monkeypatch):
    def reference(fit, table):
        log_rate, variance = log_rates(fit, table) + site_effects(fit, table), fit._draws("variance").swapaxes(1, 2)
        mass, y, nodes = 0, table[["a", "b"]].to_numpy(), np.linspace(-7, 7, 101)
        for node, weight in zip(nodes, special.softmax(-(nodes**2) / 2), strict=True):
            noisy = log_rate + node * variance**0.5
            mass += weight * np.exp(y * noisy - np.exp(noisy) - special.gammaln(y + 1))
        mean = np.exp(log_rate + variance / 2)
        return np.log(mass), mean, mean + mean**2 * np.expm1(variance)

    table = surveyed_sites()
    model = build(table, tmp_path, (*SITE, (RATE, f"{RATE} + site_effect[site]")), extra_data={"site": "site"})
    fit = assert_results_follow(model, build(table), reference, engine, monkeypatch)
    assert_recovers(fit.summary(), {"site_sd": 0.8, "variance(a)": 0.16})
    assert not model._masses_edited


def test_a_site_effect_on_the_zeros(tmp_path):
    edits = (*SITE, ("U * gamma[p]", "U * gamma[p] + site_effect[site]"))
    model = build(surveyed_sites(6), tmp_path, edits, extra_data={"site": "site"}, zero="~ 1", zero_noise=False)
    fit = laplace(model)
    chance = special.expit(fit._draws("zero_coefficient")[:, None, :, 0] + site_effects(fit, model.data))
    np.testing.assert_allclose(fit.zero_probability(model.data[["site"]])["estimate"], chance.mean(axis=0))


@pytest.mark.stochastic
def test_the_negative_binomial(tmp_path, engine, monkeypatch):
    def reference(fit, table):
        mean, size = np.exp(log_rates(fit, table)), 1 / fit._draws("variance").swapaxes(1, 2)
        return stats.nbinom.logpmf(table[["a", "b"]], size, size / (size + mean)), mean, mean + mean**2 / size

    rng = np.random.default_rng(2)
    table = grid(rng, 25)
    a, b = rng.poisson(np.exp([2.5 + 0.2 * table["x"], 3 - 0.2 * table["y"]]) * rng.gamma(1, 1, (2, len(table))))
    table = table.assign(a=a, b=b)
    model = build(table, tmp_path, [(MASS, "negative_binomial_log_mass(y, log_lambda, 1 / variance[p, r])")])
    fit = assert_results_follow(model, build(table), reference, engine, monkeypatch)
    assert_recovers(fit.summary(), {"variance(a)": 1, "variance(b)": 1})
