import numpy as np
import pytest
from scipy.interpolate import CubicSpline, RBFInterpolator

import pystaneco as pse
from pystaneco.geometry.splines import ThinPlate, cluster_knots, quantile_knots, radial_basis
from tests.support import stan_function

GRID = np.stack(np.meshgrid(np.arange(12.0), np.arange(9.0)), axis=-1).reshape(-1, 2)


@pytest.mark.parametrize(("axes", "radial"), [(1, [0, 8]), (2, [0, 8 * np.log(8) / 2])])
def test_the_basis_in_stan_and_python(axes, radial):
    points, knots = np.array([[1.0, 1], [3, 3]])[:, :axes], np.ones((1, axes))
    expected = np.column_stack([np.ones(2), points, radial])
    np.testing.assert_allclose(
        stan_function("thin_plate_basis", "thin_plate")(points=points, knots=knots), expected, atol=1e-200
    )
    np.testing.assert_allclose(radial_basis(points, knots)[:, 0], radial)


def test_a_curve_is_a_natural_spline_whose_prior_penalises_its_bending():
    values = np.random.default_rng(0).gamma(2, 30, 80)
    spline, knots = ThinPlate.curve(values, 6), quantile_knots(values, 6)
    np.testing.assert_allclose(knots, np.quantile(values, [0.025, 0.215, 0.405, 0.595, 0.785, 0.975]))
    basis = spline.basis(values[:, None])
    np.testing.assert_allclose(basis.T @ basis / 80, np.eye(4), atol=1e-8)
    np.testing.assert_allclose(basis.T @ np.column_stack([np.ones(80), values]), 0, atol=1e-7)
    natural = CubicSpline(knots, spline.basis(knots[:, None]) * spline.spread, bc_type="natural")
    inside = np.linspace(knots[0], knots[-1], 20001)
    np.testing.assert_allclose(spline.basis(inside[:, None]) * spline.spread, natural(inside), atol=1e-8)
    bending = natural(inside, 2).T @ natural(inside, 2)
    np.testing.assert_allclose(bending / bending[0, 0], np.eye(4), atol=1e-5)
    for beyond in (knots[0] - np.arange(3) * 100, knots[-1] + np.arange(3) * 100):
        np.testing.assert_allclose(np.diff(spline.basis(beyond[:, None]), 2, axis=0), 0, atol=1e-7)


def test_a_surface_spans_the_thin_plate_interpolants():
    knots = cluster_knots(GRID, 10)
    target = RBFInterpolator(knots, np.cos(np.arange(10)), kernel="thin_plate_spline")(GRID)
    basis = ThinPlate.surface(GRID, knots).basis(GRID)
    assert basis.shape == (len(GRID), 9)
    np.testing.assert_allclose(target.mean() + basis @ (basis.T @ target) / len(GRID), target, atol=1e-8)


def test_units_and_order_change_neither_knots_nor_prior():
    metres = (GRID * 5e4 + [3e5, 4e6])[::-1]
    np.testing.assert_allclose((cluster_knots(metres, 7) - [3e5, 4e6]) / 5e4, cluster_knots(GRID, 7), atol=1e-9)
    covariances = []
    for points in (GRID, metres[::-1]):
        spline = ThinPlate.surface(points, cluster_knots(points, 7))
        covariances.append(spline.basis(points) * spline.spread**2 @ spline.basis(points).T)
    np.testing.assert_allclose(*covariances, atol=1e-8)


def test_knots_go_to_clusters():
    centres = np.array([[0, 0], [0, 50], [70, 20]])
    knots = cluster_knots((centres[:, None] + GRID - GRID.mean(axis=0)).reshape(-1, 2), 3)
    np.testing.assert_allclose(sorted(knots.round(3).tolist()), centres, atol=1e-3)


def test_impossible_surfaces_are_refused():
    with pytest.raises(pse.InputError, match="too few for 9 knots"):
        cluster_knots(GRID[:8], 9)
    with pytest.raises(pse.InputError, match="places that are not on one line"):
        ThinPlate.surface(GRID[:12], GRID[[0, 5, 40]])
    with pytest.raises(pse.InputError, match="same place"):
        ThinPlate.surface(GRID, GRID[[0, 5, 40, 5]])
