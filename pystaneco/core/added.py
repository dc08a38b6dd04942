"""Values for the parameters that an edit added, so that an edited model can be simulated."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.summaries import elements
from pystaneco.engine.base import Engine
from pystaneco.errors import InputError
from pystaneco.inputs.checks import listing

_TRANSITIONS, _LEAPS = 400, 10

Labels = Callable[[str, tuple[int, ...]], list[str]]
"""Gives the labels of the elements of a variable that has this name and shape."""


def _stan_labels(name: str, shape: tuple[int, ...]) -> list[str]:
    return list(elements(name, np.empty((1, 1, *shape))))


def added_values(
    prior: Engine,
    start: Mapping[str, Any],
    added: list[str],
    held: Mapping[str, Any],
    given: Mapping[str, Any],
    rng: np.random.Generator,
    labels_of: Labels = _stan_labels,
) -> dict[str, Array]:
    """The `added` parameters: as `given`, or else drawn from the `prior` with the shipped ones `held`."""
    sized = prior.constrain(prior.unconstrain(start)[None], names=added)
    found = _gathered(given, {name: value.shape[1:] for name, value in sized.items()}, labels_of)
    free = [name for name in sized if name not in found]
    return found | (draw_the_rest(prior, {**held, **found}, free, rng) if free else {})


def _gathered(given: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]], labels_of: Labels) -> dict[str, Array]:
    """The added variables that are given, whole or element by element as the summary has them."""
    found = {}
    for name, shape in shapes.items():
        labels = labels_of(name, shape)
        if name in given:
            if np.shape(given[name]) not in ((), shape):
                raise InputError(f"{name} has the shape {shape} in the program, not {np.shape(given[name])}.")
            found[name] = np.broadcast_to(given[name], shape).astype(float)
        elif any(label in given for label in labels):
            if absent := [label for label in labels if label not in given]:
                raise InputError(f"Give all of {name} or none of it. {listing(absent)} are missing.")
            found[name] = np.reshape([given[label] for label in labels], shape).astype(float)
    return found


def draw_the_rest(
    prior: Engine, held: Mapping[str, Any], free: list[str], rng: np.random.Generator
) -> dict[str, Array]:
    """A draw of the `free` parameters from the program's own prior, given those `held`.

    It is the end of a chain of Hamiltonian transitions whose step sizes span any likely scale.
    """
    if not prior.differentiable:
        raise InputError(f"Give {listing(free)} in parameters=, since only CmdStan can read this program.")
    point = prior.unconstrain(held)
    shifted = {name: values[0] for name, values in prior.constrain(point[None] + 0.5, names=free).items()}
    with np.errstate(invalid="ignore"):
        moves = np.abs(prior.unconstrain({**held, **shifted}) - point) > 1e-9
    point = np.where(np.isfinite(point), point, np.sign(point) * 30)  # a variance that is held at zero
    density, gradient = prior.gradient(point)
    if not np.isfinite(density):
        raise InputError(f"The prior of {listing(free)} cannot be evaluated at these values. Give them in parameters=.")
    for step in 10 ** rng.uniform(-2, 1, _TRANSITIONS):
        momentum = rng.standard_normal(len(point)) * moves
        floor = density - momentum @ momentum / 2 - rng.exponential()
        moved, slope = point, gradient
        with np.errstate(over="ignore", invalid="ignore"):  # a step that flies off is refused
            for _ in range(_LEAPS):
                momentum = momentum + step / 2 * slope * moves
                moved = moved + step * momentum
                reached, slope = prior.gradient(moved)
                momentum = momentum + step / 2 * slope * moves
                if not np.isfinite(reached):
                    break
            if reached - momentum @ momentum / 2 > floor:
                point, density, gradient = moved, reached, slope
    return {name: values[0] for name, values in prior.constrain(point[None], names=free).items()}
