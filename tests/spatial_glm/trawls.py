"""Simulated surveys, from exact Matérn covariances and SciPy's distributions. None of the package's code is used."""

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.spatial.distance import cdist

import pystaneco as pse

TRUE = {"shape": 3.0, "dispersion": 0.6, "power": 1.4, "degrees_of_freedom": 5.0}
MESH = pse.Mesh.rectangle(np.linspace(-2, 12, 5), np.linspace(-2, 12, 5))


def matern(points, reach):
    scaled = np.maximum(np.sqrt(8) * cdist(points, points) / reach, 1e-12)
    return scaled * special.kv(1, scaled)


def fields(points, reach, sd, rng, count=1):
    """Independent fields at the points, as (field, point)."""
    places, place = np.unique(points, axis=0, return_inverse=True)
    root = np.linalg.cholesky(matern(places, reach) + 1e-9 * np.eye(len(places)))
    return sd * (rng.normal(size=(count, len(places))) @ root.T)[:, place.ravel()]


def respond(family, eta, rng, trials=1, **given):
    """Responses with this predictor. A delta family's presence has half of it."""
    shape, dispersion, power, nu = (TRUE | given).values()
    mean, chance = np.exp(np.minimum(eta, 40)), special.expit(eta)
    if family.startswith("delta_"):
        return respond(family[6:], eta, rng, **given) * (rng.random(len(eta)) < special.expit(eta / 2))
    if family == "tweedie":
        counts = rng.poisson(mean ** (2 - power) / (dispersion * (2 - power)))
        scales = dispersion * (power - 1) * mean ** (power - 1)
        each = (2 - power) / (power - 1)
        return np.array([rng.gamma(each, scale, count).sum() for scale, count in zip(scales, counts, strict=True)])
    return law(family, eta, mean, chance, trials, shape, dispersion, nu).rvs(random_state=rng)


def law(family, eta, mean, chance, trials, shape, dispersion, nu):
    return {
        "binomial": lambda: stats.binom(trials, chance),
        "poisson": lambda: stats.poisson(mean),
        "negative_binomial": lambda: stats.nbinom(shape, shape / (shape + mean)),
        "gamma": lambda: stats.gamma(shape, scale=mean / shape),
        "lognormal": lambda: stats.lognorm(dispersion, scale=mean * np.exp(-(dispersion**2) / 2)),
        "beta": lambda: stats.beta(shape * chance, shape * (1 - chance)),
        "student_t": lambda: stats.t(nu, eta, dispersion),
    }[family]()


def trawls(family="poisson", rows=48, seed=1, level=0.5, slope=0.5, sd=0.7, reach=6.0, trials=4, **given):
    """Tows in a square of side 10, in the years 2001, 2002 and 2004. Only depth and a lasting field matter."""
    rng = np.random.default_rng(seed)
    points, depth = rng.uniform(0, 10, (rows, 2)), rng.normal(size=rows)
    eta = level + slope * depth + fields(points, reach, sd, rng)[0]
    return pd.DataFrame(
        {
            "x": points[:, 0],
            "y": points[:, 1],
            "depth": depth,
            "year": np.resize([2001, 2002, 2004], rows),
            "gear": np.resize(["net", "trap"], rows),
            "boat": rng.choice(list("abcd"), rows),
            "effort": rng.uniform(0.5, 2, rows),
            "hooks": trials,
            "catch": respond(family, eta, rng, trials, **given),
        }
    )


def build(table, formula="catch ~ depth + gear", family="poisson", **options):
    usual = {"coords": ("x", "y"), "trials": "hooks" if family == "binomial" else None}
    meshed = "graph" not in options and (options.get("spatial", True) or "time" in options)
    return pse.SpatialGLM(formula, table, family=family, **usual | ({"mesh": MESH} if meshed else {}) | options)


def yearly_survey(seed, rows=60, years=(1, 2, 3, 5), persistence=0.6):
    """Tweedie tows with a lasting field and AR(1) yearly ones; a grid of 64 cells; and its true total in every year."""
    rng = np.random.default_rng(seed)
    grid = pd.DataFrame(np.mgrid[0.6:10:1.25, 0.6:10:1.25].reshape(2, -1).T, columns=["x", "y"])
    tows = pd.DataFrame(rng.uniform(0, 10, (rows * len(years), 2)), columns=["x", "y"]).assign(
        year=np.repeat(years, rows)
    )
    points = np.vstack([grid, tows[["x", "y"]]])
    lasting, *yearly = fields(points, 6, 1, rng, 1 + max(years))
    for year in range(1, len(yearly)):
        yearly[year] = persistence * yearly[year - 1] + np.sqrt(1 - persistence**2) * yearly[year]
    eta = 1 + 0.7 * lasting + 0.5 * np.array(yearly)
    tows["catch"] = respond("tweedie", eta[tows["year"] - 1, len(grid) + np.arange(len(tows))], rng, dispersion=2.0)
    return tows, grid, pd.Series(1.25**2 * np.exp(eta[:, : len(grid)]).sum(axis=1), np.arange(1, max(years) + 1))
