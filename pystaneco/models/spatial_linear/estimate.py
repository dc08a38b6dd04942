"""REML and ML: the mode of the Stan program without its priors, and what to say where it is no clean peak."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri

from pystaneco.arrays import Array
from pystaneco.core.run import Run
from pystaneco.core.summaries import tails
from pystaneco.engine.base import Engine
from pystaneco.engine.curvature import positive_inverse
from pystaneco.engine.mode import CLOSE_RIVAL, Mode, find_mode
from pystaneco.engine.profile import Profile, profile, profile_interval
from pystaneco.geometry.correlation import extent
from pystaneco.models.spatial_linear.data import Survey
from pystaneco.models.spatial_linear.program import stan_parameters, starting_values

Labeller = Callable[[Mapping[str, Array]], dict[str, Array]]

_VAGUE = 1.5  # a standard error on the log scale, at which a Wald interval spans a factor of 360
_LEVEL = 0.01  # a fall in log likelihood that is as good as none
_NO_SIGNAL = (
    "'partial_sill' is on its boundary: the residuals show no spatial correlation at the distances sampled, so 'range' "
    "means nothing. Use covariance=None, which fits as well."
)
_RIDGE = (
    "'range' runs to infinity along a ridge: the variogram does not level off within the survey, so the data fix only "
    "its slope, and not 'range' and 'partial_sill' apart. Predictions near the data hold, but the intercept means "
    'little. Add a trend in the coordinates, hold the range with fixed=, or use method="nuts", whose prior bounds it.'
)
_AT_ZERO = {
    "nugget": "the data show no noise beyond the other terms, so predictions pass through every observation. If the "
    "measurements' variance is known, give it as fixed={'nugget': ...}; or use method=\"nuts\", which allows for some.",
    "ratio": "the correlation acts along one direction only. Hold the ratio with fixed=, or add a trend across it.",
    "range": "no two sites are close enough to be correlated. Use covariance=None.",
}
_NO_GROUPS = 'its groups differ no more than chance has them. Drop it from random=, or use method="nuts".'


def estimate(survey: Survey, engine: Engine, mode: Mode, method: str, label: Labeller, examine: bool) -> Run:
    """The fit at a mode. To `examine` it is to profile the parameters whose Wald intervals would be useless."""
    for again in (True, False):
        values, errors = _delta_method(engine, mode)
        profiles = _profiles(survey, engine, mode, label(values), label(errors)) if examine else {}
        best = min(profiles.values(), key=lambda each: each.falls.min(), default=None)
        if not again or best is None or best.falls.min() > -_LEVEL:
            break
        mode = find_mode(engine, [best.points[np.argmin(best.falls)], mode.point])
    # Stan saw standardised columns, whose determinant enters the restricted likelihood.
    rescaling = np.log(survey.design.scale).sum() if method == "reml" else 0
    ends = _boundaries(profiles)
    notes = {
        "minus2loglik": -2 * (mode.log_density - rescaling),
        "errors": {name: error[0] for name, error in errors.items()},
        "parameter_count": len(mode.point),
        "profiles": {
            name: np.array([_link(name, label(engine.constrain(each.points))[name]), each.falls])
            for name, each in profiles.items()
        },
        "boundaries": list(ends),
    }
    run = Run({name: value[None] for name, value in values.items()}, {}, list(dict.fromkeys(ends.values())), notes)
    if not mode.converged and not ends:
        run.problems.append("The optimiser did not converge. Simplify the covariance, or use fixed=.")
    if profiles:
        run.remark(f"The intervals of {', '.join(profiles)} are from the profile likelihood.")
    if examine:
        _report_rivals(survey, engine, mode, label, run)
    return run


def _delta_method(engine: Engine, mode: Mode) -> tuple[dict[str, Array], dict[str, Array]]:
    """Stan's variables at the mode and their standard errors, each as (1, ...)."""
    step, covariance = 1e-6, positive_inverse(mode.precision)
    around = engine.constrain(np.vstack([mode.point, mode.point + step * np.eye(engine.size)]))
    slopes = {name: (array[1:] - array[0]) / step for name, array in around.items()}
    variances = {name: np.sum(np.tensordot(covariance, each, axes=1) * each, axis=0) for name, each in slopes.items()}
    errors = {name: np.sqrt(np.abs(variance))[None] for name, variance in variances.items()}
    return {name: np.array(array[:1]) for name, array in around.items()}, errors


