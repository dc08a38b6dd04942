"""The plain program of the condition index, against SciPy and against ConditionIndex."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import pystaneco as pse
from pystaneco.engine.base import Options
from tests.plain import ordinal_support as support
from tests.plain.contract import PlainContract, program

METRICS = ["cover", "weeds", "structure", "mean_c"]
ORDINAL = {name: [1, 2, 3, 4, 5] for name in METRICS[:3]}
FORMULA = " + ".join(METRICS) + " ~ "
THETA, OMEGA, SIGMA2 = np.array([1.5, 1.2, 1.8, 5]), np.array([1, 1.2, 0.7, 0.8]), np.array([1, 1.3, 0.9, 0.6])
LAMBDA = np.array([0, 1, 2, 3.2])

pytestmark = pytest.mark.filterwarnings("ignore:Column .* never takes")  # a few sites do not show every class


def simulate(count, rng):
    """Wetlands in a square of 150 km. The source centres and scales its covariates, as its priors suppose."""
    places = rng.uniform(0, 150, (count, 2))
    table = pd.DataFrame(places[np.argsort(places[:, 0])], columns=["x", "y"])
    table["elevation"] = stats.zscore(rng.normal(size=count))
    field = np.linalg.cholesky(np.exp(-0.05 * cdist(table[["x", "y"]], table[["x", "y"]]))) @ rng.normal(size=count)
    condition = 0.6 * table["elevation"].to_numpy() + field
    z = rng.normal(THETA + np.outer(condition, OMEGA), np.sqrt(SIGMA2))
    table[METRICS] = np.column_stack([1 + np.digitize(z[:, :3], LAMBDA), z[:, 3]])
    return table


def build(table, terms="elevation", ordinal=ORDINAL):
    return pse.StanModel(FORMULA + terms, table, program("condition_index"), coords=("x", "y"), ordinal=ordinal)


def awkward():
    """Twelve places, out of order. One is visited twice, one has no metrics, and two lack a metric."""
    table = simulate(12, np.random.default_rng(1)).iloc[[*range(11, -1, -1), 4]].reset_index(drop=True)
    table.loc[1, "cover"] = table.loc[2, "mean_c"] = table.loc[7, METRICS] = np.nan
    return table


def for_stan(values):
    """Stan samples each intercept plus the field's average effect."""
    shift = np.array([1, *values["omega_raw"]]) * np.sqrt(values["phi1"]) * values["field"].mean()
    return {name: value for name, value in values.items() if name != "theta"} | {"theta_raw": values["theta"] + shift}


def some_values(rng):
    return {
        "beta_raw": rng.normal(size=1),
        "phi1": rng.uniform(0.5, 1.5),
        "phi2": rng.uniform(2, 8),
        "theta": rng.normal(THETA, 0.3),
        "omega_raw": rng.normal(OMEGA[1:], 0.3),
        "sigma2_raw": rng.uniform(0.5, 2, 3),
        "alpha": rng.normal(0, 0.3, 3),
        "field": rng.normal(0, 0.7, 12),
    }


def metric_distributions(condition, values):
    """The means and spreads of Z, and the chances of the ordinal metrics as (..., metric, class)."""
    mean = values["theta"] + condition[..., None] * np.array([1, *values["omega_raw"]])
    sd = np.sqrt([1, *values["sigma2_raw"]])
    edges = [-np.inf, 0, *np.cumsum(np.exp(values["alpha"])), np.inf]
    return mean, sd, np.diff(stats.norm.cdf(edges, mean[..., :3, None], sd[:3, None]))


def log_likelihood(table, condition, values):
    mean, sd, chance = metric_distributions(condition, values)
    y = table[METRICS].to_numpy()
    possible = (y[:, :3, None] == [1, 2, 3, 4, 5]) | np.isnan(y[:, :3, None])
    ordinal = np.log((chance * possible).sum(axis=-1)).sum(axis=-1)
    return ordinal + np.nan_to_num(stats.norm.logpdf(y[:, 3], mean[..., 3], sd[3]))


class TestConditionIndex(PlainContract):
    name = "condition_index"

    def tiny(self):
        return build(awkward())

    def example(self):
        truth = {"beta[elevation]": 0.6, "phi1": 1, "phi2": 5} | {f"lambda[{k + 1}]": LAMBDA[k] for k in (1, 2, 3)}
        truth |= {f"theta[{name}]": THETA[j] for j, name in enumerate(METRICS)}
        for j in (1, 2, 3):
            truth |= {f"omega[{METRICS[j]}]": OMEGA[j], f"sigma2[{METRICS[j]}]": SIGMA2[j]}
        return build(simulate(80, np.random.default_rng(2))), truth

    def test_it_predicts_the_condition(self, fit):
        condition = fit.predict(simulate(3, np.random.default_rng(6)), target="H")
        assert len(condition) == 3 and np.isfinite(condition.to_numpy(float)).all()


