"""The field given whole frames, from the program's outputs at one draw. Each scale is conditioned by itself."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import toeplitz
from scipy.sparse.linalg import LinearOperator, cg

from pystaneco.arrays import Array
from pystaneco.core.normals import normal_log_density
from pystaneco.core.outputs import Outputs
from pystaneco.families.fields.kalman import Smoother, StateSpace, covariance_root, whitener
from pystaneco.families.fields.series import Rows
from pystaneco.models.wavelet_dynamics.carried import CarriedField
from pystaneco.models.wavelet_dynamics.data import Images
from pystaneco.models.wavelet_dynamics.program import NO_WINDOWS

_HALF = np.log(2 * np.pi) / 2
_HIDDEN = ("propagator", "forcing", "innovation_covariance", "first_mean", "first_variance")
OUTPUTS = ("field_mean", "observation_variance", "scale_variance", "autocovariance", "missing_pixel", *_HIDDEN)
_NO_TRANSFORM = {"P": 0, "longest": 0, "line_length": [], "filter": [], "pass_start": [1], "pass_cell": []}


def without_likelihood(images: Images) -> dict[str, Any]:
    """Changes to Stan's data that leave out what only the likelihood needs."""
    return _NO_TRANSFORM | NO_WINDOWS | {"window": np.ones(len(images.steps), int)}


def fields(
    images: Images, outputs: Outputs, wanted: Rows, given: bool, velocities: Sequence[Array] = ()
) -> Iterator["WaveletField | CarriedField"]:
    """`velocities` are each draw's drift in pixels a step; by default the estimate."""
    count, cells = max(int(wanted.steps.max()) + 1, images.series.times.count), images.cells(wanted)
    for number, draw in enumerate(outputs.each(OUTPUTS, horizon=count, **without_likelihood(images))):
        yield field(images, draw, given, count, (wanted.steps, cells), velocities[number] if velocities else None)


def field(
    images: Images, draw: Mapping[str, Array], given: bool, count: int, wanted: Any = (), velocity: Array | None = None
) -> "WaveletField | CarriedField":
    if not (drift := images.drift):
        return WaveletField(images, draw, given, count, wanted)
    return CarriedField(images, drift, drift.velocity if velocity is None else velocity, draw, given, wanted)


