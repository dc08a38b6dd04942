"""ConditionIndex: small simulated surveys. The simulator shares no code with the model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import pystaneco as pse
from stress.harness import Case

Change = Callable[[pd.DataFrame], pd.DataFrame]


@dataclass(frozen=True)
class Metric:
    loading: float
    noise: float = 1
    intercept: float = 0.5
    cuts: tuple[float, ...] = ()


COVER, WEEDS = Metric(1, cuts=(0, 1.2)), Metric(-1.2, cuts=(0, 1.2))
HEIGHT, RICHNESS = Metric(1, 0.5, 10), Metric(4, 3, 30)


@dataclass(frozen=True)
class Survey:
    """Sites in a square of side 100, before `change`. The first metric's loading must be 1."""

    metrics: tuple[Metric, ...] = (COVER, WEEDS, RICHNESS)
    sites: int = 24
    visits: int = 1
    slope: float = 0.7
    sill: float = 1.2
    reach: float = 30
    place: Callable[[np.ndarray], np.ndarray] = np.asarray
    change: Change = pd.DataFrame.copy

    def table(self, seed: int) -> pd.DataFrame:
        rng = np.random.default_rng(seed)
        points = self.place(rng.uniform(0, 100, (self.sites, 2)))
        root = np.linalg.cholesky(np.exp(-3 * cdist(points, points) / self.reach))
        depth = rng.normal(size=self.sites)
        condition = self.slope * (depth - depth.mean()) + self.sill**0.5 * root @ rng.normal(size=self.sites)
        table = pd.DataFrame(np.tile(np.column_stack([points, depth]), (self.visits, 1)), columns=["x", "y", "depth"])
        for name, metric in zip("abcdefgh", self.metrics, strict=False):
            z = rng.normal(metric.intercept + metric.loading * np.tile(condition, self.visits), metric.noise)
            table[name] = np.digitize(z, metric.cuts).astype(float) if metric.cuts else z
        return self.change(table)

    def model(self, seed: int, **options: Any) -> pse.ConditionIndex:
        named = dict(zip("abcdefgh", self.metrics, strict=False))
        ordinal = {name: list(range(len(metric.cuts) + 1)) for name, metric in named.items() if metric.cuts}
        options = {"coords": ("x", "y")} | options
        return pse.ConditionIndex(" + ".join(named) + " ~ depth", self.table(seed), ordinal, **options)

    def truth(self) -> dict[str, Any]:
        loadings = {f"loading({name})": m.loading for name, m in zip("bcdefgh", self.metrics[1:], strict=False)}
        return {"depth": self.slope, "sill": self.sill, "effective_range": self.reach} | loadings


def _blank(column: str, rows: slice) -> Change:
    return lambda table: table.assign(**{column: table[column].mask(table.index.isin(table.index[rows]))})


def _scaled(**factors: float) -> Change:
    return lambda table: table.assign(**{name: table[name] * factor for name, factor in factors.items()})


def _of(*metrics: Metric, **settings: Any) -> Survey:
    return Survey(metrics, **settings)


