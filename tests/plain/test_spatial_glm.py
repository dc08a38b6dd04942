"""The plain spatial GLM, against finite elements in NumPy and the tuned program."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pystaneco as pse
from pystaneco.models.spatial_glm.program import unguided
from tests.plain.contract import PlainContract, program
from tests.support import edit, log_density, same_data

TRUTH = {"beta": [2.0, -0.015], "matern_range": 50.0, "field_sd": 0.7}
OTHER = {"beta": [0.5, 0.004], "matern_range": 90.0, "field_sd": 0.3}


def square(side):
    return pse.Mesh.rectangle(*[np.linspace(-25, 125, side)] * 2)


def elements(mesh):
    """The lumped mass matrix's diagonal, and the diffusion matrix, a triangle at a time."""
    mass, diffusion = np.zeros(len(mesh.nodes)), np.zeros((len(mesh.nodes),) * 2)
    for cell in mesh.cells:
        plane = np.column_stack([np.ones(3), mesh.nodes[cell]])
        area, slopes = abs(np.linalg.det(plane)) / 2, np.linalg.inv(plane)[1:]
        mass[cell] += area / 3
        diffusion[np.ix_(cell, cell)] += area * slopes.T @ slopes
    return mass, diffusion


def predictor(table, mesh, values):
    (mass, diffusion), kappa = elements(mesh), np.sqrt(8) / values["matern_range"]
    noise = values["field_sd"] * kappa * np.sqrt(4 * np.pi * mass) * values["z_raw"]
    field = np.linalg.solve(kappa**2 * np.diag(mass) + diffusion, noise)
    field -= np.average(field, weights=mass)
    planes = np.linalg.inv(np.dstack([np.ones(mesh.cells.shape), mesh.nodes[mesh.cells]]))
    weights = np.column_stack([np.ones(len(table)), table[["x", "y"]]]) @ planes  # (cell, row, corner)
    cell = weights.min(axis=2).argmax(axis=0)
    at_rows = np.sum(weights[cell, np.arange(len(table))] * field[mesh.cells[cell]], axis=1)
    return values["beta"][0] + values["beta"][1] * table["depth"].to_numpy() + at_rows


def with_noise(values, mesh, seed):
    return values | {"z_raw": np.random.default_rng(seed).standard_normal(len(mesh.nodes))}


def tows(count, mesh, seed=0):
    """Simulated counts."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        rng.uniform([0, 0, 50, 1], [100, 100, 150, 3], (count, 4)), columns=["x", "y", "depth", "effort"]
    )
    return table.assign(count=rng.poisson(np.exp(predictor(table, mesh, with_noise(TRUTH, mesh, 9)))))


def build(table, mesh, path=None):
    return pse.StanModel("count ~ depth", table, path or program("spatial_glm"), coords=("x", "y"), mesh=mesh)


def extent(table):
    return float(np.hypot(*np.ptp(table[["x", "y"]].to_numpy(), axis=0)))


def log_prior(table, values):
    """With the Jacobian of the two logarithms."""
    return (
        stats.norm(0, 10).logpdf(values["beta"]).sum()
        + stats.invgamma(1, scale=0.15 * extent(table)).logpdf(values["matern_range"])
        + stats.expon.logpdf(values["field_sd"])
        + stats.norm.logpdf(values["z_raw"]).sum()
        + np.log(values["matern_range"] * values["field_sd"])
    )


def outputs(model, values, new, count=1):
    draws = model._outputs({name: np.array([value] * count) for name, value in values.items()})
    return draws(["log_lik", "y_mean", "y_rep"], np.random.default_rng(1), **model._inputs.predicting(new, True))


MESH = pse.Mesh.rectangle([-25, 20, 70, 125], [-10, 35, 50, 110])
POINTS = with_noise(TRUTH, MESH, 1), with_noise(OTHER, MESH, 2)


class TestSpatialGLM(PlainContract):
    name = "spatial_glm"

    def tiny(self):
        with same_data():
            return build(tows(20, MESH), MESH)

    def example(self):
        truth = {"beta[Intercept]": 2, "beta[depth]": -0.015, "matern_range": 50, "field_sd": 0.7}
        return build(tows(200, square(11)), square(11)), truth


def test_the_density_is_the_poisson_times_the_priors():
    table = tows(15, MESH)
    model = build(table, MESH)
    gaps = [
        log_density(model, values)
        - stats.poisson(np.exp(predictor(table, MESH, values))).logpmf(table["count"]).sum()
        - log_prior(table, values)
        for values in POINTS
    ]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-8)


@pytest.mark.stochastic
def test_new_rows_have_the_interpolated_field():
    new = tows(6, MESH, seed=3)
    found = outputs(build(tows(15, MESH), MESH), POINTS[0], new, 2000)
    mean = np.exp(predictor(new, MESH, POINTS[0]))
    np.testing.assert_allclose(found["y_mean"][0], mean)
    np.testing.assert_allclose(found["log_lik"][0], stats.poisson(mean).logpmf(new["count"]))
    assert np.all(np.abs(found["y_rep"].mean(axis=0) - mean) < 5 * np.sqrt(mean / 2000))


def test_its_posterior_is_the_tuned_programs():
    """The tuned program's noise is along its waves, and its intercept's prior is at the covariates' means."""
    table = tows(15, MESH)
    table["depth"] -= table["depth"].mean()
    priors = {"Intercept": (0, 10), "depth": (0, 10), "field_sd": "exponential(1)"}
    priors["matern_range"] = f"inv_gamma(1, {0.15 * extent(table)})"
    tuned = pse.SpatialGLM("count ~ depth", table, ("x", "y"), "poisson", mesh=MESH, priors=priors)
    plain, data, gaps = build(table, MESH), tuned.stan_data, []
    for values in POINTS:
        standardised = np.linalg.solve(data["to_user"], values["beta"])
        point = {name: [values[name]] for name in ("matern_range", "field_sd")}
        point["beta_raw"] = [np.linalg.solve(data["beta_root"][0], standardised - data["beta_centre"][0])]
        point["field_raw"] = [np.sqrt(elements(MESH)[0]) * values["z_raw"] @ data["V"]]
        gaps.append(log_density(plain, values) - log_density(tuned, point, **unguided(data)))
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-8)


def test_a_negative_binomial_with_an_offset_is_a_small_edit(tmp_path):
    path = edit(
        pse.plain_stan("spatial_glm", tmp_path),
        ("  matrix[N, P] X;", "  matrix[N, P] X;\n  vector[N] effort;"),
        ("vector[N] eta = X * beta;", "vector[N] eta = log(effort) + X * beta;"),
        ("  real<lower=0> field_sd;", "  real<lower=0> field_sd;\n  real<lower=0> shape;"),
        ("y ~ poisson_log(eta);", "shape ~ lognormal(1, 2);\n  y ~ neg_binomial_2_log(eta, shape);"),
        ("poisson_rng(fmin(y_mean, 1e9))", "neg_binomial_2_rng(y_mean, shape)"),
        ("poisson_log_lpmf(y[i] | eta[i])", "neg_binomial_2_log_lpmf(y[i] | eta[i], shape)"),
    )
    model, new = build(tows(15, MESH), MESH, path), tows(6, MESH, seed=3)
    found = outputs(model, POINTS[0] | {"shape": 3.0}, new)
    mean = new["effort"] * np.exp(predictor(new, MESH, POINTS[0]))
    np.testing.assert_allclose(found["log_lik"][0], stats.nbinom(3, 3 / (3 + mean)).logpmf(new["count"]))
    assert model._unfollowed() is None
