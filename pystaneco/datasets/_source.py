"""What describes a data set, and a reader for the R files that most originals are."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd


@dataclass(frozen=True)
class Source:
    credit: str
    files: tuple[str, ...]
    """The tables' file names. Each becomes an attribute named after its stem."""
    originals: Mapping[str, str] = field(default_factory=dict)
    """The sha256 of each original, by "owner/repository/commit/path" on GitHub."""
    convert: Callable[[Path], Mapping[str, pd.DataFrame]] | None = None
    """Makes the tables, by stem, from a folder that holds the originals."""
    text_columns: tuple[str, ...] = ()


def read_rda(path: Path, **options: Any) -> Any:
    """The one object in an R data file."""
    import rdata

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding")  # spatial classes come raw
        (value,) = rdata.read_rda(path, **options).values()
    return value