def test_the_log_density_is_that_of_scipy():
    table, rng = awkward(), np.random.default_rng(3)
    model, seen = build(table), table.dropna(subset=METRICS, how="all")
    places = np.unique(table[["x", "y"]], axis=0)
    gaps = []
    for values in (some_values(rng) for _ in range(4)):
        field = values["field"][np.searchsorted(places[:, 0], seen["x"])]
        condition = values["beta_raw"] * seen["elevation"].to_numpy() + np.sqrt(values["phi1"]) * field
        log_lik = log_likelihood(seen, condition, values)
        variances = [values["phi1"], *values["sigma2_raw"]]
        prior = stats.multivariate_normal.logpdf(
            values["field"], cov=np.exp(-values["phi2"] * cdist(places, places) / 100)
        )
        prior += stats.norm.logpdf([*values["beta_raw"], *values["theta"], *values["omega_raw"]], scale=10).sum()
        prior += stats.invgamma.logpdf(variances, 1).sum() + stats.gamma.logpdf(values["phi2"], 2, scale=5)
        prior += stats.norm.logpdf(values["alpha"]).sum() + np.log([*variances, values["phi2"]]).sum()
        density, found = support.stan_at(model, for_stan(values))
        np.testing.assert_allclose(found["log_lik"], log_lik, atol=1e-6)
        gaps.append(density - prior - log_lik.sum())
    assert np.ptp(gaps) < 1e-6


@pytest.mark.stochastic
def test_new_sites_are_kriged_and_their_outputs_follow_their_condition():
    table, rng = awkward(), np.random.default_rng(4)
    model, values, new = build(table), some_values(rng), simulate(4, rng)
    new.loc[0, "weeds"] = np.nan
    new.loc[3, ["x", "y"]] = table.loc[7, ["x", "y"]].to_numpy(float)
    found = support.stan_repeated(model, for_stan(values), 2000, **model._inputs.predicting(new, True))

    places, decay = np.unique(table[["x", "y"]], axis=0), values["phi2"] / 100
    between = np.exp(-decay * cdist(places, new[["x", "y"]]))
    weights = np.linalg.solve(np.exp(-decay * cdist(places, places)), between)
    centre = values["beta_raw"] * new["elevation"].to_numpy() + np.sqrt(values["phi1"]) * values["field"] @ weights
    spread = np.sqrt(values["phi1"] * (1 - (weights * between).sum(axis=0)[:3]))
    condition, quantiles = found["H_new"], np.array([-1, 0, 1])
    below = ((condition - centre)[:, :3] / spread)[..., None] < quantiles
    support.assert_frequencies(below, stats.norm.cdf(quantiles))
    np.testing.assert_allclose(condition[:, 3], centre[3], atol=1e-4)

    mean, sd, chance = metric_distributions(condition, values)
    np.testing.assert_allclose(found["log_lik_new"], log_likelihood(new, condition, values), atol=1e-4)
    np.testing.assert_allclose(found["y_mean_new"], np.dstack([chance @ [1, 2, 3, 4, 5], mean[..., 3]]), atol=1e-8)
    support.assert_frequencies(found["y_rep_new"][..., :3, None] == [1, 2, 3, 4, 5], chance.mean(axis=0))
    below = ((found["y_rep_new"] - mean) / sd)[..., 3:] < quantiles
    support.assert_frequencies(below, stats.norm.cdf(quantiles))


def test_the_log_posterior_is_the_tuned_models_but_for_a_constant():
    """The tuned model samples other coordinates, so the Jacobian between the two is taken by differences."""
    table, rng = simulate(12, np.random.default_rng(1)), np.random.default_rng(5)
    table.loc[1, "cover"] = table.loc[2, "mean_c"] = np.nan
    priors = {"elevation": "normal(0, 10)", "threshold_gap": "lognormal(0, 1)"}
    published = pse.ConditionIndex(FORMULA + "elevation", table, ORDINAL, ("x", "y"), priors="published").priors
    tuned = pse.ConditionIndex(FORMULA + "elevation", table, ORDINAL, ("x", "y"), priors={**published, **priors})
    site, options, gaps = np.asarray(tuned.stan_data["site"]) - 1, Options(engine="embedded"), []
    with tuned._open(options) as theirs, build(table)._open(options) as ours:

        def to_plain(point):
            found = {name: value[0] for name, value in theirs.constrain(point[None]).items()}
            values = {"beta_raw": found["beta"], "phi1": found["sill"], "phi2": 300 / found["effective_range"]}
            values |= {"theta": found["intercept"], "omega_raw": found["loading"][1:], "field": found["field"][site]}
            values |= {"sigma2_raw": found["noise_sd"][1:] ** 2, "alpha": np.log(np.diff(found["threshold"]))}
            return ours.unconstrain(for_stan(values))

        for point in theirs.unconstrain({"effective_range": 60}) + rng.normal(0, 0.3, (4, theirs.size)):
            jacobian = [(to_plain(point + step) - to_plain(point - step)) / 2e-5 for step in 1e-5 * np.eye(theirs.size)]
            gaps.append(ours.gradient(to_plain(point))[0] + np.linalg.slogdet(jacobian)[1] - theirs.gradient(point)[0])
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize(
    ("terms", "ordinal", "message"),
    [
        ("elevation", {"weeds": [1, 2, 3, 4, 5]}, "first metric must be ordinal"),
        ("elevation", ORDINAL | {"weeds": [1, 2, 3, 4, 5, 6]}, "must have its classes"),
        ("0 + elevation", ORDINAL, "Keep the formula's intercept"),
    ],
)
def test_it_refuses_what_it_would_misread(terms, ordinal, message):
    with pytest.raises((pse.InputError, pse.EngineError), match=message):
        build(awkward(), terms, ordinal).fit(engine="embedded", progress=False)
