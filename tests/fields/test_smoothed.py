import numpy as np
import pytest
from scipy import sparse

from pystaneco.families.fields.kalman import StateSpace
from pystaneco.families.fields.smoothed import Observations, SmoothedField
from tests.fields.dense import condition, joint_states
from tests.support import check_download

STEPS = np.array([3, 0, 0, 1, 3, 3, 1, 2, 5, 5])  # the first seven are observed: 2 is a gap and 5 a forecast


def example(as_matrix):
    rng = np.random.default_rng(0)
    first, second = rng.normal(size=(2, 3, 3))
    parts = 0.5 * rng.normal(size=(3, 3)), first @ first.T, rng.normal(size=3), second @ second.T
    basis, values = rng.normal(size=(10, 3)), rng.normal(size=7)
    field = SmoothedField(StateSpace(*parts), Observations(STEPS[:7], as_matrix(basis[:7]), values), 0.3, mean=2.0)
    design = np.array([np.kron(np.eye(6)[step], row) for step, row in zip(STEPS, basis, strict=True)])
    mean, covariance = joint_states(*parts, 6)
    expected = condition(2 + design @ mean, design @ covariance @ design.T, np.arange(7), values, 0.3)
    return field, as_matrix(basis), *expected


@pytest.mark.parametrize("as_matrix", [np.asarray, sparse.csr_array, sparse.csr_matrix])
def test_the_smoother_equals_a_dense_normal(as_matrix):
    field, basis, mean, covariance = example(as_matrix)
    np.testing.assert_allclose(field.moments(STEPS, basis), [mean, np.diag(covariance)], rtol=1e-9)


def test_draws_have_the_joint_distribution():
    field, basis, mean, covariance = example(np.asarray)
    rng = np.random.default_rng(1)
    sd = np.sqrt(np.diag(covariance))
    draws = (np.array([field.sample(STEPS, basis, rng) for _ in range(800)]) - mean) / sd
    np.testing.assert_allclose(draws.mean(axis=0), 0, atol=0.15)
    np.testing.assert_allclose(np.cov(draws.T), covariance / np.outer(sd, sd), atol=0.2)


def test_the_radar_download(mirror, monkeypatch, tmp_path):
    check_download("radar", mirror, monkeypatch, tmp_path)
