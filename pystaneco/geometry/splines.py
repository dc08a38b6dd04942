"""Low-rank thin-plate splines in one and two dimensions. `stan/functions/thin_plate.stan` has the same basis."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from pystaneco.arrays import Array
from pystaneco.codec import storable
from pystaneco.errors import InputError
from pystaneco.geometry.correlation import distances
from pystaneco.geometry.nearest import maximin_order


def radial_basis(points: Array, knots: Array) -> Array:
    """r³ on a line and r² log r on a plane, for points (..., m, axis) and knots (..., n, axis), as (..., m, n)."""
    r = distances(points, knots)
    return r**3 if points.shape[-1] == 1 else r**2 * np.log(np.maximum(r, 1e-150))


def quantile_knots(values: Array, count: int) -> Array:
    """Knots at even quantiles of the distinct values. The outer ones are far out, since a curve bends only within."""
    return np.quantile(np.unique(values), np.linspace(0.025, 0.975, count))


def cluster_knots(points: Array, count: int) -> Array:
    """The centres of `count` k-means clusters of the distinct points (point, axis).

    Nothing is random, and neither the points' order nor their units matter.
    """
    places = np.unique(points, axis=0)
    if len(places) < count:
        raise InputError(f"There are {len(places):,} places, too few for {count:,} knots. Ask for fewer knots.")
    centre, scale = _frame(places)
    places = np.round((places - centre) / scale, 7)  # so that a grid's ties break alike in any units
    knots = places[maximin_order(places, 0, count)]
    for _ in range(100):
        nearest = distances(places, knots).argmin(axis=1)
        sizes = np.bincount(nearest, minlength=count)[:, None]
        sums = np.column_stack([np.bincount(nearest, axis, count) for axis in places.T])
        previous, knots = knots, np.where(sizes > 0, sums / np.maximum(sizes, 1), knots)
        if np.array_equal(previous, knots):
            break
    return centre + scale * knots


def surface_knots(places: Array, count: int) -> Array:
    """Cluster centres. In a strip they can all lie on its axis, and then one moves to the place farthest from it."""
    knots = cluster_knots(places, count)
    _, sizes, (along, across) = np.linalg.svd(knots - knots.mean(axis=0), full_matrices=False)
    if sizes[1] < 1e-4 * sizes[0]:
        middle = np.argsort(knots @ along)[count // 2]
        offsets = (places - knots[middle]) / sizes[0]
        knots[middle] = places[np.argmax(np.round(np.abs(offsets @ across) - 1e-3 * np.abs(offsets @ along), 7))]
    return knots


def _frame(points: Array) -> tuple[Array, float]:
    """The points' mean, and their root mean square distance from it."""
    centre = points.mean(axis=0)
    return centre, float(np.sqrt(np.mean(np.sum((points - centre) ** 2, axis=1)))) or 1.0


@storable
@dataclass(frozen=True)
class ThinPlate:
    """A basis whose columns are centred, uncorrelated and of unit variance over the points that it was made for.

    Independent coefficients with standard deviations `spread` give the thin-plate prior, scaled so that the
    function's mean square over those points is expected to be one.
    """

    knots: Array
    """(knot, axis), in the points' own units."""
    centre: Array
    scale: float
    transform: Array
    """Turns a constant, the standardised coordinates and the radial functions into the basis."""
    spread: Array

    @classmethod
    def curve(cls, values: Array, count: int) -> "ThinPlate":
        """What a function of one variable has beyond a straight line, with `count` knots at quantiles.

        It is straight beyond the outer knots, so that a few outlying values cannot give it wild tails.
        """
        knots = quantile_knots(values, count)[:, None]
        columns, at_knots = _columns(values[:, None], knots)
        return cls._of(values[:, None], knots, [_bending(columns, at_knots)])

    @classmethod
    def surface(cls, points: Array, knots: Array) -> "ThinPlate":
        """What a function on the plane has beyond a constant. Its tilt and its bending have equal prior variance."""
        if len(np.unique(knots, axis=0)) < len(knots):
            raise InputError("Two of the knots are in the same place.")
        columns, at_knots = _columns(points, knots)
        for what, polynomial in (("places", columns[:, :3]), ("knots", at_knots[:, :3])):
            if np.linalg.matrix_rank(polynomial, rtol=1e-6) < 3:
                raise InputError(f"A surface needs at least three {what} that are not on one line.")
        tilt = np.eye(columns.shape[1])[:, 1:3]
        return cls._of(points, knots, [tilt, _bending(columns, at_knots)])

    @classmethod
    def _of(cls, points: Array, knots: Array, blocks: list[Array]) -> "ThinPlate":
        """Give each block of transforms the same variance, and rotate them to their principal components."""
        columns = _columns(points, knots)[0] / np.sqrt(len(points))
        norms = [np.linalg.norm(columns @ block) for block in blocks]
        transform = np.hstack([block / norm for block, norm in zip(blocks, norms, strict=True) if norm > 1e-9])
        basis, sizes, rotation = np.linalg.svd(columns @ transform, full_matrices=False)
        signs = np.where(np.exp(np.tanh(columns[:, 1] * np.sqrt(len(points)))) @ basis < 0, -1, 1)
        kept = sizes > 1e-6 * sizes[0]
        transform = transform @ (rotation.T * signs)[:, kept] / sizes[kept]
        return cls(knots, *_frame(points), transform, sizes[kept] / np.linalg.norm(sizes[kept]))

    def standardise(self, points: Array) -> Array:
        return (points - self.centre) / self.scale

    def basis(self, points: Array) -> Array:
        """The basis at points (point, axis), as (point, column)."""
        return _expand(self.standardise(points), self.standardise(self.knots)) @ self.transform


def _expand(points: Array, knots: Array) -> Array:
    return np.column_stack([np.ones(len(points)), points, radial_basis(points, knots)])


def _columns(points: Array, knots: Array) -> tuple[Array, Array]:
    """A constant, the standardised coordinates and the radial functions, at the points and at the knots."""
    centre, scale = _frame(points)
    points, knots = (points - centre) / scale, (knots - centre) / scale
    return _expand(points, knots), _expand(knots, knots)


def _bending(columns: Array, at_knots: Array) -> Array:
    """The transform to the radial functions times Ω^(-1/2), less their least-squares line or plane."""
    flat = columns.shape[1] - len(at_knots)
    # With weights orthogonal to lines or planes, Ω is positive definite and does not depend on the unit of distance.
    free = null_space(at_knots[:, :flat].T)
    sizes, directions = np.linalg.eigh(free.T @ at_knots[:, flat:] @ free)
    weights = free @ directions / np.sqrt(sizes)
    return np.vstack([-np.linalg.lstsq(columns[:, :flat], columns[:, flat:] @ weights)[0], weights])
