"""Latent factors against grids over them, and the recovery of simulated correlations."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pystaneco as pse
from pystaneco.families.counts.distribution import MixedPoisson
from pystaneco.families.counts.noise import Noise
from tests.joint_counts.survey import assert_simulates_the_prior, catches, row_likelihoods, stan_likelihood
from tests.support import Inline, assert_recovers, dataset, edit, quiet, stan_function

ANGLES = np.linspace(0, 0.9 * np.pi, 8)
LOADINGS = 0.8 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
SPECIES, SHAPE = list("abcdefgh"), 5


def community(rows, seed=0):
    """Simulated negative binomial counts of eight species, and the two factors behind them."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=rows), rng.normal(size=(rows, 2))
    counts = rng.poisson(np.exp(1.2 + 0.4 * x[:, None] + z @ LOADINGS.T) * rng.gamma(SHAPE, 1 / SHAPE, (rows, 8)))
    return pd.DataFrame(counts, columns=SPECIES).assign(x=x, z1=z[:, 0], z2=z[:, 1])


def build(table, **options):
    options = {"zero": None, "dependence": "factors", "family": "negative_binomial"} | options
    return pse.JointCounts(" + ".join(SPECIES) + " ~ x", table, **options)


@cache
def fitted():
    with quiet():
        return build(community(250)).fit(draws=150, chains=2, seed=1, cores=1, progress=False)


def masses(counts, rate, chance, shape):
    own = stats.poisson.pmf(counts, rate) if shape is None else stats.nbinom.pmf(counts, shape, shape / (shape + rate))
    return np.where(np.isnan(counts), 1, chance * (counts == 0) + (1 - chance) * own)


def on_a_grid(counts, log_rate, loading, chance, shape):
    """One row's rates and masses (point, response) on a plain grid of two factors, and each point's joint mass."""
    z = np.stack(np.meshgrid(*[np.linspace(-7, 7, 141)] * 2), axis=-1).reshape(-1, 2)
    rate = np.exp(log_rate + z @ loading.T)
    each = masses(counts, rate, chance, shape)
    return rate, each, special.softmax(-np.sum(z**2, axis=1) / 2) * each.prod(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"zero": "~ 1"}, {"family": "poisson"}, {"family": "poisson", "zero": "~ 1"}])
def test_the_likelihood_given_the_factors_and_without_them(options):
    table = community(8).astype(float)
    table.loc[1, ["a", "c"]] = np.nan
    model = build(table, **options)
    total, values = stan_likelihood(model, **{name: model.stan_data[name] for name in model._stan.for_the_prior()})
    drawn, counts = {name: each[0] for name, each in values.items()}, table[SPECIES].to_numpy()
    log_rate = np.column_stack([np.ones(8), table["x"]]) @ drawn["count_coefficient"].T
    chance = special.expit(drawn["zero_coefficient"][:, 0]) if "zero" in options else 0
    loading, shape, z = (
        drawn["factor_loading"],
        drawn.get("shape"),
        drawn["factor_score"][np.argsort(model._input.order)],
    )
    assert total == pytest.approx(np.log(masses(counts, np.exp(log_rate + z @ loading.T), chance, shape)).sum())
    expected = [on_a_grid(*row, loading, chance, shape)[2].sum() for row in zip(counts, log_rate, strict=True)]
    np.testing.assert_allclose(row_likelihoods(model, values), np.log(expected), atol=0.02)


