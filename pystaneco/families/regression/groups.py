"""Random effects: `random=["site", "depth|site"]` or `(1|site)` in a formula, and each row's group in them."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import complete_rows, names, require_columns, warn_of_misspelling
from pystaneco.inputs.formulas import Response, factor_text, parse_terms
from pystaneco.inputs.labels import label_codes
from pystaneco.inputs.ranges import FittedRanges
from pystaneco.inputs.rules import earlier_rules

_FAR_FROM_ZERO = 4  # standard deviations


def split_random(text: str, random: str | Sequence[str] | None = ()) -> tuple[str, list[str]]:
    """A formula, or its right side, without its bars; and the names of all the random effects.

    `(depth|site)` is an intercept and an independent slope, as in spmodel, and `a/b` is `a` and `a:b`.
    """
    if not all(isinstance(name, str) for name in names(random)):
        raise InputError(f'random= takes names such as "site" or "depth|site", not {random!r}.')
    found = [name for given in names(random) for name in (_expand(given[1:-1]) if _bars(given) else _nested(given))]
    for start, end in reversed(bars := _bars(text)):
        if not re.search(r"(^|[~+])\s*$", text[:start]) or not re.match(r"\s*($|[-+])", text[end:]):
            raise InputError(f"The random effect {text[start:end]} can only be added to the formula, with '+'.")
    found += [name for start, end in bars for name in _expand(text[start + 1 : end - 1])]
    for start, end in reversed(bars):
        before, after = text[:start].rstrip(), text[end:]
        text = before[:-1].rstrip() + after if before.endswith("+") else f"{before} 1{after}"
    return text.strip(), list(dict.fromkeys(found))


def _bars(text: str) -> list[tuple[int, int]]:
    """Where each outermost bracket that holds a bar, and is no call's, starts and ends."""
    masked = re.sub(r"`[^`]*`|\"[^\"]*\"|'[^']*'", lambda quoted: "_" * len(quoted[0]), text)
    spans, depth, start, barred = [], 0, 0, False
    for place, letter in enumerate(masked):
        if letter == "(" and not depth:
            start, barred = place, False
        depth += (letter == "(") - (letter == ")")
        barred |= letter == "|" and depth == 1
        if letter == ")" and not depth and barred and not re.search(r"\w$", masked[:start]):
            spans.append((start, place + 1))
    return spans


def _expand(bar: str) -> list[str]:
    left, _, right = bar.replace("||", "|").rpartition("|")
    terms = parse_terms(left)
    if not terms or not right.strip() or any(len(term.factors) > 1 for term in terms):
        raise InputError(f"Cannot read the random effect ({bar}). Write (1|site), or (0 + depth|site) for a slope.")
    slopes = ["" if str(term) == "1" else f"{factor_text(term.factors[0])}|" for term in terms]
    return [slope + group for group in _nested(right.strip()) for slope in slopes]


def _nested(name: str) -> list[str]:
    slope, bar, groups = name.rpartition("|")
    start = f"{slope.strip()}|" if bar and slope.strip() != "1" else ""
    parts = [part.strip().strip("`") for part in re.split(r"/(?=(?:[^`]*`[^`]*`)*[^`]*$)", groups)]
    return [start + ":".join(parts[: depth + 1]) for depth in range(len(parts))]


