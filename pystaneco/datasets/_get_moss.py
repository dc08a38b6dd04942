"""Heavy metals in moss beside a mine's haul road at Cape Krusenstern, Alaska."""

from pathlib import Path

import numpy as np
import pandas as pd

from pystaneco.datasets._source import Source, read_rda

_FOLDER = "jayverhoef/ZVHdata/425931c72c384c575345a10362904c5b76f3f445/data"


def _points(path: Path) -> pd.DataFrame:
    table = read_rda(path).reset_index(drop=True)
    x, y = np.array(table.pop("geometry").tolist()).T
    return table.assign(x=x, y=y)


def _convert(folder: Path) -> dict[str, pd.DataFrame]:
    grid = _points(folder / "MOSSpreds.rda")
    return {"samples": _points(folder / "MOSSobs.rda"), "grid": grid.astype({"strat": int})}


SOURCE = Source(
    credit="P. Neitlich and L. Hasselbach, US National Park Service; R package ZVHdata, GPL-2",
    files=("samples.csv", "grid.csv"),
    originals={
        f"{_FOLDER}/MOSSobs.rda": "7eed6972d1b70edd23c7e9cdce1b891a052d27217759c6b607f84b52f15d7732",
        f"{_FOLDER}/MOSSpreds.rda": "499710f0e55fbd085a5f8c7cfd1b070f67f7d0fa01aa2f13b3354f6a345c28ce",
    },
    convert=_convert,
    text_columns=("sample",),
)
