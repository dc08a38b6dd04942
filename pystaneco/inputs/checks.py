"""Checks on options and columns. Each failure names the cause, and the rows where there are any."""

import difflib
import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError, MissingValueError, warn
from pystaneco.inputs.dtypes import widened
from pystaneco.inputs.unread import refuse_unread

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


def listing(items: Iterable[Any], most: int = 8) -> str:
    """The first few items, as text for a message."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(name: Any, valid: Iterable[Any]) -> str:
    """A sentence that offers the nearest valid name, or lists them if none is near."""
    by_text = {str(option).lower(): option for option in valid}
    nearest = difflib.get_close_matches(str(name).lower(), by_text, n=1)
    if nearest:
        return f"Did you mean {by_text[nearest[0]]!r}?"
    return f"Choose from {listing(by_text.values(), 20)}." if by_text else "There are none to choose from."


def choice(value: T, valid: Collection[Any], what: str) -> T:
    """`value`, if it is one of `valid`."""
    if not isinstance(value, str | Real | tuple | None) or value not in list(valid):
        raise InputError(f"Unknown {what} {value!r}. {suggestion(value, valid)}")
    return value


def whole_number(value: Any, what: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def fraction(value: Any, what: str) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{what} must lie between 0 and 1, not {value!r}.")
    return float(value)


def positive(value: Any, what: str, *, or_zero: bool = False) -> float:
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else np.nan
    if not (0 < number < np.inf or (or_zero and number == 0)):
        raise InputError(f"{what} must be a number {'of zero or more' if or_zero else 'above zero'}, not {value!r}.")
    return number


def with_noise(target: Any) -> bool:
    """Whether the option `target=` asks for new observations, and not their mean."""
    return choice(target, ("observation", "mean"), "target") == "observation"


def names(value: str | Iterable[str] | None) -> tuple[str, ...]:
    """An option that takes no name, one name or several, as a tuple."""
    return () if value is None else (value,) if isinstance(value, str) else tuple(value)


def checks_keywords(function: Function, also: Iterable[str] = ()) -> Function:
    """Make a misspelt keyword an error that offers the nearest valid one, or one that a caller takes `also`."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return function
    valid = [name for name in (*parameters, *also) if name != "self"]

    @functools.wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        for keyword in keywords:
            choice(keyword, valid, "option")
        return function(*args, **keywords)

    return cast(Function, checked)


def require_columns(table: pd.DataFrame, columns: Iterable[str]) -> None:
    """Check that a private table has these columns, and could read them. One that its index holds is added to it."""
    columns = list(columns)
    for column in columns:
        if column not in table.columns and column is not None and list(table.index.names).count(column) == 1:
            values = widened(table.index.get_level_values(column).to_frame(index=False))[column]
            table.insert(table.shape[1], column, values.set_axis(table.index))
    if absent := list(dict.fromkeys(column for column in columns if column not in table.columns)):
        known = [*table.columns, *filter(None, table.index.names)]
        hint = suggestion(absent[0], known).replace("Choose from", "They have")
        raise InputError(f"The data have no column {' or '.join(map(repr, absent))}. {hint}")
    refuse_unread(table, columns)


def warn_of_misspelling(table: pd.DataFrame, optional: Iterable[str], known: Iterable[Any], otherwise: str) -> None:
    """Warn where an `optional` column is absent, and one that is not `known` has nearly its name."""
    strangers = {str(column).lower(): column for column in table.columns.difference(list(known), sort=False)}
    for column in optional:
        if column not in table and (near := difflib.get_close_matches(column.lower(), strangers, 1, 0.75)):
            warn(
                f"The new rows have {strangers[near[0]]!r} but no {column!r}, so {otherwise}. Did you mean {column!r}?"
            )


def reject_rows(table: pd.DataFrame, bad: Any, problem: str, advice: str = "") -> None:
    """Raise "PROBLEM in rows ..." if any of the mask `bad` is true. Rows go by their index labels."""
    rows = table.index[np.asarray(bad, dtype=bool)]
    if len(rows):
        raise InputError(f"{problem} in row{'s' * (len(rows) > 1)} {listing(rows)}. {advice}".strip())


def _reject_missing(table: pd.DataFrame, column: str, advice: str = "") -> None:
    try:
        reject_rows(table, table[column].isna(), f"Column {column!r} is missing", advice)
    except InputError as error:
        raise MissingValueError(str(error), column) from None


def numbers(table: pd.DataFrame, column: str, *, allow_missing: bool = False) -> Array:
    """A column as finite floats, with NaN for missing values where those are allowed."""
    require_columns(table, [column])
    raw = table[column]
    if raw.dtype.kind in "Mm":
        raise InputError(f"Column {column!r} holds dates or times where numbers are needed.")
    raw = raw.astype(object) if isinstance(raw.dtype, pd.CategoricalDtype) else raw
    values = pd.to_numeric(raw, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    text = np.isnan(values) & raw.notna().to_numpy()
    reject_rows(table, text, f"Column {column!r} is not a number ({listing(raw[text].unique(), 3)})")
    reject_rows(table, np.isinf(values), f"Column {column!r} is infinite")
    if not allow_missing:
        _reject_missing(table, column)
    return values


def complete_rows(table: pd.DataFrame, columns: Iterable[str], missing: str = "error") -> pd.DataFrame:
    """The rows that have all of `columns`. The others are an error, unless `missing` is "drop"."""
    choice(missing, ("error", "drop"), "value of missing=")
    columns = list(dict.fromkeys(columns))
    require_columns(table, columns)
    absent = table[columns].isna()
    if missing == "error":
        for column in columns:
            _reject_missing(table, column, 'Fill them in, or drop them (a model does so with missing="drop").')
    dropped = absent.any(axis=1).to_numpy(dtype=bool)
    if not dropped.any():
        return table
    culprits = listing(absent.columns[absent.any()])
    if dropped.all():
        raise InputError(f"Every row is missing one of {culprits}.")
    warn(f"Dropped {dropped.sum():,} of {len(table):,} rows with a missing value in {culprits}.")
    return table[~dropped]
