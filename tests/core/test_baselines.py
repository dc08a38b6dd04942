"""The trivial predictors, on layouts where their answers are known."""

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from pystaneco.workflow.baselines import shift_and_blur, trivial_predictions
from tests.support import Inline, quiet


def mound(t, y, x):
    return 5 * np.exp(-((x - 6 - 1.5 * t) ** 2 + (y - 14 + 0.5 * t) ** 2) / 8)


def test_shift_and_blur_follows_a_drift_in_fractions_of_a_pixel():
    frames = mound(*np.indices((8, 20, 24)))
    gappy = np.where(np.indices(frames.shape)[1] == 0, np.nan, frames)
    assert np.abs(shift_and_blur(gappy[:6], 2) - frames[6:]).max() < 0.3 < 2 < np.abs(frames[5] - frames[6]).max()


def test_each_predictor_on_a_line():
    times, x = np.indices((4, 3)).reshape(2, -1)
    values, places = 10.0 * times + x, np.column_stack([x**2, 0 * x])
    test = (times == 2) & (x == 1)
    found = {name: each.item() for name, each in trivial_predictions(values, places, times, ~test, test)}
    assert found == pytest.approx(
        {"mean": values[~test].mean(), "inverse distance": (20 + 22 / 9) / (1 + 1 / 9), "persistence": 11}
    )


def test_cross_validation_scores_them_on_the_same_rows():
    t, y, x = np.indices((7, 16, 16)).reshape(3, -1)
    table = pd.DataFrame(
        {"t": t, "x": x, "y": y, "z": mound(t, y, x) + np.random.default_rng(1).normal(0, 0.05, len(t))}
    )
    model = pse.WaveletDynamics("z", table, coords=("x", "y"), time="t")
    options = {"method": "laplace", "draws": 50, "executor": Inline(), "progress": False, "engine": "embedded"}
    with quiet():
        scores = pse.cross_validate(model, "future", k=1, baselines=True, **options).summary().xs("z", level="response")
    assert list(scores.index) == ["model", "mean", "inverse distance", "persistence", "shift and blur"]
    last, before = (table.loc[table["t"] == time, "z"].to_numpy() for time in (6, 5))
    assert scores.loc["persistence", ["rmse", "crps"]].tolist() == pytest.approx(
        [np.sqrt(np.mean((last - before) ** 2)), np.abs(last - before).mean()]
    )
    assert (scores["n"] == 256).all() and scores["rmse"]["shift and blur"] < scores["rmse"]["persistence"]
