"""The wavelet coefficients at one value of the parameters: drawn afresh, or smoothed from whole frames."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from pystaneco.arrays import Array
from pystaneco.families.fields.kalman import Smoother, StateSpace
from pystaneco.families.fields.propagator import spectral_radius
from pystaneco.geometry.wavelets import Wavelets


@dataclass(frozen=True)
class Process:
    """The model's equations. The variance and the autocorrelations are by scale; `loading` covers the coarsest."""

    wavelets: Wavelets
    mean: float
    noise: float
    variance: Array
    autocorrelation: Array
    partial_autocorrelation: Array
    loading: Array
    hidden: StateSpace

    @property
    def fine(self) -> dict[int, StateSpace]:
        """The autoregression that the coefficients of each fine scale follow. Its state is the last two values."""
        spaces = {}
        for scale in np.unique(self.wavelets.scale[len(self.loading) :]).tolist():
            first, second = self.autocorrelation[scale], self.partial_autocorrelation[scale]
            spaces[scale] = StateSpace(
                np.array([[first * (1 - second), second], [1, 0]]),
                np.diag([self.variance[scale] * (1 - first**2) * (1 - second**2), 0]),
                np.zeros(2),
                self.variance[scale] * np.array([[1, first], [first, 1]]),
            )
        return spaces

    @property
    def spectral_radius(self) -> float:
        return max(spectral_radius(space.propagator) for space in (self.hidden, *self.fine.values()))

    def simulate(self, count: int, rng: np.random.Generator) -> Array:
        """The field, (step, cell)."""
        wavelets, coarse = self.wavelets, len(self.loading)
        alpha = np.empty((count, wavelets.size))
        alpha[:, :coarse] = rng.normal(
            self.hidden.simulate(count, rng) @ self.loading.T, np.sqrt(self.variance[wavelets.scale[:coarse]])
        )
        for scale, space in self.fine.items():
            alpha[:, wavelets.rows(scale)] = space.simulate(count, rng, np.sum(wavelets.scale == scale))[:, 0]
        return self.mean + wavelets.synthesise(alpha)


class FrameSmoother:
    """The field at `count` steps, given whole frames at the steps `seen`."""

    def __init__(self, process: Process, seen: Array, count: int) -> None:
        self._process, self._seen, self._count = process, seen, count
        present = np.isin(np.arange(count), seen)[:, None, None]
        white = process.variance / (process.variance + process.noise)
        self._own_share = np.where(present[:, 0], white, 0)
        """How far a coarse coefficient follows its own datum, not the hidden process; by step and scale."""
        self._coarse_scale = process.wavelets.scale[: len(process.loading)]
        self._weighted = process.loading / (process.variance[self._coarse_scale, None] + process.noise)
        self._hidden = Smoother(process.hidden, present * (process.loading.T @ self._weighted))
        latest = present * np.diag([1 / process.noise, 0])
        self._fine = {scale: Smoother(space, latest) for scale, space in process.fine.items()}

    def means(self, frames: Array) -> Array:
        """The field's mean (step, cell), from frames (frame, cell)."""
        process, coarse = self._process, len(self._coarse_scale)
        alpha = np.zeros((self._count, process.wavelets.size))
        alpha[self._seen] = process.wavelets.analyse(frames - process.mean)
        if coarse:
            driven = self._hidden.means(alpha[:, :coarse] @ self._weighted) @ process.loading.T
            alpha[:, :coarse] = driven + self._own_share[:, self._coarse_scale] * (alpha[:, :coarse] - driven)
        for scale, smoother in self._fine.items():
            rows = process.wavelets.rows(scale)
            alpha[:, rows] = smoother.means(alpha[:, None, rows] * np.array([[1 / process.noise], [0]]))[:, 0]
        return process.mean + process.wavelets.synthesise(alpha)

    def variances(self) -> Array:
        """The field's variance, (step, cell)."""
        process = self._process
        by_scale = process.variance * (1 - self._own_share)
        for scale, smoother in self._fine.items():
            by_scale[:, scale] = smoother.covariances[:, 0, 0]
        variances = by_scale @ process.wavelets.energy
        for steps in (self._seen, np.setdiff1d(np.arange(self._count), self._seen)):
            if len(steps) and process.loading.size:
                reach = process.loading.T * (1 - self._own_share[steps[0], self._coarse_scale])
                padding = (0, process.wavelets.size - len(process.loading))
                patterns = process.wavelets.synthesise(np.pad(reach, ((0, 0), padding)))
                for step in steps:
                    variances[step] += np.sum(patterns * (self._hidden.covariances[step] @ patterns), axis=0)
        return variances

    def sample(self, frames: Array, rng: np.random.Generator) -> Array:
        """One draw of the field, (step, cell): a prior draw, moved by its smoothed distance from the frames."""
        prior, gap = self._prior_and_gap(frames, rng)
        return prior + self.means(gap) - self.means(np.zeros_like(gap))

    def impute(self, frames: Array, rng: np.random.Generator) -> Array:
        """One joint draw of the frames' NaNs given their other pixels, by conjugate gradients."""
        missing = np.isnan(frames)
        stand_in = np.where(missing, 0, frames)
        gap = self._prior_and_gap(stand_in, rng)[1]
        offset = self.means(np.zeros_like(gap))

        def precision_times(values: Array, known: Array | float = 0.0) -> Array:
            whole = np.where(missing, 0.0, known)
            whole[missing] = values
            return (whole - (self.means(whole) - offset)[self._seen])[missing]

        operator = LinearOperator((missing.sum(),) * 2, precision_times, dtype=float)
        # The tolerance is absolute, since an explosive propagator makes the prior draw, and so `gap`, enormous.
        tolerance = 1e-3 * np.sqrt(self._process.noise * missing.sum())
        pull = -precision_times(np.zeros(missing.sum()), gap)
        return cg(operator, pull, rtol=0, atol=tolerance, maxiter=500)[0] - gap[missing]

    def _prior_and_gap(self, frames: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        prior = self._process.simulate(self._count, rng)
        return prior, frames - rng.normal(prior[self._seen], np.sqrt(self._process.noise))


@dataclass(frozen=True)
class WaveletField:
    """The field given whole `frames` at the steps `seen`. A place is the number of its cell."""

    process: Process
    seen: Array
    frames: Array

    def moments(self, steps: Array, located: Array) -> tuple[Array, Array]:
        smoother = self._smoother(steps)
        return smoother.means(self.frames)[steps, located], smoother.variances()[steps, located]

    def sample(self, steps: Array, located: Array, rng: np.random.Generator) -> Array:
        return self._smoother(steps).sample(self.frames, rng)[steps, located]

    def _smoother(self, steps: Array) -> FrameSmoother:
        return FrameSmoother(self.process, self.seen, int(max(steps.max(), self.seen.max(initial=0))) + 1)
