"""The Stan program's priors, input and starting values, and the reading of its outputs."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pystaneco.arrays import Array, chunks
from pystaneco.core.extra_data import ExtraData
from pystaneco.core.outputs import Outputs
from pystaneco.core.priors import Prior, normal, stan_prior
from pystaneco.engine.base import Engine, Values
from pystaneco.errors import InputError
from pystaneco.inputs.checks import listing
from pystaneco.models.land_use_mixture.classes import OUTPUTS, Classes
from pystaneco.models.land_use_mixture.conditioning import Conditioned
from pystaneco.models.land_use_mixture.data import EFFECT_LABELS, Network
from pystaneco.models.land_use_mixture.potts import Coupling
from pystaneco.models.land_use_mixture.search import Search, Start

CURVES = ("trend", "season")
COMMON = ("common_trend", "common_season")
UNREAD = ("date_effect", "excess", "pull")
"""The parameters that have no elements unless the program reads the series."""
_BY_VALUE = ("y", "x", "site_of", "step_of", "gap_of", "limited", "side", "count", "site_mean", "gap_count", "moments")


def _of_curves(within: float) -> Prior:
    return Prior("inv_gamma", (1.5, within**2 / 10))


def _single_priors(network: Network) -> dict[str, Prior]:
    """Those that the program always takes, whether or not the model has the part."""
    within = network.series.within_sd
    of_classes = Prior("lognormal", (np.log(within**2 / 40), 1)) if network.form.departures else _of_curves(within)
    return {
        **dict.fromkeys(["trend_variance", "season_variance"], of_classes),
        "noise_variance": Prior("exponential", (1 / within**2,)),
        "noise_spread": Prior("inv_gamma", (2, 0.4)),
        "autocorrelation": Prior("beta", (2, 2)),
        "date_correlation": Prior("beta", (2, 6)),
    }


def single_labels(network: Network) -> list[str]:
    """Those of them that the model has, other than the noise variance."""
    form, free = network.form, network.form.curves == "basis"
    used = {"autocorrelation": form.autocorrelation, "trend_variance": free, "season_variance": free}
    used |= {"noise_spread": form.noise == "site", "date_correlation": form.date_effect}
    return [label for label, present in used.items() if present]


def default_priors(network: Network) -> dict[str, Prior]:
    within, means, covariates = network.series.within_sd, network.series.mean, network.covariates
    total, singles = float(np.sqrt(means.var() + within**2)), _single_priors(network)
    amplitudes = Prior("gamma", (3, 30)) if network.form.departures else Prior("exponential", (10,))
    effects = [Prior("exponential", (4 / total**2,)), amplitudes, amplitudes]
    # Sites that did not differ within a class would make the groupings sharp, so these priors keep away from zero.
    departures = [Prior("inv_gamma", (2, within**2 / 30))] * len(network.common_labels)
    departures += [Prior("exponential", (5 * scale / within**2,)) for scale in network.departure_scale[2:]]
    return {
        **dict.fromkeys(network.baseline_labels, normal(means.mean(), 2 * total)),
        **{
            name: normal(0, 2 * total / sd)
            for name, sd in zip(covariates.names, covariates.scale / covariates.inflation, strict=True)
        },
        **dict(zip([*EFFECT_LABELS, *network.departure_labels], effects + departures, strict=True)),
        **dict.fromkeys(network.common_labels, _of_curves(within)),
        **{label: singles[label] for label in ("noise_variance", *single_labels(network))},
        **({"coupling": Prior("exponential", (2,))} if network.coupling is None else {}),
    }


def published_priors(network: Network) -> dict[str, Prior]:
    """The source's Gibbs steps imply flat means and an inverse-gamma variance, whose arguments it does not give."""
    centre, sd = default_priors(network)[network.baseline_labels[0]].arguments
    noise = Prior("inv_gamma", (2, network.series.within_sd**2))
    return {**dict.fromkeys(network.baseline_labels, normal(centre, 10 * sd)), "noise_variance": noise}


def site_columns(network: Network, extra: ExtraData, samples: pd.DataFrame, sites: pd.DataFrame) -> pd.DataFrame:
    """The columns that an edit reads, for each site. One of the samples' is missing where a site has none."""
    table = sites[list(dict.fromkeys(extra.columns("sites")))].iloc[network.catchments.order].reset_index(drop=True)
    for column in extra.columns("samples"):
        by_site = samples[column].astype(object).groupby(network.row_site)
        if (varying := by_site.nunique() > 1).any():
            raise InputError(
                f"The program takes one value of {column!r} for each site, but it differs between the samples of "
                f"{listing(network.catchments.names[varying.index[varying]])}."
            )
        table[column] = by_site.first()
    return table


