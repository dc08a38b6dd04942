"""AdvectionDiffusion: the source's two experiments, the coverage of intervals, and real radar frames."""

import tempfile
import time
from collections.abc import Callable
from itertools import repeat
from typing import Any

import loky
import numpy as np
import pandas as pd

import pystaneco as pse
from benchmarks.harness import case, experiment, thinned
from pystaneco.core.run import run_laplace
from pystaneco.engine.base import Options
from pystaneco.studies import fem_1d, fem_2d, sturgeon, uvas
from pystaneco.studies.base import Study

Work = Callable[[str], Any]

PUBLISHED_DRIFT = 5.82  # km a frame: Wikle, Zammit-Mangion and Cressie (2019), Lab 5.2


def _study(module: Any) -> Work:
    return lambda engine: module.run(seed=1, engine=engine, progress=False)


def _fit(model: Any) -> Work:
    return lambda engine: model.fit(seed=1, engine=engine, progress=False)


def _sturgeon_model() -> Any:
    return sturgeon._model(sturgeon.tracking(), 2)


@case("fem-1d", seconds=180, megabytes=1500)
def line(every: int) -> Work:
    return _study(fem_1d) if every == 1 else _fit(fem_1d.experiment(times=10)[0])


@case("fem-2d", seconds=480, megabytes=1500)
def plane(every: int) -> Work:
    return _study(fem_2d) if every == 1 else _fit(fem_2d.experiment(times=5))


case("sturgeon")(lambda every: _study(sturgeon) if every == 1 else _fit(thinned(_sturgeon_model(), every)))
case("uvas")(lambda every: _fit(thinned(uvas.creek(), every)))


def _gradient_milliseconds(model: Any, engine: str) -> float:
    with model._open(Options(engine=engine)) as stan:
        points = np.tile(stan.unconstrain(model._initial_values()[0]), (10, 1))
        stan.gradient(points[0])
        started = time.perf_counter()
        stan.gradients(points)
        return 1000 * (time.perf_counter() - started) / len(points)


@experiment("fem-steps")
def steps() -> Work:
    """The cost of a gradient as the series grows."""
    models = {f"1-D, {times} times: ms": fem_1d.experiment(times)[0] for times in (101, 202, 404)}
    models |= {f"2-D, {times} times: ms": fem_2d.experiment(times) for times in (50, 100, 200)}
    return lambda engine: {name: _gradient_milliseconds(model, engine) for name, model in models.items()}


def _quick_summary(model: Any, engine: str) -> pd.DataFrame:
    """From 4,000 Laplace draws. Checking the approximation would triple the time, and fem-2d does it."""
    options = Options("laplace", engine, draws=4000)
    with model._open(options) as stan:
        run = run_laplace(stan, model._approximate(stan, options), options, checked=0)
    run.notes |= model._provenance(options)
    return model._make_fit(run).summary().loc[list(fem_2d.TRUTH)]


def _replicate(seed: int, engine: str) -> pd.DataFrame:
    return _quick_summary(fem_2d.experiment(seed=seed), engine)


@experiment("fem-2d-coverage")
def coverage() -> Work:
    """The 2-D experiment with the seeds 1 to 200."""
    truth = pd.Series(fem_2d.TRUTH)

    def scores(summaries: list[pd.DataFrame]) -> pd.DataFrame:
        errors = pd.DataFrame([(table["estimate"] - truth) / table["sd"] for table in summaries])
        covered = sum(truth.between(table["lower"], table["upper"]) for table in summaries)
        return pd.DataFrame({"covered": covered, "mean error in sd": errors.mean(), "its spread": errors.std()})

    def work(engine: str) -> Study:
        with loky.ProcessPoolExecutor(env={"OPENBLAS_NUM_THREADS": "1"}) as pool:
            summaries = list(pool.map(_replicate, range(1, 201), repeat(engine)))
        tables = {f"Of the first {count}": scores(summaries[:count]) for count in (20, 200)}
        return Study("Coverage of 95% intervals", "simulated at the published values", tables)

    return work


@experiment("fem-2d-known-start")
def known_start() -> Work:
    """How far the estimates move if the program is told the true first field, for the seeds 1 to 12."""

    def shift(model: Any, engine: str) -> pd.Series:
        with tempfile.TemporaryDirectory() as folder:
            path = model.export_stan(folder)
            program = path.read_text().replace("\ndata {", "\ndata {\n  vector[90] first;")
            program = program.replace("rep_vector(prior_initial_field[1], K)", "first")
            path.write_text(program.replace("square(prior_initial_field[2])", "1e-6"))
            told = model._rebuild(stan_file=path, extra_data={"first": fem_2d.mound(model.mesh)})
        usual = _quick_summary(model, engine)
        return (_quick_summary(told, engine)["estimate"] - usual["estimate"]) / usual["sd"]

    def work(engine: str) -> Study:
        shifts = pd.DataFrame([shift(fem_2d.experiment(seed=seed), engine) for seed in range(1, 13)])
        tables = {"Shift in posterior sds": shifts.agg(["mean", "sem"]).T}
        return Study("The pull of the first field's prior", "simulated at the published values", tables)

    return work


@case("fem-radar")
def radar(every: int) -> Work:
    """Frames 1 to 10, on a mesh with half the pixels' resolution; then frames 11 and 12 are forecast."""
    frames = pse.datasets.load("radar").frames
    past, future = frames[frames["frame"] <= 10], frames[frames["frame"] > 10]
    past, (across, along) = past[::every], np.round(np.array([14, 20]) / every**0.5).astype(int)
    mesh = pse.Mesh.rectangle(np.linspace(1.25, 68.75, across), np.linspace(1.25, 98.75, along))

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
