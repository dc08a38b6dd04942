"""The one-minute grid of the Cape Floristic Region, and where Protea punctata was found on it."""

from pathlib import Path

import pandas as pd

from pystaneco.datasets._source import Source, read_rda

_FOLDER = "ghislainv/hSDM/7b46d6cfbd9ce2a302e927ebc51c74787864053a/data"


def _convert(folder: Path) -> dict[str, pd.DataFrame]:
    cells, sites = (read_rda(folder / file).reset_index(drop=True) for file in ("cfr.env.rda", "punc10.rda"))
    west, north = cells["lon"].min(), cells["lat"].max()

    def minutes(table: pd.DataFrame) -> pd.DataFrame:
        degrees = pd.DataFrame({"col": table["lon"] - west, "row": north - table["lat"]})
        return (60 * degrees).round().astype(int) + 1

    cells.insert(0, "cell", cells.index + 1)
    cells = cells.join(minutes(cells))
    return {"cells": cells, "sites": sites.assign(cell=minutes(sites).merge(cells, how="left")["cell"])}


SOURCE = Source(
    credit="Protea Atlas Project and C. Merow; R package hSDM, GPL-3",
    files=("cells.csv.gz", "sites.csv"),
    originals={
        f"{_FOLDER}/cfr.env.rda": "79b64e2b524232005cce9d57dd34ffbeb7d297bd6dbd8d623238d63343bdc1ed",
        f"{_FOLDER}/punc10.rda": "e3832e828c52ce09e2d9798f75bb01b2399a0f617754bf07e6d780983b4c7530",
    },
    convert=_convert,
)
