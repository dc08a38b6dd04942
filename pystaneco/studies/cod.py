"""Pacific cod in Queen Charlotte Sound beside sdmTMB's example, and an index of its biomass over nine surveys."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import Delaunay, KDTree

from pystaneco import datasets
from pystaneco.geometry.mesh import Mesh
from pystaneco.models.spatial_glm.model import SpatialGLM, SpatialGLMFit
from pystaneco.studies.base import Study, beside, published

CELL_KM2 = 4

_NOTES = [
    "sdmTMB maximises the likelihood, on a mesh whose nodes are tows at least 10 km apart. The range is under two of "
    "its triangles, so the estimates depend on the mesh: what a coarse mesh cannot follow goes to the dispersion and "
    "the power. The second table is of a mesh made by that rule, though not the same mesh, and of wide priors.",
    "The index is the sum over the survey's grid of the mean density times each cell's 4 km², within each draw. "
    "Its plot is study.fits['yearly'].plot('index', grid=grid, area=4).",
]


def cod_model(formula: str = "density ~ s(depth)", **options: Any) -> SpatialGLM:
    return SpatialGLM(formula, datasets.load("cod").tows, coords=("X", "Y"), family="tweedie", **options)


def yearly_model() -> SpatialGLM:
    return cod_model("density ~ 0 + C(year) + s(depth)", time="year")


def cutoff_mesh(cutoff: float = 10) -> Mesh:
    """A node at each tow that is over `cutoff` km from the earlier nodes, and a ring 30 km outside them all."""
    points = datasets.load("cod").tows[["X", "Y"]].to_numpy()
    tree, free, kept = KDTree(points), np.ones(len(points), dtype=bool), []
    for row, point in enumerate(points):
        if free[row]:
            kept.append(point)
            free[tree.query_ball_point(point, cutoff)] = False
    angles = np.arange(16) * np.pi / 8
    outward = np.column_stack([np.cos(angles), np.sin(angles)])
    nodes = np.vstack([kept, points[np.argmax(points @ outward.T, axis=0)] + 30 * outward])
    return Mesh.triangles(nodes, Delaunay(nodes).simplices)


def against_sdmtmb(fit: SpatialGLMFit) -> pd.DataFrame:
    theirs, ours = published("cod"), fit.summary()["estimate"]
    table = beside(theirs["value"], {**ours, "field_sd": float(fit.idata["posterior"]["field_sd"].mean())})
    return table.assign(standard_errors=table["difference"] / theirs["standard_error"])


def run(**options: Any) -> Study:
    fits = {
        "spatial": cod_model().fit(**options),
        "cutoff": cod_model(mesh=cutoff_mesh(), priors="published").fit("laplace", **options),
        "yearly": yearly_model().fit(**options),
    }
    tables = {
        "density ~ s(depth), at the defaults": against_sdmtmb(fits["spatial"]),
        "The same on a mesh with a 10 km cutoff, by Laplace": against_sdmtmb(fits["cutoff"]),
        "With a mean and a field for each year": fits["yearly"].summary(),
        "Index of biomass": fits["yearly"].index(datasets.load("cod").grid, area=CELL_KM2),
    }
    return Study("Pacific cod in Queen Charlotte Sound", "same data", tables, _NOTES, dict(fits))
