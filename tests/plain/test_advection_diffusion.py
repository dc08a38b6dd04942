"""The plain advection-diffusion program, against one dense normal, the tuned program, and an edit of its speed."""

import difflib
import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import pystaneco as pse
from pystaneco.families.fields.series import soft_inverse
from tests.plain.contract import PlainContract, program
from tests.support import assert_recovers, edit, log_density, quiet, same_data

FIRST = {"initial_mean": 20.0, "initial_sd": 4.0, "typical_range": 3.0}
TRUTH = {"alpha": [0.4], "beta": [0.25], "sigma2_epsilon": 0.3, "sigma2_eta": 2.0, "theta": 0.4}
DT = 0.5
LINE = pse.Mesh.line([0, 1.5, 3.5, 5, 7])
PLANE = pse.Mesh.rectangle([0, 2, 5], [0, 3])
SPEED_IN_TIME = (
    ("propagators(vector alpha, vector beta,", "propagators(vector alpha, vector trend, vector beta,"),
    ("H -= alpha[d] * A[d]", "H -= (alpha[d] + trend[d] * (t - 1) * dt) * A[d]"),
    (
        "  vector<lower=0>[D] beta;",
        "  vector[D] trend; // the change in advection in a unit of time\n  vector<lower=0>[D] beta;",
    ),
    ("  beta ~ ", "  trend ~ normal(0, 1);\n  beta ~ "),
    ("propagators(alpha, beta, T,", "propagators(alpha, trend, beta, T,"),
    ("propagators(alpha, beta, T_new,", "propagators(alpha, trend, beta, T_new,"),
)


def axes(mesh):
    return ["x", "north"][: mesh.nodes.shape[1]]


def hats(mesh):
    """Each cell's nodes and size, and the matrix that turns (1, position) into the values of its hat functions."""
    for cell in mesh.cells:
        corners = np.vstack([np.ones(len(cell)), mesh.nodes[cell].T])
        yield cell, abs(np.linalg.det(corners)) / math.factorial(len(cell) - 1), np.linalg.inv(corners)


def incidence(mesh, table):
    K = np.zeros((len(table), len(mesh.nodes)))
    for cell, _, hat in hats(mesh):
        weights = np.column_stack([np.ones(len(table)), table[axes(mesh)]]) @ hat.T
        inside = (weights > -1e-12).all(axis=1) & ~K.any(axis=1)
        K[np.ix_(inside, cell)] = weights[inside]
    return K


def operators(mesh, alpha, beta):
    """G and H, assembled cell by cell."""
    G, H = np.zeros((2, len(mesh.nodes), len(mesh.nodes)))
    for cell, size, hat in hats(mesh):
        k, slopes = len(cell), hat[:, 1:]
        G[np.ix_(cell, cell)] += size * (1 + np.eye(k)) / (k * (k + 1))
        H[np.ix_(cell, cell)] -= size * (slopes @ alpha / k + slopes * beta @ slopes.T)
    return G, H


def joint_normal(mesh, table, values):
    """The field at each row, as its mean and its loadings on independent standard normals."""
    steps = np.rint(table["day"].to_numpy() / DT).astype(int)
    n, distance = len(mesh.nodes), cdist(mesh.nodes, mesh.nodes)
    means, loadings = [np.full(n, FIRST["initial_mean"])], np.zeros((steps.max() + 1, n, (steps.max() + 1) * n))
    loadings[0, :, :n] = FIRST["initial_sd"] * np.linalg.cholesky(np.exp(-distance / FIRST["typical_range"]))
    eta = np.linalg.cholesky(values["sigma2_eta"] * np.exp(-values["theta"] * distance))
    for t in range(1, steps.max() + 1):
        G, H = operators(mesh, values["alpha"] + np.multiply(values.get("trend", 0), t * DT), values["beta"])
        M = np.linalg.solve(G, G + DT * H)
        means.append(M @ means[-1])
        loadings[t] = M @ loadings[t - 1]
        loadings[t, :, t * n : (t + 1) * n] = np.linalg.solve(G, eta)
    K = incidence(mesh, table)
    return (K * np.array(means)[steps]).sum(axis=1), np.einsum("in,ink->ik", K, loadings[steps])


