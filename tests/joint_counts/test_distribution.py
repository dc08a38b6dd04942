"""Moments, draws and latent values at given parameters, against enumeration."""

import itertools

import numpy as np
import pytest
from scipy import stats

from pystaneco.families.counts.distribution import Counts
from pystaneco.families.counts.lognormal import Rule
from tests.joint_counts.survey import correlated

COVARIANCE = np.array([[0.3, 0.2], [0.2, 0.25]])


def counts(kind, draws=1, rows=1):
    parts = 2 if kind == "lognormal" else 3
    options = {
        "lognormal": {
            "variance": np.diag(COVARIANCE)[:, None],
            "correlation": COVARIANCE / np.sqrt(np.outer(*[np.diag(COVARIANCE)] * 2)),
        },
        "shared": {},
        "noisy": {"variance": np.array([[0.3], [0.2], [0.25]])},
        "negative_binomial": {"shape": np.array([3.0, 5])},
    }[kind]
    log_rate, structural = (np.tile(row[:parts], (draws, rows, 1)) for row in ([0.4, 0.1, -0.5], [0.3, 0.45, 0.2]))
    options = {name: np.repeat(value[None], draws, axis=0) for name, value in options.items()}
    return Counts(log_rate, structural, parts == 3, np.zeros(rows, dtype=int), rule=Rule.of(1, 30), **options)


@pytest.mark.parametrize("kind", ["lognormal", "shared", "noisy", "negative_binomial"])
def test_moments_and_draws_follow_the_mass(kind):
    grid = np.array(list(itertools.product(range(40), repeat=2)), dtype=float)
    mass, one = np.exp(counts(kind, rows=len(grid)).log_mass(grid)[0]), counts(kind)
    assert mass.sum() == pytest.approx(1, abs=1e-5)
    covariance = np.cov(grid.T, aweights=mass, ddof=0)
    np.testing.assert_allclose(one.mean()[0, 0], mass @ grid, rtol=1e-4)
    np.testing.assert_allclose(one.count_variance()[0, 0], np.diag(covariance), rtol=1e-3)
    assert one.count_correlation(0, 1).item() == pytest.approx(
        covariance[0, 1] / np.diag(covariance).prod() ** 0.5, rel=1e-3
    )
    many, rng = counts(kind, draws=20000), np.random.default_rng(0)
    for drawn in (many.draw(rng), many.draw_each_row(rng)):
        cells = np.minimum(drawn[:, 0], 39).astype(int) @ [40, 1]
        np.testing.assert_allclose(np.bincount(cells, minlength=1600) / 20000, mass, atol=0.01)


def test_shared_counts_and_structural_zeros_are_drawn_exactly():
    rates, priors, rows = np.exp([0.4, 0.1, -0.5]), np.array([0.3, 0.45, 0.2]), 20000
    expected = {}
    for common, *flags in itertools.product(range(3), *[(False, True)] * 3):
        parts = np.array([2 - common, 2 - common, common])
        masses = np.where(flags, priors * (parts == 0), (1 - priors) * stats.poisson.pmf(parts, rates))
        expected[(common, *flags)] = masses.prod()
    shared, structural, _ = counts("shared", rows=rows).latent(np.full((rows, 2), 2.0), np.random.default_rng(0))
    drawn = np.column_stack([shared[0], structural[0]])
    for state, mass in expected.items():
        assert np.all(drawn == state, axis=1).mean() == pytest.approx(
            mass / sum(expected.values()), abs=0.01 * (mass > 0)
        )


def test_a_row_with_no_response_keeps_its_prior():
    shared, structural, _ = counts("shared", rows=20000).latent(np.full((20000, 2), np.nan), np.random.default_rng(0))
    np.testing.assert_allclose(structural[0].mean(axis=0), [0.3, 0.45, 0.2], atol=0.012)
    assert shared.mean() == pytest.approx(0.8 * np.exp(-0.5), abs=0.02)
    assert not shared[structural[..., 2]].any()


@pytest.mark.parametrize("observed", [(0, 0), (0, 6)])
def test_correlated_structural_zeros_are_drawn_exactly(observed):
    observed, priors, rows = np.array(observed, dtype=float), np.array([0.3, 0.45]), 8000
    states = np.array(list(itertools.product((0, 1), repeat=2)))
    expected = np.array(
        [
            np.where(s, priors, 1 - priors).prod() * correlated(observed, np.array([0.4, 0.1]), s, COVARIANCE)
            for s in states
        ]
    )
    expected /= expected.sum()
    _, structural, chance = counts("lognormal", rows=rows).latent(
        np.tile(observed, (rows, 1)), np.random.default_rng(0)
    )
    np.testing.assert_allclose(np.bincount(structural[0] @ [2, 1], minlength=4) / rows, expected, atol=0.02)
    assert chance[0, 0, 0] == pytest.approx(expected[2:].sum(), abs=1e-5)
    assert chance[0, :, 1].mean() == pytest.approx(expected[1::2].sum(), abs=2e-3)
