"""The plain transient-storage program, against a solution in the time domain, and on Uvas Creek."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats
from scipy.interpolate import BarycentricInterpolator

import pystaneco as pse
from pystaneco.studies.base import published
from tests.plain.contract import PlainContract, program
from tests.support import dataset, edit, log_density, quiet, same_data, stan_function

INJECTION = {"background": 0.5, "plateau": 6.0, "injection_start": 9.0, "injection_end": 10.5}
TRUTH = {"u": 0.06, "D": 0.4, "alpha": 2e-4, "area_ratio": 0.6, "lambda": 3e-5, "sigma": 0.05}
PRIOR_MEDIANS = {"u": 0.1, "D": 0.5, "alpha": 1e-4, "area_ratio": 0.5, "lambda": 1e-5}
UVAS = {"x": "x_m", "background": 0.13, "plateau": 1.73, "injection_start": 8.4, "injection_end": 11.4}


def step_response(x, seconds, u, D, loss, zones, points=50, length=500):
    """By Chebyshev collocation in space and a matrix exponential in time. A zone is (alpha, capacity)."""
    grid = length * (1 - np.cos(np.linspace(0, np.pi, points + 1))) / 2
    basis = BarycentricInterpolator(grid, np.eye(points + 1))
    slope = basis.derivative(grid)
    inner = np.eye(points + 1)[:, 1:-1]
    inner[-1] = -slope[-1, 1:-1] / slope[-1, -1]  # The far end is level.
    inlet = np.eye(points + 1)[0] - np.eye(points + 1)[-1] * slope[-1, 0] / slope[-1, -1]
    transport = (D * slope @ slope - u * slope)[1:-1]

    exchange = np.zeros((1 + len(zones), 1 + len(zones)))
    exchange[0, 0] = -loss
    for z, (alpha, capacity) in enumerate(zones, start=1):
        exchange[np.ix_([0, z], [0, z])] += [[-alpha, alpha], [alpha / capacity, -alpha / capacity]]
    n = points - 1
    rates = np.kron(exchange, np.eye(n))
    rates[:n, :n] += transport @ inner
    steady = np.linalg.solve(rates, -np.pad(transport @ inlet, (0, n * len(zones))))
    profiles = {t: inner @ (steady - linalg.expm(rates * t) @ steady)[:n] + inlet for t in set(seconds) if t > 0}
    return np.array([basis(at) @ profiles[t] if t > 0 else 0 for at, t in zip(x, seconds, strict=True)])


def concentration(table, values):
    stream = values["u"], values["D"], values["lambda"], [(values["alpha"], values["area_ratio"])]
    rise, fall = (
        step_response(table["x"], 3600 * (table["hour"] - INJECTION[when]), *stream)
        for when in ("injection_start", "injection_end")
    )
    return INJECTION["background"] + (INJECTION["plateau"] - INJECTION["background"]) * (rise - fall)


def simulate(stations, hours, seed):
    """Simulated samples, in no order."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.permutation([(x, hour) for x in stations for hour in hours]), columns=["x", "hour"])
    return table.assign(tracer=rng.lognormal(np.log(concentration(table, TRUTH)), TRUTH["sigma"]))


def small():
    with same_data():
        return simulate([80, 200], [8.5, 9.6, 10.1, 11, 11.7, 14], 1)


def build(table):
    return pse.StanModel("tracer ~ 1", table, program("transient_storage"), extra_data=INJECTION)


def log_likelihoods(table, values):
    return stats.lognorm.logpdf(table["tracer"], values["sigma"], scale=concentration(table, values))


class TestTransientStorage(PlainContract):
    name = "transient_storage"

    def tiny(self):
        return build(small())

    def example(self):
        return build(simulate([80, 200, 300], [*np.arange(8.75, 13, 0.25), 13, 14, 15, 17], 2)), TRUTH


class TestBreakthrough:
    @staticmethod
    def stan(x, t, u, D, loss, zones):
        alpha, capacity = np.transpose(zones)
        curve = stan_function("breakthrough", "breakthrough")
        return curve(x=x, t=t, u=u, D=D, loss=loss, alpha=alpha.copy(), capacity=capacity.copy())

    @pytest.mark.parametrize("zones", [[(2e-4, 0.6)], [(1e-3, 0.2), (5e-5, 2.0)]], ids=["one zone", "two zones"])
    def test_it_solves_the_equations(self, zones):
        x, t = (each.ravel() for each in np.meshgrid([0.0, 40, 250], [-60.0, 0, 900, 4000, 7000, 40_000]))
        stream = 0.06, 0.4, 3e-5, zones
        np.testing.assert_allclose(self.stan(x, t, *stream), step_response(x, t, *stream, points=70), atol=1e-6)

    @pytest.mark.parametrize(("peclet", "error"), [(0.1, 1e-6), (10, 1e-6), (100, 1e-6), (500, 2e-4)])
    def test_without_storage_it_is_the_solution_of_ogata_and_banks(self, peclet, error):
        t, D = np.geomspace(0.01, 100, 201), 1 / peclet
        spread = np.sqrt(2 * D * t)
        exact = special.ndtr((t - 1) / spread) + np.exp(peclet + special.log_ndtr(-(t + 1) / spread))
        found = self.stan(np.ones(len(t)), t, 1.0, D, 0.0, [(0.0, 1.0)])
        np.testing.assert_allclose(found, exact, atol=error)


