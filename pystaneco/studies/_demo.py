"""`pystaneco demo`: zinc in the flood plain of the Meuse, from the table to a kriged map."""

from typing import Any

import numpy as np
import pandas as pd

from pystaneco import datasets
from pystaneco.inputs.coordinates import Coordinates
from pystaneco.models.spatial_linear.model import SpatialLinear
from pystaneco.resources import PathLike

_NOTE = (
    "Zinc (mg/kg) in 155 topsoil samples from the flood plain of the Meuse; x and y are in metres, and dist is the "
    "scaled distance to the river. For the kriged maps, dist is interpolated between the samples. Data: {credit}."
)


def run_demo(output: PathLike, **options: Any) -> None:
    meuse = datasets.load("meuse")
    model = SpatialLinear("log(zinc) ~ sqrt(dist)", meuse.samples, coords=("x", "y"))
    print(f"Zinc beside the Meuse: {len(model.data)} samples. Data: {meuse.credit}.\n")
    fit = model.fit("importance", **options)
    print(fit, fit.diagnose(), sep="\n\n")
    grid = _grid(meuse.samples)
    maps = {
        "Kriged log zinc": fit.plot("map", new=grid),
        "Its uncertainty": fit.plot("map", new=grid, value="sd"),
    }
    print(f"\nReport: {fit.report(output, maps, _NOTE.format(credit=meuse.credit)).resolve()}")


def _grid(samples: pd.DataFrame) -> pd.DataFrame:
    from scipy.interpolate import RBFInterpolator

    from pystaneco.core.maps import grid_near

    grid = grid_near(Coordinates(("x", "y")), samples)
    distance = RBFInterpolator(samples[["x", "y"]], samples["dist"], kernel="linear")(grid)
    return grid.assign(dist=np.clip(distance, 0, 1))
