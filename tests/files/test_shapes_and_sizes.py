"""Neighbours survive slivers, a border is taken as GIS users hold it, and a large input is refused at once."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

import pystaneco as pse
from pystaneco.geometry.graphs import grid_graph, polygon_graph
from pystaneco.inputs.coordinates import Coordinates
from pystaneco.models.spatial_linear import scale

CELLS = np.indices((6, 5)).reshape(2, -1)
XY = {"coords": ("x", "y")}


def fields(seed, size, spread, gap, angle=0):
    """Unequal rectangles, each side of which is moved by up to `gap` of the narrowest: in, or out if it is negative."""
    rng, (i, j) = np.random.default_rng(seed), CELLS
    x, y = (np.cumsum([0, *size * spread ** rng.random(count)]) for count in (6, 5))
    moved = gap * size * rng.random((4, 30)) * (rng.random((4, 30)) < 0.6)
    boxes = shapely.box(x[i] + moved[0], y[j] + moved[1], x[i + 1] - moved[2], y[j + 1] - moved[3])
    return np.array([shapely.affinity.rotate(box, angle, origin=(0, 0)) for box in boxes])


@pytest.mark.slow
@given(
    seed=st.integers(0, 1000),
    size=st.sampled_from([1e-3, 10, 1000]),
    spread=st.sampled_from([1.05, 1.5, 10]),
    gap=st.sampled_from([0, 1e-7, 1e-5, 1e-3, -1e-3]),
    angle=st.sampled_from([0, 31]),
    corners=st.booleans(),
)
def test_neighbours_survive_slivers(seed, size, spread, gap, angle, corners):
    found = polygon_graph(fields(seed, size, spread, gap, angle), corners)
    np.testing.assert_array_equal(found.edges, grid_graph(1.0 * CELLS.T, corners).edges)


def test_a_few_narrow_gaps_in_a_clean_map_are_real():
    shapes = fields(1, 1000, 1.5, 0)
    shapes[0] = shapes[0].buffer(-1, join_style="mitre")
    assert polygon_graph(shapes).degrees[0] == 0


def test_wider_gaps_get_advice_that_works():
    shapes = fields(1, 1000, 1.5, 0.02)
    with pytest.warns(pse.InputWarning, match="narrow gap.*buffer"):
        polygon_graph(shapes)
    assert len(polygon_graph(shapely.buffer(shapes, 25, join_style="mitre")).edges) == 89


ISLAND = shapely.box(25, 10, 30, 50)
SEA = shapely.box(0, 0, 60, 60) - ISLAND


@pytest.mark.parametrize(
    ("outline", "holes"),
    [
        (gpd.GeoDataFrame(geometry=[SEA]), ()),
        (gpd.GeoSeries([SEA & shapely.box(0, 0, 27, 60), SEA & shapely.box(27.001, 0, 60, 60), None]), ()),
        (shapely.MultiPolygon([SEA]), ()),
        (shapely.force_3d(SEA), ()),
        (SEA.boundary, ()),
        ([(0, 0), (60, 0), (60, 60), (0, 60)], gpd.GeoDataFrame(geometry=[ISLAND])),
        (shapely.box(0, 0, 60, 70), [ISLAND, shapely.box(-5, 60, 65, 80)]),
    ],
)
def test_a_border_is_taken_in_any_form(outline, holes):
    mesh = pse.Mesh.polygon(outline, 10, holes)
    assert mesh.sizes.sum() == pytest.approx(SEA.area, rel=0.005) and len(mesh.nodes) < 120
    assert mesh.contains([[27, 5], [27.0005, 55], [27, 30], [70, 30]]).tolist() == [True, True, False, False]


def test_a_file_of_separate_lakes_with_a_detailed_shore(tmp_path):
    lakes = [shapely.Point(0, 0).buffer(50, quad_segs=2000), shapely.Point(200, 0).buffer(30)]
    gpd.GeoDataFrame(geometry=lakes, crs=32610).to_file(tmp_path / "lakes.gpkg")
    with pytest.warns(pse.InputWarning, match="simplified"):
        assert len(pse.Mesh.polygon(lakes[0], 15).nodes) < 150
    mesh = pse.Mesh.polygon(tmp_path / "lakes.gpkg", 15)
    assert len(mesh.nodes) < 300 and mesh.contains(shapely.get_coordinates(lakes)[::20]).all()
    assert not mesh.contains([[100, 0]]).any()


def test_a_compound_crs_has_its_horizontal_unit():
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy([5e5, 5.01e5], [5e6, 5.001e6]), crs="EPSG:26910+6360")
    assert Coordinates.of(points, None).unit == "metre"


@pytest.mark.parametrize(("west", "south", "width"), [(-130, 50, 3), (0, 0, 0.5), (5, 3, 0.3)])
def test_a_models_mesh_suits_another_model_of_the_same_degrees(west, south, width):
    places = np.array([west, south]) + np.random.default_rng(1).uniform(0, width, (20, 2))
    table = pd.DataFrame(places, columns=["x", "y"]).assign(c=np.arange(20) % 3)
    first = pse.SpatialGLM("c ~ 1", table, family="poisson", lonlat=True, **XY)
    second = pse.SpatialGLM("c ~ 1", table, family="poisson", lonlat=True, mesh=first.mesh, **XY)
    np.testing.assert_array_equal(second.mesh.nodes, first.mesh.nodes)


def rows(count, **columns):
    rng = np.random.default_rng(0)
    return pd.DataFrame(rng.uniform(0, 100, (count, 3)), columns=["x", "y", "z"]).assign(
        c=rng.poisson(3, count), **columns
    )


def species(count, responses, **options):
    table = pd.DataFrame(np.random.default_rng(0).poisson(2, (count, responses))).add_prefix("s")
    return pse.JointCounts(" + ".join(table) + " ~ 1", table, zero=None, **options)


def periods(method):
    return pse.SpatialGLM("c ~ z", rows(3000, t=range(3000)), family="poisson", time="t", over_time="ar1", **XY).fit(
        method
    )


@pytest.mark.parametrize(
    ("call", "way_out"),
    [
        (lambda: species(20_000, 10, dependence="factors").fit("laplace"), "fewer factors="),
        (lambda: periods("laplace"), "fewer periods"),
        (lambda: periods("nuts"), "time_step="),
        (
            lambda: pse.SpatialGLM("c ~ C(g)", rows(60_000, g=np.arange(60_000) // 2), family="poisson", spatial=False),
            r"\(1\|site\)",
        ),
        (lambda: pse.SpatialLinear("z ~ " + "*".join(f"v{k}" for k in range(20)), rows(9), covariance=None), r"\*\*2"),
        (lambda: pse.SpatialLinear("z ~ (" + "+".join(f"v{k}" for k in range(40)) + ")**5", rows(9)), r"\*\*2"),
        (lambda: pse.Mesh.rectangle(np.arange(1e6), np.arange(1e6)), "fewer x_nodes"),
        (
            lambda: pse.SpatialLinear(
                "z ~ 1", rows(6400, x=np.arange(6400) // 80, y=np.arange(6400) % 80), covariance="car", **XY
            ),
            "partition=",
        ),
        (lambda: species(200, 300), 'dependence="factors"'),
    ],
)
def test_a_size_past_a_limit_is_refused_with_the_way_out(call, way_out):
    with pytest.raises(pse.InputError, match=way_out):
        call()


@pytest.mark.parametrize("response", ["log1p(c)", "sqrt(c)"])
def test_a_large_blocks_sampled_variance_is_the_exact_one(response, monkeypatch):
    fixed = {"range": 20, "partial_sill": 0.1, "nugget": 0.1}
    fit, block = pse.SpatialLinear(f"{response} ~ 1", rows(40), fixed=fixed, **XY).fit("reml"), rows(1500)
    exact = fit.predict_mean(block, weights="z", back_transform=True)
    monkeypatch.setattr(scale, "_MOST_EXACT", 100)
    monkeypatch.setattr(scale, "_SAMPLED", 701)
    sampled = fit.predict_mean(block, weights="z", back_transform=True)
    assert sampled["sd"].item() != exact["sd"].item()
    pd.testing.assert_frame_equal(sampled, exact, rtol=0.03)
