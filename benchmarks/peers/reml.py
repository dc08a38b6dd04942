"""The REML problems, and their rows of the table. GPBoost has no REML, so it is raced by maximum likelihood."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cases.spatial_linear import simulated_survey
from benchmarks.peers.exchange import Result, Task
from benchmarks.peers.race import installed, race
from pystaneco.limits import available_cores
from pystaneco.studies.moss import moss_model

HEADER = ["Problem", "Method", "Tool", "First call's extra s", "Fit s", "Peak MB", "Top costs", "Answers", "Our lead"]
PEERS = {"reml": ("nlme", "spmodel"), "ml": ("gpboost", "spmodel")}


def _moss(small: bool) -> pd.DataFrame:
    model = moss_model()
    table = model.data.assign(value=np.log(model.data["Pb"]))
    table["duplicate"] = table["sample"] + "-" + table["field_dup"].astype(str)
    terms = pd.DataFrame(model._survey.design.matrix(table), table.index).add_prefix("term")
    return table[["value", "x", "y", "year", "sample", "duplicate"]].join(terms)[:: 3 if small else 1]


def _survey(sites: int, small: bool) -> pd.DataFrame:
    table = simulated_survey(max(sites, 1000)).rename(columns={"depth": "term1"}).assign(term0=1.0)
    return table[: max(100, sites // 10) if small else sites]


PROBLEMS = {"moss": _moss} | {f"survey-{sites}": partial(_survey, sites) for sites in (200, 1000, 2000)}


def verdict(ours: Result, theirs: Result) -> str:
    """The likelihoods must match closely. A flat peak leaves the estimates a little more room.

    A peer that stops within one standard error of the peak is named so: going on could only cost it more time.
    """
    mine, other = ours.values["estimates"], theirs.values["estimates"]
    gap, apart = other[-1] - mine[-1], np.abs(other[:-1] / mine[:-1] - 1).max()
    word = "agrees" if abs(gap) < 0.05 and apart < 0.05 else "stops short" if 0 < gap < 1 else "DISAGREES"
    return f"{word} ({gap:+.3f}, {apart:.1%})"


def rows(name: str, tools: list[str], small: bool, folder: Path) -> Iterator[list[str]]:
    PROBLEMS[name](small).to_csv(folder / "inputs.csv", index=False)
    for method, peers in PEERS.items():
        ours = None
        for tool in ["pystaneco", *(peer for peer in peers if peer in tools)]:
            if (name, tool) == ("survey-2000", "nlme"):
                continue  # it needs over a minute
            task, start = Task(name, small, {"tool": tool, "method": method}), [name, method.upper(), tool]
            if not installed(tool):
                yield [*start, *[""] * 4, "missing", ""]
            elif not (result := race("run_reml", task, folder / f"{tool}-{method}", available_cores())):
                yield [*start, *[""] * 4, "FAILED", ""]
            else:
                answers = verdict(ours, result) if ours else ""
                lead = f"{result.seconds / ours.seconds:.3g}" if ours and not answers.startswith("DISAGREES") else ""
                figures = [f"{result.compile_seconds:.2f}", f"{result.seconds:.2f}", f"{result.megabytes:,.0f}"]
                yield [*start, *figures, result.costs, answers, lead]
                ours = result if tool == "pystaneco" else ours
