"""The normal algebra of the monitored series, given draws of the classes. Every array has the draw first."""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve_banded, cholesky_banded, lapack
from scipy.special import log_ndtr, ndtri_exp

from pystaneco.arrays import Array
from pystaneco.core.normals import normal_log_density
from pystaneco.models.land_use_mixture.classes import Classes
from pystaneco.models.land_use_mixture.series import Series


class Conditioned:
    """Each site's inner products of its terms and its values, with its level and departures integrated out.

    They are (draw, site, noise, term, term), where `noise` counts one variance, or one for each class if `separate`.
    """

    def __init__(self, series: Series, classes: Classes, separate: bool) -> None:
        self.series, self.classes = series, classes
        self._draw, self._site = np.arange(len(classes))[:, None], np.arange(len(series.monitored))
        noise = classes.noise[..., : None if separate else 1] * np.exp(classes.site_noise)[..., None]
        share = classes.date_correlation[:, None, None]
        self._loading, self._noise = np.sqrt(share * noise), (1 - share) * noise
        self._kept = series.kept(classes.autocorrelation)
        self._values = series.centred - classes.slope @ series.x.T
        self._values[:, series.limited] -= series.side[series.limited] * classes.excess

        common = self._loading.swapaxes(1, 2)[..., series.member] * classes.date_effect[:, None, series.step]
        values = self._values[:, None] - common
        crossed = series.crossed(autoregression_solve(values, self._kept[:, None]), values).swapaxes(1, 2)
        grams = np.repeat(series.grams(classes.autocorrelation)[:, :, None], noise.shape[2], axis=2)
        grams[..., -1] = grams[..., -1, :] = crossed
        grams /= self._noise[..., None, None]
        self._sd = np.sqrt(np.column_stack([classes.effect_variance[:, 0], classes.departure_variance]))[:, None]
        scaled = self._sd[:, None, ..., None] * grams[..., :-1, :]
        precision = scaled[..., :-1] * self._sd[:, None, None] + np.eye(scaled.shape[-2])
        self._root, self._gain = np.linalg.cholesky(precision), np.linalg.solve(precision, scaled)
        self._grams = grams - scaled.swapaxes(-1, -2) @ self._gain
        self._log_det = series.count[:, None] * np.log(2 * np.pi * self._noise)
        self._log_det += 2 * np.log(np.diagonal(self._root, axis1=-2, axis2=-1)).sum(axis=-1)

    def _vectors(self, classes: Classes) -> Array:
        """The trend, the season and the residual as weights on the terms and the values: (..., class, term, 3)."""
        parts, terms = self.series.grid.parts, np.concatenate([classes.trend, classes.season], axis=1)
        curves = terms.swapaxes(1, 2)[:, None]
        vectors = np.zeros((*classes.level.shape, self._grams.shape[-1], 3))
        vectors[..., 1 : len(parts), :2], vectors[..., 1 : len(parts), 2] = curves[..., None] * parts[1:, 1:], -curves
        vectors[..., 0, 2], vectors[..., -1, 2] = self.series.mean[:, None] - classes.level, 1
        return vectors

    @cached_property
    def _amplitudes(self) -> tuple[Array, Array, Array]:
        vectors = self._vectors(self.classes)
        products = vectors.swapaxes(-1, -2) @ self._grams @ vectors
        return conditional_effects(products, self.classes.effect_variance[:, None, None, 1:])

    @property
    def log_likelihood(self) -> Array:
        """(draw, site, class), given the date effects and the censored values."""
        of_noise = np.add.reduceat(np.log1p(-(self._kept**2)), self.series.starts, axis=1)
        return -0.5 * (self._amplitudes[2] + self._log_det + of_noise[..., None])

    @property
    def log_latent(self) -> Array:
        """What the date effects and the censored values add to Stan's target, up to a constant."""
        effect, kept = self.classes.date_effect, self.classes.autocorrelation[:, None]
        later = normal_log_density(effect[:, 1:] - kept * effect[:, :-1], 1 - kept**2).sum(axis=1)
        dated = self.classes.date_correlation > 0
        return dated * (later - effect[:, 0] ** 2 / 2) + np.log(self.classes.excess).sum(axis=1)

    def draw_amplitudes(self, labels: Array, rng: np.random.Generator) -> Array:
        """b1 and b2, (draw, site, 2)."""
        mean, covariance = (each[self._draw, self._site, labels] for each in self._amplitudes[:2])
        return mean + (np.linalg.cholesky(covariance) @ rng.standard_normal((*mean.shape, 1)))[..., 0]

    def of_coefficients(self, amplitudes: Array, shift: Array) -> Array:
        """Inner products of a class's terms and the values, if a site's level is its class's plus `shift`.

        Minus twice the log likelihood of coefficients θ is their quadratic form in (-θ, 1), up to a site's constant.
        """
        parts, size = self.series.grid.parts, len(self.series.grid.parts)
        weights = np.zeros((*amplitudes.shape[:2], 1, self._grams.shape[-1], size + 1))
        weights[..., 0, np.arange(size), np.arange(size)] = 1 + amplitudes @ parts[:, 1:].T
        weights[..., 0, 0, -1], weights[..., -1, -1] = self.series.mean - shift, 1
        grams = weights.swapaxes(-1, -2) @ self._grams @ weights
        grams[..., -1, -1] += self._log_det - self._log_det.min(axis=2, keepdims=True)
        return grams

    def draw_own(
        self, classes: Classes, labels: Array, amplitudes: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Each site's three effects and then its departures (draw, site, ...), and the noise left (draw, value).

        The `classes` may have new levels and curves. The noise includes the date effects.
        """
        vectors = self._vectors(classes)[self._draw, self._site, labels]
        residual = vectors[..., 2:] - vectors[..., :2] @ amplitudes[..., None]
        root, gain = self._under(self._root, labels), self._under(self._gain, labels)
        spread = np.linalg.solve(root.swapaxes(-1, -2), rng.standard_normal((*root.shape[:-1], 1)))
        own = self._sd * (gain @ residual + spread)[..., 0]
        noise = self._values - self.series.fitted(own - residual[..., :-1, 0])
        return np.concatenate([own[..., :1], amplitudes, own[..., 1:]], axis=2), noise

    def draw_latent(self, noise: Array, labels: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The date effects, and then how far each censored value is beyond its limit."""
        series, classes = self.series, self.classes
        loading, variance = (self._under(each, labels)[:, series.member] for each in (self._loading, self._noise))
        effect, excess = classes.date_effect, classes.excess.copy()
        if classes.date_correlation.any():
            pulls = autoregression_solve(noise, self._kept) * loading / variance
            given = zip(pulls, self._kept, classes.autocorrelation, classes.date_correlation, strict=True)
            effect = np.array([_draw_date_effect(series, *each, rng) for each in given])
            noise = noise - loading * effect[:, series.step]
        for parity in (0, 1, 0, 1) if len(series.limited) else ():
            which = np.flatnonzero(series.limited % 2 == parity)
            at, (error, share) = series.limited[which], given_the_rest(noise, self._kept)
            mean, sd = excess[:, which] + series.side[at] * error[:, at], np.sqrt(share[:, at] * variance[:, at])
            drawn = mean - sd * ndtri_exp(log_ndtr(mean / sd) - rng.standard_exponential(mean.shape))
            noise[:, at] -= series.side[at] * (drawn - excess[:, which])
            excess[:, which] = np.maximum(drawn, 1e-12 * sd)
        return effect, excess

    def _under(self, values: Array, labels: Array) -> Array:
        """Values (draw, site, noise, ...) at each site's label."""
        return values[:, :, 0] if values.shape[2] == 1 else values[self._draw, self._site, labels]


def autoregression_solve(values: Array, kept: Array) -> Array:
    """R⁻¹ times series that lie end to end, where `kept` is each value's correlation with the one before."""
    surprise = (values - kept * np.roll(values, 1, axis=-1)) / (1 - kept**2)
    return surprise - np.roll(kept * surprise, -1, axis=-1)


def _precision_diagonal(kept: Array) -> Array:
    inflation = 1 / (1 - kept**2)
    return inflation + np.roll(inflation, -1, axis=-1) - 1


def given_the_rest(noise: Array, kept: Array) -> tuple[Array, Array]:
    """Each value less its mean given the others of its series, and the share of the variance that is then left."""
    share = 1 / _precision_diagonal(kept)
    return autoregression_solve(noise, kept) * share, share


def _draw_date_effect(
    series: Series, pull: Array, kept: Array, autocorrelation: float, share: float, rng: np.random.Generator
) -> Array:
    """Its precision is banded: its own autoregression's, plus share / (1 - share) times each series'."""
    size, odds, joined = series.grid.size, share / (1 - share), np.flatnonzero(kept > 1e-12)
    gaps = series.gap_before[joined].astype(int)
    cells, links = gaps * size + series.step[joined] - gaps, -odds * kept[joined] / (1 - kept[joined] ** 2)
    bands = np.bincount(cells, links, (gaps.max(initial=1) + 1) * size).astype(float).reshape(-1, size)
    bands[0] = np.bincount(series.step, odds * _precision_diagonal(kept), size)
    bands[0] += _precision_diagonal(autocorrelation * (np.arange(size) > 0))
    bands[1] -= autocorrelation / (1 - autocorrelation**2)
    root = cholesky_banded(bands, lower=True, check_finite=False)
    mean = cho_solve_banded((root, True), np.bincount(series.step, pull, size), check_finite=False)
    return mean + lapack.dtbtrs(root, rng.standard_normal((size, 1)), "L", "T")[0][:, 0]


def conditional_effects(products: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Independent normal effects' mean and covariance, and minus twice the log of their integral.

    `products` are those of the effects' terms and then the residual, under the noise's precision.
    """
    sd = np.sqrt(variance)
    scale = sd[..., :, None] * sd[..., None, :]
    precision = products[..., :-1, :-1] * scale + np.eye(sd.shape[-1])
    covariance = np.linalg.inv(precision) * scale
    mean = np.einsum("...ab,...b->...a", covariance, products[..., :-1, -1])
    squares = products[..., -1, -1] - np.sum(mean * products[..., :-1, -1], axis=-1) + np.linalg.slogdet(precision)[1]
    return mean, covariance, squares