def test_the_log_density():
    table, rng = small(), np.random.default_rng(3)
    points = [{name: value * rng.uniform(0.8, 1.25) for name, value in TRUTH.items()} for _ in range(3)]

    def log_posterior(values, sign=1):
        """On Stan's scale, where every parameter is a logarithm."""
        priors = [stats.lognorm.logpdf(values[name], 1.5, scale=median) for name, median in PRIOR_MEDIANS.items()]
        likelihood = log_likelihoods(table, values | {"lambda": sign * values["lambda"]}).sum()
        return likelihood + sum(priors) + stats.norm.logpdf(values["sigma"], 0, 0.5) + np.log([*values.values()]).sum()

    model = build(table)
    stan = np.array([log_density(model, values) for values in points])
    assert np.ptp(stan - [log_posterior(values) for values in points]) < 5e-3
    assert np.ptp(stan - [log_posterior(values, -1) for values in points]) > 1


@pytest.mark.stochastic
def test_the_outputs_at_new_places_and_times():
    values, count = TRUTH | {"sigma": 0.3}, 2000
    new = pd.DataFrame({"x": [0, 140, 260], "hour": [9.9, 10.33, 19], "tracer": [5.0, 3.0, 0.6]})
    model, draws = build(small()), {name: np.full(count, value) for name, value in values.items()}
    names, rng = ["y_mean", "y_rep", "log_lik"], np.random.default_rng(4)
    found = model._outputs(draws)(names, rng, **model._inputs.predicting(new, True))
    wanted = stats.lognorm(values["sigma"], scale=concentration(new, values))
    np.testing.assert_allclose(found["y_mean"][0], wanted.mean(), rtol=1e-4)
    np.testing.assert_allclose(found["log_lik"][0], wanted.logpdf(new["tracer"]), atol=1e-3)
    assert stats.kstest(wanted.cdf(found["y_rep"]).ravel(), "uniform").pvalue > 1e-6


@pytest.mark.slow
@pytest.mark.stochastic
class TestUvasCreek:
    @staticmethod
    def fit(samples, stan_file=None, **options):
        model = pse.StanModel("sr ~ 1", samples, stan_file or program("transient_storage"), extra_data=UVAS)
        with quiet():
            return model.fit(seed=1, engine="embedded", progress=False, **options)

    def test_the_speed_and_the_dispersion_meet_the_published_ranges_and_the_storage_is_needed(self, tmp_path):
        samples, ranges = dataset("uvas").samples, published("uvas")
        fit = self.fit(samples)
        summary = fit.summary()
        assert summary["r_hat"].max() < 1.03 and summary["ess_bulk"].min() > 200
        for ours, theirs in {"u": "speed", "D": "dispersion"}.items():
            assert ranges.loc[theirs, "least"] < summary.loc[ours, "estimate"] < ranges.loc[theirs, "greatest"]

        unstored = edit(pse.plain_stan("transient_storage", tmp_path), ("exchange = [alpha]'", "exchange = [0]'"))
        fits = {"storage": fit, "none": self.fit(samples, unstored, chains=2, draws=300)}
        with quiet():
            scores = pse.compare(fits)
        assert scores.loc["none", "difference"] > 2 * scores.loc["none", "difference_se"]

    def test_it_predicts_held_out_samples_better_than_a_stations_mean_or_a_line_between_neighbours(self):
        samples = dataset("uvas").samples.sort_values(["x_m", "hour"])
        logs, fold = np.log(samples["sr"]), np.arange(len(samples)) % 5
        guesses = pd.DataFrame(np.nan, samples.index, ["model", "line", "mean"])
        for k in range(5):
            kept, held = samples[fold != k], samples[fold == k]
            guesses.loc[held.index, "model"] = np.log(self.fit(kept, chains=2, draws=200).predict(held)["estimate"])
            for station, rows in held.groupby("x_m"):
                own = kept[kept["x_m"] == station]
                guesses.loc[rows.index, "line"] = np.interp(rows["hour"], own["hour"], logs[own.index])
                guesses.loc[rows.index, "mean"] = logs[own.index].mean()
        errors = np.sqrt((guesses.sub(logs, axis=0) ** 2).mean())
        assert errors["model"] < errors["line"] < errors["mean"]
