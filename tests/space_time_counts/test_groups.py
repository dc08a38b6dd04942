"""Random effects, a lasting effect for each box, the negative binomial, and a single response."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pystaneco as pse
from pystaneco.engine.base import Options
from tests.joint_counts.survey import convolved, row_likelihoods, stan_likelihood
from tests.space_time_counts.reports import reports
from tests.support import assert_recovers, quiet, whitened


def laplace(model, draws=200):
    with quiet():
        return model.fit("laplace", draws=draws, seed=1, progress=False)


def clumped(table):
    formula, zero = "a + b ~ regimes(index, cuts=[0]) + (1|year)", "~ s(people, knots=3) + (1|x:y)"
    return pse.SpaceTimeCounts(
        formula, table, ("x", "y"), "year", zero, 4, family="negative_binomial", zero_noise=False
    )


def test_the_likelihood():
    table = reports(4, 4).drop(index=[0, 11]).sample(frac=1, random_state=1)
    total, values = stan_likelihood(model := clumped(table), spread=0.2)
    drawn, high = {name: each[0] for name, each in values.items()}, (table["index"] > 0).to_numpy(int)
    x = np.column_stack([np.ones(len(table)), table["index"] * (1 - high), table["index"] * high])
    standard = np.column_stack([x[:, 0], whitened(x[:, 1:])])
    basis = model._boxes.spline.basis(table[["x", "y"]].to_numpy())
    log_rate = x @ drawn["count_coefficient"].T + drawn["random_effect"].T[table["year"] - 1990]
    log_rate += np.einsum("rk,pkt,rt->rp", basis, drawn["surface_coefficient"], standard)
    people, box = table[["people"]].to_numpy(float), table.groupby(["x", "y"]).ngroup()
    logits = np.column_stack([x[:, 0], people]) @ drawn["zero_coefficient"].T + drawn["zero_random_effect"].T[box]
    logits += model._input.logit.terms.smooths[0].spline.basis(people) @ drawn["zero_smooth_coefficient"].T
    expected = []
    for row, counts in enumerate(table[["a", "b"]].to_numpy()):
        parts = zip(drawn["shape"][:, high[row]], np.exp(log_rate[row]), strict=True)
        masses = [stats.nbinom(shape, shape / (shape + rate)).pmf for shape, rate in parts]
        expected.append(np.log(convolved(counts, masses, [*special.expit(logits[row]), 0])))
    assert total == pytest.approx(sum(expected), abs=1e-8)
    np.testing.assert_allclose(row_likelihoods(model, values), expected, atol=1e-9)


@pytest.mark.stochastic
def test_negative_binomial_draws_have_their_regimes_moments():
    model = clumped(reports(4, 4))
    kept = stan_likelihood(model)[1] | {"shape": np.tile([0.7, 20.0], (1, 3, 1))}
    kept = {name: each for name, each in kept.items() if name not in model._working}
    counts = model._count_outputs(model._outputs(kept).take(np.zeros(1, int))).rates(model._data_rows.take([5, 21]))
    assert sorted(counts.row_shape[0, :, 0]) == pytest.approx([0.7, 20])
    many, rng = counts.take(np.zeros(100_000, int)), np.random.default_rng(0)
    for common in (False, True):
        np.testing.assert_allclose(many.draw(rng, common).var(axis=0), counts.variance()[0], rtol=0.08)


@pytest.mark.slow
@pytest.mark.stochastic
def test_a_lasting_effect_of_each_box_is_recovered_and_mapped():
    rng = np.random.default_rng(0)
    table, effect = reports(7, 20), rng.normal(0, 1.5, 49)
    chance = special.expit(np.tile(effect, 20) - 0.5)
    table["a"] = rng.poisson(5 * rng.lognormal(0, 0.4, len(table))) * (rng.random(len(table)) > chance)
    fit = laplace(pse.SpaceTimeCounts("a ~ 1", table, ("x", "y"), "year", "~ (1|x:y)", 4, zero_noise=False))
    assert_recovers(fit.summary(), {"zero_var(a):x:y": effect.var(), "variance(a)": 0.16})
    assert np.corrcoef(fit.zero_probability()["estimate"], chance)[0, 1] > 0.85
    mapped = fit.plot("structural_zeros").data.set_index(["x", "y"])["value"]
    expected = fit.structural_zeros()["a"].groupby([table["x"], table["y"]]).mean()
    np.testing.assert_allclose(mapped.sort_index(), expected)
    assert "count(shared):Intercept" not in fit.summary().index


def test_effects_are_those_of_the_surfaces_means():
    fit = laplace(clumped(reports()), 50)
    assert list(fit.anova().index) == ["Intercept", "regimes(index)"]
    ratio = fit.contrasts("index", at={"index": [1, 0]})["estimate"]
    expected = np.exp(fit._draws("count_coefficient")[..., 2]).mean(axis=0)
    pd.testing.assert_series_equal(ratio.iloc[0], pd.Series(expected, ratio.columns), check_names=False)


@pytest.fixture(scope="module")
def many_boxes():
    """Simulated: 100 boxes, whose logits have variance 1."""
    rng, table = np.random.default_rng(0), reports(10, 8)
    chance = special.expit(np.tile(rng.normal(size=100), 8) - 0.5)
    table["a"] = rng.poisson(5 * np.exp(table["x"]) * rng.gamma(5, 0.2, 800)) * (rng.random(800) > chance)
    options = {"family": "negative_binomial", "zero_noise": False}
    return pse.SpaceTimeCounts("a ~ index", table, ("x", "y"), "year", "~ (1|x:y)", 4, **options)


def test_new_units_leave_the_posterior_alone_and_suit_a_diagonal_metric(many_boxes, monkeypatch):
    def near_the_centre(engine, near):
        """The density of the effects themselves, which is Stan's less the units' Jacobian; and the effects."""
        points = near.centre + 0.01 * (near.draw(5, np.random.default_rng(0))[0] - near.centre)
        values = engine.constrain(points)
        units = np.abs(values["zero_random_effect"] / values["zero_random_raw"])
        return engine.gradients(points)[0] - np.log(units).sum(axis=(1, 2)), values["zero_random_effect"]

    with many_boxes._open(Options()) as plain:
        before = near_the_centre(plain, many_boxes._approximate(plain, Options()))

    def compare(engine, near, *_):
        for ours, expected in zip(near_the_centre(engine, near), before, strict=True):
            np.testing.assert_allclose(ours, expected, atol=1e-4, rtol=0)
        np.testing.assert_allclose(near.inverse_metric[3:9, :2], 0, atol=1e-9)
        np.testing.assert_allclose(near.inverse_metric[3:9, 3:9], np.eye(6), atol=1e-9)
        assert np.median(near._inner**2) == pytest.approx(1)
        raise StopIteration

    monkeypatch.setattr("pystaneco.models.space_time_counts.model.run_nuts", compare)
    with pytest.raises(StopIteration):
        many_boxes.fit(engine="embedded", seed=1, progress=False)


@pytest.mark.slow
@pytest.mark.stochastic
def test_many_boxes_are_approximated_as_nuts_finds_them(many_boxes):
    with quiet():
        exact = many_boxes.fit(draws=400, chains=2, seed=1, cores=1, progress=False)
    rough = laplace(many_boxes, 1000)
    assert_recovers(exact.summary(), {"shape(a)": 5, "zero_var(a):x:y": 1}, sds=4)
    assert_recovers(exact.summary(), rough.summary()["estimate"], sds=0.5)
    np.testing.assert_allclose(rough.summary()["sd"], exact.summary()["sd"], rtol=0.3)
    assert_recovers(exact.surface("a"), rough.surface("a")["estimate"], sds=0.5)
