"""Priors, Stan's input and starting values."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import logit

from pystaneco.arrays import Array
from pystaneco.core.coefficients import coefficient_priors, standardised_priors
from pystaneco.core.priors import Prior, draw_prior, normal, stan_prior
from pystaneco.engine.base import Engine, Values
from pystaneco.engine.program import Program
from pystaneco.errors import InputError
from pystaneco.geometry.correlation import extent
from pystaneco.geometry.nearest import Block, stan_blocks
from pystaneco.limits import require_memory
from pystaneco.models.spatial_linear.covariances import BY_DISTANCE, MANY_PEAKED
from pystaneco.models.spatial_linear.data import Survey
from pystaneco.models.spatial_linear.sites import Sites, same_rows

OBJECTIVES = {"nuts": 0, "importance": 0, "laplace": 0, "reml": 1, "ml": 2}
MAX_UNKNOWNS = 2000

# The covariance parameters other than the groups', each at a value that removes it from the model.
_ABSENT = {"partial_sill": 0.0, "range": 1.0, "nugget": 0.0, "rotation": 0.0, "ratio": 1.0, "shape": 1.0}
_ABSENT_AREAL = {"partial_sill": 1.0, "autocorrelation": 0.0, "island_variance": 1.0, "nugget": 0.0}


def name(survey: Survey) -> str:
    return "spatial_areal" if survey.areas else "spatial_censored" if survey.censored else "spatial_linear"


def needed_data(survey: Survey) -> dict[str, str]:
    """For each option in use that an older program would ignore: a variable that shows that a program has it."""
    options = {
        "covariance=" + repr(survey.kind): (survey.areas, "eigenvalue"),
        "censored=": (survey.censored, "censored_limit"),
        "A random slope": (not survey.areas and any(each.slope for each in survey.random.values()), "group_weight"),
        "s()": (survey.smooths, "bend_variance"),
        f"The {survey.kind} covariance": (survey.kind in BY_DISTANCE[5:], "shape_limits"),
    }
    return {option: variable for option, (used, variable) in options.items() if used}


def has_other_noise(program: Program) -> bool:
    """Whether an edit gives sites noise of their own. Replicates are reduced to their mean only under the nugget."""
    assignments = [
        line for line in program.lines("transformed parameters") if re.search(r"\bnoise(\[.*\])? [-+*/.]*= ", line)
    ]
    return (
        any(line != "vector[n] noise = rep_vector(nugget, n);" for line in assignments)
        and program.name != "spatial_areal"
    )


def default_priors(survey: Survey) -> dict[str, Prior]:
    y = survey.guessed
    spread = float(y.std() if survey.design.has_constant else np.sqrt(np.mean(y**2))) or 1.0
    special = {
        "range": Prior("lognormal", (np.log((extent(survey.sites.points) or 1) / 10), 1.25)),
        "rotation": normal(np.pi / 2, 3),  # uniform, once wrapped to half a turn
        "ratio": Prior("beta", (2, 1)),
        "autocorrelation": normal(0, 1),
        "smoothness": Prior("lognormal", (0, 0.75)),
        "decay": Prior("lognormal", (0, 1)),
        "power": Prior("lognormal", (0.25, 0.5)),
    }
    covariance = {
        label: special.get(label, Prior("exponential", (0.5 / survey.unit(label),))) for label in survey.estimated
    }
    return coefficient_priors(survey.design, float(y.mean()), 5 * spread) | covariance


def draw_covariance(survey: Survey, priors: Mapping[str, Prior], rng: np.random.Generator) -> dict[str, float]:
    """The estimated covariance parameters, from their priors cut off at their limits."""
    values = {}
    for label in survey.estimated:
        low, high = survey.bounds.get(label, (-np.inf, np.inf))
        draws = (draw_prior(priors[label], rng) for _ in range(10_000))
        values[label] = next((value for value in draws if low <= value <= high), np.nan)
        if np.isnan(values[label]):
            raise InputError(f"The prior of {label!r} lies outside its limits, {low:g} to {high:g}.")
    return values


def stan_data(survey: Survey, priors: Mapping[str, Prior]) -> dict[str, Any]:
    effects, terms, smoothed = survey.effect_labels, len(survey.design.names), survey.smoothed
    free = [label for label in effects if label not in survey.fixed]
    beta_mean, beta_sd = standardised_priors(priors, survey.design)
    data = {
        "N": len(survey.y),
        "P": survey.x.shape[1],
        "least_squares": survey.least_squares,
        "knee": survey.variance / 10,
        "to_user": survey.to_user,
        "G": len(survey.random),
        "smooths": len(survey.smooths),
        "bends": survey.bend_count,
        "bend_variance": [1] * terms + (list(smoothed.smooth_of + len(survey.random) + 2) if smoothed else []),
        "objective": 0,
        "F": len(free),
        "estimated_group": [effects.index(label) + 1 for label in free],
        "group_knee": [survey.unit(label) / 10 for label in free],
        "prior_beta_mean": np.append(beta_mean, np.zeros(survey.bend_count)),
        "prior_beta_sd": np.append(beta_sd, smoothed.spread if smoothed else []),
        "prior_variance": [stan_prior(priors[label]) for label in free],
    }
    for variable, label, _ in _scalars(survey):
        data[f"estimate_{variable}"] = int(label in survey.estimated)
        data[f"prior_{variable}"] = stan_prior(priors[label]) if label in survey.estimated else [0.0] * 3
    return (_areal_data(survey) if survey.areas else _point_data(survey)) | data | fixed_values(survey, survey.fixed)


def _scalars(survey: Survey) -> list[tuple[str, str, float]]:
    """Stan's name for each, the summary's label, and the value that leaves it out."""
    absent = _ABSENT_AREAL if survey.areas else _ABSENT
    return [(variable, survey.shape or "" if variable == "shape" else variable, at) for variable, at in absent.items()]


def _point_data(survey: Survey) -> dict[str, Any]:
    layout, columns = survey.layout, np.column_stack([survey.x, survey.residual + (survey.guessed - survey.y)])
    means = layout.averaging @ columns
    deviations = columns - means[layout.cell]
    data = site_data(survey, layout.cells, layout.blocks) | {
        "cell_size": layout.cell_size,
        "cell_mean": means,
        "within_cells": deviations.T @ deviations,
        "correlation_kind": BY_DISTANCE.index(survey.kind) + 1 if survey.kind else 0,
        "shape_limits": list(survey.bounds.get(survey.shape or "", (0.0, 1.0))),
        "survey_width": extent(survey.sites.points),
        "anisotropic": int(survey.anisotropy),
        "summed": 0,
    }
    if not survey.censored:
        return data
    rows, position = survey.censored_rows, np.ones(len(survey.y), int)
    position[rows] += 1 + np.arange(len(rows))
    return data | {
        "recorded": survey.residual,
        "censored": len(rows),
        "censored_limit": survey.y[rows],
        "censored_side": survey.sides[rows].astype(float),
        "censored_start": np.cumsum([1, *(np.count_nonzero(survey.sides[block.own]) for block in layout.blocks)]),
        "censored_position": position,
    }


def _areal_data(survey: Survey) -> dict[str, Any]:
    areas, sites, rows = survey.areas, survey.sites, survey.rows
    assert areas is not None
    everywhere = sparse.eye_array(len(survey.data), format="csc")
    observed = everywhere[:, rows]
    unknown = [everywhere[:, np.setdiff1d(np.arange(len(survey.data)), rows)]]
    for groups, weights in zip(sites.groups.T, sites.weights.T, strict=True):
        level = np.unique(same_rows(sites.partition, groups), return_inverse=True)[1]
        unknown.append(observed @ sparse.csc_array((weights, (np.arange(len(rows)), level))))
    variances = [1, *range(2, 2 + len(survey.random))]
    if survey.has_nugget:
        unknown.append(observed)
        variances.append(2 + len(survey.effect_labels))
    sizes = [each.shape[1] for each in unknown]
    way_out = "Leave out the nugget, which counts once for each row, or areas that have no response."
    if sum(sizes) > MAX_UNKNOWNS:
        raise InputError(
            f"An areal model can have {MAX_UNKNOWNS:,} missing responses and random effects, not {sum(sizes):,}. "
            f"{way_out}"
        )
    require_memory(80.0 * sum(sizes) ** 2, "The areal model", way_out)
    columns = sparse.hstack([*unknown, observed @ sparse.csc_array(np.column_stack([survey.x, survey.residual]))])
    products = np.array([(columns.T @ part @ columns).toarray() for part in areas.parts])
    return {
        "unknowns": sum(sizes),
        "products": (products + products.transpose(0, 2, 1)) / 2,
        "unknown_variance": np.repeat(variances, sizes),
        "simultaneous": int(areas.simultaneous),
        "connected": len(areas.eigenvalues),
        "islands": int(areas.islands.sum()),
        "own_island_variance": int("island_variance" in survey.labels),
        "eigenvalue": areas.eigenvalues,
        "log_det_D": float(np.log(areas.graph.degrees[~areas.islands]).sum()),
    }


def without_unknowns(survey: Survey) -> dict[str, Any]:
    """Changes to an areal model's input that make it small, for outputs that need no likelihood."""
    width = survey.x.shape[1] + 1
    return {"unknowns": 0, "unknown_variance": [], "products": np.zeros((4, width, width))}


