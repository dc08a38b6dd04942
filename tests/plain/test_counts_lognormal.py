"""Chapter 3's Model 1 as a plain program, against integration on a grid and against JointCounts."""

import numpy as np
import pytest
from scipy import stats

from tests.joint_counts.survey import correlated, row_likelihoods, stan_likelihood
from tests.plain import hauls
from tests.plain.contract import PlainContract
from tests.support import quiet, same_data

NAME = "counts_lognormal"
SIGMAS = np.array([[[0.5, 0.3], [0.3, 0.6]], [[1.2, -0.4], [-0.4, 0.8]], [[0.6, 0.2], [0.2, 1.5]]])


def small():
    with same_data():
        table = hauls.gappy(hauls.hauls(16, shared=False))
    return hauls.build(NAME, table, hauls.KNOTS, hauls.CURVES)


def log_lik(model, table, values):
    rows = zip(table[["one", "two"]].to_numpy(), *hauls.predictors(model, table, values), strict=True)
    return np.log([correlated(*row, values["Sigma"]) for row in rows])


def log_prior(model, values):
    """The Wishart is on the inverse of Sigma, and Stan samples Sigma's Cholesky factor with its diagonal logged."""
    sigma = values["Sigma"]
    noise = stats.wishart.logpdf(np.linalg.inv(sigma), 2, np.eye(2)) - 3 * np.log(np.linalg.det(sigma))
    return hauls.log_prior(model, values, 500) + noise + np.log(np.diag(np.linalg.cholesky(sigma))) @ [3, 2]


class TestCountsLognormal(PlainContract):
    name = NAME

    def tiny(self):
        with same_data():
            return hauls.build(NAME, hauls.hauls(60, shared=False), 2)

    def example(self):
        truth = hauls.true_values(["one", "two"])
        truth |= {
            "Sigma[one,one]": hauls.SIGMA[0, 0],
            "Sigma[one,two]": hauls.SIGMA[0, 1],
            "Sigma[two,two]": hauls.SIGMA[1, 1],
        }
        return hauls.build(NAME, hauls.hauls(400, shared=False), 5), truth


def test_the_log_density():
    model, values = small(), [hauls.some_values(2, seed) | {"Sigma": sigma} for seed, sigma in enumerate(SIGMAS)]
    target, found = hauls.evaluate(model, values)
    np.testing.assert_allclose(found["log_lik"], [log_lik(model, model.data, each) for each in values], atol=2e-3)
    assert np.ptp(target - found["log_lik"].sum(axis=1) - [log_prior(model, each) for each in values]) < 1e-7
    flipped = log_lik(model, model.data, values[0] | {"Sigma": SIGMAS[0] * [[1, -1], [-1, 1]]})
    assert np.abs(flipped - found["log_lik"][0]).max() > 0.1


@pytest.mark.stochastic
def test_new_rows():
    model, new = small(), hauls.hauls(6, shared=False, seed=1)
    values = hauls.some_values(2, 0) | {"Sigma": hauls.SIGMA}
    log_mean, p = hauls.predictors(model, new, values)
    mean = (1 - p) * np.exp(log_mean + np.diag(hauls.SIGMA) / 2)
    draws = hauls.assert_outputs_of_new_rows(model, values, new, log_lik(model, new, values), mean)
    hauls.assert_share(draws.sum(axis=2) == 0, np.exp(log_lik(model, new.assign(one=0, two=0), values)))
    products = draws.prod(axis=2) / mean.prod(axis=1)
    assert abs(products.mean() - np.exp(hauls.SIGMA[0, 1])) < 5.5 * products.std() / np.sqrt(products.size)


@pytest.mark.parametrize("spread", [0.2, 0.5])
def test_its_likelihood_is_that_of_joint_counts(spread):
    with quiet():
        plain, tuned = hauls.beside_tuned(NAME, small().data, dependence="lognormal", nodes=30)
    total, values = stan_likelihood(tuned, spread, terms=20)
    sds = np.sqrt(values["variance"][0])
    same = hauls.from_tuned(values) | {"Sigma": values["correlation"][0] * np.outer(sds, sds)}
    ours = hauls.evaluate(plain, [same])[1]["log_lik"][0]
    np.testing.assert_allclose(ours, row_likelihoods(tuned, values), atol=2e-3)
    assert ours.sum() == pytest.approx(total, abs=5e-3)
