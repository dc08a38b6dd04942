"""Censored responses against normal probabilities and an independent Tobit fit."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp

import pystaneco as pse
from pystaneco.engine.base import Options
from pystaneco.inputs.censoring import censored_response
from pystaneco.inputs.formulas import Response
from tests.spatial_linear.survey import TRUTH, below_limits, dense_covariance, design, half_limits, survey
from tests.support import Inline, data_path, quiet

BETA = np.array([2, -0.3, 0.5])


def build(table, **options):
    defaults = {"coords": ("x", "y"), "random": "plot", "partition": "year", "censored": "below"}
    return pse.SpatialLinear("log(lead) ~ depth + soil", table, **defaults | options)


def three_limits():
    """Two replicates are below their limits, and a row of the same year is above its own."""
    table = survey()
    third = table.index[(table["year"] == table["year"][0]) & ~table.index.isin([0, 40])][0]
    table["below"] = table.index.map({0: "<", 40: "<", third: ">"})
    table.loc[[0, 40, third], "lead"] *= [1.2, 0.9, 0.8]
    return table, table["below"].map({"<": 1, ">": -1}).fillna(0).to_numpy()


def hidden_given_measured(table, sides, beta):
    sigma, error, hidden = dense_covariance(table), np.log(table["lead"].to_numpy()) - design(table) @ beta, sides != 0
    weights = np.linalg.solve(sigma[np.ix_(~hidden, ~hidden)], sigma[np.ix_(~hidden, hidden)])
    measured = stats.multivariate_normal(cov=sigma[np.ix_(~hidden, ~hidden)]).logpdf(error[~hidden])
    spread = sigma[np.ix_(hidden, hidden)] - weights.T @ sigma[np.ix_(~hidden, hidden)]
    return measured, error[hidden] - weights.T @ error[~hidden], spread


@pytest.mark.parametrize("neighbours", [None, 100])
def test_the_likelihood_is_a_normal_density_times_a_normal_probability(neighbours, engine):
    table, sides = three_limits()
    nodes, weights = np.polynomial.hermite_e.hermegauss(10)
    scores, shares = np.array(list(product(nodes, repeat=3))), np.prod(list(product(weights, repeat=3)), axis=1)
    with build(table, fixed=TRUTH, neighbours=neighbours)._open(Options(engine=engine)) as stan:
        found = stan.constrain(np.column_stack([np.tile([0.5, -1, 0.3], (len(scores), 1)), scores]))
    measured, room, spread = hidden_given_measured(table, sides, found["beta"][0])
    signs = sides[sides != 0]
    chance = stats.multivariate_normal(cov=spread * np.outer(signs, signs), abseps=1e-7).cdf(signs * room)
    total = logsumexp(found["data_log_density"], b=shares / shares.sum())
    assert total == pytest.approx(measured + np.log(chance), abs=1e-3)


@pytest.mark.slow
@pytest.mark.stochastic
def test_censored_values_predictions_and_scores_match_rejection_sampling():
    table, sides = three_limits()
    tight = {name: (value, 1e-4) for name, value in zip(["depth", "soil[T.sand]"], BETA[1:], strict=True)}
    tight["Intercept"] = (design(table).mean(axis=0) @ BETA, 1e-4)
    fit = build(table, fixed=TRUTH, priors=tight).fit(seed=1, cores=1, progress=False)
    _, room, spread = hidden_given_measured(table, sides, BETA)
    gaps = room - np.random.default_rng(0).multivariate_normal(np.zeros(3), spread, 200_000)
    beyond, y = sides[sides != 0] * gaps > 0, np.log(table["lead"].to_numpy())
    values = y[sides != 0] - gaps[beyond.all(axis=1)]
    found = fit.censored_values()
    assert found.index.equals(table.index[sides != 0])
    np.testing.assert_allclose(found[["estimate", "sd"]].T, [values.mean(axis=0), values.std(axis=0)], atol=0.025)
    np.testing.assert_allclose(fit.censored_values(back_transform=True)["limit"], table["lead"][sides != 0])
    y[sides != 0] = values.mean(axis=0)
    sigma, trend = dense_covariance(table), design(table) @ BETA
    smooth = trend + (sigma - 0.1 * np.eye(len(y))) @ np.linalg.solve(sigma, y - trend)
    np.testing.assert_allclose(fit.predict(table, "mean")["estimate"], smooth, atol=0.04)
    left_out = [beyond.all(axis=1).sum() / np.delete(beyond, row, axis=1).all(axis=1).sum() for row in range(3)]
    np.testing.assert_allclose(np.exp(fit._leave_one_out()["elpd"][sides != 0]), left_out, atol=0.04)


@pytest.mark.slow
@pytest.mark.stochastic
def test_with_no_spatial_term_it_is_a_tobit_fit():
    rng = np.random.default_rng(0)
    depth, low = rng.normal(0, 1, 200), rng.choice([0.2, 0.8], 200)
    true = 1 + 0.7 * depth + rng.normal(0, 0.8, 200)
    value, sides = np.clip(true, low, 2.5), (true < low) * 1 - (true > 2.5)
    text = [["", "<", ">"][side] + repr(float(number)) for side, number in zip(sides, value, strict=True)]

    def loss(point):
        z = (value - point[0] - point[1] * depth) / np.sqrt(point[2])
        return -np.where(sides, stats.norm.logcdf(sides * z), stats.norm.logpdf(z) - np.log(point[2]) / 2).sum()

    best, steps = minimize(loss, [1, 1, 1], method="Nelder-Mead").x, 1e-3 * np.eye(3)
    bend = [
        [loss(best + a + b) - loss(best + a - b) - loss(best - a + b) + loss(best - a - b) for a in steps]
        for b in steps
    ]
    errors = np.sqrt(np.diag(np.linalg.inv(np.array(bend) / 4e-6)))
    model = pse.SpatialLinear(
        "value ~ depth", pd.DataFrame({"value": text, "depth": depth}), covariance=None, censored=True
    )
    summary = model.fit(draws=400, seed=1, cores=1, progress=False).summary()
    # A variance's posterior is skewed, so its mean lies above the maximum likelihood estimate.
    assert np.all(np.abs(summary["estimate"] - best) < [0.25, 0.25, 0.6] * errors), (summary, best)
    np.testing.assert_allclose(summary["sd"], errors, rtol=0.15)


@pytest.mark.slow
@pytest.mark.stochastic
def test_intervals_cover_where_half_the_limit_does_not():
    """15 surveys with a steep gradient, and two slopes in each. Sound intervals miss over five once in 300."""
    truth, covered = pd.Series({"depth": -1, "soil[T.sand]": 0.5}), np.zeros(2)
    for seed in range(15):
        table = survey(seed=100 + seed).assign(lead=lambda t: t["lead"] * np.exp(-0.7 * t["depth"]))
        models = build(below_limits(table, "lead")), build(half_limits(table, "lead"), censored=None)
        with quiet():
            fits = (
                models[0].fit(seed=1, chains=1, draws=150, progress=False),
                models[1].fit("laplace", seed=1, draws=150),
            )
        covered += [
            truth.between(*fit.summary().loc[truth.index, ["lower", "upper"]].T.to_numpy()).sum() for fit in fits
        ]
    assert covered[0] >= 25 > covered[1], covered


@pytest.mark.stochastic
def test_a_held_out_limit_is_scored_by_its_chance():
    table = below_limits(survey(), "lead")
    with quiet():
        fit = build(table[5:]).fit("laplace", draws=50, seed=1)
    new = table[table["below"]][:3]
    draws, scores = fit._held_out(new, np.arange(50), np.random.default_rng(0))
    np.testing.assert_allclose(np.exp(scores).mean(axis=0), 1 - fit.exceedance(new["lead"].iloc[0], new)["probability"])
    assert draws.min() == pytest.approx(np.log(new["lead"].iloc[0]))


@pytest.mark.parametrize(
    "response, column, flags, values, sides",
    [
        (
            "a",
            ["<0.1", " > 200", "3", None, "n.a.", "≤ 1e-2"],
            None,
            [0.1, 200, 3, np.nan, np.nan, 0.01],
            [1, -1, 0, 0, 0, 1],
        ),
        ("a", ["<0,1", "2,5"], None, [0.1, 2.5], [1, 0]),
        ("a", ["<0.1", 2.5], None, [0.1, 2.5], [1, 0]),
        ("I(-a)", ["<1", ">2"], None, [-1, -2], [-1, 1]),
        ("a", [1, 2, np.nan], [True, False, None], [1, 2, np.nan], [1, 0, 0]),
        ("a", [1, 2, 3], ["<", None, "Right"], [1, 2, 3], [1, 0, -1]),
    ],
)
def test_limits_are_read(response, column, flags, values, sides):
    table = pd.DataFrame({"a": column, "flag": flags})
    read = censored_response(Response.named(response, table), "flag" if flags else True)
    np.testing.assert_array_equal([read.read(table), read.sides(table)], [values, sides])


@pytest.mark.parametrize(
    "column, flags, message",
    [
        (["ND", "3"], None, "non-detect with no limit in row 0"),
        (["<1", "3", "lost"], None, "'lost' in row 2"),
        ([1, 2], [0, -1], r"no flag \(-1\) in row 1"),
        ([1, 2], [False, None], "'flag' is missing in row 1"),
    ],
)
def test_unreadable_limits_are_named(column, flags, message):
    table = pd.DataFrame({"a": column, "flag": flags})
    with pytest.raises(pse.InputError, match=message):
        censored_response(Response.named("a", table), "flag" if flags else True).read(table)


@pytest.mark.slow
def test_a_file_with_limits_points_to_the_option_and_is_then_read(tmp_path):
    table = below_limits(survey(), "lead")
    text = table.assign(lead=np.where(table["below"], "<", "") + table["lead"].map(repr))
    text.to_csv(path := tmp_path / "lab.csv", index=False)
    for data in (path, text):
        with pytest.raises(pse.InputError, match="detection limit.*censored=True"):
            build(data, censored=None)
    with quiet():
        ours, flagged = (model.fit("laplace", draws=20, seed=1) for model in (build(path, censored=True), build(table)))
        pd.testing.assert_frame_equal(pse.load(ours.save(tmp_path / "fit.nc")).summary(), flagged.summary(), rtol=1e-3)
        assert not pse.cross_validate(
            ours.model, 2, method="laplace", draws=20, executor=Inline(), progress=False
        ).failures


def test_what_cannot_be_done_is_named():
    table = below_limits(survey(), "lead")
    with pytest.raises(pse.InputError, match='censored= needs method="nuts" or "laplace", not \'reml\''):
        build(table).fit("reml")
    with pytest.raises(pse.InputError, match="Every value of 'log\\(lead\\)' is censored"):
        build(table.assign(below=True))
    with pytest.warns(pse.FitWarning, match="(?s)measured rows alone cannot estimate.*soil"):
        build(table.assign(below=table["soil"] == "sand")).fit("laplace", draws=20, seed=1)


def test_the_thames_laboratory_file_is_read_as_written():
    table = pse.read_table(data_path("thames/nondetects.csv"), columns=["site", "nitrite"], text="nitrite")
    sides = censored_response(Response.named("nitrite", table), True).sides(table)
    assert sides.sum() == table["nitrite"].str.startswith("<").sum() > 100
