"""Another propagator: each fixed knot takes its height from those about a point upwind of it."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from scipy.special import softmax

import pystaneco as pse
from tests.fields.edits import assert_results_follow, assert_wins
from tests.fields.scenes import values_of
from tests.moving_knot_dynamics.test_likelihood import dense_field
from tests.support import assert_recovers, edit

pytestmark = pytest.mark.slow

KERNEL = """
  for (k in 1 : K) {
    vector[K] gap = extent * (fixed_knot[k, 1] - col(fixed_knot, 1)) - wind;
    propagator[k] = persistence[1] * softmax(-square(gap) / 2)';
  }
  vector[K] forcing"""
EDIT = (
    ("\nparameters {", "\nparameters {\n  real wind;"),
    ("\n  vector[K] forcing", KERNEL),
    ("\nmodel {", "\nmodel {\n  wind ~ normal(0, 2);"),
)
KNOTS = np.arange(0.0, 10, 2)


def kernel(persistence, wind):
    return persistence * softmax(-((KNOTS[:, None] - KNOTS - wind) ** 2) / 2, axis=1)


def transect(count, each):
    rng, heights, frames = np.random.default_rng(0), np.zeros(5), []
    for t in range(1, count + 1):
        heights = rng.multivariate_normal(kernel(0.9, 1.5) @ heights, np.exp(-np.abs(KNOTS[:, None] - KNOTS)))
        x = rng.uniform(0, 8, each)
        frames.append(
            pd.DataFrame({"t": t, "x": x, "z": rng.normal(CubicSpline(KNOTS, heights, bc_type="natural")(x), 0.3)})
        )
    return pd.concat(frames, ignore_index=True)


def build(table, moving=0, **options):
    return pse.MovingKnotDynamics(
        "z", table, "x", "t", pd.DataFrame({"x": KNOTS}), moving, propagator="diagonal", **options
    )


@pytest.fixture
def program(tmp_path):
    return edit(build(transect(3, 4)).export_stan(tmp_path), *EDIT)


@pytest.mark.stochastic
def test_results_follow_another_propagator(program, engine, monkeypatch):
    def dense(fit):
        values = values_of(fit)
        return dense_field(fit, kernel(values["persistence"], values["wind"]))

    assert_results_follow(build(transect(8, 14), moving=1, stan_file=program), dense, engine, monkeypatch)


def test_a_walk_that_forecasts_cannot_follow_is_found(tmp_path):
    path = build(transect(3, 4)).export_stan(tmp_path)
    edit(path, ("normal_lpdf(knot[M + 1 : , d]", "double_exponential_lpdf(knot[M + 1 : , d]"))
    assert "move apart" in build(transect(4, 9), moving=1, stan_file=path)._unfollowed()


@pytest.mark.stochastic
def test_the_true_propagator_wins(program, engine):
    table = transect(40, 4)
    fit = assert_wins(build(table, stan_file=program), build(table), engine)
    assert_recovers(fit.summary(), {"wind": 1.5, "persistence": 0.9})
