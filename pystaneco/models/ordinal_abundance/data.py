"""A survey, checked: sites in cells, the cells' covariates and land use, and their neighbours."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.extra_data import ExtraData
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import complete_rows, listing, names, numbers, reject_rows, warn_of_misspelling
from pystaneco.inputs.coordinates import Coordinates, coordinate_columns, has_geometry
from pystaneco.inputs.formulas import Design, check_rank, formula_columns, split_formula
from pystaneco.inputs.labels import label_codes
from pystaneco.inputs.neighbours import Neighbours
from pystaneco.inputs.ordinal import OrdinalScale, labelled_columns
from pystaneco.inputs.tables import as_table
from pystaneco.models.ordinal_abundance.field import Lattice
from pystaneco.models.ordinal_abundance.region import Region, blocks, cell_labels, find_cells, read_coordinates

Rows = dict[str, Array]
"""Stan's data for some rows, with the rows along the first axis."""

_MOST_CLASSES = 11  # the Domin scale, with absence


@dataclass(frozen=True, eq=False)
class Survey:
    """`order` sorts the cells for Stan. `coordinates` is None where an edge list is all that places them."""

    sites: pd.DataFrame
    cells: pd.DataFrame
    labels: pd.Index
    scale: OrdinalScale
    design: Design
    share_column: str | None
    neighbours: Neighbours
    coordinates: Coordinates | None
    region: Region
    order: Array

    @cached_property
    def lattice(self) -> Lattice:
        return Lattice(self.region.graph)

    @cached_property
    def site_cell(self) -> Array:
        return find_cells(self.sites, self.labels)

    @cached_property
    def codes(self) -> Array:
        return self.scale.observed(self.sites)

    @cached_property
    def available(self) -> Array:
        return _shares(self.cells, self.share_column)

    @property
    def sampled(self) -> Array:
        """How many sites with a class each cell has."""
        return np.bincount(self.site_cell[~np.isnan(self.codes)], minlength=len(self.cells))

    @property
    def sites_a_node(self) -> Array:
        """The same for each spatial effect that has any."""
        counts = np.bincount(self.region.node, self.sampled)
        return counts[counts > 0]

    @property
    def columns(self) -> list[str]:
        """Those of the cells that the model reads."""
        return list(dict.fromkeys([*self.design.columns, *names(self.share_column)]))

    @property
    def node_labels(self) -> pd.Index:
        return self.labels[np.unique(self.region.node, return_index=True)[1]]

    @property
    def cut_labels(self) -> list[str]:
        return [f"cut({number})" for number in range(1, len(self.scale.levels) - 1)]

    def rows(self, table: pd.DataFrame, extra: ExtraData, scenario: bool) -> tuple[Rows, Array]:
        """The table's distinct rows in Stan's order, and which of them each of its own is.

        A row has its cell's values, but for its own columns of `extra`; in a `scenario`, its own of any column.
        """
        found = find_cells(table, self.labels)
        if scenario:
            warn_of_misspelling(table, self.columns, [*self.cells, *self.sites], "the cells keep their fitted values")
        own = [name for name in [*(self.columns if scenario else ()), *extra.columns()] if name in table]
        merged = pd.DataFrame(self.cells).iloc[found].set_axis(table.index).assign(**{n: table[n].array for n in own})
        rank = np.argsort(self.order)[found]
        x = self.design.matrix(merged) if set(own) & set(self.design.columns) else self.design.x[rank]
        rows = {"node": self.region.node[found] + 1, "X": self.design.standardise(x)}
        rows |= {"available": _shares(merged, self.share_column), **extra.read(merged)}
        keys = np.column_stack([rank, *rows.values()]) if own else rank
        _, first, position = np.unique(keys, axis=0 if own else None, return_index=True, return_inverse=True)
        return {name: values[first] for name, values in rows.items()}, position.ravel()


