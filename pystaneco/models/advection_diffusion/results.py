"""Fields from the program's outputs, and the checks of a fit."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.linalg import eigh

from pystaneco.arrays import Array
from pystaneco.core.diagnostics import MAX_R_HAT, convergence
from pystaneco.core.outputs import Outputs
from pystaneco.core.summaries import labelled
from pystaneco.families.fields.kalman import StateSpace
from pystaneco.families.fields.series import Rows
from pystaneco.families.fields.smoothed import SmoothedField
from pystaneco.geometry.mesh import spacing
from pystaneco.models.advection_diffusion.data import Problem

_CURVE_R_HAT = 1 + 5 * (MAX_R_HAT - 1)  # looser than the summary's, since it is the worst of many nodes
_MOST_CELLS_A_SUBSTEP = 2
_SUSPECT_RATIO = 5
_MOST_DILUTION = 300
_RIVALS = 0.5  # the share of the estimated diffusion that the scheme may add or take away
_LASTING, _TAILS = 0.25, 6  # the autocorrelation and kurtosis that matter, if they are beyond chance too


def fields(problem: Problem, outputs: Outputs, wanted: Rows, given: bool, first: Any = None) -> Iterator[SmoothedField]:
    """`first` fixes the first field."""
    size, centre, bases = problem.nodes, problem.series.centre, problem.bases(wanted)
    amounts = problem.amounts(max(int(wanted.steps.max()) + 1, problem.series.times.count))
    for draw in outputs.each(["state_transition", "first_mean", "first_covariance", "observation_variance"]):
        parts = np.split(draw["state_transition"], [size, 2 * size, 2 * size + 1], axis=1)
        propagator, covariance, steady, by_amount = parts
        from_program = first is None or problem.at_inlet * bool(problem.inflow)
        mean = np.where(from_program, draw["first_mean"], 0 if first is None else first) - centre
        forcing = steady[:, 0] + centre * (propagator.sum(axis=1) - 1) + (by_amount @ amounts).T
        space = StateSpace(propagator.copy(), forcing, covariance, mean, draw["first_covariance"] * (first is None))
        seen = problem.rotations if given else {}
        yield SmoothedField(space, float(draw["observation_variance"]), centre, seen, problem.series.y, bases)


def at_nodes(problem: Problem, draws: Mapping[str, Array]) -> dict[str, Array]:
    """Each coefficient as (..., node), from Stan's variables."""
    flat, values = np.zeros((problem.nodes, 2)), {}
    for axis, label in enumerate(problem.advection_labels):
        values[label] = draws["advection"][..., axis, None] + draws.get("advection_variation", flat)[..., axis]
    for axis, label in enumerate(problem.diffusion_labels):
        values[label] = draws["diffusion"][..., axis, None] * np.exp(draws.get("diffusion_variation", flat[:, 0]))
    return values


def substeps_for_stability(problem: Problem, outputs: Outputs) -> Array:
    """How many explicit substeps each draw needs. The other schemes are stable with any number.

    The shortest wave must not overshoot, and diffusion must make up for what advection amplifies. On an
    even line, those are beta h / dx² <= 1/6 and alpha² h <= 2 beta.
    """
    needed = np.zeros(outputs.count)
    names = ["mesh_mass", "mesh_diffusion", "advection", "diffusion", "advection_variation", "diffusion_variation"]
    for number, draw in enumerate(outputs.each(names, outputs=2) if problem.theta == 0 else ()):
        values = at_nodes(problem, draw)
        pairs = zip(problem.advection_labels, 2 * problem.diffusion_labels, strict=False)
        amplified = np.max(sum(values[alpha] ** 2 / values[beta] for alpha, beta in pairs))
        needed[number] = max(eigh(draw["mesh_diffusion"], draw["mesh_mass"], eigvals_only=True)[-1], amplified)
    return problem.series.times.dt * needed / 2 * (1 - 1e-9)


def instability(problem: Problem, needed: Array) -> list[str]:
    if not (unstable := needed > problem.substeps).any():
        return []
    return [
        f"The explicit step is unstable in {unstable.mean():.1%} of the draws checked, so forecasts may blow "
        f'up. Use scheme="crank-nicolson", or substeps={np.ceil(needed.max()):.0f}.'
    ]


def _speed(problem: Problem, parameters: Mapping[str, Array]) -> float:
    return float(np.linalg.norm([parameters[label].mean() for label in problem.advection_labels]))


def long_steps(problem: Problem, parameters: Mapping[str, Array]) -> list[str]:
    """A stable step still distorts a field that it carries over several cells."""
    speed = _speed(problem, parameters)
    cells = speed * problem.series.times.dt / problem.substeps / spacing(problem.plane)
    if cells <= _MOST_CELLS_A_SUBSTEP:
        return []
    return [
        f"The field drifts over {cells:.1f} cells in one step, which distorts it and biases the drift. Use "
        f"substeps={np.ceil(cells * problem.substeps):.0f}."
    ]


