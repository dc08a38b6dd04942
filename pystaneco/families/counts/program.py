"""What both count programs take in the same form: labels, priors, data and starting values."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.coefficients import coefficient_priors, draw_coefficients, standardised_priors
from pystaneco.core.priors import Prior, draw_prior
from pystaneco.errors import InputError
from pystaneco.families.counts.data import SHARED, CountData, Rows, read_log_exposure
from pystaneco.families.counts.penalised import Penalised, Priors, Slots, slots_for, stan_priors

WORKING = ("beta", "gamma", "smooth_raw", "zero_smooth_raw", "random_raw", "zero_random_raw", "log_likelihood")
MANY_GROUPS = 100
_MOST_EFFECTS_A_GROUP = 6


class CountProgram(ABC):
    noise: tuple[str, ...]
    """The Stan variables that, with the rates, fix the shipped distribution."""
    exact: Mapping[str, int]
    """The polynomials' lengths for results, which can afford more than the sampler."""
    joint = False
    """Whether a row's parts have lognormal noise that is integrated out together."""
    factors = 0
    """How many latent factors each row has."""
    regimes = 1

    def __init__(self, data: CountData, noise_slots: Slots, slope_sd: float, overdispersed: bool) -> None:
        """`slope_sd` is how far one standard deviation of a covariate is expected to move a log rate."""
        self.data, self._slope_sd = data, slope_sd
        self._penalised = _penalised(data, overdispersed)
        shared = data.shared_design.names if data.shared_design else []
        self.slots = (
            slots_for("count", "count_coefficient", data.count.parts, data.terms.design.names)
            | {f"count({SHARED}):{term}": ("shared_coefficient", (t,)) for t, term in enumerate(shared)}
            | slots_for("zero", "zero_coefficient", data.inflated, data.zero.names if data.zero else [])
            | {label: slot for each in self._penalised for label, slot in each.slots.items()}
            | noise_slots
        )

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
            prefix = f"count({part}):"
            priors |= coefficient_priors(data.designs[prefix], level, self._slope_sd, prefix, level_sd=2.5)
        for part in data.inflated:
            priors |= coefficient_priors(data.logit.terms.design, 0, 1.5, f"zero({part}):")
        return priors | {label: prior for each in self._penalised for label, prior in each.default_priors().items()}

    def stan_priors(self, priors: Priors, variable: str, *shape: int) -> Array:
        return stan_priors(priors, self.labels_of(variable), *shape)

    def stan_data(self, priors: Priors, fitted: Rows) -> dict[str, Any]:
        data, design, zero = self.data, self.data.terms.design, self.data.zero
        count = np.array([standardised_priors(priors, design, f"count({part}):") for part in data.count.parts])
        zeros = [standardised_priors(priors, zero, f"zero({part}):") for part in data.inflated if zero]
        zero_priors: Array = np.reshape(zeros, (len(zeros), 2, fitted.u.shape[1]))
        return {
            **data.terms.stan_smooths(),
            **{name: value for each in self._penalised for name, value in each.stan_data(priors).items()},
            "parts": len(data.parts),
            "inflated": len(data.inflated),
            "P": len(design.names),
            "count_to_user": design.to_user,
            "P_zero": fitted.u.shape[1],
            "zero_to_user": zero.to_user if zero else np.empty((0, 0)),
            "H_zero": len(data.logit.terms.smooths),
            "K_zero": len(data.logit.terms.spread),
            "prior_count_mean": count[:, 0],
            "prior_count_sd": count[:, 1],
            "prior_zero_mean": zero_priors[:, 0],
            "prior_zero_sd": zero_priors[:, 1],
        }

    def start(self) -> dict[str, Array]:
        """The coefficients at the default priors' centres, flat smooths, and no group apart."""
        data, design, defaults = self.data, self.data.terms.design, self.default_priors()
        return {
            "beta": np.array([standardised_priors(defaults, design, f"count({p}):")[0] for p in data.count.parts]),
            "gamma": np.zeros((len(data.inflated), len(data.zero.names) if data.zero else 0)),
            **{name: value for each in self._penalised for name, value in each.start().items()},
        }

    def starts(self) -> list[dict[str, Array]]:
        return [self.start()]

    def numbered_groups(self) -> dict[str, Array]:
        """If a grouping has many groups: the effects' parameters, with each one's group from 1, and 0 for the rest."""
        own = {f"{of.prefix}random_raw": of for of in (self.data.count, self.data.logit) if of.groups.effects}
        sizes = {e.groups: n for of in own.values() for e, n in zip(of.groups.effects, of.groups.sizes, strict=True)}
        if self.factors or max(sizes.values(), default=0) < MANY_GROUPS:
            return {}
        largest = max(sizes, key=lambda columns: sizes[columns])
        found = {name: np.tile(of.group_numbers(largest), (len(of.parts), 1)) for name, of in own.items()}
        return found if sum(np.sum(each == 1) for each in found.values()) <= _MOST_EFFECTS_A_GROUP else {}

    def draw_prior(self, priors: Priors, rng: np.random.Generator) -> dict[str, Any]:
        designs, values = self.data.designs, dict[str, Any]()
        for each, parts in zip(self._penalised, (self.data.parts, self.data.inflated), strict=True):
            for part in parts:
                prefix = f"{each.predictor.kind}({part}):"
                values |= draw_coefficients(priors, designs[prefix], rng, prefix)
                values |= each.draw_weights(part, rng) if part in each.predictor.parts else {}
        return values | {
            label: draw_prior(priors[label], rng) for label in self.slots if label in priors.keys() - values
        }

    def variables(self, priors: Priors, parameters: Mapping[str, Any]) -> dict[str, Array]:
        """Values by label as the variables that a fit keeps."""
        values = {}
        for label, (name, place) in reversed(self.slots.items()):  # a variable's last label gives its shape
            value = parameters[label]
            if np.ndim(value) or not np.isfinite(value) or (value <= 0 and name.endswith(("variance", "shape"))):
                raise InputError(f"{label} cannot be {value!r}. It is one number, and a variance or shape is above 0.")
            if name not in values:
                values[name] = np.zeros(np.add(place, 1))
            values[name][place] = value
        for each in self._penalised:
            values |= each.variables(values, parameters)
        return values

    def parameters(self, kept: Mapping[str, Array]) -> dict[str, Array]:
        """The parameters that a fit leaves out, from the variables (draw, ...) that it keeps."""
        terms, zero = self.data.terms, self.data.zero
        found = {"beta": kept["count_coefficient"] @ np.linalg.inv(terms.design.to_user).T}
        if zero:
            found["gamma"] = kept["zero_coefficient"] @ np.linalg.inv(zero.to_user).T
        return found | {name: value for each in self._penalised for name, value in each.parameters(kept).items()}


