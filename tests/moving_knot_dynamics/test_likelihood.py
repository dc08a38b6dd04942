"""Stan's density and the Python smoother, against one dense normal over all observations."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline, RBFInterpolator
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from scipy.special import kv
from scipy.stats import multivariate_normal, norm

import pystaneco as pse
from pystaneco.models.moving_knot_dynamics import data, program, results
from pystaneco.models.moving_knot_dynamics.tracks import relabel
from tests.fields.dense import assert_distributed, condition, joint_states
from tests.fields.scenes import at_a_point, values_of, wishart_noise
from tests.moving_knot_dynamics.bumps import travelling_bump
from tests.support import log_density

CASES = [
    {"moving_knots": 2, "priors": {"initial_state": (0.5, 2)}},
    {"moving_knots": 1, "clamped": False, "persistent": False, "drift": False, "propagator": "free"},
    {"moving_knots": 0, "propagator": "diagonal"},
    {"moving_knots": 2, "coords": "x"},
    {"moving_knots": 1, "remainder": False},
    {"moving_knots": 1, "wishart": 7},
]


@pytest.fixture(autouse=True)
def small_patches(monkeypatch):
    monkeypatch.setattr(data, "_MOST_IN_A_PATCH", 6)


def build(each=7, **options):
    """A missing time, a missing response, and two values at one place and time."""
    table = travelling_bump(times=8, each=each).query("t != 3")
    table = pd.concat([table, table[:1].assign(z=1.0), table[-1:].assign(x=5.0, z=np.nan)], ignore_index=True)
    return pse.MovingKnotDynamics("z", table, **{"coords": ("x", "y"), "time": "t", "fixed_knots": 5} | options)


def fixed_basis(points, knots):
    """SciPy's interpolators. A natural spline goes on as a straight line."""
    if knots.shape[1] == 2:
        return RBFInterpolator(knots, np.eye(len(knots)), kernel="thin_plate_spline")(points)
    order = np.argsort(knots[:, 0])
    spline = CubicSpline(knots[order, 0], np.eye(len(knots))[order], bc_type="natural")
    inside = np.clip(points[:, 0], knots.min(), knots.max())
    return spline(inside) + (points - inside[:, None]) * spline(inside, 1)


def dense_field(fit, propagator=None):
    """The prior mean and covariance of the field at the data's rows, in the user's units."""
    model, value, axes = fit.model, fit.summary()["estimate"], list(fit.model._series.coordinates.names)
    points, step, knots = model.data[axes].to_numpy(), model.data["t"] - 1, fit.knots("fixed")[axes].to_numpy()
    start, sd = model.priors["initial_state"].arguments
    noise = value["process_variance"] * np.exp(-cdist(knots, knots) / value["process_range"])
    if freedom := model._arguments["wishart"]:
        noise = wishart_noise(fit, noise, freedom)
    propagator = fit.propagator()["estimate"].to_numpy().reshape(5, 5) if propagator is None else propagator
    mean, covariance = joint_states(propagator, noise, np.full(5, start), sd**2 * np.eye(5), 8)
    design = np.array([np.kron(np.eye(8)[s], row) for s, row in zip(step, fixed_basis(points, knots), strict=True)])
    moving = fit.knots()
    r = cdist(points, moving[axes]) / value.get("knot_radius", np.linalg.norm(np.ptp(points, axis=0)))
    plates = np.where(r < 1, 1 - r**2 + 2 * r**2 * np.log(r), 0) if "knot_radius" in value else r**2 * np.log(r)
    design = np.hstack([design, plates * (model.data[["t"]].to_numpy() == moving["t"].to_numpy())])
    heights = value.get("knot_persistence", 0) ** cdist(moving[["t"]], moving[["t"]])
    heights *= value.get("knot_variance", 0) * (cdist(moving[["knot"]], moving[["knot"]]) == 0)
    covariance = block_diag(covariance, heights)
    patch = model._knots.patches(model._series.rows)
    h = 8**0.5 * cdist(points, points) / (model._knots.remainder_range * model._knots.extent) + 1e-20
    basis, first = fixed_basis(points, knots), np.unique(points, axis=0, return_index=True)[1]
    less_fit = np.eye(len(points))
    less_fit[:, first] -= basis @ np.linalg.solve(basis[first].T @ basis[first] + 1e-3 * np.eye(5), basis[first].T)
    rest = value.get("remainder_variance", 0) * less_fit @ (h * kv(1, h)) @ less_fit.T * (patch[:, None] == patch)
    return value["mean"] + design[:, :40] @ mean, design @ covariance @ design.T + rest, value["observation_variance"]


