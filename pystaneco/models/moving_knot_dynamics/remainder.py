"""The part of the field that the knots leave: correlated within a patch of the region, and new at each time."""

from collections.abc import Mapping, Sequence
from functools import cache, cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import k1

from pystaneco.arrays import Array, chunks
from pystaneco.core.run import evenly_spaced
from pystaneco.families.fields.kalman import StateSpace, covariance_root
from pystaneco.families.fields.series import Rows
from pystaneco.families.fields.smoothed import Rotation, SmoothedField
from pystaneco.geometry.correlation import distances
from pystaneco.models.moving_knot_dynamics.data import Knots, scaled
from pystaneco.models.moving_knot_dynamics.tracks import cardinal_basis

TABLE = np.append(0, np.geomspace(1e-8, 100, 3000))  # of distances, in units of the region's diagonal
_RIDGE = 1e-3  # as in Stan
_RANGES = 2.0 ** -np.arange(0, 3.1, 0.5)  # in units of the fixed knots' spacing
_RATIOS = np.geomspace(1e-2, 1e4, 60)[:, None]  # of the remainder's variance to the noise's
_JUDGED_PATCHES = 16

Basis = tuple[Mapping[int, Array], Array]
"""The positions of each step's rows, and the matrix that takes a state to the rows."""


def choose_range(knots: Knots) -> float:
    """The likeliest range for what the fixed knots leave in a sample of the patches, at the shipped correlation."""
    series, parts = knots.series, []
    points, members = scaled(series, series.places), list(_members(knots, series.seen).values())
    for number in evenly_spaced(len(members), min(len(members), _JUDGED_PATCHES)):
        at = points[series.seen.place[members[number]]]
        directions, sizes, _ = np.linalg.svd(cardinal_basis(at, knots.fixed))
        values = (series.y[members[number]] - series.centre) / series.spread
        parts.append((distances(at, at), directions[:, np.sum(sizes > 0.3) :], values))

    def fit(reach: float) -> float:
        shares = squares = np.zeros(0)
        for apart, left, values in parts:
            d = 8**0.5 * apart / reach + 1e-12
            own, axes = np.linalg.eigh(left.T @ (d * k1(d)) @ left)
            shares, squares = np.append(shares, own), np.append(squares, (values @ left @ axes) ** 2)
        variances = 1 + _RATIOS * shares
        noise = np.sum(squares / variances, axis=1) + 1e-300
        return round(np.max(-len(shares) * np.log(noise) - np.log(variances).sum(axis=1)), 3)

    spacing = np.median(np.sort(distances(knots.fixed, knots.fixed), axis=1)[:, 1])
    return float(max(spacing * _RANGES, key=fit))


def _members(knots: Knots, rows: Rows) -> dict[int, Array]:
    """The positions of each patch's rows."""
    return dict(Rows(knots.patches(rows), rows.place, rows.points).by_step())


class Correlation:
    """Among some points, of the process less the fixed knots' fit to it. Stan's curve is interpolated in a table."""

    def __init__(self, table: Array, points: Array, basis: Array, anchors: Array) -> None:
        self._curve, self._points, self._basis = CubicSpline(TABLE, table), points, basis
        gram = basis[anchors].T @ basis[anchors] + _RIDGE * np.eye(basis.shape[1])
        weights = np.linalg.solve(gram, basis[anchors].T).T
        overlap = np.vstack([self._whole(part, anchors) @ weights for part in chunks(len(points), len(anchors))])
        self._overlap = overlap - basis @ (weights.T @ overlap[anchors]) / 2
        self.diagonal = table[0] - 2 * np.sum(basis * self._overlap, axis=1)

    def _whole(self, first: Array | slice, second: Array) -> Array:
        return self._curve(np.minimum(distances(self._points[first], self._points[second]), TABLE[-1]))

    def __call__(self, first: Array, second: Array) -> Array:
        fitted = self._basis[first] @ self._overlap[second].T + self._overlap[first] @ self._basis[second].T
        return self._whole(first, second) - fitted


