"""Filling the gaps in a drifting mound without its physics (Arab, section 5.3), on simulated data."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import RBFInterpolator, griddata

from pystaneco.models.advection_diffusion.model import AdvectionDiffusion
from pystaneco.models.moving_knot_dynamics.model import MovingKnotDynamics
from pystaneco.models.wavelet_dynamics.model import WaveletDynamics
from pystaneco.studies._advection import blank_grid, observe
from pystaneco.studies.base import Study, beside, published
from pystaneco.studies.fem_2d import TRUTH

SOURCE_MAPPING = [0, 1, 2, 3, *[4] * 124, *[5] * 128]
SOURCE_KNOTS: dict[str, Any] = {"clamped": False, "persistent": False, "drift": False, "remainder": False}

_NOTES = [
    "Section 5.3 gives the grid, the times and the share missing, but no coefficients, variances or first field. "
    "Those are the ones of the study fem-2d. An RMSE scales with them, so the published figures are a guide only.",
    "The source's wavelet settings have six hidden elements with its Wishart noise, a free propagator, and no memory "
    "in the other coefficients. The default gives each of those an autoregression, which is what fills the gaps.",
    "The source's moving knots have open plates, heights with no memory, no drift and no remainder. Its Wishart prior "
    "is improper for 28 knots, so they have our noise and propagator.",
    "All are fitted by the Laplace approximation, and may warn that it is rough.",
]


def simulated(times: int = 50, seed: int = 1) -> pd.DataFrame:
    """The field in `truth`, and in `z` its noisy values with half of each time's removed."""
    rng = np.random.default_rng(seed)
    grid = blank_grid(t=2 * np.arange(times), x=range(1, 17), y=range(1, 17))
    source: dict[str, Any] = {"diffusion": "directional", "scheme": "explicit", "process_noise": "published"}
    physics = AdvectionDiffusion("z", grid, coords=("x", "y"), time="t", **source)
    mound = 10 / (1 + (((physics.mesh.nodes - (5, 8)) / 5) ** 2).sum(axis=1))
    table = observe(physics, TRUTH | {"initial_field": mound}, rng)
    return table.assign(z=table["z"].where(rng.permuted(np.tile([True, False], (times, 128)), axis=1).ravel()))


def interpolated(table: pd.DataFrame) -> dict[str, pd.Series]:
    """Each frame from its own pixels alone. Beyond their hull, linear interpolation takes the nearest."""
    linear, spline = table["z"].copy(), table["z"].copy()
    for _, frame in table.groupby("t"):
        points, seen = frame[["x", "y"]].to_numpy(float), frame["z"].notna().to_numpy()
        inside, nearest = (griddata(points[seen], frame["z"][seen], points, way) for way in ("linear", "nearest"))
        linear[frame.index] = np.where(np.isnan(inside), nearest, inside)
        spline[frame.index] = RBFInterpolator(points[seen], frame["z"][seen])(points)
    return {"linear interpolation": linear, "thin-plate interpolation": spline}


def _scores(table: pd.DataFrame, field: pd.DataFrame) -> dict[str, float]:
    squares = (field["estimate"] - table["truth"]) ** 2
    scores = {"rmse": np.sqrt(squares.mean()), "rmse in the gaps": np.sqrt(squares[table["z"].isna()].mean())}
    if "lower" in field:
        scores["95% coverage"] = table["truth"].between(field["lower"], field["upper"]).mean()
    return scores


def run(**options: Any) -> Study:
    table = simulated()
    given: dict[str, Any] = {"response": "z", "data": table, "coords": ("x", "y"), "time": "t"}
    as_source = WaveletDynamics(**given, mapping=SOURCE_MAPPING, propagator="free", wishart=20, even=False)
    fits: dict[str, Any] = {
        "wavelet": WaveletDynamics(**given, even=False).fit("laplace", **options),
        "wavelet, the source's settings": as_source.fit("laplace", **options),
        "moving knots": MovingKnotDynamics(**given).fit("laplace", **options),
        "moving knots, the source's": MovingKnotDynamics(**given, **SOURCE_KNOTS).fit("laplace", **options),
    }
    fields = {name: fit.predict(target="mean") for name, fit in fits.items()}
    fields |= {name: values.to_frame("estimate") for name, values in interpolated(table).items()}
    scores = pd.DataFrame({name: _scores(table, field) for name, field in fields.items()}).T
    tables = {
        "RMSE of the field": beside(published("multiresolution")["rmse"], scores["rmse"]),
        "Beside frame-by-frame interpolation": scores,
    }
    title = "Wavelets and moving knots: 16 by 16 pixels, 50 times, half missing"
    return Study(title, "simulated at the published values", tables, _NOTES, fits)
