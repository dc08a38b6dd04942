"""The multiresolution model and its fit."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pystaneco.arrays import Array
from pystaneco.core.fit import Dimensions
from pystaneco.core.normals import normal_log_density
from pystaneco.core.outputs import Outputs
from pystaneco.core.priors import Prior, Priors
from pystaneco.core.run import Run
from pystaneco.core.summaries import labelled
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import Engine, Options, Values
from pystaneco.engine.choose import open_quickest
from pystaneco.engine.program import Program
from pystaneco.errors import InputError
from pystaneco.families.fields.propagator import Propagator, PropagatorFit, PropagatorModel
from pystaneco.families.fields.series import Rows, read_series
from pystaneco.families.fields.smoothed import Field
from pystaneco.geometry.wavelets import Wavelets, wavelet_filters
from pystaneco.inputs.checks import choice, whole_number
from pystaneco.inputs.coordinates import Coords
from pystaneco.inputs.rules import first_rules
from pystaneco.inputs.tables import TableLike
from pystaneco.models.wavelet_dynamics import process, program
from pystaneco.models.wavelet_dynamics.data import Images, read_frames
from pystaneco.models.wavelet_dynamics.drift import Drift, find_drift
from pystaneco.models.wavelet_dynamics.imputation import Imputations
from pystaneco.models.wavelet_dynamics.mapping import hidden_mapping
from pystaneco.models.wavelet_dynamics.pixels import Pixels
from pystaneco.resources import PathLike

_FEW_MISSING = 500
_MOST_MISSING = 0.1  # the share beyond which a drift or the finest scale's memory is not judged
_IMPUTATIONS = (25, 100)  # enough to start NUTS from, and enough for the intervals of missing pixels
_MERGED = (
    "The finest scale is hard to tell from noise here, so observation_variance includes it. "
    'finest="separate" keeps them apart.'
)

_DRIFT_NOT_JUDGED = (
    'Too many pixels are missing for drift="auto" to judge whether the frames move, so no drift is fitted. If they do, '
    'pass drift="constant".'
)


def _is_covered(frames: Array) -> bool:
    """Whether few values are missing within the area that is ever seen, such as a radar's circle."""
    missing = np.isnan(frames)
    area = ~missing.all(axis=0)
    return bool(area.mean() > 0.5 and missing[:, area].mean() <= _MOST_MISSING)


