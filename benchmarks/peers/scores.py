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
    """The draws, effective draws and R-hat of each element that is not a constant."""
    labelled = {label: x for name, values in draws.items() for label, x in elements(name, values).items()}
    labelled = {label: x for label, x in labelled.items() if np.ptp(x) > 1e-12}
    return convergence(labelled).assign(draws=[x.ravel() for x in labelled.values()])


def converged(table: pd.DataFrame) -> bool:
    """Without this there is no Monte Carlo error to judge by: one stuck parameter holds the others astray."""
    return bool(table["r_hat"].max() <= CONVERGED_R_HAT and table["ess_bulk"].min() >= CONVERGED_ESS)


def discrepancy(ours: pd.DataFrame, theirs: pd.DataFrame) -> float:
    """The largest difference, in Monte Carlo standard errors, of the means or of the shares below the outer deciles.

    Unlike a standard deviation, a share has a known error however heavy the tails are. The deciles are of both
    samples together: one sample's own would skew the difference, and give several times the false alarms.
    """
    if set(ours.index) != set(theirs.index):
        raise ValueError(f"The parameters differ: {sorted(set(ours.index) ^ set(theirs.index))}")
    errors = []
    for label in ours.index:
        both = ours.loc[label], theirs.loc[label]
        mine, other = (row["draws"] for row in both)
        errors.append((mine.mean() - other.mean()) / np.sqrt(sum(row["draws"].var() / row["ess_bulk"] for row in both)))
        error = np.sqrt(0.1 * 0.9 * sum(1 / min(row["ess_bulk"], row["ess_tail"]) for row in both))
        deciles = np.quantile(np.append(mine, other), (0.1, 0.9))
        errors += [(np.mean(mine < decile) - np.mean(other < decile)) / error for decile in deciles]
    return float(np.abs(errors).max())


def verdict(ours: pd.DataFrame, theirs: pd.DataFrame) -> str:
    worst = discrepancy(ours, theirs)
    if not converged(theirs):
        return "not converged"
    return f"{'DISAGREES' if worst > MOST_ERRORS else 'agrees'} ({worst:.1f})"
