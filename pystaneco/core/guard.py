"""Whether the results can follow an edit.

The results see a program only through its outputs. If the log likelihood that those outputs imply moves with Stan's
own, from one set of parameters to another, then both describe the same model.
"""

from collections.abc import Callable, Mapping

import numpy as np

from pystaneco.arrays import Array
from pystaneco.engine.base import Engine, Values
from pystaneco.engine.choose import open_quickest
from pystaneco.engine.program import Program
from pystaneco.errors import EngineError, InputError

DRAWS = 8
_TOLERANCE = 0.01

Draws = Mapping[str, Array]


def unfollowed(
    find_draws: Callable[[], Draws], by_stan: Callable[[Draws], Array], by_outputs: Callable[[Draws], Array]
) -> str | None:
    """Why the results cannot follow the program; None if they can."""
    try:
        draws = find_draws()
        target = by_stan(draws)
        usable = np.flatnonzero(np.isfinite(target))
        if len(usable) < 2:
            return "its likelihood is not finite where it was checked"
        implied = by_outputs({name: values[usable] for name, values in draws.items()})
    except (InputError, EngineError, np.linalg.LinAlgError) as error:
        return f"its outputs cannot be computed ({str(error).strip()[:400]})"
    gap = np.ptp(target[usable] - implied)
    if not gap <= _TOLERANCE + 1e-9 * np.abs(target[usable]).max():
        return f"its log likelihood and the one that its outputs imply move apart, by up to {gap:.3g}"
    return None


def checked_draws(program: Program, data: Values, start: Values, draws: Draws) -> Draws:
    """Where to check: at the draws; near the one, of a point estimate; or near the start, if they lack parameters."""
    names = program.declared("parameters")
    own = {name: values for name, values in draws.items() if name in names}
    with open_quickest(program, data) as engine:
        near_start = scattered(engine, start, names)
        if not own or not set(near_start) <= set(own):
            return near_start
        several = len(next(iter(own.values()))) > 1
        return own if several else scattered(engine, {name: own[name][0] for name in own}, names)


def scattered(engine: Engine, centre: Values, names: list[str]) -> Draws:
    """Parameters near some values, for a model that has no draws to be checked at."""
    point = engine.unconstrain(centre)
    noise = np.random.default_rng(0).standard_normal((DRAWS, engine.size))
    return engine.constrain(point + 0.1 * noise * (1 if engine.differentiable else 0.1 * point), names=names)


def target_less_prior(program: Program, data: Values, draws: Draws) -> Array:
    densities = []
    for prior_only in (0, 1):
        with open_quickest(program, {**data, "prior_only": prior_only}) as engine:
            densities.append(engine.gradients(engine.locate(draws))[0])
    with np.errstate(invalid="ignore"):
        return densities[0] - densities[1]


def explanation(reason: str) -> str:
    return (
        f"The results cannot follow the edited Stan program: {reason}. Its summary holds, but predictions, "
        "replicates, latent values and scores may not. Make the edit in a place that the top of the program lists, "
        "in a copy exported from this version."
    )
