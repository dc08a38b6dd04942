"""Random effects' notation and levels, and marginal means, against statsmodels and plain averages."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import ndtri

import pystaneco as pse
from pystaneco.core.priors import Prior
from pystaneco.core.sensitivity import PriorAndDraws, conflicts
from pystaneco.families.regression.effects import Effects
from pystaneco.families.regression.groups import Groups, RandomEffect, split_random
from pystaneco.inputs.formulas import Design


@pytest.mark.parametrize(
    "formula, random, fixed, effects",
    [
        ("y ~ x + (1|site) + log(z)", (), "y ~ x + log(z)", ["site"]),
        ("y ~ (1 | a/b)", "year", "y ~ 1", ["year", "a", "a:b"]),
        ("y ~ (log(x) | site) + x + (0 + z || site)", (), "y ~ 1 + x", ["site", "log(x)|site", "z|site"]),
        (
            "y ~ I((x > 1) | (z > 1))",
            ["depth | site", "1|plot", "(1|a:b)"],
            "y ~ I((x > 1) | (z > 1))",
            ["depth|site", "plot", "a:b"],
        ),
    ],
)
def test_bars_are_taken_out_of_a_formula(formula, random, fixed, effects):
    assert split_random(formula, random) == (fixed, effects)


@pytest.mark.parametrize("formula", ["y ~ x * (1|site)", "y ~ (1|site):x", "y ~ (a:b|site)", "y ~ (0|site)"])
def test_a_misplaced_bar_is_refused(formula):
    with pytest.raises(pse.InputError, match="random effect"):
        split_random(formula)


def test_levels_are_numbered_across_effects_and_new_ones_are_marked():
    table = pd.DataFrame({"site": [2, 1, 2, 1], "plot": list("abba"), "x": [1.0, 2, 4, 8]})
    groups = Groups([RandomEffect.named(name, table) for name in ("site", "site:plot", "log2(x)|plot")], table[:3])
    assert groups.level_names[:4] == ["site[1]", "site[2]", "site:plot[1:b]", "site:plot[2:a]"]
    assert groups.levels(table.astype({"site": str})).tolist() == [[1, 3, 5], [0, 2, 6], [1, 4, 6], [0, -1, 5]]
    assert groups.levels(table[["plot"]][:1]).tolist() == [[-1, -1, 5]]
    assert groups.weights(table).tolist() == [[1, 1, power] for power in range(4)]


@pytest.fixture(scope="module")
def least_squares():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {"soil": rng.choice(list("abc"), 90), "cut": rng.choice(["no", "yes"], 90), "x": rng.uniform(1, 9, 90)}
    )
    table["y"] = (table["soil"] == "b") + 0.5 * np.log(table["x"]) + rng.normal(size=90)
    theirs, design = smf.ols("y ~ soil * cut + np.log(x)", table).fit(), Design("soil * cut + np.log(x)", table)
    precision = design.x.T @ design.x / theirs.scale
    return theirs, Effects(
        design, table, np.linalg.lstsq(design.x, table["y"])[0][None], np.linalg.cholesky(np.linalg.inv(precision))
    )


def test_marginal_means_average_the_other_factors_equally(least_squares):
    theirs, effects = least_squares
    grid = pd.MultiIndex.from_product([list("abc"), ["no", "yes"]], names=["soil", "cut"]).to_frame(index=False)
    cells = theirs.get_prediction(grid.assign(x=effects.fitted["x"].mean()))
    np.testing.assert_allclose(
        effects.marginal_means(["soil", "cut"], None, 0.95)[["estimate", "sd"]].T, [cells.predicted_mean, cells.se_mean]
    )
    means = effects.marginal_means("soil", None, 0.95)
    np.testing.assert_allclose(means["estimate"], cells.predicted_mean.reshape(3, 2).mean(axis=1))
    np.testing.assert_allclose(effects.marginal_means("soil", None, 0.95, np.exp)["lower"], np.exp(means["lower"]))


def test_contrasts_and_tests_are_walds(least_squares):
    theirs, effects = least_squares
    table = effects.contrasts("soil", {"cut": "no"}, 0.95)
    assert list(table.index) == ["a - b", "a - c", "b - c"]
    np.testing.assert_allclose(table["z"][:2], -theirs.tvalues[["soil[T.b]", "soil[T.c]"]])
    assert table["p_adjusted"].min() == pytest.approx(min(1, 3 * table["p_value"].min()))
    doubling = effects.contrasts("x", {"x": [2, 1]}, 0.95, ratio=True)
    assert doubling.loc["2 / 1", "estimate"] == pytest.approx(2 ** theirs.params["np.log(x)"])
    wald = theirs.wald_test("soil[T.b]:cut[T.yes] = 0, soil[T.c]:cut[T.yes] = 0", use_f=False, scalar=True)
    assert effects.anova().loc["soil:cut", "chi2"] == pytest.approx(wald.statistic)


@pytest.mark.parametrize(("score", "named", "conflict"), [(1.2, False, False), (1.2, True, True), (3, False, True)])
def test_a_default_prior_that_is_not_normal_conflicts_only_in_its_tail(score, named, conflict):
    prior = Prior("lognormal", (0, 1))
    draws = np.exp(score + ndtri(np.linspace(0.001, 0.999, 500)))[None]
    assert bool(conflicts([PriorAndDraws("range", prior, draws, named)], {"range": prior})) == conflict
