"""SpatialGLM: the cod survey, 100,000 simulated rows, and how often the index covers on simulated surveys."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import pystaneco as pse
from benchmarks.harness import case, experiment
from pystaneco.studies import cod
from tests.spatial_glm.trawls import respond, yearly_survey

Work = Callable[[str], Any]


def _fit(model: pse.SpatialGLM, method: str = "nuts") -> Work:
    return lambda engine: model.fit(method, seed=1, engine=engine, progress=False)


def _fewer(model: pse.SpatialGLM, every: int) -> pse.SpatialGLM:
    """With the default mesh of those tows. `thinned` would keep the whole survey's."""
    return model._rebuild(data=model.data[::every])


case("cod-nuts", seconds=60)(lambda every: _fit(_fewer(cod.cod_model(), every)))
case("cod-laplace", seconds=15)(lambda every: _fit(_fewer(cod.cod_model(), every), "laplace"))
case("cod-yearly", seconds=300)(lambda every: _fit(_fewer(cod.yearly_model(), every)))


@case("cod-index", seconds=30)
def index(every: int) -> Work:
    fit, grid = _fit(cod.yearly_model(), "laplace")("embedded"), pse.datasets.load("cod").grid[::every]
    return lambda _: {"years": len(fit.index(grid, area=cod.CELL_KM2))}


@case("glm-100000-rows", seconds=300, megabytes=4000)
def many_rows(every: int) -> Work:
    rng = np.random.default_rng(1)
    x, y, depth = rng.uniform(0, 10, (3, 100_000 // every))
    eta = 1 - 0.2 * depth + np.sin(x) * np.cos(0.7 * y) + 0.5 * np.sin(0.4 * x * y**0.5)
    table = pd.DataFrame({"x": x, "y": y, "depth": depth, "catch": respond("tweedie", eta, rng, dispersion=3.0)})
    return lambda engine: _fit(pse.SpatialGLM("catch ~ depth", table, ("x", "y"), "tweedie"), "laplace")(engine)


@experiment("glm-index-coverage")
def coverage() -> Work:
    """Thirty surveys of four years in five, by Laplace. The true fields are exact Matérn ones, on no mesh."""

    def work(engine: str) -> dict[str, float]:
        inside: dict[float, list[pd.Series]] = {0.5: [], 0.95: []}
        for seed in range(30):
            tows, grid, truth = yearly_survey(seed)
            mesh = pse.Mesh.rectangle(*2 * [[-5, -2, *np.linspace(0, 10, 7), 12, 15]])
            model = pse.SpatialGLM("catch ~ 1", tows, ("x", "y"), "tweedie", mesh=mesh, time="year", over_time="ar1")
            fit = model.fit("laplace", draws=300, seed=seed, engine=engine, progress=False)
            cells = grid.merge(truth.index.to_frame(name="year"), how="cross")
            for level, found in inside.items():
                table = fit.index(cells, 1.25**2, level)
                found.append(truth.between(table["lower"], table["upper"]))
        return {f"share in {level:.0%} intervals": float(np.mean(found)) for level, found in inside.items()}

    return work
