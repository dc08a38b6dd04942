"""The plain spatial linear model, against a dense normal model, the tuned program and the source's table."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import pystaneco as pse
from pystaneco.engine.base import Options
from tests.plain.contract import PlainContract, program
from tests.support import dataset, log_density, quiet, same_data

FORMULA = "lead ~ depth"
DESIGN = {"random": ["plot", "plot:core"], "partition": ["year"]}
TRUTH = {"beta": [8.0, -0.02], "partial_sill": 1.0, "range": 150.0, "variance": [0.3, 0.2], "nugget": 0.1}
OTHER = {"beta": [7.0, 0.01], "partial_sill": 0.4, "range": 420.0, "variance": [0.05, 0.7], "nugget": 0.3}


def covariance(table, values):
    """With the random effects and independent years if `values` has their variances."""
    points = table[["x", "y"]].to_numpy()
    sigma = values["partial_sill"] * np.exp(-cdist(points, points) / values["range"])
    if "variance" in values:
        for variance, labels in zip(values["variance"], (table["plot"], table["plot"] + table["core"]), strict=True):
            z = pd.get_dummies(labels).to_numpy(float)
            sigma += variance * z @ z.T
        sigma *= np.equal.outer(table["year"].to_numpy(), table["year"].to_numpy())
    return sigma + values["nugget"] * np.eye(len(table))


def mean(table, values):
    return values["beta"][0] + values["beta"][1] * table["depth"].to_numpy()


def simple(values):
    return {name: value for name, value in values.items() if name != "variance"}


def survey(plots, values=TRUTH, repeated=3):
    """Simulated plots in two years. Some have a second core, which is analysed twice."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 1000, (2, plots))
    table = pd.DataFrame({"x": x + 5e5, "y": y + 4e6, "depth": rng.uniform(50, 150, plots), "core": "a"})
    table = table.assign(plot=[f"p{each}" for each in range(plots)], year=2001 + 5 * (np.arange(plots) % 2))
    table = pd.concat([table, *[table[:repeated].assign(core="b")] * 2]).sample(frac=1, random_state=rng)
    lead = rng.multivariate_normal(mean(table, values), covariance(table, values), method="cholesky")
    return table.assign(lead=lead).reset_index(drop=True)


def build(table, design=DESIGN):
    return pse.StanModel(FORMULA, table, program("spatial_linear"), coords=("x", "y"), extra_data=design)


def variances(values):
    return np.array([values["partial_sill"], *values.get("variance", []), values["nugget"]])


def log_prior(table, values):
    """Of the logarithms of the covariance parameters, from that of the total variance and its shares."""
    total, extent = variances(values).sum(), np.hypot(*np.ptp(table[["x", "y"]].to_numpy(), axis=0))
    shares = variances(values) / total
    of_shares = stats.dirichlet(np.ones(len(shares))).logpdf(shares) + np.log(shares).sum()
    return of_shares + stats.norm(np.log(extent / 10), 1.25).logpdf(np.log(values["range"]))


def without_beta(model, values):
    """Stan's log density with beta integrated out, and beta's mean and covariance. The density is quadratic in it."""
    size = model.stan_data["P"]
    with model._open(Options(engine="embedded")) as stan:
        points = np.array([stan.unconstrain(values | {"beta": beta}) for beta in np.eye(size + 1, size, -1)])
        densities, gradients = stan.gradients(points)
    slope = gradients[0, :size]
    spread = np.linalg.inv(slope - gradients[1:, :size])
    return densities[0] + (slope @ spread @ slope + np.linalg.slogdet(spread)[1]) / 2, spread @ slope, spread


class TestSpatialLinear(PlainContract):
    name = "spatial_linear"

    def tiny(self):
        with same_data():
            return build(survey(12))

    def example(self):
        truth = {"beta[Intercept]": 8, "beta[depth]": -0.02, "variance[plot]": 0.3, "variance[plot:core]": 0.2}
        return build(survey(44, repeated=12)), truth | {n: TRUTH[n] for n in ("partial_sill", "range", "nugget")}


