"""Stan's density, and every result, against a dense normal model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import pystaneco as pse
from tests.spatial_linear.survey import CORRELATIONS, TRUTH, dense_covariance, design, survey
from tests.support import assert_recovers, log_density, quiet, stan_function

TABLE = survey()
X, Y = design(TABLE), np.log(TABLE["lead"].to_numpy())


def build(table=TABLE, formula="log(lead) ~ depth + soil", **options):
    return pse.SpatialLinear(formula, table, **{"coords": ("x", "y"), "random": "plot", "partition": "year"} | options)


def at_truth(table=TABLE, method="reml", engine="embedded", **options):
    return build(table, fixed=TRUTH, **options).fit(method, engine=engine)


def gls(sigma, x=X, y=Y):
    inverse = np.linalg.inv(sigma)
    covariance = np.linalg.inv(x.T @ inverse @ x)
    return covariance @ x.T @ inverse @ y, covariance


def krige(table, new, values=TRUTH):
    """Universal kriging from the bordered system: the mean, and the errors' covariance."""
    n, x = len(table), design(table)
    joint = dense_covariance(pd.concat([table, new]), values)
    system = np.block([[joint[:n, :n], x], [x.T, np.zeros((3, 3))]])
    weights = np.linalg.solve(system, np.vstack([joint[:n, n:], design(new).T]))[:n]
    contrast = np.vstack([-weights, np.eye(len(new))])
    return weights.T @ np.log(table["lead"]), contrast.T @ joint @ contrast


@pytest.mark.parametrize("code, kind", list(enumerate(list(CORRELATIONS)[:5], start=1)))
def test_stan_correlations(code, kind):
    d = np.array([[0, 0.3], [1.9, 7]])
    np.testing.assert_allclose(
        stan_function("spatial_correlation", "covariance")(d=d, range=2.0, kind=code), CORRELATIONS[kind](d / 2)
    )


def test_stan_distances_and_groups():
    x, y = np.array([0.0, 3, 3]), np.array([0.0, 4, 0])
    np.testing.assert_allclose(stan_function("distances", "covariance")(x=x, y=y)[0], [0, 5, 3], atol=1e-50)
    along_y = stan_function("anisotropic_distances", "covariance")(x=x, y=y, rotation=np.pi / 2, ratio=0.5)
    np.testing.assert_allclose(along_y[2, :2], [6, 4])
    same = stan_function("same_group", "covariance")(label=np.array([1.0, 2, 1]))
    np.testing.assert_array_equal(same, [[1, 0, 1], [0, 1, 0], [1, 0, 1]])


@pytest.mark.parametrize("kind", CORRELATIONS)
@pytest.mark.parametrize("method", ["reml", "ml"])
def test_the_likelihood_is_the_dense_normal(kind, method, engine):
    values = TRUTH | {"rotation": 0.6, "ratio": 0.4} if kind else {"var(plot)": 0.2, "nugget": 0.1}
    fit = build(covariance=kind, anisotropy=bool(kind), fixed=values | {"nugget": 0.1}).fit(method, engine=engine)
    sigma = dense_covariance(TABLE, values, kind)
    beta, covariance = gls(sigma)
    expected = stats.multivariate_normal(X @ beta, sigma).logpdf(Y)
    assert fit._central.only.precision.log_density(fit._central.only.residual) == pytest.approx(expected)
    if method == "reml":
        expected += 0.5 * np.linalg.slogdet(2 * np.pi * covariance)[1]
    assert fit.criteria()["minus2loglik"] == pytest.approx(-2 * expected, rel=1e-9)
    np.testing.assert_allclose(fit.summary()[["estimate", "sd"]][:3].T, [beta, np.sqrt(np.diag(covariance))])


