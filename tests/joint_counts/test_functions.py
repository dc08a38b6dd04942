"""Each Stan function against an independent calculation."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from pystaneco.families.counts.splits import Splits
from tests.joint_counts.survey import lognormal_log_mass
from tests.support import stan_function

FILES = ("zero_inflation", "bivariate_poisson", "poisson_lognormal", "correlated_counts", "thin_plate")


def call(name, **arguments):
    return stan_function(name, *FILES)(**arguments)


def bivariate_log_mass(counts, rates):
    data = Splits(np.array([counts], dtype=float), shared=True).stan_data(np.zeros(1, dtype=int), 1)
    log_rate = np.repeat(np.log(rates), data["edge"][:, 2] - data["edge"][:, 0])
    entries = np.append(call("poisson_log_mass", count=data["entry_count"], log_rate=log_rate), 0)
    return call(
        "shared_count_log_likelihood", log_mass=entries, term_entry=data["term_entry"], term_start=data["term_start"]
    )


def test_the_bivariate_mass_sums_to_one_and_is_a_convolution():
    rates, size = (1.2, 0.7, 0.9), 20
    ours = np.exp([[bivariate_log_mass((a, b), rates) for b in range(size)] for a in range(size)])
    first, second, shared = stats.poisson.pmf(np.arange(size)[:, None], rates).T
    expected = np.zeros((size, size))
    for k in range(size):
        expected[k:, k:] += shared[k] * np.outer(first, second)[: size - k, : size - k]
    np.testing.assert_allclose(ours, expected, rtol=1e-10)
    assert ours.sum() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("rates", [(300, 250, 200), (0.01, 0.02, 0.001)])
def test_the_bivariate_mass_is_finite_with_counts_of_500(rates):
    k = np.arange(501)
    expected = special.logsumexp(sum(map(stats.poisson.logpmf, (500 - k, 500 - k, k), rates)))
    assert np.isfinite(expected)
    assert bivariate_log_mass((500, 500), rates) == pytest.approx(expected, rel=1e-7)


def test_the_negative_binomial():
    count, rate = np.array([0.0, 1, 7, 500]), np.array([2, 0.1, 9, 30])
    ours = call("negative_binomial_log_mass", count=count, log_rate=np.log(rate), shape=1.7)
    np.testing.assert_allclose(ours, stats.nbinom.logpmf(count, 1.7, 1.7 / (1.7 + rate)))


@pytest.mark.parametrize("zeros", [0, 1, 3])
def test_zero_inflation(zeros):
    mass, structural = np.array([0.2, 0.5, 0.01]), np.array([0.3, 0.9, 1e-6])
    ours = call("zero_inflated_log_mass", log_mass=np.log(mass), structural=structural, zeros=zeros)
    np.testing.assert_allclose(np.exp(ours), (np.arange(3) < zeros) * structural + (1 - structural) * mass)


@pytest.mark.parametrize("variance", [0.1, 1.9, 4.0])
def test_the_logit_normal_mean(variance):
    centres = np.array([-6, -1, 0.3, 4])
    expected = integrate.quad_vec(lambda z: special.expit(centres + variance**0.5 * z) * stats.norm.pdf(z), -9, 9)[0]
    ours = call("logit_normal_mean", centre=centres, variance=variance)
    np.testing.assert_allclose(ours, expected, atol=1e-5)


@pytest.mark.parametrize("variance", [0.01, 0.3, 1.0, 3.0, 5.0])
@pytest.mark.parametrize("counts", [(0, 1, 2, 5, 18), (0, 3, 500, 5000)])
def test_the_poisson_lognormal_agrees_with_adaptive_integration(counts, variance):
    """The tornado data reach counts of 18. Their shared part's variances reach about 5."""
    count, log_rate = (grid.ravel() for grid in np.meshgrid(np.array(counts, dtype=float), np.linspace(-14, 4, 13)))
    expected = [lognormal_log_mass(*pair, variance) for pair in zip(count, log_rate, strict=True)]
    ours = call("poisson_lognormal_log_mass", count=count, log_rate=log_rate, variance=variance, terms=20)
    np.testing.assert_allclose(ours, expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("variance", [0.01, 0.25, 3.0])
@pytest.mark.parametrize("size", [1e7, 1e9, 1e12])
def test_the_poisson_lognormal_of_a_huge_count_is_the_lognormal_density(size, variance):
    count, log_rate = np.round(size * np.array([1, 1.1, 1.3])), np.log(size) + np.array([0.1, -0.2, 0.3])
    ours = call("poisson_lognormal_log_mass", count=count, log_rate=log_rate, variance=variance, terms=20)
    expected = stats.lognorm.logpdf(count, variance**0.5, scale=np.exp(log_rate))
    np.testing.assert_allclose(ours, expected, atol=1e-4 + 1e-14 * size, rtol=0)


@pytest.mark.parametrize("variance", [0.01, 0.3, 1.0, 3.0, 5.0])
@pytest.mark.parametrize(("top", "terms"), [(1e-3, 7), (5, 7), (200, 12)])
def test_the_quick_zeros_agree_with_adaptive_integration(top, terms, variance):
    log_rate = np.log(top) - np.array([20, 12, 8, 6, 5, 4, 3, 2.5, 2, 1.5, 1, 0.6, 0.3, 0.1, 0])
    expected = [lognormal_log_mass(0, value, variance) for value in log_rate]
    ours = call("poisson_lognormal_zero_log_mass", log_rate=log_rate, variance=variance, terms=terms)
    np.testing.assert_allclose(ours, expected, atol=1e-4, rtol=0)


def test_the_pieces_of_the_poisson_lognormal():
    x = np.array([-40.0, -3, 0, 2, 30, 600])
    for most in (0.0, 100.0):
        np.testing.assert_allclose(call("lognormal_peak", x=x, most=most), special.wrightomega(x), rtol=1e-8)
    peak = special.wrightomega(np.array([-2.0, 3]) + np.log(1.5))
    whole = call("lognormal_laplace", peak=peak, variance=1.5) + call("lognormal_remainder", peak=peak, variance=1.5)
    np.testing.assert_allclose(whole, [lognormal_log_mass(0, log_rate, 1.5) for log_rate in (-2, 3)], atol=1e-7)
    points = call("chebyshev_points", count=4)
    np.testing.assert_allclose(points, np.polynomial.chebyshev.chebpts1(4))
    cubic = np.array([2, -1, 0.5, 3])
    np.testing.assert_allclose(call("polynomial_through", points=points, values=np.polyval(cubic[::-1], points)), cubic)
    np.testing.assert_allclose(call("polynomial_at", coefficients=cubic, x=x), np.polyval(cubic[::-1], x))


def test_nodes_are_adapted_to_the_normal_approximation():
    count, log_rate = np.array([[3.0, 0, 8]]), np.array([[0.2, 1, -0.5]])
    root, informative = np.array([[1, 0, 0], [0.5, 0.8, 0], [-0.4, 0.3, 0.6]]), np.array([[1.0, 0, 1]])
    variance = np.sum(root**2, axis=1)
    peak = count[0] * variance - special.wrightomega(log_rate[0] + count[0] * variance + np.log(variance))
    rate = informative[0] * np.exp(log_rate[0] + peak)
    precision, pull = np.eye(3) + root.T * rate @ root, root.T @ (count[0] - rate + rate * peak)
    equations = call("noise_equations", count=count, log_rate=log_rate, informative=informative, L=root)
    np.testing.assert_allclose(equations[:, 0], np.column_stack([precision, pull]))
    node = np.array([[0.0, 1, 0.5], [0, 0, -2]])
    z = call("adapted_nodes", reduced=call("eliminate_later_noise", equations=equations), node=node)
    covariance = np.linalg.inv(precision)
    np.testing.assert_allclose(z, (covariance @ pull)[:2, None] + np.linalg.cholesky(covariance[:2, :2]) @ node)


def test_a_smooths_coefficients_have_their_prior_in_any_units():
    sds, raw = np.array([2.0, 0.01]), np.array([0.7, -1.3])
    units = call("smooth_units", prior_sd=sds, information=50.0)
    np.testing.assert_allclose(units, (sds**-2 + 50) ** -0.5)
    wrapper = "real wrapped(vector raw, vector sds) { return smooth_prior_lpdf(raw | sds, 50.0); }"
    ours = stan_function("wrapped", "thin_plate", extra=wrapper)(raw=raw, sds=sds)
    assert ours == pytest.approx(np.sum(stats.norm.logpdf(raw * units, 0, sds) + np.log(units)))
