"""Recovery, units, and what users get wrong."""

import geopandas
import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from tests.advection_diffusion.plumes import lake, river, uneven_triangles
from tests.support import assert_recovers, data_path, quiet


def on_river(table=None, **options):
    return pse.AdvectionDiffusion("dye", river() if table is None else table, coords="km", time="day", **options)


def on_lake(table=None, **options):
    options = {"coords": ("x", "y"), "time": "day"} | options
    return pse.AdvectionDiffusion("dye", lake() if table is None else table, **options)


def quick(model, draws=60):
    with quiet():
        return model.fit("laplace", draws=draws, seed=1, progress=False)


def finite_differences(drift, spread, seed=0):
    """A stochastic field on a grid four times finer than the data's, by another method than the model's."""
    rng, x, dx, h = np.random.default_rng(seed), np.arange(0, 19.1, 0.25), 0.25, 0.02
    root = np.linalg.cholesky(np.exp(-np.abs(x[:, None] - x) / 6))
    field, frames = 3 * np.sin(x / 2), []
    for day in range(40):
        frames.append(pd.DataFrame({"day": day, "km": x[::4], "dye": rng.normal(field[::4], 0.2)}))
        for _ in range(round(1 / h)):
            padded = np.pad(field, 1, "reflect")
            change = spread * np.diff(padded, 2) / dx**2 - drift * (padded[2:] - padded[:-2]) / (2 * dx)
            field = field + h * change + np.sqrt(0.3 * h) * root @ rng.standard_normal(len(x))
    return pd.concat(frames, ignore_index=True)


@pytest.mark.slow
@pytest.mark.stochastic
def test_recovery_from_finite_differences():
    summary = quick(on_river(finite_differences(-0.5, 0.4), substeps=2), 300).summary()
    truth = {"advection(km)": -0.5, "diffusion": 0.4, "observation_variance": 0.04, "process_variance": 0.3}
    assert_recovers(summary, truth | {"process_range": 6})
    assert (summary["sd"][list(truth)] < 0.3 * np.abs(list(truth.values()))).all()


@pytest.mark.slow
@pytest.mark.stochastic
@pytest.mark.parametrize("method", ["laplace", "nuts"])
def test_a_plume_with_no_process_noise(method):
    rng = np.random.default_rng(2)
    table = pd.MultiIndex.from_product([range(10), np.arange(22.0)], names=["day", "km"]).to_frame(index=False)
    width = 4 + 2 * 0.3 * table["day"]
    table["dye"] = rng.normal(
        10 * np.exp(-((table["km"] - 9 - 0.3 * table["day"]) ** 2) / (2 * width)) / width**0.5, 0.05
    )
    with quiet():
        fit = on_river(table).fit(method, draws=200, chains=2, cores=1, seed=1, progress=False)
    assert_recovers(fit.summary(), {"advection(km)": 0.3, "diffusion": 0.3, "observation_variance": 0.0025})
    assert fit.summary().loc["advection(km)", "sd"] < 0.02
    assert "cannot tell 'process_variance' from its boundary of zero" in " ".join(fit.diagnose().remarks)


@pytest.mark.slow
@pytest.mark.stochastic
def test_uvas_creek_flows_downhill():
    samples = pd.read_csv(data_path("uvas/samples.csv")).assign(hour=lambda rows: rows["hour"].round())
    mesh = pse.Mesh.line(np.linspace(samples["x_m"].min(), samples["x_m"].max(), 9))
    for response in ("sr", "log(sr)"):
        fit = quick(pse.AdvectionDiffusion(response, samples, coords="x_m", time="hour", mesh=mesh), 200)
        assert fit.summary().loc["advection(x_m)", "lower"] > 0


@pytest.mark.slow
@pytest.mark.stochastic
def test_units_only_rescale_the_results():
    table = river()
    days = pd.Timestamp("2024-05-01") + pd.to_timedelta(6 * table["day"], unit="h")
    other = table.assign(km=4e6 + 1000 * table["km"], day=days, dye=1e5 + 10 * table["dye"])
    plain, scaled = (quick(on_river(rows, advection="varying")) for rows in (table, other))
    factors = [4e3, 4e6, 100, 400, 1e3, 1e3]
    np.testing.assert_allclose(scaled.summary()["estimate"], plain.summary()["estimate"] * factors, rtol=1e-3)
    forecast = scaled.forecast(1)
    np.testing.assert_allclose(forecast["estimate"] - 1e5, 10 * plain.forecast(1)["estimate"], atol=0.01)
    assert set(forecast["day"]) == {pd.Timestamp("2024-05-03")}


@pytest.mark.slow
@pytest.mark.stochastic
def test_degrees_give_rates_in_kilometres():
    table = lake()
    degrees = table.assign(x=10 + table["x"] / 111.195 / np.cos(np.radians(50)), y=50 + table["y"] / 111.195)
    points = geopandas.GeoDataFrame(
        table[["day", "dye"]], geometry=geopandas.points_from_xy(degrees.x, degrees.y, crs=4326)
    )
    expected = quick(on_lake(table)).summary()["estimate"]
    for model in (on_lake(degrees, lonlat=True), on_lake(points, coords=None)):
        fit = quick(model)
        np.testing.assert_allclose(fit.summary()["estimate"], expected, rtol=0.01, atol=1e-3)
        assert fit.coefficients()["y"].between(50, 50.1).all()
    assert fit.forecast(1).crs == points.crs


