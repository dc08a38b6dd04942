"""Splittail and tule perch in Suisun Marsh, under both of Arab's kinds of dependence."""

from typing import Any

import pandas as pd

from pystaneco import datasets
from pystaneco.models.joint_counts.model import JointCounts, JointCountsFit
from pystaneco.studies.base import Study
from pystaneco.workflow.compare import compare

FORMULA = "splittail + tule_perch ~ s(temp_surf) + s(log(secchi)) + s(depth)"


def tows() -> pd.DataFrame:
    names = {"Pogonichthys_macrolepidotus": "splittail", "Hysterocarpus_traskii": "tule_perch"}
    return (
        datasets.load("fish").trawls.rename(columns=names).dropna(subset=["depth", "temp_surf", "secchi", "tow_area"])
    )


def suisun_model(table: pd.DataFrame, dependence: str) -> JointCounts:
    return JointCounts(FORMULA, table, zero="~ temp_surf + depth", exposure="tow_area", dependence=dependence)


def run(**options: Any) -> Study:
    table = tows()
    return describe({kind: suisun_model(table, kind).fit(**options) for kind in ("lognormal", "shared")})


def describe(fits: dict[str, JointCountsFit]) -> Study:
    tables = {f"The {name} model": fit.summary() for name, fit in fits.items()}
    tables |= {"LOO": compare(fits, "loo"), "Predictive loss": compare(fits, "loss")}
    notes = ["The thesis does not use these data, so there are no published figures to set beside ours."]
    return Study("Splittail and tule perch in 5,947 trawls", "other real data", tables, notes, dict(fits))
