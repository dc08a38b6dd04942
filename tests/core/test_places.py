"""Turning the globe, or choosing another CRS, changes no result."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import pystaneco as pse
from pystaneco.inputs.coordinates import Coordinates
from tests.support import quiet

LON, LAT = np.indices((6, 5)).reshape(2, -1) + np.array([[17.5], [-18.0]])


def turned(angle, from_zero):
    lon = (LON + angle) % 360 if from_zero else (LON + angle + 180) % 360 - 180
    return pd.DataFrame({"lon": lon, "lat": LAT})


@given(st.sampled_from([0, 160, 161.25, 340, -20, -200, 90]), st.booleans(), st.booleans())
def test_a_survey_is_whole_wherever_it_lies(angle, from_zero, new_from_zero):
    table, home = turned(angle, from_zero), turned(0, False)
    plane, expected = (Coordinates.of(each, ("lon", "lat"), True) for each in (table, home))
    new = turned(angle, new_from_zero)
    np.testing.assert_allclose(plane.read(new), expected.read(home), atol=1e-6)
    np.testing.assert_allclose(plane.raw(new) - plane.raw(table)[0], home - home.iloc[0], atol=1e-9)
    np.testing.assert_array_equal(plane.given(new), new)


@pytest.mark.parametrize("first", [0, -180, -177.5])
def test_a_grid_round_the_globe_keeps_its_longitudes(first):
    table = pd.DataFrame({"lon": first + np.arange(0, 360, 5.0), "lat": 10.0})
    np.testing.assert_array_equal(Coordinates.of(table, ("lon", "lat"), True).raw(table), table)


def test_a_polygon_across_the_date_line_stands_in_its_middle():
    halves = shapely.MultiPolygon([shapely.box(178, -17, 180, -16), shapely.box(-180, -17, -178, -16)])
    areas = geopandas.GeoDataFrame(geometry=[halves, shapely.box(176, -17, 178, -16)], crs=4326)
    np.testing.assert_allclose(Coordinates.of(areas, None).raw(areas), [[180, -16.5], [177, -16.5]])


@pytest.fixture(scope="module")
def meuse():
    samples = pse.datasets.load("meuse").samples[::2]
    return geopandas.GeoDataFrame(samples, geometry=geopandas.points_from_xy(samples["x"], samples["y"]), crs=28992)


@pytest.mark.parametrize(
    "crs, metres",
    [
        (3857, 1),
        (3395, 1),
        (4087, 1),
        (6933, 1),
        (3413, 1),
        (32631, 1),
        (3035, 1),
        (4326, 1000),
        ("+proj=merc +units=ft", 0.3048),
    ],
)
def test_distances_are_true_in_any_crs(meuse, crs, metres):
    moved = meuse.to_crs(crs)
    plane = Coordinates.of(moved, None)
    np.testing.assert_allclose(metres * pdist(plane.read(moved)), pdist(meuse[["x", "y"]]), rtol=0.006)
    np.testing.assert_allclose(plane.read(meuse), plane.read(moved), atol=0.02 / metres)
    np.testing.assert_allclose(pd.DataFrame(plane.columns(plane.read(moved))), moved.get_coordinates(), rtol=1e-8)
    assert (plane.centre is None) == (crs in (32631, 3035))


def test_web_mercator_gives_the_true_range(meuse):
    with quiet():
        fits = [pse.SpatialLinear("log(zinc) ~ sqrt(dist)", meuse.to_crs(crs)).fit("reml") for crs in (28992, 3857)]
    np.testing.assert_allclose(fits[1].summary()["estimate"], fits[0].summary()["estimate"], rtol=0.01, atol=1e-6)


def test_a_third_coordinate_is_not_dropped_in_silence(meuse):
    deep = meuse.set_geometry(geopandas.points_from_xy(meuse["x"], meuse["y"], -meuse["dist"], crs=28992))
    with pytest.warns(pse.InputWarning, match="third coordinate"):
        pse.SpatialLinear("log(zinc) ~ 1", deep)