class WaveletDynamics(PropagatorModel["WaveletDynamicsFit"]):
    """Gap filling and forecasts for images, from the dynamics of their wavelet coefficients.

    Args:
        response: A column, or a transform of one such as `"log(rain)"`.
        data: A row for each pixel and time: a DataFrame, a GeoDataFrame or a file's path.
        coords: One or two coordinate columns, on a regular grid of any size. A GeoDataFrame needs none.
        time: A column of numbers, dates or ordered categories.
        wavelet: An orthonormal wavelet's name in PyWavelets. "db2" is Daubechies's of four taps.
        levels: Levels of detail. With the smooth part, there is one more scale than this.
        coarse: How many of the coarsest scales the hidden process drives. By default the smooth one for
            "select", if there is no drift and each of its coefficients, at most 36, has four frames; otherwise none;
            and two for "group" and "eof".
        mapping: The hidden process has an element for each coarse coefficient ("select"); for each smooth
            coefficient and each other coarse scale ("group"); or for each of a few EOFs ("eof"). A list gives
            each coefficient's element, from coarse to fine, with -1 for none.
        components: How many EOFs; of each scale, unless `joint`.
        joint: Whether the scales of the hidden process affect each other.
        propagator: "shrunk" toward a damped identity, "free", or "diagonal".
        wishart: Degrees of freedom, to give the hidden process's noise a full covariance with an inverse Wishart
            prior. The source has 20. By default its elements are independent.
        order: Of the autoregression that each coefficient of the other scales follows: 2, 1, or 0 for none.
        drift: "constant" moves the frames along at an estimated velocity, and None does not. "auto" does so where
            that clearly helps to foretell the data's own frames, at most a tenth of whose pixels may be missing.
        finest: "noise" leaves the finest scale to the observation noise, and "separate" gives it a variance and a
            memory. "auto" chooses "noise" with a drift or little memory, where the two are hard to tell apart.
        even: Whether intervals are averaged over all placings of the wavelets. If not, they show the wavelets' grid.
        floor: The least value that the response can take, such as 0 for rain. Results are cut off there.
        time_step: The step of the grid of times. By default, the smallest gap.
        snap: Whether to move each time to the nearest step.
        lonlat: Whether `coords` are degrees. The grid must be regular in `coords` as they are given.
        missing: "drop" drops rows that lack a coordinate or time; by default they are an error.
    """

    _programs = ("wavelet_dynamics",)
    _working = ("propagator", "forcing", "innovation_variance", "first_mean", "first_variance")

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
        wishart: float | None = None,
        order: int = 2,
        drift: str | None = "auto",
        finest: str = "auto",
        even: bool = True,
        floor: float | None = None,
        time_step: Any = None,
        snap: bool = False,
        lonlat: bool | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | Program | None = None,
        extra_data: Values | None = None,
    ) -> None:
        series, self._arguments = read_series(
            response, data, coords, time, time_step, snap, lonlat, missing, self._freeze, "pixels"
        )
        self._series, self.data = series, series.data
        self._arguments |= {"wavelet": wavelet, "levels": levels, "coarse": coarse, "mapping": mapping}
        self._arguments |= {"components": components, "joint": bool(joint), "propagator": propagator, "order": order}
        stan_file = stan_file if isinstance(stan_file, Program | None) else Program.read(stan_file)
        if first_rules():
            drift, finest, even = None, "separate", False
        self._arguments |= {
            "drift": choice(drift, ("auto", "constant", None), "kind of drift"),
            "finest": choice(finest, ("auto", "noise", "separate"), "kind of finest scale"),
            "even": bool(choice(even, (False, True), "value of even=")),
            "floor": floor,
            "wishart": wishart,
        }
        if stan_file and "merged" not in stan_file.declared("data"):
            if drift == "constant" or finest == "noise":
                raise InputError("This stan_file is older than drift= and finest=, so export the program again.")
            drift, finest = None, "separate"
        if stan_file and wishart is not None and "wishart_noise" not in stan_file.declared("data"):
            raise InputError("This stan_file is older than wishart=, so export the program again.")
        self._floor = series.check_floor(floor)
        pixels = self._freeze("pixels", lambda: Pixels.of(series.places))
        frames, filters = read_frames(series, pixels), self._freeze("filters", lambda: wavelet_filters(wavelet))
        wavelets = Wavelets(pixels.shape, filters, whole_number(levels, "levels"))
        if (propagator == "free" or wishart) and coarse is None and isinstance(mapping, str) and mapping == "select":
            coarse = 1
        filled, order = pixels.fill(frames) - series.centre, choice(order, (0, 1, 2), "order of autoregression")
        guess, complete = wavelets.analyse(filled), np.isnan(frames).mean() <= _MOST_MISSING
        plain = order and (coarse == 0 or (coarse is None and isinstance(mapping, str) and mapping == "select"))
        if drift == "constant" and not plain:
            raise InputError('drift="constant" needs coarse=0 (no hidden process), and an order of 1 or 2.')

        def registered() -> Drift | None:
            if len(frames) < 2 or not (drift == "constant" or (drift and plain and _is_covered(frames))):
                return None
            grid = (-1, *pixels.shape)
            found = find_drift(filled.reshape(grid), ~np.isnan(frames).reshape(grid), np.unique(series.seen.steps))
            return found if found.helps or drift == "constant" else None

        if moving := self._freeze("drift", registered):
            coarse = 0
        hidden = self._freeze("mapping", lambda: hidden_mapping(wavelets, mapping, coarse, joint, components, guess))
        group, groups = pd.factorize(pd.Index(hidden.groups))
        block = np.zeros(len(group), int) if joint else hidden.scales(wavelets)
        self._propagator = Propagator(propagator, [f"persistence({name})" for name in groups], group, block, wishart)
        self._propagator.require_frames(len(frames))
        images = Images(
            series,
            pixels,
            frames,
            wavelets,
            guess,
            hidden,
            self._propagator,
            list(groups),
            order,
            moving,
            bool(even),
            False,
        )
        possible = len(images.labels["autocorrelation"]) > 1
        if finest == "noise" and len(images.labels["autocorrelation"]) == 1:
            raise InputError('Only the finest scale has a memory here. In place of finest="noise", use order=0.')
        judged = finest == "auto" and possible and complete
        merged = self._freeze(
            "merged", lambda: (possible and finest == "noise") or (bool(judged) and not images.finest_has_memory())
        )
        self._images = replace(images, merged=True) if merged else images
        self._element_names = hidden.names
        if self._images.missing.sum() <= _FEW_MISSING:  # then draws are cheap
            self._nuts_defaults = {"draws": 1000 if moving else 2000, "target_accept": 0.9}
        super().__init__(priors, stan_file, extra_data)

    def _default_priors(self) -> dict[str, Prior]:
        return program.default_priors(self._images)

    def _published_priors(self) -> dict[str, Prior]:
        return program.published_priors(self._images)

    def _stan_data(self) -> dict[str, Any]:
        return program.stan_data(self._images, self.priors) | self._extra_columns()

    def _initial_values(self) -> list[Values]:
        return [program.start(self._images)]

    def _approximate(self, engine: Engine, options: Options) -> Approximation | None:
        if not self._images.missing.any():
            return super()._approximate(engine, options)
        values, series, rng = dict(self._initial_values()[0]), self._series, options.rng(2)
        start = engine.unconstrain(values)
        pixels = start != engine.unconstrain(values | {"missing_pixel": values["missing_pixel"] + series.spread})
        kept = int(np.clip(options.draws, *_IMPUTATIONS)) if options.method == "laplace" else _IMPUTATIONS[0]
        with open_quickest(
            self._output_program, self.stan_data | process.without_likelihood(self._images) | {"outputs": 1}
        ) as outputs:

            def impute(point: Array) -> Array:
                """The missing pixels given the parameters at a point, on Stan's unconstrained scale."""
                if options.prior_only:
                    return rng.standard_normal(pixels.sum())
                found = outputs.constrain(outputs.locate(engine.constrain(point[None])))
                field = process.field(self._images, {name: found[name][0] for name in found}, True, series.times.count)
                return (field.impute(rng) - series.centre) / series.spread

            return Imputations(engine, start, pixels, impute, kept, rng)

    def _run(self, options: Options) -> Run:
        """The drift is estimated beforehand, so its draws are independent of the others."""
        run = super()._run(options)
        if drift := self._images.drift:
            run.draws["drift"] = drift.draw(run.draws["field_mean"].shape, options.rng(3)) * self._images.drift_unit
        return run

    def _make_fit(self, run: Run) -> "WaveletDynamicsFit":
        return WaveletDynamicsFit(self, run)

    def _fields(self, outputs: Outputs, wanted: Rows, given: bool, rngs: Sequence[Any]) -> Iterator[Field]:
        velocities = [drift.draw((), rng) for rng in rngs] if (drift := self._images.drift) else []
        return process.fields(self._images, outputs, wanted, given, velocities)

    def _implied_log_likelihood(self, outputs: Outputs) -> Array:
        """The prior has a stand-in for the missing pixels, which the likelihood replaces."""
        pixels = outputs.parameters.get("missing_pixel", np.zeros((1, 0))) - self._series.centre
        return super()._implied_log_likelihood(outputs) - normal_log_density(
            pixels, np.square(self._series.spread)
        ).sum(axis=1)

    def _own_radius(self, variables: Mapping[str, Array]) -> Array:
        first, second = (variables.get(f"{kind}autocorrelation", np.zeros(0)) for kind in ("", "partial_"))
        second = second if second.size else np.zeros(1)
        half = first * (1 - second) / 2
        return np.abs(np.abs(half) + np.sqrt(half**2 + second + 0j)).max(axis=-1, initial=0)

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        values = super()._draw_prior(rng)
        for label in self._images.labels["partial_autocorrelation"]:  # Stan's bounds cut their prior off at -1 and 1
            mean, sd = self.priors[label].arguments
            values[label] = mean + sd * ndtri(rng.uniform(ndtr((-1 - mean) / sd), ndtr((1 - mean) / sd)))
        if drift := self._images.drift:
            values |= dict(zip(self._images.drift_labels, drift.velocity * self._images.drift_unit, strict=True))
        return values

    def _prior_field(self, parameters: dict[str, Any], rng: np.random.Generator) -> Field:
        outputs = self._simulated(program.stan_values(self._images, parameters), parameters, rng)
        labels = self._images.drift_labels
        velocities = [np.array([parameters[label] for label in labels]) / self._images.drift_unit] if labels else []
        return next(process.fields(self._images, outputs, self._series.rows, False, velocities))


