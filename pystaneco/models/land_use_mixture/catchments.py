"""The monitoring sites: their catchments' land-use shares, and which are neighbours."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError, warn
from pystaneco.geometry.graphs import voronoi_graph
from pystaneco.inputs.checks import complete_rows, listing, numbers, reject_rows
from pystaneco.inputs.coordinates import Coordinates
from pystaneco.inputs.labels import label_codes


def read_shares(table: pd.DataFrame, land_uses: Sequence[str]) -> Array:
    """Shares (row, land use) that sum to one, from fractions, percentages or areas."""
    shares = np.column_stack([numbers(table, column) for column in land_uses])
    for column, values in zip(land_uses, shares.T, strict=True):
        reject_rows(table, values < 0, f"The share of {column!r} is negative")
    totals = shares.sum(axis=1)
    reject_rows(table, totals == 0, "Every land-use share is zero")
    return shares / totals[:, None]


def check_totals(table: pd.DataFrame, land_uses: Sequence[str]) -> None:
    """Warn of sites whose shares, if they are fractions or percentages, leave out much of the catchment."""
    totals = table[list(land_uses)].astype(float).sum(axis=1)
    whole = 1 if totals.max() < 1.05 else 100
    if (whole == 1 or 80 < totals.max() < 105) and (short := totals < 0.8 * whole).any():
        warn(
            f"The shares of sites {listing(table.index[short])} sum to under 80% of {whole}. They are rescaled, as "
            "if the land uses that are left out had no influence."
        )


def usable_sites(sites: pd.DataFrame, sampled: pd.Series, needed: Sequence[str], missing: str) -> pd.DataFrame:
    """The rows of `sites` that have the `needed` columns. A site that has samples must, unless it is dropped."""
    site = str(sampled.name)
    names = complete_rows(sites, [site], missing)[site]
    reject_rows(names.to_frame(), names.duplicated(), f"The sites repeat a {site!r}")
    complete_rows(sites.iloc[:0], needed)
    complete = sites[sites[[site, *needed]].notna().all(axis=1)]
    lacking = sampled[label_codes(sampled, pd.Index(complete[site])) < 0]
    if len(lacking):
        row = label_codes(lacking, pd.Index(names))
        empty = sites[sites[site].notna()].iloc[row[row >= 0]][list(needed)].isna().any()
        causes = [f"no {listing(empty.index[empty])}"] * bool(empty.any())
        causes += ["no row"] * bool((row < 0).any())
        problem = f"Sites {listing(lacking.unique())} have samples, but {' or '.join(causes)} in sites"
        if missing != "drop" or len(lacking) == len(sampled):
            raise InputError(f'{problem}. Give their land-use shares and places, or drop them with missing="drop".')
        warn(f"{problem}. Dropped their {len(lacking):,} of {len(sampled):,} samples.")
    return complete


@dataclass(frozen=True)
class Catchments:
    """The sites, in an order that does not depend on the user's."""

    names: pd.Index
    shares: Array
    points: Array | None
    order: Array
    """Each one's row in the user's table."""

    @classmethod
    def of(cls, table: pd.DataFrame, land_uses: Sequence[str], coordinates: Coordinates | None) -> "Catchments":
        """`table` is indexed by site."""
        shares = read_shares(table, land_uses)
        keys = [pd.factorize(table.index.astype(str), sort=True)[0], *shares.round(9).T]
        order = np.lexsort([*keys, *(coordinates.raw(table).T if coordinates else ())])
        return cls(table.index[order], shares[order], coordinates.read(table)[order] if coordinates else None, order)

    def neighbours_of(self, point: Array) -> Array:
        """The sites whose Voronoi cells would touch that of one new site."""
        assert self.points is not None
        edges = voronoi_graph(np.vstack([self.points, point])).edges
        return edges[edges[:, 1] == len(self.names), 0]
