"""Advection that varies along a line (Arab, section 2.4.1), simulated at the published values."""

from typing import Any

import numpy as np
import pandas as pd

from pystaneco.models.advection_diffusion.model import AdvectionDiffusion
from pystaneco.studies._advection import accuracy, against_truth, blank_grid, observe
from pystaneco.studies.base import Study, published

_RANGE = 200  # the source's R(0.005)
_NOTES = [
    "The source does not give its true variances or the range of its process noise; those above are our choice. "
    "The width of its interval therefore cannot be compared with ours.",
    "The scheme, the form of the noise and the priors are the source's, except that diffusion cannot be negative.",
]


def _model(table: pd.DataFrame, priors: str | None = None) -> AdvectionDiffusion:
    source: dict[str, Any] = {"scheme": "explicit", "process_noise": "published", "priors": priors}
    return AdvectionDiffusion("z", table, coords="x", time="t", advection="varying", variation_range=_RANGE, **source)


def experiment(times: int = 101, seed: int = 1) -> tuple[AdvectionDiffusion, dict[str, Any]]:
    """The model of simulated data, and the true values."""
    rng, x = np.random.default_rng(seed), np.arange(1.0, 51)
    covariance = 0.005 * np.exp(-np.abs(x[:, None] - x) / _RANGE)
    wave = np.sin(2 * np.pi * (1 - (x - 1) / 50)) / 3
    advection = wave + np.linalg.cholesky(covariance) @ rng.standard_normal(len(x))
    average = np.trapezoid(advection, x) / np.ptp(x)
    truth = {
        "advection(x)": average,
        "advection_variation(x)": advection - average,
        "diffusion": 0.1,
        "observation_variance": 0.1,
        "process_variance": 0.1,
        "process_range": 3.0,
        "initial_field": rng.standard_normal(len(x)),
    }
    return _model(observe(_model(blank_grid(t=range(times), x=x)), truth, rng), "published"), truth


def run(**options: Any) -> Study:
    model, truth = experiment()
    fit = model.fit(**options)
    curve = fit.coefficients().query("coefficient == 'advection(x)'")
    scores = {
        "advection at the 50 nodes": accuracy(curve, truth["advection(x)"] + truth["advection_variation(x)"]),
        "field": accuracy(fit.field(), model.data["truth"]),
    }
    tables = {
        "Estimates and 95% intervals": against_truth(truth, published=published("fem_1d"), ours=fit.summary()),
        "Error, and coverage of 95% intervals": pd.DataFrame(scores).T,
    }
    title = "Advection and diffusion on a line: 50 nodes, 101 times"
    return Study(title, "simulated at the published values", tables, _NOTES, {"nuts": fit})
