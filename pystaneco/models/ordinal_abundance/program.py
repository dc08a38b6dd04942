"""Priors, Stan's input, and the way between Stan's variables and those that a fit keeps."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.coefficients import coefficient_priors, standardised_priors
from pystaneco.core.extra_data import ExtraData
from pystaneco.core.outputs import has_outputs
from pystaneco.core.priors import Prior, Priors, stan_prior
from pystaneco.engine.program import Program
from pystaneco.models.ordinal_abundance.data import Survey
from pystaneco.models.ordinal_abundance.field import Lattice
from pystaneco.models.ordinal_abundance.whitening import plain_coordinates

_WORKING = (
    "global",
    "local",
    "unbounded",
    "log_jacobian",
    "excess",
    "unit_field",
    "cut_from_zero",
    "log_likelihood",
)


def global_count(survey: Survey, variance: float | None) -> int:
    """The length of Stan's `global`. Here and below, `variance` is None where it is estimated."""
    return len(survey.design.names) + len(survey.cut_labels) + (variance is None)


def default_priors(survey: Survey, variance: float | None, released: bool) -> dict[str, Prior]:
    """The field's typical sd is exponential, with a 1% chance of over 3. What is `released` keeps its prior."""
    priors = coefficient_priors(survey.design, 0, 2.5, level_sd=5)
    if survey.cut_labels:
        priors["cut_gap"] = Prior("gamma", (2, 1.5))
    if variance is None and released:
        priors["spatial_variance"] = Prior("exponential", (0.2,))
    elif variance is None:
        scale = (3 / np.log(100)) ** 2 / survey.lattice.typical_variance()
        priors["spatial_variance"] = Prior("weibull", (0.5, float(f"{scale:.3g}")))
    return priors


def read_priors(priors: Priors) -> Priors:
    """One bare number for the variance is the rate of an exponential prior."""
    rate = priors.get("spatial_variance") if isinstance(priors, Mapping) else None
    if isinstance(priors, Mapping) and isinstance(rate, list | tuple | np.ndarray) and np.size(rate) == 1:
        return {**priors, "spatial_variance": Prior("exponential", tuple(np.ravel(rate)))}
    return priors


def separating_terms(survey: Survey, priors: Mapping[str, Prior], beta: Array) -> list[str]:
    """Those whose values at presences and absences do not overlap, or whose steep effect strains its prior."""
    design, (mean, sd) = survey.design, standardised_priors(priors, survey.design)
    x = design.x[np.argsort(survey.order)[survey.site_cell]]
    absent, present = x[survey.codes == 0], x[survey.codes > 0]
    if not len(absent):
        return []
    apart = (absent.max(axis=0) <= present.min(axis=0)) | (present.max(axis=0) <= absent.min(axis=0))
    apart |= np.abs(np.linalg.solve(design.to_user, beta) - mean) > np.maximum(2 * sd, 5)
    return [name for name, split in zip(design.names, apart, strict=True) if split and name != "Intercept"]


def other_latent_model(edited: Program, result: str) -> str | None:
    """Why a result about the true abundance cannot follow an edit that replaced the chances of the records."""
    if not has_outputs(edited):
        return None
    shipped = Program.shipped("ordinal_abundance")
    code = " ".join(edited.lines("transformed parameters"))
    same_functions = set(shipped.lines("functions")) <= set(edited.lines("functions"))
    if same_functions and re.search(r"chance = record_chances\(mu, [^;()]*\);", code):
        return None
    if result != "zero_causes" and "potential_chance = potential_classes(mu, cut_from_zero);" not in code:
        return None
    return (
        "The edit changes the chances of the records, but this result is still that of a normal latent abundance. "
        'Edit potential_chance to match, or ask for kind="observed".'
    )


