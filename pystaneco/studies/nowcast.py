"""Nowcasts of radar images (Arab, section 5.4), on the Sydney frames in place of the source's San Antonio ones."""

from typing import Any

import numpy as np
import pandas as pd

from pystaneco import datasets
from pystaneco.families.fields.model import FieldFit
from pystaneco.models.moving_knot_dynamics.model import MovingKnotDynamics
from pystaneco.models.wavelet_dynamics.model import WaveletDynamics
from pystaneco.studies.base import Study

LAST_FITTED = 10
IN_PLACE: dict[str, Any] = {"drift": None, "finest": "separate", "even": False}
"""The source's wavelets, which do not move."""

_NOTES = [
    "The source gives no errors for its nowcasts. Its wavelet forecast of frame 12 was explosive, and its "
    "moving-knot model gave no usable forecast.",
    "The wavelets have no drift here, as in the source; the study storms has the default, which does. The other "
    "settings were chosen on frames 1-10 by forecasting two frames from the first 6, 7 and 8. With four levels the "
    "hidden process has six elements, near the source's eight.",
]


def radar_model(kind: str, every: int = 1, **settings: Any) -> WaveletDynamics | MovingKnotDynamics:
    """A model of frames 1-10, or of one pixel in `every` along each axis."""
    frames = datasets.load("radar").frames
    kept = (frames["frame"] <= LAST_FITTED) & (frames[["s1", "s2"]] // 2.5 % every == 0).all(axis=1)
    model = WaveletDynamics if kind == "wavelet" else MovingKnotDynamics
    return model("dbz", frames[kept], coords=("s1", "s2"), time="frame", **settings)


def _errors(forecast: pd.DataFrame) -> dict[str, float]:
    scores = {}
    for frame, rows in forecast.groupby("frame"):
        scores[f"RMSE {frame}"] = np.sqrt(np.mean((rows["estimate"] - rows["dbz"]) ** 2))
        if "lower" in rows:
            scores[f"coverage {frame}"] = rows["dbz"].between(rows["lower"], rows["upper"]).mean()
    return scores


def _stability(fit: FieldFit[Any], forecast: pd.DataFrame) -> dict[str, float]:
    radius, last = fit.summary().loc["spectral_radius"], forecast[forecast["frame"] == forecast["frame"].max()]
    return {
        "spectral radius": radius["estimate"],
        "its upper limit": radius["upper"],
        "least forecast": forecast["estimate"].min(),
        "greatest forecast": forecast["estimate"].max(),
        "greatest sd at the end": last["sd"].max(),
    }


def run(**options: Any) -> Study:
    frames = datasets.load("radar").frames[["frame", "s1", "s2", "dbz"]]
    past, future = frames[frames["frame"] <= LAST_FITTED], frames[frames["frame"] > LAST_FITTED]
    fits = {
        "wavelet": radar_model("wavelet", **IN_PLACE).fit(**options),
        "wavelet, four levels": radar_model("wavelet", levels=4, coarse=1, **IN_PLACE).fit(**options),
        "moving knots": radar_model("moving knots").fit(**options),
    }
    forecasts = {name: fit.forecast(12) for name, fit in fits.items()}
    last = past[past["frame"] == LAST_FITTED].drop(columns="frame").rename(columns={"dbz": "estimate"})
    plain = {"persistence": last, "overall mean": last.assign(estimate=past["dbz"].mean())}
    tables = {
        "Errors (dBZ), and coverage of the 95% intervals, by frame": pd.DataFrame(
            {name: _errors(future.merge(table)) for name, table in (forecasts | plain).items()}
        ).T,
        f"Over 12 steps; the data run from {past['dbz'].min()} to {past['dbz'].max()} dBZ": pd.DataFrame(
            {name: _stability(fit, forecasts[name]) for name, fit in fits.items()}
        ).T,
    }
    return Study("Radar nowcasts of frames 11 and 12 from frames 1-10", "other real data", tables, _NOTES, fits)
