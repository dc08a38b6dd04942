"""Stan's functions and density, and the algebra on their outputs, against dense normal distributions."""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

from pystaneco.models.land_use_mixture.classes import conditional_effects
from tests.land_use_mixture.rivers import USES, mixture, samples, sites
from tests.support import log_density, quiet, stan_function

RNG = np.random.default_rng(0)


def call(name, **arguments):
    return np.asarray(stan_function(name, "mixture")(**arguments))


def upper(matrix):
    """A (4, 4) matrix as Stan's array of 1 by 1 matrices, with nonsense below the diagonal."""
    return (np.triu(matrix) + np.tril(np.full((4, 4), 99.0), -1))[..., None, None]


def test_autoregression_weights_and_determinant():
    steps, x, gap = np.array([0, 1, 2, 5, 6, 9]), RNG.normal(size=6), np.array([1.0, 3.0])
    correlation, apart = 0.7 ** np.abs(np.subtract.outer(steps, steps)), np.diff(steps) == gap[:, None]
    moments = [x @ x, *(apart @ (x[1:] ** 2 + x[:-1] ** 2)), *(apart @ (2 * x[1:] * x[:-1]))]
    assert call("autoregression_weights", rho=0.7, gap=gap) @ moments == pytest.approx(
        x @ np.linalg.solve(correlation, x)
    )
    log_det = call("autoregression_log_det", rho=0.7, gap=gap, gap_count=np.array([[3.0, 2.0]]))
    assert log_det == pytest.approx([np.linalg.slogdet(correlation)[1]])


def test_curve_products():
    grams, a, b = RNG.normal(size=(2, 6, 6)), RNG.normal(size=(2, 3)), RNG.normal(size=(3, 3))
    found = call("curve_products", gram=grams.reshape(2, -1), width=6, a=a, a_terms=[2, 3], b=b, b_terms=[4, 5, 6])
    np.testing.assert_allclose(found, np.einsum("ik,sij,jk->sk", a, grams[:, 1:3, 3:], b))


def test_residual_products():
    columns = np.column_stack([np.ones(9), RNG.normal(size=(9, 3))])
    arguments = {"products": upper(columns.T @ columns), "level": np.array([[0.7]]), "noise": np.array([[0.4]])}
    columns[:, 3] -= 0.7 + columns[:, 1] + columns[:, 2]
    found = call("residual_products", **arguments)[..., 0, 0]
    np.testing.assert_allclose(np.triu(found), np.triu(columns.T @ columns) / 0.4)


def test_integrated_squares():
    columns, variance = RNG.normal(size=(9, 4)), np.array([0.3, 1.5, 0.02])
    x, residual = columns[:, :3], columns[:, 3]
    expected = -2 * stats.multivariate_normal.logpdf(residual, cov=np.eye(9) + x * variance @ x.T) - 9 * np.log(
        2 * np.pi
    )
    assert call("integrated_squares", products=upper(columns.T @ columns), variance=variance).item() == pytest.approx(
        expected
    )
    assert conditional_effects(columns.T @ columns, variance)[2] == pytest.approx(expected)


def test_a_zero_weight_rules_a_class_out():
    likelihood, weight = np.array([[0.2, 0.5], [1e300, 0.1]]), np.array([[0.25, 0.75], [0, 1]])
    found = call("mixture_log_likelihood", class_log_likelihood=np.log(likelihood), weight=weight)
    assert found == pytest.approx(np.log(0.425 * 0.1))


def values_for(model):
    rng = np.random.default_rng(1)
    return {
        "baseline": np.array([0.3, 1.0, 1.6]),
        "trend": rng.normal(0, 0.2, (3, 3)),
        "season": rng.normal(0, 0.2, (6, 3)),
        "trend_variance": 0.03,
        "season_variance": 0.06,
        "effect_variance": np.array([0.4, 0.2, 0.1]),
        "noise_variance": np.array([0.3, 0.2, 0.5])[: len(model._network.noise_labels)],
        "autocorrelation": 0.6,
    }


def dense(table, values, use):
    """One site's residuals, the design of its effects, and its noise's covariance, from the documented equations."""
    month = np.rint((table["date"] - np.datetime64("2015-01-05")).dt.days.to_numpy() / 30.4375)
    trend = sum(values["trend"][j - 1, use] * 2**0.5 * np.cos(np.pi * j * (month + 0.5) / 30) / j for j in (1, 2, 3))
    angle = 2 * np.pi * grid_origin() + 2 * np.pi * month / 12
    cosines, sines = values["season"][:, use].reshape(2, 3)
    season = sum((cosines[h - 1] * np.cos(h * angle) + sines[h - 1] * np.sin(h * angle)) / h for h in (1, 2, 3))
    noise = np.resize(values["noise_variance"], 3)[use] * values["autocorrelation"] ** np.abs(month - month[:, None])
    residual = np.log(table["nitrate"].to_numpy()) - values["baseline"][use] - trend - season
    return residual, np.column_stack([np.ones(len(month)), trend, season]), noise


@cache
def grid_origin():
    origin = mixture()._network.grid.origin
    assert origin == pytest.approx(15 + 4 / 365.25, abs=1 / 365)
    return origin