@pytest.mark.stochastic
@pytest.mark.parametrize("shape", [None, np.full(8, 2.0)])
def test_what_the_counts_say_of_their_row(shape):
    counts, log_rate, chance = np.array([0, 3, np.nan, 12, 0, 1, np.nan, 0]), np.linspace(0, 1, 8), 0.3
    rate, each, joint = on_a_grid(counts, log_rate, LOADINGS, chance, shape)
    share, tiled = joint / joint.sum(), np.tile(log_rate, (2000, 1, 1))
    shapes = None if shape is None else np.tile(shape, (2000, 1, 1))
    prior = MixedPoisson(False, tiled, 0 * tiled + chance, None, np.tile(LOADINGS, (2000, 1, 1)), shapes)
    given = Noise(prior.take(slice(1)), counts[None], fineness=4).conditioned()
    mean, square = (1 - chance) * share @ rate, (1 - chance) * share @ rate**2 * (1 if shape is None else 1 + 1 / shape)
    np.testing.assert_allclose(given.mean()[0, 0], mean, rtol=0.01)
    np.testing.assert_allclose(given.variance()[0, 0], mean + square - mean**2, rtol=0.03)
    drawn, chances = Noise(prior, counts[None]).structural(np.random.default_rng(0))
    expected = share @ (chance / np.maximum(each, 1e-300)) * ~(counts > 0)
    np.testing.assert_allclose(chances[0, 0], expected, atol=0.01)
    np.testing.assert_allclose(drawn[:, 0].mean(axis=0), expected, atol=0.05)


@pytest.mark.parametrize("factors", [1, 3])
def test_the_change_of_variables(factors):
    rng = np.random.default_rng(0)
    raw, loading, information = rng.normal(size=(4, factors)), rng.normal(size=(5, factors)), rng.gamma(1, 3, (4, 5))
    pull = rng.normal(size=(4, 5))
    found = stan_function("whitened_factors", "latent_factors")(
        raw=raw, loading=loading, information=information, pull=pull
    )
    for row, result in enumerate(np.asarray(found)):
        precision = np.eye(factors) + loading.T * information[row] @ loading
        root = np.linalg.cholesky(precision)
        expected = np.linalg.solve(precision, pull[row] @ loading) + np.linalg.solve(root.T, raw[row])
        np.testing.assert_allclose(result, [*expected, -np.log(np.linalg.det(root))])


def test_the_orientation_weighs_all_loadings_alike():
    density, rng = stan_function("orientation_log_density", "latent_factors"), np.random.default_rng(0)
    turns = [np.array([[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]]) for t in np.arange(48) * np.pi / 48]
    logs = [
        [density(loading=loading @ turn, reference=LOADINGS[:, :1], hold=np.array([5.0])) for turn in turns]
        for loading in (LOADINGS, rng.normal(size=(8, 2)), rng.normal(size=(8, 2)) * [30, 0.1])
    ]
    np.testing.assert_allclose(special.logsumexp(logs, axis=1), special.logsumexp(logs[0]), atol=1e-6)
    assert np.ptp(logs[0]) == pytest.approx(5, abs=0.05)


@pytest.mark.stochastic
def test_simulate_draws_from_the_prior_that_stan_has():
    with quiet():
        assert_simulates_the_prior(pse.JointCounts("a + b + c ~ 1", catches(12), None, dependence="factors"), 1000)


@pytest.mark.slow
@pytest.mark.stochastic
def test_simulated_correlations_are_recovered():
    fit, covariance = fitted(), LOADINGS @ LOADINGS.T + np.log1p(1 / SHAPE) * np.eye(8)
    table, apart = fit.residual_correlation(), ~np.eye(8, dtype=bool)
    errors = (table["estimate"] - covariance / covariance[0, 0]).to_numpy()
    assert list(table.index) == list(table["estimate"].columns) == SPECIES and np.allclose(np.diag(errors), 0)
    assert np.all(np.abs(errors[apart]) < 4 * table["sd"].to_numpy()[apart]) and errors[apart].std() < 0.1
    assert_recovers(fit.summary(), {"variance(a)": 0.64, "variance(h)": 0.64, "count(d):x": 0.4}, sds=4)


@pytest.mark.stochastic
def test_the_ordination_is_the_simulated_one_turned():
    fit = fitted()
    scores, loadings = fit.ordination()["estimate"].to_numpy(), fit.loadings()["estimate"].to_numpy()
    truth = fit.model.data[["z1", "z2"]].to_numpy() @ LOADINGS.T
    assert np.corrcoef((scores @ loadings.T).ravel(), truth.ravel())[0, 1] > 0.85
    assert abs(loadings[:, 0] @ loadings[:, 1]) < 1e-8 and fit.loadings()["sd"].max(axis=None) < 0.15


