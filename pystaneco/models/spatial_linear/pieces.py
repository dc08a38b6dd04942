"""REML and ML for large surveys, from few evaluations of the likelihood and in bounded memory.

The likelihood reads the data through two sums over the blocks: the Gram matrix and the log determinant. Stan gives
them for a piece of the blocks at a time, at a few points about the estimate so far, and then turns their totals into
densities. Those give a Newton step. The last is so short that the totals are interpolated to its end.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from pystaneco.arrays import Array
from pystaneco.engine.base import Engine, Values
from pystaneco.engine.curvature import positive_inverse
from pystaneco.engine.mode import Mode, find_mode
from pystaneco.geometry.nearest import Block, stan_blocks
from pystaneco.models.spatial_linear import program
from pystaneco.models.spatial_linear.covariances import MANY_PEAKED
from pystaneco.models.spatial_linear.data import Survey

LARGE_BLOCK = 400
PIECE = 700_000  # entries of covariance matrices, for which the embedded engine needs about 150 MB
KEPT = 8  # pieces; the rest are built when they are needed, usually once or twice
_SPACING, _CLOSE = 0.03, 0.05  # in standard errors: between the points, and the longest last step
_REACH = 0.05  # on Stan's scale: how far a correction is trusted, which leaves about a hundredth of a standard error
_MOST_STEPS = 6
_FAR_RIVAL = 20  # in the log likelihood of a cheaper model


class Peak(NamedTuple):
    mode: Mode
    constrain: Callable[[Array], dict[str, Array]]
    """Stan's variables at points that are very near it."""


def suits(survey: Survey) -> bool:
    """Whether the survey is large, and a cheaper likelihood will have its peak in the same place."""
    if survey.areas or survey.kind in MANY_PEAKED or not survey.estimated:
        return False
    return _entries(survey).sum() > 2 * PIECE or _is_dense(survey)


def _entries(survey: Survey) -> Array:
    return np.array([len(block.members) ** 2 for block in survey.layout.blocks]) * (survey.copies / 30)


def _is_dense(survey: Survey) -> bool:
    exact = survey.kind is not None and not survey.neighbours
    return exact and max(len(block.own) for block in survey.layout.blocks) > LARGE_BLOCK


