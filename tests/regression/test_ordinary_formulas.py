"""Formulas and surveys as users write them get the right answer, or are told why not."""

import numpy as np
import pandas as pd
import pytest
import shapely
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import pystaneco as pse
from pystaneco.inputs.formulas import Design
from tests.support import contract, quiet

QUICK = {"seed": 1, "progress": False, "engine": "embedded", "cores": 1}
XY = {"coords": ("x", "y")}
MESH = pse.Mesh.rectangle(*[np.linspace(-20, 120, 4)] * 2)
GRID = pd.DataFrame(np.mgrid[5:100:20, 5:100:20].reshape(2, -1).T, columns=["x", "y"])


def laplace(model, draws=500):
    with quiet():
        return model.fit("laplace", draws=draws, **QUICK)


def reml(formula, table, **options):
    with quiet():
        return pse.SpatialLinear(formula, table, **{"covariance": None} | options).fit("reml")


def survey(years=(2010, 2011, 2012), each=30):
    rng = np.random.default_rng(1)
    x, y = rng.uniform(0, 100, (2, each * len(years)))
    table = pd.DataFrame({"x": x, "y": y, "year": np.repeat(years, each), "hooks": 2.0})
    return table.assign(n=rng.poisson(3, len(x)), depth=rng.uniform(10, 50, len(x)))


# Priors


@pytest.mark.slow
@pytest.mark.stochastic
@pytest.mark.parametrize("formula", ["kg ~ 0 + C(year)", "kg ~ C(year) + depth"])
@pytest.mark.parametrize("empty", [2010, 2011])
def test_a_delta_models_index_is_near_zero_in_a_year_with_no_catch(formula, empty):
    table, rng = survey(each=40), np.random.default_rng(1)
    table["kg"] = rng.gamma(2, 2, 120) * (rng.random(120) < 0.6) * (table["year"] != empty)
    with pytest.warns(pse.InputWarning):
        model = pse.SpatialGLM(formula, table, family="delta_gamma", time="year", over_time="off", spatial=False)
    index = laplace(model, 1000).index(pd.DataFrame({"depth": [30.0]}))["estimate"]
    assert index[empty] < 0.2 * index.drop(empty).min()
    assert index[2012] == pytest.approx(table.query("year == 2012")["kg"].mean(), rel=0.25)


@pytest.mark.slow
@pytest.mark.stochastic
@pytest.mark.parametrize(
    ("build", "label"),
    [
        (lambda table, priors: pse.SpatialGLM("n ~ u", table, family="poisson", spatial=False, priors=priors), "u"),
        (lambda table, priors: pse.SpatialLinear("z ~ u", table, covariance=None, priors=priors), "u"),
        (
            lambda table, priors: pse.JointCounts("n ~ u", table, zero=None, dependence=None, priors=priors),
            "count(n):u",
        ),
    ],
)
def test_a_prior_that_conflicts_with_the_data_is_named_and_measured(build, label):
    rng = np.random.default_rng(1)
    u = rng.normal(size=300)
    table = pd.DataFrame({"u": 50 + u, "n": rng.poisson(np.exp(1 + 0.5 * u)), "z": rng.normal(0.5 * u, 0.6)})
    sound, held = (laplace(build(table, priors), 1000) for priors in (None, {label: "normal(0, 0.03)"}))
    assert "conflicts" not in str(sound.diagnose()) and f"prior of {label!r} conflicts" in str(held.diagnose())
    assert sound.prior_sensitivity().loc[label, "diagnosis"] == "the data decide it"
    table = held.prior_sensitivity()
    assert list(table.index) == list(held.summary().index)
    assert table.loc[label, "diagnosis"] == "the prior pulls against the data" and table.loc[label, "prior"] > 0.3


def test_a_point_estimate_has_no_prior_sensitivity():
    with pytest.raises(pse.InputError, match="needs a posterior"):
        reml("n ~ depth", survey()).prior_sensitivity()


# Terms


