"""The moving-knot model: its options, priors and Stan data."""

from collections.abc import Mapping
from functools import cached_property
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pystaneco.arrays import Array
from pystaneco.core.priors import Prior, Priors, normal
from pystaneco.core.run import Run
from pystaneco.engine.base import Options, Values
from pystaneco.errors import InputError
from pystaneco.families.fields.kalman import StateSpace
from pystaneco.families.fields.propagator import THESIS_VARIANCE, Propagator, PropagatorModel, spectral_radius
from pystaneco.families.fields.smoothed import by_step
from pystaneco.geometry.correlation import distances, extent
from pystaneco.geometry.splines import cluster_knots
from pystaneco.inputs.checks import whole_number
from pystaneco.inputs.coordinates import Coords, warn_if_far
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.limits import require_memory
from pystaneco.models.moving_knot_dynamics.fit import MovingKnotDynamicsFit
from pystaneco.models.moving_knot_dynamics.plates import cardinal_basis, moving_basis
from pystaneco.models.moving_knot_dynamics.tracks import first_tracks
from pystaneco.resources import PathLike

_OPTIONAL = ("knot_variance", "knot_persistence", "knot_radius")
_RADIUS = 0.17
_STRIDE = 0.04
"""The usual radius of a moving knot's plate, and the length of its step, as shares of the region's diagonal."""


