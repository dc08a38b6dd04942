"""Decide what a column of text holds: numbers, dates or labels. Where that is ambiguous, say so."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pystaneco.errors import InputError
from pystaneco.inputs.checks import listing
from pystaneco.inputs.dates import DATE, has_layout, parse_dates

_ALWAYS_MISSING = {"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null"}
# These mean "missing" among numbers or dates, but can be labels: a disturbance of "None", say.
_MISSING_NUMBER = {
    "na",
    "n/a",
    "n.a.",
    "nan",
    "null",
    "none",
    "missing",
    "no data",
    "-",
    "--",
    "---",
    "–",
    "—",
    ".",
    "?",
}
_SENTINELS = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32768, 9999, 99999, 999999)
_LESSER_SENTINELS = (-9, -9.9, -9.99, -77, -88, -777, -888, -6999, -7777, -8888)
"""These can be measurements too, so they are suspect only where no other value is below zero."""
_NAMES_A_CODE = re.compile(r"(^|[\W_])(id|code|lot|ref|serial|key)($|[\W_])|batch|[\W_]n[or]\.?$", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\xad"))


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    return re.compile(rf"[-+−]?(?:(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+−]?\d+)?|[iI]nf(?:inity)?)")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class StoredFraction(str):
    """A workbook's cell that holds a number, not text. Its point is decimal, whatever the typed cells use."""


def tidy(text: str) -> str:
    """Text without stray spaces or invisible marks, and with accents in their composed form."""
    return " ".join((text if text.isascii() else unicodedata.normalize("NFC", text.translate(_INVISIBLE))).split())


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def are_codes_with_e(values: Sequence[Any]) -> bool:
    """Whether some are like the ICES rectangle 31E2. Programs write powers of ten as 3.1E3, 3E+03 or 3e-04."""
    coded = [value for value in values if re.fullmatch(r"\d+[eE]\d+", str(value))]
    if not coded or any(re.search(r"\d[.,]\d|[eE][-+]", str(value)) for value in values):
        return False
    return any(value[1].isdigit() for value in coded) or len(coded) == len(values) > 1


@dataclass(frozen=True)
class Conventions:
    """How a file writes its values, as far as its reader was told or can tell."""

    decimal: str | None
    dayfirst: bool | None
    date_format: str | None
    missing_values: Sequence[Any] | None
    is_date: bool = False
    """Whether the user gave this column a date layout of its own."""


