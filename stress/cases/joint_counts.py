"""Small simulated catches that are ordinary but awkward. The simulator uses none of the package's code."""

import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pystaneco as pse
from stress.harness import Case

SLOPES = {"a": 0.5, "b": -0.3}
INDEPENDENT = {"dependence": None}
GAMMA = {"dependence": None, "family": "negative_binomial"}
SHARED = {"dependence": "shared"}
SITES = {"random": "site", **INDEPENDENT}
FACTOR = {"dependence": "factors"}


def catches(
    name: str,
    rows: int = 60,
    mean: float = 5,
    sd: float = 0.6,
    correlation: float = 0.5,
    zeros: float = 0.2,
    signal: float = 1,
    shape: float | None = None,
    common: float = 0,
    effort_sd: float = 0.3,
    skewed: bool = False,
) -> pd.DataFrame:
    """Two species, whose log rates are straight in x with `SLOPES` times `signal`."""
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    x = rng.exponential(size=rows) ** 1.5 - 1 if skewed else rng.normal(size=rows)
    effort, (first, second) = rng.lognormal(0, effort_sd, rows), rng.normal(0, sd, (2, rows))
    noise = np.array([first, correlation * first + np.sqrt(1 - correlation**2) * second])
    rate = mean * effort * np.exp(signal * np.outer(list(SLOPES.values()), x) + noise)
    rate *= rng.gamma(shape, 1 / shape, rate.shape) if shape else 1
    a, b = rng.poisson(rate) * (rng.random(rate.shape) > zeros) + rng.poisson(common * effort)
    gear = np.resize(["net", "trap", "seine"], rows)
    return pd.DataFrame({"x": x, "effort": effort, "gear": gear, "a": a, "b": b})


def _case(
    name: str,
    options: dict[str, Any] | None = None,
    change: Callable[[pd.DataFrame], pd.DataFrame] = lambda table: table,
    truth: dict[str, Any] | None = None,
    cause: str | None = None,
    unit: float = 1,
    **simulated: Any,
) -> Case:
    table = change(catches(name, **simulated)).assign(x=lambda rows: rows["x"] * unit)
    options = {"formula": "a + b ~ x", "exposure": "effort"} | (options or {})
    responses = options["formula"].partition("~")[0]
    slopes = {
        f"count({s}):x": simulated.get("signal", 1) * slope / unit for s, slope in SLOPES.items() if s in responses
    }
    return Case(name, partial(pse.JointCounts, data=table, **options), {} if cause else slopes | (truth or {}), cause)


def _sites(count: int, sd: float) -> Callable[[pd.DataFrame], pd.DataFrame]:
    """Hides part of the effort in an effect of each site."""

    def change(table: pd.DataFrame) -> pd.DataFrame:
        site, effect = np.arange(len(table)) % count, np.random.default_rng(count).normal(0, sd, count)
        return table.assign(site=site, effort=table["effort"] / np.exp(effect[site]))

    return change


