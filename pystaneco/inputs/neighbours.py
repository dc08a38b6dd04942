"""The option `graph=`, which says which areas or cells are neighbours."""

from numbers import Integral, Real
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pystaneco.errors import InputError
from pystaneco.inputs.checks import choice
from pystaneco.inputs.coordinates import has_geometry
from pystaneco.inputs.tables import as_table

Neighbours: TypeAlias = str | float | pd.DataFrame


def read_neighbours(graph: Any) -> Neighbours:
    """A rule's name, a distance or a table of edges."""
    if graph is None or (isinstance(graph, str) and "." not in graph):
        return choice(graph or "queen", ("queen", "rook", "voronoi"), "graph")
    if isinstance(graph, Integral) and graph in (4, 8):
        rule = "rook" if graph == 4 else "queen"
        raise InputError(
            f'graph={graph} is ambiguous. Write "{rule}" for {graph} neighbours, or {graph}.0 for a distance.'
        )
    if isinstance(graph, Real):
        return float(graph)
    if isinstance(graph, list | tuple | np.ndarray):
        graph = pd.DataFrame(graph)
    if not (isinstance(graph, PathLike | str) or hasattr(graph, "columns")):
        raise InputError(f'graph must be "queen", "rook", "voronoi", a distance or an edge list, not {graph!r:.80}.')
    return as_table(graph, "The edge list")


def has_polygons(table: pd.DataFrame) -> bool:
    return has_geometry(table) and bool(table.geom_type.isin(["Polygon", "MultiPolygon"]).all())
