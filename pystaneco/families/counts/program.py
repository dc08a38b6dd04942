"""What both count programs take in the same form: labels, priors, data and starting values."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.priors import Prior, draw_coefficients, draw_prior, normal, stan_prior, standardised_priors
from pystaneco.errors import InputError
from pystaneco.families.counts.data import CountData, Rows, read_log_exposure
from pystaneco.inputs.formulas import Design

Slots = dict[str, tuple[str, tuple[int, ...]]]
"""For each of the summary's labels, its Stan variable and its place there."""
Priors = Mapping[str, Prior]


class CountProgram(ABC):
    noise: tuple[str, ...]
    """The Stan variables that, with the rates, fix the shipped distribution."""
    exact: Mapping[str, int]
    """The polynomials' lengths for results, which can afford more than the sampler."""
    joint = False
    """Whether a row's parts have lognormal noise that is integrated out together."""
    regimes = 1

    def __init__(self, data: CountData, noise_slots: Slots, slope_sd: float, overdispersed: bool) -> None:
        """`slope_sd` is how far one standard deviation of a covariate is expected to move a log rate."""
        self.data, self._slope_sd = data, slope_sd
        self.slots = (
            slots_for("count", "count_coefficient", data.parts, data.terms.design.names)
            | slots_for("zero", "zero_coefficient", data.inflated, data.zero.names if data.zero else [])
            | slots_for("smooth_sd", "smooth_sd", data.parts, [smooth.name for smooth in data.terms.smooths])
            | noise_slots
        )
        counts = np.nan_to_num(data.counts)
        counts = np.column_stack([counts, counts.min(axis=1) / 3]) if data.shared else counts
        self._information = 0.7 * np.sum(counts / (1 + overdispersed * counts), axis=0)

    @abstractmethod
    def published_priors(self) -> dict[str, Prior]: ...

    @abstractmethod
    def row_data(self, rows: Rows) -> dict[str, Any]:
        """The data that put these rows in place of the fitted ones, but for their counts."""

    @abstractmethod
    def finer_quadrature(self) -> tuple[dict[str, Any], str] | None:
        """Data that integrate the noise more finely, and what a user should do if that matters."""

    def labels_of(self, variable: str) -> list[str]:
        return [label for label, (name, _) in self.slots.items() if name == variable]

    def default_priors(self) -> dict[str, Prior]:
        data, priors = self.data, dict[str, Prior]()
        exposure = np.exp(read_log_exposure(data.table, data.exposure)[data.order])
        levels = np.log(np.nansum(data.counts, axis=0) / (exposure @ ~np.isnan(data.counts)))
        for part, level in zip(data.parts, [*levels, levels.min() - 1], strict=False):
            priors |= _coefficient_priors(data.terms.design, f"count({part}):", level, 2.5, self._slope_sd)
        for part in data.inflated:
            priors |= _coefficient_priors(data.zero, f"zero({part}):", 0, 1.5, 1.5) if data.zero else {}
        return priors | dict.fromkeys(self.labels_of("smooth_sd"), Prior("gamma", (2, 2)))

    def stan_priors(self, priors: Priors, variable: str, *shape: int) -> Array:
        return np.reshape([stan_prior(priors[label]) for label in self.labels_of(variable)], (*shape, 3))

    def stan_data(self, priors: Priors, fitted: Rows) -> dict[str, Any]:
        data, design, zero = self.data, self.data.terms.design, self.data.zero
        count = np.array([standardised_priors(priors, design, f"count({part}):") for part in data.parts])
        zeros = [standardised_priors(priors, zero, f"zero({part}):") for part in data.inflated if zero]
        zero_priors: Array = np.reshape(zeros, (len(zeros), 2, fitted.u.shape[1]))
        return data.terms.stan_smooths() | {
            "parts": len(data.parts),
            "inflated": len(data.inflated),
            "P": len(design.names),
            "count_to_user": design.to_user,
            "P_zero": fitted.u.shape[1],
            "zero_to_user": zero.to_user if zero else np.empty((0, 0)),
            "smooth_information": self._information,
            "prior_count_mean": count[:, 0],
            "prior_count_sd": count[:, 1],
            "prior_zero_mean": zero_priors[:, 0],
            "prior_zero_sd": zero_priors[:, 1],
            "prior_smooth_sd": self.stan_priors(priors, "smooth_sd", len(data.parts), len(data.terms.smooths)),
        }

    def start(self) -> dict[str, Array]:
        """The coefficients at the default priors' centres, and flat smooths."""
        data, terms, defaults = self.data, self.data.terms, self.default_priors()
        return {
            "beta": np.array([standardised_priors(defaults, terms.design, f"count({p}):")[0] for p in data.parts]),
            "gamma": np.zeros((len(data.inflated), len(data.zero.names) if data.zero else 0)),
            "smooth_sd": np.full((len(data.parts), len(terms.smooths)), 0.5),
            "smooth_raw": np.zeros((len(data.parts), len(terms.spread))),
        }

    def draw_prior(self, priors: Priors, rng: np.random.Generator) -> dict[str, Any]:
        data, values = self.data, dict[str, Any]()
        for part in data.parts:
            values |= draw_coefficients(priors, data.terms.design, rng, f"count({part}):")
            for smooth in data.terms.smooths:
                values[f"weights({part}):{smooth.name}"] = rng.standard_normal(len(smooth.spline.spread))
        for part in data.inflated:
            values |= draw_coefficients(priors, data.zero, rng, f"zero({part}):") if data.zero else {}
        return values | {
            label: draw_prior(priors[label], rng) for label in self.slots if label in priors.keys() - values
        }

    def variables(self, priors: Priors, parameters: Mapping[str, Any]) -> dict[str, Array]:
        """Values by label as the variables that a fit keeps."""
        values, terms = {}, self.data.terms
        for label, (name, place) in reversed(self.slots.items()):  # a variable's last label gives its shape
            value = parameters[label]
            if np.ndim(value) or not np.isfinite(value) or (value <= 0 and name.endswith(("variance", "shape"))):
                raise InputError(f"{label} cannot be {value!r}. It is one number, and a variance or shape is above 0.")
            if name not in values:
                values[name] = np.zeros(np.add(place, 1))
            values[name][place] = value
        if terms.smooths:
            weights = [
                np.concatenate([weights_of(parameters, part, s.name, len(s.spline.spread)) for s in terms.smooths])
                for part in self.data.parts
            ]
            values["smooth_coefficient"] = values["smooth_sd"][:, terms.smooth_of] * terms.spread * weights
            values["smooth_sd"] = np.maximum(np.abs(values["smooth_sd"]), 1e-100)
        return values

    def parameters(self, kept: Mapping[str, Array]) -> dict[str, Array]:
        """The parameters that a fit leaves out, from the variables (draw, ...) that it keeps."""
        terms, zero = self.data.terms, self.data.zero
        found = {"beta": kept["count_coefficient"] @ np.linalg.inv(terms.design.to_user).T}
        if zero:
            found["gamma"] = kept["zero_coefficient"] @ np.linalg.inv(zero.to_user).T
        if terms.smooths:
            sds = kept["smooth_sd"][..., terms.smooth_of] * terms.spread
            found["smooth_raw"] = kept["smooth_coefficient"] * np.sqrt(sds**-2 + self._information[:, None])
        return found


