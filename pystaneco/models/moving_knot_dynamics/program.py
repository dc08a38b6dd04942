"""The priors, Stan's input, and values of its parameters."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pystaneco.core.priors import Prior, normal, stan_prior
from pystaneco.engine.base import Values
from pystaneco.errors import InputError
from pystaneco.families.fields.propagator import THESIS_VARIANCE, THESIS_WISHART_SCALE
from pystaneco.models.moving_knot_dynamics.data import Knots, scaled
from pystaneco.models.moving_knot_dynamics.tracks import cardinal_basis, first_tracks

OPTIONAL = ("remainder_variance", "knot_variance", "knot_persistence", "knot_radius")
_RADIUS = 0.17
_STRIDE = 0.04
"""The usual radius of a moving knot's plate, and the length of its step, as shares of the region's diagonal."""


def default_priors(knots: Knots) -> dict[str, Prior]:
    variance = Prior("exponential", (1 / knots.series.spread**2,))
    priors = {
        "mean": normal(knots.series.centre, 2 * knots.series.spread),
        "observation_variance": variance,
        "process_variance": variance,
        "process_range": Prior("lognormal", (np.log(knots.extent / 8), 1)),
        "initial_state": normal(0, 2 * knots.series.spread),
    }
    if knots.rough:
        priors["remainder_variance"] = variance
    if knots.moving:
        priors["knot_variance"] = Prior("lognormal", (np.log(4 * knots.series.spread**2), 1.5 if knots.clamped else 4))
    if knots.persistent:
        priors["knot_persistence"] = Prior("beta", (2, 2))
    if knots.clamped:
        priors["knot_radius"] = Prior("lognormal", (np.log(_RADIUS * knots.extent), 0.5))
    walks = dict.fromkeys(knots.walks, Prior("inv_gamma", (4, 3 * (_STRIDE * knots.extent) ** 2)))
    drifts = dict.fromkeys(knots.drifts, normal(0, _STRIDE * knots.extent))
    return priors | walks | drifts | knots.propagator.priors()


def published_priors(knots: Knots) -> dict[str, Prior]:
    """The source's priors of its coefficients are left out, since those are not heights."""
    free = {"propagator": normal(0, 10)} if knots.propagator.kind == "free" else {}
    scale = {"process_variance": THESIS_WISHART_SCALE} if knots.propagator.wishart else {}
    return dict.fromkeys(["observation_variance", *knots.walks], THESIS_VARIANCE) | free | scale


def stan_data(knots: Knots, priors: Mapping[str, Prior], held: Values | None) -> dict[str, Any]:
    """`held` has the `knot` and `knot_radius` to condition on."""
    scalars = ("mean", "observation_variance", "process_variance", "process_range")
    return {
        "D": knots.axes,
        "P": len(knots.series.places),
        "place": scaled(knots.series, knots.series.places),
        "extent": knots.extent,
        "T": knots.series.times.count,
        "frame_size": knots.series.frame_sizes,
        "N": len(knots.series.y),
        "observed_place": knots.series.seen.place + 1,
        "y": knots.series.y,
        "centre": knots.series.centre,
        "spread": knots.series.spread,
        "fixed_knot": knots.fixed,
        **knots.propagator.stan_data(priors),
        "M": knots.moving,
        "clamped": int(knots.clamped),
        "persistent": int(knots.persistent),
        "drifting": int(bool(knots.drifts)),
        "first_knot_sd": knots.first_sd,
        "held": int(bool(held)),
        "held_knot": held["knot"] if held else np.zeros((0, knots.axes)),
        "held_radius": held.get("knot_radius", []) if held else [],
        "rough": int(knots.rough),
        "remainder_range": knots.remainder_range,
        "A": len(knots.anchors),
        "anchor": knots.anchors + 1,
        **patch_data(knots, knots.rough),
        **{f"prior_{label}": stan_prior(priors[label]) for label in scalars},
        **{f"prior_{label}": [stan_prior(priors[label])] if label in priors else [] for label in OPTIONAL},
        "L": 0,
        "wanted_distance": np.zeros((0, 1)),
        "R": 0,
        "wanted_point": np.zeros((0, knots.axes)),
        "wanted_time": np.zeros(0, int),
        "prior_drift": [stan_prior(priors[label]) for label in knots.drifts],
        "prior_walk_variance": [stan_prior(priors[label]) for label in knots.walks],
    }


