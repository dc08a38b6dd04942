"""A fit in ArviZ's layout."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pystaneco.core.run import evenly_spaced
from pystaneco.errors import InputError
from pystaneco.inputs.checks import whole_number
from pystaneco.inputs.extras import need
from pystaneco.limits import require_memory
from pystaneco.resources import VERSION

if TYPE_CHECKING:
    from pystaneco.core.fit import Fit

_AT_ONCE = 100  # draws: a model may thin a longer request for likelihoods


def to_datatree(fit: "Fit[Any]") -> xr.DataTree:
    run, dimensions = fit._run, fit._dimensions()
    chains, draws = next(iter(run.draws.values())).shape[:2]
    sample = {"chain": np.arange(chains), "draw": np.arange(draws)}
    variables = {}
    labels: dict[str, Any] = {}
    for name, values in run.draws.items():
        named = dimensions.get(name, {})
        if not _fits(named, values.shape[2:]):  # unnamed, or reshaped by an edited program
            named = {f"{name}_dim_{axis}": None for axis in range(values.ndim - 2)}
        variables[name] = (["chain", "draw", *named], values)
        labels |= {dimension: _labels(axis) for dimension, axis in named.items() if axis is not None}
    responses = fit.model._responses(fit.model.data)
    groups = {
        "posterior": xr.Dataset(variables, coords=sample | labels),
        "observed_data": xr.Dataset(
            {"observed": (["row", "response"], responses.to_numpy(float))},
            coords={"response": _labels(responses.columns)},
        ),
    }
    if run.stats:
        stats = {name: values.astype(bool) if name == "diverging" else values for name, values in run.stats.items()}
        groups["sample_stats"] = xr.Dataset({name: (list(sample), values) for name, values in stats.items()}, sample)
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {"inference_library": "pystaneco", "inference_library_version": VERSION}
    return tree


def to_arviz(fit: "Fit[Any]", draws: int | None) -> Any:
    """A DataTree for ArviZ 1, or an InferenceData for earlier versions. Only observed values are in it."""
    if not fit._bayesian:
        raise InputError(f"ArviZ needs posterior draws, and a fit by {fit.method!r} has none.")
    arviz = need("arviz", "to_arviz()")
    responses = fit.model._responses(fit.model.data)
    chains, length = next(iter(fit._labelled.values())).shape
    most = max(100, int(2.5e7 / (chains * responses.size))) if draws is None else whole_number(draws, "draws")
    kept = evenly_spaced(length, min(length, most))
    index = (length * np.arange(chains)[:, None] + kept).ravel()
    require_memory(4.0 * len(index) * responses.size, "ArviZ's arrays", "Ask for fewer with draws=.")
    sample = {"chain": np.arange(chains), "draw": np.arange(len(kept))}

    def drawn(values: Any, *dims: str) -> tuple[list[str], Any]:
        return [*sample, *dims], values.reshape(chains, len(kept), *values.shape[1:])

    names = {name: str(name).replace("/", "∕") for name in [*fit._labelled, *responses]}  # a slash would make a path
    seen = responses.notna().to_numpy()
    shared = (seen.any(axis=1)[:, None] == seen).all(axis=0)
    columns = [(names[name], j, "row" if shared[j] else f"row of {names[name]}") for j, name in enumerate(responses)]
    rows = {dim: np.flatnonzero(seen[:, j]) for _, j, dim in columns}
    replicates = fit._replicate(index, fit._rng("replicate"))
    pointwise = np.concatenate([fit._pointwise(part) for part in np.array_split(index, -(-len(index) // _AT_ONCE))])
    by_row = {"row": np.flatnonzero(seen.any(axis=1))} if pointwise.shape[1] == seen.any(axis=1).sum() else {}
    posterior = {
        names[name]: (list(sample), values[:, kept]) for name, values in fit._labelled.items() if np.ptp(values)
    }
    groups = {
        "posterior": xr.Dataset(posterior, sample),
        "log_likelihood": xr.Dataset(
            {columns[0][0] if len(columns) == 1 else "responses": drawn(pointwise, "row")}, sample | by_row
        ),
        "observed_data": xr.Dataset(
            {name: (dim, responses.to_numpy(replicates.dtype, na_value=0)[rows[dim], j]) for name, j, dim in columns},
            rows,
        ),
        "posterior_predictive": xr.Dataset(
            {name: drawn(replicates[:, rows[dim], j], dim) for name, j, dim in columns}, sample | rows
        ),
    }
    if fit._run.stats:
        groups["sample_stats"] = fit.idata["sample_stats"].to_dataset().isel(draw=kept).assign_coords(sample)
    return xr.DataTree.from_dict(groups) if int(arviz.__version__.split(".")[0]) else arviz.InferenceData(**groups)


def _fits(named: Mapping[str, Any], shape: tuple[int, ...]) -> bool:
    return len(named) == len(shape) and all(
        labels is None or len(labels) == size for labels, size in zip(named.values(), shape, strict=True)
    )


def _labels(values: Any) -> np.ndarray:
    array = np.asarray(values)
    return array if array.dtype.kind in "iufM" and array.ndim == 1 else np.array([str(v) for v in values])
