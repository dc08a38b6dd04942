"""The time column, as years."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.codec import storable
from pystaneco.errors import InputError
from pystaneco.inputs.checks import complete_rows, numbers, positive
from pystaneco.inputs.time import read_dates

DAYS_A_YEAR = 365.25
_EPOCH, _YEAR = pd.Timestamp("2000-01-01"), pd.Timedelta(days=DAYS_A_YEAR)
_CODE = r"(19|20)\d\d([0-4]\d|5[0-3]|(0\d|1[0-2])[0-3]\d)(\.0)?"  # a year, then a month, a week, or a month and a day


@storable
@dataclass(frozen=True)
class Clock:
    name: str
    year_length: float | None
    """For times that are numbers, how many make a year; durations count as days. None for dates."""

    @classmethod
    def of(cls, table: pd.DataFrame, name: str, year_length: float | None) -> "Clock":
        column = table[name]
        if column.dtype.kind == "m" and year_length is None:
            return cls(name, DAYS_A_YEAR)
        if column.dtype.kind in "Mm" or pd.to_numeric(column.astype(object), errors="coerce").isna().any():
            if year_length is not None:
                raise InputError(f"year_length= is for times that are numbers, and {name!r} does not hold numbers.")
            return cls(name, None)
        if column.astype(str).str.fullmatch(_CODE).all():
            raise InputError(
                f"Column {name!r} holds codes like {column.iloc[0]}, which jump at New Year. Make them dates."
            )
        return cls(name, 1.0 if year_length is None else positive(year_length, "year_length"))

    @property
    def dated(self) -> bool:
        return self.year_length is None

    def read(self, table: pd.DataFrame) -> Array:
        """Each row's time in years. Dates with a time zone are read as the local clock showed them."""
        complete_rows(table, [self.name])
        if self.year_length is not None and table[self.name].dtype.kind == "m":
            return np.asarray(table[self.name] / _YEAR, dtype=float)
        if self.year_length is not None:
            return numbers(table, self.name) / self.year_length
        return np.asarray((read_dates(table, self.name).tz_localize(None) - _EPOCH) / _YEAR, dtype=float)

    def labels(self, years: Array) -> pd.Index:
        """The inverse of `read`, to the nearest day for dates."""
        if self.year_length is not None:
            return pd.Index(years * self.year_length, name=self.name)
        return (_EPOCH + pd.to_timedelta(np.rint(years * DAYS_A_YEAR), unit="D")).rename(self.name)
