"""Any Stan program as a model, and its fit."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import pandas as pd

from pystaneco.arrays import Array, chunks
from pystaneco.core import guard
from pystaneco.core.added import added_values
from pystaneco.core.diagnostics import convergence, shortfall
from pystaneco.core.extra_data import LEVELS, read_extra_data
from pystaneco.core.fit import Dimensions, Fit, Plotters
from pystaneco.core.model import Model, resolve_seed
from pystaneco.core.nuts import COLD_ITERATIONS
from pystaneco.core.outputs import Outputs
from pystaneco.core.priors import Prior
from pystaneco.core.run import Run
from pystaneco.core.summaries import by_response, quantile_residuals, summarise_draws, tails
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import Engine, Options, Values
from pystaneco.engine.choose import check_program, open_quickest
from pystaneco.engine.program import Program, export
from pystaneco.errors import EngineError, FitWarning, InputError, warn
from pystaneco.geometry.mesh import Mesh
from pystaneco.inputs.checks import choice, complete_rows, names
from pystaneco.inputs.coordinates import Coords, coordinate_columns, has_geometry, warn_if_far, with_geometry
from pystaneco.inputs.formulas import Design, formula_columns, split_formula
from pystaneco.inputs.neighbours import read_neighbours
from pystaneco.inputs.rasters import raster_of
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.stan_model import results
from pystaneco.models.stan_model.data import Groupings, Layout, Responses, grouping_columns, is_design, is_groupings
from pystaneco.models.stan_model.inputs import Inputs
from pystaneco.models.stan_model.outputs import RowOutputs
from pystaneco.models.stan_model.plain import is_plain
from pystaneco.models.stan_model.program import (
    NEW,
    OUTPUTS,
    check_output_sizes,
    filled_columns,
    row_name,
    row_variables,
)
from pystaneco.models.stan_model.start import warm_start
from pystaneco.resources import PathLike

_USED_DRAWS = 1000
_RESIDUAL_REPLICATES = 500
_CAREFUL_ACCEPT = 0.95
_OUTPUT_OF = {"observation": "y_rep", "mean": "y_mean"}


class StanModel(Model["StanModelFit"]):
    """Any Stan program, with its data block filled by name from a formula and a table.

    The results come from the program's `log_lik`, `y_rep` and `y_mean`. The manual's page on StanModel lists the names
    that a program may declare.

    Args:
        formula: Such as `"count ~ depth + C(year)"`. The left fills `y`, and the right fills `X` as it is written.
        data: A DataFrame, a GeoDataFrame or a file's path. Rows with no response are kept for prediction.
        stan_file: The program. `plain_stan` gives one to start from.
        coords: One or two coordinate columns. A GeoDataFrame needs none.
        time: The column of times, which are counted in even steps.
        mesh: A `Mesh` in the units of `coords`.
        graph: Which areas are neighbours: "queen", "rook", "voronoi", a distance, or a table of neighbours' labels.
        knots: The number of knots to spread over the places, or their positions.
        ordinal: True; the names of the ordinal responses; or their levels from lowest to highest, or those by name.
        extra_data: By a name in the data block: a value, the name of a column, or a design such as `"~ wind"`.
        start: Values of some parameters, by their names in Stan, to search for the mode from.
        cell: The column of the labels that a table of neighbours uses. By default they are the data's index.
        time_step: The length of a step, if it is not the smallest gap. `snap` moves times to the nearest step.
        lonlat: Whether `coords` are longitude and latitude, to be projected to kilometres.
        missing: "drop" drops rows that lack anything but the response.
    """

    responses: list[str]
    """The names of the responses, in the order of the columns of `y`."""

    _programs = ()
    _nuts_defaults = MappingProxyType({"target_accept": 0.85})

    def __init__(
        self,
        formula: str,
        data: TableLike,
        stan_file: PathLike,
        coords: Coords = None,
        time: str | None = None,
        mesh: Mesh | None = None,
        graph: Any = None,
        knots: Any = None,
        ordinal: Any = None,
        extra_data: Values | None = None,
        *,
        start: Values | None = None,
        cell: str | None = None,
        time_step: Any = None,
        snap: bool = False,
        lonlat: bool | None = None,
        missing: str = "error",
    ) -> None:
        if not isinstance(extra_data, Mapping | None) or not isinstance(start, Mapping | None):
            raise InputError('extra_data= and start= take values by their names in Stan, like {"sigma": 1}.')
        program = stan_file if isinstance(stan_file, Program) else Program.read(stan_file)
        if not isinstance(stan_file, Program):  # loading a fit runs nothing
            check_program(program)
        check_output_sizes(program)
        for name in start or {}:
            choice(name, program.declared("parameters"), "parameter in start=:")
        options = {
            "coords": names(coords) or None,
            "time": time,
            "mesh": mesh,
            "graph": None if graph is None else read_neighbours(graph),
            "knots": knots,
            "cell": cell,
            "time_step": time_step,
            "snap": snap,
            "lonlat": lonlat,
        }
        table = as_table(data)
        responses, terms = split_formula(formula)
        formulas = {"X": terms} | {name: value for name, value in (extra_data or {}).items() if is_design(value)}
        groupings = {
            name: names(value)
            for name, value in (extra_data or {}).items()
            if name not in formulas
            and (is_groupings(value) or (isinstance(value, str) and f"{name}_columns" in program.declared("data")))
        }
        given = {name: value for name, value in (extra_data or {}).items() if name not in formulas | groupings}
        if formula_columns(terms) and "X" not in program.declared("data"):
            raise InputError(
                f"{program.name}.stan declares no X, so the terms {terms!r} would be left out. Declare `int P;` and "
                "`matrix[N, P] X;`, or write the formula with `~ 1`: a column that is declared by its name is filled."
            )
        located = bool(coords) or has_geometry(table) or bool((raster_of(table) or {}).get("xy"))
        columns = (
            filled_columns(program, table, {*formulas, *groupings, *given}, options | {"coords": located or None})
            | given
        )
        needed = [column for text in formulas.values() for column in formula_columns(text.strip().lstrip("~"))]
        needed += [*names(time), *(coordinate_columns(table, coords) if located else ())]
        needed += [column for column in columns.values() if isinstance(column, str) and column in table]
        needed += [c for listed in groupings.values() for name in listed for c in grouping_columns(name, table)]
        self.data = complete_rows(table, needed, missing)
        self._arguments = {"formula": formula, "data": self.data, "ordinal": ordinal, "start": start} | options
        super().__init__(None, program, None)
        self._extra, tables = read_extra_data(columns, program, {"data": self.data}, self._freeze, by_index=False)
        self.data = self._arguments["data"] = tables["data"]
        self._given_extra = {name: self._extra.given.get(name, value) for name, value in (extra_data or {}).items()}
        self._inputs = Inputs(
            program,
            self.data,
            Responses(responses, self.data, ordinal, self._freeze),
            {name: Design(text, self.data) for name, text in formulas.items()}
            | {name: Groupings(listed, self.data) for name, listed in groupings.items()},
            Layout(self.data, located, options, self._freeze),
            self._extra,
        )
        self.responses = self._inputs.responses.names
        self._inputs.for_sampling  # noqa: B018 (a declaration that does not suit is an error now, not at the fit)

    def export_stan(self, folder: PathLike) -> Any:
        """Write the program, with its functions inlined, into `folder`. An edited copy is never overwritten."""
        return export(self._program, folder)

    @property
    def stan_data(self) -> dict[str, Any]:
        """The input to the Stan program."""
        return dict(self._inputs.for_sampling)

    def simulate(self, parameters: Mapping[str, Any] | None = None, seed: int | None = None) -> pd.DataFrame:
        """The data with responses drawn from the program's `y_rep`.

        `parameters` gives values by their names in Stan, or by the summary's labels. The rest are drawn from the
        prior, which is the program with no rows. The values used are in the result's `attrs["parameters"]`.
        """
        if reason := self._unfollowed():
            warn(f"simulate() may be wrong. {self._explain(reason)}", FitWarning)
        rng = np.random.default_rng(resolve_seed(seed))
        values = self._parameter_values(dict(parameters if parameters is not None else {}), rng)
        simulated = self._simulate(values, rng)
        simulated.attrs["parameters"] = {name: np.asarray(value).tolist() for name, value in values.items()}
        return simulated

    def _parameter_values(self, given: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
        declared = self._program.declared("parameters")
        for label in given:
            choice(str(label).partition("[")[0], declared, "parameter")
        complete = {str(label).partition("[")[0] for label in given} == set(declared)
        with open_quickest(self._program, self.stan_data if complete else self._prior_data()) as engine:
            labels = partial(results.element_labels, self._inputs)
            return added_values(engine, self._initial_values()[0], declared, {}, given, rng, labels)

    def _prior_data(self) -> dict[str, Any]:
        """The data that leave the likelihood out: the program's own switch, or else no rows."""
        if "prior_only" in self._program.declared("data"):
            return self.stan_data | {"prior_only": 1}
        with contextlib.suppress(InputError, EngineError):
            empty = self._inputs.fitting(self.data.iloc[:0])
            with open_quickest(self._program, empty) as prior, open_quickest(self._program, self.stan_data) as whole:
                if prior.size == whole.size and np.isfinite(prior.densities(prior.unconstrain({})[None])).all():
                    return empty
        raise InputError(
            f"{self._program.name}.stan does not run with no rows, so its prior is not known apart from its data. "
            "Declare `int prior_only;` and put the likelihood under `if (!prior_only)`, or give every parameter."
        )

    @property
    def _folds(self) -> tuple[str, ...]:  # type: ignore[override]
        layout = self._inputs.layout
        return ("random", *["spatial"] * bool(layout.coordinates), *["future"] * bool(layout.times))

    @property
    def _working(self) -> tuple[str, ...]:  # type: ignore[override]
        """The outputs are computed again when a result needs them."""
        computed = self._program.declared("transformed parameters", "generated quantities")
        by_row = [*OUTPUTS, *row_variables(self._program)]
        return tuple(name for name in computed if row_name(name) in by_row)

    @cached_property
    def _edited(self) -> bool:
        return not is_plain(self._program)

    @property
    def _added(self) -> list[str]:
        return []

    @property
    def _output_program(self) -> Program:
        return self._program

    def _default_priors(self) -> dict[str, Prior]:
        return {}

    _published_priors = _default_priors

    def _stan_data(self) -> dict[str, Any]:
        return self.stan_data

    def _initial_values(self) -> list[Values]:
        return [self._arguments["start"] or {}]

    def _approximate(self, engine: Engine, options: Options) -> Approximation | None:
        start = engine.unconstrain(self._initial_values()[0])
        if options.method == "nuts" and options.engine == "cmdstan":  # it starts a process for each gradient
            with contextlib.suppress(EngineError), self._open(replace(options, engine="embedded")) as quick:
                return warm_start(quick, self._program, start, options)
        return warm_start(engine, self._program, start, options)

    def _run(self, options: Options) -> Run:
        """Chains that fail from a warm start run again, with Stan's own adaptation and shorter steps."""
        options = replace(options, left_out=self._working)
        run = super()._run(options)
        if options.method != "nuts" or not run.notes.get("warm_start") or options.patient or not options.most_draws:
            return run
        if not run.stats["diverging"].any() and shortfall(convergence(self._label(run.draws), tails=False)) <= 1:
            return run
        careful = max(options.target_accept, _CAREFUL_ACCEPT)
        run = super()._run(replace(options, warmup=COLD_ITERATIONS, target_accept=careful, importance=False))
        run.remark("The first chains had not converged, so they ran again with a longer warm-up and shorter steps.")
        return run

    def _make_fit(self, run: Run) -> "StanModelFit":
        return StanModelFit(self, run)

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        return self._parameter_values({}, rng)

    def _simulate(self, parameters: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        draws = {name: np.asarray(value, dtype=float)[None] for name, value in parameters.items()}
        values = _replicates(RowOutputs(self._inputs, self._outputs(draws)), "simulate()", rng)[0]
        return self._inputs.responses.write(self.data, values)

    def _responses(self, table: pd.DataFrame) -> pd.DataFrame:
        return self._inputs.responses.read(table)

    def _implied_log_likelihood(self, outputs: Outputs) -> Array:
        return RowOutputs(self._inputs, outputs).fitted("log_lik", "The likelihood").sum(axis=1)

    def _unfollowed(self, draws: Mapping[str, Array] | None = None) -> str | None:
        if not self._edited:
            return None
        near = guard.checked_draws(self._program, self.stan_data, self._initial_values()[0], draws or {})
        return RowOutputs(self._inputs, self._outputs(near)).unfollowed()

    def _explain(self, reason: str) -> str:
        return (
            f"The outputs of {self._program.name}.stan do not describe the model that it fits: {reason}. The summary "
            "holds, but predictions and scores may not. Make each change in the model block and in the outputs alike."
        )

    def _row_positions(self) -> Array:
        coordinates = self._inputs.layout.coordinates
        return coordinates.read(self.data) if coordinates else super()._row_positions()

    def _row_times(self) -> Array:
        times = self._inputs.layout.times
        return times.steps(self.data) if times else super()._row_times()

    def _train_on(self, rows: Array) -> Self:
        """The other rows stay without their responses, so that their places, times and labels keep their numbers."""
        hidden = {column: self.data[column].where(rows) for column in self._inputs.responses.columns}
        hidden = {name: column for name, column in hidden.items() if name not in self._extra.columns()}
        kept = {name: self._frozen[name] for name in (LEVELS, "classes") if name in self._frozen}
        return self._restore(self._all_arguments() | {"data": self.data.assign(**hidden)}, kept)

    def _all_arguments(self) -> dict[str, Any]:
        return self._arguments | {"stan_file": self._program, "extra_data": self._given_extra}

    def _settings(self) -> dict[str, Any]:
        shown = {name: value for name, value in super()._settings().items() if value is not False}
        return shown | {"stan_file": f"{self._program.name}.stan"}


def _replicates(outputs: RowOutputs, purpose: str, rng: np.random.Generator) -> Array:
    """`y_rep` for every row of the data. Where only the fitted rows can have one, the others have NaN."""
    inputs = outputs.inputs
    seen = inputs.responses.read(inputs.table).notna().any(axis=1).to_numpy()
    declared = inputs.program.declared()
    if "y_rep" not in declared and "y_rep" + NEW in declared:
        return outputs.new(["y_rep"], purpose, inputs.table, rng)["y_rep"]
    values = np.full((outputs.outputs.count, len(seen), len(inputs.responses.names)), np.nan)
    values[:, seen] = outputs.fitted("y_rep", purpose, rng)
    if not seen.all() and outputs.has("y_rep") and not outputs.obstacle_to("y_rep"):
        values[:, ~seen] = outputs.new(["y_rep"], purpose, inputs.table[~seen], rng)["y_rep"]
    return values


class StanModelFit(Fit[StanModel]):
    """The results that a program's `log_lik`, `y_rep` and `y_mean` give. An ordinal response counts from 1 in them."""

    def predict(self, new: TableLike | None = None, target: str = "observation", level: float = 0.95) -> pd.DataFrame:
        """`estimate`, `sd`, `lower` and `upper` for each row of `new`, or of the fitted data.

        `target` is "observation" for `y_rep`, "mean" for `y_mean`, or the name of another of the program's variables
        that has a value for each row, such as an occupancy probability.
        """
        choice(target, ["observation", "mean", *row_variables(self._inputs.program)], "target")
        tails(level)
        table = self._table(new)
        return with_geometry(self._predict(table, target, level), table)

    def residuals(self, seed: int | None = None) -> pd.Series | pd.DataFrame:
        """Randomised quantile residuals, which are standard normal if the model holds; a column for each response.

        They are at one draw of the parameters, chosen by `seed`: at the mean of a latent field they would be too small.
        """
        rng = self._rng("residuals", seed)
        replicates = self._replicate(np.full(_RESIDUAL_REPLICATES, rng.integers(self._draw_count)), rng)
        observed = self.model._responses(self.model.data)
        scores = quantile_residuals(observed.to_numpy(), replicates, rng)
        table = pd.DataFrame(scores, observed.index, observed.columns)
        return table if table.shape[1] > 1 else table.iloc[:, 0].rename("residual")

    @property
    def _inputs(self) -> Inputs:
        return self.model._inputs

    def _at(self, index: Array) -> RowOutputs:
        return RowOutputs(self._inputs, self._outputs(index))

    def _parameters(self) -> dict[str, Array]:
        return results.summary_draws(self._inputs, self._run.draws)

    def _dimensions(self) -> Dimensions:
        return {name: results.axes(self._inputs, name, values.shape[2:]) for name, values in self._run.draws.items()}

    def _problems(self) -> list[str]:
        return results.latent_problems(self._inputs, self._run.draws) if self._has_chains else []

    def _output_of(self, name: str, outputs: RowOutputs, new: pd.DataFrame, rng: np.random.Generator) -> Array:
        """`y_rep` or `y_mean` for some rows. The fitted rows have theirs even where new rows cannot."""
        own = len(new) == len(self._inputs.observed) and new is self.model.data
        has_twin = name in OUTPUTS and name + NEW in self._inputs.program.declared()
        if own and name in self._inputs.program.declared() and not has_twin:
            return outputs.fitted(name, "predict()", rng)
        if name not in OUTPUTS:
            outputs.require_free_of_responses(name)
        return outputs.new([name], "predict()", new, rng)[name]

    def _predict(self, new: pd.DataFrame, target: str, level: float) -> pd.DataFrame:
        outputs, rng = self._at(self._thinned(_USED_DRAWS)), self._rng("predict")
        if coordinates := self._inputs.layout.coordinates:
            warn_if_far(coordinates.read(new), self._inputs.layout.places)
        parts = [new] if new is self.model.data else [new.iloc[at] for at in chunks(len(new), _USED_DRAWS // 2)]
        tables = []
        for rows in parts:
            draws = self._output_of(_OUTPUT_OF.get(target, target), outputs, rows, rng)
            each = {
                name: summarise_draws(draws[..., j], level, rows.index)
                for j, name in enumerate(self.model.responses[: draws.shape[2]])
            }
            tables.append(by_response(each))
        return pd.concat(tables)

    def _replicate(self, index: Array, rng: np.random.Generator) -> Array:
        return _replicates(self._at(index), "A replicate of the data", rng)

    def _log_likelihood(self, index: Array) -> Array:
        return self._at(index).fitted("log_lik", "LOO or DIC", self._rng("log_lik"))

    def _log_prior(self, index: Array) -> Array:
        return self._at(index).log_prior()

    def _total_log_likelihood(self, index: Array) -> Array:
        outputs = self._at(index)
        return outputs.target(self.model.stan_data) - outputs.log_prior()

    def _pointwise(self, index: Array | None = None) -> Array:
        return self._log_likelihood(self._thinned(2 * _USED_DRAWS) if index is None else index)

    def _held_out(self, new: pd.DataFrame, index: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The draws are made without the held-out responses, so that a program cannot let them leak in."""
        outputs = self._at(index)
        draws = outputs.new(["y_rep"], "cross_validate()", new, rng)["y_rep"]
        if not outputs.has("log_lik"):
            return draws, np.full(draws.shape[:2], np.nan)
        return draws, outputs.new(["log_lik"], "cross_validate()", new, rng)["log_lik"]

    def _all_plotters(self) -> Plotters:
        """A program's priors may be flat or very wide, so no data are drawn from them."""
        return {kind: plotter for kind, plotter in super()._all_plotters().items() if kind != "prior_predictive"}

    def _plotters(self) -> Plotters:
        from pystaneco.models.stan_model import plots

        layout = self._inputs.layout
        maps: Plotters = {"map": partial(plots.mean_map, layout)} if layout.coordinates else {}
        return maps | {"estimates": plots.estimates, "residuals": plots.residuals}
