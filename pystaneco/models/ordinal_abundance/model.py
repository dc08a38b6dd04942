"""The ordinal abundance model, and its fit."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.coefficients import columnwise_priors, draw_coefficients
from pystaneco.core.fit import Dimensions, Fit, Plotters
from pystaneco.core.model import Model
from pystaneco.core.outputs import Outputs, has_outputs
from pystaneco.core.priors import Prior, Priors, draw_prior
from pystaneco.core.run import Run, require_draw_memory, run_laplace, run_nuts
from pystaneco.core.summaries import COLUMNS, labelled, summarise_classes, summarise_draws
from pystaneco.engine.base import Engine, Options, Values
from pystaneco.engine.mode import NEEDS_NUTS
from pystaneco.errors import EngineError, InputError
from pystaneco.inputs.checks import choice, listing, names, positive, whole_number
from pystaneco.inputs.coordinates import Coords, with_geometry
from pystaneco.inputs.formulas import Design
from pystaneco.inputs.neighbours import read_neighbours
from pystaneco.inputs.rules import first_rules
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.ordinal_abundance import program, results
from pystaneco.models.ordinal_abundance.data import read_survey
from pystaneco.models.ordinal_abundance.laplace import Layout, Quadratic, SparseLaplace
from pystaneco.models.ordinal_abundance.results import KINDS, ZERO_CAUSES, Midpoints, Surfaces, located, read_midpoints
from pystaneco.models.ordinal_abundance.whitening import Whitened, pilot_options, plain_coordinates, sampler_defaults
from pystaneco.resources import PathLike

MAP_DRAWS = 1000


class OrdinalAbundance(Model["OrdinalAbundanceFit"]):
    """Potential and actual abundance in every cell of a region, from abundance classes at sites in some of them.

    Args:
        formula: Such as `"abundance ~ rain + frost"`. The class is a column of `sites`, the covariates of `cells`.
        sites: A row for each site: a DataFrame, a GeoDataFrame or a file's path.
        cells: A row for each cell, sampled or not.
        cell: The column of both tables that names the cell.
        levels: The classes from absence upward. An ordered categorical or whole numbers need none.
        available: The column of `cells` that holds the untransformed share of land, from 0 to 1.
        coords: The coordinate columns of `cells`. A GeoDataFrame needs none.
        graph: "queen" (the default: eight neighbours on a grid, or polygons that touch), "rook" (four, or
            polygons that share a side), "voronoi", a distance, or an edge list of pairs of cells.
        spatial_variance: "estimate", or the value to hold it at. Zero leaves the field out.
        block: A coarser field, with one effect for each square of this many cells a side, or for each value of
            this column of `cells`. Covariates stay with their cells.
        lonlat: Whether `coords` are longitude and latitude. A distance is then in kilometres.
        missing: "drop" drops cells that lack a covariate, share or coordinate, and their sites.
    """

    cells: pd.DataFrame
    """The cells that are modelled, in the user's order."""

    _programs = ("ordinal_abundance",)
    _data_argument = "sites"
    _other_tables = ("cells",)

    def __init__(
        self,
        formula: str,
        sites: TableLike,
        cells: TableLike,
        cell: str = "cell",
        levels: Sequence[Any] | None = None,
        available: str | None = None,
        coords: Coords = None,
        graph: Any = None,
        spatial_variance: str | float = "estimate",
        *,
        block: int | str | None = None,
        lonlat: bool | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | None = None,
        extra_data: Values | None = None,
    ) -> None:
        if isinstance(spatial_variance, str):
            choice(spatial_variance, ("estimate",), "spatial_variance")
        estimated = isinstance(spatial_variance, str)
        self._variance = None if estimated else positive(spatial_variance, "spatial_variance", or_zero=True)
        given = {
            "formula": formula,
            "sites": sites,
            "cells": cells,
            "cell": cell,
            "levels": levels,
            "available": available,
            "coords": names(coords) or None,
            "graph": read_neighbours(graph),
            "spatial_variance": "estimate" if estimated else self._variance,
            "block": block if isinstance(block, str | None) else whole_number(block, "block"),
            "lonlat": lonlat,
        }
        survey = read_survey(given, missing, self._freeze, self._terms_apart(priors, stan_file))
        self.data, checked = survey.sites, {"levels": list(survey.scale.levels), "graph": survey.neighbours}
        self._arguments = given | checked | {"sites": survey.sites, "cells": survey.cells}
        self._survey, self._global_count = survey, program.global_count(survey, self._variance)
        self._thin = estimated and bool(survey.sites_a_node.mean() < 4)
        self._nuts_defaults = sampler_defaults(survey.lattice.size, self._thin)
        super().__init__(program.read_priors(priors), stan_file, extra_data)
        self.cells = self._arguments["cells"]
        if self._extra.sources:  # a Series may have become a column
            self._survey = replace(survey, sites=self.data, cells=self.cells)

    def neighbours(self) -> pd.DataFrame:
        """The pairs of neighbouring cells, in the form that `graph=` takes."""
        pairs = self._survey.node_labels.to_numpy()[self._survey.region.graph.edges]
        return pd.DataFrame(pairs, columns=[self._survey.labels.name, "neighbour"])

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{len(self.cells):,} cells; {self._survey.region.graph.describe()}"

    def _designs(self) -> Mapping[str, Design]:
        return {"": self._survey.design}

    def _default_priors(self) -> dict[str, Prior]:
        released = first_rules() or not has_outputs(self._program)
        return program.default_priors(self._survey, self._variance, released)

    def _published_priors(self) -> dict[str, Prior]:
        """Variance 100 for standardised coefficients, and a nearly flat prior on the cuts."""
        flat = {"cut_gap": Prior("exponential", (0.01,))} if self._survey.cut_labels else {}
        return columnwise_priors(self._survey.design, 10) | flat

    def _stan_data(self) -> dict[str, Any]:
        return program.stan_data(self._survey, self._variance, self.priors, self._extra)

    def _initial_values(self) -> list[Values]:
        start = np.where(np.arange(self._global_count) < len(self._survey.design.names), 0, -0.5)
        return [{"global": start, "local": np.zeros(self._survey.lattice.size)}]

    def _approximate(self, engine: Engine, options: Options) -> SparseLaplace:
        if not engine.differentiable:
            raise EngineError(NEEDS_NUTS)
        lattice, start = self._survey.lattice, engine.unconstrain(self._initial_values()[0])
        layout = Layout.find(engine, self._global_count, lattice.size, self._variance is None)
        return SparseLaplace(engine, lattice, layout, start, options.rng(2))

    def _open_unconstrained(self, options: Options) -> Engine:
        """The program without its sum-to-zero constraints, whose Hessian is then sparse."""
        return self._open(options, **plain_coordinates(self._survey.lattice, self._global_count, constrained=False))

    def _whiten(self, options: Options) -> Whitened | None:
        """By the Laplace approximation, and then by the mean curvature over a pilot run if that is needed."""
        lattice, sizes = self._survey.lattice, (self._global_count, len(self._survey.design.names))
        with self._open_unconstrained(options) as plain:
            if not plain.differentiable:
                return None
            laplace = self._approximate(plain, options)
            whitened = Whitened(laplace.peak, laplace.centre, laplace.variance_sd, *sizes, options.rng(3))
            if (pilot := pilot_options(lattice.size, self._thin, options)) is None:
                return whitened
            with self._open(pilot, **whitened.coordinates) as engine:
                starts = whitened.starts(engine, pilot.chains, pilot.rng(1))
                draws = engine.sample(starts, whitened.inverse_metric, pilot.warmup or 0, pilot).draws
            draws |= {"global": draws["unbounded"], "local": draws["unit_field"]}
            points = plain.locate({name: np.concatenate(values[:, 1::2]) for name, values in draws.items()})
            mean = Quadratic(plain, lattice, laplace.layout, points)
        spread = max(laplace.variance_sd, draws["unbounded"][..., -1].std())
        return Whitened(mean, mean.point, 1.25 * spread, *sizes, options.rng(5))

    def _run(self, options: Options) -> Run:
        nodes = self._survey.lattice.size
        if options.method == "nuts":
            options = replace(options, left_out=("local",), single=("unit_field",))
        require_draw_memory(int(1.2 * nodes), options)
        if options.method == "laplace":
            with self._open_unconstrained(options) as engine:
                checked = int(np.clip(4e6 / nodes, 100, 400))
                run = run_laplace(engine, self._approximate(engine, options), options, self._label, checked)
        else:
            whitened = self._whiten(options)
            with self._open(options, **(whitened.coordinates if whitened else {})) as engine:
                start = whitened.centre if whitened else engine.unconstrain(self._initial_values()[0])
                run = run_nuts(engine, whitened, start, options, label=self._label)
        return replace(run, draws=program.kept_variables(self._survey, run.draws, self._added, self._edited))

    def _label(self, draws: dict[str, Array]) -> Mapping[str, Array]:
        """The field is left out, since the summary does not need it."""
        kept = program.kept_variables(self._survey, draws | {"unit_field": draws["beta"]}, self._added, False)
        return super()._label(kept)

    def _stan_parameters(self, draws: dict[str, Array]) -> dict[str, Array]:
        return program.stan_parameters(self._survey, self._variance, draws)

    def _unfollowed(self, draws: Mapping[str, Array] | None = None) -> str | None:
        return super()._unfollowed(draws and self._stan_parameters(dict(draws)))

    def _latent_doubt(self, result: str) -> str | None:
        return program.other_latent_model(self._program, result)

    def _surfaces(self, outputs: Outputs, table: pd.DataFrame, scenario: bool = False) -> Surfaces:
        return Surfaces(self._survey, self._extra, outputs, table, scenario, self._edited)

    def _implied_log_likelihood(self, outputs: Outputs) -> Array:
        codes = self._survey.codes
        seen = np.flatnonzero(~np.isnan(codes))
        halves = np.array_split(seen[np.argsort(self._survey.site_cell[seen])], 2)
        parts = [self._surfaces(outputs, self.data.iloc[at]).records(None, codes[at])[1] for at in halves]
        return np.hstack(parts).sum(axis=1)

    def _make_fit(self, run: Run) -> "OrdinalAbundanceFit":
        return OrdinalAbundanceFit(self, run)

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        priors, labels = self.priors, self._survey.cut_labels
        cuts = np.cumsum([draw_prior(priors["cut_gap"], rng) for _ in labels])
        variance = draw_prior(priors["spatial_variance"], rng) if self._variance is None else self._variance
        coefficients = draw_coefficients(priors, self._survey.design, rng)
        return coefficients | dict(zip(labels, cuts, strict=True)) | {"spatial_variance": variance}

    def _simulate(self, parameters: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        survey, variance = self._survey, parameters["spatial_variance"]
        cuts = [parameters[label] for label in survey.cut_labels]
        if np.any(np.diff(cuts, prepend=0) <= 0):
            raise InputError(f"The cuts must rise from above zero, not {listing(cuts)}. Give them all.")
        if variance < 0:
            raise InputError(f"spatial_variance must be zero or more, not {variance!r}.")
        values = {"beta": [parameters[name] for name in survey.design.names], "cut": cuts, "spatial_variance": variance}
        outputs = self._simulator(values | {"local": survey.lattice.draw_prior(rng)}, parameters, rng)
        outputs = replace(outputs, data={**outputs.data, "fixed_variance": variance})
        codes = self._surfaces(outputs, self.data).records(rng)[0][0]
        return self.data.assign(**{survey.scale.column: survey.scale.labels(codes)})

    def _responses(self, table: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({self._survey.scale.column: self._survey.scale.codes(table)}, index=table.index)

    def _row_positions(self) -> Array:
        coordinates = self._survey.coordinates
        return coordinates.read(self.cells)[self._survey.site_cell] if coordinates else super()._row_positions()

    def _train_on(self, rows: Array) -> Self:
        """All that is frozen belongs to the cells, so a fold keeps it."""
        return self._restore(self._all_arguments() | {"sites": self.data[rows]}, self._frozen)


class OrdinalAbundanceFit(Fit[OrdinalAbundance]):
    """A fitted `OrdinalAbundance`.

    Its maps cover every cell, or the rows of `new`. That table needs the cell column, and any covariate or
    untransformed share in it replaces the cell's own, which is how to try another climate or land use.
    """

    def __init__(self, model: OrdinalAbundance, run: Run) -> None:
        super().__init__(model, run)
        self._survey = model._survey

    def abundance(self, kind: str = "potential", new: TableLike | None = None) -> pd.DataFrame:
        """The probability of each class, cell by level.

        `kind` is "potential" (with no land transformed), "transformed" (as the land is) or "observed" (as a
        survey would record it). `abundance_intervals` gives the same with intervals.
        """
        surfaces = self._surfaces(new)
        means = surfaces.summarise(lambda chances: chances.mean(axis=0), choice(kind, KINDS, "kind of abundance"))
        cells = pd.Index(surfaces.table[self._survey.labels.name])
        return pd.DataFrame(means, cells, pd.Index(self._survey.scale.levels, name="level"))

    def abundance_intervals(
        self, kind: str = "potential", new: TableLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A long table of that `kind` of `abundance`, with its uncertainty: a row for each class and cell."""
        surfaces, scale = self._surfaces(new), self._survey.scale
        by_class = surfaces.summarise(
            lambda chances: np.dstack([summarise_draws(one.T, level) for one in chances.T]),
            choice(kind, KINDS, "kind of abundance"),
        )
        result = pd.concat([located(self._survey, surfaces.table, one.T) for one in by_class.T], ignore_index=True)
        result.insert(0, scale.column, scale.labels(np.repeat(np.arange(len(scale.levels)), len(by_class))))
        return result

    def mean_abundance(
        self, midpoints: Midpoints, kind: str = "potential", new: TableLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The grouped mean abundance at a site in each cell, given `midpoints`, a typical abundance for each class.

        `kind` is as for `abundance`, or "lost": the potential less the transformed.
        """
        values = read_midpoints(midpoints, self._survey.scale.levels)
        if choice(kind, (*KINDS, "lost"), "kind of abundance") == "lost":
            return self._map(new, level, lambda whole, left: (whole - left) @ values, "potential", "transformed")
        return self._map(new, level, lambda chances: chances @ values, kind)

    def regional_abundance(
        self, midpoints: Midpoints, new: TableLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """`mean_abundance` at these `midpoints`, over all cells: potential, transformed, lost, and the share lost."""
        values, surfaces = read_midpoints(midpoints, self._survey.scale.levels), self._surfaces(new)
        parts = surfaces.parts("potential", "transformed")
        sums = [[chances @ values @ np.bincount(at) for chances in both] for _, at, both in parts]
        whole, left = np.sum(sums, axis=0) / len(surfaces.table)
        draws = np.column_stack([whole, left, whole - left, 1 - left / whole])
        return summarise_draws(draws, level, ["potential", "transformed", "lost", "share_lost"])

    def latent(self, kind: str = "potential", new: TableLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """The mean of that `kind` of latent abundance in each cell. Measurement error does not move it."""
        if choice(kind, KINDS, "kind of abundance") == "potential":
            return self._map(new, level, lambda state: state[..., 0], "latent")
        return self._map(new, level, lambda state: results.transformed_latent(state[..., 0], state[..., 1]), "latent")

    def spatial_effect(self, level: float = 0.95) -> pd.DataFrame:
        """The part of each cell's latent abundance that the covariates leave unexplained."""
        by_node = summarise_draws(self._draws("spatial_effect"), level).to_numpy()
        return located(self._survey, self.model.cells, by_node[self._survey.region.node])

    def zero_causes(self) -> pd.DataFrame:
        """For each recorded absence, the chance that the species was `missed`, or the site `unsuitable` for it,
        or suitable but `transformed`."""
        absences = self.model.data[self._survey.codes == 0]
        zeros = np.zeros(len(absences))
        causes = self._at(absences).summarise(results.zero_causes, *KINDS, codes=zeros) if len(zeros) else None
        return with_geometry(pd.DataFrame(causes, absences.index, list(ZERO_CAUSES), dtype=float), absences)

    def _at(self, table: pd.DataFrame, index: Array | None = None, scenario: bool = False) -> Surfaces:
        return self.model._surfaces(
            self._outputs(self._thinned(MAP_DRAWS) if index is None else index), table, scenario
        )

    def _surfaces(self, new: TableLike | None) -> Surfaces:
        if new is None or new is self.model.cells or new is self.model.data:
            return self._at(self.model.cells if new is None else new)
        return self._at(as_table(new, "new"), scenario=True)

    def _map(self, new: TableLike | None, level: float, quantity: Callable[..., Array], *kinds: str) -> pd.DataFrame:
        surfaces = self._surfaces(new)
        summary = surfaces.summarise(lambda *values: summarise_draws(quantity(*values), level), *kinds)
        return located(self._survey, surfaces.table, summary)

    def _parameters(self) -> dict[str, Array]:
        survey, draws = self._survey, self._run.draws
        cuts = labelled(survey.cut_labels, draws["cut"]) if survey.cut_labels else {}
        variance = {"spatial_variance": draws["spatial_variance"]} if self.model._variance is None else {}
        return labelled(survey.design.names, draws["beta"]) | cuts | variance

    def _doubt_about(self, result: str, words: Sequence[str]) -> str | None:
        """The true classes, and the causes of zeros, are the probit's unless the edit says otherwise."""
        recorded = result in ("predict", "replicate", "prior_sensitivity") or "observed" in words
        if not recorded and (doubt := self.model._latent_doubt(result)):
            return doubt
        return super()._doubt_about(result, words)

    def _problems(self) -> list[str]:
        terms = program.separating_terms(self._survey, self.model.priors, self._draws("beta").mean(axis=0))
        problem = (
            f"The presences are separated from the absences by {listing(terms)}, or nearly, so the size of that effect "
            "rests on its prior. Choose the prior with care, or merge a level that has no presence with another."
        )
        return [problem] if terms and not self._run.notes["prior_only"] else []

    def _remarks(self) -> list[str]:
        if self.model._variance is not None or np.mean(self._survey.sites_a_node == 1) < 0.9:
            return []
        return [
            "With one site a cell, a rough field is hard to tell from noise, and 'spatial_variance' scales the other "
            "parameters. Compare with a variance that is held, or with the coarser field of block=."
        ]

    def _dimensions(self) -> Dimensions:
        return {
            "beta": {"term": self._survey.design.names},
            "cut": {"cut_point": self._survey.cut_labels},
            "spatial_effect": {"cell": list(self._survey.node_labels)},
        }

    def _predict(self, new: pd.DataFrame, target: str, level: float) -> pd.DataFrame:
        """The recorded class, counted from 0 for absence."""
        if target == "mean":
            means = self.mean_abundance(range(len(self._survey.scale.levels)), "observed", new, level)
            return pd.DataFrame(means[COLUMNS])
        return summarise_classes(self.abundance("observed", new).to_numpy(), level, new.index)

    def _replicate(self, index: Array, rng: np.random.Generator) -> Array:
        return self._at(self.model.data, index).records(rng)[0][..., None]

    def _log_likelihood(self, index: Array) -> Array:
        seen = ~np.isnan(self._survey.codes)
        return self._at(self.model.data[seen], index).records(None, self._survey.codes[seen])[1]

    def _held_out(self, new: pd.DataFrame, index: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        drawn, log_chances = self._at(new, index).records(rng, self._survey.scale.codes(new))
        return drawn[..., None], log_chances

    def _plotters(self) -> Plotters:
        from pystaneco.models.ordinal_abundance.plots import Plots

        return Plots(self._survey).by_kind()