def slots_for(prefix: str, variable: str, parts: Sequence[str], terms: Sequence[str] | None = None) -> Slots:
    """Labels like `count(a):depth` for a variable by part and term, or like `shape(a)` for one by part."""
    if terms is None:
        return {f"{prefix}({part})": (variable, (p,)) for p, part in enumerate(parts)}
    return {
        f"{prefix}({part}):{term}": (variable, (p, t)) for p, part in enumerate(parts) for t, term in enumerate(terms)
    }


def weights_of(parameters: Mapping[str, Any], part: str, term: str, size: int) -> Array:
    """A spline's coefficients in units of their prior standard deviations. One number stands for them all."""
    weights = np.asarray(parameters[f"weights({part}):{term}"], dtype=float)
    if weights.shape not in ((), (size,)):
        raise InputError(f"weights({part}):{term} takes {size} numbers, or one for them all.")
    return np.broadcast_to(weights, size)


def _coefficient_priors(design: Design, prefix: str, level: float, step: float, slope: float) -> dict[str, Prior]:
    """`step` is the scale of the intercept and of indicators, and `slope` that of a column's standard deviation."""
    indicator = np.isin(design.x, (0, 1)).all(axis=0)
    is_level = [name == "Intercept" for name in design.names]
    if not design.has_intercept:  # the levels of a factor may stand in for it
        whole: list[int] = next(
            (columns for columns in design.terms.values() if np.all(design.x[:, columns].sum(1) == 1)), []
        )
        is_level = [column in whole for column in range(len(design.names))]
    sds = np.where(indicator, step, slope / design.scale)
    return {prefix + name: normal(level * is_level[c], sds[c]) for c, name in enumerate(design.names)}
