"""Random effects, smooths in the zero part, the shared part's own formula, and the effects that people report."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pystaneco as pse
from tests.joint_counts.survey import assert_simulates_the_prior, catches, convolved, row_likelihoods, stan_likelihood
from tests.support import FIXTURES, Inline, assert_recovers, dataset, quiet, reference

GLMMTMB = "glmmTMB 1.1.5, run on these data"


def laplace(model, draws=400):
    with quiet():
        return model.fit("laplace", draws=draws, seed=1, progress=False)


def grouped(rows=24):
    return catches(rows, "shared").assign(
        site=np.resize(["p", "q", "r"], rows), visit=np.arange(rows) // 12, reach=np.arange(rows) % 4
    )


def everything(table, **options):
    formula, zero = "a + b ~ gear + (1|site/visit)", "~ s(depth, knots=3) + (1|reach)"
    return pse.JointCounts(formula, table, zero, "effort", "shared", random="depth|site", shared="~ depth", **options)


def test_the_likelihood():
    table = grouped()
    total, values = stan_likelihood(model := everything(table))
    drawn = {name: each[0] for name, each in values.items()}
    effect = pd.DataFrame(drawn["random_effect"].T[:-3], model._input.count.groups.level_names)
    x, depth = np.column_stack([np.ones(24), table["gear"] == "trap"]), table[["depth"]].to_numpy()
    own = x @ drawn["count_coefficient"].T + depth * effect.loc["depth|site[" + table["site"] + "]"].to_numpy()
    own += effect.loc["site[" + table["site"] + "]"].to_numpy()
    own += effect.loc["site:visit[" + table["site"] + ":" + table["visit"].astype(str) + "]"].to_numpy()
    line = np.column_stack([np.ones(24), depth])
    rates = table[["effort"]].to_numpy() * np.exp(np.column_stack([own, line @ drawn["shared_coefficient"]]))
    logits = line @ drawn["zero_coefficient"].T + drawn["zero_random_effect"].T[table["reach"]]
    logits += model._input.logit.terms.smooths[0].spline.basis(depth) @ drawn["zero_smooth_coefficient"].T
    expected = [
        np.log(convolved(counts, [stats.poisson(rate).pmf for rate in row], [*chances, 0]))
        for counts, row, chances in zip(table[["a", "b"]].to_numpy(), rates, special.expit(logits), strict=True)
    ]
    assert total == pytest.approx(sum(expected), abs=1e-8)
    np.testing.assert_allclose(row_likelihoods(model, values), expected, atol=1e-9)
    assert [label for label in model.priors if "shared" in label] == ["count(shared):Intercept", "count(shared):depth"]


@pytest.mark.slow
@pytest.mark.stochastic
def test_simulate_draws_from_the_prior_that_stan_has():
    with quiet():
        assert_simulates_the_prior(everything(grouped()))


@cache
def streams():
    """Simulated: 40 sites whose log rates have variance 0.5, and whose logits have variance 1 and bend with x."""
    rng = np.random.default_rng(0)
    site, x, state = np.arange(1200) % 40, rng.uniform(-2, 2, 1200), rng.choice(["u", "v", "w"], 1200)
    rate = np.exp(1.5 + 0.5 * (state == "v") + rng.normal(0, 0.5**0.5, 40)[site])
    counted = rng.random(1200) > special.expit(-1.5 + 0.6 * x**2 + rng.normal(size=40)[site])
    table = pd.DataFrame({"site": site, "x": x, "state": state, "a": rng.poisson(rate) * counted})
    return laplace(pse.JointCounts("a ~ state + x + (1|site)", table, "~ s(x) + (1|site)", dependence=None), 1000)


@pytest.mark.slow
@pytest.mark.stochastic
def test_known_values_are_recovered():
    fit = streams()
    assert_recovers(fit.summary(), {"var(a):site": 0.5, "zero_var(a):site": 1, "count(a):state[T.v]": 0.5}, sds=4.5)
    curve = fit.smooth("x", part="zero")
    assert_recovers(curve, 0.6 * (curve["x"] ** 2 - np.mean(fit.model.data["x"] ** 2)), sds=4)
    assert fit.anova("zero").loc["s(x)", "p_value"] < 1e-4 and "x" not in fit.anova("zero").index
    assert "zero_smooths" in fit.plot_kinds and "smooths" not in fit.plot_kinds


@pytest.mark.slow
@pytest.mark.stochastic
def test_a_new_group_is_drawn_afresh():
    fit = streams()
    new = pd.DataFrame({"site": [3, 99], "x": 0.0, "state": "u"})
    log_rate = fit._summarised.rates(fit._rows(new)).log_rate[..., 0] - fit._draws("count_coefficient")[:, 0, :1]
    assert log_rate[:, 0].mean() == pytest.approx(fit.random_effects().loc["site[3]", "estimate"])
    standard = log_rate[:, 1] / np.sqrt(fit._draws("random_variance")[:, 0, 0])
    np.testing.assert_allclose([standard.mean(), standard.std()], [0, 1], atol=0.12)
    pd.testing.assert_frame_equal(fit.predict(new.drop(columns="site").tail(1)), fit.predict(new).tail(1))


@pytest.mark.slow
@pytest.mark.stochastic
def test_held_out_groups_are_covered_only_with_their_effect():
    table, scores = streams().model.data, []
    for formula in ("a ~ state + (1|site)", "a ~ state"):
        model, options = pse.JointCounts(formula, table, dependence=None), {"method": "laplace", "progress": False}
        with quiet():
            scores.append(pse.cross_validate(model, table["site"] % 2, executor=Inline(), seed=1, **options).summary())
    assert scores[0].loc["a", "coverage"] > 0.9 and scores[0].loc["a", "log_score"] > scores[1].loc["a", "log_score"]


@pytest.mark.stochastic
def test_marginal_means_and_contrasts_are_those_of_the_coefficients():
    fit = streams()
    intercept, v, w, slope = fit._draws("count_coefficient")[:, 0].T
    rates = np.exp(intercept + slope * fit.model.data["x"].mean() + np.array([0 * v, v, w]))
    np.testing.assert_allclose(fit.marginal_means("state")["estimate"], rates.mean(axis=1))
    assert fit.contrasts("state").loc["v / w", "estimate"] == pytest.approx(np.mean(np.exp(v - w)))
    assert fit.anova().loc["state", "df"] == 2 and fit.anova().loc["state", "p_value"] < 1e-6
    chances = fit.marginal_means("x", at={"x": [0, 1.9]}, part="zero")
    assert_recovers(chances, {0: special.expit(-1.5), 1.9: special.expit(0.67)}, sds=4)


@pytest.mark.slow
def test_several_responses_are_side_by_side():
    fit = laplace(everything(grouped(48)), 50)
    assert fit.marginal_means("gear")["estimate"].shape == (2, 2)
    assert list(fit.anova()["p_value"].columns) == ["a", "b"] == list(fit.random_effects(part="zero")["sd"].columns)
    assert fit.idata["posterior"]["random_effect"].sel(part="a", random_level="site[q]").shape == (1, 50)


def distances(summary, theirs):
    """From glmmTMB's coefficients, in its standard errors."""
    pairs = [*theirs["count"].values(), *(theirs["zero"] or {}).values()]
    return (summary["estimate"].to_numpy()[: len(pairs)] - np.array(pairs)[:, 0]) / np.array(pairs)[:, 1]


