import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pystaneco as pse
from tests.spatial_glm.trawls import TRUE, build, trawls, yearly_survey
from tests.support import assert_recovers, quiet

pytestmark = pytest.mark.stochastic


def fitted(model, draws=300):
    with quiet():
        return model.fit("laplace", draws=draws, seed=1, progress=False, engine="embedded")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binomial", "negative_binomial", "tweedie", "beta", "student_t", "delta_lognormal"])
def test_known_values_are_recovered_and_residuals_are_normal(family):
    mesh = pse.Mesh.rectangle(np.linspace(-2, 12, 9), np.linspace(-2, 12, 9))
    fit = fitted(build(trawls(family, rows=250, sd=0.5, reach=8), "catch ~ depth", family, mesh=mesh))
    truth = TRUE | {"depth": 0.5, "positive:depth": 0.5, "presence:depth": 0.25}
    assert_recovers(fit.summary(), {label: value for label, value in truth.items() if label in fit.summary().index}, 4)
    assert stats.kstest(fit.residuals(), "norm").pvalue > 1e-4


def test_residuals_show_a_wrong_family():
    fit = fitted(build(trawls("negative_binomial", rows=300, level=2, shape=0.7), spatial=False))
    assert stats.kstest(fit.residuals(), "norm").pvalue < 1e-6


@pytest.fixture(scope="module")
def yearly():
    tows, grid, truth = yearly_survey(1)
    mesh = pse.Mesh.rectangle(np.linspace(-2, 12, 8), np.linspace(-2, 12, 8))
    return fitted(build(tows, "catch ~ 1", "tweedie", mesh=mesh, time="year", over_time="ar1"), 1000), grid, truth


@pytest.mark.slow
def test_the_index_covers_the_true_totals_and_is_wider_in_an_unsampled_year(yearly):
    fit, grid, truth = yearly
    assert fit.index(grid).index.tolist() == [1, 2, 3, 5]
    index = fit.index(grid.merge(truth.index.to_frame(name="year"), how="cross").assign(size=1.25**2), "size")
    spread = index["sd"] / index["estimate"]
    assert (np.abs(np.log(index["estimate"] / truth)) < 4 * spread).all() and spread.idxmax() == 4


def test_the_index_is_summed_within_each_draw(yearly):
    fit, grid, _ = yearly
    cells = fit.predict(grid.assign(year=2), target="mean")
    total = fit.index(grid, area=3).loc[2]
    assert total["estimate"] == pytest.approx(3 * cells["estimate"].sum())
    assert 3 * np.sqrt(np.sum(cells["sd"] ** 2)) < total["sd"] < 3 * cells["sd"].sum()
    twice = fit.index(grid.iloc[[4, 4]].assign(year=2)).iloc[0]
    pd.testing.assert_series_equal(twice, 2 * cells.iloc[4], check_names=False)


@pytest.mark.slow
def test_the_link_is_the_terms_and_the_fields(yearly):
    fit, grid, _ = yearly
    new, level = grid.assign(year=np.resize([1, 4, 7], len(grid))), fit.summary().loc["Intercept", "estimate"]
    link = fit.predict(new, target="link")
    np.testing.assert_allclose(link["estimate"], level + fit.field(new)["estimate"])
    pd.testing.assert_frame_equal(fit.predict(new.iloc[[1]], target="link"), link.iloc[[1]])
    assert (fit.field(grid, lasting=True)["sd"] < fit.field(grid.assign(year=9))["sd"]).all()
    with pytest.raises(pse.InputError, match="outside the mesh in rows 0, 1"):
        fit.predict(new.head(2).assign(x=99))


def test_a_coarse_mesh_is_a_problem():
    fit = fitted(build(trawls(rows=200, level=2, reach=1.5, sd=1), priors={"matern_range": "lognormal(0.4, 0.3)"}), 100)
    assert any("mesh is too coarse" in problem for problem in fit.diagnose().problems)


@pytest.mark.stochastic
def test_groups_exposure_and_effects():
    table = trawls(rows=200, sd=0).assign(boat=np.resize(list("abcdefg"), 200))
    shift = table["boat"].map(dict(zip("abcdefg", np.linspace(-1, 1, 7), strict=True)))
    rate = table["effort"] * np.exp(1 + np.sin(2 * table["depth"]) + 0.5 * (table["gear"] == "trap") + shift)
    table["catch"] = np.random.default_rng(2).poisson(rate)
    fit = fitted(build(table, "catch ~ gear + s(depth) + (1|boat)", exposure="effort", spatial=False))
    curve = fit.smooth("depth").query("abs(depth) < 1.5")
    assert np.std(curve["estimate"] - np.sin(2 * curve["depth"])) < 0.15
    assert_recovers(fit.contrasts("gear"), {"net / trap": np.exp(-0.5)}, 4)
    new = pd.DataFrame({"gear": "net", "depth": 0.3, "effort": [1, 1, 1, 2], "boat": ["a", "g", "new", "a"]})
    link = fit.predict(new, target="link")
    assert link["estimate"][1] - link["estimate"][0] == pytest.approx(2, abs=0.4)
    assert link["estimate"][3] - link["estimate"][0] == pytest.approx(np.log(2))
    assert link["sd"][2] > 3 * link["sd"][1]
    typical = fit.index(new.drop(columns=["boat", "effort"]).head(1))
    at_zero = fit.marginal_means("gear", at={"depth": 0.3}).loc["net", "estimate"]
    means = np.exp(fit._effects(None).coefficients @ fit._survey.with_bases(new.head(1))[0])
    assert at_zero == pytest.approx(means.mean())
    assert typical["estimate"].item() == pytest.approx(np.mean(means * np.exp(fit._draws("group_sd")[:, 0] ** 2 / 2)))
    with pytest.raises(pse.InputError, match="no column 'effort'"):
        fit.predict(new.drop(columns="effort"))


def test_auc_is_the_rank_statistic_of_presence():
    table = trawls("delta_gamma", rows=80, slope=2)
    fit = fitted(build(table, "catch ~ depth", "delta_gamma", spatial=False))
    present = table["catch"] > 0
    lines = fit._draws("coefficient")[:, 0]
    chance = special.expit(lines[:, :1] + lines[:, 1:] * table["depth"].to_numpy()).mean(axis=0)
    expected = stats.mannwhitneyu(chance[present], chance[~present]).statistic / present.sum() / (~present).sum()
    assert fit.auc() == fit.auc(table) == pytest.approx(expected)
    assert list(fit.predict(table, target="link")["estimate"].columns) == ["presence", "positive"]
    with pytest.raises(pse.InputError, match="needs part="):
        fit.anova()


@pytest.mark.stochastic
def test_a_fit_to_the_prior_alone_has_the_priors_spread():
    model = build(trawls(), "catch ~ 1", priors={"field_sd": "lognormal(0, 0.3)"})
    with quiet():
        fit = model.fit(prior_only=True, draws=300, chains=1, seed=1, progress=False, engine="embedded")
    assert np.log(fit._draws("field_sd")).std() == pytest.approx(0.3, rel=0.3)
    assert fit.field()["sd"].median() > 0.3