def numerical_diffusion(problem: Problem, parameters: Mapping[str, Array]) -> list[str]:
    """A scheme adds (theta - 1/2) alpha² h to the diffusion, and a mesh cannot hold a front narrower than its cells."""
    speed = _speed(problem, parameters)
    diffusion = max(parameters[label].mean() for label in problem.diffusion_labels)
    added, problems = (problem.theta - 0.5) * speed**2 * problem.series.times.dt / problem.substeps, []
    if abs(added) > _RIVALS * diffusion:
        problems.append(
            f"The scheme's numerical diffusion, {added:.3g}, rivals the estimate, {diffusion:.3g}, and biases it. Use "
            'scheme="crank-nicolson", or more substeps=.'
        )
    if problem.flow and speed:
        front = np.sqrt(diffusion / speed * problem.plane.sizes.sum())
        if front < spacing(problem.plane):
            problems.append(
                f"A front spreads over only {front:.3g} in half the reach, which is less than a cell, so the mesh's "
                f"numerical dispersion rivals the diffusion. Pass a mesh= with nodes about {front / 2:.2g} apart."
            )
    return problems


def uphill(problem: Problem, parameters: Mapping[str, Array]) -> list[str]:
    """An inflow at the wrong end, or in the wrong units. Either can make the water seem to run toward it."""
    if not (problem.has_inlet and problem.flow and problem.advection):
        return []
    backward = np.mean(problem.flow.direction * parameters[problem.advection_labels[0]] < 0) >= 0.9
    if problem.inflow:
        entering, seen = np.abs(problem.inflow.values).max(), np.abs(problem.series.y).max()
        too_high = entering > (_SUSPECT_RATIO if backward else _MOST_DILUTION) * seen
        if too_high or (seen > _SUSPECT_RATIO * entering > 0 and not len(problem.sources.points)):
            return [
                f"The inflow reaches {entering:.3g}, but the stations reach {seen:.3g}, so its scale is not theirs. "
                "Give inflow= in the same units as the response."
            ]
    if not backward:
        return []
    return [f"The water runs toward the inflow, at {problem.flow.inlet:g}. Give inflow= the upstream end's coordinate."]


def misfit(problem: Problem, residuals: Array) -> list[str]:
    """One-step residuals should be independent and normal. Those of the first time show only the prior."""
    seen = problem.series.seen
    later = seen.steps > seen.steps[0]
    z, place, steps = residuals[later], seen.place[later], seen.steps[later]
    # Replicates are in order of value, which would pair one time's greatest with the next one's least. So pool them.
    cells, cell = np.unique(place * problem.series.times.count + steps, return_inverse=True)
    pairs = np.diff(cells // problem.series.times.count) == 0
    if not pairs.any() or not z.any():
        return []
    z = z / np.sqrt(np.mean(z**2))
    pooled = np.bincount(cell, z) / np.sqrt(np.bincount(cell))
    lasting, tails, faults = np.mean((pooled[1:] * pooled[:-1])[pairs]) / np.mean(pooled**2), np.mean(z**4), []
    if abs(lasting) > max(_LASTING, 4 / np.sqrt(pairs.sum())):
        faults.append(f"have a correlation of {lasting:.2f} from one time to the next")
    if tails > max(_TAILS, 3 + 10 * np.sqrt(24 / len(z))):
        faults.append(f"have heavy tails (a kurtosis of {tails:.0f}, where the normal's is 3)")
    if not faults:
        return []
    worst = np.argmax(np.abs(z))
    where = ", ".join(f"{value:g}" for value in problem.series.places[place[worst]])
    return [
        f"The model does not fit: its one-step residuals {' and '.join(faults)}, so the estimates may be wrong by "
        f"more than their intervals. The largest is at the place {where} and the time "
        f"{problem.series.times.labels(steps[[worst]])[0]}. If something enters or leaves, give inflow=, sources= or "
        "decay=. Otherwise try a finer mesh=, varying coefficients, or a transform of the response."
    ]


def unmixed_curves(problem: Problem, draws: Mapping[str, Array]) -> list[str]:
    problems, curves = [], at_nodes(problem, draws)
    for label in problem.varying:
        worst = convergence(labelled([str(node) for node in range(problem.nodes)], curves[label]))["r_hat"].max()
        if worst > _CURVE_R_HAT:
            problems.append(f"The chains disagree about how {label} varies (R-hat up to {worst:.3f}). Raise draws=.")
    return problems
