"""A fit in ArviZ's layout."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pystaneco.resources import VERSION

if TYPE_CHECKING:
    from pystaneco.core.fit import Fit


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


def _fits(named: Mapping[str, Any], shape: tuple[int, ...]) -> bool:
    return len(named) == len(shape) and all(
        labels is None or len(labels) == size for labels, size in zip(named.values(), shape, strict=True)
    )


def _labels(values: Any) -> np.ndarray:
    array = np.asarray(values)
    return array if array.dtype.kind in "iufM" and array.ndim == 1 else np.array([str(v) for v in values])
