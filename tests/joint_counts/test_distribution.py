"""Moments, draws and latent values at given parameters, against enumeration."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pystaneco as pse
from pystaneco.families.counts.distribution import Tabulated
from tests.joint_counts.survey import correlated
from tests.space_time_counts.reports import reports

COVARIANCE = np.array([[0.3, 0.2], [0.2, 0.25]])
KINDS = ["lognormal", "shared", "noisy", "negative_binomial"]


def fixed(kind, draws=1, rows=1):
    """The outputs at known values, and some identical rows."""
    table, parts = reports(), 2 if kind == "lognormal" else 3
    values = {
        "count_coefficient": [[0.4], [0.1], [-0.5]][:parts],
        "zero_coefficient": special.logit([[0.3], [0.45], [0.2]])[:parts],
    }
    if kind == "lognormal":
        model, sds = pse.JointCounts("a + b ~ 1", table, nodes=30), np.diag(COVARIANCE) ** 0.5
        values |= {"variance": sds**2, "correlation": COVARIANCE / np.outer(sds, sds)}
    elif kind == "noisy":
        model = pse.SpaceTimeCounts("a + b ~ 1", table, ("x", "y"), "year", knots=3, shared_zero=True, zero_noise=False)
        values |= {"variance": [[0.3], [0.2], [0.25]], "surface_coefficient": np.zeros((3, 2, 1))}
    else:
        family = "poisson" if kind == "shared" else kind
        model = pse.JointCounts("a + b ~ 1", table, dependence="shared", family=family, shared_zero=True)
        values |= {} if kind == "shared" else {"shape": [3.0, 5]}
    outputs = model._outputs({name: np.repeat([value], draws, axis=0) for name, value in values.items()})
    return model._count_outputs(outputs), model._data_rows.take(np.zeros(rows, dtype=int))


def latent(kind, observed, rows=2000, draws=10):
    outputs, alike = fixed(kind, draws, rows)
    found = outputs.latent(alike, np.tile(np.array(observed, dtype=float), (rows, 1)), np.random.default_rng(0))
    return [each.reshape(draws * rows, *each.shape[2:]) for each in found]


@pytest.mark.slow
@pytest.mark.stochastic
@pytest.mark.parametrize("kind", KINDS)
def test_moments_and_draws_follow_stans_mass(kind):
    grid = np.array(list(itertools.product(range(40), repeat=2)), dtype=float)
    outputs, rows = fixed(kind, rows=len(grid))
    mass, one = np.exp(outputs.log_mass(rows, grid)[0]), outputs.distribution(rows.take([0]))
    assert mass.sum() == pytest.approx(1, abs=1e-5)
    covariance = np.cov(grid.T, aweights=mass, ddof=0)
    np.testing.assert_allclose(one.mean()[0, 0], mass @ grid, rtol=1e-4)
    np.testing.assert_allclose(one.variance()[0, 0], np.diag(covariance), rtol=1e-3)
    assert one.covariance(0, 1).item() == pytest.approx(covariance[0, 1], rel=1e-3)
    many, rng = replace(one, log_rate=one.log_rate.repeat(40000, axis=0)), np.random.default_rng(0)
    for common in (False, True):
        cells = np.minimum(many.draw(rng, common)[:, 0], 39).astype(int) @ [40, 1]
        np.testing.assert_allclose(np.bincount(cells, minlength=1600) / 40000, mass, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS[1:])
def test_the_closed_forms_equal_what_is_derived_from_stans_mass(kind):
    outputs, rows = fixed(kind, rows=5)
    rows = replace(rows, log_exposure=np.log([1e-4, 1, 30, 2000, 1e6]))
    closed, derived = (replace(outputs, tabulated=each).distribution(rows) for each in (False, True))
    np.testing.assert_allclose(derived.part_mean(), closed.part_mean(), rtol=1e-3)
    np.testing.assert_allclose(derived.part_variance(), closed.part_variance(), rtol=1e-3)


def tabulated(means, draws, total=1.0):
    def masses(rows, counts):
        mass = total * stats.nbinom.pmf(counts, 2, 2 / (2 + np.array(means)[rows, None]))
        yield slice(None), np.broadcast_to(mass[..., None], (draws, *mass.shape, 1))

    return Tabulated(False, (draws, len(means), 1), masses)


@pytest.mark.stochastic
def test_derived_draws_have_the_distribution_and_ignore_other_rows():
    means = [0.5, 20, 900]
    drawn = tabulated(means, 10000).draw(np.random.default_rng(0), common=True)[..., 0]
    for mean, column in zip(means, drawn.T, strict=True):
        shares = pd.Series(column).value_counts(normalize=True).sort_index().cumsum()
        np.testing.assert_allclose(shares, stats.nbinom.cdf(shares.index, 2, 2 / (2 + mean)), atol=0.022)
    assert len(np.unique(drawn[:, 2] % 10)) == 10
    np.testing.assert_array_equal(tabulated([20], 10000).draw(np.random.default_rng(0), True)[:, 0, 0], drawn[:, 1])
    with pytest.raises(pse.InputError, match=r"adds up to 0\.5"):
        tabulated([3], 1, total=0.5).mean()


@pytest.mark.slow
@pytest.mark.stochastic
def test_shared_counts_and_structural_zeros_are_drawn_exactly():
    rates, priors, expected = np.exp([0.4, 0.1, -0.5]), np.array([0.3, 0.45, 0.2]), {}
    for common, *flags in itertools.product(range(3), *[(False, True)] * 3):
        parts = np.array([2 - common, 2 - common, common])
        masses = np.where(flags, priors * (parts == 0), (1 - priors) * stats.poisson.pmf(parts, rates))
        expected[(common, *flags)] = masses.prod()
    drawn = np.column_stack(latent("shared", (2, 2), draws=20)[:2])
    for state, mass in expected.items():
        share = np.all(drawn == state, axis=1).mean()
        assert share == pytest.approx(mass / sum(expected.values()), abs=0.01 * (mass > 0))


@pytest.mark.slow
@pytest.mark.stochastic
def test_a_row_with_no_response_keeps_its_prior():
    shared, structural, _ = latent("shared", (np.nan, np.nan), draws=20)
    np.testing.assert_allclose(structural.mean(axis=0), [0.3, 0.45, 0.2], atol=0.012)
    assert shared.mean() == pytest.approx(0.8 * np.exp(-0.5), abs=0.02)
    assert not shared[structural[:, 2]].any()


@pytest.mark.slow
@pytest.mark.stochastic
@pytest.mark.parametrize("observed", [(0, 0), (0, 6), (np.nan, 0)])
def test_correlated_structural_zeros_are_drawn_exactly(observed):
    observed, priors = np.array(observed, dtype=float), np.array([0.3, 0.45])
    expected = np.array(
        [
            np.where(state, priors, 1 - priors).prod() * correlated(observed, np.array([0.4, 0.1]), state, COVARIANCE)
            for state in itertools.product((0, 1), repeat=2)
        ]
    )
    expected /= expected.sum()
    _, structural, chance = latent("lognormal", observed, rows=200, draws=60)
    np.testing.assert_allclose(np.bincount(structural @ [2, 1], minlength=4) / len(chance), expected, atol=0.02)
    np.testing.assert_allclose(chance[0], [expected[2:].sum(), expected[1::2].sum()], atol=1e-5)
