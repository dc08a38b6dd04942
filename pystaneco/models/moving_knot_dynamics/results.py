"""Fields and tracks, from the program's outputs."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.outputs import Outputs
from pystaneco.families.fields.kalman import StateSpace
from pystaneco.families.fields.series import Rows
from pystaneco.families.fields.smoothed import Rotation, SmoothedField
from pystaneco.models.moving_knot_dynamics.data import Knots, scaled
from pystaneco.models.moving_knot_dynamics.remainder import TABLE, Correlation, RoughField, find_patches
from pystaneco.models.moving_knot_dynamics.tracks import relabel

_SCALARS = ("field_mean", "observation_variance")
_SPACE = ("state_propagator", "state_covariance", "forcing", "first_mean", "first_variance")


def walked(knots: Knots, outputs: Outputs, tracks: Array, steps: int, rngs: Sequence[Any]) -> Outputs:
    """The outputs with these tracks (draw, time and knot, axis) carried on, each by its own generator."""
    walk, shape = outputs(["step_mean", "step_sd"]), (steps, knots.moving, knots.axes)
    noise = np.array([rng.standard_normal(shape) for rng in rngs])
    moves = np.cumsum(walk["step_mean"][:, None, None] + walk["step_sd"][:, None, None] * noise, axis=1)
    ahead = (tracks[:, None, -knots.moving :] + moves).reshape(len(tracks), -1, knots.axes)
    parameters = {**outputs.parameters, "free_knot": np.concatenate([tracks, ahead], axis=1)}
    return Outputs(outputs.program, outputs.data, parameters, outputs.count)


def walk_log_ratio(knots: Knots, outputs: Outputs) -> Array:
    """The log density of each draw's tracks, less that of standing still."""
    walk, tracks = outputs(["step_mean", "step_sd"]), outputs.parameters["free_knot"]
    steps, mean = tracks[:, knots.moving :] - tracks[:, : -knots.moving], walk["step_mean"][:, None]
    return np.sum(steps * (mean - steps / 2) / walk["step_sd"][:, None] ** 2, axis=(1, 2))


def fields(knots: Knots, outputs: Outputs, wanted: Rows, given: bool, rngs: Sequence[Any]) -> Iterator[SmoothedField]:
    """Stan gives the bases once for each distinct step and point, among the observations and the wanted rows."""
    series, seen = knots.series, knots.series.seen[: None if given else 0]
    points, place = np.unique(np.vstack([seen.points, wanted.points]), axis=0, return_inverse=True)
    own, other = np.split(place.ravel(), [len(seen.points)])
    seen, wanted = Rows(seen.steps, own[seen.place], points), Rows(wanted.steps, other[wanted.place], points)
    keys = np.concatenate([rows.steps * len(points) + rows.place for rows in (seen, wanted)])
    keys, row = np.unique(keys, return_inverse=True)
    (step, place), points = np.divmod(keys, len(points)), scaled(series, points)
    asked = {"R": len(points), "wanted_point": points, "wanted_time": np.ones(len(points), int), "outputs": 2}
    asked |= {"L": len(TABLE), "wanted_distance": TABLE[:, None]} if knots.rough else {}
    shapes = next(outputs.take(np.arange(1)).each(["fixed_basis", "wanted_correlation"], **asked))
    fixed, patches = shapes["fixed_basis"], []
    if knots.rough:
        correlation = Correlation(shapes["wanted_correlation"][:, 0], points, fixed, own[knots.anchors])
        patches = find_patches(knots, correlation, seen, wanted)
    changes = {"R": len(keys), "wanted_point": points[place], "wanted_time": step + 1}
    if (ahead := int(step.max()) + 1 - series.times.count) > 0:
        changes |= {name: np.pad(outputs.data[name], (0, ahead)) for name in ("frame_size", "same_places")}
        changes |= {"T": step.max() + 1, "first_patch": np.pad(outputs.data["first_patch"], (0, ahead), "edge")}
        outputs = walked(knots, outputs, outputs.parameters["free_knot"], ahead, rngs) if knots.moving else outputs
    seen_at, wanted_at = dict(seen.by_step()), dict(wanted.by_step())
    for draw in outputs.each([*_SCALARS, "remainder_variance", "moving_basis", *_SPACE], **changes):
        basis = np.hstack([fixed[place], draw.get("moving_basis", np.zeros((len(keys), 0)))])
        propagator, covariance, forcing, mean, variance = (draw[name] for name in _SPACE)
        space = StateSpace(propagator, np.pad(forcing, (0, knots.moving)), covariance, mean, np.diag(variance))
        (level, noise), (at_seen, at_wanted) = (
            (float(draw[name]) for name in _SCALARS),
            np.split(basis[row], [len(seen)]),
        )
        if knots.rough:
            rows = (seen_at, at_seen), (wanted_at, at_wanted)
            yield RoughField(space, noise, level, draw["remainder_variance"].item(), patches, series.y, *rows)
        else:
            rotations = {t: (at, Rotation(at_seen[at])) for t, at in seen_at.items()}
            bases = {t: (at, at_wanted[at]) for t, at in wanted_at.items()}
            yield SmoothedField(space, noise, level, rotations, series.y, bases)


def track_table(knots: Knots, tracks: Array) -> pd.DataFrame:
    """From scaled positions, (draw, time, knot, axis)."""
    tracks = relabel(tracks)
    step, knot = np.indices(tracks.shape[1:3]).reshape(2, -1)
    keys = {knots.series.times.name: knots.series.times.labels(step), "knot": knot + 1}
    spread = knots.extent * np.sqrt(tracks.var(axis=0).sum(axis=-1)).ravel()
    return pd.DataFrame(keys | knots.user_columns(tracks.mean(axis=0).reshape(-1, knots.axes)) | {"sd": spread})