@pytest.mark.parametrize("model", [pse.SpatialLinear, pse.SpatialGLM, pse.JointCounts])
def test_an_uncentred_random_slope_gets_a_remedy_that_works(model):
    table = survey(range(2005, 2020), 8).assign(site=np.arange(120) % 8)
    options = {
        pse.SpatialLinear: {"covariance": None},
        pse.SpatialGLM: {"family": "poisson", "spatial": False},
        pse.JointCounts: {},
    }[model]
    with pytest.warns(pse.InputWarning, match=r"Centre it, as in \(I\(year - 2012\)\|site\)"):
        model("n ~ year + (year|site)", table, **options)
    assert any("2012" in name for name in model("n ~ year + (I(year - 2012)|site)", table, **options).priors)
    with pytest.raises(pse.InputError, match=r"needs a number.*\(1\|site:plot\)"):
        model("n ~ plot + (plot|site)", table.assign(plot=pd.Categorical(np.arange(120) % 3)), **options)
    with pytest.raises(pse.InputError, match="The random slope"):
        model("n ~ (0 + scale(x)|site)", table, **options)


def crossed():
    table = pd.DataFrame({"burnt": np.tile(["no", "yes"], 45), "soil": np.repeat(["clay", "loam", "sand"], 30)})
    rng = np.random.default_rng(1)
    table = table.assign(u=rng.normal(size=90), z=rng.normal(1.0 * (table.burnt == "yes") * (table.soil != "clay")))
    return table.iloc[7:]


@pytest.mark.parametrize("formula", ["z ~ burnt * soil + u * soil", "z ~ 0 + soil * u + burnt * soil"])
def test_anova_is_of_type_two_whatever_the_coding(formula):
    table = crossed()
    theirs = sm.stats.anova_lm(smf.ols("z ~ burnt * soil + u * soil", table).fit(), typ=2)
    ours = reml(formula, table.replace("clay", "till").assign(u=2000 + 10 * table["u"])).anova()
    for term in ("burnt", "soil", "u"):
        assert ours.loc[term, "df"] == theirs.loc[term, "df"]
        assert ours.loc[term, "chi2"] == pytest.approx(theirs.loc[term, "F"] * theirs.loc[term, "df"], rel=1e-3)


def test_anova_can_test_the_coefficients_as_they_are_coded():
    fit = reml("z ~ burnt * soil", crossed())
    assert fit.anova(marginality=False).loc["burnt", "chi2"] == pytest.approx(
        fit.summary().loc["burnt[T.yes]", "z"] ** 2
    )


@pytest.mark.parametrize(("burnt", "soil"), [("yes", "loam"), ("no", "clay"), ("no", "sand")])
def test_a_combination_that_was_never_sampled_is_left_out_and_named(burnt, soil):
    table = crossed()
    lacking = (table["burnt"] == burnt) & (table["soil"] == soil)
    with pytest.warns(pse.InputWarning, match=f"burnt = {burnt} with soil = {soil}"):
        fit = reml("z ~ burnt * soil", table[~lacking])
    means = fit.marginal_means(["burnt", "soil"])["estimate"]
    assert list(means.index[means.isna()]) == [(burnt, soil)]
    np.testing.assert_allclose(means.dropna(), table[~lacking].groupby(["burnt", "soil"])["z"].mean(), atol=1e-8)
    assert fit.anova().loc["burnt:soil", "df"] == 1
    with pytest.raises(pse.InputError, match="never sampled"):
        fit.predict(table)


def test_columns_with_similar_names_are_scaled_apart():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"cover <1m": rng.uniform(1, 10, 60), "cover >1m": rng.uniform(20, 90, 60)})
    design = Design("0 + scale(`cover <1m`) + scale(`cover >1m`)", table)
    np.testing.assert_allclose(design.x, (table - table.mean()) / table.std())
    np.testing.assert_allclose(design.matrix(table[:3]), design.x[:3])


