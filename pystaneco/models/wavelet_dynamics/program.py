"""The priors, Stan's input, and values of its parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pystaneco.core.priors import Prior, normal, stan_prior
from pystaneco.engine.base import Values
from pystaneco.errors import InputError
from pystaneco.families.fields.propagator import THESIS_VARIANCE, THESIS_WISHART_SCALE
from pystaneco.families.fields.series import soft_inverse
from pystaneco.models.wavelet_dynamics.data import NEIGHBOURS, Images

NO_WINDOWS = {"H": 0, "earlier": [], "kinds": 1, "window_lag": [[1]]}
_KNEES = 5.0  # a first guess at a variance is this many times the point below which it is sampled on a log scale


def _rough_variances(images: Images) -> dict[str, float]:
    """Where each variance starts, by label."""
    wavelets, loading, alpha = images.wavelets, images.mapping.loading, images.first_guess.copy()
    hidden = alpha[:, : len(loading)] @ loading
    changes = np.mean(np.diff(hidden, axis=0) ** 2, axis=0)
    alpha[:, : len(loading)] -= hidden @ loading.T
    left = np.array([np.mean(alpha[:, wavelets.rows(scale)] ** 2) for scale in range(len(wavelets.names))])
    noise = max(np.mean(images.first_guess[:, wavelets.rows(wavelets.levels)] ** 2) / 2, 1e-4 * images.series.spread**2)
    rough = dict(zip(images.labels["scale_variance"], left, strict=False))
    rough |= {
        label: changes[images.propagator.group == g].mean() for g, label in enumerate(images.labels["process_variance"])
    }
    return {"observation_variance": noise} | {label: max(value, noise) for label, value in rough.items()}


def default_priors(images: Images) -> dict[str, Prior]:
    """Under these, any one scale, or the hidden process, could hold all of the data's variance.

    The variances trade off against each other, and a shape of two keeps each from sticking at zero.
    """
    energy, elements = images.series.spread**2 * images.wavelets.size, len(images.propagator.group)
    means = {"observation_variance": images.series.spread**2 / 2}
    means |= dict(zip(images.labels["scale_variance"], energy / np.diff(images.wavelets.starts), strict=False))
    means |= dict.fromkeys(images.labels["process_variance"], energy / max(elements, 1))
    priors = {"mean": normal(images.series.centre, 2 * images.series.spread)}
    priors |= {label: Prior("gamma", (2, 2 / mean)) for label, mean in means.items()}
    priors |= {label: Prior("beta", (2, 2)) for label in images.labels["autocorrelation"]}
    priors |= {label: normal(0, 0.5) for label in images.labels["partial_autocorrelation"]}
    initial = {"initial_state": normal(0, np.sqrt(2 * energy / elements))} if elements else {}
    return priors | images.propagator.priors() | initial


def published_priors(images: Images) -> dict[str, Prior]:
    priors = dict.fromkeys(["observation_variance", *images.labels["scale_variance"]], THESIS_VARIANCE)
    one_element = Prior("inv_gamma", (10, 50))  # the Wishart, in one dimension
    scale = THESIS_WISHART_SCALE if images.propagator.wishart else one_element
    priors |= dict.fromkeys(images.labels["process_variance"], scale)
    if images.mapping.names:
        priors["initial_state"] = normal(0, 10)
    if images.mapping.names and images.propagator.kind == "free":
        priors["propagator"] = normal(0, np.sqrt(10))
    return priors


def stan_data(images: Images, priors: Mapping[str, Prior]) -> dict[str, Any]:
    wavelets, labels = images.wavelets, images.labels
    knees = {label: value / _KNEES for label, value in _rough_variances(images).items()}
    return {
        "N": wavelets.size,
        "T": images.series.times.count,
        "horizon": images.series.times.count,
        "F": len(images.steps),
        "frame": np.bincount(images.steps, np.arange(len(images.steps)) + 1, images.series.times.count).astype(int),
        "lag": np.abs(images.steps - images.steps[:, None]).ravel() + 1,
        "known": wavelets.analyse(np.where(images.missing, images.series.centre, images.frames)).T,
        "constant": wavelets.analyse(np.ones(wavelets.size)),
        "centre": images.series.centre,
        "spread": images.series.spread,
        **_transform_data(images),
        **_window_data(images),
        "merged": int(images.merged),
        "S": len(wavelets.names),
        "A": len(labels["autocorrelation"]),
        "second_order": int(bool(labels["partial_autocorrelation"])),
        "V": len(labels["scale_variance"]),
        "scale_start": wavelets.starts + 1,
        "white_scale": wavelets.scale[: len(images.loading)] + 1,
        "loading": images.loading,
        "G": len(images.groups),
        "group": images.propagator.group + 1,
        **images.propagator.stan_data(priors),
        "observation_knee": knees["observation_variance"],
        "scale_knee": [knees[label] for label in labels["scale_variance"]],
        "process_knee": [knees[label] for label in labels["process_variance"]],
        **{f"prior_{label}": stan_prior(priors[label]) for label in ("mean", "observation_variance")},
        **{f"prior_{name}": [stan_prior(priors[label]) for label in labels[name]] for name in labels},
    }


def _window_data(images: Images) -> dict[str, Any]:
    if not images.drift:
        return NO_WINDOWS | {"window": np.ones(len(images.steps), int)}
    lags = images.window_lags[:, : NEIGHBOURS + 1, : NEIGHBOURS + 1] % (images.series.times.count + 1)
    kinds, kind = np.unique(lags.reshape(len(lags), -1), axis=0, return_inverse=True)
    earlier = images.windows[:, :NEIGHBOURS].transpose(1, 2, 0)
    return {
        "H": NEIGHBOURS,
        "earlier": earlier,
        "kinds": len(kinds),
        "window_lag": kinds + 1,
        "window": kind.ravel() + 1,
    }


def _transform_data(images: Images) -> dict[str, Any]:
    """Stan transforms the missing pixels alone, and needs no passes if there are none."""
    passes = images.wavelets.passes if images.missing.any() else []
    frames = images.wavelets.size * np.arange(len(images.steps))[:, None]
    cells = [(frames + lines.ravel()).ravel() + 1 for lines, _ in passes]
    longest = max((len(matrix) for _, matrix in passes), default=0)
    return {
        "M": int(images.missing.sum()),
        "missing_cell": np.flatnonzero(images.missing) + 1,
        "P": len(passes),
        "longest": longest,
        "line_length": [len(matrix) for _, matrix in passes],
        "filter": np.array([np.pad(matrix, (0, longest - len(matrix))) for _, matrix in passes]),
        "pass_start": np.cumsum([1, *map(len, cells)]),
        "pass_cell": np.concatenate([np.zeros(0, int), *cells]),
        "coarse_to_fine": images.wavelets.order + 1,
    }


def start(images: Images) -> Values:
    return images.propagator.initial_values() | {
        "field_mean": images.series.centre,
        "observation_raw": _KNEES,
        "scale_raw": np.full(len(images.labels["scale_variance"]), _KNEES),
        "autocorrelation": np.full(len(images.labels["autocorrelation"]), 0.5),
        "partial_autocorrelation": np.zeros(len(images.labels["partial_autocorrelation"])),
        "process_raw": np.full(len(images.groups), _KNEES),
        "missing_pixel": images.pixels.fill(images.frames)[images.missing],
    }


def stan_values(images: Images, values: Mapping[str, Any]) -> Values:
    """Stan's parameters at these labelled values and `deviation`."""
    rough, labels = _rough_variances(images), images.labels
    raw = {label: soft_inverse(values[label], rough[label] / _KNEES) for label in rough}
    memory = {name: [values[label] for label in labels[name]] for name in labels if "autocorrelation" in name}
    if np.abs(np.concatenate(list(memory.values()))).max(initial=0) > 1:
        raise InputError("An autocorrelation must lie between -1 and 1.")
    variances = {f"{kind}_raw": [raw[label] for label in labels[f"{kind}_variance"]] for kind in ("scale", "process")}
    scalars = {"field_mean": values["mean"], "observation_raw": raw["observation_variance"]}
    return {**start(images), **scalars, **variances, **memory, **images.propagator.stan_values(values)}
