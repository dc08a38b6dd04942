import warnings

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from tests.joint_counts.survey import catches, stan_likelihood
from tests.support import quiet


def build(table=None, formula="a + b ~ gear + s(temperature)", **options):
    return pse.JointCounts(formula, catches() if table is None else table, **{"exposure": "effort"} | options)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("a", -1, "'a' is negative in row 7"),
        ("b", 0.5, "'b' is not a whole number in row 7"),
        ("effort", 0, "'effort' is zero or negative in row 7"),
        ("effort", -2, "'effort' is zero or negative in row 7"),
        ("effort", np.nan, "'effort' is missing in row 7"),
        ("temperature", np.nan, "'temperature' is missing in row 7"),
    ],
)
def test_a_bad_value_is_named(column, value, message):
    table = catches().astype({column: float})
    table.loc[7, column] = value
    with pytest.raises(pse.InputError, match=message):
        build(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"table": catches().assign(b=0)}, "'b' is zero in every row"),
        ({"table": catches().assign(b=np.nan)}, "'b' is missing in every row"),
        ({"table": catches().assign(gear="net")}, "one observed level"),
        ({"table": catches().assign(temperature=np.arange(60) % 3)}, "3 distinct values"),
        ({"table": catches().assign(shared=1), "formula": "a + shared ~ 1", "dependence": "shared"}, "Rename"),
        ({"formula": "a ~ 1", "dependence": "shared"}, "two or more responses"),
        ({"formula": "a ~ s(temperatur)"}, "Did you mean 'temperature'"),
        ({"formula": "a ~ s(gear)"}, "'gear' is not a number"),
        ({"formula": "a ~ s(log(c))"}, r"In s\(log\(c\)\), the variable .* is not finite"),
        ({"formula": "a ~ s(depth, k=4)"}, "'knots'"),
        ({"formula": "a ~ s(depth, temperature)"}, "one variable"),
        ({"formula": "a ~ s(depth, knots=len('abc'))"}, "Cannot read"),
        ({"formula": "a ~ s(print(depth))"}, "cannot call 'print'"),
        ({"formula": "a ~ gear:s(depth)"}, "interaction"),
        ({"formula": "a ~ regimes(depth)"}, r"cannot have regimes\(\)"),
        ({"formula": "a ~ s(depth) + I(2 * depth)"}, "collinear"),
        ({"zero": "~ regimes(depth)"}, r"cannot have regimes\(\)"),
        ({"zero": "a ~ depth"}, "no left side"),
        ({"zero": "~ 0"}, "zero=None"),
        ({"dependence": "log-normal"}, "Did you mean 'lognormal'"),
        ({"family": "negative_binomial"}, "dependence=None"),
        ({"shared_zero": True}, "shared_zero=True needs"),
        ({"exposure": np.ones(60)}, "name of a column"),
        ({"nodes": 10**12}, "Lower nodes="),
        ({"table": catches().assign(a=10**10, b=10**10), "dependence": "shared"}, "another dependence="),
    ],
)
def test_a_bad_model_is_refused(options, message):
    with pytest.raises(pse.InputError, match=message):
        build(**options)


def test_missing_covariates_can_be_dropped_and_a_missing_response_stays():
    table = catches().astype({"a": float, "b": float})
    table.loc[3, "effort"] = table.loc[4, "a"] = table.loc[5, ["a", "b"]] = np.nan
    with pytest.warns(pse.InputWarning, match="Dropped 1 of 60"):
        model = build(table, missing="drop", dependence="shared")
    with quiet():
        fit = model.fit("laplace", draws=50, seed=1, progress=False)
    assert fit._pointwise().shape == (50, 58)
    assert np.isfinite(fit.predict().loc[[4, 5]]).all(axis=None) and len(fit.shared_counts(5)) == 59
    assert fit.quantile_residuals(10).isna().sum().tolist() == [2, 1]


def test_units_and_names_do_not_change_the_likelihood():
    table = catches()
    changed = table.assign(effort=table["effort"] * 1e4, gear=table["gear"].map({"net": "A 1", "trap": "é"}))
    changed["water °F"] = 32 + 1.8 * changed.pop("temperature")
    renamed = build(changed, "a + b ~ gear + s(`water °F`)")
    assert stan_likelihood(renamed)[0] == pytest.approx(stan_likelihood(build(table))[0], rel=1e-8)
    assert "smooth_sd(a):s(water °F)" in renamed.priors


def test_a_baseline_can_be_chosen():
    ordered = catches().astype({"gear": pd.CategoricalDtype(["trap", "net"])})
    assert "count(a):gear[T.net]" in build(ordered).priors
    assert "count(a):C(gear, Treatment('trap'))[T.net]" in build(formula="a ~ C(gear, Treatment('trap'))").priors


@pytest.mark.stochastic
def test_simulation_at_given_values():
    model = build(catches(6000), "a + b ~ s(depth)", zero=None, exposure=None)
    given = {"correlation(a,b)": -0.6}
    for part in "ab":
        given |= {f"count({part}):Intercept": 5, f"count({part}):depth": 0, f"weights({part}):s(depth)": 0}
        given[f"variance({part})"] = 0.5
    logs = np.log(model.simulate(given, seed=1)[["a", "b"]])
    np.testing.assert_allclose([*logs.mean(), *logs.cov().iloc[0]], [5, 5, 0.5, -0.3], atol=0.04)
    for label, value in (("correlation(a,b)", 1.2), ("variance(a)", -1), ("weights(a):s(depth)", [1, 2])):
        with pytest.raises(pse.InputError):
            model.simulate({label: value})


def test_exposures_that_span_many_orders_of_magnitude_get_a_warning():
    with pytest.warns(pse.InputWarning, match=r"'effort' runs from 1e\+09 to 1e\+43, over 34 orders"):
        build(catches().assign(effort=np.logspace(9, 43, 60)))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        build(catches().assign(effort=np.logspace(30, 37, 60)))


@pytest.mark.slow
@pytest.mark.parametrize("term", ["cr(depth, df=4)", "cc(depth, df=4)", "bs(depth, df=4)"])
def test_formula_splines_go_beside_a_smooth_and_predict_past_the_data(term):
    model = build(formula=f"a ~ {term} + s(temperature, knots=3)", zero=f"~ {term}", dependence=None)
    with quiet():
        fit = model.fit("laplace", draws=40, seed=1, progress=False)
    assert np.isfinite(fit.predict(catches().head(2).assign(depth=[0.9, 5.1]))).all(axis=None)
