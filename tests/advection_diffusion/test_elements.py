"""The finite elements, against scikit-fem and exact solutions."""

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from pystaneco.models.advection_diffusion.data import SCHEMES
from pystaneco.models.advection_diffusion.results import substeps_for_stability
from tests.advection_diffusion.plumes import reference_matrices, uneven_line, uneven_triangles
from tests.support import stan_function

BAY = pse.Mesh.polygon([(0, 0), (3, 0), (3, 1), (1.2, 0.9), (1, 3), (0, 3)], 0.7)
MESHES = pytest.mark.parametrize("mesh", [uneven_line(), uneven_triangles(), BAY], ids=repr)


def fem(name, **arguments):
    return np.asarray(stan_function(name, "fem")(**arguments))


def stepped(mesh, values, dt=1.0, **options):
    """The program's propagator, its mass matrix, and the substeps that it needs, at these coefficients."""
    axes, rng = list("xy"[: mesh.nodes.shape[1]]), np.random.default_rng(0)
    table = pd.DataFrame(mesh.nodes[:2], columns=axes).assign(t=[0, dt], z=[0.0, 1.0])
    model = pse.AdvectionDiffusion("z", table, coords=axes, time="t", mesh=mesh, lonlat=False, **options)
    outputs = model._simulated(model._draw_prior(rng) | values, rng)
    step, mass = outputs(["state_transition"])["state_transition"][0], outputs(["mesh_mass"], outputs=2)["mesh_mass"][0]
    return step[:, : len(step)], mass, substeps_for_stability(model._problem, outputs)[0]


@MESHES
def test_the_matrices_equal_scikit_fem(mesh):
    alpha, beta = np.random.default_rng(0).uniform(0.1, 1, (2, *mesh.nodes.shape))
    geometry = {"nodes": mesh.nodes, "cells": mesh.cells + 1}
    tables = {"corners": fem("cell_corners", **geometry), "sizes": fem("cell_sizes", **geometry)}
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


def puff_error(axes, cells):
    """The L2 error after carrying a Gaussian puff for one unit of time, with steps as fine as the cells."""
    drift, spread, grid = np.array([0.8, -0.4])[:axes], np.array([0.3, 0.15])[:axes], np.linspace(-6, 6, cells + 1)
    mesh = pse.Mesh.line(grid + 0.5 * np.sin(grid)) if axes == 1 else pse.Mesh.rectangle(grid, grid)

    def puff(time):
        variance = 1 + 2 * spread * time
        return np.prod(np.exp(-((mesh.nodes - drift * time) ** 2) / (2 * variance)) / np.sqrt(variance), axis=1)

    labels = (
        ["advection(x)", "diffusion"] if axes == 1 else [f"{n}({a})" for n in ("advection", "diffusion") for a in "xy"]
    )
    values = dict(zip(labels, [*drift, *spread], strict=True))
    step, mass, _ = stepped(mesh, values, 6 / cells, diffusion="constant" if axes == 1 else "directional")
    field = puff(0)
    for _ in range(cells // 6):
        field = step @ field
    return np.sqrt((field - puff(1)) @ mass @ (field - puff(1)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The mesh has")
@pytest.mark.parametrize("axes, cells", [(1, [24, 48, 96]), (2, [30, 36])])
def test_a_puff_converges_at_second_order(axes, cells):
    errors = [puff_error(axes, count) for count in cells]
    np.testing.assert_allclose(-np.diff(np.log(errors)) / np.diff(np.log(cells)), 2, atol=0.15)
    assert errors[-1] < 0.02


@pytest.mark.slow
@MESHES
@pytest.mark.parametrize("scheme", SCHEMES)
def test_pure_diffusion_conserves_mass(mesh, scheme):
    rng = np.random.default_rng(0)
    values = {"diffusion": 0.05, "diffusion_variation": rng.normal(0, 0.5, len(mesh.nodes))}
    before = rng.random(len(mesh.nodes))
    step, mass, _ = stepped(mesh, values, advection=None, diffusion="varying", scheme=scheme, substeps=20)
    after = step @ before
    assert (mass @ after).sum() == pytest.approx((mass @ before).sum(), rel=1e-12)
    assert after @ mass @ after < before @ mass @ before


@pytest.mark.parametrize("alpha, beta, needed", [(0, 1 / 6, 1), (0, 0.5, 3), (0.4, 0.08, 1), (0.4, 0.02, 4)])
def test_stability_on_an_even_line_is_the_textbook_rule(alpha, beta, needed):
    values = {"advection(x)": alpha, "diffusion": beta}
    assert stepped(pse.Mesh.line(range(12)), values, scheme="explicit")[2] == pytest.approx(needed)


@pytest.mark.slow
@MESHES
def test_the_stability_limit_is_where_diffusion_starts_to_grow(mesh):
    values, options = {"diffusion": 0.2}, {"advection": None, "scheme": "explicit"}
    for share in (0.98, 1.02):
        step = stepped(mesh, values, share / stepped(mesh, values, **options)[2], **options)[0]
        radius = np.abs(np.linalg.eigvals(step)).max()
        assert (radius > 1 + 1e-9) == (share > 1)
