"""Weak and strong tornadoes in the United States (Arab, chapter 4), on a reconstruction of the thesis's data."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import betaln, gammaln, logsumexp

from pystaneco import datasets
from pystaneco.arrays import Array
from pystaneco.models.space_time_counts.model import SpaceTimeCounts, SpaceTimeCountsFit
from pystaneco.studies.base import Study, beside, published

KINDS = ["f0_f1", "f2_f5"]
FORMULA = "f0_f1 + f2_f5 ~ year + regimes(nino34)"
LAST_TRAINING_YEAR = 1996

_NOTES = [
    "The thesis's grid, population and index are not known exactly, so these data are a reconstruction. Its grid "
    "was picked from three because its shares of zeros match the thesis's.",
    "The thesis's alphas are for the logit of the Poisson part, so their signs are reversed here. It does not say "
    "how it scaled population. Ours is log(1 + people), and our intercept is at that term's mean. The thesis found "
    "no effect of population. We find a strong one: 407 boxes have no people, most of them at sea or abroad, and "
    "almost no reports.",
    "All our variances but that of the F0-F1 boxes lie below the published intervals. The thesis sampled all 317,520 "
    "errors by Metropolis steps and judged convergence by eye. Without its data, that cannot be told apart from a "
    "difference in the grid. It does not print the shared part's variances.",
]


def tornado_table() -> pd.DataFrame:
    tornado = datasets.load("tornado")
    return tornado.counts.merge(tornado.boxes[["box", "x_km", "y_km"]], on="box")


def tornado_model(table: pd.DataFrame, knots: int = 20) -> SpaceTimeCounts:
    return SpaceTimeCounts(FORMULA, table, ("x_km", "y_km"), "year", zero="~ log1p(population)", knots=knots)


def thesis_model(table: pd.DataFrame, knots: int = 20) -> SpaceTimeCounts:
    """With the published priors, and equation 4.47: the logit's noise is a lasting effect of each box."""
    zero = "~ log1p(population) + (1|box)"
    return SpaceTimeCounts(FORMULA, table, ("x_km", "y_km"), "year", zero, knots, zero_noise=False, priors="published")


def run(method: str = "nuts", **options: Any) -> Study:
    """`method` is that of the main fit. The sensitivity check and the forecast run beside it, by Laplace."""
    table = tornado_table()
    others = thesis_model(table, knots=50), thesis_model(table[table["year"] <= LAST_TRAINING_YEAR])
    with ThreadPoolExecutor(1) as pool:
        finer, past = (pool.submit(model.fit, "laplace", **options) for model in others)
        return describe(thesis_model(table).fit(method, **options), finer.result(), past.result())


def describe(main: SpaceTimeCountsFit, finer: SpaceTimeCountsFit, past: SpaceTimeCountsFit) -> Study:
    """The study's tables, from the fits with 20 knots, with 50, and without the last five years."""
    table, theirs, ours = main.model.data, published("tornado"), _like_table_22(main)
    intervals = theirs[["lower", "upper"]].add_prefix("published ").join(ours[["lower", "upper"]].add_prefix("our "))
    replicated = {
        name: 100 * np.mean(fit.replicate(40) == 0, axis=(0, 1)) for name, fit in (("20", main), ("50", finer))
    }
    zeros = {"observed": 100 * (table[KINDS] == 0).mean()} | {f"{name} knots": z for name, z in replicated.items()}
    tables = {
        f"Table 22, beside our fit by {main.method}": beside(theirs["value"], ours["estimate"])
        .join(intervals)
        .set_axis(ours["label"].to_numpy()),
        "Percentage of zeros, observed and replicated": pd.DataFrame(zeros),
        f"Estimates with 20 knots by {main.method}, and with 50 by laplace": pd.concat(
            {"20 knots": main.summary()[["estimate", "sd"]], "50 knots": finer.summary()[["estimate", "sd"]]}, axis=1
        ),
        "Correlation of the surfaces with 20 and 50 knots, over boxes with people": _agreement(main, finer),
        "Mean log score for 1997-2001, fitted to 1953-1996": _scores(past, table[table["year"] > LAST_TRAINING_YEAR]),
    }
    fits = {"20 knots": main, "50 knots": finer, "to 1996": past}
    return Study("Tornado reports in 2,160 boxes by 49 years", "reconstructed data", tables, list(_NOTES), fits)


