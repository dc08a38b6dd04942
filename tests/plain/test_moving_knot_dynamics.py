"""The plain moving-knot program, against one dense normal, and against MovingKnotDynamics."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import xlogy

import pystaneco as pse
from pystaneco.resources import STAN
from tests.plain import frames
from tests.plain.contract import PlainContract, program
from tests.support import edit, quiet

KNOTS = np.array([[0.5, 0.5], [2, 3.5], [3.5, 0.5]])
G = np.array([[0.7, 0.3, 0], [-0.3, 0.7, 0], [0, 0.2, 0.5]])
SIGMA = 4 * np.eye(3) + 1
TWO = np.array([[1.0, 2], [3, 2]])


def plates(rows, knots):
    """s^2 log s, for knots as (knot, axis) or (row, knot, axis)."""
    s = np.linalg.norm(rows[["x", "y"]].to_numpy()[:, None] - knots, axis=2)
    return xlogy(s**2, s)


def simulate(count, size, first, seed=1):
    """A shuffled survey of new places in a square of side 4 at each time, and the tracks (time, knot, axis)."""
    rng = np.random.default_rng(seed)
    time = np.repeat(np.arange(count), size)
    table = pd.DataFrame(rng.uniform(0, 4, (len(time), 2)), columns=["x", "y"]).assign(t=time + 1)
    tracks = first + rng.normal(0, np.sqrt(0.05), (count, *np.shape(first))).cumsum(axis=0)
    fixed, moving = frames.simulate_states(G, SIGMA, 10, count, rng), rng.normal(0, np.sqrt(10), tracks.shape[:2])
    u = (plates(table, KNOTS) * fixed[time]).sum(axis=1) + (plates(table, tracks[time]) * moving[time]).sum(axis=1)
    table = table.assign(z=rng.normal(u, 1), height=rng.uniform(40, 60, len(time)))
    return table.sample(frac=1, random_state=rng), tracks


def build(table, guess, formula="z ~ 0", knots=KNOTS, stan_file=None):
    stan_file, extra = stan_file or program("moving_knot_dynamics"), {"M": len(guess), "guess": guess}
    return pse.StanModel(formula, table, stan_file, coords=("x", "y"), time="t", knots=knots, extra_data=extra)


def with_gaps():
    """Time 3 has no rows, and some others have no response."""
    table = simulate(5, 9, TWO)[0].query("t != 3")
    return table.assign(z=table["z"].mask(table["height"] > 56))


def some_values(seed, terms=2):
    rng = np.random.default_rng(seed)
    return {
        "beta": rng.normal(0, 0.02, terms),
        **{name: rng.uniform(0.2, 1) for name in ("sigma2_epsilon", "sigma2_x", "sigma2_y")},
        "G": rng.normal(G, 0.2),
        "Sigma_eta": frames.some_covariance(3, rng),
        "x_m": rng.normal(TWO[:, 0], 0.3, (5, 2)),
        "y_m": rng.normal(TWO[:, 1], 0.3, (5, 2)),
    }


def dense_field(rows, values):
    """The mean and covariance of the rows, without their noise. After time 5 the knots stay where they are."""
    time = rows["t"].to_numpy()
    moving = plates(rows, np.stack([values["x_m"], values["y_m"]], axis=2)[np.minimum(time, 5) - 1])
    fixed = frames.state_part(plates(rows, KNOTS), time, values["G"], values["Sigma_eta"], 10)
    mean = values["beta"][0] + values["beta"][1] * rows["height"].to_numpy()
    return mean, fixed + 10 * moving @ moving.T * (time[:, None] == time)


def log_prior(values, table, guess):
    total = stats.norm(0, 100).logpdf(values["beta"]).sum() + stats.norm(0, 10).logpdf(values["G"]).sum()
    for axis, first in zip("xy", guess.T, strict=True):
        track = values[f"{axis}_m"]
        total += stats.norm(first, np.ptp(table[axis]) / 2).logpdf(track[0]).sum()
        total += stats.norm(0, np.sqrt(values[f"sigma2_{axis}"])).logpdf(np.diff(track, axis=0)).sum()
    variances = frames.variances_prior(values["sigma2_epsilon"], values["sigma2_x"], values["sigma2_y"])
    return total + variances + frames.covariance_prior(values["Sigma_eta"])


class TestMovingKnotDynamics(PlainContract):
    name = "moving_knot_dynamics"

    def tiny(self):
        return build(simulate(6, 10, [[2, 2]])[0], [[2, 2]])

    def example(self):
        table, tracks = simulate(15, 30, [[2, 2]])
        truth = {"sigma2_epsilon": 1, "sigma2_x": 0.05, "sigma2_y": 0.05}
        for name, value in {"G": G, "Sigma_eta": SIGMA, "x_m": tracks[..., 0], "y_m": tracks[..., 1]}.items():
            truth |= frames.matrix_labels(name, value)
        return build(table, [[2, 2]]), truth


def test_the_log_density_is_that_of_one_dense_normal():
    table, points = with_gaps(), [some_values(seed) for seed in range(3)]
    rows = table.dropna()

    def expected(values):
        mean, covariance = dense_field(rows, values)
        covariance += values["sigma2_epsilon"] * np.eye(len(rows))
        return log_prior(values, table, TWO) + stats.multivariate_normal.logpdf(rows["z"], mean, covariance)

    found = frames.densities(build(table, TWO, "z ~ height"), points)
    assert np.ptp(found - [expected(values) for values in points]) < 1e-6
    assert np.ptp(found - [expected(values | {"G": -values["G"]}) for values in points]) > 0.1


@pytest.mark.stochastic
def test_gaps_and_forecasts_are_those_of_one_dense_normal():
    """The walk's variances vanish, so that the knots' later places are known."""
    table, values = with_gaps(), some_values(1) | {"sigma2_x": 1e-24, "sigma2_y": 1e-24}
    rows = table.dropna()
    later = rows.iloc[:6].assign(t=[3, 3, 6, 6, 9, 9])
    new = pd.concat([table[table["z"].isna()].assign(z=0.3), rows.iloc[:5], later])
    both, noise = pd.concat([rows, new]), values["sigma2_epsilon"]
    mean, covariance = dense_field(both, values)
    log_lik, centre, variance = frames.dense_outputs(both["z"].to_numpy(), mean, covariance, noise, len(rows))

    names = ["log_lik", "log_lik_new", "y_mean_new", "y_rep_new", "y_rep"]
    found = frames.outputs_at(build(table, TWO, "z ~ height"), values, names, new, draws=400)
    np.testing.assert_allclose(found["log_lik"][0], log_lik, rtol=1e-6)
    expected = stats.norm.logpdf(new["z"], centre, np.sqrt(variance + noise))
    np.testing.assert_allclose(found["log_lik_new"][0], expected, rtol=1e-6)
    frames.assert_standard(found["y_mean_new"], centre, variance)
    frames.assert_standard(found["y_rep_new"], centre, variance + noise)
    root = np.linalg.cholesky(covariance[: len(rows), : len(rows)] + noise * np.eye(len(rows)))
    frames.assert_standard(np.linalg.solve(root, (found["y_rep"] - mean[: len(rows)]).T).T, 0, 1)


@pytest.mark.stochastic
def test_the_knots_walk_on_in_a_forecast():
    """The forecast's variance is the dense normal's, averaged over the knots' places three steps on."""
    table, values = with_gaps(), some_values(1) | {"G": np.zeros((3, 3)), "sigma2_x": 1.0, "sigma2_y": 0.01}
    new = table.dropna().iloc[:1].assign(t=8, x=2.0, y=2.0)
    last, rng = np.column_stack([values["x_m"][-1], values["y_m"][-1]]), np.random.default_rng(1)
    moving = plates(new, rng.normal(last, np.sqrt([3, 0.03]), (20_000, 2, 2)))
    fixed = plates(new, KNOTS)[0]
    expected = rng.normal(0, np.sqrt(fixed @ values["Sigma_eta"] @ fixed + 10 * np.sum(moving**2, axis=1)))
    model = build(table, TWO, "z ~ 0")
    found = frames.outputs_at(model, values | {"beta": []}, ["y_mean_new"], new, draws=2000)["y_mean_new"][:, 0]
    assert stats.ks_2samp(np.abs(found), np.abs(expected)).pvalue > 1e-6


