"""Where rows lie and which groups they belong to, and the cells and blocks that the likelihood works on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pystaneco.arrays import Array
from pystaneco.geometry.nearest import Block, conditioning_blocks
from pystaneco.inputs.labels import label_codes


@dataclass(frozen=True)
class Sites:
    """Points (site, 2), and whole-numbered labels for the partition (site) and the groups (site, effect).

    `weights` (site, effect) multiply the groups' effects. In an areal model a point is (its node, 0).
    `columns` holds what an edited program reads of each site, by its name there.
    """

    points: Array
    partition: Array
    groups: Array
    weights: Array
    columns: dict[str, Array]

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, index: Any) -> "Sites":
        columns = {name: values[index] for name, values in self.columns.items()}
        return Sites(self.points[index], self.partition[index], self.groups[index], self.weights[index], columns)

    def join(self, other: "Sites") -> "Sites":
        points, groups = np.vstack([self.points, other.points]), np.vstack([self.groups, other.groups])
        columns = {name: np.append(values, other.columns[name]) for name, values in self.columns.items()}
        partition, weights = np.append(self.partition, other.partition), np.vstack([self.weights, other.weights])
        return Sites(points, partition, groups, weights, columns)


def same_rows(*columns: Array) -> Array:
    """For each row, the first that equals it in all of these."""
    _, first, inverse = np.unique(np.column_stack(columns), axis=0, return_index=True, return_inverse=True)
    return first[inverse.ravel()]


def label_rows(table: pd.DataFrame, fitted: pd.DataFrame, columns: list[str]) -> Array:
    """A label for each row's combination of `columns`. Those not in `fitted` count on from those that are.

    A row that lacks a value, or a whole column, is a new group of its own.
    """
    codes = np.full((len(fitted) + len(table), len(columns)), -1)
    for position, column in enumerate(columns):
        codes[: len(fitted), position], levels = pd.factorize(fitted[column])
        if column in table:
            known, own = label_codes(table[column], levels), pd.factorize(table[column])[0]
            codes[len(fitted) :, position] = np.where((known < 0) & (own >= 0), len(levels) + own, known)
    alone = np.where((codes < 0).any(axis=1), np.arange(len(codes)), -1)
    return pd.factorize(same_rows(codes, alone))[0][len(fitted) :]


class Layout:
    """Rows that share a place, a partition and all groups form a cell; cells are factorised in blocks.

    With a mask of `censored` rows, each row is a cell, and those come last in their blocks.
    """

    def __init__(
        self, rows: Sites, neighbours: int | None, spatial: bool, censored: Array | None = None, row_cells: bool = False
    ) -> None:
        keys = np.column_stack([rows.points, rows.partition, rows.groups, rows.weights])
        if row_cells or rows.columns or censored is not None or not (spatial or rows.groups.size):
            keys = np.arange(len(rows))[:, None]  # such rows are no replicates of each other
        _, first, cell, self.cell_size = np.unique(
            keys, axis=0, return_index=True, return_inverse=True, return_counts=True
        )
        self.cell = cell.ravel()
        self.cells = rows[first]
        self.averaging = sparse.csr_array((1 / self.cell_size[self.cell], (self.cell, np.arange(len(rows)))))
        self._partitions = _members(self.cells.partition)
        if not spatial:
            self.blocks = [Block(cells[:0], cells) for cells in self._unconnected_sets()]
        elif neighbours is None:
            self.blocks = [Block(cells[:0], cells) for cells in self._partitions]
        else:
            self.blocks = [
                Block(cells[block.given], cells[block.own])
                for cells in self._partitions
                for block in conditioning_blocks(self.cells.points[cells], neighbours)
            ]
        if censored is not None:
            self.blocks = [Block(b.given, b.own[np.argsort(censored[b.own], kind="stable")]) for b in self.blocks]

    def share_cut_off(self, effect: int) -> float:
        """Of the cells that share a group with an earlier one, the share whose block holds none of those."""
        keys = np.column_stack([self.cells.partition, self.cells.groups[:, effect]])
        label = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        seen, cut_off = np.zeros(label.max() + 1, dtype=bool), 0
        for block in self.blocks:
            own = np.unique(label[block.own])
            cut_off += int(np.sum(seen[own] & ~np.isin(own, label[block.given])))
            seen[own] = True
        return cut_off / max(1, len(label) - len(seen))

    def _unconnected_sets(self) -> list[Array]:
        """With no spatial term, only shared groups link cells. Small sets are packed together."""
        from scipy.sparse.csgraph import connected_components

        sets = []
        for cells in self._partitions:
            links = sparse.eye_array(len(cells), format="csr")
            for labels in self.cells.groups[cells].T:
                _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
                links += sparse.csr_array((np.ones(len(cells)), (np.arange(len(cells)), first[inverse])), links.shape)
            component = connected_components(links, directed=False)[1]
            sizes = np.bincount(component)
            sets += [cells[members] for members in _members(((np.cumsum(sizes) - 1) // 24)[component])]
        return sets


def _members(labels: Array) -> list[Array]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
