"""Stan's density and the Python smoother, against one dense normal over all pixels and times."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov, toeplitz
from scipy.stats import invwishart, ks_2samp, multivariate_normal, norm

import pystaneco as pse
from tests.fields.dense import assert_distributed, condition, joint_states
from tests.fields.scenes import at_a_point, drifting_waves, values_of, wishart_noise
from tests.support import quiet, stan_function

CASES = [
    {"coarse": 1},
    {"coarse": 2, "joint": False, "order": 1, "priors": {"initial_state": (0.5, 2)}},
    {"mapping": "group", "coarse": 3, "propagator": "diagonal"},
    {"mapping": "eof", "components": 2, "propagator": "free", "order": 0},
    {"mapping": [0, 0, -1, 1, 1], "order": 1},
    {"coarse": 0},
    {"coarse": 1, "finest": "noise"},
    {"wishart": 20},
]


def example(options, missing=0.0):
    """A model with a missing frame, and one arbitrary value of Stan's variables as a fit."""
    table = drifting_waves((6, 5, 4), missing=missing).query("t != 3")
    model = pse.WaveletDynamics("z", table, ("x", "y"), "t", levels=2, **{"even": False} | options)
    fit, likelihood = at_a_point(model)
    stand_in = norm.logpdf(fit._run.draws.get("missing_pixel", []), model._series.centre, model._series.spread).sum()
    return fit, likelihood + stand_in


def autoregression(first, second, count):
    """The correlation matrix, by way of the stationary covariance of the companion form."""
    companion = np.array([[first * (1 - second), second], [1, 0]])
    stationary = solve_discrete_lyapunov(companion, np.diag([1.0, 0]))
    covariances = [(np.linalg.matrix_power(companion, lag) @ stationary)[0, 0] for lag in range(count)]
    return toeplitz(covariances) / covariances[0]


def dense_field(fit, count, propagator=None):
    """The prior mean and covariance of the field, time by time."""
    model, value = fit.model, fit.summary()["estimate"]
    wavelets, size = model._images.wavelets, len(model._element_names)
    basis = wavelets.synthesise(np.eye(wavelets.size)).T
    mean, covariance = np.full(count * wavelets.size, value["mean"]), 0
    for scale, name in enumerate(wavelets.names):
        own = basis[:, wavelets.scale == scale]
        partials = (value.get(f"{kind}autocorrelation({name})", 0) for kind in ("", "partial_"))
        covariance += value.get(f"variance({name})", 0) * np.kron(autoregression(*partials, count), own @ own.T)
    if size:
        if propagator is None:
            propagator = fit.propagator()["estimate"].to_numpy().reshape(size, size)
        noise = np.diag([value[f"process_variance({group})"] for group in model._images.mapping.groups])
        if freedom := model._arguments["wishart"]:
            noise = wishart_noise(fit, noise, freedom)
        start, sd = model.priors["initial_state"].arguments
        states = joint_states(propagator, noise, np.full(size, start), sd**2 * np.eye(size), count)
        design = np.kron(np.eye(count), basis[:, : len(model._images.mapping.loading)] @ model._images.mapping.loading)
        mean, covariance = mean + design @ states[0], covariance + design @ states[1] @ design.T
    return mean, covariance, value["observation_variance"]


def completed(fit):
    """The positions of the data among all times and pixels, and their values with the missing ones filled."""
    data = fit.model.data
    values = data["z"].to_numpy().copy()
    values[np.isnan(values)] = np.ravel(fit._run.draws.get("missing_pixel", []))
    return data.index.to_numpy(), values


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("options", CASES)
def test_likelihood_field_and_forecast_equal_a_dense_normal(options, missing):
    fit, likelihood = example(options, missing)
    mean, covariance, noise = dense_field(fit, 8)
    seen, values = completed(fit)
    joint = multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)] + noise * np.eye(len(seen)))
    assert likelihood == pytest.approx(joint.logpdf(values), rel=1e-9)
    mean, covariance = condition(mean, covariance, seen, values, noise)
    field, forecast = fit.field(), fit.forecast(2)
    np.testing.assert_allclose([*field["estimate"], *forecast["estimate"]], mean, rtol=1e-8)
    np.testing.assert_allclose([*field["sd"] ** 2, *forecast["sd"] ** 2 - noise], np.diag(covariance), rtol=1e-7)


@pytest.mark.stochastic
def test_the_published_noise_is_inverse_wishart_within_each_scale():
    options = {"levels": 2, "coarse": 2, "joint": False, "wishart": 8, "propagator": "diagonal", "priors": "published"}
    model, rng = pse.WaveletDynamics("z", drifting_waves((4, 12)), "x", "t", **options), np.random.default_rng(0)
    with quiet():
        fit = model.fit(seed=1, prior_only=True, draws=1500, chains=2, cores=1, progress=False, engine="embedded")
    sampled = fit._outputs(fit._thinned(500))(["innovation_covariance"])["innovation_covariance"]
    assert not sampled[:, :3, 3:].any()
    expected = invwishart(8, 8 * 5 * np.eye(3)).rvs(5000, rng)
    for row, column in [(0, 0), (2, 2), (1, 2), (3, 3), (5, 5), (3, 5)]:
        assert ks_2samp(sampled[:, row, column], expected[:, row % 3, column % 3]).pvalue > 1e-4
    with pytest.raises(pse.InputError, match="wishart=2 is improper for 3 coefficients"):
        model._rebuild(wishart=2)
    with pytest.raises(pse.InputError, match="needs a hidden process"):
        model._rebuild(coarse=0)


