"""The field's own formats go in, a raster comes back as one, and a column that is not used blocks nothing."""

import pickle
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest
import rioxarray
import xarray as xr

import pystaneco as pse
from pystaneco.inputs import files
from tests.support import data_path, quiet

QUICK = {"method": "laplace", "draws": 40, "seed": 1, "progress": False, "engine": "embedded"}
FORMULA = "log(zinc) ~ dist"


@pytest.fixture(scope="module")
def points():
    samples = pse.datasets.load("meuse").samples[["x", "y", "zinc", "dist"]][::3].reset_index(drop=True)
    return geopandas.GeoDataFrame(
        samples[["zinc", "dist"]], geometry=geopandas.points_from_xy(samples["x"], samples["y"]), crs=28992
    )


@pytest.fixture(scope="module")
def fit(points):
    with quiet():
        return pse.SpatialLinear(FORMULA, points).fit("reml")


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["parquet", "feather", "gpkg", "geojson", "shp", "shp.zip"])
def test_a_file_of_features_is_the_table_with_its_crs(points, fit, tmp_path, suffix):
    path = tmp_path / f"my pöints.{suffix}"
    getattr(points, f"to_{suffix}", points.to_file)(path)
    np.testing.assert_equal(pse.SpatialLinear(FORMULA, path).stan_data, fit.model.stan_data)
    table = pse.read_table(path, columns="zinc")
    assert list(table) == ["zinc", "geometry"] and table.crs.to_epsg() == 28992
    assert fit.predict(path).crs == table.crs


def test_layers_are_chosen_by_name(points, tmp_path):
    for layer in ("spring", "autumn"):
        points[: len(layer) + (layer == "autumn")].to_file(tmp_path / "both.gpkg", layer=layer)
    with pytest.raises(pse.InputError, match="layers 'spring', 'autumn'.*layer="):
        pse.read_table(tmp_path / "both.gpkg")
    assert len(pse.read_table(tmp_path / "both.gpkg", layer="autumn")) == 7


@pytest.fixture
def raster():
    """North at the top, in packed integers, with one cell of no data."""
    values = np.arange(20, dtype="int16").reshape(5, 4)
    values[1, 2] = -32768
    axes = {"y": np.linspace(333000, 330000, 5), "x": np.linspace(179000, 181000, 4)}
    array = xr.DataArray(values, axes, name="dist", attrs={"scale_factor": 0.05})
    return array.rio.write_crs(28992).rio.write_nodata(-32768)


@pytest.mark.parametrize("form", ["DataArray", "Dataset", "GeoTIFF", "NetCDF", "NetCDF 3", "transposed", "degrees"])
def test_a_prediction_on_a_raster_is_that_raster(fit, raster, tmp_path, form):
    if form == "degrees":
        raster = raster.rio.reproject(4326).rename(x="lon", y="lat")
    given = {"Dataset": raster.to_dataset(), "transposed": raster.T}.get(form, raster)
    if form == "GeoTIFF":
        raster.rio.to_raster(given := tmp_path / "dist.tif")
    elif form.startswith("NetCDF"):
        raster.to_netcdf(given := tmp_path / "grid.nc", engine="scipy" if "3" in form else "h5netcdf")
    result = fit.predict(given)
    cells = raster.to_dataframe().reset_index()
    places = geopandas.points_from_xy(cells[raster.dims[1]], cells[raster.dims[0]], crs=raster.rio.crs)
    rows = geopandas.GeoDataFrame({"dist": 0.05 * cells["dist"]}, geometry=places)[cells["dist"] >= 0]
    expected = fit.predict(rows)["estimate"].reindex(cells.index).to_numpy().reshape(raster.shape)
    np.testing.assert_allclose(result["estimate"].transpose(*raster.dims), expected, rtol=1e-6)
    np.testing.assert_allclose(result[raster.dims[0]], raster[raster.dims[0]])
    assert np.isnan(expected).any() and result.rio.crs == raster.rio.crs
    if form == "GeoTIFF":
        result["sd"].rio.to_raster(tmp_path / "sd.tif")
        with rioxarray.open_rasterio(tmp_path / "sd.tif") as written:
            assert written.rio.crs == raster.rio.crs and written.rio.transform() == raster.rio.transform()


def test_a_cell_needs_only_the_models_own_variables(fit, raster):
    result = fit.predict(raster.to_dataset().assign(unused=raster.where(raster > 10), whole=1.0 + 0 * raster))
    assert int(result["estimate"].isnull().sum()) == 1