def read_survey(
    given: Mapping[str, Any], missing: str, freeze: Callable[[str, Callable[[], Any]], Any], apart: Container[str]
) -> Survey:
    """`given` holds the model's arguments."""
    cell, levels, available, coords = given["cell"], given["levels"], given["available"], given["coords"]
    neighbours, block = given["graph"], given["block"]
    responses, terms = split_formula(given["formula"])
    if len(responses) > 1:
        raise InputError(f"OrdinalAbundance takes one species, not {listing(r.name for r in responses)}.")
    sites = as_table(given["sites"], "sites", text=labelled_columns({responses[0].name: levels}))
    cells, needed = as_table(given["cells"], "cells"), [*formula_columns(terms), *names(available)]
    if misplaced := [name for name in needed if name in sites and name not in cells]:
        raise InputError(f"{listing(misplaced)} must be in the table of cells, which holds the covariates.")
    located = not isinstance(neighbours, pd.DataFrame) or coords is not None or has_geometry(cells)
    needed += coordinate_columns(cells, coords) if located else ()
    needed += [block] if isinstance(block, str) else ()
    every_label = cell_labels(cells, cell)
    cells, sites = complete_rows(cells, needed, missing), complete_rows(sites, [cell], missing)
    labels = cell_labels(cells, cell)
    dropped = ~every_label.isin(labels)
    if (lost := dropped[find_cells(sites, every_label)]).any():
        warn(f"Dropped {lost.sum():,} of {len(lost):,} sites, which lie in dropped cells.")
        sites = sites[~lost]
    if isinstance(neighbours, pd.DataFrame):
        gone = np.append(dropped, False)  # an unknown label stays, to be named
        neighbours = neighbours[~np.any([gone[label_codes(end, every_label)] for _, end in neighbours.items()], axis=0)]
    scale = _read_scale(sites, responses[0].name, levels)
    coordinates = freeze(
        "coordinates", lambda: read_coordinates(cells, coords, given["lonlat"], neighbours) if located else None
    )
    region = freeze(
        "region", lambda: Region.of(cells, labels, coordinates, neighbours).merged(blocks(cells, coordinates, block))
    )
    order = np.lexsort([pd.factorize(labels, sort=True)[0], region.node])
    design = Design(terms, cells.iloc[order], apart)
    return _checked(Survey(sites, cells, labels, scale, design, available, neighbours, coordinates, region, order))


def _read_scale(sites: pd.DataFrame, column: str, levels: Sequence[Any] | None) -> OrdinalScale:
    scale = OrdinalScale.declare(sites, column, levels, lowest=0)
    if levels is None and sites[column].dtype.kind in "iuf" and len(scale.levels) > _MOST_CLASSES:
        warn(
            f"Column {column!r} has {len(scale.levels)} classes, which look like binomial counts: presences out of a "
            'number of visits. Those need SpatialGLM with family="binomial" and trials=. Group counts of '
            "individuals into a few classes. If these are classes, list them in levels=."
        )
    return scale


def _checked(survey: Survey) -> Survey:
    design, sites = survey.design, survey.sites
    if not design.names:
        raise InputError("The formula needs an intercept or at least one term.")
    design.refuse_names({"spatial_variance", "cut_gap"})
    for column in sites.columns.intersection(survey.columns):
        if np.any(sites[column].to_numpy(object, na_value=None) != survey.cells[column].to_numpy()[survey.site_cell]):
            warn(f"Column {column!r} differs between the sites and their cells. The cells' values are fitted.")
    reject_rows(
        sites,
        (survey.codes > 0) & (survey.available[survey.site_cell] == 0),
        f"The species is present in a fully transformed cell ({survey.share_column!r} is 0)",
        "Correct the record, or give the cell a small untransformed share.",
    )
    try:
        check_rank(design.x[survey.sampled[survey.order] > 0], design.names)
    except InputError as error:
        raise InputError(f"Among the sampled cells: {error}") from None
    return survey


def _shares(cells: pd.DataFrame, column: str | None) -> Array:
    shares = np.ones(len(cells)) if column is None else numbers(cells, column)
    problem = f"The untransformed share {column!r} is outside 0 to 1"
    reject_rows(cells, (shares < 0) | (shares > 1), problem, "Divide percentages by 100.")
    return shares