@pytest.mark.parametrize("constant", ["0.00001", "1e-7", "0.5"])
def test_the_log_of_a_column_plus_any_number_is_undone(constant):
    table = pd.DataFrame({"c": np.random.default_rng(1).lognormal(0, 0.5, 40)})
    fit = reml(f"log(c + {constant}) ~ 1", table)
    logged, back = fit.predict(table[:1]), fit.predict(table[:1], back_transform=True)
    assert back["upper"].item() == pytest.approx(np.exp(logged["upper"].item()) - float(constant), rel=1e-9)


def test_a_result_far_outside_a_covariates_range_names_it():
    table = survey()
    far = GRID.assign(depth=np.where(GRID.index < 3, -9999, 30))
    linear = reml("n ~ depth", table, **XY)
    counts = laplace(pse.SpatialGLM("n ~ depth", table, family="poisson", spatial=False), 50)
    calls = [
        lambda: linear.predict(far),
        lambda: linear.predict_mean(far),
        lambda: counts.index(far),
        lambda: counts.marginal_means("depth", at={"depth": [500]}),
    ]
    for call in calls:
        with pytest.warns(pse.InputWarning, match="'depth' is far outside its fitted range"), np.errstate(all="ignore"):
            call()
    assert np.isfinite(counts.index(GRID.assign(depth=70))).all(axis=None)


# Indices


@pytest.mark.stochastic
def test_the_index_averages_over_a_random_effect_for_each_row():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"tow": range(200), "c": rng.poisson(np.exp(2 + rng.normal(0, 1, 200)))})
    fit = laplace(pse.SpatialGLM("c ~ 1 + (1|tow)", table, family="poisson", spatial=False), 200)
    posterior = fit.idata["posterior"]
    means = np.exp(posterior["coefficient"].values.ravel() + posterior["group_sd"].values.ravel() ** 2 / 2)
    total = fit.index(GRID)["estimate"].item()
    assert total == pytest.approx(len(GRID) * means.mean()) == pytest.approx(len(GRID) * table["c"].mean(), rel=0.3)


def test_the_index_of_a_binomial_averages_over_its_groups():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"site": np.arange(200) % 20})
    table["c"] = 1 * (rng.random(200) < expit(-1.5 + rng.normal(0, 1.5, 20)[table["site"]]))
    fit = laplace(pse.SpatialGLM("c ~ 1 + (1|site)", table, family="binomial", spatial=False), 50)
    link, sd = (fit.idata["posterior"][name].values.reshape(-1, 1) for name in ("coefficient", "group_sd"))
    z = np.linspace(-8, 8, 2001)
    expected = np.average(expit(link + sd * z), axis=1, weights=np.exp(-(z**2) / 2)).mean()
    assert fit.index(GRID[:1])["estimate"].item() == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
def test_periods_without_fields_divide_the_index():
    table = survey()
    model = pse.SpatialGLM("n ~ 0 + C(year)", table, family="poisson", mesh=MESH, time="year", over_time="off", **XY)
    same = pse.SpatialGLM("n ~ 0 + C(year)", table, family="poisson", mesh=MESH, **XY)
    fit, plain = laplace(model, 50), laplace(same, 50)
    pd.testing.assert_frame_equal(fit.summary(), plain.summary())
    index = fit.index(GRID)["estimate"]
    assert index[2011] == pytest.approx(plain.index(GRID.assign(year=2011))["estimate"].item())
    stacked = GRID.merge(pd.DataFrame({"year": [2010, 2011, 2012]}), "cross")
    pd.testing.assert_series_equal(fit.index(stacked)["estimate"], index)
    with pytest.warns(pse.InputWarning, match="same 25 cells for each of 3 values of 'year'.*over_time=\"off\""):
        plain.index(stacked)
    with pytest.warns(pse.InputWarning) as caught:
        fit.index(stacked.rename(columns={"year": "Year"}))
    assert any("rename it 'year'" in str(each.message) for each in caught)