def _like_table_22(fit: SpaceTimeCountsFit) -> pd.DataFrame:
    """Our draws in the thesis's terms, in the order of its table."""
    draws, design = {label: values.ravel() for label, values in fit._labelled.items()}, fit.model._input.zero
    assert design is not None
    rows = {}
    for j, kind in enumerate(KINDS, start=1):
        intercept, slope = (draws[f"zero({kind}):{name}"] for name in design.names)
        rows[f"alpha({j};0)"] = f"-zero({kind}) at the mean", -intercept - slope * design.centre[1]
        rows[f"alpha({j};1)"] = f"-zero({kind}):population", -slope
        rows[f"eta({j})"] = f"zero_var({kind}):box", draws[f"zero_var({kind}):box"]
        for r, regime in enumerate(fit.regimes().index, start=1):
            rows[f"epsilon({j};{r})"] = f"variance({kind})[{r}]", draws[f"variance({kind}):{regime}"]
    summaries = {key: (label, x.mean(), *np.quantile(x, [0.025, 0.975])) for key, (label, x) in rows.items()}
    table = pd.DataFrame.from_dict(summaries, orient="index", columns=["label", "estimate", "lower", "upper"])
    return table.loc[published("tornado").index]


def _agreement(main: SpaceTimeCountsFit, finer: SpaceTimeCountsFit) -> pd.DataFrame:
    boxes = main.model.data.query("population > 0").drop_duplicates("box")

    def correlation(part: str, term: str) -> float:
        return main.surface(part, term, boxes)["estimate"].corr(finer.surface(part, term, boxes)["estimate"])

    terms = main.model._input.terms.design.names
    return pd.DataFrame({part: {term: correlation(part, term) for term in terms} for part in [*KINDS, "shared"]})


def _scores(fit: SpaceTimeCountsFit, future: pd.DataFrame) -> pd.DataFrame:
    """The two counts of a row are scored together. The standard error allows for the boxes' repeated years."""
    densities = fit._held_out(future, fit._thinned(200), fit._rng("forecast"))[1]
    ours = logsumexp(densities, axis=0) - np.log(len(densities))
    baseline = sum(baseline_log_score(fit.model.data, future, kind) for kind in KINDS)
    by_box = pd.DataFrame({"SpaceTimeCounts": ours, "negative binomial": baseline, "difference": ours - baseline})
    by_box = by_box.groupby(future["box"].to_numpy()).mean()
    return pd.DataFrame({"log score": by_box.mean(), "se": by_box.sem()})


def baseline_log_score(past: pd.DataFrame, future: pd.DataFrame, kind: str) -> Array:
    """A negative binomial with each box's past mean, shrunk by empirical Bayes.

    A box's counts have a common shape, and a chance that is beta-distributed over the boxes. The three
    hyperparameters maximise the marginal likelihood, and the prediction integrates over the box's chance.
    """

    totals, years = past.groupby("box")[kind].sum(), past.groupby("box").size()
    values, times = np.unique(past[kind], return_counts=True)

    def loss(logs: Array) -> float:
        shape, a, b = np.exp(logs)
        ways = times @ (gammaln(values + shape) - gammaln(shape))
        return -ways - np.sum(betaln(a + shape * years, b + totals) - betaln(a, b))

    shape, a, b = np.exp(minimize(loss, np.zeros(3), method="Nelder-Mead", options={"maxiter": 2000}).x)
    a, b = a + shape * years[future["box"]].to_numpy(), b + totals[future["box"]].to_numpy()
    count = future[kind].to_numpy()
    return gammaln(count + shape) - gammaln(shape) - gammaln(count + 1) + betaln(a + shape, b + count) - betaln(a, b)
