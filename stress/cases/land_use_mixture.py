"""LandUseMixture: small simulated networks, in which each site follows its largest share."""

from collections.abc import Callable
from functools import partial
from typing import Any
from zlib import crc32

import numpy as np
import pandas as pd

import pystaneco as pse
from stress.harness import Case

USES = ("forest", "arable", "urban")
Change = Callable[[pd.DataFrame], pd.DataFrame]


def network(
    rng: np.random.Generator,
    baselines: tuple[float, ...],
    noise: Any,
    correlation: float,
    sites: int = 6,
    steps: int = 24,
    days: float = 30.4375,
    main_share: float = 0.8,
    trend: float = 0.15,
    season: float = 0.4,
    effects: float = 0.15,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The samples of `y`, and the sites. Site s follows land use s modulo their number."""
    uses, step = len(baselines), np.arange(steps)
    follows, years = np.arange(sites) % uses, step * days / 365.25
    shares = np.where(np.eye(uses)[follows], main_share, (1 - main_share) / (uses - 1))
    listed = pd.DataFrame(shares, columns=USES[:uses]).assign(
        site=[f"s{site}" for site in range(sites)], east=rng.uniform(0, 30, sites), north=rng.uniform(0, 20, sites)
    )
    trends = trend * rng.normal(size=(uses, 1)) * np.cos(np.pi * (step + 0.5) / steps)
    seasons = season * np.sin(2 * np.pi * (years + rng.random((uses, 1))))
    errors = rng.standard_normal((sites, steps)) @ np.linalg.cholesky(correlation ** abs(step - step[:, None])).T
    level, stretch, swing = rng.normal([0, 1, 1], effects, (sites, 3)).T[..., None]
    values = np.array(baselines)[follows, None] + level + stretch * trends[follows] + swing * seasons[follows]
    values += np.broadcast_to(noise, uses)[follows, None] * errors
    dates = pd.Timestamp("2018-01-10") + pd.to_timedelta(np.round(step * days), unit="D")
    return listed[["site"]].merge(pd.DataFrame({"date": dates}), "cross").assign(y=values.ravel()), listed


def case(
    name: str,
    baselines: tuple[float, ...] = (0.0, 1.5),
    noise: Any = 0.2,
    correlation: float = 0.4,
    *,
    scale: float = 1,
    shift: float = 0,
    samples: Change = lambda table: table,
    places: Change = lambda table: table,
    options: dict[str, Any] | None = None,
    cause: str | None = None,
    slope: float | None = None,
    **design: Any,
) -> Case:
    """A variance or a correlation of zero lies on a boundary, so its truth is a short range."""
    table, listed = network(np.random.default_rng(crc32(name.encode())), baselines, noise, correlation, **design)
    table, uses = samples(table.assign(y=shift + scale * table["y"])), USES[: len(baselines)]
    truth: dict[str, Any] = {f"baseline({use})": shift + scale * at for use, at in zip(uses, baselines, strict=True)}
    labels = [f"noise_variance({use})" for use in uses] if np.ndim(noise) else ["noise_variance"]
    truth |= {label: (scale * sd) ** 2 or (0, 1e-4) for label, sd in zip(labels, np.atleast_1d(noise), strict=True)}
    truth |= {"autocorrelation": correlation or (0, 0.1)} if np.all(noise) else {}
    if slope is not None:
        wet = np.random.default_rng(crc32(name.encode()) + 1).standard_normal(len(table))
        table, truth["wet"] = table.assign(wet=wet, y=table["y"] + slope * (wet - _site_means(table, wet))), slope
    settings = {"sites": places(listed), "coords": ("east", "north"), "land_uses": uses} | (options or {})
    return Case(name, partial(pse.LandUseMixture, "y" if slope is None else "y ~ wet", table, **settings), truth, cause)


def _site_means(table: pd.DataFrame, values: Any) -> pd.Series:
    return pd.Series(values, table.index).groupby(table["site"]).transform("mean")


def _limited(table: pd.DataFrame) -> pd.DataFrame:
    """About half of the first land use's values are under the limit."""
    return table.assign(below=table["y"] < 0, y=table["y"].clip(0))


def _without(chosen: Callable[[pd.DataFrame], Any]) -> Change:
    return lambda table: table[~chosen(table)]


def _jittered(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(date=table["date"] + pd.to_timedelta(np.resize([0, 6, -5, 2, -7], len(table)), unit="D"))


def cases() -> list[Case]:
    unsampled = pd.DataFrame({"site": ["u", "v"], "forest": 0.5, "arable": 0.5, "east": [3, 20], "north": [4, 9]})
    in_degrees = {"coords": ("lon", "lat"), "lonlat": True}
    return [
        case("plain"),
        case("three-uses", (0, 1.2, 2.5), sites=9),
        case("no-noise", noise=0, cause="no noise"),
        case("little-noise", noise=0.002),
        case("loud-noise", noise=2),
        case("no-signal", (0, 0), trend=0, season=0, effects=0),
        case("same-baselines", (1, 1)),
        case("no-season", season=0),
        case("no-trend", trend=0),
        case("no-site-effects", effects=0),
        case("large-site-effects", (0, 3), effects=0.6),
        case("strong-trend", trend=3),
        case("strong-season", season=5),
        case("far-baselines", (0, 200)),
        case("independent-noise", correlation=0),
        case("slow-noise", correlation=0.95),
        case("huge-values", scale=1e8),
        case("tiny-values", scale=1e-8),
        case("far-from-zero", shift=1e6),
        case("two-sites", sites=2, main_share=0.95),
        case("one-year", steps=12),
        case("quarterly", steps=12, days=91.3125),
        case("weekly", steps=60, days=7),
        case("many-sites", sites=24, steps=14),
        case("separate-noise", noise=(0.05, 0.5), options={"noise": "separate"}),
        case("pure-catchments", main_share=1),
        case("even-shares", main_share=0.5),
        case("scattered-gaps", steps=36, samples=_without(lambda table: table.index.isin(range(1, 216, 3)))),
        case("a-missing-year", steps=40, samples=_without(lambda table: table["date"].dt.year == 2019)),
        case("late-sites", steps=36, samples=_without(lambda d: (d["site"] < "s3") & (d["date"] < "2019-09"))),
        case("irregular-dates", samples=_jittered),
        case("duplicated-rows", samples=lambda table: pd.concat([table, table[:40]], ignore_index=True)),
        case("rounded-values", samples=lambda table: table.round({"y": 1})),
        case("unmonitored-sites", places=lambda listed: pd.concat([listed, unsampled], ignore_index=True)),
        case("unused-land-use", places=lambda listed: listed.assign(urban=0.01), options={"land_uses": USES}),
        case("sites-in-a-line", places=lambda listed: listed.assign(north=2 * listed["east"])),
        case(
            "across-180",
            places=lambda d: d.assign(lon=(d["east"] / 9 - 2) % 360 - 180, lat=d["north"] / 9),
            options=in_degrees,
        ),
        case("no-neighbours", options={"spatial": False}),
        case("a-covariate", slope=-0.5),
        case("non-detects", samples=_limited, options={"censored": "below"}),
        case("constant", samples=lambda table: table.assign(y=2.0), cause="constant at every site"),
    ]
