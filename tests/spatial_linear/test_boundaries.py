"""Repeated rows, boundaries, ridges and rival modes, on simulated data and the lakes."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pystaneco as pse
from pystaneco.engine.embedded import Embedded
from pystaneco.engine.mode import find_mode
from pystaneco.engine.profile import profile, profile_interval
from pystaneco.engine.program import Program
from pystaneco.models.spatial_linear import likelihood
from tests.support import data_path, quiet

RNG = np.random.default_rng(1)
PLACES = pd.DataFrame(RNG.uniform(0, 100, (60, 2)), columns=["x", "y"])
APART = np.hypot(*(PLACES.to_numpy()[:, None] - PLACES.to_numpy()).T)
NOISE = RNG.normal(size=60)
FIELD = np.linalg.cholesky(np.exp(-APART / 25)) @ RNG.normal(size=60)
SMOOTH = np.sin(PLACES["x"] / 9) * np.cos(PLACES["y"] / 11)
CHECKERED = pd.DataFrame([(x, y, (-1) ** (x + y)) for x in range(10) for y in range(6)], columns=["x", "y", "z"])


def build(table, **options):
    return pse.SpatialLinear("z ~ 1", table, coords=("x", "y"), **options)


def troubled(model, cause, method="reml"):
    with pytest.warns(pse.FitWarning, match=cause):
        return model.fit(method, seed=1, engine="embedded", progress=False)


def deviance(z, partial_sill, range, nugget):
    """Minus twice the dense restricted log likelihood, but for a constant."""
    sigma = partial_sill * np.exp(-APART / range) + nugget * np.eye(60)
    inverse = np.linalg.inv(sigma)
    residual = z - inverse.sum(axis=0) @ z / inverse.sum()
    return np.linalg.slogdet(sigma)[1] + np.log(inverse.sum()) + residual @ inverse @ residual


def assert_is_the_profiles_end(fit, label, end, level=0.95):
    z, summary = fit.model.data["z"].to_numpy(), fit.summary(level)
    start = {name: value for name, value in {"partial_sill": 1, "range": 30, "nugget": 0.3}.items() if name != label}
    held = optimize.minimize(
        lambda logs: deviance(z, **dict(zip(start, np.exp(logs), strict=True)), **{label: summary.loc[label, end]}),
        np.log(list(start.values())),
        method="Nelder-Mead",
    )
    assert held.fun - deviance(z, **summary["estimate"][1:]) == pytest.approx(stats.chi2.ppf(level, 1), abs=0.1)


@pytest.mark.parametrize("method", ["reml", "ml", "laplace", "nuts"])
def test_rows_entered_twice_are_named(method):
    table = PLACES.assign(z=FIELD + 0.5 * NOISE)
    with pytest.raises(pse.InputError, match=r"Rows 60, 61, 62 repeat rows 0, 1, 2 .*drop_duplicates"):
        build(pd.concat([table, table[:3]], ignore_index=True)).fit(method)


@pytest.mark.slow
def test_repeated_rows_that_leave_a_peak_are_fitted_and_named():
    table = PLACES.assign(z=FIELD + 0.5 * NOISE)
    once, thrice = (pd.concat([table, table[4 : 4 + count]], ignore_index=True) for count in (1, 3))
    noisy = build(once.assign(z=np.append(NOISE + FIELD, NOISE[4] + FIELD[4])))
    for method in ("reml", "laplace"):
        assert troubled(noisy, "Row 60 repeats row 4", method).summary().loc["nugget", "estimate"] > 0.01
    with pytest.raises(pse.InputError, match="Row 60 repeats row 4"):
        build(once).fit("reml")  # with less noise there is no local peak
    with pytest.raises(pse.InputError, match="nugget cannot be zero.* rows 4, 60"):
        build(once, fixed={"nugget": 0})
    beside_a_replicate = pd.concat([thrice, table[:1].assign(z=2.0)], ignore_index=True)
    for model in (build(thrice, fixed={"nugget": 0.25}), build(beside_a_replicate)):
        assert "Rows 60, 61, 62 repeat rows 4, 5, 6" in model.fit("reml").diagnose().remarks[-1]


def test_a_nugget_of_zero_gets_a_profile_interval_at_any_level(tmp_path):
    fit = troubled(build(PLACES.assign(z=SMOOTH)), "'nugget' is on its boundary")
    assert fit.summary().loc["nugget", "lower"] == 0 and np.isnan(fit.summary().loc["nugget", "sd"])
    for level in (0.8, 0.95, 0.99):
        assert_is_the_profiles_end(fit, "nugget", "upper", level)
    pd.testing.assert_frame_equal(pse.load(fit.save(tmp_path / "fit.nc")).summary(), fit.summary())


def test_a_range_that_runs_off_with_the_sill_gets_a_lower_limit():
    fit = troubled(build(PLACES.assign(z=PLACES["x"] / 10 + NOISE)), "'range' runs to infinity")
    for label in ("range", "partial_sill"):
        assert fit.summary().loc[label, "upper"] == np.inf
        assert_is_the_profiles_end(fit, label, "lower")
    assert fit.summary().loc["nugget", "estimate"] > 0.3
    troubled(build(fit.model.data, covariance="gaussian"), "'range' runs to infinity")


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_no_spatial_correlation_is_named(method):
    fit = troubled(build(CHECKERED), "no spatial correlation", method)
    assert len(fit.diagnose().problems) == 1
    assert fit.summary().loc["partial_sill", "lower"] == 0 and 1 < fit.summary().loc["partial_sill", "upper"] < 2


def test_groups_that_do_not_differ_are_named():
    table = PLACES.assign(plot=np.arange(60) % 6, z=NOISE)
    table["z"] -= table.groupby("plot")["z"].transform("mean")
    fit = troubled(build(table, covariance=None, random="plot"), r"'var\(plot\)' is on its boundary")
    assert 0.01 < fit.summary().loc["var(plot)", "upper"] < 0.5


def test_an_interior_fit_is_not_profiled(monkeypatch):
    monkeypatch.setattr(likelihood, "profile", None)
    assert build(PLACES.assign(z=FIELD + 0.5 * NOISE)).fit("reml").diagnose().ok


def test_the_lakes_nugget_is_at_its_boundary():
    lakes = pd.read_csv(data_path("lakes/samples.csv"))
    fit = troubled(pse.SpatialLinear("log_cond ~ state", lakes, coords=("x", "y")), "'nugget' is on its boundary")
    assert 0.1 < fit.summary().loc["nugget", "upper"] < 1


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_rival_modes_are_reported(method):
    """Waves of two lengths, which a Gaussian correlation can take for signal one at a time."""
    x = np.linspace(0, 100, 80)
    table = pd.DataFrame({"x": x, "y": 0.0, "z": 2 * np.sin(x / 12) + np.sin(x / 1.6) + 0.5 * np.resize(NOISE, 80)})
    with quiet():
        said = str(build(table, covariance="gaussian").fit(method).diagnose())
    assert "ended at different modes" in said and "range is" in said


def test_the_profile_of_a_normal_is_its_marginal(tmp_path):
    code = "parameters { vector[2] z; } model { z ~ multi_normal([1, 0]', [[4, 1.8], [1.8, 1]]); }"
    (tmp_path / "normal.stan").write_text(code)
    engine = Embedded(Program.read(tmp_path / "normal.stan"), {})
    traced = profile(engine, find_mode(engine, [np.zeros(2)]), 0, np.array([[-50, -50], [50, 50]]))
    for level in (0.5, 0.95, 0.999999):
        ends = profile_interval(traced.points[:, 0], traced.falls, level)
        np.testing.assert_allclose(ends, stats.norm(1, 2).interval(level), atol=0.01)
