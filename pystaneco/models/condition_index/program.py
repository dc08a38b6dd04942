"""Priors, Stan's input, and the ways between the summary's parameters and Stan's."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.coefficients import coefficient_priors, draw_coefficients, standardised_priors
from pystaneco.core.priors import Prior, draw_prior, normal, stan_prior
from pystaneco.core.summaries import labelled
from pystaneco.errors import InputError
from pystaneco.models.condition_index.data import Rows, Survey
from pystaneco.models.condition_index.metrics import observations
from pystaneco.models.condition_index.sketch import site_totals

SAMPLED = ("unit_beta", "unit_sill", "level", "slope", "free_variance", "gap", "z")
"""The parameters that are in the sampler's units."""
_KINDS = ("intercept", "loading", "variance")


def default_priors(survey: Survey) -> dict[str, Prior]:
    unit, first = survey.unit, survey.unit[0]
    priors = coefficient_priors(survey.design, 0, 2.5 * first)
    del priors["Intercept"]
    priors["sill"] = Prior("lognormal", (np.log(first**2), 1.5))
    priors["effective_range"] = Prior("lognormal", (np.log(survey.process.extent / 5), 1.25))
    for label, j in survey.labels("intercept").items():
        middle = max(len(survey.metrics[j].thresholds) - 1, 0) / 2
        priors[label] = normal(survey.centre[j] + middle, 5 * unit[j])
    priors |= {label: normal(0, 3 * unit[j] / first) for label, j in survey.labels("loading").items()}
    for label, j in survey.labels("variance").items():
        priors[label] = Prior("lognormal", (0, 1.5)) if survey.ordinal[j] else Prior("gamma", (2, 3 / unit[j] ** 2))
    return priors | ({"threshold_gap": Prior("lognormal", (0, 1))} if survey.gaps_below.size else {})


def published_priors(survey: Survey) -> dict[str, Prior]:
    """The source's, for coordinates in km. It does not give the prior of its thresholds."""
    priors = {term: normal(0, 10 / sd) for term, sd in zip(survey.terms, survey.term_sd, strict=True)}
    priors |= dict.fromkeys([*survey.labels("intercept"), *survey.labels("loading")], normal(0, 10))
    priors |= dict.fromkeys(["sill", *survey.labels("variance")], Prior("inv_gamma", (1, 1)))
    return priors | {"effective_range": Prior("inv_gamma", (2, 60))}


def _with_intercept(priors: Mapping[str, Prior]) -> dict[str, Prior]:
    """The design has an intercept, which the model leaves out."""
    return {**priors, "Intercept": normal(0, 1)}


def row_data(survey: Survey, rows: Rows) -> dict[str, Any]:
    return {"N": len(rows), "X": rows.x} | observations(survey.metrics, rows.values) | rows.extra


def stan_data(survey: Survey, rows: Rows, priors: Mapping[str, Prior]) -> dict[str, Any]:
    site, visits = survey.process.site, np.bincount(survey.process.site)
    beta = np.array(standardised_priors(_with_intercept(priors), survey.design))[:, 1:] / survey.term_sd
    return {
        **row_data(survey, rows),
        **survey.process.stan_data(),
        "J": len(survey.names),
        "P": len(survey.terms),
        "V": len(survey.varying),
        "T": len(survey.boundaries),
        "G": survey.gaps_below.shape[1],
        **{name: getattr(survey, name) for name in ("last_threshold", "centre", "unit", "gaps_below")},
        "X_sd": survey.term_sd,
        "varying": survey.varying + 1,
        "D": 0,
        "at_distance": [],
        "at_field": [],
        **survey.sketch.guide(site),
        "guided": len(visits),
        "by_site": np.argsort(site, kind="stable") + 1,
        "last_visit": np.cumsum(visits),
        "guide_X": site_totals(site, rows.x) / visits[:, None],  # for programs that have no outputs
        **{f"prior_{kind}": [stan_prior(priors[label]) for label in survey.labels(kind)] for kind in _KINDS},
        **{f"prior_{name}": stan_prior(priors[name]) for name in ("sill", "effective_range")},
        "prior_beta_mean": beta[0],
        "prior_beta_sd": beta[1],
        "prior_gap": stan_prior(priors["threshold_gap"]) if "threshold_gap" in priors else [0.0] * 3,
    }


