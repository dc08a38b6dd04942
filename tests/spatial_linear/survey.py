"""Simulated surveys and a dense normal model of them. Nothing here uses the package."""

import numpy as np
import pandas as pd
from scipy.special import gamma, j0, kv

TRUTH = {"partial_sill": 0.6, "range": 2.0, "var(plot)": 0.2, "nugget": 0.1}


def matern(h, nu):
    scaled = np.sqrt(2 * nu) * np.maximum(h, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * scaled**nu * kv(nu, scaled)


CORRELATIONS = {
    "exponential": lambda h: matern(h, 0.5),
    "gaussian": lambda h: np.exp(-h * h),
    "spherical": lambda h: np.where(h < 1, (1 - h) ** 2 * (1 + h / 2), 0),
    "matern32": lambda h: matern(h, 1.5),
    "matern52": lambda h: matern(h, 2.5),
    None: lambda h: 0 * h,
}


def _compact(polynomial):
    return lambda h, _: np.where(h < 1, polynomial(np.minimum(h, 1)), 0)


FAMILIES = {
    "circular": _compact(lambda h: 1 - 2 / np.pi * (h * np.sqrt(1 - h * h) + np.arcsin(h))),
    "cubic": _compact(lambda h: 1 - 7 * h**2 + 35 / 4 * h**3 - 7 / 2 * h**5 + 3 / 4 * h**7),
    "pentaspherical": _compact(lambda h: 1 - 15 / 8 * h + 5 / 4 * h**3 - 3 / 8 * h**5),
    "triangular": _compact(lambda h: 1 - h),
    "cosine": lambda h, _: np.cos(h),
    "wave": lambda h, _: np.sinc(h / np.pi),
    "jbessel": lambda h, _: j0(h),
    "gravity": lambda h, _: (1 + h * h) ** -0.5,
    "rquad": lambda h, _: 1 / (1 + h * h),
    "magnetic": lambda h, _: (1 + h * h) ** -1.5,
    "cauchy": lambda h, values: (1 + h * h) ** -values["decay"],
    "pexponential": lambda h, values: np.exp(-(h ** values["power"])),
    "matern": lambda h, values: np.where(h > 0, matern(h, values["smoothness"]), 1),
}


def with_effects(table, field, values):
    """The field's covariance with the random effects added, cut between years, and with the nugget."""

    def same(column):
        return table[column].to_numpy()[:, None] == table[column].to_numpy()

    for label, variance in values.items():
        if label.startswith("var("):
            slope, _, groups = label[4:-1].rpartition("|")
            weights = np.outer(table[slope], table[slope]) if slope else 1
            field = field + variance * weights * np.all([same(column) for column in groups.split(":")], axis=0)
    return field * same("year") + values.get("nugget", 0) * np.eye(len(table))


def dense_covariance(table, values=TRUTH, kind="exponential"):
    place = table["x"].to_numpy() + 1j * table["y"].to_numpy()
    lag = (place[:, None] - place) * np.exp(-1j * values.get("rotation", 0))
    h = np.hypot(lag.real, lag.imag / values.get("ratio", 1)) / values.get("range", 1)
    correlation = FAMILIES[kind](h, values) if kind in FAMILIES else CORRELATIONS[kind](h)
    return with_effects(table, values.get("partial_sill", 0) * correlation, values)


def areal_covariance(table, values, kind="car"):
    """For unit squares about (x, y), which are neighbours if they touch in the same year."""
    x, y, year = (np.subtract.outer(*[table[name].to_numpy()] * 2) for name in ("x", "y", "year"))
    links = (np.maximum(abs(x), abs(y)) == 1) * (year == 0) * 1.0
    alone, degrees = ~links.any(axis=1), np.maximum(links.sum(axis=1), 1)
    step = np.eye(len(table)) - values["autocorrelation"] * links / degrees[:, None]
    field = values["partial_sill"] * np.linalg.inv(degrees[:, None] * step if kind == "car" else step.T @ step)
    field[alone, alone] = values.get("island_variance", values["partial_sill"])
    return with_effects(table, field, values)


def dense_fit(sigma, x, y, method="reml"):
    """Minus twice the log likelihood, the coefficients, and their covariance."""
    inverse = np.linalg.inv(sigma)
    covariance = np.linalg.inv(x.T @ inverse @ x)
    beta = covariance @ x.T @ inverse @ y
    deviance = np.linalg.slogdet(2 * np.pi * sigma)[1] + (y - x @ beta) @ inverse @ (y - x @ beta)
    return deviance - (method == "reml") * np.linalg.slogdet(2 * np.pi * covariance)[1], beta, covariance


def dense_kriging(joint, x, y):
    """The rows that `y` lacks, from the bordered system: their means, and their errors' covariance."""
    seen, terms = ~np.isnan(y), x.shape[1]
    system = np.block([[joint[np.ix_(seen, seen)], x[seen]], [x[seen].T, np.zeros((terms, terms))]])
    contrast = np.eye(len(y))[:, ~seen]
    contrast[seen] = -np.linalg.solve(system, np.vstack([joint[np.ix_(seen, ~seen)], x[~seen].T]))[: seen.sum()]
    return -contrast[seen].T @ y[seen], contrast.T @ joint @ contrast


AREAL_TRUTH = {"partial_sill": 1.5, "autocorrelation": 0.8, "island_variance": 0.4}


def lattice(side=6, seed=0, values=AREAL_TRUTH, kind="car"):
    """A square of unit cells and four islands, with value = 2 + 0.5 depth + field. Every seventh is missing."""
    rng = np.random.default_rng(seed)
    cells = [*np.ndindex(side, side), *((side + 1, 2 * row) for row in range(4))]
    table = pd.DataFrame(cells, columns=["x", "y"], dtype=float)
    table = table.assign(depth=rng.normal(0, 1, len(table)), plot=rng.integers(0, 5, len(table)), year=1)
    errors = np.linalg.cholesky(areal_covariance(table, values, kind)) @ rng.standard_normal(len(table))
    return table.assign(value=(2 + 0.5 * table["depth"] + errors).where(table.index % 7 != 3))


def below_limits(table, column, share=0.4):
    """The table as a laboratory would report it, with `below` true in this share of rows."""
    limit = table[column].quantile(share, interpolation="higher")
    return table.assign(below=table[column] < limit, **{column: table[column].clip(lower=limit)})


def half_limits(table, column):
    """The common substitute for those."""
    reported = below_limits(table, column)
    return reported.assign(**{column: reported[column] / (1 + reported["below"])})


def design(table):
    return np.column_stack([np.ones(len(table)), table["depth"], table["soil"] == "sand"]).astype(float)


def survey(places=40, seed=0):
    """A quarter of the places are sampled twice. Plots are crossed with places."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.uniform(0, 10, places), "y": rng.uniform(0, 10, places)})
    table = table.assign(year=rng.choice([2001, 2006], places), plot=rng.integers(0, places // 5, places))
    table = pd.concat([table, table.iloc[: places // 4]], ignore_index=True)
    table = table.assign(depth=rng.normal(5, 2, len(table)), soil=rng.choice(["clay", "sand"], len(table)))
    errors = np.linalg.cholesky(dense_covariance(table)) @ rng.standard_normal(len(table))
    return table.assign(lead=np.exp(design(table) @ [2, -0.3, 0.5] + errors))