def test_the_posterior_is_the_dense_normal_times_the_priors(engine):
    priors = {"Intercept": (1, 2), "depth": (0.5, 0.3), "soil[T.sand]": (-1, 0.7)}
    priors |= {"partial_sill": "inv_gamma(3, 2)", "range": "gamma(2, 0.5)"}
    model = build(priors=priors | {"nugget": "half_normal(0.4)", "var(plot)": "lognormal(-1, 0.8)"})
    knee = model.stan_data["knee"]
    soft = np.log(np.expm1(np.array([0.1, 0.2]) / knee))
    point = {
        "log_partial_sill": [np.log(0.6)],
        "log_range": [np.log(2)],
        "soft_nugget": soft[:1],
        "soft_variance": soft[1:],
    }
    centred = X - [0, *X.mean(axis=0)[1:]]
    marginal = dense_covariance(TABLE) + centred @ np.diag([2, 0.3, 0.7]) ** 2 @ centred.T
    expected = (
        stats.multivariate_normal(centred @ [1, 0.5, -1], marginal).logpdf(Y)
        + stats.invgamma(3, scale=2).logpdf(0.6)
        + stats.gamma(2, scale=2).logpdf(2)
        + stats.halfnorm(scale=0.4).logpdf(0.1)
        + stats.lognorm(0.8, scale=np.exp(-1)).logpdf(0.2)
        + np.log([0.6, 2, *(knee * expit(soft))]).sum()
    )
    assert log_density(model, point, engine) == pytest.approx(expected, rel=1e-10)


