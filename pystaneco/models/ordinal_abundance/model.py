"""The ordinal abundance model: its options, priors and Stan data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.model import Model
from pystaneco.core.priors import Prior, Priors, coefficient_priors, draw_coefficients, normal, standardised_priors
from pystaneco.core.run import Run, require_draw_memory, run_laplace, run_nuts
from pystaneco.engine.base import Engine, Options, Values
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import choice, complete_rows, listing, names, positive, reject_rows, warn_of_misspelling
from pystaneco.inputs.coordinates import Coordinates, Coords, coordinate_columns, has_geometry
from pystaneco.inputs.formulas import Design, check_rank, formula_columns, split_formula
from pystaneco.inputs.ordinal import OrdinalScale, labelled_columns
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.ordinal_abundance.classes import draw_classes
from pystaneco.models.ordinal_abundance.field import Lattice
from pystaneco.models.ordinal_abundance.fit import OrdinalAbundanceFit
from pystaneco.models.ordinal_abundance.laplace import Layout, SparseLaplace
from pystaneco.models.ordinal_abundance.region import (
    Region,
    by_contact,
    cell_labels,
    find_cells,
    read_neighbours,
    untransformed_shares,
)
from pystaneco.models.ordinal_abundance.whitening import Whitened, plain_coordinates
from pystaneco.resources import PathLike


class OrdinalAbundance(Model[OrdinalAbundanceFit]):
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
        lonlat: Whether `coords` are longitude and latitude. A distance is then in kilometres.
        missing: "drop" drops cells that lack a covariate, share or coordinate, and their sites.
    """

    cells: pd.DataFrame
    """The cells that are modelled, in the user's order."""

    _programs = ("ordinal_abundance",)
    _data_argument = "sites"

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
        lonlat: bool | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | None = None,
        extra_data: Values | None = None,
    ) -> None:
        responses, terms = split_formula(formula)
        if len(responses) > 1:
            raise InputError(f"OrdinalAbundance takes one species, not {listing(r.name for r in responses)}.")
        self._share_column, self._neighbours = available, read_neighbours(graph)
        self._fixed_variance = _fixed_variance(spatial_variance)
        self._cell_columns = [*formula_columns(terms), *names(available)]
        sites = as_table(sites, "sites", text=labelled_columns({responses[0].name: levels}))
        self._read_tables(sites, as_table(cells, "cells"), cell, coords, missing)
        self._scale = OrdinalScale.declare(self.data, responses[0].name, levels)
        self._read_region(coords, lonlat)
        self._read_cells(terms)
        self._count_sites()
        self._arguments = {
            "formula": formula,
            "sites": self.data,
            "cells": self.cells,
            "cell": cell,
            "levels": list(self._scale.levels),
            "available": available,
            "coords": names(coords) or None,
            "graph": self._neighbours,
            "spatial_variance": "estimate" if self._fixed_variance is None else self._fixed_variance,
            "lonlat": lonlat,
        }
        self._nuts_defaults = _sampler_defaults(self._lattice.size)
        super().__init__(priors, stan_file, extra_data)

    def neighbours(self) -> pd.DataFrame:
        """The pairs of neighbouring cells, in the form that `graph=` takes."""
        pairs = self._node_labels.to_numpy()[self._region.graph.edges]
        return pd.DataFrame(pairs, columns=[self._labels.name, "neighbour"])

    @property
    def _node_labels(self) -> pd.Index:
        return self._labels[np.unique(self._region.node, return_index=True)[1]]

    def _read_tables(self, sites: pd.DataFrame, cells: pd.DataFrame, cell: str, coords: Coords, missing: str) -> None:
        listed = isinstance(self._neighbours, pd.DataFrame)
        self._located = not listed or coords is not None or has_geometry(cells)
        if misplaced := [name for name in self._cell_columns if name in sites and name not in cells]:
            raise InputError(f"{listing(misplaced)} must be in the table of cells, which holds the covariates.")
        needed = [*self._cell_columns, *(coordinate_columns(cells, coords) if self._located else ())]
        every_label = cell_labels(cells, cell)
        self.cells, self.data = complete_rows(cells, needed, missing), complete_rows(sites, [cell], missing)
        self._labels = cell_labels(self.cells, cell)
        dropped = ~every_label.isin(self._labels)
        if (lost := dropped[find_cells(self.data, every_label)]).any():
            warn(f"Dropped {lost.sum():,} of {len(lost):,} sites, which lie in dropped cells.")
            self.data = self.data[~lost]
        if isinstance(self._neighbours, pd.DataFrame):
            self._neighbours = self._neighbours[~self._neighbours.isin(list(every_label[dropped])).any(axis=1)]
        self._site_cell = find_cells(self.data, self._labels)

    def _read_region(self, coords: Coords, lonlat: bool | None) -> None:
        self._by_contact = by_contact(self._neighbours)
        degrees = bool(lonlat) if self._by_contact else lonlat  # a grid's neighbours are the same in any units
        self._coordinates = self._freeze(
            "coordinates", lambda: Coordinates.of(self.cells, coords, degrees) if self._located else None
        )
        self._region = self._freeze(
            "region", lambda: Region.of(self.cells, self._labels, self._coordinates, self._neighbours)
        )
        self._lattice = Lattice(self._region.graph)

    def _read_cells(self, terms: str) -> None:
        self._order = np.lexsort([pd.factorize(self._labels, sort=True)[0], self._region.node])
        self._available = untransformed_shares(self.cells, self._share_column)
        self._design = Design(terms, self.cells.iloc[self._order])
        if not self._design.names:
            raise InputError("The formula needs an intercept or at least one term.")
        self._design.refuse_names({"spatial_variance", "cut_gap"})
        self._x = self._design.standardise(self._design.x)[np.argsort(self._order)]
        for column in self.data.columns.intersection(self._cell_columns):
            if np.any(
                self.data[column].to_numpy(object, na_value=None) != self.cells[column].to_numpy()[self._site_cell]
            ):
                warn(f"Column {column!r} differs between the sites and their cells. The cells' values are fitted.")

    def _count_sites(self) -> None:
        """The likelihood needs only the number of sites by sampled cell and class."""
        self._codes = self._scale.observed(self.data)
        reject_rows(
            self.data,
            (self._codes > 0) & (self._available[self._site_cell] == 0),
            f"The species is present in a fully transformed cell ({self._share_column!r} is 0)",
            "Correct the record, or give the cell a small untransformed share.",
        )
        seen = ~np.isnan(self._codes)
        counts = np.zeros((len(self.cells), len(self._scale.levels)))
        np.add.at(counts, (self._site_cell[seen], self._codes[seen].astype(int)), 1)
        self._sampled = self._order[counts[self._order].any(axis=1)]
        self._counts = counts[self._sampled]
        try:
            check_rank(self._design.x[np.argsort(self._order)[self._sampled]], self._design.names)
        except InputError as error:
            raise InputError(f"Among the sampled cells: {error}") from None

    def _table(self, new: TableLike | None) -> pd.DataFrame:
        return self.cells if new is None else as_table(new, "new")

    def _rows(self, table: pd.DataFrame) -> tuple[Array, Array, Array]:
        """Each row's cell, standardised covariates and untransformed share. Its own columns replace its cell's."""
        found = find_cells(table, self._labels)
        known = [*self.cells.columns, *self.data.columns]
        warn_of_misspelling(table, self._cell_columns, known, "the cells keep their fitted values")
        changed = [column for column in self._cell_columns if column in table]
        if not changed or table is self.data or table is self.cells:
            return found, self._x[found], self._available[found]
        rows = pd.DataFrame(self.cells[list(dict.fromkeys(self._cell_columns))]).iloc[found].set_axis(table.index)
        for column in changed:
            rows[column] = table[column].array
        x = self._design.standardise(self._design.matrix(rows))
        return found, x, untransformed_shares(rows, self._share_column)

    @property
    def _cut_labels(self) -> list[str]:
        return [f"cut({number})" for number in range(1, len(self._scale.levels) - 1)]

    @property
    def _global_count(self) -> int:
        return len(self._design.names) + len(self._cut_labels) + (self._fixed_variance is None)

    def _default_priors(self) -> dict[str, Prior]:
        priors = coefficient_priors(self._design, 0, 2.5)
        if self._design.has_intercept:
            priors["Intercept"] = normal(0, 5)
        if self._cut_labels:
            priors["cut_gap"] = Prior("gamma", (2, 1.5))
        if self._fixed_variance is None:
            priors["spatial_variance"] = Prior("exponential", (0.2,))
        return priors

    def _published_priors(self) -> dict[str, Prior]:
        """Variance 100 for standardised coefficients, and a nearly flat prior on the cuts."""
        flat = {"cut_gap": Prior("exponential", (0.01,))} if self._cut_labels else {}
        return coefficient_priors(self._design, 0, 10) | flat

    def _stan_data(self) -> dict[str, Any]:
        priors = {name: prior._stan() for name, prior in self.priors.items()}
        beta_mean, beta_sd = standardised_priors(self.priors, self._design)
        return {
            **_graph_data(self._lattice),
            "S": len(self._sampled),
            "P": self._x.shape[1],
            "X": self._x[self._sampled],
            "node": self._region.node[self._sampled] + 1,
            "available": self._available[self._sampled],
            **_count_data(self._counts),
            "prior_beta_mean": beta_mean,
            "prior_beta_sd": beta_sd,
            "prior_cut_gap": priors.get("cut_gap", [0.0] * 3),
            "estimate_variance": int(self._fixed_variance is None),
            "prior_spatial_variance": priors.get("spatial_variance", [0.0] * 3),
            "fixed_variance": self._fixed_variance or 0.0,
            "G": self._global_count,
            **plain_coordinates(self._lattice, self._global_count),
        }

    def _initial_values(self) -> list[Values]:
        start = np.zeros(self._global_count)
        start[len(self._design.names) :] = -0.5
        return [{"global": start, "local": np.zeros(self._lattice.size)}]

    def _approximate(self, engine: Engine, options: Options) -> SparseLaplace:
        layout = Layout.find(engine, self._global_count, self._lattice.size, self._fixed_variance is None)
        start = engine.unconstrain(self._initial_values()[0])
        return SparseLaplace(engine, self._lattice, layout, start, options.rng(2))

    def _open_unconstrained(self, options: Options) -> Engine:
        """The program without its sum-to-zero constraints, whose Hessian is then sparse."""
        return self._open(options, **plain_coordinates(self._lattice, self._global_count, constrained=False))

    def _whiten(self, options: Options) -> Whitened:
        with self._open_unconstrained(options) as engine:
            return Whitened(self._approximate(engine, options), self._global_count, options.rng(3))

    def _run(self, options: Options) -> Run:
        require_draw_memory(int(1.2 * self._lattice.size), options)
        if options.method == "laplace":
            with self._open_unconstrained(options) as engine:
                return self._tidy(run_laplace(engine, self._approximate(engine, options), options))
        whitened = self._whiten(options)
        with self._open(options, **whitened.coordinates) as engine:
            return self._tidy(run_nuts(engine, whitened, whitened.centre, options))

    def _tidy(self, run: Run) -> Run:
        """Drop the sampler's coordinates, and keep the field in single precision: it is most of a fit's size."""
        working = ("global", "local", "unbounded", "excess", "unit_field", "cut_from_zero")
        draws = {name: values.copy() for name, values in run.draws.items() if name not in working}
        draws["beta"] = draws["beta"] @ self._design.to_user.T
        if self._cut_labels:
            draws["cut"] = run.draws["cut_from_zero"][..., 1:].copy()
        draws["spatial_effect"] = run.draws["unit_field"].astype(np.float32)
        draws["spatial_effect"] *= np.sqrt(draws["spatial_variance"])[..., None]
        return replace(run, draws=draws)

    def _make_fit(self, run: Run) -> OrdinalAbundanceFit:
        return OrdinalAbundanceFit(self, run)

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        priors = self.priors
        cuts = np.cumsum([priors["cut_gap"]._draw(rng) for _ in self._cut_labels])
        variance = priors["spatial_variance"]._draw(rng) if self._fixed_variance is None else self._fixed_variance
        coefficients = draw_coefficients(priors, self._design, rng)
        return coefficients | dict(zip(self._cut_labels, cuts, strict=True)) | {"spatial_variance": variance}

    def _simulate(self, parameters: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        cuts = np.array([0.0, *(parameters[label] for label in self._cut_labels)])
        if np.any(np.diff(cuts) <= 0):
            raise InputError(f"The cuts must rise from above zero, not {listing(cuts[1:])}. Give them all.")
        if parameters["spatial_variance"] < 0:
            raise InputError(f"spatial_variance must be zero or more, not {parameters['spatial_variance']!r}.")
        beta = np.linalg.solve(self._design.to_user, [parameters[name] for name in self._design.names])
        field = np.sqrt(parameters["spatial_variance"]) * self._lattice.draw_prior(rng)
        mu = self._x @ beta + field[self._region.node]
        codes = draw_classes(mu[None, self._site_cell], cuts[None], self._available[self._site_cell], rng)[0]
        simulated = self.data.copy()
        simulated[self._scale.column] = self._scale.labels(codes)
        return simulated

    def _responses(self, table: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({self._scale.column: self._scale.codes(table)}, index=table.index)

    def _row_positions(self) -> Array:
        return self._coordinates.read(self.cells)[self._site_cell] if self._coordinates else super()._row_positions()


def _fixed_variance(value: Any) -> float | None:
    if isinstance(value, str):
        choice(value, ("estimate",), "spatial_variance")
        return None
    return positive(value, "spatial_variance", or_zero=True)


def _sampler_defaults(nodes: int) -> dict[str, Any]:
    """A small field is cheap, and often far from normal, so its sampler adapts the metric and takes shorter steps.

    In a large one the sheer dimension keeps steps short, and a lower acceptance rate halves the trajectories.
    """
    if nodes <= 2000:
        return {"draws": 1000, "warmup": 500, "target_accept": 0.9}
    if nodes <= 10_000:
        return {"draws": 1000, "warmup": 100}
    return {"draws": 500, "warmup": 75, "target_accept": 0.7}


def _graph_data(lattice: Lattice) -> dict[str, Any]:
    first, second = lattice.graph.edges.T + 1
    return {
        "N": lattice.size,
        "E": len(first),
        "first": first,
        "second": second,
        "L": int(lattice.lone.sum()),
        "lone": np.flatnonzero(lattice.lone) + 1,
        "C": len(lattice.sizes),
        "component": lattice.component + 1,
        "component_end": np.cumsum(lattice.sizes),
    }


def _count_data(counts: Array) -> dict[str, Any]:
    absent, highest = np.flatnonzero(counts[:, 0]), np.flatnonzero(counts[:, -1])
    between, level = np.nonzero(counts[:, 1:-1])
    return {
        "K": counts.shape[1],
        "A": len(absent),
        "absent_cell": absent + 1,
        "absent_count": counts[absent, 0],
        "B": len(between),
        "between_cell": between + 1,
        "between_class": level + 1,
        "between_count": counts[between, level + 1],
        "H": len(highest),
        "highest_cell": highest + 1,
        "highest_count": counts[highest, -1],
    }
