"""Stan's input, and values of its parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.priors import Prior, stan_prior
from pystaneco.engine.base import Values
from pystaneco.errors import InputError
from pystaneco.families.fields.series import soft_inverse
from pystaneco.geometry.mesh import locate, stiffness
from pystaneco.models.advection_diffusion.data import NOISE_LABELS, Problem
from pystaneco.models.advection_diffusion.priors import VARIATIONS, Scales

_CLEAR_OF_ZERO = ("lognormal", "inv_gamma")
_WORTH_SELECTING = 0.35  # the share of the nodes, seen at a time, from which that filter is the faster


def stan_data(problem: Problem, scales: Scales, priors: Mapping[str, Prior]) -> dict[str, Any]:
    plane = problem.plane
    return {
        "D": plane.nodes.shape[1],
        "K": problem.nodes,
        "E": len(plane.cells),
        "nodes": plane.nodes,
        "cells": plane.cells + 1,
        "T": problem.series.times.count,
        "N": len(problem.series.y),
        **_rotated(problem),
        **_unrotated(problem, priors["initial_field"]),
        "dt": problem.series.times.dt,
        "substeps": problem.substeps,
        "theta": problem.theta,
        "published_noise": int(problem.published_noise),
        "A": len(problem.advection_labels),
        "B": len(problem.diffusion_labels),
        "advection_varies": int(problem.advection == "varying"),
        "diffusion_varies": int(problem.diffusion == "varying"),
        "conservative": int(problem.conservative),
        "closed": int(problem.closed),
        **_inputs(problem, priors),
        "source_unit": scales.source,
        "speed_unit": scales.speed,
        "knee": scales.knee(priors["observation_variance"]),
        "prior_advection": np.reshape([stan_prior(priors[label]) for label in problem.advection_labels], (-1, 3)),
        "prior_diffusion": [stan_prior(priors[label]) for label in problem.diffusion_labels],
        **{f"prior_{label}": stan_prior(priors[label]) for label in NOISE_LABELS},
        **{f"{name}_sd": priors[name].arguments[1] if name in priors else 0.0 for name in VARIATIONS},
        "variation_range": problem.variation_range,
        "prior_initial_field": list(priors["initial_field"].arguments),
    }


def _inputs(problem: Problem, priors: Mapping[str, Prior]) -> dict[str, Any]:
    stated = {name: [stan_prior(priors[label]) for label in labels] for name, labels in problem.optional.items()}
    return {
        "decays": int(problem.decays),
        "inflow_given": int(bool(problem.inflow)),
        "inflow_estimated": len(stated["inflow_variance"]),
        "at_inlet": problem.at_inlet,
        "first_inflow": problem.inflow.on_grid(1, 1 / problem.substeps)[0] if problem.inflow else 0.0,
        "J": problem.loads.shape[1],
        "U": len(problem.sources.labels),
        "input_load": problem.loads,
        "amounts": problem.amounts(problem.series.times.count),
        **{f"prior_{name.removesuffix('_strength')}": np.reshape(rows, (-1, 3)) for name, rows in stated.items()},
    }


def _rotated(problem: Problem) -> dict[str, Any]:
    series, rotations = problem.series, problem.rotations
    by_time = [rotations[step][1] if step in rotations else None for step in range(series.times.count)]
    numbers = {rotation: number for number, rotation in enumerate(dict.fromkeys(by_time), start=1)}
    designs = [rotation.design if rotation else np.zeros((0, problem.nodes)) for rotation in numbers]
    rotated, leftover = np.zeros((max(map(len, designs)), len(by_time))), 0.0
    for step, (rows, rotation) in rotations.items():
        rotated[: len(rotation.design), step], rest = rotation.split(series.y[rows] - series.centre)
        leftover += rest @ rest
    at_nodes = len(designs) > 1 and all(rotation is None or rotation.selects for rotation in numbers)
    at_nodes = at_nodes and series.frame_sizes.mean() > _WORTH_SELECTING * problem.nodes
    orders = [np.argsort(-design.sum(axis=0), kind="stable") for design in designs if at_nodes]
    return {
        "at_nodes": int(at_nodes),
        "node_order": np.array(orders, int).reshape(-1, problem.nodes) + 1,
        "F": len(designs),
        "R": len(rotated),
        "design": np.array([np.pad(design, ((0, len(rotated) - len(design)), (0, 0))) for design in designs]),
        "height": [len(design) for design in designs],
        "pattern": [numbers[rotation] for rotation in by_time],
        "rotated_y": rotated,
        "leftover": leftover,
        "centre": series.centre,
        "whole_field": int(len(designs) == 1 and len(rotated) == problem.nodes and np.linalg.cond(designs[0]) < 100),
    }


def _unrotated(problem: Problem, initial: Prior) -> dict[str, Any]:
    """The observations one by one, for programs with a filter of their own."""
    series, place = problem.series, problem.series.seen.place
    starts, offset = np.cumsum([0, *series.frame_sizes]), 0.0 if problem.conservative else series.centre
    (around, weights), frames = locate(problem.mesh, series.places), np.split(place, starts[1:-1])
    return {
        "time_start": starts + 1,
        "y": series.y - offset,
        "around": around[place] + 1,
        "weight": weights[place],
        "same_places": int(all(np.array_equal(frame, frames[0]) for frame in frames)),
        "initial_mean": initial.arguments[0] - offset,
        "initial_sd": initial.arguments[1],
    }


def require_noise(data: Values, prior: Prior) -> None:
    """Values that repeat the others exactly make the likelihood unbounded as the noise vanishes."""
    spare = data["N"] - sum(data["height"][number - 1] for number in data["pattern"])
    if spare > 1 and data["leftover"] < 1e-24 * np.sum(data["rotated_y"] ** 2) and prior.family not in _CLEAR_OF_ZERO:
        raise InputError(
            f"{spare:,} values follow exactly from others at the same time, so observation_variance would be zero. "
            'Drop any rows that were entered twice, or give "observation_variance" a lognormal prior.'
        )


def starts(problem: Problem, scales: Scales) -> list[Values]:
    """Any rough flow; no drift; then drifts each way along each axis, with diffusion slow enough for any scheme."""
    diffusion, axes = 0.03 * scales.resolution * scales.speed, len(problem.advection_labels)
    if problem.theta == 0:
        diffusion = min(diffusion, problem.substeps / problem.series.times.dt / stiffness(problem.plane))
    still = {
        "log_diffusion": np.full(len(problem.diffusion_labels), np.log(diffusion)),
        "soft_observation_variance": 5.0,
        "log_process_variance": np.log(scales.change * scales.process_unit / 2),
        "log_process_range": np.log(scales.extent / 5),
        "log_initial_range": np.log(scales.extent / 5),
        "advection_noise": np.zeros(problem.nodes * axes * (problem.advection == "varying")),
        "diffusion_noise": np.zeros(problem.nodes * (problem.diffusion == "varying")),
        "log_decay": np.full(int(problem.decays), -np.log(problem.series.times.dt * problem.series.times.count)),
        "log_inflow_variance": np.full(
            len(problem.optional["inflow_variance"]), np.log(scales.change / problem.series.times.dt)
        ),
        "scaled_source": np.zeros(len(problem.sources.labels)),
    }
    speeds = (0.5, -0.5, 1.5, -1.5) if axes == 1 else (1, -1)
    drifts = [np.zeros(axes), *(speed * axis for speed in speeds for axis in np.eye(axes))]
    usual: list[Values] = [still | {"scaled_advection": drift} for drift in drifts]
    if not (flow := problem.flow):
        return usual
    flowing = {"scaled_advection": np.full(axes, flow.direction * flow.speed / scales.speed)}
    flowing |= {"log_diffusion": np.log([flow.diffusion])}
    downhill = [start for start in usual if np.all(flow.direction * start["scaled_advection"] >= 0)]
    return [still | flowing, *(usual if not problem.has_inlet else [] if flow.convincing else downhill)]


def stan_values(problem: Problem, data: Values, values: Mapping[str, Any], basis: Array) -> Values:
    """Stan's parameters at these labelled values. `basis` turns white noise into a variation with no average."""
    for label in [*problem.labels, *problem.varying.values(), "initial_field"]:
        if values[label] is not None:
            _check(problem, label, np.asarray(values[label]))
    free = {label: np.log(max(values[label], 1e-300)) for label in problem.diffusion_labels + list(NOISE_LABELS)}
    free |= {label: values[label] for label in problem.advection_labels}
    noise: dict[str, list[float]] = {name: [] for name in VARIATIONS}
    for label, variation in problem.varying.items():
        name, wanted = variation.partition("(")[0], np.broadcast_to(values[variation], problem.nodes)
        average, *white = np.linalg.lstsq(np.column_stack([np.ones(len(basis)), basis]), wanted)[0]
        free[label] = free[label] + average
        noise[name] += list(np.divide(white, data[f"{name}_sd"]))
    return {
        "scaled_advection": [free[label] / data["speed_unit"] for label in problem.advection_labels],
        "log_diffusion": [free[label] for label in problem.diffusion_labels],
        "soft_observation_variance": soft_inverse(values["observation_variance"], data["knee"]),
        "scaled_source": [values[label] / data["source_unit"] for label in problem.sources.labels],
        **{
            f"log_{name}": [np.log(max(values[label], 1e-300)) for label in problem.optional[name]]
            for name in ("decay", "inflow_variance")
        },
        **{f"log_{label}": free[label] for label in NOISE_LABELS[1:]},
        **{name.replace("variation", "noise"): white for name, white in noise.items()},
    }


def _check(problem: Problem, label: str, value: Array) -> None:
    if label not in problem.labels:
        if value.shape not in ((), (problem.nodes,)):
            raise InputError(f"{label} needs one value for each of the mesh's {problem.nodes} nodes.")
    elif value.ndim or not np.isfinite(value):
        raise InputError(f"{label} must be one finite number.")
    elif label.startswith(("diffusion", "decay")) and value < 0:
        raise InputError(f"{label} must be positive, not {value}.")
