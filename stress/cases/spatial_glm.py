"""Small simulated surveys that are ordinary but awkward. The simulator uses none of the package's code."""

import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import pystaneco as pse
from stress.harness import Case
from tests.spatial_glm.trawls import trawls

Change = Callable[[pd.DataFrame], pd.DataFrame]


def _case(
    name: str,
    family: str = "poisson",
    options: dict[str, Any] | None = None,
    change: Change = lambda table: table,
    truth: dict[str, Any] | None = None,
    cause: str | None = None,
    **simulated: Any,
) -> Case:
    """The mesh is the default one. The slope on depth must be recovered, unless there is a `cause`."""
    given = {"formula": "catch ~ depth", "coords": ("x", "y"), "trials": "hooks" if family == "binomial" else None}

    def build() -> pse.SpatialGLM:
        table = trawls(family, **{"rows": 40, "seed": zlib.crc32(name.encode())} | simulated)
        return pse.SpatialGLM(data=change(table), family=family, **given | (options or {}))

    slope = {"positive:depth" if family.startswith("delta") else "depth": simulated.get("slope", 0.5)}
    return Case(name, build, {} if cause else slope | (truth or {}), cause)


def _scaled(factor: float) -> Change:
    return lambda table: table.assign(catch=factor * table["catch"])


def _gaps(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(catch=table["catch"].where(table.index % 3 > 0))


def _empty_gear(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(catch=table["catch"] * (table["gear"] == "net"))


def _one_outlier(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(catch=table["catch"] + 15 * (table.index == 3))


def cases() -> list[Case]:
    field, yearly = {"matern_range": 6, "partial_sill": 0.49}, {"time": "year"}
    return [
        _case("ordinary", level=1.5, truth=field),
        _case("no-field", sd=0, level=1.5, truth={"partial_sill": (0, 0.05)}),
        _case("no-signal", slope=0),
        _case("strong-field", sd=2, level=2, truth={"partial_sill": 4}),
        _case("long-range", reach=60),
        _case("rare", level=-1.5),
        _case("large-counts", "negative_binomial", level=9, truth={"shape": 3}),
        _case("no-overdispersion", "negative_binomial", shape=1e6, level=2),
        _case("much-overdispersion", "negative_binomial", shape=0.3, level=3, truth={"shape": 0.3}),
        _case("few-rows", rows=10, level=1.5),
        _case("presences", "binomial", trials=1),
        _case("many-trials", "binomial", trials=200),
        _case("metres", change=lambda t: t.assign(x=1000 * t["x"] + 5e5, y=1000 * t["y"] + 6e6)),
        _case("missing-responses", change=_gaps),
        _case("catches", "tweedie", dispersion=2.0, truth={"power": 1.4, "dispersion": 2}),
        _case("catches-in-grams", "tweedie", change=_scaled(1e6), dispersion=2.0, truth={"power": 1.4}),
        _case("catches-with-no-zeros", "tweedie", level=4, dispersion=0.3),
        _case("tiny-amounts", "gamma", change=_scaled(1e-9), truth={"shape": 3}),
        _case("skewed-amounts", "lognormal", dispersion=2.0, truth={"dispersion": 2}),
        _case("shares", "beta", truth={"shape": 3}),
        _case("an-outlier", "student_t", change=_one_outlier),
        _case("large-units", "student_t", change=_scaled(1e6), truth={"depth": 5e5}),
        _case("two-parts", "delta_gamma", truth={"presence:depth": 0.25}),
        _case("two-parts-lognormal", "delta_lognormal", truth={"dispersion": 0.6}),
        _case("no-yearly-field", options=yearly, level=1.5, truth={"time_sill": (0, 0.05)}),
        _case("a-walk-that-stands-still", options=yearly | {"over_time": "random_walk", "spatial": False}, level=1.5),
        _case("idle-groups", options={"random": "boat"}, level=1.5, truth={"var(boat)": (0, 0.05)}),
        _case("straight-smooth", options={"formula": "catch ~ s(depth)"}, level=1.5),
        _case("areas", options={"graph": "voronoi"}, level=1.5),
        _case("mostly-islands", options={"graph": 0.8}, level=1.5),
        _case("an-empty-level", options={"formula": "catch ~ gear"}, change=_empty_gear, cause="separation"),
        _case("fractional-counts", change=_scaled(np.pi), cause="not a whole number"),
    ]
