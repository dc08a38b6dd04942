"""ArviZ itself, whichever version this Python has, works on `fit.to_arviz()`."""

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pytest

import pystaneco as pse
from tests.support import contract, quiet

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:arviz", "ignore::FutureWarning")


@pytest.fixture(scope="module", params=["spatial_linear", "joint_counts", "advection_diffusion"])
def fits(request):
    tests = contract(request.param)
    with quiet():
        model = tests.build(tests.table())
        options = {"seed": 1, "engine": "embedded", "progress": False}
        return {
            "nuts": model.fit(draws=60, chains=2, warmup=50, **options),
            "laplace": model.fit("laplace", draws=120, **options),
        }


@pytest.mark.slow
def test_its_summary_loo_and_comparison_agree_with_ours(fits):
    converted = {name: fit.to_arviz() for name, fit in fits.items()}
    ours, theirs = fits["nuts"].summary(), arviz.summary(converted["nuts"], round_to=10)
    np.testing.assert_allclose(
        theirs[["mean", "ess_bulk"]], ours.loc[theirs.index, ["estimate", "ess_bulk"]], rtol=1e-6, atol=1e-9
    )
    with quiet():
        compared = pse.compare(fits)
    loo = arviz.loo(converted["nuts"], reff=1.0)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        compared.loc["nuts", "elpd_loo"], abs=0.05
    )
    assert set(arviz.compare(converted).index) == set(fits)


@pytest.mark.slow
def test_its_trace_and_predictive_plots_draw(fits):
    converted = fits["nuts"].to_arviz(draws=20)
    assert converted["posterior_predictive"].sizes["draw"] == 20
    arviz.plot_trace(converted, var_names=list(converted["posterior"].data_vars)[:2])
    (arviz.plot_ppc if hasattr(arviz, "plot_ppc") else arviz.plot_ppc_dist)(converted)
    assert len(plt.get_fignums()) >= 2
    plt.close("all")


def test_a_point_estimate_is_refused():
    tests = contract("spatial_linear")
    with quiet(), pytest.raises(pse.InputError, match="needs posterior draws"):
        tests.build(tests.table()).fit("reml").to_arviz()
