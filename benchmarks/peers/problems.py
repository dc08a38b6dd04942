"""The Bayesian problems. Each is one of our models, whose data and priors the peers are given as plain arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import pystaneco as pse
from pystaneco.studies import buffalo, fem_1d, fem_2d, protea, tornado, wetland
from tests.support import stan_function

Inputs = dict[str, Any]


@dataclass(frozen=True)
class Problem:
    peer_model: str
    """The name of its function in pymc_models.py, and of its file in jags/."""
    build: Callable[[bool], Any]
    """Gives our model, at full size or (with True) small enough for every peer to converge."""
    inputs: Callable[[Any], Inputs]
    variables: tuple[str, ...]
    """What is compared, under our Stan program's names."""
    peers: tuple[str, ...] = ("jags", "pymc", "pymc-low-rank")
    """The last is nutpie's low-rank metric, which suits up to a few thousand parameters."""
    draws: int = 1000
    """In each chain of NUTS, ours or PyMC's."""
    method: str = "nuts"
    """Ours."""
    tune: int | None = None
    """PyMC's warm-up, where nutpie's default would be wasteful."""


def _arguments(priors: Any) -> Any:
    """Priors in Stan's form, without their family's code. The peers' models spell the families out."""
    return np.asarray(priors)[..., 1:]


def _fitted_rows(model: Any) -> Any:
    return model._data_rows.take(model._input.order)


def _count_inputs(model: Any, stan: Inputs) -> Inputs:
    shared = ("count_to_user", "zero_to_user", "prior_count_mean", "prior_count_sd", "prior_zero_mean", "prior_zero_sd")
    return {name: stan[name] for name in shared} | {
        "y": model._input.counts.astype(int),
        "U": _fitted_rows(model).u,
        "X": _fitted_rows(model).x,
    }


def _joint_counts(model: Any) -> Inputs:
    stan = model.stan_data
    noise = {"prior_variance": _arguments(stan["prior_variance"])} if stan["lognormal"] else {}
    return {
        **_count_inputs(model, stan),
        **noise,
        "log_exposure": stan["log_exposure"],
        "Z": np.hstack([each.spline.basis(each.values[:, None]) for each in model._input.terms.smooths])
        * stan["smooth_spread"],
        "smooth_of": stan["smooth_of"] - 1,
        "prior_smooth_sd": _arguments(stan["prior_smooth_sd"]),
    }


def _space_time_counts(model: Any) -> Inputs:
    stan = model.stan_data
    return {
        **_count_inputs(model, stan),
        "basis": model._boxes.spline.basis(model._row_positions()[model._input.order]) * stan["surface_spread"],
        "regime": _fitted_rows(model).regime,
        "prior_surface_sd": stan["prior_surface_sd"],
        "prior_variance": _arguments(stan["prior_variance"]),
        "prior_zero_variance": _arguments(stan["prior_zero_variance"]),
    }


def _condition(model: Any) -> Inputs:
    stan, points = model.stan_data, model._row_positions()
    priors = ("sill", "effective_range", "gap", "intercept", "loading", "variance")
    return {f"prior_{name}": _arguments(stan[f"prior_{name}"]) for name in priors} | {
        "X": stan["X"],
        "prior_beta_mean": stan["prior_beta_mean"],
        "prior_beta_sd": stan["prior_beta_sd"],
        "distance": np.linalg.norm(points[:, None] - points, axis=2),
        "classes": model._survey.values[:, :-1].astype(int),
        "continuous": model._survey.values[:, -1],
    }


def _abundance(model: Any) -> Inputs:
    stan = model.stan_data
    counts = np.zeros((stan["S"], stan["K"]), dtype=int)
    for kind, level in (("absent", 0), ("between", stan["between_class"]), ("highest", -1)):
        counts[stan[f"{kind}_cell"] - 1, level] = stan[f"{kind}_count"]
    return {name: stan[name] for name in ("N", "X", "available", "prior_beta_mean", "prior_beta_sd")} | {
        **{name: stan[name] - 1 for name in ("first", "second", "node")},
        "counts": counts,
        "to_user": model._survey.design.to_user,
        "prior_gap_rate": stan["prior_cut_gap"][1],
        "prior_variance_rate": stan["prior_spatial_variance"][1],
    }


