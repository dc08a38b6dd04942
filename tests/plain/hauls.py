"""Simulated hauls of two species, and the thin-plate curves of chapter 3 in NumPy."""

import numpy as np
import pandas as pd
from scipy import special, stats

import pystaneco as pse
from pystaneco.engine.base import Options
from tests.plain.contract import program

BETA = np.array([[0.2, 1.2, 0.5], [0.6, -0.5, 0.3], [0.04, 0.0, 0.02]])
GAMMA = np.array([[-1.5, -0.5, 0.6], [0.3, 0.0, -0.3]])
SIGMA = np.array([[0.5, 0.3], [0.3, 0.6]])


def hauls(rows, shared, seed=0):
    """With a part in common, or else with correlated noise. The first species peaks at middling temperatures."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"gear": np.resize(["net", "trap"], rows), "temperature": rng.uniform(5, 25, rows)})
    table = table.assign(depth=rng.uniform(1, 5, rows), effort=rng.uniform(0.5, 2, rows))
    x, u = designs(table)
    log_rate = np.log(table[["effort"]].to_numpy()) + x @ BETA
    log_rate[:, 0] += 0.5 * np.cos((table["temperature"].to_numpy() - 15) * 2 * np.pi / 20)
    if not shared:
        log_rate[:, :2] += rng.standard_normal((rows, 2)) @ np.linalg.cholesky(SIGMA).T
    parts = rng.poisson(np.exp(log_rate)) * (rng.random((rows, 3)) > special.expit(u @ GAMMA))
    return table.assign(one=parts[:, 0] + shared * parts[:, 2], two=parts[:, 1] + shared * parts[:, 2])


def gappy(table):
    """With a count missing from each species, and a large pair."""
    table = table.astype({"one": float, "two": float})
    table.loc[1, "one"] = table.loc[4, "two"] = np.nan
    table.loc[2, ["one", "two"]] = [45, 33]
    return table


def designs(table):
    ones = np.ones(len(table))
    return np.c_[ones, table["gear"] == "trap", table["temperature"]], np.c_[ones, table["depth"]]


def true_values(parts):
    """By the summary's labels, for these labels of the parts."""
    named = {"beta": (BETA, ["Intercept", "gear[T.trap]", "temperature"]), "gamma": (GAMMA, ["Intercept", "depth"])}
    return {
        f"{name}[{term},{part}]": values[t, j]
        for name, (values, terms) in named.items()
        for t, term in enumerate(terms)
        for j, part in enumerate(parts)
    }


def build(name, table, knots, curves=("temperature",)):
    kappa = np.quantile(table[list(curves)], np.arange(1, knots + 1) / (knots + 1), axis=0)
    extra = {"U": "~ depth", "a": "effort", "Xs": "~ 0 + " + " + ".join(curves), "n_knots": knots, "kappa": kappa}
    return pse.StanModel("one + two ~ gear + temperature", table, program(name), extra_data=extra)


def span(kappa):
    gap = np.diff(kappa, axis=0).mean(axis=0)
    return np.linspace(kappa[0] - gap, kappa[-1] + gap, 50)


def curve_basis(x, kappa):
    """Equation 3.28's Z, less its line over its span, on its principal axes there."""
    _, sizes, axes = np.linalg.svd(np.abs(kappa[:, None] - kappa) ** 3)
    grid = span(kappa)
    points = np.r_[grid, x]
    z = np.abs(points[:, None] - kappa) ** 3 @ axes.T / np.sqrt(sizes) @ axes
    z -= np.vander(points, 2) @ np.polyfit(grid, z[:50], 1)
    rotation = np.linalg.svd(z[:50])[2][::-1].T
    return z[50:] @ rotation * np.sign(np.exp(np.linspace(0, 1, len(kappa))) @ rotation)


CURVES, KNOTS = ("temperature", "depth"), 3


