"""Five models of sturgeon moving along a river (Arab, section 2.6), on data simulated on the source's design."""

from typing import Any

import numpy as np
import pandas as pd

from pystaneco.models.advection_diffusion.model import AdvectionDiffusion
from pystaneco.studies._advection import ENDS, blank_grid, observe
from pystaneco.studies.base import Study, published
from pystaneco.workflow.compare import compare

# The advection and diffusion of each of the source's models.
MODELS = {
    1: (None, "constant"),
    2: (None, "varying"),
    3: ("constant", "constant"),
    4: ("varying", "constant"),
    5: ("varying", "varying"),
}
_DIFFUSION = np.linspace(0.04, 0.214, 10)
_VARIANCES = {"observation_variance": 0.0903, "process_variance": 0.6215}

_NOTES = [
    "The source's tracking data are not public, so its figures are shown for scale and cannot be matched. Its grid is "
    "kept: ten reaches of 32 miles from river mile 110, and periods of four days, which are the units of the rates.",
    "The log counts are simulated from model 2, which the source prefers. Diffusion rises upstream from 0.04 to 0.214, "
    "about the 0.127 of its model 1, and the variances are that model's. The 30 periods, the fifth of the values "
    "that are missing and the process noise's range of 3 are our choice.",
    "The form of the noise and the priors of the variances are the source's. The steps are Crank-Nicolson, since its "
    "explicit ones are unstable above a diffusion of 1/6. The coefficients have the default priors: its "
    "normal(1, variance 0.01) puts its own estimates of diffusion nine standard deviations out.",
    "DIC is of the data given the field. LOO integrates the field out, and has a standard error.",
]


def _model(table: pd.DataFrame, number: int) -> AdvectionDiffusion:
    advection, diffusion = MODELS[number]
    return AdvectionDiffusion(
        "z",
        table,
        coords="reach",
        time="period",
        advection=advection,
        diffusion=diffusion,
        process_noise="published",
        priors=dict.fromkeys(_VARIANCES, "inv_gamma(2.1, 0.11)"),
    )


def tracking(seed: int = 1) -> pd.DataFrame:
    """Simulated log counts `z` by period and reach."""
    rng = np.random.default_rng(seed)
    truth = {"diffusion": 1, "diffusion_variation": np.log(_DIFFUSION), "process_range": 3, "initial_field": 1}
    table = observe(_model(blank_grid(period=range(30), reach=range(1, 11)), 2), truth | _VARIANCES, rng)
    return table.assign(z=table["z"].where(rng.random(len(table)) > 0.2))


def run(**options: Any) -> Study:
    table, figures = tracking(), published("sturgeon").set_index("parameter", append=True)
    methods = dict.fromkeys(MODELS, "nuts") | dict.fromkeys((1, 3), "importance")  # which have few parameters
    fits = {f"model {number}": _model(table, number).fit(methods[number], **options) for number in MODELS}
    ranks = compare(fits, "dic").drop(columns="likelihood")
    ranks["published"] = figures.xs("dic", level="parameter")["estimate"].rename("model {}".format)
    theirs = figures.drop(index="dic", level="parameter")
    ours = pd.concat([fit.summary()[ENDS] for fit in fits.values()], keys=MODELS).reindex(theirs.index)
    curve = fits["model 2"].coefficients().set_index("reach")[ENDS]
    tables = {
        "Models by DIC": ranks,
        "Models by LOO": compare(fits, "loo"),
        "Estimates and 95% intervals": pd.concat({"published": theirs, "ours": ours}, axis=1),
        "Diffusion along the river in model 2": curve.assign(truth=_DIFFUSION),
    }
    return Study("Shovelnose sturgeon in the Missouri River", "simulated at the published values", tables, _NOTES, fits)
