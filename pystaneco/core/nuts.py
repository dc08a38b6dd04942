"""NUTS from a warm or a cold start. Chains that are stuck start again, and those that nearly converged run on."""

from dataclasses import replace

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.approximation_checks import Labeller
from pystaneco.core.diagnostics import convergence, shortfall
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import ADAPTING, Chains, Engine, Options
from pystaneco.engine.watch import DepthWatch, StuckError
from pystaneco.errors import FitWarning, warn
from pystaneco.limits import has_memory

WARM_ITERATIONS = 140
COLD_ITERATIONS = 1000
_ITERATIONS_A_DIMENSION = 10
_MOST_FOR_A_DENSE_METRIC = 40
_MARGIN = 1.4  # on the length that chains seem to need, which is itself a noisy estimate


def nuts_chains(
    engine: Engine, approximation: Approximation | None, start: Array, options: Options, warm: int, label: Labeller
) -> tuple[Chains, bool]:
    """The chains, and whether they kept a warm start.

    They start from the approximation, with its metric; without one, from around `start` with full adaptation. If a
    chain that started warm is stuck at the maximum tree depth, all start again with full adaptation.
    """
    rng = options.rng(1)
    if approximation is None:
        starts = start + engine.differentiable * rng.uniform(-0.5, 0.5, (options.chains, engine.size))
        return _converged(engine, starts, None, options.warmup or COLD_ITERATIONS, options, label), False
    starts, metric = approximation.starts(engine, options.chains, rng), approximation.inverse_metric
    warmup = options.warmup or warm
    if metric.ndim == 2 and ADAPTING <= warmup < _ITERATIONS_A_DIMENSION * engine.size:
        warn(
            f"warmup={warmup} lets Stan replace the metric with one estimated from too few draws for {engine.size:,} "
            f"parameters, which can make sampling many times slower. Keep it under {ADAPTING}, and raise draws=.",
            FitWarning,
        )
    try:
        return _converged(engine, starts, metric, warmup, options, label), True
    except StuckError:
        if warmup >= ADAPTING:
            raise
    warn("A chain was stuck at the maximum tree depth. Starting again, with the metric adapted.", FitWarning)
    metric = np.diag(metric) if metric.ndim == 2 and engine.size > _MOST_FOR_A_DENSE_METRIC else metric
    return _converged(engine, starts, metric, COLD_ITERATIONS, options, label), False


def _converged(
    engine: Engine, starts: Array, metric: Array | None, warmup: int, options: Options, label: Labeller
) -> Chains:
    """Each further stretch starts where the last one ended, and tunes itself afresh."""
    chains = _watched(engine, starts, metric, warmup, options)
    while chains.ends is not None and (more := _lacking(chains, options, label)):
        seed = int(options.rng(chains.stats["lp"].shape[1]).integers(2**31))
        try:
            later = _watched(engine, chains.ends, metric, warmup, replace(options, seed=seed, draws=more))
        except StuckError:  # the draws so far stand, and are judged as they are
            break
        chains = chains.followed_by(later)
    return chains


def _lacking(chains: Chains, options: Options, label: Labeller) -> int:
    """How many more draws each chain should take: none if they pass, or if so few more would not mend them."""
    length, stats = chains.stats["lp"].shape[1], chains.stats
    if length >= options.most_draws or stats["diverging"].any() or stats["tree_depth"].max() >= options.max_treedepth:
        return 0
    needed = length * shortfall(convergence(label(chains.draws), tails=False))
    if not length < needed < _MARGIN * options.most_draws:
        return 0
    wanted = min(50 * int(np.ceil(_MARGIN * needed / 50)), options.most_draws)
    held = sum(values.nbytes for values in chains.draws.values()) / 8
    return wanted - length if has_memory(3 * held * wanted / length) else 0


def _watched(engine: Engine, starts: Array, metric: Array | None, warmup: int, options: Options) -> Chains:
    stop = "never" if options.patient else "at once" if metric is not None and warmup < ADAPTING else "if slow"
    watch = DepthWatch(options.max_treedepth, warmup + options.draws, stop)
    return engine.sample(starts, metric, warmup, options, watch)
