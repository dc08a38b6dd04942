"""The vector autoregression of a few coefficients, for the models that know no physics."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.model import F
from pystaneco.core.outputs import Outputs
from pystaneco.core.priors import Prior, draw_prior, normal, stan_prior
from pystaneco.core.run import Run, require_draw_memory
from pystaneco.core.summaries import summarise_draws
from pystaneco.engine.base import Options, Values
from pystaneco.errors import InputError, warn
from pystaneco.families.fields.model import FieldFit, FieldModel
from pystaneco.inputs.checks import choice, positive

KINDS = ("shrunk", "free", "diagonal")
MOST_DEVIATIONS = 2500
THESIS_VARIANCE = Prior("inv_gamma", (2, 1 / 9.99))  # its IG(q, r) has the scale 1 / r
THESIS_WISHART_SCALE = Prior("lognormal", (np.log(5), 0.01))  # its S, which it fixes at 5
_FEWEST_FRAMES = 3
_DOUBLING_STEPS = 12


class Propagator:
    """A diagonal of persistences plus deviations. "free" has no diagonal, and "diagonal" no deviations.

    The elements of a group share a persistence, and only elements of the same block affect each other. With
    `wishart` degrees of freedom, each block's noise has a full covariance.
    """

    def __init__(
        self, kind: str, persistences: Sequence[str], group: Array, block: Array, wishart: float | None = None
    ) -> None:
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
        self.wishart = None if wishart is None else positive(wishart, "wishart")
        self._below = np.tril(block[:, None] == block, -1) if self.wishart else np.zeros((0, 0), bool)
        self._freedoms = (self.wishart or 0) - self._below.sum(axis=1)
        if self.wishart and not (self.size and self._freedoms.min() > 0 and self._below.sum() <= MOST_DEVIATIONS):
            raise InputError(
                f"wishart={self.wishart:g} is improper for {self._widest} coefficients. It must be over "
                f"{self._widest - 1}."
                if self._freedoms.min(initial=1) <= 0
                else f"wishart= needs a hidden process of 1 to 71 coefficients, and this one has {self.size}."
            )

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
        return {
            "K": self.size,
            "damped": int(self.kind != "free"),
            "E": self.deviations,
            "slot": _slots(self.size, self._entries),
            "wishart_noise": int(bool(self.wishart)),
            "freedom": self.wishart or 0.0,
            "bartlett_freedom": self._freedoms,
            "B": int(self._below.sum()),
            "bartlett_slot": _slots(len(self._below), np.flatnonzero(self._below)),
            "prior_persistence": [stan_prior(priors[label]) for label in self.persistences],
            "prior_propagator": list(priors["propagator"].arguments) if self.deviations else [0.0, 1.0],
            "prior_initial_state": list(priors["initial_state"].arguments) if self.size else [0.0, 1.0],
        }

    def initial_values(self) -> dict[str, Array]:
        start = 0.7 * (self.kind == "free") * np.eye(self.size)
        values = {"persistence": np.full(len(self.persistences), 0.7), "deviation": start.ravel()[self._entries]}
        return values | {"bartlett_diagonal": np.sqrt(self._freedoms), "bartlett_lower": np.zeros(self._below.sum())}

    def draw(self, priors: Mapping[str, Prior], rng: np.random.Generator) -> dict[str, Any]:
        """Every labelled parameter, and the deviations row by row. The initial state is drawn with the field."""
        values = {label: draw_prior(prior, rng) for label, prior in priors.items() if label != "initial_state"}
        if values.pop("propagator", None) is not None:
            values["deviation"] = draw_prior(priors["propagator"], rng, self.deviations)
        if self.wishart:
            values["bartlett_diagonal"] = np.sqrt(rng.chisquare(self._freedoms))
            values["bartlett_lower"] = rng.standard_normal(self._below.sum())
        return values | {"spectral_radius": np.nan}

    def stan_values(self, values: Mapping[str, Any]) -> dict[str, Array]:
        """Stan's parameters at these persistences, by label, and `deviation`."""
        if np.size(deviation := values.get("deviation", 0)) not in (1, self.deviations):
            raise InputError(f"deviation must be one number or {self.deviations}, row by row.")
        return {
            "persistence": np.array([values[label] for label in self.persistences]),
            "deviation": np.resize(deviation, self.deviations),
            **{name: values[name] for name in ("bartlett_diagonal", "bartlett_lower") if self.wishart},
        }


