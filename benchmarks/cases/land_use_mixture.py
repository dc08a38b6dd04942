"""LandUseMixture: simulated networks at the source's size, a tenth of it and ten times it; and the Thames."""

import os
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import pystaneco as pse
from benchmarks.harness import case, experiment, thinned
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


_FEWER = {1: {}, 10: {"steps": 26, "days": 28}}
case("land-use-em", seconds=10)(lambda every: _network("em", **_FEWER[every]))
case("land-use-nuts", seconds=180, megabytes=2000)(lambda every: _network("nuts", **_FEWER[every]))
case("land-use-nuts-160", seconds=1200, megabytes=2000)(lambda every: _network("nuts", count=160 // every))


def thames_model(name: str = "nitrate", terms: str = "1", without: str | None = None, **options: Any) -> Any:
    """The 16 sites that have land cover. A site that is left out stays on the map, unmonitored.

    A reported value of zero or less is taken to be under the least positive one.
    """
    thames = pse.datasets.load("thames")
    sites, samples = thames.sites.dropna(subset=THAMES_USES), thames.samples
    if name not in samples:
        samples = pd.read_csv(Path(os.environ["PYSTANECO_DATA"]) / "thames" / "nondetects.csv", na_values="n.a.")
    samples = samples[samples["site"].isin(sites["site"]) & (samples["site"] != without)].dropna(subset=[name, "flow"])
    values = pd.to_numeric(samples[name], errors="coerce")
    if censored := not (values > 0).all():
        samples = samples.assign(**{name: samples[name].astype(str).mask(values <= 0, f"<{values[values > 0].min()}")})
    options |= {"coords": ("lon", "lat"), "lonlat": True, "land_uses": THAMES_USES, "censored": censored}
    return pse.LandUseMixture(f"log({name}) ~ {terms}", samples.astype({"date": "datetime64[ns]"}), sites, **options)


def _thames_fit(name: str, every: int) -> Work:
    model = thinned(thames_model(name, "log(flow)"), every)
    return lambda engine: model.fit(seed=1, engine=engine, progress=False)


for _name in ("nitrate", "chloride", "nitrite"):
    case(f"land-use-{_name}", seconds=300)(partial(_thames_fit, _name))

FORMS: dict[str, dict[str, Any]] = {
    "the defaults": {},
    "no departures": {"departures": False, "trend_terms": 4},
    "no date effect": {"date_effect": False},
    "shared noise": {"noise": "shared"},
    "a changing season": {"season": "changing"},
}
SPLITS: dict[str, Callable[[pd.DataFrame], Any]] = {
    "2013": lambda data: data["date"].dt.year == 2013,
    "2015": lambda data: data["date"].dt.year == 2015,
    "the last year": lambda data: data["date"] >= "2016-10-01",
    "a random tenth": lambda data: np.random.default_rng(1).random(len(data)) < 0.1,
}
SHORT = {"method": "laplace", "chains": 2, "draws": 160, "warmup": 40}


def held_out(name: str, split: str, form: str, **options: Any) -> dict[str, float]:
    """Scores of one split, beside those of each site's mean for the month (or its overall mean, if it has none)."""
    model = thames_model(name, "log(flow)", **FORMS[form])
    data, test = model.data, np.asarray(SPLITS[split](model.data))
    fit = model._train_on(~test).fit(seed=1, progress=False, **options)
    values, predicted = np.log(data[name]), fit.predict(data[test])
    known = values.mask(test)
    monthly = known.groupby([data["site"], data["date"].dt.month]).transform("mean")
    monthly = monthly.fillna(known.groupby(data["site"]).transform("mean"))
    each = fit._held_out(data[test], index := fit._thinned(500), np.random.default_rng(0))[1]
    return {
        "RMSE": np.sqrt(np.mean((values[test] - predicted["estimate"]) ** 2)),
        "RMSE of monthly means": np.sqrt(np.mean((values - monthly)[test] ** 2)),
        "log score": np.mean(logsumexp(each, axis=0, b=1 / len(index))),
        "95% coverage": values[test].between(predicted["lower"], predicted["upper"]).mean(),
    }


@experiment("land-use-held-out")
def _forms() -> Work:
    def work(engine: str) -> Study:
        keys = product(("nitrate", "chloride"), SPLITS, FORMS)
        table = pd.DataFrame({key: held_out(*key, engine=engine, **SHORT) for key in keys}).T
        return Study("Each part of the model, on the Thames", "other real data", {"Held out": table}, [], {})

    return work


def _scores(rows: pd.DataFrame) -> dict[str, float]:
    """Of predictions of sites that were left out. Each site has one `level error`, whatever its length."""
    error = rows["observed"] - rows["estimate"]
    return {
        "RMSE, site left out": np.sqrt(np.mean(error**2)),
        "median level error": error.groupby(rows["fold"]).mean().abs().median(),
        "95% coverage": rows["observed"].between(rows["lower"], rows["upper"]).mean(),
    }


def _lumped_left_out(data: pd.DataFrame) -> pd.DataFrame:
    tables = [
        thames_model(without=site).lumped().predict(rows).assign(fold=site) for site, rows in data.groupby("site")
    ]
    return pd.concat(tables).assign(observed=np.log(data["nitrate"]))


def _mean_left_out(data: pd.DataFrame) -> pd.DataFrame:
    """The mean and the central 95% of the other sites' values: what a method has to beat."""
    values = np.log(data["nitrate"])
    others = {site: values[data["site"] != site] for site in data["site"].unique()}
    figures = {site: [rest.mean(), *rest.quantile([0.025, 0.975])] for site, rest in others.items()}
    table = pd.DataFrame.from_dict(figures, orient="index", columns=["estimate", "lower", "upper"])
    return pd.DataFrame({"fold": data["site"], "observed": values}).join(table, on="fold")


@experiment("land-use-thames")
def _left_out() -> Work:
    """Every method on nitrate without covariates, leaving one site out."""
    model = thames_model()

    def work(engine: str) -> Study:
        rows = {}
        for label, options in {"Bayesian": SHORT, "EM": {"method": "em"}}.items():
            left_out = pse.cross_validate(model, "site", seed=1, engine=engine, progress=False, **options)
            rows[label] = _scores(left_out.predictions) | {"log score": left_out.summary()["log_score"].item()}
        rows |= {"lumped": _scores(_lumped_left_out(model.data)), "overall mean": _scores(_mean_left_out(model.data))}
        tables = {"Leaving one site out": pd.DataFrame.from_dict(rows, orient="index")}
        return Study("Nitrate at 16 sites in the Thames basin", "other real data", tables, [], {})

    return work
