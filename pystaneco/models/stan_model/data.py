"""What a formula, a table and the options offer to a Stan program, under the names that it may declare."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.geometry.mesh import Mesh
from pystaneco.geometry.places import Areas, Freeze, corners_of_rows, mesh_on_plane, position_among
from pystaneco.geometry.splines import cluster_knots, quantile_knots
from pystaneco.inputs.checks import choice, names, whole_number
from pystaneco.inputs.coordinates import Coordinates
from pystaneco.inputs.formulas import Design, Response
from pystaneco.inputs.labels import label_codes
from pystaneco.inputs.ordinal import OrdinalScale
from pystaneco.inputs.time import Times


class Responses:
    """The left of the formula. An ordinal response is read as the classes 1 to K."""

    def __init__(self, responses: list[Response], table: pd.DataFrame, ordinal: Any, freeze: Freeze) -> None:
        self.each = responses
        self.names = [response.name for response in responses]

        def find_levels() -> dict[str, tuple[Any, ...]]:
            declared = _ordinal_levels(self.names, table, ordinal)
            return {
                name: OrdinalScale.declare(table, name, levels, among=declared).levels
                for name, levels in declared.items()
            }

        self.scales = {name: OrdinalScale(name, levels) for name, levels in freeze("classes", find_levels).items()}
        for scale in self.scales.values():
            scale.observed(table)

    @property
    def columns(self) -> list[str]:
        return [column for response in self.each for column in response.columns]

    def read(self, table: pd.DataFrame) -> pd.DataFrame:
        """Floats, with NaN where a response is missing."""
        values = {
            each.name: self.scales[each.name].codes(table) + 1 if each.name in self.scales else each.read(table)
            for each in self.each
        }
        return pd.DataFrame(values, index=table.index)

    def write(self, table: pd.DataFrame, values: Array) -> pd.DataFrame:
        """A copy of `table` with these responses (row, response), in the user's own labels and scale."""
        for response, column in zip(self.each, values.T, strict=True):
            if response.name in self.scales:
                table = table.assign(**{response.name: self.scales[response.name].labels(column - 1)})
            else:
                table = response.write(table, column)
        return table

    def class_counts(self) -> Array:
        """Each response's number of classes, or 0 if it is not ordinal."""
        return np.array([len(self.scales[name].levels) if name in self.scales else 0 for name in self.names])


def _ordinal_levels(responses: list[str], table: pd.DataFrame, ordinal: Any) -> dict[str, Any]:
    """The ordinal responses, each with its declared levels or None. An ordered categorical is always one."""
    if isinstance(ordinal, Mapping):
        declared = dict(ordinal)
    elif isinstance(ordinal, bool | None):
        declared = dict.fromkeys(responses if ordinal else ())
    elif isinstance(ordinal, str) or set(ordinal) & set(table.columns):
        declared = dict.fromkeys(names(ordinal))
    else:
        declared = dict.fromkeys(responses, ordinal)
    for name in declared:
        choice(name, responses, "response in ordinal=:")
    evident = [name for name in responses if name in table and getattr(table[name].dtype, "ordered", False)]
    return dict.fromkeys(evident) | declared


