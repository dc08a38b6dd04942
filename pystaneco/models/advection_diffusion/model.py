"""A field that drifts and spreads, observed with noise and gaps."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.fit import Dimensions, Plotters
from pystaneco.core.outputs import Outputs
from pystaneco.core.priors import Prior, Priors, draw_prior
from pystaneco.core.run import Run
from pystaneco.core.summaries import labelled, summarise_draws
from pystaneco.engine.approximation import Approximation, Normal
from pystaneco.engine.base import Engine, Options, Values
from pystaneco.engine.mode import find_mode
from pystaneco.engine.skewed import skewed
from pystaneco.errors import InputError, warn
from pystaneco.families.fields.model import FieldFit, FieldModel
from pystaneco.families.fields.series import Rows, read_series
from pystaneco.families.fields.smoothed import Field
from pystaneco.geometry.correlation import extent
from pystaneco.geometry.mesh import Mesh
from pystaneco.inputs.checks import choice, positive, reject_rows, whole_number
from pystaneco.inputs.coordinates import Coords
from pystaneco.inputs.rules import first_rules
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.advection_diffusion import priors as prior_sets
from pystaneco.models.advection_diffusion import program, results
from pystaneco.models.advection_diffusion.data import (
    NOISE_LABELS,
    SCHEMES,
    Problem,
    check_mesh,
    check_size,
    default_mesh,
    on_plane,
)
from pystaneco.models.advection_diffusion.flow import find_flow, flow_substeps
from pystaneco.models.advection_diffusion.forcing import Inflow, Sources
from pystaneco.resources import PathLike

if TYPE_CHECKING:
    from plotnine import ggplot

_MANY_OBSERVATIONS = 2000
_CHEAP_NODES = 30
_CHECKED_DRAWS = 200


class AdvectionDiffusion(FieldModel["AdvectionDiffusionFit"]):
    """Estimates the drift and spread of a field, fills its gaps and forecasts it, by finite elements.

    Args:
        response: A column, or a transform such as "log(count)". It may be missing anywhere.
        data: One row for each observation.
        coords: One column for a line, or two for a plane. A GeoDataFrame needs none.
        time: A column of numbers, dates or ordered labels. Dates give rates per day.
        mesh: A `Mesh` that holds every place, in the units of `coords`. By default the data's own grid, which
            on a river is made as fine as the flow needs.
        advection: "constant", "varying" in space, or None.
        diffusion: "constant", "varying" in space, or "directional" for one coefficient along each axis.
        scheme: The time step: "crank-nicolson", "implicit", or the source's "explicit".
        substeps: How many of those steps lie between two times. By default 1, or on a river as many as it needs.
        inflow: On a line, the value at the upstream end: a table with the time and response columns, linear between
            its rows, and with the coordinate if that is known; or "estimated", as a random walk.
        decay: "constant" for a first-order loss toward zero, or None.
        sources: A table of points: the coordinates, and any of `name`, `strength` (estimated where missing),
            `start` and `end`. A strength is the response times length, or area, in a unit of time.
        shores: "open" lets the drift carry the field across the boundary, and "closed" lets nothing cross it.
        conservative: For varying advection, d(alpha u)/dx, so that the field piles up where the flow slows.
            The default, alpha du/dx, carries values along unchanged.
        process_noise: "field" adds it to the field at a rate per unit of time. "published" adds it before the
            mass matrix is inverted, so that its meaning depends on the mesh and the step.
        variation_range: The range of the Gaussian processes of varying coefficients; by default the mesh's extent.
        time_step: A step that divides every gap, where the times are uneven.
        snap: Whether to move each time to the nearest step.
        lonlat: Whether `coords` and the mesh are longitude and latitude. Rates are then in kilometres.
        missing: "drop" leaves out rows that lack a time or a coordinate.
    """

    mesh: Mesh
    """The mesh in use, in the units of `coords`."""

    _programs = ("advection_diffusion",)
    _working = ("source", "first_mean")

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
        substeps: int | None = None,
        *,
        inflow: TableLike | None = None,
        decay: str | None = None,
        sources: TableLike | None = None,
        shores: str = "open",
        conservative: bool = False,
        process_noise: str = "field",
        variation_range: float | None = None,
        time_step: Any = None,
        snap: bool = False,
        lonlat: bool | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | None = None,
        extra_data: Values | None = None,
    ) -> None:
        series, self._arguments = read_series(
            response, data, coords, time, time_step, snap, lonlat, missing, self._freeze
        )
        self._series, self.data = series, series.data
        estimated = isinstance(inflow, str) and inflow.isalpha() and choice(inflow, ["estimated"], "kind of inflow")
        self._arguments |= {
            "mesh": mesh,
            "advection": choice(advection, ("constant", "varying", None), "kind of advection"),
            "diffusion": choice(diffusion, ("constant", "varying", "directional"), "kind of diffusion"),
            "scheme": choice(scheme, SCHEMES, "scheme"),
            "substeps": None if substeps is None else whole_number(substeps, "substeps"),
            "inflow": inflow if inflow is None or estimated else as_table(inflow, "inflow"),
            "decay": choice(decay, ("constant", None), "kind of decay"),
            "sources": None if sources is None else as_table(sources, "sources"),
            "shores": choice(shores, ("open", "closed"), "kind of shore"),
            "conservative": bool(choice(conservative, (False, True), "value of conservative=")),
            "process_noise": choice(process_noise, ("field", "published"), "kind of process noise"),
            "variation_range": variation_range,
        }
        check_mesh(mesh, series.places)
        on_line, has_inlet = series.places.shape[1] == 1, inflow is not None
        if has_inlet and not on_line:
            raise InputError("inflow= needs one coordinate, the distance along the river. On a plane, use sources=.")
        given = Inflow.read(self._arguments["inflow"], series) if has_inlet and not estimated else None
        points = Sources() if sources is None else Sources.read(self._arguments["sources"], series)
        plain_river = on_line and advection and shores == "open" and process_noise == "field" and not first_rules()
        sought = has_inlet or (plain_river and scheme != "explicit")
        flow = self._freeze("flow", lambda: find_flow(series, given, has_inlet, mesh) if sought else None)
        self.mesh = self._freeze("mesh", lambda: mesh or default_mesh(series, flow, points))
        needed = flow_substeps(flow, self.mesh, series.times.dt, len(series.y), scheme == "explicit") if flow else 1
        substeps = self._freeze("substeps", lambda: int(substeps or needed))
        check_size(self.mesh, series.times.count + substeps)
        if sources is not None:
            self._check_places(self._arguments["sources"], points.points)
        self._check_places(self.data, series.points(self.data))
        if diffusion == "directional" and series.places.shape[1] == 1:
            raise InputError('diffusion="directional" needs two coordinates. On a line, use "constant".')
        if np.count_nonzero(series.frame_sizes) < 2:
            warn("The response is observed at one time only, so the priors alone will set the dynamics.")
        reach = extent(on_plane(self.mesh, series).nodes) if variation_range is None else variation_range
        reach = self._freeze("variation_range", lambda: positive(reach, "variation_range"))
        piling, published = bool(conservative) and advection == "varying", process_noise == "published"
        self._problem = Problem(
            series,
            self.mesh,
            advection,
            diffusion,
            piling,
            published,
            SCHEMES[scheme],
            substeps,
            reach,
            shores == "closed",
            bool(decay),
            flow,
            has_inlet,
            given,
            points,
        )
        self._scales = prior_sets.Scales.of(self._problem)
        # A few parameters and many observations give a nearly normal posterior, which takes longer steps.
        plain = not self._problem.varying and len(series.y) >= _MANY_OBSERVATIONS
        self._nuts_defaults = {"warmup": 50, "target_accept": 0.65} if plain else {"warmup": 80}
        super().__init__(priors, stan_file, extra_data)
        prior_sets.check_variations(self.priors)
        if (
            has_inlet or decay or sources is not None or shores == "closed"
        ) and "input_load" not in self._program.declared("data"):
            raise InputError(
                "This stan_file was exported before there were inflow=, decay=, sources= and shores=, so export the "
                "program again, and repeat the edit."
            )

    def _check_places(self, table: pd.DataFrame, points: Array) -> None:
        places, place = np.unique(points, axis=0, return_inverse=True)
        advice = "Give the model a mesh= that covers it; Mesh.contains finds the points that one holds."
        reject_rows(table, ~self.mesh.contains(places)[place.ravel()], "The place lies outside the mesh", advice)

    def _rebuild(self, **changes: Any) -> Self:
        """A fold keeps the whole data's mesh, which holds the places left out, with its substeps and its inlet."""
        kept: dict[str, Any] = {"mesh": self.mesh, "substeps": self._problem.substeps}
        if self._problem.inflow and self._problem.flow:
            kept["inflow"] = self._arguments["inflow"].assign(
                **{self._series.coordinates.names[0]: self._problem.flow.inlet}
            )
        return super()._rebuild(**(kept | changes))

    def _default_priors(self) -> dict[str, Prior]:
        return prior_sets.defaults(self._problem, self._scales)

    def _published_priors(self) -> dict[str, Prior]:
        return prior_sets.published(self._problem)

    def _stan_data(self) -> dict[str, Any]:
        return program.stan_data(self._problem, self._scales, self.priors) | self._extra_columns()

    def _initial_values(self) -> list[Values]:
        return program.starts(self._problem, self._scales)

    def _approximate(self, engine: Engine, options: Options) -> Approximation:
        """Each search of a large mesh is dear, so only a drift that starts higher than none is followed up."""
        if not options.prior_only:
            program.require_noise(self.stan_data, self.priors["observation_variance"])
        starts = np.array([engine.unconstrain(values) for values in self._initial_values()])
        if self._problem.nodes > _CHEAP_NODES and len(self._series.places) > _CHEAP_NODES:
            starts = starts[np.unique([0, np.argmax(engine.gradients(starts)[0])])]
        normal = Normal.at(engine, find_mode(engine, list(starts)))
        # With few data the tails are long, and either sampler does better if it knows them.
        return skewed(engine, normal) if len(self._series.y) < _MANY_OBSERVATIONS else normal

    def _make_fit(self, run: Run) -> "AdvectionDiffusionFit":
        return AdvectionDiffusionFit(self, run)

    def _fields(self, outputs: Outputs, wanted: Rows, given: bool, rngs: Sequence[Any]) -> Iterator[Field]:
        return results.fields(self._problem, outputs, wanted, given)

    def simulate(self, parameters: Mapping[str, Any] | None = None, seed: int | None = None) -> pd.DataFrame:
        """The data with responses drawn from the model.

        `parameters` gives values under the summary's labels; the rest are drawn from the prior. It also takes
        values at the mesh's nodes: the `initial_field`, and a varying coefficient's departures, as
        `advection_variation(x)` (added) or `diffusion_variation` (added to the logarithm). The values used are in
        the result's `attrs["parameters"]`. Given values that make the explicit scheme unstable are refused.
        """
        given = [] if parameters is None else list(parameters.keys())
        with np.errstate(over="ignore", invalid="ignore"):
            simulated = super().simulate(parameters, seed)
        used = simulated.attrs["parameters"]
        if self._problem.theta == 0:
            outputs = self._simulated(dict(used), np.random.default_rng(0))
            if (needed := results.substeps_for_stability(self._problem, outputs)[0]) > self._problem.substeps:
                more = f"substeps={np.ceil(needed):.0f} or " if needed < 1e6 else ""
                problem = f'The explicit step is unstable at these coefficients. Use {more}scheme="crank-nicolson".'
                if any(label.startswith(("advection", "diffusion")) for label in given):
                    raise InputError(problem)
                warn(f"{problem} They were drawn from the prior.")
        if "initial_field" not in given:
            del used["initial_field"]
        return simulated

    @cached_property
    def _variation_basis(self) -> Array:
        if not self._problem.varying:
            return np.zeros((self._problem.nodes,) * 2)
        outputs = self._simulator(self._initial_values()[0], {}, np.random.default_rng(0))
        return outputs(["variation_basis"], outputs=2)["variation_basis"][0]

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        priors = self.priors
        values: dict[str, Any] = {label: float(draw_prior(priors[label], rng)) for label in self._problem.labels}
        for label in self._problem.varying.values():
            values[label] = self._variation_basis @ draw_prior(
                priors[label.partition("(")[0]], rng, self._problem.nodes
            )
        return values | {"initial_field": None}  # drawn with the field, once `initial_range` is settled

    def _simulated(self, parameters: dict[str, Any], rng: np.random.Generator) -> Outputs:
        values = program.stan_values(self._problem, self.stan_data, parameters, self._variation_basis)
        return self._simulator(values, parameters, rng)

    def _prior_field(self, parameters: dict[str, Any], rng: np.random.Generator) -> Field:
        outputs = self._simulated(parameters, rng)
        return next(results.fields(self._problem, outputs, self._series.rows, False, parameters["initial_field"]))


