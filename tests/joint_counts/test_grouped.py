"""The approximation for many groups."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from pystaneco.engine.base import Options
from pystaneco.families.counts.grouped import Grouped, positions
from tests.support import assert_recovers, quiet


def engine_of(size, gradients):
    def gradient(point):
        return tuple(each[0] for each in gradients(point[None]))

    return SimpleNamespace(size=size, gradients=gradients, gradient=gradient, optimize=lambda start, _: start)


def test_it_is_exact_for_a_normal_density():
    groups, root = 3 + np.arange(10).reshape(2, 5).T, np.eye(13)
    root[:, :3] += np.cos(np.arange(39.0) ** 2).reshape(13, 3) / 3
    root[groups[:, 1], groups[:, 0]] = np.linspace(-1, 1, 5)
    precision, centre = root.T @ root, np.sin(np.arange(13.0))

    def gradients(points):
        slopes = (centre - points) @ precision
        return np.sum(slopes * (points - centre), axis=1) / 2, slopes

    near = Grouped(engine_of(13, gradients), np.zeros(13), groups)
    np.testing.assert_allclose(near.centre, centre, atol=0.02)
    np.testing.assert_allclose(near.inverse_metric, np.linalg.inv(precision), rtol=0.03, atol=0.02)
    assert not near.problems


def test_a_mode_beyond_the_nearest_is_found_and_spanned():
    def gradients(points):
        offsets = points[:, :1] - [2, 7]
        masses = np.exp(-2 * offsets**2) + 1e-300
        slope = -4 * np.sum(masses * offsets, axis=1) / masses.sum(axis=1)
        return np.log(masses.sum(axis=1)) - points[:, 1] ** 2 / 2, np.column_stack([slope, -points[:, 1]])

    near = Grouped(engine := engine_of(2, gradients), np.zeros(2), np.array([[1]]))
    assert near.inverse_metric[0, 0] == pytest.approx(0.25, rel=0.01)
    near.seek_rival(engine, np.array([0]), spanning=True)
    assert near.rivals[0].point[0] == pytest.approx(7, abs=0.02) and near.inverse_metric[0, 0] > 2


@pytest.fixture(scope="module")
def survey():
    """Simulated: 120 sites with intercepts of variance 0.5 and slopes of variance 0.1, crossed with 6 years."""
    rng, (site, year) = np.random.default_rng(0), np.indices((120, 6)).reshape(2, -1)
    x, (level, slope) = rng.normal(size=720), rng.normal(0, np.sqrt([[0.5], [0.1]]), (2, 120))[:, site]
    count = rng.poisson(np.exp(1.5 + level + (0.4 + slope) * x + rng.normal(0, 0.2, 6)[year]))
    table = pd.DataFrame({"site": site, "year": year, "x": x, "a": count * (rng.random(720) > 0.2)})
    return pse.JointCounts("a ~ x + (1|year) + (x|site)", table, "~ (1|site)", dependence=None)


def test_a_group_has_all_the_effects_of_its_site(survey):
    with survey._open(Options()) as stan:
        groups, point = (
            positions(stan, survey._initial_values()[0], survey._stan.numbered_groups()),
            np.zeros(stan.size),
        )
        point[groups[7]] = 1
        moved = stan.constrain(point[None])
    levels = np.array(survey._input.count.groups.level_names)[np.flatnonzero(moved["random_effect"])]
    assert sorted(levels) == ["site[7]", "x|site[7]"] and np.flatnonzero(moved["zero_random_effect"]) == 7


@pytest.mark.stochastic
def test_known_values_are_recovered(survey):
    with quiet():
        summary = survey.fit("laplace", seed=1, progress=False).summary()
    assert_recovers(summary, {"var(a):site": 0.5, "var(a):x|site": 0.1, "count(a):x": 0.4}, sds=4)
