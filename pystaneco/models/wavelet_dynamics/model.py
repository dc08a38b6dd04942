"""The multiresolution model: its options, priors and Stan data."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pystaneco.arrays import Array
from pystaneco.core.priors import Prior, Priors, normal
from pystaneco.core.run import Run, require_draw_memory
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import Engine, Options, Values
from pystaneco.errors import InputError
from pystaneco.families.fields.kalman import StateSpace
from pystaneco.families.fields.propagator import THESIS_VARIANCE, Propagator, PropagatorModel
from pystaneco.geometry.wavelets import Wavelets, wavelet_filters
from pystaneco.inputs.checks import choice, reject_rows, whole_number
from pystaneco.inputs.coordinates import Coords
from pystaneco.inputs.tables import TableLike
from pystaneco.limits import require_memory
from pystaneco.models.wavelet_dynamics.fit import WaveletDynamicsFit
from pystaneco.models.wavelet_dynamics.imputation import Imputations
from pystaneco.models.wavelet_dynamics.mapping import hidden_mapping
from pystaneco.models.wavelet_dynamics.pixels import Pixels
from pystaneco.models.wavelet_dynamics.process import FrameSmoother, Process
from pystaneco.resources import PathLike

_KNEES = 5.0  # a first guess at a variance is this many times the point below which it is sampled on a log scale
_FEW_MISSING = 500
_IMPUTATIONS = (25, 100)  # enough to start NUTS from, and enough for the intervals of missing pixels
_UNCHECKED = (
    "With missing pixels the Laplace approximation rests on imputations, and cannot be checked. Take it as "
    'a first look, and use method="nuts" for results.'
)


class WaveletDynamics(PropagatorModel[WaveletDynamicsFit]):
    """Gap filling and forecasts for images, from the dynamics of their wavelet coefficients.

    Args:
        response: A column, or a transform of one such as `"log(rain)"`.
        data: A row for each pixel and time: a DataFrame, a GeoDataFrame or a file's path.
        coords: One or two coordinate columns, on a regular grid of any size. A GeoDataFrame needs none.
        time: A column of numbers, dates or ordered categories.
        wavelet: An orthonormal wavelet's name in PyWavelets. "db2" is Daubechies's of four taps.
        levels: Levels of detail. With the smooth part, there is one more scale than this.
        coarse: How many of the coarsest scales the hidden process drives. By default the smooth one for
            "select", if it has fewer coefficients than there are frames, and at most 36; and two for "group" and "eof".
        mapping: The hidden process has an element for each coarse coefficient ("select"); for each smooth
            coefficient and each other coarse scale ("group"); or for each of a few EOFs ("eof"). A list gives
            each coefficient's element, from coarse to fine, with -1 for none.
        components: How many EOFs; of each scale, unless `joint`.
        joint: Whether the scales of the hidden process affect each other.
        propagator: "shrunk" toward a damped identity, "free", or "diagonal".
        order: Of the autoregression that each coefficient of the other scales follows: 2, 1, or 0 for none.
        time_step: The step of the grid of times. By default, the smallest gap.
        lonlat: Whether `coords` are degrees. The grid must be regular in `coords` as they are given.
        missing: "drop" drops rows that lack a coordinate or time; by default they are an error.
    """

    _programs = ("wavelet_dynamics",)

    def __init__(
        self,
        response: str,
        data: TableLike,
        coords: Coords = None,
        time: str | None = None,
        wavelet: str = "db2",
        levels: int = 3,
        *,
        coarse: int | None = None,
        mapping: str | Sequence[int] = "select",
        components: int | None = None,
        joint: bool = True,
        propagator: str = "shrunk",
        order: int = 2,
        time_step: Any = None,
        lonlat: bool | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | None = None,
        extra_data: Values | None = None,
    ) -> None:
        self._read(response, data, coords, time, time_step, bool(lonlat), missing)
        self._arguments |= {"wavelet": wavelet, "levels": levels, "coarse": coarse, "mapping": mapping}
        self._arguments |= {"components": components, "joint": bool(joint), "propagator": propagator, "order": order}
        self._read_frames()
        filters = self._freeze("filters", lambda: wavelet_filters(wavelet))
        self._wavelets = Wavelets(self._pixels.shape, filters, whole_number(levels, "levels"))
        if propagator == "free" and coarse is None and isinstance(mapping, str) and mapping == "select":
            coarse = 1
        self._mapping = self._freeze(
            "mapping", lambda: hidden_mapping(self._wavelets, mapping, coarse, joint, components, self._first_guess)
        )
        self._name_parameters(choice(order, (0, 1, 2), "order of autoregression"))
        self._propagator = self._make_propagator(propagator, joint)
        self._propagator.require_frames(len(self._seen))
        if self._missing.sum() <= _FEW_MISSING:  # then draws are cheap
            self._nuts_defaults = {"draws": 2000, "target_accept": 0.9}
        super().__init__(priors, stan_file, extra_data)

    def _points(self, table: pd.DataFrame) -> Array:
        """Wavelets need no distances, so degrees are never projected."""
        return self._coordinates.raw(table)

    def _locate(self, points: Array) -> Array:
        return self._pixels.cells(points)

    def _read_frames(self) -> None:
        """Set `_frames` (frame, cell), with NaN for a missing pixel, for the steps `_seen` that have data."""
        self._pixels = self._freeze("pixels", lambda: Pixels.of(self._places))
        shape, seen = self._pixels.shape, self._observations
        numbers = 150.0 * np.prod(shape) * self._times.count + 40.0 * (max(shape) ** 2 + self._times.count**2)
        require_memory(numbers, f"A grid of {np.prod(shape):,} pixels", "Use larger pixels or fewer times.")
        repeated = pd.MultiIndex.from_arrays([seen.steps, seen.located]).duplicated(keep=False)
        reject_rows(self.data.iloc[self._rows], repeated, "A pixel has several values at one time", "Average them.")
        self._seen, frame = np.unique(seen.steps, return_inverse=True)
        self._frames = np.full((len(self._seen), np.prod(shape)), np.nan)
        self._frames[frame, seen.located] = seen.values
        self._missing = np.isnan(self._frames)

    def _name_parameters(self, order: int) -> None:
        """A finest scale that is white has no variance of its own, being the same as observation noise."""
        scales = self._wavelets.names
        autoregressive = scales[self._mapping.coarse :] if order else []
        self._autocorrelations = [f"autocorrelation({scale})" for scale in autoregressive]
        self._partials = [f"partial_{label}" for label in self._autocorrelations if order == 2]
        self._scale_variances = [f"variance({scale})" for scale in (scales if autoregressive else scales[:-1])]
        self._group, groups = pd.factorize(pd.Index(self._mapping.groups))
        self._groups, self._element_names = list(groups), self._mapping.names
        self._process_variances = [f"process_variance({group})" for group in groups]

    def _make_propagator(self, kind: str, joint: bool) -> Propagator:
        block = np.zeros(len(self._group), int) if joint else self._mapping.scales(self._wavelets)
        return Propagator(kind, [f"persistence({group})" for group in self._groups], self._group, block)

    @cached_property
    def _first_guess(self) -> Array:
        """The coefficients of the frames, centred and roughly filled."""
        return self._wavelets.analyse(self._pixels.fill(self._frames) - self._centre)

    @cached_property
    def _rough_variances(self) -> dict[str, float]:
        """Where each variance starts, by label."""
        wavelets, loading, alpha = self._wavelets, self._mapping.loading, self._first_guess.copy()
        hidden = alpha[:, : len(loading)] @ loading
        changes = np.mean(np.diff(hidden, axis=0) ** 2, axis=0)
        alpha[:, : len(loading)] -= hidden @ loading.T
        left = np.array([np.mean(alpha[:, wavelets.rows(scale)] ** 2) for scale in range(len(wavelets.names))])
        noise = max(np.mean(self._first_guess[:, wavelets.rows(wavelets.levels)] ** 2) / 2, 1e-4 * self._spread**2)
        rough = dict(zip(self._scale_variances, left, strict=False))
        rough |= {label: changes[self._group == g].mean() for g, label in enumerate(self._process_variances)}
        return {"observation_variance": noise} | {label: max(value, noise) for label, value in rough.items()}

    def _default_priors(self) -> dict[str, Prior]:
        """Under these, any one scale, or the hidden process, could hold all of the data's variance.

        The variances trade off against each other, and a shape of two keeps each from sticking at zero.
        """
        energy, elements = self._spread**2 * self._wavelets.size, len(self._group)
        means = {"observation_variance": self._spread**2 / 2}
        means |= dict(zip(self._scale_variances, energy / np.diff(self._wavelets.starts), strict=False))
        means |= dict.fromkeys(self._process_variances, energy / max(elements, 1))
        priors = {"mean": normal(self._centre, 2 * self._spread)}
        priors |= {label: Prior("gamma", (2, 2 / mean)) for label, mean in means.items()}
        priors |= {label: Prior("beta", (2, 2)) for label in self._autocorrelations}
        priors |= {label: normal(0, 0.5) for label in self._partials}
        initial = {"initial_state": normal(0, np.sqrt(2 * energy / elements))} if elements else {}
        return priors | self._propagator.priors() | initial

    def _published_priors(self) -> dict[str, Prior]:
        priors = dict.fromkeys(["observation_variance", *self._scale_variances], THESIS_VARIANCE)
        priors |= dict.fromkeys(self._process_variances, Prior("inv_gamma", (10, 50)))  # the Wishart, for one element
        if self._element_names:
            priors["initial_state"] = normal(0, 10)
        if self._element_names and self._propagator.kind == "free":
            priors["propagator"] = normal(0, np.sqrt(10))
        return priors

    def _stan_data(self) -> dict[str, Any]:
        wavelets, priors, loading = self._wavelets, self.priors, self._mapping.loading
        white = wavelets.starts[len(wavelets.names) - len(self._autocorrelations)]
        knees = {label: value / _KNEES for label, value in self._rough_variances.items()}
        return {
            "N": wavelets.size,
            "T": self._times.count,
            "F": len(self._seen),
            "frame": np.bincount(self._seen, np.arange(len(self._seen)) + 1, self._times.count).astype(int),
            "lag": np.abs(self._seen - self._seen[:, None]).ravel() + 1,
            "known": wavelets.analyse(np.where(self._missing, self._centre, self._frames)).T,
            "constant": wavelets.analyse(np.ones(wavelets.size)),
            "centre": self._centre,
            "spread": self._spread,
            **self._transform_data(),
            "S": len(wavelets.names),
            "A": len(self._autocorrelations),
            "second_order": int(bool(self._partials)),
            "V": len(self._scale_variances),
            "scale_start": wavelets.starts + 1,
            "white_scale": wavelets.scale[:white] + 1,
            "loading": np.pad(loading, ((0, white - len(loading)), (0, 0))),
            "G": len(self._groups),
            "group": self._group + 1,
            **self._propagator.stan_data(priors),
            "observation_knee": knees["observation_variance"],
            "scale_knee": [knees[label] for label in self._scale_variances],
            "process_knee": [knees[label] for label in self._process_variances],
            "prior_mean": priors["mean"]._stan(),
            "prior_observation_variance": priors["observation_variance"]._stan(),
            "prior_scale_variance": [priors[label]._stan() for label in self._scale_variances],
            "prior_autocorrelation": [priors[label]._stan() for label in self._autocorrelations],
            "prior_partial_autocorrelation": [priors[label]._stan() for label in self._partials],
            "prior_process_variance": [priors[label]._stan() for label in self._process_variances],
        }

    def _transform_data(self) -> dict[str, Any]:
        """Stan transforms the missing pixels alone, and needs no passes if there are none."""
        passes = self._wavelets.passes if self._missing.any() else []
        frames = self._wavelets.size * np.arange(len(self._seen))[:, None]
        cells = [(frames + lines.ravel()).ravel() + 1 for lines, _ in passes]
        longest = max((len(matrix) for _, matrix in passes), default=0)
        return {
            "M": int(self._missing.sum()),
            "missing_cell": np.flatnonzero(self._missing) + 1,
            "P": len(passes),
            "longest": longest,
            "line_length": [len(matrix) for _, matrix in passes],
            "filter": np.array([np.pad(matrix, (0, longest - len(matrix))) for _, matrix in passes]),
            "pass_start": np.cumsum([1, *map(len, cells)]),
            "pass_cell": np.concatenate([np.zeros(0, int), *cells]),
            "coarse_to_fine": self._wavelets.order + 1,
        }

    def _initial_values(self) -> list[Values]:
        start = {
            "field_mean": self._centre,
            "observation_raw": _KNEES,
            "scale_raw": np.full(len(self._scale_variances), _KNEES),
            "autocorrelation": np.full(len(self._autocorrelations), 0.5),
            "partial_autocorrelation": np.zeros(len(self._partials)),
            "process_raw": np.full(len(self._groups), _KNEES),
            "missing_pixel": self._pixels.fill(self._frames)[self._missing],
        }
        return [start | self._propagator.initial_values()]

    def _approximate(self, engine: Engine, options: Options) -> Approximation | None:
        return self._imputations(engine, options) if self._missing.any() else super()._approximate(engine, options)

    def _imputations(self, engine: Engine, options: Options) -> Imputations:
        values, rng = dict(self._initial_values()[0]), options.rng(2)
        start = engine.unconstrain(values)
        pixels = start != engine.unconstrain(values | {"missing_pixel": values["missing_pixel"] + self._spread})
        kept = int(np.clip(options.draws, *_IMPUTATIONS)) if options.method == "laplace" else _IMPUTATIONS[0]
        return Imputations(engine, start, pixels, partial(self._impute, engine, options.prior_only, rng), kept, rng)

    def _impute(self, engine: Engine, prior_only: bool, rng: np.random.Generator, point: Array) -> Array:
        """The missing pixels given the parameters at a point, on Stan's unconstrained scale."""
        if prior_only:
            return rng.standard_normal(self._missing.sum())
        variables = {name: values[0] for name, values in engine.constrain(point[None]).items()}
        process = self._process(variables | self._by_label(variables))
        return (
            FrameSmoother(process, self._seen, self._times.count).impute(self._frames, rng) - self._centre
        ) / self._spread

    def _run(self, options: Options) -> Run:
        self._require_variation(options)
        if options.method == "nuts" or not self._missing.any():
            return super()._run(options)
        with self._open(options) as engine:
            require_draw_memory(engine.size, options)
            points = self._imputations(engine, options).draw(options.draws, options.rng(1))[0]
            return Run({name: values[None] for name, values in engine.constrain(points).items()}, problems=[_UNCHECKED])

    def _make_fit(self, run: Run) -> WaveletDynamicsFit:
        return WaveletDynamicsFit(self, run)

    def _by_label(self, variables: Mapping[str, Array]) -> dict[str, Array]:
        """Stan's variables under the summary's labels."""
        vectors = {
            "persistence": self._propagator.persistences,
            "process_variance": self._process_variances,
            "scale_variance": self._scale_variances,
            "autocorrelation": self._autocorrelations,
            "partial_autocorrelation": self._partials,
        }
        scalars = {"mean": variables["field_mean"], "observation_variance": variables["observation_variance"]}
        return scalars | {
            label: variables[name][..., i] for name, labels in vectors.items() for i, label in enumerate(labels)
        }

    def _process(self, values: Mapping[str, Any]) -> Process:
        """The equations at these labelled values and `deviation`."""
        scales, size = self._wavelets.names, len(self._group)
        mean, sd = self.priors["initial_state"].arguments if size else (0, 1)
        innovations = np.array([values[label] for label in self._process_variances], dtype=float)[self._group]
        hidden = StateSpace(
            self._propagator.matrix(values), np.diag(innovations), np.full(size, mean), sd**2 * np.eye(size)
        )
        variance, first, second = (
            np.array([values.get(f"{name}({scale})", 0) for scale in scales], dtype=float)
            for name in ("variance", "autocorrelation", "partial_autocorrelation")
        )
        level, noise = float(values["mean"]), float(values["observation_variance"])
        return Process(self._wavelets, level, noise, variance, first, second, self._mapping.loading, hidden)

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        values = super()._draw_prior(rng)
        for label in self._partials:  # Stan's bounds cut their prior off at -1 and 1
            mean, sd = self.priors[label].arguments
            values[label] = mean + sd * ndtri(rng.uniform(ndtr((-1 - mean) / sd), ndtr((1 - mean) / sd)))
        return values

    def _prior_field(self, parameters: dict[str, Any], rng: np.random.Generator) -> Array:
        process = self._process(parameters)
        if np.abs([process.autocorrelation, process.partial_autocorrelation]).max() > 1:
            raise InputError("An autocorrelation must lie between -1 and 1.")
        parameters["spectral_radius"] = process.spectral_radius
        return process.simulate(self._times.count, rng)[self._step, self._located]