class AdvectionDiffusionFit(FieldFit[AdvectionDiffusion]):
    """Rates are in the units of `coords` and `time`. For a varying coefficient, the summary has its average."""

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Advection and diffusion at each node of the mesh.

        A long table: `coefficient` (the summary's label), coordinates, `estimate`, `sd`, `lower` and `upper`.
        """
        nodes = pd.DataFrame(self.model.mesh.nodes, columns=list(self._series.coordinates.names))
        tables = {
            label: nodes.join(summarise_draws(draws.reshape(self._draw_count, -1), level))
            for label, draws in results.at_nodes(self.model._problem, self._run.draws).items()
        }
        return pd.concat(tables, names=["coefficient"]).reset_index(level=0).reset_index(drop=True)

    def _parameters(self) -> dict[str, Array]:
        draws, problem = self._run.draws, self.model._problem
        advection = labelled(problem.advection_labels, draws["advection"]) if problem.advection else {}
        diffusion = labelled(problem.diffusion_labels, draws["diffusion"])
        optional = {
            label: draws[name][..., i] for name, labels in problem.optional.items() for i, label in enumerate(labels)
        }
        return advection | diffusion | optional | {label: draws[label] for label in NOISE_LABELS}

    def _units(self) -> dict[str, str]:
        return self.model._problem.units

    def _dimensions(self) -> Dimensions:
        axes = list(self._series.coordinates.names)
        directions = axes if len(self.model._problem.diffusion_labels) > 1 else ["all"]
        return {
            "advection": {"axis": axes},
            "scaled_advection": {"axis": axes},
            "diffusion": {"direction": directions},
            "log_diffusion": {"direction": directions},
            "advection_variation": {"node": None, "axis": axes},
            "diffusion_variation": {"node": None},
            "diffusion_noise": {"node": None},
            "advection_noise": {"node_by_axis": None},
            **{
                name: {"source_name": self.model._problem.sources.labels}
                for name in ("source_strength", "scaled_source")
            },
        }

    def _problems(self) -> list[str]:
        problem, notes = self.model._problem, self._run.notes
        if "step_problems" not in notes:
            outputs = self._outputs(self._thinned(_CHECKED_DRAWS))
            unstable = results.instability(problem, results.substeps_for_stability(problem, outputs))
            notes["step_problems"] = unstable + results.long_steps(problem, self._labelled)
            if not notes["prior_only"]:
                notes["step_problems"] += results.numerical_diffusion(problem, self._labelled)
                notes["step_problems"] += results.uphill(problem, self._labelled) + self._misfit()
        return notes["step_problems"] + (results.unmixed_curves(problem, self._run.draws) if self._has_chains else [])

    def _misfit(self) -> list[str]:
        """Judged at the draw that lies nearest the middle of the posterior."""
        if self._edit_problem:
            return []
        problem = self.model._problem
        ranks = pd.DataFrame({label: self._labelled[label].ravel() for label in problem.labels}).rank(pct=True)
        outputs = self._outputs(np.array([((ranks - 0.5) ** 2).sum(axis=1).argmin()]))
        return results.misfit(
            problem, next(results.fields(problem, outputs, self._series.seen, True)).one_step_residuals()
        )

    def _remarks(self) -> list[str]:
        flow, inflow = self.model._problem.flow, self.model._problem.inflow
        if not (flow and inflow and inflow.place is None):
            return super()._remarks()
        axis = self._series.coordinates.names[0]
        guessed = f"The inflow is taken to be at {axis} = {flow.inlet:g}. If it is not, give inflow= a column {axis!r}."
        return [guessed, *super()._remarks()]

    def _plotters(self) -> Plotters:
        from pystaneco.models.advection_diffusion import plots

        def coefficients(fit: Self, level: float = 0.95, truth: Mapping[str, Any] | None = None) -> "ggplot":
            """On a line, `truth` adds known values by label: a number, or one for each node."""
            return plots.coefficients(fit.model._problem, fit.coefficients(level), level, truth)

        def breakthrough(fit: Self, places: Sequence[float] | None = None, level: float = 0.95) -> "ggplot":
            """The field over time at `places`, or at a spread of the stations, with the data."""
            series = fit._series
            chosen = plots.stations(fit.model._problem, places)
            steps, place = np.indices((series.times.count, len(chosen))).reshape(2, -1)
            rows = Rows(steps, place, chosen[:, None])
            return plots.breakthrough(fit.model._problem, rows, self._summarise(rows, "mean", level), level)

        every = super()._plotters() | {"coefficients": coefficients, "mesh": lambda fit: plots.mesh(fit.model._problem)}
        if self._series.places.shape[1] == 2:
            return every
        curves: Plotters = {"breakthrough": breakthrough}
        return curves | every if self.model._problem.flow else every | curves
