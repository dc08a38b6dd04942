"""Tables, from memory or from files as ecologists save them."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pystaneco.codec.tables import KEPT_ATTRIBUTE
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import checks_keywords, choice, listing, names
from pystaneco.inputs.columns import Column, Conventions, is_number, tidy
from pystaneco.inputs.dates import DATE
from pystaneco.inputs.dtypes import widened
from pystaneco.inputs.extras import need
from pystaneco.inputs.files import Cells, read_cells
from pystaneco.inputs.formats import from_arrow, read_other_format
from pystaneco.inputs.rasters import is_xarray, raster_of, raster_table
from pystaneco.inputs.unread import ATTRIBUTE, Unread, listed
from pystaneco.resources import PathLike

TableLike: TypeAlias = pd.DataFrame | PathLike | Any
"""Also an xarray Dataset or DataArray, or a table of polars or Arrow."""

_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average)\W*", re.IGNORECASE)
_WIDE = 20
"""A table of so many columns is an agency's export, and is not refused for a few that nobody may need."""
_FILES_ALLOWED = ContextVar("files_allowed", default=True)


@contextmanager
def no_files() -> Iterator[None]:
    """While a saved fit is rebuilt, no argument may lead to another file."""
    token = _FILES_ALLOWED.set(False)
    try:
        yield
    finally:
        _FILES_ALLOWED.reset(token)


def as_table(data: TableLike, what: str = "data", text: Sequence[str] = ()) -> pd.DataFrame:
    """A private copy of any kind of table or raster, or of the one in a file, whose `text` columns stay as written.

    A file's column that cannot be read is kept as text, and is an error only once it is required.
    """
    if isinstance(data, str | os.PathLike):
        if not _FILES_ALLOWED.get():
            raise InputError(f"it names another file where it should hold {what}.")
        data = _read_argument(data, text)
    elif is_xarray(data):
        data = raster_table(data)
    elif type(data).__module__.startswith("shapely."):  # a bare shape, in the model's own coordinates
        data = need("geopandas", "A shape").GeoDataFrame(geometry=[data])
    elif isinstance(data, pd.Series) and (data.name is not None or data.dtype.name == "geometry"):
        data = data.to_frame("geometry" if data.name is None else data.name)
    elif not isinstance(data, pd.DataFrame):
        data = data.collect() if type(data).__name__ == "LazyFrame" else data
        if not (hasattr(data, "__arrow_c_stream__") and (hasattr(data, "columns") or hasattr(data, "schema"))):
            raise InputError(
                f"{what} must be a DataFrame, an xarray object or a file's path, not {type(data).__name__}."
            )
        data = from_arrow(data)
    if len(data) == 0:
        raise InputError(f"{what} has no rows.")
    if data.columns.has_duplicates:
        raise InputError(f"{what} has more than one column named {listing(data.columns[data.columns.duplicated()])}.")
    return widened(data)


def _read_argument(path: PathLike, text: Sequence[str]) -> pd.DataFrame:
    if " ~ " in str(path) and not os.access(path, os.F_OK):
        raise InputError(f"{path!r} is where the data belong. The formula comes first, and then the data.")
    try:
        table, unread = _read(path, _Options(text=text))
    except InputError as error:
        if not re.search(r"\b[a-z_]+=", str(error)) or "read_table" in str(error):
            raise
        raise InputError(
            f"{error} These are options of pystaneco.read_table(path), whose table you can pass."
        ) from None
    if unread["errors"] or unread["warnings"]:
        table.attrs[ATTRIBUTE] = unread
    return table


