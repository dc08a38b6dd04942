"""A monitoring network's samples and sites, checked and put on a time grid."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.geometry.graphs import Graph, edge_list_graph, voronoi_graph
from pystaneco.inputs.censoring import CensoredResponse, Concentration, censored_response, table_with_limits
from pystaneco.inputs.checks import complete_rows, listing, positive, reject_rows, whole_number
from pystaneco.inputs.coordinates import Coordinates, coordinate_columns, has_geometry
from pystaneco.inputs.formulas import Response, formula_columns, split_formula
from pystaneco.inputs.labels import label_codes
from pystaneco.inputs.strays import warn_of_stray_times
from pystaneco.inputs.tables import as_table
from pystaneco.limits import require_memory
from pystaneco.models.land_use_mixture.catchments import Catchments, check_totals, read_shares, usable_sites
from pystaneco.models.land_use_mixture.clock import Clock
from pystaneco.models.land_use_mixture.covariates import Covariates
from pystaneco.models.land_use_mixture.form import Form
from pystaneco.models.land_use_mixture.potts import Potts
from pystaneco.models.land_use_mixture.series import SeasonalGrid, Series, usual_steps
from pystaneco.models.land_use_mixture.stl import Decomposition, Tabulated

EFFECT_LABELS = ("var(site_level)", "var(site_trend)", "var(site_season)")
_SEASON_CHANGES = 2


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
    covariates: Covariates
    row_site: Array
    row_step: Array
    row_value: Array
    spatial: bool
    coupling: float | None
    """None if it is estimated."""
    form: Form

    @cached_property
    def plain(self) -> Series:
        """The series on the grid's own bases, without covariates."""
        return self._on(self.grid, False)

    @cached_property
    def series(self) -> Series:
        """The series as the program sees them."""
        stl = self.form.curves == "stl"
        if not stl and not self.covariates.names:
            return self.plain
        return self._on(Tabulated.on(self.grid, self.stl.trend.T, self.stl.season.T) if stl else self.grid, True)

    def _on(self, grid: SeasonalGrid, covariates: bool) -> Series:
        seen = ~np.isnan(self.row_value)
        x = self.terms(self.samples[seen], self.row_site[seen]) if covariates else None
        return Series(grid, self.row_site[seen], self.row_step[seen], self.row_value[seen], x, self.row_side[seen])

    @cached_property
    def row_side(self) -> Array:
        return self.sides(self.samples)

    def sides(self, table: pd.DataFrame) -> Array:
        """1 for each row that is below a limit, -1 for one above, and otherwise 0."""
        return self.response.sides(table) if isinstance(self.response, CensoredResponse) else np.zeros(len(table), int)

    def terms(self, table: pd.DataFrame, site: Array) -> Array:
        """The covariates of some rows, as the program takes them."""
        return self.covariates.read(table, np.where(np.isin(site, self.plain.monitored), site, -1))

    def weights(self, shares: Array) -> Array:
        """The prior probabilities of the land uses, before any coupling."""
        return shares if self.form.influence == "area" else (shares > 0) / np.sum(shares > 0, axis=-1, keepdims=True)

    def refuse_short_series(self, some_allowed: bool) -> None:
        """A fold may cut a series short. Its level then rests on the other sites' seasons."""
        short = self.plain.length < self.grid.per_year
        if short.all() if some_allowed else short.any():
            raise InputError(
                f"The series at sites {listing(self.catchments.names[self.plain.monitored[short]])} span under a year, "
                "so their levels cannot be told from the season. Leave out their samples."
            )

    def refuse_covariates(self, method: str) -> None:
        if self.covariates.names:
            raise InputError(f'{method} takes no covariates. Give the response alone, or fit by "nuts".')

    @cached_property
    def graph(self) -> Graph:
        if self.edges is not None:
            return edge_list_graph(self.edges, self.catchments.names)
        points = self.catchments.points
        return Graph.of_pairs(len(self.sites), []) if points is None else voronoi_graph(points)

    @cached_property
    def potts(self) -> Potts:
        graph = self.graph if self.spatial else Graph.of_pairs(len(self.sites), [])
        return Potts(graph, self.weights(self.catchments.shares))

    @cached_property
    def stl(self) -> Decomposition:
        return Decomposition.of(self.plain)

    @property
    def separate_noise(self) -> bool:
        return self.form.noise == "separate"

    @property
    def departure_labels(self) -> list[str]:
        slopes = [name for name, varies in zip(self.covariates.names, self.covariates.varying, strict=True) if varies]
        return ["var(own_trend)", "var(own_season)", *(f"var({name}|site)" for name in slopes)] * self.form.departures

    @property
    def common_labels(self) -> list[str]:
        return ["var(common_trend)", "var(common_season)"] * self.form.departures

    @cached_property
    def departure_scale(self) -> Array:
        """What takes each variance of the departures to the scale of the program's terms."""
        return np.append([1, 1], self.covariates.scale[self.covariates.varying] ** 2)[: len(self.departure_labels)]

    @cached_property
    def departure_of(self) -> Array:
        """For each term but the constant, the position of its departures' variance; one past the last, if none."""
        varying, none = self.covariates.varying, len(self.departure_labels)
        own = np.append(self.series.grid.parts[1:, 2], np.where(varying, 1 + varying.cumsum(), none))
        return np.minimum(own, none).astype(int)

    def departure_variances(self, draws: Mapping[str, Array]) -> Array:
        """For each of those terms, (draw, term)."""
        variances = np.zeros((len(draws["effect_variance"]), len(self.departure_labels) + 1))
        if self.form.departures:
            variances[:, :-1] = draws.get("departure_variance", 0) * self.departure_scale
        return variances[:, self.departure_of]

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
        series, stl = self.plain, self.stl
        observed = np.where(series.table(np.ones(len(series.value))), series.table(series.value), np.nan)
        row, step = np.nonzero(stl.covered)
        parts = {"level": stl.level[row], "trend": stl.trend[row, step], "season": stl.season[row, step]}
        keys = {
            self.site: self.catchments.names[series.monitored[stl.members[row]]],
            self.clock.name: self.times(step),
            "observed": observed[stl.members[row], step],
        }
        return pd.DataFrame(keys | parts | {"remainder": keys["observed"] - sum(parts.values())})


