"""Cases register themselves here, and each is measured in a process of its own."""

import resource
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import pystaneco as pse
from benchmarks.costs import Costs, described


@dataclass(frozen=True)
class Case:
    prepare: Callable[[], Callable[[str], Any]]
    seconds: float | None
    megabytes: float | None


CASES: dict[str, Case] = {}


def case(name: str, seconds: float | None = None, megabytes: float | None = None) -> Callable[[Any], Any]:
    """Register a job to time, with its targets, and the same on a tenth of its data as `name-tenth`.

    The function is given 1 or 10, prepares one in so many of the data, and returns the work. The work takes the
    engine's name. It returns a fit, or a study (which is printed), or a dict of figures.
    """

    def register(prepare: Any) -> Any:
        CASES[name] = Case(partial(prepare, 1), seconds, megabytes)
        CASES[f"{name}-tenth"] = Case(partial(prepare, 10), None, None)
        return prepare

    return register


def experiment(name: str) -> Callable[[Any], Any]:
    """Register work whose figures are wanted in place of its time: a coverage, or a cost at sizes of its own."""

    def register(prepare: Any) -> Any:
        CASES[name] = Case(prepare, None, None)
        return prepare

    return register


def thinned(model: Any, every: int) -> Any:
    """The model of one row in `every`. As for a fold, it may keep the others' places and times."""
    return model if every == 1 else model._train_on(np.arange(len(model.data)) % every == 0)


def measure(name: str, engine: str) -> str:
    """Run a case in this process, and describe it as a row of a Markdown table."""
    target = CASES[name]
    work = target.prepare()
    warnings.simplefilter("ignore", pse.FitWarning)  # the row reports problems
    started = time.perf_counter()
    with Costs() as costs:
        result = work(engine)
    seconds = time.perf_counter() - started
    peak = max(resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    fits = [result] if isinstance(result, pse.Fit) else list(getattr(result, "fits", {}).values())
    if hasattr(result, "fits"):
        print(result, file=sys.stderr)
    notes = [f"{key} {value:.4g}" for key, value in result.items()] if isinstance(result, dict) else []
    notes += [problem for fit in fits for problem in fit.diagnose().problems]
    cells = [name, _against(seconds, target.seconds), _against(megabytes, target.megabytes)]
    return "| " + " | ".join([*cells, *_mixing(fits, seconds), described(costs, fits), "; ".join(notes)]) + " |"


def _against(value: float, target: float | None) -> str:
    text = f"{value:.2f}" if value < 10 else f"{value:,.0f}"
    return text if target is None else f"{text} ({'target' if value <= target else 'MISSES'} {target:,g})"


def _mixing(fits: list[Any], seconds: float) -> list[str]:
    tables = [fit.summary() for fit in fits if fit._has_chains]
    if not tables:
        return ["", "", ""]
    effective = min(table["ess_bulk"].min() for table in tables)
    return [f"{effective:,.0f}", f"{effective / seconds:.3g}", f"{max(t['r_hat'].max() for t in tables):.3f}"]
