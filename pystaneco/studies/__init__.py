"""Our results beside the published ones. Each module here, apart from `base`, is a study with a `run`."""

import pkgutil
from importlib import import_module
from typing import Any

from pystaneco.inputs.checks import choice
from pystaneco.studies.base import Study


def names() -> list[str]:
    return [
        module.name.replace("_", "-")
        for module in pkgutil.iter_modules(__path__)
        if module.name != "base" and not module.name.startswith("_")
    ]


def description(name: str) -> str:
    return _module(name).__doc__.splitlines()[0]


def reproduce(name: str, **options: Any) -> Study:
    """Run a study. `options` (`seed`, `engine`, `progress`) go to its fits."""
    return _module(name).run(**options)


def _module(name: str) -> Any:
    return import_module(f"{__name__}.{choice(name, names(), 'study').replace('-', '_')}")
