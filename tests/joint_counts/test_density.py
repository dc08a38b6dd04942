"""The whole likelihood, while sampling and in the outputs, against row-by-row calculations."""

import numpy as np
import pytest
from scipy import special, stats

import pystaneco as pse
from tests.joint_counts.survey import (
    assert_simulates_the_prior,
    catches,
    convolved,
    correlated,
    row_likelihoods,
    stan_likelihood,
)
from tests.support import quiet


def gappy(rows, dependence):
    table = catches(rows, dependence).astype({"a": float, "b": float})
    table.loc[1, "a"] = table.loc[4, "b"] = np.nan
    table.loc[2, ["a", "b", "c"]] = [55, 40, 9]
    return table


def by_hand(model, values):
    """Each row's log rates and chances of a structural zero."""
    table = model.data
    x = np.column_stack([np.ones(len(table)), table["gear"] == "trap", table["temperature"]])
    basis = model._input.terms.smooths[0].spline.basis(table[["temperature"]].to_numpy())
    log_rate = np.log(table[["effort"]].to_numpy()) + x @ values["count_coefficient"][0].T
    log_rate += basis @ values["smooth_coefficient"][0].T
    structural = np.zeros(log_rate.shape)
    for part, (intercept, slope) in enumerate(values.get("zero_coefficient", [[]])[0]):
        structural[:, part] = special.expit(intercept + slope * table["depth"])
    return log_rate, structural


def build(responses, table, **options):
    options = {"zero": "~ depth", "exposure": "effort"} | options
    return pse.JointCounts(f"{responses} ~ gear + s(temperature, knots=3)", table, **options)


@pytest.mark.parametrize(
    ("responses", "options"),
    [
        ("a + b", {"dependence": "shared"}),
        ("a + b + c", {"dependence": "shared", "shared_zero": True}),
        ("a + b", {"dependence": "shared", "family": "negative_binomial"}),
        ("a + b", {"dependence": None, "zero": None}),
    ],
)
def test_shared_and_independent_counts(responses, options):
    model = build(responses, gappy(16, "shared"), **options)
    total, values = stan_likelihood(model)
    log_rate, structural = by_hand(model, values)
    expected = []
    for counts, rates, chances in zip(
        model._responses(model.data).to_numpy(), np.exp(log_rate), structural, strict=True
    ):
        masses = [lambda k, rate=rate: stats.poisson.pmf(k, rate) for rate in rates]
        for j, shape in enumerate(values.get("shape", [[]])[0]):
            masses[j] = lambda k, n=shape, p=shape / (shape + rates[j]): stats.nbinom.pmf(k, n, p)
        if options["dependence"] is None:
            masses, chances = [*masses, lambda k: k == 0], [*chances, 0]
        expected.append(np.log(convolved(counts, masses, chances)))
    assert total == pytest.approx(sum(expected), abs=1e-8)
    np.testing.assert_allclose(row_likelihoods(model, values), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("responses", "zero", "nodes", "tolerance"),
    [
        ("c", "~ depth", None, 1e-5),
        ("a + b", "~ depth", None, 1e-2),
        ("a + b", "~ depth", 40, 1e-5),
        ("a + b", None, 9, 1e-4),
        ("a + b + c", "~ depth", 400, 1e-3),
    ],
)
def test_correlated_noise_is_integrated_out(responses, zero, nodes, tolerance):
    table = gappy(12, "lognormal")
    model = build(responses, table.drop(index=[2, 6, 7, 8]) if "+ c" in responses else table, zero=zero, nodes=nodes)
    total, values = stan_likelihood(model, spread=0.5, terms=20)
    sds = np.sqrt(values["variance"][0])
    covariance = values["correlation"][0] * np.outer(sds, sds)
    rows = zip(model._responses(model.data).to_numpy(), *by_hand(model, values), strict=True)
    expected = [np.log(correlated(*row, covariance, 51 if len(sds) == 3 else 161)) for row in rows]
    ours = row_likelihoods(model, values)
    np.testing.assert_allclose(ours, expected, atol=tolerance)
    assert total == pytest.approx(ours.sum(), abs=1e-4)


@pytest.mark.slow
def test_many_responses_take_sobol_nodes():
    table = catches(12).join(catches(12, seed=1)[["a", "b", "c"]].add_suffix("2"))
    coarse, fine = (build("a + b + c + a2 + b2 + c2", table, nodes=nodes) for nodes in (None, 6**5))
    total, values = stan_likelihood(coarse)
    assert coarse.stan_data["Q"] == 256
    assert total == pytest.approx(row_likelihoods(coarse, values).sum(), abs=5e-3)
    np.testing.assert_allclose(row_likelihoods(coarse, values), row_likelihoods(fine, values), atol=0.05)


@pytest.mark.slow
@pytest.mark.stochastic
def test_too_few_nodes_are_reported():
    table = catches(400)
    table[["a", "b"]] *= np.where(np.arange(400) % 3, 1, 12)[:, None] * (np.arange(800).reshape(-1, 2) % 5 > 1)
    for nodes, coarse in ((3, True), (25, False)):
        with quiet():
            fit = pse.JointCounts("a + b ~ 1", table, nodes=nodes).fit("laplace", draws=40, seed=1, progress=False)
        assert any(f"nodes={3 * nodes}" in problem for problem in fit.diagnose().problems) == coarse


@pytest.mark.stochastic
def test_simulate_draws_from_the_prior_that_stan_has():
    with quiet():
        assert_simulates_the_prior(build("a + b + c", catches(30), priors={"correlation": (1.5,)}))
