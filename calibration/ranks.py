"""Draw parameters from the prior and data from them, fit, and see where each truth falls among the draws.

If the simulator and the Stan program describe the same model and the sampler explores it, ranks are uniform. A program
that ignored its data would give uniform ranks of its parameters too, so the log likelihood is ranked beside them.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import pystaneco as pse
from calibration.likelihood import log_likelihoods
from pystaneco.core.run import evenly_spaced
from pystaneco.workflow.folds import make_folds

REPLICATES = 100
HELD_OUT = 20
"""So many of the replicates are fitted again without some of their rows."""
THINNED = 99
LIKELIHOOD = "log likelihood"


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
    method: str = "nuts"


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


def run(case: Case, replicates: int, **options: Any) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """The truth's place among the draws, by replicate and quantity; and that of held-out values, by replicate."""
    models, truths = simulated_models(case, replicates)
    options = {"method": case.method, "seed": 1, "chains": 2, "draws": 150} | options
    batch, rng = pse.fit_many(models, **options), np.random.default_rng(0)
    if not batch:
        raise RuntimeError("Every fit failed.") from next(iter(batch.failures.values()))
    rows = [{"replicate": name, "failed": True} for name in batch.failures]
    for name, fit in batch.items():
        rows += [
            {"replicate": name, "failed": False, "method": fit.method} | row for row in _places(fit, truths[name], rng)
        ]
    folds = {name: next(iter(make_folds(models[name], None, 4, 1, rng).values())) for name in list(batch)[:HELD_OUT]}
    trained = pse.fit_many(dict(_trained(models, folds)), **options)
    return pd.DataFrame(rows), [_held_out(fit, models[name].data[folds[name][1]], rng) for name, fit in trained.items()]


def _places(fit: Any, truth: dict[str, Any], rng: np.random.Generator) -> Iterator[dict[str, Any]]:
    draws = {label: each.ravel() for label, each in fit._labelled.items() if label in truth and np.ptp(each) > 0}
    thinned = fit._thinned(THINNED)
    for label, values in draws.items():
        below = np.mean(values < truth[label])
        inside = {"in_50": abs(below - 0.5) <= 0.25, "in_95": abs(below - 0.5) <= 0.475}
        yield {"label": label, "rank": np.sum(values[thinned] < truth[label]), **inside}
    sets = [{label: truth[label] for label in draws}, *pd.DataFrame(draws).iloc[thinned].to_dict("records")]
    at_truth, *others = log_likelihoods(fit.model._rebuild(stan_file=None), sets)
    ties = rng.integers(np.sum(others == at_truth) + 1)
    yield {"label": LIKELIHOOD, "rank": np.sum(others < at_truth) + ties}


def _trained(models: dict[str, Any], folds: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, (train, _) in folds.items():
        with contextlib.suppress(pse.InputError):  # a choice on the training rows alone
            yield name, models[name]._train_on(train)


def _held_out(fit: Any, new: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    """Each value's share of the way through its predictive draws. Ties are broken at random, for counts and classes."""
    draws = fit._held_out(new, evenly_spaced(fit._draw_count, 300), rng)[0]
    values = fit.model._responses(new).to_numpy(float)
    below, ties = np.sum(draws < values, axis=0), np.sum(draws == values, axis=0)
    return ((below + (ties + 1) * rng.uniform(size=values.shape)) / (len(draws) + 1))[~np.isnan(values)]


def uniformity(ranks: pd.Series) -> float:
    """A p-value from the ranks' mean and spread on the normal scale, which bias and a wrong width would move."""
    scores = stats.norm.ppf((np.arange(THINNED + 1) + 0.5) / (THINNED + 1))
    z = scores[ranks.to_numpy(int)]
    shift = z.mean() / scores.std()
    spread = (np.mean(z**2) - np.mean(scores**2)) / np.std(scores**2)
    return float(stats.chi2.sf(len(z) * (shift**2 + spread**2), 2))


def predictive_coverage(places: list[np.ndarray]) -> tuple[float, float]:
    """The share of held-out values inside their 95% intervals, and a p-value that allows for shared replicates."""
    sizes, inside = np.array([(len(each), np.sum(np.abs(each - 0.5) <= 0.475)) for each in places]).T
    excess = inside - 0.95 * sizes
    variance = max(len(sizes) * excess.var(ddof=1), 0.95 * 0.05 * sizes.sum())
    return inside.sum() / sizes.sum(), float(2 * stats.t.sf(abs(excess.sum()) / variance**0.5, len(sizes) - 1))


def summarise(table: pd.DataFrame, held_out: list[np.ndarray]) -> dict[str, Any]:
    """Coverage, and three p-values: of the least uniform parameter, the log likelihood and the held-out values."""
    fitted = table[~table["failed"]]
    p_values = fitted.groupby("label")["rank"].apply(uniformity)
    likelihood, (covered, predictive) = p_values.pop(LIKELIHOOD), predictive_coverage(held_out)
    corrected = min(1.0, p_values.min() * len(p_values))
    return {
        "Fits": fitted["replicate"].nunique(),
        "By NUTS": fitted["replicate"][fitted["method"] == "nuts"].nunique(),
        "Failed": int(table["failed"].sum()),
        "Parameters": len(p_values),
        "50% cover": f"{fitted['in_50'].dropna().mean():.1%}",
        "95% cover": f"{fitted['in_95'].dropna().mean():.1%}",
        "Least uniform": f"`{p_values.idxmin()}`",
        "p": f"{corrected:.2g}",
        "Log likelihood p": f"{likelihood:.2g}",
        "Held-out cover": f"{covered:.1%}",
        "Held-out p": f"{predictive:.2g}",
        "Verdict": "passes" if min(corrected, likelihood, predictive) > 0.005 else "FAILS",
    }
