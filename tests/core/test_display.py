"""Maps, units, captions, notebooks and progress."""

import io
import pickle
import sys

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import pystaneco as pse
from pystaneco import progress
from pystaneco.core.maps import by_panel, draw_map, sequential_fill
from pystaneco.inputs.coordinates import Coordinates
from tests.support import quiet

PLANE = Coordinates(("x", "y"))


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    lon, lat, depth = rng.uniform([[178], [50], [0]], [[182], [52], [1]], (3, 60))
    table = pd.DataFrame({"lon": (lon + 180) % 360 - 180, "lat": lat, "depth": depth, "<b>": np.arange(60) % 12})
    table["value"] = np.sin(2 * lon) + depth + rng.normal(0, 0.2, 60)
    with quiet():
        return pse.SpatialLinear("value ~ depth + C(`<b>`)", table, ("lon", "lat"), lonlat=True).fit("reml")


def drawn(places, **options):
    figure = draw_map(PLANE, places, by_panel({"": np.arange(len(places))}), sequential_fill("n"), **options)
    return figure, figure.draw().axes[0]


def test_a_map_is_in_degrees_and_whole_across_the_date_line(fit):
    figure = fit.plot("map")
    assert figure.labels.x == "Longitude (°)" and 4 < np.ptp(figure.data["x"]) < 7
    assert figure.coordinates.ratio == pytest.approx(1 / np.cos(np.radians(51)), rel=0.02)


def test_a_grid_with_holes_is_drawn_as_cells_that_touch():
    grid = pd.DataFrame(np.mgrid[0:3:0.3, 0:1:0.1].reshape(2, -1).T, columns=["x", "y"]).query("x + y < 2.5")
    cells = drawn(grid)[0].data
    np.testing.assert_allclose(cells["right"] - cells["left"], 0.3)
    np.testing.assert_allclose(cells["top"] - cells["bottom"], 0.1)


def test_polygons_are_drawn_as_areas_though_coords_name_columns():
    x, y = np.array([[0.0, 1, 3], [0, 2, 1]])
    areas = geopandas.GeoDataFrame({"x": x, "y": y}, geometry=shapely.box(x - 0.4, y - 0.4, x + 0.4, y + 0.4))
    np.testing.assert_allclose(drawn(areas)[0].data.area, 0.64)
    assert "geometry" not in drawn(areas.assign(x=1000 * x + 5e5, y=1000 * y + 6e6))[0].data  # in other units


@pytest.mark.slow
def test_a_surface_at_scattered_places_colours_what_is_nearest():
    places = pd.DataFrame(np.random.default_rng(0).uniform(size=(30, 2)), columns=["x", "y"])
    cells = drawn(places, filled=True)[0].data
    centres = np.column_stack([cells["left"] + cells["right"], cells["bottom"] + cells["top"]]) / 2
    nearest = np.linalg.norm(centres[:, None] - places.to_numpy(), axis=2).argmin(axis=1)
    assert len(cells) > 10_000 and np.mean(cells["value"] == nearest) > 0.999


@pytest.mark.slow
def test_an_outline_is_moved_to_the_maps_coordinates_and_leaves_its_window(fit, tmp_path):
    land = geopandas.GeoSeries([shapely.box(170, 40, 179, 51)], crs=4326).to_crs(3857)
    land.to_file(tmp_path / "land.gpkg")
    for outline in land, tmp_path / "land.gpkg", [(170, 40), (170, 51), (179, 51)]:
        axes = fit.plot("map", outline=outline).draw().axes[0]
        np.testing.assert_allclose(axes.lines[-1].get_xydata().max(axis=0), [179, 51])
        assert axes.get_ylim()[0] > 48
    with pytest.raises(pse.InputError, match="outside the map"):
        fit.plot("map", outline=[(5e5, 6e6), (6e5, 7e6)])
    with pytest.raises(pse.InputError, match="not one"):
        fit.plot("residuals", outline=land)


@pytest.mark.slow
def test_every_level_and_row_is_in_the_plot_of_fitted_lines(fit):
    panels = fit.plot("fitted").draw().axes
    assert len(panels) == 12 and sum(len(axes.collections[-1].get_offsets()) for axes in panels) == 60


def test_units_and_targets_are_printed_and_the_tables_stay_plain(fit):
    summary, means = fit.summary(), fit.predict(target="mean", level=0.9)
    assert fit.units() == {"range": "km"} and repr(summary).endswith("In km: range") and "km" in repr(fit)
    assert repr(means).endswith("the mean, without an observation's noise; 90% intervals.")
    assert "new observations" in fit.predict()._repr_html_() and means.attrs["target"] == "mean"
    for table in summary, means:
        assert type(table) is pd.DataFrame and table.to_string() == table.copy().to_string()
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(table)), table)


def test_a_notebook_gets_html_with_the_users_names_escaped(fit):
    assert "<table" in fit.model._repr_html_() and "partial_sill" in fit._repr_html_()
    assert "&lt;b&gt;" in fit._repr_html_() and "`<b>`" not in fit._repr_html_()


def test_progress_in_a_log_is_a_few_lines(monkeypatch):
    log, now = io.StringIO(), [0.0]
    monkeypatch.setattr(sys, "stderr", log)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    monkeypatch.setattr("tqdm.std.time", lambda: now[0])
    with progress.progress_bar(600, "Sampling", True) as bar:
        for now[0] in range(1, 601):
            bar.update()
    lines = log.getvalue().strip().splitlines()
    assert len(lines) == 6 and lines[-1].startswith("Sampling: 53% after 05:20")
