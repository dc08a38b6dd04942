"""Both filters against one dense normal, also as each variance vanishes."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import block_diag

from pystaneco.families.fields.kalman import StateSpace
from pystaneco.families.fields.series import Rows
from pystaneco.families.fields.smoothed import Rotation, SmoothedField
from tests.fields.dense import condition, exact_log_density
from tests.support import check_download, stan_function

FILES = ("kalman", "kalman_filter")
BOTH = ("process", "noise")
VANISHING = [(), ("process",), ("noise",), ("initial",), ("process", "initial"), BOTH]
GLUE = """
real whole(array[] matrix Z, array[] int height, array[] int pattern, matrix y, real noise, matrix M, vector f,
           matrix Q, vector m, matrix P) {
  return kalman_log_likelihood(Z, height, pattern, y, noise, M, f, Q, kalman_moments(m, P));
}
real split(matrix Z, vector y, real noise, vector m, matrix P) {
  return kalman_total(kalman_observe_split(kalman_moments(m, P), Z[:, 1:2], crossprod(Z[:, 1:2]) / noise, Z[:, 3:3], y,
                                           rep_vector(noise, rows(y))));
}"""


class Chain:
    """Three states seen through `sizes` rows at each step, as a linear map of white noise. Data are simulated."""

    def __init__(self, sizes, vanishing=(), alike=False, selecting=False):
        rng, count = np.random.default_rng(len(sizes)), len(sizes)
        scale = {name: 1e-6 if name in vanishing else 1 for name in ("process", "noise", "initial")}
        propagator, (forcing, start) = 0.9 * np.linalg.qr(rng.normal(size=(3, 3)))[0], rng.normal(size=(2, 3))
        process, initial = (scale[name] * (np.eye(3) + np.tri(3) / 2) for name in ("process", "initial"))
        self.space = StateSpace(propagator, forcing, process @ process.T, start, initial @ initial.T)
        self.designs = [np.eye(size, 3) + 0.3 * rng.normal(size=(size, 3)) for size in sizes]
        self.designs = self.designs[:1] * count if alike else self.designs
        if selecting:
            self.orders = np.array([rng.permutation(3) for _ in sizes])
            self.designs = [np.eye(3)[order[:size]] for order, size in zip(self.orders, sizes, strict=True)]
        solve = np.linalg.inv(np.eye(3 * count) - np.kron(np.eye(count, k=-1), propagator))
        design, self.noise = block_diag(*self.designs) @ solve, scale["noise"] ** 2
        self.mean = design @ np.concatenate([start, *[forcing] * (count - 1)])
        self.root, self.steps = design @ block_diag(initial, *[process] * (count - 1)), np.repeat(range(count), sizes)
        self.y = rng.normal(self.mean + self.root @ rng.normal(size=3 * count), scale["noise"])

    def log_density(self, rows=slice(None)):
        return exact_log_density(self.root[rows], self.noise, (self.y - self.mean)[rows])

    def field(self, last_seen, as_matrix=np.asarray):
        bases = {t: (at, as_matrix(self.designs[t])) for t, at in Rows(self.steps, self.steps, None).by_step()}
        seen = {t: (at, Rotation(basis)) for t, (at, basis) in bases.items() if t <= last_seen}
        return SmoothedField(self.space, self.noise, 2.0, seen, self.y + 2, bases)


def tolerance(vanishing):
    """A variance vanishes to 1e-12. If both kinds of noise do, the first state's rounding is 1e-4 of either."""
    return 1e-3 if vanishing == BOTH else 1e-7


@pytest.mark.parametrize("vanishing", VANISHING, ids="+".join)
@pytest.mark.parametrize("sizes", [[3, 0, 1, 2, 3], [0, 2], [2] * 2, [3] * 4, [2] * 7, [1] * 12, [3] * 17], ids=str)
def test_stans_filter_equals_a_dense_normal(sizes, vanishing):
    chain = Chain(sizes, vanishing, alike := len(set(sizes)) == 1)
    space, used = chain.space, 1 if alike else len(sizes)
    total = stan_function("whole", *FILES, extra=GLUE)(
        Z=np.array([np.pad(design, ((0, max(sizes) - len(design)), (0, 0))) for design in chain.designs[:used]]),
        height=np.array(sizes[:used]),
        pattern=np.arange(len(sizes)) % used + 1,
        y=np.column_stack([np.pad(chain.y[chain.steps == t], (0, max(sizes) - n)) for t, n in enumerate(sizes)]),
        noise=float(chain.noise),
        M=space.propagator,
        f=space.forcing,
        Q=space.process_covariance,
        m=space.initial_mean,
        P=space.initial_covariance,
    )
    assert total == pytest.approx(chain.log_density(), abs=tolerance(vanishing))


@pytest.mark.parametrize("vanishing", VANISHING, ids="+".join)
def test_the_filters_of_selected_states_equal_a_dense_normal(vanishing):
    sizes = [1, 3, 0, 2, 2, 1, 3, 3, 0]
    chain = Chain(sizes, vanishing, selecting=True)
    space = chain.space
    total = stan_function("kalman_by_selection", *FILES)(
        order=chain.orders + 1,
        height=np.array(sizes),
        pattern=np.arange(len(sizes)) + 1,
        y=np.column_stack([np.pad(chain.y[chain.steps == t], (0, 3 - n)) for t, n in enumerate(sizes)]),
        noise_variance=float(chain.noise),
        M=space.propagator,
        forcing=space.forcing,
        Q=space.process_covariance,
        first_mean=space.initial_mean,
        first_covariance=space.initial_covariance,
    )
    found = [total, chain.field(len(sizes), sparse.csr_array).log_likelihood()]
    np.testing.assert_allclose(found, chain.log_density(), rtol=0, atol=tolerance(vanishing))