def simulate(mesh, times, each, values, seed):
    """Simulated samples at scattered places, in no order."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        rng.uniform(0, mesh.nodes.max(axis=0), (len(times) * each, len(axes(mesh)))), columns=axes(mesh)
    )
    table["day"] = rng.permutation(np.repeat(times, each)) * DT
    mean, loadings = joint_normal(mesh, table, values)
    table["field"] = mean + loadings @ rng.normal(size=loadings.shape[1])
    return table.assign(z=rng.normal(table["field"], np.sqrt(values["sigma2_epsilon"])))


def build(table, mesh, stan_file=None):
    stan_file = stan_file or program("advection_diffusion")
    return pse.StanModel("z ~ 1", table, stan_file, coords=axes(mesh), time="day", mesh=mesh, extra_data=FIRST)


def small(mesh):
    """Twelve rows, with no row at the third of five steps."""
    D = len(axes(mesh))
    with same_data():
        return simulate(mesh, [0, 1, 3, 4], 3, TRUTH | {"alpha": [0.4, -0.2][:D], "beta": [0.25, 0.1][:D]}, 1)


def some_values(mesh, count=4):
    rng, D = np.random.default_rng(2), len(axes(mesh))
    return [
        {"alpha": rng.normal(0, 0.5, D), "beta": rng.uniform(0.1, 0.4, D)}
        | {name: rng.uniform(0.2, 2) for name in ("sigma2_epsilon", "sigma2_eta", "theta")}
        for _ in range(count)
    ]


def log_posterior(mesh, table, values):
    """On Stan's scale, where the positive parameters are logarithms."""
    mean, loadings = joint_normal(mesh, table, values)
    variances = [values["sigma2_epsilon"], values["sigma2_eta"]]
    return (
        stats.multivariate_normal.logpdf(table["z"], mean, loadings @ loadings.T + variances[0] * np.eye(len(table)))
        + stats.norm.logpdf(values["alpha"], 0, 10).sum()
        + stats.norm.logpdf(values["beta"], 0.05, 10).sum()
        + stats.invgamma.logpdf(variances, 0.1, scale=0.1).sum()
        + stats.lognorm.logpdf(values["theta"], 1, scale=1 / FIRST["typical_range"])
        + np.log([*values["beta"], *variances, values["theta"]]).sum()
    )


def conditional(mesh, table, new, values):
    """The mean and variance of the field at new rows, given the table."""
    mean, loadings = joint_normal(mesh, pd.concat([table, new]), values)
    old, fresh = loadings[: len(table)], loadings[len(table) :]
    between = old @ fresh.T
    weights = np.linalg.solve(old @ old.T + values["sigma2_epsilon"] * np.eye(len(table)), between)
    centre = mean[len(table) :] + (table["z"].to_numpy() - mean[: len(table)]) @ weights
    return centre, (fresh**2).sum(axis=1) - (weights * between).sum(axis=0)


def log_predictive(mesh, table, new, values):
    centre, variance = conditional(mesh, table, new, values)
    return stats.norm.logpdf(new["z"], centre, np.sqrt(variance + values["sigma2_epsilon"]))


def outputs(model, values, names, new, count=1):
    draws = {name: np.repeat(np.asarray(value, float)[None], count, axis=0) for name, value in values.items()}
    return model._outputs(draws)(names, np.random.default_rng(3), **model._inputs.predicting(new, True))


def new_rows(mesh, table):
    """At a step with data, at the step with none, and in the future."""
    return table.iloc[:4].assign(day=DT * np.array([7, 1, 2, 5]), x=[0, 1.7, 2, 4.9])


def assert_normal(draws, mean, variance):
    scores = (draws - mean) / np.sqrt(variance)
    assert np.abs(scores.mean(axis=0)).max() < 5 / np.sqrt(len(draws))
    assert np.abs(scores.std(axis=0) - 1).max() < 5 / np.sqrt(2 * len(draws))


