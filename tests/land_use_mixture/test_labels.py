"""The labels and the coupling of 8 sites and 3 land uses, against enumeration of all 6,561 labellings."""

from functools import cache
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid
from scipy.special import logsumexp, softmax

from pystaneco.core.priors import Prior, log_prior
from pystaneco.geometry.graphs import Graph, voronoi_graph
from pystaneco.models.land_use_mixture.labels import Walkers, draw_labels
from pystaneco.models.land_use_mixture.potts import Exchange, Potts, log_of
from pystaneco.studies import land_use
from tests.land_use_mixture.rivers import USES, mixture, sites
from tests.support import quiet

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
    drawn = draw_labels(Walkers(Potts(GRAPH, SHARES), *repeated, rng), Prior("exponential", (1,)))
    np.testing.assert_allclose(marginals(drawn.labels), marginals(EVERY, labellings), atol=0.03)
    np.testing.assert_allclose(np.bincount(drawn.source[0] % 5) / 4000, sources, atol=0.03)
    assert distance_from(drawn.coupling, couplings) < 0.04
    assert drawn.carried == pytest.approx(800 / np.sum(sources**2), rel=0.1)


@pytest.mark.stochastic
def test_a_whole_fit_matches_enumeration(engine):
    """With the variances pinned by their priors, a labelling's likelihood is a product of dense normals.

    Site e lies between two groups, and the baselines' priors would name those groups the other way from the shares.
    """
    rng, month, means = np.random.default_rng(0), np.arange(12), np.array([-1.0, 0.8, 0.0])
    values = np.array([-1, -1, 0, 0, 0.4, 0.8, 0.8, -1])[:, None] + rng.normal(0, 0.3, (8, 12))
    table = pd.DataFrame(
        {"site": sites()["site"].repeat(12), "date": np.tile(month / 12, 8), "nitrate": np.exp(values.ravel())}
    )
    pinned = {"var(site_level)": 0.03, "var(site_trend)": 1e-8, "var(site_season)": 1e-8, "noise_variance": 0.09}
    pinned |= {"trend_variance": 0.004, "season_variance": 0.004}
    priors = {name: f"lognormal({np.log(value)}, 0.001)" for name, value in pinned.items()}
    priors |= {f"baseline({use})": (mean, 0.3) for use, mean in zip(USES, means, strict=True)}
    priors |= {"autocorrelation": (3e4, 7e4), "coupling": "gamma(2, 2)"}
    with quiet():
        fit = mixture(table, priors=priors, harmonics=1).fit(draws=3000, seed=1, engine=engine, progress=False, cores=1)

    lags, trend = month - month[:, None], np.sqrt(2) * np.cos(np.pi * (month + 0.5) / 12)
    of_class = 0.09 + 0.004 * (np.outer(trend, trend) + np.cos(2 * np.pi * lags / 12))
    of_site = 0.03 + 0.09 * 0.3 ** np.abs(lags)

    @cache
    def evidence(use, members):
        count, residual = len(members), values[list(members)].ravel() - means[use]
        covariance = np.kron(np.ones((count, count)), of_class) + np.kron(np.eye(count), of_site)
        return -0.5 * (np.linalg.slogdet(covariance)[1] + residual @ np.linalg.solve(covariance, residual))

    log_likelihood = [sum(evidence(use, tuple(np.flatnonzero(labels == use))) for use in range(3)) for labels in EVERY]
    labellings, couplings = exact_posterior(np.array(log_likelihood), np.log(COUPLINGS) - 2 * COUPLINGS)
    exact = marginals(EVERY, labellings)
    assert np.abs(exact - SHARES).max() > 0.2
    effective = fit.summary()["ess_bulk"].filter(like="baseline").min()
    assert effective > 200  # or the next line would prove little
    assert np.all(np.abs(fit.land_use() - exact) < 3.5 * np.sqrt(exact * (1 - exact) / effective) + 0.002)
    assert distance_from(fit._draws("coupling"), couplings) < 0.045


@pytest.mark.stochastic
def test_without_edges_the_coupling_keeps_its_prior():
    walkers = Walkers(Potts(Graph.of_pairs(8, []), SHARES), np.zeros((1, 1000, 8, 3)), None, np.random.default_rng(0))
    drawn = draw_labels(walkers, Prior("exponential", (2,)))
    assert distance_from(drawn.coupling, softmax(-2 * COUPLINGS)) < 0.07
    np.testing.assert_allclose(marginals(drawn.labels), SHARES, atol=0.06)


@pytest.mark.stochastic
def test_a_strong_coupling_on_a_larger_graph_matches_path_sampling():
    """The derivative of log Z is the mean number of agreements, which long runs at fixed couplings give."""
    rng, (samples, listed) = np.random.default_rng(0), land_use.simulate_network(64, steps=60)
    model = land_use.network_model(samples, listed)
    potts, truth = model._network.potts, listed.set_index("site")["influence"][model._network.catchments.names]
    labels, couplings = np.tile(land_use.baselines().index.get_indexer(truth), (64, 1)), np.linspace(0.2, 5, 64)
    state, agreements = potts.draw(couplings, rng), []
    for _ in range(150):
        state = potts.evolve(state, couplings, 1, rng)
        agreements.append(potts.agreements(state))
    slope = potts.agreements(labels) - np.mean(agreements, axis=0) - 2
    chances = softmax(cumulative_trapezoid(slope, couplings, initial=0))
    mean = chances @ couplings

    exchange, draws = Exchange(potts, Prior("exponential", (2,)), 64, rng), []
    for sweep in range(160):
        exchange.step(labels, tune=sweep < 40)
        draws.append(exchange.coupling)
    assert mean > 1
    assert np.mean(draws[40:]) == pytest.approx(mean, abs=0.04)
    assert np.std(draws[40:]) == pytest.approx(np.sqrt(chances @ (couplings - mean) ** 2), rel=0.12)
