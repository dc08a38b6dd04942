"""What a study returns, and the published figures that it is set beside."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import pandas as pd

from pystaneco.resources import DATA


@dataclass
class Study:
    title: str
    kind: Literal["same data", "reconstructed data", "simulated at the published values", "other real data"]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    fits: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        parts = [f"{self.title}\nKind: {self.kind}"]
        for title, table in self.tables.items():
            parts.append(f"{title}\n{table.to_string(float_format='{:.6g}'.format, na_rep='')}")
        return "\n\n".join(parts + [textwrap.fill(note, 100) for note in self.notes])


def published(name: str) -> pd.DataFrame:
    """The table `data/published/NAME.csv`, indexed by its first column. Its `#` lines give the source."""
    return pd.read_csv(DATA / "published" / f"{name}.csv", comment="#", index_col=0)


def beside(theirs: pd.Series, ours: pd.Series | Mapping[str, float]) -> pd.DataFrame:
    """Each published figure, ours, and the difference."""
    table = pd.DataFrame({"published": theirs, "ours": pd.Series(ours)[theirs.index]})
    return table.assign(difference=table["ours"] - table["published"]).rename_axis(None)
