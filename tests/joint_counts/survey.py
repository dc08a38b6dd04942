"""Simulated catches, and slow, obvious versions of the count models' likelihoods. None uses the package's code."""

import numpy as np
import pandas as pd
from scipy import integrate, optimize, special, stats

from pystaneco.engine.base import Options


def bump(temperature):
    return np.sin(temperature / 3)


def catches(rows=60, dependence="lognormal", seed=0):
    """Species a, b and c. The noise has variances 0.8 and correlations 0.7; the shared rate is 0.6."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "gear": np.resize(["net", "trap"], rows),
            "temperature": rng.uniform(5, 25, rows),
            "depth": rng.uniform(1, 5, rows),
            "effort": rng.uniform(0.5, 2, rows),
        }
    )
    trap = (table["gear"] == "trap").to_numpy()
    log_rate = np.column_stack([0.8 + 0.6 * trap + bump(table["temperature"]), 1 - 0.5 * trap, np.zeros(rows)])
    if dependence == "lognormal":
        log_rate += rng.multivariate_normal(np.zeros(3), 0.8 * (0.7 + 0.3 * np.eye(3)), rows, method="cholesky")
    rate = table[["effort"]].to_numpy() * np.exp(log_rate)
    if dependence == "gamma":
        rate *= rng.gamma(2, 1 / 2, rate.shape)
    counts = rng.poisson(rate) * (rng.random(rate.shape) > special.expit(-2.5 + 0.5 * table[["depth"]].to_numpy()))
    counts += rng.poisson(0.6 * table[["effort"]].to_numpy() * (dependence == "shared"))
    return table.assign(a=counts[:, 0], b=counts[:, 1], c=counts[:, 2])


def lognormal_log_mass(count, log_rate, variance):
    """By adaptive integration, to either side of the peak."""

    def height(noise):
        return count * (log_rate + noise) - np.exp(log_rate + noise) - noise**2 / (2 * variance)

    peak = optimize.brentq(lambda noise: count - np.exp(log_rate + noise) - noise / variance, -60, 60)
    reach = 10 * np.sqrt(variance)
    area = integrate.quad(lambda e: np.exp(height(e) - height(peak)), peak - reach, peak + reach, points=[peak])[0]
    return np.log(area / np.sqrt(2 * np.pi * variance)) + height(peak) - special.gammaln(count + 1)


def inflated(mass, count, structural):
    return 1.0 if np.isnan(count) else structural * (count == 0) + (1 - structural) * mass(count)


def convolved(counts, masses, structural):
    """The mass of one row, where the last of the parts' mass functions is that of the shared count."""
    return sum(
        np.prod([inflated(*part) for part in zip(masses, [*(counts - shared), shared], structural, strict=True)])
        for shared in range(int(np.nanmin(counts)) + 1)
    )


def correlated(counts, log_rate, structural, covariance, steps=121):
    """The mass of one row, on a plain grid over all the noise."""
    axis = np.linspace(-6.5, 6.5, steps)
    z = np.stack(np.meshgrid(*[axis] * len(counts)), axis=-1).reshape(-1, len(counts))
    mass = np.exp(-np.sum(z**2, axis=1) / 2)
    mass /= mass.sum()
    for count, rate, chance in zip(
        counts, np.exp(log_rate + z @ np.linalg.cholesky(covariance).T).T, structural, strict=True
    ):
        mass *= inflated(lambda k, rate=rate: stats.poisson.pmf(k, rate), count, chance)
    return mass.sum()


def stan_likelihood(model, spread=0.3, **data):
    """Stan's log likelihood at a point near its start, and its variables there. Its gradient is checked too."""
    densities = []
    for prior_only in (True, False):
        with model._open(Options(prior_only=prior_only), **data) as stan:
            point = stan.unconstrain(model._initial_values()[0]) + spread * np.cos(1.7 * np.arange(stan.size))
            density, gradient = stan.gradient(point)
            step = 1e-5 * np.sin(2.3 * np.arange(stan.size) + 1)
            higher, lower = stan.gradients(np.array([point + step, point - step]))[0]
            np.testing.assert_allclose((higher - lower) / 2, gradient @ step, rtol=1e-4)
            densities.append(density)
            variables = stan.constrain(point[None])
    return densities[1] - densities[0], {name: values for name, values in variables.items() if values.size}


def row_likelihoods(model, values):
    """Of the rows that have a response, by the route that LOO takes, from the variables that a fit keeps."""
    kept = {name: each for name, each in values.items() if name not in model._working}
    counts = model._responses(model.data).to_numpy()
    seen = ~np.isnan(counts).all(axis=1)
    return model._count_outputs(model._outputs(kept)).log_mass(model._data_rows.take(seen), counts[seen])[0]


def assert_simulates_the_prior(model, draws=600):
    """Stan's prior alone and `simulate` give each of the summary's parameters the same distribution."""
    fit = model.fit(prior_only=True, draws=draws, chains=2, seed=1, engine="embedded", progress=False, cores=1)
    rng = np.random.default_rng(0)
    simulated = [model._draw_prior(rng) for _ in range(draws)]
    for label, values in fit._labelled.items():
        distance = stats.ks_2samp(values.ravel(), [each[label] for each in simulated]).statistic
        assert distance < 0.12, label
    spread = {"smooth_coefficient", "zero_smooth_coefficient", "surface_coefficient"}
    for name in spread & {name for name, v in fit._run.draws.items() if v.size}:
        ours = np.array([model._stan.variables(model.priors, each)[name] for each in simulated])
        ratios = np.abs(ours).mean(axis=0) / np.abs(fit._draws(name)).mean(axis=0)
        np.testing.assert_allclose(ratios, 1, atol=0.25)
