"""The filter and the whole program against one dense joint normal."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist

import pystaneco as pse
from pystaneco.core.run import Run
from pystaneco.engine.base import Options
from tests.advection_diffusion.plumes import basis, reference_matrices, river, uneven_line, uneven_triangles
from tests.fields.dense import condition, joint_states
from tests.fields.scenes import one_of, values_of
from tests.support import log_density, quiet, stan_function

VARYING = {"advection": "varying", "diffusion": "varying"}
CASES = [
    (uneven_line(), 4, True, {}),
    (uneven_line(), 2, False, {"advection": None, "scheme": "implicit"}),
    (uneven_line(), 11, False, VARYING | {"scheme": "explicit", "substeps": 3, "process_noise": "published"}),
    (uneven_triangles(), 6, False, {"diffusion": "directional", "substeps": 2}),
    (uneven_triangles(), 5, True, VARYING | {"conservative": True}),
]


@pytest.mark.parametrize("times, alike", [(2, False), (5, False), *((count, True) for count in (2, 3, 4, 7, 12))])
def test_the_filter_in_information_form_equals_a_dense_normal(times, alike):
    rng = np.random.default_rng(times)
    propagator, mean = rng.normal(0, 0.5, (3, 3)), rng.normal(size=3)
    process, initial = np.tril(rng.uniform(0.3, 1, (2, 3, 3)))
    designs = [rng.normal(size=(2, 3))] * times if alike else [rng.normal(size=(n, 3)) for n in [4, 0, 1, 2, 0][:times]]
    data = [rng.normal(size=len(design)) for design in designs]
    ratio = stan_function("kalman_log_ratio", "kalman")(
        gram=np.array([design.T @ design for design in designs[: 1 if alike else times]]),
        totals=np.column_stack([design.T @ y for design, y in zip(designs, data, strict=True)]),
        noise_variance=0.4,
        M=propagator,
        process_root=process,
        initial_mean=mean,
        initial_root=initial,
    )
    centre, covariance = joint_states(propagator, process @ process.T, mean, initial @ initial.T, times)
    design, y = block_diag(*designs), np.concatenate(data)
    dense = stats.multivariate_normal(design @ centre, design @ covariance @ design.T + 0.4 * np.eye(len(y)))
    assert ratio + stats.norm.logpdf(y, 0, np.sqrt(0.4)).sum() == pytest.approx(dense.logpdf(y), rel=1e-10)


def scattered(mesh, times, gaps, options):
    """Places between the nodes, one of them twice, half a unit of time apart. Gaps include a whole time."""
    rng, axes = np.random.default_rng(times), list("xy"[: mesh.nodes.shape[1]])
    places = rng.uniform(0, 2.4, (4, len(axes)))[[0, 1, 2, 3, 3]]
    table = pd.DataFrame(np.tile(places, (times, 1)), columns=axes).assign(t=np.repeat(np.arange(times) / 2, 5))
    table["z"] = rng.normal(3, 1, len(table))
    if gaps:
        table = table[table["t"] != 1].assign(z=lambda rows: rows["z"].where(rng.random(len(rows)) > 0.2))
    return pse.AdvectionDiffusion("z", table, coords=axes, time="t", mesh=mesh, **options)


def dense_field(model, options, values, times):
    """The joint mean and covariance of the field at the rows of the data, from scikit-fem's matrices."""
    mesh, transport, substeps = model.mesh, 0, options.get("substeps", 1)
    axes, ones, h = list("xy"[: mesh.nodes.shape[1]]), np.ones(len(mesh.nodes)), 0.5 / substeps
    for axis, name in enumerate(axes):
        alpha = values.get(f"advection({name})", 0) * ones + values.get(f"advection_variation({name})", 0)
        beta = values.get("diffusion", values.get(f"diffusion({name})")) * np.exp(values.get("diffusion_variation", 0))
        parts = reference_matrices(mesh, alpha, beta * ones, axis)
        transport += parts["advection"] + parts["diffusion"] + options.get("conservative", 0) * parts["divergence"]
    mass, theta = parts["mass"], {"explicit": 0, "implicit": 1, None: 0.5}[options.get("scheme")]
    left, apart = mass + theta * h * transport, cdist(mesh.nodes, mesh.nodes)
    shock = np.linalg.solve(left, np.diag(ones) if "process_noise" in options else np.sqrt(h) * mass)
    centre, sd = model.priors["initial_field"].arguments
    mean, covariance = joint_states(
        np.linalg.solve(left, mass - (1 - theta) * h * transport),
        values["process_variance"] * shock @ np.exp(-apart / values["process_range"]) @ shock.T,
        centre * ones,
        sd**2 * np.exp(-apart / values["initial_range"]),
        (times - 1) * substeps + 1,
    )
    when = np.eye((times - 1) * substeps + 1)[np.rint(model.data["t"].to_numpy() / h).astype(int)]
    where = basis(mesh).probes(model.data[axes].to_numpy().T).toarray()
    design = (when[:, :, None] * where[:, None]).reshape(len(when), -1)
    return design @ mean, design @ covariance @ design.T


def one_draw(model):
    """A point near the start, and a fit whose only draw it is."""
    with model._open(Options()) as stan:
        point = stan.unconstrain(model._initial_values()[0]) + np.random.default_rng(0).normal(0, 0.3, stan.size)
        draws = {name: values[None] for name, values in stan.constrain(point[None]).items()}
    notes = model._provenance(Options(method="laplace"))
    return point, model._make_fit(Run(draws, notes=notes))


