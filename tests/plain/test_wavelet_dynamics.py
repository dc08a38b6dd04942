"""The plain wavelet program, against one dense normal in PyWavelets' basis, and against WaveletDynamics."""

import warnings

import numpy as np
import pandas as pd
import pytest
import pywt
from scipy import stats

import pystaneco as pse
from pystaneco.geometry.wavelets import Wavelets, wavelet_filters
from pystaneco.models.wavelet_dynamics.program import stan_values
from tests.plain import frames
from tests.plain.contract import PlainContract, program
from tests.support import quiet, stan_function

H = np.array([[0.7, 0.3, 0, 0], [-0.3, 0.7, 0, 0], [0, 0.2, 0.5, 0], [0, 0, -0.2, 0.6]])
SIGMA = 4 * np.eye(4) + 1


def basis(shape, levels):
    """PyWavelets' basis, with a row for each pixel, and each column's scale from coarse to fine."""
    with warnings.catch_warnings(action="ignore"):  # that the wavelets reach round the edges
        parts = pywt.wavedec2(np.eye(np.prod(shape)).reshape(-1, *shape), "db2", "periodization", levels)
    blocks = [parts[0], *(np.stack(details, axis=1) for details in parts[1:])]
    blocks = [block.reshape(len(block), -1) for block in blocks]
    return np.hstack(blocks), np.repeat(np.arange(levels + 1), [block.shape[1] for block in blocks])


def simulate(side, count, gamma, noise, missing, seed=1):
    """Square images with four smooth coefficients, on pixels of 2 by 0.5, in a shuffled table."""
    rng = np.random.default_rng(seed)
    w, scale = basis((side, side), len(gamma))
    alpha = rng.normal(0, np.sqrt([*gamma, 0])[scale], (count, side**2))
    alpha[:, :4] += frames.simulate_states(H, SIGMA, 100, count, rng)
    t, i, j = np.indices((count, side, side)).reshape(3, -1)
    z = np.where(rng.random(len(t)) < missing, np.nan, rng.normal((alpha @ w.T).ravel(), np.sqrt(noise)))
    table = pd.DataFrame({"t": t + 1, "x": 300 + 2.0 * i, "y": 0.5 * j - 7, "pixel": side * i + j, "z": z})
    return table.assign(height=rng.uniform(40, 60, len(t))).sample(frac=1, random_state=rng)


def build(table, formula="z ~ 0"):
    return pse.StanModel(formula, table, program("wavelet_dynamics"), coords=("x", "y"), time="t")


def with_gaps():
    """Frame 2 is whole, frame 3 has no rows, and the others lack some pixels."""
    table = simulate(8, 5, [1, 0.5], 0.1, 0).query("t != 3")
    return table.assign(z=table["z"].mask((table["t"] != 2) & (table["height"] > 56)))


def some_values(seed, terms=2):
    rng = np.random.default_rng(seed)
    return {
        "beta": rng.normal(0, 0.02, terms),
        "sigma2_epsilon": rng.uniform(0.1, 0.5),
        "sigma2_gamma": rng.uniform(0.1, 2, 2),
        "H": rng.normal(H, 0.2),
        "Sigma_eta": frames.some_covariance(4, rng),
    }


def dense_field(rows, values, finest=0):
    """The mean and covariance of the rows, without their noise."""
    w, scale = basis((8, 8), 2)
    w, time = w[rows["pixel"]], rows["t"].to_numpy()
    white = (w * np.append(values["sigma2_gamma"], finest)[scale]) @ w.T * (time[:, None] == time)
    mean = values["beta"][0] + values["beta"][1] * rows["height"].to_numpy()
    return mean, white + frames.state_part(w[:, :4], time, values["H"], values["Sigma_eta"], 100)


def log_prior(values):
    normals = stats.norm(0, 100).logpdf(values["beta"]).sum() + stats.norm(0, np.sqrt(10)).logpdf(values["H"]).sum()
    variances = frames.variances_prior(values["sigma2_epsilon"], values["sigma2_gamma"])
    return normals + variances + frames.covariance_prior(values["Sigma_eta"])


class TestWaveletDynamics(PlainContract):
    name = "wavelet_dynamics"

    def tiny(self):
        return build(simulate(4, 8, [1], 0.1, 0.1))

    def example(self):
        truth = {"sigma2_epsilon": 0.1, "sigma2_gamma[1]": 0.2, "sigma2_gamma[2]": 0.5}
        truth |= frames.matrix_labels("H", H) | frames.matrix_labels("Sigma_eta", SIGMA)
        return build(simulate(8, 30, [0.2, 0.5], 0.1, 0.05)), truth


def test_the_log_density_is_that_of_one_dense_normal():
    table, points = with_gaps(), [some_values(seed) for seed in range(3)]
    rows = table.dropna()

    def expected(values):
        mean, covariance = dense_field(rows, values)
        covariance += values["sigma2_epsilon"] * np.eye(len(rows))
        return log_prior(values) + stats.multivariate_normal.logpdf(rows["z"], mean, covariance)

    found = frames.densities(build(table, "z ~ height"), points)
    assert np.ptp(found - [expected(values) for values in points]) < 1e-7
    assert np.ptp(found - [expected(values | {"H": -values["H"]}) for values in points]) > 0.1


