"""Two buffalo fishes in the Missouri River (Arab, chapter 3), simulated to the thesis's design."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

from pystaneco.arrays import Array
from pystaneco.models.joint_counts.model import JointCounts, JointCountsFit
from pystaneco.studies.base import Study, beside, published
from pystaneco.workflow.compare import compare

SAMPLES = 1477
SPECIES = ("smallmouth", "bigmouth")
DEPENDENCES = ("lognormal", "shared")
FORMULA = "smallmouth + bigmouth ~ gear + habitat + segment + year + s(temperature) + s(depth) + s(log_turbidity)"
ZERO = "~ gear + habitat + segment"

_LEVELS: dict[str, list[Any]] = {  # the thesis's baseline comes first
    "gear": ["BS", "BT", "DTN", "EF"],
    "habitat": ["TRM", "Bend", "SCC", "SCN"],
    "segment": [25, 3, 5, 7, 8, 9, 10, 12, 14, 15, 17, 19, 22, 23, 27],
    "year": [1998, 1996, 1997],
}
_AREAS = np.array([1, 8, 6, 3])  # by gear, relative to a beach seine's
_SHARED_FRACTION = 0.15  # of the smallmouth's own rate
_CURVES = {  # after the thesis's description of its Figure 31
    "temperature": (lambda t: 1.2 * np.exp(-(((t - 20) / 6) ** 2)), lambda t: 1.2 * np.exp(-(((t - 13) / 6) ** 2))),
    "depth": (lambda d: -0.03 * (d - 6.5) ** 2, lambda d: -0.02 * (d - 6.5) ** 2),
    "log_turbidity": (lambda u: -0.6 * np.tanh(u - 4), lambda u: 0.5 * np.tanh(u - 4)),
}
_NOTES = [
    "The thesis's data were not found. Habitat, segment and year have Table 13's effects for both species, since "
    "Table 15 repeats other rows. Gear has a fifth of Table 13's, which only make sense with the gears' true areas, "
    "and the zero part has a tenth of Table 14's, which are about as wide as their prior. The noise variances of 1, "
    "the areas, the covariates and the curves are ours. The intercepts give the published shares of zeros.",
    "The thesis's replicates keep each sample's fitted noise, which makes G small. Ours draw the noise afresh, as "
    "for a new sample, but for the tables that say otherwise. LOO is the sharper test.",
]


def _figures(table: str) -> pd.Series:
    return published("buffalo").query("table == @table")["value"]


def _effects() -> tuple[pd.Series, pd.Series]:
    """The factors' true effects on the log rate and on the logit of a structural zero."""
    count = _figures("count")
    return count / np.where(count.index.str.startswith("gear"), 5, 1), _figures("zero") / 10


def _design(samples: int, rng: np.random.Generator) -> pd.DataFrame:
    table = pd.DataFrame({name: pd.Categorical(rng.choice(each, samples), each) for name, each in _LEVELS.items()})
    return table.assign(
        temperature=rng.uniform(8, 30, samples),
        depth=0.3 + 11 * rng.beta(1.5, 2.5, samples),
        log_turbidity=rng.normal(4, 1, samples),
        area=_AREAS[table["gear"].cat.codes] * rng.lognormal(0, 0.3, samples),
    )


def _sum_of(effects: pd.Series, table: pd.DataFrame) -> Array:
    labels = [name + "[T." + table[name].astype(str) + "]" for name in _LEVELS]
    return np.sum([each.map(effects).fillna(0).to_numpy() for each in labels], axis=0)


