"""SpatialLinear on small simulated surveys: value = 2 + 0.5 depth + field + plot effect + noise."""

import zlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pystaneco as pse
from stress.harness import Case
from tests.spatial_linear.survey import AREAL_TRUTH, below_limits, dense_covariance, lattice

Change = Callable[[pd.DataFrame], pd.DataFrame]
USUAL = {"partial_sill": 1.0, "range": 20.0, "nugget": 0.25}
SMALL = (0, 0.15)
"""A variance of zero is found if the interval reaches this far down, in a survey whose total is about 1."""


def _survey(name: str, rows: int, values: dict[str, float], kind: str | None, places: Change) -> pd.DataFrame:
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    table = pd.DataFrame(rng.uniform(0, 100, (rows, 2)), columns=["x", "y"])
    table = places(table.assign(depth=rng.normal(0, 1, rows), plot=np.arange(rows) % 8, year=1))
    sizes, axes = np.linalg.eigh(dense_covariance(table, values, kind))
    errors = axes * np.sqrt(np.maximum(sizes, 0)) @ axes.T @ rng.standard_normal(rows)
    return table.assign(value=2 + 0.5 * table["depth"] + errors)


def _case(
    name: str,
    values: dict[str, float] | None = None,
    truth: dict[str, Any] | None = None,
    rows: int = 40,
    places: Change = pd.DataFrame.copy,
    then: Change = pd.DataFrame.copy,
    cause: str | None = None,
    formula: str = "value ~ depth",
    **options: Any,
) -> Case:
    """`places` changes the table before the response is drawn, and `then` after. None drops a label from `truth`."""
    kind = options.get("covariance", "exponential")
    values = (USUAL if kind else {"nugget": 0.25}) | (values or {})
    table = then(_survey(name, rows, values, kind, places))
    known = {label: at for label, at in ({"depth": 0.5} | values | (truth or {})).items() if at is not None}
    build = partial(pse.SpatialLinear, formula, table, coords=("x", "y"), **options)
    return Case(name, build, {} if cause else known, cause)


def _in_units(name: str, unit: float) -> Case:
    truth = {"depth": 0.5 * unit, "partial_sill": unit**2, "nugget": 0.25 * unit**2}
    return _case(name, truth=truth, then=lambda t: t.assign(value=t["value"] * unit))


def _areal(name: str, kind: str, values: dict[str, float], then: Change = pd.DataFrame.copy) -> Case:
    table = then(lattice(6, zlib.crc32(name.encode()), AREAL_TRUTH | values, kind))
    build = partial(pse.SpatialLinear, "value ~ depth", table, coords=("x", "y"), covariance=kind)
    return Case(name, build, {"depth": 0.5} | AREAL_TRUTH | values)


def _censored(name: str, share: float, **options: Any) -> Case:
    return _case(name, then=lambda t: below_limits(t, "value", share), censored="below", **options)


def cases() -> Iterator[Case]:
    yield _case("ordinary")
    yield _case("no-noise", {"nugget": 0}, {"nugget": SMALL})
    yield _case("no-noise-known", {"nugget": 0}, {"nugget": None}, fixed={"nugget": 0})
    yield _case("no-field", {"partial_sill": 0, "nugget": 1}, {"partial_sill": SMALL, "range": None})
    yield _case("mostly-noise", {"partial_sill": 0.1, "nugget": 1})
    yield _case("no-slope", truth={"depth": 0}, then=lambda t: t.assign(value=t["value"] - 0.5 * t["depth"]))
    yield _case("steep-slope", truth={"depth": 1000.5}, then=lambda t: t.assign(value=t["value"] + 1000 * t["depth"]))
    yield _case("short-range", {"range": 2})
    yield _case("long-range", {"range": 150, "nugget": 0.05})
    yield _case("few-rows", rows=8)
    yield _case("fifteen-rows", rows=15)
    yield _in_units("huge-values", 1e9)
    yield _in_units("tiny-values", 1e-9)
    yield _case("far-from-zero", then=lambda t: t.assign(value=t["value"] + 1e7))
    yield _case("metres", truth={"range": 2e4}, then=lambda t: t.assign(x=1e3 * t["x"] + 5e5, y=1e3 * t["y"] + 6e6))
    yield _case("tiny-plot", truth={"range": 2e-3}, then=lambda t: t.assign(x=t["x"] / 1e4, y=t["y"] / 1e4))
    yield _case("huge-covariate", truth={"depth": 5e-9}, then=lambda t: t.assign(depth=1e8 * t["depth"]))
    yield _case("gaps", rows=60, then=lambda t: t.assign(value=t["value"].where(t.index % 3 > 0)))
    yield _case("rounded", truth={"nugget": 0.25 + 1 / 12}, then=lambda t: t.round({"value": 0}))
    yield _case("transect", places=lambda t: t.assign(y=0.0))
    yield _case("grid", places=lambda t: t.assign(x=t.index % 8 * 12.0, y=t.index // 8 * 12.0))
    yield _case("two-clusters", places=lambda t: t.assign(x=t["x"] / 4 + 150 * (t.index % 2), y=t["y"] / 4))
    yield _case("one-far-site", places=lambda t: t.assign(x=t["x"].where(t.index > 0, 2000)))
    yield _case("replicates", places=lambda t: t.assign(x=t["x"].to_numpy()[:10].repeat(4), y=t.index // 4 * 10.0))
    yield _case("near-replicates", places=lambda t: t.assign(x=t.index // 2 * 5 + t["x"] / 1e8, y=0.0))
    yield _case("entered-twice", then=lambda t: pd.concat([t, t[:10]], ignore_index=True), cause="repeat rows 0, 1")
    yield _case("one-entered-twice", then=lambda t: pd.concat([t, t[:1]], ignore_index=True), cause="repeats row 0")
    yield _case("constant", then=lambda t: t.assign(value=3.0), cause="is constant")
    yield _case("smooth", {"nugget": 1e-4, "range": 30}, covariance="gaussian")
    yield _case("spherical", {"range": 50}, covariance="spherical")
    yield _case("matern", covariance="matern52")
    yield _case("directional", {"range": 40, "ratio": 0.3, "rotation": 1.5}, anisotropy=True)
    yield _case("plots", {"var(plot)": 0.5}, random="plot")
    yield _case("plots-alike", {"var(plot)": 0}, {"var(plot)": SMALL}, random="plot")
    yield _case("plots-alone", {"var(plot)": 25}, covariance=None, random="plot")
    yield _case("lone-partition", places=lambda t: t.assign(year=np.minimum(t.index, 1)), partition="year")
    yield _case("neighbours", neighbours=5)
    yield _case("free-smoothness", {"smoothness": 1.2}, rows=30, covariance="matern")
    yield _case("wave", {"range": 8}, covariance="wave")
    yield _case("slopes", {"var(depth|plot)": 0.3}, random="depth|plot")
    yield _case("straight-smooth", formula="value ~ s(depth)")
    yield _areal("car", "car", {})
    yield _areal("car-nearly-intrinsic", "car", {"autocorrelation": 0.97})
    yield _areal("sar-repelling", "sar", {"autocorrelation": -0.5})
    yield _areal("sar-half-missing", "sar", {}, lambda t: t.assign(value=t["value"].where(t.index % 2 == 0)))
    yield _censored("non-detects", 0.4)
    yield _censored("mostly-non-detects", 0.8)
    yield _censored("no-non-detects", 0)
