"""Orthonormal wavelet transforms of grids of any size, in one or two dimensions."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.ndimage import convolve1d

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.inputs.checks import choice


def wavelet_filters(name: str) -> Array:
    """The low-pass and high-pass taps of an orthonormal wavelet, by its name in PyWavelets."""
    import pywt

    known = [each for family in ("haar", "db", "sym", "coif") for each in pywt.wavelist(family)]
    wavelet = pywt.Wavelet(choice(name, known, "orthonormal wavelet"))
    return np.array([wavelet.rec_lo, wavelet.rec_hi])


def split_matrix(length: int, filters: Array) -> Array:
    """One level along an axis: the smooth half, then the detail. The ends wrap round.

    The last value of an odd length passes unchanged into the smooth half, which keeps the matrix orthonormal.
    """
    half, odd = divmod(length, 2)
    taps, shifts = np.arange(filters.shape[1]), np.arange(half)[:, None]
    columns = (2 * shifts + taps + 1 - len(taps) // 2) % max(2 * half, 1)
    matrix = np.zeros((length, length))
    np.add.at(matrix, (shifts, columns), filters[0])
    np.add.at(matrix, (half + odd + shifts, columns), filters[1])
    matrix[half, -1] += odd
    return matrix


def along_axes(frames: Array, matrices: Sequence[Array]) -> Array:
    """Frames (..., cell) with each axis multiplied by its own matrix."""
    lead = frames.shape[:-1]
    values = frames.reshape(*lead, *(matrix.shape[1] for matrix in matrices)) @ matrices[-1].T
    return (matrices[0] @ values if len(matrices) == 2 else values).reshape(*lead, -1)


class Wavelets:
    """The transform of frames that are flattened with the last axis fastest.

    Coefficients run from coarse to fine: the smooth scale, then the detail of each level. `passes` states the
    transform for Stan too: each multiplies the cells (line, position) along every line by a matrix, in place.
    """

    def __init__(self, shape: tuple[int, ...], filters: Array, levels: int) -> None:
        if 2 ** (levels - 1) >= max(shape):
            most = (max(shape) - 1).bit_length()
            raise InputError(f"A grid of {' by '.join(map(str, shape))} has room for levels={most} at most.")
        self.shape, self.size, self.levels = shape, int(np.prod(shape)), levels
        self.filters = filters
        self.names = ["smooth", *(f"detail {level}" for level in range(levels, 0, -1))]
        self.passes: list[tuple[Array, Array]] = []
        self._splits: list[list[Array]] = []
        cells, scale = np.arange(self.size).reshape(shape), np.zeros(self.size, int)
        for level in range(levels):
            scale[cells] = levels - level
            self._splits.append([split_matrix(length, filters) for length in cells.shape])
            for axis, matrix in enumerate(self._splits[-1]):
                self.passes.append((np.moveaxis(cells, axis, -1).reshape(-1, len(matrix)), matrix))
            cells = cells[tuple(slice((length + 1) // 2) for length in cells.shape)]
        scale[cells] = 0
        self.order = np.argsort(scale, kind="stable")
        self.scale = scale[self.order]
        self.starts = np.searchsorted(self.scale, np.arange(levels + 2))

    def analyse(self, frames: Array) -> Array:
        """The coefficients of (..., cell)."""
        values = np.array(frames, dtype=float)
        for cells, matrix in self.passes:
            values[..., cells] = values[..., cells] @ matrix.T
        return values[..., self.order]

    def synthesise(self, coefficients: Array) -> Array:
        """The frames of (..., coefficient)."""
        values = np.empty(coefficients.shape)
        values[..., self.order] = coefficients
        for cells, matrix in reversed(self.passes):
            values[..., cells] = values[..., cells] @ matrix
        return values

    def rows(self, scale: int) -> slice:
        return slice(self.starts[scale], self.starts[scale + 1])

    def blend(self, frames: Array) -> Array:
        """The sum of each scale's part of its own frame, (scale, cell).

        Each part is averaged over all placings of the wavelets, and reflected at the edges in place of wrapping.
        """
        parts = zip(frames[:-1] - frames[1:], self._low_passes, strict=True)
        return frames[-1] + sum(along_axes(part, matrices) for part, matrices in parts)

    @cached_property
    def _low_passes(self) -> list[list[Array]]:
        """From coarse to fine, the averaged projections on the smooth part along each axis."""
        taps, passes = np.correlate(self.filters[0], self.filters[0], "full") / 2, [[np.eye(n) for n in self.shape]]
        for level in range(self.levels):
            spaced = np.zeros((len(taps) - 1) * 2**level + 1)
            spaced[:: 2**level] = taps
            passes.append([convolve1d(matrix, spaced, axis=0, mode="reflect") for matrix in passes[-1]])
        return passes[:0:-1]

    @cached_property
    def shares(self) -> Array:
        """Of the coefficients in each scale: the mean of `energy` over the cells."""
        return np.diff(self.starts) / self.size

    @cached_property
    def energy(self) -> Array:
        """The variance at each cell, (scale, cell), if one scale's coefficients are independent with variance one."""
        smooth, kept = [np.eye(length) for length in self.shape], [np.ones(self.size)]
        for splits in self._splits:
            smooth = [split[: (len(split) + 1) // 2] @ basis for split, basis in zip(splits, smooth, strict=True)]
            along = np.meshgrid(*(np.sum(basis**2, axis=0) for basis in smooth), indexing="ij")
            kept.append(np.prod(along, axis=0).ravel())
        return np.diff(kept[::-1], axis=0, prepend=0)
