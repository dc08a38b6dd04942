"""One formula of a count model, for the log rate or for the logit of a zero: terms, smooths and random effects."""

from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.families.regression.effects import Effects
from pystaneco.families.regression.groups import Groups, RandomEffect, split_random
from pystaneco.families.regression.terms import Freeze, Terms, split_terms, term_columns


@dataclass(frozen=True)
class Predictor:
    """Each of the `parts` has its own coefficients. After all groups' levels comes a spare one for each effect."""

    kind: str
    """Either "count" or "zero"."""
    parts: list[str]
    terms: Terms
    columns: list[str]
    """Those that the terms read."""
    groups: Groups

    @property
    def prefix(self) -> str:
        """Of its smooths' and random effects' names, in Stan and in the summary."""
        return "zero_" if self.kind == "zero" else ""

    @property
    def effect_of(self) -> Array:
        return np.append(self.groups.effect_of, np.arange(len(self.groups.effects)))

    def group_numbers(self, columns: tuple[str, ...]) -> Array:
        """Each level's group from 1, in the effects of these columns. Other levels have 0."""
        pairs = zip(self.groups.effects, self.groups.sizes, strict=True)
        numbers = [np.arange(1, size + 1) * (effect.groups == columns) for effect, size in pairs]
        return np.concatenate([*numbers, np.zeros(len(numbers))])

    def levels(self, table: pd.DataFrame) -> tuple[Array, Array]:
        """Each row's level and weight in each effect. A new group takes the spare level, which only has its prior."""
        level = self.groups.levels(table)
        spare = sum(self.groups.sizes) + np.arange(level.shape[1])
        return np.where(level < 0, spare, level), self.groups.weights(table)

    def effects(self, fitted: pd.DataFrame, coefficients: Array) -> Effects:
        """From draws (draw, column) of the design's coefficients and then the smooths'."""

        def matrix(table: pd.DataFrame) -> Array:
            return np.hstack([self.terms.matrix(table), self.terms.bases(table)])

        return Effects(self.terms.design, fitted, coefficients, matrix=matrix, columns=self.columns)

    def whole_terms(self) -> dict[str, list[int]]:
        """Among those columns, each smooth's, with its straight line; and the slopes of all regimes."""
        terms, names = self.terms, self.terms.design.names
        smooths = {
            smooth.name: [names.index(smooth.term.variable.name), *(len(names) + np.flatnonzero(terms.smooth_of == h))]
            for h, smooth in enumerate(terms.smooths)
        }
        regimes = terms.regimes
        return smooths | ({regimes.term.name: [names.index(name) for name in regimes.names]} if regimes else {})


@dataclass(frozen=True)
class PredictorText:
    """The same as it was written, before the rows to be fitted are known."""

    text: str
    functions: tuple[str, ...]
    effects: list[RandomEffect]

    @classmethod
    def read(cls, text: str, functions: tuple[str, ...], random: Sequence[str], table: pd.DataFrame) -> "PredictorText":
        text, bars = split_random(text)
        return cls(text, functions, [RandomEffect.named(name, table) for name in [*random, *bars]])

    @property
    def empty(self) -> bool:
        return not any(split_terms(self.text, self.functions))

    @property
    def columns(self) -> list[str]:
        return [*term_columns(self.text, self.functions), *(name for each in self.effects for name in each.columns)]

    def fit(
        self,
        kind: str,
        parts: list[str],
        table: pd.DataFrame,
        order: Array,
        periods: Array,
        freeze: Freeze,
        apart: Container[str],
    ) -> Predictor:
        terms = Terms(self.text, self.functions, table.iloc[order], periods, freeze, apart)
        return Predictor(kind, parts, terms, term_columns(self.text, self.functions), Groups(self.effects, table))
