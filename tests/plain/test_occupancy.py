"""The plain occupancy model, against a sum over the latent state in NumPy, and against unmarked."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit

import pystaneco as pse
from tests.plain.contract import PlainContract, program
from tests.support import data_path, log_density, quiet, reference, same_data

TRUTH = {"beta": [-1.5, 0.03], "alpha": [1.0, -0.25]}
OTHER = {"beta": [0.4, -0.01], "alpha": [-0.6, 0.1]}


def grid(side):
    return np.stack(np.meshgrid(*[np.linspace(5, 95, side)] * 2), axis=-1).reshape(-1, 2)


def with_field(values, knots, sd=1.5, scale=35.0, seed=9):
    noise = np.random.default_rng(seed).standard_normal(len(knots))
    return values | {"field_sd": [sd], "range": [scale], "knot_raw": noise}


def chances(table, values, knots):
    """Of occupancy, and of detection on a visit to an occupied site."""
    logit = values["beta"][0] + values["beta"][1] * table["forest"].to_numpy()
    if knots is not None:
        among, between = (np.sqrt(3) * cdist(at, knots) / values["range"][0] for at in (knots, table[["x", "y"]]))
        among, between = (values["field_sd"][0] ** 2 * (1 + h) * np.exp(-h) for h in (among, between))
        logit += between @ np.linalg.solve(among, np.linalg.cholesky(among) @ values["knot_raw"])
    return expit(logit), expit(values["alpha"][0] + values["alpha"][1] * table["wind"].to_numpy())


def joint(table, values, knots):
    """The probability of each row's detections together with an empty site, and with an occupied one."""
    psi, p = chances(table, values, knots)
    return np.array(
        [stats.bernoulli(psi).pmf(z) * stats.binom(table["visits"], z * p).pmf(table["detections"]) for z in (0, 1)]
    )


def sites(count, knots, seed=0):
    """Simulated sites, each visited two to five times."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(0, [100, 100, 100, 8], (count, 4)), columns=["x", "y", "forest", "wind"])
    table["visits"] = rng.integers(2, 6, count)
    psi, p = chances(table, TRUTH if knots is None else with_field(TRUTH, knots), knots)
    return table.assign(detections=rng.binomial(table["visits"], p) * (rng.random(count) < psi))


def build(table, knots):
    field = {} if knots is None else {"coords": ("x", "y"), "knots": knots}
    return pse.StanModel(
        "detections ~ forest", table, program("occupancy"), extra_data={"detection": "~ wind"}, **field
    )


def log_prior(table, values, knots):
    """With the Jacobian of the two logarithms."""
    total = 0
    for (intercept, slope), x in ((values["beta"], table["forest"]), (values["alpha"], table["wind"])):
        total += stats.logistic.logpdf([intercept + slope * x.mean(), slope * x.std(ddof=0)]).sum()
    if knots is not None:
        total += stats.halfnorm(scale=1.5).logpdf(values["field_sd"][0]) + np.log(values["field_sd"][0])
        total += stats.norm(np.log(np.hypot(90, 90) / 4), 0.5).logpdf(np.log(values["range"][0]))
        total += stats.norm.logpdf(values["knot_raw"]).sum()
    return total


KNOTS = grid(3)
CASES = pytest.mark.parametrize(
    "knots, points",
    [(None, (TRUTH, OTHER)), (KNOTS, (with_field(TRUTH, KNOTS), with_field(OTHER, KNOTS, 0.6, 60.0, 1)))],
    ids=["simple", "field"],
)


class TestOccupancy(PlainContract):
    name = "occupancy"

    def tiny(self):
        with same_data():
            return build(sites(30, KNOTS), KNOTS)

    def example(self):
        truth = {"beta[Intercept]": -1.5, "beta[forest]": 0.03, "alpha[Intercept]": 1, "alpha[wind]": -0.25}
        return build(sites(300, grid(4)), grid(4)), truth | {"field_sd[1]": 1.5, "range[1]": 35}


@CASES
def test_the_density_sums_over_the_latent_state(knots, points):
    table = sites(25, knots)
    model = build(table, knots)
    gaps = [
        log_density(model, values)
        - np.log(joint(table, values, knots).sum(axis=0)).sum()
        - log_prior(table, values, knots)
        for values in points
    ]
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


@pytest.mark.stochastic
@CASES
def test_the_outputs_of_new_sites(knots, points):
    model, new, count = build(sites(25, knots), knots), sites(12, knots, seed=3), 2000
    new.loc[0, ["visits", "detections"]] = 0
    draws = model._outputs({name: np.array([value] * count) for name, value in points[0].items()})
    names = ["log_lik", "y_mean", "y_rep", "psi", "p"]
    found = draws(names, np.random.default_rng(1), **model._inputs.predicting(new, True))
    (psi, p), both = chances(new, points[0], knots), joint(new, points[0], knots)
    expected = {"psi": psi, "p": p, "y_mean": psi * p * new["visits"]}
    expected |= {"log_lik": np.log(both.sum(axis=0))}
    for name, values in expected.items():
        np.testing.assert_allclose(found[name][0], values, atol=1e-6, err_msg=name)
    for detections in range(6):
        share = joint(new.assign(detections=detections), points[0], knots).sum(axis=0)
        np.testing.assert_allclose((found["y_rep"] == detections).mean(axis=0), share, atol=0.06)


def test_a_level_that_no_fitted_row_has_keeps_a_proper_prior():
    table = sites(10, None).assign(soil=["clay"] * 9 + ["sand"])
    table["detections"] = table["detections"].where(table["soil"] == "clay")
    model = pse.StanModel("detections ~ soil", table, program("occupancy"), extra_data={"detection": "~ 1"})
    far, near = (log_density(model, {"beta": [0.3, effect], "alpha": [0.1]}) for effect in (4.0, 0.0))
    assert far - near == pytest.approx(stats.logistic.logpdf(4) - stats.logistic.logpdf(0))


@pytest.mark.slow
@pytest.mark.stochastic
def test_the_crossbills_are_within_half_a_standard_error_of_unmarked():
    """A second, lower peak of the likelihood gives the effect of elevation a long tail, which takes many draws."""
    visits = pd.read_csv(data_path("crossbill/visits.csv")).query("year == 1999")
    unmarked = reference("surveys")["unmarked 1.5.1, run on data/crossbill"]["1999"]
    estimate, error = np.transpose([*unmarked["occupancy"].values(), unmarked["detection"]])
    formula = "detections ~ I(elevation / 1000) + I(forest / 100)"
    model = pse.StanModel(formula, visits, program("occupancy"), extra_data={"detection": "~ 1"})
    with quiet():
        summary = model.fit(draws=8000, seed=1, engine="embedded", progress=False).summary()
    assert np.all(np.abs(summary["estimate"] - estimate) < error / 2), summary
    widths = (summary["upper"] - summary["lower"]) / (2 * 1.96 * error)
    assert widths.between(0.7, 2).all(), summary
