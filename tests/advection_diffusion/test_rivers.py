"""Inflows, decay, sources and shores: against exact solutions, and against a dense normal that is stepped by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import pystaneco as pse
from pystaneco.studies import uvas
from stress.cases.advection_diffusion import build, injection, reach
from tests.advection_diffusion.plumes import basis, lake, reference_matrices, uneven_line, uneven_triangles
from tests.advection_diffusion.test_likelihood import scattered
from tests.fields.dense import condition, joint_states
from tests.fields.scenes import at_a_point, values_of
from tests.support import assert_recovers, data_path, quiet

STATIONS, HOURS = np.arange(20, 621, 50), np.arange(44) / 4
RAMP = pd.DataFrame({"x": -0.3, "t": [-1, 1, 2, 9], "z": [1, 5, 2, 3]})
SOURCES = pd.DataFrame({"x": [0.5, 2], "strength": [2, np.nan], "start": [0.6, np.nan], "end": [np.nan, 1.3]})
STILL = {"observation_variance": 0, "process_variance": 0}


def quick(model):
    with quiet():
        return model.fit("laplace", draws=400, seed=1, engine="embedded", progress=False)


def exact(stations=STATIONS, decay=0):
    return injection(np.random.default_rng(1), stations, HOURS, 125, 864, 0.013, decay)


def dense_river(model, values, substeps, estimated):
    """The inlet is eliminated from the interior's equations, and the mean is stepped through each substep."""
    mesh, h, ones = model.mesh, 0.5 / substeps, np.ones(5)
    parts = reference_matrices(mesh, values["advection(x)"] * ones, values["diffusion"] * ones, 0)
    mass, apart = parts["mass"], cdist(mesh.nodes, mesh.nodes)
    change = h / 2 * (parts["advection"] + parts["diffusion"] + values["decay"] * mass)
    solve = np.vstack([np.zeros(4), np.linalg.inv((mass + change)[1:, 1:])])
    by_inlet = np.eye(5)[0] - solve @ (mass + change)[1:, 0]
    step, shock = solve @ (mass - change)[1:] + np.outer(by_inlet, np.eye(5)[0]), solve @ mass[1:]
    added = values["process_variance"] * shock @ np.exp(-apart / values["process_range"]) @ shock.T
    added += values.get("inflow_variance", 0) * np.outer(by_inlet, by_inlet)
    (centre, sd), times = model.priors["initial_field"].arguments, h * np.arange(4 * substeps + 1)
    first, free = sd**2 * np.exp(-apart / values["initial_range"]), np.array([estimated, 1, 1, 1, 1])
    inflow = centre + 0 * times if estimated else np.interp(times, RAMP["t"], RAMP["z"])
    means, loads = [np.array([inflow[0], *[centre] * 4])], basis(mesh).probes(np.array([[0.5, 2]])).toarray()
    for end, rise in zip(times[1:], np.diff(inflow), strict=True):
        running = np.clip([end - 0.6, 1.3 - end + h], 0, h) * [2, values["source(2)"]]
        means.append(step @ means[-1] + rise * by_inlet + solve @ (running @ loads)[1:])
    covariance = joint_states(step, h * added, means[0], first * np.outer(free, free), len(times))[1]
    when = np.eye(len(times))[np.rint(model.data["t"].to_numpy() / h).astype(int)]
    where = basis(mesh).probes(model.data[["x"]].to_numpy().T).toarray()
    design = (when[:, :, None] * where[:, None]).reshape(len(when), -1)
    return design @ np.ravel(means), design @ covariance @ design.T


