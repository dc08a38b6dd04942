"""The Stan program's priors, input and starting values, and the reading of its outputs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pystaneco.arrays import Array
from pystaneco.core.extra_data import ExtraData
from pystaneco.core.outputs import Outputs
from pystaneco.core.priors import Prior, normal, stan_prior
from pystaneco.engine.base import Engine, Values
from pystaneco.errors import InputError
from pystaneco.inputs.checks import listing
from pystaneco.models.land_use_mixture.classes import EFFECT_LABELS, Classes
from pystaneco.models.land_use_mixture.data import Network
from pystaneco.models.land_use_mixture.search import Search, Start

CURVES = ("trend", "season")
_OUTPUTS = [f"class_{name}" for name in ("level", "noise", *CURVES, "walk")] + ["effect_variance", "autocorrelation"]


def default_priors(network: Network) -> dict[str, Prior]:
    within, means = network.series.within_sd, network.series.mean
    total = float(np.sqrt(means.var() + within**2))
    effects = [Prior("exponential", (rate,)) for rate in (4 / total**2, 10, 10)]
    return {
        **dict.fromkeys(network.baseline_labels, normal(means.mean(), 2 * total)),
        **dict.fromkeys(["trend_variance", "season_variance"], Prior("inv_gamma", (1.5, within**2 / 10))),
        **dict(zip(EFFECT_LABELS, effects, strict=True)),
        "noise_variance": Prior("exponential", (1 / within**2,)),
        "autocorrelation": Prior("beta", (2, 2)),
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
        network, series, uses = self.network, self.network.series, len(self.network.land_uses)
        scalars = ("trend_variance", "season_variance", "noise_variance", "autocorrelation")
        return {
            **self._sites(network.catchments.shares[series.monitored], self.columns.iloc[series.monitored]),
            "K": uses,
            "J": network.grid.trend_terms,
            "H": 2 * network.grid.harmonics,
            "G": len(series.gaps),
            "V": len(network.noise_labels),
            "noise_of": np.arange(uses) * network.separate_noise + 1,
            "count": series.count.astype(float),
            "site_mean": series.mean,
            "gap": series.gaps,
            "gap_count": series.gap_counts.astype(float),
            "moments": series.moments.transpose(1, 2, 0, 3).reshape(-1, series.moments.shape[-1]),
            "unit": series.within_sd,
            "prior_baseline": [stan_prior(self.priors[label]) for label in network.baseline_labels],
            "prior_effect_variance": [stan_prior(self.priors[label]) for label in EFFECT_LABELS],
            **{f"prior_{label}": stan_prior(self.priors[label]) for label in scalars},
        }

    def _sites(self, shares: Array, columns: pd.DataFrame) -> dict[str, Any]:
        return {"S": len(shares), "share": shares, **self.extra.read(columns)}

    @property
    def baseline_prior(self) -> Array:
        """The baselines' prior means, and their sds."""
        return np.array([self.priors[label].arguments for label in self.network.baseline_labels]).T

    @cached_property
    def search(self) -> Search:
        series, (means, sds) = self.network.series, self.baseline_prior
        sd = np.sqrt(np.mean(sds**2) + means.var())
        return Search(series, self.network.catchments.shares[series.monitored], means.mean(), sd)

    def stan_values(self, start: Start | None = None) -> Values:
        """By default, with each site following its largest share."""
        start = start or self.search.at(self.search.shares.argmax(axis=1))
        baseline, trend, season = np.split(start.coefficients, [1, 1 + self.network.grid.trend_terms])
        return {
            "baseline": baseline[0],
            "trend": trend,
            "season": season,
            "trend_variance": self.search.prior_sd[1] ** 2,
            "season_variance": self.search.prior_sd[-1] ** 2,
            "effect_variance": start.effect_variance,
            "noise_variance": np.full(len(self.network.noise_labels), start.noise_variance),
            "autocorrelation": start.autocorrelation,
        }

    def classes(self, outputs: Outputs, shares: Array, columns: pd.DataFrame) -> Classes:
        """The classes at any sites."""
        unread = {name: outputs.data[name][:0] for name in ("count", "site_mean", "gap_count", "moments")}
        found: dict[str, Any] = outputs(_OUTPUTS, **unread, **self._sites(shares, columns))
        return Classes(self.network.grid, *(found[name] for name in _OUTPUTS))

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
        each = [classes.condition(series, np.full(level.shape[:2], use))[2] for use in range(level.shape[2])]
        return self.summed_out(np.stack(each, axis=-1))


def stan_log_likelihood(whole: Engine, prior: Engine, draws: Mapping[str, Array], parameters: Iterable[str]) -> Array:
    """Stan's target less its prior. `prior_only` changes some multipliers, whose Jacobian is taken out."""
    points, others = whole.locate(draws), prior.locate(draws)
    if whole.differentiable:
        rescaled = np.any(points != others, axis=0)
        stretch = (prior.locate(whole.constrain(points + rescaled, names=set(parameters))) - others)[:, rescaled]
        log_jacobian = np.log(stretch).sum(axis=1)
    else:
        log_jacobian = -sum(draws[curve][0].size * np.log(draws[f"{curve}_variance"]) / 2 for curve in CURVES)
    with np.errstate(invalid="ignore"):
        return whole.gradients(points)[0] - prior.gradients(others)[0] - log_jacobian
