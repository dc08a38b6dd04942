"""For each file in jags/, its data and valid starting values. JAGS counts from 1, and NaN is its NA."""

from typing import Any

import numpy as np

Inputs = dict[str, Any]
Prepared = tuple[Inputs, Inputs]


def _counts(d: Inputs, columns: Any) -> Prepared:
    """`columns` go beside the ordinary terms."""
    (rows, terms), parts = d["X"].shape, len(d["prior_count_mean"])
    sizes = {"N": rows, "P": terms, "K": columns.shape[1], "P_zero": d["U"].shape[1]}
    b = np.vstack([d["prior_count_mean"].T, np.zeros((columns.shape[1], parts))])
    start = {"b": b, "g": d["prior_zero_mean"].T, "structural": np.zeros((rows, 2))}
    return d | sizes | {"W": np.hstack([d["X"], columns])}, start


def _with_smooths(d: Inputs) -> Prepared:
    data, start = _counts(d, d["Z"])
    return data | {"smooth_of": d["smooth_of"] + 1, "H": d["smooth_of"].max() + 1}, start


def _with_shared_count(data: Inputs, start: Inputs) -> Prepared:
    """Rows where both were counted go first."""
    both = data["y"].min(axis=1) > 0
    order = np.argsort(~both, kind="stable")
    data = data | {name: data[name][order] for name in ("y", "W", "U", "log_exposure", "regime") if name in data}
    known = np.where(both[order], np.nan, 0)
    data |= {"both": both.sum(), "one": np.ones((both.sum(), 2)), "shared": known}
    return data, start | {"shared": np.where(both[order], 0, np.nan)}


def lognormal_counts(d: Inputs) -> Prepared:
    data, start = _with_smooths(d)
    return data, start | {"log_rate": np.log(d["y"] + 0.2), "rho": 0}


def shared_counts(d: Inputs) -> Prepared:
    return _with_shared_count(*_with_smooths(d))


def space_time_counts(d: Inputs) -> Prepared:
    data, start = _counts(d, (d["basis"][:, :, None] * d["X"][:, None]).reshape(len(d["y"]), -1))
    sds = np.tile(d["prior_surface_sd"], d["basis"].shape[1])
    data |= {"prior_weight_sd": sds, "regime": d["regime"] + 1, "R": d["regime"].max() + 1}
    data, start = _with_shared_count(data, start)
    return data, start | {"log_rate": np.log(np.column_stack([data["y"], data["y"].min(axis=1) / 2]) + 0.1)}


def condition_index(d: Inputs) -> Prepared:
    classes, gaps = d["classes"], d["classes"].max() - 1
    sizes = {"N": len(classes), "J": classes.shape[1] + 1, "P": d["X"].shape[1], "G": gaps}
    known = np.column_stack([classes * np.nan, d["continuous"]])
    latent = np.column_stack([classes - 0.5, d["continuous"] * np.nan])
    start = {"z": latent, "gap": np.ones(gaps), "condition": classes[:, 0] - classes[:, 0].mean()}
    return d | sizes | {"z": known}, start | {"loading": [np.nan] + [1] * classes.shape[1]}


def abundance(d: Inputs) -> Prepared:
    cell, y = (np.repeat(index.ravel(), d["counts"].ravel()) for index in np.indices(d["counts"].shape))
    sizes = {"E": len(d["first"]), "S": len(d["X"]), "P": d["X"].shape[1], "sites": len(y)}
    data = d | sizes | {name: d[name] + 1 for name in ("first", "second", "node")}
    start = {"potential": y - 0.5, "record": y - 0.5, "untransformed": y > 0, "gap": [1, 1], "spatial_variance": 0.3}
    return data | {"cell": cell + 1, "y": y, "edge": np.zeros(sizes["E"]), "zero": 0}, start
