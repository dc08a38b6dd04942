"""Draws from the prior, and responses drawn from the model."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.models.land_use_mixture.classes import Classes, Site
from pystaneco.models.land_use_mixture.data import EFFECT_LABELS, Network
from pystaneco.models.land_use_mixture.program import COMMON, CURVES, single_labels
from pystaneco.models.land_use_mixture.series import draw_noise


def stan_variables(
    network: Network, given: Mapping[str, Any], labels: Array, rng: np.random.Generator
) -> dict[str, Array]:
    """Stan's parameters: the summary's, and a draw of the curves, the sites' noise and the date effects."""

    def read(*labels: str, signed: bool = False) -> Array:
        for label in labels:
            if np.ndim(given[label]) or not np.isfinite(given[label]):
                raise InputError(f"{label} must be one finite number.")
            if given[label] < 0 and not signed:
                raise InputError(f"{label} cannot be negative.")
        return np.maximum([given[label] for label in labels], -np.inf if signed else 1e-200)  # within Stan's bounds

    series, form, steps = network.series, network.form, np.arange(network.grid.size)
    values = {"autocorrelation": np.array(1e-200), "trend_variance": np.array(1.0), "season_variance": np.array(1.0)}
    values |= {name: read(name)[0] if name in values else read(name) for name in single_labels(network)}
    for name in ("autocorrelation", "date_correlation"):
        if np.any(values.get(name, 0) >= 1):
            raise InputError(f"{name} must be under 1.")
    for curve, terms in zip(CURVES, (series.grid.trend_terms, series.grid.season_terms), strict=True):
        values[curve] = np.sqrt(values[f"{curve}_variance"]) * rng.standard_normal((terms, len(network.land_uses)))
    if form.departures:
        values["common_variance"] = read(*network.common_labels)
        for name, curve, variance in zip(COMMON, CURVES, values["common_variance"], strict=True):
            values[name] = np.sqrt(variance) * rng.standard_normal(len(values[curve]))
    if form.curves == "stl":
        values |= dict.fromkeys(CURVES, network.stl.weights(np.eye(len(network.land_uses))[labels[series.monitored]]))
    if form.noise == "site":
        values["site_noise"] = np.sqrt(values["noise_spread"]) * rng.standard_normal(len(series.monitored))
    if form.date_effect:
        values["date_effect"] = draw_noise(0 * steps, steps, values["autocorrelation"][None], rng)[0]
    return values | {
        "baseline": read(*network.baseline_labels, signed=True),
        "beta": np.linalg.solve(network.covariates.to_user, read(*network.covariates.names, signed=True)),
        "effect_variance": read(*EFFECT_LABELS),
        "departure_variance": read(*network.departure_labels),
        "noise_variance": read(*network.noise_labels),
        "excess": np.full(len(series.limited), series.within_sd),  # only so that the program can be evaluated
    }


def draw_labels(network: Network, sets: list[dict[str, Any]], rng: np.random.Generator) -> Array:
    """For each set of parameters, every site's label."""
    couplings: list[Any] = [values.get("coupling", network.coupling) for values in sets]
    if any(np.ndim(each) or not 0 <= each < np.inf for each in couplings):
        raise InputError("coupling must be one finite number, and cannot be negative.")
    return network.potts.draw(np.array(couplings, float), rng)


def draw_site(network: Network, classes: Classes, site: int, labels: Array, rng: np.random.Generator) -> Site:
    """A site's own values from the prior, given every site's `labels` (draw, site)."""
    effects, departure = (
        rng.normal(0, np.sqrt(each)) for each in (classes.effect_variance, classes.departure_variance)
    )
    member = np.flatnonzero(network.series.monitored == site)
    log_noise = classes.site_noise[:, member[0]] if len(member) else rng.normal(0, np.sqrt(classes.noise_spread))
    return Site(labels[:, site, None], effects, departure, log_noise)


def responses(network: Network, classes: Classes, sites: Iterable[Site], rng: np.random.Generator) -> Array:
    """Values (draw, row of the samples). `classes` and `sites` are at the sites that have rows, in order."""
    places, x = np.unique(network.row_site, return_inverse=True)[1], network.terms(network.samples, network.row_site)
    values = draw_noise(places, network.row_step, classes.autocorrelation, rng)
    for place, site in enumerate(sites):
        rows = np.flatnonzero(places == place)
        mean, _, noise = classes.at(place, site, network.row_step[rows], x[rows])
        values[:, rows] = mean[:, 0] + np.sqrt(noise[:, 0]) * values[:, rows]
    return values
