"""Hand-written Stan models for ecological and environmental field data."""

from pystaneco import datasets
from pystaneco.core.fit import Fit
from pystaneco.core.grids import to_xarray
from pystaneco.core.model import Model
from pystaneco.core.priors import Prior
from pystaneco.errors import EngineError, FitWarning, InputError, InputWarning
from pystaneco.geometry.events import count_events
from pystaneco.geometry.mesh import Mesh
from pystaneco.inputs.tables import read_table
from pystaneco.models.advection_diffusion.model import AdvectionDiffusion
from pystaneco.models.condition_index.model import ConditionIndex
from pystaneco.models.joint_counts.model import JointCounts
from pystaneco.models.land_use_mixture.model import LandUseMixture
from pystaneco.models.moving_knot_dynamics.model import MovingKnotDynamics
from pystaneco.models.ordinal_abundance.model import OrdinalAbundance
from pystaneco.models.space_time_counts.model import SpaceTimeCounts
from pystaneco.models.spatial_glm.model import SpatialGLM
from pystaneco.models.spatial_linear.model import SpatialLinear
from pystaneco.models.stan_model.model import StanModel
from pystaneco.models.stan_model.plain import plain_stan
from pystaneco.models.wavelet_dynamics.model import WaveletDynamics
from pystaneco.resources import VERSION as __version__
from pystaneco.workflow.batch import fit_many
from pystaneco.workflow.compare import compare
from pystaneco.workflow.cross_validate import cross_validate
from pystaneco.workflow.load import load

__all__ = [
    "AdvectionDiffusion",
    "ConditionIndex",
    "EngineError",
    "Fit",
    "FitWarning",
    "InputError",
    "InputWarning",
    "JointCounts",
    "LandUseMixture",
    "Mesh",
    "Model",
    "MovingKnotDynamics",
    "OrdinalAbundance",
    "Prior",
    "SpaceTimeCounts",
    "SpatialGLM",
    "SpatialLinear",
    "StanModel",
    "WaveletDynamics",
    "__version__",
    "compare",
    "count_events",
    "cross_validate",
    "datasets",
    "fit_many",
    "load",
    "plain_stan",
    "read_table",
    "to_xarray",
]
