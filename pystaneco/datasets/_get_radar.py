"""Twelve radar images of rain near Sydney, ten minutes apart, on 3 November 2000."""

from pathlib import Path

import numpy as np
import pandas as pd

from pystaneco.datasets._source import Source, read_rda


def _convert(folder: Path) -> dict[str, pd.DataFrame]:
    radar = read_rda(folder / "radar_STIDF.rda")
    s2, s1 = np.asarray(radar.sp.coords).T
    times = pd.to_datetime(radar.endTime, unit="s")
    frames = pd.DataFrame(
        {
            "frame": pd.factorize(times, sort=True)[0] + 1,
            "time_utc": times.strftime("%Y-%m-%dT%H:%M"),
            "s1": s1,
            "s2": s2,
            "dbz": radar.data["z"].to_numpy(int),
        }
    )
    return {"frames": frames.sort_values(["frame", "s2", "s1"], ignore_index=True)}


SOURCE = Source(
    credit="Sydney 2000 Forecast Demonstration Project; R package STRbook, GPL",
    files=("frames.csv",),
    originals={
        "andrewzm/STRbook/25d6ac6ffe7612a68b3c13ffa2106a3fccf804f6/data/radar_STIDF.rda": (
            "fec0c51f2cd5394c83b1a00b53fd15c1d62eb47ebc65a84c8b3c57f8b70a369c"
        )
    },
    convert=_convert,
)
