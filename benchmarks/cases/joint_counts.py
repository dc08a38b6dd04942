"""JointCounts: the simulated buffalo survey, a tenth of it, and two fishes of Suisun Marsh."""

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


for kind in buffalo.DEPENDENCES:
    case(f"buffalo-{kind}", seconds=300, megabytes=1500)(partial(_buffalo, kind, buffalo.SAMPLES))
    case(f"buffalo-{kind}-tenth")(partial(_buffalo, kind, buffalo.SAMPLES // 10))
    case(f"suisun-{kind}")(partial(_suisun, kind))