class Column:
    """A column's distinct values. Each decision is made once for a value, however often it occurs."""

    def __init__(self, name: str, cells: Sequence[str], lines: Sequence[int], missing_values: Sequence[Any]) -> None:
        self.name, self._lines = name, lines
        self.remark: str | None = None
        """What `parse` changed, if the user should hear of it."""
        self.stays_text = False
        """Whether `parse` took a mixture of numbers and other values for codes."""
        codes, raw = pd.factorize(np.array(cells, dtype=object))
        merged, self._values = pd.factorize(np.array([tidy(value) for value in raw], dtype=object))
        self._codes = merged[codes]
        absent = _ALWAYS_MISSING | {str(value) for value in missing_values}
        self._labels = [value for value in self._values if value not in absent]
        self._present = [value for value in self._labels if value.lower() not in _MISSING_NUMBER]
        self._readable = {mark: [v for v in self._present if p.fullmatch(v)] for mark, p in _NUMBER.items()}
        stored = {value for value in raw if isinstance(value, StoredFraction) and "." in value}
        self._readable[","] = [value for value in self._readable[","] if value not in stored]
        self.decimal_marks = [mark for mark, read in self._readable.items() if len(read) == len(self._present)]
        """The decimal marks under which every value is a number."""

    @property
    def has_commas(self) -> bool:
        return any("," in value for value in self._present)

    def text(self) -> pd.Series:
        return self._series({label: label for label in self._labels})

    def parse(self, conventions: Conventions) -> pd.Series:
        present = self._present
        if not present:
            return self.text() if any(label.isalpha() for label in self._labels) else self._series({}).astype(float)
        named_date = re.search(r"(^|[\W_])(date|datum|timestamp)($|[\W_])", self.name, re.IGNORECASE)
        dated = {value for value in present if DATE.fullmatch(value)}
        serial = named_date and self.decimal_marks and all(re.match(r"\d{5}", value) for value in present)
        if conventions.is_date or serial or len(dated) > len(present) / 2 or (named_date and conventions.date_format):
            layout = conventions.date_format
            if layout and not conventions.is_date and len(dated) == len(present) and not has_layout(present, layout):
                layout = None  # it was meant for another column
            dates = parse_dates(present, conventions.dayfirst, layout, self.refuse)
            return self._series(dict(zip(present, dates, strict=True))).astype(dates.dtype)
        if any(re.fullmatch(r"0\d+|\d{16,}", value) for value in present) and not any("." in v for v in present):
            return self.text()  # codes, such as 001
        if are_codes_with_e(present):
            self.remark = (
                f"Column {self.name!r} is read as labels, since {present[0]!r} looks like a code, not a power of ten."
            )
            return self.text()
        if self.decimal_marks:
            return self._numbers(conventions)
        if {value.lower() for value in present} <= {"true", "false"}:
            return self._series({value: value.lower() == "true" for value in present})
        if self._has_mixed_codes():
            self.stays_text = True
            return self.text()
        self._refuse_broken_numbers()
        return self._merged_labels()

    def refuse(self, value: str, problem: str) -> NoReturn:
        line = self._lines[int(np.argmax(self._values[self._codes] == value))]
        raise InputError(f"column {self.name!r} has {value!r} on line {line}, {problem}")

    def _series(self, meanings: dict[str, Any]) -> pd.Series:
        distinct = pd.Series([meanings.get(value, np.nan) for value in self._values])
        return distinct.iloc[self._codes].reset_index(drop=True)

    def _numbers(self, conventions: Conventions) -> pd.Series:
        marks = self.decimal_marks
        mark = conventions.decimal if conventions.decimal in marks else marks[0]
        doubtful = [value for value in self._present if "." in value or "," in value]
        if len(marks) > 1 and doubtful and conventions.decimal is None:
            self.refuse(doubtful[0], 'whose mark could be decimal or for thousands. Pass decimal="." or decimal=",".')
        plain = str.maketrans({"−": "-", " ": None, "'": None, "’": None, ".": None, ",": None} | {mark: "."})
        numbers = {value: float(value.translate(plain)) for value in self._present}
        if conventions.missing_values is None:
            self._refuse_sentinels(numbers)
        declared = [float(str(code)) for code in conventions.missing_values or () if _is_float(code)]
        series = self._series({value: number for value, number in numbers.items() if number not in declared})
        whole = series.notna().all() and all(re.fullmatch(r"-?\d+", value.translate(plain)) for value in numbers)
        return series.astype("int64" if whole else float)

    def _refuse_sentinels(self, numbers: dict[str, float]) -> None:
        counts = dict(zip(self._values, np.bincount(self._codes), strict=True))
        ordinary = np.array([number for number in numbers.values() if number not in _SENTINELS])
        least = ordinary.min(initial=0)
        for text, number in numbers.items():
            if number not in _SENTINELS and not number == least < 0:
                continue
            others = ordinary[ordinary != number]
            gap, spread = (np.abs(others - number).min(), np.ptp(others)) if len(others) else (1, 0)
            alone = number < 0 and others.min(initial=0) >= 0
            if number in _SENTINELS:
                suspect = gap > spread * (1 if number < 0 else 3) or alone
            elif number in _LESSER_SENTINELS:
                suspect = alone and (counts[text] > 1 or gap > spread / 4)
            else:
                suspect = alone and counts[text] > 2 and number % 1 == 0 and gap > spread and len(others) > 4
            if suspect:
                self.refuse(
                    text,
                    f"which looks like a code for a missing value. Pass missing_values=[{number:g}] if it is, "
                    "or missing_values=[] if it is a measurement.",
                )

    def _has_mixed_codes(self) -> bool:
        """Whether numbers stand among codes such as 1204-A, as a laboratory's batches do. One slip is not that."""
        numbers = max((set(values) for values in self._readable.values()), key=len)
        others = [value for value in self._present if value not in numbers]
        if not others or len(numbers) < len(others) or any(value[0] in "<>≤≥" for value in others):
            return False
        if all(map(str.isdigit, numbers)) and all(re.fullmatch(r"(?=.*\d)(?=.*[A-Za-z])[\w-]+", v) for v in others):
            return False  # plainly labels, which need no warning
        return bool(_NAMES_A_CODE.search(self.name))

    def _refuse_broken_numbers(self) -> None:
        numbers = max((set(values) for values in self._readable.values()), key=len)
        others = [value for value in self._present if value not in numbers]
        censored = [
            v for v in others if re.fullmatch(r"[<>≤≥]=? ?[-\d.,eE]+|n\.?d\.?|bdl|<? ?lo[dq]", v, re.IGNORECASE)
        ]
        keep = f"or keep the column as text with text=[{self.name!r}]."
        if numbers and len(censored) == len(others):
            self.refuse(
                others[0],
                "which is a detection limit and not a value. To model it as one, give the model the file itself and "
                f"pass censored=True, {keep}",
            )
        codes = all(map(str.isdigit, numbers)) and all(re.fullmatch(r"(?=.*\d)(?=.*[A-Za-z])[\w-]+", v) for v in others)
        counts = dict(zip(self._values, np.bincount(self._codes), strict=True))
        if not codes and sum(counts[v] for v in numbers) >= sum(counts[v] for v in others):
            self.refuse(others[0], f"among numbers. Correct it, name it in missing_values=, skip= its line, {keep}")
        odd = [v for v in others if re.fullmatch(r"\([\d.,]+\)|[\d.,]+-|-?[\d.,]+ ?%", v)]
        if len(odd) == len(others):
            self.refuse(odd[0], f"which is not a plain number. Save the column without its formatting, {keep}")

    def _merged_labels(self) -> pd.Series:
        """Labels that differ only in case or spacing all take their commonest spelling."""
        counts = dict(zip(self._values, np.bincount(self._codes), strict=True))
        spellings: dict[str, str] = {}
        meanings = {
            label: spellings.setdefault(label.casefold().replace(" ", ""), label)
            for label in sorted(self._labels, key=lambda label: (-counts[label], label))
        }
        if changed := [f"{label} as {meaning}" for label, meaning in meanings.items() if label != meaning]:
            apart = f"To keep them apart, pass text=[{self.name!r}]."
            self.remark = f"Column {self.name!r}: read {listing(changed, 4)}. {apart}"
        return self._series(meanings)


def _is_float(value: Any) -> bool:
    return bool(re.fullmatch(r"-?\d+\.?\d*(e[-+]?\d+)?", str(value)))
