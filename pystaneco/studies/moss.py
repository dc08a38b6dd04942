"""Lead in moss beside a haul road (Zimmerman and Ver Hoef), on the source's own data."""

from typing import Any

import pandas as pd

from pystaneco import datasets
from pystaneco.models.spatial_linear.model import SpatialLinear
from pystaneco.studies.base import Study, beside, published

FINAL = "log(Pb) ~ C(year) + log(dist2road) + log(dist2road):sideroad"
FULL = "log(Pb) ~ C(year) * log(dist2road) * sideroad"

_NOTES = [
    "The replicate-only variance is the unbiased SS/21 over 21 pairs. The source's printed formula, SS/20, gives "
    "0.00289, and its printed 0.00282 equals 2 SS/41.",
    "The source drops side-of-road while its interactions remain. That only recodes year:side as one effect for "
    "each year, so its second p-value, for 2001, repeats the first. Our selection respects marginality and tests "
    "whole terms: it must start with the three-way interaction, whose p-value in the full model is shown above.",
]


def in_km(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(x=table["x"] / 1000, y=table["y"] / 1000)


def moss_model(formula: str = FINAL) -> SpatialLinear:
    samples = in_km(datasets.load("moss").samples)
    return SpatialLinear(formula, samples, coords=("x", "y"), random=["sample", "sample:field_dup"], partition="year")


def run(**options: Any) -> Study:
    fit = moss_model().fit("reml", **options)
    summary, figures = fit.summary(), dict(list(published("moss").groupby("table")["value"]))
    selection = moss_model(FULL).select("backward", "p_value", engine=fit.engine)
    grid = in_km(datasets.load("moss").grid)
    tables = {
        "Coefficients": beside(figures["coefficients"], summary["estimate"]),
        "Standard errors": beside(figures["errors"], summary["sd"]),
        "Range (km) and variances": beside(figures["covariance"], summary["estimate"]),
        "R² and the partition of variation": beside(figures["partition"], fit.variance_partition()["proportion"]),
        "Variance from laboratory replicates": beside(
            figures["replicates"], {"replicate_variance": fit.replicate_variance()}
        ),
        "P-values of the source's selection steps": beside(
            figures["selection"], _printed_steps(figures["selection"], options)
        ),
        "Our backward selection, at p < 0.15": selection.path.drop(columns="formula"),
        "Wald tests in the full model": moss_model(FULL).fit("reml", **options).anova(marginality=False),
        "Mean log(Pb) over the prediction grid, 2006 less 2001 (not in the source)": fit.predict_mean(
            grid.assign(year=2006), minus=grid.assign(year=2001)
        ),
    }
    notes = [f"Our selection keeps {selection.formula}.", *_NOTES]
    return Study("Lead in moss at Cape Krusenstern, by REML", "same data", tables, notes, {"reml": fit})


def _printed_steps(steps: pd.Series, options: dict[str, Any]) -> dict[str, float]:
    """Drop the source's terms in its order. Each p-value is that of the term's first coefficient."""
    formula, p_values = FULL, {}
    for term in steps.index:
        model = moss_model(formula)
        p_values[term] = model.fit("reml", **options).summary()["p_value"].iloc[model._survey.design.terms[term][0]]
        formula += f" - {term}"
    return p_values