@pytest.mark.slow
@pytest.mark.stochastic
def test_the_others_counts_improve_a_prediction():
    fit, new = fitted(), community(150, seed=1)
    given = fit.predict_given(SPECIES[1:], new.drop(columns="a"))
    errors = [
        np.mean((np.log1p(each) - np.log1p(new["a"])) ** 2)
        for each in (given["estimate"], fit.predict(new)["estimate"]["a"])
    ]
    assert errors[0] < 0.8 * errors[1] and new["a"].between(given["lower"], given["upper"]).mean() > 0.9
    unknown = fit.predict_given("b", new.head(3).assign(b=np.nan))
    np.testing.assert_allclose(unknown["estimate"], fit.predict(new.head(3))["estimate"].drop(columns="b"), rtol=0.03)
    with pytest.raises(pse.InputError, match="leave some to predict"):
        fit.predict_given(SPECIES)


def test_the_conditional_loss_is_that_of_a_grid_over_the_noise():
    table = catches(10)
    with quiet():
        moderate = dict.fromkeys(["variance(a)", "variance(b)"], "gamma(20, 30)")  # ten rows alone allow any
        model = pse.JointCounts("a + b ~ 1", table, priors=moderate)
        fit = model.fit("laplace", draws=3, seed=1, progress=False)
    means, squares = np.zeros((2, 10, 2))
    for draw in range(3):
        sds = np.sqrt(fit._draws("variance")[draw])
        root = np.linalg.cholesky(fit._draws("correlation")[draw] * np.outer(sds, sds))
        log_rate, chance = fit._draws("count_coefficient")[draw, :, 0], special.expit(fit._draws("zero_coefficient"))
        for row, counts in enumerate(table[["a", "b"]].to_numpy(float)):
            rate, _, joint = on_a_grid(counts, log_rate, root, chance[draw, :, 0], None)
            means[row] += (1 - chance[draw, :, 0]) * (joint @ rate) / joint.sum() / 3
            squares[row] += (1 - chance[draw, :, 0]) * (joint @ (rate + rate**2)) / joint.sum() / 3
    loss = fit.loss(conditional=True)
    np.testing.assert_allclose(loss["G"], np.sum((means - table[["a", "b"]]) ** 2, axis=0), rtol=0.1)
    np.testing.assert_allclose(loss["P"], np.sum(squares - means**2, axis=0), rtol=0.1)


@pytest.mark.slow
def test_an_edit_of_the_rate_is_followed_and_one_of_the_mass_is_named(tmp_path):
    table = community(20)
    for change, followed in (
        (("X * beta[p];", "X * beta[p] + 0.3;"), True),
        (("(y, log_lambda);", "(y, 2 * log_lambda);"), False),
    ):
        path = edit(build(table).export_stan(tmp_path / str(followed)), change)
        assert (build(table, family="poisson", stan_file=path)._unfollowed() is None) == followed


@pytest.mark.slow
@pytest.mark.stochastic
def test_factors_beat_independent_fishes_on_held_out_barents_tows():
    tows, scores = dataset("barents").tows, []
    for dependence in ("factors", None):
        formula = " + ".join(tows.columns[:30]) + " ~ Depth + Temperature"
        model = pse.JointCounts(formula, tows, exposure="Offset", dependence=dependence)
        options = {"method": "laplace", "draws": 100, "seed": 1, "progress": False, "executor": Inline()}
        with quiet():
            result = pse.cross_validate(model, np.where(np.arange(89) % 4, np.nan, 1), **options)
        scores.append(result.summary()["log_score"].iloc[0])
    assert scores[0] > scores[1]


@pytest.mark.filterwarnings("error::pystaneco.FitWarning")
def test_a_slow_lognormal_fit_first_points_to_factors():
    with pytest.raises(pse.FitWarning, match='dependence="factors"'):
        pse.JointCounts("a + b + c + d ~ 1", community(20)).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": 9}, "too many for 8 responses"),
        ({"factors": 0}, "factors"),
        ({"factors": 2, "dependence": None}, 'needs dependence="factors"'),
        ({"priors": {"loading": (1, 1)}}, "the mean 0"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(pse.InputError, match=message):
        build(community(20), **options)