def stan_data(survey: Survey, variance: float | None, priors: Mapping[str, Prior], extra: ExtraData) -> dict[str, Any]:
    """The likelihood needs only the number of sites by row and class."""
    seen, codes = ~np.isnan(survey.codes), {name: stan_prior(prior) for name, prior in priors.items()}
    rows, position = survey.rows(survey.sites[seen], extra, scenario=False)
    counts = np.zeros((len(rows["node"]), len(survey.scale.levels)))
    np.add.at(counts, (position, survey.codes[seen].astype(int)), 1)
    beta_mean, beta_sd = standardised_priors(priors, survey.design)
    return {
        **field_data(survey.lattice, global_count(survey, variance)),
        **rows,
        **count_data(counts),
        "P": len(beta_mean),
        "prior_beta_mean": beta_mean,
        "prior_beta_sd": beta_sd,
        "prior_cut_gap": codes.get("cut_gap", [0.0] * 3),
        "estimate_variance": int(variance is None),
        "prior_spatial_variance": codes.get("spatial_variance", [0.0] * 3),
        "fixed_variance": variance or 0.0,
    }


def field_data(lattice: Lattice, count: int) -> dict[str, Any]:
    first, second = lattice.graph.edges.T + 1
    return plain_coordinates(lattice, count) | {
        "N": lattice.size,
        "E": len(first),
        "first": first,
        "second": second,
        "L": int(lattice.lone.sum()),
        "lone": np.flatnonzero(lattice.lone) + 1,
        "C": len(lattice.sizes),
        "component": lattice.component + 1,
        "component_end": np.cumsum(lattice.sizes),
        "G": count,
    }


def count_data(counts: Array) -> dict[str, Any]:
    """Counts (row, class) as Stan's records."""
    absent, highest = np.flatnonzero(counts[:, 0]), np.flatnonzero(counts[:, -1])
    between, level = np.nonzero(counts[:, 1:-1])
    return {
        "S": len(counts),
        "K": counts.shape[1],
        "A": len(absent),
        "absent_cell": absent + 1,
        "absent_count": counts[absent, 0],
        "B": len(between),
        "between_cell": between + 1,
        "between_class": level + 1,
        "between_count": counts[between, level + 1],
        "H": len(highest),
        "highest_cell": highest + 1,
        "highest_count": counts[highest, -1],
    }


def kept_variables(survey: Survey, draws: Mapping[str, Array], added: list[str], edited: bool) -> dict[str, Array]:
    """What a fit holds. The field is most of its size, so it is there once, in single precision."""
    kept = {name: values.copy() for name, values in draws.items() if name in added or name not in _WORKING}
    kept["beta"] = kept["beta"] @ survey.design.to_user.T
    if survey.cut_labels:
        kept["cut"] = draws["cut_from_zero"][..., 1:].copy()
    kept["spatial_effect"] = draws["unit_field"].astype(np.float32, copy=False)
    if edited:  # an edit may leave no way back from the variables above
        kept["global"] = draws["unbounded"].copy()
        kept |= {} if kept["spatial_variance"].all() else {"local": kept["spatial_effect"].copy()}
    kept["spatial_effect"] *= np.sqrt(kept["spatial_variance"])[..., None]
    return kept


def stan_parameters(survey: Survey, variance: float | None, draws: dict[str, Array]) -> dict[str, Array]:
    """The way back: `global` and `local` in plain coordinates, for draws (draw, ...) that lack them."""
    if "global" not in draws:
        gaps = [np.diff(draws["cut"], prepend=0)] if survey.cut_labels else []
        positive = [*gaps, *([draws["spatial_variance"][:, None]] if variance is None else [])]
        beta = np.linalg.solve(survey.design.to_user, draws["beta"].T).T
        draws["global"] = np.hstack([beta, *(np.log(np.maximum(values, 1e-300)) for values in positive)])
    if "local" not in draws:
        scale = np.sqrt(np.where(draws["spatial_variance"] > 0, draws["spatial_variance"], 1))
        draws["local"] = draws["spatial_effect"] / scale[:, None].astype(draws["spatial_effect"].dtype)
    return draws
