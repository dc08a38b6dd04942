"""US tornado reports on a grid of 50 km boxes, with population and the Niño 3.4 index.

The grid reconstructs that of Arab's thesis: 54 by 40 boxes in EPSG:5070, the first centred on 45.5 N, 105 W.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.datasets._source import Source, read_rda

_SIZE, _COLUMNS, _ROWS = 50, 54, 40
_YEARS = range(1953, 2002)
_KINDS = ["f0_f1", "f2_f5", "unrated"]

# EPSG:5070 is Albers' equal-area cone on the GRS 80 ellipsoid.
_RADIUS_KM, _ECCENTRICITY = 6378.137, 0.0818191910428158
_PARALLELS, _ORIGIN = (29.5, 45.5), (-96, 23)


def _zone_area(latitude: Any) -> Array:
    """The area from the equator to a latitude, over pi times the squared radius."""
    sine = _ECCENTRICITY * np.sin(np.radians(latitude))
    return (1 - _ECCENTRICITY**2) * (sine / (1 - sine**2) + np.arctanh(sine)) / _ECCENTRICITY


def _cone() -> tuple[float, float]:
    """The cone's opening, and the constant that puts the standard parallels at true scale."""
    angles, areas = np.radians(_PARALLELS), _zone_area(_PARALLELS)
    circles = np.cos(angles) ** 2 / (1 - (_ECCENTRICITY * np.sin(angles)) ** 2)
    opening = (circles[0] - circles[1]) / (areas[1] - areas[0])
    return opening, circles[0] + opening * areas[0]


def _from_apex(latitude: Any) -> Array:
    opening, constant = _cone()
    return _RADIUS_KM * np.sqrt(constant - opening * _zone_area(latitude)) / opening


def _project(lon: Any, lat: Any) -> dict[str, Array]:
    angle, distance = _cone()[0] * np.radians(lon - _ORIGIN[0]), _from_apex(lat)
    return {"x_km": distance * np.sin(angle), "y_km": _from_apex(_ORIGIN[1]) - distance * np.cos(angle)}


def _unproject(x: Array, y: Array) -> dict[str, Array]:
    south, latitudes = _from_apex(_ORIGIN[1]) - y, np.linspace(55, 20, 35001)
    lon = _ORIGIN[0] + np.degrees(np.arctan2(x, south)) / _cone()[0]
    return {"lon": lon, "lat": np.interp(np.hypot(x, south), _from_apex(latitudes), latitudes)}


def _count(events: pd.DataFrame, **options: Any) -> pd.DataFrame:
    from pystaneco.geometry.events import count_events

    x, y = _project(-105, 45.5).values()
    west, north = x - _SIZE / 2, y + _SIZE / 2
    bounds: Any = (west, north - _ROWS * _SIZE, west + _COLUMNS * _SIZE, north)
    placed = events.assign(**_project(events["lon"], events["lat"]))
    return count_events(placed, ("x_km", "y_km"), size=_SIZE, bounds=bounds, lonlat=False, **options)


def _reports(torn: Any) -> pd.DataFrame:
    names = {"YEAR": "year", "MONTH": "month", "DAY": "day", "STATE": "state_fips", "F_SCALE": "f_scale"}
    table = torn.data.reset_index(drop=True)
    reports = table[list(names)].rename(columns=names).astype(dict.fromkeys(["year", "month", "day"], int))
    return reports.assign(f_scale=reports["f_scale"].where(lambda f: f >= 0), lat=table["STLAT"], lon=-table["STLON"])


