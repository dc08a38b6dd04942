"""Tracks of the moving knots: where to start them, and how to tell them apart. A start assumes the shipped bases."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import xlogy

from pystaneco.arrays import Array
from pystaneco.geometry.correlation import distances
from pystaneco.geometry.splines import radial_basis

Frame = tuple[Array, Array, Array]
"""One time's points, their fixed basis, and their centred values."""

_CANDIDATES = {1: 100, 2: 24}  # along each axis, by the number of axes
_MOST_POINTS = 1500
_RIDGE = 0.05


def first_tracks(frames: Sequence[Frame], count: int, radius: float, stride: float) -> Array:
    """Positions (time, knot, axis) to search for the mode from. The posterior has many modes, so this matters.

    Each knot in turn takes the best path through a lattice of candidates, by dynamic programming: the one that
    explains most of what the other knots leave, less the cost of walking with steps of about `stride`. Once all
    are placed, each chooses again.
    """
    candidates = _lattice(np.vstack([points for points, _, _ in frames]))
    walking = distances(candidates, candidates) ** 2 / (2 * stride**2)
    tracks = np.zeros((len(frames), 0, candidates.shape[1]))
    for turn in range(2 * count):
        others = tracks[:, 1:] if turn >= count else tracks
        gains, left = zip(
            *(_gains(f, at, candidates, radius) for f, at in zip(frames, others, strict=True)), strict=True
        )
        noise = max(float(np.mean(np.concatenate(left) ** 2)), 1e-300)
        path = _best_path(np.array(gains) / (2 * noise), walking)
        tracks = _untangle(np.concatenate([others, candidates[path, None]], axis=1))
    return tracks


def cardinal_basis(points: Array, knots: Array) -> Array:
    """The thin-plate surfaces that are one at a knot and zero at the others, (point, knot)."""
    at_points, at_knots = (np.column_stack([np.ones(len(at)), at, radial_basis(at, knots)]) for at in (points, knots))
    flat = 1 + knots.shape[1]
    no_tilt = np.hstack([np.zeros((flat, flat)), at_knots[:, :flat].T])
    return at_points @ np.linalg.inv(np.vstack([at_knots, no_tilt]))[:, : len(knots)]


def _plates(points: Array, knots: Array, radius: float) -> Array:
    squares = np.minimum(distances(points, knots) ** 2 / radius**2, 1)
    return 1 - squares + xlogy(squares, squares)


def _untangle(tracks: Array) -> Array:
    """The same positions, given to the knots so that each step is short."""
    for step in range(1, len(tracks)):
        cost = np.round(distances(tracks[step - 1], tracks[step]) ** 2, 9)
        tracks[step] = tracks[step, linear_sum_assignment(cost)[1]]
    return tracks


def _lattice(points: Array) -> Array:
    axes = [np.linspace(axis.min(), axis.max(), _CANDIDATES[points.shape[1]]) for axis in points.T]
    return np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))


def _gains(frame: Frame, placed: Array, candidates: Array, radius: float) -> tuple[Array, Array]:
    """The sum of squares that a knot at each candidate would explain, and the residuals without it."""
    points, fixed, values = (part[:: 1 + len(part) // _MOST_POINTS] for part in frame)
    known = np.hstack([fixed, _plates(points, placed, radius)])
    columns = np.column_stack([values, _plates(points, candidates, radius)])
    columns -= known @ np.linalg.solve(known.T @ known + _RIDGE * np.eye(known.shape[1]), known.T @ columns)
    left, plates = columns[:, 0], columns[:, 1:]
    return (left @ plates) ** 2 / (np.sum(plates**2, axis=0) + _RIDGE), left


def _best_path(gains: Array, walking: Array) -> list[int]:
    best, sources = gains[0], []
    for gain in gains[1:]:
        options = np.round(best - walking, 6)  # so that ties break alike in any units
        sources.append(options.argmax(axis=1))
        best = gain + options.max(axis=1)
    path = [int(best.argmax())]
    for source in reversed(sources):
        path.append(source[path[-1]])
    return path[::-1]


def relabel(tracks: Array) -> Array:
    """Draws (draw, time, knot, axis), with each one's knots in the order that best matches the first draw's."""
    result = np.empty_like(tracks)
    for draw, track in enumerate(tracks):
        cost = np.sum(distances(tracks[0], track) ** 2, axis=0)
        result[draw] = track[:, linear_sum_assignment(cost)[1]]
    return result
