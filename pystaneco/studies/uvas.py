"""A strontium injection in Uvas Creek (Bencala and Walters 1983). The data must be under PYSTANECO_DATA."""

from typing import Any

import pandas as pd

from pystaneco import datasets
from pystaneco.errors import InputWarning, silenced
from pystaneco.models.advection_diffusion.model import AdvectionDiffusion
from pystaneco.studies._advection import ENDS
from pystaneco.studies.base import Study, published

INFLOW = pd.DataFrame({"x_m": 0, "hour": [0, 8.4, 8.4, 11.4, 11.4, 24], "sr": [0.13, 0.13, 1.73, 1.73, 0.13, 0.13]})
_ROWS = {"advection(x_m)": "speed", "diffusion": "dispersion"}
_NOTES = [
    "The published model has storage zones, sorption and lateral inflow, and its own values in each reach. Ours has "
    "none of these, so its one dispersion must also stand for the strontium that they hold back. A decay stands for "
    "that loss in another way.",
    "The samples were taken at uneven times, and are moved to the nearest step by snap=True.",
]


def creek(**settings: Any) -> AdvectionDiffusion:
    with silenced(InputWarning):
        samples = datasets.load("uvas").samples
        return AdvectionDiffusion("sr", samples, coords="x_m", time="hour", inflow=INFLOW, snap=True, **settings)


def run(**options: Any) -> Study:
    fits = {
        "importance": creek().fit("importance", **options),
        "laplace": creek().fit("laplace", **options),
        "importance, with decay": creek(decay="constant").fit("importance", **options),
    }
    ours = {name: fit.summary().loc[list(_ROWS), ENDS].rename(_ROWS) / 3600 for name, fit in fits.items()}
    tables = {
        "Published, by reach (m/s and m²/s)": published("uvas"),
        "Ours, with 95% intervals": pd.concat(ours),
    }
    return Study("Strontium at three stations of Uvas Creek", "same data", tables, _NOTES, fits)