@pytest.mark.parametrize("vanishing", VANISHING, ids="+".join)
@pytest.mark.parametrize("times", [2, 3, 6, 17])
def test_stans_filter_of_a_whole_field_equals_a_dense_normal(times, vanishing):
    chain = Chain([3] * times, vanishing, alike=True)
    space, design = chain.space, chain.designs[0]
    total = stan_function("kalman_by_differences", *FILES)(
        Z=design,
        unmix=np.linalg.inv(design),
        y=chain.y.reshape(times, 3).T,
        M=space.propagator,
        forcing=space.forcing,
        Q=space.process_covariance,
        noise_variance=float(chain.noise),
        m=space.initial_mean,
        P=space.initial_covariance,
    )
    assert total == pytest.approx(chain.log_density(), abs=tolerance(vanishing))


@pytest.mark.parametrize("vanishing", VANISHING, ids="+".join)
@pytest.mark.parametrize("size, times, joins", [(1, 2, 1), (1, 13, 1), (2, 5, 0), (1, 8, 2), (2, 11, 3)])
def test_stans_filter_by_blocks_equals_a_dense_normal(size, times, joins, vanishing):
    chain = Chain([size] * times, vanishing, alike=True)
    total = stan_function("kalman_by_blocks", *FILES)(
        Z=chain.designs[0],
        y=chain.y.reshape(times, size).T,
        count=size * times,
        own=chain.noise * np.eye(size),
        cross=np.zeros((size, 3)),
        M=chain.space.propagator,
        forcing=chain.space.forcings(times).T,
        Q=chain.space.process_covariance,
        first_mean=chain.space.initial_mean,
        first_covariance=chain.space.initial_covariance,
        joins=joins,
    )
    assert total == pytest.approx(chain.log_density(), abs=tolerance(vanishing))


def test_a_wildly_explosive_propagator_never_looks_like_a_good_fit():
    rng = np.random.default_rng(0)
    arguments = {"Z": np.eye(2)[None], "height": np.array([2]), "pattern": np.ones(12, int), "noise": 1.0}
    arguments |= {"y": rng.normal(size=(2, 12)), "f": np.zeros(2), "m": np.zeros(2), "P": np.eye(2)}
    for propagator in rng.normal(0, 20, (50, 2, 2)):
        assert not stan_function("whole", *FILES, extra=GLUE)(M=propagator, Q=1e-60 * np.eye(2), **arguments) > 0


@pytest.mark.parametrize("vanishing", VANISHING[:4], ids="+".join)
@pytest.mark.parametrize("size", [2, 9])
def test_stan_observes_any_number_of_rows(size, vanishing):
    chain = Chain([size], vanishing)
    moments = {"m": chain.space.initial_mean, "P": chain.space.initial_covariance}
    total = stan_function("split", *FILES, extra=GLUE)(
        Z=chain.designs[0], y=chain.y, noise=float(chain.noise), **moments
    )
    assert total == pytest.approx(chain.log_density(), abs=1e-7)


@pytest.mark.parametrize("vanishing", VANISHING, ids="+".join)
@pytest.mark.parametrize("as_matrix", [np.asarray, sparse.csr_array])
def test_the_smoother_equals_a_dense_normal(as_matrix, vanishing):
    chain = Chain([2, 8, 0, 4, 1, 0, 2], vanishing)
    field, seen, close = chain.field(4, as_matrix), np.flatnonzero(chain.steps <= 4), tolerance(vanishing)
    whole = chain.log_density(seen)
    assert field.log_likelihood() == pytest.approx(whole, abs=close)
    left_out = [whole - chain.log_density(np.delete(seen, row)) for row in seen]
    np.testing.assert_allclose(field.leave_one_out(), left_out, atol=close)
    stacked = np.vstack([chain.root[seen] / np.sqrt(chain.noise), np.eye(chain.root.shape[1])])
    rotation, root = np.linalg.qr(stacked)
    spread = np.linalg.solve(root.T, chain.root.T).T
    mean = 2 + chain.mean + spread @ rotation[seen].T @ (chain.y - chain.mean)[seen] / np.sqrt(chain.noise)
    np.testing.assert_allclose(field.moments()[0], mean, atol=1e-8)
    np.testing.assert_allclose(field.moments()[1], np.sum(spread**2, axis=1), rtol=close, atol=1e-14)


@pytest.mark.stochastic
def test_draws_have_the_joint_distribution():
    chain, rng = Chain([2, 4, 0, 3, 0, 2]), np.random.default_rng(1)
    field, seen = chain.field(3), np.arange(9)
    mean, covariance = condition(2 + chain.mean, chain.root @ chain.root.T, seen, 2 + chain.y[seen], chain.noise)
    sd = np.sqrt(np.diag(covariance))
    draws = (np.array([field.sample(rng) for _ in range(1500)]) - mean) / sd
    np.testing.assert_allclose(draws.mean(axis=0), 0, atol=0.15)
    np.testing.assert_allclose(np.cov(draws.T), covariance / np.outer(sd, sd), atol=0.2)


def test_the_radar_download(mirror, monkeypatch, tmp_path):
    check_download("radar", mirror, monkeypatch, tmp_path)
