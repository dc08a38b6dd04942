"""Real presences of Protea punctata on the Cape grid, beside the source's effect of winter cold."""

from typing import Any

import pandas as pd

from pystaneco import datasets
from pystaneco.models.ordinal_abundance.model import OrdinalAbundance
from pystaneco.studies.base import Study
from pystaneco.studies.protea import TERMS, grid, table_1

FIELDS: dict[str, dict[str, Any]] = {
    "The source's variance of 0.1": {"spatial_variance": 0.1},
    "An estimated variance, in blocks of 4 by 4 cells": {"block": 4},
    "An estimated variance": {},
}

_NOTE = (
    "The source fitted abundance classes at many more sites, with land use and no intercept. Of the covariates, "
    "only min07 is its own. Coefficients are on the scale of a site's noise, so they grow with the field's variance."
)


def presence_model(share: float = 1, **options: Any) -> OrdinalAbundance:
    sites, cells = datasets.load("protea").sites, grid(share)
    sites = sites[sites["cell"].isin(cells["cell"])]
    return OrdinalAbundance(f"Occurrence ~ {TERMS}", sites, cells, coords=("lon", "lat"), lonlat=True, **options)


def run(share: float = 1, method: str = "nuts", **options: Any) -> Study:
    """`share` is how much of the grid to use."""
    fits = {name: presence_model(share, **field).fit(method, **options) for name, field in FIELDS.items()}
    summaries = {name: fit.summary() for name, fit in fits.items()}
    ours = pd.DataFrame({name: table.loc["min07"] for name, table in summaries.items()}).T
    cold = ours[["estimate", "lower", "upper"]].rename(columns={"estimate": "ours"})
    cold.insert(0, "published", table_1("PRPUNC").loc["min07", "mean"])
    tables = {"The effect of a standard deviation of min07": cold, **summaries}
    return Study("Presence of Protea punctata in the Cape Floristic Region", "other real data", tables, [_NOTE], fits)
