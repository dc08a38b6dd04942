"""Hand-written Stan models for ecological and environmental field data."""

from importlib import import_module
from typing import Any

from pystaneco import datasets
from pystaneco.core.fit import Fit
from pystaneco.core.grids import to_xarray
from pystaneco.core.model import Model
from pystaneco.core.priors import Prior
from pystaneco.errors import EngineError, FitWarning, InputError, InputWarning
from pystaneco.inputs.tables import read_table
from pystaneco.models import MODULES, model_class
from pystaneco.resources import VERSION as __version__
from pystaneco.workflow.batch import fit_many
from pystaneco.workflow.compare import compare
from pystaneco.workflow.cross_validate import cross_validate
from pystaneco.workflow.load import load

__all__ = [
    "EngineError",
    "Fit",
    "FitWarning",
    "InputError",
    "InputWarning",
    "Model",
    "Prior",
    "__version__",
    "compare",
    "cross_validate",
    "datasets",
    "fit_many",
    "load",
    "read_table",
    "to_xarray",
]


def __getattr__(name: str) -> Any:
    if name in MODULES:
        return model_class(name)
    if name == "Mesh":
        return import_module("pystaneco.geometry.mesh").Mesh
    if name == "count_events":
        return import_module("pystaneco.geometry.events").count_events
    raise AttributeError(name)
