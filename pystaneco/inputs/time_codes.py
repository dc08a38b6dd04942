"""Times that are written as numbers, such as 20210331, and so jump at the end of each month, year or hour."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from pystaneco.arrays import Array

_CONVERT = 'pandas.to_datetime(table[{name!r}].astype(int).astype(str){more}, format="{layout}")'


def _by_layout(layout: str, digits: int, unit: str) -> Callable[[Array], Array | None]:
    def positions(values: Array) -> Array | None:
        text = pd.Index(values).astype(str).str.zfill(digits if layout[1] in "yH" else 0)
        if (text.str.len() != digits).any():
            return None
        dates = pd.to_datetime(text, format=layout, errors="coerce")
        if dates.hasnans or not ((dates.year >= 1800) & (dates.year < 2200)).all():
            return None
        return dates.to_numpy().astype(f"datetime64[{unit}]").astype(np.int64)

    return positions


def _parts_of_years(base: int, most: int) -> Callable[[Array], Array | None]:
    def positions(values: Array) -> Array | None:
        year, part = np.divmod(values, base)
        valid = (year >= 1800) & (year < 2200) & (part >= 1) & (part <= most + (most == 52))
        return year * max(most, part.max()) + part if valid.all() else None

    return positions


_CODES: list[tuple[Callable[[Array], Array | None], str]] = [
    *(
        (_by_layout(layout, digits, unit), _CONVERT.format(name="NAME", more=more, layout=layout))
        for layout, digits, unit, more in [
            ("%Y%m%d", 8, "D", ""),
            ("%Y%m", 6, "M", ""),
            ("%Y%j", 7, "D", ""),
            ("%Y%m%d%H", 10, "h", ""),
            ("%Y%m%d%H%M", 12, "m", ""),
            ("%Y%m%d%H%M%S", 14, "s", ""),
        ]
    ),
    (_parts_of_years(100, 52), 'pandas.to_datetime(table[\'NAME\'].astype(int).astype(str) + "1", format="%G%V%u")'),
    (_parts_of_years(10, 4), "table['NAME'] // 10 + (table['NAME'] % 10 - 1) / 4"),
]
_SHORT_CODES = [
    (_by_layout(layout, digits, unit), _CONVERT.format(name="NAME", more=f".str.zfill({digits})", layout=layout))
    for layout, digits, unit in [("%y%m%d", 6, "D"), ("%H%M", 4, "m")]
]
"""Ordinary numbers can look like these, so they count only if they leave almost no gaps."""


def advice_on_codes(name: str, distinct: Array) -> str | None:
    """What to do, if some sorted times have fewer gaps when they are read as dates than as numbers."""
    if np.any(distinct % 1) or distinct[0] < 0 or distinct[-1] > 1e14:
        return None
    values = distinct.astype(np.int64)
    readings = []
    for code in [*_CODES, *_SHORT_CODES]:
        read, conversion = code
        if (positions := read(values)) is None or np.any(np.diff(positions) <= 0):
            continue
        steps = _steps(positions)
        if steps < _steps(values) and (code in _CODES or (len(values) > 6 and steps < 1.2 * len(values))):
            readings.append((steps, conversion))
    if not readings:
        return None
    _, conversion = min(readings, key=lambda reading: reading[0])
    return (
        f"Column {name!r} holds codes such as {values[-1]}, which jump between one period and the next. As "
        f"numbers they would leave false gaps. Turn them into dates: {conversion.replace('NAME', name)}."
    )


def _steps(positions: Array) -> int:
    return int(np.ptp(positions) // np.gcd.reduce(np.diff(positions)))