def test_with_the_tuned_models_fixed_basis_the_likelihood_is_the_tuned_models(tmp_path):
    """That takes heights at the fixed knots as a_f, and the region's diagonal as the unit of distance, which is 1 here.

    Its first state is a_f[0] if it is given an empty time before.
    """
    table = simulate(5, 9, TWO)[0]
    places = table[["x", "y"]].to_numpy()
    table[["x", "y"]] = (places - (places.min(axis=0) + places.max(axis=0)) / 2) / np.hypot(*np.ptp(places, axis=0))
    knots, guess = np.array([[-0.3, -0.2], [-0.1, 0.3], [0.2, -0.3]]), (TWO - 2) / 6
    earlier = pd.concat([table, table.iloc[:1].assign(t=0, z=np.nan)], ignore_index=True)
    options = {"propagator": "free", "clamped": False, "persistent": False, "drift": False, "remainder": False}
    options |= {"tracks": "sampled", "priors": {"initial_state": (0, np.sqrt(10))}}
    with quiet():
        tuned = pse.MovingKnotDynamics(
            "z", earlier, ("x", "y"), "t", pd.DataFrame(knots, columns=["x", "y"]), 2, **options
        )

    points, twins, rng = [], [], np.random.default_rng(1)
    for seed in range(3):
        values, variance = some_values(seed, 1), rng.uniform(2, 8)
        values |= {name: (values[name] - 2) / 6 for name in ("x_m", "y_m")}
        values |= {"Sigma_eta": variance * np.exp(-cdist(knots, knots) / 0.3)}
        track = np.vstack([guess, np.column_stack([values["x_m"].ravel(), values["y_m"].ravel()])])
        twin = {"field_mean": values["beta"][0], "observation_variance": values["sigma2_epsilon"], "free_knot": track}
        twin |= {"process_variance": variance, "process_range": 0.3, "knot_variance": [10]}
        points.append(values)
        twins.append(twin | {"deviation": values["G"].ravel()})
    likelihood = frames.densities(tuned, twins) - frames.densities(tuned, twins, prior_only=1)

    added = "".join(
        (STAN / "functions" / f"{name}.stan").read_text(encoding="utf-8") for name in ("thin_plate", "knots")
    )
    path = edit(
        pse.plain_stan("moving_knot_dynamics", tmp_path),
        ("functions {", "functions {\n" + added),
        (
            "Psi(all_coords, rep_matrix(col(knots, 1)', R), rep_matrix(col(knots, 2)', R))",
            "cardinal_basis(all_coords, knots)",
        ),
    )
    plain = frames.densities(build(table, guess, "z ~ 1", knots, path), points)
    assert np.ptp(plain - [log_prior(values, table, guess) for values in points] - likelihood) < 1e-6
