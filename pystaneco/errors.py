"""The package's errors and warnings."""

import inspect
import warnings


class InputError(ValueError):
    """The data, an option or a file cannot be used. The message names the cause."""


class EngineError(RuntimeError):
    """Stan could not be built or run."""


class InputWarning(UserWarning):
    """The input was used, but may not mean what its author intended."""


class FitWarning(UserWarning):
    """A fit finished, but its results need care."""


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("pystaneco.", "functools")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
