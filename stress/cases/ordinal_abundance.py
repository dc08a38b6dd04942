"""OrdinalAbundance on small surveys, simulated site by site with a dense CAR."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pystaneco as pse
from stress.harness import Case
from tests.ordinal_abundance.atlas import car_covariance, dense_laplacian, stages

Change = Callable[[pd.DataFrame], pd.DataFrame]
_SQUARES = np.indices((6, 5)).reshape(2, -1).T.astype(float)
_HEXAGONS = np.column_stack([_SQUARES[:, 0] + _SQUARES[:, 1] % 2 / 2, _SQUARES[:, 1] * np.sqrt(3) / 2])


def _case(
    name: str,
    *,
    points: Any = _SQUARES,
    reach: float = 1.5,
    sites: Any = 150,
    intercept: float = 0.5,
    slope: float = 0.7,
    cuts: tuple[float, ...] = (1.0, 2.0),
    variance: float = 0.8,
    intact: tuple[float, float] = (0.6, 1.2),
    units: tuple[float, float] = (0, 1),
    change_cells: Change = lambda cells: cells,
    change_sites: Change = lambda sites: sites,
    cause: str | None = None,
    **options: Any,
) -> Case:
    """`sites` is their number, or the number in each cell. `units` is the covariate's origin and unit."""
    rng, size = np.random.default_rng(list(name.encode())), len(points)
    cells = pd.DataFrame(points, columns=["x", "y"]).assign(cell=range(size))
    rain, share = rng.normal(size=size), np.clip(rng.uniform(*intact, size), 0, 1)
    block = cells[["x", "y"]] // options["block"] if "block" in options else cells[["x", "y"]]
    covariance = car_covariance(dense_laplacian(block.drop_duplicates(), reach))
    field = rng.multivariate_normal(np.zeros(len(covariance)), covariance, method="eigh")
    field = field[block.groupby(["x", "y"], sort=False).ngroup()]
    mu = intercept + slope * rain + np.sqrt(variance) * field
    visited = np.repeat(np.arange(size), sites) if np.ndim(sites) else rng.choice(size, sites)
    classes = np.digitize(stages(mu[visited], share[visited], rng)[2], [0, *cuts])
    build = partial(
        pse.OrdinalAbundance,
        "abundance ~ rain",
        change_sites(pd.DataFrame({"cell": visited, "abundance": classes})),
        change_cells(cells.assign(rain=units[0] + units[1] * rain, intact=share)),
        **{"levels": range(len(cuts) + 2), "available": "intact", "coords": ("x", "y")} | options,
    )
    truth: dict[str, Any] = {"Intercept": intercept - slope * units[0] / units[1], "rain": slope / units[1]}
    truth |= {f"cut({number})": cut for number, cut in enumerate(cuts, 1)}
    if "spatial_variance" not in options:
        truth["spatial_variance"] = variance or (0, 0.1)
    return Case(name, build, truth, cause)


def _in_degrees(cells: pd.DataFrame) -> pd.DataFrame:
    return cells.assign(x=((179.98 + cells["x"] / 120 + 180) % 360 - 180).round(3), y=(cells["y"] / 120 - 17).round(3))


def cases() -> Iterator[Case]:
    every = np.arange(30)
    yield _case("ordinary")
    yield _case("no-field", variance=0)
    yield _case("no-signal", variance=0, slope=0, intercept=0)
    yield _case("no-field-many-sites", variance=0, sites=5000)
    yield _case("rough-field", variance=10)
    yield _case("presence-only-classes", cuts=())
    yield _case("one-presence-a-cell", cuts=(), sites=[1] * 30)
    yield _case("one-site-a-cell", sites=[1] * 30)
    yield _case("twelve-sites", sites=12)
    yield _case("huge-counts", sites=100_000)
    yield _case("one-cell-has-most-sites", sites=[3000] + [2] * 29)
    yield _case("one-corner-sampled", sites=20 * (every < 7))
    yield _case("rare", intercept=-2.5, sites=400)
    yield _case("everywhere", intercept=6, cuts=(5, 6.5), intact=(1, 1), cause="never takes 0")
    yield _case("steep", slope=4)
    yield _case("separated", slope=40, cuts=(), intact=(1, 1), cause="separate")
    yield _case("eight-classes", cuts=(0.4, 0.8, 1.2, 1.6, 2.0, 2.6), sites=250)
    yield _case("narrow-class", cuts=(1, 1.05), sites=600)
    yield _case("wide-class", cuts=(0.5, 5), intercept=2.5)
    yield _case("top-class-unseen", cuts=(1, 12), cause="never takes 3")
    yield _case("middle-class-unseen", cuts=(1, 1.0001), cause="never takes 2")
    yield _case("mostly-farmed", intact=(0.02, 0.2), sites=500)
    yield _case("some-cells-all-farmed", intact=(-0.5, 1.2))
    yield _case("huge-units", units=(0, 1e9))
    yield _case("tiny-units", units=(0, 1e-9))
    yield _case("far-origin", units=(2000, 1))
    yield _case("classes-missing", change_sites=lambda sites: sites.assign(abundance=sites["abundance"][::3]))
    yield _case("labels-as-text", change_sites=lambda sites: sites.astype({"cell": str}))
    yield _case("transect", points=np.column_stack([every, 0 * every]), variance=0.2)
    yield _case("four-cells", points=_SQUARES[[0, 1, 5, 6]])
    yield _case("archipelago", points=_SQUARES + np.outer(_SQUARES[:, 0] // 2, [2, 0]))
    yield _case("lone-cells", points=np.vstack([_SQUARES[:20], [[8, 0], [8, 4], [11, 2], [14, 0]]]))
    yield _case("hexagons", points=_HEXAGONS, reach=1.1)
    yield _case("rook", reach=1.1, graph="rook")
    yield _case("rounded-across-180", change_cells=_in_degrees, lonlat=True)
    yield _case("blocks", points=np.indices((11, 9)).reshape(2, -1).T.astype(float), block=2)
    yield _case("published", variance=0.1, spatial_variance=0.1, priors="published")