@dataclass(frozen=True)
class RandomEffect:
    """An intercept, or a slope, for each combination of some columns' labels."""

    name: str
    groups: tuple[str, ...]
    slope: Response | None
    ranges: FittedRanges | None = field(default=None, compare=False)

    @classmethod
    def named(cls, name: str, table: pd.DataFrame) -> "RandomEffect":
        slope, _, groups = ("", "", name) if name in table else name.rpartition("|")
        columns = (groups,) if groups in table else tuple(part.strip().strip("`") for part in groups.split(":"))
        effect = cls(name, columns, Response.named(slope.strip("`"), table) if slope else None)
        if effect.slope and not earlier_rules():
            effect._check_slope(effect.slope, table)
            covariates = list(effect.slope.columns)
            return replace(effect, ranges=FittedRanges(table[covariates].dropna(), covariates, [effect.slope.text]))
        return effect

    def _check_slope(self, slope: Response, table: pd.DataFrame) -> None:
        groups = ":".join(self.groups)
        require_columns(table, slope.columns)
        for column in slope.columns:
            if not pd.api.types.is_numeric_dtype(table[column].infer_objects()) or slope.text.startswith("C("):
                raise InputError(
                    f"The random slope {self.name!r} needs a number, and column {column!r} holds labels. For an effect "
                    f"of each of its levels in each group, write (1|{groups}:{column}); or convert the column."
                )
        if re.search(r"\b(center|scale|poly|bs|cr|cc)\(", slope.text):
            raise InputError(
                f"The random slope {self.name!r} must be a column or a fixed transform of one, such as I(x - 10). "
                "Write the centre as a number, or compute the column first."
            )
        try:
            values = slope.read(table)
        except InputError as error:
            raise InputError(str(error).replace("The response", "The random slope")) from None
        centre, spread = np.nanmean(values), np.nanstd(values)
        if abs(centre) > _FAR_FROM_ZERO * spread > 0:
            rounded = round(centre, int(np.ceil(-np.log10(spread))) + (spread < 1))
            variable = slope.name if slope.name.isidentifier() else slope.text
            centred = f"I({variable} {'-' if centre > 0 else '+'} {abs(rounded):.10g})"
            warn(
                f"The random slope {self.name!r} is independent of its groups' level where {slope.name} is zero, and "
                f"that is far from the data. The slopes' variance may then collapse, and the intervals be too narrow. "
                f"Centre it, as in ({centred}|{groups})."
            )

    @property
    def columns(self) -> list[str]:
        return [*self.groups, *(self.slope.columns if self.slope else ())]

    def weights(self, table: pd.DataFrame) -> Array:
        """What each row multiplies its group's effect by."""
        if not self.slope:
            return np.ones(len(table))
        values = self.slope.read(complete_rows(table, self.slope.columns))
        if self.ranges:
            self.ranges.warn_if_far(table)
        return values


class Groups:
    """The levels of some random effects in the fitted rows, numbered on from one effect to the next."""

    def __init__(self, effects: Iterable[RandomEffect], fitted: pd.DataFrame) -> None:
        self.effects = list(effects)
        self._known = list(fitted.columns)
        columns = dict.fromkeys(column for effect in self.effects for column in effect.groups)
        self._labels = {column: list(pd.factorize(fitted[column], sort=True)[1]) for column in columns}
        self._levels = [np.unique(self._codes(effect, fitted), axis=0) for effect in self.effects]
        self.sizes = [len(levels) for levels in self._levels]
        for effect, size in zip(self.effects, self.sizes, strict=True):
            if size < 2:
                raise InputError(f"The random effect {effect.name!r} cannot be estimated from one observed level.")
        self.effect_of = np.repeat(np.arange(len(self.sizes)), self.sizes).astype(int)
        """The effect that each level belongs to."""

    @property
    def level_names(self) -> list[str]:
        """Such as `site[A]`, in the order of the levels' numbers."""
        found = []
        for effect, levels in zip(self.effects, self._levels, strict=True):
            labels = [
                np.array(self._labels[c], dtype=str)[codes] for c, codes in zip(effect.groups, levels.T, strict=True)
            ]
            found += [f"{effect.name}[{':'.join(parts)}]" for parts in zip(*labels, strict=True)]
        return found

    def _codes(self, effect: RandomEffect, table: pd.DataFrame) -> Array:
        absent = pd.Series(np.nan, table.index)
        return np.column_stack([label_codes(table.get(c, absent), self._labels[c]) for c in effect.groups])

    def levels(self, table: pd.DataFrame) -> Array:
        """Each row's level in each effect, (row, effect), from 0. It is -1 for a group that is new or not given."""
        warn_of_misspelling(table, self._labels, self._known, "every row is a new group")
        table = table.reset_index([name for name in table.index.names if name in self._labels and name not in table])
        found = np.empty((len(table), len(self.effects)), dtype=int)
        for position, (effect, levels) in enumerate(zip(self.effects, self._levels, strict=True)):
            own = pd.MultiIndex.from_arrays(levels.T).get_indexer(
                pd.MultiIndex.from_arrays(self._codes(effect, table).T)
            )
            found[:, position] = np.where(own < 0, -1, own + sum(self.sizes[:position]))
        return found

    def weights(self, table: pd.DataFrame) -> Array:
        """What each row multiplies those levels' effects by, (row, effect)."""
        return np.reshape([effect.weights(table) for effect in self.effects], (len(self.effects), len(table))).T
