"""The whole likelihood, while sampling and in the outputs, against row-by-row integration."""

from functools import partial

import numpy as np
import pytest
from scipy import special

import pystaneco as pse
from tests.joint_counts.survey import (
    assert_simulates_the_prior,
    convolved,
    lognormal_log_mass,
    row_likelihoods,
    stan_likelihood,
)
from tests.space_time_counts.reports import reports
from tests.support import quiet, whitened

FORMULA = "a + b ~ year + regimes(index, cuts=[0]) + s(wind, knots=3)"


def build(**options):
    """Rows are shuffled, and some cells and responses are missing."""
    table = reports(3, 5).astype({"a": float, "b": float}).assign(wind=np.cos(np.arange(45.0) ** 2))
    table.loc[[3, 20], "a"] = table.loc[[7, 20], "b"] = np.nan
    table = table.drop(index=[0, 11]).sample(frac=1, random_state=1)
    return pse.SpaceTimeCounts(FORMULA, table, ("x", "y"), "year", "~ log1p(people)", 5, exposure="area", **options)


def mass(log_rate, variance, count):
    return np.exp(lognormal_log_mass(count, log_rate, variance))


@pytest.mark.parametrize("options", [{}, {"shared_zero": True, "zero_noise": False}])
def test_the_likelihood(options):
    model = build(**options)
    total, values = stan_likelihood(model, spread=0.2)
    table, drawn = model.data.drop(index=20), {name: each[0] for name, each in values.items()}
    high = (table["index"] > 0).to_numpy(int)
    x = np.column_stack(
        [np.ones(len(table)), table[["year", "wind"]], table["index"] * (1 - high), table["index"] * high]
    )
    standard = np.column_stack([x[:, 0], whitened(x[:, 1:])])
    basis = model._boxes.spline.basis(table[["x", "y"]].to_numpy())
    log_rate = np.log(table[["area"]].to_numpy()) + x @ drawn["count_coefficient"].T
    log_rate += np.einsum("rk,pkt,rt->rp", basis, drawn["surface_coefficient"], standard)
    log_rate += model._input.terms.smooths[0].spline.basis(table[["wind"]].to_numpy()) @ drawn["smooth_coefficient"].T
    nodes, weights = special.roots_hermitenorm(50)
    structural = np.zeros(log_rate.shape)
    for part, (intercept, slope) in enumerate(drawn["zero_coefficient"]):
        noise = nodes * np.sqrt(drawn.get("zero_variance", np.zeros(3))[part])
        logits = intercept + slope * np.log1p(table[["people"]].to_numpy()) + noise
        structural[:, part] = special.expit(logits) @ weights / weights.sum()
    expected = []
    for row, counts in enumerate(table[["a", "b"]].to_numpy()):
        masses = [partial(mass, log_rate[row, part], drawn["variance"][part, high[row]]) for part in range(3)]
        expected.append(np.log(convolved(counts, masses, structural[row])))
    assert total == pytest.approx(sum(expected), abs=5e-4)
    np.testing.assert_allclose(row_likelihoods(model, values), expected, atol=1e-5)


@pytest.mark.stochastic
def test_simulate_draws_from_the_prior_that_stan_has():
    with quiet():
        assert_simulates_the_prior(build())
