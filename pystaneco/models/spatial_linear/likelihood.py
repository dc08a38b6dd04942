"""REML and ML: the mode of the Stan program without its priors, and what to say where it is no clean peak."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri

from pystaneco.arrays import Array
from pystaneco.core.run import Run
from pystaneco.core.summaries import COLUMNS, tails
from pystaneco.engine.base import Engine
from pystaneco.engine.curvature import positive_inverse
from pystaneco.engine.mode import CLOSE_RIVAL, Mode, find_mode, refine
from pystaneco.engine.profile import Profile, held_mode, profile, profile_interval
from pystaneco.inputs.checks import listing
from pystaneco.models.spatial_linear import program
from pystaneco.models.spatial_linear.data import Survey
from pystaneco.models.spatial_linear.results import by_label

Constrain = Callable[[Array], dict[str, Array]]

_VAGUE = 1.5  # a standard error on the log scale, at which a Wald interval spans a factor of 360
_LEVEL = 0.01  # a fall in log likelihood that is as good as none
_NO_SIGNAL = (
    "'partial_sill' is on its boundary: the residuals show no spatial correlation at the distances sampled, so 'range' "
    "means nothing. Use covariance=None, which fits as well."
)
_BY_CHANCE = 1.92  # half the 95% point of chi-square with one degree of freedom
_CHANCE = (
    "The residuals show no spatial pattern beyond what chance gives, so 'range' could be anything. Use "
    "covariance=None, which fits about as well."
)
_RIDGE = (
    "'range' runs to infinity along a ridge: the variogram does not level off within the survey, so the data fix only "
    "its slope, and not 'range' and 'partial_sill' apart. Predictions near the data hold, but the intercept means "
    'little. Add a trend in the coordinates, hold the range with fixed=, or use method="nuts", whose prior bounds it.'
)
_NO_AUTOREGRESSION = (
    "'partial_sill' is on its boundary: the other terms explain as much, so 'autocorrelation' means nothing. Leave out "
    "the nugget, or use covariance=None."
)
_AT_ZERO = {
    "island_variance": 'the other terms explain the islands. Hold it with fixed=, or use method="nuts".',
    "nugget": "the data show no noise beyond the other terms, so predictions pass through every observation. If the "
    "measurements' variance is known, give it as fixed={'nugget': ...}; or use method=\"nuts\", which allows for some.",
    "ratio": "the correlation acts along one direction only. Hold the ratio with fixed=, or add a trend across it.",
    "range": "no two sites are close enough to be correlated. Use covariance=None.",
}
_NO_GROUPS = 'its groups differ no more than chance has them. Drop it from random=, or use method="nuts".'


def at_clean_peak(survey: Survey, mode: Mode, constrain: Constrain, method: str, examine: bool) -> Run | None:
    """The fit at a mode, unless it would need a profile."""
    values, errors = _delta_method(constrain, mode)
    spread = _on_link_scale(survey, by_label(survey, values), by_label(survey, errors))[1]
    clean = not examine or all(each < _VAGUE for each in spread.values())
    return _as_run(survey, mode, method, values, errors) if clean else None


def _as_run(survey: Survey, mode: Mode, method: str, values: Mapping[str, Array], errors: Mapping[str, Array]) -> Run:
    # Stan saw standardised columns, whose determinant enters the restricted likelihood.
    rescaling = -np.linalg.slogdet(survey.design.to_user)[1] if method == "reml" else 0
    notes = {
        "minus2loglik": -2 * (mode.log_density - rescaling),
        "errors": {name: error[0] for name, error in errors.items()},
        "parameter_count": len(mode.point),
    }
    return Run({name: value[None] for name, value in values.items()}, {}, [], notes)


def _search(survey: Survey, engine: Engine, near: Mode | None) -> Mode:
    if near and (mode := refine(engine, near.point, near.precision, 1e-6)).converged and np.isfinite(mode.log_density):
        return mode
    return find_mode(engine, [engine.unconstrain(values) for values in program.starting_values(survey)])


def estimate(survey: Survey, engine: Engine, method: str, examine: bool, near: Mode | None = None) -> Run:
    """The fit at the mode. To `examine` it is to profile the parameters whose Wald intervals would be useless."""
    mode, label = _search(survey, engine, near), partial(by_label, survey)
    limits, coordinates = program.limits(survey, engine)
    starts = [engine.unconstrain(start) for start in program.starting_values(survey, (0.1, 0.003))]
    for again in (True, False):
        if ridge := "range" in coordinates and mode.point[(at := coordinates["range"])] > limits[1, at]:
            mode = held_mode(engine, mode, starts[0], at, limits[1, at])  # any farther, rounding takes over
        held = ["range"] if ridge else []
        for name in set(survey.bounds) & set(coordinates) - {"ratio"}:
            at = coordinates[name]
            if (within := np.clip(mode.point[at], *limits[:, at])) != mode.point[at]:
                mode = held_mode(engine, mode, starts[0], at, within)
                held.append(name)
        values, errors = _delta_method(engine.constrain, mode, [coordinates[name] for name in held if name != "range"])
        centre, spread = _on_link_scale(survey, label(values), label(errors))
        vague = [name for name in spread if examine and (not spread[name] < _VAGUE or name in held)]
        profiles, traced = {}, {}
        for name in vague:  # which grows by those that a profile takes far beyond their own Wald intervals
            each = profiles[name] = profile(engine, mode, coordinates[name], limits, starts)
            along = {
                other: _link(survey, other, value) for other, value in label(engine.constrain(each.points)).items()
            }
            traced[name] = np.array([along[name], each.falls])
            strays = {other: np.abs(along[other] - centre[other])[each.falls < 2].max() for other in spread}
            vague += [other for other in spread if strays[other] > 4 * spread[other] and other not in vague]
        best = min(profiles.values(), key=lambda each: each.falls.min(), default=None)
        if not again or best is None or best.falls.min() > -_LEVEL:
            break
        mode = find_mode(engine, [best.points[np.argmin(best.falls)], *starts])
    run, ends = _as_run(survey, mode, method, values, errors), _boundaries(survey, profiles)
    straight = [name for name in ends if name in survey.effect_labels[len(survey.random) :]]
    run.notes |= {"profiles": traced, "boundaries": list(ends)}
    run.problems += dict.fromkeys(ends[name] for name in ends if name not in straight)
    run.remark(*(f"{name!r} is zero: that smooth is a straight line." for name in straight))
    if not mode.converged and not ends:
        run.problems.append("The optimiser did not converge. Simplify the covariance, or use fixed=.")
    if profiles:
        run.remark(f"The profile likelihood gives the intervals of {listing(profiles)}. An end of 0 or inf is open.")
    if examine:
        _report_rivals(survey, engine, mode, run)
    return run


def _delta_method(
    constrain: Constrain, mode: Mode, known: Sequence[int] = ()
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Stan's variables at the mode and their standard errors, each as (1, ...), given the coordinates in `known`."""
    step, covariance = 1e-6, np.zeros_like(mode.precision)
    free = np.ix_(*[np.setdiff1d(np.arange(len(mode.point)), known)] * 2)
    covariance[free] = positive_inverse(mode.precision[free])
    around = constrain(np.vstack([mode.point, mode.point + step * np.eye(len(mode.point))]))
    slopes = {name: (array[1:] - array[0]) / step for name, array in around.items()}
    variances = {name: np.sum(np.tensordot(covariance, each, axes=1) * each, axis=0) for name, each in slopes.items()}
    errors = {name: np.sqrt(np.abs(variance))[None] for name, variance in variances.items()}
    return {name: np.array(array[:1]) for name, array in around.items()}, errors


