"""Match labels by what they say, however each table stores them."""

import datetime
import re
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array


def label_codes(values: Any, levels: Iterable[Any]) -> Array:
    """The position of each value among `levels`, or -1 if it is missing or not one of them.

    The number 1 is also 1.0 and the text "1", and a date is also its ISO text. Two texts match only if they are
    equal, and a value that could be either of two levels is neither.
    """
    levels = list(levels)
    exact = {level: position for position, level in reversed(list(enumerate(levels)))}
    codes, distinct = pd.factorize(pd.Series(values).astype(object))
    found = [exact.get(value, -1) for value in distinct]
    if -1 in found:
        meanings = [_meaning(level) for level in levels]
        counts = Counter(meanings)
        loose = {meaning: position for position, meaning in enumerate(meanings) if counts[meaning] == 1}
        for place, value in enumerate(distinct):
            position = loose.get(_meaning(value), -1) if found[place] < 0 else -1
            if position >= 0 and not (isinstance(value, str) and isinstance(levels[position], str)):
                found[place] = position
    return np.array([*found, -1], dtype=int)[codes]


def _meaning(value: Any) -> Any:
    if isinstance(value, str):
        text = value.strip()
        if re.fullmatch(r"[-+]?\d+(\.\d*)?", text):
            return Decimal(text)
        if re.fullmatch(r"\d{4}-\d\d-\d\d([T ][\d:.+Z-]+)?", text):
            return pd.to_datetime(text, errors="coerce")
        return {"true": 1, "false": 0}.get(text.lower(), value)
    if isinstance(value, datetime.date | np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value)):
        # A fraction that was once held in single precision is still the fraction that was typed.
        single = value % 1 and abs(float(value)) < 1e30 and np.float32(value) == float(value)
        return Decimal(str(np.float32(value) if single else value))
    return value
