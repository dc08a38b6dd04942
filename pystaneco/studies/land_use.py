"""Land use and nitrogen at 16 river sites (Ickowicz, Ford and Hayes), simulated at the published baselines."""

from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.models.land_use_mixture.model import LandUseMixture, LandUseMixtureFit
from pystaneco.studies.base import Study, beside, published

NOISE_SD, AUTOCORRELATION, LEVEL_SD, AMPLITUDE_SD = 0.3, 0.5, 0.1, 0.15

_NOTES = [
    "The Mount Lofty data were not found. The design (16 sites, weekly for five years) and the seven baselines are "
    "the source's. The map, shares, curves and noise are ours: each catchment has four land uses, and every fourth "
    "site follows its second largest.",
    "The SSEs and the lumped coefficients depend on those choices, so they are not estimates of the published ones. "
    "Our mixtures' SSEs are with each site's own effects, which the lumped regression lacks.",
]


def baselines() -> pd.Series:
    return published("land-use")["spatial_mixture"].drop("SSE")


def simulate_network(
    count: int = 16, steps: int = 260, days: int = 7, seed: int = 1
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Samples and sites, with each site's true `influence`. Nothing here uses the model's own code or bases."""
    rng, uses = np.random.default_rng(seed), baselines()
    sites, influence = _sites(count, uses.index, rng)
    years = np.arange(steps) * days / 365.25
    trend, season = _curves(years, len(uses), rng)
    level, stretch, swing = rng.normal([0, 1, 1], [LEVEL_SD, AMPLITUDE_SD, AMPLITUDE_SD], (count, 3)).T
    values = uses.to_numpy()[influence] + level + stretch * trend[:, influence] + swing * season[:, influence]
    correlation = AUTOCORRELATION ** np.abs(np.subtract.outer(np.arange(steps), np.arange(steps)))
    values += NOISE_SD * np.linalg.cholesky(correlation) @ rng.standard_normal(values.shape)
    day = np.repeat(np.arange(steps) * days, count) + rng.integers(-1, 2, values.size)  # a day early or late
    samples = pd.DataFrame(
        {
            "site": np.tile(sites["site"], steps),
            "date": pd.Timestamp("2008-01-07") + pd.to_timedelta(day, unit="D"),
            "nitrogen": np.exp(values.ravel()),
        }
    )
    return samples[rng.random(len(samples)) > 0.05].reset_index(drop=True), sites


def _sites(count: int, uses: pd.Index, rng: np.random.Generator) -> tuple[pd.DataFrame, Array]:
    """A jittered grid, with the land uses in runs along a path that snakes through it."""
    width, position = int(np.ceil(np.sqrt(count))), np.arange(count)
    row, column = np.divmod(position, width)
    points = 5 * (np.column_stack([np.where(row % 2, width - 1 - column, column), row]) + rng.random((count, 2)))
    influence, shares = position * len(uses) // count, np.zeros((count, len(uses)))
    for site, own in enumerate(influence):
        others = rng.choice(np.delete(np.arange(len(uses)), own), 3, replace=False)
        shares[site, np.insert(others, int(site % 4 == 3), own)] = np.sort(rng.dirichlet(np.ones(4)))[::-1]
    table = pd.DataFrame({"site": [f"S{site + 1}" for site in position], "x": points[:, 0], "y": points[:, 1]})
    return table.join(pd.DataFrame(shares, columns=list(uses))).assign(influence=uses[influence]), influence


def _curves(years: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Trends and seasons (step, land use): a slope with a slow wave, and two harmonics."""
    angle, (slow, first, second) = 2 * np.pi * years[:, None], rng.uniform(0, 2 * np.pi, (3, count))
    trend = rng.normal(0, 0.08, count) * years[:, None] + 0.15 * np.sin(angle / rng.uniform(3, 6, count) + slow)
    season = rng.uniform(0.2, 0.7, count) * (np.sin(angle + first / 4) + 0.25 * np.sin(2 * angle + second))
    return trend - trend.mean(axis=0), season


def network_model(samples: pd.DataFrame, sites: pd.DataFrame, spatial: bool = True) -> LandUseMixture:
    uses = list(baselines().index)
    return LandUseMixture("log(nitrogen)", samples, sites, coords=("x", "y"), land_uses=uses, spatial=spatial)


def run(**options: Any) -> Study:
    samples, sites = simulate_network()
    model, options = network_model(samples, sites), {"seed": 1, **options}
    fits = {"nuts": model.fit(**options), "em": model.fit("em", **options)}
    theirs = published("land-use").add_prefix("published ")
    tables = {
        "Baselines, by the Bayesian spatial mixture": _baseline_table(fits["nuts"]),
        "The source's Table 1, and ours by EM": theirs.join(model.compare_methods("em", **options)).rename_axis(None),
        "The land use of each site": label_table(fits, sites),
        "Each chain's median baselines, and its number of sites labelled rightly": _by_chain(fits["nuts"], sites),
    }
    return Study("Land use and nitrogen in 16 catchments", "simulated at the published values", tables, _NOTES, fits)


def label_table(fits: dict[str, LandUseMixtureFit], sites: pd.DataFrame) -> pd.DataFrame:
    """The true land use, whether it is the largest share, and the probability that each fit gives it."""
    sites = sites.set_index("site")
    truth, largest = sites["influence"], sites[baselines().index].idxmax(axis=1)
    cells = list(truth.items())
    chances = {f"probability ({name})": fit.land_use().stack().loc[cells].to_numpy() for name, fit in fits.items()}
    return pd.DataFrame({"truth": truth, "is the largest share": truth == largest, **chances})


def _baseline_table(fit: LandUseMixtureFit) -> pd.DataFrame:
    truth = baselines()
    ours = fit.summary().loc[[f"baseline({use})" for use in truth.index]].set_axis(truth.index)
    return beside(truth, ours["estimate"]).join(ours[["lower", "upper", "ess_bulk", "r_hat"]])


def _by_chain(fit: LandUseMixtureFit, sites: pd.DataFrame) -> pd.DataFrame:
    posterior, uses = fit.idata["posterior"], baselines().index
    truth = uses.get_indexer(sites.set_index("site")["influence"][posterior["site"].to_numpy()])
    likeliest = np.eye(len(uses))[posterior["land_use"].to_numpy()].mean(axis=1).argmax(axis=2)
    table = pd.DataFrame(np.median(posterior["baseline"].to_numpy(), axis=1), columns=list(uses))
    return table.assign(right=np.sum(likeliest == truth, axis=1)).rename(index=lambda chain: f"chain {chain + 1}")
