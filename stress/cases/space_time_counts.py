"""Small simulated grids of reports that are ordinary but awkward. The simulator uses none of the package's code."""

import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pystaneco as pse
from stress.harness import Case

SLOPES = {"a": 0.4, "b": -0.3}
ONE = {"formula": "a ~ index", "dependence": None}
BOTH = {"formula": "a + b ~ index", "dependence": "shared"}


def reports(
    name: str,
    shape: tuple[int, int, int] = (3, 3, 10),
    mean: float = 4,
    sd: float = 0.6,
    zeros: float = 0.2,
    signal: float = 1,
    tilt: float = 1,
    common: float = 0,
    area_sd: float = 0.2,
) -> pd.DataFrame:
    """Two kinds, whose log rates tilt to the east and follow a yearly index with `SLOPES` times `signal`."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    east, north, year = np.indices(shape).reshape(3, -1)
    index, area = rng.normal(size=shape[2])[year], rng.lognormal(0, area_sd, shape[:2])[east, north]
    log_rate = signal * np.outer(list(SLOPES.values()), index) + tilt * (east / (shape[0] - 1) - 0.5)
    own = rng.poisson(mean * area * np.exp(rng.normal(log_rate, sd))) * (rng.random(log_rate.shape) > zeros)
    a, b = own + rng.poisson(common * area * rng.lognormal(0, sd, len(area)))
    columns = {"x": 1.0 * east, "y": 1.0 * north, "year": 2000 + year, "index": index, "area": area, "a": a, "b": b}
    return pd.DataFrame(columns)


def _case(
    name: str,
    options: dict[str, Any] | None = None,
    change: Callable[[pd.DataFrame], pd.DataFrame] = lambda table: table,
    truth: dict[str, Any] | None = None,
    cause: str | None = None,
    unit: float = 1,
    **simulated: Any,
) -> Case:
    table = change(reports(name, **simulated)).assign(index=lambda rows: rows["index"] * unit)
    options = {**ONE, "coords": ("x", "y"), "time": "year", "exposure": "area", "knots": 3} | (options or {})
    expected = {"count(a):index": simulated.get("signal", 1) * SLOPES["a"] / unit}
    expected["variance(a)"] = simulated.get("sd", 0.6) ** 2 or (0, 0.05)
    return Case(name, partial(pse.SpaceTimeCounts, data=table, **options), {} if cause else truth or expected, cause)


def cases() -> list[Case]:
    bare, regimes = {"zero": None}, {"formula": "a ~ regimes(index, count=2)"}
    return [
        _case("ordinary"),
        _case("no-noise", sd=0),
        _case("no-signal", signal=0, tilt=0),
        _case("much-noise", sd=1.7),
        _case("steep-surface", tilt=7),
        _case("rare", mean=0.2, shape=(4, 4, 10)),
        _case("mostly-structural", zeros=0.8),
        _case("no-zeros", zeros=0, mean=100),
        _case("no-zero-part", bare, zeros=0),
        _case("thousands", mean=5e3),
        _case("millions", mean=5e6),
        _case("billions", bare, mean=5e9, zeros=0),
        _case("four-boxes", shape=(2, 2, 12)),
        _case("two-periods", shape=(5, 5, 2)),
        _case("one-period", {"formula": "a ~ 1"}, truth={"variance(a)": 0.36}, shape=(7, 7, 1)),
        _case("narrow-strip", shape=(12, 2, 4)),
        _case("a-knot-for-each-box", {"knots": 9}),
        _case("missing-cells", change=lambda t: t[t.index % 7 > 2]),
        _case("missing-counts", change=lambda t: t.assign(a=t["a"].where((t["year"] != 2003) & (t.index >= 10)))),
        _case("utm-metres", change=lambda t: t.assign(x=5e5 + 5e4 * t["x"], y=4e6 + 5e4 * t["y"])),
        _case("degrees", {"lonlat": True}, lambda t: t.assign(x=t["x"] - 95, y=t["y"] + 60)),
        _case("dates", change=lambda t: t.assign(year=pd.to_datetime(t["year"].astype(str)))),
        _case("huge-units", unit=1e9),
        _case("tiny-units", change=lambda t: t.assign(area=t["area"] * 1e-12), unit=1e-9),
        _case("uneven-areas", area_sd=2),
        _case("idle-regimes", regimes, truth={f"variance(a):regimes(index)[{r}]": 0.36 for r in (1, 2)}),
        _case("straight-smooth", {"formula": "a ~ s(index, knots=3)"}),
        _case("shared", BOTH, mean=2, common=0.7, shape=(3, 2, 10)),
        _case("nothing-shared", BOTH, mean=2, shape=(3, 2, 10)),
        _case("shared-zeros", BOTH | {"shared_zero": True}, mean=1.5, common=0.4, shape=(3, 2, 10)),
        _case("idle-box-effect", {"zero": "~ (1|x:y)", "zero_noise": False}),
        _case("many-idle-box-effects", {"zero": "~ (1|x:y)", "zero_noise": False}, shape=(10, 10, 3)),
        _case("negative-binomial", {"family": "negative_binomial"}, truth={"count(a):index": SLOPES["a"]}),
        _case("boxes-on-a-line", shape=(8, 1, 8), cause="not on one line"),
        _case("exponentiated-area", bare, lambda t: t.assign(area=np.exp(60 * t["area"])), cause="orders of magnitude"),
    ]
