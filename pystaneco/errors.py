"""The package's errors and warnings."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SILENCED = ContextVar[tuple[type[Warning], ...]]("silenced", default=())


class InputError(ValueError):
    """The data, an option or a file cannot be used. The message names the cause."""


class MissingValueError(InputError):
    """A column that is needed has gaps."""

    def __init__(self, message: str, column: str | None = None) -> None:
        super().__init__(message)
        self.column = column


class EngineError(RuntimeError):
    """Stan could not be built or run."""


class InputWarning(UserWarning):
    """The input was used, but may not mean what its author intended."""


class FitWarning(UserWarning):
    """A fit finished, but its results need care."""


@contextmanager
def silenced(category: type[Warning]) -> Iterator[None]:
    """Hold back the package's warnings of one kind in this thread. Python's own filters belong to the process."""
    token = _SILENCED.set((*_SILENCED.get(), category))
    try:
        yield
    finally:
        _SILENCED.reset(token)


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    if category in _SILENCED.get():
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("pystaneco.", "functools")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
