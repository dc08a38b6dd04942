"""A simulated bump that travels over a tilting plane, seen at new scattered places each time."""

import numpy as np
import pandas as pd


def route(t, times):
    share = (np.asarray(t) - 1) / (times - 1)
    return np.column_stack([2 + 6 * share, 3 + 4 * np.sin(2 * share)])


def travelling_bump(times=10, each=150):
    rng = np.random.default_rng(0)
    t, points = np.repeat(np.arange(1, times + 1), each), rng.uniform(0, 10, (times * each, 2))
    bump = 3 * np.exp(-np.sum((points - route(t, times)) ** 2, axis=1) / 2)
    truth = bump + 0.1 * np.cos(t / 3) * points[:, 0]
    return pd.DataFrame({"t": t, "x": points[:, 0], "y": points[:, 1], "truth": truth, "z": rng.normal(truth, 0.2)})
