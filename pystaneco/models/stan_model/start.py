"""A warm start for a program of which only the declarations are known."""

import contextlib
import re

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.run import require_dense_room
from pystaneco.engine.approximation import Approximation, Normal
from pystaneco.engine.base import ADAPTING, Engine, Options
from pystaneco.engine.marginal import Integrated, unbounded_positions
from pystaneco.engine.mode import Mode, find_mode, usable_starts
from pystaneco.engine.program import Program
from pystaneco.errors import EngineError

_MOST_FOR_NUTS = 1500
"""Beyond this many parameters, a dense curvature costs more than a warm start saves."""
_MOST_ADAPTED_DENSELY = 40
_MOST_HYPERPARAMETERS = 40
_RANDOM_STARTS = 20
_FIRST_CLIMBS = 4
_MOST_CLIMBS = 16
_SAME_HEIGHT = 0.5
_MIXTURE = re.compile(r"\b(log_sum_exp|log_mix|softmax|log_softmax)\(")


def warm_start(engine: Engine, program: Program, start: Array, options: Options) -> Approximation | None:
    """A normal approximation to the posterior. Where there is none, NUTS starts cold."""
    if options.method == "laplace":
        require_dense_room(engine.size, options)
        return _approximation(engine, program, start, options)
    if engine.size > _MOST_FOR_NUTS:
        return None
    try:
        found = _approximation(engine, program, start, options)
    except (EngineError, np.linalg.LinAlgError):
        return None
    if (options.warmup or 0) >= ADAPTING and engine.size > _MOST_ADAPTED_DENSELY and found.inverse_metric.ndim == 2:
        found.inverse_metric = np.diag(found.inverse_metric)
    return found


def _approximation(engine: Engine, program: Program, start: Array, options: Options) -> Approximation:
    """Latent values and their variance have no useful joint mode, so any are integrated out by Laplace's method."""
    start = _usable(engine, start, options.rng(3))
    mode = _highest_mode(engine, start, options.rng(4)) if _MIXTURE.search(program.source) else None
    declared = program.declarations("parameters").values()
    vectors = {each.name: each.sizes for each in declared if each.sizes and not {"lower", "upper"} & set(each.bounds)}
    fixed = ("P", "J", "K", "D", "1", "2", "3")
    if any(size not in fixed and not size.endswith("_columns") for sizes in vectors.values() for size in sizes):
        latent = unbounded_positions(engine, start, list(vectors))
        if len(latent) and 0 < engine.size - len(latent) <= _MOST_HYPERPARAMETERS:
            with contextlib.suppress(EngineError, np.linalg.LinAlgError):
                return Integrated(engine, mode.point if mode and mode.rivals else start, latent, options.rng(2))
    return Normal.at(engine, mode or _highest_mode(engine, start, options.rng(4)))


def _highest_mode(engine: Engine, start: Array, rng: np.random.Generator) -> Mode:
    """Climb from a few starts; and from many, if those end at different heights."""
    starts = [start, *(start + rng.uniform(-1, 1, (_MOST_CLIMBS - 1, engine.size)))]
    starts = usable_starts(engine, starts)
    peaks = [engine.optimize(each) for each in starts[:_FIRST_CLIMBS]] if engine.size else starts[:1]
    differ = np.ptp(engine.gradients(np.array(peaks))[0]) > _SAME_HEIGHT
    return find_mode(engine, [*peaks, *starts[_FIRST_CLIMBS:]] if differ else peaks[:1])


def _usable(engine: Engine, start: Array, rng: np.random.Generator) -> Array:
    """The start, or else the best of some points around it, if the density is not finite there."""
    if np.isfinite(engine.gradient(start)[0]):
        return start
    points = start + rng.uniform(-2, 2, (_RANDOM_STARTS, engine.size))
    return points[np.argmax(engine.gradients(points)[0])]
