"""Rank fits of the same data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.diagnostics import MAX_PARETO_K
from pystaneco.core.fit import Fit
from pystaneco.errors import FitWarning, InputError, warn
from pystaneco.inputs.checks import choice, listing

Fits = Mapping[Any, Fit[Any]]


def compare(fits: Fits, criterion: str = "loo", *, k: float = 1) -> pd.DataFrame:
    """A table of the `fits`, by name, best first. `difference` is each one's distance behind the best.

    `criterion` is "loo" (leave-one-out log predictive density), "dic", "loss" (posterior predictive loss,
    with weight `k`), or "aic" or "bic" for maximum-likelihood fits.
    """
    choice(criterion, ("loo", "dic", "loss", "aic", "bic"), "criterion")
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise InputError('compare takes fits by name, like {"plain": fit, "spatial": other_fit}. Fit each model first.')
    if unfitted := [name for name, fit in fits.items() if fit._run.notes["prior_only"]]:
        raise InputError(f"The fits {listing(unfitted)} are of the prior alone.")
    if doubtful := {name: fit._edit_problem for name, fit in fits.items() if fit._edit_problem}:
        warn(f"compare() may be wrong about {listing(doubtful)}. {next(iter(doubtful.values()))}", FitWarning)
    orders = _align(fits)
    if criterion == "loo":
        return _by_loo(fits, orders)
    if criterion == "dic":
        table = _by_dic(fits)
    elif criterion == "loss":
        table = pd.DataFrame({name: _loss(fit, k) for name, fit in fits.items()}).T
    else:
        table = _by_likelihood(fits)
    table = table.sort_values(criterion, kind="stable")
    table.insert(1, "difference", table[criterion] - table[criterion].iloc[0])
    return table[[criterion, "difference", *table.columns.drop([criterion, "difference"])]]


def _align(fits: Fits) -> dict[Any, Array]:
    """For each fit, an order of its observed rows in which all fits have the same responses."""
    orders, first = {}, None
    for name, fit in fits.items():
        observed = fit.model._responses(fit.model.data).dropna(how="all")
        values = observed[sorted(observed.columns)].to_numpy(float)
        labels = pd.factorize(observed.index, sort=True)[0]
        orders[name] = np.lexsort([labels, *values.T])
        values = values[orders[name]]
        first = first or (name, values)
        if values.shape != first[1].shape or not np.allclose(values, first[1], rtol=1e-10, atol=0, equal_nan=True):
            raise InputError(
                f"{first[0]!r} and {name!r} were fitted to different data ({len(first[1]):,} and {len(values):,} "
                "rows). Criteria compare fits of the same rows and responses, on the same scale."
            )
    return orders


def _by_loo(fits: Fits, orders: dict[Any, Array]) -> pd.DataFrame:
    points = {name: fit._leave_one_out() for name, fit in fits.items()}
    if len({len(table) for table in points.values()}) > 1:
        raise InputError("The fits' pointwise likelihoods have different lengths, so LOO cannot compare them.")
    elpd = {
        name: table["elpd"].to_numpy()[orders[name] if len(table) == len(orders[name]) else slice(None)]
        for name, table in points.items()
    }
    best = max(elpd.values(), key=np.sum)
    rows = {
        name: {
            "elpd_loo": elpd[name].sum(),
            "se": np.sqrt(len(best) * elpd[name].var()),
            "difference": np.sum(best - elpd[name]),
            "difference_se": np.sqrt(len(best) * np.var(best - elpd[name])),
            "p_loo": table["p"].sum(),
            "pareto_k": table["pareto_k"].max(),
            "high_k": int(np.sum(table["pareto_k"] > MAX_PARETO_K)),
        }
        for name, table in points.items()
    }
    if doubtful := [f"{row['high_k']} in {name!r}" for name, row in rows.items() if row["high_k"]]:
        warn(
            f"Observations with a Pareto k over {MAX_PARETO_K} make LOO unreliable: {', '.join(doubtful)}. "
            "cross_validate refits instead.",
            FitWarning,
        )
    return pd.DataFrame.from_dict(rows, orient="index").sort_values("difference", kind="stable")


def _by_dic(fits: Fits) -> pd.DataFrame:
    if points := [name for name, fit in fits.items() if not fit._bayesian]:
        raise InputError(f"DIC needs posterior draws, and {listing(points)} are point estimates.")
    rows = {name: fit._deviance() for name, fit in fits.items()}
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["mean_deviance", "p_dic", "likelihood"])
    if table["likelihood"].nunique() > 1:
        raise InputError(f"These DICs are of different likelihoods ({listing(table['likelihood'].unique())}).")
    return table.assign(dic=table["mean_deviance"] + table["p_dic"])


def _loss(fit: Fit[Any], k: float) -> pd.Series:
    table = fit._loss(k)
    row = {"loss": table["D"].sum(), "G": table["G"].sum(), "P": table["P"].sum()}
    if len(table) > 1:
        row |= {f"{part}({response})": table.loc[response, part] for response in table.index for part in "GPD"}
    return pd.Series(row)


def _by_likelihood(fits: Fits) -> pd.DataFrame:
    results = {name: fit._likelihood_criteria() for name, fit in fits.items()}
    if len({key for _, key in results.values()}) > 1:
        raise InputError(
            'REML likelihoods compare only fits with the same fixed effects. Fit them all with method="ml".'
        )
    return pd.DataFrame({name: criteria for name, (criteria, _) in results.items()}).T
