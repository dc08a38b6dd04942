"""The log likelihood of a model's data at values that are given under the summary's labels."""

from collections.abc import Mapping, Sequence
from typing import Any
from unittest.mock import patch

import numpy as np

import pystaneco as pse

_SEED = 2**31  # no replicate is simulated with it


class _ReachedError(Exception):
    """Carries Stan's variables out of a simulation, before it draws any data."""


def _stop(values: Mapping[str, Any], *_: Any) -> None:
    raise _ReachedError(values)


def _variables(model: Any, parameters: dict[str, Any]) -> Mapping[str, Any]:
    """What `simulate` would hand to the program."""
    with patch.object(model, "_simulator", _stop), patch.object(pse.SpatialLinear, "_has_twin", False):
        try:
            model._simulate(parameters, np.random.default_rng(_SEED))
        except _ReachedError as reached:
            return reached.args[0]
    raise RuntimeError(f"{type(model).__name__} simulates without its Stan program.")


def log_likelihoods(model: Any, sets: Sequence[Mapping[str, float]]) -> np.ndarray:
    """At each set of values. Latent values that Stan does not integrate out take the same random numbers in each."""
    rest = model._draw_prior(np.random.default_rng(_SEED))
    each = [_variables(model, rest | {label: at for label, at in values.items() if label in rest}) for values in sets]
    draws = {name: np.array([values[name] for values in each], dtype=float) for name in each[0]}
    return np.nan_to_num(model._implied_log_likelihood(model._outputs(draws)), nan=-np.inf)
