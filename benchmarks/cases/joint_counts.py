"""JointCounts: the simulated buffalo survey, Suisun Marsh's fishes, three field surveys, and 100 simulated species."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pystaneco as pse
from benchmarks.harness import case
from pystaneco.studies import buffalo, suisun

Work = Callable[[str], Any]


def _fitting(build: Callable[[], pse.Model[Any]], method: str = "nuts") -> Work:
    def work(engine: str) -> Any:
        fit = build().fit(method, seed=1, engine=engine, progress=False)
        fit.summary()
        return fit

    return work


def _buffalo(dependence: str, every: int) -> Work:
    return _fitting(partial(buffalo.buffalo_model, buffalo.simulate(dependence, buffalo.SAMPLES // every), dependence))


def _suisun(dependence: str, every: int) -> Work:
    return _fitting(partial(suisun.suisun_model, suisun.tows()[::every], dependence))


def _salamanders(every: int) -> Work:
    counts = pse.datasets.load("salamanders").counts[::every]
    return _fitting(partial(pse.JointCounts, "count ~ mined + (1|site)", counts, "~ mined", dependence=None))


def _wrens(every: int) -> Work:
    formula, counts = "count ~ I(year - 2004) + (1|route) + (1|year)", pse.datasets.load("wren").counts[::every]
    return _fitting(partial(pse.JointCounts, formula, counts, None, family="negative_binomial"))


def _barents(every: int) -> Work:
    tows = pse.datasets.load("barents").tows
    formula = " + ".join(tows.columns[: 30 // every]) + " ~ Depth + Temperature"
    return _fitting(partial(pse.JointCounts, formula, tows, exposure="Offset", dependence="factors"))


def _hundred_species(rows: int = 1000, species: int = 100) -> Work:
    rng = np.random.default_rng(1)
    x, loadings, slopes = rng.normal(size=(rows, 2)), rng.normal(0, 0.6, (species, 2)), rng.normal(0, 0.4, (2, species))
    rates = np.exp(rng.normal(0, 1, species) + x @ slopes + rng.normal(size=(rows, 2)) @ loadings.T)
    counts = pd.DataFrame(rng.poisson(rates) * (rng.random(rates.shape) > 0.15)).add_prefix("s")
    formula, table = " + ".join(counts) + " ~ depth + temperature", counts.assign(depth=x[:, 0], temperature=x[:, 1])
    return _fitting(partial(pse.JointCounts, formula, table, dependence="factors"), "laplace")


case("hundred-species", seconds=600)(lambda every: _hundred_species(species=100 // every))
case("salamanders", seconds=30)(_salamanders)
case("wrens", seconds=30)(_wrens)
case("barents-factors", seconds=180)(_barents)
for kind in buffalo.DEPENDENCES:
    case(f"buffalo-{kind}", seconds=300, megabytes=1500)(partial(_buffalo, kind))
    case(f"suisun-{kind}")(partial(_suisun, kind))
