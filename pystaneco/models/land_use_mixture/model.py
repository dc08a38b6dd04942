"""The land-use mixture: its options, priors and Stan data."""

from collections.abc import Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.model import Model
from pystaneco.core.priors import Prior, Priors, normal
from pystaneco.core.run import Run
from pystaneco.engine.base import Options, Values
from pystaneco.errors import InputError
from pystaneco.geometry.graphs import Graph, edge_list_graph
from pystaneco.inputs.checks import choice, complete_rows, listing, names, positive, whole_number
from pystaneco.inputs.coordinates import Coordinates, Coords, coordinate_columns, has_geometry
from pystaneco.inputs.formulas import Response
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.limits import require_memory
from pystaneco.models.land_use_mixture.catchments import Catchments, check_totals, usable_sites
from pystaneco.models.land_use_mixture.clock import Clock
from pystaneco.models.land_use_mixture.effects import EFFECT_LABELS
from pystaneco.models.land_use_mixture.fit import LandUseMixtureFit
from pystaneco.models.land_use_mixture.lumped import LumpedFit
from pystaneco.models.land_use_mixture.methods import run_bayesian, run_em
from pystaneco.models.land_use_mixture.potts import Potts
from pystaneco.models.land_use_mixture.search import Search, Start
from pystaneco.models.land_use_mixture.series import SeasonalGrid, Series, usual_steps
from pystaneco.models.land_use_mixture.simulate import draw_prior, draw_response
from pystaneco.models.land_use_mixture.stl import Decomposition
from pystaneco.resources import PathLike


