"""Trivial predictors, which a model should beat: the mean, persistence, inverse distance, and shift and blur."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import ndimage, optimize
from scipy.spatial import KDTree

from pystaneco.arrays import Array

_NEIGHBOURS = 12


def trivial_predictions(
    values: Array, places: Array | None, times: Array | None, train: Array, test: Array
) -> Iterator[tuple[str, Array]]:
    """Each predictor that the layout allows, with its predictions of the `test` rows. Both are masks of the rows."""
    train = train & ~np.isnan(values)
    mean = values[train].mean()
    yield "mean", np.full(test.sum(), mean)
    if places is None:
        return
    yield (
        "inverse distance",
        _inverse_distance(values, places, np.zeros(len(values)) if times is None else times, train, test),
    )
    if times is None:
        return
    last = _last_seen(values, places, times, train, test)
    if not np.isnan(last).all():
        yield "persistence", np.where(np.isnan(last), mean, last)
    if times[test].min() > times[train].max() > times[train].min() and (cells := _cells(places)) is not None:
        steps = np.unique(times, return_inverse=True)[1] if times.dtype.kind == "f" else times - times.min()
        frames = np.full((steps[train].max() + 1, *(cells.max(axis=0) + 1)), np.nan)
        frames[(steps[train], *cells[train].T)] = values[train]
        ahead = steps[test] - len(frames)
        yield "shift and blur", shift_and_blur(frames, ahead.max() + 1)[(ahead, *cells[test].T)]


def _inverse_distance(values: Array, places: Array, times: Array, train: Array, test: Array) -> Array:
    """From the nearest places at the nearest time that has data, weighed by their inverse squared distance."""
    known, estimates = np.unique(times[train]), np.empty(test.sum())
    for time in np.unique(times[test]):
        sources, wanted = train & (times == known[np.abs(known - time).argmin()]), times[test] == time
        distinct, which = np.unique(places[sources], axis=0, return_inverse=True)
        means = np.bincount(which.ravel(), values[sources]) / np.bincount(which.ravel())
        apart, near = KDTree(distinct).query(places[test][wanted], k=np.arange(1, min(_NEIGHBOURS, len(distinct)) + 1))
        weights = np.maximum(apart, 1e-100) ** -2.0
        estimates[wanted] = np.sum(weights * means[near], axis=1) / weights.sum(axis=1)
    return estimates


def _last_seen(values: Array, places: Array, times: Array, train: Array, test: Array) -> Array:
    """The latest earlier value at each test row's place; NaN if there is none."""
    rows = pd.DataFrame({"place": np.unique(places, axis=0, return_inverse=True)[1].ravel(), "time": times})
    past = rows.assign(value=values)[train].groupby(["time", "place"], as_index=False).mean()
    wanted = rows[test].reset_index(drop=True).sort_values("time", kind="stable")
    found = pd.merge_asof(wanted, past, on="time", by="place", allow_exact_matches=False)
    return found["value"].set_axis(wanted.index).sort_index().to_numpy()


def _cells(places: Array) -> Array | None:
    """Each place's index along each axis, if the places fill at least half of an even grid."""
    indices = []
    for axis in places.T[np.ptp(places, axis=0) > 0]:
        lines = np.unique(np.round((axis - axis.min()) / np.ptp(axis), 6))
        position = (axis - axis.min()) / np.ptp(axis) * np.rint(1 / np.median(np.diff(lines)))
        if np.abs(position - np.rint(position)).max() > 0.2:
            return None
        indices.append(np.rint(position).astype(int))
    cells = np.array(indices).T
    return cells if indices and 2 * len(np.unique(cells, axis=0)) >= np.prod(cells.max(axis=0) + 1.0) else None


def shift_and_blur(frames: Array, steps: int) -> Array:
    """The next `steps` frames: the last one moved and blurred by whatever best did so in `frames` (time, ...).

    Each lead has its own shift and blur. Gaps take the nearest value in their frame, and edges are carried outward.
    """
    seen = ~np.isnan(frames)
    used = np.flatnonzero(seen.reshape(len(frames), -1).any(axis=1))
    filled = {t: frames[t][tuple(ndimage.distance_transform_edt(~seen[t], return_indices=True)[1])] for t in used}

    def moved(frame: Array, setting: Array) -> Array:
        return ndimage.gaussian_filter(
            ndimage.shift(frame, setting[1:], order=3, mode="nearest"),
            min(abs(setting[0]), max(frame.shape)),
            mode="nearest",
        )

    def error(setting: Array, lead: int) -> float:
        pairs = [t for t in used if t + lead in filled][-10:]
        return sum(float(np.nansum((moved(filled[t], setting) - frames[t + lead]) ** 2)) for t in pairs)

    reach = [np.unique(np.linspace(-size / 4, size / 4, 9).round()) for size in frames.shape[1:]]
    starts = [np.array([1.0, *shift]) for shift in np.array(np.meshgrid(*reach)).reshape(len(reach), -1).T]
    setting, forecasts = min(starts, key=lambda start: (error(start, 1), np.abs(start).sum())), []
    for lead in range(1, steps + 1):
        simplex = setting + np.vstack([np.zeros(len(setting)), np.eye(len(setting))])
        options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": np.inf}
        if any(t + lead in filled for t in used):
            setting = optimize.minimize(error, setting, args=(lead,), method="Nelder-Mead", options=options).x
        forecasts.append(moved(filled[used[-1]], setting))
        setting = setting * (lead + 1) / lead
    return np.array(forecasts)
