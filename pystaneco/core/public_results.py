"""What every public method of a fit does, whichever model it belongs to.

It checks its keywords, warns by its own name where results cannot follow an edit, gives a raster's results as a
raster, and says what a prediction is of. Only the user's own call does the last three: one method that calls another
gets a plain table.
"""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import pandas as pd

from pystaneco.core.display import captioned, units_caption
from pystaneco.core.grids import on_axes, on_cells
from pystaneco.errors import FitWarning, InputError, MissingValueError, warn
from pystaneco.inputs import rules
from pystaneco.inputs.checks import checks_keywords
from pystaneco.inputs.ranges import checking_ranges
from pystaneco.inputs.rasters import raster_of
from pystaneco.inputs.tables import as_table

C = TypeVar("C", bound=type)

_UNAFFECTED = ("summary", "units", "diagnose", "save")
_TARGETS = {
    "observation": "new observations, with their noise",
    "mean": "the mean, without an observation's noise",
    "link": "the linear predictor",
}
_INSIDE = ContextVar("inside_a_public_method", default=False)


def with_public_results(cls: C) -> C:
    for name, member in list(vars(cls).items()):
        if inspect.isfunction(member) and name[0] != "_" and name not in _UNAFFECTED:
            setattr(cls, name, checks_keywords(_with_target(_public(member))))
        elif name == "summary":
            setattr(cls, name, checks_keywords(_with_units(member)))
    return cls


def _with_units(summary: Callable[..., pd.DataFrame]) -> Callable[..., pd.DataFrame]:
    @wraps(summary)
    def call(fit: Any, *arguments: Any, **keywords: Any) -> pd.DataFrame:
        return captioned(summary(fit, *arguments, **keywords), units_caption(fit.units()))

    return call


def _with_target(method: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(method)
    if "target" not in signature.parameters:
        return method

    @wraps(method)
    def call(*arguments: Any, **keywords: Any) -> Any:
        result, given = method(*arguments, **keywords), signature.bind(*arguments, **keywords)
        given.apply_defaults()
        if _INSIDE.get() or (target := given.arguments["target"]) not in _TARGETS:
            return result
        result.attrs["target"] = target
        level = given.arguments.get("level")
        caption = f"Of {_TARGETS[target]}" + (f"; {100 * level:g}% intervals." if level else ".")
        return captioned(result, caption) if isinstance(result, pd.DataFrame) else result

    return call


def _public(method: Callable[..., Any]) -> Callable[..., Any]:
    parameters = list(inspect.signature(method).parameters)[1:]
    position = next((parameters.index(name) for name in ("new", "grid") if name in parameters), None)

    @wraps(method)
    def call(fit: Any, *arguments: Any, **keywords: Any) -> Any:
        if _INSIDE.get():
            return method(fit, *arguments, **keywords)
        words = [value for value in (*arguments, *keywords.values()) if isinstance(value, str)]
        if problem := fit._edit_problem or (fit._run.notes["edited"] and fit._doubt_about(method.__name__, words)):
            warn(f"{method.__name__}() may be wrong. {problem}", FitWarning)

        def on(rows: Any) -> Any:
            assert position is not None
            if position < len(arguments):
                return method(fit, *arguments[:position], rows, *arguments[position + 1 :], **keywords)
            return method(fit, *arguments, **keywords | {parameters[position]: rows})

        with _inside(), checking_ranges(), rules.following(fit.model._frozen.get(rules.KEY, rules.CURRENT)):
            given = (
                None
                if position is None
                else (dict(zip(parameters, arguments, strict=False)) | keywords).get(parameters[position])
            )
            if given is not None and not isinstance(given, pd.DataFrame):
                return _for_rows(fit, on, as_table(given, "new"))
            result = method(fit, *arguments, **keywords)
            return result if given is not None else _like_the_data(fit, result, by_row=position is not None)

    return call


@contextmanager
def _inside() -> Iterator[None]:
    token = _INSIDE.set(True)
    try:
        yield
    finally:
        _INSIDE.reset(token)


def _for_rows(fit: Any, on: Callable[[pd.DataFrame], Any], cells: pd.DataFrame) -> Any:
    """The result for a table; for a raster, that of the cells which have what it needs, put back on the grid."""
    if not (raster := raster_of(cells)) or not _is_on_a_grid(cells):
        return on(cells)
    responses = " ".join(map(str, fit.model._responses(fit.model.data.head(1)).columns))
    others = [name for name in raster["variables"] if not re.search(rf"\b{re.escape(str(name))}\b", responses)]
    rows = cells.dropna(subset=others, how="all") if others else cells
    while len(rows):
        try:
            result = on(rows)
        except MissingValueError as error:
            if error.column not in rows or rows[error.column].notna().all():
                raise
            rows = rows.dropna(subset=[error.column])
        else:
            return on_cells(result, cells) if _is_for(result, rows) else result
    raise InputError("No cell of the raster has all the variables that the model needs.")


def _like_the_data(fit: Any, result: Any, by_row: bool) -> Any:
    data = fit.model.data
    if not (isinstance(result, pd.DataFrame) and _is_on_a_grid(data)):
        return result
    if by_row:
        return on_cells(result, data) if _is_for(result, data) else result
    gridded = on_axes(result, data) if "estimate" in result else None
    return result if gridded is None else gridded


def _is_on_a_grid(table: pd.DataFrame) -> bool:
    return "dims" in (raster_of(table) or {})


def _is_for(result: Any, rows: pd.DataFrame) -> bool:
    return isinstance(result, pd.DataFrame) and result.index.equals(rows.index)
