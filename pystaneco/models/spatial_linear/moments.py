"""The mean and covariance of any sites at each draw: from the Stan program, or faster for the unedited one."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.outputs import Outputs
from pystaneco.errors import InputError
from pystaneco.geometry.correlation import correlation, distances
from pystaneco.geometry.nearest import Block
from pystaneco.models.spatial_linear.data import Survey
from pystaneco.models.spatial_linear.program import site_data
from pystaneco.models.spatial_linear.sites import Sites


class Marginals(NamedTuple):
    """Each site's shift of the mean from X beta, and the variances of its signal and its noise."""

    shift: Array
    signal: Array
    noise: Array


Moments = Iterator[tuple[Any, Marginals]]
"""For each draw: covariances without the noise, and the sites' marginals."""


@dataclass(frozen=True)
class FromStan:
    survey: Survey
    outputs: Outputs
    objective: int
    weight: ClassVar[int] = 8
    """The memory that a covariance takes on its way, in numbers."""

    def __len__(self) -> int:
        return self.outputs.count

    def take(self, index: Array) -> "FromStan":
        return replace(self, outputs=self.outputs.take(index))

    def priors(self) -> Iterator[tuple[Array, float]]:
        """The coefficients' prior about their least-squares values, as a Gram matrix and a log determinant."""
        for values in self._each(("gram", "log_det"), self.survey.sites[:1], [np.zeros(1, int)]):
            yield values["gram"], values["log_det"]

    def draw_coefficients(self, rng: np.random.Generator) -> Array:
        """The user's coefficients, from the first draw's prior."""
        gram = next(self.priors())[0]
        pull = gram[:-1, -1] + np.linalg.cholesky(gram[:-1, :-1]) @ rng.standard_normal(len(gram) - 1)
        return self.survey.design.to_user @ (self.survey.least_squares + np.linalg.solve(gram[:-1, :-1], pull))

    def among(self, sites: Sites, blocks: Any) -> Moments:
        """A matrix for each block of positions in `sites`, all in one partition. Other sites' marginals are NaN."""
        members, ends = np.concatenate(blocks), np.cumsum([len(block) ** 2 for block in blocks])
        used = np.unique(members)
        names = ("block_covariance", "member_shift", "member_noise")
        for values in self._each(names, sites[used], [np.searchsorted(used, block) for block in blocks]):
            entries = np.split(values["block_covariance"], ends[:-1])
            matrices = [flat.reshape(len(block), -1) for flat, block in zip(entries, blocks, strict=True)]
            signal = np.concatenate([np.diagonal(matrix) for matrix in matrices])
            marginals = np.full((3, len(sites)), np.nan)
            marginals[:, members] = values["member_shift"], signal, values["member_noise"]
            yield matrices, Marginals(*marginals)

    def between(self, first: Sites, second: Sites) -> Moments:
        """The matrix (first, second), and the marginals of `second`. It is tiled with the corners of square blocks."""
        side, offset = int(np.clip(min(len(first), len(second)), 32, 256)), len(first)
        rows, columns = (np.split(np.arange(n), range(side, n, side)) for n in (len(first), len(second)))
        blocks = [np.concatenate([row, offset + column]) for row in rows for column in columns]
        for matrices, marginals in self.among(first.join(second), blocks):
            tiles = iter(matrices)
            cross = np.block([[next(tiles)[: len(row), len(row) :] for _ in columns] for row in rows])
            yield cross * (first.partition[:, None] == second.partition), Marginals(*(m[offset:] for m in marginals))

    def _each(self, names: tuple[str, ...], sites: Sites, blocks: list[Array]) -> Iterator[dict[str, Any]]:
        changes = site_data(self.survey, sites, [Block(block[:0], block) for block in blocks])
        for values in self.outputs.each(names, objective=self.objective, **changes):
            if not all(np.isfinite(value).all() for value in values.values()):
                raise InputError("The edited program gives no finite mean and covariance for these rows.")
            yield values


@dataclass(frozen=True)
class Shipped:
    """The same for the unedited program, whose kriging would otherwise take several times as long."""

    survey: Survey
    draws: list[dict[str, float]]
    """The covariance parameters by label."""
    prior: tuple[Array, Array] | None
    """The standardised coefficients' prior means and standard deviations; None for a flat prior."""
    weight: ClassVar[int] = 1

    def __len__(self) -> int:
        return len(self.draws)

    def take(self, index: Array) -> "Shipped":
        return replace(self, draws=[self.draws[draw] for draw in index])

    def priors(self) -> Iterator[tuple[Array, float]]:
        centre = self.survey.least_squares
        mean, sd = self.prior or (centre, np.full(len(centre), np.inf))
        rows = np.column_stack([np.eye(len(mean)), mean - centre]) / sd[:, None]
        return iter([(rows.T @ rows, 2 * np.log(sd).sum() if self.prior else 0.0)] * len(self))

    def among(self, sites: Sites, blocks: Any) -> Moments:
        parts = [sites[block] for block in blocks] if isinstance(blocks, list) else [sites[blocks]]
        for values in self.draws:
            matrices = [self._covariance(values, part, part) for part in parts]
            yield matrices if isinstance(blocks, list) else matrices[0], self._marginals(values, len(sites))

    def between(self, first: Sites, second: Sites) -> Moments:
        shared = first.partition[:, None] == second.partition
        for values in self.draws:
            yield self._covariance(values, first, second) * shared, self._marginals(values, len(second))

    def _marginals(self, values: Mapping[str, float], count: int) -> Marginals:
        signal = sum(values.get(label, 0) for label in ("partial_sill", *self.survey.group_labels))
        return Marginals(*np.outer([0, signal, values["nugget"]], np.ones(count)))

    def _covariance(self, values: Mapping[str, float], first: Sites, second: Sites) -> Array:
        if self.survey.kind is None:
            result = np.zeros((len(first), len(second)))
        else:
            axes = isotropic_axes(values) / values["range"]
            apart = distances(first.points @ axes, second.points @ axes)
            result = values["partial_sill"] * correlation(self.survey.kind, apart)
        for g, label in enumerate(self.survey.group_labels):
            result += values[label] * (first.groups[..., :, None, g] == second.groups[..., None, :, g])
        return result


Source = FromStan | Shipped


def isotropic_axes(values: Mapping[str, float]) -> Array:
    """Points times this matrix are on axes along which correlation is the same in every direction."""
    cos, sin = np.cos(values.get("rotation", 0)), np.sin(values.get("rotation", 0))
    return np.array([[cos, -sin], [sin, cos]]) / [1, values.get("ratio", 1)]
