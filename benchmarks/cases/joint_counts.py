"""JointCounts: the simulated buffalo survey, a tenth of it, two fishes of Suisun Marsh, and three field surveys."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pystaneco as pse
from benchmarks.harness import case
from pystaneco.studies import buffalo, suisun

Work = Callable[[str], Any]


def _fitting(build: Callable[[], pse.Model[Any]]) -> Work:
    def work(engine: str) -> Any:
        fit = build().fit(seed=1, engine=engine, progress=False)
        fit.summary()
        return fit

    return work


def _buffalo(dependence: str, samples: int) -> Work:
    return _fitting(partial(buffalo.buffalo_model, buffalo.simulate(dependence, samples), dependence))


def _suisun(dependence: str) -> Work:
    return _fitting(partial(suisun.suisun_model, suisun.tows(), dependence))


def _salamanders() -> Work:
    counts = pse.datasets.load("salamanders").counts
    return _fitting(partial(pse.JointCounts, "count ~ mined + (1|site)", counts, "~ mined", dependence=None))


def _wrens() -> Work:
    formula, counts = "count ~ I(year - 2004) + (1|route) + (1|year)", pse.datasets.load("wren").counts
    return _fitting(partial(pse.JointCounts, formula, counts, None, family="negative_binomial"))


def _barents() -> Work:
    tows = pse.datasets.load("barents").tows
    formula = " + ".join(tows.columns[:30]) + " ~ Depth + Temperature"
    return _fitting(partial(pse.JointCounts, formula, tows, exposure="Offset", dependence="factors"))


case("salamanders", seconds=30)(_salamanders)
case("wrens", seconds=30)(_wrens)
case("barents-factors", seconds=180)(_barents)
for kind in buffalo.DEPENDENCES:
    case(f"buffalo-{kind}", seconds=300, megabytes=1500)(partial(_buffalo, kind, buffalo.SAMPLES))
    case(f"buffalo-{kind}-tenth")(partial(_buffalo, kind, buffalo.SAMPLES // 10))
    case(f"suisun-{kind}")(partial(_suisun, kind))
