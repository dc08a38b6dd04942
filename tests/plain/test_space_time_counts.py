"""Chapter 4's plain program, against row-by-row integration and against SpaceTimeCounts."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

import pystaneco as pse
from tests.joint_counts.survey import convolved, row_likelihoods, stan_likelihood
from tests.plain.contract import PlainContract, program
from tests.plain.hauls import assert_outputs_of_new_rows, assert_share, evaluate
from tests.support import quiet, same_data

TERMS = ["Intercept", "t", "nino:C(regime)[1]", "nino:C(regime)[2]", "nino:C(regime)[3]"]
MEANS = np.array([[1.7, 0.3, 0.2, 0.0, -0.2], [1.5, -0.3, -0.2, 0.0, 0.2], [0.3, 0.1, 0.0, 0.0, 0.1]])
VARIANCES = np.array([[0.3, 0.4, 0.5], [0.5, 0.4, 0.3], [0.3, 0.3, 0.3]])
ALPHA = np.array([[-0.6, 0.2], [0.4, -0.2]])
ETA_VARIANCE = 0.5
KNOTS = np.array([[510.0, 905], [590, 915], [520, 970], [580, 975], [555, 935]])


def reports(side, years, seed=0):
    """Simulated counts in a square of boxes. Each mu and each trend tilts across it."""
    rng = np.random.default_rng(seed)
    east, north = np.divmod(np.arange(side**2), side)
    box, year = np.tile(np.arange(side**2), years), np.arange(years).repeat(side**2)
    nino = rng.permutation(np.linspace(-1.5, 1.5, years))
    table = pd.DataFrame({"x": 500 + 50.0 * east[box], "y": 900 + 40.0 * north[box], "year": 1953 + year})
    table = table.assign(t=2 * year / (years - 1) - 1, nino=nino[year], population=rng.uniform(0, 3, side**2)[box])
    table["regime"] = pd.qcut(table["nino"], 3, labels=False) + 1
    x, u = designs(table)
    across, up = (np.c_[east, north][box] / (side - 1) - 0.5).T
    log_rate = x @ MEANS.T + np.outer(across, [0.8, -0.6, 0.3]) + np.outer(up * x[:, 1], [0.5, 0.3, 0])
    parts = rng.poisson(np.exp(rng.normal(log_rate, np.sqrt(VARIANCES.T[table["regime"] - 1]))))
    eta = rng.normal(0, np.sqrt(ETA_VARIANCE), (side**2, 2))
    counts = parts[:, :2] * (rng.random((len(box), 2)) < special.expit(u @ ALPHA + eta[box])) + parts[:, 2:]
    return table.assign(weak=counts[:, 0], strong=counts[:, 1])


def designs(table):
    ones, slopes = np.ones(len(table)), np.eye(3)[table["regime"] - 1] * table[["nino"]].to_numpy()
    return np.c_[ones, table["t"], slopes], np.c_[ones, table["population"]]


def build(table, knots, terms="t + nino:C(regime)"):
    options = {"coords": ("x", "y"), "knots": knots, "extra_data": {"U": "~ population"}}
    return pse.StanModel(f"weak + strong ~ {terms}", table, program("space_time_counts"), **options)


def small():
    """Its rows are shuffled, some rows and counts are missing, and one pair is large."""
    with same_data():
        table = reports(3, 6).astype({"weak": float, "strong": float})
        table.loc[3, "weak"] = table.loc[7, "strong"] = np.nan
        table.loc[5, ["weak", "strong"]] = [45, 33]
        return build(table.drop(index=[0, 11]).sample(frac=1, random_state=1), KNOTS)


def basis(model):
    """Phi at the boxes: a plane, and the radial functions times Omega^(-1/2), less their own plane."""
    places = model.stan_data["places"]
    centre, radius = places.mean(axis=0), np.sqrt(places.var(axis=0).sum())
    points, knots = (places - centre) / radius, (KNOTS - centre) / radius
    at_points, omega = (special.xlogy(cdist(each, knots) ** 2, cdist(each, knots)) for each in (points, knots))
    _, sizes, axes = np.linalg.svd(omega)
    z, plane = at_points @ axes.T / np.sqrt(sizes) @ axes, np.c_[np.ones(len(points)), points]
    return np.c_[plane, z - plane @ np.linalg.lstsq(plane, z)[0]]


def some_values(seed):
    rng = np.random.default_rng(seed)
    b = rng.normal(0, 0.1, (3, len(KNOTS) + 3, 5))
    b[:, 0] += MEANS
    variances = {"sigma2_epsilon": rng.uniform(0.2, 1.2, (3, 3)), "sigma2_eta": rng.uniform(0.3, 2, 2)}
    return {"b": b, "alpha": rng.normal(ALPHA, 0.2), "eta": rng.standard_normal((9, 2)), **variances}


def predictors(model, table, values):
    """For each row and part: the log rate, its noise's variance, and the chance of the Poisson part."""
    box = cdist(table[["x", "y"]], model.stan_data["places"]).argmin(axis=1)
    x, u = designs(table)
    p = special.expit(u @ values["alpha"] + values["eta"][box])
    log_rate = np.einsum("nk,jkt,nt->nj", basis(model)[box], values["b"], x)
    return log_rate, values["sigma2_epsilon"].T[table["regime"] - 1], np.c_[p, np.ones(len(p))]


