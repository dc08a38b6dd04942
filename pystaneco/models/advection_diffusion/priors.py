"""Default priors, scaled to the mesh and the data, and the source's."""

from dataclasses import dataclass

import numpy as np

from pystaneco.core.priors import Prior, normal
from pystaneco.errors import InputError
from pystaneco.geometry.correlation import extent
from pystaneco.geometry.mesh import spacing
from pystaneco.models.advection_diffusion.data import Problem

VARIATIONS = ("advection_variation", "diffusion_variation")


@dataclass(frozen=True)
class Scales:
    """Typical sizes, in the user's units."""

    extent: float
    resolution: float
    """The spacing of the mesh or of the places, whichever is coarser."""
    speed: float
    """That distance in one step, or the rough flow's speed if that is more."""
    spread: float
    change: float
    """Half the mean squared change between successive observations of a place."""
    process_unit: float
    """The process variance that adds about one to the field's variance in a step."""
    source: float
    """The strength that raises water passing at `speed` by `spread`."""

    @classmethod
    def of(cls, problem: Problem) -> "Scales":
        mesh, series, place = problem.plane, problem.series, problem.series.seen.place
        values, spread, dt, order = series.y, series.spread, series.times.dt, np.argsort(place, kind="stable")
        resolution = max(spacing(mesh), (mesh.sizes.sum() / len(np.unique(place))) ** (1 / mesh.nodes.shape[1]))
        changes = np.diff(values[order])[np.diff(place[order]) == 0]
        change = float(np.mean(changes**2) / 2) if changes.any() else spread**2
        node_size = mesh.sizes.sum() / len(mesh.nodes)
        process_unit = node_size**2 / problem.substeps if problem.published_noise else 1 / dt
        speed = max(resolution / dt, problem.flow.speed if problem.flow else 0)
        source = spread * speed * resolution ** (mesh.nodes.shape[1] - 1)
        return cls(extent(mesh.nodes), resolution, speed, spread, change, process_unit, source)

    def knee(self, prior: Prior) -> float:
        """The observation variance below which Stan samples its logarithm. An inverse gamma's cliff must lie there."""
        return max(self.change / 50, prior.arguments[1] if prior.family == "inv_gamma" else 0)


def defaults(problem: Problem, scales: Scales) -> dict[str, Prior]:
    drift = normal(0, max(scales.extent / 10 / problem.series.times.dt, scales.speed))
    typical = problem.flow.speed * scales.extent / 50 if problem.flow else 0.1 * scales.resolution * scales.speed
    diffusion, dt = Prior("lognormal", (np.log(typical), 2)), problem.series.times.dt
    reach = Prior("lognormal", (np.log(scales.extent / 5), 1))
    priors = dict.fromkeys(problem.advection_labels, drift) | dict.fromkeys(problem.diffusion_labels, diffusion)
    if problem.advection == "varying":
        priors["advection_variation"] = normal(0, scales.speed / 2)
    if problem.diffusion == "varying":
        priors["diffusion_variation"] = normal(0, 1)
    optional = {
        "decay": Prior("exponential", (2 * dt,)),
        "source_strength": normal(0, 3 * scales.source),
        "inflow_variance": Prior("exponential", (dt / scales.spread**2,)),
    }
    priors |= {label: optional[name] for name, labels in problem.optional.items() for label in labels}
    return priors | {
        "observation_variance": Prior("exponential", (1 / scales.spread**2,)),
        "process_variance": Prior("exponential", (1 / (scales.spread**2 * scales.process_unit),)),
        "process_range": reach,
        "initial_range": reach,
        "initial_field": normal(problem.series.centre, scales.spread),
    }


def published(problem: Problem) -> dict[str, Prior]:
    """Those of the source's experiment with as many axes. Its normal priors on diffusion lose their negative half."""
    if problem.mesh.nodes.shape[1] == 1:
        drift, diffusion, variance = np.sqrt(0.1), np.sqrt(1000), Prior("inv_gamma", (0.001, 0.01))
    else:
        drift, diffusion, variance = 10, 10, Prior("inv_gamma", (0.1, 0.1))
    priors = dict.fromkeys(problem.advection_labels, normal(0, drift))
    if problem.advection == "varying":
        priors["advection_variation"] = normal(0, np.sqrt(0.1))
    priors |= dict.fromkeys(problem.diffusion_labels, Prior("half_normal", (diffusion,)))
    return priors | {"observation_variance": variance, "process_variance": variance}


def check_variations(priors: dict[str, Prior]) -> None:
    for name in VARIATIONS:
        if name in priors and priors[name].arguments[0] != 0:
            raise InputError(f"The prior of {name!r} is of departures from an average, so its mean must be 0.")
