"""Data and references that share no code with the model: exact solutions, and scikit-fem's matrices."""

import numpy as np
import pandas as pd
import skfem

import pystaneco as pse


def river(nodes=6, times=8, drift=0.3, spread=0.15, seed=0):
    """A smooth puff with noise, some of it missing."""
    rng = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([range(times), np.arange(float(nodes))], names=["day", "km"]).to_frame(False)
    width = 1 + 2 * spread * table["day"]
    puff = 4 * np.exp(-((table["km"] - 1.5 - drift * table["day"]) ** 2) / (2 * width)) / np.sqrt(width)
    return table.assign(dye=(puff + rng.normal(0, 0.2, len(table))).where(rng.random(len(table)) > 0.15))


def lake(times=5, seed=0):
    """A 3 by 4 grid on which a tilted wave travels."""
    rng = np.random.default_rng(seed)
    table = pd.MultiIndex.from_product([range(times), [0, 1, 2.5], range(4)], names=["day", "x", "y"]).to_frame(False)
    wave = 5 + np.sin(table["x"] + 0.5 * table["y"] - 0.3 * table["day"])
    return table.assign(dye=(wave + rng.normal(0, 0.2, len(table))).where(table.index % 7 != 2))


def uneven_line():
    return pse.Mesh.line([-0.3, 0.4, 0.7, 1.9, 2.8])


def uneven_triangles():
    """A jittered grid, with every second triangle listed clockwise."""
    grid = pse.Mesh.rectangle([-0.4, 1, 2.9], [-0.4, 1.2, 3.4])
    cells = grid.cells.copy()
    cells[::2] = cells[::2, ::-1]
    return pse.Mesh.triangles(grid.nodes + np.random.default_rng(0).uniform(-0.3, 0.3, grid.nodes.shape), cells)


def basis(mesh):
    kind, element = (skfem.MeshLine1, skfem.ElementLineP1)
    if mesh.nodes.shape[1] == 2:
        kind, element = (skfem.MeshTri, skfem.ElementTriP1)
    return skfem.Basis(kind(mesh.nodes.T.copy(), mesh.cells.T.copy()), element(), intorder=4)


def reference_matrices(mesh, alpha, beta, axis):
    """The mass, advection, divergence and diffusion matrices along one axis, for coefficients at the nodes."""
    hats = basis(mesh)
    forms = {
        "mass": lambda u, v, w: u * v,
        "advection": lambda u, v, w: w.alpha * u.grad[axis] * v,
        "divergence": lambda u, v, w: w.alpha.grad[axis] * u * v,
        "diffusion": lambda u, v, w: w.beta * u.grad[axis] * v.grad[axis],
    }
    fields = {"alpha": hats.interpolate(alpha), "beta": hats.interpolate(beta)}
    return {name: skfem.BilinearForm(form).assemble(hats, **fields).toarray() for name, form in forms.items()}
