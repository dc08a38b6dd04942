"""How far the frames move in a step, and frames moved by any fraction of a pixel. Nothing wraps round."""

from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.ndimage import gaussian_filter
from scipy.optimize import least_squares
from scipy.signal import fftconvolve

from pystaneco.arrays import Array
from pystaneco.codec import storable
from pystaneco.geometry.wavelets import along_axes

_SHORTEST_AXIS = 6
_MOST_PAIRS = 30
_LEAST_GAIN, _LEAST_EVIDENCE = 0.1, 20  # in the log of the squared error; and that times the independent pixels
_BLURRED_PIXELS = 3.5  # along each axis, that count as one after smoothing


@storable
@dataclass(frozen=True)
class Drift:
    """Pixels in a step along each axis, as a Student's t."""

    velocity: Array
    error: Array
    degrees: int
    helps: bool
    """Whether the frames are clearly better foretold with it than without."""
    correlations: list[Array]
    """Along each axis, by distance in pixels."""

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        return self.velocity + self.error * rng.standard_t(self.degrees, (*shape, len(self.velocity)))

    def move(self, frame: Array, offset: Array) -> Array:
        """A centred frame. What comes from outside is the edge's value, times their correlation."""
        matrices = [sampling(len(c), np.arange(len(c)) - by) for c, by in zip(self.correlations, offset, strict=True)]
        return along_axes(frame, matrices) * self.known(offset)

    def known(self, offset: Array) -> Array:
        """That correlation for each cell, which is one for what comes from within the frame."""
        parts = []
        for correlation, by in zip(self.correlations, offset, strict=True):
            pixels = np.arange(len(correlation))
            parts.append(np.interp(np.maximum(by - pixels, pixels - by - pixels[-1]), pixels, correlation, right=0))
        return reduce(np.multiply.outer, parts).ravel()


@lru_cache(16)
def _spline(length: int) -> Any:
    return make_interp_spline(np.arange(length), np.eye(length), k=min(3, length - 1))


def sampling(length: int, positions: Array) -> Array:
    """The matrix that interpolates a line of pixels at these positions. Beyond its ends, it takes their values."""
    return _spline(length)(np.clip(positions, 0, length - 1)) if length > 1 else np.ones((len(positions), 1))


def find_drift(frames: Array, seen: Array, steps: Array) -> Drift:
    """The shift that best turns each frame into the next, by least squares.

    `frames` (frame, *axes) are centred and filled, and `seen` marks their true values. They are smoothed first, since
    interpolation would otherwise gain by averaging their noise.
    """
    shape, gap, axes = np.array(frames.shape[1:]), np.diff(steps).min(), frames.ndim - 1
    pairs, free = np.flatnonzero(np.diff(steps) == gap)[-_MOST_PAIRS:], shape >= _SHORTEST_AXIS
    correlations = [_correlations(np.moveaxis(frames, axis + 1, 0)) for axis in range(axes)]
    still = Drift(np.zeros(axes), np.zeros(axes), 3, False, correlations)
    if not free.any() or not frames.any():
        return still
    smooth = gaussian_filter(frames / frames.std(), (0, *[1] * axes), mode="nearest")
    before, after = smooth[pairs], smooth[pairs + 1]
    whole = _whole_shift(before, after, free * (shape // 4))
    margin = free * np.minimum(shape // 6, 2)
    inner = [np.arange(max(by, 0) + m, n + min(by, 0) - m) for by, m, n in zip(whole, margin, shape, strict=True)]
    window = np.ix_(np.arange(len(pairs)), *inner)
    used = seen[pairs + 1][window]
    pair, *position = np.nonzero(used)
    if len(pair) < 10:
        return still
    counts = np.bincount(pair)[pair]

    def centred(values: Array) -> Array:
        return values - np.bincount(pair, values)[pair] / counts

    def errors(shift: Array) -> Array:
        matrices = [sampling(n, at - by) for n, at, by in zip(shape, inner, shift * free, strict=True)]
        x = centred(along_axes(before.reshape(len(pairs), -1), matrices)[used.reshape(len(pairs), -1)])
        return y - x * max(x @ y, 0) / (x @ x + 1e-12)

    y = centred(after[window][used])
    best = least_squares(lambda change: errors(whole + change), np.full(axes, 0.1), bounds=(-1.5, 1.5), xtol=1e-6)
    gain = np.log((np.sum(errors(np.zeros(axes)) ** 2) + 1e-9) / (2 * best.cost + 1e-9))
    # Errors are alike within a pair of frames, so the standard errors are a sandwich's: over pairs, or their corners.
    influence = best.fun[:, None] * best.jac @ np.linalg.pinv(best.jac.T @ best.jac)
    halves = [2 * at // len(kept) for at, kept in zip(position, inner, strict=True)]
    corner = np.ravel_multi_index((pair, *halves), (len(pairs), *[2] * axes))
    variances = [[np.sum(np.bincount(group, each) ** 2) for each in influence.T] for group in (pair, corner)]
    error = np.minimum(np.sqrt(np.max(variances, axis=0) * len(pairs) / max(len(pairs) - 1, 1)), shape / 4)
    helps = gain > max(_LEAST_GAIN, _LEAST_EVIDENCE * _BLURRED_PIXELS**axes / len(y))
    return Drift((whole + best.x) * free / gap, error * free / gap, max(len(pairs) - 1, 3), bool(helps), correlations)


def _whole_shift(before: Array, after: Array, reach: Array) -> Array:
    """The shift in whole pixels at which the overlaps correlate best. Of near ties, the shortest."""
    axes = tuple(range(1, before.ndim))
    before, after = (frames - frames.mean(axis=axes, keepdims=True) for frames in (before, after))
    near = tuple(slice(n - 1 - r, n + r) for n, r in zip(before.shape[1:], reach, strict=True))

    def total(late: Array, early: Array) -> Array:
        return fftconvolve(late, np.flip(early, axes), axes=axes).sum(axis=0)[near]

    ones = np.ones(before.shape)
    correlation = total(after, before) / np.sqrt(np.abs(total(after**2, ones) * total(ones, before**2)) + 1e-12)
    shifts = np.indices(correlation.shape).reshape(len(axes), -1).T - reach
    return shifts[np.argmin((1.01 - correlation.ravel()) * (1 + 0.01 * np.abs(shifts).sum(axis=1)))]


def _correlations(lines: Array) -> Array:
    """Along the first axis. They are kept from rising again, or falling below zero."""
    sums = np.array([np.mean(lines[lag:] * lines[: len(lines) - lag]) for lag in range(len(lines))])
    return np.minimum.accumulate(np.clip(sums / sums[0], 0, 1)) if sums[0] else np.eye(len(lines))[0]