class MovingKnotDynamics(PropagatorModel[MovingKnotDynamicsFit]):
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
        time_step: The step of the grid of times. By default, the smallest gap.
        lonlat: Whether `coords` are longitude and latitude, to be projected to kilometres.
        missing: "drop" drops rows that lack a coordinate or time; by default they are an error.
    """

    _programs = ("moving_knot_dynamics",)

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
        time_step: Any = None,
        lonlat: bool | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | None = None,
        extra_data: Values | None = None,
    ) -> None:
        self._read(response, data, coords, time, time_step, lonlat, missing)
        if isinstance(fixed_knots, pd.DataFrame | str | PurePath):
            fixed_knots = as_table(fixed_knots, "fixed_knots")
        self._arguments |= {"fixed_knots": fixed_knots, "moving_knots": moving_knots, "drift": bool(drift)}
        self._arguments |= {"propagator": propagator, "clamped": bool(clamped), "persistent": bool(persistent)}
        self._moving = whole_number(moving_knots, "moving_knots", least=0)
        self._clamped, self._persistent = bool(clamped and self._moving), bool(persistent and self._moving)
        self._axes = self._places.shape[1]
        self._middle, self._extent = (self._places.min(axis=0) + self._places.max(axis=0)) / 2, extent(self._places)
        self._fixed = self._freeze("fixed knots", lambda: self._place_knots(fixed_knots))
        self._element_names = [f"knot {number}" for number in range(1, len(self._fixed) + 1)]
        self._walks = [f"walk_variance({name})" for name in self._coordinates.names if self._moving]
        self._drifts = [f"drift({name})" for name in self._coordinates.names if self._moving and drift]
        self._propagator = Propagator(propagator, ["persistence"], *np.zeros((2, len(self._fixed)), int))
        self._propagator.require_frames(int(np.count_nonzero(self._frame_sizes)))
        self._check_size()
        super().__init__(priors, stan_file, extra_data)

    def _place_knots(self, knots: int | pd.DataFrame) -> Array:
        """The fixed knots, scaled as Stan has them."""
        self._require_spread(self._places, "places")
        if isinstance(knots, pd.DataFrame):
            points = np.unique(self._points(knots), axis=0)
        else:
            points = cluster_knots(self._places, whole_number(knots, "fixed_knots", least=self._axes + 1))
        self._require_spread(points, "fixed knots")
        return self._scaled(points)

    def _require_spread(self, points: Array, what: str) -> None:
        if np.linalg.matrix_rank(points - points[0], rtol=1e-6) < self._axes:
            problem = "lie on one line" if self._axes == 2 else "are all the same"
            raise InputError(f"The {what} {problem}. A transect takes one coordinate, and a surface needs a spread.")

    def _check_size(self) -> None:
        count, size = self._times.count, len(self._fixed) + self._moving
        parameters = self._propagator.deviations + count * self._moving * self._axes
        numbers = (6.0 * size + 30 * self._moving) * len(self.data) + 60.0 * count * size**2 + 10.0 * parameters**2
        require_memory(numbers, "The model", "Use fewer knots or fewer times.")

    def _scaled(self, points: Array) -> Array:
        return (points - self._middle) / self._extent

    def _locate(self, points: Array) -> Array:
        """The scaled points, then their fixed basis."""
        warn_if_far(points, self._places)
        scaled = self._scaled(points)
        return np.hstack([scaled, cardinal_basis(scaled, self._fixed)])

    @property
    def _first_knot_sd(self) -> Array:
        return np.ptp(self._places, axis=0) / self._extent / 2

    def _default_priors(self) -> dict[str, Prior]:
        variance = Prior("exponential", (1 / self._spread**2,))
        priors = {
            "mean": normal(self._centre, 2 * self._spread),
            "observation_variance": variance,
            "process_variance": variance,
            "process_range": Prior("lognormal", (np.log(self._extent / 8), 1)),
            "initial_state": normal(0, 2 * self._spread),
        }
        if self._moving:
            priors["knot_variance"] = Prior("lognormal", (np.log(4 * self._spread**2), 1.5 if self._clamped else 4))
        if self._persistent:
            priors["knot_persistence"] = Prior("beta", (2, 2))
        if self._clamped:
            priors["knot_radius"] = Prior("lognormal", (np.log(_RADIUS * self._extent), 0.5))
        walks = dict.fromkeys(self._walks, Prior("inv_gamma", (4, 3 * (_STRIDE * self._extent) ** 2)))
        drifts = dict.fromkeys(self._drifts, normal(0, _STRIDE * self._extent))
        return priors | walks | drifts | self._propagator.priors()

    def _published_priors(self) -> dict[str, Prior]:
        """The source's priors of its coefficients are left out, since those are not heights."""
        free = {"propagator": normal(0, 10)} if self._propagator.kind == "free" else {}
        return dict.fromkeys(["observation_variance", *self._walks], THESIS_VARIANCE) | free

    def _stan_data(self) -> dict[str, Any]:
        priors = self.priors
        scalars = ("mean", "observation_variance", "process_variance", "process_range")
        return {
            "D": self._axes,
            "P": len(self._places),
            "place": self._scaled(self._places),
            "extent": self._extent,
            "T": self._times.count,
            "frame_size": self._frame_sizes,
            "N": len(self._y),
            "observed_place": self._place[self._rows] + 1,
            "y": self._y,
            "centre": self._centre,
            "spread": self._spread,
            "fixed_knot": self._fixed,
            **self._propagator.stan_data(priors),
            "M": self._moving,
            "clamped": int(self._clamped),
            "persistent": int(self._persistent),
            "drifting": int(bool(self._drifts)),
            "first_knot_sd": self._first_knot_sd,
            **{f"prior_{label}": priors[label]._stan() for label in scalars},
            **{f"prior_{label}": [priors[label]._stan()] if label in priors else [] for label in _OPTIONAL},
            "prior_drift": [priors[label]._stan() for label in self._drifts],
            "prior_walk_variance": [priors[label]._stan() for label in self._walks],
        }

    @cached_property
    def _first_tracks(self) -> Array:
        seen, rows = self._observations, dict(by_step(self._observations.steps))
        columns = np.column_stack([seen.located, (seen.values - self._centre) / self._spread])
        frames = [columns[rows.get(step, slice(0))] for step in range(self._times.count)]
        parts = [(frame[:, : self._axes], frame[:, self._axes : -1], frame[:, -1]) for frame in frames]
        return first_tracks(parts, self._moving, _RADIUS, _STRIDE)

    def _initial_values(self) -> list[Values]:
        start = {
            "field_mean": self._centre,
            "observation_variance": self._spread**2 / 4,
            "process_variance": self._spread**2 / 4,
            "process_range": self._extent / 8,
            "knot_variance": [4 * self._spread**2] * bool(self._moving),
            "knot_persistence": [0.7] * self._persistent,
            "knot_radius": [_RADIUS * self._extent] * self._clamped,
            "walk_variance": [(_STRIDE * self._extent) ** 2] * len(self._walks),
            "drift": np.zeros(len(self._drifts)),
            "knot": self._first_tracks.reshape(-1, self._axes),
        }
        return [start | self._propagator.initial_values()]

    def _run(self, options: Options) -> Run:
        self._require_variation(options)
        return super()._run(options)

    def _make_fit(self, run: Run) -> MovingKnotDynamicsFit:
        return MovingKnotDynamicsFit(self, run)

    def _state_space(self, values: Mapping[str, Any]) -> StateSpace:
        """The heights at the fixed knots and then at the moving ones, at these labelled values and `deviation`."""
        mean, sd = self.priors["initial_state"].arguments
        apart, size = self._extent * distances(self._fixed, self._fixed), len(self._fixed)
        own, kept = values.get("knot_variance", 0) * np.eye(self._moving), values.get("knot_persistence", 0)
        return StateSpace(
            block_diag(self._propagator.matrix(values), kept * np.eye(self._moving)),
            block_diag(values["process_variance"] * np.exp(-apart / values["process_range"]), (1 - kept**2) * own),
            np.repeat([mean, 0], [size, self._moving]),
            block_diag(sd**2 * np.eye(size), own),
        )

    def _basis(self, values: Mapping[str, Any], knots: Array, located: Array) -> Array:
        """The fixed and moving bases of `located`, with the moving knots at these scaled positions."""
        radius = values["knot_radius"] / self._extent if self._clamped else None
        return np.hstack([located[:, self._axes :], moving_basis(located[:, : self._axes], knots, radius)])

    def _walk(self, values: Mapping[str, Any], start: Array, steps: int, rng: np.random.Generator) -> Array:
        """The scaled positions (step, knot, axis) of knots that walk on from `start`."""
        drift, strides = (
            [values[label] for label in self._drifts],
            np.sqrt([values[label] for label in self._walks] or 0),
        )
        return start + np.cumsum(rng.normal(drift or 0, strides, (steps, *start.shape)), axis=0) / self._extent

    def _prior_field(self, parameters: dict[str, Any], rng: np.random.Generator) -> Array:
        for label in {"process_range", "knot_radius"} & set(parameters):
            if parameters[label] <= 0:
                raise InputError(f"{label} must be above zero, not {parameters[label]!r}.")
        if abs(parameters.get("knot_persistence", 0)) > 1:
            raise InputError("knot_persistence must lie between -1 and 1.")
        space, count = self._state_space(parameters), self._times.count
        parameters["spectral_radius"] = spectral_radius(space.propagator)
        first = self._first_knot_sd * rng.standard_normal((self._moving, self._axes))
        knots = np.concatenate([first[None], self._walk(parameters, first, count - 1, rng)])
        states, field = space.simulate(count, rng), np.empty(len(self.data))
        for step, rows in by_step(self._step):
            field[rows] = self._basis(parameters, knots[step], self._located[rows]) @ states[step]
        return parameters["mean"] + field