@pytest.mark.slow
@pytest.mark.parametrize("snap", [False, True])
def test_whole_years_are_steps_of_one(snap):
    years = [2007, 2009, 2014, 2016]
    options = {"family": "poisson", "time": "year", "over_time": "ar1", "exposure": "hooks", "mesh": MESH, "snap": snap}
    fit = laplace(pse.SpatialGLM("n ~ 1", survey(years, 15), **XY, **options), 50)
    assert list(fit.index(GRID).index) == years and list(fit.index(GRID.assign(year=2017)).index) == [2017]
    assert "over 1 unit of year" in fit.units()["persistence"]
    per_hook = fit.plot("map", new=GRID).data["value"].sum()
    assert per_hook == pytest.approx(fit.index(GRID)["estimate"].sum())


@pytest.mark.slow
@pytest.mark.parametrize(("count", "side"), [(5, None), (20, None), (100, None), (100, 20), (100, 45)])
def test_the_default_mesh_has_its_margin(count, side):
    for seed in range(5):
        places = np.random.default_rng(seed).uniform(0, [100, 100 / (1 + seed)], (count, 2))
        table = pd.DataFrame(places, columns=["x", "y"]).assign(c=np.arange(count) % 3)
        width = np.linalg.norm(places[:, None] - places, axis=2).max()
        mesh = pse.SpatialGLM("c ~ 1", table, family="poisson", mesh=side and side * width / 100, **XY).mesh
        border = shapely.MultiPoint(places).convex_hull.buffer(0.195 * width).exterior
        assert mesh.contains(shapely.get_coordinates(border)).all()


# Fits


def non_detects():
    values = np.exp(np.random.default_rng(1).normal(0, 1, 60))
    return pd.DataFrame({"tp": np.where(values < 0.8, np.nan, values), "nd": values < 0.8, "lod": 0.8})


def test_flagged_blanks_need_their_limits():
    table = non_detects()
    with pytest.raises(pse.InputError, match=r"flagged as censored.*rows \d.*limit="):
        pse.SpatialLinear("log(tp) ~ 1", table, covariance=None, censored="nd")
    filled = pse.SpatialLinear("log(tp) ~ 1", table.fillna(0.8), covariance=None, censored="nd").stan_data
    as_text = table.assign(tp=table["tp"].astype(object).fillna("ND"))
    for given, censored in ((table, "nd"), (as_text, True)):
        model = pse.SpatialLinear("log(tp) ~ 1", given, covariance=None, censored=censored, limit="lod")
        for name, value in model.stan_data.items():
            np.testing.assert_allclose(value, filled[name], err_msg=name)
    with pytest.raises(pse.InputError, match="Fill in 'lod'"):
        pse.SpatialLinear("log(tp) ~ 1", table.assign(lod=np.nan), covariance=None, censored="nd", limit="lod")


def test_the_land_use_mixture_takes_limits_and_names_a_stray_date():
    tests = contract("land_use_mixture")
    model = tests.build(tests.table())
    samples, column = model.data, model._network.response.columns[0]
    low = samples[column] < samples[column].quantile(0.1)
    blanked = samples.assign(low=low, lod=samples[column].quantile(0.1), **{column: samples[column].mask(low)})
    with pytest.raises(pse.InputError, match="limit="):
        tests.build(blanked, censored="low")
    assert tests.build(blanked, censored="low", limit="lod")._network.row_side.sum() == low.sum()
    stray = samples.copy()
    stray.loc[stray.index[4], "date"] = pd.Timestamp("1990-01-01")
    with pytest.warns(pse.InputWarning, match=f"1990-01-01.* in row {stray.index[4]}, which is far"):
        tests.build(stray)


def test_every_model_with_an_exposure_checks_its_spread():
    table = survey().assign(effort=lambda rows: np.exp(rows["depth"]))
    with pytest.warns(pse.InputWarning, match="orders of magnitude"):
        pse.SpatialGLM("n ~ 1", table, family="poisson", exposure="effort", spatial=False)


