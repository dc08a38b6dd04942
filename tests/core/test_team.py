"""Densities that are shared between processes."""

import threading
from contextlib import closing

import numpy as np
import psutil
import pytest

from pystaneco.engine import team
from pystaneco.engine.choose import open_engine
from pystaneco.engine.isolate import Isolated
from pystaneco.engine.program import Program

pytestmark = pytest.mark.slow

SOURCE = """data { real centre; }
parameters { real a; }
model { if (a > 2) reject("high"); target += -square(a - centre); }
"""
POINTS = np.linspace(-3, 3, 200)[:, None]
EXPECTED = np.where(POINTS > 2, -np.inf, -((POINTS - 0.5) ** 2)).ravel()


@pytest.fixture
def stan(monkeypatch):
    """An engine whose every job is worth sharing, a point at a time."""
    monkeypatch.setattr(team, "_WORTH_A_START", 0)
    monkeypatch.setattr(team, "_TURN", 0)
    return open_engine("embedded", Program("toy", SOURCE, ((1, "toy.stan", 1),)), {"centre": 0.5})


def children():
    return set(psutil.Process().children())


def test_a_helper_gives_the_same_densities_and_ends_with_the_team(stan, monkeypatch):
    helped, before = threading.Event(), children()
    own, theirs = stan.densities, Isolated.densities
    monkeypatch.setattr(Isolated, "densities", lambda self, points: (theirs(self, points), helped.set())[0])
    monkeypatch.setattr(stan, "densities", lambda points: (len(points) > 1 or helped.wait(120), own(points))[1])
    with closing(team.Team(stan, 2)) as both:
        for _ in range(2):
            np.testing.assert_allclose(both.densities(POINTS), EXPECTED)
        helpers = children() - before
    assert helped.is_set() and len(helpers) == 1
    assert not psutil.wait_procs(helpers, timeout=120)[1]


@pytest.mark.parametrize("lack", ["cores", "memory", "work"])
def test_no_helper_starts_without_cores_memory_or_enough_work(stan, monkeypatch, lack):
    monkeypatch.setattr(team, "has_memory", lambda _: lack != "memory")
    monkeypatch.setattr(team, "_WORTH_A_START", np.inf if lack == "work" else 0)
    before = children()
    with closing(team.Team(stan, 1 if lack == "cores" else 2)) as alone:
        np.testing.assert_allclose(alone.densities(POINTS), EXPECTED)
        assert children() <= before


def test_an_interrupt_leaves_no_helper(stan, monkeypatch):
    own, before = stan.densities, children()

    def interrupted(points):
        if len(points) == 1:
            raise KeyboardInterrupt
        return own(points)

    monkeypatch.setattr(stan, "densities", interrupted)
    with pytest.raises(KeyboardInterrupt), closing(team.Team(stan, 2)) as both:
        both.densities(np.tile(POINTS, (1000, 1)))
    assert not psutil.wait_procs(children() - before, timeout=120)[1]
