"""The moving-knot model and its fit."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.diagnostics import MAX_R_HAT, MIN_ESS
from pystaneco.core.fit import Dimensions, Plotters
from pystaneco.core.outputs import Outputs
from pystaneco.core.priors import Prior, Priors
from pystaneco.core.run import Run
from pystaneco.engine.approximation import Approximation, Normal
from pystaneco.engine.base import Engine, Options, Values
from pystaneco.engine.choose import open_quickest
from pystaneco.engine.mode import CLOSE_RIVAL, Mode, find_mode, refine, usable_starts
from pystaneco.engine.program import Program
from pystaneco.engine.skewed import MOST_PARAMETERS
from pystaneco.errors import InputError
from pystaneco.families.fields.propagator import Propagator, PropagatorFit, PropagatorModel
from pystaneco.families.fields.series import Rows, read_series
from pystaneco.families.fields.smoothed import Field
from pystaneco.inputs.checks import choice, positive, whole_number
from pystaneco.inputs.coordinates import Coords, warn_if_far
from pystaneco.inputs.rules import first_rules
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.moving_knot_dynamics import program, results
from pystaneco.models.moving_knot_dynamics.data import Knots, cut_patches, place_knots
from pystaneco.models.moving_knot_dynamics.remainder import choose_range
from pystaneco.resources import PathLike

_DERIVED = ("propagator", "forcing", "first_mean", "first_variance", "step_mean", "step_sd")
_PLATE_SIZES = (1, 0.6, 1.6)
_SEARCH_STEPS = 300  # later ones gain little, as tracks creep along ridges
_SAME_PEAK = 1.0  # in log density
_HELD = (
    "The fit is conditional on the best tracks that the searches found{}. Its intervals leave out the doubt about "
    'them. tracks="sampled" samples them, but chains seldom cross between their modes.'
)
_FAINT = (
    "A moving knot fits about as well in several places, so the data may hold no feature for it to follow. The fit "
    'is of the place with the most mass. Use method="nuts", or fewer moving knots.'
)
_CHECKED_VALUES = 2000
_CHECKED_DRAWS = 10  # of each chain


def _log_mass(mode: Mode) -> float:
    return mode.log_density - np.linalg.slogdet(mode.precision)[1] / 2


class MovingKnotDynamics(PropagatorModel["MovingKnotDynamicsFit"]):
    """Gap filling and forecasts from a spline whose fixed knots evolve, and whose moving knots follow features.

    Args:
        response: A column, or a transform of one such as `"log(rain)"`.
        data: A row for each observation: a DataFrame, a GeoDataFrame or a file's path. Places may be scattered,
            and may differ from time to time.
        coords: One or two coordinate columns. A GeoDataFrame needs none.
        time: A column of numbers, dates or ordered categories.
        fixed_knots: How many to spread over the places; or a table of them, with the data's coordinates.
        moving_knots: How many walk at random.
        propagator: "shrunk" toward a damped identity, "free", or "diagonal".
        clamped: Whether a moving knot's plate ends at an estimated radius. If not, it is r² log r everywhere.
        persistent: Whether a moving knot's height is an autoregression. If not, it is independent in time.
        drift: Whether the moving knots share a mean step, which forecasts carry on.
        remainder: Whether what the knots cannot resolve is a part of the field that is correlated between
            neighbours. If not, it counts as observation noise.
        remainder_range: The distance at which that correlation is 0.14. By default the likeliest, up to the fixed
            knots' spacing.
        tracks: "sampled"; "best", to condition on the best tracks and radius that are found; or "auto", which is
            "best" if there are several moving knots and the searches for the mode end apart.
        wishart: Degrees of freedom, to give the noise of the fixed knots a full covariance with an inverse Wishart
            prior. It must be over their number less one.
        time_step: The step of the grid of times. By default, the smallest gap.
        snap: Whether to move each time to the nearest step.
        lonlat: Whether `coords` are longitude and latitude, to be projected to kilometres.
        missing: "drop" drops rows that lack a coordinate or time; by default they are an error.
    """

    _programs = ("moving_knot_dynamics",)
    _working = (*_DERIVED, "height_persistence", "height_variance", "free_knot", "free_radius")
    _held: Values | None = None
    """Only in the copy that is sampled: the tracks and radius to condition on."""

    def __init__(
        self,
        response: str,
        data: TableLike,
        coords: Coords = None,
        time: str | None = None,
        fixed_knots: int | TableLike = 28,
        moving_knots: int = 4,
        *,
        propagator: str = "shrunk",
        clamped: bool = True,
        persistent: bool = True,
        drift: bool = True,
        remainder: bool = True,
        remainder_range: float | None = None,
        tracks: str = "auto",
        wishart: float | None = None,
        time_step: Any = None,
        snap: bool = False,
        lonlat: bool | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | Program | None = None,
        extra_data: Values | None = None,
    ) -> None:
        series, self._arguments = read_series(
            response, data, coords, time, time_step, snap, lonlat, missing, self._freeze, "projected"
        )
        self._series, self.data = series, series.data
        if isinstance(fixed_knots, pd.DataFrame | str | PurePath):
            fixed_knots = as_table(fixed_knots, "fixed_knots")
        self._arguments |= {"fixed_knots": fixed_knots, "moving_knots": moving_knots, "drift": bool(drift)}
        self._arguments |= {"propagator": propagator, "clamped": bool(clamped), "persistent": bool(persistent)}
        choice(tracks, ("auto", "sampled", "best"), "kind of tracks")
        stan_file = stan_file if isinstance(stan_file, Program | None) else Program.read(stan_file)
        if first_rules() or (stan_file and "held" not in stan_file.declared("data")):
            if tracks == "best" or wishart is not None:
                raise InputError("This stan_file is older than tracks= and wishart=, so export the program again.")
            remainder, tracks = False, "sampled"
        self._arguments |= {"remainder": bool(remainder), "tracks": tracks, "wishart": wishart}
        self._arguments["remainder_range"] = remainder_range
        moving = whole_number(moving_knots, "moving_knots", least=0)
        fixed = self._freeze("fixed knots", lambda: place_knots(series, fixed_knots))
        self._element_names = [f"knot {number}" for number in range(1, len(fixed) + 1)]
        together = np.zeros(len(fixed), int)
        self._propagator = Propagator(propagator, ["persistence"], together, together, wishart)
        self._propagator.require_frames(int(np.count_nonzero(series.frame_sizes)))
        clamped, persistent, drift = (bool(option and moving) for option in (clamped, persistent, drift))
        self._knots = Knots(series, fixed, moving, clamped, persistent, drift, self._propagator)
        if remainder:
            rough = replace(self._knots, patch=self._freeze("patches", lambda: cut_patches(series)))
            given = None if remainder_range is None else positive(remainder_range, "remainder_range") / rough.extent
            reach = self._freeze("remainder range", lambda: given or choose_range(rough))
            self._knots = replace(rough, remainder_range=reach)
        super().__init__(priors, stan_file, extra_data)

    def _check_places(self, table: pd.DataFrame, points: Array) -> None:
        warn_if_far(points, self._series.places)

    def _default_priors(self) -> dict[str, Prior]:
        return program.default_priors(self._knots)

    def _published_priors(self) -> dict[str, Prior]:
        return program.published_priors(self._knots)

    def _stan_data(self) -> dict[str, Any]:
        return program.stan_data(self._knots, self.priors, self._held) | self._extra_columns()

    @cached_property
    def _starts(self) -> list[Values]:
        sizes = _PLATE_SIZES[: None if self._knots.moving else 1]
        return [program.with_free_knots(program.start(self._knots, size)) for size in sizes]

    def _initial_values(self) -> list[Values]:
        return self._starts

    def _stan_parameters(self, draws: dict[str, Array]) -> dict[str, Array]:
        return program.with_free_knots(draws)

    def _approximate(self, engine: Engine, options: Options) -> Approximation:
        """Where a feature is faint, the highest peak is a narrow plate on the noise, and has little of the mass."""
        highest = find_mode(engine, [engine.unconstrain(values) for values in self._starts])
        free = self._knots.moving and not (self._held or options.prior_only)
        if options.method != "laplace" or not free or engine.size > MOST_PARAMETERS:
            return Normal.at(engine, highest)
        starts = [engine.unconstrain(values) for values in program.at_the_edges(self._knots, self._starts[0])]
        peaks = np.array([engine.optimize(start, _SEARCH_STEPS) for start in starts])
        close = [refine(engine, peak) for peak in peaks[engine.densities(peaks) > highest.log_density - CLOSE_RIVAL]]
        if not (heavier := [mode for mode in close if _log_mass(mode) > _log_mass(highest) + 0.01]):
            return Normal.at(engine, highest)
        normal = Normal.at(engine, max(heavier, key=_log_mass))
        normal.problems += (_FAINT,)
        return normal

    def _run(self, options: Options) -> Run:
        """Search for the tracks first, and sample a copy of the model that starts from them or holds them.

        The search leaves the remainder out. With it, knots go to small, sharp features, which forecast less.
        """
        tracks, moving = self._arguments["tracks"], self._knots.moving
        if options.prior_only or tracks == "sampled" or moving < (2 if tracks == "auto" else 1):
            return super()._run(options)
        with self._open(options, **program.patch_data(self._knots, False)) as engine:
            if not engine.differentiable:
                return super()._run(options)
            starts = usable_starts(engine, [engine.unconstrain(values) for values in self._starts])
            peaks = np.array([engine.optimize(start, _SEARCH_STEPS) for start in starts])
            densities = engine.gradients(peaks)[0]
            best = {name: values[0] for name, values in engine.constrain(peaks[[densities.argmax()]]).items()}
        found = copy.copy(self)
        if tracks == "best" or np.ptp(densities) > _SAME_PEAK:
            found._held = best
            best = best | {"free_knot": np.zeros((0, self._knots.axes)), "free_radius": np.zeros(0)}
        found._starts = [best | {"remainder_variance": self._starts[0]["remainder_variance"]}]
        run = super(MovingKnotDynamics, found)._run(options)
        if found._held:
            run.remark(_HELD.format(", and on their 'knot_radius'" * self._knots.clamped))
        return run

    def _make_fit(self, run: Run) -> "MovingKnotDynamicsFit":
        return MovingKnotDynamicsFit(self, run)

    def _fields(self, outputs: Outputs, wanted: Rows, given: bool, rngs: Sequence[Any]) -> Iterator[Field]:
        return results.fields(self._knots, outputs, wanted, given, rngs)

    def _stan_log_likelihood(self, draws: Mapping[str, Array]) -> Array:
        """Forecasts carry the knots' walk on, so the guard counts it: the prior is taken with the knots at rest."""
        if not (moving := self._knots.moving):
            return super()._stan_log_likelihood(draws)
        name = "free_knot" if "free_knot" in draws else "knot"
        at_rest = {**draws, name: np.tile(draws[name][:, :moving], (1, self._series.times.count, 1))}
        with open_quickest(self._program, self.stan_data | {"prior_only": 1}) as prior:
            walking, resting = (prior.gradients(prior.locate(each))[0] for each in (draws, at_rest))
        return super()._stan_log_likelihood(draws) + walking - resting

    def _implied_log_likelihood(self, outputs: Outputs) -> Array:
        walk = results.walk_log_ratio(self._knots, outputs) if self._knots.moving else 0
        return super()._implied_log_likelihood(outputs) + walk

    def _own_radius(self, variables: Mapping[str, Array]) -> Array:
        return np.abs(variables.get("knot_persistence", np.zeros(0))).max(axis=-1, initial=0)

    def _prior_field(self, parameters: dict[str, Any], rng: np.random.Generator) -> Field:
        knots, outputs = self._knots, self._simulated(program.stan_values(self._knots, parameters), parameters, rng)
        if knots.moving:
            first = knots.first_sd * rng.standard_normal((1, knots.moving, knots.axes))
            outputs = results.walked(knots, outputs, first, self._series.times.count - 1, [rng])
        return next(self._fields(outputs, self._series.rows, False, ()))