class WaveletDynamicsFit(PropagatorFit[WaveletDynamics]):
    """Gives `field()`, `forecast(steps)` and `propagator()`. The summary has the `spectral_radius`."""

    def _parameters(self) -> dict[str, Array]:
        draws, vectors = self._run.draws, self.model._images.labels
        scalars = {"mean": draws["field_mean"], "observation_variance": draws["observation_variance"]}
        elements = {label: draws[name][..., i] for name in vectors for i, label in enumerate(vectors[name])}
        drift = labelled(self.model._images.drift_labels, draws["drift"]) if "drift" in draws else {}
        return self._with_radius(drift | scalars | elements)

    def _units(self) -> dict[str, str]:
        length = "degrees" if self._series.coordinates.in_degrees else self._series.lengths[0]
        return {"drift": f"{length} per {self._series.times.unit}"}

    def _remarks(self) -> list[str]:
        merged = self.model._images.merged and self.model._arguments["finest"] == "auto"
        images, asked = self.model._images, self.model._arguments["drift"]
        unjudged = asked == "auto" and not images.drift and not _is_covered(images.frames)
        return [_MERGED] * merged + [_DRIFT_NOT_JUDGED] * unjudged + super()._remarks()

    def _dimensions(self) -> Dimensions:
        images, scales = self.model._images, self.model._images.wavelets.names
        by_scale, by_group = {"scale": scales[: len(images.labels["scale_variance"])]}, {"group": images.groups}
        by_fine_scale = {"fine_scale": scales[images.mapping.coarse : len(scales) - images.merged]}
        return {
            **dict.fromkeys(["scale_raw", "scale_variance"], by_scale),
            **dict.fromkeys(["process_raw", "process_variance", "persistence"], by_group),
            **dict.fromkeys(["autocorrelation", "partial_autocorrelation"], by_fine_scale),
            "drift": {"axis": self._series.coordinates.names},
            "deviation": {"entry": None},
            "missing_pixel": {"pixel": None},
        }