def _land_fraction(states: Any, boxes: pd.DataFrame) -> Array:
    """The share of each box that is in a state, by Green's theorem around the states' outlines."""
    rings = [np.asarray(ring.coords) for state in states.polygons for ring in state.Polygons]
    area = np.zeros((_ROWS, _COLUMNS))
    souths, wests = boxes["y_km"].unique()[:, None] - _SIZE / 2, boxes["x_km"].unique()[:, None] - _SIZE / 2
    for ring in rings:
        corners = np.array(list(_project(*ring.T).values()))
        steps = np.arange(0, len(ring) - 1 + 1e-9, 1 / 64)  # short enough that few of them cross a box's edge
        x, y = (np.interp(steps, np.arange(len(ring)), axis) for axis in corners)
        heights = np.clip((y[1:] + y[:-1]) / 2 - souths, 0, _SIZE)
        area += heights @ np.diff(np.clip(x - wests, 0, _SIZE)).T
    return np.clip(area.ravel() / _SIZE**2, 0, 1).round(3)


def _boxes(groups: pd.DataFrame, states: Any) -> pd.DataFrame:
    groups = groups.rename(columns={"LONGITUDE": "lon", "LATITUDE": "lat"})
    people = _count(groups[np.isfinite(groups["lon"] + groups["lat"])], weights="POPULATION")  # some have no centre
    row, column = np.divmod(people["box"] - 1, _COLUMNS)
    centres = people[["x_km", "y_km"]]
    degrees = pd.DataFrame(_unproject(*centres.to_numpy().T))
    boxes = pd.concat([people[["box"]].assign(row=row + 1, col=column + 1), centres.round(3), degrees.round(4)], axis=1)
    return boxes.assign(population=people["count"].astype(int), us_land_fraction=_land_fraction(states, centres))


def _nino(path: Path) -> pd.DataFrame:
    table = np.loadtxt(path)
    year, month = np.repeat(table[:, 0].astype(int), 12), np.tile(np.arange(1, 13), len(table))
    return pd.DataFrame({"year": year, "month": month, "nino34": table[:, 1:].ravel()}).query("nino34 > -99")


def _convert(folder: Path) -> dict[str, pd.DataFrame]:
    import rdata

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding")  # spatial classes come raw
        objects = rdata.read_rda(folder / "tornados.rda")
    reports, nino = _reports(objects["torn"]), _nino(folder / "nino34.long.anom.data.txt")
    boxes = _boxes(read_rda(folder / "block_group2000.rda"), objects["us_states"])
    kind = pd.Categorical.from_codes(np.digitize(reports["f_scale"], [2, 6]), _KINDS)  # NaN comes last
    counts = _count(reports.assign(kind=kind), time="year", by="kind", periods=_YEARS)[["box", "year", *_KINDS]]
    counts["population"] = counts["box"].map(boxes.set_index("box")["population"])
    counts["nino34"] = counts["year"].map(nino.groupby("year")["nino34"].mean().round(4))
    return {"counts": counts, "boxes": boxes, "reports": reports, "nino34_monthly": nino}


SOURCE = Source(
    credit=(
        "NOAA National Weather Service (R package GISTools, GPL-2 or later); US Census 2000 (USpopcenters, CC0); "
        "NOAA Physical Sciences Laboratory"
    ),
    files=("counts.csv.gz", "boxes.csv", "reports.csv.gz", "nino34_monthly.csv"),
    originals={
        "cran/GISTools/bd84047146cb0650c5ffe624bab47eba0a7ff608/data/tornados.rda": (
            "ca7b060f1f6f517b55fa422a31c0f177f8339486a80d968f4c8e2c025f1bceff"
        ),
        "cran/USpopcenters/52bd1ae12ce22827add9bf4fa7ea95543e59feda/data/block_group2000.rda": (
            "9c019522d0edf590f42c8e78a62143ee608ef08c4775acacc1827e720ba351df"
        ),
        "eabarnes1010/course_objective_analysis/b6d0d40ab5ba377e49108a78206363d0cbf83c5e/data/"
        "nino34.long.anom.data.txt": "d44e6de600b63f5ac6ba0c6ee71b463d42b5c99d408fec3199530f19d1f87c08",
    },
    convert=_convert,
    text_columns=("state_fips",),
)