@pytest.mark.parametrize("each", [7, 16])
@pytest.mark.parametrize("options", CASES)
def test_likelihood_and_field_equal_a_dense_normal(options, each):
    model = build(each, **options)
    fit, likelihood = at_a_point(model)
    mean, covariance, noise = dense_field(fit)
    seen, values = np.arange(len(mean) - 1), model.data["z"].to_numpy()[:-1]
    joint = multivariate_normal(mean[seen], covariance[:-1, :-1] + noise * np.eye(len(seen)))
    assert likelihood == pytest.approx(joint.logpdf(values), rel=1e-8)
    for row in (0, 20):
        centre, spread = condition(mean, covariance, np.delete(seen, row), np.delete(values, row), noise)
        expected = norm.logpdf(values[row], centre[row], np.sqrt(spread[row, row] + noise))
        assert fit._log_likelihood(np.array([0]))[0, row] == pytest.approx(expected, abs=1e-6)
    mean, covariance = condition(mean, covariance, seen, values, noise)
    np.testing.assert_allclose(fit.predict(target="mean")["estimate"], mean, atol=1e-7)
    np.testing.assert_allclose(fit.predict()["sd"] ** 2, np.diag(covariance) + noise, rtol=1e-7)


def test_held_tracks_give_the_density_of_sampled_ones_there():
    table = travelling_bump(times=3, each=12)
    table = pd.concat([table, table.query("t == 3").assign(t=4, z=lambda rows: -rows["z"])])  # the same places again
    model = pse.MovingKnotDynamics("z", table, ("x", "y"), "t", 5, 2)
    values, changes = model._initial_values()[0], []
    assert list(model.stan_data["same_places"]) == [0, 0, 0, 1]
    for given in (values, values | {"free_knot": np.zeros((0, 2)), "free_radius": []}):
        other = {"remainder_variance": [2.0], "walk_variance": [0.3, 2.0], "field_mean": 1.0}
        every = {"same_places": [0] * 4} if model._held else {}
        changes.append(log_density(model, given | other, **every) - log_density(model, given, **every))
        model._held = values
    assert changes[0] == pytest.approx(changes[1], rel=1e-9)


@pytest.mark.stochastic
def test_the_knots_walk_at_random_in_the_units_of_the_data():
    model = build(moving_knots=2)
    values = model._initial_values()[0] | {"walk_variance": [0.3, 2.0], "drift": [0.5, -0.1]}
    densities = []
    for knots in np.random.default_rng(0).normal(0, 0.1, (2, 8, 2, 2)):
        user = knots * model._knots.extent
        expected = norm.logpdf(user[0], 0, np.ptp(model.data[["x", "y"]].to_numpy(), axis=0) / 2).sum()
        expected += norm.logpdf(np.diff(user, axis=0), [0.5, -0.1], np.sqrt([0.3, 2.0])).sum()
        densities.append(log_density(model, values | {"free_knot": knots.reshape(-1, 2)}, prior_only=1) - expected)
    assert densities[0] == pytest.approx(densities[1])
    given = {"walk_variance(x)": 0.3, "walk_variance(y)": 2, "drift(x)": 0.5, "drift(y)": -0.1}
    rng = np.random.default_rng(0)
    given = model._draw_prior(rng) | given
    outputs = model._simulator(program.stan_values(model._knots, given), given, rng)
    tracks = (
        results.walked(model._knots, outputs, np.zeros((1, 2, 2)), 60, [rng]).parameters["free_knot"].reshape(61, 2, 2)
    )
    steps = np.diff(model._knots.extent * tracks, axis=0)
    assert_distributed(steps.reshape(-1, 2), [0.5, -0.1], np.diag([0.3, 2]))


@pytest.mark.slow
@pytest.mark.stochastic
def test_simulations_follow_the_dense_normal():
    fit = at_a_point(build(moving_knots=0, priors={"initial_state": (0.5, 2)}))[0]
    mean, covariance, noise = dense_field(fit)
    given = values_of(fit) | {"deviation": fit._draws("deviation")[0]}
    draws = [fit.model.simulate(given, seed)["z"] for seed in range(30)]
    assert_distributed(draws, mean, covariance + noise * np.eye(len(mean)))
    mean, covariance = condition(mean, covariance, np.arange(len(mean) - 1), fit.model.data["z"][:-1], noise)
    assert_distributed(fit.replicate(30)[..., 0], mean, covariance + noise * np.eye(len(mean)))


@pytest.mark.parametrize("name", ["process_variance", "knot_variance", "remainder_variance"])
def test_a_vanishing_variance_keeps_the_likelihood(name):
    model = build(moving_knots=1)
    fit, likelihood = at_a_point(model, **{name: 1e-12 if name == "process_variance" else [1e-12]})
    mean, covariance, noise = dense_field(fit)
    joint = multivariate_normal(mean[:-1], covariance[:-1, :-1] + noise * np.eye(len(mean) - 1))
    assert likelihood == pytest.approx(joint.logpdf(model.data["z"][:-1]), rel=1e-8)


def test_knots_that_swap_names_are_matched_again():
    track = np.random.default_rng(0).normal(size=(5, 3, 2))
    np.testing.assert_array_equal(relabel(np.array([track, track[:, [2, 0, 1]]])), [track, track])
