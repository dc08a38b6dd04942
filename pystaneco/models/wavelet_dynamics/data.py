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
from pystaneco.models.wavelet_dynamics.mapping import HiddenMapping
from pystaneco.models.wavelet_dynamics.pixels import Pixels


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
    def loading(self) -> Array:
        """The mapping's, with rows of zeros for the other scales that are white."""
        white = self.wavelets.starts[len(self.wavelets.names) - len(self.labels["autocorrelation"])]
        return np.pad(self.mapping.loading, ((0, white - len(self.mapping.loading)), (0, 0)))

    @cached_property
    def labels(self) -> dict[str, list[str]]:
        """Of Stan's vectors. A finest scale that is white has no variance, being the same as observation noise."""
        scales = self.wavelets.names
        fine = scales[self.mapping.coarse :] if self.order else []
        return {
            "persistence": self.propagator.persistences,
            "process_variance": [f"process_variance({group})" for group in self.groups],
            "scale_variance": [f"variance({scale})" for scale in (scales if fine else scales[:-1])],
            "autocorrelation": [f"autocorrelation({scale})" for scale in fine],
            "partial_autocorrelation": [f"partial_autocorrelation({scale})" for scale in fine if self.order == 2],
        }
