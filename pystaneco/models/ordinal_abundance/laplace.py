"""The sparse Laplace approximation, from Stan's own gradients.

The data add only a diagonal to the field's precision, so one difference of gradients finds it. One more for
each of the few other parameters completes the Hessian.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline

from pystaneco.arrays import Array, chunks
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import Engine
from pystaneco.engine.curvature import positive_inverse
from pystaneco.errors import EngineError
from pystaneco.models.ordinal_abundance.field import Field, Lattice

_STEP = 1e-5
_RIDGE = 1e-7  # keeps a component with no data proper, until its sum is fixed


@dataclass(frozen=True)
class Layout:
    """Where things are among Stan's unconstrained parameters."""

    nodes: Array
    others: Array
    """The program's `global` vector, then any that an edited program added."""
    variance: int | None
    """The log variance's place among `others`, if it is estimated."""

    @classmethod
    def find(cls, engine: Engine, count: int, nodes: int, estimated: bool) -> "Layout":
        marked = engine.unconstrain({"global": np.ones(count), "local": np.full(nodes, 2.0)})
        others = np.concatenate([np.flatnonzero(marked == 1), np.flatnonzero(marked == 0)])
        return cls(np.flatnonzero(marked == 2), others, count - 1 if estimated else None)

    @property
    def free(self) -> Array:
        """Which of `others` a mode is sought over. A variance has no useful joint mode with its own field."""
        return np.arange(len(self.others)) != self.variance


class Quadratic:
    """The log density to second order, with the field eliminated: about a point, or on average over several."""

    def __init__(self, engine: Engine, lattice: Lattice, layout: Layout, points: Array) -> None:
        points = np.atleast_2d(points)
        self.layout, self.point = layout, points.mean(axis=0)
        moves = np.zeros((len(layout.others) + 2, len(self.point)))
        moves[1, layout.nodes] = _STEP
        moves[np.arange(2, len(moves)), layout.others] = _STEP
        densities, gradients = np.zeros(len(moves)), np.zeros(moves.shape)
        for point in points:
            density, gradient = engine.gradients(point + moves)
            densities += density / len(points)
            gradients += gradient / len(points)
        if not np.isfinite(densities).all():
            raise EngineError(
                "The log density or its gradient is not finite on the way to the mode. Look for extreme values in "
                "the data, priors that rule the data out, or a mistake in an edited program."
            )
        self.density, self.gradient = densities[0], gradients[0]
        bends = (gradients[0] - gradients[1:]) / _STEP
        try:
            self.field = Field(lattice, bends[0, layout.nodes] + _RIDGE)
        except np.linalg.LinAlgError:  # absences on partly transformed land can curve the wrong way
            self.field = Field(lattice, np.abs(bends[0, layout.nodes]) + _RIDGE)
        self.slope = -self.field.solve(bends[1:, layout.nodes].T)
        """The field's regression on the other parameters."""
        precision = bends[1:, layout.others] + bends[1:, layout.nodes] @ self.slope
        self.precision = (precision + precision.T) / 2
        """Of the other parameters, with the field integrated out."""
        self._free_covariance = positive_inverse(self.precision[np.ix_(layout.free, layout.free)])

    @property
    def log_marginal(self) -> float:
        """At a mode, the log density with everything but the variance integrated out."""
        return self.density - (self.field.log_determinant - np.linalg.slogdet(self._free_covariance)[1]) / 2

    def move(self, change: Array) -> Array:
        """The step that changes the other parameters by `change` (..., other), with the field following."""
        step = np.empty((*change.shape[:-1], len(self.point)))
        step[..., self.layout.others], step[..., self.layout.nodes] = change, change @ self.slope.T
        return step

    def newton(self, gradient: Array) -> Array:
        """Newton's step, with the variance held."""
        layout, change = self.layout, np.zeros(len(self.precision))
        pull = gradient[layout.others] + gradient[layout.nodes] @ self.slope
        change[layout.free] = self._free_covariance @ pull[layout.free]
        step = self.move(change)
        step[layout.nodes] += self.field.solve(gradient[layout.nodes, None])[:, 0]
        return step

    def along_variance(self) -> Array:
        """How the modes of the other parameters change for each unit of log variance."""
        free = self.layout.free
        change = np.ones(len(free))
        change[free] = -self._free_covariance @ self.precision[free, self.layout.variance]
        return change

    def root(self, variance_sd: float) -> Array:
        """A square root of the other parameters' covariance."""
        free = self.layout.free
        root = np.zeros(self.precision.shape)
        root[np.ix_(free, free)] = np.linalg.cholesky(self._free_covariance)
        if self.layout.variance is not None:
            root[:, self.layout.variance] = variance_sd * self.along_variance()
        return root


