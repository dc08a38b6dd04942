"""A file's cells as text: decompress, decode and split, or read a workbook."""

import csv
import datetime
import gzip
import io
import re
import zipfile
import zlib
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from pystaneco.errors import InputError
from pystaneco.inputs.checks import choice, listing
from pystaneco.inputs.columns import StoredFraction
from pystaneco.limits import require_memory

MAX_BYTES = 500_000_000

_MARKS = {b"\xff\xfe\0\0": "utf-32", b"\0\0\xfe\xff": "utf-32", b"\xff\xfe": "utf-16", b"\xfe\xff": "utf-16"}
_WESTERN = set("àáâãäåæçèéêëìíîïñòóôõöøùúûüÿßœšžÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜŒŠŽ°µ²³±·×ºª§©®€£‰–—‘’“”…\xa0")
_NOTES = re.compile(r"read.?me|notes?\b|meta.?data|about|info|legend|dictionary|instructions", re.IGNORECASE)
_RDB_WIDTHS = re.compile(r"\d+[sdn](\t\d+[sdn])+\s*", re.IGNORECASE)
_WAY_OUT = "Keep only the columns that you need, or read it with pandas or xarray, cut it down, and pass the DataFrame."


@dataclass(frozen=True)
class Cells:
    """Rows of text by line number. `separator` is None for a workbook, whose numbers need no guessing."""

    rows: dict[int, list[str]]
    separator: str | None


def read_cells(path: Path, sheet: str | int | None, encoding: str | None, separator: str | None) -> Cells:
    content = _unzipped(_content(path))
    if content.startswith(b"PK\x03\x04"):
        return Cells(_workbook_rows(content, sheet), None)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old or password-protected Excel file. Save it as a plain .xlsx or CSV.")
    text = _decode(content, encoding).lstrip("\ufeff").replace("\0", "").rstrip("\x1a")
    lines = ["\n" if line.startswith("```") else line for line in io.StringIO(text, newline="")]
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):
        separator, lines[0] = separator or declared[1], "\n"
    if (plain := _without_rdb_notes(lines)) is not None:
        lines, separator = plain, separator or "\t"
    separator = separator or _find_separator(lines)
    return Cells(_split(lines, separator), separator)


def check_size(size: float, from_file: bool = True) -> None:
    """Refuse a table of so many bytes, unpacked. One that is in memory already has only to fit there again."""
    if from_file and size > MAX_BYTES:
        raise InputError(f"it holds over {MAX_BYTES / 1e6:,.0f} MB, which is the limit. {_WAY_OUT}")
    require_memory(3 * size if from_file else size / 2, "reading it", _WAY_OUT)


def _content(path: Path) -> bytes:
    try:
        check_size(path.stat().st_size)
        content = path.read_bytes()
        if content.startswith(b"\x1f\x8b"):
            with gzip.GzipFile(fileobj=io.BytesIO(content)) as packed:
                size = 0
                while block := packed.read(20_000_000):  # measured before it is held
                    check_size(size := size + len(block))
            content = gzip.decompress(content)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise InputError("its gzip data are truncated or damaged.") from None
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
    return content


def _unzipped(content: bytes) -> bytes:
    """The one table in a zip archive that is not itself a workbook."""
    if not content.startswith(b"PK\x03\x04"):
        return content
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if "[Content_Types].xml" in archive.namelist():
            return content
        files = [part for part in archive.infolist() if not re.search(r"(^|/)(\.|__MACOSX)", part.filename)]
        tables = [
            part for part in files if re.search(r"\.(csv|tsv|tab|txt|dat|rdb|xlsx)$", part.filename, re.IGNORECASE)
        ]
        tables = [part for part in tables if not _NOTES.search(Path(part.filename).stem)] or tables
        if len(tables) > 1:
            raise InputError(f"it is a zip archive of {listing(part.filename for part in tables)}. Unpack it first.")
        if not tables:
            return content
        check_size(tables[0].file_size)
        return archive.read(tables[0])
    except (zipfile.BadZipFile, zlib.error, EOFError):
        return content  # the reader of workbooks names the damage
    except (RuntimeError, NotImplementedError):
        raise InputError("it is a zip archive with a password or an unusual compression. Unpack it first.") from None


