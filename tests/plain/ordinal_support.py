"""Simulators and independent calculations for the plain programs that have ordinal responses."""

import numpy as np
import pandas as pd
from scipy import integrate, stats

from pystaneco.engine.base import Options

LEVELS = ["none", "1-10", "11-100", ">100"]


def grid(side, rng):
    """The cells of a square, sorted by x and then y, with rain in mm and the untransformed share."""
    x, y = np.divmod(np.arange(side**2), side)
    cells = pd.DataFrame({"cell": np.arange(side**2), "x": x, "y": y})
    return cells.assign(rain=rng.normal(600, 100, len(cells)), untransformed=rng.uniform(0.6, 1, len(cells)))


def car_precision(cells):
    """D - W, with eight neighbours."""
    points = cells[["x", "y"]].to_numpy()
    adjacent = np.abs(points[:, None] - points).max(axis=2) == 1
    return np.diag(adjacent.sum(axis=1)) - adjacent.astype(float)


def car_fields(cells, count, rng):
    """Independent intrinsic CAR fields with unit variance, as (cell, field)."""
    sizes, axes = np.linalg.eigh(car_precision(cells))
    kept = sizes > 1e-9
    return axes[:, kept] / np.sqrt(sizes[kept]) @ rng.standard_normal((kept.sum(), count))


def draw_classes(mu, u, alpha, rng):
    potential = rng.normal(mu)
    recorded = np.where((rng.random(len(mu)) < u) & (potential > 0), rng.normal(potential), -1)
    return np.array(LEVELS, dtype=object)[np.digitize(recorded, [0, *alpha])]


def class_chances(mu, u, alpha):
    """The chance of each class as (site, class), by quadrature over the potential abundance."""
    edges = np.array([0, *alpha, np.inf])

    def integrand(z):
        return stats.norm.pdf(z, mu)[:, None] * np.diff(stats.norm.cdf(edges, z))

    present = np.asarray(u)[:, None] * integrate.quad_vec(integrand, 0, 20, epsabs=1e-12)[0]
    return np.column_stack([1 - present.sum(axis=1), present])


def in_pieces(cells):
    """The cells of a 4 x 4 square as two blocks and an island, and the part that each is in."""
    part = np.where(cells["cell"] == 15, 2, cells["x"] >= 2)
    return cells.assign(x=np.where(part == 2, 8, cells["x"] + part)), part


def centred(raw, part):
    """Less the mean of each part that is not an island."""
    groups = pd.Series(raw).groupby(part)
    return raw - (groups.transform("mean") * (groups.transform("size") > 1)).to_numpy()


def level_log_density(raw, part):
    """The standard normal density of each part's level; an island's is its own effect."""
    groups = pd.Series(raw).groupby(part)
    return stats.norm.logpdf(groups.sum() / np.sqrt(groups.size())).sum()


def stan_at(model, values, **data):
    """Stan's log density at these parameters, with its Jacobian, and every variable there."""
    with model._open(Options(engine="embedded"), **data) as stan:
        point = stan.unconstrain(values)
        return stan.gradient(point)[0], {name: value[0] for name, value in stan.constrain(point[None]).items()}


def stan_repeated(model, values, count, **data):
    """Every variable at these parameters, with `count` draws of the random ones."""
    with model._open(Options(engine="embedded"), **data) as stan:
        return stan.constrain(np.tile(stan.unconstrain(values), (count, 1)))


def assert_frequencies(happened, chance):
    """The share of draws (draw, ...) in which each event happened is near its chance."""
    error = np.sqrt(chance * (1 - chance) / len(happened))
    assert (np.abs(happened.mean(axis=0) - chance) < 5.5 * error + 3 / len(happened)).all()
