"""Areal data: which rows are neighbours, and the fixed matrices that a CAR or SAR precision is made of."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import eigvals_banded, eigvalsh
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.spatial import KDTree

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.geometry import graphs
from pystaneco.geometry.correlation import extent
from pystaneco.inputs.checks import complete_rows, reject_rows
from pystaneco.inputs.coordinates import Coordinates
from pystaneco.inputs.labels import label_codes
from pystaneco.inputs.neighbours import Neighbours, has_polygons
from pystaneco.models.spatial_linear.sites import label_rows


@dataclass(frozen=True)
class Areas:
    """Each row of `data` is a node, with or without a response. Partitions have no neighbours in each other."""

    data: pd.DataFrame
    coordinates: Coordinates | None
    rule: Neighbours
    column: str | None
    """The column that names the areas. Without one, an edge list holds the index's labels."""
    partition: list[str]
    simultaneous: bool
    freeze: Callable[[str, Callable[[], Any]], Any]

    def nodes(self, table: pd.DataFrame) -> Array:
        """Which row of the data each of these is."""
        found = self._keys.get_indexer(self._key(table))
        advice = "To predict for an area, fit it as a row that has no response."
        reject_rows(table, found < 0, "The area is not one of the fitted data's", advice)
        return found

    @cached_property
    def _keys(self) -> pd.MultiIndex:
        keys = self._key(self.data)
        advice = "Keep one row for each area, or tell its rows apart with partition=."
        reject_rows(self.data, keys.duplicated(keep=False), "An area is repeated", advice)
        return keys

    def _key(self, table: pd.DataFrame) -> pd.MultiIndex:
        partition = label_rows(complete_rows(table, self.partition), self.data, self.partition)
        if self.column or isinstance(self.rule, pd.DataFrame):
            return pd.MultiIndex.from_arrays([partition, label_codes(self._names(table), self._labels)])
        assert self.coordinates is not None
        places = np.unique(self.coordinates.read(self.data), axis=0)
        gap, area = KDTree(places).query(self.coordinates.read(table))
        return pd.MultiIndex.from_arrays([partition, np.where(gap <= 1e-6 * extent(places), area, -1)])

    def _names(self, table: pd.DataFrame) -> pd.Series:
        return complete_rows(table, [self.column])[self.column] if self.column else table.index.to_series()

    @cached_property
    def _labels(self) -> pd.Index:
        return pd.Index(self._names(self.data).unique())

    @cached_property
    def graph(self) -> graphs.Graph:
        return self.freeze("graph", self._find_graph)

    def _find_graph(self) -> graphs.Graph:
        partition, area = (self._keys.get_level_values(level).to_numpy() for level in (0, 1))
        links = self._among(self.data.iloc[np.unique(area, return_index=True)[1]]).adjacency()[area][:, area]
        pairs = np.column_stack(links.nonzero())
        graph = graphs.Graph.of_pairs(len(area), pairs[partition[pairs[:, 0]] == partition[pairs[:, 1]]])
        if not len(graph.edges):
            raise InputError('No two areas are neighbours. Choose them another way, as with graph="voronoi".')
        return graph

    def _among(self, areas: pd.DataFrame) -> graphs.Graph:
        rule, located = self.rule, self.coordinates
        if isinstance(rule, pd.DataFrame):
            try:
                return graphs.edge_list_graph(rule, self._labels)
            except InputError as error:
                advice = "" if self.column else " Its labels are those of the data's index, or of the column area=."
                raise InputError(f"{error}{advice}") from None
        assert located is not None
        if not isinstance(rule, str):
            return graphs.distance_graph(located.read(areas), rule)
        if rule == "voronoi":
            return graphs.voronoi_graph(located.read(areas))
        if has_polygons(areas):
            return graphs.polygon_graph(areas.geometry.to_numpy(), rule == "queen", located.in_degrees)
        plane = located.read(areas) if located.in_degrees else None
        return graphs.grid_graph(located.raw(areas), rule == "queen", plane)

    @cached_property
    def islands(self) -> Array:
        return self.graph.degrees == 0

    @cached_property
    def parts(self) -> list[Any]:
        """The four sparse matrices that `spatial_areal.stan` weights."""
        links, degrees = self.graph.adjacency(), self.graph.degrees.astype(float)
        alone = sparse.diags_array(self.islands.astype(float))
        if not self.simultaneous:
            return [sparse.diags_array(degrees), links, 0 * alone, alone]
        shares = sparse.diags_array(1 / np.maximum(degrees, 1)) @ links
        return [sparse.diags_array(1.0 - self.islands), shares + shares.T, shares.T @ shares, alone]

    @cached_property
    def eigenvalues(self) -> Array:
        """Of the row-standardised neighbours' matrix, without the islands. A map's can be ordered into a band."""
        root = sparse.diags_array(np.maximum(self.graph.degrees, 1) ** -0.5)
        links = sparse.csr_array(root @ self.graph.adjacency() @ root)
        order = reverse_cuthill_mckee(links, symmetric_mode=True)
        order = order[~self.islands[order]]
        lower = sparse.tril(links[order][:, order], format="coo")
        depth = lower.row - lower.col
        if depth.max() > len(order) / 12:
            return np.clip(eigvalsh(lower.toarray()), -1, 1)
        band = np.zeros((depth.max() + 1, len(order)))
        band[depth, lower.col] = lower.data
        return np.clip(eigvals_banded(band, lower=True), -1, 1)