def random_rows(prefix: str, level: Array, weight: Array) -> dict[str, Array]:
    """Some rows' random effects as Stan takes them."""
    return {f"{prefix}random_level": level.T.astype(int) + 1, f"{prefix}random_weight": weight}


def _penalised(data: CountData, overdispersed: bool) -> list[Penalised]:
    """With guesses at what rows tell of their log rate, and of their chance of a zero. They set only the units."""
    fitted, counts, seen = data.table.iloc[data.order], np.nan_to_num(data.counts), ~np.isnan(data.counts)

    def of_rates(total: Callable[[Array], Array]) -> Array:
        parts = np.column_stack([counts, counts.min(axis=1) / 3])[:, : len(data.count.parts)]
        return total(parts / (1 + overdispersed * parts))

    def of_logits(total: Callable[[Array], Array]) -> Array:
        positive, zeros = np.maximum(total(counts > 0), 1e-300), total(data.counts == 0)
        beyond_chance = -np.expm1(1 - np.maximum(total(counts) / positive, 1))
        found = 0.15 * positive * zeros / np.maximum(total(seen), 1e-300) * (1 + beyond_chance) ** 2
        return np.pad(found, ((0, 0), (0, 1)))[:, : len(data.inflated)]

    return [
        Penalised(data.count, *data.count.levels(fitted), of_rates, 0.7),
        Penalised(data.logit, *data.logit.levels(fitted), of_logits, 1),
    ]
