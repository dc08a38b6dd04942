"""The mean and covariance of any sites at each draw: from the Stan program, or faster for its commonest cases."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pystaneco.arrays import Array
from pystaneco.core.outputs import Outputs
from pystaneco.errors import InputError
from pystaneco.geometry.correlation import correlation, distances
from pystaneco.geometry.nearest import Block
from pystaneco.models.spatial_linear.data import Survey
from pystaneco.models.spatial_linear.program import site_data, without_unknowns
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

    @property
    def weight(self) -> int:
        """The memory that a covariance takes on its way, in numbers."""
        return 60 if self.survey.kind == "matern" else 8

    def __len__(self) -> int:
        return self.outputs.count

    def take(self, index: Array) -> "FromStan":
        return replace(self, outputs=self.outputs.take(index))

    def priors(self) -> Iterator[tuple[Array, float]]:
        """The coefficients' prior about their least-squares values, as a Gram matrix and a log determinant."""
        for values in self._each(("gram", "log_det"), self.survey.sites[:1], [np.zeros(1, int)]):
            yield values["gram"], values["log_det"]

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
                raise InputError("The Stan program gives no finite mean and covariance for these rows.")
            yield values


@dataclass(frozen=True)
class Shipped:
    """The same for the unedited program's first five correlations, which Stan would krige several times slower."""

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
        centre, terms = self.survey.least_squares, len(self.survey.design.names)
        mean, sd = self.prior or (centre[:terms], np.full(terms, np.inf))
        rows = np.column_stack([np.eye(len(centre)), np.append(mean, centre[terms:]) - centre])
        for values in self.draws:
            spreads = np.append(sd, self.survey.bend_spreads(values))
            yield (rows.T / spreads**2) @ rows, 2 * np.log(spreads[np.isfinite(spreads)]).sum()

    def among(self, sites: Sites, blocks: Any) -> Moments:
        parts = [sites[block] for block in blocks] if isinstance(blocks, list) else [sites[blocks]]
        for values in self.draws:
            matrices = [self._covariance(values, part, part) for part in parts]
            yield matrices if isinstance(blocks, list) else matrices[0], self._marginals(values, sites)

    def between(self, first: Sites, second: Sites) -> Moments:
        shared = first.partition[:, None] == second.partition
        for values in self.draws:
            yield self._covariance(values, first, second) * shared, self._marginals(values, second)

    def _marginals(self, values: Mapping[str, float], sites: Sites) -> Marginals:
        signal = values.get("partial_sill", 0) + sites.weights**2 @ [
            values[label] for label in self.survey.group_labels
        ]
        return Marginals(np.zeros(len(sites)), signal, np.full(len(sites), values["nugget"]))

    def _covariance(self, values: Mapping[str, float], first: Sites, second: Sites) -> Array:
        if self.survey.kind is None:
            result = np.zeros((len(first), len(second)))
        else:
            axes = isotropic_axes(values) / values["range"]
            apart = distances(first.points @ axes, second.points @ axes)
            result = values["partial_sill"] * correlation(self.survey.kind, apart)
        return _add_groups(result, [values[label] for label in self.survey.group_labels], first, second)


@dataclass(frozen=True)
class Autoregression:
    """The same for areas. Stan gives the weights in the field's precision, and this inverts it."""

    survey: Survey
    values: dict[str, Array]
    """Stan's variables, as (draw, ...)."""
    weight: ClassVar[int] = 2

    @classmethod
    def of(cls, survey: Survey, outputs: Outputs, objective: int) -> "Autoregression":
        names = ("precision_weight", "group_variance", "nugget", "gram", "log_det")
        return cls(survey, outputs(names, objective=objective, **without_unknowns(survey)))

    def __len__(self) -> int:
        return len(self.values["nugget"])

    def take(self, index: Array) -> "Autoregression":
        return replace(self, values={name: values[index] for name, values in self.values.items()})

    def priors(self) -> Iterator[tuple[Array, float]]:
        return zip(self.values["gram"], self.values["log_det"], strict=True)

    def fields(self) -> Iterator[Any]:
        """The field's precision at each draw."""
        assert self.survey.areas is not None
        parts = self.survey.areas.parts
        for weights in self.values["precision_weight"]:
            yield sparse.csc_array(sum(weight * part for weight, part in zip(weights, parts, strict=True)))

    def among(self, sites: Sites, blocks: Any) -> Moments:
        for cross, marginals in self.between(sites, sites):
            yield [cross[np.ix_(block, block)] for block in blocks], marginals

    def between(self, first: Sites, second: Sites) -> Moments:
        size, effects = len(self.survey.data), len(self.survey.random)
        rows, columns = first.points[:, 0].astype(int), second.points[:, 0].astype(int)
        unit, own = sparse.eye_array(size, format="csc")[:, columns].toarray(), np.arange(len(columns))
        variances = self.values.get("group_variance", np.empty((len(self), 0)))[:, :effects]
        for precision, groups, nugget in zip(self.fields(), variances, self.values["nugget"], strict=True):
            field = splu(precision, permc_spec="MMD_AT_PLUS_A").solve(unit)
            cross = _add_groups(field[rows], groups, first, second) * (first.partition[:, None] == second.partition)
            signal = field[columns, own] + second.weights**2 @ groups
            yield cross, Marginals(np.zeros(len(own)), signal, np.full(len(own), nugget))


Source = FromStan | Shipped | Autoregression


def from_stan(survey: Survey, outputs: Outputs, objective: int) -> Source:
    return Autoregression.of(survey, outputs, objective) if survey.areas else FromStan(survey, outputs, objective)


def _add_groups(covariance: Array, variances: Any, first: Sites, second: Sites) -> Array:
    for g, variance in enumerate(variances):
        same = first.groups[..., :, None, g] == second.groups[..., None, :, g]
        covariance += same * (variance * first.weights[..., :, None, g]) * second.weights[..., None, :, g]
    return covariance


def draw_coefficients(source: Source, rng: np.random.Generator) -> Array:
    """The user's coefficients, from the first draw's prior."""
    survey, gram = source.survey, next(source.priors())[0]
    pull = gram[:-1, -1] + np.linalg.cholesky(gram[:-1, :-1]) @ rng.standard_normal(len(gram) - 1)
    return survey.to_user @ (survey.least_squares + np.linalg.solve(gram[:-1, :-1], pull))


def isotropic_axes(values: Mapping[str, float]) -> Array:
    """Points times this matrix are on axes along which correlation is the same in every direction."""
    cos, sin = np.cos(values.get("rotation", 0)), np.sin(values.get("rotation", 0))
    return np.array([[cos, -sin], [sin, cos]]) / [1, values.get("ratio", 1)]
