"""Priors, Stan's input and starting values."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import logit

from pystaneco.arrays import Array
from pystaneco.core.priors import Prior, coefficient_priors, normal, stan_prior, standardised_priors
from pystaneco.engine.base import Engine, Values
from pystaneco.geometry.correlation import CORRELATIONS, extent
from pystaneco.geometry.nearest import Block, stan_blocks
from pystaneco.models.spatial_linear.data import Survey
from pystaneco.models.spatial_linear.sites import Sites

OBJECTIVES = {"nuts": 0, "laplace": 0, "reml": 1, "ml": 2}

# The covariance parameters other than the groups', each at the value that removes it from the model.
_ABSENT = {"partial_sill": 0.0, "range": 1.0, "nugget": 0.0, "rotation": 0.0, "ratio": 1.0}


def default_priors(survey: Survey) -> dict[str, Prior]:
    y = survey.y
    spread = float(y.std() if survey.design.has_intercept else np.sqrt(np.mean(y**2))) or 1.0
    special = {
        "range": Prior("lognormal", (np.log((extent(survey.sites.points) or 1) / 10), 1.25)),
        "rotation": normal(np.pi / 2, 3),  # uniform, once wrapped to half a turn
        "ratio": Prior("beta", (2, 1)),
    }
    covariance = {
        label: special.get(label, Prior("exponential", (0.5 / survey.variance,))) for label in survey.estimated
    }
    return coefficient_priors(survey.design, float(y.mean()), 5 * spread) | covariance


def stan_data(survey: Survey, priors: Mapping[str, Prior]) -> dict[str, Any]:
    layout, columns = survey.layout, np.column_stack([survey.x, survey.residual])
    means = layout.averaging @ columns
    deviations = columns - means[layout.cell]
    free = [g for g, label in enumerate(survey.group_labels) if label not in survey.fixed]
    beta_mean, beta_sd = standardised_priors(priors, survey.design)
    data = site_data(survey, layout.cells, layout.blocks) | {
        "N": len(columns),
        "P": survey.x.shape[1],
        "cell_size": layout.cell_size,
        "cell_mean": means,
        "within_cells": deviations.T @ deviations,
        "least_squares": survey.least_squares,
        "knee": survey.variance / 10,
        "to_user": survey.design.to_user,
        "G": len(survey.random),
        "correlation_kind": CORRELATIONS.index(survey.kind) + 1 if survey.kind else 0,
        "anisotropic": int(survey.anisotropy),
        "objective": 0,
        "F": len(free),
        "estimated_group": [g + 1 for g in free],
        "prior_beta_mean": beta_mean,
        "prior_beta_sd": beta_sd,
        "prior_variance": [stan_prior(priors[survey.group_labels[g]]) for g in free],
    }
    for label in _ABSENT:
        data[f"estimate_{label}"] = int(label in survey.estimated)
        data[f"prior_{label}"] = stan_prior(priors[label]) if label in survey.estimated else [0.0] * 3
    return data | fixed_values(survey, survey.fixed)


def fixed_values(survey: Survey, values: Mapping[str, float]) -> dict[str, Any]:
    """What Stan takes for the covariance parameters that it does not estimate."""
    data = {f"fixed_{label}": float(values[label] if label in survey.fixed else at) for label, at in _ABSENT.items()}
    return data | {"fixed_variance": [float(values.get(label, 0)) for label in survey.group_labels]}


def site_data(survey: Survey, sites: Sites, blocks: list[Block]) -> dict[str, Any]:
    """What changes in Stan's input when these sites, with no responses, take the place of the cells."""
    east, north = (sites.points - survey.layout.cells.points.mean(axis=0)).T
    return {
        "N": len(sites),
        "C": len(sites),
        "cell_size": np.ones(len(sites)),
        "cell_mean": np.zeros((len(sites), survey.x.shape[1] + 1)),
        "east": east,
        "north": north,
        "group": sites.groups + 1,
        **stan_blocks(blocks),
        **sites.columns,
    }


def stan_parameters(survey: Survey, values: Mapping[str, float]) -> Values:
    """Stan's parameters at these values of the covariance parameters, by label."""

    def estimated(*labels: str) -> Any:
        return np.array([values[label] for label in labels if label in survey.estimated], dtype=float)

    def soft(*labels: str) -> Any:
        knees = np.maximum(10 * estimated(*labels) / survey.variance, 1e-100)
        return knees + np.log(-np.expm1(-knees))

    return {
        "log_partial_sill": np.log(np.maximum(estimated("partial_sill"), 1e-100 * survey.variance)),
        "log_range": np.log(estimated("range")),
        "soft_nugget": soft("nugget"),
        "soft_variance": soft(*survey.group_labels),
        "angle": estimated("rotation"),
        "logit_ratio": np.minimum(logit(estimated("ratio")), 40),
    }


def limits(survey: Survey, engine: Engine) -> tuple[Array, dict[str, int]]:
    """Points (2, coordinate) that are as good as zero and as infinity, and the positive parameters' coordinates."""
    variance, size = survey.variance, extent(survey.sites.points)
    ends = dict.fromkeys(survey.estimated, (1e-9 * variance, 1e7 * variance))
    ends |= {"partial_sill": (1e-7 * variance, 1e4 * variance), "range": (1e-5 * size, 1e3 * size)}
    ends["ratio"] = 1e-4, 1 - 1e-4

    def point(*raised: str) -> Array:
        return engine.unconstrain(stan_parameters(survey, {name: ends[name][name in raised] for name in ends}))

    coordinates = {name: int(np.argmax(point(name) - point())) for name in survey.estimated if name != "rotation"}
    return np.array([point(), point(*ends)]), coordinates


def starting_values(survey: Survey, shares: tuple[float, ...] = ()) -> list[Values]:
    """Starts that share out the residual variance, with ranges at these shares of the survey's extent.

    By default, the likelihoods that have local optima get several.
    """
    if not shares and survey.kind in ("gaussian", "spherical"):
        shares = (0.1, 0.003, 0.01, 0.03, 0.06, 0.17, 0.3, 0.5, 1)
    shares = shares or ((0.1,) if survey.kind in ("exponential", None) else (0.1, 0.01, 0.4))
    angles = np.pi * np.array([0.125, 0.375, 0.625, 0.875] if "rotation" in survey.estimated else [0])
    other = survey.variance * (0.4 if survey.kind else 1) / (1 + len(survey.random))
    common = dict.fromkeys(survey.labels, other) | {"partial_sill": 0.6 * survey.variance, "ratio": 0.62}
    return [
        stan_parameters(survey, common | {"range": share * (extent(survey.sites.points) or 1), "rotation": angle})
        for share in (shares if "range" in survey.estimated else shares[:1])
        for angle in angles
    ]