def _specifications() -> Iterator[tuple[str, Survey, dict[str, Any]]]:
    """Each with its `truth` where that is not the survey's (None: not checked), its `cause`, and any options."""
    base, unknown = Survey(), {"effective_range": None}
    yield "plain", base, {}
    yield "continuous-only", _of(HEIGHT, RICHNESS, Metric(-2, 2)), {}
    yield "ordinal-only", _of(COVER, WEEDS, Metric(0.8, cuts=(0, 1.2))), {}
    yield "binary-metrics", _of(HEIGHT, Metric(1.5, cuts=(0,)), Metric(-1, cuts=(0,))), {}
    yield "seven-classes", _of(Metric(1, 1, 1.5, (0, 0.6, 1.2, 1.8, 2.4, 3)), RICHNESS, HEIGHT), {}
    yield "separate-thresholds", _of(COVER, Metric(1, cuts=(0, 0.7, 1.5)), RICHNESS), {"thresholds": "separate"}
    yield "one-continuous-metric", _of(HEIGHT), {}
    yield "one-ordinal-metric", _of(COVER), {}
    yield "two-metrics", _of(HEIGHT, COVER), {}
    yield "eight-sites", replace(base, sites=8), {}
    yield "five-sites-revisited", replace(base, sites=5, visits=6), {}
    yield "every-site-twice", replace(base, sites=14, visits=2), {}
    yield "one-metric-without-noise", _of(COVER, WEEDS, Metric(4, 0, 30)), {}
    yield "two-metrics-without-noise", _of(Metric(1, 0), Metric(3, 0), COVER), {"cause": "are one measurement"}
    yield "two-precise-metrics", _of(Metric(1, 0.02), Metric(3, 0.05), COVER), {}
    yield "classes-without-noise", _of(HEIGHT, COVER, Metric(1, 0.05, cuts=(0, 1.2))), {}
    yield "no-signal", replace(base, slope=0, sill=0), {"only": {"depth": 0}, "cause": "too weak|share no"}
    yield "no-spatial-effect", _of(HEIGHT, RICHNESS, COVER, sill=0), {"truth": {"sill": (0, 0.05)} | unknown}
    yield "no-trend", replace(base, slope=0), {}
    yield "a-useless-metric", _of(COVER, RICHNESS, HEIGHT, Metric(0, 2)), {}
    weak = _of(Metric(1, 30), Metric(1, 0.4), Metric(2, 1), Metric(-1, 0.5))
    yield "weak-first-metric", weak, {"cause": "first metric, 'a'"}
    yield "independent-sites", replace(base, reach=0.01), {"truth": {"effective_range": (0, 5)}}
    yield "range-beyond-the-survey", replace(base, reach=300), {}
    yield "strong-signal", _of(HEIGHT, COVER, RICHNESS, sill=25, slope=3), {}
    yield "a-rare-class", _of(HEIGHT, Metric(1, 1, -1.5, (0, 1.2)), RICHNESS), {}
    yield "an-unseen-class", _of(HEIGHT, Metric(1, 1, 0.5, (0, 1.2, 9)), RICHNESS), {}
    yield "huge-values", replace(base, change=_scaled(c=1e9)), {"truth": {"loading(c)": 4e9}}
    tiny = {"depth": 0.7e-8, "sill": 1.2e-16, "loading(b)": 4e8, "loading(c)": 1e8}
    yield "tiny-first-metric", _of(HEIGHT, RICHNESS, COVER, change=_scaled(a=1e-8)), {"truth": tiny}
    yield "large-offset", _of(COVER, WEEDS, Metric(4, 3, 1e8)), {}
    metres = replace(
        base, change=lambda t: t.assign(x=1e3 * t["x"] + 5e5, y=1e3 * t["y"] + 6e6, depth=t["depth"] / 1e4)
    )
    yield "other-units", metres, {"truth": {"effective_range": 3e4, "depth": 7e3}}
    yield "a-transect", replace(base, place=lambda p: p * [3, 0]), {"coords": "x"}
    yield "two-far-clusters", replace(base, place=lambda p: p + 900 * (np.arange(24) % 2)[:, None]), {}
    yield "sites-a-step-apart", replace(base, place=lambda p: np.vstack([p[:12], p[:12] + 1e-4])), {}
    yield "a-metric-mostly-missing", replace(base, change=_blank("c", slice(5, None))), {}
    yield "first-metric-half-missing", replace(base, change=_blank("a", slice(None, None, 2))), {}
    apart = replace(base, change=lambda t: _blank("b", slice(12))(_blank("c", slice(12, None))(t)))
    yield "metrics-never-together", apart, {}
    copied = replace(base, change=lambda t: pd.concat([t, t[:8]], ignore_index=True))
    yield "rows-entered-twice", copied, {"cause": "repeat an earlier row"}
    yield "nearest-neighbours", replace(base, sites=36), {"neighbours": 4}


def cases() -> Iterator[Case]:
    for seed, (name, survey, options) in enumerate(_specifications()):
        truth = options.pop("only", survey.truth() | options.pop("truth", {}))
        known, cause = {label: value for label, value in truth.items() if value is not None}, options.pop("cause", None)
        yield Case(name, partial(survey.model, seed, **options), known, cause)
