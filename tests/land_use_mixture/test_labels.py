"""The labels and the coupling of 8 sites and 3 land uses, against enumeration of all 6,561 labellings."""

from functools import cache
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import log_softmax, logsumexp, softmax

from pystaneco.core.diagnostics import convergence
from pystaneco.core.priors import Prior, log_prior
from pystaneco.geometry.graphs import Graph, voronoi_graph
from pystaneco.models.land_use_mixture.groupings import Groupings, normal_prior
from pystaneco.models.land_use_mixture.labels import Walkers, draw_labels
from pystaneco.models.land_use_mixture.potts import Coupling, Potts, log_of
from tests.land_use_mixture.rivers import USES, fitted, mixture, sites

SHARES, GRAPH = sites()[USES].to_numpy(), voronoi_graph(sites()[["x", "y"]].to_numpy())
EVERY = np.array(list(product(range(3), repeat=8)))
EVERY = EVERY[np.all(SHARES[np.arange(8), EVERY] > 0, axis=1)]
AGREEMENTS = sum(EVERY[:, first] == EVERY[:, second] for first, second in GRAPH.edges)
LOG_SHARES = log_of(SHARES)[np.arange(8), EVERY].sum(axis=1)
COUPLINGS = np.arange(0.005, 6, 0.01)


def exact_posterior(log_likelihood, of_coupling):
    """The probability of each labelling, and of each coupling on a fine grid."""
    potts = LOG_SHARES + np.outer(COUPLINGS, AGREEMENTS)
    joint = softmax(potts - logsumexp(potts, axis=1, keepdims=True) + log_likelihood + of_coupling[:, None])
    return joint.sum(axis=0), joint.sum(axis=1)


def marginals(labels, weights=None):
    return np.average(np.eye(3)[labels.reshape(-1, 8)], axis=0, weights=weights)


def distance_from(draws, chances):
    """Kolmogorov's, between draws of the coupling and its exact distribution."""
    return np.abs(np.mean(draws.reshape(-1, 1) <= COUPLINGS + 0.005, axis=0) - chances.cumsum()).max()


@pytest.mark.parametrize("move", ["swendsen_wang", "gibbs"])
@pytest.mark.stochastic
def test_each_move_keeps_the_potts_distribution(move):
    rng, potts, exact = np.random.default_rng(0), Potts(GRAPH, SHARES), softmax(LOG_SHARES + 0.8 * AGREEMENTS)
    labels, extra = rng.choice(EVERY, 8000, p=exact), [potts.log_shares] * (move == "gibbs")
    start = labels
    for _ in range(6):
        labels = getattr(potts, move)(labels, np.full(8000, 0.8), *extra, rng)
    assert np.mean(labels != start) > 0.1
    np.testing.assert_allclose(marginals(labels), marginals(EVERY, exact), atol=0.02)
    assert potts.agreements(labels).mean() == pytest.approx(exact @ AGREEMENTS, abs=0.09)


@pytest.mark.stochastic
def test_prior_draws_follow_the_potts_distribution():
    labels = Potts(GRAPH, SHARES).draw(np.full(2000, 1.5), np.random.default_rng(0))
    np.testing.assert_allclose(marginals(labels), marginals(EVERY, softmax(LOG_SHARES + 1.5 * AGREEMENTS)), atol=0.04)


@pytest.mark.parametrize(
    ("prior", "same"),
    [
        (Prior("half_normal", (0.7,)), stats.halfnorm(scale=0.7)),
        (Prior("lognormal", (-1, 0.5)), stats.lognorm(0.5, scale=np.exp(-1))),
        (Prior("gamma", (3, 2)), stats.gamma(3, scale=0.5)),
        (Prior("inv_gamma", (3, 2)), stats.invgamma(3, scale=2)),
        (Prior("exponential", (2,)), stats.expon(scale=0.5)),
        (Prior("half_cauchy", (0.7,)), stats.halfcauchy(scale=0.7)),
    ],
)
def test_priors_of_the_coupling(prior, same):
    values = np.array([0.1, 0.6, 2.0])
    np.testing.assert_allclose(np.diff(log_prior(prior, values)), np.diff(same.logpdf(values)))