class TestAdvectionDiffusion(PlainContract):
    name = "advection_diffusion"

    def tiny(self):
        return build(small(LINE), LINE)

    def example(self):
        mesh = pse.Mesh.line(np.linspace(0, 12, 9))
        truth = {"alpha[1]": TRUTH["alpha"][0], "beta[1]": TRUTH["beta"][0]}
        truth |= {name: TRUTH[name] for name in ("sigma2_epsilon", "sigma2_eta", "theta")}
        return build(simulate(mesh, range(30), 10, TRUTH, 4), mesh), truth


@pytest.mark.parametrize("mesh", [LINE, PLANE], ids=["line", "plane"])
class TestAgainstOneDenseNormal:
    def test_the_log_density(self, mesh):
        table, points = small(mesh), some_values(mesh)
        model = build(table, mesh)
        stan = np.array([log_density(model, values) for values in points])
        assert np.ptp(stan - [log_posterior(mesh, table, values) for values in points]) < 1e-8
        assert (
            np.ptp(stan - [log_posterior(mesh, table, values | {"alpha": -values["alpha"]}) for values in points]) > 0.1
        )

    def test_the_densities_of_fitted_and_new_rows(self, mesh):
        table, values = small(mesh), some_values(mesh)[0]
        new = new_rows(mesh, table)
        found = outputs(build(table, mesh), values, ["log_lik", "log_lik_new"], new)
        left_out = [log_predictive(mesh, table.drop(row), table.loc[[row]], values)[0] for row in table.index]
        np.testing.assert_allclose(found["log_lik"][0], left_out, atol=1e-8)
        np.testing.assert_allclose(found["log_lik_new"][0], log_predictive(mesh, table, new, values), atol=1e-8)

    @pytest.mark.stochastic
    def test_the_draws(self, mesh):
        table, values = small(mesh), some_values(mesh)[0]
        new, noise = new_rows(mesh, table), values["sigma2_epsilon"]
        found = outputs(build(table, mesh), values, ["y_rep", "y_mean_new", "y_rep_new"], new, 1000)
        centre, variance = conditional(mesh, table, new, values)
        assert_normal(found["y_mean_new"], centre, variance)
        assert_normal(found["y_rep_new"], centre, variance + noise)
        mean, loadings = joint_normal(mesh, table, values)
        root = np.linalg.cholesky(loadings @ loadings.T + noise * np.eye(len(table)))
        assert_normal(np.linalg.solve(root, (found["y_rep"] - mean).T).T, 0, 1)


@pytest.mark.slow
@pytest.mark.parametrize("mesh", [LINE, PLANE], ids=["line", "plane"])
def test_the_tuned_program_has_the_same_posterior(mesh):
    """Its first field's range is a parameter, held here at ours, and its priors on diffusion are centred at zero."""
    table, on_plane = small(mesh), len(axes(mesh)) == 2
    variance = pse.Prior("inv_gamma", (0.1, 0.1))
    priors = {f"advection({axis})": pse.Prior("normal", (0, 10)) for axis in axes(mesh)}
    spreads = [f"diffusion({axis})" for axis in axes(mesh)] if on_plane else ["diffusion"]
    priors |= dict.fromkeys(spreads, pse.Prior("half_normal", (10,)))
    priors |= {"observation_variance": variance, "process_variance": variance}
    priors |= {"process_range": pse.Prior("lognormal", (np.log(FIRST["typical_range"]), 1))}
    priors |= {"initial_field": pse.Prior("normal", (FIRST["initial_mean"], FIRST["initial_sd"]))}
    options = {
        "diffusion": "directional" if on_plane else "constant",
        "scheme": "explicit",
        "process_noise": "published",
    }
    tuned = pse.AdvectionDiffusion("z", table, axes(mesh), "day", mesh, substeps=1, priors=priors, **options)
    plain, data, gaps = build(table, mesh), tuned.stan_data, []
    for values in some_values(mesh):
        soft = soft_inverse(values["sigma2_epsilon"], data["knee"])
        theirs = {
            "scaled_advection": values["alpha"] / data["speed_unit"],
            "log_diffusion": np.log(values["beta"]),
            "soft_observation_variance": soft,
            "log_process_variance": np.log(values["sigma2_eta"]),
            "log_process_range": -np.log(values["theta"]),
            "log_initial_range": np.log(FIRST["typical_range"]),
        }
        jacobians = np.log(values["sigma2_epsilon"]) + np.logaddexp(0, -soft)
        centring = (stats.norm.logpdf(values["beta"], 0.05, 10) - stats.norm.logpdf(values["beta"], 0, 10)).sum()
        gaps.append(log_density(plain, values) - log_density(tuned, theirs) - jacobians - centring)
    assert np.ptp(gaps) < 1e-7


