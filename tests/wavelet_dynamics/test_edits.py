"""Another propagator: each smooth coefficient passes a share of itself to the next."""

import numpy as np
import pytest
import pywt

import pystaneco as pse
from tests.fields.edits import assert_results_follow, assert_wins
from tests.fields.scenes import long_table, values_of
from tests.support import assert_recovers, edit
from tests.wavelet_dynamics.test_likelihood import dense_field

pytestmark = pytest.mark.slow

PASSING = """
  for (k in 1 : K) {
    propagator[k, k] = persistence[1] * (1 - passed);
    propagator[k, k == 1 ? K : k - 1] = persistence[1] * passed;
  }
  vector[K] forcing"""
EDIT = (("\nparameters {", "\nparameters {\n  real<lower=0, upper=1> passed;"), ("\n  vector[K] forcing", PASSING))


def passing(persistence, passed):
    return persistence * ((1 - passed) * np.eye(4) + passed * np.roll(np.eye(4), 1, axis=0))


def transect(count):
    rng, smooth, frames = np.random.default_rng(0), np.zeros(4), []
    for _ in range(count):
        smooth = rng.normal(passing(0.9, 0.8) @ smooth, 2)
        frames.append(pywt.waverec([smooth, np.zeros(4)], "haar"))
    return long_table(rng.normal(frames, 1))


def build(table, **options):
    return pse.WaveletDynamics(
        "z", table, "x", "t", "haar", 1, coarse=1, order=0, propagator="diagonal", even=False, **options
    )


@pytest.fixture
def program(tmp_path):
    return edit(build(transect(3)).export_stan(tmp_path), *EDIT)


@pytest.mark.stochastic
def test_results_follow_another_propagator(program, engine, monkeypatch):
    def dense(fit):
        values = values_of(fit)
        return dense_field(fit, 8, passing(values["persistence(smooth)"], values["passed"]))

    assert_results_follow(build(transect(8), stan_file=program), dense, engine, monkeypatch)


@pytest.mark.stochastic
def test_the_true_propagator_wins(program, engine):
    fit = assert_wins(build(transect(60), stan_file=program), build(transect(60)), engine)
    assert_recovers(fit.summary(), {"passed": 0.8, "persistence(smooth)": 0.9, "spectral_radius": 0.9})
    assert_recovers(fit.propagator(), {("smooth [2]", "smooth [1]"): 0.72})
