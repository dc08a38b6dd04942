"""Leverage and Cook's distance, on rows whitened by the symmetric inverse square root of Sigma."""

import numpy as np

from pystaneco.arrays import Array
from pystaneco.models.spatial_linear.covariance import Precision
from pystaneco.models.spatial_linear.kriging import Kriging


def influence(kriging: Kriging) -> dict[str, Array]:
    whitened = _whiten(kriging.precision, np.column_stack([kriging.x, kriging.residual]))
    leverage = np.sum(np.linalg.qr(whitened[:, :-1])[0] ** 2, axis=1)
    slack = np.where(leverage < 1 - 1e-10, 1 - leverage, np.nan)
    standardised = whitened[:, -1] / np.sqrt(slack)
    return {
        "fitted": kriging.y - kriging.residual,
        "residual": kriging.residual,
        "standardised": standardised,
        "leverage": leverage,
        "cooks_distance": standardised**2 * leverage / (kriging.x.shape[1] * slack),
    }


def _whiten(precision: Precision, values: Array) -> Array:
    """The symmetric root keeps each whitened row closest to its own, whatever the order of the rows.

    With `neighbours=` it is taken within each block, after conditioning on the block's neighbours.
    """
    layout = precision.layout
    means, root_size = layout.averaging @ values, np.sqrt(layout.cell_size)[:, None]
    cells = np.empty(means.shape)
    for block, whitener in zip(layout.blocks, precision.whiteners, strict=True):
        # The rotation that turns the triangular whitener of the scaled means into the symmetric one.
        left, _, right = np.linalg.svd(whitener[:, len(block.given) :] / root_size[block.own].T)
        cells[block.own] = right.T @ (left.T @ (whitener @ means[block.members]))
    result = (cells / root_size)[layout.cell]
    if len(means) < len(values):
        result += (values - means[layout.cell]) / np.sqrt(precision.covariance.nugget)
    return result
