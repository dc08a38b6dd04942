"""SpatialLinear: the moss data, and simulated surveys of 1,000 to 20,000 sites."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pystaneco as pse
from benchmarks.harness import case, experiment
from pystaneco.studies.moss import FINAL, in_km

Work = Callable[[str], Any]


def _moss(method: str, every: int) -> Work:
    samples = in_km(pse.datasets.load("moss").samples)
    samples = samples[samples["sample"].isin(samples["sample"].unique()[::every])]

    def work(engine: str) -> Any:
        random = ["sample", "sample:field_dup"]
        model = pse.SpatialLinear(FINAL, samples, coords=("x", "y"), random=random, partition="year")
        fit = model.fit(method, seed=1, engine=engine, progress=False)
        fit.summary()
        return fit

    return work


case("moss-reml", seconds=0.5)(partial(_moss, "reml"))
case("moss-nuts", seconds=45, megabytes=500)(partial(_moss, "nuts"))


def simulated_survey(sites: int, seed: int = 1) -> pd.DataFrame:
    """A 100 by 100 region. The field is exponential with range 10, from 2,000 random waves."""
    rng = np.random.default_rng(seed)
    waves = rng.standard_normal((2000, 2)) / np.abs(rng.standard_normal((2000, 1))) / 10
    phases, points = rng.uniform(0, 2 * np.pi, 2000), rng.uniform(0, 100, (sites, 2))
    field = np.concatenate(
        [np.cos(part @ waves.T + phases).sum(axis=1) for part in np.array_split(points, sites // 500)]
    )
    depth = rng.standard_normal(sites)
    value = 1 + 0.5 * depth + field * np.sqrt(2 / 2000) + rng.normal(0, 0.4, sites)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "depth": depth, "value": value})


def _reml(table: pd.DataFrame, engine: str, neighbours: int | None = None) -> Any:
    model = pse.SpatialLinear("value ~ depth", table, coords=("x", "y"), neighbours=neighbours)
    return model.fit("reml", engine=engine, progress=False)


def _rmse(fit: Any, new: pd.DataFrame) -> float:
    return float(np.sqrt(np.mean((fit.predict(new)["estimate"] - new["value"]) ** 2)))


@case("reml-1000", seconds=2)
def exact(every: int) -> Work:
    table = simulated_survey(1000)[::every]
    return lambda engine: {"range": _reml(table, engine).summary().loc["range", "estimate"]}


def _large(sites: int) -> Work:
    table = simulated_survey(6 * sites)
    return lambda engine: {"RMSE": _rmse(_reml(table[:sites], engine, 15), table[sites:])}


case("neighbours-20000", seconds=180, megabytes=2000)(lambda every: _large(20000 // every))


@experiment("neighbours-accuracy")
def accuracy() -> Work:
    table = simulated_survey(7000)

    def work(engine: str) -> dict[str, float]:
        exact, near = (_rmse(_reml(table[:2000], engine, count), table[2000:]) for count in (None, 15))
        return {"exact RMSE": exact, "nearest-neighbour RMSE": near, "excess %": 100 * (near / exact - 1)}

    return work


@case("car-3000", seconds=10)
def areas(every: int) -> Work:
    """Voronoi polygons about the simulated sites, a tenth of them with no response."""
    import geopandas
    import shapely

    table = simulated_survey(3000)[: 3000 // every]
    cells = shapely.voronoi_polygons(shapely.multipoints(table[["x", "y"]].to_numpy()), ordered=True)
    shapes = shapely.intersection(shapely.get_parts(cells), shapely.box(0, 0, 100, 100))
    table = geopandas.GeoDataFrame(table.assign(value=table["value"].where(table.index % 10 > 0)), geometry=shapes)
    return lambda engine: pse.SpatialLinear("value ~ depth", table, covariance="car").fit("reml", engine=engine)


@case("censored-300", seconds=120)
def non_detects(every: int) -> Work:
    table = simulated_survey(500)[: 300 // every]
    limit = table["value"].quantile(0.4)
    table = table.assign(below=table["value"] < limit, value=table["value"].clip(lower=limit))
    model = pse.SpatialLinear("value ~ depth", table, coords=("x", "y"), censored="below")
    return lambda engine: model.fit(seed=1, engine=engine, progress=False)
