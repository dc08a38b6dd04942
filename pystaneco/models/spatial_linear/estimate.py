"""REML and ML: the mode of the Stan program without its priors."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.run import Run
from pystaneco.engine.base import Engine, Options, Values
from pystaneco.engine.curvature import positive_inverse
from pystaneco.engine.mode import Mode, find_mode, refine

if TYPE_CHECKING:
    from pystaneco.models.spatial_linear.model import SpatialLinear

_OBJECTIVES = {"reml": 1, "ml": 2}
_LARGE_BLOCK = 500


def starting_values(model: "SpatialLinear") -> list[Values]:
    """Starts that share out the residual variance. Likelihoods with local optima get several."""
    shares = [0.1] if model._kind in ("exponential", None) else [0.1, 0.01, 0.4]
    if model._kind in ("gaussian", "spherical"):
        shares = [0.1, 0.003, 0.01, 0.03, 0.06, 0.17, 0.3, 0.5, 1]
    angles = np.pi * np.array([0.125, 0.375, 0.625, 0.875] if "rotation" in model._estimated else [0])
    variance = model._residual_sd**2
    other = np.log(np.expm1((4 if model._kind else 10) / (1 + len(model._random))))  # the knee is a tenth of it

    def entry(label: str, value: float) -> list[float]:
        return [value] if label in model._estimated else []

    return [
        {
            "log_partial_sill": entry("partial_sill", np.log(0.6 * variance)),
            "log_range": entry("range", np.log(share * (model._extent or 1))),
            "soft_nugget": entry("nugget", other),
            "soft_variance": [other for label in model._group_labels if label in model._estimated],
            "angle": entry("rotation", angle),
            "logit_ratio": entry("ratio", 0.5),
        }
        for share in (shares if "range" in model._estimated else shares[:1])
        for angle in angles
    ]


def estimate(model: "SpatialLinear", options: Options) -> Run:
    with model._open(options, objective=_OBJECTIVES[options.method]) as engine:
        mode = _find_mode(model, engine, options)
        covariance = positive_inverse(mode.precision)
        values, errors = _outputs(engine, mode.point, covariance)
    # Stan saw standardised columns, whose determinant enters the restricted likelihood.
    rescaling = np.log(model._design.scale).sum() if options.method == "reml" else 0
    notes = {
        "minus2loglik": -2 * (mode.log_density - rescaling),
        "errors": errors,
        "parameter_count": len(mode.point),
    }
    problems = [] if mode.converged else ["The optimiser did not converge. Simplify the covariance, or use fixed=."]
    return Run({name: value[None, None] for name, value in values.items()}, problems=problems, notes=notes)


def _find_mode(model: "SpatialLinear", engine: Engine, options: Options) -> Mode:
    starts = [engine.unconstrain(values) for values in starting_values(model)]
    largest = max(len(block.members) for block in model._layout.blocks)
    if largest > _LARGE_BLOCK and len(starts) == 1 and model._kind and not model._neighbours and not model._edited:
        # Each exact gradient is dear, and the nearest-neighbour likelihood has nearly the same peak and shape.
        rough = model._rebuild(neighbours=12)
        with rough._open(dataclasses.replace(options, progress=False), objective=_OBJECTIVES[options.method]) as cheap:
            near = find_mode(cheap, starts)
        mode = refine(engine, near.point, near.precision, 1e-6)
        if mode.converged and np.isfinite(mode.log_density):
            return mode
    return find_mode(engine, starts)


def _outputs(engine: Engine, point: Array, covariance: Array) -> tuple[dict[str, Array], dict[str, Array]]:
    """Stan's variables at the mode, and their standard errors by the delta method."""
    step = 1e-6
    around = engine.constrain(np.vstack([point, point + step * np.eye(len(point))]))
    values, errors = {}, {}
    for name, array in around.items():
        slopes = (array[1:] - array[0]) / step
        values[name] = np.array(array[0])
        errors[name] = np.sqrt(np.abs(np.sum(np.tensordot(covariance, slopes, axes=1) * slopes, axis=0)))
    return values, errors