class WaveletField:
    """The field at `count` steps, `given` the frames, with the draw's own missing pixels, or not."""

    def __init__(self, images: Images, draw: Mapping[str, Array], given: bool, count: int, wanted: Any = ()) -> None:
        wavelets, used = images.wavelets, slice(None if given else 0)
        self.noise, self._mean = float(draw["observation_variance"]), float(draw["field_mean"])
        self._images, self._wavelets, self._count, self._wanted = images, wavelets, count, wanted
        frames = images.frames.copy()
        frames[images.missing] = draw.get("missing_pixel", [])
        self._seen, self._frames = images.steps[used], frames[used]
        self._loading = images.loading
        fine = [*draw.get("autocovariance", ()), *np.zeros((int(images.merged), count))]
        self._coarse = wavelets.scale[: len(self._loading)]
        self._white = np.append(draw["scale_variance"], 0)[: len(wavelets.names)]
        self._weights = 1 / (self._white[self._coarse] + self.noise)
        self._fine = {scale: toeplitz(lags) for scale, lags in enumerate(fine, len(wavelets.names) - len(fine))}
        self._whiteners = {s: whitener(c[np.ix_(self._seen, self._seen)], self.noise) for s, c in self._fine.items()}
        propagator, forcing, innovation, mean, variance = (draw.get(name, np.zeros(0)) for name in _HIDDEN)
        square = (len(mean),) * 2
        self._space = StateSpace(
            propagator.reshape(square), forcing, innovation.reshape(square), mean, np.diag(variance)
        )
        self._rotation, self._design = np.linalg.qr(self._loading * np.sqrt(self._weights)[:, None])

    @cached_property
    def _hidden(self) -> Smoother:
        present = np.isin(np.arange(self._count), self._seen)
        return Smoother(self._space, [self._design[: None if seen else 0] for seen in present], 1.0)

    def _condition(self, frames: Array, centred: bool = False) -> tuple[Array, Array, float]:
        """The coefficients' means at each step; their precision times their residuals; and the log likelihood."""
        wavelets, coarse, seen = self._wavelets, len(self._coarse), self._seen
        alpha = wavelets.analyse(frames - self._mean * (not centred))
        means, pulls = np.zeros((self._count, wavelets.size)), np.empty(alpha.shape)
        scaled = alpha[:, :coarse] * np.sqrt(self._weights)
        total = len(seen) * np.log(self._weights).sum() / 2
        if self._loading.size:
            rotated = dict(zip(seen, scaled @ self._rotation, strict=True))
            states, _, own = self._hidden.condition([rotated.get(t, np.zeros(0)) for t in range(self._count)], centred)
            means[:, :coarse], total = states @ self._loading.T, total + own + len(seen) * len(self._design) * _HALF
            scaled = scaled - scaled @ self._rotation @ self._rotation.T
        pulls[:, :coarse] = (alpha[:, :coarse] - means[seen, :coarse]) * self._weights
        means[seen, :coarse] += self._white[self._coarse] * pulls[:, :coarse]
        for scale, (whiten, log_determinant) in self._whiteners.items():
            white = whiten @ alpha[:, (rows := wavelets.rows(scale))]
            pulls[:, rows] = whiten.T @ white
            means[:, rows] = self._fine[scale][:, seen] @ pulls[:, rows]
            total += white.shape[1] * log_determinant - np.sum(white**2) / 2
        return means, pulls, total - np.sum(scaled**2) / 2 - alpha.size * _HALF

    def _spread(self, total: Array, steps: Array, reach: Array) -> Array:
        """(step, cell): the `total` of the independent scales, and what the hidden process does at `reach`."""
        if self._loading.size and len(steps):
            padding = (0, self._wavelets.size - len(reach))
            patterns = self._wavelets.synthesise(np.pad(self._loading.T * reach, ((0, 0), padding)))
            total += [np.sum(patterns * (self._hidden.covariance(step) @ patterns), axis=0) for step in steps]
        return total

    def moments(self) -> tuple[Array, Array]:
        seen, unseen = self._seen, np.setdiff1d(np.arange(self._count), self._seen)
        by_scale, left = np.tile(self._white, (self._count, 1)), self.noise / (self._white + self.noise)
        by_scale[seen] *= left
        for scale, (whiten, _) in self._whiteners.items():
            by_scale[:, scale] = self._fine[scale].diagonal() - np.sum((whiten @ self._fine[scale][seen]) ** 2, axis=0)
        variances = np.empty((self._count, self._wavelets.size))
        variances[seen] = self._spread(by_scale[seen] @ self._images.energy, seen, left[self._coarse])
        variances[unseen] = self._spread(by_scale[unseen] @ self._images.energy, unseen, np.ones(len(self._coarse)))
        means = self._mean + self._wavelets.synthesise(self._condition(self._frames)[0])
        return means[self._wanted], np.maximum(variances[self._wanted], 0)

    def leave_one_out(self) -> Array:
        by_scale = np.tile(1 / (self._white + self.noise), (len(self._seen), 1))
        for scale, (whiten, _) in self._whiteners.items():
            by_scale[:, scale] = np.sum(whiten**2, axis=0)
        precision = -self._spread(-by_scale @ self._wavelets.energy, self._seen, self._weights)
        pulls = self._wavelets.synthesise(self._condition(self._frames)[1])
        return normal_log_density(pulls / precision, 1 / precision)[self._images.observed]

    def log_likelihood(self) -> float:
        """Of the frames, with their missing pixels."""
        return self._condition(self._frames)[2]

    def sample(self, rng: np.random.Generator) -> Array:
        """A draw from the prior, moved by its smoothed distance from the frames."""
        prior, gap = self._prior_and_gap(self._frames, rng)
        return (prior + self._wavelets.synthesise(self._condition(gap, centred=True)[0]))[self._wanted]

    def impute(self, rng: np.random.Generator) -> Array:
        """One joint draw of the missing pixels given the others, by conjugate gradients."""
        missing = self._images.missing
        gap = self._prior_and_gap(np.where(missing, 0, self._frames), rng)[1]

        def precision_times(values: Array, known: Array | float = 0.0) -> Array:
            whole = np.where(missing, 0.0, known)
            whole[missing] = values
            return self.noise * self._wavelets.synthesise(self._condition(whole, centred=True)[1])[missing]

        operator = LinearOperator((missing.sum(),) * 2, precision_times, dtype=float)
        # The tolerance is absolute, since an explosive propagator makes the prior draw, and so `gap`, enormous.
        tolerance = 1e-3 * np.sqrt(self.noise * missing.sum())
        pull = -precision_times(np.zeros(missing.sum()), gap)
        return cg(operator, pull, rtol=0, atol=tolerance, maxiter=500)[0] - gap[missing]

    def _prior_and_gap(self, frames: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        alpha, coarse = rng.standard_normal((self._count, self._wavelets.size)), len(self._coarse)
        alpha[:, :coarse] *= np.sqrt(self._white[self._coarse])
        alpha[:, :coarse] += self._space.simulate(self._count, rng) @ self._loading.T
        for scale, covariance in self._fine.items():
            alpha[:, self._wavelets.rows(scale)] = covariance_root(covariance) @ alpha[:, self._wavelets.rows(scale)]
        prior = self._mean + self._wavelets.synthesise(alpha)
        return prior, frames - rng.normal(prior[self._seen], np.sqrt(self.noise))
