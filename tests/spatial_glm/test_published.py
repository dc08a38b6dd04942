"""Real data, beside sdmTMB and spmodel."""

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from pystaneco.studies import cod
from tests.support import Inline, check_download, dataset, quiet, reference

pytestmark = pytest.mark.slow

OPTIONS = {"seed": 1, "progress": False, "engine": "embedded"}


def test_the_cod_download(mirror, monkeypatch, tmp_path):
    check_download("cod", mirror, monkeypatch, tmp_path)


def test_the_studys_figures_are_sdmtmbs():
    theirs = reference("field-data")["sdmTMB 0.7.4, as printed in its README"]["cod"]
    expected = [theirs[name] for name in ("range", "field_sd", "dispersion", "power")]
    np.testing.assert_array_equal(cod.published("cod"), expected)


@pytest.mark.stochastic
def test_cod_agrees_with_sdmtmb_on_a_mesh_like_its_own():
    dataset("cod")
    with quiet():
        fit = cod.cod_model(mesh=cod.cutoff_mesh(), priors="published").fit("laplace", **OPTIONS)
    assert cod.against_sdmtmb(fit)["standard_errors"].abs().max() < 2


def moose(**options):
    return pse.SpatialGLM("presence ~ elev + strat", dataset("moose").samples, ("x", "y"), "binomial", **options)


@pytest.mark.stochastic
def test_moose_agrees_with_spmodel():
    theirs = reference("field-data")["spmodel 0.11.1, run on these data"]["moose_presence"]["coefficients"]
    theirs = pd.DataFrame(theirs.values(), ["Intercept", "elev", "strat[T.M]"], ["estimate", "se"])
    with quiet():
        ours = moose().fit("laplace", **OPTIONS).summary()["estimate"][theirs.index]
    assert ((ours - theirs["estimate"]).abs() < theirs["se"]).all()


@pytest.mark.stochastic
def test_the_field_improves_the_held_out_score_of_moose():
    places = dataset("moose").samples[["x", "y"]]
    mesh = pse.Mesh.rectangle(
        *np.linspace(1.1 * places.min() - places.max() / 10, 1.1 * places.max() - places.min() / 10, 13).T
    )
    with quiet():
        field, none = (
            pse.cross_validate(
                moose(**options), k=3, executor=Inline(), method="laplace", draws=200, **OPTIONS
            ).summary()
            for options in ({"mesh": mesh}, {"spatial": False})
        )
    assert field["log_score"].item() > none["log_score"].item()