def _without_rdb_notes(lines: list[str]) -> list[str] | None:
    """For the USGS's RDB format: the lines with the notes, the rows of widths and any repeated header left blank."""
    rows = (number for number, line in enumerate(lines) if line.strip() and not line.startswith("#"))
    header, widths = next(rows, None), next(rows, None)
    if header is None or widths is None or not _RDB_WIDTHS.fullmatch(lines[widths]):
        return None
    for number, line in enumerate(lines[widths + 1 :], start=widths + 1):
        if _RDB_WIDTHS.fullmatch(line) and lines[number - 1] != lines[header]:
            raise InputError(f"another table, with other columns, starts on line {number}. Save each site by itself.")
    return [
        "\n"
        if line.startswith("#") or _RDB_WIDTHS.fullmatch(line) or (line == lines[header] and number > header)
        else line
        for number, line in enumerate(lines)
    ]


def _decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and content[:400].count(0) > len(content[:400]) / 4:
        encoding = "utf-16-le" if content[1:400:2].count(0) > content[:400:2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"there is no encoding named {encoding!r}.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding is None and (text := _as_western(content)) is not None:
            return text
        raise InputError(
            f"line {line} is not valid {encoding or 'UTF-8'} text. Save the file as UTF-8, or name its code page, "
            'as in encoding="cp1251".'
        ) from None


def _as_western(content: bytes) -> str | None:
    """The text in Windows-1252, if it reads as a Western language there and has no UTF-8 mixed in."""
    text = content.decode("cp1252", errors="replace")
    plausible = all(len(run) <= 2 and set(run) <= _WESTERN for run in set(re.findall(r"[^\0-\x7f]+", text)))
    return text if plausible and not re.search(rb"[\xc2\xc3][\x80-\xbf]", content) else None


def _find_separator(lines: list[str]) -> str:
    """The first that splits most lines alike. Commas come last, since they may be decimal marks."""
    sample = list(islice((line for line in lines if line.strip() and not re.match(r"#(\s|$)", line)), 300))
    for separator in "\t;|":
        try:
            widths = Counter(map(len, csv.reader(sample, delimiter=separator))).most_common(1)
        except csv.Error:
            continue
        if widths and widths[0][0] > 1 and widths[0][1] >= 0.5 * len(sample):
            return separator
    return ","


def _split(lines: list[str], separator: str) -> dict[int, list[str]]:
    if len(separator) != 1:
        raise InputError(f"separator must be one character, not {separator!r}.")
    lines = [re.sub(rf'" +(?={re.escape(separator)}|\s*$)', '"', line) if '" ' in line else line for line in lines]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    rows, line = {}, 1
    csv.field_size_limit(max(csv.field_size_limit(), min(sum(map(len, lines)), 2**31 - 1)))  # a polygon can be long
    try:
        for row in reader:
            rows[line], line = row, reader.line_num + 1
    except csv.Error:
        raise InputError(f"line {line} has a quotation mark that is not closed properly.") from None
    return rows


def _workbook_rows(content: bytes, sheet: str | int | None) -> dict[int, list[str]]:
    import openpyxl

    try:
        check_size(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()) // 4)
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
            for computed in (True, False)
        )
        name = _choose_sheet(values, sheet)
        for book in (values, formulas):
            book[name].reset_dimensions()  # some programs declare too few
        rows = dict(enumerate(([_cell_text(cell) for cell in row] for row in values[name].iter_rows()), start=1))
        for row, computed in zip(formulas[name].iter_rows(), values[name].iter_rows(), strict=True):
            for cell, result in zip(row, computed, strict=True):
                if cell.data_type == "f" and result.value is None and result.data_type == "n":
                    raise InputError(f"cell {cell.coordinate} has a formula with no value. Open and save it in Excel.")
    except (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError):
        raise InputError("it is a damaged workbook, or a zip archive that is not one.") from None
    return rows


def _choose_sheet(book: Any, sheet: str | int | None) -> str:
    if isinstance(sheet, int):
        return book.sheetnames[choice(sheet, range(len(book.sheetnames)), "sheet")]
    if sheet is not None:
        return choice(sheet, book.sheetnames, "sheet")
    filled = [page.title for page in book.worksheets if any(map(any, page.iter_rows(values_only=True)))]
    tables = [name for name in filled if not _NOTES.search(name) and _holds_a_table(book[name])]
    filled = tables or filled
    if len(filled) > 1:
        raise InputError(f"it has the sheets {listing(filled)}. Choose one with read_table(path, sheet=).")
    return filled[0] if filled else book.sheetnames[0]


def _holds_a_table(page: Any) -> bool:
    """Whether several rows fill several cells, as those of a page of notes do not."""
    wide = (row for row in page.iter_rows(values_only=True) if sum(cell is not None for cell in row) > 1)
    return len(list(islice(wide, 2))) == 2


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.date):
        return value.isoformat()
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):  # a code, shown with its zeros
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, float):
        return StoredFraction(value)
    return "" if value is None else str(value)