@pytest.mark.parametrize("design, form", [(DESIGN, dict), (None, simple)], ids=["nested", "simple"])
def test_the_density_is_the_dense_normal_times_the_priors(design, form):
    table = survey(10)
    model = build(table, design)

    def gap(values):
        normal = stats.multivariate_normal(mean(table, values), covariance(table, values))
        return log_density(model, values) - normal.logpdf(table["lead"]) - log_prior(table, values)

    assert gap(form(TRUTH)) == pytest.approx(gap(form(OTHER)), abs=1e-7)


@pytest.mark.stochastic
@pytest.mark.parametrize("design, form", [(DESIGN, dict), (None, simple)], ids=["nested", "simple"])
def test_new_rows_are_kriged(design, form):
    """They are a replicate, a new core, a new plot, a fitted plot in the other year, and one in a new year."""
    table, values, count = survey(10), form(TRUTH), 2000
    row = table[table["plot"] == "p0"].iloc[:1]
    changes = [{}, {"core": "c"}, {"plot": "new", "x": row["x"] + 40}, {"year": 2006}, {"year": 2011}]
    new = pd.concat([row.assign(**change) for change in changes], ignore_index=True)
    joint, n = covariance(pd.concat([table, new]), values), len(table)
    weights = np.linalg.solve(joint[:n, :n], joint[:n, n:])
    centre = mean(new, values) + (table["lead"].to_numpy() - mean(table, values)) @ weights
    variance = np.diag(joint[n:, n:] - joint[n:, :n] @ weights)

    model = build(table, design)
    outputs = model._outputs({name: np.array([value] * count) for name, value in values.items()})
    names = ["log_lik_new", "y_mean_new", "y_rep_new"]
    found = outputs(names, np.random.default_rng(1), **model._inputs.predicting(new, True))
    np.testing.assert_allclose(found["log_lik_new"][0], stats.norm(centre, np.sqrt(variance)).logpdf(new["lead"]))
    for name, expected in (("y_rep_new", variance), ("y_mean_new", variance - values["nugget"])):
        z = (found[name] - centre) / np.sqrt(expected)
        assert np.abs(z.mean(axis=0)).max() < 0.12 and np.abs(z.std(axis=0) - 1).max() < 0.08


def test_with_beta_integrated_out_it_is_the_tuned_programs_restricted_likelihood():
    table, gaps = survey(10), []
    for values in (TRUTH, OTHER):
        fixed = {name: values[name] for name in ("partial_sill", "range", "nugget")}
        fixed |= dict(zip(["var(plot)", "var(plot:core)"], values["variance"], strict=True))
        with quiet():
            tuned = pse.SpatialLinear(
                FORMULA, table, ("x", "y"), random=DESIGN["random"], partition="year", fixed=fixed
            )
            fit = tuned.fit("reml", engine="embedded")
        density, beta, spread = without_beta(build(table), values)
        np.testing.assert_allclose(fit.summary()[["estimate", "sd"]][:2].T, [beta, np.sqrt(np.diag(spread))], 1e-6)
        gaps.append(density - log_prior(table, values) + fit.criteria()["minus2loglik"] / 2)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


def test_the_priors_hold_in_any_units():
    table, gaps = survey(10), []
    other_units = table.assign(x=table["x"] / 1000, y=table["y"] / 1000, lead=table["lead"] * 50)
    factors = {"beta": 50, "range": 1e-3}
    for values in (TRUTH, OTHER):
        converted = {name: np.multiply(value, factors.get(name, 50**2)) for name, value in values.items()}
        gaps.append(log_density(build(table), values) - log_density(build(other_units), converted))
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-6)


def test_at_the_sources_covariance_the_moss_data_give_its_coefficients():
    """The source prints its variances to four places, which limits the agreement."""
    model = pse.StanModel(
        "log(Pb) ~ C(year) + log(dist2road) + log(dist2road):sideroad",
        dataset("moss").samples,
        program("spatial_linear"),
        coords=("x", "y"),
        extra_data={"random": ["sample", "sample:field_dup"], "partition": ["year"]},
    )
    printed = {"partial_sill": 0.2016, "range": 11_125, "variance": [0.0640, 0.0267], "nugget": 0.0028}
    _, beta, spread = without_beta(model, printed)
    np.testing.assert_allclose(beta, [8.07345, -0.40732, -0.57895, -0.11134], atol=2e-4)
    np.testing.assert_allclose(np.sqrt(np.diag(spread)), [0.22059, 0.26060, 0.01880, 0.01229], rtol=1e-3)