@checks_keywords
def read_table(
    path: PathLike,
    *,
    columns: str | Sequence[str] | None = None,
    layer: str | int | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | Mapping[str, bool] | None = None,
    date_format: str | Mapping[str, str] | None = None,
    missing_values: Sequence[Any] | None = None,
    text: str | Sequence[str] = (),
    header: int | None = None,
    skip: Sequence[int] = (),
) -> pd.DataFrame:
    """Read a CSV, TSV, RDB or xlsx file, packed or not; Parquet, Feather, GeoPackage, GeoJSON, a shapefile or a raster.

    The options are needed only where a file is ambiguous, and the error then says which to pass. In a table of 20
    columns or more, such a column stays text, with a warning, and is an error only in a model that uses it.

    Args:
        columns: The only columns to read, or a raster's variables. The others then block nothing.
        layer: A GeoPackage's layer, by name or by position from 0.
        sheet: A workbook's sheet, by name or by position from 0.
        encoding: A code page other than UTF-8, UTF-16 or Windows-1252.
        separator: The character between fields.
        decimal: "." or ",".
        dayfirst: Whether 03/04/2010 is in April, for all columns or by column.
        date_format: A `strptime` layout, or "excel" for serial numbers, for all columns or by column.
        missing_values: More spellings of a missing value, such as -9999.
        text: Columns to keep as they are written.
        header: The line that has the column names, counting from 1.
        skip: Lines to leave out, counting from 1.
    """
    choice(decimal, (None, ".", ","), "decimal mark")
    missing = None if missing_values is None else np.atleast_1d(np.array(missing_values, dtype=object)).tolist()
    wanted, skipped = None if columns is None else list(names(columns)), frozenset(np.atleast_1d(skip).tolist())
    options = _Options(
        wanted, layer, sheet, encoding, separator, decimal, dayfirst, date_format, missing, names(text), header, skipped
    )
    table, unread = _read(path, options)
    errors, wide = unread["errors"], wanted is None and table.shape[1] >= _WIDE
    if errors and not wide:
        advice = "\nName the columns that you need in columns=, and the others will not be read." * (len(errors) > 1)
        raise InputError(f"Cannot read {path}:{listed(list(errors.values()))}{advice}")
    if as_text := [*errors, *unread["codes"]]:
        warn(
            f"The columns {listing(as_text, 4)} stay as text, since they are not plainly numbers or dates. "
            "Reading one alone, with columns=, says why."
            if errors
            else f"The columns {listing(as_text, 4)} stay as text, since they mix numbers with codes."
        )
    if errors:
        table.attrs[ATTRIBUTE] = Unread(unread, warnings={})
    for remark in unread["warnings"].values():
        warn(remark)
    if raster := raster_of(table):  # its rows are now the user's to rearrange, so it keeps only where they lie
        table.attrs[KEPT_ATTRIBUTE] = {key: raster[key] for key in ("xy", "crs", "degrees", "curved")}
    return table


@dataclass(frozen=True)
class _Options:
    columns: list[str] | None = None
    layer: str | int | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    dayfirst: Any = None
    date_format: Any = None
    missing_values: list[Any] | None = None
    text: Sequence[str] = ()
    header: int | None = None
    skip: frozenset[int] = frozenset()


def _read(path: PathLike, options: _Options) -> tuple[pd.DataFrame, Unread]:
    file, unread = Path(path).expanduser(), Unread(path=str(path), errors={}, warnings={}, codes=[])
    try:
        if (table := read_other_format(file, options.layer, options.columns)) is not None:
            for name in table.select_dtypes("number") if options.missing_values else ():
                table[name] = table[name].mask(table[name].isin(options.missing_values))
            return table, unread
        cells = read_cells(file, options.sheet, options.encoding, options.separator)
        columns = _columns(cells, options.header, options.skip, options.missing_values or ())
        return _parse(columns, options.decimal or _decimal_mark(columns, cells.separator), options, unread), unread
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from None


