"""The finite elements, in Stan and in Python, against scikit-fem and exact solutions."""

import numpy as np
import pytest

import pystaneco as pse
from pystaneco.models.advection_diffusion.dynamics import SCHEMES, Dynamics
from pystaneco.models.advection_diffusion.elements import mass_matrix, transport_matrix
from tests.advection_diffusion.plumes import reference_matrices, uneven_line, uneven_triangles
from tests.support import stan_function

BAY = pse.Mesh.polygon([(0, 0), (3, 0), (3, 1), (1.2, 0.9), (1, 3), (0, 3)], 0.7)
MESHES = pytest.mark.parametrize("mesh", [uneven_line(), uneven_triangles(), BAY], ids=repr)
NOISE = {"process_variance": 0, "process_range": 1, "initial_range": 1}


def fem(name, **arguments):
    return np.asarray(stan_function(name, "fem")(**arguments))


def dynamics(mesh, scheme="crank-nicolson", substeps=1, dt=1.0):
    axes = "xy"[: mesh.nodes.shape[1]]
    labels = [[f"{name}({axis})" for axis in axes] for name in ("advection", "diffusion")]
    return Dynamics(mesh, *labels, False, False, SCHEMES[scheme], dt, substeps)


@MESHES
def test_the_matrices_equal_scikit_fem(mesh):
    alpha, beta = np.random.default_rng(0).uniform(0.1, 1, (2, *mesh.nodes.shape))
    geometry = {"nodes": mesh.nodes, "cells": mesh.cells + 1}
    tables = {"corners": fem("cell_corners", **geometry), "sizes": fem("cell_sizes", **geometry)}
    advective = divergence = 0
    for axis in range(mesh.nodes.shape[1]):
        expected = reference_matrices(mesh, alpha[:, axis], beta[:, axis], axis)
        along = tables | {"slopes": fem("hat_slopes", **geometry, axis=axis + 1)}
        stan = {
            "mass": fem("mass_matrix", **tables),
            "advection": fem("advection_matrix", **along, alpha=alpha[:, axis]),
            "divergence": fem("divergence_matrix", **along, alpha=alpha[:, axis]),
            "diffusion": fem("diffusion_matrix", **along, beta=beta[:, axis]),
        }
        for name, matrix in expected.items():
            np.testing.assert_allclose(stan[name], matrix, atol=1e-12, err_msg=name)
        advective += expected["advection"] + expected["diffusion"]
        divergence += expected["divergence"]
    np.testing.assert_allclose(mass_matrix(mesh), expected["mass"], atol=1e-12)
    np.testing.assert_allclose(transport_matrix(mesh, alpha, beta, False), advective, atol=1e-12)
    np.testing.assert_allclose(transport_matrix(mesh, alpha, beta, True), advective + divergence, atol=1e-12)


def puff_error(axes, cells):
    """The L2 error after carrying a Gaussian puff for one unit of time, with steps as fine as the cells."""
    drift, spread, grid = np.array([0.8, -0.4])[:axes], np.array([0.3, 0.15])[:axes], np.linspace(-6, 6, cells + 1)
    mesh = pse.Mesh.line(grid + 0.5 * np.sin(grid)) if axes == 1 else pse.Mesh.rectangle(grid, grid)

    def puff(time):
        variance = 1 + 2 * spread * time
        return np.prod(np.exp(-((mesh.nodes - drift * time) ** 2) / (2 * variance)) / np.sqrt(variance), axis=1)

    model = dynamics(mesh, dt=6 / cells)
    values = dict(zip(model.advection_labels + model.diffusion_labels, [*drift, *spread], strict=True))
    step, field = model.state_space(values | NOISE, 0, 1).propagator, puff(0)
    for _ in range(cells // 6):
        field = step @ field
    return np.sqrt((field - puff(1)) @ model.mass @ (field - puff(1)))


@pytest.mark.parametrize("axes, cells", [(1, [24, 48, 96]), (2, [30, 36])])
def test_a_puff_converges_at_second_order(axes, cells):
    errors = [puff_error(axes, count) for count in cells]
    np.testing.assert_allclose(-np.diff(np.log(errors)) / np.diff(np.log(cells)), 2, atol=0.15)
    assert errors[-1] < 0.02


@MESHES
@pytest.mark.parametrize("scheme", SCHEMES)
def test_pure_diffusion_conserves_mass(mesh, scheme):
    rng = np.random.default_rng(0)
    model = Dynamics(mesh, [], ["diffusion"], False, False, SCHEMES[scheme], 1.0, 20)
    values = {"diffusion": 0.05, "diffusion_variation": rng.normal(0, 0.5, len(mesh.nodes))}
    before = rng.random(len(mesh.nodes))
    after = model.state_space(values | NOISE, 0, 1).propagator @ before
    assert (model.mass @ after).sum() == pytest.approx((model.mass @ before).sum(), rel=1e-12)
    assert after @ model.mass @ after < before @ model.mass @ before


@pytest.mark.parametrize("alpha, beta, needed", [(0, 1 / 6, 1), (0, 0.5, 3), (0.4, 0.08, 1), (0.4, 0.02, 4)])
def test_stability_on_an_even_line_is_the_textbook_rule(alpha, beta, needed):
    model = dynamics(pse.Mesh.line(range(12)), "explicit")
    assert model.substeps_for_stability({"advection(x)": alpha, "diffusion(x)": beta}) == pytest.approx(needed)


@MESHES
def test_the_stability_limit_is_where_diffusion_starts_to_grow(mesh):
    model = dynamics(mesh, "explicit")
    values = dict.fromkeys(model.advection_labels, 0) | dict.fromkeys(model.diffusion_labels, 0.2)
    for share in (0.98, 1.02):
        step = dynamics(mesh, "explicit", dt=share / model.substeps_for_stability(values))
        radius = np.abs(np.linalg.eigvals(step.state_space(values | NOISE, 0, 1).propagator)).max()
        assert (radius > 1 + 1e-9) == (share > 1)
