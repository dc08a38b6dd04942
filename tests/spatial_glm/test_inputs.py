import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import pystaneco as pse
from pystaneco.models.spatial_glm.waves import default_mesh
from tests.spatial_glm.trawls import build, trawls


def spoilt(family, column, value):
    table = trawls(family).astype({column: float})
    table.loc[7, column] = value
    return table


@pytest.mark.parametrize(
    "family, column, value, message",
    [
        ("poisson", "catch", 1.5, "not a whole number in row 7.*tweedie"),
        ("negative_binomial", "catch", -1, "negative in row 7"),
        ("binomial", "catch", 5, "above its number of trials in row 7"),
        ("binomial", "hooks", 4.5, "not a number of trials in row 7"),
        ("gamma", "catch", 0, "zero in row 7.*delta_gamma"),
        ("lognormal", "catch", 0, "zero in row 7.*delta_lognormal"),
        ("beta", "catch", 1, "strictly between 0 and 1 in row 7"),
        ("tweedie", "x", 40, "outside the mesh in row 7"),
        ("tweedie", "x", np.nan, "'x' is missing in row 7"),
        ("poisson", "effort", 0, "'effort' is not above zero in row 7"),
    ],
)
def test_a_bad_value_is_named_with_its_row(family, column, value, message):
    with pytest.raises(pse.InputError, match=message):
        build(spoilt(family, column, value), family=family, exposure="effort" if column == "effort" else None)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"family": None}, "Choose a family"),
        ({"family": "tweedy"}, "Did you mean 'tweedie'"),
        ({"family": "gaussian"}, "SpatialLinear"),
        ({"trials": "hooks"}, "trials= is for"),
        ({"family": "student_t", "exposure": "effort"}, "needs a log link"),
        ({"over_time": "ar1"}, "need time="),
        ({"time": "year", "over_time": "ar"}, "Did you mean 'ar1'"),
        ({"coords": "x"}, "two coordinates"),
        ({"mesh": "fine"}, "takes a pystaneco.Mesh"),
        ({"mesh": pse.Mesh.rectangle(range(70), range(70))}, "at most 3,500 nodes"),
        ({"formula": "catch + depth ~ 1"}, "one response"),
        ({"formula": "I(catch + 1) ~ 1", "family": "delta_gamma"}, "has no zeros"),
        ({"formula": "I(0 * catch) ~ 1"}, "zero in every row"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(pse.InputError, match=message):
        build(trawls(), **options)


@pytest.mark.parametrize("family", ["binomial", "poisson", "tweedie", "delta_gamma"])
def test_separation_is_named_with_its_rows(family, recwarn):
    table = trawls(family)
    build(table, family=family)
    assert not recwarn.list
    empty = table.index.isin([3, 11, 20])
    table = table.assign(catch=table["catch"].mask(empty, 0), gear=table["gear"].mask(empty, "hook"))
    with pytest.warns(pse.InputWarning, match=r"perfectly in rows 3, 11, 20 \(separation\)"):
        build(table, family=family)


@pytest.mark.parametrize("shape", ["square", "strip", "line", "clusters", "grid", "three"])
def test_the_default_mesh_covers_the_places_and_a_margin_in_any_units(shape):
    square = np.random.default_rng(1).uniform(0, 1, (300, 2))
    points = {
        "square": square,
        "strip": square * [1, 0.02],
        "line": square[:, [0, 0]],
        "clusters": square / 50 + np.resize([[0, 0], [1, 0.2], [0.4, 1]], (300, 2)),
        "grid": np.mgrid[:12, :12].reshape(2, -1).T / 11,
        "three": square[:3],
    }[shape]
    mesh, moved = default_mesh(points), default_mesh(1000 * points + 5e6)
    around = points + 0.1 * np.ptp(points, axis=0).max() * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])[:, None]
    assert mesh.contains(around.reshape(-1, 2)).all() and len(mesh.nodes) < 550
    np.testing.assert_allclose(moved.nodes, 1000 * mesh.nodes + 5e6)


def test_polygons_get_a_graph_and_rows_share_their_area():
    boxes = [shapely.box(x, y, x + 1, y + 1) for x, y in [*np.ndindex(3, 3), (7, 7)]]
    table = geopandas.GeoDataFrame(trawls(rows=20), geometry=boxes * 2)
    model = pse.SpatialGLM("catch ~ depth", table, family="poisson")
    assert model._survey.places.graph.describe() == "pairs of neighbours: 20; components: 2; islands: 1"
    assert model.stan_data["node"].tolist() == [2 * list(range(1, 11))] and "spatial_share" in model.priors
    with pytest.raises(pse.InputError, match="area was not fitted in rows 0, 1"):
        model._rows(table.head(2).set_geometry(table.head(2).translate(0.5)))


def test_an_edge_list_goes_by_a_column_of_labels():
    edges = pd.DataFrame([("a", "b"), ("b", "c")])
    table = trawls()
    model = pse.SpatialGLM("catch ~ 1", table, family="poisson", graph=edges, cell="boat")
    assert model.stan_data["node"][0].tolist() == [1 + "abcd".index(boat) for boat in table["boat"]]


def test_a_mesh_in_degrees_is_projected_with_the_data():
    model = build(trawls(), lonlat=True)
    assert np.ptp(model.mesh.nodes, axis=0) == pytest.approx(14 * 111.2, rel=0.02)