def _transport(model: Any) -> Inputs:
    """The finite elements come ready made: an operator for each coefficient, or for each node of a varying one."""
    stan = model.stan_data
    nodes, axes = stan["nodes"].shape

    def fem(name: str, **arguments: Any) -> Any:
        return np.asarray(stan_function(name, "fem")(**arguments))

    mesh = {"nodes": stan["nodes"], "cells": stan["cells"]}
    cells = {"corners": fem("cell_corners", **mesh), "sizes": fem("cell_sizes", **mesh)}
    along = [cells | {"slopes": fem("hat_slopes", **mesh, axis=axis + 1)} for axis in range(axes)]
    units = np.eye(nodes) if stan["advection_varies"] else np.ones((1, nodes))
    values = np.full((stan["T"], nodes), np.nan)  # every observation lies on a node
    node = stan["around"][np.arange(stan["N"]), stan["weight"].argmax(axis=1)] - 1
    values[np.repeat(np.arange(stan["T"]), np.diff(stan["time_start"])), node] = stan["y"]
    priors = ("advection", "diffusion", "observation_variance", "process_variance", "process_range", "initial_range")
    return {f"prior_{name}": _arguments(stan[f"prior_{name}"]) for name in priors} | {
        **{name: stan[name] for name in ("dt", "initial_mean", "initial_sd")},
        "y": values,
        "distance": np.linalg.norm(stan["nodes"][:, None] - stan["nodes"], axis=2),
        "mass": fem("mass_matrix", **cells),
        "unit_advection": [fem("advection_matrix", **axis, alpha=unit) for axis in along for unit in units],
        "unit_diffusion": [fem("diffusion_matrix", **axis, beta=np.ones(nodes)) for axis in along],
        "variation_root": stan["advection_variation_sd"] * model._variation_basis,
    }


def _buffalo(dependence: str, small: bool) -> Any:
    if not small:
        return buffalo.buffalo_model(buffalo.simulate(dependence), dependence)
    formula = "smallmouth + bigmouth ~ year + s(depth, knots=4)"
    return pse.JointCounts(formula, buffalo.simulate(dependence, 150), "~ habitat", "area", dependence)


def _tornado(small: bool) -> Any:
    table = tornado.tornado_table()
    if not small:
        return tornado.tornado_model(table[table["box"] % 20 == 0], knots=10)
    busiest = table.groupby("box")["f2_f5"].sum().nlargest(8).index
    return tornado.tornado_model(table[table["box"].isin(busiest) & (table["year"] % 5 == 0)], knots=3)


def _wetland(small: bool) -> Any:
    return wetland.wetland_model("mixed", wetland.simulate("mixed", 14 if small else 232)[0])


def _protea(small: bool) -> Any:
    model = protea.simulate_atlas(share=0.004 if small else 0.1).model()
    model = model._rebuild(formula="abundance ~ min07") if small else model
    return model._rebuild(priors=model.priors | {"spatial_variance": pse.Prior("exponential", (0.2,))})


_COUNTS = ("count_coefficient", "zero_coefficient")
_NOISE = ("observation_variance", "process_variance", "process_range", "initial_range")

PROBLEMS = {
    "counts-lognormal": Problem(
        "lognormal_counts",
        partial(_buffalo, "lognormal"),
        _joint_counts,
        (*_COUNTS, "smooth_sd", "variance", "correlation"),
    ),
    "counts-shared": Problem("shared_counts", partial(_buffalo, "shared"), _joint_counts, (*_COUNTS, "smooth_sd")),
    "space-time-counts": Problem(
        "space_time_counts", _tornado, _space_time_counts, (*_COUNTS, "variance", "zero_variance"), ("jags", "pymc")
    ),
    "condition-index": Problem(
        "condition_index",
        _wetland,
        _condition,
        ("beta", "sill", "effective_range", "intercept", "loading", "noise_sd", "threshold"),
    ),
    "abundance": Problem(
        "abundance",
        _protea,
        _abundance,
        ("beta", "cut", "spatial_variance"),
    ),
    "advection-1d": Problem(
        "advection_on_a_line",
        lambda small: fem_1d.experiment(times=8 if small else 101)[0],
        _transport,
        ("advection", "diffusion", *_NOISE),
        ("pymc", "pymc-low-rank"),
    ),
    "advection-2d": Problem(
        "advection_on_a_plane",
        lambda small: fem_2d.experiment(times=6 if small else 50),
        _transport,
        ("advection", "diffusion", *_NOISE),
        ("pymc-low-rank",),
        draws=500,
        method="importance",
        tune=300,
    ),
}
