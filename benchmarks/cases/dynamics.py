"""WaveletDynamics and MovingKnotDynamics: the radar nowcast, and the simulated mound with half its pixels missing."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pystaneco as pse
from benchmarks.harness import case
from pystaneco.studies.multiresolution import simulated
from pystaneco.studies.nowcast import IN_PLACE, radar_model

Work = Callable[[str], Any]


def _nowcast(kind: str, every: int, **settings: Any) -> Work:
    def work(engine: str) -> Any:
        fit = radar_model(kind, round(every**0.5), **settings).fit(seed=1, engine=engine, progress=False)
        fit.forecast(2)
        return fit

    return work


def _gaps(times: int) -> Work:
    table = simulated(times)

    def work(engine: str) -> Any:
        fit = pse.WaveletDynamics("z", table, coords=("x", "y"), time="t", coarse=1).fit(
            seed=1, engine=engine, progress=False
        )
        fit.field()
        return fit

    return work


case("wavelet-nowcast", seconds=120, megabytes=2000)(partial(_nowcast, "wavelet", **IN_PLACE))
case("wavelet-nowcast-drift", seconds=120, megabytes=2000)(partial(_nowcast, "wavelet"))
case("wavelet-nowcast-hidden", seconds=120, megabytes=2000)(
    partial(_nowcast, "wavelet", levels=4, coarse=1, **IN_PLACE)
)
case("wavelet-gaps")(lambda every: _gaps(50 // every))
case("knots-nowcast", seconds=900, megabytes=2000)(partial(_nowcast, "moving knots"))
