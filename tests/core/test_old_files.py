"""Fits that the first release saved and could not open, or made of input that is now read otherwise."""

import json

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from tests.support import FIXTURES

RECORDED = json.loads((FIXTURES / "misread-1.json").read_text())


@pytest.mark.parametrize("name", RECORDED)
def test_it_opens_and_predicts_as_it_did_even_if_saved_again(name, tmp_path):
    fit = pse.load(FIXTURES / f"{name}-1.nc")
    for copy in (fit, pse.load(fit.save(tmp_path / "again.nc"))):
        predicted = copy.predict(target="mean")["estimate"].to_numpy(float).ravel()[:8]
        np.testing.assert_allclose(predicted, RECORDED[name], rtol=1e-5, atol=1e-7)


def test_months_keep_their_zone():
    forecast = pse.load(FIXTURES / "monthly_zone-1.nc").forecast(3)
    assert list(forecast["t"].unique()) == list(pd.date_range("2023-09-01", periods=3, freq="MS", tz="Europe/Paris"))


def test_odd_columns_keep_their_values():
    row = pse.load(FIXTURES / "odd_columns-1.nc").model.data.iloc[1]
    midnight = pd.Timestamp("2023-05-01", tz="UTC")
    hours = [(row[name] - midnight) / pd.Timedelta(hours=1) for name in ("utc", "paris", "pst", "offset")]
    assert hours == [0, -2, 8, -1] and str(row["paris"].tz) == "Europe/Paris"
    assert (float(row["price"]), row["kind"]) == (1.5, "a") and pd.isna(row["note"])