def test_a_gamma_on_the_finest_scale_could_not_be_told_from_noise():
    rows, values = with_gaps().dropna(), some_values(1)
    printed = dense_field(rows, values | {"sigma2_gamma": values["sigma2_gamma"] + 0.3}, finest=0.3)[1]
    np.testing.assert_allclose(printed, dense_field(rows, values)[1] + 0.3 * np.eye(len(rows)), atol=1e-10)


@pytest.mark.stochastic
def test_gaps_and_forecasts_are_those_of_one_dense_normal():
    table, values = with_gaps(), some_values(1)
    rows = table.dropna()
    later = rows.iloc[:6].assign(t=[3, 3, 6, 6, 9, 9])
    new = pd.concat([table[table["z"].isna()].iloc[:5].assign(z=0.3), rows.iloc[:5], later])
    both, noise = pd.concat([rows, new]), values["sigma2_epsilon"]
    mean, covariance = dense_field(both, values)
    log_lik, centre, variance = frames.dense_outputs(both["z"].to_numpy(), mean, covariance, noise, len(rows))

    names = ["log_lik", "log_lik_new", "y_mean_new", "y_rep_new", "y_rep"]
    found = frames.outputs_at(build(table, "z ~ height"), values, names, new, draws=400)
    np.testing.assert_allclose(found["log_lik"][0], log_lik, rtol=1e-7)
    np.testing.assert_allclose(found["log_lik_new"][0], stats.norm.logpdf(new["z"], centre, np.sqrt(variance + noise)))
    frames.assert_standard(found["y_mean_new"], centre, variance)
    frames.assert_standard(found["y_rep_new"], centre, variance + noise)
    root = np.linalg.cholesky(covariance[: len(rows), : len(rows)] + noise * np.eye(len(rows)))
    frames.assert_standard(np.linalg.solve(root, (found["y_rep"] - mean[: len(rows)]).T).T, 0, 1)


@pytest.mark.parametrize(("shape", "levels"), [((7, 5), 2), ((12,), 1), ((2, 9), 3)])
def test_any_grid_has_the_basis_of_the_tuned_model(shape, levels):
    both_axes = [*shape, 1][:2]
    w = stan_function("daubechies_basis", "wavelet_basis")(shape=both_axes, levels=levels)
    scale = stan_function("wavelet_scales", "wavelet_basis")(shape=both_axes, levels=levels)
    wavelets = Wavelets(shape, wavelet_filters("db2"), levels)
    np.testing.assert_allclose(w, wavelets.analyse(np.eye(wavelets.size)), atol=1e-12)
    np.testing.assert_array_equal(scale, wavelets.scale + 1)


def test_a_line_with_a_hole_forecasts_at_any_point_in_a_pixel():
    """The program's own grid has the pixel that no row has."""
    table = simulate(4, 3, [1], 0.1, 0).query("pixel < 8 and pixel != 5").assign(x=lambda rows: rows["pixel"] / 10)
    model = pse.StanModel("z ~ 0", table, program("wavelet_dynamics"), coords="x", time="t")
    values = some_values(1, 0) | {"sigma2_gamma": [0.5]}
    new = pd.DataFrame({"x": [0.5, 0.54, 0.56, 0.6], "t": 4, "z": 1.0})
    found = frames.outputs_at(model, values, ["log_lik_new"], new)["log_lik_new"][0]
    assert found[0] == found[1] != found[2] == found[3]
    with pytest.raises((pse.InputError, pse.EngineError), match="outside the grid"):
        frames.outputs_at(model, values, ["log_lik_new"], new.assign(x=0.8))


def test_the_likelihood_is_that_of_the_tuned_model():
    """Its first state is b[0] if it is given an empty frame before."""
    table, points = simulate(8, 6, [1, 0.5], 0.1, 0), [some_values(seed, 1) for seed in range(3)]
    earlier = pd.concat([table, table.query("t == 1").assign(t=0, z=np.nan)], ignore_index=True)
    options = {"coarse": 1, "order": 0, "drift": None, "propagator": "free", "wishart": 20, "priors": "published"}
    with quiet():
        tuned = pse.WaveletDynamics("z", earlier, ("x", "y"), "t", levels=2, **options)

    def as_tuned(values):
        gamma, labels = values["sigma2_gamma"], tuned._images.labels
        factor = np.linalg.cholesky(100 * np.linalg.inv(values["Sigma_eta"]))
        given = {"mean": values["beta"][0], "observation_variance": values["sigma2_epsilon"]}
        given |= dict(zip(labels["scale_variance"], gamma, strict=True))
        given |= dict.fromkeys(labels["process_variance"], 5.0) | {"deviation": values["H"].ravel()}
        given |= {"bartlett_diagonal": np.diag(factor), "bartlett_lower": factor[np.tril_indices(4, -1)]}
        return stan_values(tuned._images, given)

    twins = [as_tuned(values) for values in points]
    likelihood = frames.densities(tuned, twins) - frames.densities(tuned, twins, prior_only=1)
    plain = frames.densities(build(table, "z ~ 1"), points) - [log_prior(values) for values in points]
    assert np.ptp(plain - likelihood) < 1e-7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: pd.concat([table, table.iloc[:1]], ignore_index=True), "same pixel and time"),
        (lambda table: table.assign(x=table["x"].replace(302, 301.3)), "not evenly spaced"),
    ],
)
def test_rows_that_are_not_pixels_are_refused(change, message):
    with pytest.raises((pse.InputError, pse.EngineError), match=message):
        frames.densities(build(change(simulate(4, 3, [1], 0.1, 0))), [{}])
