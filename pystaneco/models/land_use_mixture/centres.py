"""Where each chain starts, and the normal approximation there.

The joint mode will not do. It shrinks the curves together with their variance, and inflates the sites' amplitudes
to match, far from where the posterior has its mass. So the curves climb under a fixed, wide prior, and their two
variances are then fitted to them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from pystaneco.arrays import Array
from pystaneco.core.priors import Prior, log_prior, stan_prior
from pystaneco.engine.approximation import Normal
from pystaneco.engine.base import Engine, Options
from pystaneco.engine.curvature import curvature, principal_axes
from pystaneco.engine.mode import Mode, find_mode
from pystaneco.models.land_use_mixture.potts import log_of
from pystaneco.models.land_use_mixture.program import CURVES, Inputs

_WIDE = 6  # times the variance of the sites' own coefficients
_LEAST_SEARCHES = 4


@dataclass
class Centre:
    mode: Mode
    labels: Array | None = None
    """The monitored sites' likeliest, if there are data."""
    chains: int = 0
    """How many of the chains' searches led here."""

    @property
    def log_mass(self) -> float:
        """Laplace's estimate, up to a constant."""
        sizes, axes = principal_axes(self.mode.precision)
        return self.mode.log_density - np.log(np.maximum(sizes, 0.01)).sum() / 2 + np.linalg.slogdet(axes)[1]


def find_centres(inputs: Inputs, engine: Engine, reopen: Callable[..., Engine], options: Options) -> list[Centre]:
    """A search for each chain, and more if they are few. Those that end at the same labels share a centre."""
    rough = inputs.stan_values()
    if options.prior_only:
        return [Centre(find_mode(engine, [engine.unconstrain(rough)]), None, options.chains)]
    wide = {f"{curve}_variance": _WIDE * rough[f"{curve}_variance"] for curve in CURVES}
    held = {f"prior_{name}": stan_prior(Prior("lognormal", (np.log(value), 0.03))) for name, value in wide.items()}
    reached, centres = dict[bytes, Centre](), dict[bytes, Centre]()
    with reopen(options, **held) as climber:
        for chain, start in enumerate(inputs.search.starts(max(options.chains, _LEAST_SEARCHES), options.rng(2))):
            if start.labels.tobytes() not in reached:
                peak = find_mode(climber, [climber.unconstrain({**inputs.stan_values(start), **wide})])
                labels, mode = _with_fitted_variances(inputs, engine, peak)
                reached[start.labels.tobytes()] = centres.setdefault(labels.tobytes(), Centre(mode, labels))
            reached[start.labels.tobytes()].chains += chain < options.chains
    return sorted(centres.values(), key=lambda centre: -centre.log_mass)


def _with_fitted_variances(inputs: Inputs, engine: Engine, peak: Mode) -> tuple[Array, Mode]:
    """The likeliest labels at the peak, and the point and curvature once the curves' variances have moved."""
    values = {name: draws[0] for name, draws in engine.constrain(peak.point[None]).items()}
    labels = np.argmax(values["class_log_likelihood"] + log_of(inputs.search.shares), axis=1)
    for curve in CURVES:
        name = f"{curve}_variance"
        values[name] = _best_variance(values[curve][:, np.unique(labels)], inputs.priors[name], values[name])
    point = engine.unconstrain(values)
    density, gradient = engine.gradient(point)
    precision, moved = curvature(engine, point, gradient), np.abs(point - peak.point) > 1e-8
    # Away from a joint mode, the variances' cross terms could make the curvature indefinite.
    precision[(moved[:, None] | moved) & ~np.eye(len(point), dtype=bool)] = 0
    return labels, Mode(point, density, precision, peak.converged)


def about_the_mean(engine: Engine, normal: Normal) -> Normal:
    """The same spread, moved to where the gradient averages zero over it, as it does over the posterior.

    At the peak the curves have absorbed some of the noise, so its variance and autocorrelation are too small there.
    """
    axes = np.linalg.cholesky(normal.inverse_metric).T
    for _ in range(12):
        densities, gradients = engine.gradients(normal.centre + np.vstack([0 * normal.centre, axes, -axes]))
        pull = axes @ (gradients[0] + np.sum(gradients[1:] - gradients[0], axis=0) / 2)
        if not np.isfinite(densities).all() or np.abs(pull).max() < 0.02:
            break
        normal.centre = normal.centre + 0.5 * np.clip(pull, -1, 1) @ axes
    return normal


def _best_variance(coefficients: Array, prior: Prior, near: float) -> float:
    """The mode, on the log scale, of the variance of these coefficients."""

    def loss(log_variance: Array) -> Array:
        variance = np.exp(log_variance)
        misfit = (coefficients.size / 2 - 1) * log_variance + np.sum(coefficients**2) / (2 * variance)
        return misfit - log_prior(prior, variance)

    return float(np.exp(minimize_scalar(loss, bounds=np.log(near) + np.array([-30, 30]), method="bounded").x))
