"""A field that drifts and spreads, observed with noise and gaps."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from pystaneco.arrays import Array
from pystaneco.core.priors import Prior, Priors
from pystaneco.core.run import Run
from pystaneco.engine.base import Values
from pystaneco.errors import InputError, warn
from pystaneco.families.fields.kalman import StateSpace
from pystaneco.families.fields.model import FieldModel
from pystaneco.geometry.correlation import extent
from pystaneco.geometry.mesh import Mesh
from pystaneco.inputs.checks import choice, positive, reject_rows, whole_number
from pystaneco.inputs.coordinates import Coords
from pystaneco.inputs.tables import TableLike
from pystaneco.models.advection_diffusion import priors as prior_sets
from pystaneco.models.advection_diffusion.dynamics import SCHEMES, Dynamics, Parameters, variation_label
from pystaneco.models.advection_diffusion.fit import AdvectionDiffusionFit
from pystaneco.models.advection_diffusion.meshing import check_size, choose_mesh, on_plane
from pystaneco.resources import PathLike

_MANY_OBSERVATIONS = 2000


class AdvectionDiffusion(FieldModel[AdvectionDiffusionFit]):
    """Estimates the drift and spread of a field, fills its gaps and forecasts it, by finite elements.

    Args:
        response: A column, or a transform such as "log(count)". It may be missing anywhere.
        data: One row for each observation.
        coords: One column for a line, or two for a plane. A GeoDataFrame needs none.
        time: A column of numbers, dates or ordered labels. Dates give rates per day.
        mesh: A `Mesh` that holds every place, in the units of `coords`. By default, the data's own grid.
        advection: "constant", "varying" in space, or None.
        diffusion: "constant", "varying" in space, or "directional" for one coefficient along each axis.
        scheme: The time step: "crank-nicolson", "implicit", or the source's "explicit".
        substeps: How many of those steps lie between two times.
        conservative: For varying advection, d(alpha u)/dx, so that the field piles up where the flow slows.
            The default, alpha du/dx, carries values along unchanged.
        process_noise: "field" adds it to the field at a rate per unit of time. "published" adds it before the
            mass matrix is inverted, so that its meaning depends on the mesh and the step.
        variation_range: The range of the Gaussian processes of varying coefficients; by default the mesh's extent.
        time_step: A step that divides every gap, where the times are uneven.
        lonlat: Whether `coords` and the mesh are longitude and latitude. Rates are then in kilometres.
        missing: "drop" leaves out rows that lack a time or a coordinate.
    """

    mesh: Mesh
    """The mesh in use, in the units of `coords`."""

    _programs = ("advection_diffusion",)

    def __init__(
        self,
        response: str,
        data: TableLike,
        coords: Coords = None,
        time: str | None = None,
        mesh: Mesh | None = None,
        advection: str | None = "constant",
        diffusion: str = "constant",
        scheme: str = "crank-nicolson",
        substeps: int = 1,
        *,
        conservative: bool = False,
        process_noise: str = "field",
        variation_range: float | None = None,
        time_step: Any = None,
        lonlat: bool | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | None = None,
        extra_data: Values | None = None,
    ) -> None:
        self._read(response, data, coords, time, time_step, lonlat, missing)
        self._arguments |= {
            "mesh": mesh,
            "advection": choice(advection, ("constant", "varying", None), "kind of advection"),
            "diffusion": choice(diffusion, ("constant", "varying", "directional"), "kind of diffusion"),
            "scheme": choice(scheme, SCHEMES, "scheme"),
            "substeps": whole_number(substeps, "substeps"),
            "conservative": bool(choice(conservative, (False, True), "value of conservative=")),
            "process_noise": choice(process_noise, ("field", "published"), "kind of process noise"),
            "variation_range": variation_range,
        }
        self.mesh = self._freeze("mesh", lambda: choose_mesh(mesh, self._places))
        check_size(self.mesh, self._times.count + substeps)
        self._points(self.data)
        self._dynamics = self._make_dynamics()
        reach = extent(self._dynamics.mesh.nodes) if variation_range is None else variation_range
        self._variation_range = self._freeze("variation_range", lambda: positive(reach, "variation_range"))
        # Taking a constant from the data spares the filter's precision, where the dynamics would preserve it.
        self._offset = 0.0 if self._dynamics.conservative else self._centre
        self._scales = prior_sets.Scales.of(self._dynamics, self._y, self._place[self._rows], self._spread)
        # A few parameters and many observations give a nearly normal posterior, which takes longer steps.
        plain = not self._varying and len(self._y) >= _MANY_OBSERVATIONS
        self._nuts_defaults = {"warmup": 50, "target_accept": 0.65} if plain else {"warmup": 80}
        super().__init__(priors, stan_file, extra_data)
        prior_sets.check_variations(self.priors)

    def _make_dynamics(self) -> Dynamics:
        options, axes = self._arguments, self._coordinates.names
        directional = options["diffusion"] == "directional"
        if directional and len(axes) == 1:
            raise InputError('diffusion="directional" needs two coordinates. On a line, use "constant".')
        if np.count_nonzero(self._frame_sizes) < 2:
            warn("The response is observed at one time only, so the priors alone will set the dynamics.")
        return Dynamics(
            mesh=on_plane(self.mesh, self._coordinates),
            advection_labels=[f"advection({axis})" for axis in axes if options["advection"]],
            diffusion_labels=[f"diffusion({axis})" for axis in axes] if directional else ["diffusion"],
            conservative=options["conservative"] and options["advection"] == "varying",
            published_noise=options["process_noise"] == "published",
            theta=SCHEMES[options["scheme"]],
            dt=self._times.dt,
            substeps=options["substeps"],
        )

    @property
    def _varying(self) -> list[str]:
        """The labels of the coefficients that vary in space."""
        labels = self._dynamics.advection_labels + self._dynamics.diffusion_labels
        return [label for label in labels if self._arguments[label.partition("(")[0]] == "varying"]

    # Places stay in the user's coordinates, like the mesh, so that projection moves none across its boundary.

    def _points(self, table: pd.DataFrame) -> Array:
        points = self._coordinates.raw(table)
        if hasattr(self, "mesh"):
            places, place = np.unique(points, axis=0, return_inverse=True)
            outside = ~self.mesh.contains(places)[place.ravel()]
            advice = "Give the model a mesh= that covers it; Mesh.contains finds the points that one holds."
            reject_rows(table, outside, "The place lies outside the mesh", advice)
        return points

    def _locate(self, points: Array) -> Any:
        """The matrix that interpolates from the nodes to the points."""
        around, weights = self.mesh._locate(points)
        starts = np.arange(0, around.size + 1, around.shape[1])
        return sparse.csr_array((weights.ravel(), around.ravel(), starts), (len(points), len(self.mesh.nodes)))

    def _row_positions(self) -> Array:
        return self._coordinates.read(self.data)

    def _rebuild(self, **changes: Any) -> Self:
        """A fold keeps the whole data's mesh, which holds the places left out."""
        return super()._rebuild(**({"mesh": self.mesh} | changes))

    # Stan

    def _default_priors(self) -> dict[str, Prior]:
        return prior_sets.defaults(self._dynamics, self._varying, self._scales, self._centre)

    def _published_priors(self) -> dict[str, Prior]:
        return prior_sets.published(self._dynamics, self._varying)

    def _stan_data(self) -> dict[str, Any]:
        dynamics, mesh = self._dynamics, self._dynamics.mesh
        return {
            "D": mesh._axes,
            "K": len(mesh.nodes),
            "E": len(mesh.cells),
            "nodes": mesh.nodes,
            "cells": mesh.cells + 1,
            **self._stan_observations(),
            "dt": dynamics.dt,
            "substeps": dynamics.substeps,
            "theta": dynamics.theta,
            "published_noise": int(dynamics.published_noise),
            "A": len(dynamics.advection_labels),
            "B": len(dynamics.diffusion_labels),
            "advection_varies": int(self._arguments["advection"] == "varying"),
            "diffusion_varies": int(self._arguments["diffusion"] == "varying"),
            "conservative": int(dynamics.conservative),
            "speed_unit": self._scales.speed,
            "knee": self._scales.knee(self.priors["observation_variance"]),
            **self._stan_priors(),
        }

    def _stan_observations(self) -> dict[str, Any]:
        place, starts = self._place[self._rows], np.cumsum([0, *self._frame_sizes])
        around, weights = self.mesh._locate(self._places)
        frames = np.split(place, starts[1:-1])
        return {
            "T": self._times.count,
            "N": len(place),
            "time_start": starts + 1,
            "y": self._y - self._offset,
            "around": around[place] + 1,
            "weight": weights[place],
            "same_places": int(all(np.array_equal(frame, frames[0]) for frame in frames)),
        }

    def _stan_priors(self) -> dict[str, Any]:
        priors, dynamics = self.priors, self._dynamics
        mean, sd = priors["initial_field"].arguments
        return {
            "prior_advection": np.reshape([priors[label]._stan() for label in dynamics.advection_labels], (-1, 3)),
            "prior_diffusion": [priors[label]._stan() for label in dynamics.diffusion_labels],
            **{f"prior_{label}": priors[label]._stan() for label in prior_sets.NOISE_LABELS},
            **{f"{name}_sd": priors[name].arguments[1] if name in priors else 0.0 for name in prior_sets.VARIATIONS},
            "variation_range": self._variation_range,
            "initial_mean": mean - self._offset,
            "initial_sd": sd,
        }

    def _initial_values(self) -> list[Values]:
        """No drift, and diffusion slow enough for any scheme."""
        dynamics, scales, nodes = self._dynamics, self._scales, len(self.mesh.nodes)
        diffusion = 0.03 * scales.resolution * scales.speed
        still = dict.fromkeys(dynamics.advection_labels, 0) | dict.fromkeys(dynamics.diffusion_labels, diffusion)
        diffusion /= max(1, 2 * dynamics.substeps_for_stability(still) / dynamics.substeps)
        return [
            {
                "scaled_advection": np.zeros(len(dynamics.advection_labels)),
                "log_diffusion": np.full(len(dynamics.diffusion_labels), np.log(diffusion)),
                "soft_observation_variance": 5.0,
                "log_process_variance": np.log(scales.change * scales.process_unit / 2),
                "log_process_range": np.log(scales.extent / 5),
                "log_initial_range": np.log(scales.extent / 5),
                "advection_noise": np.zeros(nodes * sum(label != "diffusion" for label in self._varying)),
                "diffusion_noise": np.zeros(nodes * ("diffusion" in self._varying)),
            }
        ]

    def _make_fit(self, run: Run) -> AdvectionDiffusionFit:
        return AdvectionDiffusionFit(self, run)

    # Simulation

    def simulate(self, parameters: Mapping[str, Any] | None = None, seed: int | None = None) -> pd.DataFrame:
        """The data with responses drawn from the model.

        `parameters` gives values under the summary's labels; the rest are drawn from the prior. It also takes
        values at the mesh's nodes: the `initial_field`, and a varying coefficient's departures, as
        `advection_variation(x)` (added) or `diffusion_variation` (added to the logarithm). The values used are in
        the result's `attrs["parameters"]`. Given values that make the explicit scheme unstable are refused.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            simulated = super().simulate(parameters, seed)
        given, used = [] if parameters is None else list(parameters.keys()), simulated.attrs["parameters"]
        if "initial_field" not in given:
            del used["initial_field"]
        if (needed := self._dynamics.substeps_for_stability(used)) > self._dynamics.substeps:
            more = f"substeps={np.ceil(needed):.0f} or " if np.isfinite(needed) else ""
            problem = f'The explicit step is unstable at these coefficients. Use {more}scheme="crank-nicolson".'
            if any(label.startswith(("advection", "diffusion")) for label in given):
                raise InputError(problem)
            warn(f"{problem} They were drawn from the prior.")
        return simulated

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        priors = self.priors
        values: dict[str, Any] = {label: float(priors[label]._draw(rng)) for label in self._labels}
        for label in self._varying:
            noise = priors[variation_label(label).partition("(")[0]]._draw(rng, len(self.mesh.nodes))
            values[variation_label(label)] = self._dynamics.variation_root(self._variation_range) @ noise
        return values | {"initial_field": None}  # drawn with the field, once `initial_range` is settled

    @property
    def _labels(self) -> list[str]:
        return [*self._dynamics.advection_labels, *self._dynamics.diffusion_labels, *prior_sets.NOISE_LABELS]

    def _prior_field(self, parameters: dict[str, Any], rng: np.random.Generator) -> Array:
        for label, value in parameters.items():
            if value is not None:
                self._check_value(label, np.asarray(value))
        space = self._state_space(parameters)
        if (start := parameters["initial_field"]) is not None:
            start = np.broadcast_to(start - self._offset, len(self.mesh.nodes))
            space = replace(space, initial_mean=start, initial_covariance=0 * space.initial_covariance)
        states = space.simulate(self._times.count, rng)
        around, weights = self.mesh._locate(self._places)
        return self._offset + (states[self._step[:, None], around[self._place]] * weights[self._place]).sum(axis=1)

    def _check_value(self, label: str, value: Array) -> None:
        if label not in self._labels:
            if value.shape not in ((), (len(self.mesh.nodes),)):
                raise InputError(f"{label} needs one value for each of the mesh's {len(self.mesh.nodes)} nodes.")
        elif value.ndim or not np.isfinite(value):
            raise InputError(f"{label} must be one finite number.")
        elif (label.startswith("diffusion") and value < 0) or (label.endswith("range") and value <= 0):
            raise InputError(f"{label} must be positive, not {value}.")

    def _state_space(self, values: Parameters) -> StateSpace:
        """Of the field less `_offset`."""
        mean, sd = self.priors["initial_field"].arguments
        return self._dynamics.state_space(values, mean - self._offset, sd)
