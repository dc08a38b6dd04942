"""The cookbook's edits, held to dense calculations that share no code with the package."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import pystaneco as pse
from pystaneco.workflow.workers import job_seed
from tests.condition_index.survey import LEVELS, build, metric_log_likelihood, plain_trend, survey
from tests.edit_contract import UNFOLLOWED, followed
from tests.support import FIXTURES, Inline, edit

pytestmark = pytest.mark.slow

CORRELATION = "R = spatial_correlation(d, effective_range / 3, 1);"
TREND = "vector[N] trend = P > 0 ? X * beta : rep_vector(0, N);"
MEANS = "matrix[N, J] Z_mean = rep_matrix(intercept', N) + H * loading';"
POWERED = (
    ("\nparameters {", "\nparameters {\n  real<lower=0, upper=1.95> power;"),
    (CORRELATION, "R = exp(-3 * pow(d / effective_range + 1e-12, power));"),
    ("\nmodel {", "\nmodel {\n  power ~ normal(1.5, 0.5);"),
)
ROAD = (
    ("  int<lower=0, upper=1> prior_only;", "  vector[N] road;\n  int<lower=0, upper=1> prior_only;"),
    ("\nparameters {", "\nparameters {\n  real harm;\n  real<lower=0> reach;"),
    (TREND, f"{TREND}\n    trend -= harm * exp(-road / reach);"),
    ("\nmodel {", "\nmodel {\n  harm ~ normal(0, 5);\n  reach ~ lognormal(0, 0.5);"),
)
FORMULA, DRAWS = "mean_c + cover + weeds ~ elevation", 100


def simulated(kind, sites=70):
    """Shuffled rows, with revisits: a smooth field, or a rough one and harm that fades with distance from a road."""
    rng = np.random.default_rng(4)
    points = rng.uniform(0, 100, (sites, 2))
    covariance = np.exp(-3 * (cdist(points, points) / 60) ** 1.9) if kind == "powered" else 0.1 * np.eye(sites)
    table = pd.DataFrame(points, columns=["x", "y"]).assign(
        elevation=rng.normal(size=sites), kind="fen", field=np.linalg.cholesky(covariance) @ rng.normal(size=sites)
    )
    table = pd.concat([table, table[:6]], ignore_index=True).assign(road=rng.exponential(1.5, sites + 6))
    condition = 0.3 * table["elevation"] + table["field"] - (kind == "road") * 3 * (np.exp(-table["road"]) - 0.4)
    table["mean_c"] = rng.normal(5 + condition, 0.05 if kind == "powered" else 0.3)
    for name, loading in (("cover", 1), ("weeds", -1.2)):
        table[name] = np.array(LEVELS)[np.digitize(rng.normal(1 + loading * condition), [0, 1, 2])]
    return table.sample(frac=1, random_state=1)


class Dense:
    """A fit's draws, put through the edited equations as written here."""

    def __init__(self, fit):
        self.values = {label: draws.reshape(-1, 1) for label, draws in fit._labelled.items()}
        self.data, self.points = fit.model.data, fit.model._survey.process.points
        self.field = np.sqrt(self.values["sill"]) * fit.idata["posterior"]["field"].to_numpy()[0]
        self.site = cdist(self.data[["x", "y"]], self.points).argmin(axis=1)
        self.precision = np.linalg.inv(self.covariance(self.points))

    def covariance(self, points):
        sill, reach = self.values["sill"][..., None], self.values["effective_range"][..., None]
        power = self.values["power"][..., None] if "power" in self.values else 1
        return sill * np.exp(-3 * (cdist(points, self.points) / reach) ** power)

    def trend(self, table):
        road = self.values.get("harm", 0) * np.exp(-table["road"].to_numpy() / self.values.get("reach", 1))
        return plain_trend(table, self.data, self.values) - road

    def condition(self, table):
        cross = self.covariance(table[["x", "y"]])
        weights = cross @ self.precision
        variance = np.maximum(self.values["sill"] - np.sum(weights * cross, axis=2), 0)
        return self.trend(table) + np.sum(weights * self.field[:, None], axis=2), variance

    def log_likelihood(self, table, mean, variance):
        """On a grid of standard scores, (score, draw, row), with the log weight of each score."""
        scores = np.linspace(-8, 8, 641)[:, None, None]
        logs = metric_log_likelihood(table, self.values, mean + np.sqrt(variance) * scores)
        return logs, np.log(stats.norm.pdf(scores) / 40)


@pytest.fixture(scope="module", params=["powered", "road"])
def case(request, engine, tmp_path_factory):
    table, road = simulated(request.param), request.param == "road"
    plain = build(table, FORMULA)
    path = edit(plain.export_stan(tmp_path_factory.mktemp("edit")), *(ROAD if road else POWERED))
    options = {"method": "laplace", "draws": DRAWS, "engine": engine, "progress": False}
    with followed():
        fit = build(table, FORMULA, stan_file=path, extra_data={"road": "road"} if road else None).fit(
            seed=1, **options
        )
        assert UNFOLLOWED not in str(fit.diagnose())
    return fit, Dense(fit), options


@pytest.fixture(autouse=True)
def the_guard_is_silent():
    with followed():
        yield


