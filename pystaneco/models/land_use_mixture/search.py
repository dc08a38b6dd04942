"""Search for groupings of the sites, to start the chains and EM from.

Here a site's amplitudes act on its own curves, not its class's, and the variances are held at rough values.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from pystaneco.arrays import Array
from pystaneco.models.land_use_mixture.groupings import Groupings, log_evidence
from pystaneco.models.land_use_mixture.potts import Neighbourhood, draw_category, log_of
from pystaneco.models.land_use_mixture.series import Series

_AMPLITUDE_VARIANCE = 0.04
_LEVEL_VARIANCES = np.array([0.5, 0.1, 0.02, 0.003])  # as shares of the variance between sites
_TEMPERING = np.concatenate([np.geomspace(0.03, 1, 16), np.ones(6)])
_HOPELESS = 6  # log density behind the best


@dataclass(frozen=True)
class Start:
    labels: Array
    coefficients: Array
    """(term of the basis, land use)"""
    effect_variance: Array
    noise_variance: float
    autocorrelation: float
    score: float


def best_names(membership: Array, shares: Array) -> Array:
    """The land use for each class that maximises the sum of its sites' log shares."""
    return linear_sum_assignment(membership.T @ np.log(shares + 1e-12), maximize=True)[1]


class Search:
    def __init__(self, series: Series, shares: Array, baseline_mean: float, baseline_sd: float) -> None:
        """`shares` are the monitored sites'. All the baselines have the one normal prior."""
        self.series, self.shares, parts = series, shares, series.grid.parts
        own, self.site_variance, self.autocorrelation = _separate_fits(series)
        self.noise_variance = float(np.average(self.site_variance, weights=series.count))
        sizes = np.sqrt(np.mean(own**2, axis=0) @ parts / parts.sum(axis=0) + self.noise_variance / 100)
        self.prior_mean, self.prior_sd = parts[:, 0] * baseline_mean, parts @ [baseline_sd, *sizes[1:]]
        levels = max(series.mean.var(), self.noise_variance / 100) * _LEVEL_VARIANCES
        self.variances = np.column_stack([levels, np.full((len(levels), 2), _AMPLITUDE_VARIANCE)])
        self.grams, self.constant = self._without_effects(np.where(parts[:, 0], 1, own))

    def _without_effects(self, own: Array) -> tuple[Array, Array]:
        """The grams (level variance, site, term, term) with the site effects integrated out and the coefficients'
        prior made standard, and what that integral adds to the log density at each level variance."""
        series, parts = self.series, self.series.grid.parts
        directions = np.pad(own[..., None] * parts, ((0, 0), (0, 1), (0, 0)))
        grams = series.grams(self.autocorrelation) / self.noise_variance
        crossed = grams @ directions
        precision = directions.swapaxes(1, 2) @ crossed + np.eye(3) / self.variances[:, None, None, :]
        grams = grams - crossed @ np.linalg.solve(precision, crossed.swapaxes(1, 2))
        standardise = np.tile(np.diag([*self.prior_sd, 1]), (len(own), 1, 1))
        standardise[:, :-1, -1] = np.outer(series.mean, parts[:, 0]) - self.prior_mean
        log_det = np.linalg.slogdet(precision)[1] + np.log(self.variances).sum(axis=1, keepdims=True)
        return standardise.swapaxes(1, 2) @ grams @ standardise, -0.5 * log_det.sum(axis=1)

    def starts(self, count: int, rng: np.random.Generator) -> list[Start]:
        """One start from each of `count` independent searches. Where several groupings are likely, they differ."""
        tries, chosen = self.tries(count, rng), []
        for own in np.arange(len(tries)).reshape(count, -1):
            scores = np.array([tries[position].score for position in own])
            chosen.append(tries[rng.choice(own[scores >= scores.max() - _HOPELESS])])
        return chosen

    def tries(self, count: int, rng: np.random.Generator) -> list[Start]:
        """Annealed Gibbs samplers from random labels, `count` at each level variance."""
        rungs = np.tile(np.arange(len(self.variances)), count)
        labels = draw_category(np.tile(log_of(self.shares), (len(rungs), 1, 1)), rng)
        indicators = np.eye(self.shares.shape[1])
        apart = np.zeros((1, *self.shares.shape)), np.zeros((len(self.shares),) * 2)
        for sweep, heat in enumerate(_TEMPERING):
            labels = np.array([best_names(indicators[row], self.shares)[row] for row in labels])
            floor = 0 if sweep >= len(_TEMPERING) - 2 else 0.01  # a wrongly named class must still be able to grow
            alone = Neighbourhood(log_of(self.shares + floor), *apart)
            self._groupings(labels, rungs).sweep(alone, np.zeros(1), rng, heat)
        return [self.at(row, rung) for row, rung in zip(labels, rungs, strict=True)]

    def at(self, labels: Array, rung: int = 1) -> Start:
        groupings = self._groupings(labels[None], np.array([rung]))
        log_shares = log_of(self.shares[np.arange(len(labels)), labels])
        score = log_evidence(groupings.totals()).sum() + log_shares.sum() + self.constant[rung]
        coefficients = self.prior_mean[:, None] + self.prior_sd[:, None] * groupings.coefficients()[0]
        return Start(labels, coefficients, self.variances[rung], self.noise_variance, self.autocorrelation, score)

    def _groupings(self, labels: Array, rungs: Array) -> Groupings:
        prior = np.tile(np.eye(self.grams.shape[-1]), (len(labels), self.shares.shape[1], 1, 1))
        return Groupings(self.grams[rungs, :, None], prior, labels)


def _separate_fits(series: Series) -> tuple[Array, Array, float]:
    """Each site's own coefficients, lightly shrunk, and the variances and autocorrelation of what they leave."""
    grams = series.grams(0.0)
    own = np.linalg.solve(grams[:, :-1, :-1] + np.eye(grams.shape[1] - 1), grams[:, :-1, -1:])[..., 0]
    residual = series.centred - series.fitted(own)
    variance = max(np.mean(residual**2), 1e-6 * np.mean(series.centred**2)) or 1.0
    later = np.flatnonzero(series.gap_before == series.gaps[0])
    correlation = np.clip(np.mean(residual[later] * residual[later - 1]) / variance, 0.05, 0.95)
    by_site = (np.bincount(series.member, residual**2) + 3 * variance) / (series.count + 3)
    return own, by_site, float(correlation ** (1 / series.gaps[0]))
