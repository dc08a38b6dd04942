"""The mixture with several land uses at a site, against SciPy and on simulated data."""

import numpy as np
import pytest
from scipy import stats

from tests.plain import land_use
from tests.plain.contract import PlainContract, program
from tests.plain.land_use import USES, edges_of, stan_model, stan_outputs, stan_targets

NAME = "land_use_influences"
SPREAD, RHO = 1.0, 0.5


def covariance(adjacent, rho):
    return np.linalg.inv(rho * (np.diag(adjacent.sum(axis=1)) - adjacent) + (1 - rho) * np.eye(len(adjacent)))


def influences(share, field):
    weight = share * np.exp(field)
    return weight / weight.sum(axis=1, keepdims=True)


def simulate(count, steps, per_year, seed):
    """The samples, and each site's influences. Each land use has one reference catchment to itself."""
    rng = np.random.default_rng(seed)
    sites = land_use.catchments(count, rng)
    sites.loc[:2, USES] = 100 * np.eye(3)
    u = np.linalg.cholesky(covariance(land_use.adjacency(sites), RHO)) @ rng.standard_normal((count, 3))
    weight = influences(sites[USES].to_numpy(), SPREAD * u)
    return land_use.samples(sites, weight, steps, per_year, rng), weight


class TestLandUseInfluences(PlainContract):
    name = NAME

    def tiny(self):
        table = simulate(7, 6, 6, seed=1)[0].sample(frac=1, random_state=1)
        return stan_model(table.assign(nitrate=table["nitrate"].mask(table["site"] == 2)), program(NAME), 6)

    def example(self):
        table, weight = simulate(16, 24, 12, seed=1)
        mixed = {f"influence[{s + 1},{USES[k]}]": w for (s, k), w in np.ndenumerate(weight) if 0.1 < w < 0.9}
        return stan_model(table, program(NAME), 12), land_use.TRUTH | mixed | {"spread": SPREAD, "rho": RHO}


@pytest.fixture(scope="module")
def model():
    return TestLandUseInfluences().tiny()


def point(seed):
    rng = np.random.default_rng(seed)
    own = {"level": rng.normal(-2, 1, 7), "u": rng.normal(size=(7, 3))}
    return land_use.curve_parameters(rng, 7) | own | {"spread": rng.uniform(0.5, 2), "rho": rng.uniform(0.1, 0.9)}


def moments(model, rows, values, sign=1):
    """The sites' influences, and the rows' means and standard deviations."""
    share = model.data.groupby("site")[USES].first().to_numpy()
    weight = influences(share, sign * values["spread"] * values["u"])
    (trend, season), s, t = land_use.bases(6, 6), rows["site"].to_numpy(), rows["step"].to_numpy()
    trends, seasons = trend @ values["trend_terms"] @ weight.T, season @ values["season_terms"] @ weight.T
    mean = values["level"][s] + values["b1"][s] * trends[t, s] + values["b2"][s] * seasons[t, s]
    return weight, mean, np.sqrt(weight @ values["nu"])[s]


def target(model, values, sign):
    seen, spread, rho, adjacent = model.data.dropna(), values["spread"], values["rho"], np.zeros((7, 7))
    adjacent[tuple(edges_of(model).T)] = 1
    weight, mean, sd = moments(model, seen, values, sign)
    total = stats.norm.logpdf(seen["nitrate"], mean, sd).sum() + land_use.curve_log_prior(values)
    total += stats.norm.logpdf(values["level"], weight @ values["baseline"], np.sqrt(values["b_variance"][0])).sum()
    total += stats.multivariate_normal.logpdf(values["u"].T, cov=covariance(adjacent + adjacent.T, rho)).sum()
    return total + stats.lognorm.logpdf(spread, 0.5) + stats.beta.logpdf(rho, 2, 2) + np.log(spread * rho * (1 - rho))


def test_the_density_is_scipys(model):
    points = [point(seed) for seed in range(4)]
    right, flipped = (stan_targets(model, points) - [target(model, each, sign) for each in points] for sign in (1, -1))
    assert np.ptp(right) < 1e-8 and np.ptp(flipped) > 0.01


@pytest.mark.stochastic
def test_new_rows_have_their_sites_blend(model):
    values, new = point(0), model.data.query("step == 4").assign(nitrate=-2.0)
    (weight, mean, sd), found = moments(model, new, values), stan_outputs(model, values, 2000, new)
    np.testing.assert_allclose(found["influence"][0], weight)
    np.testing.assert_allclose(found["n_influences"][0], 1 / np.sum(weight**2, axis=1))
    np.testing.assert_allclose(found["y_mean"][0], mean)
    np.testing.assert_allclose(found["log_lik"][0], stats.norm.logpdf(-2, mean, sd))
    noise = (found["y_rep"] - mean) / sd
    assert (weight == 0).any() and abs(noise.mean()) < 0.05 and abs(noise.std() - 1) < 0.04