class Pieces(ExitStack):
    """The unedited program with this `data`, which `start` binds to an engine."""

    near: Mode | None = None
    """The nearest-neighbour likelihood's only mode, if `peak` looked for it."""

    def __init__(self, survey: Survey, data: Values, start: Callable[[Values], Engine]) -> None:
        super().__init__()
        self._survey, self._data, self._start = survey, data, start
        self._kept: dict[int, Engine] = {}
        blocks, entries = survey.layout.blocks, _entries(survey)
        count = 1 if _is_dense(survey) else int(np.ceil(entries.sum() / PIECE))
        # The first blocks are the farthest apart, and say most of the range. The other pieces are alike.
        first = len(blocks) // count or 1
        self._blocks = [blocks[:first], *filter(None, (blocks[first + at :: count - 1] for at in range(count - 1)))]
        alone = self._only([Block(blocks[0].own[:0], blocks[0].own[:1])])
        self._head = self.enter_context(start({**data, **alone, "N": data["N"], "summed": 1}))

    def whole(self) -> Engine:
        """An engine of the whole survey, in place of the pieces."""
        if len(self._blocks) == 1:
            return self._engine(0)
        self.close()
        self._survey.require_room()
        return self.enter_context(self._start(self._data))

    def peak(self) -> Peak | None:
        """None if Newton's method finds no clean peak, as on a boundary."""
        near = self._rough_mode()
        if not near.converged or any(rival.gap < _FAR_RIVAL for rival in near.rivals):
            return None
        if (count := len(self._blocks)) == 1:  # a gradient costs less than a step does
            self.near = near
            step = positive_inverse(near.precision) @ self._engine(0).gradient(near.point)[1]
            near = replace(near, point=near.point + step / max(1, np.abs(step).max()))
        return self._newton(near, np.ones(count)) if count <= KEPT else self._by_sample(near)

    def _by_sample(self, near: Mode) -> Peak | None:
        """The kept pieces stand for all. What that misses is small and smooth, so a quadratic corrects it."""
        count = len(self._blocks)
        weights = np.array([1, *[(count - 1) / (KEPT - 1)] * (KEPT - 1)])
        found = self._newton(near, weights)
        for _ in range(_MOST_STEPS):
            if found is None:
                break
            quadratic = _Quadratic(found.mode.point, found.mode.precision, program.rescaler(self._survey))
            missed = self._totals(1 - np.pad(weights, (0, count - KEPT)), quadratic)
            found = self._newton(found.mode, weights, partial(quadratic.interpolate, missed))
            if found and np.abs(found.mode.point - quadratic.points[0]).max() < _REACH:
                return found
        return None

    def _rough_mode(self) -> Mode:
        """Of the first piece; or, since each exact gradient is dear, of the nearest-neighbour likelihood."""
        with ExitStack() as stack:
            if len(self._blocks) > 1:
                cheap = self._engine(0)
            else:
                blocks = replace(self._survey, neighbours=12).layout.blocks
                cheap = stack.enter_context(self._start({**self._data, **stan_blocks(blocks)}))
            return find_mode(cheap, [cheap.unconstrain(values) for values in program.starting_values(self._survey)])

    def _newton(self, near: Mode, weights: Array, missed: Callable[[Array], Any] = lambda _: 0) -> Peak | None:
        point, precision, height = near.point, near.precision, -np.inf
        for _ in range(_MOST_STEPS):
            quadratic = _Quadratic(point, precision, program.rescaler(self._survey))
            totals = self._totals(weights, quadratic) + missed(quadratic.points)
            densities = self._head.densities(np.hstack([quadratic.points, totals]))
            if not np.isfinite(densities).all() or densities[0] < height:
                return None
            height, (gradient, precision) = densities[0], quadratic.derivatives(densities)
            step = positive_inverse(precision) @ gradient
            point = point + step / max(1, np.abs(step).max())
            if gradient @ step < _CLOSE**2:
                break
        if not gradient @ step < _CLOSE**2 or np.linalg.eigvalsh(precision)[0] <= 0:
            return None

        def completed(points: Array) -> Array:
            return np.hstack([points, quadratic.interpolate(totals, points)])

        def constrain(points: Array) -> dict[str, Array]:
            return {name: each for name, each in self._head.constrain(completed(points)).items() if name != "sums"}

        return Peak(Mode(point, float(self._head.densities(completed(point[None]))[0]), precision, True), constrain)

    def _totals(self, weights: Array, quadratic: "_Quadratic") -> Array:
        return np.tensordot(weights, [self._sums(piece, quadratic) for piece in range(len(weights))], 1)

    def _sums(self, piece: int, quadratic: "_Quadratic") -> Array:
        """As (point, entry), less the stand-in prior. Rescaling all variances at once needs no new evaluation."""
        engine, precisions = self._engine(piece), self._stand_in(piece)
        values = engine.constrain(quadratic.unscaled, names=("gram", "log_det"))
        if piece >= KEPT:
            engine.close()
        gram = values["gram"] - np.diag(np.pad(precisions, (0, self._data["P"] + 1 - len(precisions))))
        sums = np.column_stack([gram.reshape(len(gram), -1), values["log_det"] + np.log(precisions).sum()])
        rows = sum(len(block.own) for block in self._blocks[piece])
        rows += 0 if piece else self._data["N"] - self._data["C"] + self._data["bends"]
        sums = sums[quadratic.source]
        return np.column_stack([sums[:, :-1] / np.exp(quadratic.logs), sums[:, -1:] + rows * quadratic.logs])

    def _stand_in(self, piece: int) -> Array:
        """A piece may lack a term's rows, so its first coefficients get a prior with these precisions."""
        count = self._data["P"] if piece else len(self._survey.design.names) * (len(self._blocks) > 1)
        return np.full(count, 0.01 / self._survey.variance)

    def _engine(self, piece: int) -> Engine:
        """The first piece has all the cells, and so the replicates' and the smooths' parts of the sums."""
        if piece in self._kept:
            return self._kept[piece]
        changes = self._only(self._blocks[piece]) | {"bends": 0} if piece else stan_blocks(self._blocks[0])
        if len(precisions := self._stand_in(piece)):
            spreads = np.append(precisions**-0.5, self._data["prior_beta_sd"][len(precisions) :])
            changes |= {"objective": 0, "prior_beta_mean": self._survey.least_squares, "prior_beta_sd": spreads}
        engine = self._start({**self._data, **changes})
        if piece < KEPT:
            self._kept[piece] = self.enter_context(engine)
        return engine

    def _only(self, blocks: list[Block]) -> dict[str, Any]:
        """The changes to Stan's input that leave these blocks and their cells alone."""
        changes = stan_blocks(blocks)
        cells, member = np.unique(changes["member"] - 1, return_inverse=True)
        columns = ("cell_size", "cell_mean", "east", "north", "group", "group_weight")
        changes |= {name: self._data[name][cells] for name in columns}
        return changes | {"N": len(cells), "C": len(cells), "member": member + 1}


