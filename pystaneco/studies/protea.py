"""Protea abundance over the Cape Floristic Region (Chakraborty and others), simulated on the real grid."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr
from scipy.stats import norm

from pystaneco import datasets
from pystaneco.arrays import Array
from pystaneco.geometry.graphs import grid_graph
from pystaneco.inputs.checks import choice
from pystaneco.models.ordinal_abundance.field import Lattice
from pystaneco.models.ordinal_abundance.model import OrdinalAbundance, OrdinalAbundanceFit
from pystaneco.studies.base import Study, beside, published

STAND_INS = {
    "Apan.mean": "ph1",
    "Max01": "text1",
    "Min07": "min07",
    "Mean.an.pr": "text2",
    "Sumsmd": "smdwin",
    "Fert1": "fert3",
}
TERMS = " + ".join(STAND_INS.values())
LEVELS = ["0", "1-10", "11-100", ">100"]
MIDPOINTS = [0, 5, 50, 150]
_CHOSEN = {"Intercept": 0.0, "cut(1)": 1.0, "cut(2)": 2.0, "spatial_variance": 0.1}
_SAMPLED_SHARE, _SITES_PER_CELL = 10_158 / 36_907, 60_000 / 10_158

_NOTES = [
    "The source's abundance records and land-use layer were not found, so both are simulated. Only min07 is the "
    "source's own covariate; the grid's other five stand in for the rest, so the widths of intervals are not "
    "expected to agree.",
    "The source has no intercept, fixes the spatial variance at 0.1, and prints no cut points. The simulation uses "
    "0, 0.1, and cuts at 1 and 2. The fit estimates them all.",
]


@dataclass(frozen=True)
class Atlas:
    """A simulated survey. Its cells hold the true `field` and latent mean `mu`."""

    sites: pd.DataFrame
    cells: pd.DataFrame
    truth: pd.Series

    def model(self) -> OrdinalAbundance:
        return OrdinalAbundance(
            f"abundance ~ {TERMS}",
            self.sites,
            self.cells,
            levels=LEVELS,
            available="untransformed",
            coords=("lon", "lat"),
            lonlat=True,
            priors="published",
        )


def grid(share: float = 1) -> pd.DataFrame:
    """The complete cells, or a connected part that spreads from the south-west, with standardised covariates."""
    cells = datasets.load("protea").cells.dropna()
    cells = cells.loc[np.hypot(cells["lon"] - 19, cells["lat"] + 34).nsmallest(round(share * len(cells))).index]
    component = grid_graph(cells[["col", "row"]].to_numpy(float)).components()
    cells = cells[component == np.bincount(component).argmax()].sort_index()
    covariates = cells[list(STAND_INS.values())]
    return cells.assign(**(covariates - covariates.mean()) / covariates.std())


def simulate_atlas(species: str = "PRPUNC", share: float = 1, seed: int | None = 1) -> Atlas:
    """About 60,000 sites in 28% of the cells, clustered and very uneven, with a third of the land transformed."""
    rng, cells = np.random.default_rng(seed), grid(share)
    truth = pd.concat([table_1(species)["mean"], pd.Series(_CHOSEN)])
    lattice = Lattice(grid_graph(cells[["col", "row"]].to_numpy(float)))
    field, land_use, effort = (lattice.draw_prior(rng) for _ in range(3))
    cells["field"] = np.sqrt(truth["spatial_variance"]) * field
    cells["mu"] = cells[list(STAND_INS.values())] @ truth[list(STAND_INS.values())] + cells["field"]
    cells["untransformed"] = ndtr(0.78 + 1.5 * land_use / land_use.std())
    appeal = effort / effort.std() + rng.gumbel(size=len(cells))
    sampled = np.argsort(-appeal)[: round(_SAMPLED_SHARE * len(cells))]
    weights = rng.lognormal(0, 1.1, len(sampled))
    extra = rng.multinomial(round((_SITES_PER_CELL - 1) * len(sampled)), weights / weights.sum())
    visited = cells.iloc[np.repeat(sampled, 1 + extra)]
    potential = rng.normal(visited["mu"])
    present = (potential > 0) & (rng.random(len(visited)) < visited["untransformed"].to_numpy())
    codes = present * np.digitize(rng.normal(potential), _cuts(truth))
    sites = pd.DataFrame({"cell": visited["cell"].to_numpy(), "abundance": np.array(LEVELS)[codes]})
    return Atlas(sites, cells, truth)


def run(species: str = "PRPUNC", share: float = 1, method: str = "nuts", **options: Any) -> Study:
    """`species` is PRPUNC or PRREPE, and `share` is how much of the grid to use."""
    atlas = simulate_atlas(species, share, options.get("seed", 1))
    fit = atlas.model().fit(method, **options)
    summary = fit.summary()
    recovery = beside(atlas.truth, summary["estimate"]).join(summary.drop(columns="estimate"))
    tables = {
        "Simulated values (the coefficients are Table 1's) and our estimates": recovery.rename(
            columns={"published": "simulated"}
        ),
        "Widths of 95% intervals": beside(table_1(species)["width"], summary["upper"] - summary["lower"]),
        "Maps against the truth": map_recovery(fit, atlas),
        "Mean abundance at a site, over the region": fit.regional_abundance(MIDPOINTS),
    }
    size = (
        f"{len(atlas.sites):,} simulated sites lie in {atlas.sites['cell'].nunique():,} of {len(atlas.cells):,} cells."
    )
    title = f"Abundance of {species} in the Cape Floristic Region"
    return Study(title, "simulated at the published values", tables, [size, *_NOTES], {method: fit})


def map_recovery(fit: OrdinalAbundanceFit, atlas: Atlas) -> pd.DataFrame:
    """For each map: its correlation with the truth, its error, and the share of 95% intervals that cover it."""
    cells = atlas.cells
    chances = _true_chances(atlas)
    maps = {"spatial effect": (fit.spatial_effect(), cells["field"]), "latent abundance": (fit.latent(), cells["mu"])}
    for kind, truth in chances.items():
        maps[f"{kind} class probabilities"] = fit.abundance_intervals(kind), truth.ravel()
    true_mean = MIDPOINTS @ chances["potential"]
    maps["potential mean abundance"] = fit.mean_abundance(MIDPOINTS), true_mean
    maps["abundance lost"] = fit.mean_abundance(MIDPOINTS, "lost"), true_mean * (1 - cells["untransformed"])
    return pd.DataFrame({name: _agreement(table, np.asarray(truth)) for name, (table, truth) in maps.items()}).T


def _true_chances(atlas: Atlas) -> dict[str, Array]:
    """Each kind's chances (class, cell), from the chance of passing each cut, and apart from the Stan program."""
    mu, share, cuts = atlas.cells["mu"].to_numpy(), atlas.cells["untransformed"].to_numpy(), _cuts(atlas.truth)[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(80)
    z = 10 * (1 + nodes)
    potential, recorded = ndtr(mu - cuts), ndtr(z - cuts) * 10 * weights @ norm.pdf(z[:, None] - mu)
    passing = {"potential": potential, "transformed": share * potential, "observed": share * recorded}
    return {kind: -np.diff(above, axis=0, prepend=1, append=0) for kind, above in passing.items()}


def _agreement(table: pd.DataFrame, truth: Array) -> dict[str, float]:
    return {
        "correlation": np.corrcoef(table["estimate"], truth)[0, 1],
        "rmse": np.sqrt(np.mean((table["estimate"] - truth) ** 2)),
        "coverage": np.mean((table["lower"] <= truth) & (truth <= table["upper"])),
    }


def table_1(species: str) -> pd.DataFrame:
    table = published("protea").rename(index=STAND_INS)
    return table[table["species"] == choice(species, table["species"].unique(), "species")]


def _cuts(truth: pd.Series) -> Array:
    return np.array([0, truth["cut(1)"], truth["cut(2)"]])
