"""No result depends on a covariate's origin or unit, a factor's baseline, the order of terms, or `0 +`."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st

import pystaneco as pse
from pystaneco.core.coefficients import coefficient_priors, standardised_priors
from pystaneco.core.priors import normal
from pystaneco.inputs.formulas import Design
from tests.support import contract, dataset, quiet, reference

pytestmark = pytest.mark.slow

QUICK = {"seed": 1, "progress": False, "engine": "embedded", "cores": 1}
TERMS = ["u + I(u**2) + u * zone", "zone + I(u**2) + u:zone + u", "0 + zone + u + I(u**2) + u:zone"]


def recoded(table, origin, unit, labels):
    return table.assign(u=origin + unit * table["u"], zone=table["zone"].map(dict(zip("abc", labels, strict=True))))


def covariates(count, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"u": rng.uniform(-1, 1, count), "zone": rng.permutation(np.resize(list("aabc"), count))})


def prior_of_predictor(design, priors):
    """Its mean and covariance at the design's rows."""
    means, sds = standardised_priors(priors, design)
    columns = design.standardise(design.x)
    return columns @ means, columns * sds**2 @ columns.T


@given(
    origin=st.floats(-3000, 3000),
    unit=st.sampled_from([0.5, 1, 12, -40]),
    labels=st.permutations("abc"),
    terms=st.sampled_from(TERMS),
)
def test_the_default_prior_is_zellners_for_any_coding(origin, unit, labels, terms):
    table = covariates(30)
    design = Design(terms, recoded(table, origin, unit, labels), apart=())
    mean, covariance = prior_of_predictor(design, coefficient_priors(design, 4, 1.5, level_sd=7))
    plain = smf.ols("u ~ u + I(u**2) + u * zone", table).exog[:, 1:]
    plain = plain - plain.mean(axis=0)
    np.testing.assert_allclose(mean, 4, rtol=1e-5)
    np.testing.assert_allclose(covariance, 7**2 + 1.5**2 * len(table) * plain @ np.linalg.pinv(plain), rtol=1e-4)
    np.testing.assert_allclose(design.x @ design.to_user, design.standardise(design.x), atol=1e-5)


@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("named", [["u"], ["I(u ** 2)"], ["u", "I(u ** 2)"]], ids=" and ".join)
def test_a_named_prior_is_of_the_coefficient_as_written(terms, named):
    design = Design(terms, recoded(covariates(40), 2010, 10, "abc"), apart=named)
    priors = coefficient_priors(design, 1, 2.5) | dict.fromkeys(named, normal(0.3, 0.02))
    means, sds = standardised_priors(priors, design)
    rows = design.to_user[[design.names.index(name) for name in named]]
    np.testing.assert_allclose(rows @ means, 0.3, rtol=1e-6)
    np.testing.assert_allclose(rows * sds**2 @ rows.T, 0.02**2 * np.eye(len(named)), atol=1e-9)


def test_the_listed_priors_are_the_margins_and_can_be_passed_back():
    table = recoded(covariates(60), 2010, 10, "abc").assign(n=np.arange(60) % 5)
    model = pse.SpatialGLM(f"n ~ {TERMS[0]}", table, family="poisson", spatial=False)
    data = model.stan_data
    sds = np.linalg.norm(data["to_user"] * data["prior_sd"][0], axis=1)
    assert [prior.arguments[1] for prior in model.priors.values()][1:] == pytest.approx(sds[1:])
    again = pse.SpatialGLM(f"n ~ {TERMS[0]}", table, family="poisson", spatial=False, priors=model.priors)
    np.testing.assert_array_equal(again.stan_data["X"], data["X"])


def with_covariates(table):
    return table.assign(**covariates(len(table)).set_axis(table.index))


def ordinal_abundance(terms, recode):
    rng = np.random.default_rng(1)
    cells = with_covariates(pd.DataFrame(np.ndindex(6, 5), columns=["x", "y"]).reset_index(names="cell"))
    sites = pd.DataFrame({"cell": rng.choice(30, 400)})
    sites["k"] = np.digitize(1 - 2 * cells["u"].to_numpy()[sites["cell"]] ** 2 + rng.normal(size=400), [0, 1])
    return pse.OrdinalAbundance(f"k ~ {terms}", sites, cells=recode(cells), coords=("x", "y"), spatial_variance=0)


