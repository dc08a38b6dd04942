"""How closely each metric follows condition (the source's section 4), and its loss (equation 5)."""

import numpy as np

from pystaneco.arrays import Array
from pystaneco.models.condition_index.measurement import Measurement
from pystaneco.models.condition_index.probit import truncated_quantile


def latent_metrics(parts: list[Measurement], condition: Array, values: Array, rng: np.random.Generator) -> Array:
    """Draws of Z given the data, (draw, row, metric). Where a value is missing, Z comes from the model."""
    columns = []
    for part, column in zip(parts, values.T, strict=True):
        free = rng.normal(part.mean(condition), part.noise_sd)
        columns.append(np.where(np.isnan(column), free, part.latent(condition, column, rng)))
    return np.stack(columns, axis=-1)


def correlations(latent: Array, condition: Array) -> tuple[Array, Array]:
    """For each draw: every metric's correlation with condition over the rows, and the R² of all together."""
    both = np.concatenate([latent, condition[..., None]], axis=-1)
    both = (both - both.mean(axis=1, keepdims=True)) / both.std(axis=1, keepdims=True)
    matrix = both.transpose(0, 2, 1) @ both / both.shape[1]
    cross = matrix[:, :-1, -1]
    return cross, np.einsum("dj,djk,dk->d", cross, np.linalg.pinv(matrix[:, :-1, :-1], hermitian=True), cross)


def squared_errors(part: Measurement, condition: Array, values: Array, rng: np.random.Generator) -> Array:
    """The squared distance of each draw of a new Z from the row's own, (draw, row).

    An ordinal value's own Z is the median, within its class, of the normal with the new Z's posterior moments.
    """
    mean = part.mean(condition)
    if part.edges is not None:
        centre, spread = mean.mean(axis=0), np.sqrt(mean.var(axis=0) + np.mean(part.noise_sd**2))
        low, high = (part.limits(values).mean(axis=1) - centre) / spread
        values = centre + spread * truncated_quantile(low, high, 0.5)
    return (rng.normal(mean, part.noise_sd) - values) ** 2