def frames(name="z"):
    t, y, x = np.indices((6, 8, 8))
    values = np.sin((x - t) / 3) + np.cos(y / 2) + np.random.default_rng(1).normal(0, 0.1, t.shape)
    axes = {
        "time": pd.date_range("2020", periods=6, freq="MS"),
        "lat": 4.0 - np.arange(8),
        "lon": (177.0 + np.arange(8) + 180) % 360 - 180,
    }
    dataset = xr.Dataset({name: (list(axes), values)}, axes)
    dataset["lon"].attrs["units"], dataset["lat"].attrs["units"] = "degrees_east", "degrees_north"
    return dataset


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pse.WaveletDynamics, pse.AdvectionDiffusion])
def test_frames_come_back_on_their_own_axes(kind, tmp_path):
    dataset = frames() if kind is pse.WaveletDynamics else frames().isel(lat=slice(4), lon=slice(1, 5))
    dataset.to_netcdf(tmp_path / "frames.nc", engine="h5netcdf")
    options = {"time": "time", "coords": ("lon", "lat"), "lonlat": True}
    with quiet():
        fit = kind("z", tmp_path / "frames.nc", time="time").fit(**QUICK)
    for other in (dataset, dataset["z"], dataset.to_dataframe()):
        np.testing.assert_equal(kind("z", other, **options).stan_data, fit.model.stan_data)
    for copy in (fit, pse.load(fit.save(tmp_path / "fit.nc")), pickle.loads(pickle.dumps(fit))):
        field = copy.field()
        xr.testing.assert_allclose(field["estimate"], copy.predict(target="mean")["estimate"])
        assert float(np.abs(field["estimate"] - dataset["z"]).max()) < 0.5
        assert field["lon"].to_numpy().tolist() == dataset["lon"].to_numpy().tolist()
    assert list(fit.forecast(2).indexes["time"]) == list(pd.to_datetime(["2020-07-01", "2020-08-01"]))
    assert fit.plot("field") is not None


@pytest.mark.slow
def test_the_sst_frames_go_through_wavelets_as_netcdf(tmp_path):
    table = pd.read_csv(data_path("sst/frames.csv.gz"))
    (time,), response = table.columns.difference(["lon", "lat", table.columns[-1]]), table.columns[-1]
    table[time] = pd.to_datetime(table[time])
    dataset = (
        table.set_index([time, "lat", "lon"]).to_xarray().isel({time: slice(-12, None)}).sortby("lat", ascending=False)
    )
    dataset.to_netcdf(tmp_path / "sst.nc", engine="h5netcdf")
    with quiet():
        forecast = pse.WaveletDynamics(response, tmp_path / "sst.nc", time=time, lonlat=True).fit(**QUICK).forecast(1)
    assert isinstance(forecast, xr.Dataset) and forecast["lat"].equals(dataset["lat"])
    assert float(xr.corr(forecast["estimate"][0], dataset[response][-1])) > 0.5


