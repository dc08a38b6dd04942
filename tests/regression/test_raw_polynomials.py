"""Tests of terms, means and contrasts are the same for raw years and northings as for centred ones."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import pystaneco as pse
from tests.regression.test_ordinary_formulas import laplace, reml


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(-100, 100, (150, 2)), columns=["e", "n"])
    rows = rows.assign(t=rng.integers(-7, 8, 150), zone=rng.choice(list("abc"), 150), k=rng.integers(0, 3, 150))
    rows = rows.assign(east=rows["e"] + 4.5e5, north=rows["n"] + 5.4e6, year=rows["t"] + 2012, depth=rows["e"] + 110)
    mean = 1 - 0.01 * rows["t"] ** 2 + 0.3 * (rows["zone"] == "c")
    return rows.assign(z=rng.normal(mean, 0.4), count=rng.poisson(np.exp(mean)))


@pytest.mark.parametrize(
    "terms",
    [
        "zone + {e} * {n} + I({e}**2) + I({n}**2)",
        "0 + zone + {n} + I({n}**2)",
        "zone * ({t} + I({t}**2) + I({t}**3))",
        "zone + {t} + I({t} * {t})",
        "zone + {t} + I(({t} - 3)**2 / 10)",
        "zone + {t} + depth + I({t} * depth)",
    ],
)
def test_reml(table, terms):
    raw, centred = (reml("z ~ " + terms.format(e=e, n=n, t=t), table) for e, n, t in [("east", "north", "year"), "ent"])
    tests = [fit.anova().drop("Intercept", errors="ignore") for fit in (raw, centred)]
    np.testing.assert_allclose(*tests, rtol=1e-3, atol=1e-3)
    for result in ("marginal_means", "contrasts"):
        np.testing.assert_allclose(*(getattr(fit, result)("zone") for fit in (raw, centred)), rtol=1e-3, atol=1e-4)


def test_the_highest_power_has_least_squares_own_test(table):
    theirs = smf.ols("z ~ t + I(t**2) + I(t**3)", table).fit().tvalues.iloc[-1] ** 2
    assert reml("z ~ year + I(year**2) + I(year**3)", table).anova()["chi2"].iloc[-1] == pytest.approx(theirs, rel=1e-3)


def test_draws(table):
    raw, centred = (
        laplace(pse.SpatialGLM(f"count ~ {t} + I({t}**2) + I({t}**3)", table, family="poisson", spatial=False))
        for t in ("year", "t")
    )
    np.testing.assert_allclose(raw.anova()[1:], centred.anova()[1:], rtol=0.01, atol=0.01)


def test_a_zones_mean_is_of_its_own_sites(table):
    rows = table.assign(site=table["zone"] + table["k"].astype(str)).query("site != 'a0'")
    with pytest.warns(pse.InputWarning, match="No row has"):
        fit = reml("z ~ zone/site", rows)
    expected = rows.groupby(["zone", "site"])["z"].mean().groupby("zone").mean()
    np.testing.assert_allclose(fit.marginal_means("zone")["estimate"], expected, rtol=1e-6)


@pytest.mark.parametrize("formula", ["z ~ t + (I(depth - 110)|zone)", "z ~ log(depth) + depth"])
def test_a_far_covariate_is_named_in_any_role(table, formula):
    with pytest.warns(pse.InputWarning, match="'depth' is far outside"):
        reml(formula, table).predict(table[:1].assign(depth=1500))
