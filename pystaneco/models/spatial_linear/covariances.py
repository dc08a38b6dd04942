"""The kinds of spatial covariance, by name. The Stan programs have their equations."""

from typing import Any

from pystaneco.errors import InputError
from pystaneco.geometry.correlation import CORRELATIONS
from pystaneco.inputs.checks import choice

COMPACT = ("circular", "cubic", "pentaspherical", "triangular")
WAVY = ("cosine", "wave", "jbessel")
SHAPES = {"cauchy": ("decay", 0.05, 20.0), "pexponential": ("power", 0.1, 2.0), "matern": ("smoothness", 0.2, 5.0)}
"""For those that have one more parameter: its label and limits."""

BY_DISTANCE = (*CORRELATIONS, *COMPACT, *WAVY, "gravity", "rquad", "magnetic", *SHAPES)
"""The position in this list, from 1, is the code that Stan takes."""
AREAL = ("car", "sar")

ON_A_LINE = ("triangular", "cosine")
"""These are not positive definite on a plane."""
MANY_PEAKED = ("gaussian", "spherical", *COMPACT, *WAVY)
"""Their likelihoods often have several peaks in the range."""


def read_kind(covariance: Any, anisotropy: Any, neighbours: Any, censored: Any, graphed: bool, nugget: Any) -> Any:
    """The option `covariance=`, if the other options suit it."""
    kind = None if covariance is None or covariance == "none" else choice(covariance, BY_DISTANCE + AREAL, "covariance")
    if not isinstance(nugget, bool | None):
        raise InputError(f"nugget takes True or False. To hold it at a value, pass fixed={{'nugget': {nugget!r}}}.")
    if kind is None and (anisotropy or neighbours is not None):
        raise InputError("anisotropy= and neighbours= need a spatial covariance.")
    if kind is None and nugget is False:
        raise InputError("nugget=False needs a spatial covariance.")
    if kind not in AREAL and graphed:
        raise InputError('graph= and area= are for covariance="car" or "sar".')
    used = {"anisotropy": anisotropy, "neighbours": neighbours is not None, "censored": censored not in (None, False)}
    if kind in AREAL and (option := next(filter(used.get, used), None)):
        raise InputError(f"covariance={kind!r} cannot be combined with {option}=.")
    return kind
