"""Reading each format: ten times the rows should take about ten times as long. The data are simulated."""

import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import xarray as xr

import pystaneco as pse
from benchmarks.harness import experiment


def _write(path: Path, rows: int) -> Path:
    axes = {"y": np.arange(rows // 200, dtype=float), "x": np.arange(200.0)}
    raster = xr.DataArray(np.random.default_rng(1).normal(size=(rows // 200, 200)), axes, name="z")
    table = raster.to_dataframe().reset_index()
    if path.suffix == ".tif":
        import rioxarray  # noqa: F401 (it adds `rio`)

        raster.rio.write_crs(32631).rio.to_raster(path)
    elif path.suffix == ".nc":
        raster.to_netcdf(path, engine="h5netcdf")
    elif path.suffix == ".gpkg":
        geopandas.GeoDataFrame(table, geometry=geopandas.points_from_xy(table["x"], table["y"]), crs=32631).to_file(
            path
        )
    else:
        getattr(table, f"to_{path.suffix[1:]}")(path, index=False)
    return path


def _reading(suffix: str) -> Callable[[str], Any]:
    folder = tempfile.TemporaryDirectory()
    paths = [_write(Path(folder.name) / f"{rows}.{suffix}", rows) for rows in (400, 20_000, 200_000)]

    def work(_: str) -> dict[str, float]:
        with folder:
            seconds = []
            for path in paths:  # the first only loads the libraries
                started = time.perf_counter()
                pse.read_table(path)
                seconds.append(time.perf_counter() - started)
        return {"seconds for 200,000 rows": seconds[2], "times those for 20,000": seconds[2] / seconds[1]}

    return work


for kind in ("csv", "parquet", "gpkg", "nc", "tif"):
    experiment(f"read-{kind}")(partial(_reading, kind))
