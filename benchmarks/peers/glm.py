"""Presences and counts with a spatial field, by Laplace's method.

Each tool has its own kind of field, so their likelihoods differ. They are held together by the slope, and by how near
they come to the true means of held-out sites.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.peers.exchange import Result, Task
from benchmarks.peers.race import installed, race
from pystaneco.limits import available_cores
from tests.spatial_glm.trawls import respond

HEADER = ["Problem", "Tool", "Fit s", "Peak MB", "Slope (se)", "Error of the means", "Top costs", "Answers", "Our lead"]
PROBLEMS = {
    f"{label}-{sites}": (family, sites)
    for label, family in (("presences", "binomial"), ("overdispersed", "negative_binomial"))
    for sites in (200, 20_000)
}
_HELD_OUT = 1000
_MOST_SECONDS = 300
_MOST_FOR_SPMODEL = 2000  # sites: at 20,000 it takes over 20 GB


def survey(family: str, sites: int) -> pd.DataFrame:
    """A 100 by 100 region. The field is Matérn, with smoothness 1, variance 1 and range 30, from 2,000 random waves."""
    rng = np.random.default_rng(1)
    waves = rng.standard_normal((2000, 2)) / np.sqrt(rng.chisquare(2, (2000, 1))) * np.sqrt(8) / 30
    phases, points, depth = rng.uniform(0, 2 * np.pi, 2000), rng.uniform(0, 100, (sites, 2)), rng.normal(size=sites)
    field = np.concatenate([np.cos(part @ waves.T + phases).sum(axis=1) for part in np.array_split(points, 40)])
    eta = 0.5 + 0.5 * depth + field * np.sqrt(2 / 2000)
    table = pd.DataFrame(points, columns=["x", "y"]).assign(depth=depth, value=respond(family, eta, rng))
    return table.assign(truth=expit(eta) if family == "binomial" else np.exp(eta))


def _error(result: Result, truth: pd.Series, family: str) -> float:
    """The root mean squared error, on the link's scale."""
    means = np.array([result.values["mean"], truth])
    return float(np.sqrt(np.mean(np.diff(np.log(means / (1 - means) if family == "binomial" else means), axis=0) ** 2)))


def rows(name: str, tools: list[str], small: bool, folder: Path) -> Iterator[list[str]]:
    family, sites = PROBLEMS[name]
    table, ours = survey(family, (max(100, sites // 10) if small else sites) + _HELD_OUT), None
    table[_HELD_OUT:].to_csv(folder / "fitted.csv", index=False)
    table[:_HELD_OUT].to_csv(folder / "new.csv", index=False)
    for tool in ["pystaneco", *(peer for peer in ("gpboost", "spmodel") if peer in tools)]:
        if tool == "spmodel" and len(table) - _HELD_OUT > _MOST_FOR_SPMODEL:
            continue
        task = Task(name, small, {"tool": tool, "family": family})
        if not (
            result := installed(tool) and race("run_kriged", task, folder / tool, available_cores(), _MOST_SECONDS)
        ):
            yield [name, tool, *[""] * 5, "FAILED" if installed(tool) else "missing", ""]
            continue
        lead, memory = f"{result.seconds / ours.seconds:.3g}" if ours else "", f"{result.megabytes:,.0f}"
        if not result.values:
            yield [name, tool, f"over {_MOST_SECONDS}", memory, *[""] * 3, "stopped", lead and f"over {lead}"]
            continue
        (slope, se), error = result.values["slope"], _error(result, table["truth"][:_HELD_OUT], family)
        figures, answers = [f"{result.seconds:.2f}", memory, f"{slope:.3f} ({se:.3f})", f"{error:.3f}"], ""
        if ours:
            apart = abs(slope - ours.values["slope"][0]) / ours.values["slope"][1]
            excess = _error(ours, table["truth"][:_HELD_OUT], family) / error - 1
            answers = f"{'agrees' if apart < 1 else 'DISAGREES'} ({apart:.1f}, {excess:+.0%})"
        yield [name, tool, *figures, result.costs, answers, lead if answers.startswith("agrees") else ""]
        ours = result if tool == "pystaneco" else ours
