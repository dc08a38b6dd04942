"""A normal approximation centred on the posterior's bulk.

The joint mode has the smoothest field that fits, so it overstates the range. Averaging the gradient over a
cloud of points about the centre, as variational inference does, removes most of that bias.

Few sites leave the scale of condition loose. Each loading is a ratio to the first metric's, so it has a long tail that
no normal distribution follows, and short chains take the approximation's place.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.approximation_checks import Labeller
from pystaneco.core.diagnostics import convergence
from pystaneco.core.run import Run
from pystaneco.engine.approximation import Normal
from pystaneco.engine.base import Engine, Options
from pystaneco.engine.curvature import curvature, rough_curvature
from pystaneco.engine.mode import Mode, usable_starts
from pystaneco.inputs.checks import listing

_PAIRS = 16
_STEPS = 4
_THINNING = 2


def centred_normal(engine: Engine, start: Array, rng: np.random.Generator) -> Normal:
    peak = engine.optimize(usable_starts(engine, [start])[0], 300)
    density, gradient = engine.gradient(peak)
    rough = rough_curvature(engine, peak, gradient)
    centre = _recentre(engine, Normal.at(engine, Mode(peak, density, rough, True)), rng)
    density, gradient = engine.gradient(centre)
    normal = Normal.at(engine, Mode(centre, density, curvature(engine, centre, gradient, guess=rough), True))
    normal.centre = _recentre(engine, normal, rng)
    normal.peak, normal.flat = None, ()  # away from the mode, a weak direction is no sign of flatness
    return normal


def short_chains(sample: Callable[[Options], Run], options: Options, label: Labeller) -> Run:
    """Exact transitions from draws of the approximation, checked only for gross faults."""
    length = -(-_THINNING * options.draws // options.chains)
    run = sample(replace(options, method="nuts", draws=length, most_draws=0))
    r_hat = convergence(label(run.draws))["r_hat"].sort_values(ascending=False)
    if len(poor := r_hat.index[r_hat > 1 + 20 / length]) or run.stats["diverging"].mean() > 0.01:
        fault = f"disagree about {listing(poor, 4)}" if len(poor) else "often diverged"
        run.problems.append(f'The short chains {fault}. Take this as a first look, and use method="nuts" for results.')
    run.remark('No normal distribution suits so few sites, so "laplace" is here a short run of the chains.')
    return run.pooled(options.draws)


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
