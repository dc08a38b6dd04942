"""NUTS on part of a program's parameters, for a sampler that moves the rest by other means between transitions.

Stan's own sampler cannot be paused for that. This one follows Betancourt (2017), and takes the density and its
gradient from the engine.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pystaneco.arrays import Array
from pystaneco.engine.base import Engine, Options
from pystaneco.errors import EngineError

_DIVERGENT = 1000
_MEASURED_AT = (0, 0.1, 0.25, 0.4, 0.55)  # shares of the warm-up
_MOST_GRADIENTS = 300  # for one measurement of the curvature, unless a single chain needs more


class _State(NamedTuple):
    position: Array
    momentum: Array
    slope: Array
    point: Array
    density: float
    energy: float


class _Tree(NamedTuple):
    first: _State
    last: _State
    chosen: _State
    log_weight: float
    momenta: Array


class ConditionalNuts:
    """Moves the `free` positions of each chain's point. The metric is their curvature given the rest.

    A variance mixes slowly while its effects are held. So each block of positions in `stretched` is also multiplied
    by a common factor, and each in `shifted` moved by a common amount, which are sampled too (Liu and Sabatti, 2000).
    """

    def __init__(
        self, engine: Engine, free: Array, stretched: Sequence[Array], shifted: Sequence[Array], options: Options
    ) -> None:
        self._engine, self._options, self._rng = engine, options, options.rng(6)
        added, multiplied = [*free, *shifted], list(stretched)
        self._directions = np.zeros((2, len(added) + len(multiplied), engine.size))
        for row, block in enumerate(added + multiplied):
            self._directions[int(row >= len(added)), row, block] = 1
        self._free, self._step, self._tried, self._seen = free, 0.3, list[float](), list[Array]()
        self._precision: Array | None = None
        self._use(np.eye(self._directions.shape[1]))

    def warm(self, points: Array, iteration: int, warmup: int) -> Array:
        """A transition of each chain that also tunes the metric and the step size."""
        self._seen.append(points[:, self._free])
        if iteration in [int(share * warmup) for share in _MEASURED_AT]:
            self._measure(points)
        points, stats = self.move(points)
        self._tried.append(self._step)
        miss = stats["acceptance_rate"].mean() - self._options.target_accept
        self._step *= np.exp(2 * miss / np.sqrt(len(self._tried)))
        if iteration == warmup - 1:
            self._step = float(np.exp(np.mean(np.log(self._tried[len(self._tried) // 3 :]))))
        return points

    def move(self, points: Array) -> tuple[Array, dict[str, Array]]:
        """A transition of each chain, and its statistics under ArviZ's names."""
        with np.errstate(over="ignore", invalid="ignore"):
            moved, stats = zip(*map(self._transition, points), strict=True)
        return np.array(moved), {name: np.array([each[name] for each in stats], float) for name in stats[0]}

    def _use(self, root: Array) -> None:
        self._adds, self._multiplies = root @ self._directions
        self._log_jacobian = self._multiplies.sum(axis=1)

    def _at(self, origin: Array, position: Array) -> tuple[Array, float, Array]:
        """The point, its log density on the sampler's scale, and that density's gradient."""
        factor = np.exp(position @ self._multiplies)
        point = (origin + position @ self._adds) * factor
        density, gradient = self._engine.gradient(point)
        slope = self._adds @ (gradient * factor) + self._multiplies @ (gradient * point) + self._log_jacobian
        return point, density + position @ self._log_jacobian, slope

    def _measure(self, points: Array) -> None:
        size, bends = self._directions.shape[1], []
        self._use(np.eye(size))
        for origin in self._rng.permutation(points)[: max(1, _MOST_GRADIENTS // size)]:
            slopes = np.array([self._at(origin, nudge)[2] for nudge in 1e-4 * np.eye(size + 1, size, -1)])
            bends.append((slopes[0] - slopes[1:]) / 1e-4)
        bend = np.mean(bends, axis=0)
        bend = (bend + bend.T) / 2
        self._precision = bend if self._precision is None else (bend + self._precision) / 2
        # A log variance has next to no curvature in its lower tail, so the spread so far sets a floor.
        spread = np.ones(size)
        spread[: len(self._free)] = np.concatenate(self._seen[len(self._seen) // 2 :]).var(axis=0).clip(1)
        sizes, axes = np.linalg.eigh(self._precision)
        floored = axes * np.abs(sizes) @ axes.T + np.diag(0.4 / spread)
        self._use(np.linalg.inv(np.linalg.cholesky(floored)))
        self._tried.clear()

    def _transition(self, origin: Array) -> tuple[Array, dict[str, float]]:
        rng, position = self._rng, np.zeros(len(self._adds))
        momentum, (_, density, slope) = rng.standard_normal(len(position)), self._at(origin, position)
        if not np.isfinite(density):
            raise EngineError("The log density is not finite where a chain stands. Look for extreme values or priors.")
        start = _State(position, momentum, slope, origin, density, float(momentum @ momentum) / 2 - density)
        errors: list[float] = []

        def grow(state: _State, step: float, depth: int) -> _Tree | None:
            if depth:
                near = grow(state, step, depth - 1)
                far = near and grow(near.last, step, depth - 1)
                return None if not (near and far) or _turns(near, far) else _join(near, far, False, rng)
            half = state.momentum + step / 2 * state.slope
            point, density, slope = self._at(origin, position := state.position + step * half)
            momentum = half + step / 2 * slope
            new = _State(position, momentum, slope, point, density, float(momentum @ momentum) / 2 - density)
            errors.append(new.energy - start.energy if np.isfinite(new.energy) else np.inf)
            return _Tree(new, new, new, -errors[-1], momentum) if errors[-1] < _DIVERGENT else None

        tree, step, depth = _Tree(start, start, start, 0.0, momentum), self._step, 0
        while depth < self._options.max_treedepth:
            if rng.random() < 0.5:
                tree, step = tree._replace(first=tree.last, last=tree.first), -step
            if (far := grow(tree.last, step, depth)) is None:
                break
            turned, tree, depth = _turns(tree, far), _join(tree, far, True, rng), depth + 1
            if turned:
                break
        return tree.chosen.point, {
            "lp": tree.chosen.density - tree.chosen.position @ self._log_jacobian,
            "acceptance_rate": np.exp(-np.maximum(errors, 0)).mean(),
            "step_size": self._step,
            "tree_depth": depth,
            "n_steps": len(errors),
            "diverging": errors[-1] >= _DIVERGENT,
            "energy": tree.chosen.energy,
        }


def _join(near: _Tree, far: _Tree, favour_far: bool, rng: np.random.Generator) -> _Tree:
    total = np.logaddexp(near.log_weight, far.log_weight)
    onward = -rng.standard_exponential() < far.log_weight - (near.log_weight if favour_far else total)
    return _Tree(near.first, far.last, (far if onward else near).chosen, total, near.momenta + far.momenta)


def _turns(near: _Tree, far: _Tree) -> bool:
    """Whether the joined trajectory doubles back, as a whole or across the join."""
    spans = (
        (near.first, far.last, near.momenta + far.momenta),
        (near.first, far.first, near.momenta + far.first.momentum),
        (near.last, far.last, near.last.momentum + far.momenta),
    )
    return any(one.momentum @ total <= 0 or other.momentum @ total <= 0 for one, other, total in spans)
