"""One tool's side of a survey that is fitted and then predicts held-out sites: its slope, and their means."""

import subprocess
import sys
import time
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.peers.exchange import Result, Task
from benchmarks.peers.run_reml import repeat

NEIGHBOURS = 15
_MOST_EXACT = 1000
_LIKELIHOODS = {"normal": "gaussian", "binomial": "bernoulli_logit", "negative_binomial": "negative_binomial"}


def _pystaneco(pse: Any, table: pd.DataFrame, family: str) -> tuple[Any, Any]:
    """The slope with its standard error, and a function that predicts. That gives variances for normal data."""
    if family == "normal":
        model, method = pse.SpatialLinear("value ~ depth", table, ("x", "y"), neighbours=NEIGHBOURS), "ml"
    else:
        model, method = pse.SpatialGLM("value ~ depth", table, ("x", "y"), family), "laplace"
    fit = model.fit(method, seed=1, engine="embedded", progress=False)

    def predict(new: pd.DataFrame) -> dict[str, Any]:
        found = fit.predict(new, "observation" if family == "normal" else "mean")
        return {"mean": found["estimate"], "variance": found["sd"] ** 2}

    return fit.summary().loc["depth", ["estimate", "sd"]], predict


def _gpboost(gpboost: Any, table: pd.DataFrame, family: str) -> tuple[Any, Any]:
    """Its Matérn of smoothness 1.5 is the nearest to SpatialGLM's that needs no Bessel function."""
    near = {"gp_approx": "vecchia", "num_neighbors": NEIGHBOURS} if len(table) > _MOST_EXACT else {}
    field = {"cov_function": "exponential"} if family == "normal" else {"cov_function": "matern", "cov_fct_shape": 1.5}
    model = gpboost.GPModel(likelihood=_LIKELIHOODS[family], gp_coords=table[["x", "y"]], **field, **near)
    model.fit(table["value"], table[["depth"]].assign(one=1.0))
    model.get_cov_pars(std_err=family == "normal")

    def predict(new: pd.DataFrame) -> dict[str, Any]:
        terms = new[["depth"]].assign(one=1.0)
        found = model.predict(gp_coords_pred=new[["x", "y"]], X_pred=terms, predict_var=True)
        return {"mean": found["mu"], "variance": found["var"]}

    return np.asarray(model.get_coef(std_err=True))[:, 0], predict


def _spmodel(folder: Path, family: str) -> Result:
    script, output = Path(__file__).with_name("spglm.R"), folder / "output.txt"
    subprocess.run(["Rscript", script, family, folder.parent, output], check=True)
    seconds, slope, mean = (np.array(line.split(), dtype=float) for line in output.read_text().splitlines())
    return Result(0, float(np.median(seconds)), {"slope": slope, "mean": mean})


def main(folder: Path) -> None:
    settings = Task.read(folder).settings
    tool, family = settings["tool"], settings["family"]
    if tool == "spmodel":
        return _spmodel(folder, family).write(folder)
    table, new = (pd.read_csv(folder.parent / f"{name}.csv") for name in ("fitted", "new"))
    fit = _pystaneco if tool == "pystaneco" else _gpboost
    (slope, predict), seconds, costs = repeat(partial(fit, import_module(tool), table, family), tool)
    started = time.perf_counter()
    values = predict(new) | {"slope": np.asarray(slope, dtype=float)}
    values["predict_seconds"] = time.perf_counter() - started
    return Result(0, float(np.median(seconds)), values, costs=costs).write(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
