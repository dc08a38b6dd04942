"""Responses that are known only to lie below or above a limit: the option `censored=`, for any model."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.inputs.checks import listing, numbers, reject_rows, require_columns
from pystaneco.inputs.columns import Column, Conventions
from pystaneco.inputs.formulas import Response
from pystaneco.inputs.rules import earlier_rules
from pystaneco.inputs.tables import TableLike, as_table

BELOW, MEASURED, ABOVE = 1, 0, -1
"""A row's side. Times its limit less its true value, it is never negative."""

_SIGNS = {"<": BELOW, "≤": BELOW, ">": ABOVE, "≥": ABOVE}
_FLAGS = {
    **dict.fromkeys(
        ["true", "1", "1.0", "yes", "left", "below", "nd", "not detected", "non-detect", "nondetect", "<", "<=", "≤"],
        BELOW,
    ),
    **dict.fromkeys(["right", "above", ">", ">=", "≥"], ABOVE),
    **dict.fromkeys(["false", "0", "0.0", "no", "none", "=", ""], MEASURED),
}


class Concentration(Response):
    """The response of a model that can take non-detects."""

    on_zeros = "If a zero stands for a non-detect, rewrite it as under its limit, as in <0.1, and pass censored=True."


@dataclass(frozen=True)
class CensoredResponse(Response):
    """A response whose `read` gives the limit in a censored row, and whose `sides` tell those rows apart."""

    flags: str | None = None
    """The column that marks the censored rows. Without one, the response's own text does."""
    limit: str | None = None
    """The column of limits, for marked rows whose value is blank."""

    @property
    def plain(self) -> Response:
        return Concentration(self.name, self.text)

    def read(self, table: pd.DataFrame) -> Array:
        return self.plain.read(self._split(table)[0])

    def sides(self, table: pd.DataFrame) -> Array:
        """BELOW, MEASURED or ABOVE for each row, on the response's scale. A missing response counts as measured."""
        limits, sides = self._split(table)
        values, column = self.plain.read(limits), self.columns[0]
        raised = limits.assign(**{column: limits[column] + 1e-9 * np.abs(sides) * (limits[column].abs() + 1e-9)})
        return np.where(np.isnan(values), MEASURED, np.where(self.plain.read(raised) < values, -sides, sides))

    def require_limits(self, table: pd.DataFrame) -> None:
        """A non-detect that is taken for a missing sample leaves only the detections, whose mean is too high."""
        if self.limit is not None:
            require_columns(table, [self.limit])
        values, sides = self._split(table)
        advice = (
            f"Fill in {self.limit!r} there."
            if self.limit
            else "Name the column of limits with limit=, or put the limit in the value's place."
        )
        problem = f"Column {self.columns[0]!r} is flagged as censored, but has no value or limit,"
        blank = values.iloc[:, 0].isna() & (sides != MEASURED)
        reject_rows(table, blank, problem, f"{advice} If those samples were never analysed, clear their flags.")

    def write(self, table: pd.DataFrame, values: Array) -> pd.DataFrame:
        """The values as if all were measured, since the limits of measured rows are not known."""
        result = self.plain.write(table, values)
        return result.assign(**{self.flags: False}) if self.flags else result

    def _split(self, table: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
        """The response's column as numbers, and each row's side on that column's scale."""
        column = self.columns[0]
        require_columns(table, [column])
        if self.flags:
            values = numbers(table, column, allow_missing=True)
            sides = _read_flags(table, self.flags, ~np.isnan(values))
        else:
            values, sides = _read_text(table, column, self.limit is not None)
        if self.limit is not None and (blank := np.isnan(values) & (sides != MEASURED)).any():
            values = np.where(blank, numbers(table, self.limit, allow_missing=True), values)
        return pd.DataFrame({column: values}, table.index), sides


def censored_response(response: Response, censored: Any, limit: str | None = None) -> Response:
    """The response under the option `censored=`: None, True for text such as `<0.1`, or a column's name."""
    if censored is None or censored is False:
        if limit is not None:
            raise InputError("limit= gives the limits of censored rows, so it needs censored= to say which they are.")
        return response
    if not isinstance(limit, str | None):
        raise InputError(f"limit= takes the name of a column, not {limit!r:.60}. Make one limit a column too.")
    if censored is not True and not isinstance(censored, str):
        raise InputError(f"censored= takes the name of a column of flags, or True; not {censored!r:.60}.")
    if len(response.columns) != 1:
        raise InputError(f"censored= needs a response that is made from one column, not {response.name!r}.")
    own = censored is True or censored == response.columns[0]
    return CensoredResponse(response.name, response.text, None if own else str(censored), limit)


def table_with_limits(data: TableLike, response: Response) -> pd.DataFrame:
    """A model's data. A file's response is kept as written, if its text is to be read for limits."""
    own = isinstance(response, CensoredResponse) and not response.flags
    table = as_table(data, text=response.columns if own and isinstance(data, str | os.PathLike) else ())
    require_columns(table, response.columns)
    for column in () if own else response.columns:
        if not pd.api.types.is_numeric_dtype(table[column]):
            signed = table[column].astype(str).str.strip().str[:1].isin(list(_SIGNS))
            advice = "Pass censored=True to model it as one."
            reject_rows(table, signed, f"Column {column!r} has a detection limit and not a value", advice)
    if isinstance(response, CensoredResponse) and not earlier_rules():
        response.require_limits(table)
    return table


def _read_flags(table: pd.DataFrame, name: str, present: Array) -> Array:
    require_columns(table, [name])
    absent = table[name].isna().to_numpy()
    words = table[name].astype(object).mask(absent, "").astype(str).str.strip().str.lower()
    sides = words.map(_FLAGS).to_numpy(float)
    unknown = np.isnan(sides) & present
    advice = 'Use True or "<" below a limit, ">" above one, and False for a measured value.'
    reject_rows(table, unknown, f"Column {name!r} is no flag ({listing(table[name][unknown].unique(), 3)})", advice)
    if words.isin(["false", "0", "0.0", "no"]).any():  # among signs alone, a blank means that it was measured
        reject_rows(table, absent & present, f"Column {name!r} is missing", advice)
    return np.nan_to_num(sides).astype(int)


def _read_text(table: pd.DataFrame, name: str, has_limits: bool) -> tuple[Array, Array]:
    if pd.api.types.is_numeric_dtype(table[name]):
        return numbers(table, name, allow_missing=True), np.zeros(len(table), int)
    text = table[name].astype(object).mask(table[name].isna(), "").astype(str).str.strip()
    sides, rest = text.str[:1].map(_SIGNS).fillna(MEASURED).to_numpy(int), text.str.lstrip("<>≤≥= ")
    unlimited = rest.str.fullmatch(r"(?i)n\.?d\.?|bdl|lo[dq]|[mr]?dl") | ((rest == "") & (sides != MEASURED))
    advice = "Write the limit, as in <0.1, or name a column of limits with limit=."
    reject_rows(table, unlimited & (not has_limits), f"Column {name!r} has a non-detect with no limit", advice)
    sides, rest = np.where(unlimited & (sides == MEASURED), BELOW, sides), rest.mask(unlimited, "")
    column = Column(name, list(rest), list(table.index), ())
    try:
        parsed = column.parse(Conventions(None if column.has_commas else ".", None, None, None))
    except InputError as error:
        raise InputError(f"The {error}".replace(" on line ", " in row ")) from None
    return numbers(pd.DataFrame({name: parsed.set_axis(table.index)}), name, allow_missing=True), sides
