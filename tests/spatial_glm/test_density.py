"""Each family, and each field, against an independent calculation."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from scipy.linalg import block_diag

import pystaneco as pse
from pystaneco.core.outputs import Outputs
from pystaneco.models.spatial_glm import families, program
from pystaneco.models.spatial_glm.outputs import LOG_LIKELIHOODS, MEANS, Equations
from pystaneco.models.spatial_glm.waves import Waves, default_mesh, finite_elements
from tests.spatial_glm.trawls import MESH, TRUE, build, law, matern, respond, trawls
from tests.support import log_density, stan_function


def tweedie_log_density(y, mean, dispersion, power):
    """The Poisson mixture of gamma densities, term by term."""
    rate, counts = mean ** (2 - power) / (dispersion * (2 - power)), np.arange(1, 3000)[:, None]
    shape, scale = counts * (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    terms = stats.poisson.logpmf(counts, rate) + stats.gamma.logpdf(np.where(y > 0, y, 1), shape, scale=scale)
    return np.where(y > 0, special.logsumexp(terms, axis=0), -rate)


def reference(family, y, eta, trials, presence):
    if family == "tweedie":
        return tweedie_log_density(y, np.exp(eta), TRUE["dispersion"], TRUE["power"]), np.exp(eta)
    given = (TRUE["shape"], TRUE["dispersion"], TRUE["degrees_of_freedom"])
    own = law(family.removeprefix("delta_"), eta, np.exp(eta), special.expit(eta), trials, *given)
    if family.startswith("delta_"):
        return np.where(y > 0, np.log(presence) + own.logpdf(y), np.log1p(-presence)), presence * own.mean()
    return (own.logpmf if hasattr(own.dist, "pmf") else own.logpdf)(y), own.mean()


def at(model, labels, count=1, **effects):
    """The equations at given values, repeated `count` times or with a row of each of `effects` for each draw."""
    rng = np.random.default_rng(0)
    values = program.from_labels(model._survey, model._guide, model._draw_prior(rng) | labels, rng)
    draws = {name: np.repeat(value[None], count, axis=0) for name, value in values.items()} | effects
    return values, Equations(model._survey, model._outputs(draws, True), 0)


@pytest.mark.parametrize("family", families.FAMILIES)
@pytest.mark.stochastic
def test_a_familys_density_mean_and_draws(family):
    table, kind = trawls(family, rows=30), families.FAMILIES[family]
    exposure = "effort" if kind.link == "log" else None
    model = build(table, "catch ~ depth", family, spatial=False, exposure=exposure)
    labels = {kind.parts[-1] + "Intercept": 0.4, kind.parts[-1] + "depth": 0.3}
    labels |= {"presence:Intercept": 0.2, "presence:depth": -0.5} | TRUE
    eta = (0.4 + 0.3 * table["depth"] + (np.log(table["effort"]) if exposure else 0)).to_numpy()
    density, mean = reference(family, table["catch"].to_numpy(), eta, 4, special.expit(0.2 - 0.5 * table["depth"]))
    values, equations = at(model, labels)
    np.testing.assert_allclose(equations.whole(model._fitted, LOG_LIKELIHOODS, "row_log_lik")[0], density, atol=1e-6)
    np.testing.assert_allclose(equations.whole(model._fitted, MEANS, "row_mean")[0], mean, rtol=1e-9)
    assert log_density(model, values) - log_density(model, values, prior_only=1) == pytest.approx(density.sum())

    # Stan's draws, and those that `predict` makes of one row, against the independent simulator's.
    rng, count, presence = np.random.default_rng(1), 1500, 0.2 - 0.5 * table["depth"][0]
    theirs = respond(kind.amount, np.full(count, eta[0]), rng, 4)
    theirs = theirs * (rng.random(count) < special.expit(presence)) if len(kind.parts) == 2 else theirs
    links = np.repeat([[presence], [eta[0]]][-len(kind.parts) :], count, axis=1)
    twin = families.draw(kind, links, 4, {name: np.full(count, value) for name, value in TRUE.items()}, rng)
    stans = at(model, labels, 50)[1].draw(model._fitted[np.zeros(30, dtype=int)], rng).ravel()
    assert min(stats.ks_2samp(theirs, ours, method="asymp").pvalue for ours in (twin, stans)) > 1e-5


@pytest.mark.parametrize("power, tolerance", [(1.05, 1e-4), (1.3, 1e-4), (1.6, 1e-4), (1.95, 2e-3)])
@pytest.mark.parametrize("dispersion", [0.05, 1.0, 15.0])
def test_the_tweedie_series_holds_from_one_term_to_hundreds(power, tolerance, dispersion):
    y = np.geomspace(1e-3, 50, 40)
    given = {"phi": dispersion, "power": power}
    ours = stan_function("tweedie_series", "tweedie")(log_y=np.log(y), **given)
    ours += stan_function("tweedie_kernel", "tweedie")(y=y, log_mu=np.log(1.1 * y), **given)
    np.testing.assert_allclose(ours, tweedie_log_density(y, 1.1 * y, dispersion, power), atol=tolerance)


def test_the_finite_elements_are_those_of_the_stan_functions():
    mesh = default_mesh(trawls(rows=8)[["x", "y"]].to_numpy())
    given = {"nodes": mesh.nodes, "cells": mesh.cells + 1}
    corners, sizes = (stan_function(name, "fem")(**given) for name in ("cell_corners", "cell_sizes"))
    slopes = [stan_function("hat_slopes", "fem")(**given, axis=axis) for axis in (1, 2)]
    unit = {"corners": corners, "sizes": sizes, "beta": np.ones(len(mesh.nodes))}
    mass, diffusion = finite_elements(mesh)
    np.testing.assert_allclose(mass, stan_function("mass_matrix", "fem")(corners=corners, sizes=sizes).sum(axis=1))
    expected = sum(stan_function("diffusion_matrix", "fem")(slopes=each, **unit) for each in slopes)
    np.testing.assert_allclose(diffusion, expected, atol=1e-10)


def field_covariance(model, labels, rows, raw="field_raw"):
    """Exactly, from the field that each standard normal makes."""
    size = program.effect_shapes(model._survey)[raw][1]
    equations = at(model, labels, size, **{raw: np.eye(size)[:, None]})[1]
    ((_, block),) = equations.blocks(model._rows(rows), MEANS, ["row_field"])
    return block["row_field"][:, 0].T @ block["row_field"][:, 0]


def test_the_field_tends_to_the_matern_as_the_mesh_is_refined():
    errors = []
    for count in (10, 19, 28):
        mesh = pse.Mesh.rectangle(np.linspace(0, 9, count), np.linspace(0, 9, count))
        waves, inner = Waves.of_mesh(mesh), np.abs(mesh.nodes - 4.5).max(axis=1) < 1.6
        root = waves.vectors[inner] * stan_function("matern_spectrum", "spectral_fields")(
            eigenvalue=waves.values, range=3
        )
        errors.append(np.abs(root @ root.T - matern(mesh.nodes[inner], 3)).max())
    assert errors == sorted(errors, reverse=True) and errors[-1] < 0.1
    assert np.abs(finite_elements(mesh)[0] @ waves.vectors * waves.lasting).max() < 1e-9


@pytest.mark.parametrize("over_time", ["independent", "ar1", "random_walk"])
def test_the_periods_fields_have_the_spde_covariance_across_gaps(over_time):
    table = trawls(rows=9).assign(x=MESH.nodes[6:15, 0], y=MESH.nodes[6:15, 1])
    model = build(table, "catch ~ 1", spatial=False, time="year", over_time=over_time)
    ours = field_covariance(model, {"matern_range": 5, "time_sill": 2, "persistence": 0.7}, table, "period_raw")
    (mass, diffusion), kappa, year = finite_elements(MESH), np.sqrt(8) / 5, table["year"].to_numpy() - 2000
    operator = kappa**2 * np.diag(mass) + diffusion
    space = 2 * 4 * np.pi * kappa**2 * np.linalg.inv(operator / mass @ operator)[6:15, 6:15]
    lag = np.abs(year - year[:, None])
    time = {"independent": lag == 0, "ar1": 0.7**lag, "random_walk": np.minimum(year, year[:, None])}[over_time]
    np.testing.assert_allclose(ours, space * time, atol=1e-9)


@pytest.mark.slow
@pytest.mark.stochastic
def test_an_unsampled_year_is_drawn_given_the_others():
    table = trawls(rows=9)
    model = build(table, "catch ~ 1", spatial=False, time="year", over_time="ar1")
    z = np.random.default_rng(1).normal(size=(1500, 1, 75))
    equations = at(model, {"matern_range": 5, "time_sill": 1, "persistence": 0.7}, 1500, period_raw=z)[1]
    rows, fields = model._rows(table.iloc[[0] * 4].assign(year=[2002, 2004, 2003, 2006])), np.empty((1500, 4))
    for where, block in equations.blocks(rows, MEANS, ["row_field"]):
        fields[:, where] = block["row_field"][:, 0]
    np.testing.assert_allclose(np.corrcoef(fields.T)[2:, :2], 0.7 ** np.array([[1, 1], [4, 2]]), atol=0.1)
    assert np.ptp(np.log(fields.var(axis=0))) < 0.2


def test_bym2_scales_each_component_and_leaves_an_island_independent():
    table = trawls(rows=7)
    edges = pd.DataFrame([(0, 1), (1, 2), (2, 3), (0, 2), (4, 5)])
    ours = field_covariance(build(table, graph=edges), {"spatial_share": 0.7, "partial_sill": 2}, table)
    first = np.array([[2, -1, -1, 0], [-1, 2, -1, 0], [-1, -1, 3, -1], [0, 0, -1, 1]])
    blocks = [np.linalg.pinv(each) for each in (first, np.array([[1, -1], [-1, 1]]))]
    car = block_diag(*(each / stats.gmean(np.diag(each)) for each in blocks), 1)
    np.testing.assert_allclose(ours, 2 * (0.7 * car + 0.3 * np.eye(7)), atol=1e-10)


def test_correlation_goes_round_land():
    outline = [(0, 0), (10, 0), (10, 10), (5.3, 10), (5.3, 2), (4.7, 2), (4.7, 10), (0, 10)]
    table = trawls(rows=4).assign(x=[4.5, 5.5, 3.5, 1], y=[8, 8, 8, 1])
    model = build(table, "catch ~ 1", mesh=pse.Mesh.polygon(outline, 0.9))
    covariance = field_covariance(model, {"matern_range": 3, "partial_sill": 1}, table)
    assert covariance[0, 1] < 0.05 and covariance[0, 2] > 0.5


def test_the_sampling_scale_leaves_the_prior_as_it_is():
    """Each effect's prior, as a density of the effect itself, is the same with the guide and without."""
    model = build(trawls(), "catch ~ s(depth, knots=4) + (depth|boat)", time="year", over_time="ar1")
    values, _ = at(model, {})
    guided = Outputs(model._program, model.stan_data, {name: value[None] for name, value in values.items()}, 1)
    data, s = model.stan_data, np.sqrt(4 * np.pi * 8) / values["matern_range"]
    spectrum = s / (8 / values["matern_range"] ** 2 + data["eigenvalue"])
    sds = {
        "smooth": values["smooth_sd"] * data["smooth_spread"],
        "group": values["group_sd"][data["group_of"] - 1],
        "field": values["field_sd"] * spectrum * data["lasting"],
        "period": values["time_sd"] * spectrum,
    }
    scales = {kind: np.sqrt(1 + data[f"{kind}_information"] * sd**2) for kind, sd in sds.items()}
    scales["period"] = np.tile(scales["period"], 3)
    standard = values | {f"{kind}_raw": values[f"{kind}_raw"] / scale for kind, scale in scales.items()}
    jacobian = sum(np.log(scale).sum() for scale in scales.values())
    plain = log_density(model, standard, **program.unguided(data))
    assert log_density(model, values) + jacobian == pytest.approx(plain)
    normal = sum(stats.norm.logpdf(standard[f"{kind}_raw"]).sum() for kind in scales) + 75 * np.log(2 * np.pi) / 2
    assert guided(["log_effects_prior"])["log_effects_prior"][0] + jacobian == pytest.approx(normal)