def fixed_values(survey: Survey, values: Mapping[str, float]) -> dict[str, Any]:
    """What Stan takes for the covariance parameters that it does not estimate."""
    data = {
        f"fixed_{own}": float(values[label] if label in survey.fixed else at) for own, label, at in _scalars(survey)
    }
    return data | {"fixed_variance": [float(values.get(label, 0)) for label in survey.effect_labels]}


def site_data(survey: Survey, sites: Sites, blocks: list[Block]) -> dict[str, Any]:
    """What changes in Stan's input when these sites, with no responses, take the place of the cells."""
    east, north = (sites.points - survey.layout.cells.points.mean(axis=0)).T
    uncensored = {
        "recorded": np.zeros(len(sites)),
        "censored_start": np.ones(len(blocks) + 1, int),
        "censored_position": np.ones(len(sites), int),
    }
    return (uncensored if survey.censored else {}) | {
        "N": len(sites),
        "C": len(sites),
        "cell_size": np.ones(len(sites)),
        "cell_mean": np.zeros((len(sites), survey.x.shape[1] + 1)),
        "east": east,
        "north": north,
        "group": sites.groups + 1,
        "group_weight": sites.weights,
        **stan_blocks(blocks),
        **sites.columns,
    }


def stan_parameters(survey: Survey, values: Mapping[str, float]) -> Values:
    """Stan's parameters at these values of the covariance parameters, by label."""

    def estimated(*labels: str) -> Any:
        return np.array([values[label] for label in labels if label in survey.estimated], dtype=float)

    def soft(*labels: str) -> Any:
        return _soft(10 * estimated(*labels) / units(*labels))

    def units(*labels: str) -> Any:
        return np.array([survey.unit(label) for label in labels if label in survey.estimated])

    def logged(label: str) -> Any:
        return np.log(np.maximum(estimated(label), 1e-100 * survey.variance))

    def bounded(label: str) -> Any:
        low, high = survey.bounds.get(label, (0, 1))
        return np.clip(logit((estimated(label) - low) / (high - low)), -40, 40)

    common = {
        "log_partial_sill": logged("partial_sill"),
        "soft_nugget": soft("nugget"),
        "soft_variance": soft(*survey.effect_labels),
    }
    if survey.areas:
        return common | {
            "logit_autocorrelation": bounded("autocorrelation"),
            "log_island_variance": logged("island_variance"),
        }
    scores = {"beta_score": np.zeros(survey.x.shape[1]), "censored_score": np.zeros(len(survey.censored_rows))}
    return common | {
        "log_range": np.log(estimated("range")),
        "angle": estimated("rotation"),
        "logit_ratio": bounded("ratio"),
        **({"logit_shape": bounded(survey.shape)} if survey.shape else {}),
        **(scores if survey.censored else {}),
    }