class SparseLaplace(Approximation):
    """A distribution for everything. `engine` must hold the program with the field left unconstrained.

    The log variance is drawn from its Laplace-integrated marginal. The rest are skewed normals that follow it.
    They take their curvature from the mode at its peak, and their centre from where the mean gradient vanishes.
    """

    def __init__(self, engine: Engine, lattice: Lattice, layout: Layout, start: Array, rng: np.random.Generator):
        self._engine, self._lattice, self.layout = engine, lattice, layout
        self.peak, self.variance_sd = self._climb(start), 0.0
        if layout.variance is not None:
            self.peak, self.variance_sd = self._search_variance(self.peak)
        self.root = self.peak.root(0)
        """Of the other parameters' covariance, given the variance."""
        self.centre = self._recentre(rng)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        noise, points = rng.standard_normal((count, len(self.root))), np.empty((count, len(self.centre)))
        density, shifts = -np.sum(noise[:, self.layout.free] ** 2, axis=1) / 2, np.zeros(count)
        skew = self._skew()
        skew = skew * (np.sign(skew) * noise > 1)  # only the long tail is stretched
        density -= np.log1p(2 * skew * noise).sum(axis=1)
        noise += skew * (noise**2 - 1)
        if self.layout.variance is not None:
            knots, roots, _ = self._profile
            grid = np.linspace(1.2 * knots[0], 2 * knots[-1], 4001)
            falls = make_interp_spline(knots, roots, k=1)(grid) ** 2 / 2
            chances = np.cumsum(np.exp(-falls))
            strata = (rng.permutation(count) + rng.random(count)) / count
            shifts = np.interp(strata * chances[-1], chances, grid)
            density -= np.interp(shifts, grid, falls)
        for part in chunks(count, len(self.centre)):
            offsets, of_field = self._offsets(noise[part] @ self.root.T, rng)
            points[part], density[part] = self.centre + self._path(shifts[part]) + offsets, density[part] + of_field
        return points, density

    def pull(self, points: Array, gradients: Array) -> Array:
        """It is taken with the variance put back at its centre, so of the variance it judges the centre alone.

        In these draws the field's spread does not follow the variance, as it does in the variance's marginal. Far
        from the centre their gradients are therefore wild, however good that marginal is.
        """
        nodes, others, variance = self.layout.nodes, self.layout.others, self.layout.variance
        offsets, root = points - self.centre, self.peak.root(self.variance_sd)
        if variance is not None:
            offsets -= self._path(offsets[:, others[variance]])
            gradients = self._engine.gradients(self.centre + offsets)[1]
        offsets += self.peak.move((gradients[:, others] + gradients[:, nodes] @ self.peak.slope) @ root @ root.T)
        offsets[:, nodes] += self.peak.field.solve(gradients[:, nodes].T).T
        return offsets

    def _skew(self) -> Array:
        """A sixth of the skewness along each axis, from the density two standard deviations to either side."""
        steps = 2 * self.peak.move(self.root.T)
        ahead, behind = (self._engine.gradients(self.peak.point + sign * steps)[0] for sign in (1, -1))
        return np.clip((np.maximum(ahead, -1e300) - np.maximum(behind, -1e300)) / 16, -0.12, 0.12)

    @cached_property
    def _profile(self) -> tuple[Array, Array, Array]:
        """Shifts of the log variance from its peak, the signed root of twice its marginal's fall, and the modes' moves.

        A variance that may be near zero has a long tail below, so that side is followed until it has fallen far.
        """
        problems, found = self.problems, {0.0: (0.0, 0 * self.centre)}
        for scores in ((1.5, 3), (-1.5, -3, -5, -8, -12, -18, -27)):
            mode, last, fall = self.peak, 0.0, 0.0
            for shift in self.variance_sd * np.array(scores):
                try:
                    mode = self._shifted(mode, shift - last)
                    fall = max(self.peak.log_marginal - mode.log_marginal, fall + abs(shift - last) / 10)
                    found[shift] = np.sign(shift) * np.sqrt(2 * fall), mode.point - self.peak.point
                except EngineError:
                    found[shift] = shift / self.variance_sd, self.peak.move(shift * self.peak.along_variance())
                    break
                if fall > 9 or (last := shift) < -20:
                    break
        self.problems, knots = problems, sorted(found)
        return np.array(knots), np.array([found[at][0] for at in knots]), np.array([found[at][1] for at in knots])

    def _path(self, shifts: Array) -> Array:
        """How far the mode moves with each shift of the log variance."""
        if self.layout.variance is None:
            return np.zeros((len(shifts), 1))
        knots, _, moves = self._profile
        return make_interp_spline(knots, moves, k=1)(shifts)

    def _offsets(self, changes: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draws given these changes to the other parameters, and the log density of their fields."""
        field, offsets = self.peak.field, self.peak.move(changes)
        residual = field.centred(field.draw_free(len(changes), rng))
        offsets[:, self.layout.nodes] += residual.T
        return offsets, -np.sum(residual * (field.precision @ residual), axis=0) / 2

    def _climb(self, point: Array) -> Quadratic:
        """The mode with the variance held."""
        for _ in range(60):
            here = Quadratic(self._engine, self._lattice, self.layout, point)
            step = here.newton(here.gradient)
            if here.gradient @ step < 1e-4:
                return here
            if (higher := self._higher(point, step, here.density)) is None:
                break
            point = higher
        self.problems = ('The search for the mode did not converge. Use method="nuts".',)
        return here

    def _higher(self, point: Array, step: Array, density: float, offsets: Array | float = 0) -> Array | None:
        """The step, halved until it raises the mean log density over the `offsets`."""
        step = step / max(1, np.abs(step[self.layout.others]).max() / 2)
        for shrink in 2.0 ** np.arange(12):
            if self._engine.gradients(np.atleast_2d(point + step / shrink + offsets))[0].mean() > density:
                return point + step / shrink
        return None

    def _search_variance(self, first: Quadratic) -> tuple[Quadratic, float]:
        """Walk uphill in log variance until the peak is bracketed, then fit a parabola; and again more finely."""
        middle, stride = first, 1.0
        for _ in range(2):
            low, high = self._shifted(middle, -stride), self._shifted(middle, stride)
            for _ in range(30):
                if high.log_marginal > middle.log_marginal:
                    low, middle, high = middle, high, self._shifted(high, stride)
                elif low.log_marginal > middle.log_marginal:
                    low, middle, high = self._shifted(low, -stride), low, middle
                else:
                    break
            bend = max(2 * middle.log_marginal - low.log_marginal - high.log_marginal, stride**2 / 25)
            shift = np.clip((high.log_marginal - low.log_marginal) / (2 * bend), -0.5, 0.5)
            middle, sd = self._shifted(middle, stride * shift), stride / np.sqrt(bend)
            if sd > stride / 2:
                break
            stride = 1.5 * sd
        return middle, sd

    def _shifted(self, mode: Quadratic, by: float) -> Quadratic:
        """The mode at another log variance."""
        return self._climb(mode.point + mode.move(by * mode.along_variance()))

    def _recentre(self, rng: np.random.Generator, pairs: int = 12) -> Array:
        """The mode of a skewed density is not its mean: it has too smooth a field, and too small coefficients."""
        half, _ = self._offsets(rng.standard_normal((pairs, len(self.root))) @ self.root.T, rng)
        offsets, centre = np.concatenate([half, -half]), self.peak.point
        for _ in range(4):
            densities, gradients = self._engine.gradients(centre + offsets)
            step = self.peak.newton(gradients.mean(axis=0))
            if not np.isfinite(densities).all() or gradients.mean(axis=0) @ step < 0.02:
                break
            if (higher := self._higher(centre, step, densities.mean(), offsets)) is None:
                break
            centre = higher
        return centre
