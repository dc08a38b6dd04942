"""Simulated surveys and a dense normal model of them. Nothing here uses the package."""

import numpy as np
import pandas as pd
from scipy.special import gamma, kv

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


def dense_covariance(table, values=TRUTH, kind="exponential"):
    def same(column):
        return table[column].to_numpy()[:, None] == table[column].to_numpy()

    place = table["x"].to_numpy() + 1j * table["y"].to_numpy()
    lag = (place[:, None] - place) * np.exp(-1j * values.get("rotation", 0))
    apart = np.hypot(lag.real, lag.imag / values.get("ratio", 1))
    shared = values.get("partial_sill", 0) * CORRELATIONS[kind](apart / values.get("range", 1))
    for label, variance in values.items():
        if label.startswith("var("):
            shared = shared + variance * np.all([same(column) for column in label[4:-1].split(":")], axis=0)
    return shared * same("year") + values["nugget"] * np.eye(len(table))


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
