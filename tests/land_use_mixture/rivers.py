"""A small simulated monitoring network. It shares no code with the model."""

import numpy as np
import pandas as pd

import pystaneco as pse
from tests.support import quiet

USES = ["forest", "arable", "urban"]
FIRST_FORM = {"noise": "shared", "departures": False, "date_effect": False}
BASELINES = {"forest": 0.0, "arable": 1.2, "urban": 2.0}
TRUTH = {
    "a": "forest",
    "b": "forest",
    "c": "arable",
    "d": "arable",
    "e": "arable",
    "f": "urban",
    "g": "urban",
    "h": "forest",
}


def sites():
    """Sites b, e and g do not follow their largest share."""
    return pd.DataFrame(
        {
            "site": list(TRUTH),
            "x": [0.0, 1.1, 4.2, 5.0, 3.9, 8.3, 9.0, 0.4],
            "y": [0.2, 2.0, 0.5, 3.1, 5.7, 1.2, 4.4, 4.9],
            "forest": [0.9, 0.4, 0.1, 0.0, 0.5, 0.0, 0.1, 0.8],
            "arable": [0.1, 0.6, 0.8, 0.9, 0.4, 0.1, 0.5, 0.2],
            "urban": [0.0, 0.0, 0.1, 0.1, 0.1, 0.9, 0.4, 0.0],
        }
    )


def samples(count=30, days=30.4375, noise=(0.2, 0.2, 0.2), correlation=0.4, kept=0.9, seed=0):
    """Monthly by default, with gaps."""
    rng, years, tables = np.random.default_rng(seed), np.arange(count) * days / 365.25, []
    dates = pd.Timestamp("2015-01-05") + pd.to_timedelta(np.round(np.arange(count) * days), unit="D")
    for site, use in TRUTH.items():
        k = USES.index(use)
        trend, season = (
            0.2 * (k - 1) * np.cos(np.pi * (np.arange(count) + 0.5) / count),
            0.5 * np.sin(2 * np.pi * years + k),
        )
        lags = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
        errors = noise[k] * np.linalg.cholesky(correlation**lags) @ rng.standard_normal(count)
        level, stretch, swing = rng.normal([0, 1, 1], 0.1)
        values = BASELINES[use] + level + stretch * trend + swing * season + errors
        seen = (rng.random(count) < kept) | np.isin(np.arange(count), [0, count - 1])
        tables.append(pd.DataFrame({"site": site, "date": dates, "nitrate": np.exp(values)})[seen])
    return pd.concat(tables, ignore_index=True)


def with_flow(table, slope=-0.3):
    """The rivers differ in size, and flow acts about each one's usual."""
    wet = np.random.default_rng(1).normal(0, 0.7, len(table))
    size = table["site"].map(lambda site: ord(site) % 4)
    return table.assign(flow=np.exp(size + wet), nitrate=table["nitrate"] * np.exp(slope * wet))


def reported(table, low=0.9, high=np.inf):
    """As a laboratory would write it, with the values outside its range as text such as `<0.9`."""
    text = table["nitrate"].astype(str).mask(table["nitrate"] < low, f"<{low}")
    return table.assign(nitrate=text.mask(table["nitrate"] > high, f">{high}"))


def fitted(model, method="nuts", **options):
    with quiet():
        return model.fit(method, **{"seed": 1, "engine": "embedded", "progress": False, "cores": 1} | options)


def mixture(table=None, formula="log(nitrate)", **options):
    defaults = {"sites": sites(), "coords": ("x", "y"), "land_uses": USES}
    return pse.LandUseMixture(formula, samples() if table is None else table, **defaults | options)
