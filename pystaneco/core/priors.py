"""Priors: written as in Stan, checked by name, and passed to the program as data."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.codec import storable
from pystaneco.errors import InputError
from pystaneco.inputs.checks import choice, listing

# The position in this table, from 1, is the code that stan/functions/priors.stan takes.
_ARGUMENTS = {
    "normal": ("mean", "sd"),
    "half_normal": ("sd",),
    "lognormal": ("mean", "sd"),
    "gamma": ("shape", "rate"),
    "inv_gamma": ("shape", "scale"),
    "exponential": ("rate",),
    "half_cauchy": ("scale",),
    "beta": ("alpha", "beta"),
    "uniform": ("lower", "upper"),
    "lkj": ("shape",),
    "weibull": ("shape", "scale"),
}
_LARGEST_LOG_MEAN = 40  # no measurement is near e^40
_POSITIVE = ("half_normal", "lognormal", "gamma", "inv_gamma", "exponential", "half_cauchy", "weibull")


@storable
@dataclass(frozen=True, repr=False)
class Prior:
    """A distribution's `family` and `arguments`, as in Stan: `Prior("gamma", (2, 0.2))`, or "gamma(2, 0.2)"."""

    family: str
    arguments: tuple[float, ...]

    def __post_init__(self) -> None:
        expected = _ARGUMENTS[choice(self.family, _ARGUMENTS, "prior family")]
        try:
            values = tuple(float(value) for value in self.arguments)
        except (TypeError, ValueError):
            values = ()
        if len(values) != len(expected) or not all(map(math.isfinite, values)):
            raise InputError(f"{self.family} takes the numbers ({', '.join(expected)}), not {self.arguments!r}.")
        object.__setattr__(self, "arguments", values)
        for name, value in zip(expected, values, strict=True):
            if value <= 0 and name not in ("mean", "lower", "upper"):
                raise InputError(f"The {name} of {self!r} must be above zero.")
        if self.family == "uniform" and values[0] >= values[1]:
            raise InputError(f"The lower limit of {self!r} must be below the upper.")

    def __repr__(self) -> str:
        return f"{self.family}({', '.join(f'{value:.4g}' for value in self.arguments)})"


def stan_prior(prior: Prior) -> list[float]:
    """The `vector[3]` that `prior_lpdf` takes: the family's code, then its arguments."""
    return [list(_ARGUMENTS).index(prior.family) + 1.0, *prior.arguments, 0.0][:3]


def log_prior(prior: Prior, values: Array) -> Array:
    """The log density, up to a constant, of a prior on the positive numbers."""
    first, last = prior.arguments[0], prior.arguments[-1]
    return {
        "half_normal": lambda: -0.5 * (values / first) ** 2,
        "lognormal": lambda: -0.5 * ((np.log(values) - first) / last) ** 2 - np.log(values),
        "gamma": lambda: (first - 1) * np.log(values) - last * values,
        "inv_gamma": lambda: -(first + 1) * np.log(values) - last / values,
        "exponential": lambda: -first * values,
        "half_cauchy": lambda: -np.log1p((values / first) ** 2),
        "weibull": lambda: (first - 1) * np.log(values) - (values / last) ** first,
    }[prior.family]()


def draw_prior(prior: Prior, rng: np.random.Generator, size: Any = None) -> Any:
    first, last = prior.arguments[0], prior.arguments[-1]
    return {
        "normal": lambda: rng.normal(first, last, size),
        "half_normal": lambda: np.abs(rng.normal(0, first, size)),
        "lognormal": lambda: rng.lognormal(first, last, size),
        "gamma": lambda: rng.gamma(first, 1 / last, size),
        "inv_gamma": lambda: last / np.maximum(rng.gamma(first, 1, size), 1e-100),
        "exponential": lambda: rng.exponential(1 / first, size),
        "half_cauchy": lambda: first * np.abs(rng.standard_cauchy(size)),
        "weibull": lambda: last * rng.weibull(first, size),
        "beta": lambda: rng.beta(first, last, size),
        "uniform": lambda: rng.uniform(first, last, size),
    }[prior.family]()


Priors = str | Mapping[str, Prior | str | Sequence[float]] | None


def normal(mean: float, sd: float) -> Prior:
    return Prior("normal", (mean, sd))


def resolve_priors(defaults: dict[str, Prior], overrides: Mapping[str, Any]) -> dict[str, Prior]:
    """The defaults, with those named in `overrides` replaced."""
    priors = dict(defaults)
    for name, given in overrides.items():
        default = defaults[choice(name, defaults, "prior")]
        priors[name] = _read(given, default)
        allowed = _POSITIVE if default.family in _POSITIVE else (default.family,)
        if priors[name].family == "lognormal" and priors[name].arguments[0] > _LARGEST_LOG_MEAN:
            raise InputError(
                f"The prior of {name!r} is {priors[name]!r}, but a lognormal takes the mean and sd of the logarithm."
            )
        if priors[name].family not in allowed:
            raise InputError(f"The prior of {name!r} must be one of {listing(allowed)}, not {priors[name]!r}.")
    return priors


def _read(given: Any, default: Prior) -> Prior:
    if isinstance(given, Prior):
        return given
    if not isinstance(given, str):
        return Prior(default.family, given)
    if match := re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", given):
        arguments: Any = tuple(match[2].split(","))  # Prior turns them into numbers, or says why not
        return Prior(match[1], arguments)
    raise InputError(f"Cannot read the prior {given!r}. Write it as in Stan, like '{default!r}'.")
