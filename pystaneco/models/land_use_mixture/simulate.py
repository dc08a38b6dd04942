"""Draws from the prior, and responses drawn from the model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.outputs import Outputs
from pystaneco.errors import InputError
from pystaneco.models.land_use_mixture.classes import EFFECT_LABELS
from pystaneco.models.land_use_mixture.data import Network
from pystaneco.models.land_use_mixture.program import CURVES, Inputs


def with_curves(network: Network, given: Mapping[str, Any], rng: np.random.Generator) -> dict[str, Array]:
    """Stan's parameters, from the summary's and a draw of the curves."""

    def read(*labels: str, signed: bool = False) -> Array:
        for label in labels:
            if np.ndim(given[label]) or not np.isfinite(given[label]):
                raise InputError(f"{label} must be one finite number.")
            if given[label] < 0 and not signed:
                raise InputError(f"{label} cannot be negative.")
        return np.maximum([given[label] for label in labels], -np.inf if signed else 1e-200)  # within Stan's bounds

    singles = ("trend_variance", "season_variance", "autocorrelation", "coupling")
    values = {name: read(name)[0] for name in singles if name in given}
    if values["autocorrelation"] >= 1:
        raise InputError("autocorrelation must be under 1.")
    for curve, terms in zip(CURVES, (network.grid.trend_terms, 2 * network.grid.harmonics), strict=True):
        values[curve] = rng.normal(0, np.sqrt(values[f"{curve}_variance"]), (terms, len(network.land_uses)))
    baseline, noise = read(*network.baseline_labels, signed=True), read(*network.noise_labels)
    return values | {"baseline": baseline, "effect_variance": read(*EFFECT_LABELS), "noise_variance": noise}


def draw_response(
    inputs: Inputs, outputs: Outputs, sets: list[dict[str, Any]], rng: np.random.Generator
) -> tuple[Array, Array]:
    """For each set of parameters, a response (set, row) and the labels (set, site) behind it."""
    network = inputs.network
    labels = network.potts.draw(np.array([values.get("coupling", network.coupling) for values in sets], float), rng)
    sites, site = np.unique(network.row_site, return_inverse=True)
    classes = inputs.classes_at(outputs, sites)
    effects = rng.standard_normal((len(sets), len(sites), 3)) * np.sqrt(classes.effect_variance)[:, None]
    return classes.responses(site, network.row_step, labels[:, sites], effects, rng), labels
