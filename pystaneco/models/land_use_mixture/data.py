"""A monitoring network's samples and sites, checked and put on a time grid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.geometry.graphs import Graph, edge_list_graph
from pystaneco.inputs.checks import choice, complete_rows, listing, positive, whole_number
from pystaneco.inputs.coordinates import Coordinates, coordinate_columns, has_geometry
from pystaneco.inputs.formulas import Response
from pystaneco.inputs.labels import label_codes
from pystaneco.inputs.tables import as_table
from pystaneco.limits import require_memory
from pystaneco.models.land_use_mixture.catchments import Catchments, check_totals, read_shares, usable_sites
from pystaneco.models.land_use_mixture.clock import Clock
from pystaneco.models.land_use_mixture.potts import Potts
from pystaneco.models.land_use_mixture.series import SeasonalGrid, Series, usual_steps
from pystaneco.models.land_use_mixture.stl import Decomposition


@dataclass(frozen=True)
class Network:
    response: Response
    samples: pd.DataFrame
    sites: pd.DataFrame
    """In the user's order. Elsewhere, a site is its position among `catchments`."""
    site: str
    land_uses: tuple[str, ...]
    coordinates: Coordinates | None
    catchments: Catchments
    edges: pd.DataFrame | None
    clock: Clock
    grid: SeasonalGrid
    series: Series
    row_site: Array
    row_step: Array
    spatial: bool
    coupling: float | None
    """None if it is estimated."""
    separate_noise: bool

    @cached_property
    def graph(self) -> Graph:
        if self.edges is not None:
            return edge_list_graph(self.edges, self.catchments.names)
        return Graph.of_pairs(len(self.sites), []) if self.coordinates is None else self.catchments.voronoi()

    @cached_property
    def potts(self) -> Potts:
        return Potts(self.graph if self.spatial else Graph.of_pairs(len(self.sites), []), self.catchments.shares)

    @cached_property
    def stl(self) -> Decomposition:
        return Decomposition.of(self.series)

    @property
    def baseline_labels(self) -> list[str]:
        return [f"baseline({use})" for use in self.land_uses]

    @property
    def noise_labels(self) -> list[str]:
        return [f"noise_variance({use})" for use in self.land_uses] if self.separate_noise else ["noise_variance"]

    def steps(self, table: pd.DataFrame) -> Array:
        return self.grid.steps(self.clock.read(table))

    def times(self, steps: Array) -> pd.Index:
        return self.clock.labels(self.grid.years(steps))

    def locate(self, new: pd.DataFrame) -> tuple[Array, Array]:
        """Each row's site, or -1 for another site; and each row's shares."""
        named = self.site in new
        site = label_codes(new[self.site], self.catchments.names) if named else np.full(len(new), -1)
        shares = self.catchments.shares[site]
        if (site < 0).any():
            if absent := [use for use in self.land_uses if use not in new]:
                which = f"Sites {listing(new[self.site][site < 0].unique())}" if named else "The rows"
                raise InputError(f"{which} are not among the model's sites, so they need the shares {listing(absent)}.")
            shares[site < 0] = read_shares(new[site < 0], self.land_uses)
        return site, shares

    def decomposed(self) -> pd.DataFrame:
        series, stl = self.series, self.stl
        observed = np.where(series.table(np.ones(len(series.value))), series.table(series.value), np.nan)
        row, step = np.nonzero(stl.covered)
        parts = {"level": stl.level[row], "trend": stl.trend[row, step], "season": stl.season[row, step]}
        keys = {
            self.site: self.catchments.names[series.monitored[stl.members[row]]],
            self.clock.name: self.times(step),
            "observed": observed[stl.members[row], step],
        }
        return pd.DataFrame(keys | parts | {"remainder": keys["observed"] - sum(parts.values())})


