"""The studies' data follow the source's designs. The benchmark cases run the studies in full."""

import numpy as np
import pytest

from pystaneco.studies import fem_1d, fem_2d, sturgeon
from pystaneco.studies._advection import against_truth
from pystaneco.studies.base import published

pytestmark = pytest.mark.slow


def test_the_line_has_fifty_nodes_and_a_wave_of_advection():
    model, truth = fem_1d.experiment()
    assert (model.stan_data["K"], model.stan_data["T"], model.stan_data["N"]) == (50, 101, 5050)
    assert np.corrcoef(truth["advection_variation(x)"], -np.sin(np.arange(50) * 2 * np.pi / 50))[0, 1] > 0.95


def test_the_plane_has_ninety_nodes_with_half_of_each_time_missing():
    model = fem_2d.experiment()
    assert (model.stan_data["K"], model.stan_data["dt"]) == (90, 2)
    np.testing.assert_array_equal(model._series.frame_sizes, np.full(50, 45))
    peak = model.data.loc[model.data.query("t == 0")["truth"].idxmax()]
    np.testing.assert_allclose(peak[["x", "y", "truth"]].astype(float), [5, 8, 10])


def test_the_published_intervals_miss_all_four_coefficients():
    covers = against_truth(fem_2d.COEFFICIENTS, published=published("fem_2d"))["published", "covers"]
    assert covers.tolist() == [False] * 4


def test_the_five_sturgeon_models_have_the_parameters_of_the_published_tables():
    table, figures = sturgeon.tracking(), published("sturgeon").query("parameter != 'dic'")
    for number in sturgeon.MODELS:
        assert set(figures.loc[number, "parameter"]) <= set(sturgeon._model(table, number).priors)
