"""The Stan program against slow, obvious calculations."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from scipy.spatial.distance import cdist

from pystaneco.core.coefficients import JointPrior
from pystaneco.core.run import Run
from pystaneco.engine.base import Options
from pystaneco.models.condition_index import probit
from tests.condition_index.survey import LEVELS, build, survey
from tests.support import quiet, stan_function, whitened

VARIANTS = [
    {},
    {"priors": "published"},
    {"formula": "mean_c + cover + weeds ~ kind", "thresholds": "separate"},
    {"formula": "cover + mean_c ~ 1", "neighbours": 3},
]


def log_prior(prior, x):
    first, last = prior.arguments
    return {
        "normal": lambda: stats.norm(first, last),
        "lognormal": lambda: stats.lognorm(last, scale=np.exp(first)),
        "gamma": lambda: stats.gamma(first, scale=1 / last),
        "inv_gamma": lambda: stats.invgamma(first, scale=last),
    }[prior.family]().logpdf(x)


def natural(model, stan, point):
    """The summary's parameters and the field at a point of Stan's."""
    draws = {name: values[None] for name, values in stan.constrain(point[None]).items()}
    fit = model._make_fit(Run(draws, notes={"method": "laplace", "engine": "embedded", "seed": 1}))
    return {label: value.item() for label, value in fit._parameters().items()}, draws["field"][0, 0]


def cuts(values, name):
    return [0, *(values.get(f"threshold({k})", values.get(f"threshold({name},{k})")) for k in (2, 3))]


def plain_likelihood(table, names, values, condition):
    """Each Z is integrated over its class numerically."""
    total = 0
    for name in names:
        mean = values[f"intercept({name})"] + values.get(f"loading({name})", 1) * condition
        sd = np.sqrt(values.get(f"variance({name})", 1))
        for y, centre in zip(table[name], mean, strict=True):
            if y in LEVELS:
                low, high = [-np.inf, *cuts(values, name), np.inf][LEVELS.index(y) :][:2]
                mass = integrate.quad(lambda z: np.exp(-z * z / 2), (low - centre) / sd, (high - centre) / sd, epsabs=0)
                total += np.log(mass[0] / np.sqrt(2 * np.pi))
            elif pd.notna(y):
                total += stats.norm.logpdf(y, centre, sd)
    return total


def plain_field_density(model, field, effective_range):
    points, total = model._survey.process.points, 0
    matrix = np.exp(-3 * cdist(points, points) / effective_range)
    for block in model._survey.process.blocks:
        for sign, sites in ((1, block.members), (-1, block.given)):
            if len(sites):
                total += sign * stats.multivariate_normal.logpdf(field[sites], cov=matrix[np.ix_(sites, sites)])
    return total


def plain_density(model, values, field):
    table, priors = model.data, model.priors
    x = pd.DataFrame({"elevation": table["elevation"], "kind[T.marsh]": table["kind"] == "marsh"}).astype(float)
    site = cdist(table[["x", "y"]], model._survey.process.points).argmin(axis=1)
    x = x[[term for term in x if term in values]]
    coefficients = [values[term] for term in x]
    total = sum(
        log_prior(prior, values[label]) for label, prior in priors.items() if label in values and label not in x
    )
    if any(isinstance(priors[term], JointPrior) for term in x):
        # Stan's beta is of the whitened columns, each in the units of what it adds to those before it.
        effects = np.diag(np.linalg.cholesky(x.cov(ddof=0))) * coefficients
        trend = pd.Series(whitened(x) @ effects)
        total += stats.norm.logpdf(effects, 0, 2.5 * model._survey.unit[0]).sum()
    else:
        trend = (x - x.mean()) @ coefficients
        total += sum(log_prior(priors[term], values[term]) for term in x)
    condition = trend + np.sqrt(values["sill"]) * field[site]
    for gaps in {tuple(np.diff(cuts(values, name))) for name in model._survey.names if name != "mean_c"}:
        total += log_prior(priors["threshold_gap"], gaps).sum()
    total += plain_field_density(model, field, values["effective_range"])
    return total + plain_likelihood(table, model._survey.names, values, condition.to_numpy())


def log_jacobian(model, stan, point, step=1e-5):
    def flat(at):
        values, field = natural(model, stan, at)
        return np.array([*values.values(), *field])

    columns = [flat(point + move) - flat(point - move) for move in step * np.eye(len(point))]
    return np.linalg.slogdet(np.array(columns) / (2 * step))[1]


def somewhere(model, stan, seed):
    return stan.unconstrain(model._initial_values()[0]) + 0.3 * np.random.default_rng(seed).standard_normal(stan.size)


@pytest.mark.parametrize("options", VARIANTS)
def test_the_density_is_the_sources_after_a_change_of_variables(options):
    model, excess = build(survey(), **options), []
    assert (len(model._survey.process.blocks) > 1) == ("neighbours" in options)
    with model._open(Options()) as stan:
        for seed in range(3):
            point = somewhere(model, stan, seed)
            expected = plain_density(model, *natural(model, stan, point)) + log_jacobian(model, stan, point)
            excess.append(stan.gradient(point)[0] - expected)
    np.testing.assert_allclose(excess, excess[0], atol=1e-5)


def test_the_gradient_matches_differences():
    model = build(survey(), neighbours=3)
    with model._open(Options()) as stan:
        point, steps = somewhere(model, stan, 0), 1e-6 * np.eye(stan.size)
        differences = (stan.gradients(point + steps)[0] - stan.gradients(point - steps)[0]) / 2e-6
        np.testing.assert_allclose(stan.gradient(point)[1], differences, rtol=1e-5, atol=1e-5)


def test_with_all_neighbours_the_blocks_give_the_exact_density():
    model = build(survey(sites=40), neighbours=39)
    assert len(model._survey.process.blocks) == 4
    one_block = {"B": 1, "block_start": [1, 41], "member": np.arange(1, 41), "given": [0]}
    with model._open(Options()) as blocks, model._open(Options(), **one_block) as exact:
        point = somewhere(model, blocks, 1)
        for ours, theirs in zip(blocks.gradient(point), exact.gradient(point), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(natural(model, blocks, point)[1], natural(model, exact, point)[1], atol=1e-10)


def test_the_density_is_finite_far_in_the_tails():
    model = build(survey())
    with model._open(Options()) as stan:
        for level in (-500, 500):
            density, gradient = stan.gradient(stan.unconstrain(model._initial_values()[0] | {"level": [0, level, 0]}))
            assert -np.inf < density < -1e5 and np.abs(gradient).max() > 100


def test_normal_tails_and_intervals():
    x = np.array([-1e4, -40, -6, -0.3, 0, 2, 9, 29.9, 30.1, 38, 60, 1e4])
    tail = stan_function("log_normal_tail", "ordinal")(x=x)
    np.testing.assert_allclose(tail, special.log_ndtr(-x), rtol=1e-8, atol=1e-15)
    for width in (1e-3, 0.7, 25):
        low = x[1:-1]
        nearest = np.clip(0, low, low + width)
        scaled = [
            integrate.quad(lambda z, at=at: np.exp((at**2 - z**2) / 2), start, start + width)[0]
            for start, at in zip(low, nearest, strict=True)
        ]
        expected = np.log(scaled) + stats.norm.logpdf(nearest)
        found = stan_function("log_normal_interval", "ordinal")(low=low, high=low + width)
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-12)
        np.testing.assert_allclose(probit.log_interval(low, low + width), expected, rtol=1e-7, atol=1e-12)


def test_truncated_normals():
    low, high = np.array([[-np.inf, -1, 0.5, 40, -41, 3], [-45, 2, 0.6, 41, -40, np.inf]])
    truth = stats.truncnorm(low, high)
    np.testing.assert_allclose(probit.truncated_quantile(low, high, 0.2), truth.ppf(0.2), rtol=1e-9)
    np.testing.assert_allclose(probit.truncated_moments(low, high), truth.stats(), rtol=1e-5)


def test_guided_innovations_follow_one_normal_update_at_a_time():
    rng = np.random.default_rng(2)
    points, (known, z, guess), weight = rng.uniform(size=(6, 2)), rng.normal(size=(3, 4)), rng.uniform(0.1, 9, 4)
    matrix, values = np.exp(-cdist(points, points)), list(known[:2])
    for k in range(4):
        regression = np.linalg.solve(matrix[: k + 2, : k + 2], matrix[: k + 2, k + 2])
        variance = 1 - regression @ matrix[: k + 2, k + 2]
        precision = 1 / variance + weight[k]
        values.append((regression @ values / variance + weight[k] * guess[k]) / precision + z[k] / precision**0.5)
    root, function = np.linalg.cholesky(matrix), stan_function("guided_innovations", "latent_process")
    np.testing.assert_allclose(root @ function(L=root, known=known[:2], z=z, guess=guess, weight=weight), values)


def test_both_routes_of_the_results_give_the_plain_likelihood():
    model = build(survey())
    with model._open(Options()) as stan:
        point = somewhere(model, stan, 4)
        values, draws = natural(model, stan, point)[0], {k: v[None] for k, v in stan.constrain(point[None]).items()}
    kept = {name: draws[name] for name in draws if name not in model._working}
    fit = model._make_fit(Run(kept, notes={"method": "laplace", "engine": "embedded", "seed": 1, "prior_only": False}))
    field, (condition, *parts) = fit._usual.field, fit._usual.measurements(model._fitted)
    expected = plain_likelihood(model.data, model._survey.names, values, condition.mean(field)[0])
    by_stan = fit._usual.log_likelihood(model._fitted, field)
    assert by_stan.sum() == pytest.approx(expected)
    masses = [part.log_mass(field, y) for part, y in zip(parts, model._survey.values.T, strict=True)]
    np.testing.assert_allclose(sum(masses), by_stan, atol=1e-9)


@pytest.mark.parametrize("options", [*VARIANTS, {"formula": "cover ~ 1"}, {"formula": "mean_c ~ kind"}])
def test_the_samplers_parameters_are_rebuilt_from_those_that_a_fit_keeps(options):
    model = build(survey(), **options)
    with model._open(Options()) as stan:
        draws = stan.constrain(np.array([somewhere(model, stan, seed) for seed in range(2)]))
    kept = {name: draws[name] for name in draws if name not in model._working}
    kept |= {"beta": kept["beta"] @ model._survey.to_user.T} if "beta" in kept else {}
    rebuilt = model._stan_parameters(kept)
    for name in set(model._program.declared("parameters")) & set(draws) - {"z"}:
        np.testing.assert_allclose(rebuilt[name], draws[name], atol=1e-12, err_msg=name)


def test_run_means():
    found = stan_function("run_means", "latent_process")(x=np.array([1.0, 3, 7, 2, 4, 9]), last=[2, 3, 6])
    np.testing.assert_allclose(found, [2, 7, 5])


@pytest.mark.slow
@pytest.mark.stochastic
def test_prior_simulations_match_stans_prior():
    model = build(survey(sites=18, gaps=False), "cover + weeds ~ kind", neighbours=2)
    with quiet():
        fit = model.fit(prior_only=True, draws=1000, chains=1, warmup=300, seed=1, progress=False, cores=1)
    rng = np.random.default_rng(0)
    simulated = pd.DataFrame([model._draw_prior(rng) for _ in range(1000)])
    assert set(simulated) == set(fit.summary().index)
    for label, draws in fit._labelled.items():
        assert stats.ks_2samp(draws.ravel(), simulated[label]).statistic < 0.15, label
    assert fit._draws("field").var() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("neighbours", [None, 2])
def test_simulated_fields_have_the_density_that_is_fitted(neighbours):
    model = build(survey(), neighbours=neighbours)
    field = model._survey.process.draw(lambda d: [np.exp(-3 * d[None] / 40)], 1, np.random.default_rng(5))[0]
    noise = np.random.default_rng(5).standard_normal(len(field))
    drop = plain_field_density(model, 0 * field, 40) - plain_field_density(model, field, 40)
    assert drop == pytest.approx(noise @ noise / 2)