def _slots(size: int, entries: Array) -> Array:
    """For Stan's `shrunk_propagator`, from the entries that are parameters, row by row."""
    slot = np.ones(size**2, int)
    slot[entries] += np.arange(1, len(entries) + 1)
    return slot.reshape(size, size).T.ravel()


def spectral_radius(matrices: Array) -> Array:
    """Of each of (..., row, column); NaN for one that Stan rejected."""
    radii = np.abs(np.linalg.eigvals(np.nan_to_num(matrices))).max(axis=-1, initial=0)
    return np.where(np.isfinite(matrices).all(axis=(-2, -1)), radii, np.nan)


class PropagatorModel(FieldModel[F]):
    """A model with a `_propagator`, whose rows and columns are `_element_names`."""

    _propagator: Propagator
    _element_names: list[str]

    @abstractmethod
    def _own_radius(self, variables: Mapping[str, Array]) -> Array:
        """The spectral radius of the autoregressions beside the propagator, from Stan's variables."""

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        return self._propagator.draw(self.priors, rng)

    def _simulated(self, values: Values, parameters: dict[str, Any], rng: np.random.Generator) -> Outputs:
        """The outputs at Stan's values of these parameters. A given `spectral_radius` must agree with them."""
        outputs, given = self._simulator(values, parameters, rng), parameters["spectral_radius"]
        radius = np.maximum(spectral_radius(self._propagators(outputs)), self._own_radius(outputs.parameters)).item()
        if abs(given - radius) > 1e-6:
            warn(
                f"The given spectral_radius is not used: it follows from the others, which give {radius:.4g} and not "
                f"{given:.4g}. Leave it out, and give the persistences, autocorrelations or deviation."
            )
        parameters["spectral_radius"] = radius
        return outputs

    def _propagators(self, outputs: Outputs) -> Array:
        return outputs(["propagator"])["propagator"] if self._element_names else np.zeros((outputs.count, 0, 0))

    def _run(self, options: Options) -> Run:
        """The propagators are too large to keep, but their spectral radii are."""
        require_draw_memory(self._propagator.size**2, options)
        run = super()._run(options)
        if "propagator" in run.draws:
            run.notes["spectral_radii"] = spectral_radius(run.draws["propagator"])
        return run


M = TypeVar("M", bound=PropagatorModel[Any])


class PropagatorFit(FieldFit[M]):
    """A fit that reports its propagator, and warns if it is explosive."""

    def propagator(self, level: float = 0.95) -> pd.DataFrame:
        """Each entry of the propagator, by the coefficient that it moves `to` and the one it comes `from`."""
        if not (names := self.model._element_names):
            raise InputError("This model has no hidden process, and so no propagator beyond its autocorrelations.")
        draws = self.model._propagators(self._outputs(self._thinned(2000))).reshape(-1, len(names) ** 2)
        return summarise_draws(draws, level, pd.MultiIndex.from_product([names, names], names=["to", "from"]))

    @property
    def _spectral_radii(self) -> Array:
        """Of the propagator alone, (chain, draw)."""
        notes, draws = self._run.notes, self._run.draws
        if "spectral_radii" not in notes:
            matrices = draws.get("propagator")
            if matrices is None:
                matrices = self.model._propagators(self._outputs(np.arange(self._draw_count)))
            notes["spectral_radii"] = spectral_radius(matrices).reshape(draws["field_mean"].shape)
        return notes["spectral_radii"]

    def _with_radius(self, parameters: dict[str, Array]) -> dict[str, Array]:
        return parameters | {
            "spectral_radius": np.maximum(self._spectral_radii, self.model._own_radius(self._run.draws))
        }

    def _problems(self) -> list[str]:
        radius = float(np.median(self._spectral_radii))
        if radius**_DOUBLING_STEPS < 2 or self._run.notes["prior_only"]:
            return []
        return [
            f"The propagator's spectral radius is about {radius:.2f}, so forecasts grow without limit. Forecast few "
            'steps, narrow the prior "propagator", or use propagator="diagonal".'
        ]
