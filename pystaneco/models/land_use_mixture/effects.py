"""The site effects, which are normal given a site's land use."""

import numpy as np

from pystaneco.arrays import Array, chunks
from pystaneco.models.land_use_mixture.series import Series

EFFECT_LABELS = ("var(site_level)", "var(site_trend)", "var(site_season)")


def site_means(baseline: Array, trend: Array, season: Array, labels: Array, effects: Array, step: Array) -> Array:
    """The mean (draw, row), from curves (draw, step, land use), and each row's label, effects and step."""
    draw = np.arange(len(labels))[:, None]
    curves = (1 + effects[..., 1]) * trend[draw, step, labels] + (1 + effects[..., 2]) * season[draw, step, labels]
    return baseline[draw, labels] + effects[..., 0] + curves


def conditional_effects(products: Array, variance: Array) -> tuple[Array, Array, Array]:
    """The effects' mean and covariance, and the Stan program's `integrated_squares`.

    `products` is (..., 4, 4): those of 1, the trend, the season and the residual, over the noise variance.
    """
    sd = np.sqrt(variance)
    scale = sd[..., :, None] * sd[..., None, :]
    precision = products[..., :3, :3] * scale + np.eye(3)
    covariance = np.linalg.inv(precision) * scale
    mean = np.einsum("...ab,...b->...a", covariance, products[..., :3, 3])
    squares = products[..., 3, 3] - np.sum(mean * products[..., :3, 3], axis=-1) + np.linalg.slogdet(precision)[1]
    return mean, covariance, squares


def curve_products(series: Series, coefficients: Array, autocorrelation: Array) -> Array:
    """Those products, before the division, for coefficients (draw, monitored site, term of the basis)."""
    parts = series.grid.parts
    curves = np.zeros((*coefficients.shape[:2], len(parts) + 1, 4))
    curves[..., :-1, :3] = coefficients[..., None] * parts
    curves[..., :-1, 3], curves[..., -1, 3] = -coefficients, 1
    curves[..., 0, 3] += series.mean
    curves[..., 0, 0] = 1
    return curves.swapaxes(-1, -2) @ series.grams(autocorrelation) @ curves


def draw_effects(series: Series, draws: dict[str, Array], informed: bool, rng: np.random.Generator) -> Array:
    """Effects (draw, site, 3) for `draws` with the chains end to end; from the prior where there are no data."""
    labels, variance = draws["land_use"], draws["effect_variance"][:, None]
    normals = rng.standard_normal((*labels.shape, 3))
    effects = normals * np.sqrt(variance)
    coefficients = np.concatenate([draws["baseline"][:, None], draws["trend"], draws["season"]], axis=1)
    noise = np.broadcast_to(draws["noise_variance"], draws["baseline"].shape)
    for part in chunks(len(labels) if informed else 0, series.moments[..., 0].size):
        own = labels[part][:, series.monitored]
        chosen = np.take_along_axis(coefficients[part].swapaxes(1, 2), own[..., None], axis=1)
        products = curve_products(series, chosen, draws["autocorrelation"][part])
        products /= np.take_along_axis(noise[part], own, axis=1)[..., None, None]
        mean, covariance, _ = conditional_effects(products, variance[part])
        spread = np.linalg.cholesky(covariance) @ normals[part][:, series.monitored, :, None]
        effects[part, series.monitored] = mean + spread[..., 0]
    return effects
