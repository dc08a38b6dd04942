"""Fit a case by both methods, and judge it."""

import re
import signal
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pystaneco as pse
from tests.support import contract, nudged

METHODS = ("laplace", "nuts")
COVERING = 0.998
"""Every true value must lie in this central interval. With ten parameters, 2% of sound fits still miss one."""
SLOWEST = 10
"""Times the model's median."""
_GIVE_UP_SECONDS = 240


@dataclass(frozen=True)
class Case:
    name: str
    build: Callable[[], Any]
    """Makes the model of simulated data."""
    truth: Mapping[str, float | tuple[float, float]] = field(default_factory=dict)
    """By label. A value on a boundary, such as a variance of zero, is a range that the interval must reach."""
    cause: str | None = None
    """A pattern for the warning or error that names what is awkward here, if the truth cannot be recovered."""


def nudged_cases(folder: str, copies: int = 3) -> list[Case]:
    """The contract tests' data, changed in their last bits. Each must find the medians of the unchanged data."""
    tests = contract(folder)

    def build(seed: int) -> Any:
        table = tests.table()
        return tests.build(table.assign(**{name: nudged(table[name], seed) for name in table.select_dtypes("float64")}))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pse.FitWarning)
        fit = tests.build(tests.table()).fit(seed=0, progress=False, engine="embedded")
    truth = {label: float(np.median(draws)) for label, draws in fit._labelled.items()}
    return [Case(f"nudged-{seed}", partial(build, seed), truth) for seed in range(1, copies + 1)]


@contextmanager
def _time_limit() -> Iterator[None]:
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGPROF, lambda *_: signal.raise_signal(signal.SIGINT))
    signal.setitimer(signal.ITIMER_PROF, _GIVE_UP_SECONDS)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


def attempt(case: Case, method: str, seed: int = 1, **options: Any) -> dict[str, Any]:
    """One fit: its CPU time, what it said, which true values it missed, and whether that is sound."""
    started, fit, said = time.process_time(), None, []
    with warnings.catch_warnings(record=True) as caught, _time_limit():
        warnings.simplefilter("always")
        try:
            fit = case.build().fit(method, seed=seed, engine="embedded", cores=1, progress=False, **options)
        except (pse.InputError, pse.EngineError) as error:
            said.append(str(error))
        except KeyboardInterrupt:
            if time.process_time() - started < 0.9 * _GIVE_UP_SECONDS:
                raise
            said.append("It did not end.")
    seconds = time.process_time() - started
    said += [str(each.message) for each in caught if issubclass(each.category, pse.FitWarning | pse.InputWarning)]
    warned, said = bool(said), said + (fit.diagnose().remarks if fit else [])
    missed = _missed(fit, case.truth, COVERING) if fit else ["no fit"]
    named = bool(case.cause and re.search(case.cause, " ".join(said)))
    return {
        "case": case.name,
        "method": method,
        "seconds": seconds,
        "sound": named or (bool(case.truth) and not missed),
        "warned": warned,
        "missed": ", ".join(missed),
        "values": len(case.truth) if fit else 0,
        "outside_95": len(_missed(fit, case.truth, 0.95)) if fit else 0,
        "said": " ".join(" ".join(said).split()),
    }


def _missed(fit: Any, truth: Mapping[str, Any], level: float) -> list[str]:
    table = fit.summary(level)
    slack = 1e-9 * table["estimate"].abs()
    lower, upper = table["lower"] - slack, table["upper"] + slack
    return [label for label, at in truth.items() if not (lower[label] <= np.max(at) and np.min(at) <= upper[label])]


def judged(attempts: pd.DataFrame) -> pd.DataFrame:
    """For each case of one model: its time by both methods together, and whether it passes."""
    cases = attempts.groupby("case", sort=False).agg(seconds=("seconds", "sum"), sound=("sound", "all"))
    return cases.assign(passes=cases["sound"] & (cases["seconds"] <= SLOWEST * cases["seconds"].median()))
