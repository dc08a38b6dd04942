"""Rows of a count model's table: their counts, and all that their distribution depends on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.inputs.checks import numbers, reject_rows
from pystaneco.inputs.formulas import Response


@dataclass(frozen=True)
class Rows:
    features: dict[str, Array]
    """The log rate's columns (row, column), under the name of the Stan variable that multiplies them."""
    log_exposure: Array
    regime: Array
    zero_x: Array
    """The distinct rows of the zero part's design."""
    zero_class: Array
    """Which of those each row has."""

    def __len__(self) -> int:
        return len(self.regime)

    def take(self, rows: Any) -> "Rows":
        features = {name: columns[rows] for name, columns in self.features.items()}
        classes, zero_class = np.unique(self.zero_class[rows], return_inverse=True)
        return Rows(features, self.log_exposure[rows], self.regime[rows], self.zero_x[classes], zero_class)


def read_counts(responses: Sequence[Response], table: pd.DataFrame) -> Array:
    """The counts (row, response), with NaN where one is missing."""
    counts = np.column_stack([response.read(table) for response in responses])
    for response, values in zip(responses, counts.T, strict=True):
        reject_rows(table, values < 0, f"The count {response.name!r} is negative")
        advice = "Give the raw counts, and the effort as exposure=."
        reject_rows(table, values % 1 > 0, f"The count {response.name!r} is not a whole number", advice)
    return counts


def require_some_counts(responses: Sequence[Response], counts: Array) -> None:
    for response, values in zip(responses, counts.T, strict=True):
        if not np.any(values > 0):
            state = "missing" if np.isnan(values).all() else "zero"
            raise InputError(f"The response {response.name!r} is {state} in every row, so its rate cannot be fitted.")


def read_log_exposure(table: pd.DataFrame, column: str | None) -> Array:
    if column is None:
        return np.zeros(len(table))
    exposure = numbers(table, column)
    reject_rows(table, exposure <= 0, f"The exposure {column!r} is zero or negative", "Leave out rows with no effort.")
    return np.log(exposure)