def log_lik(model, table, values):
    z = np.linspace(-9, 9, 361)
    rows = []
    for y, log_rate, variance, p in zip(
        table[["weak", "strong"]].to_numpy(), *predictors(model, table, values), strict=True
    ):
        rates = np.exp(log_rate[:, None] + np.sqrt(variance)[:, None] * z)
        masses = stats.poisson.pmf(np.arange(np.nanmax(y) + 1)[:, None, None], rates) @ special.softmax(-(z**2) / 2)
        rows.append(convolved(y, [lambda k, own=own: own[int(k)] for own in masses.T], 1 - p))
    return np.log(rows)


def log_prior(values):
    """With the Jacobians of the variances' logarithms and of eta's multiplier."""
    normals = [(values["b"][..., 0], 100), (values["b"][..., 1:], 10), (values["alpha"], 100)]
    normals.append((values["eta"], values["sigma2_eta"]))
    precisions = 1 / np.r_[values["sigma2_epsilon"].ravel(), values["sigma2_eta"]]
    total = np.sum(stats.gamma.logpdf(precisions, 1 / 10, scale=10) + np.log(precisions))
    total -= len(values["eta"]) * np.log(precisions[-2:] + 3).sum() / 2
    return total + sum(stats.norm.logpdf(each, 0, np.sqrt(variance)).sum() for each, variance in normals)


class TestSpaceTimeCounts(PlainContract):
    name = "space_time_counts"

    def tiny(self):
        with same_data():
            return build(reports(3, 6).assign(regime=1), 2, terms="t")

    def example(self):
        truth = {f"beta_mean[{j + 1},{term}]": MEANS[j, t] for j in range(3) for t, term in enumerate(TERMS)}
        truth |= {f"sigma2_epsilon[{j + 1},{r + 1}]": value for (j, r), value in np.ndenumerate(VARIANCES)}
        for name, (intercept, slope) in zip(("weak", "strong"), ALPHA.T, strict=True):
            truth |= {f"alpha[Intercept,{name}]": intercept, f"alpha[population,{name}]": slope}
            truth[f"sigma2_eta[{name}]"] = ETA_VARIANCE
        return build(reports(4, 21), 3), truth


def test_the_log_density():
    model, values = small(), [some_values(seed) for seed in range(3)]
    target, found = evaluate(model, values)
    np.testing.assert_allclose(found["log_lik"], [log_lik(model, model.data, each) for each in values], atol=1e-4)
    assert np.ptp(target - found["log_lik"].sum(axis=1) - [log_prior(each) for each in values]) < 1e-7
    np.testing.assert_allclose(found["beta_mean"], found["beta"].mean(axis=2), atol=1e-10)
    flipped = log_lik(model, model.data, values[0] | {"eta": -values[0]["eta"]})
    assert np.abs(flipped - found["log_lik"][0]).max() > 0.1


@pytest.mark.stochastic
def test_new_rows():
    """They are later than the fitted ones, and lack a regime."""
    model, values = small(), some_values(0)
    new = reports(3, 6, seed=1).query("regime != 2").iloc[::-5].assign(t=1.2)
    log_rate, variance, p = predictors(model, new, values)
    parts = p * np.exp(log_rate + variance / 2)
    draws = assert_outputs_of_new_rows(model, values, new, log_lik(model, new, values), parts[:, :2] + parts[:, 2:])
    assert_share(draws.sum(axis=2) == 0, np.exp(log_lik(model, new.assign(weak=0, strong=0), values)))


@pytest.mark.parametrize("spread", [0.1, 0.3])
def test_its_likelihood_is_that_of_space_time_counts(spread):
    """The tuned model's surfaces are among the plain one's, though their priors differ."""
    plain = small()
    table, places = plain.data, plain.stan_data["places"]
    cuts = table.groupby("regime")["nino"].max().iloc[:2].add(1e-6).tolist()
    formula, zero = f"weak + strong ~ t + regimes(nino, cuts={cuts})", "~ population + (1|x:y)"
    with quiet():
        tuned = pse.SpaceTimeCounts(
            formula, table, ("x", "y"), "year", zero, KNOTS, zero_noise=False, priors="published"
        )
    total, values = stan_likelihood(tuned, spread)
    drawn, design = {name: each[0] for name, each in values.items()}, tuned._input.terms.design
    surfaces = drawn["count_coefficient"][:, None] + (
        tuned._boxes.spline.basis(places) @ drawn["surface_coefficient"] @ design.to_user.T
    )
    same = {
        "b": np.linalg.pinv(basis(plain)) @ surfaces,
        "sigma2_epsilon": drawn["variance"],
        "alpha": -drawn["zero_coefficient"].T,
        "eta": -drawn["zero_random_effect"].T[: len(places)],
        "sigma2_eta": np.ones(2),
    }
    ours = evaluate(plain, [same])[1]["log_lik"][0]
    np.testing.assert_allclose(ours, row_likelihoods(tuned, values), atol=1e-4)
    assert ours.sum() == pytest.approx(total, abs=2e-3)


def test_the_noise_is_integrated_out_at_large_variances():
    model, values = small(), some_values(0) | {"sigma2_epsilon": np.tile([0.05, 2, 5], (3, 1))}
    ours = evaluate(model, [values])[1]["log_lik"][0]
    np.testing.assert_allclose(ours, log_lik(model, model.data, values), atol=1e-3)