def patch_data(knots: Knots, rough: bool) -> dict[str, Any]:
    """With no patches, the likelihood has no remainder."""
    seen, sizes = knots.series.seen, knots.series.frame_sizes
    order = np.argsort(patches := knots.patches(seen), kind="stable")
    starts = np.unique(patches[order], return_index=True)[1] if rough else np.zeros(0, int)
    frames = np.split(seen.place, np.cumsum(sizes)[:-1])
    return {
        "by_patch": order + 1,
        "G": len(starts),
        "patch_start": np.append(starts, len(seen)) + 1,
        "first_patch": np.searchsorted(starts, np.cumsum([0, *sizes])) + 1,
        "W": int(np.diff(starts, append=len(seen)).max(initial=0)),
        "same_places": [0, *map(int, map(np.array_equal, frames, frames[1:]))],
    }


def with_free_knots(values: Mapping[str, Any]) -> dict[str, Any]:
    """With the parameters from which Stan makes `knot` and `knot_radius`, unless it holds them."""
    pairs = {"free_knot": "knot", "free_radius": "knot_radius"}
    return {free: values[name] for free, name in pairs.items() if name in values} | dict(values)


def start(knots: Knots, size: float) -> Values:
    """With the tracks that suit plates of `size` times the usual radius."""
    series, rows = knots.series, dict(knots.series.seen.by_step())
    points, variance = scaled(series, series.places), series.spread**2
    parts = points[series.seen.place], cardinal_basis(points, knots.fixed)[series.seen.place]
    values = (series.y - series.centre) / series.spread
    frames = [
        (parts[0][at], parts[1][at], values[at]) for at in (rows.get(t, slice(0)) for t in range(series.times.count))
    ]
    return knots.propagator.initial_values() | {
        "field_mean": series.centre,
        "observation_variance": variance / 4,
        "remainder_variance": [variance / 10] * knots.rough,
        "process_variance": variance / 4,
        "process_range": knots.extent / 8,
        "knot_variance": [4 * variance] * bool(knots.moving),
        "knot_persistence": [0.7] * knots.persistent,
        "knot_radius": [size * _RADIUS * knots.extent] * knots.clamped,
        "walk_variance": [(_STRIDE * knots.extent) ** 2] * len(knots.walks),
        "drift": np.zeros(len(knots.drifts)),
        "knot": first_tracks(frames, knots.moving, size * _RADIUS, _STRIDE).reshape(-1, knots.axes),
    }


def at_the_edges(knots: Knots, values: Values) -> list[Values]:
    """These values, with the last knot at rest at either end of the region's diagonal."""
    tracks = np.array([values["knot"]] * 2)
    tracks[:, knots.moving - 1 :: knots.moving] = np.array([-1, 1])[:, None, None] * knots.first_sd
    return [{**values, "knot": each, "free_knot": each} for each in tracks]


def stan_values(knots: Knots, values: Mapping[str, Any]) -> Values:
    """Stan's parameters at these labelled values and `deviation`, with the knots at the centre."""
    if abs(values.get("knot_persistence", 0)) > 1:
        raise InputError("knot_persistence must lie between -1 and 1.")
    inside = {label: np.maximum(value, 1e-300) if "variance" in label else value for label, value in values.items()}
    return knots.propagator.stan_values(values) | {
        "field_mean": values["mean"],
        **{label: inside[label] for label in ("observation_variance", "process_variance", "process_range")},
        **{label: [inside[label]] for label in OPTIONAL if label in values},
        "walk_variance": [inside[label] for label in knots.walks],
        "drift": [values[label] for label in knots.drifts],
        "knot": np.zeros((knots.series.times.count * knots.moving, knots.axes)),
    }
