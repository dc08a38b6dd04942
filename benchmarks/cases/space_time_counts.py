"""SpaceTimeCounts: the tornado reports, and every tenth of their boxes."""

from collections.abc import Callable
from functools import partial
from typing import Any

from benchmarks.harness import case
from pystaneco.studies import tornado

Work = Callable[[str], Any]


def _tornado(method: str, every: int, knots: int = 20, build: Callable[..., Any] = tornado.tornado_model) -> Work:
    table = tornado.tornado_table()
    table = table[table["box"] % every == 0]

    def work(engine: str) -> Any:
        fit = build(table, knots).fit(method, seed=1, engine=engine, progress=False)
        fit.summary()
        return fit

    return work


case("tornado-laplace", seconds=180, megabytes=3000)(partial(_tornado, "laplace"))
case("tornado-laplace-50-knots")(partial(_tornado, "laplace", knots=50))
case("tornado-nuts", seconds=1800, megabytes=3000)(partial(_tornado, "nuts"))
case("tornado-boxes-nuts", seconds=1200, megabytes=3000)(partial(_tornado, "nuts", build=tornado.thesis_model))
