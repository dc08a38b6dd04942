"""The data that an edited program adds: fixed values, and columns that follow their rows."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.engine.program import Program
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import choice, complete_rows, listing, numbers, reject_rows, require_columns, suggestion
from pystaneco.inputs.labels import label_codes

Tables = dict[str, pd.DataFrame]
"""A model's tables by the names of their arguments, with the modelled one first."""


@dataclass(frozen=True)
class ExtraData:
    """`extra_data=`, checked. A model reads it for whichever rows it hands to Stan, in their order."""

    given: dict[str, Any] = field(default_factory=dict)
    """By Stan's name: a value, or the name of a column."""
    sources: dict[str, str] = field(default_factory=dict)
    """For each that is a column, which of the model's tables has it."""
    levels: dict[str, list[Any]] = field(default_factory=dict)
    """For each that holds labels, those that become 1, 2, ..."""
    whole: frozenset[str] = frozenset()

    @property
    def fixed(self) -> dict[str, Any]:
        """What does not depend on the rows. A column of labels, `site`, also gives their number as `site_levels`."""
        counts = {f"{name}_levels": len(levels) for name, levels in self.levels.items()}
        return counts | {name: value for name, value in self.given.items() if name not in self.sources}

    def columns(self, source: str | None = None) -> list[str]:
        """The columns that are read, of all tables or of one."""
        return [self.given[name] for name, table in self.sources.items() if source in (None, table)]

    def read(
        self, table: pd.DataFrame, source: str | None = None, may_be_new: Collection[str] = ()
    ) -> dict[str, Array]:
        """Stan's values for the rows of `table`, which is like the model's table `source`.

        A label that was not fitted is an error, but for the names in `may_be_new`, where it becomes 0.
        """
        names = [name for name, own in self.sources.items() if source in (None, own)]
        return {name: self._read(table, name, name in may_be_new) for name in names}

    def _read(self, table: pd.DataFrame, name: str, may_be_new: bool) -> Array:
        column = self.given[name]
        if column not in table and column not in table.index.names:
            raise InputError(f"The program reads the column {column!r}, which these rows lack.")
        complete_rows(table, [column])
        if name in self.levels:
            codes = label_codes(table[column], self.levels[name]) + 1
            problem = (
                f"Column {column!r} has a label that was not fitted ({listing(table[column][codes == 0].unique())})"
            )
            advice = "To predict for it, fit it in a row that has no response."
            reject_rows(table, (codes == 0) & (not may_be_new), problem, advice)
            return codes
        values = numbers(table, column)
        if name in self.whole:
            reject_rows(table, values % 1 != 0, f"Stan declares {name!r} an integer, but column {column!r} is not one")
        return values.astype(int) if name in self.whole else values


def read_extra_data(
    extra_data: Mapping[str, Any] | None,
    program: Program | None,
    tables: Tables,
    freeze: Callable[[str, Callable[[], Any]], Any],
    by_index: bool = True,
) -> tuple[ExtraData, Tables]:
    """The checked data, and the tables with a column for any Series that was given.

    Whole numbers are labels if the program declares `NAME_levels`, or, with `by_index`, if it indexes with them.
    """
    if not isinstance(extra_data, Mapping | None):
        raise InputError('extra_data= takes values or columns by their names in Stan, like {"site": "site"}.')
    if not extra_data:
        return ExtraData(), tables
    if program is None:
        raise InputError("extra_data= feeds an edited program. Pass that program as stan_file=.")
    tables, given, sources = dict(tables), dict[str, Any](), dict[str, str]()
    for name, value in extra_data.items():
        choice(name, program.declared("data"), "Stan data variable in extra_data:")
        if isinstance(value, pd.Series) and (source := _aligned_with(value, tables)):
            tables[source], given[name] = _with_column(tables[source], value, name)
            sources[name] = source
        elif isinstance(value, str):
            given[name], sources[name] = value, _table_with(value, tables)
        else:
            given[name] = as_stan_data(name, value)
            _warn_if_by_row(name, given[name], tables)

    def find_levels() -> dict[str, list[Any]]:
        most = max((value for value in given.values() if isinstance(value, int)), default=0)
        found = {name: _levels(tables[at][given[name]], program, name, most, by_index) for name, at in sources.items()}
        return {name: levels for name, levels in found.items() if levels is not None}

    whole = frozenset(name for name in sources if program.is_whole(name) and by_index)
    extra = ExtraData(given, sources, freeze(LEVELS, find_levels) if sources else {}, whole)
    for source, table in tables.items():
        extra.read(table, source)
    return extra, tables


LEVELS = "extra_levels"
"""The frozen labels. A fold keeps them, so that each label has the same number in all folds."""


def as_stan_data(name: str, value: Any) -> Any:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or np.isnan(array).any():
        raise InputError(f"{name!r} must be numbers with none missing, not {value!r:.80}.")
    array = array.astype(int) if array.dtype.kind == "b" else array.copy()
    return array if array.ndim else array.item()


def _aligned_with(series: pd.Series, tables: Tables) -> str | None:
    """The table whose rows a Series describes. Rows that the model dropped may be among them."""
    equal = [source for source, table in tables.items() if series.index.equals(table.index)]
    within = [s for s, table in tables.items() if series.index.is_unique and table.index.isin(series.index).all()]
    return next(iter(equal + within), None)


def _with_column(table: pd.DataFrame, series: pd.Series, name: str) -> tuple[pd.DataFrame, str]:
    """The table's own column, if the Series is one; otherwise a new one, which new rows must then have."""
    values = series if series.index.equals(table.index) else series.reindex(table.index)
    names = [column for column in (series.name, name, f"{name}_extra") if isinstance(column, str)]
    column = next((column for column in names if column not in table or table[column].equals(values)), None)
    if column is None:
        raise InputError(f"Give the Series for {name!r} a name that no column of the data has.")
    return table.assign(**{column: values.array}), column


def _table_with(column: str, tables: Tables) -> str:
    for source, table in tables.items():
        if column in table or column in table.index.names:
            require_columns(table, [column])
            return source
    known = [name for table in tables.values() for name in table.columns]
    raise InputError(f"extra_data names the column {column!r}, which the data lack. {suggestion(column, known)}")


def _warn_if_by_row(name: str, value: Any, tables: Tables) -> None:
    if np.ndim(value) and any(len(value) == len(table) for table in tables.values()):
        warn(
            f"extra_data[{name!r}] has one value for each row, but an array is passed as it is, and Stan sees the rows "
            f"in another order. If the values belong to the rows, make them a column and give its name."
        )


def _levels(column: pd.Series, program: Program, name: str, most: int, by_index: bool) -> list[Any] | None:
    """The labels in order; None for numbers that stand for themselves.

    Whole numbers are labels if the program indexes with them, unless they already lie within a count that was given.
    """
    present = column.dropna()
    if isinstance(column.dtype, pd.CategoricalDtype) and program.is_whole(name):
        return list(present.cat.remove_unused_categories().cat.categories)
    if pd.to_numeric(present.astype(object), errors="coerce").notna().all() and not pd.api.types.is_string_dtype(
        present
    ):
        if not by_index:
            counted = f"{name}_levels" in program.declared("data") and program.is_whole(name)
            return pd.factorize(present, sort=True)[1].tolist() if counted else None
        if not program.takes_labels(name):
            return None
        if present.between(1, most).all() and (present % 1 == 0).all():
            return list(range(1, int(present.max()) + 1))
    return pd.factorize(present, sort=True)[1].tolist() if program.is_whole(name) else None