def all_values(fit):
    """All that `simulate` takes, at a fit's first draw."""
    values, draws = values_of(fit), fit._run.draws
    for axis, name in enumerate("xy"[: fit.model.mesh.nodes.shape[1]] if "advection_variation" in draws else ""):
        values[f"advection_variation({name})"] = draws["advection_variation"][0, 0, :, axis]
    return values | {name: draws[name][0, 0] for name in draws if name == "diffusion_variation"}


def density_at(model, point, prior_only):
    with model._open(Options(prior_only=prior_only)) as stan:
        return stan.gradient(point)[0]


@pytest.mark.parametrize("mesh, times, gaps, options", CASES)
def test_the_likelihood_and_the_smoothed_field_equal_a_dense_normal(mesh, times, gaps, options):
    model = scattered(mesh, times, gaps, options)
    assert model.stan_data["same_places"] != gaps
    point, fit = one_draw(model)
    values, y = all_values(fit), model.data["z"].to_numpy()
    mean, covariance = dense_field(model, options, values, times)
    seen, noise = np.flatnonzero(~np.isnan(y)), values["observation_variance"]
    dense = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)] + noise * np.eye(len(seen)))
    likelihood = density_at(model, point, False) - density_at(model, point, True)
    assert likelihood == pytest.approx(dense.logpdf(y[seen]), rel=1e-9)
    mean, covariance = condition(mean, covariance, seen, y[seen], noise)
    predicted = fit.predict(target="mean")
    np.testing.assert_allclose(predicted["estimate"], mean, rtol=1e-7)
    np.testing.assert_allclose(predicted["sd"] ** 2, np.diag(covariance), rtol=1e-6)


def test_gaps_in_a_grid_take_the_filter_of_selected_states():
    model = pse.AdvectionDiffusion("dye", river(), coords="km", time="day")
    assert model.stan_data["at_nodes"]
    found = []
    for changes in ({}, {"at_nodes": 0, "node_order": np.zeros((0, len(model.mesh.nodes)), int)}):
        with model._open(Options(), **changes) as stan:
            found.append(np.append(*stan.gradient(stan.unconstrain(model._initial_values()[0]) + 0.1)))
    np.testing.assert_allclose(*found, rtol=1e-8)


@pytest.mark.stochastic
def test_simulations_have_the_dense_moments():
    options = VARYING | {"conservative": True, "substeps": 2}
    model, rng = scattered(uneven_line(), 3, False, options), np.random.default_rng(0)
    values = all_values(one_draw(model)[1])
    field = model._prior_field(values | {"initial_field": None}, rng)
    fields = np.array([field.sample(rng) for _ in range(3000)])
    mean, covariance = dense_field(model, options, values, 3)
    sd = np.sqrt(np.diag(covariance))
    assert np.abs((fields.mean(axis=0) - mean) / sd).max() < 0.1
    assert np.abs((np.cov(fields.T) - covariance) / np.outer(sd, sd)).max() < 0.13


@pytest.mark.slow
@pytest.mark.stochastic
def test_simulate_draws_from_the_prior_that_stan_samples():
    model, rng = scattered(uneven_line(), 3, False, VARYING), np.random.default_rng(0)
    with quiet():
        fit = model.fit(seed=1, prior_only=True, warmup=200, draws=4000, chains=2, cores=1, progress=False)
    drawn = [model._draw_prior(rng) for _ in range(1000)]
    sampled = [all_values(one_of(fit, draw)) for draw in range(0, 8000, 16)]
    for label in sampled[0]:
        ours, stans = ([np.ravel(values[label])[0] for values in draws] for draws in (drawn, sampled))
        assert stats.ks_2samp(ours, stans).pvalue > 1e-3, label


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize("name", ["log_process_variance", "soft_observation_variance"])
def test_the_density_is_smooth_as_a_variance_vanishes(name, gaps):
    model = pse.AdvectionDiffusion("dye", river() if gaps else river().fillna(1.0), coords="km", time="day")
    with model._open(Options()) as stan:
        point = stan.unconstrain(model._initial_values()[0] | {name: np.log(1e-12)})
        up, down = (stan.gradients(point + step * np.eye(stan.size))[0] for step in (1e-5, -1e-5))
        np.testing.assert_allclose(stan.gradient(point)[1], (up - down) / 2e-5, rtol=1e-5, atol=1e-5)


def test_a_varying_coefficient_averages_to_the_summary():
    model = scattered(uneven_line(), 3, False, VARYING)
    fit = one_draw(model)[1]
    curves, x = dict(list(fit.coefficients().groupby("coefficient")["estimate"])), model.mesh.nodes[:, 0]
    assert np.ptp(curves["advection(x)"]) > 0.01 < np.ptp(np.log(curves["diffusion"]))
    assert np.trapezoid(curves["advection(x)"], x) / np.ptp(x) == pytest.approx(values_of(fit)["advection(x)"])
    assert np.trapezoid(np.log(curves["diffusion"]), x) / np.ptp(x) == pytest.approx(
        np.log(values_of(fit)["diffusion"])
    )


def test_the_range_of_variation_reaches_the_density():
    models = [scattered(uneven_line(), 3, False, VARYING | {"variation_range": length}) for length in (1, 5)]
    values = models[0]._initial_values()[0] | {"advection_noise": np.ones(5)}
    assert abs(log_density(models[0], values) - log_density(models[1], values)) > 1e-3


@pytest.mark.parametrize("mesh, times, gaps, options", CASES)
def test_the_gradient_equals_differences(mesh, times, gaps, options):
    model = scattered(mesh, times, gaps, options)
    point = one_draw(model)[0]
    with model._open(Options()) as stan:
        up, down = (stan.gradients(point + step * np.eye(stan.size))[0] for step in (1e-5, -1e-5))
        np.testing.assert_allclose(stan.gradient(point)[1], (up - down) / 2e-5, rtol=1e-5, atol=1e-5)
