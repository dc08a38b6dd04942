"""Galerkin matrices, assembled cell by cell. `stan/functions/fem.stan` has the same ones."""

import numpy as np

from pystaneco.arrays import Array
from pystaneco.geometry.mesh import Mesh


def mass_matrix(mesh: Mesh) -> Array:
    return _assemble(mesh, _cell_mass(mesh))


def transport_matrix(mesh: Mesh, advection: Array, diffusion: Array, conservative: bool) -> Array:
    """L in G du/dt = -L u, for coefficients given as (node, axis)."""
    slopes, mass, velocity = mesh._slopes, _cell_mass(mesh), advection[mesh.cells]
    conductance = mesh.sizes[:, None] * diffusion[mesh.cells].mean(axis=1)
    local = mass @ velocity @ slopes + np.einsum("ea,eai,eaj->eij", conductance, slopes, slopes)
    if conservative:
        local += mass * np.einsum("eai,eia->e", slopes, velocity)[:, None, None]
    return _assemble(mesh, local)


def _cell_mass(mesh: Mesh) -> Array:
    corners = mesh.cells.shape[1]
    return mesh.sizes[:, None, None] * (1 + np.eye(corners)) / (corners * (corners + 1))


def _assemble(mesh: Mesh, local: Array) -> Array:
    """The sum of the cells' matrices, (cell, corner, corner)."""
    count = len(mesh.nodes)
    entry = count * mesh.cells[:, :, None] + mesh.cells[:, None, :]
    return np.bincount(entry.ravel(), local.ravel(), count**2).reshape(count, count)
