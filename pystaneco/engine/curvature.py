"""The negative Hessian of a log density, from differences of its exact gradient."""

import numpy as np

from pystaneco.arrays import Array, chunks
from pystaneco.engine.base import Engine

_SHARE = 3e-3  # of a coordinate's conditional standard deviation: far above rounding, far below any bend


def curvature(
    engine: Engine, point: Array, gradient: Array, among: Array | None = None, guess: Array | None = None
) -> Array:
    """The negative Hessian, or its part `among` some positions, by central differences.

    Each coordinate's step suits its own curvature, which `guess` foretells or a first try reveals.
    """
    among = np.arange(len(point)) if among is None else among
    reach = np.maximum(1, np.abs(point[among]))
    steps = 1e-4 * reach if guess is None else _suited(np.diag(guess), reach)
    precision, todo = np.empty((len(among), len(among))), np.arange(len(among))
    for _ in range(4):
        (ahead, has_ahead), (behind, has_behind) = (
            _slopes(engine, point, gradient, among[todo], sign * steps[todo], among) for sign in (1, -1)
        )
        sides = has_ahead.astype(int) + has_behind
        precision[todo] = (ahead + behind) / np.maximum(sides, 1)[:, None]
        better = np.where(sides == 2, _suited(precision[todo, todo], reach[todo]), steps[todo] / 100)
        unsuited = (better < steps[todo] / 20) | (better > 1000 * steps[todo])
        steps[todo] = better
        if not len(todo := todo[unsuited]):
            break
    return _symmetric(precision)


def rough_curvature(engine: Engine, point: Array, gradient: Array) -> Array:
    """The same at half the cost, by forward differences. It is good enough to steer a search."""
    every = np.arange(len(point))
    return _symmetric(_slopes(engine, point, gradient, every, 1e-6 * np.maximum(1, np.abs(point)), every)[0])


def _suited(diagonal: Array, reach: Array) -> Array:
    return np.clip(_SHARE / np.sqrt(np.abs(diagonal) + 1e-300), 1e-11 * reach, _SHARE * reach)


def _slopes(
    engine: Engine, point: Array, gradient: Array, moved: Array, steps: Array, among: Array
) -> tuple[Array, Array]:
    """How fast the gradient falls as each coordinate moves, and whether Stan took the step; zero where not."""
    slopes, valid = np.empty((len(moved), len(among))), np.empty(len(moved), dtype=bool)
    for part in chunks(len(moved), len(point)):
        nudged = point + steps[part, None] * (moved[part, None] == np.arange(len(point)))
        densities, gradients = engine.gradients(nudged)
        valid[part] = np.isfinite(densities)
        slopes[part] = (gradient - gradients)[:, among] * (valid[part] / steps[part])[:, None]
    return slopes, valid


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def principal_axes(precision: Array) -> tuple[Array, Array]:
    """Directions (axis, coordinate) that the precision does not couple, and its curvature along each, least first."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(precision)), 1))
    sizes, directions = np.linalg.eigh(precision / np.outer(scale, scale))
    return sizes, directions.T / scale


def positive_inverse(precision: Array) -> Array:
    """The inverse, with any direction that curves the wrong way, or not at all, made to curve slightly."""
    scale = np.sqrt(np.maximum(np.abs(np.diag(precision)), 1e-12))
    sizes, directions = np.linalg.eigh(precision / np.outer(scale, scale))
    return (directions / np.maximum(np.abs(sizes), 1e-10)) @ directions.T / np.outer(scale, scale)
