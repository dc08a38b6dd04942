"""Whether a fit can be trusted, and what to try if not."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pystaneco.arrays import Array
from pystaneco.inputs.checks import listing

_ROUNDING = 1e-14  # as in the diagonal of a correlation matrix that is computed from its factor
MAX_R_HAT = 1.01
MIN_ESS = 400
MAX_PARETO_K = 0.7


@dataclass(frozen=True)
class Diagnosis:
    """The problems of a fit, each with what to try."""

    problems: list[str]
    remarks: list[str] = field(default_factory=list)
    """What is worth knowing, but is no reason for doubt."""

    @property
    def ok(self) -> bool:
        return not self.problems

    def __str__(self) -> str:
        problems = [f"- {problem}" for problem in self.problems] or ["No problems found."]
        return "\n".join(problems + [f"Note: {remark}" for remark in self.remarks])


def convergence(parameters: Mapping[str, Array], tails: bool = True) -> pd.DataFrame:
    """Effective sample sizes and R-hat of (chain, draw) arrays by label; NaN for a constant."""
    from arviz_stats.base import array_stats

    rows = {}
    for label, draws in parameters.items():
        rows[label] = [np.nan] * 3
        if draws.shape[1] >= 8 and np.isfinite(draws).all() and np.ptp(draws) > _ROUNDING * np.abs(draws).max():
            half = draws.shape[1] // 2
            several = draws if len(draws) > 1 else draws[0, : 2 * half].reshape(2, half)
            with np.errstate(all="ignore"):
                tail = array_stats.ess(draws, method="tail", prob=(0.05, 0.95)) if tails else np.nan
                rows[label] = [float(array_stats.ess(draws)), float(tail), float(array_stats.rhat(several))]
    return pd.DataFrame.from_dict(rows, orient="index", columns=["ess_bulk", "ess_tail", "r_hat"])


def shortfall(table: pd.DataFrame) -> float:
    """How many times longer chains must be to pass, given their `convergence` table. Up to 1, they pass."""
    ratios = np.append(MIN_ESS / table["ess_bulk"], (table["r_hat"] - 1) / (MAX_R_HAT - 1))
    return float(np.nanmax(ratios, initial=0))


def sampler_problems(table: pd.DataFrame, stats: Mapping[str, Array], max_treedepth: int) -> list[str]:
    """What is wrong with chains, given their `convergence` table and statistics."""
    problems = []
    if stats["lp"].shape[1] < 8:
        problems.append("There are too few draws to judge convergence. Raise draws=.")
    if len(apart := table["r_hat"][table["r_hat"] > MAX_R_HAT].sort_values(ascending=False)):
        problems.append(
            f"The chains disagree about {listing(apart.index, 4)} (R-hat up to {apart.iloc[0]:.3f}). Raise "
            "draws=; if that fails, the posterior may have several modes."
        )
    if len(few := table["ess_bulk"][table["ess_bulk"] < MIN_ESS].sort_values()):
        problems.append(
            f"There are under {MIN_ESS} effective draws of {listing(few.index, 4)} (as few as "
            f"{few.iloc[0]:.0f}). Raise draws=."
        )
    if "diverging" not in stats:  # the rest are of NUTS alone
        return problems
    if divergent := int(stats["diverging"].sum()):
        problems.append(
            f"{divergent} of {stats['diverging'].size} transitions diverged, so estimates may be biased. "
            "Try target_accept=0.99, or tighter priors."
        )
    if (deep := np.mean(stats["tree_depth"] >= max_treedepth)) > 0.1:
        problems.append(f"{deep:.0%} of transitions hit the maximum tree depth. Raise max_treedepth=.")
    energy = stats["energy"]
    if energy.shape[1] > 50 and np.any(np.mean(np.diff(energy) ** 2, axis=1) < 0.2 * energy.var(axis=1)):
        problems.append("A chain explores its energy slowly (E-BFMI under 0.2). Try tighter priors on variances.")
    return problems


def smoothed_weights(log_ratios: Array) -> tuple[Array, Array]:
    """Pareto-smoothed, normalised log weights for (item, draw), and each item's Pareto k."""
    from arviz_stats.base import array_stats

    weights, shape = np.array(log_ratios, dtype=float), np.zeros(len(log_ratios))
    for item, ratios in enumerate(log_ratios):
        # A tail of equal ratios has no shape to fit, and needs no smoothing.
        if np.ptp(np.sort(ratios)[-max(5, min(len(ratios) // 5, int(3 * len(ratios) ** 0.5))) :]) > 1e-9:
            with np.errstate(all="ignore"):
                weights[item], shape[item] = array_stats.psislw(-ratios)  # ArviZ takes the negative
        if np.isnan(weights[item]).any() or np.isnan(shape[item]):  # one draw dwarfs the rest, so no tail fits
            weights[item], shape[item] = ratios, np.inf
    return weights - logsumexp(weights, axis=1, keepdims=True), shape
