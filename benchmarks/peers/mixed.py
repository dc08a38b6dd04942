"""Counts with random effects, by Laplace's method. We give a posterior's mean, and glmmTMB the likelihood's peak."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import pystaneco as pse
from benchmarks.peers.exchange import Result, Task
from benchmarks.peers.race import installed, race
from pystaneco.limits import available_cores

HEADER = ["Problem", "Tool", "First call's extra s", "Fit s", "Peak MB", "Top costs", "Answers", "Our lead"]


def _counts(name: str, *columns: str) -> pd.DataFrame:
    return pse.datasets.load(name).counts[["count", *columns]].dropna()


PROBLEMS = {"salamanders": ("salamanders", "mined", "site"), "wrens": ("wren", "year", "route")}


def verdict(ours: Result, theirs: Result) -> str:
    """Coefficients must be within a standard error, and the peer's variances and shape inside our 95% intervals."""
    apart = np.max(np.abs(ours.values["coefficients"] - theirs.values["coefficients"]) / theirs.values["errors"])
    inside = (ours.values["lower"] < theirs.values["scales"]) & (theirs.values["scales"] < ours.values["upper"])
    return f"{'agrees' if apart < 1 and inside.all() else 'DISAGREES'} ({apart:.2f}, {inside.sum()} of {inside.size})"


def rows(name: str, tools: list[str], small: bool, folder: Path) -> Iterator[list[str]]:
    """Both surveys are small already."""
    _counts(*PROBLEMS[name]).to_csv(folder / "inputs.csv", index=False)
    ours = None
    for tool in ["pystaneco", *["glmmTMB"] * ("glmmTMB" in tools)]:
        task = Task(name, small, {"tool": tool})
        if not (result := installed(tool) and race("run_mixed", task, folder / tool, available_cores())):
            yield [name, tool, *[""] * 4, "FAILED" if installed(tool) else "missing", ""]
            continue
        answers = verdict(ours, result) if ours else ""
        lead = f"{result.seconds / ours.seconds:.3g}" if ours and answers.startswith("agrees") else ""
        figures = [f"{result.compile_seconds:.2f}", f"{result.seconds:.2f}", f"{result.megabytes:,.0f}"]
        yield [name, tool, *figures, result.costs, answers, lead]
        ours = result
