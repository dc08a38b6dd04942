"""Large surveys are fitted in pieces. With the sizes turned down, small ones must get the whole program's answers."""

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from pystaneco.geometry.nearest import maximin_order
from pystaneco.models.spatial_linear import pieces
from tests.support import quiet

RNG = np.random.default_rng(1)
PLACES = RNG.uniform(0, 100, (360, 2))
APART = np.hypot(*(PLACES[:, None] - PLACES).T)
TABLE = pd.DataFrame(PLACES, columns=["x", "y"]).assign(
    field=np.linalg.cholesky(np.exp(-APART / 10)) @ RNG.normal(size=360),
    plot=PLACES // 12 @ [10, 1],
    year=np.arange(360) % 2,
    soil=np.where(PLACES.sum(axis=1) < 25, "peat", "clay"),  # which most pieces lack
)
TABLE = pd.concat([TABLE, TABLE[:30]], ignore_index=True).assign(depth=RNG.uniform(0, 6, 390))
TABLE["z"] = TABLE["field"] + np.sin(TABLE["depth"]) + RNG.normal(0, 0.5, 390)
TABLE["z"] += RNG.normal(0, 0.8, 100)[TABLE["plot"].astype(int)]


def both_ways(monkeypatch, model, method, engine="embedded"):
    """The fits by the whole program and in pieces, and whether the second fell back on the first."""
    with quiet():
        whole, fell_back = model.fit(method, engine=engine), []
        for name, value in {"PIECE": 7000 if model._survey.kind else 500, "KEPT": 4, "LARGE_BLOCK": 100}.items():
            monkeypatch.setattr(pieces, name, value)
        assert pieces.suits(model._survey)
        usual = pieces.Pieces.whole
        monkeypatch.setattr(pieces.Pieces, "whole", lambda self: fell_back.append(1) or usual(self))
        return whole, model.fit(method, engine=engine), bool(fell_back)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method, formula, options",
    [
        ("ml", "z ~ depth", {}),
        ("reml", "z ~ s(depth)", {"random": "plot", "partition": "year", "covariance": "matern32"}),
        ("reml", "z ~ depth + soil", {"neighbours": 10}),
        ("ml", "z ~ s(depth) + soil", {"neighbours": 10, "fixed": {"range": 10}}),
        ("reml", "z ~ depth", {"neighbours": 10, "fixed": {"nugget": 0.5}}),
        ("reml", "z ~ depth", {"covariance": None, "random": "plot"}),
    ],
)
@pytest.mark.stochastic
def test_pieces_give_the_whole_programs_fit(monkeypatch, method, formula, options, engine):
    model = pse.SpatialLinear(formula, TABLE, ("x", "y"), **options)
    whole, parts, fell_back = both_ways(monkeypatch, model, method, engine)
    assert not fell_back
    expected, found = whole.summary().dropna(subset="sd").query("sd > 0"), parts.summary().query("sd > 0")
    np.testing.assert_allclose((found["estimate"] - expected["estimate"]) / expected["sd"], 0, atol=0.01)
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.03)
    assert parts.criteria()["minus2loglik"] == pytest.approx(whole.criteria()["minus2loglik"], abs=1e-3)
    pd.testing.assert_frame_equal(parts.predict(TABLE[:5]), whole.predict(TABLE[:5]), atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("neighbours", [None, 10])
def test_a_boundary_is_left_to_the_whole_program(monkeypatch, neighbours):
    table = TABLE[:200].assign(z=np.sin(TABLE["x"] / 9) * np.cos(TABLE["y"] / 11))
    model = pse.SpatialLinear("z ~ 1", table, ("x", "y"), neighbours=neighbours, fixed={"range": 50})
    whole, parts, fell_back = both_ways(monkeypatch, model, "reml")
    assert fell_back and "'nugget' is on its boundary" in parts.diagnose().problems[0]
    assert parts.summary().loc["nugget", "upper"] == pytest.approx(whole.summary().loc["nugget", "upper"], rel=0.02)


def test_a_long_maximin_order_starts_as_a_short_one_does():
    grid = np.mgrid[:50, :50].reshape(2, -1).T.astype(float)  # whose ties must be broken alike
    np.testing.assert_array_equal(maximin_order(grid, 25.0, 2500)[:2000], maximin_order(grid, 25.0, 2000))
