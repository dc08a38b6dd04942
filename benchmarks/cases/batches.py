"""Many fits at once: the commonest species of the Bryce Canyon survey."""

import tempfile
from collections.abc import Callable
from typing import Any

import pystaneco as pse
from benchmarks.harness import case


def bryce_models(count: int = 20) -> dict[str, Any]:
    """Each species as absent, under cover code 1, or more."""
    bryce = pse.datasets.load("bryce")
    plots = bryce.sites.dropna(subset=["east", "north"])
    cover = bryce.cover.set_index("plot").loc[plots["plot"]]
    models = {}
    for species in (cover > 0).sum().nlargest(count).index:
        classes = (cover[species] > 0).astype(int) + (cover[species] >= 1)
        models[species] = pse.OrdinalAbundance(
            "cover ~ scale(elev) + scale(slope)",
            classes.rename("cover").reset_index(),
            plots,
            cell="plot",
            levels=range(classes.max() + 1),
            coords=("east", "north"),
            graph="voronoi",
        )
    return models


@case("bryce-batch")
def batch(every: int) -> Callable[[str], dict[str, float]]:
    models = bryce_models(20 // every)

    def work(engine: str) -> dict[str, float]:
        with tempfile.TemporaryDirectory() as folder:
            status = pse.fit_many(models, folder=folder, seed=1, engine=engine, progress=False).status()
        return {"fitted": (status["status"] == "fitted").sum(), "without problems": status["ok"].sum()}

    return work