@pytest.mark.slow
@pytest.mark.parametrize("gaps, estimated, substeps", [(False, False, 6), (True, False, 1), (True, True, 4)])
def test_the_likelihood_and_the_field_equal_a_dense_normal(gaps, estimated, substeps):
    options = {"inflow": "estimated" if estimated else RAMP, "decay": "constant", "sources": SOURCES}
    model = scattered(uneven_line(), 5, gaps, options | {"substeps": substeps})
    if model._problem.flow.direction < 0:  # an estimated inflow may take either end
        model = model._restore(model._all_arguments(), {"flow": build(model.data, inflow=RAMP)._problem.flow})
    fit, likelihood = at_a_point(model)
    values, y = values_of(fit), model.data["z"].to_numpy()
    mean, covariance = dense_river(model, values, substeps, estimated)
    seen, noise = np.flatnonzero(~np.isnan(y)), values["observation_variance"]
    dense = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)] + noise * np.eye(len(seen)))
    assert likelihood == pytest.approx(dense.logpdf(y[seen]), rel=1e-8)
    residuals = next(fit._fields(np.arange(1), model._series.seen)).one_step_residuals()
    assert residuals @ residuals == pytest.approx(2 * (dense.logpdf(mean[seen]) - likelihood), rel=1e-6)
    mean, covariance = condition(mean, covariance, seen, y[seen], noise)
    predicted = fit.predict(target="mean")
    np.testing.assert_allclose(predicted["estimate"], mean, rtol=1e-6)
    np.testing.assert_allclose(predicted["sd"] ** 2, np.diag(covariance), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.stochastic
def test_an_exact_injection_is_recovered_at_the_defaults():
    samples, inflow = exact()
    fit = quick(build(samples, inflow=inflow))
    assert_recovers(fit.summary(), {"advection(x)": 125, "diffusion": 864})
    np.testing.assert_allclose(fit.summary()["estimate"][:2], [125, 864], rtol=0.05)
    assert "does not fit" not in str(fit.diagnose()) and "taken to be at x = 0" in str(fit.diagnose())
    assert fit.plot_kinds[0] == "breakthrough" and fit.plot(places=[100, 400]).draw()


@pytest.mark.slow
@pytest.mark.stochastic
def test_an_injection_that_is_left_out_is_noticed():
    assert "one-step residuals have heavy tails" in str(quick(build(exact()[0])).diagnose())


@pytest.mark.stochastic
def test_replicates_are_not_taken_for_a_misfit():
    assert "does not fit" not in str(quick(build(reach(np.random.default_rng(0), copies=3)[0])).diagnose())


@pytest.mark.slow
@pytest.mark.stochastic
def test_decay_is_recovered_and_forecast_on_a_river_that_runs_backward_in_days():
    def dated(table):
        return table.assign(t=pd.Timestamp("2024-05-01") + pd.to_timedelta(table["t"], unit="h"), x=900 - table["x"])

    samples, inflow = exact([100, 250, 400], decay=0.2)
    past, future = dated(samples.query("t < 4")), dated(samples.query("t >= 4"))
    fit = quick(build(past, inflow=dated(inflow.assign(x=0)), decay="constant"))
    assert_recovers(fit.summary(), {"advection(x)": -125 * 24, "diffusion": 864 * 24, "decay": 0.2 * 24})
    assert np.sqrt(np.mean((fit.predict(future)["estimate"] - future["z"]) ** 2)) < 0.03


@pytest.mark.slow
@pytest.mark.stochastic
def test_uvas_creek_flows_at_a_published_speed():
    data_path("uvas/samples.csv")
    assert 0.024 < quick(uvas.creek()).summary().loc["advection(x_m)", "estimate"] / 3600 < 0.042


def test_closed_shores_keep_all_that_a_source_adds():
    mesh, source = uneven_triangles(), pd.DataFrame({"x": [1], "y": [2], "name": "pipe", "start": 0.5})
    nodes = pd.DataFrame({"t": range(4)}).merge(pd.DataFrame(mesh.nodes, columns=["x", "y"]), how="cross").assign(z=0)
    areas = reference_matrices(mesh, np.ones(9), np.ones(9), 0)["mass"].sum(axis=0)
    given = STILL | {"advection(x)": 0.7, "advection(y)": -0.3, "diffusion": 0.4, "source(pipe)": 3, "initial_field": 1}

    def added(shores):
        model = pse.AdvectionDiffusion("z", nodes, ("x", "y"), "t", mesh, sources=source, shores=shores)
        return (model.simulate(given, seed=1)["z"].to_numpy().reshape(4, 9) - 1) @ areas

    np.testing.assert_allclose(added("closed"), [0, 1.5, 4.5, 7.5], atol=1e-9)
    assert added("open")[-1] < 7


def test_a_drift_piles_the_field_against_a_closed_shore():
    t, x = np.indices((2, 21)).reshape(2, -1)
    model = build(pd.DataFrame({"t": 50 * t, "x": x / 20, "z": 0}), shores="closed", scheme="implicit", substeps=8)
    last = model.simulate(STILL | {"advection(x)": 1, "diffusion": 0.5, "initial_field": 1}, seed=1).query("t > 0")
    np.testing.assert_allclose(last["z"], 2 * np.exp(2 * last["x"]) / np.expm1(2), rtol=3e-3)


@pytest.mark.slow
@pytest.mark.stochastic
def test_numerical_diffusion_is_named():
    samples, inflow = exact([100, 250, 400])
    mesh = pse.Mesh.line(np.linspace(0, 450, 19))
    fit = quick(build(samples, inflow=inflow, mesh=mesh, scheme="implicit", substeps=2))
    assert "The scheme's numerical diffusion" in str(fit.diagnose())


@pytest.mark.slow
def test_the_inlet_is_found_and_kept_by_a_fold_and_a_saved_fit(tmp_path):
    samples, inflow = exact([100, 250, 400])
    at_first = samples.query("x == 100")[["t", "z"]]
    model = build(samples, inflow=inflow, sources=pd.DataFrame({"x": [300]}))
    assert model._problem.flow.inlet == 0 and build(samples, inflow=at_first)._problem.flow.inlet == 100
    assert build(samples.assign(x=-samples["x"]), inflow="estimated")._problem.flow.direction == -1
    fold = model._train_on(samples["t"].to_numpy() < 2)
    np.testing.assert_array_equal(fold._problem.loads, model._problem.loads)
    fit = at_a_point(model)[0]
    pd.testing.assert_frame_equal(pse.load(fit.save(tmp_path / "fit.nc")).forecast(2), fit.forecast(2))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"inflow": RAMP.drop(columns="z")}, "lacks 'z'"),
        ({"inflow": RAMP.assign(z=np.nan)}, "holds no values"),
        ({"inflow": RAMP.assign(x=200, t=[0, 1, 2, 20])}, "must be at the upstream end"),
        ({"inflow": RAMP.assign(x=range(4))}, "at one place"),
        ({"inflow": "estimate"}, "estimated"),
        ({"sources": pd.DataFrame({"x": [200], "start": 2, "end": 1})}, "must start before it ends"),
        ({"sources": pd.DataFrame({"x": [900]}), "mesh": pse.Mesh.line([0, 500])}, "outside the mesh"),
        ({"decay": 0.1}, "kind of decay"),
        ({"decay": "constant", "stan_file": "tests/fixtures/programs-1/advection_diffusion.stan"}, "export the"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(pse.InputError, match=message):
        build(exact([100, 250, 400])[0], **options)


def test_a_plane_has_no_inflow():
    with pytest.raises(pse.InputError, match="needs one coordinate"):
        pse.AdvectionDiffusion("dye", lake(), ("x", "y"), "day", inflow="estimated")
