"""A normal approximation centred on the posterior's bulk.

The joint mode has the smoothest field that fits, so it overstates the range. Averaging the gradient over a
cloud of points about the centre, as variational inference does, removes most of that bias.
"""

import numpy as np

from pystaneco.arrays import Array
from pystaneco.engine.approximation import Normal
from pystaneco.engine.base import Engine
from pystaneco.engine.curvature import curvature, principal_axes, rough_curvature
from pystaneco.engine.mode import usable_starts

_PAIRS = 16
_STEPS = 4
_LEAST_CURVATURE = 1e-3


def centred_normal(engine: Engine, start: Array, rng: np.random.Generator) -> Normal:
    peak = engine.optimize(usable_starts(engine, [start])[0], 300)
    rough = rough_curvature(engine, peak, engine.gradient(peak)[1])
    centre = _recentre(engine, _normal(peak, rough), rng)
    normal = _normal(centre, curvature(engine, centre, engine.gradient(centre)[1], guess=rough))
    normal.centre = _recentre(engine, normal, rng)
    return normal


def _normal(centre: Array, precision: Array) -> Normal:
    """Away from the mode, a direction may curve little or upward without being flat. The check judges the result."""
    sizes, axes = principal_axes(precision)
    if sizes[0] > _LEAST_CURVATURE:
        return Normal(centre, precision)
    loadings = np.linalg.inv(axes)
    return Normal(centre, loadings * np.maximum(np.abs(sizes), _LEAST_CURVATURE) @ loadings.T)


def _recentre(engine: Engine, normal: Normal, rng: np.random.Generator) -> Array:
    """Newton steps on the log density averaged over draws, halved whenever one fails to raise it."""
    offsets = normal.draw(_PAIRS, rng)[0] - normal.centre
    cloud = np.vstack([offsets, -offsets])
    centre, share = normal.centre, 1.0
    density, gradient = (values.mean(axis=0) for values in engine.gradients(centre + cloud))
    for _ in range(_STEPS):
        moved = centre + share * normal.inverse_metric @ gradient
        higher, slope = (values.mean(axis=0) for values in engine.gradients(moved + cloud))
        if higher > density:
            centre, density, gradient = moved, higher, slope
        else:
            share /= 2
    return centre