def test_a_given_initial_field_is_carried_downstream():
    table = river(nodes=30, times=6)
    values = {"advection(km)": 1, "diffusion": 0.3, "observation_variance": 0, "process_variance": 0}
    start = np.exp(-((np.arange(30) - 10) ** 2) / 8)
    last = on_river(table).simulate(values | {"initial_field": start}, seed=1).query("day == 5")
    assert np.average(last["km"], weights=last["dye"]) == pytest.approx(15, abs=0.01)
    assert np.average((last["km"] - 15) ** 2, weights=last["dye"]) == pytest.approx(4 + 2 * 0.3 * 5, abs=0.02)


def test_a_place_outside_the_mesh_is_named():
    with pytest.raises(pse.InputError, match="outside the mesh in rows 5, 11"):
        on_river(mesh=pse.Mesh.line([0, 2, 4.5]))
    fit = quick(on_lake(mesh=uneven_triangles()))
    with pytest.raises(pse.InputError, match="outside the mesh in row 'far'"):
        fit.predict(pd.DataFrame({"day": 1, "x": [1, 9], "y": 1}, index=["near", "far"]))


@pytest.mark.slow
@pytest.mark.stochastic
def test_an_unstable_explicit_step_is_never_silent():
    model = on_river(scheme="explicit")
    with pytest.raises(pse.InputError, match=r"unstable.*substeps=3 "):
        model.simulate({"advection(km)": 0, "diffusion": 0.45})
    on_river(scheme="explicit", substeps=3).simulate({"advection(km)": 0, "diffusion": 0.45})
    with pytest.warns(pse.InputWarning, match="unstable.*drawn from the prior"):
        on_river(scheme="explicit", priors={"diffusion": "lognormal(0, 0.1)"}).simulate(seed=1)
    with pytest.warns(pse.FitWarning, match=r"unstable in \d+\.\d% of the draws"):
        model.fit("laplace", draws=60, seed=1)
    assert "unstable" not in str(quick(on_river()).diagnose())


@pytest.mark.stochastic
def test_a_drift_over_many_cells_asks_for_substeps():
    priors = {"advection(km)": (2.8, 0.01)}
    assert "substeps=3" in str(quick(on_river(priors=priors)).diagnose())
    assert "substeps" not in str(quick(on_river(priors=priors, substeps=3)).diagnose())


@pytest.mark.slow
@pytest.mark.stochastic
def test_chains_that_disagree_about_a_curve_are_reported():
    with quiet():
        fit = on_river(advection="varying").fit(seed=1, draws=400, chains=2, cores=1, progress=False)
    assert "varies" not in str(fit.diagnose())
    fit._run.draws["advection_variation"][0, :, 2] += 2
    assert "how advection(km) varies" in str(fit.model._make_fit(fit._run).diagnose())


@pytest.mark.slow
def test_a_saved_fit_keeps_its_mesh_and_curves(tmp_path):
    fit = quick(on_lake(mesh=uneven_triangles(), advection="varying", diffusion="varying"))
    copy = pse.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(copy.coefficients(), fit.coefficients())
    pd.testing.assert_frame_equal(copy.forecast(1), fit.forecast(1))
    assert fit.idata["posterior"]["advection_variation"].dims == ("chain", "draw", "node", "axis")
    fit.plot("coefficients").draw()


def test_plots_on_a_line():
    fit = quick(on_river(advection=None, diffusion="varying"))
    fit.plot("mesh").draw()
    figure = fit.plot("coefficients", truth={"diffusion": 0.15})
    np.testing.assert_array_equal(figure.data["estimate"], fit.coefficients()["estimate"])
    figure.draw()


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: on_river(scheme="crank_nicholson"), "Did you mean 'crank-nicolson'"),
        (lambda: on_river(diffusion="directional"), "needs two coordinates"),
        (lambda: on_river(substeps=0), "substeps must be a whole number"),
        (lambda: on_river(variation_range=-1), "variation_range must be a number above zero"),
        (lambda: on_river(mesh=[0, 5]), "must be a pystaneco.Mesh"),
        (lambda: on_river(mesh=uneven_triangles()), "2-dimensional, and the coordinates are 1"),
        (lambda: on_river(mesh=pse.Mesh.line(np.linspace(0, 5, 10**5))), "coarser mesh"),
        (lambda: on_river(river().assign(km=1.0)), "only one value"),
        (lambda: on_river(advection="varying", priors={"advection_variation": (1, 1)}), "its mean must be 0"),
        (lambda: on_lake(lake().assign(x=np.sin(np.arange(60)), y=np.cos(np.arange(60)))), "not lie on a grid"),
        (lambda: quick(on_river(pd.concat([river(), river()], ignore_index=True))), "entered twice"),
        (lambda: on_river().simulate({"diffusion": -1}), "diffusion must be positive"),
        (lambda: on_river().simulate({"advection(km)": [1, 2]}), "must be one finite number"),
        (lambda: on_river().simulate({"initial_field": [1, 2]}), "each of the mesh's 6 nodes"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(pse.InputError, match=message):
        build()
