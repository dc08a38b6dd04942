"""A cell is where its file says, in its file's units, with its file's scale and mask; and a prediction writes back."""

import tempfile
from functools import cache
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from rasterio import Affine

import pystaneco as pse
from pystaneco.inputs.coordinates import Coordinates
from pystaneco.inputs.tables import as_table

CRS = 28992
_FOLDER = tempfile.TemporaryDirectory()
FOLDER = Path(_FOLDER.name)


@cache
def kriging():
    samples = pse.datasets.load("meuse").samples[::4]
    points = gpd.GeoDataFrame(samples[["zinc"]], geometry=gpd.points_from_xy(samples["x"], samples["y"]), crs=CRS)
    return pse.SpatialLinear("log(zinc) ~ 1", points, fixed={"range": 500, "nugget": 0.1}).fit("reml")


def at(x, y, crs=CRS):
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy(np.ravel(x), np.ravel(y)), crs=crs)
    return kriging().predict(points)["estimate"].to_numpy().reshape(np.shape(x))


def tif(bands, transform, nodata=None, **properties):
    count, height, width = bands.shape
    profile = {"count": count, "height": height, "width": width, "dtype": bands.dtype, "nodata": nodata}
    with rasterio.open(FOLDER / "in.tif", "w", driver="GTiff", crs=CRS, transform=transform, **profile) as file:
        file.write(bands)
        for name, value in properties.items():
            setattr(file, name, value)
    return FOLDER / "in.tif"


@pytest.mark.slow
@given(
    angle=st.sampled_from([0, 0, 5, -33, 90, 180]),
    shear=st.sampled_from([0, 0, 12]),
    width=st.sampled_from([40, 75.5]),
    height=st.sampled_from([-100, -12.25, 60]),
    shape=st.sampled_from([(3, 4), (2, 2), (1, 5)]),
    opened=st.booleans(),
)
def test_any_affine_transform_is_read_and_written_back(angle, shear, width, height, shape, opened):
    transform = (
        Affine.translation(179500, 331000) * Affine.rotation(angle) * Affine.shear(shear) * Affine.scale(width, height)
    )
    path = tif(np.ones((1, *shape), "uint8"), transform)
    rows, columns = np.indices(shape) + 0.5
    with rioxarray.open_rasterio(path) as array:
        result = kriging().predict(array.load().rename("mask") if opened else path)
    np.testing.assert_allclose(result["estimate"], at(*(transform * (columns, rows))), atol=1e-6)
    stored = Affine.from_gdal(*map(float, result["spatial_ref"].attrs["GeoTransform"].split()))
    assert stored.almost_equals(transform, 1e-4)
    if angle == 90:  # rioxarray writes no raster that is turned by a right angle, not even one that it read
        return
    result.rio.to_raster(FOLDER / "out.tif")
    with rasterio.open(FOLDER / "out.tif") as written:
        assert written.crs.to_epsg() == CRS and written.transform.almost_equals(transform, 1e-4)
        np.testing.assert_allclose(written.read(1), result["estimate"])


@pytest.mark.parametrize(("unit", "metres"), [("m", 1), ("km", 1000), ("kilometers", 1000), ("ft", 0.3048)])
def test_axes_are_in_their_own_units(unit, metres):
    x, y = pyproj.Transformer.from_crs(CRS, 32631).transform(179500, 331000)
    x, y = x + 100 * np.arange(4), y - 100 * np.arange(3)
    mapping = {key: value for key, value in pyproj.CRS(32631).to_cf().items() if key != "crs_wkt"}
    axes = {"x": ("x", x / metres, {"units": unit}), "y": ("y", y / metres, {"units": unit})}
    grid = xr.Dataset({"v": (("y", "x"), np.ones((3, 4)), {"grid_mapping": "proj"}), "proj": ((), 0, mapping)}, axes)
    result = kriging().predict(grid)
    np.testing.assert_allclose(result["estimate"], at(*np.meshgrid(x, y), crs=32631), atol=0.01)
    assert Coordinates.of(as_table(grid), None).unit == {1: "metre", 1000: "kilometre", 0.3048: "foot"}[metres]
    result.rio.to_raster(FOLDER / "out.tif")
    with rasterio.open(FOLDER / "out.tif") as written:
        back = pyproj.Transformer.from_crs(written.crs.to_wkt(), 32631, always_xy=True).transform(*written.xy(0, 0))
    np.testing.assert_allclose(back, [x[0], y[0]], atol=0.01)


@pytest.mark.parametrize("axes", [{}, {"x": range(4), "y": range(3)}])
def test_a_curvilinear_grid_is_at_its_longitudes_and_latitudes(axes):
    row, column = np.indices((3, 4))
    lon, lat = 5.73 + 0.003 * column + 0.001 * row, 50.96 + 0.003 * row
    places = {"lon": (("y", "x"), lon, {"units": "degrees_east"}), "lat": (("y", "x"), lat, {"units": "degrees_north"})}
    result = kriging().predict(xr.Dataset({"v": (("y", "x"), np.ones((3, 4)))}, axes | places))
    np.testing.assert_allclose(result["estimate"], at(lon, lat, 4326))
    np.testing.assert_array_equal(result["lon"], lon)


