"""The parameters' labels and priors, Stan's input, and where to start."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from pystaneco.arrays import Array
from pystaneco.core.coefficients import JointPrior, coefficient_priors, draw_coefficients, standardised_priors, widened
from pystaneco.core.priors import Prior, draw_prior, normal, stan_prior
from pystaneco.core.summaries import labelled
from pystaneco.errors import InputError
from pystaneco.models.spatial_glm.data import OVER_TIME, Rows, Survey
from pystaneco.models.spatial_glm.places import OnGraph, OnMesh

LATENT = ("beta_raw", "smooth_raw", "group_raw", "field_raw", "period_raw")
_OF_A_PREDICTOR = ("smooth_sd", "group_sd", "matern_range", "spatial_share", "field_sd", "time_sd", "persistence")
_OF_THE_RESPONSE = ("shape", "dispersion", "power", "degrees_of_freedom")
_BOUNDS = {"power": (1.05, 1.95), "degrees_of_freedom": (2, np.inf)}
"""Where Stan cuts these priors off."""
_INFORMATION = ("smooth_information", "group_information", "field_information", "period_information")
_SERIES_STEP = 0.1
_WAVE_SHARE = 0.4  # a wave also spans places with no data, where the prior dominates


@dataclass(frozen=True)
class Hyperparameter:
    """One element of a Stan vector. A variance is reported, but its prior is on the standard deviation."""

    variable: str
    label: str
    prior_name: str
    prior: Prior
    start: float

    @property
    def power(self) -> int:
        return 1 if self.label == self.prior_name else 2


def hyperparameters(survey: Survey) -> list[Hyperparameter]:
    """All of them, in the order of the summary and of Stan's vectors."""
    found: list[Hyperparameter] = []
    for prefix, sketch in zip(survey.family.parts, survey.sketches, strict=True):

        def add(variable: str, prior: Prior, start: float, label: str = "", name: str = "", at: str = prefix) -> None:
            found.append(
                Hyperparameter(variable, at + (label or variable), at + (name or label or variable), prior, start)
            )

        scale = Prior("exponential", (1 / sketch.unit,))  # a 5% chance of over three units
        if isinstance(survey.places, OnMesh):  # a 5% chance of under a twentieth of the survey's width
            add("matern_range", Prior("inv_gamma", (1, 0.15 * survey.places.width)), 0.15 * survey.places.width)
        if isinstance(survey.places, OnGraph):
            add("spatial_share", Prior("beta", (1, 1)), 0.5)
        if survey.spatial:
            add("field_sd", scale, sketch.unit, "partial_sill", "field_sd")
        if survey.over_time:
            add("time_sd", scale, sketch.unit, "time_sill", "time_sd")
        if survey.over_time == "ar1":
            add("persistence", Prior("beta", (2, 2)), 0.5)
        for smooth in survey.terms.smooths:
            add("smooth_sd", scale, sketch.unit, f"smooth_sd({smooth.term.variable.name})")
        for effect, weights in zip(survey.groups.effects, survey.fitted.group_weight.T, strict=True):
            unit = sketch.unit / (np.sqrt(np.mean(weights**2)) or 1)
            add("group_sd", Prior("exponential", (1 / unit,)), 0.5 * unit, f"var({effect.name})", f"sd({effect.name})")
    return found + [Hyperparameter(name, name, name, *_of_response(survey, name)) for name in survey.family.parameters]


def _of_response(survey: Survey, name: str) -> tuple[Prior, float]:
    sketch, family = survey.sketches[-1], survey.family.amount
    if name == "shape":
        start = (5 if family == "beta" else 1) / sketch.noise
        return Prior("lognormal", (2 if family == "beta" else 1, 2)), float(np.clip(start, 0.2, 1e4))
    if name == "power":
        return normal(1.5, 0.25), 1.5
    if name == "degrees_of_freedom":
        return Prior("gamma", (2, 0.1)), 10
    if family != "tweedie":
        return Prior("exponential", (1 / sketch.unit,)), float(np.sqrt(sketch.noise))
    root = float(np.sqrt(np.nanmean(survey.fitted.y)))  # the dispersion has the response's unit to the power 2 - p
    return Prior("lognormal", (np.log(root), 2 + abs(np.log(root)) / 2)), 0.6 * root / sketch.information.mean()


