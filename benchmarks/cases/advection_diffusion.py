"""AdvectionDiffusion: the source's two experiments, the coverage of intervals, and real radar frames."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import pystaneco as pse
from benchmarks.harness import case
from pystaneco.engine.base import Options
from pystaneco.studies import fem_1d, fem_2d, sturgeon
from pystaneco.studies.base import Study

Work = Callable[[str], Any]

PUBLISHED_DRIFT = 5.82  # km a frame: Wikle, Zammit-Mangion and Cressie (2019), Lab 5.2


def _study(module: Any) -> Work:
    return lambda engine: module.run(seed=1, engine=engine, progress=False)


def _fit(model: Any) -> Work:
    return lambda engine: model.fit(seed=1, engine=engine, progress=False)


case("fem-1d", seconds=180, megabytes=1500)(lambda: _study(fem_1d))
case("fem-1d-tenth")(lambda: _fit(fem_1d.experiment(times=10)[0]))
case("fem-2d", seconds=480, megabytes=1500)(lambda: _study(fem_2d))
case("fem-2d-tenth")(lambda: _fit(fem_2d.experiment(times=5)))
case("sturgeon")(lambda: _study(sturgeon))


def _gradient_milliseconds(model: Any, engine: str) -> float:
    with model._open(Options(engine=engine)) as stan:
        points = np.tile(stan.unconstrain(model._initial_values()[0]), (10, 1))
        stan.gradient(points[0])
        started = time.perf_counter()
        stan.gradients(points)
        return 1000 * (time.perf_counter() - started) / len(points)


@case("fem-steps")
def steps() -> Work:
    """The cost of a gradient as the series grows."""
    models = {f"1-D, {times} times: ms": fem_1d.experiment(times)[0] for times in (101, 202, 404)}
    models |= {f"2-D, {times} times: ms": fem_2d.experiment(times) for times in (50, 100, 200)}
    return lambda engine: {name: _gradient_milliseconds(model, engine) for name, model in models.items()}


@case("fem-2d-coverage")
def coverage() -> Work:
    """Twenty replicates by Laplace. The study fem-2d sets Laplace beside NUTS on the first."""
    models, truth = {str(seed): fem_2d.experiment(seed=seed) for seed in range(1, 21)}, pd.Series(fem_2d.TRUTH)

    def work(engine: str) -> Study:
        fits = dict(pse.fit_many(models, seed=1, progress=False, method="laplace", draws=200, engine=engine))
        summaries = [fit.summary().loc[truth.index] for fit in fits.values()]
        errors = pd.DataFrame([(table["estimate"] - truth) / table["sd"] for table in summaries])
        covered = sum(truth.between(table["lower"], table["upper"]) for table in summaries)
        table = pd.DataFrame({"covered": covered, "mean error in sd": errors.mean(), "its spread": errors.std()})
        return Study(
            "Coverage of 95% intervals", "simulated at the published values", {f"Of {len(fits)}": table}, fits=fits
        )

    return work


@case("fem-radar")
def radar() -> Work:
    """Frames 1 to 10, on a mesh with half the pixels' resolution; then frames 11 and 12 are forecast."""
    frames = pse.datasets.load("radar").frames
    past, future = frames[frames["frame"] <= 10], frames[frames["frame"] > 10]
    mesh = pse.Mesh.rectangle(np.linspace(1.25, 68.75, 14), np.linspace(1.25, 98.75, 20))

    def work(engine: str) -> Study:
        model = pse.AdvectionDiffusion(
            "dbz", past, coords=("s1", "s2"), time="frame", mesh=mesh, substeps=4, lonlat=False
        )
        fit = model.fit("laplace", draws=100, seed=1, engine=engine)
        drift = np.hypot(*fit.summary().loc[["advection(s1)", "advection(s2)"], "estimate"])
        tables = {
            "Estimates": fit.summary(),
            "Drift, km a frame": pd.DataFrame({"published": [PUBLISHED_DRIFT], "ours": [drift]}),
            "Forecasts": _scores(future.join(fit.predict(future)), past[past["frame"] == 10]),
        }
        return Study("Rain over Sydney", "other real data", tables, fits={"laplace": fit})

    return work


def _scores(forecasts: pd.DataFrame, last: pd.DataFrame) -> pd.DataFrame:
    rows = forecasts.merge(last, on=["s1", "s2"], suffixes=("", "_last"))
    squares = {"RMSE": (rows["estimate"] - rows["dbz"]) ** 2, "persistence": (rows["dbz_last"] - rows["dbz"]) ** 2}
    covered = rows["dbz"].between(rows["lower"], rows["upper"]).groupby(rows["frame"]).mean()
    return (pd.DataFrame(squares).groupby(rows["frame"]).mean() ** 0.5).assign(coverage=covered)
