"""The base of the fits of one response over space and time: fields, forecasts and predictions."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pystaneco.arrays import Array, chunks
from pystaneco.core.fit import Fit, Plotters
from pystaneco.core.normals import held_out_normals, normal_log_density
from pystaneco.core.run import evenly_spaced
from pystaneco.core.summaries import summarise_normals, tails
from pystaneco.families.fields.model import FieldModel
from pystaneco.families.fields.smoothed import Field, Observations
from pystaneco.inputs.checks import checks_keywords, reject_rows, whole_number, with_noise
from pystaneco.inputs.coordinates import with_geometry
from pystaneco.limits import require_memory

M = TypeVar("M", bound=FieldModel[Any])

MOST_STEPS_AHEAD = 1000


class FieldFit(Fit[M]):
    """Results are mixtures, over draws of the parameters, of the field's exact distribution given the data."""

    _mixed_draws = 100
    """How many draws make up a mixture. Likelihoods use four times as many."""

    @abstractmethod
    def _field(self, draw: int) -> Field:
        """The field given `_observations` and this draw."""

    @checks_keywords
    def field(self, target: str = "mean", level: float = 0.95) -> pd.DataFrame:
        """The field at every time and every place of the data, with gaps filled.

        A long table: time, coordinates, `estimate`, `sd`, `lower` and `upper`. `target="observation"` adds the
        observation noise.
        """
        return self._frames(np.arange(self.model._times.count), target, level)

    @checks_keywords
    def forecast(self, steps: int = 1, target: str = "observation", level: float = 0.95) -> pd.DataFrame:
        """The next `steps` times at the data's places, laid out as `field` is.

        Each draw goes on from its own final state. `target="mean"` leaves out the observation noise.
        """
        return self._frames(self.model._times.count + np.arange(whole_number(steps, "steps")), target, level)

    def _frames(self, steps: Array, target: str, level: float) -> pd.DataFrame:
        model = self.model
        with_noise(target)
        tails(level)
        self._note_edit()
        require_memory(20.0 * len(steps) * len(model._places), "The table", "Use predict() for the rows you need.")
        step, place = np.repeat(steps, len(model._places)), np.tile(np.arange(len(model._places)), len(steps))
        sources = model.data.iloc[model._first_row]
        keys = pd.DataFrame(model._coordinates.raw(sources)[place], columns=list(model._coordinates.names))
        keys.insert(0, model._times.name, model._times.labels(step))
        table = keys.join(self._summarise(step, model._locate(model._places), place, target, level))
        return with_geometry(table, sources.iloc[place])

    def _summarise(self, steps: Array, located: Any, place: Array, target: str, level: float) -> pd.DataFrame:
        index, tables = self._thinned(self._mixed_draws), []
        for part in chunks(len(steps), self._mixed_draws // 5):
            moments = self._moments(index, steps[part], located[place[part]], target == "observation")
            tables.append(summarise_normals(*moments, level))
        return pd.concat(tables, ignore_index=True)

    def _moments(self, index: Array, steps: Array, located: Any, noisy: bool) -> tuple[Array, Array]:
        """Means and variances, (draw, row)."""
        means, variances = np.empty((2, len(index), len(steps)))
        for row, draw in enumerate(index):
            means[row], variances[row] = self._field(draw).moments(steps, located)
            variances[row] += noisy * self._noise_variance(draw)
        return means, variances

    @cached_property
    def _observations(self) -> Observations:
        """What the field is conditioned on: nothing, in a fit of the prior alone."""
        seen = self.model._observations
        return (
            Observations(seen.steps[:0], seen.located[:0], seen.values[:0]) if self._run.notes["prior_only"] else seen
        )

    def _values(self, draw: int) -> dict[str, float]:
        """One draw of the summary's parameters."""
        return {label: float(draws.flat[draw]) for label, draws in self._labelled.items()}

    def _noise_variance(self, draw: int) -> float:
        return float(self._labelled["observation_variance"].flat[draw])

    def _place_rows(self, new: pd.DataFrame) -> tuple[Array, Any]:
        model = self.model
        steps = model._times.steps(new)
        far = steps >= model._times.count + MOST_STEPS_AHEAD
        reject_rows(new, far, f"Column {model._times.name!r} is over {MOST_STEPS_AHEAD:,} steps after the data")
        return steps, model._locate(model._points(new))

    def _predict(self, new: pd.DataFrame, target: str, level: float) -> pd.DataFrame:
        return self._summarise(*self._place_rows(new), np.arange(len(new)), target, level).set_axis(new.index)

    def _held_out(self, new: pd.DataFrame, index: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        mean, variance = self._moments(self._thinned(self._mixed_draws), *self._place_rows(new), noisy=True)
        return held_out_normals(self.model._response.read(new), mean, variance, len(index), rng)

    def _replicate(self, index: Array, rng: np.random.Generator) -> Array:
        """New observations of the same field."""
        model = self.model
        fields = np.array([self._field(draw).sample(model._step, model._located, rng) for draw in index])
        return rng.normal(fields, np.sqrt([[self._noise_variance(draw)] for draw in index]))[..., None]

    def _residuals(self, index: Array) -> tuple[Array, Array, Array]:
        """The data less the field's mean, the field's variance, and the noise's; all by draw."""
        seen = self.model._observations
        require_memory(6.0 * len(index) * len(seen.values), "The pointwise likelihood", "Use cross_validate().")
        mean, variance = self._moments(index, seen.steps, seen.located, noisy=False)
        return seen.values - mean, variance, np.array([[self._noise_variance(draw)] for draw in index])

    def _log_likelihood(self, index: Array) -> Array:
        """Each row's density given all the others, with the field integrated out."""
        index = index[evenly_spaced(len(index), min(len(index), 4 * self._mixed_draws))]
        residual, variance, noise = self._residuals(index)
        if self._run.notes["prior_only"]:
            density = normal_log_density(residual, variance + noise)
        else:
            unexplained = np.maximum(1 - variance / noise, 1e-12)
            density = normal_log_density(residual / unexplained, noise / unexplained)
        return density[:, np.argsort(self.model._rows)]

    def _deviance(self) -> tuple[float, float, str]:
        """Of the data given the field, whose values count among the parameters."""
        self._note_edit()
        residual, variance, noise = self._residuals(self._thinned(4 * self._mixed_draws))
        mean = np.sum(variance / noise - 2 * normal_log_density(residual, noise), axis=1).mean()
        central = -2 * normal_log_density(residual.mean(axis=0), noise.mean()).sum()
        return float(mean), float(mean - central), "conditional"

    def _plotters(self) -> Plotters:
        from pystaneco.families.fields import plots

        return {"field": plots.field, "forecast": plots.forecast, "uncertainty": plots.uncertainty}
