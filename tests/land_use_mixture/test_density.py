"""Stan's functions and density, and the algebra on their outputs, against dense normal distributions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import block_diag
from scipy.special import logsumexp

from pystaneco.models.land_use_mixture.conditioning import Conditioned, conditional_effects
from tests.land_use_mixture.rivers import FIRST_FORM, USES, fitted, mixture, reported, samples, sites, with_flow
from tests.support import log_density, stan_function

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


def test_autoregression_solve():
    steps, x = np.array([0, 1, 4, 1000, 1002]), RNG.normal(size=5)
    found = call("autoregression_solve", x=x, kept=np.array([0, 0.7, 0.7**3, 0, 0.7**2]))
    np.testing.assert_allclose(found, np.linalg.solve(0.7 ** np.abs(steps - steps[:, None]), x))


def test_without_departures():
    columns, sd = RNG.normal(size=(9, 5)), np.array([0.5, 0, 2])
    covariance = np.eye(9) + columns[:, 1:4] * sd**2 @ columns[:, 1:4].T
    expected = columns.T @ np.linalg.solve(covariance, columns)
    expected[-1, -1] += np.linalg.slogdet(covariance)[1]
    np.testing.assert_allclose(
        call("without_departures", gram=columns.T @ columns, scale=np.outer(sd, [1] * 5)), expected
    )


FORMS = {
    "first": FIRST_FORM,
    "default": {},
    "everything": {"formula": "log(nitrate) ~ log(flow)", "censored": True, "noise": "separate", "season": "changing"},
    "independent": {"autocorrelation": False, "influence": "equal"},
}
TABLE = with_flow(samples())
LOW, HIGH = 0.7, 11
MONTH = np.rint((TABLE["date"] - np.datetime64("2015-01-05")).dt.days / 30.4375).astype(int)


class Dense:
    """A form of the model at some values, as dense normal distributions from the documented equations."""

    def __init__(self, name):
        rng, self.options = np.random.default_rng(1), FORMS[name]
        self.model = mixture(reported(TABLE, LOW, HIGH) if name == "everything" else TABLE, **self.options)
        self.order, data = list(self.model._network.catchments.names), self.model.stan_data
        self.rows = TABLE.iloc[np.argsort(TABLE["site"].map(self.order.index), kind="stable")]
        self.side = ((self.rows["nitrate"] < LOW).astype(int) - (self.rows["nitrate"] > HIGH)) * (name == "everything")
        self.values = {
            "baseline": np.array([0.3, 1.0, 1.6]),
            "beta": np.array([-0.2])[: data["Q"]],
            "trend": rng.normal(0, 0.2, (3, 3)),
            "season": rng.normal(0, 0.2, (data["H"], 3)),
            "trend_variance": 0.03,
            "season_variance": 0.06,
            "effect_variance": np.array([0.4, 0.2, 0.1]),
            "common_variance": np.array([0.1, 0.3])[: data["D"]],
            "common_trend": rng.normal(0, 0.2, 3 * (data["D"] > 0)),
            "common_season": rng.normal(0, 0.2, data["H"] * (data["D"] > 0)),
            "departure_variance": np.array([0.02, 0.05, 0.07])[: data["D"]],
            "noise_variance": np.array([0.3, 0.2, 0.5])[: data["V"]],
            "noise_spread": np.array([0.3])[: data["M"]],
            "site_noise": rng.normal(0, 0.5, data["M"]),
            "autocorrelation": 0.6,
            "date_correlation": np.array([0.35])[: data["dated"]],
            "date_effect": rng.normal(size=30 * data["dated"]),
            "excess": rng.uniform(0.1, 0.5, data["L"]),
        }
        self.values = {name: value for name, value in self.values.items() if np.size(value)}
        self.rho = 0.6 * self.options.get("autocorrelation", True)
        assert self.model._network.grid.origin == pytest.approx(15 + 4 / 365.25, abs=1 / 365)

    def site(self, site, use, values=None):
        """Its residuals; the design of its effects and departures, and their variances; and its noise's covariance."""
        v, here = values or self.values, (self.rows["site"] == site).to_numpy()
        month, orders = MONTH[self.rows.index[here]].to_numpy(), np.arange(1, 4)
        slow = 2**0.5 * np.cos(np.pi * np.outer(month + 0.5, orders) / 30) / orders
        angle = 2 * np.pi * np.outer(self.model._network.grid.origin + month / 12, orders)
        waves = np.hstack([np.cos(angle) / orders, np.sin(angle) / orders])
        if "season" in self.options:
            waves = np.hstack([waves, waves * slow[:, :1] / 3, waves * slow[:, 1:2] / 3])
        flow = np.log(self.rows["flow"]) - np.log(self.rows["flow"]).groupby(self.rows["site"]).transform("mean")
        x = flow.to_numpy()[here, None][:, : len(v.get("beta", []))]
        y = np.log(self.rows["nitrate"].to_numpy())
        y[self.side != 0] = (np.log(np.where(self.side > 0, LOW, HIGH)))[self.side != 0]
        y[self.side != 0] -= self.side[self.side != 0].to_numpy() * v.get("excess", 0)

        share, own = v.get("date_correlation", [0])[0], v.get("site_noise", np.zeros(8))[self.order.index(site)]
        noise = np.resize(v["noise_variance"], 3)[use] * np.exp(own)
        trend, season = (
            slow @ (v["trend"][:, use] + v.get("common_trend", 0)),
            waves @ (v["season"][:, use] + v.get("common_season", 0)),
        )
        mean = v["baseline"][use] + trend + season + x @ v.get("beta", []) / flow.std(ddof=0)
        mean += np.sqrt(share * noise) * v.get("date_effect", np.zeros(30))[month]
        departures = np.repeat(np.resize(v.get("departure_variance", 0), 3), [3, waves.shape[1], x.shape[1]])
        design = np.column_stack([np.ones(len(month)), trend, season, slow, waves, x])
        covariance = (1 - share) * noise * self.rho ** np.abs(month - month[:, None])
        return y[here] - mean, design, np.append(v["effect_variance"], departures), covariance

    def log_likelihood(self):
        total, shares = np.log(self.values.get("excess", 1)).sum(), sites().set_index("site")[USES]
        shares = (shares > 0).div((shares > 0).sum(axis=1), axis=0) if "influence" in self.options else shares
        for site in self.order:
            each = (self.site(site, use) for use in range(3))
            each = [stats.multivariate_normal.logpdf(r, cov=noise + x * prior @ x.T) for r, x, prior, noise in each]
            total += logsumexp(each, b=shares.loc[site].to_numpy())
        if "date_effect" in self.values:
            total += stats.multivariate_normal.logpdf(self.values["date_effect"], cov=self.of_dates())
        return total

    def of_dates(self):
        return self.rho ** np.abs(np.arange(30) - np.arange(30)[:, None])

    def outputs(self, count=1):
        return self.model._outputs({name: np.repeat([value], count, axis=0) for name, value in self.values.items()})

    def conditioned(self, count):
        network = self.model._network
        classes = self.model._inputs.classes_at(self.outputs(), network.series.monitored)[np.zeros(count, int)]
        return Conditioned(network.series, classes, network.separate_noise)