def test_pointwise_likelihoods_leave_one_row_out():
    fit = example({"coarse": 1})[0]
    mean, covariance, noise = dense_field(fit, 6)
    seen, values = completed(fit)
    for row in (0, 47, 99):
        centre, spread = condition(mean, covariance, np.delete(seen, row), np.delete(values, row), noise)
        expected = norm.logpdf(values[row], centre[seen[row]], np.sqrt(spread[seen[row], seen[row]] + noise))
        assert fit._log_likelihood(np.array([0]))[0, row] == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
@pytest.mark.stochastic
def test_simulations_replicates_and_imputations_follow_the_dense_normal():
    fit = example({"coarse": 1, "priors": {"initial_state": (0.5, 2)}}, missing=0.3)[0]
    model, rng = fit.model, np.random.default_rng(0)
    mean, covariance, noise = dense_field(fit, 6)
    (seen, values), absent = completed(fit), model.data["z"].isna().to_numpy()

    def noisy(rows, centre, spread):
        return centre[rows], spread[np.ix_(rows, rows)] + noise * np.eye(len(rows))

    given = values_of(fit) | {"deviation": fit._draws("deviation")[0]}
    assert_distributed([model.simulate(given, seed)["z"] for seed in range(20)], *noisy(seen, mean, covariance))
    assert_distributed(fit.replicate(40)[..., 0], *noisy(seen, *condition(mean, covariance, seen, values, noise)))
    smoother = next(fit._fields(np.arange(1), model._series.rows))
    posterior = condition(mean, covariance, seen[~absent], values[~absent], noise)
    assert_distributed([smoother.impute(rng) for _ in range(40)], *noisy(seen[absent], *posterior))


def test_the_spectral_radius_covers_every_scale():
    for options in ({"coarse": 1}, {"coarse": 0}, {"coarse": 0, "order": 1}):
        fit = example(options)[0]
        values, hidden = values_of(fit), fit.model._element_names
        matrices = [fit.propagator()["estimate"].to_numpy().reshape(len(hidden), -1)] if hidden else []
        for label in (label for label in values if label.startswith("autocorrelation")):
            second = values.get(f"partial_{label}", 0)
            matrices.append([[values[label] * (1 - second), second], [1, 0]])
        assert values["spectral_radius"] == pytest.approx(max(np.abs(np.linalg.eigvals(m)).max() for m in matrices))


def test_a_given_spectral_radius_is_never_ignored_in_silence():
    model = example({"coarse": 0, "order": 1})[0].model
    memory = {label: -0.6 for label in model.priors if label.startswith("autocorrelation")}
    assert model.simulate(memory | {"spectral_radius": 0.6}).attrs["parameters"]["spectral_radius"] == pytest.approx(
        0.6
    )
    with pytest.warns(pse.InputWarning, match="spectral_radius is not used.*give 0.6 and not 0.9"):
        model.simulate(memory | {"spectral_radius": 0.9})


@pytest.mark.parametrize("name", ["process_raw", "observation_raw", "scale_raw"])
def test_a_vanishing_variance_keeps_the_likelihood(name):
    model = pse.WaveletDynamics(
        "z", drifting_waves((6, 5, 4)), ("x", "y"), "t", levels=2, coarse=1, order=1, finest="separate"
    )
    start = model._initial_values()[0][name]
    fit, likelihood = at_a_point(
        model, **{name: np.where(np.arange(np.size(start)), start, -28).reshape(np.shape(start))}
    )
    mean, covariance, noise = dense_field(fit, 6)
    joint = multivariate_normal(mean, covariance + noise * np.eye(len(mean)))
    assert likelihood == pytest.approx(joint.logpdf(model.data["z"]), rel=1e-9)
    assert model._implied_log_likelihood(fit._outputs(np.arange(1))) == pytest.approx([likelihood], rel=1e-9)


def test_separate_scales_do_not_affect_each_other():
    entries = example({"coarse": 2, "joint": False})[0].propagator()["estimate"]
    assert entries["smooth [1]", "detail 2 [1]"] == 0 != entries["smooth [1]", "smooth [2]"]


def test_stan_autocorrelations():
    rho = stan_function("autocorrelations", "priors", "low_order", "wavelets")(first=0.7, second=-0.5, T=6)
    np.testing.assert_allclose(rho, autoregression(0.7, -0.5, 6)[0])
