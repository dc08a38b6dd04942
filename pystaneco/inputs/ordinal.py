"""Ordered classes: a declared scale, and a column's values as positions on it."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import listing, reject_rows, require_columns
from pystaneco.inputs.rules import first_rules


@dataclass(frozen=True)
class OrdinalScale:
    """The classes of one column, from lowest to highest. Make one with `declare`."""

    column: str
    levels: tuple[Any, ...]

    @classmethod
    def declare(
        cls,
        table: pd.DataFrame,
        column: str,
        levels: Iterable[Any] | None = None,
        *,
        lowest: int | None = None,
        among: Iterable[str] = (),
    ) -> "OrdinalScale":
        """The scale with these levels. Without any, the column must show its own order.

        Whole numbers then run from `lowest`, if that is given, over all that this column and those `among` take.
        """
        require_columns(table, [column])
        if levels is None:
            levels = _evident_levels(table[column])
            if _are_whole(table[column]) and not first_rules():
                others = [table[name].dropna() for name in among if _are_whole(table[name])]
                levels = _whole_scale(column, {*levels, *(int(value) for other in others for value in other)}, lowest)
        if isinstance(levels, str | Set | Mapping) or not isinstance(levels, Iterable):
            raise InputError(f"The levels of {column!r} must be a list, from lowest to highest, not {levels!r}.")
        plain = tuple(level.item() if isinstance(level, np.generic) else level for level in levels)
        if len(plain) < 2 or not all(isinstance(level, str | Real) and level == level for level in plain):
            raise InputError(f"The levels of {column!r} must be two or more labels or numbers, not {list(plain)!r}.")
        if len(set(map(_key, plain))) < len(plain):
            raise InputError(f"The levels of {column!r} name a class twice: {listing(plain, 20)}.")
        return cls(column, plain)

    def codes(self, table: pd.DataFrame) -> Array:
        """Each row's class as a float, counting from 0, with NaN where it is missing."""
        require_columns(table, [self.column])
        position = {_key(level): float(code) for code, level in enumerate(self.levels)}
        which, values = pd.factorize(table[self.column])
        codes = np.array([*(position.get(_key(value), np.nan) for value in values), np.nan])[which]
        outside = np.isnan(codes) & (which >= 0)
        reject_rows(
            table,
            outside,
            f"Column {self.column!r} has a value outside its levels ({listing(values[np.unique(which[outside])], 4)})",
            f"The levels are {listing(self.levels, 20)}. Correct the value, declare it, or make it missing.",
        )
        return codes

    def observed(self, table: pd.DataFrame) -> Array:
        """`codes`, for data that will be fitted: they need two classes, and should have all."""
        codes = self.codes(table)
        seen = [level for code, level in enumerate(self.levels) if (codes == code).any()]
        if len(seen) < 2:
            found = f"only one observed class, {seen[0]!r}" if seen else "no observed class"
            raise InputError(f"Column {self.column!r} has {found}, so it cannot tell sites apart.")
        if unseen := [level for level in self.levels if level not in seen]:
            warn(f"Column {self.column!r} never takes {listing(unseen)}. The declared scale is kept.")
        return codes

    def labels(self, codes: Any) -> "pd.Categorical[Any]":
        """The inverse of `codes`, as an ordered categorical."""
        whole = np.nan_to_num(np.asarray(codes, dtype=float), nan=-1).astype(int)
        return pd.Categorical.from_codes(whole, categories=pd.Index(self.levels), ordered=True)


def labelled_columns(declared: Any) -> list[str]:
    """Of levels by column, the columns that a file must give as text: those with a level such as "1-10"."""
    listed = declared.items() if isinstance(declared, Mapping) else ()
    return [name for name, levels in listed if np.ndim(levels) and any(isinstance(_key(one), str) for one in levels)]


def _key(value: Any) -> Any:
    """What makes two values the same class: 2, 2.0 and "2" are, and so are "Good" and "good "."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = np.nan
    return number if np.isfinite(number) else " ".join(str(value).split()).casefold()


def _are_whole(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return False
    values = column.dropna().astype(object).infer_objects()
    return values.dtype.kind in "biuf" and bool((values.astype(float) % 1 == 0).all())


def _whole_scale(column: str, seen: set[int], lowest: int | None) -> list[int]:
    """Every step from the lowest class to the highest, so that a class that was not seen keeps its place."""
    values = sorted(seen | ({lowest} if lowest is not None and lowest < min(seen) else set()))
    step = int(np.gcd.reduce(np.diff(values)))
    step = step if step % 5 == 0 else 1  # such as cover in tens
    if (values[-1] - values[0]) // step < max(10, 2 * len(values)):
        return list(range(values[0], values[-1] + 1, step))
    warn(f"The classes of {column!r} are taken to be {listing(values)}. If there are others, list its levels.")
    return values


def _evident_levels(column: pd.Series) -> list[Any]:
    """The categories of an ordered categorical, or the sorted values of a column of whole numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        return list(column.dtype.categories)
    values = column.dropna().unique()
    if len(values) < 2:
        raise InputError(f"Column {column.name!r} has fewer than two observed classes, so it cannot tell sites apart.")
    if _are_whole(column):
        return sorted(int(value) for value in values)
    raise InputError(
        f"The order of the classes in column {column.name!r} ({listing(values)}) is not known. "
        "List its levels, from lowest to highest."
    )
