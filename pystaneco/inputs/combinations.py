"""An interaction of factors in which some combination of levels was never sampled."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import warn
from pystaneco.inputs.checks import listing, reject_rows

_AS_MISSING = ContextVar("unsampled_as_missing", default=False)
_MOST_COMBINATIONS = 100_000


@contextmanager
def unsampled_as_missing() -> Iterator[None]:
    """Let a design give rows of NaN for the combinations that it cannot estimate, in place of an error."""
    token = _AS_MISSING.set(True)
    try:
        yield
    finally:
        _AS_MISSING.reset(token)


@dataclass(frozen=True)
class Unsampled:
    """The columns of a design that the data can tell apart, and how each of the others follows from them."""

    kept: list[int]
    left_out: list[int]
    weights: Array
    """(kept, left out). A new row is estimable if its columns follow the same rule."""
    description: str

    @classmethod
    def of(
        cls, x: Array, terms: Mapping[str, list[int]], factors: Mapping[str, list[str]], table: pd.DataFrame
    ) -> "Unsampled | None":
        """`factors` has the table's columns of labels in each term. None if no column must be left out."""
        empty = {term: _empty_combinations(table, names) for term, names in factors.items() if len(names) > 1}
        doubtful = {column for term, combinations in empty.items() if combinations for column in terms[term]}
        if not doubtful:
            return None
        basis, kept = np.empty((len(x), 0)), []
        for column, values in enumerate(x.T):
            rest = values - basis @ (basis.T @ values)
            rest -= basis @ (basis.T @ rest)
            if independent := np.linalg.norm(rest) > 1e-9 * np.linalg.norm(values):
                basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
            if independent or column not in doubtful:
                kept.append(column)
        if not (left_out := sorted(doubtful - set(kept))):
            return None
        description = listing(dict.fromkeys(each for combinations in empty.values() for each in combinations), 4)
        warn(
            f"No row has {description}, so the interaction is fitted without that. Means that need it are NaN, and "
            "it cannot be predicted."
        )
        return cls(kept, left_out, np.linalg.lstsq(x[:, kept], x[:, left_out])[0], description)

    def reduced(self, x: Array, table: pd.DataFrame) -> Array:
        """The kept columns of the whole design of some rows."""
        kept = x[:, self.kept]
        size = np.abs(kept) @ np.abs(self.weights) + 1
        unknown = (np.abs(kept @ self.weights - x[:, self.left_out]) > 1e-6 * size).any(axis=1)
        if not _AS_MISSING.get():
            advice = f"The fitted rows have no {self.description}. Leave those rows out, or drop the interaction."
            reject_rows(table, unknown, "The combination of levels was never sampled", advice)
        return np.where(unknown[:, None], np.nan, kept)


def _empty_combinations(table: pd.DataFrame, columns: list[str]) -> list[str]:
    levels = [table[name].unique() for name in columns]
    if np.prod([float(len(each)) for each in levels]) > _MOST_COMBINATIONS:
        return []
    absent = pd.MultiIndex.from_product(levels).difference(pd.MultiIndex.from_frame(table[columns]), sort=False)
    return [" with ".join(f"{name} = {level}" for name, level in zip(columns, row, strict=True)) for row in absent]
