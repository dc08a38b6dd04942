"""The bases of the fixed and the moving knots. `stan/functions/knots.stan` has the same."""

import numpy as np
from scipy.special import xlogy

from pystaneco.arrays import Array
from pystaneco.geometry.correlation import distances
from pystaneco.geometry.splines import radial_basis


def cardinal_basis(points: Array, knots: Array) -> Array:
    """The thin-plate surfaces that are one at a knot and zero at the others, (point, knot)."""
    at_points, at_knots = (np.column_stack([np.ones(len(at)), at, radial_basis(at, knots)]) for at in (points, knots))
    flat = 1 + knots.shape[1]
    no_tilt = np.hstack([np.zeros((flat, flat)), at_knots[:, :flat].T])
    return at_points @ np.linalg.inv(np.vstack([at_knots, no_tilt]))[:, : len(knots)]


def moving_basis(points: Array, knots: Array, radius: float | None) -> Array:
    """A plate for each knot, clamped at `radius`; or r² log r if there is none."""
    squares = distances(points, knots) ** 2
    if radius is None:
        return xlogy(squares, squares) / 2
    squares = np.minimum(squares / radius**2, 1)
    return 1 - squares + xlogy(squares, squares)