def initial_values(survey: Survey) -> dict[str, Any]:
    count = len(survey.process.points)
    field = {"effective_range": survey.process.extent / np.sqrt(count), "z": np.zeros(count)}
    return survey.sketch.starting_values() | field | {"unit_beta": np.zeros(len(survey.terms))}


def draw_from_priors(survey: Survey, priors: Mapping[str, Prior], rng: np.random.Generator) -> dict[str, Any]:
    values = {label: float(draw_prior(prior, rng)) for label, prior in priors.items() if label != "threshold_gap"}
    drawn = draw_coefficients(_with_intercept(priors), survey.design, rng)
    values |= {term: drawn[term] for term in survey.terms}
    if "threshold_gap" in priors:
        threshold = survey.gaps_below @ draw_prior(priors["threshold_gap"], rng, survey.gaps_below.shape[1])
        values |= {label: float(threshold[t]) for label, t in survey.labels("threshold").items()}
    return values


def to_labels(survey: Survey, draws: Mapping[str, Array]) -> dict[str, Array]:
    """The summary's parameters, from Stan's variables."""
    parameters = labelled(survey.terms, draws["beta"]) if survey.terms else {}
    parameters |= {name: draws[name] for name in ("sill", "effective_range")}
    known = {**draws, "variance": draws["noise_sd"] ** 2}
    for kind in (*_KINDS, "threshold"):
        parameters |= {label: known[kind][..., j] for label, j in survey.labels(kind).items()}
    return parameters


def from_labels(survey: Survey, parameters: Mapping[str, Any]) -> dict[str, Array]:
    """The inverse, for one set of values, which are checked."""
    for label in ("sill", "effective_range", *survey.labels("variance")):
        if not parameters[label] > 0:
            raise InputError(f"{label} must be above zero, not {parameters[label]!r}.")
    values = {kind: np.ones(len(survey.names)) for kind in _KINDS} | {"threshold": np.zeros(len(survey.boundaries))}
    for kind, array in values.items():
        array[list(survey.labels(kind).values())] = [parameters[label] for label in survey.labels(kind)]
    if any((np.diff(metric.edges(values["threshold"])) <= 0).any() for metric in survey.metrics):
        raise InputError("Thresholds must rise from the first, which is 0. Give all of a set, or none.")
    values |= {"noise_sd": np.sqrt(values.pop("variance")), "beta": np.array([parameters[t] for t in survey.terms])}
    return values | {name: parameters[name] for name in ("sill", "effective_range")}


def sampler_units(survey: Survey, draws: Mapping[str, Array]) -> dict[str, Array]:
    """Stan's `parameters` from the variables that a fit keeps. No result reads `z`, since a fit keeps the field."""
    noise, loading, count = draws["noise_sd"], draws["loading"], len(draws["sill"])
    threshold = np.column_stack([np.zeros(count), draws.get("threshold", np.empty((count, 0)))])
    middle = survey.centre + threshold[:, survey.last_threshold] / 2
    size = np.where(survey.ordinal, np.hypot(noise, middle), survey.unit)
    slope, level = loading * size[:, :1] / size, (draws["intercept"] - middle) / size
    level[:, 1:] -= slope[:, 1:] * level[:, :1]
    soft = 10 * (noise / survey.unit) ** 2
    free_variance = np.where(survey.ordinal, 2 * np.log(noise), soft + np.log(-np.expm1(-soft)))
    return {
        "unit_beta": draws.get("beta", np.empty((count, 0)))
        @ np.linalg.inv(survey.to_user).T
        * survey.term_sd
        / size[:, :1],
        "unit_sill": draws["sill"] / size[:, 0] ** 2,
        "level": level,
        "slope": slope[:, 1:],
        "free_variance": free_variance[:, survey.varying],
        "gap": np.diff(threshold)[:, list(survey.labels("threshold").values())],
        "z": np.zeros((count, len(survey.process.points))),
    }
