"""Large surveys by nearest neighbours: fitted by maximum likelihood, and kriged at as many new sites."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import stats

from benchmarks.cases.spatial_linear import simulated_survey
from benchmarks.peers.exchange import Task
from benchmarks.peers.race import installed, race
from pystaneco.limits import available_cores

HEADER = ["Problem", "Tool", "Fit s", "Kriging s", "Peak MB", "RMSE", "Log score", "Top costs", "Answers", "Our lead"]
PROBLEMS = {"neighbours-20000": 20_000, "neighbours-200000": 200_000}


def rows(name: str, tools: list[str], small: bool, folder: Path) -> Iterator[list[str]]:
    """Two tools are equally accurate within 0.5% in RMSE and 0.005 in log score."""
    sites, ours = PROBLEMS[name] // (10 if small else 1), None
    table = simulated_survey(2 * sites)
    table[:sites].to_csv(folder / "fitted.csv", index=False)
    table[sites:].to_csv(folder / "new.csv", index=False)
    for tool in ["pystaneco", *{"gpboost"} & set(tools)]:
        task = Task(name, small, {"tool": tool, "family": "normal"})
        if not (result := installed(tool) and race("run_kriged", task, folder / tool, available_cores())):
            yield [name, tool, *[""] * 6, "FAILED" if installed(tool) else "missing", ""]
            continue
        error, kriging = table["value"][sites:].to_numpy() - result.values["mean"], result.values["predict_seconds"]
        rmse, score = np.sqrt(np.mean(error**2)), stats.norm.logpdf(error, 0, result.values["variance"] ** 0.5).mean()
        figures = [f"{result.seconds:.1f}", f"{kriging:.1f}", f"{result.megabytes:,.0f}", f"{rmse:.4f}", f"{score:.4f}"]
        figures.append(result.costs)
        if tool == "pystaneco":
            ours = rmse, score, result.seconds + kriging
        if tool == "pystaneco" or not ours:
            yield [name, tool, *figures, "", ""]
        elif abs(rmse / ours[0] - 1) < 0.005 and abs(score - ours[1]) < 0.005:
            yield [name, tool, *figures, "agrees", f"{(result.seconds + kriging) / ours[2]:.3g}"]
        else:
            yield [name, tool, *figures, "DISAGREES", ""]
