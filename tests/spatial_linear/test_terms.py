"""Further correlations, random slopes, smooths and marginal means."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import pystaneco as pse
from pystaneco.engine.base import Options
from tests.spatial_linear.survey import (
    FAMILIES,
    TRUTH,
    dense_covariance,
    dense_fit,
    dense_kriging,
    design,
    matern,
    survey,
)
from tests.support import FIXTURES, assert_recovers, data_path, quiet, reference, stan_function

TABLE, NEW = survey(), survey(seed=5)[:6]
BOTH = pd.concat([TABLE, NEW])
X, Y = design(TABLE), np.log(TABLE["lead"].to_numpy())
SHAPES = {"cauchy": {"decay": 0.7}, "pexponential": {"power": 1.4}, "matern": {"smoothness": 0.9}}
PRINTED = "spmodel, as printed in its articles"


def build(formula="log(lead) ~ depth + soil", table=TABLE, **options):
    return pse.SpatialLinear(formula, table, **{"coords": ("x", "y"), "random": "plot", "partition": "year"} | options)


def check_against_dense(fit, joint, new=NEW, tolerance=1e-8):
    deviance, beta, _ = dense_fit(joint[:50, :50], X, Y, fit.method)
    assert fit.criteria()["minus2loglik"] == pytest.approx(deviance, rel=tolerance)
    np.testing.assert_allclose(fit.summary()["estimate"][:3], beta, rtol=tolerance)
    mean, errors = dense_kriging(joint, design(BOTH), np.append(Y, np.full(6, np.nan)))
    np.testing.assert_allclose(fit.predict(new)[["estimate", "sd"]].T, [mean, np.diag(errors) ** 0.5], rtol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("kind", FAMILIES)
def test_each_family_is_its_dense_normal_and_has_a_gradient(kind, engine):
    both, values = BOTH.assign(y=0.0) if kind in ("triangular", "cosine") else BOTH, TRUTH | SHAPES.get(kind, {})
    fit = build(table=both[:50], covariance=kind, fixed=values).fit("reml", engine=engine)
    check_against_dense(fit, dense_covariance(both, values, kind), both[50:], 1e-5 if kind == "matern" else 1e-8)
    for anisotropy in {False, kind not in ("triangular", "cosine")}:
        model = build(table=both[:50], covariance=kind, anisotropy=anisotropy)
        with model._open(Options(engine=engine)) as stan:
            point = stan.unconstrain(model._initial_values()[0])
            step = 1e-6 * np.cos(np.arange(stan.size))
            (above, below, _), gradients = stan.gradients(np.array([point + step, point - step, point]))
        assert (above - below) / 2 == pytest.approx(gradients[2] @ step, rel=1e-5)


@pytest.mark.parametrize("smoothness", [0.2, 0.5, 1.3, 5])
def test_the_matern_quadrature_has_its_stated_error(smoothness):
    d, function = np.geomspace(2e-4, 3, 200)[None], stan_function("matern_correlation", "correlation_families")
    for reach in (1e-5, 0.01, 0.3, 500):
        found = function(d=np.hstack([[[0]], d]), range=float(reach), nu=float(smoothness), width=1.0)
        np.testing.assert_allclose(found[0], [1, *matern(d[0] / reach, smoothness)], rtol=0, atol=2e-5)


@pytest.mark.slow
@pytest.mark.stochastic
def test_an_estimated_smoothness_is_at_the_dense_peak():
    table = survey(60, seed=4)
    root = np.linalg.cholesky(dense_covariance(table, {"partial_sill": 1, "range": 2, "nugget": 0.01}, "matern32"))
    y = root @ np.random.default_rng(0).standard_normal(len(table))
    held = {"partial_sill": 1, "nugget": 0.01}
    with quiet():
        fit = build("z ~ 1", table.assign(z=y), covariance="matern", random=(), fixed=held).fit("reml")

    def deviance(logs):
        values = held | dict(zip(("range", "smoothness"), np.exp(logs), strict=True))
        return dense_fit(dense_covariance(table, values, "matern"), np.ones((len(y), 1)), y)[0]

    best = minimize(deviance, np.log([2, 1.5]), bounds=np.log([(0.1, 100), (0.2, 5)]))
    assert fit.criteria()["minus2loglik"] == pytest.approx(best.fun, abs=0.01)
    lower, upper = fit.summary().loc["smoothness", ["lower", "upper"]]
    assert 0.2 <= lower <= np.exp(best.x[1]) * (1 + 1e-6) and np.exp(best.x[1]) * (1 - 1e-6) <= upper <= 5


def test_the_smoothness_of_a_smooth_surface_is_on_its_boundary():
    table = survey(60, seed=4).assign(z=lambda t: np.sin(t["x"] / 2) * np.cos(t["y"] / 3))
    with pytest.warns(pse.FitWarning, match="'smoothness' is on its boundary at 5"):
        build("z ~ 1", table, covariance="matern", random=(), fixed={"nugget": 0.01}).fit("reml")


@pytest.mark.parametrize("neighbours", [None, 100])
def test_a_random_slope_is_the_dense_normal(neighbours, engine):
    values = TRUTH | {"var(depth|plot)": 0.02}
    model = build("log(lead) ~ depth + soil + (depth|plot)", random=(), fixed=values, neighbours=neighbours)
    check_against_dense(model.fit("reml", engine=engine), dense_covariance(BOTH, values))


@pytest.mark.slow
@pytest.mark.parametrize("method, kind", [("reml", "exponential"), ("ml", "exponential"), ("reml", "rquad")])
def test_a_smooth_is_a_covariance_of_its_bends_across_partitions(method, kind, engine):
    model = build("log(lead) ~ s(depth, knots=5) + soil", covariance=kind, fixed=TRUTH | {"var(s(depth))": 0.3})
    smooth = model._survey.smooths[0]
    bends = smooth.spline.basis(BOTH[["depth"]].clip(*smooth.limits).to_numpy()) * smooth.spline.spread
    fit, joint = model.fit(method, engine=engine), dense_covariance(BOTH, kind=kind) + 0.3 * bends @ bends.T
    assert fit.criteria()["minus2loglik"] == pytest.approx(dense_fit(joint[:50, :50], X, Y, method)[0])
    mean, errors = dense_kriging(joint, design(BOTH), np.append(Y, np.full(6, np.nan)))
    np.testing.assert_allclose(fit.predict(NEW)[["estimate", "sd"]].T, [mean, np.diag(errors) ** 0.5])
    np.testing.assert_allclose(Y @ fit.gls_weights(), fit.summary()["estimate"][:3])


@pytest.mark.slow
@pytest.mark.stochastic
@pytest.mark.parametrize("method", ["reml", "laplace"])
def test_a_smooth_finds_a_curve(method):
    table = survey(100, seed=2)
    even = np.linspace(0, 10, len(table))  # a smooth is straight beyond its outer knots, so no depth lies far out
    table = table.assign(lead=table["lead"] * np.exp(0.3 * table["depth"] + np.sin(even)), depth=even)
    with quiet():
        fit = build("log(lead) ~ s(depth) + soil", table).fit(method, seed=1)
    curve = fit.smooth("depth", 12)[2:-2]
    assert_recovers(curve, np.sin(curve["depth"]) - np.sin(table["depth"]).mean())
    assert curve["sd"].max() < 0.2 and fit.anova().loc["s(depth)", "p_value"] < 1e-6
    change = fit.contrasts("depth", at={"depth": list(curve["depth"].iloc[[0, 3]])})["estimate"].item()
    assert change == pytest.approx(curve["estimate"].iloc[0] - curve["estimate"].iloc[3])


def test_selection_keeps_smooths_and_bars():
    chosen = build(
        "log(lead) ~ s(depth, knots=4) + soil + y + (1|plot)", random=(), fixed=TRUTH | {"var(s(depth))": 0.1}
    )
    chosen = chosen.select("backward", "p_value", threshold=1e-300)
    assert chosen.formula == "log(lead) ~ s(depth, knots=4)" and "var(plot)" in chosen.fit.summary().index


def test_marginal_means_and_contrasts_are_the_dense_ones():
    fit, (_, beta, covariance) = build(fixed=TRUTH).fit("reml"), dense_fit(dense_covariance(TABLE), X, Y)
    rows = np.array([[1, TABLE["depth"].mean(), 0], [1, TABLE["depth"].mean(), 1]])
    expected = [rows @ beta, np.diag(rows @ covariance @ rows.T) ** 0.5]
    np.testing.assert_allclose(fit.marginal_means("soil").loc[["clay", "sand"], ["estimate", "sd"]].T, expected)
    np.testing.assert_allclose(fit.contrasts("soil").loc["clay - sand"][:2], [-beta[2], covariance[2, 2] ** 0.5])


def test_the_lakes_marginal_means_match_spmodel():
    theirs = reference("field-data")[PRINTED]["lake_marginal_means"]
    with pytest.warns(pse.FitWarning, match="'nugget' is on its boundary"):
        fit = pse.SpatialLinear("log_cond ~ state", data_path("lakes/samples.csv"), coords=("x", "y")).fit("reml")
    for state, row in fit.marginal_means("state").iterrows():
        np.testing.assert_allclose(row[["estimate", "sd"]], theirs[state], rtol=0, atol=0.1 * theirs[state][1])


@pytest.mark.slow
def test_the_moss_slope_is_the_dense_peak_and_no_worse_than_spmodels():
    """spmodel prints 190, which is 189.5 at the least. The peak itself is 189.43."""
    printed = reference("field-data")[PRINTED]["moss_random_slope"]["minus2loglik"]
    moss = pd.read_csv(data_path("moss/samples.csv")).assign(road=lambda t: np.log(t["dist2road"]))
    fit = pse.SpatialLinear("log(Zn) ~ road + (road|year)", moss, coords=("x", "y"), random="sample").fit("reml")
    found, x = fit.summary()["estimate"][2:], np.column_stack([np.ones(len(moss)), moss["road"]])

    def deviance(logs):
        values = {label.replace("year", "visit"): value for label, value in zip(found.index, np.exp(logs), strict=True)}
        return dense_fit(
            dense_covariance(moss.assign(visit=moss["year"], year=0), values), x, np.log(moss["Zn"].to_numpy())
        )[0]

    ours, logs = fit.criteria()["minus2loglik"], np.log(found.to_numpy())
    assert deviance(logs) == pytest.approx(ours) and printed - 1 < ours < printed + 0.5
    assert all(deviance(logs + step) > ours for step in 0.05 * np.vstack([np.eye(6), -np.eye(6)]))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"covariance": "cosine"}, "valid only along a line"),
        ({"covariance": "matern", "fixed": {"smoothness": 9}}, "smoothness is from 0.2 to 5"),
        ({"formula": "log(lead) ~ s(depth)", "fixed": {"var(s(depth))": 0}}, "above 0 for a smooth"),
        *(
            (options | {"stan_file": FIXTURES / "programs-1" / "spatial_linear.stan"}, f"{name}.*export it again")
            for name, options in {
                "The wave covariance": {"covariance": "wave"},
                "A random slope": {"random": "depth|plot"},
                r"s\(\)": {"formula": "log(lead) ~ s(depth)"},
                "censored=": {"censored": True},
            }.items()
        ),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(pse.InputError, match=message):
        build(**options)
