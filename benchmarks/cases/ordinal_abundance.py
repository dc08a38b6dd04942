"""OrdinalAbundance: the protea study, real presences and cover classes, and how a gradient's cost grows."""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pystaneco as pse
from benchmarks.harness import case, experiment, thinned
from pystaneco.engine.base import Options
from pystaneco.studies import protea
from pystaneco.studies.base import Study
from pystaneco.studies.protea_presence import presence_model

Work = Callable[[str], Any]


def _study(**options: Any) -> Work:
    return lambda engine: protea.run(seed=1, engine=engine, progress=False, **options)


case("protea-nuts", seconds=900, megabytes=1500)(lambda every: _study(share=1 / every))


def _first_look(build: Callable[[], Any], maps: tuple[str, ...]) -> Work:
    def work(engine: str) -> Any:
        fit = build().fit("laplace", seed=1, engine=engine, progress=False)
        for kind in maps:
            fit.abundance(kind)
        print(fit, file=sys.stderr)
        return fit

    return work


@case("protea-laplace", seconds=60)
def first_look(every: int) -> Work:
    return _first_look(protea.simulate_atlas(share=1 / every).model, ("potential", "transformed"))


def laplace_against_nuts(laplace: Any, nuts: Any) -> pd.DataFrame:
    """Differences of means in posterior standard deviations, and ratios of those deviations."""
    tables = {"parameters": (laplace.summary(), nuts.summary()), "latent map": (laplace.latent(), nuts.latent())}
    rows = {}
    for name, (quick, full) in tables.items():
        shift, ratio = (quick["estimate"] - full["estimate"]).abs() / full["sd"], quick["sd"] / full["sd"]
        rows[name] = [shift.median(), shift.max(), ratio.min(), ratio.median(), ratio.max()]
    columns = ["median shift", "largest shift", "least sd ratio", "median sd ratio", "largest sd ratio"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)


def _both_methods(title: str, build: Callable[[], Any], kind: Any = "other real data") -> Work:
    def work(engine: str) -> Study:
        model = build()
        nuts, laplace = (model.fit(method, seed=1, engine=engine, progress=False) for method in ("nuts", "laplace"))
        tables = {"NUTS": nuts.summary(), "Laplace": laplace.summary()}
        tables["Laplace against NUTS"] = laplace_against_nuts(laplace, nuts)
        return Study(title, kind, tables, list(laplace.diagnose().problems), {"nuts": nuts})

    return work


@experiment("protea-laplace-accuracy")
def accuracy() -> Work:
    return _both_methods("The protea study", protea.simulate_atlas().model, "simulated at the published values")


def bryce_model() -> Any:
    bryce = pse.datasets.load("bryce")
    plots = bryce.sites.dropna(subset=["east", "north"])
    return pse.OrdinalAbundance(
        "arcpat ~ scale(elev) + scale(slope) + scale(av)",
        bryce.cover[bryce.cover["plot"].isin(plots["plot"])],
        plots,
        cell="plot",
        levels=[0, 0.2, 0.5, 1, 2, 3, 4, 5],
        coords=("east", "north"),
        graph="voronoi",
    )


def _presences(**options: Any) -> Work:
    model = presence_model(**options)
    return lambda engine: model.fit(seed=1, engine=engine, progress=False)


case("protea-punctata", seconds=900)(lambda every: _presences(share=1 / every))
case("protea-punctata-blocks")(lambda every: _presences(share=1 / every, block=4))
case("protea-punctata-laplace")(lambda every: _first_look(partial(presence_model, 1 / every), maps=()))


@case("bryce-cover")
def cover(every: int) -> Work:
    return _both_methods("Cover of Arctostaphylos patula at Bryce Canyon", lambda: thinned(bryce_model(), every))


@experiment("protea-gradient")
def gradient_cost() -> Work:
    """In the coordinates that NUTS uses. A cost that is linear in cells has the exponent 1."""
    models = [protea.simulate_atlas(share=share).model() for share in (0.125, 0.25, 0.5, 1)]

    def work(engine: str) -> dict[str, float]:
        sizes, costs = [len(model.cells) for model in models], []
        for model in models:
            options = Options(engine=engine)
            whitened = model._whiten(options)
            with model._open(options, **whitened.coordinates) as stan:
                points = whitened.draw(100, options.rng())[0]
                started = time.perf_counter()
                stan.gradients(points)
                costs.append(1e3 * (time.perf_counter() - started) / len(points))
        figures = {f"ms at {size:,} cells": cost for size, cost in zip(sizes, costs, strict=True)}
        return figures | {"exponent": np.polyfit(np.log(sizes), np.log(costs), 1)[0]}

    return work