class Layout:
    """Places, times, a mesh, a graph and knots: whichever of them the options give."""

    def __init__(self, table: pd.DataFrame, located: bool, options: Mapping[str, Any], freeze: Freeze) -> None:
        self.coordinates: Coordinates | None = None
        self.times: Times | None = None
        self.mesh: Mesh | None = None
        self.areas: Areas | None = None
        self.knots: Array | None = None
        if located:
            self.coordinates = freeze(
                "coordinates", lambda: Coordinates.of(table, options["coords"], options["lonlat"])
            )
            self.places = np.unique(self.coordinates.read(table), axis=0)
        if options["time"] is not None:
            self.times = freeze(
                "times", lambda: Times.of(table, options["time"], options["time_step"], options["snap"])
            )
        if options["mesh"] is not None:
            self.mesh = self._read_mesh(options["mesh"])
        if options["graph"] is not None:
            if not isinstance(options["graph"], pd.DataFrame):
                self._require_coordinates("graph")
            self.areas = Areas(table, self.coordinates, options["graph"], options["cell"], freeze)
        if options["knots"] is not None:
            self.knots = freeze("knots", lambda: self._read_knots(options["knots"]))

    def _require_coordinates(self, option: str) -> Coordinates:
        if self.coordinates is None:
            raise InputError(f'{option}= needs places. Name their columns, as in coords=("x", "y").')
        return self.coordinates

    def _read_mesh(self, mesh: Any) -> Mesh:
        coordinates = self._require_coordinates("mesh")
        axes = self.places.shape[1]
        if not isinstance(mesh, Mesh) or mesh.nodes.shape[1] != axes:
            raise InputError(f"mesh= takes a pystaneco.Mesh with as many axes as coords ({axes}), not {mesh!r:.80}.")
        return mesh_on_plane(mesh, coordinates, self.places)

    def _read_knots(self, knots: Any) -> Array:
        coordinates = self._require_coordinates("knots")
        axes = self.places.shape[1]
        if isinstance(knots, Integral):
            count = whole_number(knots, "knots")
            return cluster_knots(self.places, count) if axes == 2 else quantile_knots(self.places, count)[:, None]
        if not isinstance(knots, pd.DataFrame):
            if np.ndim(knots) not in (1, 2) or np.column_stack([knots]).shape[1] != axes:
                raise InputError(f"knots= takes their number, or their positions in {axes} columns; not {knots!r:.80}.")
            knots = pd.DataFrame(np.column_stack([knots]), columns=list(coordinates.names))
        return coordinates.read(knots)

    def fixed(self) -> dict[str, Any]:
        """What is the same for any rows. Positions count from 1, as Stan's do."""
        values: dict[str, Any] = {}
        if self.coordinates:
            values |= {"D": self.places.shape[1], "n_places": len(self.places), "places": self.places}
        if self.times:
            values |= {"T": self.times.count, "dt": self.times.dt}
        if self.mesh:
            values |= {"n_nodes": len(self.mesh.nodes), "nodes": self.mesh.nodes}
            values |= {"n_cells": len(self.mesh.cells), "cells": self.mesh.cells + 1}
        if self.areas:
            graph = self.areas.graph
            islands = np.flatnonzero(graph.degrees == 0)
            component = graph.components() + 1
            values |= {"n_areas": graph.size, "n_edges": len(graph.edges)}
            values |= {"edge_from": graph.edges[:, 0] + 1, "edge_to": graph.edges[:, 1] + 1}
            values |= {"n_islands": len(islands), "islands": islands + 1}
            values |= {"n_components": int(component.max()), "component": component}
        if self.knots is not None:
            values |= {"n_knots": len(self.knots), "knots": self.knots}
        return values

    def of_rows(self, table: pd.DataFrame) -> dict[str, Array]:
        """Where and when each row is. A place that was not fitted is number 0."""
        values = {}
        if self.coordinates:
            values["coords"] = self.coordinates.read(table)
            values["place"] = position_among(self.places, values["coords"]) + 1
        if self.times:
            values["time"] = self.times.steps(table) + 1
        if self.mesh and self.coordinates:
            corner, values["corner_weight"] = corners_of_rows(self.mesh, self.coordinates, table)
            values["corner"] = corner + 1
        if self.areas:
            values["area_index"] = self.areas.of_rows(table) + 1
        return values


class Groupings:
    """Columns of labels as a matrix of codes, from 1. `a:b` is a crossing, and a label that was not fitted is 0."""

    def __init__(self, groupings: Sequence[str], table: pd.DataFrame) -> None:
        self.names = list(groupings)
        self._columns = [grouping_columns(name, table) for name in self.names]
        self._labels = {c: list(pd.factorize(table[c], sort=True)[1]) for columns in self._columns for c in columns}
        self._levels = [self._crossing(columns, table).unique().sort_values() for columns in self._columns]

    def _crossing(self, columns: list[str], table: pd.DataFrame) -> pd.MultiIndex:
        absent = pd.Series(np.nan, table.index)
        return pd.MultiIndex.from_arrays([label_codes(table.get(c, absent), self._labels[c]) for c in columns])

    def matrix(self, table: pd.DataFrame) -> Array:
        each = zip(self._levels, self._columns, strict=True)
        codes = [levels.get_indexer(self._crossing(columns, table)) + 1 for levels, columns in each]
        return np.reshape(codes, (len(codes), len(table))).T


def grouping_columns(grouping: str, table: pd.DataFrame) -> list[str]:
    return [grouping] if grouping in table else grouping.split(":")


def is_groupings(value: Any) -> bool:
    """Whether a value in `extra_data` is a list of columns."""
    return isinstance(value, list | tuple) and bool(value) and all(isinstance(name, str) for name in value)


def is_design(value: Any) -> bool:
    """Whether a value in `extra_data` is the right side of a formula."""
    return isinstance(value, str) and value.lstrip().startswith("~")


def design_sizes(designs: Mapping[str, Design | Groupings]) -> dict[str, list[str]]:
    """The terms of each design, under the name of its number of columns."""
    return {"P" if name == "X" else f"{name}_columns": design.names for name, design in designs.items()}