def test_predictions_follow(case):
    fit, dense, _ = case
    new = fit.model.data[:6].assign(x=lambda t: t["x"] + [0, 0, 1, 3, 5, 9], road=[0, 0.3, 1, 2, 4, 0.1])
    mean, variance = dense.condition(new)
    found = fit.condition(new)
    np.testing.assert_allclose(found["estimate"], mean.mean(axis=0), atol=1e-5)
    np.testing.assert_allclose(found["sd"], np.sqrt(mean.var(axis=0) + variance.mean(axis=0)), rtol=0.006)
    predicted, z = fit.predict(new), dense.values["intercept(mean_c)"] + mean
    total = z.var(axis=0) + np.mean(variance + dense.values["variance(mean_c)"], axis=0)
    np.testing.assert_allclose(predicted["sd"]["mean_c"] ** 2, total, rtol=1e-4)
    loading, cuts = dense.values["loading(cover)"], [0, dense.values["threshold(2)"], dense.values["threshold(3)"]]
    z = stats.norm(dense.values["intercept(cover)"] + loading * mean, np.sqrt(1 + loading**2 * variance))
    np.testing.assert_allclose(predicted["estimate"]["cover"], sum(map(z.sf, cuts)).mean(axis=0), atol=1e-5)


@pytest.mark.stochastic
def test_replicates_follow(case):
    fit, dense, _ = case
    replicates, values = fit.replicate(DRAWS), dense.values
    condition = dense.trend(dense.data) + dense.field[:, dense.site]
    scores = (replicates[..., 0] - values["intercept(mean_c)"] - condition) / np.sqrt(values["variance(mean_c)"])
    assert abs(scores.mean()) < 0.06 and scores.std() == pytest.approx(1, abs=0.04)
    lowest = stats.norm.cdf(0, values["intercept(cover)"] + values["loading(cover)"] * condition)
    assert np.mean(replicates[..., 1] == 0) == pytest.approx(lowest.mean(), abs=0.02)


def test_loo_follows(case):
    fit, dense, _ = case
    own = np.einsum("dii->di", dense.precision)
    mean, found = dense.field - np.einsum("dij,dj->di", dense.precision, dense.field) / own, fit._pointwise()
    for site in (np.bincount(dense.site).argmax(), np.bincount(dense.site).argmin()):
        rows = dense.data[dense.site == site]
        logs, weights = dense.log_likelihood(rows, dense.trend(rows) + mean[:, [site]], 1 / own[:, [site]])
        joint = logs.sum(axis=2, keepdims=True) + weights
        expected = logsumexp(joint, axis=0) - logsumexp(joint - logs, axis=0)
        np.testing.assert_allclose(found[:, dense.site == site], expected, atol=2e-3)


def test_cross_validation_follows(case):
    fit, _, options = case
    held = np.arange(len(fit.model.data)) < 4
    result = pse.cross_validate(fit.model, np.where(held, "a", None), executor=Inline(), seed=1, **options)
    dense, rows = Dense(fit.model._train_on(~held).fit(seed=job_seed(1, "a"), **options)), fit.model.data[held]
    logs, weights = dense.log_likelihood(rows, *dense.condition(rows))
    found = result.predictions.query("response == 'mean_c'")["log_score"]
    np.testing.assert_allclose(found, logsumexp(logs + weights, axis=(0, 1)) - np.log(DRAWS), atol=2e-3)


@pytest.mark.stochastic
def test_the_edit_wins_on_its_own_data(case):
    fit, _, options = case
    plain = build(fit.model.data, FORMULA).fit(seed=1, **options)
    assert pse.compare({"plain": plain, "edited": fit}).index[0] == "edited"


def test_simulations_follow(tmp_path):
    table = simulated("road")
    path = edit(build(table, FORMULA).export_stan(tmp_path), *ROAD)
    model = build(table, FORMULA, stan_file=path, extra_data={"road": "road"})
    drawn = model.simulate({"harm": 2, "reach": 3, "elevation": 0, "sill": 1e-14}, seed=1)
    np.testing.assert_allclose(drawn.attrs["condition"], -2 * np.exp(-table["road"] / 3), atol=1e-5)


def test_an_observers_bias_in_one_metric_is_followed(tmp_path):
    table = survey().assign(observer=np.resize(["Ann", "Bo", "Cy"], 30))
    changes = (
        ("  int<lower=0, upper=1> prior_only;", "  array[N] int observer;\n  int<lower=0, upper=1> prior_only;"),
        (MEANS, f"{MEANS}\n    Z_mean[ : , 3] += ([0, 5, -2]')[observer];"),
    )
    model = build(
        table, stan_file=edit(build(table).export_stan(tmp_path), *changes), extra_data={"observer": "observer"}
    )
    fit = model.fit("laplace", draws=40, seed=1, progress=False)
    found = fit.predict(table.iloc[[0, 0, 0]].assign(observer=["Ann", "Bo", "Cy"]))["estimate"]["mean_c"]
    np.testing.assert_allclose(found - found.iloc[0], [0, 5, -2], atol=1e-8)


@pytest.mark.parametrize(
    "change",
    [
        ("guided_block_lp(R, field", "guided_block_lp(add_diag(R, 0.3), field"),
        (TREND, f"{TREND}\n    trend -= mean(trend);"),
        (MEANS, f"{MEANS}\n    Z_mean[ : , 3] += square(H);"),
        ("-0.5 * square(error)", "-2.5 * log1p(square(error) / 4)"),
    ],
)
def test_the_guard_finds_what_cannot_be_followed(change, tmp_path):
    table = survey().sort_values("elevation")
    model = build(table, stan_file=edit(build(table).export_stan(tmp_path), change))
    assert "move apart" in model._unfollowed()


def test_the_guard_finds_another_correlation_in_a_program_without_outputs(tmp_path):
    shutil.copytree(FIXTURES / "programs-1", tmp_path, dirs_exist_ok=True)
    path = edit(tmp_path / "condition_index.stan", ("effective_range / 3, 1)", "effective_range / 3, 4)"))
    assert "move apart" in build(survey(), stan_file=path)._unfollowed()
