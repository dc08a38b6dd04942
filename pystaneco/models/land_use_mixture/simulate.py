"""Draws from the prior, and responses drawn from the model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.models.land_use_mixture.effects import EFFECT_LABELS, site_means
from pystaneco.models.land_use_mixture.series import draw_noise

if TYPE_CHECKING:
    from pystaneco.models.land_use_mixture.model import LandUseMixture


def draw_prior(model: "LandUseMixture", rng: np.random.Generator) -> dict[str, Any]:
    """The summary's parameters. The curves, labels and site effects are drawn from them."""
    priors = model.priors
    priors |= dict.fromkeys(model._noise_labels, priors.pop("noise_variance"))
    return {label: prior._draw(rng) for label, prior in priors.items()}


def draw_response(model: "LandUseMixture", sets: list[dict[str, Any]], rng: np.random.Generator) -> tuple[Array, Array]:
    """For each set of parameters, a response (set, row) and the labels (set, site) behind it."""

    def stacked(labels: Any) -> Array:
        return np.array([[values[label] for label in labels] for values in sets], dtype=float)

    def curves(basis: Array, variance: str) -> Array:
        coefficients = rng.standard_normal((len(sets), basis.shape[1], len(model._land_uses)))
        return basis @ coefficients * np.sqrt(stacked([variance]))[..., None]

    for values in sets:
        _check(model, values)
    labels = model._potts.draw(np.array([values.get("coupling", model._coupling) for values in sets], float), rng)
    effects = rng.standard_normal((*labels.shape, 3)) * np.sqrt(stacked(EFFECT_LABELS))[:, None]
    steps, position = np.unique(model._row_step, return_inverse=True)
    trend = curves(model._grid.trend_basis(steps), "trend_variance")
    season = curves(model._grid.season_basis(steps), "season_variance")
    site = model._row_site
    mean = site_means(stacked(model._baseline_labels), trend, season, labels[:, site], effects[:, site], position)
    variance = np.take_along_axis(stacked(model._noise_labels), labels[:, site] * model._separate_noise, axis=1)
    noise = draw_noise(site, model._row_step, stacked(["autocorrelation"])[:, 0], rng)
    return mean + np.sqrt(variance) * noise, labels


def _check(model: "LandUseMixture", values: dict[str, Any]) -> None:
    for label, value in values.items():
        if np.ndim(value) or not np.isfinite(value):
            raise InputError(f"{label} must be one finite number.")
        if label not in model._baseline_labels and value < 0:
            raise InputError(f"{label} cannot be negative.")
    if values["autocorrelation"] >= 1:
        raise InputError("autocorrelation must be under 1.")