def default_priors(survey: Survey) -> dict[str, Prior]:
    design, priors = survey.terms.design, dict[str, Prior]()
    for prefix, sketch in zip(survey.family.parts, survey.sketches, strict=True):
        priors |= coefficient_priors(design, sketch.centre, 2.5 * sketch.unit, prefix)
    return priors | {each.prior_name: each.prior for each in hyperparameters(survey)}


def flat_priors(survey: Survey) -> dict[str, Prior]:
    """Ten times as wide for coefficients and standard deviations, to come near maximum likelihood."""
    priors = default_priors(survey)
    wide = {name: widened(p, 10) for name, p in priors.items() if p.family == "normal"}
    return wide | {n: Prior(p.family, (p.arguments[0] / 10,)) for n, p in priors.items() if p.family == "exponential"}


def guide(survey: Survey) -> dict[str, Array]:
    """Roughly what the data say of each effect, by part. It sets the scale that they are sampled on."""
    rows, found = survey.fitted[survey.observed], []
    for sketch in survey.sketches:
        weights, levels, waves = sketch.information, np.zeros(len(survey.groups.effect_of)), np.zeros(0)
        np.add.at(levels, rows.group, weights[:, None] * rows.group_weight**2)
        if survey.places:
            vectors, at = survey.places.waves.vectors, np.indices(rows.node.shape)[0]
            entries = (np.sqrt(weights)[:, None] * rows.node_weight).ravel(), (at.ravel(), rows.node.ravel())
            root = sparse.csr_array(entries, shape=(len(rows), len(vectors)))
            waves = _WAVE_SHARE * np.maximum(np.sum(vectors * (root.T @ root @ vectors), axis=0), 0)
        by_period = waves / max(1, len(survey.periods))
        telling = np.where(rows.y == 0, 0.2, 1) * weights if survey.family.name == "tweedie" else weights
        precision = rows.x.T * telling @ rows.x + np.eye(rows.x.shape[1]) / (2.5 * sketch.unit) ** 2
        centre = np.linalg.lstsq(rows.x, np.full(len(rows), sketch.centre))[0]
        beta = [centre, np.linalg.inv(np.linalg.cholesky(precision)).T]
        found.append([*beta, np.full(len(survey.terms.spread), weights.sum()), levels, waves, by_period])
    names = ("beta_centre", "beta_root", *_INFORMATION)
    return {name: np.array(values) for name, values in zip(names, zip(*found, strict=True), strict=True)}


def unguided(data: Mapping[str, Any]) -> dict[str, Array]:
    """The changes to Stan's input under which the raw effects are standard normal."""
    return {name: 0 * data[name] for name in _INFORMATION}


