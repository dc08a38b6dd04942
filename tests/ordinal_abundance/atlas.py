"""A simulator that shares no code with the model: a dense CAR, and the three latent stages site by site."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.integrate import quad
from scipy.special import ndtr
from scipy.stats import norm

import pystaneco as pse

LEVELS = ["none", "few", "some", "many"]
TRUTH = {"Intercept": -0.5, "rain": 0.1, "frost": -0.6, "cut(1)": 0.9, "cut(2)": 2.0, "spatial_variance": 0.8}


def dense_laplacian(cells, reach=1.5):
    points = cells[["x", "y"]].to_numpy(float)
    distance = np.linalg.norm(points[:, None] - points, axis=2)
    near = (distance > 0) & (distance < reach)
    return np.diag(near.sum(axis=1)) - near.astype(float)


def car_covariance(laplacian):
    """The pseudo-inverse has zero sums by component. A lone cell has variance one."""
    return np.linalg.pinv(laplacian + np.diag(np.diag(laplacian) == 0), hermitian=True, rtol=1e-10)


def stages(mu, available, rng, error_sd=1):
    """Potential, transformed and observed latent abundance, as in the source's equation 3.3."""
    potential = rng.normal(mu)
    degraded = potential - np.exp(norm.logpdf(potential) - norm.logsf(potential))
    transformed = np.where(rng.random(len(mu)) < available, potential, degraded)
    return potential, transformed, np.where(transformed > 0, rng.normal(transformed, error_sd), transformed)


def observed_by_quadrature(mu, cuts, available, error_sd=1):
    """The chance of each recorded class, integrating over potential abundance z where it is above zero."""

    def chance(low, high):
        def integrand(z):
            below, above = (low - z) / error_sd, (high - z) / error_sd
            inside = ndtr(above) - ndtr(below) if z > low else ndtr(-below) - ndtr(-above)
            return np.exp(-((z - mu) ** 2) / 2) / np.sqrt(2 * np.pi) * inside

        return quad(integrand, 0, max(mu, 0) + 15, epsabs=0, epsrel=1e-9)[0]

    chances = available * np.array([chance(*ends) for ends in pairwise([-np.inf, *cuts, np.inf])])
    chances[0] += 1 - available + available * ndtr(-mu)
    return chances


def atlas(width=5, height=4, count=90, seed=1, variance=TRUTH["spatial_variance"]):
    """A mainland, an island of three cells and a lone cell. A third of the cells have no sites."""
    rng = np.random.default_rng(seed)
    island = [(width + 1, 0), (width + 1, 1), (width + 2, 1), (width + 2, 3)]
    cells = pd.DataFrame([*np.ndindex(width, height), *island], columns=["x", "y"])
    size = len(cells)
    cells = cells.assign(
        cell=[f"c{number}" for number in rng.permutation(size)],
        rain=rng.normal(12, 8, size),
        frost=rng.normal(size=size),
        intact=np.minimum(rng.uniform(0.5, 1.2, size), 1),
    )
    variances, axes = np.linalg.eigh(variance * car_covariance(dense_laplacian(cells)))
    cells["field"] = (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T @ rng.normal(size=size)
    cells["mu"] = TRUTH["Intercept"] + cells[["rain", "frost"]] @ pd.Series(TRUTH)[["rain", "frost"]] + cells["field"]
    visited = cells.iloc[rng.choice(np.flatnonzero(np.arange(size) % 3 != 1), count)]
    observed = stages(visited["mu"].to_numpy(), visited["intact"].to_numpy(), rng)[2]
    classes = np.array(LEVELS)[np.digitize(observed, [0, TRUTH["cut(1)"], TRUTH["cut(2)"]])]
    return pd.DataFrame({"cell": visited["cell"].to_numpy(), "abundance": classes, "found": observed > 0}), cells


SITES, CELLS = atlas()


def build(sites=SITES, cells=CELLS, formula="abundance ~ rain + frost", **options):
    defaults = {"levels": LEVELS, "available": "intact", "coords": ("x", "y")}
    return pse.OrdinalAbundance(formula, sites, cells, **defaults | options)