@dataclass(frozen=True)
class Inputs:
    """All that the program is given. `columns` holds the sites' values of `extra`."""

    network: Network
    priors: Mapping[str, Prior]
    extra: ExtraData
    columns: pd.DataFrame

    def stan_data(self) -> dict[str, Any]:
        return self._shipped_data | self.extra.read(self.columns.iloc[self.network.series.monitored])

    @cached_property
    def _shipped_data(self) -> dict[str, Any]:
        network, series, uses = self.network, self.network.series, len(self.network.land_uses)
        form, slopes = network.form, [self.priors[name].arguments for name in network.covariates.names]
        singles = {label: self.priors.get(label, prior) for label, prior in _single_priors(network).items()}
        return {
            "S": len(series.monitored),
            "share": network.weights(network.catchments.shares[series.monitored]),
            "K": uses,
            "J": series.grid.trend_terms,
            "H": series.grid.season_terms,
            "Q": series.x.shape[1],
            "T": series.grid.size,
            "G": len(series.gaps),
            "V": len(network.noise_labels),
            "noise_of": np.arange(uses) * network.separate_noise + 1,
            "M": len(series.monitored) * (form.noise == "site"),
            "D": len(network.departure_labels),
            "departure_of": network.departure_of[: None if form.departures else 0] + 1,
            "departure_scale": network.departure_scale,
            "dated": int(form.date_effect),
            "correlated": int(form.autocorrelation),
            "N": len(series.value),
            "y": series.centred,
            "x": series.x,
            "site_of": series.member + 1,
            "step_of": series.step + 1,
            "gap_of": series.gap_of + 1,
            "L": len(series.limited),
            "limited": series.limited + 1,
            "side": series.side[series.limited],
            "count": series.count.astype(float),
            "site_mean": series.mean,
            "gap": series.gaps,
            "gap_count": series.gap_counts.astype(float),
            "basis": series.basis.T,
            "moments": series.moments.transpose(1, 2, 0, 3).reshape(-1, series.moments.shape[-1]),
            "unit": series.within_sd,
            "held": 0,
            "prior_baseline": self._priors(network.baseline_labels),
            "prior_beta": np.reshape(slopes, (-1, 2)) * network.covariates.scale[:, None],
            "prior_effect_variance": self._priors(EFFECT_LABELS),
            "prior_common_variance": self._priors(network.common_labels),
            "prior_departure_variance": self._priors(network.departure_labels),
            **{f"prior_{label}": stan_prior(prior) for label, prior in singles.items()},
        }

    def _priors(self, labels: Iterable[str]) -> Array:
        return np.reshape([stan_prior(self.priors[label]) for label in labels], (-1, 3))

    def without_series(self) -> dict[str, Any]:
        """The data that go with `outputs`. They replace any of the same names that an older program was given."""
        data = self._shipped_data
        return data | {name: data[name][:0] for name in _BY_VALUE} | {"N": 0, "L": 0, "basis": data["basis"][:, :0]}

    def coupling(self, rng: np.random.Generator) -> Coupling:
        fixed = self.network.coupling
        return Coupling(self.network.potts, self.priors["coupling"] if fixed is None else fixed, rng)

    @property
    def baseline_prior(self) -> Array:
        """The baselines' prior means, and their sds."""
        return np.array([self.priors[label].arguments for label in self.network.baseline_labels]).T

    @cached_property
    def search(self) -> Search:
        series, (means, sds) = self.network.plain, self.baseline_prior
        sd = np.sqrt(np.mean(sds**2) + means.var())
        return Search(series, self.network.weights(self.network.catchments.shares[series.monitored]), means.mean(), sd)

    def stan_values(self, start: Start | None = None) -> Values:
        """By default, with each site following its largest share."""
        start = start or self.search.at(self.search.shares.argmax(axis=1))
        network, series, variances = self.network, self.network.series, self.search.prior_sd[[1, -1]] ** 2
        baseline, trend, season = np.split(start.coefficients, [1, 1 + network.grid.trend_terms])
        if network.form.curves == "stl":
            trend = season = network.stl.weights(np.eye(len(network.land_uses))[start.labels])
        by_site = np.log(self.search.site_variance) if network.form.noise == "site" else np.log([start.noise_variance])
        values = {
            "baseline": baseline[0],
            "beta": np.zeros(series.x.shape[1]),
            "trend": trend,
            "season": season,
            "trend_variance": variances[0],
            "season_variance": variances[1],
            "effect_variance": start.effect_variance,
            "departure_variance": variances.min() / 4 / network.departure_scale,
            "noise_variance": np.full(len(network.noise_labels), np.exp(by_site.mean())),
            "autocorrelation": start.autocorrelation,
            "excess": np.full(len(series.limited), series.within_sd / 2),
        }
        if network.form.departures:
            values |= {"common_variance": variances, "common_trend": 0 * trend[:, 0], "common_season": 0 * season[:, 0]}
        if network.form.noise == "site":
            values |= {"noise_spread": [by_site.var() + 0.1], "site_noise": by_site - by_site.mean()}
        if network.form.date_effect:
            values |= {"date_correlation": [0.2], "date_effect": np.zeros(series.grid.size)}
        return {name: value for name, value in values.items() if np.size(value)}

    def classes(self, outputs: Outputs, shares: Array, columns: pd.DataFrame) -> Classes:
        """The classes at any sites."""
        sites = {"S": len(shares), "share": self.network.weights(shares)}
        found = outputs(OUTPUTS, **self.extra.read(columns) | self.without_series() | sites)
        return Classes.of(self.network, {**outputs.parameters, **found})

    def classes_at(self, outputs: Outputs, sites: Array) -> Classes:
        return self.classes(outputs, self.network.catchments.shares[sites], self.columns.iloc[sites])

    def summed_out(self, log_likelihood: Array) -> Array:
        """The data's log likelihood with independent labels, from the classes' (draw, monitored site, class)."""
        return logsumexp(log_likelihood, b=self.search.shares, axis=-1).sum(axis=-1)

    def implied_log_likelihood(self, outputs: Outputs) -> Array:
        series = self.network.series
        halves = [self.classes_at(outputs, sites) for sites in np.array_split(series.monitored, 2)]
        level, noise = np.hstack([half.level for half in halves]), np.hstack([half.noise for half in halves])
        classes = replace(halves[0], level=level, noise=noise)
        each = []
        for part in chunks(len(classes), series.footprint):
            sites = Conditioned(series, classes[part], self.network.separate_noise)
            each.append(self.summed_out(sites.log_likelihood) + sites.log_latent)
        return np.concatenate(each)