def _profiles(
    survey: Survey, engine: Engine, mode: Mode, values: Mapping[str, Array], errors: Mapping[str, Array]
) -> dict[str, Profile]:
    scales = {name: values[name] * (1 - values[name] * (name == "ratio")) for name in survey.estimated}
    if not (vague := [name for name in scales if name != "rotation" and not errors[name] < _VAGUE * scales[name]]):
        return {}
    # Values that are as good as zero and as infinity. The sill may have to outrun the range.
    size = extent(survey.sites.points)
    extremes = dict.fromkeys(scales, (1e-9 * survey.variance, 1e7 * survey.variance))
    extremes |= {"range": (1e-5 * size, 1e3 * size), "ratio": (1e-4, 1 - 1e-4)}
    extremes |= {"partial_sill": (1e-7 * survey.variance, 1e3 * survey.variance)}
    lowest, highest = ({name: pair[end] for name, pair in extremes.items()} for end in (0, 1))
    low, high = (engine.unconstrain(stan_parameters(survey, end)) for end in (lowest, highest))
    limits = np.array([np.minimum(low, mode.point), np.maximum(high, mode.point)])
    starts = [engine.unconstrain(start) for start in starting_values(survey, (0.1, 0.003))] if len(scales) > 1 else []
    moved = {name: engine.unconstrain(stan_parameters(survey, lowest | {name: highest[name]})) for name in vague}
    return {name: profile(engine, mode, int(np.argmax(moved[name] - low)), limits, starts) for name in vague}


def _boundaries(profiles: Mapping[str, Profile]) -> dict[str, str]:
    """For each parameter whose likelihood is as high at an end of its range as anywhere: what that means."""
    at_zero, at_infinity = ([name for name, each in profiles.items() if each.falls[end] < _LEVEL] for end in (0, -1))
    if "partial_sill" in at_zero:
        found = dict.fromkeys(["partial_sill", "range", "rotation", "ratio"], _NO_SIGNAL)
        at_zero = [name for name in at_zero if name != "nugget" or "range" not in at_zero]
    else:
        found = dict.fromkeys(["partial_sill", "range"] if "range" in at_infinity else [], _RIDGE)
    zeros = {name: f"{name!r} is on its boundary at zero: {_AT_ZERO.get(name, _NO_GROUPS)}" for name in at_zero}
    return zeros | found


def _report_rivals(survey: Survey, engine: Engine, mode: Mode, label: Labeller, run: Run) -> None:
    for rival in mode.rivals:
        both = label(engine.constrain(np.array([mode.point, rival.point])))
        apart = {name: np.ptp(both[name]) / max(both[name].max(), 1e-300) for name in survey.estimated}
        apart |= {"rotation": abs(np.sin(np.ptp(both["rotation"])))} if "rotation" in apart else {}
        if differing := [name for name in apart if apart[name] > 0.1 and name not in run.notes["boundaries"]]:
            changes = ", ".join(f"{name} is {both[name][1]:.3g} in place of {both[name][0]:.3g}" for name in differing)
            found = f"The searches ended at different modes. At one {rival.gap:.1f} lower in log likelihood, {changes}."
            if rival.gap >= CLOSE_RIVAL:
                return run.remark(f"{found} The fit is of the highest, and that one is negligible.")
            return run.problems.append(f"{found} The intervals leave it out. Choose with fixed=, or report both.")
    return None


def summary(survey: Survey, table: pd.DataFrame, notes: Mapping[str, Any], level: float) -> pd.DataFrame:
    """A table of `estimate` and `sd`, with intervals and the coefficients' tests."""
    ends, terms = [], survey.design.names
    for name, (value, sd) in zip(table.index, table.to_numpy(), strict=True):
        reach, inverse = ndtri(np.array(tails(level))) * sd, expit if name == "ratio" else np.exp
        with np.errstate(all="ignore"):
            if name in notes.get("profiles", {}):
                ends.append(inverse(np.array(profile_interval(*notes["profiles"][name], level))))
            elif name == "rotation":
                ends.append(value + np.clip(reach, -np.pi / 2, np.pi / 2))
            elif name in survey.estimated:
                ends.append(inverse(_link(name, value) + reach / (value * (1 - value * (name == "ratio")))))
            else:
                ends.append(value + reach)
    table[["lower", "upper"]] = ends
    table.loc[table.index.intersection(survey.estimated).intersection(notes.get("boundaries", [])), "sd"] = np.nan
    table["z"] = table.loc[terms, "estimate"] / table.loc[terms, "sd"]
    return table.assign(p_value=2 * ndtr(-table["z"].abs()))


def _link(label: str, values: Array) -> Array:
    return logit(np.clip(values, 1e-300, 1 - 1e-16)) if label == "ratio" else np.log(np.maximum(values, 1e-300))
