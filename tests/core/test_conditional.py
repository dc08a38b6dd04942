"""NUTS on part of a program's parameters."""

import numpy as np
import pytest
from scipy import stats

from pystaneco.engine.base import Options
from pystaneco.engine.conditional import ConditionalNuts
from pystaneco.engine.embedded import Embedded
from pystaneco.engine.program import Program

pytestmark = pytest.mark.slow

SOURCE = """
parameters { real<lower=0> variance; real far; vector[40] effect; vector<lower=0>[3] gap; }
model {
  variance ~ gamma(3, 2); far ~ normal(100 * variance, 30);
  effect ~ normal(0, sqrt(variance)); gap ~ gamma(2, 1);
}
"""


@pytest.mark.stochastic
def test_a_variance_keeps_its_distribution_and_mixes_while_its_effects_are_held():
    engine, rng = Embedded(Program("funnel", SOURCE, ((1, "funnel", 1),)), {}), np.random.default_rng(0)
    nuts = ConditionalNuts(engine, np.arange(2), [np.arange(2, 42)], [np.arange(42, 45)], Options(target_accept=0.98))
    points, kept = np.zeros((4, 45)), []
    for iteration in range(1100):
        points[:, 2:42] = np.exp(points[:, :1] / 2) * rng.standard_normal((4, 40))
        points[:, 42:] = np.log(rng.gamma(2, 1, (4, 3)))
        points = nuts.warm(points, iteration, 100) if iteration < 100 else nuts.move(points)[0]
        kept.append(points.copy())
    draws = np.concatenate(kept[100:])
    variance = np.exp(draws[:, 0])
    assert np.corrcoef(variance[4:], variance[:-4])[0, 1] < 0.7
    assert stats.kstest(variance, stats.gamma(3, scale=0.5).cdf).statistic < 0.09
    assert stats.kstest((draws[:, 1] - 100 * variance) / 30, "norm").statistic < 0.07
    assert np.mean(draws[:, 2:42] ** 2 / variance[:, None]) == pytest.approx(1, abs=0.02)
    assert np.exp(draws[:, 42:]).mean() == pytest.approx(2, abs=0.09)