def read_network(
    given: Mapping[str, Any],
    form: Form,
    missing: str,
    freeze: Callable[[str, Callable[[], Any]], Any],
    apart: Container[str],
) -> Network:
    """`given` holds the model's arguments."""
    site, uses, spatial, coupling = given["site"], given["land_uses"], given["spatial"], given["coupling"]
    response, terms, table = _read_formula(given["response"], given["samples"], given["censored"], given["limit"])
    table = complete_rows(table, [site, given["time"], *formula_columns(terms or "1")], missing)
    if len(set(uses)) < max(2, len(uses)):
        raise InputError(f"land_uses must name two or more different columns of shares, not {uses!r}.")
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
    warn_of_stray_times(samples[seen], clock.name, years[seen], least_gap=2)
    grid = freeze("grid", lambda: _grid(years[seen], row_site[seen], clock.dated, given, form))
    covariates = Covariates.of(terms, samples[seen], row_site[seen], len(sites), apart)
    places, rows = (sites, site, uses, plane, catchments, edges), (row_site, grid.steps(years), values)
    network = Network(response, samples, *places, clock, grid, covariates, *rows, spatial, coupling, form)
    _check_series(network)
    return network


def _read_formula(
    text: str, samples: Any, censored: Any, limit: str | None
) -> tuple[Response, str | None, pd.DataFrame]:
    """The response, the right of the formula if there is one, and the samples."""
    named, terms = as_table(samples, "samples") if not censored or hasattr(samples, "columns") else None, None
    if named is not None and not (isinstance(text, str) and "~" in text and text not in named):
        response = Response.named(text, named)
    else:
        formula = text if "~" in text else f"{text} ~ 1" if "(" in text else f"`{text}` ~ 1"
        (response, *others), terms = split_formula(formula)
        if others:
            raise InputError(f"This model takes one response, not {text!r}.")
    response = censored_response(Concentration(response.name, response.text), censored, limit)
    return response, terms, table_with_limits(samples if named is None else named, response)


def _check_series(network: Network) -> None:
    series, seen = network.plain, ~np.isnan(network.row_value)
    sides = network.row_side[seen]
    mixed = (sides != 0) & (sides != series.side[series.cell_of_sample])
    reject_rows(network.samples[seen], mixed, "One step at a site has values both below a limit and above one")
    if series.side.all():
        raise InputError(f"Every value of {network.response.name!r} is censored, so its level cannot be estimated.")
    if network.covariates.design:
        shared = ["coupling", "autocorrelation", "date_correlation", "noise_spread", "noise_variance"]
        network.covariates.design.refuse_names([*shared, "trend_variance", "season_variance"])
    width = len(network.series.grid.parts) + len(network.covariates.names) + 1
    size = len(series.spans) * width**2 * (2 * len(series.gaps) + 1)
    require_memory(12.0 * size, "The sums of squares", "Lower steps_per_year= or trend_terms=.")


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


def _grid(years: Array, site: Array, dated: bool, given: Mapping[str, Any], form: Form) -> SeasonalGrid:
    asked = given["steps_per_year"]
    per_year = usual_steps(years, site) if asked is None else whole_number(asked, "steps_per_year", least=4)
    grid = SeasonalGrid.over(years, per_year, dated, given["trend_terms"], given["harmonics"], form.departures)
    return replace(grid, changes=min(_SEASON_CHANGES, grid.trend_terms) * (form.season == "changing"))
