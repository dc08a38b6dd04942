"""The classes as the program describes them, and the normal algebra of a site that follows one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pystaneco.arrays import Array, chunks
from pystaneco.models.land_use_mixture.series import SeasonalGrid, Series, draw_noise

EFFECT_LABELS = ("var(site_level)", "var(site_trend)", "var(site_season)")


def on_bases(grid: SeasonalGrid, trend: Array, season: Array, steps: Array) -> tuple[Array, Array]:
    return grid.trend_basis(steps) @ trend, grid.season_basis(steps) @ season


@dataclass(frozen=True)
class Classes:
    """Draws of the classes at some sites. `level` and `noise` are (draw, site, class)."""

    grid: SeasonalGrid
    level: Array
    noise: Array
    trend: Array
    """(draw, term, class), as is `season`."""
    season: Array
    walk: Array
    """The variance of the trend's terms, (draw, class)."""
    effect_variance: Array
    autocorrelation: Array
    evaluate: Callable[[SeasonalGrid, Array, Array, Array], tuple[Array, Array]] = on_bases

    def __len__(self) -> int:
        return len(self.level)

    def __getitem__(self, part: slice) -> "Classes":
        drawn: dict[str, Any] = {name: each[part] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **drawn)

    def curves(self, steps: Array) -> tuple[Array, Array]:
        """The trends and seasons, each (draw, step, class)."""
        return self.evaluate(self.grid, self.trend, self.season, steps)

    def at(self, site: Array | int, step: Array, labels: Array, effects: Array) -> tuple[Array, Array, Array, Array]:
        """The mean, noise variance, trend and season at cells, given `labels` (draw, ..., cell) and their effects."""
        steps, position = np.unique(step, return_inverse=True)
        draw = np.arange(len(self)).reshape(-1, *[1] * (labels.ndim - 1))
        trend, season = (curve[draw, position, labels] for curve in self.curves(steps))
        curves = (1 + effects[..., 1]) * trend + (1 + effects[..., 2]) * season
        return self.level[draw, site, labels] + effects[..., 0] + curves, self.noise[draw, site, labels], trend, season

    def responses(self, site: Array, step: Array, labels: Array, effects: Array, rng: np.random.Generator) -> Array:
        """Values (draw, cell), given each site's label (draw, site) and effects."""
        values = draw_noise(site, step, self.autocorrelation, rng)
        for part in chunks(len(self), 4 * len(site)):
            mean, variance = self[part].at(site, step, labels[part, site], effects[part, site])[:2]
            values[part] = mean + np.sqrt(variance) * values[part]
        return values

    def condition(self, series: Series, labels: Array) -> tuple[Array, Array, Array]:
        """Given labels (draw, monitored site): the effects' mean and covariance, and the series' log likelihood."""
        parts, draw, site = self.grid.parts, np.arange(len(labels))[:, None], np.arange(labels.shape[1])
        terms = np.concatenate([self.trend, self.season], axis=1)[draw, :, labels]
        curves = np.zeros((*labels.shape, len(parts) + 1, 4))  # 1, the trend, the season and the residual
        curves[..., 0, 0], curves[..., 1:-1, 1:3] = 1, terms[..., None] * parts[1:, 1:]
        curves[..., 0, 3], curves[..., 1:-1, 3] = series.mean - self.level[draw, site, labels], -terms
        curves[..., -1, 3], noise = 1, self.noise[draw, site, labels]
        products = curves.swapaxes(-1, -2) @ series.grams(self.autocorrelation) @ curves / noise[..., None, None]
        mean, covariance, squares = conditional_effects(products, self.effect_variance[:, None])
        log_det = np.log1p(-(self.autocorrelation[:, None] ** (2 * series.gaps))) @ series.gap_counts.T
        return mean, covariance, -0.5 * (squares + log_det + series.count * np.log(2 * np.pi * noise))

    def draw_effects(self, series: Series, labels: Array, rng: np.random.Generator) -> Array:
        """The monitored sites' effects (draw, site, 3), given their labels and series."""
        effects = rng.standard_normal((*labels.shape, 3))
        for part in chunks(len(self), series.moments[..., 0].size):
            mean, covariance, _ = self[part].condition(series, labels[part])
            effects[part] = mean + (np.linalg.cholesky(covariance) @ effects[part, ..., None])[..., 0]
        return effects


def conditional_effects(products: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The effects' mean and covariance, and minus twice the log of their integral.

    `products` is (..., 4, 4): those of 1, the trend, the season and the residual, over the noise variance.
    """
    sd = np.sqrt(variance)
    scale = sd[..., :, None] * sd[..., None, :]
    precision = products[..., :3, :3] * scale + np.eye(3)
    covariance = np.linalg.inv(precision) * scale
    mean = np.einsum("...ab,...b->...a", covariance, products[..., :3, 3])
    squares = products[..., 3, 3] - np.sum(mean * products[..., :3, 3], axis=-1) + np.linalg.slogdet(precision)[1]
    return mean, covariance, squares
