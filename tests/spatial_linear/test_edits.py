"""Edits to the program reach every result. The references are dense normal models of simulated data."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pystaneco as pse
from tests.edit_contract import UNFOLLOWED, followed
from tests.spatial_linear.survey import TRUTH, survey
from tests.support import FIXTURES, Inline, edit, quiet

pytestmark = pytest.mark.slow

CORRELATION = "matrix[n, n] R = spatial_correlation(d, range, correlation_kind);"
PRIOR = "vector[P] beta_sd = prior_beta_sd .* unit;"
RATIONAL = (
    ("\nparameters {", "\nparameters {\n  real<lower=0> alpha;"),
    (CORRELATION, "matrix[n, n] R = exp(-alpha * log1p(square(d / range) / (2 * alpha)));"),
    ("\nmodel {", "\nmodel {\n  alpha ~ lognormal(0, 1);"),
)
SLOPE = ((PRIOR, f"{PRIOR}\n    beta_mean[2] = -0.1;\n    beta_sd[2] = 0.02;"),)
KNOWN = (
    ("  vector[C] east;", "  vector[C] east;\n  vector[C] error, bias;"),
    ("shift = rep_vector(0, n)", "shift = bias[cells]"),
    ("noise = rep_vector(nugget, n)", "noise = nugget + square(error[cells])"),
)
FOLDS = {"executor": Inline(), "seed": 1, "progress": False}


def build(table, formula="z ~ depth", **options):
    return pse.SpatialLinear(formula, table, coords=("x", "y"), **options)


def edited(folder, table, changes, **options):
    return build(table, stan_file=edit(build(table).export_stan(folder), *changes), **options)


def places(count, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(0, 10, (count, 2)), columns=["x", "y"]).assign(depth=rng.normal(5, 2, count))
    return table.assign(error=rng.uniform(0, 1, count), bias=rng.normal(0, 1, count))


def apart(table):
    return np.hypot(*(table[["x", "y"]].to_numpy()[:, None] - table[["x", "y"]].to_numpy()).T)


def rational(table, values):
    decay = (1 + (apart(table) / values["range"]) ** 2 / (2 * values["alpha"])) ** -values["alpha"]
    return values["partial_sill"] * decay, np.full(len(table), values["nugget"]), np.zeros(len(table))


def known(table, values):
    signal = values["partial_sill"] * np.exp(-apart(table) / values["range"])
    return signal, values["nugget"] + table["error"].to_numpy() ** 2, table["bias"].to_numpy()


def simulated(table, moments, values, seed=0):
    signal, noise, shift = moments(table, values)
    errors = np.linalg.cholesky(signal + np.diag(noise)) @ np.random.default_rng(seed).standard_normal(len(table))
    return table.assign(z=1 - 0.1 * table["depth"] + shift + errors)


def conditional(table, new, moments, values):
    """The mean and covariance of new observations, with a flat prior on the coefficients."""
    both, n = pd.concat([table, new]), len(table)
    (signal, noise, shift), x = moments(both, values), np.column_stack([np.ones(len(both)), both["depth"]])
    joint = signal + np.diag(noise)
    system = np.block([[joint[:n, :n], x[:n]], [x[:n].T, np.zeros((2, 2))]])
    weights = np.linalg.solve(system, np.vstack([joint[:n, n:], x[n:].T]))[:n]
    contrast = np.vstack([-weights, np.eye(len(new))])
    return shift[n:] + weights.T @ (table["z"] - shift[:n]), contrast.T @ joint @ contrast


def assert_follows(model, moments, engine):
    table, new = model.data, places(40, 9)
    with followed():
        fit = model.fit("reml", engine=engine)
        values = fit.summary()["estimate"]
        mean, covariance = conditional(table, new, moments, values)
        np.testing.assert_allclose(fit.predict(new)[["estimate", "sd"]].T, [mean, np.sqrt(np.diag(covariance))], 1e-6)
        np.testing.assert_allclose(fit.predict_mean(new).iloc[0, :2], [mean.mean(), np.sqrt(covariance.mean())], 1e-6)

        mean, covariance = conditional(table, table, moments, values)
        scores = (fit.replicate(6000, seed=0)[..., 0] - mean) / np.sqrt(np.diag(covariance))
        np.testing.assert_allclose([scores.mean(axis=0), scores.std(axis=0) - 1], 0, atol=0.09)

        left_out = [conditional(table.drop(index=row), table.loc[[row]], moments, values) for row in table.index]
        elpd = stats.norm.logpdf(table["z"], [m[0] for m, _ in left_out], [np.sqrt(v[0, 0]) for _, v in left_out])
        assert pse.compare({"edited": fit})["elpd_loo"].item() == pytest.approx(elpd.sum())

        half, errors = np.arange(len(table)) % 2, []
        for held in (0, 1):
            own = model._train_on(half != held).fit("reml", engine=engine).summary()["estimate"]
            mean, covariance = conditional(table[half != held], table[half == held], moments, own)
            errors += list(stats.norm.logpdf(table["z"][half == held], mean, np.sqrt(np.diag(covariance))))
        scored = pse.cross_validate(model, half, method="reml", engine=engine, **FOLDS).summary()
        assert scored["log_score"].item() == pytest.approx(np.mean(errors), rel=1e-4)
    return fit


def winner(**fits):
    with quiet():
        return pse.compare(fits).index[0]


@pytest.mark.stochastic
def test_a_rational_quadratic_correlation(tmp_path, engine):
    truth = {"partial_sill": 1, "range": 1, "alpha": 0.5, "nugget": 0.002}
    table = simulated(places(120, 1), rational, truth)
    fit = assert_follows(edited(tmp_path, table, RATIONAL), rational, engine)
    with quiet():
        assert winner(shipped=build(table).fit("reml"), edited=fit) == "edited"
    with followed():
        values = truth | {"Intercept": 0, "depth": 0}
        draws = np.array([fit.model.simulate(values, seed=seed)["z"] for seed in range(4)])
    signal, noise, _ = rational(table, truth)
    assert np.std(np.linalg.solve(np.linalg.cholesky(signal + np.diag(noise)), draws.T)) == pytest.approx(1, abs=0.15)


@pytest.mark.stochastic
def test_a_shift_and_a_noise_from_columns(tmp_path, engine):
    table = places(50, 2)
    table.loc[:9, ["x", "y"]] = table.loc[10:19, ["x", "y"]].to_numpy()
    table = simulated(table, known, {"partial_sill": 1, "range": 3, "nugget": 0.05})
    model = edited(tmp_path, table, KNOWN, extra_data={"error": "error", "bias": "bias"})
    fit = assert_follows(model, known, engine)
    with quiet():
        assert winner(shipped=build(table).fit("reml"), edited=fit) == "edited"


@pytest.mark.stochastic
def test_a_prior_on_a_slope_is_the_same_as_one_given_by_name(tmp_path, engine):
    table = simulated(places(30, 3), known, {"partial_sill": 1, "range": 3, "nugget": 0.5})
    models = edited(tmp_path, table, SLOPE), build(table, priors={"depth": (-0.1, 0.02)})
    options = {"method": "laplace", "draws": 100, "engine": engine}
    with followed():
        ours, theirs = (model.fit(seed=1, **options) for model in models)
        assert ours.summary().loc["depth", "sd"] < 0.03
        pd.testing.assert_frame_equal(ours.predict(places(5, 9)), theirs.predict(places(5, 9)), rtol=1e-4)
        np.testing.assert_allclose(ours.replicate(5), theirs.replicate(5), atol=1e-3)
        assert pse.compare({"ours": ours, "theirs": theirs})["difference"].abs().max() < 1e-3
        pd.testing.assert_frame_equal(
            *(pse.cross_validate(m, k=2, **options, **FOLDS).summary() for m in models), rtol=1e-3
        )
        slopes = [models[0].simulate(seed=seed).attrs["parameters"]["depth"] for seed in range(3)]
    assert slopes == pytest.approx([-0.1] * 3, abs=0.1) and len(set(slopes)) == 3


@pytest.mark.stochastic
def test_a_true_prior_on_a_slope_predicts_better_beyond_the_data(tmp_path):
    table = places(60, 4).assign(depth=lambda rows: np.where(rows.index < 20, rows["depth"] / 20, rows["depth"] * 3))
    table = simulated(table.assign(bias=0.0), known, {"partial_sill": 1, "range": 3, "nugget": 0.5})
    with followed():
        fits = [model.fit("laplace", seed=1) for model in (edited(tmp_path, table[:20], SLOPE), build(table[:20]))]
        with pytest.warns(pse.InputWarning, match="far outside"):
            tables = [fit.predict(table[20:]) for fit in fits]
    ours, theirs = (stats.norm.logpdf(table["z"][20:], each["estimate"], each["sd"]).mean() for each in tables)
    assert ours > theirs + 1


GRAM = "gram += prior_gram([0, -0.2]' - least_squares, [1e6, 0.01]');"
BEFORE_THE_DATA = "  if (!prior_only) {\n"


@pytest.mark.parametrize(
    "released, old, new",
    [
        (True, BEFORE_THE_DATA, GRAM + BEFORE_THE_DATA),
        (True, BEFORE_THE_DATA, BEFORE_THE_DATA + GRAM),
        (True, BEFORE_THE_DATA, "gram[2, 2] += 1e-2 * N;" + BEFORE_THE_DATA),
        (True, "\nmodel {", "\nmodel {\n  gls_coefficients(gram)[2] ~ normal(1, 0.05);"),
        (False, "\nmodel {", "\nmodel {\n  gls_coefficients(gram)[2] ~ normal(1, 0.05);"),
        (False, BEFORE_THE_DATA, f"if (!outputs) {{ {GRAM} }}" + BEFORE_THE_DATA),
        (False, "shift = rep_vector(0, n)", "shift = east[cells] - mean(east[cells])"),
    ],
)
def test_what_the_results_cannot_follow_is_caught(tmp_path, released, old, new):
    table = simulated(places(30, 3), known, {"partial_sill": 1, "range": 3, "nugget": 0.5})
    if released:
        shutil.copytree(FIXTURES / "programs-1", tmp_path, dirs_exist_ok=True)
    path = tmp_path / "spatial_linear.stan" if released else build(table).export_stan(tmp_path)
    with pytest.warns(pse.FitWarning, match=UNFOLLOWED):
        build(table, stan_file=edit(path, (old, new))).fit("laplace", draws=50, seed=1, engine="embedded")


@pytest.mark.parametrize(
    "options",
    [{"covariance": kind} for kind in ("exponential", "gaussian", "spherical", None)]
    + [{"covariance": "matern32", "anisotropy": True}, {"covariance": "matern52", "neighbours": 3, "random": ()}],
)
def test_the_quick_route_of_the_unedited_program_equals_stans(tmp_path, options):
    table, options = (
        survey().assign(z=lambda rows: np.log(rows["lead"])),
        {"random": "plot", "partition": "year"} | options,
    )
    new = survey(seed=4)[:37].assign(year=np.resize([2001, 2006, 2020], 37))
    models = build(table, **options), edited(tmp_path, table, [("\nmodel {", "\nmodel {\n  target += 0;")], **options)
    with followed():
        quick, stans = (model.fit("laplace", draws=9, seed=1, engine="embedded") for model in models)
        for result in (lambda fit: fit.predict(new), lambda fit: fit.predict_mean(new)):
            with pytest.warns(pse.InputWarning, match="partition that was not fitted"):
                pd.testing.assert_frame_equal(result(quick), result(stans), rtol=1e-8)
        pd.testing.assert_frame_equal(quick.variogram(), stans.variogram(), rtol=1e-8)
        np.testing.assert_allclose(quick._pointwise(), stans._pointwise(), rtol=1e-8)
        values = {label: (TRUTH | {"ratio": 0.5}).get(label, 1) for label in quick.summary().index}
        draws = [model._draw_response(dict(values), np.random.default_rng(0)) for model in models]
    np.testing.assert_allclose(*draws, rtol=1e-6)