def _on_link_scale(
    survey: Survey, values: Mapping[str, Any], errors: Mapping[str, Any]
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Estimates and standard errors of the logs of positive parameters, and of the bounded ones' logits."""
    spread = {}
    for name in (name for name in survey.estimated if name != "rotation"):
        low, high = survey.bounds.get(name, (0, np.inf))
        with np.errstate(all="ignore"):
            spread[name] = errors[name] / ((values[name] - low) * (1 - (values[name] - low) / (high - low)))
    return {name: _link(survey, name, values[name]) for name in spread}, spread


def _boundaries(survey: Survey, profiles: Mapping[str, Profile]) -> dict[str, str]:
    """For each parameter whose likelihood is as high at an end of its range as anywhere: what that means."""
    at_zero = [name for name, each in profiles.items() if each.falls[0] < _LEVEL]
    ridge = "range" in profiles and profiles["range"].falls[-1] < 0.5  # infinity is within a standard deviation
    if "partial_sill" in at_zero:
        traded = ["nugget"] if "nugget" in at_zero else []
        found = dict.fromkeys(["partial_sill", "range", "rotation", "ratio", *traded], _NO_SIGNAL)
        found |= dict.fromkeys(survey.bounds, _NO_SIGNAL)
        found = dict.fromkeys(found, _NO_AUTOREGRESSION) if survey.areas else found
    else:
        uncorrelated = min(
            (profiles[name].falls[0] for name in ("partial_sill", "range") if name in profiles), default=9
        )
        reason = _CHANCE if uncorrelated < _BY_CHANCE else _RIDGE
        found = dict.fromkeys(["partial_sill", "range"] if ridge else [], reason)
    zeros = {name: f"{name!r} is on its boundary at zero: {_AT_ZERO.get(name, _NO_GROUPS)}" for name in at_zero}
    for name, (low, high) in survey.bounds.items():
        if name != "ratio" and name in profiles and min(profiles[name].falls[[0, -1]]) < _LEVEL:
            end = low if name in at_zero else high
            zeros[name] = (
                f'{name!r} is on its boundary at {end:g}. Hold it near there with fixed=, or use method="nuts".'
            )
    if survey.areas and "nugget" in zeros:
        zeros["nugget"] = "'nugget' is on its boundary at zero: the autoregression explains as much. Leave it out."
    return zeros | found


def _report_rivals(survey: Survey, engine: Engine, mode: Mode, run: Run) -> None:
    for rival in mode.rivals:
        both = by_label(survey, engine.constrain(np.array([mode.point, rival.point])))
        apart = {name: np.ptp(both[name]) / max(np.abs(both[name]).max(), 1e-300) for name in survey.estimated}
        apart |= {"rotation": abs(np.sin(np.ptp(both["rotation"])))} if "rotation" in apart else {}
        if differing := [name for name in apart if apart[name] > 0.1 and name not in run.notes["boundaries"]]:
            changes = ", ".join(f"{name} is {both[name][1]:.3g} in place of {both[name][0]:.3g}" for name in differing)
            found = f"The searches ended at different modes. At one {rival.gap:.1f} lower in log likelihood, {changes}."
            if rival.gap >= CLOSE_RIVAL:
                return run.remark(f"{found} The fit is of the highest, and that one is negligible.")
            return run.problems.append(f"{found} The intervals leave it out. Choose with fixed=, or report both.")
    return None


def summary(
    survey: Survey, estimates: Mapping[str, Array], errors: Mapping[str, Array], notes: Mapping[str, Any], level: float
) -> pd.DataFrame:
    """A table of the estimates and their errors, with intervals and the coefficients' tests."""
    quantiles, rows = ndtri(np.array(tails(level))), {}
    centre, spread = _on_link_scale(survey, estimates, errors)
    for name in estimates:
        estimate, sd = estimates[name].item(), errors[name].item()
        ends = estimate + np.clip(sd * quantiles, *np.array([-1, 1]) * (np.pi / 2 if name == "rotation" else np.inf))
        if name in spread:
            traced, (low, high) = notes.get("profiles", {}).get(name), survey.bounds.get(name, (0, None))
            ends = centre[name].item() + quantiles * spread[name].item()
            ends = ends if traced is None else profile_interval(traced[0], traced[1], level)
            with np.errstate(over="ignore"):
                ends = np.exp(ends) if high is None else low + (high - low) * expit(ends)
        sd = np.nan if name in survey.estimated and name in notes.get("boundaries", []) else sd
        z = np.divide(estimate, sd) if name in survey.design.names else np.nan
        rows[name] = [estimate, sd, *ends, z, 2 * ndtr(-abs(z))]
    return pd.DataFrame(list(rows.values()), list(rows), [*COLUMNS, "z", "p_value"], float)


def _link(survey: Survey, label: str, values: Array) -> Array:
    if label not in survey.bounds:
        return np.log(np.maximum(values, 1e-300))
    low, high = survey.bounds[label]
    return logit(np.clip((values - low) / (high - low), 1e-300, 1 - 1e-16))
