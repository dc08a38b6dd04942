"""Simulated reports on a grid. It shares no code with the model."""

import numpy as np
import pandas as pd
from scipy.special import expit


def level(x, y):
    return 1.2 * np.sin(3 * x) * np.cos(2 * y) - 0.3


def trend(x, y):
    return 0.08 * (x - y)


def reports(side=4, years=7, seed=0):
    """Counts `a` and `b` on the unit square. The noise of `a` has variance 0.3 up to an index of 0, and 1 above."""
    rng = np.random.default_rng(seed)
    year, x, y = (grid.ravel() for grid in np.meshgrid(np.arange(years), *[np.linspace(0, 1, side)] * 2, indexing="ij"))
    people = np.tile(rng.integers(0, 3, side**2) * rng.integers(1, 500, side**2), years)
    index = np.sin(2.4 * year + 1)
    own = level(x, y) + trend(x, y) * (year - years / 2) + 0.4 * index * (index > 0)
    log_rate = np.column_stack([own, 0.5 - y, np.full(len(x), -2.0)])
    log_rate += rng.standard_normal(log_rate.shape) * np.sqrt(
        np.column_stack([np.where(index > 0, 1, 0.3), *[0 * x + 0.5] * 2])
    )
    parts = rng.poisson(np.exp(log_rate))
    parts[:, :2] *= rng.random((len(x), 2)) > expit(0.5 - 0.5 * np.log1p(people))[:, None]
    columns = {"x": x, "y": y, "year": 1990 + year, "index": index, "people": people, "area": 1 + x * y}
    return pd.DataFrame(columns).assign(a=parts[:, 0] + parts[:, 2], b=parts[:, 1] + parts[:, 2])
