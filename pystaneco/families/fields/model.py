"""The bases of the models and fits of one response over space and time: fields, forecasts and predictions."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pystaneco.arrays import Array, chunks
from pystaneco.core.fit import Fit, Plotters
from pystaneco.core.model import F, Model
from pystaneco.core.normals import held_out_normals, normal_log_density
from pystaneco.core.outputs import Outputs
from pystaneco.core.run import evenly_spaced
from pystaneco.core.summaries import summarise_normals, tails
from pystaneco.engine.base import Options
from pystaneco.errors import InputError
from pystaneco.families.fields.series import Rows, Series
from pystaneco.families.fields.smoothed import Field
from pystaneco.inputs.checks import listing, reject_rows, whole_number, with_noise
from pystaneco.inputs.coordinates import with_geometry
from pystaneco.limits import require_memory

if TYPE_CHECKING:
    from plotnine import ggplot

MOST_STEPS_AHEAD = 1000
_MIXED_DRAWS = 100  # make up a mixture; likelihoods use four times as many


class FieldModel(Model[F]):
    """A hidden field that evolves on an even grid of times, and is observed with normal noise."""

    _folds = ("random", "spatial", "future")
    _series: Series
    _floor: float | None = None

    @abstractmethod
    def _fields(self, outputs: Outputs, wanted: Rows, given: bool, rngs: Sequence[Any]) -> Iterator[Field]:
        """The field at each draw, `given` the data or not. Any path into the future takes its draw's generator."""

    @abstractmethod
    def _prior_field(self, parameters: dict[str, Any], rng: np.random.Generator) -> Field:
        """The field at the rows of `data`, under these labelled values."""

    def _check_places(self, table: pd.DataFrame, points: Array) -> None:
        """Refuse, or warn of, places that the model cannot reach."""

    def _floored(self, values: Array) -> Array:
        return values if self._floor is None else np.maximum(values, self._floor)

    def _implied_log_likelihood(self, outputs: Outputs) -> Array:
        return np.array([field.log_likelihood() for field in self._fields(outputs, self._series.seen, True, ())])

    def _open(self, options: Options, **changes: Any) -> Any:
        """A response that does not vary is allowed until it is fitted, as a placeholder to simulate over."""
        series = self._series
        for fault, found in {
            "constant": not np.ptp(series.y),
            "the same at every place at each time, so nothing moves": series.repeats_itself(series.seen.steps),
            "the same at every time, so it has no dynamics": series.repeats_itself(series.seen.place),
        }.items():
            if found and not options.prior_only:
                raise InputError(f"The response {series.response.name!r} is {fault}.")
        return super()._open(options, **changes)

    def _simulate(self, parameters: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        for label, value in parameters.items():
            if "variance" in label and np.any(np.asarray(value) < 0):
                raise InputError(f"{label} cannot be negative, as {value!r} is.")
            if label.endswith(("_range", "_radius")) and np.any(np.asarray(value) <= 0) and "spectral" not in label:
                raise InputError(f"{label} must be positive, not {value!r}.")
        field = self._prior_field(parameters, rng)
        return self._series.response.write(
            self.data, self._floored(rng.normal(field.sample(rng), np.sqrt(field.noise)))
        )

    def _responses(self, table: pd.DataFrame) -> pd.DataFrame:
        return self._series.response.frame(table)

    def _stan_order(self) -> Array:
        return self._series.order

    def _extra_columns(self) -> dict[str, Array]:
        return self._extra.read(self.data.iloc[self._series.order])

    def _row_positions(self) -> Array:
        return self._series.coordinates.read(self.data)

    def _row_times(self) -> Array:
        return self._series.rows.steps

    def _train_on(self, rows: Array) -> Self:
        """The other rows lose their response but stay, so that the places and the grid of times are kept."""
        data, column, steps = self.data.copy(), self._series.response.columns[0], self._series.rows.steps
        data[column] = data[column].where(rows)
        return self._rebuild(data=data[steps <= max(1, steps[rows].max())])


M = TypeVar("M", bound=FieldModel[Any])


class FieldFit(Fit[M]):
    """Results are mixtures, over draws of the parameters, of the field's exact distribution given the data."""

    def field(self, target: str = "mean", level: float = 0.95) -> pd.DataFrame:
        """The field at every time and every place of the data, with gaps filled.

        A long table: time, coordinates, `estimate`, `sd`, `lower` and `upper`. `target="observation"` adds the
        observation noise.
        """
        return self._frames(np.arange(self._series.times.count), target, level)

    def forecast(self, steps: int = 1, target: str = "observation", level: float = 0.95) -> pd.DataFrame:
        """The next `steps` times at the data's places, laid out as `field` is.

        Each draw goes on from its own final state. `target="mean"` leaves out the observation noise.
        """
        return self._frames(self._series.times.count + np.arange(whole_number(steps, "steps")), target, level)

    @property
    def _series(self) -> Series:
        return self.model._series

    def _fields(self, index: Array, wanted: Rows) -> Iterator[Field]:
        rngs = [self._rng(f"walk {draw}") for draw in index]
        return self.model._fields(self._outputs(index), wanted, not self._run.notes["prior_only"], rngs)

    def _moments(self, index: Array, wanted: Rows) -> tuple[Array, Array, Array]:
        """The field's means and variances (draw, row), and the noise's variance (draw, 1)."""
        (means, variances), noise = np.empty((2, len(index), len(wanted))), np.empty((len(index), 1))
        for draw, field in enumerate(self._fields(index, wanted)):
            (means[draw], variances[draw]), noise[draw] = field.moments(), field.noise
        return means, variances, noise

    def _summarise(self, wanted: Rows, target: str, level: float) -> pd.DataFrame:
        tables = []
        for part in chunks(len(wanted), _MIXED_DRAWS // 5):
            mean, variance, noise = self._moments(self._thinned(_MIXED_DRAWS), wanted[part])
            variance += with_noise(target) * noise
            table, floor = summarise_normals(mean, variance, level), self.model._floor
            tables.append(table if floor is None else _cut_off(table, mean, variance, floor))
        return pd.concat(tables, ignore_index=True)

    def _frames(self, steps: Array, target: str, level: float) -> pd.DataFrame:
        series = self._series
        with_noise(target)
        tails(level)
        require_memory(20.0 * len(steps) * len(series.places), "The table", "Use predict() for the rows you need.")
        wanted, sources = series.frames(steps), series.data.iloc[series.first_row]
        keys = pd.DataFrame(series.coordinates.given(sources)[wanted.place], columns=list(series.coordinates.names))
        keys.insert(0, series.times.name, series.times.labels(wanted.steps))
        return with_geometry(keys.join(self._summarise(wanted, target, level)), sources.iloc[wanted.place])

    def _rows(self, new: pd.DataFrame) -> Rows:
        times, points = self._series.times, self._series.points(new)
        steps = times.steps(new)
        far = steps >= times.count + MOST_STEPS_AHEAD
        reject_rows(new, far, f"Column {times.name!r} is over {MOST_STEPS_AHEAD:,} steps after the data")
        self.model._check_places(new, points)
        distinct, place = np.unique(points, axis=0, return_inverse=True)
        return Rows(steps, place.ravel(), distinct)

    def _predict(self, new: pd.DataFrame, target: str, level: float) -> pd.DataFrame:
        return self._summarise(self._rows(new), target, level).set_axis(new.index)

    def _held_out(self, new: pd.DataFrame, index: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        mean, variance, noise = self._moments(self._thinned(_MIXED_DRAWS), self._rows(new))
        draws, density = held_out_normals(self._series.response.read(new), mean, variance + noise, len(index), rng)
        return self.model._floored(draws), density

    def _replicate(self, index: Array, rng: np.random.Generator) -> Array:
        """New observations of the same field."""
        fields = self._fields(index, self._series.rows)
        draws = np.array([rng.normal(field.sample(rng), np.sqrt(field.noise)) for field in fields])
        return self.model._floored(draws)[..., None]

    def _log_likelihood(self, index: Array) -> Array:
        """Each row's density given all the others, with the field integrated out."""
        series, index = self._series, index[evenly_spaced(len(index), min(len(index), 4 * _MIXED_DRAWS))]
        require_memory(6.0 * len(index) * len(series.y), "The pointwise likelihood", "Use cross_validate().")
        if self._run.notes["prior_only"]:
            mean, variance, noise = self._moments(index, series.seen)
            density = normal_log_density(series.y - mean, variance + noise)
        else:
            density = np.array([field.leave_one_out() for field in self._fields(index, series.seen)])
        return density[:, np.argsort(series.order)]

    def _deviance(self) -> tuple[float, float, str]:
        """Of the data given the field, whose values count among the parameters."""
        series, index = self._series, self._thinned(4 * _MIXED_DRAWS)
        require_memory(6.0 * len(index) * len(series.y), "The deviance", "Use cross_validate().")
        field, variance, noise = self._moments(index, series.seen)
        mean = np.sum(variance / noise - 2 * normal_log_density(series.y - field, noise), axis=1).mean()
        central = -2 * normal_log_density(series.y - field.mean(axis=0), noise.mean()).sum()
        return float(mean), float(mean - central), "conditional"

    def _remarks(self) -> list[str]:
        """A variance whose density is still high at zero has a lower limit that is a small share of its median."""
        limits = {label: np.quantile(draws, [0.025, 0.5]) for label, draws in self._labelled.items()}
        kinds = ("observation_variance", "process_variance")
        at_zero = [label for label, (low, middle) in limits.items() if label in kinds and low < 0.2 * middle]
        if not at_zero or self._run.notes["prior_only"]:
            return []
        return [
            f"The data cannot tell {listing(at_zero)} from its boundary of zero. Read the upper end of the interval "
            "as a limit. The other estimates allow for this."
        ]

    def _plotters(self) -> Plotters:
        return {"field": _plot_field, "forecast": _plot_forecast, "uncertainty": _plot_uncertainty}


def _cut_off(table: pd.DataFrame, means: Array, variances: Array, floor: float) -> pd.DataFrame:
    """The summary of a mixture of normals (component, row), once values below the floor are raised to it."""
    above, sd = means - floor, np.sqrt(variances) + 1e-100
    share, edge = ndtr(above / sd), sd * np.exp(normal_log_density(above / sd, np.ones(1)))
    first, second = (above * share + edge).mean(axis=0), ((above**2 + variances) * share + above * edge).mean(axis=0)
    return table.assign(estimate=floor + first, sd=np.sqrt(np.maximum(second - first**2, 0))).clip(
        lower=pd.Series({"estimate": floor, "sd": 0, "lower": floor, "upper": floor}), axis=1
    )


def _plot_field(fit: FieldFit[Any], times: Sequence[Any] | None = None, truth: str | None = None) -> "ggplot":
    """The data beside the estimate, at `times` or a spread of them. `truth` names a column of true values."""
    from pystaneco.families.fields import plots

    steps = plots.chosen_steps(fit._series, times)
    return plots.field(fit._series, steps, fit._summarise(fit._series.frames(steps), "mean", 0.95), truth)


def _plot_forecast(fit: FieldFit[Any], steps: int = 3, target: str = "observation", level: float = 0.95) -> "ggplot":
    from pystaneco.families.fields import plots

    wanted = fit._series.frames(fit._series.times.count + np.arange(whole_number(steps, "steps")))
    return plots.forecast(fit._series, fit._summarise(wanted, target, level), level)


def _plot_uncertainty(fit: FieldFit[Any], steps: int = 3, target: str = "mean") -> "ggplot":
    """The standard deviation of the field at the last times of the data, and `steps` times beyond."""
    from pystaneco.families.fields.plots import frames_plot

    series, count = fit._series, fit._series.times.count
    shown = np.arange(count - 2 if series.places.shape[1] == 2 else 0, count + whole_number(steps, "steps", least=0))
    panels = {"Standard deviation": fit._summarise(series.frames(shown), target, 0.95)["sd"].to_numpy()}
    return frames_plot(series, shown, panels, f"sd of {series.response.name}", "cividis")