@pytest.mark.parametrize(
    "content, name",
    [
        (b"%PDF-1.7\n", "a PDF"),
        (b"RDX3\nX\n", "an R data file"),
        (b"GRIB\0\0\0\2", "GRIB"),
        (b"<!DOCTYPE html>\n<p>404", "HTML"),
        (b"PAR1\x15\0", "damaged or unusual Parquet"),
        (b"\x89HDF\r\n\x1a\n\0", "damaged or unusual NetCDF"),
        (b"II*\0\1", "damaged or unusual GeoTIFF"),
    ],
)
def test_another_format_is_named_for_what_it_is(tmp_path, content, name):
    (tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(pse.InputError, match=name):
        pse.read_table(tmp_path / "data.csv")


def test_a_saved_fit_is_not_taken_for_data(fit, tmp_path):
    with pytest.raises(pse.InputError, match="pystaneco.load"):
        pse.read_table(fit.save(tmp_path / "fit.nc"))


def test_a_missing_library_names_its_extra(points, raster, tmp_path, monkeypatch):
    points.to_parquet(tmp_path / "a.parquet")
    points.to_file(tmp_path / "a.gpkg")
    raster.rio.to_raster(tmp_path / "a.tif")
    for module, file, extra in [
        ("pyarrow.dataset", "a.parquet", "arrow"),
        ("pyogrio", "a.gpkg", "geo"),
        ("rioxarray", "a.tif", "raster"),
    ]:
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(pse.InputError, match=rf'pip install "\.\[{extra}\]"'):
            pse.read_table(tmp_path / file)


@pytest.mark.parametrize("suffix", ["parquet", "nc", "tif"])
def test_a_small_file_that_unpacks_past_the_limit_is_refused(tmp_path, monkeypatch, suffix):
    path, zeros = (
        tmp_path / f"big.{suffix}",
        xr.DataArray(np.zeros((600, 600)), {"y": range(600), "x": range(600)}, name="z"),
    )
    if suffix == "parquet":
        zeros.to_dataframe().reset_index(drop=True).to_parquet(path)
    elif suffix == "nc":
        zeros.to_netcdf(path, engine="h5netcdf", encoding={"z": {"zlib": True}})
    else:
        zeros.rio.to_raster(path, compress="deflate")
    monkeypatch.setattr(files, "MAX_BYTES", 1_000_000)
    assert path.stat().st_size < 100_000
    with pytest.raises(pse.InputError, match="over 1 MB, which is the limit"):
        pse.read_table(path)


@pytest.fixture
def untidy(tmp_path):
    table = pd.DataFrame({"a": np.arange(12) / 4, "z": np.sin(np.arange(12)), "alk": "1.5", "ss": "2.5", "note": "Wet"})
    table.loc[7, "alk"], table.loc[9, "ss"], table.loc[3, "note"] = "NO SAMPLE", "24.26?", "wet"
    table.assign(flag=1, other=2, shape="POLYGON " + "1 2, " * 40_000).rename(columns={"other": "flag"}).to_csv(
        tmp_path / "a.csv", index=False
    )
    return tmp_path / "a.csv"


@pytest.mark.slow
def test_an_unused_column_blocks_nothing(untidy, tmp_path):
    fit = pse.SpatialLinear("z ~ a", untidy, covariance=None).fit("reml")
    assert (
        len(fit.predict(untidy)) == 12 and pse.load(fit.save(tmp_path / "fit.nc")).model.data["alk"][7] == "NO SAMPLE"
    )
    assert list(pse.read_table(untidy, columns=["z", "a"])) == ["z", "a"]
    assert len(pse.read_table(untidy, columns="shape")["shape"][0]) > 160_000


def test_one_error_lists_every_bad_column(untidy):
    with pytest.raises(pse.InputError, match=r"(?s)'alk' has 'NO SAMPLE' on line 9.*'ss' has.*named 'flag'.*columns="):
        pse.read_table(untidy)
    for formula in ("ss ~ a", "z ~ ss", "z ~ log(ss)"):
        with pytest.raises(
            pse.InputError, match=r"(?s)'ss' has '24.26\?' on line 11.*only if the model uses them.*'alk'"
        ):
            pse.SpatialLinear(formula, untidy, covariance=None)
    with pytest.warns(pse.InputWarning, match="wet as Wet"), pytest.raises(pse.InputError, match="one observed level"):
        pse.SpatialLinear("z ~ note", untidy, covariance=None)


def test_each_column_of_dates_may_have_its_own_layout(tmp_path):
    (tmp_path / "a.csv").write_text(
        "PUBLICATION_DATE,DATE_COL,RESULT\n4/9/2021,30-May-17,1.5\n4/9/2021,31-May-17,2.5\n"
    )
    for options in (
        {"date_format": {"PUBLICATION_DATE": "%m/%d/%Y", "DATE_COL": "%d-%b-%y"}},
        {"date_format": {"DATE_COL": "%d-%b-%y"}, "dayfirst": False},
        {"date_format": "%d-%b-%y", "dayfirst": False},
    ):
        row = pse.read_table(tmp_path / "a.csv", **options).iloc[0]
        assert row.tolist() == [pd.Timestamp("2021-04-09"), pd.Timestamp("2017-05-30"), 1.5]


@pytest.mark.slow
def test_the_raw_thames_file_gives_a_model_of_chloride():
    path = data_path("thames/nondetects.csv")
    chloride = pd.read_csv(path, usecols=["site", "chloride"])
    fit = pse.SpatialLinear("chloride ~ 0 + site", path, covariance=None).fit("reml")
    np.testing.assert_allclose(fit.summary()["estimate"][:-1], chloride.groupby("site")["chloride"].mean())
    with pytest.raises(pse.InputError, match="'nitrite' has '<0.1'.*detection limit"):
        pse.SpatialLinear("nitrite ~ 1", path, covariance=None)