def _gaps(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(a=table["a"].where(table.index % 3 > 0), b=table["b"].where(table.index % 4 > 0))


def cases() -> list[Case]:
    noise, bare = {"variance(a)": 0.36, "correlation(a,b)": 0.5}, {"zero": None}
    return [
        _case("ordinary", truth=noise | {"zero(a):Intercept": np.log(0.25)}),
        _case("no-noise", sd=0, truth={"variance(a)": (0, 0.05)}),
        _case("no-signal", signal=0, truth=noise),
        _case("much-noise", sd=2, truth={"variance(a)": 4}),
        _case("same-noise", correlation=1, mean=20, truth={"correlation(a,b)": (0.95, 1)}),
        _case("opposite-noise", correlation=-0.9, truth={"correlation(a,b)": -0.9}),
        _case("twelve-rows", rows=12),
        _case("six-rows", bare, rows=6, zeros=0),
        _case("rare", mean=0.15, rows=100),
        _case("mostly-structural", zeros=0.85, truth={"zero(a):Intercept": np.log(0.85 / 0.15)}),
        _case("no-zeros", zeros=0, mean=100, truth=noise),
        _case("thousands", mean=5e3, truth=noise),
        _case("millions", mean=5e6, truth=noise),
        _case("billions", bare, mean=5e9, zeros=0, truth=noise),
        _case("one-response", {"formula": "a ~ x"}, truth={"variance(a)": 0.36}),
        _case("one-response-millions", {"formula": "a ~ x"}, mean=2e6, truth={"variance(a)": 0.36}),
        _case("gaps", change=_gaps, truth=noise),
        _case("huge-units", unit=1e9, truth=noise),
        _case("tiny-units", change=lambda t: t.assign(effort=t["effort"] * 1e-12), unit=1e-9, truth=noise),
        _case("calendar-years", change=lambda t: t.assign(x=t["x"] + 2000), truth=noise),
        _case("uneven-effort", effort_sd=2.5, truth=noise),
        _case("skewed-covariate", skewed=True, truth=noise),
        _case("straight-smooth", {"formula": "a + b ~ s(x, knots=5)", **INDEPENDENT}, sd=0),
        _case("idle-zero-terms", {"zero": "~ x + gear", **INDEPENDENT}, sd=0, truth={"zero(a):x": 0}),
        _case("poisson-millions", INDEPENDENT, sd=0, mean=1e7),
        _case("gamma", GAMMA, sd=0, shape=2, truth={"shape(a)": 2}),
        _case("gamma-clumped", GAMMA | bare, sd=0, shape=0.15, zeros=0, truth={"shape(a)": 0.15}),
        _case("gamma-no-noise", GAMMA, sd=0, truth={"shape(a)": (30, np.inf)}),
        _case("gamma-billions", GAMMA, sd=0, shape=2, mean=3e9, truth={"shape(a)": 2}),
        _case("shared", SHARED, sd=0, common=2, truth={"count(shared):Intercept": np.log(2)}),
        _case("nothing-shared", SHARED, sd=0, truth={"count(shared):Intercept": (-np.inf, -2)}),
        _case("mostly-shared", SHARED, sd=0, mean=1, common=10, truth={"count(shared):Intercept": np.log(10)}),
        _case("shared-gaps", SHARED, _gaps, sd=0, common=2),
        _case("constant-shared", SHARED | {"shared": "~ 1"}, sd=0, common=2, truth={"count(shared):Intercept": 0.69}),
        _case("sites", SITES, _sites(15, 0.7), sd=0, truth={"var(a):site": 0.49}),
        _case("four-sites", SITES, _sites(4, 0.7), sd=0, truth={"var(a):site": 0.49}),
        _case("alike-sites", SITES, _sites(15, 0), sd=0, truth={"var(a):site": (0, 0.02)}),
        _case("many-sites", SITES, _sites(100, 0.7), sd=0, rows=200, truth={"var(a):site": 0.49}),
        _case("many-alike-sites", SITES, _sites(100, 0), sd=0, rows=200, truth={"var(a):site": (0, 0.02)}),
        _case("factor", FACTOR, correlation=1, truth={"variance(a)": 0.36}),
        _case("factor-thousands", FACTOR, correlation=-1, mean=2e3, truth={"variance(a)": 0.36}),
        _case("idle-factor", FACTOR, sd=0, truth={"variance(a)": (0, 0.02)}),
        _case(
            "absent-from-a-gear",
            {"formula": "a + b ~ x + gear", **INDEPENDENT},
            lambda t: t.assign(a=t["a"] * (t["gear"] != "trap")),
            cause="'a' is never above zero where gear is 'trap'",
            sd=0,
        ),
        _case(
            "exponentiated-effort",
            GAMMA,
            lambda t: t.assign(effort=np.exp(40 * t["effort"])),
            cause="orders of magnitude",
            sd=0,
        ),
    ]