def _intercept(log_rate: Array, structural: Array, nothing_shared: Any, variance: float, zeros: float) -> float:
    """The intercept at which this share of counts is expected to be zero."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    rates = np.exp(log_rate[:, None] + np.sqrt(variance) * nodes)

    def excess(intercept: float) -> float:
        empty = np.exp(-np.exp(intercept) * rates) @ weights / weights.sum()
        return np.mean((structural + (1 - structural) * empty) * nothing_shared(intercept)) - zeros

    return brentq(excess, -15, 10)


def simulate(dependence: str, samples: int = SAMPLES, seed: int = 1) -> pd.DataFrame:
    """A simulated survey with "lognormal" or "shared" dependence. It shares no code with the model."""
    rng, noisy = np.random.default_rng(seed), dependence == "lognormal"
    table, (count, zero), zeros = _design(samples, rng), _effects(), _figures("zeros")
    common = np.log(table["area"].to_numpy()) + _sum_of(count, table)
    log_rates = [common + sum(pair[j](table[name].to_numpy()) for name, pair in _CURVES.items()) for j in (0, 1)]
    structural, correlation = expit(_sum_of(zero, table)), _figures("correlation")["estimate"]
    shared = (not noisy) * _SHARED_FRACTION * np.exp(log_rates[0])
    first = _intercept(log_rates[0], structural, lambda at: np.exp(-shared * np.exp(at)), noisy, zeros[SPECIES[0]])
    shared *= np.exp(first)
    second = _intercept(log_rates[1], structural, lambda _: np.exp(-shared), noisy, zeros[SPECIES[1]])
    noise = noisy * rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], samples, method="cholesky")
    own = rng.poisson(np.exp(np.transpose(log_rates) + np.array([first, second]) + noise))
    counts = own * (rng.random(own.shape) > structural[:, None]) + rng.poisson(shared)[:, None]
    return table.assign(**dict(zip(SPECIES, counts.T, strict=True)))


def buffalo_model(table: pd.DataFrame, dependence: str) -> JointCounts:
    return JointCounts(FORMULA, table, zero=ZERO, exposure="area", dependence=dependence)


def run(seed: int | None = 1, **options: Any) -> Study:
    surveys = {truth: simulate(truth) for truth in DEPENDENCES}
    fits = {
        (truth, dependence): buffalo_model(survey, dependence).fit(seed=seed, **options)
        for truth, survey in surveys.items()
        for dependence in DEPENDENCES
    }
    return describe(fits)


def describe(fits: dict[tuple[str, str], JointCountsFit]) -> Study:
    """The study's tables, from fits by their data's dependence and their own."""
    own = {truth: fits[truth, truth] for truth in DEPENDENCES}
    summary = own["lognormal"].summary()
    tables = {
        "Share of zeros": beside(_figures("zeros"), (own["lognormal"].model.data[list(SPECIES)] == 0).mean()),
        "Correlation of the noise": beside(_figures("correlation"), summary.loc["correlation(smallmouth,bigmouth)"]),
        "Variances of the noise, which are truly 1": summary.filter(like="variance(", axis=0).iloc[:, :4],
        "Recovery of the factors' effects": pd.concat({name: _recovery(fit) for name, fit in own.items()}),
        "Recovery of the smooths": pd.concat({name: _smooth_recovery(fit) for name, fit in own.items()}),
    }
    for truth in DEPENDENCES:
        rivals = {dependence: fits[truth, dependence] for dependence in DEPENDENCES}
        tables[f"LOO on the {truth} data"] = compare(rivals, "loo")
        tables[f"Predictive loss on the {truth} data"] = compare(rivals, "loss")
        given = {dependence: fit.loss(conditional=True) for dependence, fit in rivals.items()}
        tables[f"The same given the fitted noise, as in Table 21, on the {truth} data"] = pd.concat(given)
    named = {f"{dependence} fit of {truth} data": fit for (truth, dependence), fit in fits.items()}
    title = "Smallmouth and bigmouth buffalo in 1,477 simulated samples"
    return Study(title, "simulated at the published values", tables, list(_NOTES), named)


def _scores(estimates: pd.DataFrame, truth: Any) -> dict[str, float]:
    errors = estimates["estimate"].to_numpy() - truth
    return {
        "values": len(errors),
        "in 95% interval": np.mean((estimates["lower"].to_numpy() <= truth) & (truth <= estimates["upper"].to_numpy())),
        "rms error": np.sqrt(np.mean(errors**2)),
        "largest error in sds": np.max(np.abs(errors) / estimates["sd"].to_numpy()),
    }


def _recovery(fit: JointCountsFit) -> pd.DataFrame:
    summary, (count, zero) = fit.summary(), _effects()
    truths = {f"count({part})": count for part in fit.model._input.parts} | {f"zero({name})": zero for name in SPECIES}
    rows = {name: _scores(summary.loc[f"{name}:" + truth.index], truth.to_numpy()) for name, truth in truths.items()}
    return pd.DataFrame.from_dict(rows, orient="index")


def _smooth_recovery(fit: JointCountsFit) -> pd.DataFrame:
    rows = {}
    for j, species in enumerate(SPECIES):
        for name, pair in _CURVES.items():
            curve = fit.smooth(name).query("response == @species")
            truth = pair[j](curve[name].to_numpy()) - pair[j](fit.model.data[name]).mean()
            rows[f"{species}: {name}"] = _scores(curve, truth)
    return pd.DataFrame.from_dict(rows, orient="index").drop(columns="values")
