"""Means over polygons, and results on the response's original scale."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from scipy import stats

import pystaneco as pse
from pystaneco.models.spatial_linear.regions import quadrature
from tests.spatial_linear.survey import TRUTH, dense_covariance, dense_kriging, design, survey
from tests.support import data_path, reference

TABLE = survey()
FIELD = {"partial_sill": 0.6, "range": 2.0, "nugget": 0.1}
RING = shapely.box(1, 1, 7, 7).difference(shapely.box(2, 2, 6, 5))
SHAPES = geopandas.GeoDataFrame(
    {"name": ["ring", "parts"]}, geometry=[RING, shapely.box(8, 0, 9, 3) | shapely.box(0, 8, 2, 9)]
)
GRID = pd.DataFrame(0.1 + 0.2 * np.array(list(np.ndindex(50, 50))), columns=["x", "y"]).assign(
    depth=lambda t: t["x"] ** 2 / 9
)


def fitted(formula="log(lead) ~ 1", table=TABLE, **options):
    return pse.SpatialLinear(formula, table, **{"coords": ("x", "y"), "fixed": FIELD} | options).fit("reml")


def inside(shape):
    return GRID[shapely.contains_xy(shape, GRID["x"], GRID["y"])]


@pytest.mark.slow
def test_the_pieces_have_the_shapes_area_and_centroid():
    for shape in (*SHAPES.geometry, shapely.LineString([(0, 0), (90, 90)]).buffer(0.01)):
        pieces = quadrature(shape, 300)
        assert pieces[:, 2].sum() == pytest.approx(shape.area)
        np.testing.assert_allclose(np.average(pieces[:, :2], 0, pieces[:, 2]), shape.centroid.coords[0])


def test_a_polygons_mean_is_that_of_a_fine_grid_within_it():
    fit = fitted()
    each = fit.predict_mean(SHAPES, by="name")
    assert list(each.index) == ["ring", "parts"]
    for found, shape in [
        *zip(each.to_numpy(), SHAPES.geometry, strict=True),
        (fit.predict_mean(SHAPES).iloc[0], SHAPES.union_all()),
    ]:
        np.testing.assert_allclose(found, fit.predict_mean(inside(shape), target="mean").iloc[0], atol=0.005)
    total = fit.predict_mean(SHAPES[:1], total=True, back_transform=False)
    np.testing.assert_allclose(total.iloc[0], 24 * each.iloc[0])
    difference = fit.predict_mean(SHAPES[:1], minus=SHAPES[1:])["estimate"].item()
    assert difference == pytest.approx(-each["estimate"].diff().iloc[1])


def test_covariates_come_from_a_grid_a_raster_or_the_polygon():
    fit = fitted("log(lead) ~ depth")
    with pytest.raises(pse.InputError, match="needs 'depth' throughout them.*grid="):
        fit.predict_mean(SHAPES)
    with pytest.raises(pse.InputError, match="no covariates for"):
        fit.predict_mean(SHAPES, grid=GRID[GRID["x"] < 5])
    raster = xr.Dataset.from_dataframe(GRID.set_index(["y", "x"]))
    expected = fit.predict_mean(inside(RING), target="mean")
    for grid in (GRID, raster):
        pd.testing.assert_frame_equal(fit.predict_mean(SHAPES[:1], grid=grid), expected, atol=0.005)
    expected = fit.predict_mean(inside(RING).assign(depth=3), target="mean")
    pd.testing.assert_frame_equal(fit.predict_mean(SHAPES[:1].assign(depth=3)), expected, atol=0.005)


def test_polygons_are_brought_to_the_models_plane():
    def placed(table):
        return table.set_geometry(table.geometry.affine_transform([1e3, 0, 0, 1e3, 5e5, 5e6]), crs=32631)

    points = placed(geopandas.GeoDataFrame(TABLE, geometry=geopandas.points_from_xy(TABLE["x"], TABLE["y"])))
    expected = fitted().predict_mean(SHAPES)
    in_metres = fitted(table=points, coords=None, fixed=FIELD | {"range": 2000})
    pd.testing.assert_frame_equal(in_metres.predict_mean(placed(SHAPES).to_crs(4326)), expected, atol=0.003)
    in_degrees = fitted(table=points.to_crs(4326), coords=None)
    pd.testing.assert_frame_equal(in_degrees.predict_mean(placed(SHAPES)), expected, atol=0.003)


def test_the_sulfate_block_means_match_spmodel():
    theirs = reference("field-data")["spmodel, as printed in its articles"]["sulfate_block_means"]
    states = geopandas.read_file(data_path("sulfate/states.gpkg"))
    fit = pse.SpatialLinear("sulfate ~ 1", data_path("sulfate/samples.csv"), coords=("x", "y")).fit("reml")
    found = {
        "all four states": fit.predict_mean(states).iloc[0],
        "Colorado": fit.predict_mean(states, by="NAME").loc["Colorado"],
    }
    for name, row in found.items():
        np.testing.assert_allclose(row[["estimate", "lower", "upper"]], theirs[name], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    "response, inverse, neighbours",
    [
        ("log(lead)", np.exp, None),
        ("log(lead)", np.exp, 100),
        ("log10(lead + 2)", lambda z: 10**z - 2, None),
        ("sqrt(lead)", np.square, None),
    ],
)
@pytest.mark.stochastic
def test_the_original_scale_matches_conditional_simulation(response, inverse, neighbours):
    table, values = (
        TABLE.assign(lead=TABLE["lead"] + 9),
        {label: value / 8 for label, value in TRUTH.items()} | {"range": 2},
    )
    options = {"fixed": values, "random": "plot", "partition": "year", "neighbours": neighbours}
    fit, new = (
        fitted(f"{response} ~ depth + soil", table, **options),
        survey(seed=5)[:12].assign(area=np.arange(1.0, 13)),
    )
    both, y = pd.concat([table, new]), np.append(fit.model._responses(table), np.full(12, np.nan))
    mean, errors = dense_kriging(dense_covariance(both, values), design(both), y)
    normals = stats.qmc.MultivariateNormalQMC(np.zeros(24), seed=0).random(2**16)
    signal = mean + normals[:, :12] @ np.linalg.cholesky(errors - values["nugget"] * np.eye(12)).T
    observed = inverse(signal + np.sqrt(values["nugget"]) * normals[:, 12:])
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    scores = stats.norm.ppf((np.arange(2**16)[:, None] + 0.5) / 2**16)  # for one row, these leave nothing to chance

    def averaged(signal):
        return inverse(signal[..., None] + np.sqrt(values["nugget"]) * nodes) @ weights / weights.sum()

    alone = {
        "observation": inverse(mean + scores * np.sqrt(np.diag(errors))),
        "mean": averaged(mean + scores * np.sqrt(np.diag(errors) - values["nugget"])),
    }

    def check(found, draws, ends=0.005):
        np.testing.assert_allclose(found[["estimate", "sd"]].T, [draws.mean(axis=0), draws.std(axis=0)], rtol=0.005)
        np.testing.assert_allclose(found[["lower", "upper"]].T, np.quantile(draws, [0.025, 0.975], axis=0), rtol=ends)

    for target, draws in {"observation": observed, "mean": averaged(signal)}.items():
        check(fit.predict(new, target, back_transform=True), alone[target], 0.015)
        total = fit.predict_mean(new, weights="area", total=True, target=target, back_transform=True)
        check(total, draws @ new[["area"]].to_numpy(), 0.03)
    gap = observed[:, :4].mean(axis=1) - observed[:, 4:].mean(axis=1)
    found = fit.predict_mean(new[:4], minus=new[4:], back_transform=True).iloc[0]
    np.testing.assert_allclose(found[:2], [gap.mean(), gap.std()], atol=0.01 * gap.std())
    np.testing.assert_allclose(fit.exceedance(11, new)["probability"], np.mean(observed > 11, axis=0), atol=0.005)


@pytest.mark.slow
@pytest.mark.stochastic
def test_back_transformed_totals_cover_the_truth_on_simulated_fields():
    """80 fields of 144 cells, each fitted from 50 of them. Sound 90% intervals fail these bounds once in 250."""
    rng, cells = np.random.default_rng(0), pd.DataFrame(list(np.ndindex(12, 12)), columns=["x", "y"]).assign(year=1)
    root, covered = np.linalg.cholesky(dense_covariance(cells, {"partial_sill": 0.8, "range": 2.5, "nugget": 0.2})), []
    for _ in range(80):
        field = cells.assign(lead=np.exp(1 + root @ rng.standard_normal(144))).sample(frac=1, random_state=rng)
        model = pse.SpatialLinear("log(lead) ~ 1", field[:50], coords=("x", "y"))
        model._examined = False
        total = model.fit("reml").predict_mean(field[50:], total=True, back_transform=True, level=0.9).iloc[0]
        covered.append(total["lower"] < field["lead"][50:].sum() < total["upper"])
    assert 64 <= sum(covered) <= 78, sum(covered)


def test_mistakes_of_scale_are_named():
    with pytest.warns(pse.InputWarning, match=r"adds up log\(lead\). Pass back_transform=True"):
        fitted().predict_mean(TABLE, total=True)
    with pytest.raises(pse.InputError, match=r"cannot undo 'I\(1 / lead\)'"):
        fitted("I(1 / lead) ~ 1").predict(back_transform=True)
    with pytest.raises(pse.InputError, match="not defined at the limit -1"):
        fitted().exceedance(-1)
    plain = fitted("lead ~ 1")
    with pytest.warns(pse.InputWarning, match="nothing to undo"):
        pd.testing.assert_frame_equal(plain.predict(back_transform=True), plain.predict())
    chances = fitted().plot("map", above=3).data["value"]
    assert 0 < chances.min() < 0.2 and 0.7 < chances.max() < 1
