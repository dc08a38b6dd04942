"""Whether two samplers found the same posterior, and how efficiently."""

from typing import Any

import numpy as np
import pandas as pd

from pystaneco.core.diagnostics import convergence
from pystaneco.core.summaries import elements

MOST_ERRORS = 4.5
CONVERGED_R_HAT = 1.1
CONVERGED_ESS = 50


def describe(draws: dict[str, Any]) -> pd.DataFrame:
    """The mean, sd, effective draws and R-hat of each element that is not a constant."""
    labelled = {label: x for name, values in draws.items() for label, x in elements(name, values).items()}
    labelled = {label: x for label, x in labelled.items() if np.ptp(x) > 1e-12}
    moments = {label: {"mean": x.mean(), "sd": x.std()} for label, x in labelled.items()}
    return pd.DataFrame(moments).T.join(convergence(labelled))


def converged(table: pd.DataFrame) -> bool:
    """Without this there is no Monte Carlo error to judge by: one stuck parameter holds the others astray."""
    return bool(table["r_hat"].max() <= CONVERGED_R_HAT and table["ess_bulk"].min() >= CONVERGED_ESS)


def discrepancy(ours: pd.DataFrame, theirs: pd.DataFrame) -> float:
    """The largest difference of means or of sds, in Monte Carlo standard errors.

    The error of a log sd is taken as sqrt(2 / tail ESS), which allows for tails as heavy as an exponential's.
    """
    if set(ours.index) != set(theirs.index):
        raise ValueError(f"The parameters differ: {sorted(set(ours.index) ^ set(theirs.index))}")
    error = np.sqrt(ours["sd"] ** 2 / ours["ess_bulk"] + theirs["sd"] ** 2 / theirs["ess_bulk"])
    shifts = (ours["mean"] - theirs["mean"]) / error
    widths = np.log(ours["sd"] / theirs["sd"]) / np.sqrt(2 / ours["ess_tail"] + 2 / theirs["ess_tail"])
    return float(np.abs([*shifts, *widths]).max())


def verdict(ours: pd.DataFrame, theirs: pd.DataFrame) -> str:
    worst = discrepancy(ours, theirs)
    if not converged(theirs):
        return "not converged"
    return f"{'DISAGREES' if worst > MOST_ERRORS else 'agrees'} ({worst:.1f})"
