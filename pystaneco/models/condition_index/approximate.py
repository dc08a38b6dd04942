"""A normal approximation centred on the posterior's bulk.

The joint mode has the smoothest field that fits, so it overstates the range. Averaging the gradient over a
cloud of points about the centre, as variational inference does, removes most of that bias.
"""

import numpy as np

from pystaneco.arrays import Array
from pystaneco.engine.approximation import Normal
from pystaneco.engine.base import Engine
from pystaneco.engine.curvature import curvature, rough_curvature
from pystaneco.engine.mode import Mode, usable_starts

_PAIRS = 16
_STEPS = 4


def centred_normal(engine: Engine, start: Array, rng: np.random.Generator) -> Normal:
    peak = engine.optimize(usable_starts(engine, [start])[0], 300)
    density, gradient = engine.gradient(peak)
    rough = rough_curvature(engine, peak, gradient)
    centre = _recentre(engine, Normal.at(engine, Mode(peak, density, rough, True)), rng)
    density, gradient = engine.gradient(centre)
    normal = Normal.at(engine, Mode(centre, density, curvature(engine, centre, gradient, guess=rough), True))
    normal.centre = _recentre(engine, normal, rng)
    normal.peak, normal.flat = (
        None,
        (),
    )  # away from the mode, a weak direction is no sign of flatness; the check judges the result
    return normal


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
