"""A small simulated survey, drawn with no code of the model's."""

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import cdist

import pystaneco as pse

LEVELS = ["poor", "fair", "good", "best"]
ORDINAL = {"cover": LEVELS, "weeds": LEVELS}
TRUTH = {
    "elevation": 0.004,
    "kind[T.marsh]": -0.8,
    "sill": 1.5,
    "effective_range": 30,
    "intercept(cover)": 1.0,
    "intercept(weeds)": 0.7,
    "intercept(mean_c)": 50,
    "loading(weeds)": -1.2,
    "loading(mean_c)": 8,
    "variance(weeds)": 2,
    "variance(mean_c)": 36,
    "threshold(2)": 1,
    "threshold(3)": 2.2,
}


def survey(sites=26, revisits=4, seed=1, gaps=True):
    """The last rows revisit the first sites. With `gaps`, some metrics are missing, and all of row 6's."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 100, (sites, 2))
    field = rng.multivariate_normal(np.zeros(sites), 1.5 * np.exp(-cdist(points, points) / 10), method="cholesky")
    table = pd.DataFrame(points, columns=["x", "y"]).assign(
        elevation=rng.normal(2000, 150, sites), kind=np.resize(["fen", "marsh"], sites), field=field
    )
    table = pd.concat([table, table[:revisits]], ignore_index=True)
    trend = 0.004 * table["elevation"] - 0.8 * (table["kind"] == "marsh")
    condition = table["condition"] = trend - trend.mean() + table.pop("field")
    table["cover"] = np.array(LEVELS)[np.digitize(rng.normal(1 + condition, 1), [0, 1, 2.2])]
    table["weeds"] = np.array(LEVELS)[np.digitize(rng.normal(0.7 - 1.2 * condition, 2**0.5), [0, 1, 2.2])]
    table["mean_c"] = rng.normal(50 + 8 * condition, 6)
    if gaps:
        table.loc[[2, 6], "cover"] = table.loc[[6, 9], "weeds"] = table.loc[[1, 6], "mean_c"] = np.nan
    return table.set_axis(table.index + 100)


def build(table, formula="cover + weeds + mean_c ~ elevation + kind", **options):
    ordinal = {name: levels for name, levels in ORDINAL.items() if name in formula}
    return pse.ConditionIndex(formula, table, **{"ordinal": ordinal, "coords": ("x", "y")} | options)


def plain_trend(table, fitted, values):
    """The linear part of condition, (..., row), for values that are numbers or (draw, 1)."""
    x, centre = (
        pd.DataFrame({"elevation": rows["elevation"], "kind[T.marsh]": rows["kind"] == "marsh"}).astype(float)
        for rows in (table, fitted)
    )
    return sum(values.get(term, 0) * (x[term] - centre[term].mean()).to_numpy() for term in x)


def metric_log_likelihood(table, values, condition):
    """Each row's, at conditions (..., row)."""
    total, cuts = 0, [-np.inf, 0, values["threshold(2)"], values["threshold(3)"], np.inf]
    for name in ("cover", "weeds", "mean_c"):
        mean = values[f"intercept({name})"] + values.get(f"loading({name})", 1) * condition
        z = stats.norm(mean, np.sqrt(values.get(f"variance({name})", 1)))
        if name == "mean_c":
            total = total + np.nan_to_num(z.logpdf(table[name].to_numpy()))
            continue
        code = table[name].map(dict(zip(LEVELS, range(4), strict=True))).to_numpy(float)
        low, high = (np.select([code == k for k in range(4)], cuts[end:][:4], cuts[4 * end]) for end in (0, 1))
        mass = np.where(low > mean, z.sf(low) - z.sf(high), z.cdf(high) - z.cdf(low))
        total = total + np.log(np.maximum(mass, 1e-300))
    return total