def stan_data(survey: Survey, rows: Rows, priors: Mapping[str, Prior], scales: dict[str, Array]) -> dict[str, Any]:
    family, design, waves = survey.family, survey.terms.design, survey.places.waves if survey.places else None
    means, sds = zip(*(standardised_priors(priors, design, prefix) for prefix in family.parts), strict=True)
    by_variable = _by_variable(
        survey, {each.label: stan_prior(priors[each.prior_name]) for each in hyperparameters(survey)}
    )
    uncaught = uncaught_contrasts(survey, priors)
    return {
        **stan_rows(survey, rows),
        **survey.terms.stan_smooths(),
        **scales,
        **{f"prior_{name}": by_variable[name].reshape(-1, 3) for name in _OF_A_PREDICTOR},
        **{f"prior_{name}": np.append(by_variable[name], [9, 1, 2])[:3] for name in _OF_THE_RESPONSE},
        "family": family.code,
        "parts": len(family.parts),
        "P": len(design.names),
        "to_user": design.to_user,
        "R": len(survey.groups.effects),
        "G": len(survey.groups.effect_of),
        "G_new": 0,
        "group_of": survey.groups.effect_of + 1,
        "M": len(waves.values) if waves else 0,
        "corners": rows.node.shape[1],
        "on_mesh": int(isinstance(survey.places, OnMesh)),
        "on_graph": int(isinstance(survey.places, OnGraph)),
        "spatial": int(survey.spatial),
        "V": waves.vectors if waves else np.zeros((0, 0)),
        "eigenvalue": waves.values if waves else np.zeros(0),
        "lasting": waves.lasting if waves else np.zeros(0),
        "over_time": OVER_TIME.index(survey.over_time),
        "T": len(survey.periods),
        "prior_mean": np.array(means),
        "prior_sd": np.array(sds),
        "U": len(uncaught),
        "uncaught": uncaught,
        "has_shape": int("shape" in family.parameters),
        "has_dispersion": int("dispersion" in family.parameters),
    }


def uncaught_contrasts(survey: Survey, priors: Mapping[str, Prior]) -> Array:
    """For a delta family: the amount's predictor where no catch tells of it, less its mean over the catches.

    A year with no catch is such a place. There is a contrast (contrast, column) for each direction that the catches
    leave free. Stan gives each a standard normal prior, since the wide default would make a huge expected amount.
    """
    rows, names = survey.fitted[survey.observed], survey.terms.design.names
    free = np.array([isinstance(priors[survey.family.parts[-1] + name], JointPrior) for name in names])
    free |= free.any() & (np.array(names) == "Intercept")
    if len(survey.family.parts) == 1 or not free.any():
        return np.zeros((0, len(free)))
    caught = rows.x[rows.y > 0]
    patterns = rows.x[:, free] @ null_space(np.linalg.qr(caught[:, free], mode="r"), rcond=1e-8)
    affected = np.abs(patterns).sum(axis=1) > 1e-6
    if not affected.any():
        return np.zeros((0, len(free)))
    weights = np.linalg.qr(patterns[affected])[0] * np.sqrt(patterns.shape[1] / affected.sum())
    return weights.T @ (rows.x[affected] - caught.mean(axis=0))


def stan_rows(survey: Survey, rows: Rows) -> dict[str, Any]:
    """What changes with the rows. Periods that were not fitted follow those that were, and so do new groups."""
    y, new = np.where(np.isnan(rows.y), 0.5 * (not survey.family.has_zeros), rows.y), new_periods(survey, rows)
    steps = np.append(survey.periods, new)
    period = np.argsort(steps)[np.searchsorted(np.sort(steps), rows.step)] if len(steps) else 0 * rows.step
    nodes = len(survey.places.waves.values) if survey.places else 0
    fresh = len(survey.groups.effect_of) + np.arange(rows.group.shape[1])
    return {
        "N": len(rows),
        "y": y,
        "present": 1.0 * (y > 0),
        "trials": rows.trials,
        "log_exposure": np.log(rows.exposure),
        "X": rows.x,
        "smooth_value": rows.smooth_value,
        "group": np.where(rows.group < 0, fresh, rows.group).T + 1,
        "group_weight": rows.group_weight.T,
        "T_new": len(new),
        "period_step": 1.0 * steps,
        "node": rows.node.T + nodes * period + 1,
        "node_weight": rows.node_weight.T,
        **_series(y, survey.family.name == "tweedie"),
        **rows.extra,
    }


def new_periods(survey: Survey, rows: Rows) -> Array:
    return np.setdiff1d(rows.step, survey.periods) if survey.over_time else survey.periods


