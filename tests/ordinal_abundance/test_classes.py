"""Class probabilities, in Stan and in Python, against quadrature and against simulation of the latent stages."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import multivariate_normal, norm

from pystaneco.models.ordinal_abundance import classes
from tests.ordinal_abundance.atlas import observed_by_quadrature, stages
from tests.support import stan_function

MU = np.array([-12, -9, -6, -3, -1, -0.2, 0, 0.7, 2, 4, 7, 12, 20.0])


def observed_by_stan(mu, cuts):
    absent, between, above = (stan_function(f"recorded_{name}", "abundance") for name in ("absent", "between", "above"))
    ends = [np.full(len(mu), float(cut)) for cut in cuts]
    middle = [between(mu=mu, low=low, high=high) for low, high in pairwise(ends)]
    return np.array([absent(mu=mu), *middle, above(mu=mu, cut=ends[-1])])


@pytest.mark.parametrize("cuts", [[0], [0, 1, 2], [0, 0.01, 0.3, 4, 4.01, 8]])
def test_observed_classes_match_quadrature_far_into_the_tails(cuts):
    in_stan = observed_by_stan(MU, cuts)
    np.testing.assert_allclose(in_stan.T, [observed_by_quadrature(mu, cuts, 1) for mu in MU], rtol=1e-4)
    in_python = classes.probabilities("observed", MU[None], np.array([cuts], dtype=float), np.ones(len(MU)))[:, 0]
    np.testing.assert_allclose(in_python, in_stan, rtol=1e-4)
    np.testing.assert_allclose(in_python, in_stan, atol=1e-12)


def test_the_dependence_term_is_a_bivariate_normal_less_its_margins():
    mu, cut = np.array([-1, 0.3, 2]), np.array([0.5, 0, 3])
    joint = multivariate_normal([0, 0], [[1, 1], [1, 2]]).cdf(np.column_stack([mu, mu - cut]))
    expected = joint - ndtr(mu) * ndtr((mu - cut) / np.sqrt(2))
    np.testing.assert_allclose(stan_function("dependence_term", "abundance")(mu=mu, cut=cut), expected, atol=2e-5)


@pytest.mark.parametrize(("mu", "available"), [(-1.0, 1.0), (0.4, 0.7), (2.5, 0.3), (1.0, 0.0)])
def test_everything_matches_simulation_of_the_three_stages(mu, available):
    count, cuts, rng = 400_000, np.array([0, 0.8, 2.1]), np.random.default_rng(1)
    latents = stages(np.full(count, mu), available, rng)
    state = np.array([[mu]]), cuts[None], np.array([available])

    def assert_frequencies(codes, chances):
        frequencies = np.bincount(codes, minlength=len(chances)) / len(codes)
        assert np.all(
            np.abs(frequencies - chances) <= 4 * np.sqrt(np.abs(chances * (1 - chances)) / len(codes)) + 1e-12
        )

    for kind, latent in zip(classes.KINDS, latents, strict=True):
        assert_frequencies(np.digitize(latent, cuts), classes.probabilities(kind, *state).ravel())
    drawn = classes.draw_classes(np.full((1, count), mu), *state[1:], rng)[0]
    assert_frequencies(drawn.astype(int), observed_by_quadrature(mu, cuts, available))
    potential, transformed, observed = latents
    cause = np.select([transformed > 0, potential < 0], [0, 1], 2)
    assert_frequencies(cause[observed < 0], classes.zero_causes(state[0], state[2]).ravel())
    mean = classes.transformed_latent(state[0], state[2]).item()
    assert [transformed.mean(), observed.mean()] == pytest.approx([mean, mean], abs=0.008)


def test_the_transformed_latent_mean_matches_quadrature():
    for mu in (-20, -2.3, 0.1, 3.7, 15):
        loss = quad(lambda z, mu=mu: np.exp(norm.logpdf(z + mu) - norm.logsf(z + mu)) * norm.pdf(z), -9, 9)[0]
        assert classes.transformed_latent(np.array(mu), 0.25) == pytest.approx(mu - 0.75 * loss, abs=1e-5)


def test_extreme_means_still_give_probabilities():
    mu, cuts = np.array([[-200, -40, 40, 200.0]]), np.array([[0, 1, 2.0]])
    for available in (np.ones(4), np.full(4, 0.5)):
        tables = [classes.probabilities(kind, mu, cuts, available) for kind in classes.KINDS]
        for chances in [*tables, classes.zero_causes(mu, available)]:
            assert (chances >= 0).all()
            np.testing.assert_allclose(chances.sum(axis=0), 1)
