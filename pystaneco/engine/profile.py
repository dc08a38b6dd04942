"""Profile likelihoods: how far a density falls as one coordinate moves and the others follow at their best.

They give intervals where the curvature at the peak cannot: on a boundary, along a ridge, or on a plateau.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.optimize import minimize
from scipy.special import ndtri

from pystaneco.arrays import Array
from pystaneco.engine.base import Engine
from pystaneco.engine.curvature import curvature
from pystaneco.engine.mode import Mode

# Depths are square roots of twice the fall, so they count standard deviations.
_DEEPEST = 3.3
_WIDEST_GAP = 0.6
_RESTART_DEPTH = 1.5
_MOST_POINTS = 30


class _Node(NamedTuple):
    point: Array
    fall: float

    @property
    def depth(self) -> float:
        return float(np.sqrt(2 * max(self.fall, 0)))


@dataclass(frozen=True)
class Profile:
    points: Array
    """(node, coordinate), with the profiled coordinate rising."""
    falls: Array
    """In log density, from the mode. One below zero shows that the mode was not the highest."""


def profile(engine: Engine, mode: Mode, coordinate: int, limits: Array, starts: Sequence[Array] = ()) -> Profile:
    """Trace both ways, until the fall is that of a 99.9% interval or the coordinate reaches its limit.

    `limits` (2, coordinate) stand for the ends of each coordinate's range. A coordinate that rests on a boundary has
    no gradient to bring it back, so each side is also climbed from the `starts`, before it gets deep enough to matter.
    """
    peak = _Node(mode.point, 0.0)
    ends = min(limits[0, coordinate], mode.point[coordinate]), max(limits[1, coordinate], mode.point[coordinate])
    below, above = (_Side(engine, mode, coordinate, limit, starts).trace(peak) for limit in ends)
    nodes = sorted([*below[1:], peak, *above[1:]], key=lambda node: node.point[coordinate])
    return Profile(np.array([node.point for node in nodes]), np.array([node.fall for node in nodes]))


def held_mode(engine: Engine, mode: Mode, start: Array, coordinate: int, value: float) -> Mode:
    """Where a mode that ran off along a ridge from `start` passed this value of one coordinate."""
    share = (value - start[coordinate]) / (mode.point[coordinate] - start[coordinate])
    point = _Side(engine, mode, coordinate, value, ()).climb(start + share * (mode.point - start), value, 1e-9).point
    density, gradient = engine.gradient(point)
    return Mode(point, density, curvature(engine, point, gradient), True, mode.rivals)


def profile_interval(values: Array, falls: Array, level: float) -> tuple[float, float]:
    """The outermost `values` that a likelihood-ratio test keeps, interpolated along a profile.

    An end that the profile never reaches is infinite. Beyond the deepest node, the last stretch is carried on.
    """
    depths, wanted = np.sqrt(2 * np.maximum(falls, 0)), ndtri((1 + level) / 2)
    peak = int(np.argmin(falls))
    lower, upper = _end(-values[peak::-1], depths[peak::-1], wanted), _end(values[peak:], depths[peak:], wanted)
    return -lower, upper


def _end(values: Array, depths: Array, wanted: float) -> float:
    if depths[-1] < min(wanted, _DEEPEST):
        return np.inf
    floor = np.minimum.accumulate(depths[::-1])[::-1]
    rising = np.append(np.diff(floor) > 1e-9, True)
    if wanted > floor[-1]:
        (x0, x1), (d0, d1) = values[rising][-2:], floor[rising][-2:]
        return float(x1 + (x1 - x0) * (wanted - d1) / (d1 - d0))
    return float(PchipInterpolator(floor[rising], values[rising])(max(wanted, floor[0])))


@dataclass(frozen=True)
class _Side:
    engine: Engine
    mode: Mode
    coordinate: int
    limit: float
    starts: Sequence[Array]

    def trace(self, peak: _Node) -> list[_Node]:
        """Stride outward in doubling steps, and then halve the stretches that are too steep to interpolate."""
        nodes, step, restart = [peak], 0.5, bool(self.starts)
        while len(nodes) < _MOST_POINTS:
            steep = (
                position
                for position, (inner, outer) in enumerate(pairwise(nodes), start=1)
                if inner.depth < _DEEPEST
                and outer.depth - inner.depth > _WIDEST_GAP * (1 if outer.depth > 1 else 2)
                and abs(self._at(outer) - self._at(inner)) > 0.01
            )
            if (position := next(steep, None)) is not None:
                inner, outer = nodes[position - 1 : position + 1]
                node = self.climb((inner.point + outer.point) / 2, (self._at(inner) + self._at(outer)) / 2)
            else:
                position, left = len(nodes), self.limit - self._at(nodes[-1])
                if nodes[-1].depth >= _DEEPEST or abs(left) < 1e-9:
                    break
                node = self.climb(nodes[-1].point, self._at(nodes[-1]) + np.clip(left, -step, step))
                step *= 2
            if restart and node.depth > _RESTART_DEPTH:
                best = min((self.climb(start, self._at(node)) for start in self.starts), key=lambda each: each.fall)
                restart = best.fall < node.fall - 0.01 or node.depth > _DEEPEST
                node = best if best.fall < node.fall else node
            nodes.insert(position, node)
        return [node for node in nodes if np.isfinite(node.fall)]

    def _at(self, node: _Node) -> float:
        return float(node.point[self.coordinate])

    def climb(self, start: Array, value: float, tolerance: float = 1e-5) -> _Node:
        """The best point near `start` that has this value of the coordinate."""
        free, best = np.arange(len(start)) != self.coordinate, _Node(np.array(start), np.inf)
        best.point[self.coordinate] = value

        def fall(others: Array) -> tuple[float, Array]:
            nonlocal best
            point = np.insert(others, self.coordinate, value)
            density, gradient = self.engine.gradient(point)
            if self.mode.log_density - density < best.fall:
                best = _Node(point, self.mode.log_density - density)
            return min(self.mode.log_density - density, 10 * min(abs(best.fall), 1e9) + 1e3), -gradient[free]

        if free.any():
            minimize(
                fall, start[free], jac=True, method="L-BFGS-B", options={"ftol": tolerance, "gtol": tolerance**0.5}
            )
        else:
            fall(start[free])
        return best
