"""Whether two samplers found the same posterior, and how efficiently."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.core.diagnostics import convergence
from pystaneco.core.summaries import elements

MOST_ERRORS = 4.5
CONVERGED_R_HAT = 1.05
CONVERGED_ESS = 50


def describe(draws: dict[str, Any]) -> pd.DataFrame:
    """The mean, sd, effective draws and R-hat of each element that is not a constant."""
    labelled = {label: x for name, values in draws.items() for label, x in elements(name, values).items()}
    labelled = {label: x for label, x in labelled.items() if np.ptp(x) > 1e-12}
    moments = {label: {"mean": x.mean(), "sd": x.std()} for label, x in labelled.items()}
    return pd.DataFrame(moments).T.join(convergence(labelled))


@dataclass(frozen=True)
class Agreement:
    compared: int
    parameters: int
    worst: float
    """The largest difference of means or of sds, in Monte Carlo standard errors."""

    @property
    def refuted(self) -> bool:
        return self.worst > MOST_ERRORS

    def __str__(self) -> str:
        if not self.compared:
            return "none converged"
        return f"{'DISAGREES' if self.refuted else 'agrees'} on {self.compared} of {self.parameters} ({self.worst:.1f})"


def agreement(ours: pd.DataFrame, theirs: pd.DataFrame) -> Agreement:
    """Only parameters on which the peer has converged have a Monte Carlo error to be judged by.

    The error of a log sd is taken as sqrt(2 / tail ESS), which allows for tails as heavy as an exponential's.
    """
    if set(ours.index) != set(theirs.index):
        raise ValueError(f"The parameters differ: {sorted(set(ours.index) ^ set(theirs.index))}")
    theirs = theirs[(theirs["r_hat"] <= CONVERGED_R_HAT) & (theirs["ess_bulk"] >= CONVERGED_ESS)]
    mine = ours.loc[theirs.index]
    error = np.sqrt(mine["sd"] ** 2 / mine["ess_bulk"] + theirs["sd"] ** 2 / theirs["ess_bulk"])
    shifts = (mine["mean"] - theirs["mean"]) / error
    widths = np.log(mine["sd"] / theirs["sd"]) / np.sqrt(2 / mine["ess_tail"] + 2 / theirs["ess_tail"])
    return Agreement(len(theirs), len(ours), float(np.abs([0, *shifts, *widths]).max()))
