"""The models, one folder each. No model imports another."""

from importlib import import_module
from typing import Any

from pystaneco.core.model import Model
from pystaneco.inputs.checks import choice

MODULES = {
    "SpatialLinear": "spatial_linear",
    "SpatialGLM": "spatial_glm",
    "JointCounts": "joint_counts",
    "SpaceTimeCounts": "space_time_counts",
    "AdvectionDiffusion": "advection_diffusion",
    "WaveletDynamics": "wavelet_dynamics",
    "MovingKnotDynamics": "moving_knot_dynamics",
    "ConditionIndex": "condition_index",
    "OrdinalAbundance": "ordinal_abundance",
    "LandUseMixture": "land_use_mixture",
    "StanModel": "stan_model",
}


def model_class(name: str) -> type[Model[Any]]:
    module = import_module(f"{__name__}.{MODULES[choice(name, MODULES, 'model')]}.model")
    return getattr(module, name)
