"""Open a saved fit."""

from typing import Any

from pystaneco.core.fit import Fit
from pystaneco.models import model_class
from pystaneco.resources import PathLike


def load(path: PathLike) -> Fit[Any]:
    """The fit that `fit.save(path)` wrote. No code in the file is run."""
    from pystaneco.core.storage import read_fit

    return read_fit(path, model_class)