def read_network(given: Mapping[str, Any], missing: str, freeze: Callable[[str, Callable[[], Any]], Any]) -> Network:
    """`given` holds the model's arguments."""
    site, uses, spatial, coupling = given["site"], given["land_uses"], given["spatial"], given["coupling"]
    table = complete_rows(as_table(given["samples"], "samples"), [site, given["time"]], missing)
    response = Response.named(given["response"], table)
    if len(set(uses)) < max(2, len(uses)):
        raise InputError(f"land_uses must name two or more different columns of shares, not {uses!r}.")
    separate = choice(given["noise"], ("shared", "separate"), "value of noise=") == "separate"
    if coupling is not None and not spatial:
        raise InputError("coupling= needs spatial=True.")
    coupling = (None if spatial else 0.0) if coupling is None else positive(coupling, "coupling", or_zero=True)

    listed = table if given["sites"] is None else as_table(given["sites"], "sites")
    located = given["coords"] is not None or has_geometry(listed)
    needed = [*uses, *(coordinate_columns(listed, given["coords"]) if located else ())]
    one_each = _sites_of(table, site, needed) if given["sites"] is None else listed
    sites = usable_sites(one_each, table[site], needed, missing)
    by_name = sites.set_index(site, drop=False)
    plane = (
        freeze("coordinates", lambda: Coordinates.of(by_name, given["coords"], given["lonlat"])) if located else None
    )
    catchments = Catchments.of(by_name, uses, plane)
    check_totals(by_name, uses)
    if given["graph"] is None and spatial and not located:
        raise InputError("The sites' neighbours need coords= or graph=. Pass spatial=False to do without.")
    edges = (
        None if given["graph"] is None else _edges(as_table(given["graph"], "graph"), listed[site], catchments.names)
    )

    row_site = label_codes(table[site], catchments.names)
    samples, row_site = table[row_site >= 0], row_site[row_site >= 0]
    clock = freeze("clock", lambda: Clock.of(samples, given["time"], given["year_length"]))
    values, years = response.read(samples), clock.read(samples)
    seen = ~np.isnan(values)
    if len(np.unique(row_site[seen])) < 2:
        raise InputError(f"A mixture needs values of {response.name!r} at two or more sites.")
    grid = freeze("grid", lambda: _grid(years[seen], row_site[seen], clock.dated, given))
    row_step = grid.steps(years)
    series = Series(grid, row_site[seen], row_step[seen], values[seen])
    if (short := series.length < grid.per_year).any():
        raise InputError(
            f"The series at sites {listing(catchments.names[series.monitored[short]])} span under a year, "
            "so their levels cannot be told from the season. Leave out their samples."
        )
    size = len(series.spans) * (len(grid.parts) + 1) ** 2 * (2 * len(series.gaps) + 1)
    require_memory(12.0 * size, "The sums of squares", "Lower steps_per_year= or trend_terms=.")
    places = sites, site, uses, plane, catchments, edges
    return Network(response, samples, *places, clock, grid, series, row_site, row_step, spatial, coupling, separate)


def _sites_of(samples: pd.DataFrame, site: str, needed: list[str]) -> pd.DataFrame:
    complete_rows(samples.iloc[:0], needed)
    sites = samples[[site, *needed]].drop_duplicates()
    if len(varying := sites[site][sites[site].duplicated()]):
        raise InputError(f"The shares or places of sites {listing(varying.unique())} differ between samples.")
    return sites


def _edges(edges: pd.DataFrame, listed: pd.Series, fitted: pd.Index) -> pd.DataFrame:
    """The user's edges, less those of any site that was dropped."""
    known = pd.Index(listed.dropna().unique())
    edges = edges.apply(lambda ends: ends.astype(object).mask((row := label_codes(ends, known)) >= 0, known[row]))
    edge_list_graph(edges := edges.infer_objects(), known)
    kept = edges[edges.isin(list(fitted)).all(axis=1)]
    if not len(edge_list_graph(kept, fitted).edges):
        raise InputError("The graph joins no two of the fitted sites. Pass spatial=False to do without.")
    return kept


def _grid(years: Array, site: Array, dated: bool, given: Mapping[str, Any]) -> SeasonalGrid:
    asked = given["steps_per_year"]
    per_year = usual_steps(years, site) if asked is None else whole_number(asked, "steps_per_year", least=4)
    return SeasonalGrid.over(years, per_year, dated, given["trend_terms"], given["harmonics"])
