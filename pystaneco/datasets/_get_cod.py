"""Pacific cod in the trawl survey of Queen Charlotte Sound, and the survey's grid."""

from pathlib import Path

import pandas as pd

from pystaneco.datasets._source import Source, read_rda

_FOLDER = "pbs-assess/sdmTMB/d80470a2311333d3c77a284bb3eccd7c1530ac23/data"


def _convert(folder: Path) -> dict[str, pd.DataFrame]:
    tows = read_rda(folder / "pcod.rda")[["year", "X", "Y", "depth", "density", "present", "lat", "lon"]]
    return {"tows": tows, "grid": read_rda(folder / "qcs_grid.rda")[["X", "Y", "depth"]]}


SOURCE = Source(
    credit="Queen Charlotte Sound trawl survey; R package sdmTMB, GPL-3",
    files=("tows.csv", "grid.csv"),
    originals={
        f"{_FOLDER}/pcod.rda": "b38b59dafb75b10c5008d01f8dcf9aace4002edf3a5e1f4699f760a63d75ec6c",
        f"{_FOLDER}/qcs_grid.rda": "a158d1d3241cfca62b8652c90177ba2789316e812460cf9004f437406ff10a54",
    },
    convert=_convert,
)