class TestASpeedThatChangesInTime:
    @pytest.fixture
    def edited(self, tmp_path):
        return edit(pse.plain_stan("advection_diffusion", tmp_path), *SPEED_IN_TIME)

    def test_the_edit_is_at_most_ten_lines(self, edited):
        before, after = (path.read_text(encoding="utf-8").splitlines() for path in (program(edited.stem), edited))
        changes = difflib.SequenceMatcher(None, before, after, autojunk=False).get_opcodes()
        assert sum(max(b - a, d - c) for kind, a, b, c, d in changes if kind != "equal") == 6

    def test_the_density_and_the_forecasts_follow_it_exactly(self, edited):
        table = small(LINE)
        model, new = build(table, LINE, edited), new_rows(LINE, table)
        points = [values | {"trend": [trend]} for values, trend in zip(some_values(LINE, 2), (0.3, -0.2), strict=True)]
        wanted = [log_posterior(LINE, table, values) + stats.norm.logpdf(values["trend"][0]) for values in points]
        assert np.ptp(np.subtract([log_density(model, values) for values in points], wanted)) < 1e-8
        found = outputs(model, points[0], ["log_lik_new"], new)["log_lik_new"][0]
        np.testing.assert_allclose(found, log_predictive(LINE, table, new, points[0]), atol=1e-8)

    @pytest.mark.slow
    @pytest.mark.stochastic
    def test_it_recovers_the_change_and_wins_by_loo_and_by_its_forecasts(self, edited):
        """The simulated flow slows and turns back."""
        mesh = pse.Mesh.line(1.5 * np.arange(12))
        values = {"alpha": [1.5], "trend": [-0.1], "beta": [0.6], "sigma2_epsilon": 0.1, "sigma2_eta": 4, "theta": 1}
        with same_data():
            table = simulate(mesh, range(60), 10, values, 5)
        past, future = table[table["day"] < 57 * DT], table[table["day"] >= 57 * DT]
        options = {"seed": 1, "engine": "embedded", "progress": False, "chains": 2, "draws": 300}
        with quiet():
            fits = {"changing": build(past, mesh, edited).fit(**options), "steady": build(past, mesh).fit(**options)}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            scores = pse.compare(fits)
            forecasts = {name: fit.predict(future, "mean")["estimate"] for name, fit in fits.items()}
        assert not [warning for warning in caught if "do not describe" in str(warning.message)]
        assert fits["changing"]._run.notes["edited"] and fits["changing"]._run.notes["unfollowed"] is None

        summary = fits["changing"].summary()
        assert_recovers(summary, {f"{name}[1]": values[name][0] for name in ("alpha", "trend", "beta")}, sds=4)
        assert summary.loc["trend[1]", "upper"] < 0
        assert scores.index[0] == "changing"
        assert scores.loc["steady", "difference"] > 2 * scores.loc["steady", "difference_se"]
        best = conditional(mesh, past, future, values)[0]  # the forecast that knows the true values
        misses = {name: np.sqrt(np.mean((forecast - best) ** 2)) for name, forecast in forecasts.items()}
        assert misses["changing"] < misses["steady"] / 2