class _Quadratic:
    """The fewest `points` about a centre that fix a quadratic, spaced to suit a guess at the precision.

    Each is the row `source` of `unscaled`, with all its variances times the exponential of `logs`.
    """

    def __init__(self, centre: Array, precision: Array, rescale: Callable[[Array, Any], Array] | None) -> None:
        root, unit = np.linalg.cholesky(positive_inverse(precision)), np.eye(len(centre))
        offsets = np.array([0 * centre, *unit, *-unit, *map(sum, combinations(unit, 2))])
        self.logs, moves = 0 * offsets[:, :1], offsets
        if rescale:  # which takes the place of the first axis
            scaling = np.linalg.solve(root, (rescale(centre, 1e-6) - centre) / 1e-6)
            root = root @ np.linalg.qr(np.column_stack([scaling, unit]))[0]
            self.logs, moves = offsets[:, :1] * _SPACING / np.linalg.norm(scaling), offsets * (1 - unit[0])
        axes = _SPACING * root.T / np.maximum(1, np.abs(root).max(axis=0))[:, None]
        moves, source = np.unique(moves + 0.0, axis=0, return_inverse=True)
        self.unscaled, self.source = centre + moves @ axes, source.ravel()
        self.points = rescale(self.unscaled[self.source], self.logs) if rescale else self.unscaled[self.source]
        self._to_offsets = np.linalg.inv(axes)
        self._to_terms = np.linalg.inv(self._terms((self.points - self.points[0]) @ self._to_offsets))

    @staticmethod
    def _terms(offsets: Array) -> Array:
        first, second = np.triu_indices(offsets.shape[1])
        return np.column_stack([np.ones(len(offsets)), offsets, offsets[:, first] * offsets[:, second]])

    def interpolate(self, values: Array, points: Array) -> Array:
        terms = self._terms((points - self.points[0]) @ self._to_offsets)
        return values[0] + terms @ self._to_terms @ (values - values[0])

    def derivatives(self, values: Array) -> tuple[Array, Array]:
        """The gradient and the negative Hessian at the centre."""
        size, terms = len(self._to_offsets), self._to_terms @ (values - values[0])
        upper = np.zeros((size, size))
        upper[np.triu_indices(size)] = terms[1 + size :]
        return self._to_offsets @ terms[1 : 1 + size], -self._to_offsets @ (upper + upper.T) @ self._to_offsets.T
