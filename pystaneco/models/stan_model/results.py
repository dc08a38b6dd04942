"""The summary's labels, from the sizes that a program declares."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.diagnostics import convergence
from pystaneco.core.run import evenly_spaced
from pystaneco.inputs.checks import listing
from pystaneco.models.stan_model.inputs import Inputs
from pystaneco.models.stan_model.program import OUTPUTS, row_name

MOST_IN_SUMMARY = 50
"""A variable with more elements is a field or a set of latent values, unless it has a design's coefficients."""
_CHECKED_ELEMENTS = 40
_LATENT_R_HAT = 1.05


def axes(inputs: Inputs, name: str, shape: tuple[int, ...]) -> dict[str, list[Any] | None]:
    """A name for each axis of a variable, with its labels if it runs over terms, responses or levels."""
    sizes = inputs.program.declarations()[name].sizes
    named: dict[str, list[Any] | None] = {}
    for axis, length in enumerate(shape):
        size = sizes[axis] if sizes and len(sizes) == len(shape) else ""
        if size in inputs.labels and len(inputs.labels[size]) == length:
            named[f"{size}_{axis}" if size in named else size] = inputs.labels[size]
        else:
            named[f"{name}_dim_{axis}"] = None
    return named


def element_labels(inputs: Inputs, name: str, shape: tuple[int, ...]) -> list[str]:
    """Such as `beta[depth]` or `Sigma[2,1]`, with the last axis running fastest."""
    if not shape:
        return [name]
    along = zip(axes(inputs, name, shape).values(), shape, strict=True)
    positions = product(*(labels or range(1, length + 1) for labels, length in along))
    return [f"{name}[{','.join(map(str, position))}]" for position in positions]


def in_summary(inputs: Inputs, name: str, shape: tuple[int, ...]) -> bool:
    sizes = set(inputs.program.declarations()[name].sizes or ())
    if row_name(name) in OUTPUTS or name.endswith("_raw") or sizes & {"N", "N_new"}:
        return False
    of_coefficients = all(size in ("P", "J") or size.endswith("_columns") for size in sizes)
    return of_coefficients or math.prod(shape) <= MOST_IN_SUMMARY


def summary_draws(inputs: Inputs, draws: Mapping[str, Array]) -> dict[str, Array]:
    """The summary's parameters, as (chain, draw) by label. If no variable is small, the first elements of each."""
    names = [name for name in inputs.program.declared() if name in draws and row_name(name) not in OUTPUTS]
    shown = [name for name in names if in_summary(inputs, name, draws[name].shape[2:])]
    found: dict[str, Array] = {}
    for name in shown or names:
        columns = np.moveaxis(draws[name].reshape(*draws[name].shape[:2], -1), 2, 0)
        labels = element_labels(inputs, name, draws[name].shape[2:])
        found |= dict(zip(labels if shown else labels[:MOST_IN_SUMMARY], columns, strict=False))
    return found


def latent_problems(inputs: Inputs, draws: Mapping[str, Array]) -> list[str]:
    """Whether the chains agree about the parameters that the summary leaves out, judged on some of their elements."""
    worst = {}
    for name in inputs.program.declared("parameters"):
        if name in draws and not name.endswith("_raw") and not in_summary(inputs, name, draws[name].shape[2:]):
            flat = draws[name].reshape(*draws[name].shape[:2], -1)
            some = {str(column): flat[..., column] for column in evenly_spaced(flat.shape[2], _CHECKED_ELEMENTS)}
            worst[name] = convergence(some, tails=False)["r_hat"].max()
    if apart := {name: r_hat for name, r_hat in worst.items() if r_hat > _LATENT_R_HAT}:
        return [f"The chains disagree about {listing(apart)} (R-hat up to {max(apart.values()):.3f}). Raise draws=."]
    return []
