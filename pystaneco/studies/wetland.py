"""Wetland condition in two Colorado basins (Schliep and Hoeting), simulated at the published values."""

from typing import Any

import numpy as np
import pandas as pd

from pystaneco.geometry.correlation import distances
from pystaneco.models.condition_index.model import ConditionIndex
from pystaneco.studies.base import Study, beside, published

METRICS = ["cover", "weeds", "aggressive", "patches", "mean_c"]
LEVELS = ["poor", "fair", "good", "very good", "excellent"]
FORMULA = f"{' + '.join(METRICS)} ~ elevation + canopy + ecosystem"

_ECOSYSTEMS = {"riparian": 0.35, "saline": 0.07, "marsh": 0.10, "meadow": 0.30, "fen": 0.18}
_THRESHOLDS = np.array([0.0, 1.0, 2.0, 3.0])
_INTERCEPT = 1.5

_NOTES = [
    "The source's data are not public, and it prints no sill, intercepts or thresholds. Here the thresholds are 0, "
    "1, 2 and 3, and every intercept is 1.5. The sill is set so that condition has the variance over the sites that "
    "the first published correlation implies, r² / (1 - r²). So that correlation is an input, and the other four "
    "test the published loadings and variances against equation 4.",
    "The source's loss is least for the metric whose variance is 21, which an unscaled loss could not be, so ours "
    "is shown scaled. It depends on the thresholds and intercepts, and need not match.",
]


def sites(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Sites in two round basins, 93 and 202 km across and 240 km apart, with standardised covariates."""
    north = np.arange(count) < round(count * 95 / 232)
    radius, angle = np.where(north, 46.5, 101) * np.sqrt(rng.uniform(size=count)), rng.uniform(0, 2 * np.pi, count)
    table = pd.DataFrame({"x": radius * np.cos(angle), "y": radius * np.sin(angle) + 387.5 * north})
    for name in ("elevation", "canopy"):
        values = rng.standard_normal(count)
        table[name] = (values - values.mean()) / values.std()
    which = np.searchsorted(np.cumsum(list(_ECOSYSTEMS.values())), (rng.permutation(count) + 0.5) / count)
    return table.assign(ecosystem=pd.Categorical.from_codes(which, pd.Index(list(_ECOSYSTEMS))))


def simulate(kind: str, count: int = 232, seed: int = 1) -> tuple[pd.DataFrame, pd.Series]:
    """A survey for the "discrete" or "mixed" model, with each site's true `condition`, and the true values."""
    rng, truth = np.random.default_rng(seed), _figures(kind, "parameters")["value"].copy()
    table = sites(count, rng)
    effects = np.array([truth.get(f"ecosystem[T.{name}]", 0) for name in table["ecosystem"]])
    trend = truth["elevation"] * table["elevation"] + truth["canopy"] * table["canopy"] + effects - effects.mean()
    points = table[["x", "y"]].to_numpy()
    matrix = np.exp(-3 * distances(points, points) / truth["effective_range"])
    first = _figures(kind, "correlation").loc["cover", "value"]
    truth["sill"] = (first**2 / (1 - first**2) - trend.var(ddof=0)) / (1 - matrix.mean())
    table["condition"] = trend + np.linalg.cholesky(truth["sill"] * matrix) @ rng.standard_normal(count)
    for name in METRICS:
        truth[f"intercept({name})"] = _INTERCEPT
        mean = _INTERCEPT + truth.get(f"loading({name})", 1) * table["condition"]
        z = rng.normal(mean, np.sqrt(truth.get(f"variance({name})", 1)))
        table[name] = np.array(LEVELS)[np.searchsorted(_THRESHOLDS, z)] if name in _ordinal(kind) else z
    return table, pd.concat([truth, pd.Series({f"threshold({k})": _THRESHOLDS[k - 1] for k in (2, 3, 4)})])


def wetland_model(kind: str, table: pd.DataFrame, **options: Any) -> ConditionIndex:
    return ConditionIndex(FORMULA, table, dict.fromkeys(_ordinal(kind), LEVELS), ("x", "y"), **options)


def run(**options: Any) -> Study:
    study = Study("Wetland condition at 232 simulated sites in two basins", "simulated at the published values")
    for kind, first, second in (("discrete", 1, 3), ("mixed", 2, 4)):
        table, truth = simulate(kind)
        fit = study.fits[kind] = wetland_model(kind, table).fit(**options)
        recovery, weights = _recovery(fit.summary(), truth), fit.metric_weights()
        study.tables[f"The {kind} model: true values (Table {first}) and ours"] = recovery
        for name in ("correlation", "contribution"):
            ends = weights[[f"{name}_lower", f"{name}_upper"]].set_axis(["lower", "upper"], axis=1)
            theirs = _figures(kind, name)["value"]
            study.tables[f"The {kind} model: {name}s (Table {second})"] = beside(theirs, weights[name]).join(ends)
        loss = fit.loss()
        scaled = beside(_figures(kind, "loss")["value"], loss["scaled_loss"]).assign(unscaled=loss["loss"])
        study.tables[f"The {kind} model: loss in units of each metric's variance (Table 5)"] = scaled
        study.notes.append(_verdict(kind, recovery, fit.condition(), table["condition"]))
    study.notes += _NOTES
    return study


def _ordinal(kind: str) -> list[str]:
    return METRICS if kind == "discrete" else METRICS[:-1]


def _figures(kind: str, table: str) -> pd.DataFrame:
    figures = published("wetland")
    return figures[(figures["model"] == kind) & (figures["table"] == table)]


def _recovery(summary: pd.DataFrame, truth: pd.Series) -> pd.DataFrame:
    table = beside(truth, summary["estimate"]).rename(columns={"published": "true"}).join(summary[["lower", "upper"]])
    return table.assign(covered=table["true"].between(table["lower"], table["upper"]))


def _verdict(kind: str, recovery: pd.DataFrame, found: pd.DataFrame, condition: pd.Series) -> str:
    rank = condition.rank(ascending=False)
    return (
        f"In the {kind} model, {recovery['covered'].sum()} of {len(recovery)} 95% intervals hold the true value, and "
        f"{rank.between(found['rank_lower'], found['rank_upper']).mean():.0%} of the sites' intervals hold the true "
        f"rank. Estimated and true ranks have a correlation of {rank.corr(found['rank']):.2f}."
    )