def test_one_huge_catch_is_named():
    table = survey()
    wild = table.assign(n=table["n"].mask(table.index == 17, 5000))
    for build in (
        lambda rows: laplace(pse.SpatialGLM("n ~ 1", rows, family="poisson", mesh=MESH, **XY), 50),
        lambda rows: laplace(pse.JointCounts("n ~ 1", rows, zero=None), 50),
        lambda rows: reml("n ~ 1", rows),
    ):
        assert "5000.0 in row 17" in str(build(wild).diagnose()) and "So wild" not in str(build(table).diagnose())


@pytest.mark.parametrize("seed", [0, 5, 6, 7])
def test_a_car_at_its_boundary_says_so(seed):
    i, j = np.indices((7, 7)).reshape(2, -1)
    table = pd.DataFrame({"x": i, "y": j, "z": 0.6 * i + np.random.default_rng(seed).normal(0, 0.3, len(i))})
    fit = reml("z ~ 1", table, covariance="car", **XY)
    estimate, sd = fit.summary().loc["partial_sill", ["estimate", "sd"]]
    assert sd / estimate == pytest.approx(np.sqrt(2 / 48), rel=0.2)
    assert fit.summary().loc["autocorrelation", "estimate"] < 0.999 or "on its boundary at 1" in str(fit.diagnose())


@pytest.mark.slow
def test_pure_noise_is_not_said_to_run_to_infinity_at_a_short_range():
    for seed in range(12):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame({"x": rng.uniform(0, 100, 60), "y": rng.uniform(0, 100, 60), "z": rng.normal(size=60)})
        fit = reml("z ~ 1", table, covariance="exponential", **XY)
        assert "runs to infinity" not in str(fit.diagnose()) or fit.summary().loc["range", "estimate"] > 20


@pytest.mark.stochastic
def test_a_radars_circle_does_not_turn_the_drift_off():
    t, x, y = np.indices((8, 16, 16)).reshape(3, -1)
    z = np.random.default_rng(1).normal(8 * np.exp(-((x - 3 - 1.3 * t) ** 2 + (y - 10 + 0.6 * t) ** 2) / 10), 0.3)
    table = pd.DataFrame({"t": t, "x": x, "y": y, "z": np.where(np.hypot(x - 7.5, y - 7.5) <= 8, z, np.nan)})
    drift = pse.WaveletDynamics("z", table, time="t", **XY)._images.drift
    np.testing.assert_allclose(drift.velocity, [1.3, -0.6], atol=0.2)


@pytest.mark.slow
def test_gaps_that_turn_the_drift_off_are_mentioned():
    t, x, y = np.indices((5, 8, 8)).reshape(3, -1)
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {"t": t, "x": x, "y": y, "z": np.where(rng.random(len(t)) < 0.3, np.nan, rng.normal(np.sin(x)))}
    )
    assert 'drift="constant"' in str(laplace(pse.WaveletDynamics("z", table, time="t", **XY), 50).diagnose())


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1000, 0.001])
def test_an_inflow_in_other_units_names_the_scale(factor):
    hour, x = np.meshgrid(np.arange(24.0), [20.0, 40.0, 60.0])
    noise = np.random.default_rng(1).normal(0, 0.02, hour.size)
    table = pd.DataFrame(
        {"t": hour.ravel(), "x": x.ravel(), "c": np.exp(-((hour - 5 - x / 8) ** 2) / 8).ravel() + noise}
    )
    inflow = pd.DataFrame({"t": hour[0], "x": 0.0, "c": factor * np.exp(-((hour[0] - 5) ** 2) / 8)})
    model = pse.AdvectionDiffusion(
        "c", table, coords="x", time="t", inflow=inflow, mesh=pse.Mesh.line(np.arange(0, 81, 10))
    )
    said = str(laplace(model, 50).diagnose())
    assert "its scale is not theirs" in said and "runs toward" not in said
