"""What an approximation gets wrong, or could not see, in terms of the summary's parameters."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pystaneco.arrays import Array
from pystaneco.core.diagnostics import MAX_PARETO_K, smoothed_weights
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import Engine
from pystaneco.engine.mode import CLOSE_RIVAL
from pystaneco.inputs.checks import listing

Labeller = Callable[[dict[str, Array]], Mapping[str, Array]]
"""Turns Stan's variables (chain, draw, ...) into the summary's parameters (chain, draw)."""

MAX_SHIFT = 0.25
"""How far, in standard deviations, a parameter's centre may be off beyond the check's own noise."""
MAX_STRETCH = 1.25
_ADVICE = 'Take it as a first look, and use method="nuts" for results.'


def labels_at(engine: Engine, label: Labeller, points: Array, seed: int) -> pd.DataFrame:
    """The summary's parameters at each point."""
    return as_columns(label({name: values[None] for name, values in engine.constrain(points, seed).items()}))


def as_columns(parameters: Mapping[str, Array]) -> pd.DataFrame:
    return pd.DataFrame({name: np.ravel(values) for name, values in parameters.items()}, dtype=float)


def marginal_problems(
    engine: Engine,
    approximation: Approximation,
    points: Array,
    proposal: Array,
    label: Labeller,
    drawn: pd.DataFrame,
    seed: int,
) -> list[str]:
    """Whether the approximation misplaces any parameter, from its first `points` and their log density under it.

    Importance weights answer that where they are even. With many dimensions they never are, however good each
    marginal, so the points are instead moved one step along the true gradient, to see which parameters follow.
    """
    densities, gradients = engine.gradients(points)
    valid = np.isfinite(densities)
    if valid.sum() < max(30, 0.9 * len(points)):
        return [f"Too few draws of the Laplace approximation are valid to check it ({valid.sum()}). {_ADVICE}"]
    drawn = drawn.loc[:, drawn.nunique() > 1]
    scores, log_ratio = _scores(drawn, drawn[: len(points)])[valid], (densities - proposal)[valid]
    log_weights, (shape,) = smoothed_weights(log_ratio[None])
    weights = np.exp(log_weights[0])
    efficiency = 1 / np.sum(weights**2) / len(weights)
    if efficiency >= 0.8 or (efficiency >= 0.2 and shape <= MAX_PARETO_K):
        shift, stretch, noise = _by_weights(scores, weights)
    elif (pull := approximation.pull(points, gradients)) is not None:
        moved = points + _step(np.where(valid[:, None], pull, 0) / points.std(axis=0)) * points.std(axis=0)
        after = _scores(drawn, labels_at(engine, label, moved, seed)[drawn.columns])[valid]
        shift, stretch, noise = _by_moves(scores, np.where(np.isnan(after), scores, after))
    else:
        shift, stretch, noise = _by_covariance(scores, log_ratio)
    excess = np.maximum((np.abs(shift) - noise) / MAX_SHIFT, (np.abs(np.log(stretch)) - noise) / np.log(MAX_STRETCH))
    if not len(poor := [column for column in np.argsort(-excess) if excess[column] > 1]):
        return []
    worst = poor[0]
    fault = f"is off by about {abs(shift[worst]):.1f} of its standard deviation"
    if abs(np.log(stretch[worst])) > abs(shift[worst]):
        fault = "has an interval of the wrong width or shape"
    return [f"The Laplace approximation is poor for {listing(drawn.columns[poor], 4)}: the first {fault}. {_ADVICE}"]


def _scores(drawn: pd.DataFrame, values: pd.DataFrame) -> Array:
    """Values (point, parameter) on the scale that makes each parameter's draws standard normal."""
    normal = ndtri((np.arange(len(drawn)) + 0.5) / len(drawn))
    columns = [np.interp(values[name], np.sort(drawn[name]), normal) for name in drawn]
    return np.reshape(columns, (-1, len(values))).T


def _by_weights(scores: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Each parameter's shift, the ratio of its true spread to the approximation's, and the noise in both."""
    mean = weights @ scores
    noise = np.sqrt(np.sum((weights - 1 / len(weights)) ** 2))
    return mean - scores.mean(axis=0), np.sqrt(weights @ (scores - mean) ** 2 / scores.var(axis=0)), noise


def _step(pull: Array) -> Array:
    """To first order, the mean pull corrects the centre, and half of the rest the spread. Wild ones are cut."""
    lengths = np.linalg.norm(pull, axis=1, keepdims=True)
    pull = pull * np.minimum(1, 5 * np.median(lengths) / np.maximum(lengths, 1e-300))
    return (pull + pull.mean(axis=0)) / 2


def _by_moves(before: Array, after: Array) -> tuple[Array, Array, Array]:
    centred, change = before - before.mean(axis=0), after - before
    slope = np.mean(centred * after, axis=0) / before.var(axis=0)
    return change.mean(axis=0), np.maximum(slope, 0.01), change.std(axis=0) / np.sqrt(len(before))


def _by_covariance(scores: Array, log_ratio: Array) -> tuple[Array, Array, Array]:
    """To first order, a parameter's shift is its covariance with the log weights."""
    centred = log_ratio - log_ratio.mean()
    return centred @ scores / len(scores), np.ones(scores.shape[1]), 3 * centred.std() / np.sqrt(len(scores))


def flat_directions(engine: Engine, approximation: Approximation, label: Labeller, drawn: pd.DataFrame) -> list[str]:
    """A sentence that names the parameters along which the peak is flat."""
    named: list[str] = []
    for step in approximation.flat[:20]:
        ends = _pair(engine, label, approximation.centre - step, approximation.centre + step)
        moves = pd.Series(np.ptp(_scores(drawn, ends), axis=0), drawn.columns)[drawn.nunique() > 1]
        named += list(moves[moves >= min(1, max(moves.max(), 0.2))].sort_values(ascending=False).index)
    if not named:
        return []
    return [
        f"The posterior is flat, or ends at a boundary, in {listing(dict.fromkeys(named), 4)}: the data say little "
        "of this, so its interval is rough and rests on the prior. Give it a tighter prior, or simplify the model."
    ]


def rival_modes(
    engine: Engine, approximation: Approximation, label: Labeller, drawn: pd.DataFrame
) -> tuple[list[str], list[str]]:
    """Of the other modes that differ in the summary, the highest: as a problem if it is close, or else a remark."""
    for rival in approximation.rivals:
        both = _pair(engine, label, approximation.centre, rival.point)
        apart = (both.diff().iloc[1].abs() / drawn.std()).replace(np.inf, np.nan).dropna()
        if len(apart) and apart.max() > 3:
            name = apart.idxmax()
            found = (
                f"The searches ended at different modes. At one that is {rival.gap:.1f} lower in log density, "
                f"{name!r} is {both[name][1]:.3g} in place of {both[name][0]:.3g}."
            )
            if rival.gap >= CLOSE_RIVAL:
                return [], [f"{found} The fit is of the highest, and that one is negligible."]
            return [f"{found} The fit leaves that one out. Rule one out with a prior, or report both."], []
    return [], []


def _pair(engine: Engine, label: Labeller, first: Array, second: Array) -> pd.DataFrame:
    """The parameters at two points, with the same random numbers for any that Stan draws."""
    ends = [engine.constrain(point[None]) for point in (first, second)]
    return as_columns(label({name: np.concatenate([end[name] for end in ends])[None] for name in ends[0]}))