def positions(engine: Engine, values: Values, names: Collection[str]) -> dict[str, Array]:
    """Where each of these parameters is among the engine's coordinates, found by changing its `values`."""
    point, found = engine.unconstrain(values), {}
    shifted = engine.constrain(point[None] + 0.5, names=names)
    for name in names:
        moved = engine.unconstrain({**values, name: shifted[name][0]}) if name in shifted else point
        found[name] = np.flatnonzero(moved != point)
    return found


def stan_log_likelihood(whole: Engine, prior: Engine, draws: Mapping[str, Array], parameters: Iterable[str]) -> Array:
    """Stan's target less its prior. `prior_only` changes some multipliers, whose Jacobian is taken out."""
    points, others = whole.locate(draws), prior.locate(draws)
    if whole.differentiable:
        first = {name: values[0] for name, values in draws.items()}
        unread = positions(whole, first, UNREAD * (whole.size > prior.size))
        shared = np.delete(np.arange(whole.size), [at for each in unread.values() for at in each])
        rescaled = np.zeros(whole.size)
        rescaled[shared] = differ = np.any(points[:, shared] != others, axis=0)
        stretch = (prior.locate(whole.constrain(points + rescaled, names=set(parameters))) - others)[:, differ]
        log_jacobian = np.log(stretch).sum(axis=1)
    else:
        scales = {"trend": "trend_variance", "season": "season_variance", "site_noise": "noise_spread"}
        sized = [(draws[name][0].size, draws[variance].ravel()) for name, variance in scales.items() if name in draws]
        if "common_variance" in draws:
            sized += [(draws[name][0].size, draws["common_variance"][:, at]) for at, name in enumerate(COMMON)]
        log_jacobian = -sum(size * np.log(variance) / 2 for size, variance in sized)
    with np.errstate(invalid="ignore"):
        return whole.gradients(points)[0] - prior.gradients(others)[0] - log_jacobian
