"""Dates as people write them. The order of day and month is never guessed."""

import re
from collections.abc import Callable
from typing import NoReturn

import pandas as pd

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"(?:(?:T|,? )\d{1,2}:\d\d.*)?"
_YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?"
_YEAR_LAST = r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)"
_NAMED = (
    rf"(?:[a-z]+, )?(?:\d\d?(?:st|nd|rd|th|\.)?[- /]?{_MONTH}|{_MONTH} \d\d?(?:st|nd|rd|th)?),?[- /]?(?:\d{{4}}|\d\d)"
)
DATE = re.compile(rf"(?:{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED}){_TIME}", re.IGNORECASE)

Refuse = Callable[[str, str], NoReturn]


def parse_dates(values: list[str], dayfirst: bool | None, date_format: str | None, refuse: Refuse) -> pd.DatetimeIndex:
    """The dates for a column's distinct values. Times with an offset are given in UTC."""
    if date_format == "excel":
        days = pd.to_numeric(pd.Index(values), errors="coerce")
        dates = pd.to_datetime(days, unit="D", origin="1899-12-30", utc=True).round("s")
    elif date_format or all(re.fullmatch(r"(1[89]|20)\d{6}", value) for value in values):
        dates = pd.to_datetime(values, format=date_format or "%Y%m%d", errors="coerce", utc=True)
    else:
        unambiguous = _spell_out(values, dayfirst, refuse)
        dates = pd.to_datetime(unambiguous, format="ISO8601", errors="coerce", utc=True)
        if dates.hasnans:
            dates = pd.to_datetime(unambiguous, format="mixed", errors="coerce", utc=True)
            dates = dates.where([not _impossible_month(text) for text in unambiguous])
    if dates.hasnans:
        wrong = values[dates.isna().argmax()]
        if date_format and date_format != "excel":
            refuse(wrong, f"which is not a valid date, or does not match the format {date_format!r}.")
        refuse(wrong, "which is not a valid date.")
    return dates.tz_convert(None).as_unit("us")


def has_layout(values: list[str], layout: str) -> bool:
    """Whether any of some written dates is in this layout."""
    return layout != "excel" and bool(pd.to_datetime(values, format=layout, errors="coerce", utc=True).notna().any())


def _likely_layout(values: list[str], example: str) -> str:
    """A layout with a two-digit year that reads the most of the values. The day comes first where either could."""
    date, time = re.fullmatch(r"(.*?)((?:T|,? )\d{1,2}:\d\d.*)?", example).groups("")  # type: ignore[union-attr]
    half_day = re.search(r"[AP]M", time, re.IGNORECASE)
    clock = iter(["%I" if half_day else "%H", "%M", "%S", "%f"])
    time = re.sub(r"(?i)[AP]M", "%p", re.sub(r"\d+", lambda _: next(clock, ""), time))
    layouts = []
    for month in ("%b", "%B"):
        for order in (
            (["%d", "%y"],) if re.search(_MONTH, date, re.IGNORECASE) else (["%d", "%m", "%y"], ["%m", "%d", "%y"])
        ):
            named = re.sub(
                _MONTH.removesuffix(r"\.?"), month, re.sub(r"^[A-Za-z]+(?=, )", "%a", date), flags=re.IGNORECASE
            )
            pieces = re.split(r"\d+", named)
            layouts.append("".join(piece + code for piece, code in zip(pieces, [*order, ""], strict=False)) + time)
    return max(layouts, key=lambda layout: pd.to_datetime(values, format=layout, errors="coerce").notna().sum())


def _impossible_month(text: str) -> bool:
    """pandas rescues 2010-13-01 as 13 January. A month over 12 is a mistake."""
    match = re.match(r"\d{4}[-/.](\d\d?)", text)
    return bool(match and int(match[1]) > 12)


def _spell_out(values: list[str], dayfirst: bool | None, refuse: Refuse) -> list[str]:
    """The values, with those that put the year last rewritten to put it first."""
    for value in values:
        if value.replace(".", "", 1).isdigit():
            refuse(value, 'which may be a serial date. Pass date_format="excel" if it is, or list the column in text=.')
        if not DATE.fullmatch(value):
            refuse(value, "among dates. Correct it, or name it in missing_values=.")
        if not re.search(r"\d{4}", value.partition(":")[0]):
            refuse(
                value,
                f'whose year has two digits. Give its layout, as in date_format="{_likely_layout(values, value)}".',
            )
    numeric = {value: match for value in values if (match := re.match(_YEAR_LAST, value))}
    if numeric and dayfirst is None:
        dayfirst = _find_order(numeric, refuse)
    day, month = (1, 3) if dayfirst else (3, 1)
    return [
        f"{match[4]}-{match[month]:0>2}-{match[day]:0>2}{value[match.end() :]}"
        if (match := numeric.get(value))
        else value
        for value in values
    ]


def _find_order(dates: dict[str, re.Match[str]], refuse: Refuse) -> bool:
    day_first = [value for value, match in dates.items() if int(match[1]) > 12]
    month_first = [value for value, match in dates.items() if int(match[3]) > 12]
    if day_first and month_first:
        refuse(month_first[0], f"with the month first, but also {day_first[0]!r}, with the day first.")
    if not day_first and not month_first:
        for value, match in dates.items():
            if int(match[1]) != int(match[3]):
                refuse(value, "which could have the day or the month first. Pass dayfirst=True or dayfirst=False.")
    return bool(day_first)
