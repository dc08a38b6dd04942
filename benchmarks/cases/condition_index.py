"""ConditionIndex: the simulated two-basin survey, and the real national one."""

from collections.abc import Callable
from typing import Any

from benchmarks.harness import case
from pystaneco.studies import national_wetlands, wetland

Work = Callable[[str], Any]


def _basins(kind: str, sites: int) -> Work:
    table = wetland.simulate(kind, sites)[0]
    return lambda engine: wetland.wetland_model(kind, table).fit(seed=1, engine=engine, progress=False)


case("wetland-discrete", seconds=240, megabytes=2000)(lambda every: _basins("discrete", 232 // every))
case("wetland-mixed", seconds=240, megabytes=2000)(lambda every: _basins("mixed", 232 // every))


@case("wetland-national", seconds=1200, megabytes=2000)
def national(every: int) -> Work:
    if every == 1:
        return lambda engine: national_wetlands.run(seed=1, engine=engine, progress=False)
    table = national_wetlands.visits(every=every)
    return lambda engine: national_wetlands.national_model(table).fit(seed=1, engine=engine, progress=False)
