"""Ways to split a model's rows into training and test sets."""

from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.model import Model
from pystaneco.errors import InputError
from pystaneco.geometry.nearest import cut_longer_side
from pystaneco.inputs.checks import choice, listing, whole_number

Folds = dict[Any, tuple[Array, Array]]
"""Masks of training rows and test rows, by the fold's name."""


def make_folds(model: Model[Any], folds: Any, k: int, horizon: int, rng: np.random.Generator) -> Folds:
    observed = model._responses(model.data).notna().any(axis=1).to_numpy()
    if folds is None or isinstance(folds, int | np.integer):
        folds, k = model._folds[0], k if folds is None else folds
    if isinstance(folds, str) and folds in ("random", "spatial", "future"):
        if folds not in model._folds:
            raise InputError(f"{folds!r} folds do not suit {type(model).__name__}. Use {listing(model._folds)}.")
        if folds == "future":
            return _future(model._row_times(), observed, whole_number(k, "k"), whole_number(horizon, "horizon"))
        k = whole_number(k, "k", least=2)
        labels = np.full(len(observed), np.nan)
        if folds == "random":
            labels[observed] = rng.permutation(observed.sum()) % k
        else:
            labels[observed] = _blocks(model._row_positions()[observed], k)
        own = pd.Series(labels).astype("Int64") + 1
    else:
        own = _own_labels(model.data, folds, model._folds)
    codes, names = pd.factorize(own, sort=True)
    result = {name: (codes != code, (codes == code) & observed) for code, name in enumerate(names)}
    result = {name: masks for name, masks in result.items() if masks[1].any()}
    if not result or not all((train & observed).any() for train, _ in result.values()):
        raise InputError("Each fold needs rows to test and others to train on.")
    return result


def _own_labels(data: pd.DataFrame, folds: Any, kinds: tuple[str, ...]) -> pd.Series:
    if isinstance(folds, str):
        return data[choice(folds, [*kinds, *data.columns], "kind of fold or column")]
    if isinstance(folds, pd.Series) and folds.index.is_unique and data.index.isin(folds.index).all():
        return folds.reindex(data.index)
    if np.ndim(folds) != 1 or len(folds) != len(data):
        raise InputError(f"folds must give one label for each of the model's {len(data):,} rows.")
    return pd.Series(list(folds))


def _blocks(points: Array, count: int) -> Array:
    """Compact blocks with equal numbers of places, by cutting the longer side. A place is never split."""
    places, place = np.unique(points, axis=0, return_inverse=True)
    if len(places) < count:
        raise InputError(f"There are {len(places)} places, too few for {count} spatial folds.")

    def cut(members: Array, parts: int) -> list[Array]:
        if parts == 1:
            return [members]
        first, second = cut_longer_side(places, members, len(members) * (parts // 2) // parts)
        return cut(first, parts // 2) + cut(second, parts - parts // 2)

    block = np.empty(len(places))
    for label, members in enumerate(cut(np.arange(len(places)), count)):
        block[members] = label
    return block[place.ravel()]


def _future(times: Array, observed: Array, count: int, horizon: int) -> Folds:
    """The last `count` stretches of `horizon` times, each predicted from all that came before."""
    steps = np.unique(times[observed])
    first = len(steps) - count * horizon
    if first < 2:
        raise InputError(f"{len(steps)} times are too few for {count} future folds of {horizon}. Lower k=.")
    stretches = steps[first:].reshape(count, horizon)
    return {
        fold: (times < stretch[0], np.isin(times, stretch) & observed)
        for fold, stretch in enumerate(stretches, start=1)
    }