def bases(model, table):
    kappa = model.stan_data["kappa"].T
    return np.hstack([curve_basis(table[name].to_numpy(), own) for name, own in zip(CURVES, kappa, strict=True)])


def some_values(parts, seed):
    """Parameters of a model with both of `CURVES`."""
    rng = np.random.default_rng(seed)
    return {
        "beta": BETA[:, :parts] + rng.normal(0, [[0.3], [0.3], [0.01]], (3, parts)),
        "gamma": GAMMA[:, :parts] + rng.normal(0, 0.2, (2, parts)),
        "sigma2_b": rng.uniform(2e-4, 1e-3, (2, parts)),
        "b": rng.normal(0, 0.01, (2 * KNOTS, parts)),
    }


def predictors(model, table, values):
    """Each part's log mean count before any noise, and its chance of a structural zero."""
    x, u = designs(table)
    log_mean = np.log(table[["effort"]].to_numpy()) + x @ values["beta"] + bases(model, table) @ values["b"]
    return log_mean, special.expit(u @ values["gamma"])


def log_prior(model, values, information):
    """Of the coefficients and the curves' variances, with the Jacobians of Stan's transforms."""
    variance, precision = values["sigma2_b"].repeat(KNOTS, axis=0), 1 / values["sigma2_b"]
    grid = pd.DataFrame(span(model.stan_data["kappa"]), columns=CURVES)
    units = (1 / variance + information * np.mean(bases(model, grid) ** 2, axis=0)[:, None]) ** -0.5
    total = sum(stats.norm.logpdf(values[name], 0, np.sqrt(100)).sum() for name in ("beta", "gamma"))
    total += np.sum(stats.norm.logpdf(values["b"], 0, np.sqrt(variance)) + np.log(units))
    return total + np.sum(stats.gamma.logpdf(precision, 0.01**2 / 100, scale=100 / 0.01) + np.log(precision))


def evaluate(model, values, rows=None, repeats=1):
    """Stan's target and its variables at each set of values, with other rows in place of the fitted ones if given."""
    data = {} if rows is None else model._inputs.predicting(rows, True)
    with model._open(Options(engine="embedded"), **data) as stan:
        points = np.array([stan.unconstrain(each) for each in values])
        return stan.gradients(points)[0], stan.constrain(points.repeat(repeats, axis=0))


def beside_tuned(name, table, **options):
    """A plain model, and JointCounts with the columns of its curve as covariates. The two have different splines."""
    plain = build(name, table, KNOTS)
    table = table.copy()
    table[["z1", "z2", "z3"]] = curve_basis(table["temperature"].to_numpy(), plain.stan_data["kappa"][:, 0])
    formula = "one + two ~ gear + temperature + z1 + z2 + z3"
    return plain, pse.JointCounts(formula, table, "~ depth", "effort", priors="published", **options)


def from_tuned(values):
    """The plain program's coefficients, from the variables of that JointCounts."""
    beta, b = np.split(values["count_coefficient"][0].T, [3])
    return {"beta": beta, "b": b, "gamma": values["zero_coefficient"][0].T, "sigma2_b": np.ones((1, b.shape[1]))}


def assert_outputs_of_new_rows(model, values, new, log_lik, mean):
    """With `new` in place of the fitted rows. Returns many replicates of them."""
    found = evaluate(model, [values], new, 2000)[1]
    np.testing.assert_allclose(found["log_lik"][0], log_lik, atol=2e-3)
    np.testing.assert_allclose(found["y_mean"][0], mean, rtol=1e-7)
    draws = found["y_rep"]
    assert np.all(np.abs(draws.mean(axis=0) - mean) < 5.5 * draws.std(axis=0) / np.sqrt(len(draws)))
    return draws


def assert_share(events, chance):
    """Each row's share of draws with an event is its chance."""
    assert np.all(np.abs(events.mean(axis=0) - chance) < 5.5 * np.sqrt((chance + 0.005) / len(events)))
