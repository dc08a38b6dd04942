"""Bad input, the traps, and the ways of giving neighbours."""

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from tests.ordinal_abundance.atlas import CELLS, LEVELS, SITES, build, dense_laplacian
from tests.support import quiet

PRESENT = SITES[SITES["abundance"] != "none"].iloc[0]


def changed(table, row, column, value):
    table = table.copy()
    table.loc[row, column] = value
    return table


def short_fit(model):
    with quiet():
        return model.fit(draws=20, chains=1, warmup=30, seed=1, engine="embedded", progress=False)


def assert_same_data(first, second):
    np.testing.assert_equal(first.stan_data, second.stan_data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": changed(SITES, [3, 8], "cell", "atlantis")}, r"unknown cell \('atlantis'\) in rows 3, 8"),
        ({"cells": changed(CELLS, 4, "intact", 1.01)}, "'intact' is outside 0 to 1 in row 4"),
        ({"cells": changed(CELLS, 5, "intact", -0.1)}, "'intact' is outside 0 to 1 in row 5"),
        (
            {"cells": changed(CELLS, CELLS["cell"] == PRESENT["cell"], "intact", 0)},
            rf"present in a fully transformed cell .* in rows? {PRESENT.name}\b",
        ),
        ({"cells": changed(CELLS, 2, "rain", np.nan)}, "'rain' is missing in row 2"),
        ({"cells": changed(CELLS, 2, "cell", CELLS["cell"][6])}, "repeats a label in rows 2, 6"),
        ({"sites": changed(SITES, 7, "abundance", "lots")}, "outside its levels .* in row 7"),
        ({"sites": SITES.assign(abundance="few")}, "only one observed class"),
        ({"cells": CELLS.assign(frost=2 * CELLS["rain"])}, "'rain', 'frost' are collinear"),
        ({"cells": CELLS.assign(frost=1.0 * CELLS["cell"].isin(SITES["cell"]))}, "Among the sampled cells.*'frost'"),
        ({"formula": "abundance ~ found"}, "'found' must be in the table of cells"),
        ({"formula": "abundance + found ~ rain"}, "one species"),
        ({"available": "intakt"}, "Did you mean 'intact'"),
        ({"graph": "quen"}, "Did you mean 'queen'"),
        ({"graph": 8}, "ambiguous"),
        ({"graph": [("c1", "atlantis")]}, "unknown label .* in row 0"),
        ({"coords": ("rain", "frost")}, "regular grid"),
        ({"coords": None}, "Name the coordinate columns"),
        ({"spatial_variance": -1}, "zero or more"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(pse.InputError, match=message):
        build(**options)


@pytest.mark.stochastic
def test_absences_in_a_fully_transformed_cell_say_nothing():
    cell = CELLS["cell"][1]
    cells = changed(CELLS, 1, "intact", 0)
    more = pd.concat([SITES, pd.DataFrame({"cell": [cell] * 5, "abundance": "none"})], ignore_index=True)
    with quiet():
        fits = [build(sites, cells).fit("laplace", draws=30, seed=1, engine="embedded") for sites in (SITES, more)]
    pd.testing.assert_frame_equal(fits[0].summary(), fits[1].summary(), rtol=1e-3)


def test_missing_values():
    assert_same_data(build(changed(SITES, 0, "abundance", None)), build(SITES[1:]))
    with pytest.warns(pse.InputWarning, match="Dropped") as caught:
        dropped = build(cells=changed(CELLS, 0, "rain", np.nan), graph=build().neighbours(), missing="drop")
    assert "1 of 24 rows" in str(caught[0].message) and "sites, which lie in dropped cells" in str(caught[1].message)
    assert_same_data(dropped, build(SITES[SITES["cell"] != CELLS["cell"][0]], CELLS[1:], graph=dropped.neighbours()))


@pytest.mark.stochastic
def test_an_unobserved_level_stays_on_the_scale():
    with pytest.warns(pse.InputWarning, match="never takes 'carpet'"):
        fit = short_fit(build(levels=[*LEVELS, "carpet"]))
    assert "cut(3)" in fit.summary().index
    assert 0 < fit.abundance("observed")["carpet"].mean() < 0.1


def test_a_covariate_of_the_sites_is_not_used():
    with pytest.warns(pse.InputWarning, match="'rain' differs between the sites and their cells"):
        model = build(SITES.assign(rain=0.0))
    pd.testing.assert_frame_equal(short_fit(model).predict(), short_fit(build()).predict())
    assert_same_data(build(SITES.merge(CELLS)), build())


def neighbours(model):
    return {frozenset(pair) for pair in model.neighbours().to_numpy()}


@pytest.mark.slow
@pytest.mark.parametrize(("rule", "reach"), [("queen", 1.5), ("rook", 1.1)])
def test_every_way_of_giving_neighbours_agrees(rule, reach, tmp_path):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    pairs = CELLS["cell"].to_numpy()[np.argwhere(dense_laplacian(CELLS, reach) < 0)]
    pd.DataFrame(pairs, columns=["a", "b"]).to_csv(tmp_path / "edges.csv", index=False)
    boxes = shapely.box(CELLS["x"], CELLS["y"], CELLS["x"] + 1, CELLS["y"] + 1)
    polygons = build(cells=geopandas.GeoDataFrame(CELLS, geometry=boxes, crs=3857), graph=rule, coords=None)
    listed = build(graph=tmp_path / "edges.csv", coords=None)
    for model in (build(graph=rule), build(graph=reach), build(graph=pairs), listed, polygons):
        assert neighbours(model) == set(map(frozenset, pairs))
    loaded = pse.load(short_fit(polygons).save(tmp_path / "polygons.nc"))
    assert loaded.latent().crs == 3857 and loaded.latent().geometry.equals(polygons.cells.geometry)
    assert "classes" not in pse.load(short_fit(listed).save(tmp_path / "listed.nc")).plot_kinds
    if rule == "queen":
        loaded.plot("spatial_effect").draw()


def test_distances_between_degrees_are_in_kilometres():
    cells = CELLS.assign(lon=20 + CELLS["x"] / 50, lat=-60 + CELLS["y"] / 100)  # 1.11 km each way
    assert neighbours(build(cells=cells, coords=("lon", "lat"), lonlat=True, graph=1.7)) == neighbours(build())
    assert neighbours(build(cells=cells, coords=("lon", "lat"))) == neighbours(build())
    with pytest.warns(pse.InputWarning, match="look like degrees"):
        build(cells=cells, coords=("lon", "lat"), graph=1.7)


def test_cells_at_one_point_share_their_effect():
    cells = pd.concat([CELLS, CELLS.iloc[[6]].assign(cell="twin", rain=0.0)], ignore_index=True)
    effect = short_fit(build(cells=cells, graph="voronoi")).spatial_effect()["estimate"]
    assert effect.iloc[-1] == effect[6] != effect[7]


@pytest.mark.stochastic
def test_components_sum_to_zero_and_may_have_no_data():
    mainland = CELLS["x"] < 5
    fit = short_fit(build(SITES[SITES["cell"].isin(CELLS["cell"][mainland])]))
    effect = fit.idata["posterior"]["spatial_effect"].sel(cell=CELLS["cell"].tolist()).to_numpy()[0]
    assert np.abs([effect[:, :20].sum(axis=1), effect[:, 20:23].sum(axis=1)]).max() < 1e-5
    assert effect[:, 20:].std(axis=0).min() > 0.05


def test_a_graph_with_no_edges_warns_and_fits():
    with pytest.warns(pse.InputWarning, match="No cell has a neighbour"):
        model = build(graph=0.5, formula="found ~ 0 + frost", levels=None)
    assert list(short_fit(model).summary().index) == ["frost", "spatial_variance"]
