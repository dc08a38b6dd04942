"""Wetland condition across the United States, from the 2011 National Wetland Condition Assessment."""

from typing import Any

import pandas as pd

from pystaneco import datasets
from pystaneco.models.condition_index.model import ConditionIndex
from pystaneco.studies.base import Study

_STRESS = ["High", "Moderate", "Low"]  # from worst condition to best
_PHYSICAL = ("dam", "ditch", "hard", "fill", "vegremoval", "vegreplace")
ORDINAL = {f"stress_{name}": _STRESS for name in _PHYSICAL} | {"stress_nonnative": ["Very High", *_STRESS]}
FORMULA = f"vmmi + {' + '.join(ORDINAL)} ~ nwca_eco4 + nwca_wet_grp"

_NOTES = [
    "No published fit of this model to these data is known to us. The survey's design weights are not used, so "
    "the ranks are among the sampled sites.",
    "The model takes the metrics as independent given condition. vmmi and stress_nonnative both come from the "
    "plant survey, and whatever else they share raises both their weights.",
]


def visits(every: int = 1) -> pd.DataFrame:
    """The visits to every so many sites. A revisit takes the first visit's position, so that they are one site."""
    table = datasets.load("wetlands").sites.sort_values(["site_id", "visit_no"])
    table[["x_km", "y_km"]] = table.groupby("site_id")[["x_km", "y_km"]].transform("first")
    return table[table["site_id"].isin(table["site_id"].unique()[::every])]


def national_model(table: pd.DataFrame) -> ConditionIndex:
    return ConditionIndex(FORMULA, table, ORDINAL, ("x_km", "y_km"), thresholds="separate", neighbours=10)


def run(**options: Any) -> Study:
    table = visits()
    fit = national_model(table).fit(**options)
    sites = table[["site_id", "state", "ref_nwca"]].join(fit.condition()).drop_duplicates("site_id")
    ranked = sites.set_index("site_id").sort_values("rank")
    classes = ranked.groupby("ref_nwca")["rank"].agg(["size", "median"]).reindex(["L", "I", "M"])
    tables = {
        "Parameters (condition is in vmmi points, and the range in km)": fit.summary(),
        "Weights": fit.metric_weights(),
        "R² of condition on all the metrics": fit.r_squared().to_frame().T,
        "The five highest and lowest sites": pd.concat([ranked.head(), ranked.tail()]),
        "Ranks by the survey's own class: least, intermediate and most disturbed": classes,
    }
    title = f"Wetland condition at {len(sites):,} sites ({len(table):,} visits) of the national survey"
    return Study(title, "other real data", tables, list(_NOTES), {"national": fit})