@pytest.mark.slow
@pytest.mark.stochastic
@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_the_wrens_agree_with_glmmtmb(method):
    formula = "count ~ I(year - 2004) + (1|route) + (1|year)"
    model = pse.JointCounts(formula, dataset("wren").counts, zero=None, family="negative_binomial")
    with quiet():
        summary = model.fit(method, draws=300, chains=2, seed=1, cores=1, progress=False).summary()
    theirs = reference("field-data")[GLMMTMB]["wren"]
    assert np.all(np.abs(distances(summary, theirs)) < 0.5)
    truth = dict(zip(["var(count):route", "var(count):year"], np.square(theirs["group_sd"]), strict=True))
    assert_recovers(summary, truth | {"shape(count)": theirs["dispersion"]}, sds=1)


@pytest.mark.slow
@pytest.mark.stochastic
def test_the_salamanders_agree_with_glmmtmb_at_the_peak_and_with_quadrature_on_average():
    """The sites' variance has a long tail, so the posterior mean is not the peak."""
    table = dataset("salamanders").counts
    model = pse.JointCounts("count ~ mined + (1|site)", table, zero="~ mined", dependence=None)
    theirs = reference("field-data")[GLMMTMB]["salamanders"]

    mined, y, sites = (table["mined"] == "yes").to_numpy(), table["count"].to_numpy(), pd.get_dummies(table["site"])
    nodes, weights = special.roots_hermitenorm(30)

    def log_likelihood(b0, b1, g0, g1, sd):
        log_rate, chance = b0 + b1 * mined + sd * nodes[:, None], special.expit(g0 + g1 * mined)
        mass = chance * (y == 0) + (1 - chance) * np.exp(y * log_rate - np.exp(log_rate) - special.gammaln(y + 1))
        return np.log(weights / weights.sum() @ np.exp(np.log(mass + 1e-300) @ sites.to_numpy(float))).sum()

    peak = [pair[0] for part in ("count", "zero") for pair in theirs[part].values()]
    assert log_likelihood(*peak, theirs["group_sd"]) == pytest.approx(theirs["log_likelihood"], abs=0.02)
    with quiet():
        summary = model.fit(draws=700, chains=2, seed=1, cores=1, progress=False).summary()
    spread = np.diag([0.15, 0.35, 0.14, 0.33, 0.18]) ** 2
    proposal = stats.multivariate_t([1.2, -1.3, -0.6, 1.6, 0.4], spread, df=8, seed=np.random.default_rng(0))
    points = proposal.rvs(2500)
    points = points[points[:, 4] > 0]
    at_means = points @ (np.eye(5) + mined.mean() * np.diag([1, 0, 1, 0], -1))
    prior = stats.norm.logpdf(at_means, [np.log(y.mean()), 0, 0, 0, 0], [2.5, 2.5, 1.5, 1.5, 1]).sum(axis=1)
    share = special.softmax([log_likelihood(*point) for point in points] + prior - proposal.logpdf(points))
    means = dict(zip(summary.index, share @ points ** [1, 1, 1, 1, 2], strict=True))
    assert_recovers(summary, means, sds=0.25)
    assert_recovers(laplace(model, 2000).summary(), means, sds=0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"random": "sight"}, "Did you mean 'site'"),
        ({"random": "site", "data": grouped().assign(site="p")}, "one observed level"),
        ({"zero": "~ (1|site)", "data": grouped().assign(site=[None, *"pq" * 11, "p"])}, "'site' is missing in row 0"),
        ({"shared": "~ 1"}, 'needs dependence="shared"'),
        ({"shared": "~ (1|site)", "dependence": "shared"}, "no random effect"),
        ({"shared": "~ 0", "dependence": "shared"}, "an intercept or a term"),
        ({"shared": "a ~ 1", "dependence": "shared"}, "no left side"),
        ({"random": "site", "stan_file": FIXTURES / "programs-1" / "joint_counts.stan"}, "export_stan again"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(pse.InputError, match=message):
        pse.JointCounts(**{"formula": "a + b ~ gear", "data": grouped()} | options)