def rescaler(survey: Survey) -> Callable[[Array, Any], Array] | None:
    """What multiplies all the variances of Stan's points by exp(logs); None if a held one prevents that."""
    if "partial_sill" in survey.fixed or any(survey.fixed.get(label) for label in survey.variances):
        return None
    order = [label for label in ("partial_sill", "range", "nugget", *survey.effect_labels) if label in survey.estimated]
    soft = [at for at, label in enumerate(order) if label not in ("partial_sill", "range")]

    def rescale(points: Array, logs: Any) -> Array:
        moved = points + logs * (np.arange(points.shape[-1]) == 0)
        moved[..., soft] = _soft(np.logaddexp(0, points[..., soft]) * np.exp(logs))
        return moved

    return rescale


def _soft(knees: Array) -> Array:
    """The inverse of Stan's `soft_positive`, for values in units of their knee."""
    return knees + np.log(-np.expm1(-np.maximum(knees, 1e-100)))


def limits(survey: Survey, engine: Engine) -> tuple[Array, dict[str, int]]:
    """Points (2, coordinate) that are as good as each parameter's ends, and all but the rotation's coordinates."""
    size, sill = extent(survey.sites.points), survey.unit("partial_sill")
    ends = {label: (1e-9 * survey.unit(label), 1e7 * survey.unit(label)) for label in survey.estimated}
    ends |= {"partial_sill": (1e-7 * sill, 1e4 * sill), "range": (1e-5 * size, 1e3 * size)}
    ends |= {label: (a + 1e-4 * (b - a), b - 1e-4 * (b - a)) for label, (a, b) in survey.bounds.items()}

    def point(*raised: str) -> Array:
        return engine.unconstrain(stan_parameters(survey, {label: ends[label][label in raised] for label in ends}))

    coordinates = {label: int(np.argmax(point(label) - point())) for label in survey.estimated if label != "rotation"}
    return np.array([point(), point(*ends)]), coordinates


def starting_values(survey: Survey, shares: tuple[float, ...] = ()) -> list[Values]:
    """Starts that share out the residual variance, with ranges at these shares of the survey's extent.

    By default, the likelihoods that have local optima get several.
    """
    if not shares and survey.kind in MANY_PEAKED:
        shares = (0.1, 0.003, 0.01, 0.03, 0.06, 0.17, 0.3, 0.5, 1)
    shares = shares or ((0.1,) if survey.kind in ("exponential", None) else (0.1, 0.01, 0.4))
    angles = np.pi * np.array([0.125, 0.375, 0.625, 0.875] if "rotation" in survey.estimated else [0])
    other = (0.4 if survey.kind else 1) / (1 + len(survey.random))
    common = {label: other * survey.unit(label) for label in survey.variances}
    common |= {"partial_sill": 0.6 * survey.unit("partial_sill"), "island_variance": survey.variance}
    common |= {"ratio": 0.62, "autocorrelation": 0.5, "smoothness": 1, "decay": 1, "power": 1}
    return [
        stan_parameters(survey, common | {"range": share * (extent(survey.sites.points) or 1), "rotation": angle})
        for share in (shares if "range" in survey.estimated else shares[:1])
        for angle in angles
    ]
