"""The land-use mixture, and its fit."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.diagnostics import convergence
from pystaneco.core.fit import Dimensions, Fit, Plotters
from pystaneco.core.model import Model
from pystaneco.core.outputs import Outputs, has_outputs
from pystaneco.core.priors import Prior, Priors, draw_prior
from pystaneco.core.run import Run
from pystaneco.core.summaries import labelled
from pystaneco.engine.base import Options, Values
from pystaneco.engine.choose import open_quickest
from pystaneco.engine.program import Program
from pystaneco.errors import EngineError, InputError
from pystaneco.inputs.checks import names, with_noise
from pystaneco.inputs.coordinates import Coords, with_geometry
from pystaneco.inputs.tables import TableLike
from pystaneco.models.land_use_mixture import methods, prediction, program, simulate
from pystaneco.models.land_use_mixture.data import EFFECT_LABELS, read_network
from pystaneco.models.land_use_mixture.form import Form
from pystaneco.models.land_use_mixture.lumped import LumpedFit
from pystaneco.models.land_use_mixture.results import Posterior, as_reported
from pystaneco.resources import PathLike

_NOT_KEPT = ("self", "__class__", "missing", "priors", "stan_file", "extra_data")


class LandUseMixture(Model["LandUseMixtureFit"]):
    """Which one of its catchment's land uses drives the water quality at each monitoring site.

    Args:
        response: A column of `samples`, a transform such as `"log(nitrate)"`, or a formula such as
            `"log(nitrate) ~ log(flow)"`.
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
        censored: A column that is true where the response holds only a detection limit; or True, to read `<0.1`
            and `>200` from the response's own text.
        limit: The column of detection limits, for flagged rows whose value is blank.
        noise: "site" (the default) for a noise variance for each site, "separate" for one for each land use, or
            "shared".
        departures: Whether each site has curves and slopes of its own, about its land use's, and each land use about
            curves that are common to all. By default they have.
        date_effect: Whether part of the noise is common to all sites. By default it is.
        autocorrelation: Whether the noise is autocorrelated. By default it is.
        season: "fixed", or "changing" for one whose size and shape change over the years.
        curves: "basis", or "stl" for the source's Bayesian model: averages of the sites' STL curves, and by default
            independent noise with a variance for each land use.
        influence: "area" takes the shares as the prior of each site's land use. "equal" follows the source, and
            gives every land use in the catchment the same chance.
        steps_per_year: The time grid. By default 4, 6, 12, 26, 52 or 365, whichever is nearest the sampling.
        year_length: For times that are numbers but not years, how many make a year.
        trend_terms: The size of the trends' basis. By default one for every two years, and at least three from
            two years on; without departures, five for every four years.
        harmonics: How many pairs of sines and cosines make a season. By default three.
        lonlat: Whether `coords` are longitude and latitude, to be projected to kilometres.
        missing: "drop" drops samples that lack a site, time or covariate, and sites that lack shares or a place.
    """

    _published_by_term = False
    _programs = ("land_use_mixture",)
    _methods = ("nuts", "laplace", "em")
    _folds = ("spatial", "future", "random")
    _nuts_defaults = MappingProxyType({"draws": 750, "target_accept": 0.9})
    _data_argument = "samples"
    _other_tables = ("sites",)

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
        censored: str | bool | None = None,
        limit: str | None = None,
        noise: str | None = None,
        departures: bool | None = None,
        date_effect: bool | None = None,
        autocorrelation: bool | None = None,
        season: str = "fixed",
        curves: str = "basis",
        influence: str = "area",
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
        coords, land_uses, spatial = names(coords) or None, names(land_uses), bool(spatial)
        given = {name: value for name, value in locals().items() if name not in _NOT_KEPT}
        rebuilt = hasattr(self, "_frozen")
        edited = stan_file if isinstance(stan_file, Program | None) else Program.read(stan_file)
        form = Form.of(given, released := edited is not None and not has_outputs(edited))
        self._network = network = read_network(given, form, missing, self._freeze, self._terms_apart(priors, edited))
        network.refuse_short_series(some_allowed=rebuilt)
        if released:
            form.refuse_for_a_released_program(bool(network.covariates.names), bool(network.row_side.any()))
        self.data = network.samples
        self._arguments = given | asdict(form) | {"samples": self.data, "sites": network.sites, "graph": network.edges}
        super().__init__(priors, edited, extra_data)
        columns = program.site_columns(network, self._extra, self.data, self._arguments["sites"])
        self._inputs = program.Inputs(network, self.priors, self._extra, columns)

    def neighbours(self) -> pd.DataFrame:
        """The pairs of neighbouring sites, in the form that `graph=` takes."""
        first, second = (self._network.catchments.names[ends] for ends in self._network.graph.edges.T)
        return pd.DataFrame({self._network.site: first, "neighbour": second})

    def decompose(self) -> pd.DataFrame:
        """Each site on the time grid: `observed` (NaN in a gap), and STL's `level`, `trend`, `season` and `remainder`.

        Sites with under two years of samples are left out.
        """
        return self._network.decomposed()

    def lumped(self) -> LumpedFit:
        """The usual alternative: a least-squares regression on the centred log-ratios of the shares."""
        return LumpedFit(self, self._network)

    def compare_methods(self, method: str = "em", **options: Any) -> pd.DataFrame:
        """The baselines of the spatial and plain mixtures, the lumped log-ratios' slopes, and each one's `SSE`.

        `method` and `options` go to `fit`. The SSE is in sample; `cross_validate` compares predictions.
        """
        network, lumped, columns = self._network, self.lumped(), {}
        priors = self._given_priors
        if isinstance(priors, dict):
            priors = {name: prior for name, prior in priors.items() if name != "coupling"}
        mixtures = {"spatial_mixture": self} if network.spatial else {}
        for name, model in (mixtures | {"mixture": self._rebuild(spatial=False, coupling=None, priors=priors)}).items():
            fit = model.fit(method, **options)
            columns[name] = [*fit.summary().loc[network.baseline_labels, "estimate"], fit.sse()]
        coefficients = lumped.summary().loc[[f"clr({use})" for use in network.land_uses], "estimate"]
        return pd.DataFrame(columns | {"lumped": [*coefficients, lumped.sse()]}, index=[*network.land_uses, "SSE"])

    def _default_priors(self) -> dict[str, Prior]:
        return program.default_priors(self._network)

    def _published_priors(self) -> dict[str, Prior]:
        return program.published_priors(self._network)

    def _stan_data(self) -> dict[str, Any]:
        return self._inputs.stan_data()

    def _initial_values(self) -> list[Values]:
        return [self._inputs.stan_values()]

    def _options(self, *arguments: Any, **options: Any) -> Options:
        """Only the embedded engine can pause for the moves between groupings, so "auto" takes it where it can."""
        chosen = super()._options(*arguments, **options)
        asked = arguments[4] if len(arguments) > 4 else options.get("engine", "auto")
        if asked == "auto" and chosen.engine != "embedded":
            with suppress(EngineError), self._open(embedded := replace(chosen, engine="embedded")):
                return embedded
        return chosen

    def _run(self, options: Options) -> Run:
        series = self._network.series
        if not options.prior_only and np.abs(series.centred).max() <= 1e-12 * np.abs(series.value).max():
            raise InputError(f"The response {self._network.response.name!r} is constant at every site.")
        if options.method != "em":
            edited = self._program if self._edited else None
            return methods.run_bayesian(self._inputs, options, edited, self._open, self._outputs)
        if self._edited:
            raise InputError('method="em" does not use the Stan program, so it would ignore the edit.')
        return methods.run_em(self._inputs, options)

    def _make_fit(self, run: Run) -> "LandUseMixtureFit":
        return LandUseMixtureFit(self, run)

    def _implied_log_likelihood(self, outputs: Outputs) -> Array:
        return self._inputs.implied_log_likelihood(outputs)

    def _stan_log_likelihood(self, draws: Mapping[str, Array]) -> Array:
        stan, data = self._program, self.stan_data
        with open_quickest(stan, data) as whole, open_quickest(stan, data | {"prior_only": 1}) as prior:
            return program.stan_log_likelihood(whole, prior, draws, stan.declared("parameters"))

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        """The summary's parameters. The curves, labels and site effects are drawn from them."""
        priors = self.priors
        priors |= dict.fromkeys(self._network.noise_labels, priors.pop("noise_variance"))
        return {label: draw_prior(prior, rng) for label, prior in priors.items()}

    def _draw(self, sets: list[dict[str, Any]], rng: np.random.Generator) -> tuple[Array, Array]:
        """For each set of parameters, a response (set, row) and the labels (set, site) behind it."""
        network, sites = self._network, np.unique(self._network.row_site)
        labels = simulate.draw_labels(network, sets, rng)
        each = [
            self._simulator(simulate.stan_variables(network, values, own, rng), values, rng).parameters
            for values, own in zip(sets, labels, strict=True)
        ]
        draws = {name: np.concatenate([values[name] for values in each]) for name in each[0]}
        if self._edited and network.form.curves == "basis":
            draws["trend"] = draws["trend"] + self._inputs.classes_at(self._outputs(draws), sites).centre
        classes = self._inputs.classes_at(self._outputs(draws), sites)
        drawn = [simulate.draw_site(network, classes, site, labels, rng) for site in sites]
        return simulate.responses(network, classes, drawn, rng), labels

    def _simulate(self, parameters: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        network, (values, labels) = self._network, self._draw([parameters], rng)
        simulated = network.response.write(self.data, values[0])
        uses = [network.land_uses[label] for label in labels[0]]
        simulated.attrs["land_use"] = dict(zip(network.catchments.names.tolist(), uses, strict=True))
        return simulated

    def _prior_replicates(self, count: int, rng: np.random.Generator) -> Array:
        return self._draw([self._draw_prior(rng) for _ in range(count)], rng)[0][..., None]

    def _responses(self, table: pd.DataFrame) -> pd.DataFrame:
        return self._network.response.frame(table)

    def _row_positions(self) -> Array:
        points = self._network.catchments.points
        return super()._row_positions() if points is None else points[self._network.row_site]

    def _row_times(self) -> Array:
        return self._network.row_step


class LandUseMixtureFit(Fit[LandUseMixture]):
    """The fit of a `LandUseMixture`. EM gives point estimates, so its `sd`, `lower` and `upper` are NaN."""

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """The baselines, the slopes, the variances, the noise's correlations and the coupling."""
        return self._posterior.without_intervals(super().summary(level))

    def land_use(self) -> pd.DataFrame:
        """The probability that each site (rows) follows each land use (columns)."""
        return self._posterior.land_use()

    def curves(self, level: float = 0.95) -> pd.DataFrame:
        """Each land use's `trend`, `season` and `total` (the baseline plus both) on the time grid, as a long table."""
        return self._posterior.curves(level)

    def exceedance(self, limit: float | str, new: TableLike | None = None, target: str = "observation") -> pd.DataFrame:
        """The `probability` that each row of `new`, or of the samples, is above `limit`: a number, or a column of them.

        The limit is in the units of the measured column: for `"log(nitrate)"`, a nitrate concentration.
        """
        posterior, noisy, table = self._posterior, with_noise(target), self._table(new)
        limits, chances = prediction.transformed_limits(posterior.network.response, table, limit), np.empty(len(table))
        for mixture in prediction.mixtures(posterior, table, noisy, posterior.thinned()):
            chances[mixture.rows] = mixture.chance_above(limits[mixture.rows])
        return with_geometry(pd.DataFrame({"probability": chances}, index=table.index), table)

    def sse(self) -> float:
        """The sum of squared errors of the fitted means, over the values on the time grid."""
        return self._posterior.sse

    def effective_draws(self) -> float:
        """How many draws carry the weight: all, unless the labels were coupled and named after Stan had sampled."""
        if self.method == "em":
            raise InputError("A fit by EM has no draws.")
        return self._run.notes.get("carried", float(self._draw_count))

    @cached_property
    def _posterior(self) -> Posterior:
        draws = {name: self._draws(name) for name in self._run.draws}
        return Posterior(self.model._inputs, draws, self._outputs, self._run.notes if self.method == "em" else None)

    def _parameters(self) -> dict[str, Array]:
        network, slopes, draws = self.model._network, self.model._network.covariates, self._run.draws
        departs = "site_departure" in draws
        singles = [] if self.method == "em" else program.single_labels(network)
        return {
            **labelled(network.baseline_labels, draws["baseline"]),
            **(labelled(slopes.names, draws["beta"] @ slopes.to_user.T) if slopes.names else {}),
            **labelled(EFFECT_LABELS, draws["effect_variance"]),
            **(labelled(network.departure_labels, draws["departure_variance"]) if departs else {}),
            **(labelled(network.common_labels, draws["common_variance"]) if departs else {}),
            **labelled(network.noise_labels, draws["noise_variance"]),
            **{name: draws[name].reshape(draws[name].shape[:2]) for name in singles + ["coupling"] * network.spatial},
        }

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        """A fit of the first release kept the coupling's trace, which shows its autocorrelation."""
        table = convergence(self._labelled)
        if self.model._network.coupling is None and "coupling_trace" in self._run.notes:
            sampled = convergence({"coupling": self._run.notes["coupling_trace"].astype(float)})
            sizes = ["ess_bulk", "ess_tail"]
            table.loc["coupling", sizes] = np.fmin(table.loc["coupling", sizes], sampled.loc["coupling", sizes])
        return table

    def _problems(self) -> list[str]:
        return methods.disagreements(self.model._network, self._run.draws["land_use"])

    def _dimensions(self) -> Dimensions:
        network = self.model._network
        uses, sites = {"influence": network.land_uses}, {"site": network.catchments.names.tolist()}
        effects = {"effect": ["level", "trend", "season"]}
        return {
            "baseline": uses,
            "trend": {"trend_term": None, **uses},
            "season": {"season_term": None, **uses},
            "effect_variance": effects,
            "noise_variance": uses if network.separate_noise else {"noise": ["shared"]},
            "land_use": sites,
            "site_effect": {**sites, **effects},
            "site_departure": {**sites, "term": None},
            "site_noise": {"monitored_site": network.catchments.names[network.series.monitored].tolist()},
            "date_effect": {"step": None},
        }

    def _plotters(self) -> Plotters:
        from pystaneco.models.land_use_mixture import plots

        points = self.model._network.catchments.points
        kinds: Plotters = {"map": plots.voronoi_map} if points is not None and points.shape[1] == 2 else {}
        kinds |= {"land_use": plots.probabilities, "curves": plots.curves, "sites": plots.site_fits}
        return {kind: partial(plot, self._posterior) for kind, plot in kinds.items()}

    def _predict(self, new: pd.DataFrame, target: str, level: float) -> pd.DataFrame:
        return prediction.predict(self._posterior, new, target == "observation", level)

    def _held_out(self, new: pd.DataFrame, index: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        values, sides = self.model._network.response.read(new), self.model._network.sides(new)
        draws, log_density = np.empty((2, len(index), len(new)))
        for mixture in prediction.mixtures(self._posterior, new, True, index):
            draws[:, mixture.rows] = mixture.draw(rng)
            log_density[:, mixture.rows] = mixture.log_density(values[mixture.rows], sides[mixture.rows])
        return as_reported(draws, values, sides)[..., None], log_density

    def _replicate(self, index: Array, rng: np.random.Generator) -> Array:
        return self._posterior.replicate(index, rng)[..., None]

    def _log_likelihood(self, index: Array) -> Array:
        return self._posterior.log_likelihood(index)
