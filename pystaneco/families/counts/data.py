"""A count model's checked input. A part is a response's own count, or the count that all of them share."""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.families.counts.predictor import Predictor, PredictorText
from pystaneco.families.counts.splits import Splits
from pystaneco.families.regression.groups import split_random
from pystaneco.families.regression.terms import Freeze, Terms
from pystaneco.inputs.checks import complete_rows, names, reject_rows
from pystaneco.inputs.formulas import Design, Response, split_formula
from pystaneco.inputs.strays import read_exposure, warn_of_wide_exposures

SHARED = "shared"


@dataclass(frozen=True)
class Rows:
    """All that some rows' distribution depends on, on Stan's scales."""

    u: Array
    zero_basis: Array
    zero_level: Array
    zero_weight: Array
    x: Array
    smooth_value: Array
    level: Array
    weight: Array
    shared_x: Array
    log_exposure: Array
    regime: Array
    place: Array
    extra: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.u)

    @property
    def zero_part(self) -> Array:
        """All that the chance of a structural zero depends on, but for `extra`."""
        return np.hstack([self.u, self.zero_basis, self.zero_level, self.zero_weight])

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
    count: Predictor
    logit: Predictor
    """Of a structural zero. Without zero inflation it has no parts."""
    shared: bool
    shared_design: Design | None
    """The shared part's own formula, if it does not take the main one."""
    names: list[str]
    parts: list[str]

    @property
    def terms(self) -> Terms:
        return self.count.terms

    @property
    def zero(self) -> Design | None:
        return self.logit.terms.design if self.inflated else None

    @property
    def inflated(self) -> list[str]:
        return self.logit.parts

    @property
    def designs(self) -> dict[str, Design]:
        """By the start of their coefficients' labels."""
        own = {f"count({SHARED}):": self.shared_design} if self.shared_design else {}
        counts = {f"count({part}):": self.terms.design for part in self.count.parts}
        return counts | own | {f"zero({part}):": self.logit.terms.design for part in self.inflated}

    @cached_property
    def counts(self) -> Array:
        return read_counts(self.responses, self.table)[self.order]

    def rows(self, table: pd.DataFrame, exposed: bool = True, zero_only: bool = False) -> Rows:
        """With `zero_only`, the table needs no column but the zero part's."""
        terms, zero, shared, nothing = self.terms, self.zero, self.shared_design, np.empty((len(table), 0))
        u = zero.standardise(zero.matrix(table)) if zero else nothing
        zero_part = u, self.logit.terms.bases(table), *self.logit.levels(table)
        if zero_only:
            table, exposed = self.table.iloc[np.zeros(len(table), dtype=int)], False
        return Rows(
            *zero_part,
            terms.design.standardise(terms.matrix(table)),
            terms.smooth_values(table),
            *self.count.levels(table),
            shared.standardise(shared.matrix(table)) if shared else nothing,
            read_log_exposure(table, self.exposure if exposed else None),
            terms.regime(table),
            np.zeros((len(table), 2)),
        )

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
    apart: Container[str],
    keys: Sequence[str] = (),
    random: str | Sequence[str] | None = (),
    shared_formula: str | None = None,
) -> CountData:
    """`keys` are the columns of places and, lastly, periods.

    With them, the formula may have `regimes()`, and a single response goes without the shared part, their default.
    """
    formula, effects = split_random(formula, random) if isinstance(formula, str) else (formula, [])
    responses, text = split_formula(formula)
    shared = shared and (len(responses) > 1 or not keys)
    count_text = PredictorText.read(text, ("s", "regimes") if keys else ("s",), effects, table)
    zero_text = PredictorText.read("1" if zero is None else _right_side(zero, "zero"), ("s",), (), table)
    shared_text = _shared_text(shared_formula, shared, table)
    if exposure is not None and not isinstance(exposure, str):
        raise InputError("exposure= takes the name of a column, so that it follows its row.")
    columns = [*count_text.columns, *zero_text.columns, *shared_text.columns, *names(exposure)]
    table = complete_rows(table, [*keys, *columns], missing)
    counts, own = read_counts(responses, table), [response.name for response in responses]
    _check_counts(own, counts, shared)
    warn_of_wide_exposures(table, exposure)
    if shared_zero and not (shared and zero):
        raise InputError('shared_zero=True needs dependence="shared" and a formula for zero=.')
    observed = np.flatnonzero(~np.isnan(counts).all(axis=1))
    ranks = [pd.factorize(table[column], sort=True)[0] for column in columns]
    order = observed[np.lexsort(np.array([*ranks, *counts.T, np.fmax.reduce(counts, axis=1)])[:, observed])]
    periods = pd.factorize(table[keys[-1]])[0][order] if keys else 0 * order
    if zero_text.empty:
        raise InputError("zero= needs an intercept or a term. For no zero inflation, pass zero=None.")
    parts = own + [SHARED] * shared
    inflated = [] if zero is None else parts if shared_zero else own
    count = count_text.fit("count", own if shared_formula else parts, table, order, periods, freeze, apart)
    logit = zero_text.fit(
        "zero", inflated, table, order, periods, lambda name, make: freeze(f"zero {name}", make), apart
    )
    design = Design(shared_text.text, table.iloc[order], apart) if shared_formula else None
    return CountData(table, responses, exposure, order, count, logit, shared, design, own, parts)


def read_counts(responses: Sequence[Response], table: pd.DataFrame) -> Array:
    """The counts (row, response), with NaN where one is missing."""
    counts = np.column_stack([response.read(table) for response in responses])
    for response, values in zip(responses, counts.T, strict=True):
        reject_rows(table, values < 0, f"The count {response.name!r} is negative")
        advice = 'Give the raw counts, and the effort as exposure=. For weights, SpatialGLM has family="tweedie".'
        reject_rows(table, values % 1 > 0, f"The count {response.name!r} is not a whole number", advice)
    return counts


def read_log_exposure(table: pd.DataFrame, column: str | None) -> Array:
    return np.log(read_exposure(table, column))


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


def _right_side(formula: str, option: str) -> str:
    if not isinstance(formula, str) or not (text := formula.strip().removeprefix("~").strip()) or "~" in text:
        raise InputError(f'{option}= takes a formula with no left side, like "~ depth", or None; not {formula!r}.')
    return text


def _shared_text(formula: str | None, shared: bool, table: pd.DataFrame) -> PredictorText:
    if formula is not None and not shared:
        raise InputError('shared= is the formula of the shared count, so it needs dependence="shared".')
    text = PredictorText.read("1" if formula is None else _right_side(formula, "shared"), (), (), table)
    if text.effects or text.empty:
        raise InputError("shared= needs an intercept or a term, and takes no random effect. Without it, it has all.")
    return text
