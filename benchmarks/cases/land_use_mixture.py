"""LandUseMixture: simulated networks at the source's size, a tenth of it and ten times it; and Thames nitrate."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import pystaneco as pse
from benchmarks.harness import case
from pystaneco.studies import land_use
from pystaneco.studies.base import Study

Work = Callable[[str], Any]
THAMES_USES = ["woodland", "arable", "grassland", "heath_bog", "urban"]


def _network(method: str, **design: int) -> Work:
    samples, sites = land_use.simulate_network(**design)

    def work(engine: str) -> Study:
        fit = land_use.network_model(samples, sites).fit(method, seed=1, engine=engine, progress=False)
        labels = land_use.label_table({method: fit}, sites)
        notes = [f"The true land use has probability over 0.5 at {np.sum(labels.iloc[:, -1] > 0.5)} of {len(sites)}."]
        tables = {"Estimates": fit.summary()}
        return Study("A simulated network", "simulated at the published values", tables, notes, {method: fit})

    return work


case("land-use-em", seconds=10)(lambda: _network("em"))
case("land-use-nuts", seconds=180, megabytes=2000)(lambda: _network("nuts"))
case("land-use-nuts-tenth")(lambda: _network("nuts", steps=26, days=28))
case("land-use-nuts-160", seconds=1200, megabytes=2000)(lambda: _network("nuts", count=160))


def thames_model(without: str | None = None, spatial: bool = True) -> Any:
    """The 16 sites that have land cover. A site that is left out stays on the map, unmonitored."""
    thames = pse.datasets.load("thames")
    sites = thames.sites.dropna(subset=THAMES_USES)
    samples = thames.samples[thames.samples["site"].isin(sites["site"]) & (thames.samples["site"] != without)]
    options = {"coords": ("lon", "lat"), "lonlat": True, "land_uses": THAMES_USES, "spatial": spatial}
    return pse.LandUseMixture("log(nitrate)", samples.dropna(subset="nitrate"), sites, **options)


def _scores(rows: pd.DataFrame) -> dict[str, float]:
    """Of predictions of sites that were left out. Each site has one `level error`, whatever its length."""
    error = rows["observed"] - rows["estimate"]
    return {
        "RMSE, site left out": np.sqrt(np.mean(error**2)),
        "median level error": error.groupby(rows["fold"]).mean().abs().median(),
        "95% coverage": rows["observed"].between(rows["lower"], rows["upper"]).mean(),
    }


def _lumped_left_out(data: pd.DataFrame) -> pd.DataFrame:
    tables = [thames_model(site).lumped().predict(rows).assign(fold=site) for site, rows in data.groupby("site")]
    return pd.concat(tables).assign(observed=np.log(data["nitrate"]))


def _mean_left_out(data: pd.DataFrame) -> pd.DataFrame:
    """The mean and the central 95% of the other sites' values: what a method has to beat."""
    values = np.log(data["nitrate"])
    others = {site: values[data["site"] != site] for site in data["site"].unique()}
    figures = {site: [rest.mean(), *rest.quantile([0.025, 0.975])] for site, rest in others.items()}
    table = pd.DataFrame.from_dict(figures, orient="index", columns=["estimate", "lower", "upper"])
    return pd.DataFrame({"fold": data["site"], "observed": values}).join(table, on="fold")


def _thames(whole: dict[str, int], fold: dict[str, int]) -> Work:
    """Every method, in sample and leaving one site out. NUTS takes the options `whole`, and `fold` in its 32 refits."""
    models = {"spatial": thames_model(), "plain": thames_model(spatial=False)}
    data, lumped = models["spatial"].data, models["spatial"].lumped()

    def work(engine: str) -> Study:
        options, fits, rows = {"seed": 1, "engine": engine, "progress": False}, {}, {}
        for method, of_whole, of_fold in (("em", {}, {}), ("nuts", whole, fold)):
            for kind, model in models.items():
                fit = fits[f"{kind} {method}"] = model.fit(method, **of_whole, **options)
                left_out = pse.cross_validate(model, "site", method=method, **of_fold, **options)
                scores = left_out.summary().iloc[0][["log_score", "crps"]].to_dict()
                rows[f"{kind} {method}"] = {"SSE": fit.sse(), **_scores(left_out.predictions), **scores}
                rows[f"{kind} {method}"]["failed folds"] = len(left_out.failures)
        rows["lumped"] = {"SSE": lumped.sse(), **_scores(_lumped_left_out(data))}
        rows["overall mean"] = {"SSE": len(data) * np.log(data["nitrate"]).var(ddof=0), **_scores(_mean_left_out(data))}
        tables = {
            "In sample, and leaving one site out": pd.DataFrame.from_dict(rows, orient="index"),
            "Estimates": pd.DataFrame({name: fit.summary()["estimate"] for name, fit in fits.items()}),
            "The Bayesian spatial mixture": fits["spatial nuts"].summary(),
            "Its land-use probabilities": fits["spatial nuts"].land_use().round(2),
            "The lumped regression": lumped.summary(),
        }
        return Study("Nitrate at 16 sites in the Thames basin", "other real data", tables, [], fits)

    return work


_SHORT_FOLD = {"chains": 2, "draws": 50, "warmup": 60, "max_treedepth": 5}
case("land-use-thames")(lambda: _thames({"draws": 200, "max_treedepth": 6}, _SHORT_FOLD))
case("land-use-thames-long")(lambda: _thames({}, {"draws": 250}))