def dense_log_likelihood(table, values, use):
    residual, x, noise = dense(table, values, use)
    return stats.multivariate_normal.logpdf(residual, cov=noise + x * values["effect_variance"] @ x.T)


@pytest.mark.parametrize("noise", ["shared", "separate"])
def test_the_likelihood_is_a_mixture_of_dense_normals(noise, engine):
    model, shares = mixture(noise=noise), sites().set_index("site")[USES]
    values = values_for(model)
    expected = sum(
        logsumexp([dense_log_likelihood(rows, values, use) for use in range(3)], b=shares.loc[site].to_numpy())
        for site, rows in samples().groupby("site")
    )
    found = log_density(model, values, engine) - log_density(model, values, engine, prior_only=1)
    jacobians = 27 * np.log(model.stan_data["unit"]) - 9 * np.log(0.03) / 2 - 18 * np.log(0.06) / 2
    assert found - jacobians == pytest.approx(expected, rel=1e-9)


def test_the_prior():
    model = mixture(priors={"baseline(urban)": (2, 0.5), "noise_variance": "lognormal(-1, 2)"})
    priors = {name: prior.arguments for name, prior in model.priors.items()}

    def expected(v):
        terms = [stats.norm.logpdf(b, *priors[f"baseline({use})"]) for use, b in zip(USES, v["baseline"], strict=True)]
        for curve in ("trend", "season"):
            (shape, scale), variance = priors[f"{curve}_variance"], v[f"{curve}_variance"]
            terms += [stats.norm.logpdf(v[curve] / variance**0.5).sum()]  # non-centred, without data
            terms += [stats.invgamma.logpdf(variance, shape, scale=scale) + np.log(variance)]
        for effect, variance in zip(("level", "trend", "season"), v["effect_variance"], strict=True):
            terms += [stats.expon.logpdf(variance, scale=1 / priors[f"var(site_{effect})"][0]) + np.log(variance)]
        terms += [stats.norm.logpdf(np.log(v["noise_variance"][0]), -1, 2)]
        return sum(terms) + stats.beta.logpdf(v["autocorrelation"], 3, 3)  # beta(2, 2), times the Jacobian

    first = values_for(model)
    second = {name: 0.6 * value for name, value in first.items()}
    found = log_density(model, first, prior_only=1) - log_density(model, second, prior_only=1)
    assert found == pytest.approx(expected(first) - expected(second))


def outputs_at(model, values, count=1):
    return model._outputs({name: np.repeat(np.asarray(value)[None], count, axis=0) for name, value in values.items()})


def test_the_outputs_imply_the_likelihood_and_stans_own_has_no_jacobian():
    model, shares = mixture(noise="separate"), sites().set_index("site")[USES]
    outputs = outputs_at(model, values := values_for(model))
    expected = sum(
        logsumexp([dense_log_likelihood(rows, values, use) for use in range(3)], b=shares.loc[site].to_numpy())
        for site, rows in samples().groupby("site")
    )
    assert model._implied_log_likelihood(outputs) == pytest.approx([expected], rel=1e-9)
    assert model._stan_log_likelihood(outputs.parameters) == pytest.approx([expected], rel=1e-9)


@pytest.mark.stochastic
def test_site_effects_follow_their_conditional_distribution():
    model = mixture(noise="separate")
    values, series = values_for(model), model._network.series
    classes = model._inputs.classes_at(outputs_at(model, values, 8000), series.monitored)
    effects = classes.draw_effects(series, np.full((8000, 8), 2), np.random.default_rng(0))
    residual, x, noise = dense(samples().query("site == 'e'"), values, 2)
    covariance = np.linalg.inv(x.T @ np.linalg.solve(noise, x) + np.diag(1 / values["effect_variance"]))
    errors = effects[:, model._network.catchments.names.get_loc("e")] - covariance @ x.T @ np.linalg.solve(
        noise, residual
    )
    white = np.linalg.solve(np.linalg.cholesky(covariance), errors.T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=0.06)
    np.testing.assert_allclose(np.cov(white), np.eye(3), atol=0.08)


def test_the_pointwise_likelihood_conditions_on_the_rest_of_the_series():
    table = samples().sample(frac=1, random_state=0)
    with quiet():
        fit = mixture(table, spatial=False).fit("laplace", draws=5, seed=1, engine="embedded", progress=False)
    draw = fit.idata["posterior"].to_dataset().isel(chain=0, draw=3).sel(site="d")
    here = (table["site"] == "d").to_numpy()
    residual, x, noise = dense(table[here], {name: v.to_numpy() for name, v in draw.items()}, int(draw["land_use"]))
    precision = np.linalg.inv(noise)
    errors = precision @ (residual - x @ draw["site_effect"].to_numpy()) / np.diag(precision)
    expected = stats.norm.logpdf(errors, 0, np.diag(precision) ** -0.5)
    np.testing.assert_allclose(fit._log_likelihood(np.array([3]))[0, here], expected)


def test_stans_input_does_not_grow_with_the_number_of_samples():
    monthly, weekly = (mixture(samples(count, days, kept=1)).stan_data for count, days in ((30, 30.4375), (130, 7)))
    assert {name: np.shape(value) for name, value in weekly.items()} == {n: np.shape(v) for n, v in monthly.items()}
    assert set(weekly["count"]) == {130}
