"""The side-by-side benchmark's own checks. No peer is needed."""

import hashlib
import time

import numpy as np
import pytest

from benchmarks.costs import Costs
from benchmarks.peers import bayes, mixed, race, reml
from benchmarks.peers.exchange import Result, Task
from benchmarks.peers.scores import describe, discrepancy, verdict
from tests.support import dataset

pytestmark = pytest.mark.slow


def posterior(seed, shift=0.0, width=1.0, apart=0.0):
    draws = shift + width * np.random.default_rng(seed).standard_normal((2, 1000, 3))
    draws[1, :, 2] += apart
    return describe({"beta": draws, "constant": np.ones((2, 1000))})


@pytest.mark.parametrize(
    ("change", "expected"),
    [({}, "agrees"), ({"shift": 0.25}, "DISAGREES"), ({"width": 1.4}, "DISAGREES"), ({"apart": 3}, "not converged")],
)
def test_only_the_same_posterior_agrees(change, expected):
    assert verdict(posterior(1), posterior(2, **change)).startswith(expected)


def test_a_discrepancy_does_not_depend_on_which_draws_are_ours():
    narrow, wide = posterior(1), posterior(2, width=1.4)
    assert discrepancy(narrow, wide) == pytest.approx(discrepancy(wide, narrow))


@pytest.mark.parametrize(
    ("deviance", "expected"), [(100, "agrees"), (100.1, "stops short"), (101.5, "DISAGREES"), (99.9, "DISAGREES")]
)
def test_only_the_same_peak_agrees(deviance, expected):
    ours, theirs = (Result(0, 1, {"estimates": np.array([1.0, 2, each])}) for each in (100, deviance))
    assert reml.verdict(ours, theirs).startswith(expected)


def test_a_missing_peer_is_reported_beside_our_row(monkeypatch, tmp_path):
    monkeypatch.setattr(race.shutil, "which", lambda _: None)
    ours, theirs = (
        dict(zip(bayes.HEADER, row, strict=True)) for row in bayes.rows("counts-shared", ["jags"], True, tmp_path)
    )
    assert float(ours["Worst R-hat"]) < 1.05 and float(ours["Peak MB"]) > 50
    assert "NUTS" in ours["Top costs"]
    assert (theirs["Tool"], theirs["Answers"], theirs["Our lead"]) == ("jags", "missing", "")


@pytest.mark.filterwarnings("ignore::pystaneco.InputWarning")
@pytest.mark.parametrize("name", bayes.PROBLEMS)
def test_every_problem_can_be_handed_to_a_peer(name):
    problem = bayes.PROBLEMS[name]
    if needed := {"space-time-counts": "tornado", "abundance": "protea"}.get(name):
        dataset(needed)
    inputs = problem.inputs(problem.build(True))
    assert not any(np.isinf(np.asarray(values, dtype=float)).any() for values in inputs.values())


@pytest.mark.parametrize(("coefficient", "scale", "agrees"), [(1.1, 0.5, True), (1.3, 0.5, False), (1.1, 0.9, False)])
def test_a_mixed_model_agrees_only_in_its_coefficients_and_its_variances(coefficient, scale, agrees):
    ours = Result(0, 1, {"coefficients": np.ones(1), "lower": np.array([0.2]), "upper": np.array([0.8])})
    theirs = Result(0, 1, {"coefficients": np.array([coefficient]), "errors": 0.2, "scales": np.array([scale])})
    assert mixed.verdict(ours, theirs).startswith("agrees") == agrees


def test_a_contestant_is_stopped_at_its_limit(tmp_path):
    result = race.race("run_pystaneco", Task("advection-1d", False, {}), tmp_path, limit=0.01)
    assert result.seconds == 0.01 and not result.values


def test_a_long_native_call_counts_for_its_whole_time():
    with Costs() as costs:
        started = time.perf_counter()
        hashlib.pbkdf2_hmac("sha256", b"", b"", 300_000)  # no signal is handled until it returns
        seconds = time.perf_counter() - started
        while not costs.seconds:
            pass
    assert costs.seconds["other code"] > seconds / 2 and str(costs) == "other code 100%"
