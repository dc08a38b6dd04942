"""Libraries that come with an extra, imported when a format needs them."""

from importlib import import_module
from typing import Any

from pystaneco.errors import InputError

_EXTRAS = {
    "pyarrow": "arrow",
    "geopandas": "geo",
    "pyogrio": "geo",
    "pyproj": "geo",
    "shapely": "geo",
    "rioxarray": "raster",
    "arviz": "arviz",
}


def need(module: str, purpose: str) -> Any:
    """The module, or an error that says which extra has it."""
    try:
        return import_module(module)
    except ImportError as error:
        extra = _EXTRAS[module.partition(".")[0]]
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]} ({error}). Install pystaneco with its extra {extra!r}: "
            f'pip install ".[{extra}]" in a clone.'
        ) from None
