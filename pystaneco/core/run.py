"""The raw result of a fitting method, and the two methods that every model has."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.diagnostics import laplace_problems
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import Engine, Options
from pystaneco.errors import EngineError, FitWarning, warn
from pystaneco.limits import require_memory

_ADAPTING = 150  # with fewer warm-up iterations, Stan tunes the step size and keeps the metric
_ITERATIONS_A_DIMENSION = 10
WARM_ITERATIONS = 140
COLD_ITERATIONS = 1000


@dataclass
class Run:
    """Everything that a method produced. A model and its run make a fit, and are what a saved fit holds."""

    draws: dict[str, Array]
    """Each variable as (chain, draw, ...). A point estimate is one chain of one draw."""
    stats: dict[str, Array] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notes: dict[str, Any] = field(default_factory=dict)
    """Anything else that the fit needs, in types that `codec` can store."""


def run_nuts(
    engine: Engine, approximation: Approximation | None, start: Array, options: Options, warm: int = WARM_ITERATIONS
) -> Run:
    """NUTS from the approximation, with its metric; without one, from around `start` with full adaptation."""
    require_draw_memory(engine.size, options)
    rng = options.rng(1)
    if approximation is None:
        starts, metric = start + rng.uniform(-0.5, 0.5, (options.chains, engine.size)), None
    else:
        starts, metric = approximation.starts(engine, options.chains, rng), approximation.inverse_metric
    warmup = options.warmup or (COLD_ITERATIONS if approximation is None else warm)
    if metric is not None and metric.ndim == 2 and _ADAPTING <= warmup < _ITERATIONS_A_DIMENSION * engine.size:
        warn(
            f"warmup={warmup} lets Stan replace the metric with one estimated from too few draws for {engine.size:,} "
            f"parameters, which can make sampling many times slower. Keep it under {_ADAPTING}, and raise draws=.",
            FitWarning,
        )
    chains = engine.sample(starts, metric, warmup, options)
    return Run(chains.draws, chains.stats, notes={"warm_start": approximation is not None})


def run_laplace(engine: Engine, approximation: Approximation | None, options: Options, checked: int = 400) -> Run:
    """Draws from the approximation. The first `checked` are weighed against the true density."""
    if approximation is None:
        raise EngineError('The posterior has no peak that a normal distribution can match. Use method="nuts".')
    points, proposal = approximation.draw(options.draws, options.rng(1))
    log_ratio = engine.gradients(points[:checked])[0] - proposal[:checked]
    draws = {name: values[None] for name, values in engine.constrain(points).items()}
    return Run(draws, problems=[*approximation.problems, *laplace_problems(log_ratio)])


def require_draw_memory(size: int, options: Options) -> None:
    """Each draw is held on both scales, and once more while it is summarised."""
    count = options.draws * (options.chains if options.method == "nuts" else 1)
    require_memory(3.0 * count * (size + 8), f"{count:,} draws", "Ask for fewer with draws= or chains=.")


def evenly_spaced(total: int, count: int) -> Array:
    """`count` positions spread over `total` draws. They repeat if there are too few."""
    return np.arange(count) * total // count
