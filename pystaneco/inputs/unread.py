"""What was wrong in a file's columns, held back until a model uses them. An unused column blocks nothing."""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, Self

import pandas as pd

from pystaneco.errors import InputError, warn

ATTRIBUTE = "unread"
_MOST_LISTED = 4


class Unread(dict[str, Any]):
    """The `path`, and `errors` and `warnings` by column. A table's copies share one, so a warning comes once."""

    def __deepcopy__(self, memo: Any) -> Self:
        return self


def refuse_unread(table: pd.DataFrame, columns: Iterable[str]) -> None:
    """Raise or warn as the reader would have for these columns."""
    if not isinstance(unread := table.attrs.get(ATTRIBUTE), Unread):
        return
    columns = list(columns)
    for column in columns:
        if column in unread["warnings"]:
            warn(unread["warnings"].pop(column))
    still_text = [column for column in columns if table[column].dtype.kind == "O"]  # and not converted since
    if used := [unread["errors"][column] for column in still_text if column in unread["errors"]]:
        others = [error for error in unread["errors"].values() if error not in used]
        rest = f"\nThese matter only if the model uses them too:{listed(others)}" if others else ""
        advice = "\nThese are options of pystaneco.read_table(path, columns=[...]), whose table you can pass."
        raise InputError(f"Cannot read {unread['path']}:{listed(used)}{rest}{advice}")


def forgotten_after(constructor: Callable[..., None]) -> Callable[..., None]:
    """Once a model is built, the columns that it uses have been checked, and its tables are like any others."""

    @wraps(constructor)
    def build(model: Any, *arguments: Any, **keywords: Any) -> None:
        constructor(model, *arguments, **keywords)
        for value in [*vars(model).values(), *vars(model).get("_arguments", {}).values()]:
            if isinstance(value, pd.DataFrame):
                value.attrs.pop(ATTRIBUTE, None)

    return build


def listed(errors: list[str]) -> str:
    if len(errors) == 1:
        return f" {errors[0]}"
    rest = [f"and {len(errors) - _MOST_LISTED} more columns."] * (len(errors) > _MOST_LISTED)
    return "".join(f"\n- {error}" for error in errors[:_MOST_LISTED] + rest)