class Layout:
    """The correlations among a patch's seen and wanted points, along the eigenvectors of the seen ones'."""

    def __init__(self, correlation: Correlation, seen: Array, wanted: Array) -> None:
        self._correlation, self._wanted, self.diagonal = correlation, wanted, correlation.diagonal[wanted]
        shares, self.axes = np.linalg.eigh(correlation(seen, seen))
        self.shares, self.reach = np.maximum(shares, 0), self.axes.T @ correlation(seen, wanted)

    @cached_property
    def among_wanted(self) -> Array:
        return self._correlation(self._wanted, self._wanted)


Patch = tuple[int, Array, Array, Layout]
"""The step, and the positions of the seen and the wanted rows."""


def find_patches(knots: Knots, correlation: Correlation, seen: Rows, wanted: Rows) -> list[Patch]:
    """The rows' points are the correlation's. Patches with the same points share a layout."""

    @cache
    def layout(*places: bytes) -> Layout:
        return Layout(correlation, *(np.frombuffer(each, seen.place.dtype) for each in places))

    members, patches = (_members(knots, seen), _members(knots, wanted)), []
    for number in sorted({*members[0], *members[1]}):
        own, asked = (each.get(number, np.zeros(0, int)) for each in members)
        step = seen.steps[own[0]] if len(own) else wanted.steps[asked[0]]
        patches.append((int(step), own, asked, layout(seen.place[own].tobytes(), wanted.place[asked].tobytes())))
    return patches


class RoughField(SmoothedField):
    """The states are smoothed from observations that are whitened patch by patch, and what they leave is kriged."""

    def __init__(
        self,
        space: StateSpace,
        noise: float,
        mean: float,
        variance: float,
        patches: Sequence[Patch],
        values: Array,
        seen: Basis,
        wanted: Basis,
    ) -> None:
        self._variance, self._patches = variance, patches
        self._scales = np.empty(len(seen[1]))
        self._offsets, self._spare = np.full(len(wanted[1]), mean), np.empty(len(wanted[1]))
        white, basis = np.column_stack([values[: len(seen[1])] - mean, seen[1]]), wanted[1].copy()
        for _, own, asked, layout in patches:
            self._scales[own] = (1 + variance / noise * layout.shares) ** -0.5
            white[own] = self._scales[own, None] * (layout.axes.T @ white[own])
            gain = variance / noise * self._scales[own, None] * layout.reach
            kriged = gain.T @ white[own]
            self._offsets[asked] += kriged[:, 0]
            basis[asked] -= kriged[:, 1:]
            self._spare[asked] = variance * layout.diagonal - noise * np.sum(gain**2, axis=0)
        rotations = {step: (at, Rotation(white[at, 1:])) for step, at in seen[0].items()}
        bases = {step: (at, basis[at]) for step, at in wanted[0].items()}
        super().__init__(space, noise, 0.0, rotations, white[:, 0], bases)

    def moments(self) -> tuple[Array, Array]:
        mean, variance = super().moments()
        return mean + self._offsets, variance + np.maximum(self._spare, 0)

    def sample(self, rng: np.random.Generator) -> Array:
        values, roots = super().sample(rng) + self._offsets, {}
        for _, own, asked, layout in self._patches:
            if layout not in roots:
                known = self._variance / np.sqrt(self.noise) * self._scales[own, None] * layout.reach
                roots[layout] = covariance_root(self._variance * layout.among_wanted - known.T @ known)
            values[asked] += roots[layout] @ rng.standard_normal(len(asked))
        return values

    def log_likelihood(self) -> float:
        return super().log_likelihood() + float(np.log(self._scales).sum())

    def _as_observed(self, step: int, matrix: Array) -> tuple[Array, Array]:
        turned, lengths = np.empty(matrix.shape), np.empty(len(matrix))
        for _, own, _, layout in (patch for patch in self._patches if patch[0] == step):
            at, back = own - self._seen[step][0][0], layout.axes * self._scales[own]
            turned[at], lengths[at] = back @ matrix[at], np.sum(back**2, axis=1)
        return turned, lengths