class LandUseMixture(Model[LandUseMixtureFit]):
    """Which one of its catchment's land uses drives the water quality at each monitoring site.

    Args:
        response: A column of `samples`, or a transform such as `"log(nitrate)"`.
        samples: One row for each sample, at any dates: a DataFrame or a file's path.
        sites: One row for each site, with its shares and place. By default they are read from `samples`.
            Sites that have no samples are unmonitored: they get a label, and can be predicted.
        site: The column that names the site, in both tables.
        time: A column of dates, or of years as numbers.
        coords: The sites' coordinate columns. A GeoDataFrame needs none.
        land_uses: The columns of shares, as fractions, percentages or areas.
        spatial: Whether neighbouring sites tend to follow the same land use.
        graph: A table of pairs of neighbouring sites, in place of the Voronoi neighbours.
        coupling: A fixed strength for that tendency. By default it is estimated.
        noise: "shared", or "separate" for a noise variance for each land use.
        steps_per_year: The time grid. By default 4, 6, 12, 26, 52 or 365, whichever is nearest the sampling.
        year_length: For times that are numbers but not years, how many make a year.
        trend_terms: The size of the trends' basis. By default five for every four years.
        harmonics: How many pairs of sines and cosines make a season. By default three.
        lonlat: Whether `coords` are longitude and latitude, to be projected to kilometres.
        missing: "drop" drops samples that lack a site or time, and sites that lack shares or a place.
    """

    _programs = ("land_use_mixture",)
    _methods = ("nuts", "laplace", "em")
    _folds = ("spatial", "future", "random")
    _nuts_defaults = MappingProxyType({"draws": 1000, "target_accept": 0.9})
    _data_argument = "samples"

    def __init__(
        self,
        response: str,
        samples: TableLike,
        sites: TableLike | None = None,
        site: str = "site",
        time: str = "date",
        coords: Coords = None,
        land_uses: Sequence[str] = (),
        spatial: bool = True,
        *,
        graph: TableLike | None = None,
        coupling: float | None = None,
        noise: str = "shared",
        steps_per_year: int | None = None,
        year_length: float | None = None,
        trend_terms: int | None = None,
        harmonics: int | None = None,
        lonlat: bool | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | None = None,
        extra_data: Values | None = None,
    ) -> None:
        table = complete_rows(as_table(samples, "samples"), [site, time], missing)
        self._response, self._site, self._land_uses = Response.named(response, table), site, names(land_uses)
        if len(set(self._land_uses)) < max(2, len(self._land_uses)):
            raise InputError(f"land_uses must name two or more different columns of shares, not {land_uses!r}.")
        self._separate_noise = choice(noise, ("shared", "separate"), "value of noise=") == "separate"
        self._spatial, self._coupling = bool(spatial), _fixed_coupling(bool(spatial), coupling)
        listed = None if sites is None else as_table(sites, "sites")
        self._read_sites(table, listed, coords, lonlat, missing)
        self.data = table[table[site].isin(self._catchments.names)]
        self._edges = self._read_graph(graph, table if listed is None else listed)
        self._clock = self._freeze("clock", lambda: Clock.of(self.data, time, year_length))
        self._read_samples(steps_per_year, trend_terms, harmonics)
        self._arguments = {
            "response": response,
            "samples": self.data,
            "sites": self._sites,
            "site": site,
            "time": time,
            "coords": names(coords) or None,
            "land_uses": self._land_uses,
            "spatial": self._spatial,
            "graph": self._edges,
            "coupling": coupling,
            "noise": noise,
            "steps_per_year": steps_per_year,
            "year_length": year_length,
            "trend_terms": trend_terms,
            "harmonics": harmonics,
            "lonlat": lonlat,
        }
        super().__init__(priors, stan_file, extra_data)

    def neighbours(self) -> pd.DataFrame:
        """The pairs of neighbouring sites, in the form that `graph=` takes."""
        first, second = (self._catchments.names[ends] for ends in self._graph.edges.T)
        return pd.DataFrame({self._site: first, "neighbour": second})

    def decompose(self) -> pd.DataFrame:
        """Each site on the time grid: `observed` (NaN in a gap), and STL's `level`, `trend`, `season` and `remainder`.

        Sites with under two years of samples are left out.
        """
        series, stl = self._series, self._stl
        observed = np.where(series.table(np.ones(len(series.value))), series.table(series.value), np.nan)
        row, step = np.nonzero(stl.covered)
        parts = {"level": stl.level[row], "trend": stl.trend[row, step], "season": stl.season[row, step]}
        keys = {
            self._site: self._catchments.names[series.monitored[stl.members[row]]],
            self._clock.name: self._clock.labels(self._grid.years(step)),
            "observed": observed[stl.members[row], step],
        }
        return pd.DataFrame(keys | parts | {"remainder": keys["observed"] - sum(parts.values())})

    def lumped(self) -> LumpedFit:
        """The usual alternative: a least-squares regression on the centred log-ratios of the shares."""
        return LumpedFit(self)

    def compare_methods(self, method: str = "em", **options: Any) -> pd.DataFrame:
        """The baselines of the spatial and plain mixtures, the lumped log-ratios' slopes, and each one's `SSE`.

        `method` and `options` go to `fit`. The SSE is in sample; `cross_validate` compares predictions.
        """
        lumped, columns = self.lumped(), {}
        priors = self._given_priors
        if isinstance(priors, dict):
            priors = {name: prior for name, prior in priors.items() if name != "coupling"}
        mixtures = {"spatial_mixture": self} if self._spatial else {}
        for name, model in (mixtures | {"mixture": self._rebuild(spatial=False, coupling=None, priors=priors)}).items():
            fit = model.fit(method, **options)
            columns[name] = [*fit.summary().loc[self._baseline_labels, "estimate"], fit.sse()]
        coefficients = lumped.summary().loc[[f"clr({use})" for use in self._land_uses], "estimate"]
        return pd.DataFrame(columns | {"lumped": [*coefficients, lumped.sse()]}, index=[*self._land_uses, "SSE"])

    def _read_sites(
        self, samples: pd.DataFrame, sites: pd.DataFrame | None, coords: Coords, lonlat: bool | None, missing: str
    ) -> None:
        source = samples if sites is None else sites
        located = coords is not None or has_geometry(source)
        needed = [*self._land_uses, *(coordinate_columns(source, coords) if located else ())]
        if sites is None:
            complete_rows(samples.iloc[:0], needed)
            sites = samples[[self._site, *needed]].drop_duplicates()
            if len(varying := sites[self._site][sites[self._site].duplicated()]):
                raise InputError(f"The shares or places of sites {listing(varying.unique())} differ between samples.")
        self._sites = usable_sites(sites, samples[self._site], needed, missing)
        by_name = self._sites.set_index(self._site, drop=False)
        self._coordinates = (
            self._freeze("coordinates", lambda: Coordinates.of(by_name, coords, lonlat)) if located else None
        )
        self._catchments = Catchments.of(by_name, self._land_uses, self._coordinates)
        check_totals(by_name, self._land_uses)

    def _read_graph(self, graph: TableLike | None, listed: pd.DataFrame) -> pd.DataFrame | None:
        """The user's edges, less those of any site that was dropped."""
        if graph is None:
            if self._spatial and self._coordinates is None:
                raise InputError("The sites' neighbours need coords= or graph=. Pass spatial=False to do without.")
            return None
        edges = as_table(graph, "graph")
        edge_list_graph(edges, pd.Index(listed[self._site].dropna().unique()))
        kept = edges[edges.isin(list(self._catchments.names)).all(axis=1)]
        if not len(edge_list_graph(kept, self._catchments.names).edges):
            raise InputError("The graph joins no two of the fitted sites. Pass spatial=False to do without.")
        return kept

    def _read_samples(self, per_year: int | None, trend_terms: int | None, harmonics: int | None) -> None:
        values, years = self._response.read(self.data), self._clock.read(self.data)
        self._row_site = self._catchments.names.get_indexer(self.data[self._site])
        self._rows = np.flatnonzero(~np.isnan(values))
        site, seen = self._row_site[self._rows], years[self._rows]
        if len(np.unique(site)) < 2:
            raise InputError(f"A mixture needs values of {self._response.name!r} at two or more sites.")

        def choose_grid() -> SeasonalGrid:
            steps = usual_steps(seen, site) if per_year is None else whole_number(per_year, "steps_per_year", least=4)
            return SeasonalGrid.over(seen, steps, self._clock.dated, trend_terms, harmonics)

        self._grid = self._freeze("grid", choose_grid)
        self._row_step = self._grid.steps(years)
        self._series = series = Series(self._grid, site, self._row_step[self._rows], values[self._rows])
        if (short := series.length < self._grid.per_year).any():
            raise InputError(
                f"The series at sites {listing(self._catchments.names[series.monitored[short]])} span under a year, "
                "so their levels cannot be told from the season. Leave out their samples."
            )
        size = len(series.spans) * (len(self._grid.parts) + 1) ** 2 * (2 * len(series.gaps) + 1)
        require_memory(12.0 * size, "The sums of squares", "Lower steps_per_year= or trend_terms=.")

    @cached_property
    def _graph(self) -> Graph:
        if self._edges is not None:
            return edge_list_graph(self._edges, self._catchments.names)
        return Graph.of_pairs(len(self._sites), []) if self._coordinates is None else self._catchments.voronoi()

    @cached_property
    def _potts(self) -> Potts:
        return Potts(self._graph if self._spatial else Graph.of_pairs(len(self._sites), []), self._catchments.shares)

    @cached_property
    def _stl(self) -> Decomposition:
        return Decomposition.of(self._series)

    @cached_property
    def _search(self) -> Search:
        series, priors = self._series, self.priors
        means, sds = np.array([priors[label].arguments for label in self._baseline_labels]).T
        sd = np.sqrt(np.mean(sds**2) + means.var())
        return Search(series, self._catchments.shares[series.monitored], means.mean(), sd)

    @property
    def _baseline_labels(self) -> list[str]:
        return [f"baseline({use})" for use in self._land_uses]

    @property
    def _noise_labels(self) -> list[str]:
        return [f"noise_variance({use})" for use in self._land_uses] if self._separate_noise else ["noise_variance"]

    @property
    def _within_sd(self) -> float:
        return float(np.sqrt(np.mean(self._series.centred**2))) or 1.0

    def _default_priors(self) -> dict[str, Prior]:
        within, means = self._within_sd, self._series.mean
        total = float(np.sqrt(means.var() + within**2))
        effects = [Prior("exponential", (rate,)) for rate in (4 / total**2, 10, 10)]
        return {
            **dict.fromkeys(self._baseline_labels, normal(means.mean(), 2 * total)),
            **dict.fromkeys(["trend_variance", "season_variance"], Prior("inv_gamma", (1.5, within**2 / 10))),
            **dict(zip(EFFECT_LABELS, effects, strict=True)),
            "noise_variance": Prior("exponential", (1 / within**2,)),
            "autocorrelation": Prior("beta", (2, 2)),
            **({"coupling": Prior("exponential", (2,))} if self._coupling is None else {}),
        }

    def _published_priors(self) -> dict[str, Prior]:
        """The source's Gibbs steps imply flat means and an inverse-gamma variance, whose arguments it does not give."""
        centre, sd = self._default_priors()[self._baseline_labels[0]].arguments
        noise = Prior("inv_gamma", (2, self._within_sd**2))
        return {**dict.fromkeys(self._baseline_labels, normal(centre, 10 * sd)), "noise_variance": noise}

    def _stan_data(self) -> dict[str, Any]:
        series, priors, uses = self._series, self.priors, len(self._land_uses)
        scalars = ("trend_variance", "season_variance", "noise_variance", "autocorrelation")
        return {
            "S": len(series.monitored),
            "K": uses,
            "J": self._grid.trend_terms,
            "H": 2 * self._grid.harmonics,
            "G": len(series.gaps),
            "V": len(self._noise_labels),
            "noise_of": np.arange(uses) * self._separate_noise + 1,
            "share": self._catchments.shares[series.monitored],
            "count": series.count.astype(float),
            "site_mean": series.mean,
            "gap": series.gaps,
            "gap_count": series.gap_counts.astype(float),
            "moments": series.moments.transpose(1, 2, 0, 3).reshape(-1, series.moments.shape[-1]),
            "unit": self._within_sd,
            "prior_baseline": [priors[label]._stan() for label in self._baseline_labels],
            "prior_effect_variance": [priors[label]._stan() for label in EFFECT_LABELS],
            **{f"prior_{label}": priors[label]._stan() for label in scalars},
        }

    def _stan_values(self, start: Start) -> Values:
        baseline, trend, season = np.split(start.coefficients, [1, 1 + self._grid.trend_terms])
        return {
            "baseline": baseline[0],
            "trend": trend,
            "season": season,
            "trend_variance": self._search.prior_sd[1] ** 2,
            "season_variance": self._search.prior_sd[-1] ** 2,
            "effect_variance": start.effect_variance,
            "noise_variance": np.full(len(self._noise_labels), start.noise_variance),
            "autocorrelation": start.autocorrelation,
        }

    def _initial_values(self) -> list[Values]:
        return [self._stan_values(self._search.at(self._search.shares.argmax(axis=1)))]

    def _run(self, options: Options) -> Run:
        series = self._series
        if not options.prior_only and np.abs(series.centred).max() <= 1e-12 * np.abs(series.value).max():
            raise InputError(f"The response {self._response.name!r} is constant at every site.")
        return run_em(self, options) if options.method == "em" else run_bayesian(self, options)

    def _make_fit(self, run: Run) -> LandUseMixtureFit:
        return LandUseMixtureFit(self, run)

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        return draw_prior(self, rng)

    def _simulate(self, parameters: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        values, labels = draw_response(self, [parameters], rng)
        simulated = self._response.write(self.data, values[0])
        uses = [self._land_uses[label] for label in labels[0]]
        simulated.attrs["land_use"] = dict(zip(self._catchments.names.tolist(), uses, strict=True))
        return simulated

    def _prior_replicates(self, count: int, rng: np.random.Generator) -> Array:
        return draw_response(self, [self._draw_prior(rng) for _ in range(count)], rng)[0][..., None]

    def _responses(self, table: pd.DataFrame) -> pd.DataFrame:
        return self._response.frame(table)

    def _row_positions(self) -> Array:
        points = self._catchments.points
        return super()._row_positions() if points is None else points[self._row_site]

    def _row_times(self) -> Array:
        return self._row_step


def _fixed_coupling(spatial: bool, coupling: Any) -> float | None:
    if coupling is None:
        return None if spatial else 0.0
    if not spatial:
        raise InputError("coupling= needs spatial=True.")
    return positive(coupling, "coupling", or_zero=True)
