"""A mound that drifts on a plane, half unobserved (Arab, section 2.4.2), simulated at the published values."""

from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.geometry.mesh import Mesh
from pystaneco.models.advection_diffusion.model import AdvectionDiffusion
from pystaneco.studies._advection import accuracy, against_truth, blank_grid, observe
from pystaneco.studies.base import Study, published

COEFFICIENTS = {"advection(x)": -0.05, "advection(y)": 0.01, "diffusion(x)": 0.01, "diffusion(y)": 0.01}
TRUTH = COEFFICIENTS | {"observation_variance": 0.0017, "process_variance": 0.0053, "process_range": 3.0}

_NOTES = [
    "The source says that its intervals cover the four true coefficients, but none of those in its Table 1 does.",
    "It does not give its true variances, so the data are simulated at its estimates of them. The range of the "
    "process noise is our choice. The scheme and the form of the noise are the source's.",
    "Our fit has the default priors. The source's inverse gamma priors have a scale of 0.1, which is far from "
    "vague for variances this small; the second table shows their pull.",
]


def _model(table: pd.DataFrame, priors: str | None = None) -> AdvectionDiffusion:
    source: dict[str, Any] = {"diffusion": "directional", "scheme": "explicit", "process_noise": "published"}
    return AdvectionDiffusion("z", table, coords=("x", "y"), time="t", priors=priors, **source)


def mound(mesh: Mesh) -> Array:
    """The source's first field."""
    return 10 / (1 + (((mesh.nodes - (5, 8)) / 5) ** 2).sum(axis=1))


def experiment(times: int = 50, seed: int = 1) -> AdvectionDiffusion:
    """The model of simulated data, from which half of each time's values are removed."""
    rng = np.random.default_rng(seed)
    design = _model(blank_grid(t=2 * np.arange(times), x=range(1, 10), y=range(1, 11)))
    table = observe(design, TRUTH | {"initial_field": mound(design.mesh)}, rng)
    kept = rng.permuted(np.tile([True, False], (times, 45)), axis=1).ravel()
    return _model(table.assign(z=table["z"].where(kept)))


def run(**options: Any) -> Study:
    model = experiment()
    fit = model.fit("importance", **options)
    summary, quick = fit.summary(), model.fit("laplace", **options).summary()
    as_published = _model(model.data, "published").fit("laplace", **options).summary()
    field, gaps = fit.field(), model.data["z"].isna()
    scores = {
        name: accuracy(field[rows], model.data["truth"][rows])
        for name, rows in (("observed", ~gaps), ("missing", gaps))
    }
    tables = {
        "Estimates and 95% intervals": against_truth(TRUTH, published=published("fem_2d"), ours=summary),
        "With the source's priors, by Laplace": against_truth(TRUTH, ours=as_published),
        "Laplace against the default fit": pd.DataFrame(
            {
                "shift in sd": (quick["estimate"] - summary["estimate"]) / summary["sd"],
                "ratio of sd": quick["sd"] / summary["sd"],
            }
        ),
        "Error of the field, and coverage of its 95% intervals": pd.DataFrame(scores).T,
    }
    title = "Advection and diffusion on a plane: 90 nodes, 50 times, half missing"
    return Study(title, "simulated at the published values", tables, _NOTES, {fit.method: fit})