@pytest.mark.parametrize("form", FORMS)
def test_the_likelihood_is_a_mixture_of_dense_normals(form):
    dense = Dense(form)
    expected, outputs = dense.log_likelihood(), dense.outputs()
    assert dense.model._stan_log_likelihood(outputs.parameters) == pytest.approx([expected], rel=1e-9)
    constant = np.log(2 * np.pi) / 2 * (form != "first")
    assert dense.model._implied_log_likelihood(outputs) == pytest.approx([expected + constant], rel=1e-9)


def test_the_prior():
    given = {"baseline(urban)": (2, 0.5), "noise_variance": "lognormal(-1, 2)", "log(flow)": (0.1, 0.3)}
    model = mixture(TABLE, "log(nitrate) ~ log(flow)", priors=given)
    priors = {name: prior.arguments for name, prior in model.priors.items()}

    def expected(v):
        terms = [stats.norm.logpdf(b, *priors[f"baseline({use})"]) for use, b in zip(USES, v["baseline"], strict=True)]
        scales = [v["trend_variance"], v["season_variance"], *v["common_variance"], *v["noise_spread"]]
        labels = ["trend_variance", "season_variance", "var(common_trend)", "var(common_season)", "noise_spread"]
        blocks = ["trend", "season", "common_trend", "common_season", "site_noise"]
        for effects, name, variance in zip(blocks, labels, scales, strict=True):
            terms += [stats.norm.logpdf(v[effects] / variance**0.5).sum()]  # non-centred, without data
            if model.priors[name].family == "lognormal":
                terms += [stats.norm.logpdf(np.log(variance), *priors[name])]
            else:
                terms += [stats.invgamma.logpdf(variance, priors[name][0], scale=priors[name][1]) + np.log(variance)]
        names = ("site_level", "site_trend", "site_season", "own_trend", "own_season", "log(flow)|site")
        for name, variance in zip(names, [*v["effect_variance"], *v["departure_variance"]], strict=True):
            first, last = priors[f"var({name})"][0], priors[f"var({name})"][-1]
            family = stats.invgamma(first, scale=last) if "own" in name else stats.expon(scale=1 / first)
            family = stats.gamma(first, scale=1 / last) if name in ("site_trend", "site_season") else family
            terms += [family.logpdf(variance) + np.log(variance)]
        terms += [stats.norm.logpdf(np.log(v["noise_variance"][0]), -1, 2)]
        terms += [stats.norm.logpdf(v["beta"][0] / model._network.covariates.scale[0], 0.1, 0.3)]
        terms += [stats.beta.logpdf(v["date_correlation"][0], 3, 7)]  # beta(2, 6), times the Jacobian
        return sum(terms) + stats.beta.logpdf(v["autocorrelation"], 3, 3)

    first = Dense("default").values | {"beta": np.array([0.2]), "departure_variance": np.array([0.02, 0.05, 0.07])}
    second = {name: 0.6 * value for name, value in first.items()}
    found = log_density(model, first, prior_only=1) - log_density(model, second, prior_only=1)
    assert found == pytest.approx(expected(first) - expected(second))


