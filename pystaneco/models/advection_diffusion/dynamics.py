"""The equation's options, and the state space that they and the parameters give, as in the Stan program."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.families.fields.kalman import StateSpace
from pystaneco.geometry.correlation import distances
from pystaneco.geometry.mesh import Mesh
from pystaneco.models.advection_diffusion.elements import mass_matrix, transport_matrix

SCHEMES = {"explicit": 0.0, "crank-nicolson": 0.5, "implicit": 1.0}

Parameters = Mapping[str, Any]


def variation_label(label: str) -> str:
    """The label of a coefficient's departures from its average: `advection_variation(x)` for `advection(x)`."""
    name, bracket, rest = label.partition("(")
    return f"{name}_variation{bracket}{rest}"


@dataclass(frozen=True)
class Dynamics:
    mesh: Mesh
    """On the model's plane."""
    advection_labels: list[str]
    diffusion_labels: list[str]
    conservative: bool
    published_noise: bool
    theta: float
    dt: float
    substeps: int

    @property
    def substep(self) -> float:
        return self.dt / self.substeps

    @cached_property
    def mass(self) -> Array:
        return mass_matrix(self.mesh)

    @cached_property
    def _separation(self) -> Array:
        return distances(self.mesh.nodes, self.mesh.nodes)

    def correlation(self, length: float) -> Array:
        return np.exp(-self._separation / length)

    def variation_root(self, length: float) -> Array:
        """Turns white noise into a Gaussian process, less its average over the mesh."""
        root = np.linalg.cholesky(self.correlation(length))
        return root - self.mass.sum(axis=0) @ root / self.mass.sum()

    def coefficients(self, values: Parameters) -> tuple[Array, Array]:
        """Advection and diffusion, each as (node, axis)."""
        advection, diffusion = np.zeros((2, *self.mesh.nodes.shape))
        for axis, label in enumerate(self.advection_labels):
            advection[:, axis] = np.add(values[label], values.get(variation_label(label), 0))
        for axis in range(self.mesh._axes):
            label = self.diffusion_labels[axis % len(self.diffusion_labels)]
            diffusion[:, axis] = values[label] * np.exp(values.get(variation_label(label), 0))
        return advection, diffusion

    def transport(self, values: Parameters) -> Array:
        return transport_matrix(self.mesh, *self.coefficients(values), self.conservative)

    def state_space(self, values: Parameters, initial_mean: float, initial_sd: float) -> StateSpace:
        change = self.substep * self.transport(values)
        solve = np.linalg.inv(self.mass + self.theta * change)
        step = solve @ (self.mass - (1 - self.theta) * change)
        shock = solve if self.published_noise else np.sqrt(self.substep) * solve @ self.mass
        added = values["process_variance"] * shock @ self.correlation(values["process_range"]) @ shock.T
        propagator, covariance = step, added
        for _ in range(1, self.substeps):
            propagator, covariance = step @ propagator, step @ covariance @ step.T + added
        initial = initial_sd**2 * self.correlation(values["initial_range"])
        return StateSpace(propagator, covariance, np.full(len(step), initial_mean), initial)

    def substeps_for_stability(self, values: Parameters) -> float:
        """How many explicit substeps these values need. The other schemes are stable with any number.

        The shortest wave must not overshoot, and diffusion must make up for what advection amplifies. On an
        even line, those are beta h / dx² <= 1/6 and alpha² h <= 2 beta.
        """
        if self.theta > 0:
            return 0.0
        advection, diffusion = self.coefficients(values)
        spreading = transport_matrix(self.mesh, 0 * advection, diffusion, False)
        fastest = np.linalg.eigvalsh(self._mass_whitener @ spreading @ self._mass_whitener.T)[-1]
        with np.errstate(divide="ignore"):
            amplified = np.divide(advection**2, diffusion, out=np.zeros_like(diffusion), where=advection != 0)
        return float(self.dt * max(fastest, amplified.sum(axis=1).max()) / 2) * (1 - 1e-9)

    @cached_property
    def _mass_whitener(self) -> Array:
        return np.linalg.inv(np.linalg.cholesky(self.mass))
