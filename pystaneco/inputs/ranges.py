"""Whether new rows lie far outside the covariates that a model was fitted to."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import pandas as pd

from pystaneco.errors import warn
from pystaneco.inputs.checks import listing

_FAR = 1.0
"""How far beyond either end a value may lie, as a multiple of the fitted range."""
_LOG = re.compile(r"\blog(?:2|10)?\(\s*`?([^()`]+?)`?\s*\)")
_CHECKED = ContextVar("ranges_checked", default=False)


@contextmanager
def checking_ranges() -> Iterator[None]:
    """Warn of far rows while a user's own call runs. A fold's held-out rows, for one, need no warning."""
    token = _CHECKED.set(True)
    try:
        yield
    finally:
        _CHECKED.reset(token)


class FittedRanges:
    """The least and greatest value of each numeric covariate. One that the formula logs is judged on that scale."""

    def __init__(self, table: pd.DataFrame, columns: Iterable[str], expressions: Iterable[str]) -> None:
        values = {name: table[name].to_numpy(float) for name in columns}
        self._limits = {name: (each.min(), each.max()) for name, each in values.items() if len(np.unique(each)) > 1}
        text = " ".join(expressions)
        self._logged = {name for name in _LOG.findall(text) if name in self._limits and self._limits[name][0] > 0}
        rest = _LOG.sub("", text)
        self._also_raw = {name for name in self._logged if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", rest)}

    def warn_if_far(self, table: pd.DataFrame) -> None:
        for name, (low, high) in self._limits.items() if _CHECKED.get() else ():
            values = table[name].to_numpy(float)
            least, most = low - _FAR * (high - low), high + _FAR * (high - low)
            if name in self._logged:
                least = low * (low / high) ** _FAR
                most = most if name in self._also_raw else high * (high / low) ** _FAR
            if (far := (values < least) | (values > most)).any():
                warn(
                    f"Column {name!r} is far outside its fitted range, {low:.6g} to {high:.6g}, in {far.sum():,} of "
                    f"{len(far):,} rows ({listing(np.unique(values[far]).round(6), 3)}). The result there is an "
                    "extrapolation. Check the column's units, and make any missing-value code missing."
                )
