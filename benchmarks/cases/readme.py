"""The README's example. It uses only public names, so that it runs at any release too."""

from collections.abc import Callable
from typing import Any

import pystaneco as pse
from benchmarks.harness import case


def _example(method: str, every: int) -> Callable[[str], Any]:
    samples = pse.datasets.load("meuse").samples[::every]

    def work(engine: str) -> Any:
        model = pse.SpatialLinear("log(zinc) ~ sqrt(dist)", samples, coords=("x", "y"))
        return model.fit(method, seed=1, engine=engine, progress=False)

    return work


case("meuse-nuts")(lambda every=1: _example("nuts", every))
case("meuse-importance")(lambda every=1: _example("importance", every))
