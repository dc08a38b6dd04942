"""A count model's checked input. A part is a response's own count, or the count that all of them share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError, warn
from pystaneco.families.counts.splits import Splits
from pystaneco.families.regression.terms import Freeze, Terms, split_terms, term_columns
from pystaneco.inputs.checks import complete_rows, names, numbers, reject_rows
from pystaneco.inputs.formulas import Design, Response, formula_columns, split_formula

SHARED = "shared"
_WIDEST_EXPOSURES = 1e8  # a hamlet's population beside a continent's is within it


@dataclass(frozen=True)
class Rows:
    """All that some rows' distribution depends on, on Stan's scales."""

    u: Array
    x: Array
    smooth_value: Array
    log_exposure: Array
    regime: Array
    place: Array
    extra: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.u)

    def take(self, rows: Any) -> "Rows":
        own = {name: values[rows] for name, values in vars(self).items() if name != "extra"}
        return Rows(**own, extra={name: values[rows] for name, values in self.extra.items()})


@dataclass(frozen=True)
class CountData:
    table: pd.DataFrame
    responses: list[Response]
    exposure: str | None
    order: Array
    """The rows that have a response, by their largest count and never by the user's order."""
    terms: Terms
    zero: Design | None
    shared: bool
    names: list[str]
    parts: list[str]
    inflated: list[str]

    @cached_property
    def counts(self) -> Array:
        return read_counts(self.responses, self.table)[self.order]

    def rows(self, table: pd.DataFrame, exposed: bool = True, zero_only: bool = False) -> Rows:
        """With `zero_only`, the table needs no column but the zero part's."""
        terms, blank = self.terms, np.zeros(len(table), dtype=int)
        u = self.zero.standardise(self.zero.matrix(table)) if self.zero else np.empty((len(table), 0))
        place = np.zeros((len(table), 2))
        if zero_only:
            x, smooths = (np.zeros((len(table), len(each))) for each in (terms.design.names, terms.smooths))
            return Rows(u, x, smooths, 0.0 * blank, blank, place)
        x = terms.design.standardise(terms.matrix(table))
        log_exposure = read_log_exposure(table, self.exposure if exposed else None)
        return Rows(u, x, terms.smooth_values(table), log_exposure, terms.regime(table), place)

    def remarks(self) -> list[str]:
        """What the counts cannot tell, so that the prior must."""
        fitted, found = self.table.iloc[self.order], []
        for name, counts in zip(self.names, self.counts.T, strict=True):
            if self.zero and not np.any(counts == 0):
                found.append(f"{name!r} has no zeros, so its zero part rests on the prior. zero=None leaves it out.")
            for column, levels in self.terms.design.levels.items():
                found += [
                    f"{name!r} is never above zero where {column} is {level!r}, so the data give only an upper limit "
                    "for that rate, and the prior the lower. Merge the level with another, or report the limit."
                    for level in levels
                    if not np.any(counts[(fitted[column] == level).to_numpy(bool)] > 0)
                ][:3]
        return found


def read_count_data(
    formula: str,
    table: pd.DataFrame,
    zero: str | None,
    exposure: str | None,
    shared: bool,
    shared_zero: bool,
    missing: str,
    freeze: Freeze,
    keys: Sequence[str] = (),
) -> CountData:
    """`keys` are the columns of places and, lastly, periods. With them, the formula may have `regimes()`."""
    (responses, text), zero_text = split_formula(formula), _zero_terms(zero)
    if exposure is not None and not isinstance(exposure, str):
        raise InputError("exposure= takes the name of a column, so that it follows its row.")
    functions = ("s", "regimes") if keys else ("s",)
    columns = [*term_columns(text, functions), *formula_columns(zero_text or "1"), *names(exposure)]
    table = complete_rows(table, [*keys, *columns], missing)
    counts, own = read_counts(responses, table), [response.name for response in responses]
    _check_counts(own, counts, shared)
    _check_exposures(table, exposure)
    if shared_zero and not (shared and zero_text):
        raise InputError('shared_zero=True needs dependence="shared" and a formula for zero=.')
    observed = np.flatnonzero(~np.isnan(counts).all(axis=1))
    ranks = [pd.factorize(table[column], sort=True)[0] for column in columns]
    order = observed[np.lexsort(np.array([*ranks, *counts.T, np.fmax.reduce(counts, axis=1)])[:, observed])]
    periods = pd.factorize(table[keys[-1]])[0][order] if keys else 0 * order
    terms = Terms(text, functions, table.iloc[order], periods, freeze)
    design = Design(zero_text, table.iloc[order]) if zero_text else None
    if design and not design.names:
        raise InputError("zero= needs an intercept or a term. For no zero inflation, pass zero=None.")
    parts = own + [SHARED] * shared
    inflated = [] if design is None else parts if shared_zero else own
    return CountData(table, responses, exposure, order, terms, design, shared, own, parts, inflated)


def read_counts(responses: Sequence[Response], table: pd.DataFrame) -> Array:
    """The counts (row, response), with NaN where one is missing."""
    counts = np.column_stack([response.read(table) for response in responses])
    for response, values in zip(responses, counts.T, strict=True):
        reject_rows(table, values < 0, f"The count {response.name!r} is negative")
        advice = "Give the raw counts, and the effort as exposure=."
        reject_rows(table, values % 1 > 0, f"The count {response.name!r} is not a whole number", advice)
    return counts


def read_log_exposure(table: pd.DataFrame, column: str | None) -> Array:
    if column is None:
        return np.zeros(len(table))
    exposure = numbers(table, column)
    reject_rows(table, exposure <= 0, f"The exposure {column!r} is zero or negative", "Leave out rows with no effort.")
    return np.log(exposure)


def _check_counts(own: list[str], counts: Array, shared: bool) -> None:
    for name, values in zip(own, counts.T, strict=True):
        if not np.any(values > 0):
            state = "missing" if np.isnan(values).all() else "zero"
            raise InputError(f"The response {name!r} is {state} in every row, so its rate cannot be fitted.")
    if shared and len(own) < 2:
        raise InputError('dependence="shared" needs two or more responses. For one, pass dependence=None.')
    if shared and SHARED in own:
        raise InputError(f"The response {SHARED!r} has the name of the shared part. Rename its column.")
    Splits(counts, shared)  # refuses sums too long for the memory


def _check_exposures(table: pd.DataFrame, column: str | None) -> None:
    if (spread := np.ptp(logs := read_log_exposure(table, column))) > np.log(_WIDEST_EXPOSURES):
        warn(
            f"The exposure {column!r} runs from {np.exp(logs.min()):.2g} to {np.exp(logs.max()):.2g}, over "
            f"{spread / np.log(10):.0f} orders of magnitude. Counts are taken to be proportional to it, so the largest "
            "exposures will decide the fit. Give the effort itself, in one unit: its logarithm is taken for you."
        )


def _zero_terms(zero: str | None) -> str | None:
    if zero is None:
        return None
    if not isinstance(zero, str) or not (text := zero.strip().removeprefix("~").strip()) or "~" in text:
        raise InputError(f'zero= takes a formula with no left side, like "~ depth", or None; not {zero!r}.')
    split_terms(text, ())
    return text
