"""Recovery of known values, and each result against a direct calculation."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import pystaneco as pse
from pystaneco.inputs.ordinal import OrdinalScale
from pystaneco.models.condition_index.calibration import best_cuts, calibrate
from pystaneco.models.condition_index.measurement import Measurement
from pystaneco.models.condition_index.outputs import Equations
from pystaneco.models.condition_index.process import Process
from pystaneco.models.condition_index.program import from_labels
from pystaneco.models.condition_index.results import correlations
from pystaneco.studies import national_wetlands, wetland
from tests.condition_index.survey import LEVELS, TRUTH, build, metric_log_likelihood, plain_trend, survey
from tests.support import assert_recovers, dataset, quiet

TABLE = survey(sites=150, revisits=20, seed=3)
UNVISITED = TABLE.iloc[120:150]


@pytest.fixture(scope="module")
def fit():
    with quiet():
        model = build(TABLE.drop(UNVISITED.index))
        return model.fit(draws=150, chains=2, warmup=50, seed=1, progress=False, cores=1)


@pytest.mark.slow
@pytest.mark.stochastic
def test_known_values_are_recovered(fit):
    assert_recovers(fit.summary(), TRUTH)
    assert list(fit.summary().index) == list(TRUTH)
    assert fit._problems() == []


@pytest.mark.stochastic
def test_ranks_are_those_of_the_draws_with_revisits_counted_once(fit):
    table, draws = fit.condition(share=0.1), fit._usual.fitted_condition[:, :120]
    ranks = stats.rankdata(-draws, axis=1)
    expected = np.column_stack([draws.mean(0), ranks.mean(0), np.mean(ranks <= 12, 0), np.mean(ranks > 108, 0)])
    np.testing.assert_allclose(table[["estimate", "rank", "p_top", "p_bottom"]][:120], expected)
    np.testing.assert_allclose(table[120:], table[:20], rtol=1e-10)
    true_rank = fit.model.data["condition"][:120].rank(ascending=False)
    assert true_rank.between(table["rank_lower"][:120], table["rank_upper"][:120]).mean() > 0.85
    assert true_rank.corr(table["rank"]) > 0.85


@pytest.mark.slow
@pytest.mark.stochastic
def test_unvisited_sites_are_predicted(fit):
    found = fit.condition(UNVISITED)
    assert 0.5 < np.std((found["estimate"] - UNVISITED["condition"]) / found["sd"]) < 1.5
    assert found["estimate"].corr(UNVISITED["condition"]) > 0.4
    assert found["rank"].between(1, 121).all() and found["rank"].corr(found["estimate"]) < -0.95
    pd.testing.assert_frame_equal(fit.condition(UNVISITED[3:4]), found[3:4])
    pd.testing.assert_frame_equal(fit.condition(fit.model.data[7:8]), fit.condition()[7:8])


@pytest.mark.slow
@pytest.mark.stochastic
def test_class_probabilities_and_predictions_match_simulated_visits(fit):
    new = pd.concat([UNVISITED[:3], fit.model.data[:2]])
    draws = fit._held_out(new, np.tile(np.arange(300), 8), np.random.default_rng(0))[0]
    chances, predicted = fit.class_probabilities(new)["weeds"], fit.predict(new)
    assert list(chances.columns) == LEVELS
    np.testing.assert_allclose(chances.sum(axis=1), 1)
    np.testing.assert_allclose(chances, np.mean(draws[:, :, 1, None] == np.arange(4), axis=0), atol=0.04)
    assert np.all(np.abs(predicted["estimate"] - draws.mean(axis=0)) < 0.1 * predicted["sd"])
    np.testing.assert_allclose(predicted["sd"], draws.std(axis=0), rtol=0.15)
    expected = fit.predict(new, target="mean")
    np.testing.assert_allclose(expected["estimate"], predicted["estimate"])
    assert (expected["sd"] < predicted["sd"]).all(axis=None)


@pytest.mark.stochastic
def test_weights_are_near_those_of_the_true_values(fit):
    signal = np.array([1, -1.2 / 2**0.5, 8 / 6]) * fit.model.data["condition"].std()
    weights, truth = fit.metric_weights(), signal / np.hypot(1, signal)
    np.testing.assert_allclose(weights["correlation"], truth, atol=0.12)
    np.testing.assert_allclose(weights["contribution"], abs(truth) / abs(truth).sum(), atol=0.04)
    assert weights["contribution"].sum() == pytest.approx(1)
    assert fit.r_squared()["estimate"] == pytest.approx(signal @ signal / (1 + signal @ signal), abs=0.07)


def test_correlations_and_r_squared_are_those_of_a_regression():
    rng = np.random.default_rng(0)
    condition = rng.normal(size=(2, 40))
    latent = condition[..., None] * [1, -2, 0.3] + rng.normal(size=(2, 40, 3))
    each, together = correlations(latent, condition)
    np.testing.assert_allclose(each[1], np.corrcoef(condition[1], latent[1].T)[0, 1:])
    residual = np.linalg.lstsq(np.column_stack([np.ones(40), latent[1]]), condition[1])[1][0]
    assert together[1] == pytest.approx(1 - residual / 40 / condition[1].var())


def measurement(draws, loading, sd, cuts=None):
    edges = None if cuts is None else np.tile([-np.inf, *cuts, np.inf], (draws, 1))
    return Measurement(*(np.full((draws, 1), value) for value in (0.5, loading, sd)), edges)


@pytest.mark.stochastic
def test_the_loss_uses_the_median_of_equation_5():
    rng = np.random.default_rng(0)
    errors = measurement(40000, 2, 1, [0, 3]).squared_errors(rng.normal(1, 0.5, (40000, 1)), np.zeros(1), rng)
    z = stats.norm(2.5, 2**0.5)
    median = optimize.brentq(lambda value: z.cdf(value) / z.cdf(0) - 0.5, -9, 0)
    assert errors.mean() == pytest.approx(2 + (2.5 - median) ** 2, rel=0.02)


@pytest.mark.stochastic
def test_the_loss_table(fit):
    loss = fit.loss()
    assert list(loss.index) == ["cover", "weeds", "mean_c", "overall"]
    assert loss.loc["mean_c", "scaled_loss"] == pytest.approx(2 * stats.chi2.median(1), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [36, 0.01])
def test_a_visits_likelihood_integrates_out_its_site(noise):
    table, values = survey(revisits=3), TRUTH | {"variance(mean_c)": noise, "variance(weeds)": 0.5}
    model = build(pd.concat([table, table[:1]], ignore_index=True))
    site, rng = model._survey.process.site, np.random.default_rng(0)
    outputs = model._simulator(from_labels(model._survey, values), values, rng)
    mean, variance = np.linspace(-2, 2, 26)[None], np.linspace(0.1, 1, 26)[None]
    found = Equations(model._survey, model._fitted, outputs).given_other_visits(mean, variance)[0]
    grid = np.linspace(-9, 9, 20001)[:, None]
    logs = metric_log_likelihood(model.data, values, plain_trend(model.data, model.data, values) + 1.5**0.5 * grid)
    for row, at in enumerate(site):
        joint = stats.norm.logpdf(grid[:, 0], mean[0, at], variance[0, at] ** 0.5) + logs[:, site == at].sum(axis=1)
        assert found[row] == pytest.approx(logsumexp(joint) - logsumexp(joint - logs[:, row]), abs=1e-3)


@pytest.mark.parametrize("neighbours", [None, 40])
def test_kriging_and_conditionals_match_a_dense_normal(neighbours):
    rng = np.random.default_rng(1)
    process, new = Process(rng.uniform(0, 10, (36, 2)), neighbours), rng.uniform(0, 10, (4, 2))
    fields, ranges = rng.normal(size=(2, 36)), np.array([3.0, 9.0])

    def correlation(d):
        return (np.exp(-3 * d[None] / reach) for reach in ranges)

    inverse, cross = np.linalg.inv(np.exp(-cdist(*[process.points] * 2) / 3)), np.exp(-cdist(new, process.points) / 3)
    mean, variance = process.krige(correlation, np.vstack([new, process.points[5]]), fields)
    np.testing.assert_allclose(mean[1], [*cross @ inverse @ fields[1], fields[1, 5]])
    np.testing.assert_allclose(variance[1], [*1 - np.diag(cross @ inverse @ cross.T), 0])
    mean, variance = process.conditionals(correlation, fields)
    np.testing.assert_allclose(variance[1], 1 / np.diag(inverse))
    np.testing.assert_allclose(mean[1], fields[1] - inverse @ fields[1] / np.diag(inverse))


@pytest.mark.parametrize("seed", range(8))
def test_the_cuts_are_the_best_of_all(seed):
    rng = np.random.default_rng(seed)
    codes = rng.integers(0, 4, 12)
    score = np.round(codes + rng.normal(0, 0.4 * seed, 12))
    found, error = best_cuts(score, codes, 4)
    candidates = combinations_with_replacement([-99, *np.unique(score) + 0.5], 3)
    assert error == min(np.abs(np.searchsorted(cuts, score) - codes).sum() for cuts in candidates)
    assert error == np.abs(np.searchsorted(found, score) - codes).sum()
    assert list(found) == sorted(found)


def test_thresholds_follow_each_groups_line():
    condition = np.tile(np.arange(-3.5, 4), 2)
    table = pd.DataFrame({"kind": np.repeat(["fen", "marsh"], 8), "present": np.digitize(condition, [-2, 1])})
    table["c"] = np.where(table["kind"] == "fen", 5 + condition, 3 + condition / 2)
    table.loc[8:, "present"] = 0
    result = calibrate(table, condition, "c", OrdinalScale("present", (0, 1, 2)), "kind", ["fen"])
    np.testing.assert_allclose(result.thresholds, [[3, 6], [2, 3.5]])
    assert result.error == 0 and list(result.rows["class"]) == list(np.digitize(condition, [-2, 1]))
    result.plot().draw()


@pytest.mark.stochastic
def test_calibrating_a_fitted_metric_warns(fit):
    with pytest.warns(pse.InputWarning, match="circular"):
        result = fit.calibrate_thresholds("mean_c", "cover", by="kind")
    assert list(result.cuts.index) == ["poor | fair", "fair | good", "good | best"]
    np.testing.assert_allclose(result.cuts, [-1, 0, 1.2], atol=0.9)
    with pytest.raises(pse.InputError, match="Did you mean 'marsh'"), pytest.warns(pse.InputWarning):
        fit.calibrate_thresholds("mean_c", "cover", by="kind", reference="marshes")


@pytest.mark.parametrize("kind", ["discrete", "mixed"])
def test_the_published_parameters_imply_the_published_correlations(kind):
    figures, correlation = wetland._figures(kind, "parameters")["value"], wetland._figures(kind, "correlation")["value"]
    ratio = [figures.get(f"loading({m})", 1) / figures.get(f"variance({m})", 1) ** 0.5 for m in wetland.METRICS]
    signal = np.array(ratio) * correlation["cover"] / np.sqrt(1 - correlation["cover"] ** 2)
    np.testing.assert_allclose(signal / np.hypot(1, signal), correlation, atol=0.02)
    table, truth = wetland.simulate(kind)
    assert set(truth.index) == set(wetland.wetland_model(kind, table).simulate(seed=1).attrs["parameters"])


def test_the_national_survey_has_its_revisits():
    dataset("wetlands")
    model = national_wetlands.national_model(national_wetlands.visits())
    assert (model.stan_data["N"], model.stan_data["S"]) == (1234, 1138)
    model._survey.require_noise()
