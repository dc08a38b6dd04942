"""What the studies of the advection-diffusion model share."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.models.advection_diffusion.model import AdvectionDiffusion

ENDS = ["estimate", "lower", "upper"]


def blank_grid(**axes: Any) -> pd.DataFrame:
    """Every combination of the axes' values, with a response `z` to be simulated."""
    return pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False).assign(z=0.0)


def observe(design: AdvectionDiffusion, truth: Mapping[str, Any], rng: np.random.Generator) -> pd.DataFrame:
    """A simulated field in the column `truth`, and noisy observations of it in `z`."""
    field = design.simulate({**truth, "observation_variance": 0}, seed=int(rng.integers(2**31)))
    return field.assign(truth=field["z"], z=rng.normal(field["z"], np.sqrt(truth["observation_variance"])))


def against_truth(truth: Mapping[str, Any], **results: pd.DataFrame) -> pd.DataFrame:
    """Each true value beside each result's estimate and interval, and whether that covers it."""
    known = pd.Series({label: value for label, value in truth.items() if np.ndim(value) == 0})
    parts = {("", "truth"): known}
    for name, table in results.items():
        rows = table.reindex(known.index)
        parts |= {(name, column): rows[column] for column in ENDS}
        parts[name, "covers"] = known.between(rows["lower"], rows["upper"]).where(rows["lower"].notna())
    return pd.DataFrame(parts)


def accuracy(estimates: pd.DataFrame, truth: Any) -> dict[str, float]:
    """The error of a table's estimates, and the share of its intervals that cover the truth."""
    return {
        "RMSE": float(np.sqrt(np.mean((estimates["estimate"] - truth) ** 2))),
        "coverage": float(np.mean((estimates["lower"] <= truth) & (truth <= estimates["upper"]))),
    }
