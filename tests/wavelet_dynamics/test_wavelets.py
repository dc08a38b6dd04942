import numpy as np
import pytest
import pywt

from pystaneco.geometry.wavelets import Wavelets, wavelet_filters


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ["haar", "db2", "sym4"])
def test_the_transform_equals_pywavelets(name):
    frame = np.random.default_rng(0).normal(size=(16, 8))
    wavelets = Wavelets(frame.shape, wavelet_filters(name), 3)
    expected = pywt.coeffs_to_array(pywt.wavedec2(frame, name, "periodization", 3))[0]
    np.testing.assert_allclose(wavelets.analyse(frame.ravel()), expected.ravel()[wavelets.order], atol=1e-10)
    assert np.diff(wavelets.starts).tolist() == [2, 6, 24, 96]


@pytest.mark.parametrize("shape", [(7, 10), (13,), (1, 9), (5, 5)])
def test_any_grid_has_an_orthonormal_basis(shape):
    wavelets = Wavelets(shape, wavelet_filters("db2"), 3)
    basis = wavelets.synthesise(np.eye(wavelets.size))
    np.testing.assert_allclose(basis @ basis.T, np.eye(wavelets.size), atol=1e-12)
    np.testing.assert_allclose(wavelets.analyse(basis), np.eye(wavelets.size), atol=1e-12)
    energy = [np.sum(basis[wavelets.rows(scale)] ** 2, axis=0) for scale in range(4)]
    np.testing.assert_allclose(wavelets.energy, energy, atol=1e-12)