def test_gdal_places_a_written_prediction():
    axes = {
        "lon": ("lon", [5.73, 5.74, 5.75], {"units": "degrees_east"}),
        "lat": ("lat", [50.97, 50.96], {"units": "degrees_north"}),
    }
    degrees = xr.Dataset({"v": (("lat", "lon"), np.ones((2, 3)))}, axes).rio.write_crs(4326)
    metres = xr.Dataset({"v": (("y", "x"), np.ones((2, 3)))}, {"x": [179e3, 179.1e3, 179.2e3], "y": [331e3, 330.9e3]})
    cases = [(degrees, (5.725, 50.955, 5.755, 50.975)), (metres.rio.write_crs(CRS), (178950, 330850, 179250, 331050))]
    for number, (grid, bounds) in enumerate(cases):
        result = kriging().predict(grid)
        result.rio.to_raster(FOLDER / f"{number}.tif")
        result.to_netcdf(FOLDER / f"{number}.nc", engine="h5netcdf")
        for name in (FOLDER / f"{number}.tif", f"NETCDF:{FOLDER}/{number}.nc:estimate"):
            with rasterio.open(name) as written:
                np.testing.assert_allclose(written.bounds, bounds)


@given(
    scales=st.tuples(*[st.sampled_from([1.0, 0.01, 2.5])] * 2),
    offsets=st.tuples(*[st.sampled_from([0.0, -40.0])] * 2),
    how=st.sampled_from([None, {}, {"masked": True}, {"mask_and_scale": True}, {"band_as_variable": True}]),
)
def test_each_band_has_its_own_scale(scales, offsets, how):
    stored = np.arange(12, dtype="int16").reshape(2, 2, 3) + 20
    stored[:, 0, 0] = -1
    path = tif(stored, Affine(100, 0, 179500, 0, -100, 331000), -1, scales=scales, offsets=offsets)
    expected = np.where(stored < 0, np.nan, stored * np.reshape(scales, (2, 1, 1)) + np.reshape(offsets, (2, 1, 1)))
    source = path if how is None else rioxarray.open_rasterio(path, **how)
    np.testing.assert_allclose(as_table(source)[["band_1", "band_2"]].T, expected.reshape(2, -1), rtol=1e-5)
    if how is not None and "band_as_variable" not in how:
        np.testing.assert_allclose(as_table(source.sel(band=2).rename("v"))["v"], expected[1].ravel(), rtol=1e-5)


@given(
    dtype=st.sampled_from(["int16", "int32", "float32"]),
    packing=st.sampled_from([{}, {"scale_factor": 0.1}, {"scale_factor": -2.0, "add_offset": 273.15}]),
    as_range=st.booleans(),
    opened=st.sampled_from([None, True, False]),
)
def test_values_outside_the_valid_range_are_missing(dtype, packing, as_range, opened):
    stored, (low, high) = np.array([[254, -3, 0], [40, 100, 101]], dtype), np.array([0, 100], dtype)
    limits = {"valid_range": np.array([low, high])} if as_range else {"valid_min": low, "valid_max": high}
    grid = xr.Dataset({"v": (("y", "x"), stored, limits | packing)}, {"x": [1.0, 2, 3], "y": [5.0, 6]})
    grid.to_netcdf(path := FOLDER / "valid.nc", engine="h5netcdf", encoding={"v": {"_FillValue": None}})
    source = path if opened is None else xr.load_dataset(path, engine="h5netcdf", mask_and_scale=opened)
    expected = np.array([np.nan, np.nan, 0, 40, 100, np.nan]) * packing.get("scale_factor", 1) + packing.get(
        "add_offset", 0
    )
    np.testing.assert_allclose(as_table(source)["v"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "fill"), [("f4", 9.969209968386869e36), ("f8", 9.969209968386869e36), ("i2", -32767)]
)
def test_netcdfs_default_fill_is_missing(dtype, fill):
    grid = xr.Dataset({"v": (("y", "x"), np.array([[fill, 1]], dtype))}, {"x": [1.0, 2], "y": [5.0]})
    grid.to_netcdf(path := FOLDER / "fill.nc", engine="h5netcdf", encoding={"v": {"_FillValue": None}})
    np.testing.assert_array_equal(pse.read_table(path)["v"], [np.nan, 1])


def test_a_variable_in_days_is_a_number_and_an_axis_in_days_is_a_time():
    axes = {"lead": ("lead", [1, 2], {"units": "days"}), "x": [3.0]}
    grid = xr.Dataset({"frost": (("lead", "x"), [[3.0], [5]], {"units": "days"})}, axes)
    grid.to_netcdf(path := FOLDER / "days.nc", engine="h5netcdf")
    table = pse.read_table(path)
    assert table["frost"].tolist() == [3, 5] and table["lead"].tolist() == list(pd.to_timedelta([1, 2], "D"))


def test_masked_cells_outside_the_mesh_stop_nothing():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 100, (40, 3)), columns=["x", "y", "depth"]).assign(c=rng.poisson(3, 40))
    model = pse.SpatialGLM("c ~ depth", table, ("x", "y"), "poisson", mesh=pse.Mesh.rectangle(*[[-1, 50, 101]] * 2))
    with pytest.warns(pse.FitWarning):
        fit = model.fit(seed=1, draws=20, warmup=20, chains=1, progress=False)
    grid = xr.Dataset({"depth": (("y", "x"), [[30, np.nan], [40, np.nan]])}, {"x": [50.0, 500], "y": [20.0, 70]})
    means = fit.predict(grid, "mean")["estimate"]
    assert means.isnull().values.tolist() == [[False, True]] * 2
    assert fit.index(grid)["estimate"].item() == pytest.approx(float(means.sum()))
