"""The CAR, the whole density and the approximations, against dense calculations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import null_space

import pystaneco as pse
from pystaneco.engine.base import Options
from pystaneco.geometry.graphs import grid_graph
from pystaneco.models.ordinal_abundance.field import Field, Lattice
from pystaneco.models.ordinal_abundance.whitening import PARENTS, _sweep
from tests.ordinal_abundance.atlas import (
    CELLS,
    LEVELS,
    SITES,
    build,
    car_covariance,
    dense_laplacian,
    observed_by_quadrature,
)
from tests.support import FIXTURES, quiet, stan_function, whitened

COVARIANCE = car_covariance(dense_laplacian(CELLS))


def test_the_car_density_and_component_sums():
    x = np.array([0.3, -1.2, 0.5, 2.0])
    precision = np.array([[1, -1, 0, 0], [-1, 2, -1, 0], [0, -1, 1, 0], [0, 0, 0, 1]])
    density = stan_function("icar_lpdf", "car")(x=x, first=[1, 2], second=[2, 3], lone=[4])
    assert density == pytest.approx(-x @ precision @ x / 2)
    np.testing.assert_allclose(stan_function("component_sums", "car")(x=x, last=[3, 4]), [-0.4, 2])


def test_coarse_to_fine_solves_a_triangular_system():
    weights = np.zeros((5, 5))
    weights[2, :2], weights[3, :2], weights[4, [3, 0]] = (0.1, 0.3), (0.4, 0.2), (0.5, 0.6)
    innovation = np.array([1, -2, 0.5, 0.7, 3])
    field = stan_function("coarse_to_fine", "car")(
        innovation=innovation, tier_end=[2, 4, 5], parent=[1, 2, 2, 1, 4, 1], weight=np.arange(1, 7) / 10, M=2
    )
    np.testing.assert_allclose(field, np.linalg.solve(np.eye(5) - weights, innovation))


def slow_log_density(beta, cuts, variance, unit_field):
    """Of the standardised coefficients, the logs of the gaps and the variance, and the field over its scale."""
    typical_sd = np.sqrt(variance * stats.gmean(np.diag(COVARIANCE)))
    covariates = CELLS[["rain", "frost"]]
    mu = beta[0] + whitened(covariates) @ beta[1:] + np.sqrt(variance) * unit_field
    chances = {
        cell: observed_by_quadrature(mean, cuts, share)
        for cell, mean, share in zip(CELLS["cell"], mu, CELLS["intact"], strict=True)
    }
    likelihood = sum(np.log(chances[site.cell][LEVELS.index(site.abundance)]) for site in SITES.itertuples())
    gaps = np.diff(cuts)
    return (
        likelihood
        + stats.norm.logpdf(beta, 0, [5, 2.5, 2.5]).sum()
        + np.sum(stats.gamma.logpdf(gaps, 2, scale=1 / 1.5) + np.log(gaps))
        + stats.expon.logpdf(typical_sd, scale=3 / np.log(100))
        + np.log(typical_sd)
        + stats.multivariate_normal(cov=COVARIANCE, allow_singular=True).logpdf(unit_field)
    )


CURVED = {"field_share": 0.6, "variance_knee": 1.0, "n_centred": 2, "centred_node": [2, 7], "centred_share": [0.9, 0.3]}


@pytest.mark.parametrize("changes", [None, {}, CURVED], ids=["plain", "whitened", "curved"])
def test_the_density_is_the_models_in_any_coordinates(changes):
    """The Jacobian of the change is taken by differences."""
    model = build(priors={"spatial_variance": (0.5, (3 / np.log(100)) ** 2 / stats.gmean(np.diag(COVARIANCE)))})
    changes = {} if changes is None else model._whiten(Options()).coordinates | changes
    data = model.stan_data | changes
    with model._open(Options(), **changes) as stan:

        def plain(points):
            at = stan.constrain(points)
            sums = data["excess_share"] * at["excess"][:, data["component"] - 1]
            return np.hstack([at["unbounded"], at["unit_field"] + sums])

        points, nudges = 0.5 * np.random.default_rng(1).standard_normal((4, stan.size)), 1e-5 * np.eye(stan.size)
        densities, values = stan.gradients(points)[0], stan.constrain(points)
        jacobians = [np.linalg.slogdet(plain(point + nudges) - plain(point - nudges))[1] for point in points]
    excess = values["excess"] * data["excess_weight"]
    fields = values["unit_field"][:, model._survey.region.node]
    slow = list(map(slow_log_density, values["beta"], values["cut_from_zero"], values["spatial_variance"], fields))
    assert np.ptp(densities) > 1
    assert np.ptp(densities + np.sum(excess**2, axis=1) / 2 - jacobians - slow) < 1e-5


def test_the_curved_coordinates_are_the_linear_ones_to_first_order():
    """A program that was exported before them reads the same centre and slopes."""
    model, found = build(), []
    coordinates = model._whiten(Options()).coordinates
    for changes in (CURVED, {"marginal_scale": 0, "n_centred": 0, "centred_node": [], "centred_share": []}):
        with model._open(Options(), **coordinates | changes) as stan:
            at = stan.constrain(1e-4 * np.eye(stan.size))
        found.append(np.hstack([at["unbounded"], at["unit_field"]]))
    np.testing.assert_allclose(*found, atol=2e-7)


def test_the_variances_prior_is_scaled_to_the_graph():
    shape, scale = build().priors["spatial_variance"].arguments
    beyond = stats.weibull_min.sf(3**2 / stats.gmean(np.diag(COVARIANCE)), shape, scale=scale)
    assert beyond == pytest.approx(0.01, rel=0.02)
    lattice = Lattice(grid_graph(points := np.indices((30, 12)).reshape(2, -1).T))
    exact = stats.gmean(np.diag(car_covariance(dense_laplacian(pd.DataFrame(points, columns=["x", "y"])))))
    assert lattice.typical_variance() == pytest.approx(exact, rel=0.1)


def test_what_was_released_keeps_the_exponential_prior():
    old, program = pse.Prior("exponential", (0.2,)), FIXTURES / "programs-1" / "ordinal_abundance.stan"
    loaded = pse.load(FIXTURES / "ordinal_abundance-1.nc").model
    for model in (loaded, loaded._rebuild(), build(stan_file=program), build(priors={"spatial_variance": (0.2,)})):
        assert model.priors["spatial_variance"] == old
    with pytest.raises(pse.InputError, match="has no weibull prior"):
        build(stan_file=program, priors={"spatial_variance": "weibull(0.5, 1)"})


def assert_covariance(draws, expected):
    errors = np.sqrt((np.outer(np.diag(expected), np.diag(expected)) + expected**2) / len(draws))
    assert np.abs((draws.T @ draws / len(draws) - expected) / errors).max() < 4.5


@pytest.mark.stochastic
def test_stan_and_simulate_have_the_same_prior():
    model, rng = build(), np.random.default_rng(1)
    with quiet():
        fit = model.fit(prior_only=True, draws=2000, chains=1, seed=1, engine="embedded", progress=False)
    unit_fields = fit._draws("spatial_effect") / np.sqrt(fit._draws("spatial_variance"))[:, None]
    assert_covariance(unit_fields[::4, model._survey.region.node], COVARIANCE)
    assert_covariance(
        np.array([model._survey.lattice.draw_prior(rng) for _ in range(500)])[:, model._survey.region.node], COVARIANCE
    )
    simulated = [model._draw_prior(rng) for _ in range(500)]
    for label, draws in fit._parameters().items():
        assert stats.ks_2samp(draws.ravel()[::4], [values[label] for values in simulated]).pvalue > 1e-3, label


@pytest.mark.stochastic
def test_a_sparse_field_is_the_dense_one_given_zero_sums():
    lattice, rng = build()._survey.lattice, np.random.default_rng(1)
    basis = null_space(np.array([lattice.component == c for c in np.flatnonzero(lattice.sizes > 1)], dtype=float))
    constants = []
    for extra in rng.uniform(0.1, 3, (2, lattice.size)):
        field = Field(lattice, extra)
        reduced = basis.T @ (lattice.laplacian.toarray() + np.diag(extra)) @ basis
        covariance = basis @ np.linalg.inv(reduced) @ basis.T
        np.testing.assert_allclose(field.solve(np.eye(lattice.size)), covariance, atol=1e-12)
        assert_covariance(field.centred(field.draw_free(4000, rng)).T, covariance)
        constants.append(field.log_determinant - np.linalg.slogdet(reduced)[1])
    assert constants[0] == pytest.approx(constants[1])
    with pytest.raises(np.linalg.LinAlgError):
        Field(lattice, np.full(lattice.size, -0.1))


@pytest.mark.stochastic
def test_the_sparse_laplace_matches_a_dense_one():
    """The dense one is of the constrained program, whose extra coordinates are independent of the model."""
    model = build(cells=CELLS.assign(intact=1.0))
    with model._open_unconstrained(Options()) as stan:
        laplace = model._approximate(stan, Options())
        modes = [laplace._shifted(laplace.peak, by) for by in (-0.4, 0, 0.4)]
        points, density = laplace.draw(8000, np.random.default_rng(1))
        shifts = np.linspace(-16, 4, 61)
        marginal = np.array([laplace._shifted(laplace.peak, by).log_marginal for by in shifts])
    assert modes[1].log_marginal > max(modes[0].log_marginal, modes[2].log_marginal)
    free = np.arange(len(laplace.centre)) != laplace.layout.variance
    constants = []
    with model._open(Options()) as stan:
        for mode in modes:
            densities, gradients = stan.gradients(mode.point + 1e-6 * np.eye(stan.size + 1, stan.size, -1))
            assert np.abs(gradients[0, free]).max() < 0.05
            precision = ((gradients[0] - gradients[1:]) / 1e-6)[np.ix_(free, free)]
            constants.append(densities[0] - np.linalg.slogdet(precision)[1] / 2 - mode.log_marginal)
    assert np.ptp(constants) < 1e-3
    offsets = points - laplace.centre
    drawn, chances = offsets[:, laplace.layout.variance].copy(), np.exp(marginal - marginal.max())
    quantiles = np.interp([0.1, 0.5, 0.9], (chances.cumsum() - chances / 2) / chances.sum(), shifts)
    np.testing.assert_allclose(np.quantile(drawn, [0.1, 0.5, 0.9]), quantiles, atol=0.15 * drawn.std())
    offsets -= laplace._path(drawn)
    density -= np.interp(drawn, shifts, marginal)
    distances = np.sum(offsets @ np.linalg.pinv(np.cov(offsets.T), rtol=1e-10) * offsets, axis=1)
    assert np.corrcoef(distances, -density)[0, 1] > 0.99


@pytest.mark.parametrize("information", [1e-7, 0.1, 30.0])
@pytest.mark.stochastic
def test_whitening_leaves_a_small_condition_number(information):
    lattice, rng = Lattice(grid_graph(np.indices((24, 20)).reshape(2, -1).T)), np.random.default_rng(1)
    field = Field(lattice, information * (rng.random(lattice.size) < 0.3))
    data, variances = _sweep(field, rng)
    weights, start = np.zeros((lattice.size, lattice.size)), 0
    for first, last in zip(data["tier_end"][:-1], data["tier_end"][1:], strict=True):
        span = slice(start, start := start + PARENTS * (last - first))
        np.add.at(
            weights, (np.tile(np.arange(first, last), PARENTS), data["parent"][span] - 1), data["parent_weight"][span]
        )
    root = np.linalg.solve(np.eye(lattice.size) - weights, np.diag(np.sqrt(variances)))[data["tier_position"] - 1]
    sizes = np.linalg.eigvalsh(root.T @ (field.precision @ root))
    assert sizes.min() > 0.25 and sizes.max() < 4


def test_compact_draws_are_the_whole_ones(monkeypatch):
    options = Options(draws=7, chains=3, cores=2)
    monkeypatch.setattr("pystaneco.engine.embedded._LARGE_CHAIN", 0)
    with build()._open(options) as stan:
        whole, compact = (
            stan.sample(np.zeros((3, stan.size)), None, 10, each).draws
            for each in (options, replace(options, left_out=("local",), single=("unit_field",)))
        )
    assert set(whole) - set(compact) == {"local"}
    for name, values in compact.items():
        np.testing.assert_array_equal(values, whole[name].astype(np.float32 if name == "unit_field" else float))