def _series(y: Array, needed: bool) -> dict[str, Any]:
    """Six-point interpolation from an even grid of log(y). A zero has no series, and so no weights."""
    if not needed:
        empty = np.zeros((0, len(y)))
        return {"Q": 0, "series_log_y": np.zeros(0), "series_node": empty.astype(int), "series_weight": empty}
    position, offsets = np.log(np.where(y > 0, y, y.max() or 1)) / _SERIES_STEP, np.arange(-2, 4)
    grid, node = np.unique(np.floor(position) + offsets[:, None], return_inverse=True)
    others = [offsets[offsets != own, None] for own in offsets]
    weights = [np.prod((position % 1 - rest) / (own - rest), axis=0) for own, rest in zip(offsets, others, strict=True)]
    return {
        "Q": len(grid),
        "series_log_y": _SERIES_STEP * grid,
        "series_node": node.reshape(6, -1) + 1,
        "series_weight": np.array(weights) * (y > 0),
    }


def _by_variable(survey: Survey, values: Mapping[str, Any]) -> dict[str, Array]:
    """Stan's vectors, from a value for each label."""
    every = hyperparameters(survey)
    return {
        name: np.array([values[each.label] for each in every if each.variable == name], dtype=float)
        for name in (*_OF_A_PREDICTOR, *_OF_THE_RESPONSE)
    }


def effect_shapes(survey: Survey) -> dict[str, tuple[int, int]]:
    nodes = len(survey.places.waves.values) if survey.places else 0
    counts = [len(survey.terms.design.names), len(survey.terms.spread), len(survey.groups.effect_of)]
    counts += [nodes * survey.spatial, nodes * len(survey.periods)]
    return {name: (len(survey.family.parts), count) for name, count in zip(LATENT, counts, strict=True)}


def initial_values(survey: Survey) -> dict[str, Array]:
    starts = {each.label: each.start for each in hyperparameters(survey)}
    return _by_variable(survey, starts) | {name: np.zeros(shape) for name, shape in effect_shapes(survey).items()}


def to_labels(survey: Survey, draws: Mapping[str, Array]) -> dict[str, Array]:
    found, used = dict[str, Array](), dict.fromkeys(draws, 0)
    for part, prefix in enumerate(survey.family.parts):
        found |= labelled([prefix + name for name in survey.terms.design.names], draws["coefficient"][:, :, part])
    for each in hyperparameters(survey):
        found[each.label] = draws[each.variable][..., used[each.variable]] ** each.power
        used[each.variable] += 1
    return found


def draw_from_priors(survey: Survey, priors: Mapping[str, Prior], rng: np.random.Generator) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for prefix in survey.family.parts:
        values |= draw_coefficients(priors, survey.terms.design, rng, prefix)
    for each in hyperparameters(survey):
        low, high = _BOUNDS.get(each.variable, (0, np.inf))
        drawn = draw_prior(priors[each.prior_name], rng, 1000 if each.variable in _BOUNDS else 1)
        values[each.label] = float(np.clip(drawn[np.argmax((low < drawn) & (drawn < high))], low, high)) ** each.power
    return values


def from_labels(
    survey: Survey, scales: Mapping[str, Array], given: Mapping[str, Any], rng: np.random.Generator
) -> dict[str, Array]:
    """Stan's parameters at these values, with effects drawn from their prior. They need the `unguided` data."""
    design, every = survey.terms.design, hyperparameters(survey)
    if negative := [each.label for each in every if given[each.label] < 0]:
        raise InputError(f"{negative[0]!r} cannot be negative.")
    values = _by_variable(survey, {each.label: max(given[each.label], 1e-200) ** (1 / each.power) for each in every})
    values |= {name: rng.standard_normal(shape) for name, shape in effect_shapes(survey).items()}
    for part, prefix in enumerate(survey.family.parts):
        beta = np.linalg.solve(design.to_user, [given[prefix + name] for name in design.names])
        values["beta_raw"][part] = np.linalg.solve(scales["beta_root"][part], beta - scales["beta_centre"][part])
    return {name: value for name, value in values.items() if value.size}
