"""Marginal means say what they are of, and can be drawn."""

import numpy as np
import pytest

import pystaneco as pse
from tests.support import contract, quiet

MEUSE = pse.datasets.load("meuse").samples


@pytest.fixture(scope="module")
def fit():
    return pse.SpatialLinear("log(zinc) ~ dist + ffreq + C(soil)", MEUSE, ("x", "y")).fit("reml", engine="embedded")


def test_classes_that_were_fitted_as_a_slope_get_advice(fit):
    with pytest.warns(pse.InputWarning, match=r"3 values are classes, write C\(ffreq\)"):
        fit.marginal_means("ffreq")
    with pytest.raises(pse.InputError, match=r"write C\(ffreq\)"):
        fit.contrasts("ffreq")


def test_the_plot_draws_the_table(fit):
    means = fit.marginal_means("soil")
    assert "without the field" in repr(means)
    np.testing.assert_allclose(fit.plot("marginal_means", by="soil").data["upper"], means["upper"])
    ends = fit.marginal_means("dist", at={"dist": [MEUSE["dist"].min(), MEUSE["dist"].max()]})
    np.testing.assert_allclose(fit.plot("marginal_means").data["estimate"].iloc[[0, -1]], ends["estimate"])


@pytest.mark.slow
def test_counts_say_what_their_means_leave_out_and_the_rootogram_holds_every_row():
    case = contract("joint_counts")
    with quiet():
        counts = case.build(case.table()).fit("laplace", draws=50, seed=1, engine="embedded")
    assert "structural zeros" in repr(counts.marginal_means("gear")) and "above 1" in repr(counts.contrasts("gear"))
    assert counts.plot("rootogram", most=2).data["seen"].sum() == counts._observed.count().sum()


def test_a_number_sets_the_side_of_the_meshs_triangles():
    mesh = pse.SpatialGLM("zinc ~ 1", MEUSE, ("x", "y"), "gamma", mesh=300).mesh
    sides = np.linalg.norm(mesh.nodes[mesh.cells[:, 0]] - mesh.nodes[mesh.cells[:, 1]], axis=1)
    assert sides.min() == pytest.approx(300) and mesh.contains(MEUSE[["x", "y"]].to_numpy()).all()
    with pytest.raises(pse.InputError, match="do not suit a survey"):
        pse.SpatialGLM("zinc ~ 1", MEUSE, ("x", "y"), "gamma", mesh=0.3)
