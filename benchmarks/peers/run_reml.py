"""One tool's side of a REML problem. Its estimates are the coefficients, range, partial sill and -2 log likelihood."""

import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.costs import Costs
from benchmarks.peers.exchange import Result, Task


def _pystaneco(pse: Any, table: pd.DataFrame, method: str) -> list[float]:
    terms = list(table.filter(like="term"))
    groups = {"random": ["sample", "duplicate"], "partition": "year"} if "year" in table else {}
    model = pse.SpatialLinear(f"value ~ 0 + {' + '.join(terms)}", table, coords=("x", "y"), **groups)
    fit = model.fit(method, engine="embedded", progress=False)
    return [*fit.summary().loc[[*terms, "range", "partial_sill"], "estimate"], fit.criteria()["minus2loglik"]]


def _gpboost(gpboost: Any, table: pd.DataFrame, method: str) -> list[float]:
    groups = {"group_data": table[["sample", "duplicate"]], "cluster_ids": table["year"]} if "year" in table else {}
    model = gpboost.GPModel(gp_coords=table[["x", "y"]], cov_function="exponential", **groups)
    model.fit(table["value"], table.filter(like="term"))
    sill, reach = np.asarray(model.get_cov_pars(std_err=True))[0, -2:]  # our time includes standard errors too
    return [*np.asarray(model.get_coef(std_err=True))[0], reach, sill, 2 * model.get_current_neg_log_likelihood()]


def repeat(work: Callable[[], Any], tool: str) -> tuple[Any, list[float], str]:
    """Five times, or for 5 seconds, as reml.R does. Gives the last result, the times, and our top costs."""
    seconds: list[float] = []
    with Costs() if tool == "pystaneco" else nullcontext("") as costs:
        while len(seconds) < 5 and sum(seconds) < 5:
            started = time.perf_counter()
            estimates = work()
            seconds.append(time.perf_counter() - started)
    return estimates, seconds, str(costs)


def main(folder: Path) -> None:
    task, data = Task.read(folder), folder.parent / "inputs.csv"
    tool, method = task.settings["tool"], task.settings["method"]
    costs = ""
    if tool in ("nlme", "spmodel"):
        script, output = Path(__file__).with_name("reml.R"), folder / "output.txt"
        subprocess.run(["Rscript", script, tool, task.problem.partition("-")[0], data, output, method], check=True)
        estimates, seconds = (np.array(line.split(), dtype=float) for line in output.read_text().splitlines())
    else:
        fit = _pystaneco if tool == "pystaneco" else _gpboost
        estimates, seconds, costs = repeat(partial(fit, import_module(tool), pd.read_csv(data), method), tool)
    typical = float(np.median(seconds))
    Result(max(0.0, seconds[0] - typical), typical, {"estimates": estimates}, costs=costs).write(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
