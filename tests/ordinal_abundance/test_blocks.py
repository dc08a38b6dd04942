"""A coarser field: one effect for each block of cells."""

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from pystaneco.engine.base import Options
from tests.ordinal_abundance.atlas import CELLS, SITES, build
from tests.support import quiet

BLOCKED = CELLS.assign(across=CELLS["x"] // 2, up=CELLS["y"] // 2).assign(block=lambda t: 10 * t["across"] + t["up"])


def density(model):
    with model._open(Options()) as stan:
        return stan.gradient(0.3 * np.cos(np.arange(stan.size)))[0]


def test_blocks_are_cells_that_share_a_point_of_a_coarser_grid():
    cells = BLOCKED[BLOCKED["x"] < 5]
    sites = SITES[SITES["cell"].isin(cells["cell"])]
    expected = density(build(sites, cells, coords=("across", "up")))
    assert density(build(sites, cells, block=2)) == pytest.approx(expected)
    assert density(build(sites, cells[::-1], block="block")) == pytest.approx(expected)
    assert density(build(block=1)) == pytest.approx(density(build()))


def test_blocks_are_neighbours_only_where_their_cells_are():
    model = build(cells=BLOCKED, block=2)
    block = BLOCKED.set_index("cell")["block"]
    pairs = {frozenset(block[list(pair)]) for pair in build().neighbours().to_numpy()}
    assert {frozenset(block[list(pair)]) for pair in model.neighbours().to_numpy()} == {p for p in pairs if len(p) > 1}
    listed = build(cells=BLOCKED, graph=build().neighbours(), coords=None, block="block")
    assert density(listed) == pytest.approx(density(model))


def test_a_block_shares_its_effect_and_not_its_covariates(tmp_path):
    with quiet():
        fit = build(cells=BLOCKED, block=2).fit("laplace", draws=30, seed=1, engine="embedded", progress=False)
    effects, latent = (table["estimate"].groupby(BLOCKED["block"]) for table in (fit.spatial_effect(), fit.latent()))
    assert (effects.nunique() == 1).all() and (latent.nunique() == latent.size()).all()
    pd.testing.assert_frame_equal(pse.load(fit.save(tmp_path / "fit.nc")).latent(), fit.latent())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": 0}, "block must be"),
        ({"block": 2.5}, "block must be"),
        ({"block": 50}, "every cell in one block"),
        ({"block": "blok"}, "Did you mean 'block'"),
        ({"block": "block", "cells": BLOCKED.assign(block=BLOCKED["block"][1:])}, "block"),
        ({"block": 2, "coords": ("rain", "frost"), "graph": "voronoi"}, "rectangular grid"),
    ],
)
def test_bad_blocks(options, message):
    with pytest.raises(pse.InputError, match=message):
        build(**{"cells": BLOCKED} | options)
