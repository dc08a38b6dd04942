"""A constant source. It raises the whole field by its rate times the time, whatever the transport."""

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from tests.advection_diffusion.test_likelihood import dense_field
from tests.fields.edits import assert_results_follow, assert_wins
from tests.fields.scenes import values_of
from tests.support import assert_recovers, edit

pytestmark = pytest.mark.slow

SOURCE = (
    ("\nparameters {", "\nparameters {\n  real gain;"),
    ("source = rep_vector(0, K)", "source = rep_vector(gain, K)"),
    ("\nmodel {", "\nmodel {\n  gain ~ normal(0, 2);"),
)


def build(table, **options):
    return pse.AdvectionDiffusion("z", table, coords="x", time="t", substeps=2, **options)


def fed_river(times):
    """The exact solution between closed banks, with noise."""
    step, x = np.indices((times, 7)).reshape(2, -1)
    field = 3 * np.cos(np.pi * x / 6) * np.exp(-0.15 * (np.pi / 6) ** 2 * step / 2) + 1.5 * step / 2
    return pd.DataFrame({"t": step / 2, "x": x, "z": np.random.default_rng(0).normal(field, 0.2)})


@pytest.fixture
def program(tmp_path):
    return edit(build(fed_river(3)).export_stan(tmp_path), *SOURCE)


@pytest.mark.stochastic
def test_results_follow_a_source(program, engine, monkeypatch):
    def dense(fit):
        values, times = values_of(fit), fit.model.data["t"].to_numpy()
        mean, covariance = dense_field(fit.model, {"substeps": 2}, values, 7)
        return mean + values["gain"] * times, covariance, values["observation_variance"]

    assert_results_follow(build(fed_river(7), stan_file=program), dense, engine, monkeypatch)


@pytest.mark.stochastic
def test_a_source_is_found_and_forecast(program, engine):
    table = fed_river(84)
    past, future = table.query("t < 40"), table.query("t >= 40")
    fit = assert_wins(build(past, stan_file=program), build(past), engine)
    assert_recovers(fit.summary(), {"gain": 1.5})
    forecast = fit.predict(future)
    assert future["z"].between(forecast["lower"], forecast["upper"]).mean() > 0.75 and forecast["sd"].max() < 0.6


def test_a_source_is_simulated(program):
    quiet = {"observation_variance": 0, "process_variance": 0, "initial_field": 1}
    simulated = build(fed_river(4), stan_file=program).simulate(quiet | {"gain": 2}, seed=1)
    np.testing.assert_allclose(simulated["z"], 1 + 2 * simulated["t"])