def _parse(columns: list[Column], decimal: str | None, options: _Options, unread: Unread) -> pd.DataFrame:
    """The columns that are wanted. One that cannot be read stays text, with the reason in `unread`."""
    counts, by_name = Counter(column.name for column in columns), {column.name: column for column in columns}
    by_column = [
        name for given in (options.dayfirst, options.date_format) if isinstance(given, Mapping) for name in given
    ]
    for name in [*options.text, *by_column, *(options.columns or ())]:
        choice(name, by_name, "column")
    table = {}
    for name in by_name if options.columns is None else options.columns:
        dayfirst, layout = (
            given.get(name) if isinstance(given, Mapping) else given
            for given in (options.dayfirst, options.date_format)
        )
        column, conventions = (
            by_name[name],
            Conventions(decimal, dayfirst, layout, options.missing_values, name in by_column),
        )
        try:
            if counts[name] > 1:
                raise InputError(f"more than one column is named {name!r}.")
            table[name] = column.text() if name in options.text else column.parse(conventions)
        except InputError as error:
            table[name], unread["errors"][name] = column.text(), str(error)
        if column.stays_text:
            unread["codes"].append(name)
        if column.remark:
            unread["warnings"][name] = column.remark
    return pd.DataFrame(table)


def _columns(cells: Cells, header: int | None, skip: frozenset[int], missing: Sequence[Any]) -> list[Column]:
    rows = {line: row for line, row in cells.rows.items() if line not in skip and tidy("".join(row)).strip("-–— ")}
    if not rows:
        raise InputError("it is empty.")
    header = _find_header(rows) if header is None else choice(header, rows, "header line")
    titles = [tidy(cell) for cell in rows[header]]
    body = {line: row for line, row in rows.items() if line > header}
    if not body:
        raise InputError("it has column names but no rows.")
    _check_rows(body, titles, workbook=cells.separator is None)
    lines, columns = list(body), []
    for position, title in enumerate(titles):
        values = [row[position] if position < len(row) else "" for row in body.values()]
        if title or any(map(tidy, values)):
            columns.append(Column(title or f"column_{position + 1}", values, lines, missing))
    return columns


def _find_header(rows: dict[int, list[str]]) -> int:
    """The first line that is about as full as the table. Titles and notes above it fill few cells."""
    filled = {line: [cell for cell in map(tidy, rows[line]) if cell] for line in list(rows)[:300]}
    notes = {line for line, cells in filled.items() if cells[0].startswith("# ")}
    counts = [len(cells) for line, cells in filled.items() if line not in notes] or [0]
    # A table of row names, as R and pandas write them, leaves its first title empty.
    least = min(int(np.quantile(counts, 0.9, method="lower")), Counter(counts).most_common(1)[0][0])
    line = next(
        (
            line
            for line, cells in filled.items()
            if line not in notes and len(cells) + (not tidy(rows[line][0]) and least > 2) >= least
        ),
        next(iter(rows)),
    )
    values = [cell for cell in filled[line] if is_number(cell) or DATE.fullmatch(cell)]
    if not all(re.fullmatch(r"(1[89]|20)\d\d", value) for value in values) or len(values) == len(filled[line]):
        raise InputError(
            f"line {line} is taken for the column names, but holds values ({listing(values, 3)}). Name every column, "
            "or give the names' line as header=."
        )
    return line


def _check_rows(body: dict[int, list[str]], titles: list[str], workbook: bool) -> None:
    width = max(position + 1 for position, title in enumerate(titles) if title)
    for line, row in body.items():
        if (len(row) < width and not workbook) or any(map(tidy, row[len(titles) :])):
            raise InputError(
                f"line {line} has {len(row)} fields, and the header has {len(titles)}. Look for a stray separator or "
                f"a cut-off line, or leave it out with skip=[{line}]."
            )
    last, row = next(reversed(body.items()))
    for position, cell in enumerate(row):
        earlier = (other[position : position + 1] for line, other in body.items() if line != last)
        if _TOTAL.fullmatch(tidy(cell)) and [cell] not in earlier:
            raise InputError(f"line {last} looks like a summary ({cell!r}), not data. Leave it out with skip=[{last}].")


def _decimal_mark(columns: list[Column], separator: str | None) -> str | None:
    """The mark that the unambiguous columns agree on. With none, a point is usual, except with semicolons."""
    evidence = {column.decimal_marks[0] for column in columns if len(column.decimal_marks) == 1}
    if separator is None and "," not in evidence:
        return "."
    if evidence:
        return evidence.pop() if len(evidence) == 1 else None
    commas = any(column.has_commas for column in columns if column.decimal_marks)
    return None if commas or separator == ";" else "."
