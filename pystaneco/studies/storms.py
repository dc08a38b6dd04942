"""The default wavelet nowcast of the Sydney radar from four origins, beside shifting and blurring the last frame."""

from typing import Any

import numpy as np
import pandas as pd

from pystaneco import datasets
from pystaneco.models.wavelet_dynamics.model import WaveletDynamics
from pystaneco.studies.base import Study
from pystaneco.workflow.baselines import shift_and_blur

ORIGINS = (7, 8, 9, 10)
_NOTES = [
    "From each origin, both the model and the baseline see only the frames up to it. The baseline has a shift and a "
    "blur for each lead, tuned on those frames.",
    "The source has no drift. The study nowcast has its models.",
]


def run(method: str = "nuts", **options: Any) -> Study:
    frames = datasets.load("radar").frames.sort_values(["frame", "s1", "s2"])
    cube = frames["dbz"].to_numpy(float).reshape(frames[["frame", "s1", "s2"]].nunique().tolist())
    fits, rows = {}, {}
    for origin in ORIGINS:
        model = WaveletDynamics("dbz", frames[frames["frame"] <= origin], coords=("s1", "s2"), time="frame")
        fits[f"frames 1-{origin}"] = fit = model.fit(method, **options)
        forecast, plain = fit.forecast(2).merge(frames), shift_and_blur(cube[:origin], 2)
        for lead in (1, 2):
            ours, truth = forecast[forecast["frame"] == origin + lead], cube[origin + lead - 1]
            rows[lead, origin] = {
                "wavelet": np.sqrt(np.mean((ours["estimate"] - ours["dbz"]) ** 2)),
                "shift and blur": np.sqrt(np.mean((plain[lead - 1] - truth) ** 2)),
                "persistence": np.sqrt(np.mean((cube[origin - 1] - truth) ** 2)),
                "coverage": ours["dbz"].between(ours["lower"], ours["upper"]).mean(),
            }
    scores = pd.DataFrame(rows).T.rename_axis(["lead", "origin"]).sort_index()
    tables = {
        "RMSE (dBZ), and coverage of the 95% intervals": scores,
        "Means over the origins": scores.groupby("lead").mean(),
    }
    return Study("Radar nowcasts with a drift", "other real data", tables, _NOTES, fits)
