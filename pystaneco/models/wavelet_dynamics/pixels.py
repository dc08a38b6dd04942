"""The regular grid that the data lie on."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter

from pystaneco.arrays import Array
from pystaneco.codec import storable
from pystaneco.errors import InputError
from pystaneco.inputs.checks import listing

_TOLERANCE = 0.02  # of a pixel
_COARSEST_ROUNDING = 0.26
_LEAST_COVER = 0.2


@storable
@dataclass(frozen=True)
class Pixels:
    """Evenly spaced centres along each axis. Cells are numbered with the last axis fastest."""

    origin: tuple[float, ...]
    spacing: tuple[float, ...]
    shape: tuple[int, ...]

    @classmethod
    def of(cls, places: Array) -> "Pixels":
        """The grid of these distinct places, which may leave some of its cells out."""
        origin, span = places.min(axis=0), np.ptp(places, axis=0)
        steps = np.array([_steps_along(axis) for axis in places.T])
        spacing = np.where(steps > 0, span / np.maximum(steps, 1), 1)
        position = (places - origin) / spacing
        rounding = np.array([_decimal_unit(axis) for axis in places.T]) / spacing
        tolerance = _TOLERANCE + np.where(rounding < _COARSEST_ROUNDING, rounding, 0)
        scattered = len(places) < _LEAST_COVER * np.prod(steps + 1)
        if scattered or (np.abs(position - np.rint(position)) > tolerance).any():
            fault = "scattered" if scattered else "unevenly spaced"
            raise InputError(
                f"WaveletDynamics needs pixels on a regular grid, and these places are {fault}. Use "
                "MovingKnotDynamics, which takes any places, or average the data onto a grid."
            )
        return cls(tuple(origin.tolist()), tuple(spacing.tolist()), tuple(int(count) + 1 for count in steps))

    def cells(self, points: Array) -> Array:
        """The pixel that holds each point."""
        position = np.rint((points - self.origin) / self.spacing)
        outside = ((position < 0) | (position >= self.shape)).any(axis=1)
        if outside.any():
            raise InputError(f"Some points lie outside the fitted grid: {listing(points[outside].tolist(), 4)}.")
        return np.ravel_multi_index(tuple(position.astype(int).T), self.shape)

    def fill(self, frames: Array) -> Array:
        """Frames (frame, cell) with each NaN replaced by a local average: a first guess, and no more."""
        seen = ~np.isnan(frames)
        layers = np.array([np.where(seen, frames - np.nanmean(frames), 0), seen]).reshape(2, -1, *self.shape)
        total, weight = gaussian_filter(layers, (0, 0, *[1] * len(self.shape))).reshape(2, *frames.shape)
        return np.where(seen, frames, np.nanmean(frames) + total / (weight + 1e-3))


def _steps_along(positions: Array) -> float:
    gaps = np.diff(np.unique(positions))
    gaps = gaps[gaps > 1e-7 * gaps.sum()]
    return float(np.rint(gaps / gaps[gaps < 1.5 * gaps.min()].mean()).sum()) if len(gaps) else 0.0


def _decimal_unit(positions: Array) -> float:
    """The power of ten that the positions may have been rounded to."""
    return next((10.0**-d for d in range(9) if np.allclose(positions.round(d), positions, rtol=1e-14, atol=0)), 0.0)