@pytest.mark.slow
@pytest.mark.stochastic
def test_the_walkers_match_enumeration_over_draws_names_labels_and_coupling():
    rng = np.random.default_rng(0)
    log_likelihood = rng.normal(0, 0.7, (5, 8, 3)) + 2 * np.eye(3)[[0, 0, 1, 1, 1, 1, 1, 0]]
    log_naming = rng.normal(0, 1, (5, 3, 3))
    relative = log_likelihood - logsumexp(log_likelihood, b=SHARES, axis=2, keepdims=True)
    by_draw = logsumexp(
        [
            relative[:, np.arange(8), np.argsort(names)[EVERY]].sum(axis=2)
            + log_naming[:, [0, 1, 2], names].sum(axis=1)[:, None]
            for names in permutations(range(3))
        ],
        axis=0,
    )
    labellings, couplings = exact_posterior(logsumexp(by_draw, axis=0), -COUPLINGS)
    sources = softmax(by_draw, axis=0) @ labellings

    repeated = [np.tile(table, (1, 800, 1, 1)) for table in (log_likelihood, log_naming)]
    potts = Potts(GRAPH, SHARES)
    drawn = draw_labels(Walkers(potts, *repeated, rng), Coupling(potts, Prior("exponential", (1,)), rng))
    np.testing.assert_allclose(marginals(drawn.labels), marginals(EVERY, labellings), atol=0.03)
    np.testing.assert_allclose(np.bincount(drawn.source[0] % 5) / 4000, sources, atol=0.03)
    assert distance_from(drawn.coupling, couplings) < 0.04
    assert drawn.carried == pytest.approx(800 / np.sum(sources**2), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("move", ["sweep", 2, 3])
@pytest.mark.stochastic
def test_each_move_between_groupings_keeps_their_distribution(move):
    """Each site gives one noisy look at its class's two coefficients, with a precision that depends on the class."""
    rng, means, precision = np.random.default_rng(0), np.array([[0.0, 1], [1, 0], [-1, -1]]), np.array([1, 2, 0.5])
    looks = rng.normal(0, 1, (8, 2))

    @cache
    def evidence(use, members):
        covariance = 1.5**2 + np.eye(len(members)) / precision[use]
        return stats.multivariate_normal.logpdf((looks[list(members)] - means[use]).T, cov=covariance).sum()

    likelihood = [sum(evidence(use, tuple(np.flatnonzero(row == use))) for use in set(row)) for row in EVERY]
    exact, count, potts = exact_posterior(np.array(likelihood), -2 * COUPLINGS)[0], 4000, Potts(GRAPH, SHARES)
    coupling = Coupling(potts, Prior("exponential", (2,)), rng)
    grams = normal_prior(np.repeat(looks[:, None], 3, axis=1), np.ones((8, 3, 2)) / precision[:, None] ** 0.5)
    grams[..., -1, -1] -= 2 * np.log(precision / 2)
    labels = (start := rng.choice(EVERY, count, p=exact)).copy()
    groupings = Groupings(grams[None], np.tile(normal_prior(means, np.full((3, 2), 1.5)), (count, 1, 1, 1)), labels)
    for _ in range(5):
        given = [coupling.draw(labels)] if move == "sweep" else [*coupling.proposals(labels), move]
        (groupings.sweep if move == "sweep" else groupings.share_out)(potts.among(np.arange(8), labels), *given, rng)
    assert np.mean(labels != start) > 0.1
    np.testing.assert_allclose(marginals(labels), marginals(EVERY, exact), atol=0.033)
    assert potts.agreements(labels).mean() == pytest.approx(exact @ AGREEMENTS, abs=0.2)


@pytest.mark.slow
@pytest.mark.stochastic
def test_a_whole_fit_matches_enumeration_where_there_are_several_modes():
    """With the variances pinned by their priors, a labelling's likelihood is that of a linear model.

    Four pairs of sites, with seasons a quarter of a year apart, must share three land uses. More than one couple
    of pairs can be the one to merge, and hardly any probability lies between, where a site has left its partner.
    """
    month, pair = np.arange(12), np.arange(8) // 2
    values = 0.6 * np.cos(2 * np.pi * (month / 12 + pair[:, None] / 4)) + 0.1 * (-1) ** month
    table = pd.DataFrame({"site": sites()["site"].repeat(12), "date": np.tile(month / 12, 8)})
    pinned = {"var(site_level)": 0.01, "var(site_trend)": 1e-8, "var(site_season)": 1e-8, "noise_variance": 0.04}
    pinned |= {"trend_variance": 0.004, "season_variance": 0.2, "var(own_trend)": 0.001, "var(own_season)": 0.001}
    pinned |= {"var(common_trend)": 0.01, "var(common_season)": 0.05}
    priors = {name: f"lognormal({np.log(value)}, 0.001)" for name, value in pinned.items()}
    means = np.array([-0.1, 0.1, 0.0])
    priors |= {f"baseline({use})": (mean, 0.3) for use, mean in zip(USES, means, strict=True)}
    priors |= {"autocorrelation": (1e4, 9e4), "coupling": "gamma(2, 4)"}
    shares = (SHARES + 2) / 7
    options = {
        "sites": sites().assign(**dict(zip(USES, shares.T, strict=True))),
        "noise": "shared",
        "date_effect": False,
    }
    fit = fitted(
        mixture(table.assign(nitrate=np.exp(values.ravel())), priors=priors, harmonics=1, **options), draws=1000
    )

    lags, trend = month - month[:, None], np.sqrt(2) * np.cos(np.pi * (month + 0.5) / 12)
    of_trend, of_season = np.outer(trend, trend), np.cos(2 * np.pi * lags / 12)
    of_site = 0.01 + 0.001 * (of_trend + of_season) + 0.04 * 0.1 ** np.abs(lags)

    inverse = np.linalg.inv(of_site)
    terms = np.column_stack([np.ones(12), trend, np.cos(np.pi * month / 6), np.sin(np.pi * month / 6)])
    every = np.array(list(product(range(3), repeat=8)))
    members, residuals = np.eye(3)[every], values - means[every][..., None]
    of_classes = np.kron(np.eye(3), np.diag([0.09, 0.004, 0.2, 0.2])) + np.kron(
        np.ones((3, 3)), np.diag([0, 0.01, 0.05, 0.05])
    )
    pulls = (members.swapaxes(1, 2) @ residuals @ inverse @ terms).reshape(-1, 12, 1)
    precision = np.linalg.inv(of_classes) + np.kron(members.swapaxes(1, 2) @ members, terms.T @ inverse @ terms)
    squares = np.sum(residuals @ inverse * residuals, axis=(1, 2)) - np.sum(
        pulls * np.linalg.solve(precision, pulls), axis=(1, 2)
    )
    likelihood = -0.5 * (squares + np.linalg.slogdet(precision)[1])
    agreements = sum(every[:, first] == every[:, second] for first, second in GRAPH.edges)
    potts = np.log(shares)[np.arange(8), every].sum(axis=1) + np.outer(COUPLINGS, agreements)
    joint = softmax(log_softmax(potts, axis=1) + likelihood + (np.log(COUPLINGS) - 4 * COUPLINGS)[:, None])
    chances, merged = joint.sum(axis=0), every[:, ::2] == np.roll(every[:, ::2], -1, axis=1)
    assert (chances @ merged > 0.1).sum() >= 2 and chances @ (every[:, ::2] != every[:, 1::2]).any(axis=1) < 0.01

    drawn = fit.idata["posterior"]["land_use"].sel(site=list(sites()["site"])).to_numpy()
    drawn_merged = drawn[..., ::2] == np.roll(drawn[..., ::2], -1, axis=2)
    effective = convergence({pair: 1.0 * drawn_merged[..., pair] for pair in np.flatnonzero(chances @ merged > 0.1)})[
        "ess_bulk"
    ].min()
    assert effective > 200  # or the next lines would prove little
    np.testing.assert_allclose(drawn_merged.mean(axis=(0, 1)), chances @ merged, atol=2 / effective**0.5)
    np.testing.assert_allclose(fit.land_use(), marginals(every, chances), atol=2 / effective**0.5)
    assert distance_from(fit._draws("coupling"), joint.sum(axis=1)) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("labels", [[0, 0, 1, 1, 1, 1, 1, 0], [0, 1, 2, 1, 0, 2, 0, 1], [1] * 8])
@pytest.mark.stochastic
def test_the_coupling_matches_enumeration(labels):
    coupling = Coupling(Potts(GRAPH, SHARES), Prior("exponential", (2,)), np.random.default_rng(0))
    exact = exact_posterior(np.where((labels == EVERY).all(axis=1), 0, -np.inf), -2 * COUPLINGS)[1]
    assert distance_from(coupling.draw(np.tile(labels, (4000, 1))), exact) < 0.04


@pytest.mark.slow
@pytest.mark.stochastic
def test_the_coupling_of_a_long_chain_of_sites_matches_its_closed_form():
    """With equal shares, each of the 199 edges agrees by itself, at odds of exp(coupling) to 2."""
    potts = Potts(Graph.of_pairs(200, [(site, site + 1) for site in range(199)]), np.full((200, 3), 1 / 3))
    drawn = Coupling(potts, Prior("exponential", (2,)), np.random.default_rng(0)).draw(
        np.tile(np.arange(200) // 4 % 3, (4000, 1))
    )
    assert distance_from(drawn, softmax(148 * COUPLINGS - 199 * np.log(np.exp(COUPLINGS) + 2))) < 0.06


@pytest.mark.stochastic
def test_without_edges_the_coupling_keeps_its_prior():
    coupling = Coupling(Potts(Graph.of_pairs(8, []), SHARES), Prior("exponential", (2,)), np.random.default_rng(0))
    assert distance_from(coupling.draw(np.zeros((4000, 8), int)), softmax(-2 * COUPLINGS)) < 0.035
