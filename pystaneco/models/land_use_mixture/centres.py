"""Where each chain starts, and the normal approximation there.

The joint mode will not do. It shrinks the curves together with their variance, and inflates the sites' amplitudes
to match, far from where the posterior has its mass. So the curves climb under a fixed, wide prior, and their two
variances are then fitted to them.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import minimize_scalar

from pystaneco.arrays import Array
from pystaneco.core.priors import Prior
from pystaneco.engine.base import Engine, Options
from pystaneco.engine.curvature import curvature
from pystaneco.engine.mode import Mode, find_mode
from pystaneco.errors import InputError

if TYPE_CHECKING:
    from pystaneco.models.land_use_mixture.model import LandUseMixture

_CURVES = ("trend", "season")
_WIDE = 6  # times the variance of the sites' own coefficients


@dataclass
class Centre:
    mode: Mode
    chains: int = 0
    """How many of the chains' searches led here."""


def find_centres(model: "LandUseMixture", engine: Engine, options: Options) -> list[Centre]:
    """One search for each chain. Those that end at the same labels share a centre."""
    rough = model._initial_values()[0]
    if options.prior_only:
        return [Centre(find_mode(engine, [engine.unconstrain(rough)]), options.chains)]
    wide = {f"{curve}_variance": _WIDE * rough[f"{curve}_variance"] for curve in _CURVES}
    held = {f"prior_{name}": Prior("lognormal", (np.log(value), 0.03))._stan() for name, value in wide.items()}
    reached, centres = dict[bytes, Centre](), dict[bytes, Centre]()
    with model._open(options, **held) as climber:
        for start in model._search.starts(options.chains, options.rng(2)):
            if start.labels.tobytes() not in reached:
                peak = find_mode(climber, [climber.unconstrain({**model._stan_values(start), **wide})])
                labels, mode = _with_fitted_variances(model, engine, peak)
                reached[start.labels.tobytes()] = centres.setdefault(labels.tobytes(), Centre(mode))
            reached[start.labels.tobytes()].chains += 1
    return list(centres.values())


def _with_fitted_variances(model: "LandUseMixture", engine: Engine, peak: Mode) -> tuple[Array, Mode]:
    """The likeliest labels at the peak, and the point and curvature once the curves' variances have moved."""
    values = {name: draws[0] for name, draws in engine.constrain(peak.point[None]).items()}
    if "class_log_likelihood" not in values:
        raise InputError("An edited program must keep class_log_likelihood, from which the labels are drawn.")
    labels = np.argmax(values["class_log_likelihood"] + model._potts.log_shares[model._series.monitored], axis=1)
    for curve in _CURVES:
        name = f"{curve}_variance"
        values[name] = _best_variance(values[curve][:, np.unique(labels)], model.priors[name], values[name])
    point = engine.unconstrain(values)
    density, gradient = engine.gradient(point)
    precision, moved = curvature(engine, point, gradient), np.abs(point - peak.point) > 1e-8
    # Away from a joint mode, the variances' cross terms could make the curvature indefinite.
    precision[(moved[:, None] | moved) & ~np.eye(len(point), dtype=bool)] = 0
    return labels, Mode(point, density, precision, peak.converged)


def _best_variance(coefficients: Array, prior: Prior, near: float) -> float:
    """The mode, on the log scale, of the variance of these coefficients."""

    def loss(log_variance: Array) -> Array:
        variance = np.exp(log_variance)
        misfit = (coefficients.size / 2 - 1) * log_variance + np.sum(coefficients**2) / (2 * variance)
        return misfit - prior._log_density(variance)

    return float(np.exp(minimize_scalar(loss, bounds=np.log(near) + np.array([-30, 30]), method="bounded").x))
