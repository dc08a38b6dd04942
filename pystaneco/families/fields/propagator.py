"""The vector autoregression of a few coefficients, for the models that know no physics."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.model import F
from pystaneco.core.priors import Prior, normal
from pystaneco.core.summaries import summarise_draws
from pystaneco.errors import InputError
from pystaneco.families.fields.fit import FieldFit
from pystaneco.families.fields.model import FieldModel
from pystaneco.inputs.checks import choice

KINDS = ("shrunk", "free", "diagonal")
MOST_DEVIATIONS = 2500
THESIS_VARIANCE = Prior("inv_gamma", (2, 1 / 9.99))  # its IG(q, r) has the scale 1 / r
_FEWEST_FRAMES = 3
_DOUBLING_STEPS = 12


class Propagator:
    """A diagonal of persistences plus deviations. "free" has no diagonal, and "diagonal" no deviations.

    The elements of a group share a persistence, and only elements of the same block affect each other.
    """

    def __init__(self, kind: str, persistences: Sequence[str], group: Array, block: Array) -> None:
        self.kind, self.group, self.size = choice(kind, KINDS, "propagator"), group, len(group)
        self.persistences = [] if kind == "free" else list(persistences)
        sizes = np.unique(block, return_counts=True)[1]
        self._widest = int(sizes.max(initial=1))
        self.deviations = 0 if kind == "diagonal" else int(np.sum(sizes**2))
        if self.deviations > MOST_DEVIATIONS:
            raise InputError(
                f"A full propagator of {self.size:,} coefficients has {self.deviations:,} entries, and the limit is "
                f'{MOST_DEVIATIONS:,}. Use fewer coefficients, or propagator="diagonal".'
            )
        self._entries = np.flatnonzero(block[:, None] == block) if self.deviations else np.zeros(0, int)

    def require_frames(self, frames: int) -> None:
        """Without shrinkage, each row is a regression that needs more transitions than it has coefficients."""
        if frames < _FEWEST_FRAMES:
            raise InputError(f"Too few frames: dynamics need {_FEWEST_FRAMES} times with data, and there are {frames}.")
        if self.kind == "free" and self.size and frames < self._widest + 2:
            raise InputError(
                f"Too few frames: a free propagator of {self._widest} coefficients needs {self._widest + 2} times "
                f'with data, and there are {frames}. Use propagator="shrunk" or "diagonal", or fewer coefficients.'
            )

    def priors(self) -> dict[str, Prior]:
        """Independent entries move the eigenvalues by about their sd times the root of the matrix's size."""
        priors = {label: Prior("beta", (2, 2)) for label in self.persistences}
        reach = 0.8 if self.kind == "free" else 0.15
        return priors | ({"propagator": normal(0, reach / np.sqrt(self._widest))} if self.deviations else {})

    def stan_data(self, priors: Mapping[str, Prior]) -> dict[str, Any]:
        slot = np.ones(self.size**2, int)
        slot[self._entries] += np.arange(1, self.deviations + 1)
        return {
            "K": self.size,
            "damped": int(self.kind != "free"),
            "E": self.deviations,
            "slot": slot.reshape(self.size, self.size).T.ravel(),
            "prior_persistence": [priors[label]._stan() for label in self.persistences],
            "prior_propagator": list(priors["propagator"].arguments) if self.deviations else [0.0, 1.0],
            "prior_initial_state": list(priors["initial_state"].arguments) if self.size else [0.0, 1.0],
        }

    def initial_values(self) -> dict[str, Array]:
        start = 0.7 * (self.kind == "free") * np.eye(self.size)
        return {"persistence": np.full(len(self.persistences), 0.7), "deviation": start.ravel()[self._entries]}

    def draw_prior(self, priors: Mapping[str, Prior], rng: np.random.Generator) -> dict[str, Any]:
        """Every labelled parameter, and the deviations row by row.

        The initial state is drawn with the field, and `spectral_radius` is then worked out from the rest, so a
        value given for it (as a fit's summary has) is replaced.
        """
        values = {label: prior._draw(rng) for label, prior in priors.items() if label != "initial_state"}
        if values.pop("propagator", None) is not None:
            values["deviation"] = priors["propagator"]._draw(rng, self.deviations)
        return values | {"spectral_radius": np.nan}

    def matrix(self, values: Mapping[str, Any]) -> Array:
        """The propagator at these persistences, by label, and `deviation`."""
        diagonal = np.array([values[label] for label in self.persistences], dtype=float)
        matrix = np.diag(diagonal[self.group]) if self.persistences else np.zeros((self.size, self.size))
        if self.deviations:
            if np.size(values["deviation"]) not in (1, self.deviations):
                raise InputError(f"deviation must be one number or {self.deviations}, row by row.")
            matrix.flat[self._entries] += np.ravel(values["deviation"])
        return matrix


def spectral_radius(matrix: Array) -> float:
    return float(np.abs(np.linalg.eigvals(matrix)).max(initial=0))


class PropagatorModel(FieldModel[F]):
    """A model with a `_propagator`, whose rows and columns are `_element_names`."""

    _propagator: Propagator
    _element_names: list[str]

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        return self._propagator.draw_prior(self.priors, rng)


M = TypeVar("M", bound=PropagatorModel[Any])


class PropagatorFit(FieldFit[M]):
    """A fit that reports its propagator, and warns if it is explosive."""

    def propagator(self, level: float = 0.95) -> pd.DataFrame:
        """Each entry of the propagator, by the coefficient that it moves `to` and the one it comes `from`."""
        names = self.model._element_names
        if not names:
            raise InputError("This model has no hidden process, and so no propagator beyond its autocorrelations.")
        draws = np.array([self._propagator_at(draw).ravel() for draw in self._thinned(2000)])
        return summarise_draws(draws, level, pd.MultiIndex.from_product([names, names], names=["to", "from"]))

    def _variables(self, draw: int) -> dict[str, Array]:
        """One draw of Stan's variables."""
        return {name: values[divmod(draw, values.shape[1])] for name, values in self._run.draws.items()}

    def _propagator_at(self, draw: int) -> Array:
        values = self._variables(draw)
        by_label = dict(zip(self.model._propagator.persistences, values.get("persistence", ()), strict=True))
        return self.model._propagator.matrix(values | by_label)

    @cached_property
    def _spectral_radii(self) -> Array:
        radii = [spectral_radius(self._propagator_at(draw)) for draw in range(self._draw_count)]
        return np.reshape(radii, self._run.draws["field_mean"].shape)

    def _problems(self) -> list[str]:
        radius = float(np.median(self._spectral_radii))
        if radius**_DOUBLING_STEPS < 2 or self._run.notes["prior_only"]:
            return []
        return [
            f"The propagator's spectral radius is about {radius:.2f}, so forecasts grow without limit. Forecast few "
            'steps, narrow the prior "propagator", or use propagator="diagonal".'
        ]
