"""Tables, from memory or from a file."""

import os
from typing import TypeAlias

import pandas as pd

from pystaneco.errors import InputError
from pystaneco.inputs.checks import listing
from pystaneco.resources import PathLike

TableLike: TypeAlias = pd.DataFrame | PathLike


def read_table(path: PathLike) -> pd.DataFrame:
    return pd.read_csv(path)


def as_table(data: TableLike, what: str = "data") -> pd.DataFrame:
    """A private copy of a DataFrame or GeoDataFrame, or the table in a file."""
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    if not isinstance(data, pd.DataFrame):
        raise InputError(f"{what} must be a DataFrame or a file's path, not {type(data).__name__}.")
    if len(data) == 0:
        raise InputError(f"{what} has no rows.")
    if data.columns.has_duplicates:
        raise InputError(f"{what} has more than one column named {listing(data.columns[data.columns.duplicated()])}.")
    return data.copy()