def test_all_neighbours_is_exact_and_a_few_are_close():
    table = survey(150, seed=1)
    with pytest.warns(pse.InputWarning, match="groups of 'plot' reach beyond"):
        build(table, neighbours=3)
    table["plot"] = (table["x"] // 1.5) * 10 + table["y"] // 1.5
    exact, every, few = (at_truth(table, neighbours=count) for count in (None, 500, 10))
    assert max(len(block.given) for block in few.model._survey.layout.blocks) < 50
    assert every.criteria()["minus2loglik"] == pytest.approx(exact.criteria()["minus2loglik"], rel=1e-10)
    assert 1e-6 < abs(few.criteria()["minus2loglik"] - exact.criteria()["minus2loglik"]) < 2
    new = survey(seed=2)[:6].drop(columns="plot")
    pd.testing.assert_frame_equal(every.predict(new), exact.predict(new))
    pd.testing.assert_frame_equal(every.predict_mean(new), exact.predict_mean(new))
    pd.testing.assert_frame_equal(few.predict(new), exact.predict(new), atol=0.15)
    ml = at_truth(table, "ml", neighbours=10)
    assert -2 * ml._central.only.precision.log_density(ml._central.only.residual) == pytest.approx(
        ml.criteria()["minus2loglik"]
    )


def test_kriging_of_points_blocks_and_differences():
    fit, new = at_truth(), pd.concat([survey(seed=5)[:8], TABLE[:2]]).assign(plot=[0, 1, 99, 99, 98, 2, 3, 4, 5, 6])
    mean, covariance = krige(TABLE, new)
    np.testing.assert_allclose(fit.predict(new)[["estimate", "sd"]].T, [mean, np.sqrt(np.diag(covariance))])
    np.testing.assert_allclose(fit.predict(new, "mean")["sd"] ** 2, np.diag(covariance) - 0.1)
    area = np.arange(1.0, 11)
    for result, shares in [
        (fit.predict_mean(new), np.full(10, 0.1)),
        (fit.predict_mean(new.assign(area=area), weights="area", total=True, back_transform=False), area),
        (fit.predict_mean(new[:3], minus=new[3:]), np.repeat([1 / 3, -1 / 7], [3, 7])),
    ]:
        sd = np.sqrt(shares @ covariance @ shares)
        np.testing.assert_allclose(result.iloc[0], [shares @ mean, sd, *stats.norm(shares @ mean, sd).interval(0.95)])


def test_leave_one_out_is_kriging_without_each_row():
    table = at_truth().leave_one_out()
    for row in (0, 17, 45):
        mean, covariance = krige(TABLE.drop(index=row), TABLE.loc[[row]])
        np.testing.assert_allclose(table.loc[row, ["estimate", "sd"]], [mean[0], np.sqrt(covariance[0, 0])])


def test_weights_tests_and_influence():
    fit, sigma = at_truth(), dense_covariance(TABLE)
    beta, covariance = gls(sigma)
    np.testing.assert_allclose(fit.gls_weights().T, covariance @ X.T @ np.linalg.inv(sigma), atol=1e-12)
    assert fit.anova().loc["depth", "p_value"] == pytest.approx(fit.summary().loc["depth", "p_value"])
    assert fit.anova().loc["soil", "chi2"] == pytest.approx(beta[2] ** 2 / covariance[2, 2])
    sizes, axes = np.linalg.eigh(sigma)
    root = axes / np.sqrt(sizes) @ axes.T
    x, y = root @ X, root @ Y
    np.testing.assert_allclose(fit.influence()["leverage"], np.diag(x @ np.linalg.pinv(x)))
    shift = x @ (beta - np.linalg.lstsq(x[1:], y[1:])[0])
    assert fit.influence().loc[0, "cooks_distance"] == pytest.approx(shift @ shift / 3)


def test_the_variogram_counts_pairs_by_hand():
    fit = at_truth()
    residual, sigma = Y - X @ gls(dense_covariance(TABLE))[0], dense_covariance(TABLE)
    i, j = np.triu_indices(len(TABLE), 1)
    apart = np.hypot(*(TABLE[["x", "y"]].to_numpy()[i] - TABLE[["x", "y"]].to_numpy()[j]).T)
    used = (apart > 2) & (apart <= 4) & (TABLE["year"].to_numpy()[i] == TABLE["year"].to_numpy()[j])
    expected = [apart[used].mean(), np.mean((residual[i] - residual[j])[used] ** 2) / 2, used.sum()]
    np.testing.assert_allclose(fit.variogram(2, 4).iloc[1], [*expected, np.mean(0.9 - sigma[i, j][used])])


@pytest.mark.stochastic
@pytest.mark.parametrize("neighbours", [None, 100])
def test_simulations_and_replicates_have_the_right_moments(neighbours):
    fit, sigma = at_truth(neighbours=neighbours), dense_covariance(TABLE)
    order = np.argsort(fit.model._survey.rows)
    draws = fit._central.only.precision.draw(np.random.default_rng(0), 20000)[order]
    np.testing.assert_allclose(np.cov(draws), sigma, atol=0.04)
    mean, covariance = krige(TABLE, TABLE)
    replicates = fit.replicate(20000, seed=0)[..., 0]
    np.testing.assert_allclose(replicates.mean(axis=0), mean, atol=0.015)
    np.testing.assert_allclose(np.cov(replicates.T), covariance, atol=0.01)


@pytest.mark.stochastic
@pytest.mark.parametrize("method", ["reml", "nuts"])
def test_known_values_are_recovered(method, engine):
    with quiet():
        fit = build(survey(160, seed=3)).fit(method, seed=1, chains=2, draws=150, engine=engine, progress=False)
    assert_recovers(fit.summary(), TRUTH | {"Intercept": 2, "depth": -0.3, "soil[T.sand]": 0.5})
    assert fit.summary().loc["depth", "sd"] < 0.03


def test_with_no_spatial_term_it_is_least_squares():
    import statsmodels.api as sm

    fit, ols = pse.SpatialLinear("log(lead) ~ depth + soil", TABLE, covariance=None).fit("reml"), sm.OLS(Y, X).fit()
    np.testing.assert_allclose(fit.summary()["estimate"], [*ols.params, ols.scale], rtol=1e-5)
    np.testing.assert_allclose(fit.summary()["sd"], [*ols.bse, ols.scale * np.sqrt(2 / ols.df_resid)], rtol=1e-4)
    assert fit.criteria()["r2"] == pytest.approx(ols.rsquared)
    np.testing.assert_allclose(fit.influence()["cooks_distance"], ols.get_influence().cooks_distance[0], rtol=1e-4)


@pytest.mark.stochastic
def test_the_prior_only_switch_samples_the_prior(engine):
    model = build(priors={"range": "lognormal(1, 0.5)", "nugget": "gamma(4, 8)", "depth": "normal(2, 0.1)"})
    with quiet():
        summary = model.fit(seed=1, prior_only=True, engine=engine, progress=False).summary()
    simulated = pd.DataFrame([model._draw_prior(np.random.default_rng(seed)) for seed in range(1500)])
    for label, mean in {"range": np.exp(1.125), "nugget": 0.5, "depth": 2}.items():
        assert summary.loc[label, "estimate"] == pytest.approx(mean, rel=0.06)
        assert simulated[label].mean() == pytest.approx(mean, rel=0.06)
