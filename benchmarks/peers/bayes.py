"""The Bayesian problems' rows of the table."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.beside import rounded
from benchmarks.peers.exchange import Result, Task
from benchmarks.peers.problems import PROBLEMS
from benchmarks.peers.race import installed, race
from benchmarks.peers.scores import describe, verdict

HEADER = [
    *("Problem", "Tool", "Compile s", "Fit s", "Peak MB", "Least ESS", "Worst R-hat", "Divergent", "ESS/s"),
    *("Top costs", "Answers", "Our lead"),
]
TARGETS = {"jags": 10, "pymc": 3}
JAGS_SECONDS = (120, 90)  # roughly, at full size and small


def rows(name: str, tools: list[str], small: bool, folder: Path) -> Iterator[list[str]]:
    problem = PROBLEMS[name]
    np.savez(folder / "inputs.npz", **problem.inputs(problem.build(small)))
    settings = {key: getattr(problem, key) for key in ("peer_model", "variables", "draws", "tune")}
    settings["jags_seconds"] = JAGS_SECONDS[small]
    ours = our_rate = None
    for tool in ["pystaneco", *(peer for peer in problem.peers if peer.partition("-")[0] in tools)]:
        package = tool.partition("-")[0]
        if not installed(package):
            yield [name, tool, *[""] * 8, "missing", ""]
        elif not (result := race(f"run_{package}", Task(name, small, settings | {"tool": tool}), folder / tool)):
            yield [name, tool, *[""] * 8, "FAILED", ""]
        else:
            table = describe(result.values)
            rate, result_cells = table["ess_bulk"].min() / result.seconds, ["", ""]
            if tool == "pystaneco":
                ours, our_rate = table, rate
            elif ours is not None:
                answers = verdict(ours, table)
                result_cells = [answers, "" if "DISAGREES" in answers else _lead(our_rate / rate, TARGETS[package])]
            mixing = [f"{table['ess_bulk'].min():,.0f}", f"{table['r_hat'].max():.2f}", f"{result.divergences}"]
            yield [name, tool, *_spent(result), *mixing, rounded(rate), result.costs, *result_cells]


def _spent(result: Result) -> list[str]:
    return [f"{result.compile_seconds:.1f}", f"{result.seconds:.1f}", f"{result.megabytes:,.0f}"]


def _lead(ratio: float, target: int) -> str:
    text = f"{ratio:.1f}" if ratio < 20 else f"{ratio:,.0f}"
    return text if ratio >= target else f"{text} (misses {target})"