def simulated(count, times=1):
    rng = np.random.default_rng(2)
    places = pd.DataFrame(rng.uniform(0, 10, (count // times, 2)), columns=["x", "y"])
    table = with_covariates(places.merge(pd.DataFrame({"t": range(times)}), "cross"))
    mean = 1.5 - 1.5 * table["u"] ** 2 + 0.4 * table["u"] * (table["zone"] == "b")
    noisy = {name: mean + rng.normal(0, 0.4, count) for name in ("z", "w")}
    return table.assign(n=rng.poisson(np.exp(mean)), **noisy)


def land_use_mixture(terms, recode):
    tests = contract("land_use_mixture")
    model = tests.build(tests.table())
    response = model._network.response.text
    return model._rebuild(response=f"{response} ~ {terms}", samples=recode(with_covariates(model.data)))


XY = {"coords": ("x", "y")}
MODELS = {
    "SpatialLinear": lambda terms, recode: pse.SpatialLinear(f"z ~ {terms}", recode(simulated(60)), **XY),
    "SpatialGLM": lambda terms, recode: pse.SpatialGLM(
        f"n ~ {terms}", recode(simulated(100)), family="poisson", spatial=False
    ),
    "JointCounts": lambda terms, recode: pse.JointCounts(
        f"n ~ {terms}", recode(simulated(100)), zero=None, dependence=None
    ),
    "SpaceTimeCounts": lambda terms, recode: pse.SpaceTimeCounts(
        f"n ~ {terms}", recode(simulated(160, 10)), time="t", knots=3, zero=None, **XY
    ),
    "ConditionIndex": lambda terms, recode: pse.ConditionIndex(f"z + w ~ {terms}", recode(simulated(50)), **XY),
    "OrdinalAbundance": ordinal_abundance,
    "LandUseMixture": land_use_mixture,
}


@pytest.mark.stochastic
@pytest.mark.parametrize("name", MODELS)
def test_recoding_moves_no_prediction_and_no_highest_term(name):
    """Within a third of a posterior sd, which is five Monte Carlo errors for 450 effective draws of each fit."""
    rng = np.random.default_rng(3)
    origin, unit = rng.uniform(500, 2500), rng.uniform(2, 20)
    terms = TERMS[:1] * 2 if name == "LandUseMixture" else [TERMS[0], TERMS[2]]  # its baselines are its intercepts
    with quiet():
        first = MODELS[name](terms[0], lambda table: table).fit(**QUICK)
        second = MODELS[name](terms[1], lambda table: recoded(table, origin, unit, "cab")).fit(**QUICK)
    ours, theirs = (fit.summary().filter(like="I(u ** 2)", axis=0).iloc[0] for fit in (first, second))
    assert abs(ours["estimate"] - theirs["estimate"] * unit**2) < ours["sd"] / 3
    assert theirs["sd"] * unit**2 == pytest.approx(ours["sd"], rel=0.25)
    ours, theirs = (fit.predict(target="mean") for fit in (first, second))
    assert np.quantile(np.abs(ours["estimate"] - theirs["estimate"]) / ours["sd"], 0.95) < 1 / 3


def raw_survey():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"year": rng.integers(2000, 2021, 600), "zone": rng.choice(["fished", "reserve"], 600)})
    table = table.assign(salinity=rng.normal(33, 0.5, 600), period=table["year"] // 7)
    trend = np.where(table["zone"] == "reserve", 0.05, -0.05) * (table["year"] - 2010)
    predictor = 1.2 + trend - 0.01 * (table["year"] - 2010) ** 2 + 0.8 * (table["salinity"] - 33)
    present = 1 * (rng.random(600) < 1 / (1 + np.exp(0.8 - predictor)))
    return table.assign(n=rng.poisson(np.exp(predictor)), z=rng.normal(predictor, 0.5), present=present)


@pytest.mark.stochastic
@pytest.mark.parametrize("terms", ["year * zone + I(year**2) + salinity", "0 + C(period) + salinity"])
@pytest.mark.parametrize("kind", ["poisson", "binomial", "joint", "linear"])
def test_a_fit_with_no_field_is_near_maximum_likelihood_on_raw_covariates(terms, kind):
    table = raw_survey()
    response, family, model = {
        "poisson": ("n", "Poisson", lambda f: pse.SpatialGLM(f, table, family="poisson", spatial=False)),
        "binomial": ("present", "Binomial", lambda f: pse.SpatialGLM(f, table, family="binomial", spatial=False)),
        "joint": ("n", "Poisson", lambda f: pse.JointCounts(f, table, zero=None, dependence=None)),
        "linear": ("z", "Gaussian", lambda f: pse.SpatialLinear(f, table, covariance=None)),
    }[kind]
    with quiet():
        fit = model(f"{response} ~ {terms}").fit("laplace", draws=2000, **QUICK)
    ours = fit.summary().rename(index=lambda label: label.removeprefix("count(n):"))
    theirs = smf.glm(f"{response} ~ {terms}", table, family=getattr(sm.families, family)()).fit()
    assert np.abs((ours["estimate"][theirs.params.index] - theirs.params) / theirs.bse).max() < 0.35
    np.testing.assert_allclose(ours["sd"][theirs.params.index], theirs.bse, rtol=0.12)
    assert "conflicts" not in str(fit.diagnose())


@pytest.mark.stochastic
def test_the_cods_square_of_log_depth_is_sdmtmbs():
    formula = "present ~ 0 + C(year) + log(depth) + I(log(depth)**2)"
    assert reference("surveys")
    with quiet():
        fit = pse.SpatialGLM(formula, dataset("cod").tows, ("X", "Y"), family="binomial").fit("laplace", **QUICK)
    assert fit.summary().loc["I(log(depth) ** 2)", "estimate"] == pytest.approx(-8.42, abs=0.68)