def assert_normal(draws, mean, covariance):
    """Within five standard errors."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    np.testing.assert_allclose(white.mean(axis=1), 0, atol=5 / len(draws) ** 0.5)
    np.testing.assert_allclose(np.cov(white), np.eye(len(mean)), atol=5 * (2 / len(draws)) ** 0.5)


@pytest.mark.stochastic
def test_site_effects_and_departures_follow_their_conditional_distribution():
    dense, labels, rng = Dense("default"), np.full((3000, 8), 2), np.random.default_rng(0)
    given = dense.conditioned(3000)
    own = given.draw_own(given.classes, labels, given.draw_amplitudes(labels, rng), rng)[0]
    residual, x, prior, noise = dense.site("e", 2)
    covariance = np.linalg.inv(x.T @ np.linalg.solve(noise, x) + np.diag(1 / prior))
    assert_normal(own[:, dense.order.index("e")], covariance @ x.T @ np.linalg.solve(noise, residual), covariance)


@pytest.mark.stochastic
def test_date_effects_follow_their_conditional_distribution():
    dense, rng = Dense("default"), np.random.default_rng(0)
    noise = rng.normal(0, 0.5, len(TABLE))
    drawn = dense.conditioned(3000).draw_latent(np.tile(noise, (3000, 1)), np.zeros((3000, 8), int), rng)[0]
    own = block_diag(*(dense.site(site, 0)[3] for site in dense.order))
    loadings = np.eye(30)[MONTH[dense.rows.index]] * np.sqrt(0.35 / 0.65 * np.diag(own))[:, None]
    covariance = np.linalg.inv(loadings.T @ np.linalg.solve(own, loadings) + np.linalg.inv(dense.of_dates()))
    assert_normal(drawn, covariance @ loadings.T @ np.linalg.solve(own, noise), covariance)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["default", "everything"])
def test_the_pointwise_likelihood_conditions_on_the_rest_of_the_series(form):
    dense = Dense(form)
    fit = fitted(dense.model, "laplace", draws=5, chains=1, warmup=5)
    draw = {name: values[0, 3] for name, values in fit._run.draws.items()}
    here, at = (TABLE["site"] == "a").to_numpy(), dense.order.index("a")
    residual, x, _, noise = dense.site("a", draw["land_use"][at], draw | {"autocorrelation": 0})
    month, scale = MONTH[here].to_numpy(), np.append(np.ones(x.shape[1]), 1 / fit.model._network.covariates.scale)
    own = np.append(draw["site_effect"][at], draw["site_departure"][at]) * scale[-x.shape[1] :]
    precision = np.linalg.inv(noise[0, 0] * draw["autocorrelation"] ** np.abs(month - month[:, None]))
    errors, sd = precision @ (residual - x @ own) / np.diag(precision), np.diag(precision) ** -0.5
    excess = pd.Series(draw.get("excess", []), dense.side.index[dense.side != 0], float).reindex(TABLE.index[here])
    expected = np.where(excess.isna(), stats.norm.logpdf(errors, 0, sd), stats.norm.logcdf(errors + excess, 0, sd))
    assert excess.notna().any() == (form == "everything")
    np.testing.assert_allclose(fit._log_likelihood(np.array([3]))[0, here], expected)
