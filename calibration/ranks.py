"""Draw parameters from the prior and data from them, fit, and see where each truth falls among the draws.

If the simulator and the Stan program describe the same model and the sampler explores it, ranks are uniform.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pystaneco as pse

THINNED = 99


@dataclass(frozen=True)
class Case:
    table: Callable[[], pd.DataFrame]
    build: Callable[..., Any]
    """Takes a table and the constructor's options."""
    priors: Callable[[Any], dict[str, Any]] = lambda _: {}
    """Takes the model with default priors, and gives those to change."""
    edit: Callable[[Any], dict[str, Any]] = lambda _: {}
    """Takes the model, and gives options for the fitted copies alone."""
    plausible: Callable[[pd.DataFrame], bool] = lambda _: True
    """Whether to keep a simulated table."""
    replicates: int = 100


def simulated_models(case: Case, replicates: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Models of simulated data, and the truth behind each. The priors stay those of the simulation.

    Data that are implausible, or that a model refuses (a response of all zeros, say), are drawn again. That is a
    choice on the data alone, so it leaves the ranks uniform.
    """
    default = case.build(case.table())
    source = case.build(case.table(), priors=default.priors | case.priors(default))
    options = {"priors": source.priors} | case.edit(source)
    models, truths = {}, {}
    for seed in range(5 * replicates):
        try:
            table = source.simulate(seed=seed)
            if not case.plausible(table):
                continue
            models[f"r{seed}"] = case.build(table, **options)
        except pse.InputError:
            continue
        truths[f"r{seed}"] = table.attrs["parameters"]
        if len(models) == replicates:
            return models, truths
    raise RuntimeError("Most simulated data sets were refused. Tighten the case's priors.")


def run(case: Case, replicates: int, **options: Any) -> pd.DataFrame:
    """A row for each replicate and parameter: the truth's rank, and whether the intervals hold it."""
    models, truths = simulated_models(case, replicates)
    batch = pse.fit_many(models, seed=1, chains=2, draws=150, **options)
    rows = [{"replicate": name, "failed": True} for name in batch.failures]
    for name, fit in batch.items():
        for label, draws in fit._labelled.items():
            if label in truths[name] and np.ptp(draws) > 0:
                truth = truths[name][label]
                below = np.mean(draws < truth)
                rank = np.sum(draws.ravel()[fit._thinned(THINNED)] < truth)
                inside = {"in_50": abs(below - 0.5) <= 0.25, "in_95": abs(below - 0.5) <= 0.475}
                rows.append({"replicate": name, "failed": False, "label": label, "rank": rank, **inside})
    return pd.DataFrame(rows)


def uniformity(ranks: pd.Series) -> float:
    """A p-value from the ranks' mean and spread on the normal scale, which bias and a wrong width would move."""
    scores = stats.norm.ppf((np.arange(THINNED + 1) + 0.5) / (THINNED + 1))
    z = scores[ranks.to_numpy(int)]
    shift = z.mean() / scores.std()
    spread = (np.mean(z**2) - np.mean(scores**2)) / np.std(scores**2)
    return float(stats.chi2.sf(len(z) * (shift**2 + spread**2), 2))


def summarise(table: pd.DataFrame) -> dict[str, Any]:
    """Coverage over all parameters, and the least uniform of them, with its p-value corrected for their number."""
    fitted = table[~table["failed"]]
    p_values = fitted.groupby("label")["rank"].apply(uniformity)
    corrected = min(1.0, p_values.min() * len(p_values))
    return {
        "Fits": fitted["replicate"].nunique(),
        "Failed": int(table["failed"].sum()),
        "Parameters": len(p_values),
        "50% cover": f"{fitted['in_50'].mean():.1%}",
        "95% cover": f"{fitted['in_95'].mean():.1%}",
        "Least uniform": f"`{p_values.idxmin()}`",
        "p": f"{corrected:.2g}",
        "Verdict": "passes" if corrected > 0.005 else "FAILS",
    }
