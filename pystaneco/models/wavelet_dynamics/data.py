"""The frames, their wavelets, and the names of the parameters that go with them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.families.fields.propagator import Propagator
from pystaneco.families.fields.series import Rows, Series
from pystaneco.geometry.wavelets import Wavelets
from pystaneco.inputs.checks import reject_rows
from pystaneco.limits import require_memory
from pystaneco.models.wavelet_dynamics.drift import Drift
from pystaneco.models.wavelet_dynamics.mapping import HiddenMapping
from pystaneco.models.wavelet_dynamics.pixels import Pixels

NEIGHBOURS = 4
"""With drift, a frame is conditioned on this many on each side."""
_LITTLE_MEMORY = 0.15
_LITTLE_MEMORY_WITH_DRIFT = 0.5  # less than half of it lasts, and its variance trades off with the noise's


def read_frames(series: Series, pixels: Pixels) -> Array:
    """(frame, cell) for the steps that have data, with NaN for a missing pixel."""
    size, count, seen = np.prod(pixels.shape), series.times.count, series.seen
    numbers = 150.0 * size * count + 40.0 * (max(pixels.shape) ** 2 + count**2)
    require_memory(numbers, f"A grid of {size:,} pixels", "Use larger pixels or fewer times.")
    frame, cells = np.unique(seen.steps, return_inverse=True)[1], pixels.cells(seen.points)[seen.place]
    repeated = pd.Index(frame * size + cells).duplicated(keep=False)
    reject_rows(series.data.iloc[series.order], repeated, "A pixel has several values at one time", "Average them.")
    frames = np.full((frame.max() + 1, size), np.nan)
    frames[frame, cells] = series.y
    return frames


@dataclass(frozen=True)
class Images:
    series: Series
    pixels: Pixels
    frames: Array
    wavelets: Wavelets
    first_guess: Array
    """The coefficients of the frames, centred and roughly filled."""
    mapping: HiddenMapping
    propagator: Propagator
    groups: list[str]
    order: int
    drift: Drift | None
    even: bool
    merged: bool
    """Whether the finest scale is left to the observation noise, though others are autoregressions."""

    def cells(self, rows: Rows) -> Array:
        return self.pixels.cells(rows.points)[rows.place]

    @cached_property
    def steps(self) -> Array:
        return np.unique(self.series.seen.steps)

    @cached_property
    def observed(self) -> tuple[Array, Array]:
        """Each observation's frame and cell."""
        return np.searchsorted(self.steps, self.series.seen.steps), self.cells(self.series.seen)

    @cached_property
    def missing(self) -> Array:
        return np.isnan(self.frames)

    @cached_property
    def energy(self) -> Array:
        """What a scale of variance one adds to each cell's variance in the results, (scale, cell)."""
        return np.outer(self.wavelets.shares, np.ones(self.wavelets.size)) if self.even else self.wavelets.energy

    @cached_property
    def _neighbours(self) -> Array:
        """Each frame's window of frames, with -1 beyond the ends."""
        near = np.arange(len(self.steps))[:, None] + np.arange(-NEIGHBOURS, NEIGHBOURS + 1)
        return np.where((near >= 0) & (near < len(self.steps)), near, -1)

    @cached_property
    def windows(self) -> Array:
        """(frame, neighbour, coefficient): the frames around each, centred, roughly filled and moved to it."""
        filled = self.pixels.fill(self.frames) - self.series.centre
        windows = np.zeros((*self._neighbours.shape, self.wavelets.size))
        for frame, place in np.argwhere(self._neighbours >= 0):
            other = self._neighbours[frame, place]
            age = self.steps[frame] - self.steps[other]
            windows[frame, place] = (
                self.drift.move(filled[other], age * self.drift.velocity) if self.drift else filled[other]
            )
        return self.wavelets.analyse(windows)

    @cached_property
    def window_lags(self) -> Array:
        """(frame, neighbour, neighbour): the steps between each two, or -1 if either does not exist."""
        steps, absent = self.steps[self._neighbours], self._neighbours < 0
        lags = np.where(absent[:, None] | absent[..., None], -1, np.abs(steps[:, None] - steps[..., None]))
        return lags * (1 - np.eye(lags.shape[1], dtype=int))

    def finest_has_memory(self) -> bool:
        """Whether it is correlated with either of the two frames before, by more than a little."""
        finest = self.windows[..., self.wavelets.rows(self.wavelets.levels)]
        pairs = [(finest[lag:, NEIGHBOURS], finest[lag:, NEIGHBOURS - lag]) for lag in (1, 2)]
        little = _LITTLE_MEMORY_WITH_DRIFT if self.drift else _LITTLE_MEMORY
        return any(
            abs(np.sum(a * b)) >= (little + a.size**-0.5) * np.linalg.norm(a) * np.linalg.norm(b) for a, b in pairs
        )

    @property
    def drift_labels(self) -> list[str]:
        return [f"drift({axis})" for axis in self.series.coordinates.names if self.drift]

    @property
    def drift_unit(self) -> Array:
        """A pixel in a step, in the units of the coordinates and the time."""
        return np.array(self.pixels.spacing) / self.series.times.dt

    @cached_property
    def loading(self) -> Array:
        """The mapping's, with rows of zeros for the other scales that are white."""
        white = self.wavelets.starts[len(self.wavelets.names) - self.merged - len(self.labels["autocorrelation"])]
        return np.pad(self.mapping.loading, ((0, white - len(self.mapping.loading)), (0, 0)))

    @cached_property
    def labels(self) -> dict[str, list[str]]:
        """Of Stan's vectors. A finest scale that is white has no variance, being the same as observation noise."""
        scales = self.wavelets.names
        fine = scales[self.mapping.coarse : len(scales) - self.merged] if self.order else []
        return {
            "persistence": self.propagator.persistences,
            "process_variance": [f"process_variance({group})" for group in self.groups],
            "scale_variance": [f"variance({scale})" for scale in (scales if fine and not self.merged else scales[:-1])],
            "autocorrelation": [f"autocorrelation({scale})" for scale in fine],
            "partial_autocorrelation": [f"partial_autocorrelation({scale})" for scale in fine if self.order == 2],
        }
