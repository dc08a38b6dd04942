"""Chapter 3's Model 2 as a plain program, against row-by-row sums and against JointCounts."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from tests.joint_counts.survey import convolved, row_likelihoods, stan_likelihood
from tests.plain import hauls
from tests.plain.contract import PlainContract
from tests.support import quiet, same_data

NAME = "counts_shared"


def small():
    with same_data():
        table = hauls.gappy(hauls.hauls(24, shared=True))
    return hauls.build(NAME, table, hauls.KNOTS, hauls.CURVES)


def log_lik(model, table, values):
    log_mean, p = hauls.predictors(model, table, values)
    rows = zip(table[["one", "two"]].to_numpy(), np.exp(log_mean), p, strict=True)
    return np.log([convolved(y, [partial(stats.poisson.pmf, mu=mu) for mu in means], p) for y, means, p in rows])


class TestCountsShared(PlainContract):
    name = NAME

    def tiny(self):
        with same_data():
            return hauls.build(NAME, hauls.hauls(80, shared=True), 2)

    def example(self):
        return hauls.build(NAME, hauls.hauls(500, shared=True), 5), hauls.true_values("123")


def test_the_log_density():
    model, values = small(), [hauls.some_values(3, seed) for seed in range(3)]
    target, found = hauls.evaluate(model, values)
    rows = np.array([log_lik(model, model.data, each) for each in values])
    np.testing.assert_allclose(found["log_lik"], rows, atol=1e-8)
    assert np.ptp(target - rows.sum(axis=1) - [hauls.log_prior(model, each, 1500) for each in values]) < 1e-7
    flipped = log_lik(model, model.data, values[0] | {"gamma": -values[0]["gamma"]})
    assert np.abs(flipped - found["log_lik"][0]).max() > 0.1


@pytest.mark.stochastic
def test_new_rows():
    model, values, new = small(), hauls.some_values(3, 0), hauls.hauls(6, shared=True, seed=1)
    log_mean, p = hauls.predictors(model, new, values)
    parts = (1 - p) * np.exp(log_mean)
    expected = log_lik(model, new, values), parts[:, :2] + parts[:, 2:]
    draws = hauls.assert_outputs_of_new_rows(model, values, new, *expected)
    hauls.assert_share(draws.sum(axis=2) == 0, np.exp(log_lik(model, new.assign(one=0, two=0), values)))


@pytest.mark.parametrize("spread", [0.2, 0.6])
def test_its_likelihood_is_that_of_joint_counts(spread):
    with quiet():
        plain, tuned = hauls.beside_tuned(NAME, small().data, dependence="shared", shared_zero=True)
    total, values = stan_likelihood(tuned, spread)
    ours = hauls.evaluate(plain, [hauls.from_tuned(values)])[1]["log_lik"][0]
    np.testing.assert_allclose(ours, row_likelihoods(tuned, values), atol=1e-8)
    assert ours.sum() == pytest.approx(total, abs=1e-7)
