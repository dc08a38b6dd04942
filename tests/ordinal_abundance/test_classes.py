"""Class probabilities, against quadrature and against simulation of the latent stages."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import multivariate_normal, norm

from pystaneco.models.ordinal_abundance import results
from tests.ordinal_abundance.atlas import CELLS, build, observed_by_quadrature, stages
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


@pytest.mark.parametrize("error_sd", [0.3, 0.6, 3.0])
def test_records_match_quadrature_with_other_measurement_errors(error_sd):
    mu, rows, cuts = MU[2:-2], list(range(1, 10)), np.array([0, 1, 2.0])
    chances = stan_function("record_chances", "abundance")(
        mu=mu,
        u=np.full(9, 0.9),
        cuts=cuts,
        error_sd=error_sd,
        absent=rows,
        between=rows * 2,
        level=[1] * 9 + [2] * 9,
        highest=rows,
    )
    expected = [observed_by_quadrature(each, cuts, 0.9, error_sd) for each in mu]
    np.testing.assert_allclose(np.reshape(chances, (4, 9)).T, expected, rtol=1e-4)


def surfaces(mu, cuts, available):
    """The program's outputs where every cell has this latent mean and untransformed share."""
    model = build()
    values = {"beta": [mu, 0, 0], "cut": cuts[1:], "spatial_variance": 1, "local": np.zeros(len(CELLS))}
    return model._surfaces(model._simulator(values, {}, None), CELLS[:1].assign(intact=available), scenario=True)


def test_the_dependence_term_is_a_bivariate_normal_less_its_margins():
    mu, cut = np.array([-1, 0.3, 2]), np.array([0.5, 0, 3])
    joint = multivariate_normal([0, 0], [[1, 1], [1, 2]]).cdf(np.column_stack([mu, mu - cut]))
    expected = joint - ndtr(mu) * ndtr((mu - cut) / np.sqrt(2))
    np.testing.assert_allclose(stan_function("dependence_term", "abundance")(mu=mu, cut=cut), expected, atol=2e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("mu", "available"), [(-1.0, 1.0), (0.4, 0.7), (2.5, 0.3), (1.0, 0.0)])
@pytest.mark.stochastic
def test_everything_matches_simulation_of_the_three_stages(mu, available):
    count, cuts, rng = 1_000_000, np.array([0, 0.8, 2.1]), np.random.default_rng(1)
    latents = stages(np.full(count, mu), available, rng)
    ((_, _, state),) = surfaces(mu, cuts, available).parts(*results.KINDS)

    def assert_frequencies(codes, chances):
        frequencies = np.bincount(codes, minlength=len(chances)) / len(codes)
        assert np.all(
            np.abs(frequencies - chances) <= 4 * np.sqrt(np.abs(chances * (1 - chances)) / len(codes)) + 1e-12
        )

    for chances, latent in zip(state, latents, strict=True):
        assert_frequencies(np.digitize(latent, cuts), chances.ravel())
    potential, transformed, observed = latents
    cause = np.select([transformed > 0, potential < 0], [0, 1], 2)
    assert_frequencies(cause[observed < 0], results.zero_causes(*state).ravel())
    mean = results.transformed_latent(np.array(mu), available).item()
    assert [transformed.mean(), observed.mean()] == pytest.approx([mean, mean], abs=0.008)


def test_the_transformed_latent_mean_matches_quadrature():
    for mu in (-20, -2.3, 0.1, 3.7, 15):
        loss = quad(lambda z, mu=mu: np.exp(norm.logpdf(z + mu) - norm.logsf(z + mu)) * norm.pdf(z), -9, 9)[0]
        assert results.transformed_latent(np.array(mu), 0.25) == pytest.approx(mu - 0.75 * loss, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("mu", [-200, -40, 40, 200])
def test_extreme_means_still_give_probabilities(mu):
    for available in (1, 0.5):
        ((_, _, state),) = surfaces(mu, [0, 1, 2], available).parts(*results.KINDS)
        for chances in [*state, results.zero_causes(*state)]:
            assert (chances >= 0).all()
            np.testing.assert_allclose(chances.sum(axis=-1), 1)
