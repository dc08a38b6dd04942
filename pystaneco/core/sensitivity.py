"""How far the prior, and not the data, decides a result.

`power_scaling` raises the prior or the likelihood to a power near one, by weighting the draws, and measures how far
each posterior moves (Kallioinen, Paananen, Bürkner and Vehtari 2024). `conflicts` is the check that every fit gets.
"""

from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pystaneco.arrays import Array
from pystaneco.core.coefficients import standardised_priors
from pystaneco.core.diagnostics import smoothed_weights
from pystaneco.core.priors import Prior, normal
from pystaneco.inputs.checks import listing
from pystaneco.inputs.formulas import Design

_POWERS = (0.99, 1 / 0.99)
_SENSITIVE = 0.05  # the source's threshold
_SURPRISING = 3.0
_UPPER_TAIL = 2.0
_LEAST_INFORMATION = 0.1


@dataclass(frozen=True)
class PriorAndDraws:
    """A prior on one number, and that number's posterior draws (chain, draw)."""

    name: str
    prior: Prior
    draws: Array
    named: bool = False
    """Whether the user chose it."""


def distribution(prior: Prior) -> Any:
    from scipy import stats

    first, last = prior.arguments[0], prior.arguments[-1]
    return {
        "normal": lambda: stats.norm(first, last),
        "half_normal": lambda: stats.halfnorm(0, first),
        "lognormal": lambda: stats.lognorm(last, 0, np.exp(first)),
        "gamma": lambda: stats.gamma(first, 0, 1 / last),
        "inv_gamma": lambda: stats.invgamma(first, 0, last),
        "exponential": lambda: stats.expon(0, 1 / first),
        "half_cauchy": lambda: stats.halfcauchy(0, first),
        "weibull": lambda: stats.weibull_min(first, 0, last),
        "beta": lambda: stats.beta(first, last),
        "uniform": lambda: stats.uniform(first, last - first),
    }[prior.family]()


def priors_with_draws(
    priors: Mapping[str, Prior], draws: Mapping[str, Array], designs: Mapping[str, Design], named: Container[str]
) -> list[PriorAndDraws]:
    """Each prior that has draws under its name. Coefficients come as those of the columns that Stan sees."""
    found, done = [], set()
    for prefix, design in designs.items():
        labels = [prefix + name for name in design.names]
        zero = np.zeros_like(next(iter(draws.values())))
        user = np.stack([draws.get(label, zero) for label in labels], axis=-1)
        standardised = np.moveaxis(user @ np.linalg.inv(design.to_user).T, -1, 0)
        complete = dict.fromkeys(labels, normal(0, 1)) | dict(priors)
        for label, mean, sd, values in zip(
            labels, *standardised_priors(complete, design, prefix), standardised, strict=True
        ):
            if label in priors:
                found.append(PriorAndDraws(label, normal(mean, sd), values, label in named))
        done |= set(labels)
    others = [name for name in priors if name in draws and name not in done and priors[name].family != "lkj"]
    return found + [PriorAndDraws(name, priors[name], draws[name], name in named) for name in others]


def log_prior(parts: list[PriorAndDraws]) -> Array:
    with np.errstate(all="ignore"):
        densities = [distribution(each.prior).logpdf(each.draws) for each in parts if np.ptp(each.draws)]
    return np.sum([density for density in densities if np.isfinite(density).all()], axis=0)


def conflicts(parts: list[PriorAndDraws], priors: Mapping[str, Prior]) -> list[str]:
    """A problem that names each prior which the data contradict, and which holds its parameter back.

    On the scale where a prior is standard normal, a posterior of mean m and variance v implies that the data alone
    point to m / (1 - v). That is m / sqrt(1 - v) standard deviations from what the prior foretold (Box 1980), and
    m sqrt(v) / (1 - v) posterior standard deviations from the estimate.

    A variance's or a persistence's likelihood is far from normal, so its default prior is named only if the posterior
    itself lies in the upper tail. A prior that keeps a variance off zero is doing its job.
    """
    held = {}
    for each in parts:
        scores = _normal_scores(each)
        information = max(1 - scores.var(), _LEAST_INFORMATION)
        surprise = scores.mean() / np.sqrt(information)
        shift = scores.mean() * scores.std() / information
        excused = each.prior.family != "normal" and not each.named and scores.mean() < _UPPER_TAIL
        if abs(surprise) > _SURPRISING and abs(shift) > 1 and not excused and np.ptp(each.draws):
            held[each.name] = abs(shift)
    if not held:
        return []
    worst = max(held, key=held.__getitem__)
    return [
        f"The prior of {listing(held, 4)} conflicts with the data. Without the prior of {worst!r}, {priors[worst]!r}, "
        f"its estimate would move by {held[worst]:.1f} standard deviations or more. Check the units of the data and of "
        "the prior, or give a wider one in priors=. prior_sensitivity() shows which results it moves."
    ]


def _normal_scores(each: PriorAndDraws) -> Array:
    values = each.draws.ravel()[:: 1 + each.draws.size // 2000]
    if each.prior.family == "normal":
        return (values - each.prior.arguments[0]) / each.prior.arguments[1]
    law = distribution(each.prior)
    with np.errstate(all="ignore"):
        below, above = (np.clip(share, 1e-300, 0.5) for share in (law.cdf(values), law.sf(values)))
    return np.where(below < above, ndtri(below), -ndtri(above))


def power_scaling(draws: Mapping[str, Array], of_prior: Array, of_likelihood: Array) -> pd.DataFrame:
    """Each parameter's sensitivity to the prior and to the likelihood, from their log densities at its draws."""
    from arviz_stats.base import array_stats

    table = {}
    for component, density in (("prior", of_prior), ("likelihood", of_likelihood)):
        ratios = np.outer(np.subtract(_POWERS, 1), density)
        lower, upper = np.exp(smoothed_weights(ratios)[0])[:, None]
        table[component] = [
            float(array_stats.power_scale_sense(values[None], lower, upper, *_POWERS)) if np.ptp(values) else 0.0
            for values in draws.values()
        ]
    result = pd.DataFrame(table, index=list(draws))
    to_prior, to_data = (result[component] >= _SENSITIVE for component in table)
    verdicts = ["the prior pulls against the data", "the prior decides it"]
    return result.assign(diagnosis=np.select([to_prior & to_data, to_prior], verdicts, "the data decide it"))