class MovingKnotDynamicsFit(PropagatorFit[MovingKnotDynamics]):
    """Gives `field()`, `forecast(steps)`, `knots()` and `propagator()`. The summary has the `spectral_radius`."""

    def knots(self, kind: str = "moving") -> pd.DataFrame:
        """Each moving `knot`'s mean position at each time; or, with `kind="fixed"`, the fixed knots.

        `sd` is the root mean square distance of the draws from that position. The knots are exchangeable, so
        each draw's are numbered to match the others'.
        """
        knots = self.model._knots
        if choice(kind, ("moving", "fixed"), "kind of knot") == "fixed":
            return pd.DataFrame({"knot": np.arange(len(knots.fixed)) + 1, **knots.user_columns(knots.fixed)})
        shape = (self._draw_count, self._series.times.count, knots.moving, knots.axes)
        return results.track_table(knots, self._draws("knot").reshape(shape) if knots.moving else np.zeros(shape))

    def _parameters(self) -> dict[str, Array]:
        draws, knots = self._run.draws, self.model._knots
        parameters = {"mean": draws["field_mean"]}
        parameters |= {name: draws[name] for name in ("observation_variance", "process_variance", "process_range")}
        parameters |= {name: draws[name][..., 0] for name in ("persistence", *program.OPTIONAL) if name in draws}
        for name, labels in (("walk_variance", knots.walks), ("drift", knots.drifts)):
            parameters |= {label: draws[name][..., axis] for axis, label in enumerate(labels)}
        return self._with_radius(parameters)

    def _units(self) -> dict[str, str]:
        length, area = self._series.lengths
        walk = {"drift": f"{length} per step", "walk_variance": f"{area} per step"}
        return walk | dict.fromkeys(["process_range", "knot_radius"], length)

    def _dimensions(self) -> Dimensions:
        axes = {"axis": self._series.coordinates.names}
        return {
            "deviation": {"entry": None},
            "walk_variance": axes,
            "drift": axes,
            "knot": {"time_and_knot": None} | axes,
        }

    def _problems(self) -> list[str]:
        problems = super()._problems()
        if self._disputed_share > 0.02:
            problems.append(
                f"The chains disagree about {self._disputed_share:.0%} of the field, since their knots follow "
                "different features. Results mix the chains equally. Try more moving knots, or more draws."
            )
        return problems + self._weak_level()

    def _weak_level(self) -> list[str]:
        """Where the fixed knots hardly change, the mean's spread depends on their variance: a funnel."""
        if not self._has_chains or self._run.notes["prior_only"]:
            return []
        low, middle = np.quantile(self._labelled["process_variance"], [0.025, 0.5])
        mixing = self._convergence.loc["mean"]
        if low >= 0.2 * middle or not (mixing["r_hat"] > MAX_R_HAT or mixing["ess_bulk"] < MIN_ESS):
            return []
        return [
            "'mean' mixes slowly because 'process_variance' may be near zero: the fixed knots then hardly change, and "
            "their heights can stand in for the mean. Raise draws=, or give either a tighter prior."
        ]

    @cached_property
    def _disputed_share(self) -> float:
        """The share of the field where the chains' means vary more than the field does within a chain.

        The knots' own positions cannot be compared, since any knot may play any part.
        """
        chains, seen = len(self._run.draws["field_mean"]), self._series.seen
        if chains < 2 or not self.model._knots.moving or self._edit_problem:
            return 0.0
        moments = self._moments(self._thinned(chains * _CHECKED_DRAWS), seen[:: 1 + len(seen) // _CHECKED_VALUES])
        means, variances = (values.reshape(chains, -1, values.shape[1]) for values in moments[:2])
        within = np.mean(means.var(axis=1) + variances.mean(axis=1), axis=0)
        return float(np.mean(means.mean(axis=1).var(axis=0, ddof=1) > within))

    def _plotters(self) -> Plotters:
        from pystaneco.models.moving_knot_dynamics.plots import knots

        return super()._plotters() | {"knots": lambda fit: knots(self._series, fit.knots(), fit.knots("fixed"))}
