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
REPLICATES = 200
TOLERANCE = 0.01
_FAR = 6  # standard errors

Draws = Mapping[str, Array]


class MismatchError(InputError):
    """A program's outputs contradict each other. The message completes "The results cannot follow the program: "."""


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
    except MismatchError as error:
        return str(error)
    except (InputError, EngineError, np.linalg.LinAlgError) as error:
        return f"its outputs cannot be computed ({str(error).strip()[:400]})"
    gap = np.ptp(target[usable] - implied)
    if not gap <= TOLERANCE + 1e-9 * np.abs(target[usable]).max():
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


def telling_rows(responses: Array) -> list[int]:
    """A few rows to leave out: the first, the last, and those with the least and the greatest of each response."""
    values = np.nan_to_num(responses.reshape(len(responses), -1), nan=float(np.nanmedian(responses)))[:, :3]
    return sorted({0, len(values) - 1, *values.argmin(axis=0).tolist(), *values.argmax(axis=0).tolist()})


def draws_miss_mean(draws: Array, means: Array) -> bool:
    """Whether replicates (replicate, ...) are centred elsewhere than their means, overall or at one end of those.

    Each replicate's errors are averaged first, so that rows which share a random number count as one.
    """
    errors = (draws - means).reshape(len(draws), -1)
    centres = means.reshape(len(means), -1).mean(axis=0)
    order = np.argsort(centres)
    for rows in filter(len, (order, *np.array_split(order, 3))):
        average = errors[:, rows].mean(axis=1)
        rare = np.abs(errors[:, rows]).max() == np.abs(centres[rows]).max()  # no draw has left zero
        noise = average.std(ddof=1) / np.sqrt(len(average)) + 1e-3 * np.sqrt(np.mean(errors[:, rows] ** 2))
        skewed = np.abs(average - np.median(average)).max() > _FAR * 1.5 * np.median(
            np.abs(average - np.median(average))
        )
        if abs(average.mean()) > _FAR * noise + 1e-9 and not rare and not skewed:
            return True
    return False


def explanation(reason: str) -> str:
    return (
        f"The results cannot follow the edited Stan program: {reason}. Its summary holds, but predictions, "
        "replicates, latent values and scores may not. Make the edit in a place that the top of the program lists, "
        "in a copy exported from this version."
    )
