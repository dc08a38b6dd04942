"""Neighbours survive rounding, turning and the date line, and labels mean the same however they are stored."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pystaneco as pse
from pystaneco.geometry.graphs import distance_graph, grid_graph, polygon_graph
from tests.ordinal_abundance.atlas import build
from tests.ordinal_abundance.test_graphs import edges, within
from tests.support import quiet

SQUARES = np.indices((12, 9)).reshape(2, -1).T.astype(float)
HEXAGONS = np.column_stack([SQUARES[:, 0] + SQUARES[:, 1] % 2 / 2, SQUARES[:, 1] * np.sqrt(3) / 2])
ORIGINS = st.tuples(st.floats(-170, 170), st.floats(-60, 60))


def survey(points, **options):
    cells = pd.DataFrame(points, columns=["lon", "lat"]).reset_index(names="cell")
    sites = pd.DataFrame({"cell": np.arange(300) % len(cells), "seen": 1 * (np.arange(300) % 7 < 3)})
    return pse.OrdinalAbundance("seen ~ 1", sites, cells, **{"coords": ("lon", "lat"), "lonlat": True} | options)


def pairs(model):
    return {tuple(sorted(pair)) for pair in model.neighbours().to_numpy().tolist()}


def first_look(model):
    with quiet():
        return model.fit("laplace", draws=40, seed=1, engine="embedded", progress=False)


@settings(max_examples=60)
@given(ORIGINS, st.sampled_from([(120, 3), (60, 2), (40, 2), (24, 2), (12, 2), (3, 1), (60, 4)]))
def test_a_rounded_grid_keeps_its_neighbours(origin, rounding):
    rounded = np.round(SQUARES / rounding[0] + origin, rounding[1])
    assert edges(grid_graph(rounded)) == within(SQUARES, 1.5)
    assert edges(grid_graph(rounded, corners=False)) == within(SQUARES, 1.1)


def test_an_absent_column_is_not_taken_for_rounding():
    kept = SQUARES[~np.isin(SQUARES[:, 0], [3, 8])]
    for unit in (1, 0.1, 0.25):
        assert edges(grid_graph(kept * unit)) == within(kept, 1.5)


@given(st.one_of(st.sampled_from([0, np.pi / 4, np.pi / 2]), st.floats(0, 3.14)), st.floats(100, 1e4))
def test_hexagons_and_squares_keep_their_neighbours_when_turned_and_rounded(angle, spacing):
    turn = spacing * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    for points in (HEXAGONS, SQUARES):
        metres = np.round(np.delete(points, [20, 21, 50], axis=0) @ turn + 5e5)
        sides, corners = (within(np.delete(points, [20, 21, 50], axis=0), reach) for reach in (1.1, 1.5))
        assert edges(grid_graph(metres)) == corners
        assert edges(grid_graph(metres, corners=False)) == sides
        assert edges(distance_graph(metres, spacing * 1.0001)) == sides


def test_hexagons_in_degrees_have_six_neighbours_and_a_map():
    model = survey(HEXAGONS * [0.02, 0.01] + [10, 60])
    assert pairs(model) == within(HEXAGONS, 1.1)
    first_look(model).plot("sampling").draw()


@given(ORIGINS)
def test_tiles_about_rounded_centres_keep_their_neighbours(origin):
    shapely = pytest.importorskip("shapely")
    centres = np.round(SQUARES / 120 + origin, 3)
    tiles = shapely.box(*(centres - 1 / 240).T, *(centres + 1 / 240).T)
    assert edges(polygon_graph(tiles)) == within(SQUARES, 1.5)
    assert edges(polygon_graph(tiles, corners=False)) == within(SQUARES, 1.1)


@given(st.sampled_from([(-180, 180), (0, 360)]), st.floats(-12, 0), st.sampled_from(["queen", "rook", 120.0]))
def test_turning_the_globe_changes_no_result(limits, offset, graph):
    across = np.column_stack([(SQUARES[:, 0] + offset) % 360 + limits[0], SQUARES[:, 1] - 18])
    here, there = (survey(points, graph=graph) for points in (SQUARES + np.array([20, -18]), across))
    np.testing.assert_equal(there.stan_data, here.stan_data)


@pytest.mark.parametrize("west", [-180, 0, 75])
def test_a_grid_or_tiles_round_the_globe_have_no_seam(west):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    corners = SQUARES[SQUARES[:, 1] < 2] * [30, 10] + [west, 0]
    corners[:, 0] = (corners[:, 0] + 180) % 360 - 180
    model = survey(corners)
    tiles = geopandas.GeoDataFrame(
        model.cells, geometry=shapely.box(*corners.T, *(corners + np.array([30, 10])).T), crs=4326
    )
    assert len(pairs(model)) == 12 * 5
    assert pairs(pse.OrdinalAbundance("seen ~ 1", model.data, tiles)) == pairs(model)


def test_undeclared_degrees_across_the_date_line_get_a_warning():
    with pytest.warns(pse.InputWarning, match="look like degrees"):
        survey(np.column_stack([(SQUARES[:, 0] - 5) % 360 - 180, SQUARES[:, 1]]), lonlat=None)


def test_the_model_prints_its_components_and_islands():
    assert repr(build()).endswith("24 cells; pairs of neighbours: 58; components: 3; islands: 1")


@pytest.mark.parametrize("kind", [str, float, "Int8", "category"])
def test_a_cell_is_found_however_its_label_is_stored(kind):
    model = survey(SQUARES[:20])
    other = pse.OrdinalAbundance(
        "seen ~ 1", model.data.astype({"cell": kind}), model.cells, graph=model.neighbours().astype(kind)
    )
    assert pairs(other) == pairs(model)
    fit = first_look(model)
    pd.testing.assert_frame_equal(fit.predict(model.data[["cell"]].astype(kind)), fit.predict())


def test_no_class_is_renumbered_in_a_fit_a_fold_or_a_saved_fit(tmp_path):
    cells = survey(SQUARES[:20]).cells
    sites = pd.DataFrame({"cell": np.arange(60) % 20, "k": np.resize([1, 1, 2, 4], 60)})
    with pytest.warns(pse.InputWarning, match="never takes 0, 3"):
        model = pse.OrdinalAbundance("k ~ 1", sites, cells, coords=("lon", "lat"))
    for each in (model, model._train_on(sites["k"].to_numpy() < 4)):
        fit = pse.load(first_look(each).save(tmp_path / "fit.nc"))
        assert list(fit.abundance()) == [0, 1, 2, 3, 4] and fit.zero_causes().empty


def test_presences_out_of_visits_are_called_binomial_counts():
    cells = survey(SQUARES).cells.assign(found=np.arange(len(SQUARES)) % 31)
    with pytest.warns(pse.InputWarning, match="31 classes, which look like binomial counts"):
        pse.OrdinalAbundance("found ~ 1", cells, cells, coords=("lon", "lat"))
