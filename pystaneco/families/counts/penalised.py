"""A predictor's smooths and random effects, whose sizes are estimated: their labels, priors and Stan variables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.priors import Prior, stan_prior
from pystaneco.errors import InputError
from pystaneco.families.counts.predictor import Predictor

Slots = dict[str, tuple[str, tuple[int, ...]]]
"""For each of the summary's labels, its Stan variable and its place there."""
Priors = Mapping[str, Prior]


@dataclass(frozen=True)
class Penalised:
    """Stan's variables go by their names in the count part. The zero part's have the predictor's prefix."""

    predictor: Predictor
    level: Array
    weight: Array
    """Of the fitted rows, (row, effect)."""
    information: Callable[[Callable[[Array], Array]], Array]
    """A guess at the precision that some rows give each part's predictor, from a function that adds up over them."""
    smooth_share: float
    """How much of all the rows' information a smooth's coefficient is taken to have."""

    @cached_property
    def _smooth_slots(self) -> Slots:
        of, name = self.predictor, f"{self.predictor.prefix}smooth_sd"
        return slots_for(name, name, of.parts, [smooth.name for smooth in of.terms.smooths])

    @cached_property
    def _random_slots(self) -> Slots:
        of, effects = self.predictor, [effect.name for effect in self.predictor.groups.effects]
        return slots_for(f"{of.prefix}var", f"{of.prefix}random_variance", of.parts, effects)

    @property
    def slots(self) -> Slots:
        return self._smooth_slots | self._random_slots

    @cached_property
    def _level_information(self) -> Array:
        def by_level(values: Array) -> Array:
            found = np.zeros((len(self.predictor.effect_of), values.shape[1]))
            np.add.at(found, self.level, self.weight[..., None] ** 2 * values[:, None])
            return found

        return self.information(by_level).T

    @cached_property
    def smooth_information(self) -> Array:
        return self.smooth_share * self.information(lambda values: values.sum(axis=0, keepdims=True))[0]

    @property
    def _mean_squares(self) -> Array:
        return np.mean(self.weight**2, axis=0)

    def _named(self, values: dict[str, Any]) -> dict[str, Any]:
        return {self.predictor.prefix + name: value for name, value in values.items()}

    def default_priors(self) -> dict[str, Prior]:
        """A random effect's standard deviation, on the predictor's scale, is half-normal(1)."""
        rates = self._mean_squares / 2
        variances = {label: Prior("gamma", (0.5, rates[g])) for label, (_, (_, g)) in self._random_slots.items()}
        return dict.fromkeys(self._smooth_slots, Prior("gamma", (2, 2))) | variances

    def stan_data(self, priors: Priors) -> dict[str, Any]:
        of = self.predictor
        smooths, effects = len(of.terms.smooths), len(of.groups.effects)
        own = {
            "smooth_of": of.terms.smooth_of + 1,
            "smooth_spread": of.terms.spread,
            "smooth_information": self.smooth_information,
            "random_terms": effects,
            "random_levels": len(of.effect_of),
            "random_of": of.effect_of + 1,
            "random_information": self._level_information,
        }
        return self._named(own) | {
            f"prior_{of.prefix}smooth_sd": stan_priors(priors, self._smooth_slots, len(of.parts), smooths),
            f"prior_{of.prefix}random_variance": stan_priors(priors, self._random_slots, len(of.parts), effects),
        }

    def start(self) -> dict[str, Array]:
        of, parts = self.predictor, len(self.predictor.parts)
        values = {
            "smooth_sd": np.full((parts, len(of.terms.smooths)), 0.5),
            "smooth_raw": np.zeros((parts, len(of.terms.spread))),
            "random_variance": np.tile(0.25 / self._mean_squares, (parts, 1)),
            "random_raw": np.zeros((parts, len(of.effect_of))),
        }
        return self._named(values)

    def _sizes(self) -> tuple[dict[str, int], dict[str, int]]:
        terms, groups = self.predictor.terms, self.predictor.groups
        effects = {effect.name: size for effect, size in zip(groups.effects, groups.sizes, strict=True)}
        return {smooth.name: len(smooth.spline.spread) for smooth in terms.smooths}, effects

    def draw_weights(self, part: str, rng: np.random.Generator) -> dict[str, Array]:
        sizes = [(name, size) for each in self._sizes() for name, size in each.items()]
        return self._named({f"weights({part}):{name}": rng.standard_normal(size) for name, size in sizes})

    def variables(self, values: Mapping[str, Array], parameters: Mapping[str, Any]) -> dict[str, Array]:
        """The coefficients that a fit keeps, from the scales among `values` and the weights among `parameters`."""
        of, (smooths, effects), found = self.predictor, self._sizes(), {}

        def weights(sizes: dict[str, int]) -> Array:
            labels = [[(f"{of.prefix}weights({part}):{name}", sizes[name]) for name in sizes] for part in of.parts]
            return np.array([np.concatenate([weights_of(parameters, *each) for each in row]) for row in labels])

        if smooths:
            sds = values[f"{of.prefix}smooth_sd"]
            found["smooth_coefficient"] = sds[:, of.terms.smooth_of] * of.terms.spread * weights(smooths)
            found["smooth_sd"] = np.maximum(np.abs(sds), 1e-100)
        if effects:
            sds = np.sqrt(values[f"{of.prefix}random_variance"])[:, of.effect_of]
            found["random_effect"] = sds * np.pad(weights(effects), ((0, 0), (0, len(effects))))
        return self._named(found)

    def parameters(self, kept: Mapping[str, Array]) -> dict[str, Array]:
        """Those in the sampler's units, from the variables (draw, ...) that a fit keeps."""
        of, found = self.predictor, {}
        if of.terms.smooths:
            sds = kept[f"{of.prefix}smooth_sd"][..., of.terms.smooth_of] * of.terms.spread
            precision = sds**-2 + self.smooth_information[:, None]
            found["smooth_raw"] = kept[f"{of.prefix}smooth_coefficient"] * np.sqrt(precision)
        if of.groups.effects:
            precision = 1 / kept[f"{of.prefix}random_variance"][..., of.effect_of] + self._level_information
            found["random_raw"] = kept[f"{of.prefix}random_effect"] * np.sqrt(precision)
        return self._named(found)


def slots_for(prefix: str, variable: str, parts: Sequence[str], terms: Sequence[str] | None = None) -> Slots:
    """Labels like `count(a):depth` for a variable by part and term, or like `shape(a)` for one by part."""
    if terms is None:
        return {f"{prefix}({part})": (variable, (p,)) for p, part in enumerate(parts)}
    return {
        f"{prefix}({part}):{term}": (variable, (p, t)) for p, part in enumerate(parts) for t, term in enumerate(terms)
    }


def stan_priors(priors: Priors, labels: Sequence[str] | Slots, *shape: int) -> Array:
    return np.reshape([stan_prior(priors[label]) for label in labels], (*shape, 3))


def weights_of(parameters: Mapping[str, Any], label: str, size: int) -> Array:
    """Coefficients in units of their prior standard deviations. One number stands for them all."""
    weights = np.asarray(parameters[label], dtype=float)
    if weights.shape not in ((), (size,)):
        raise InputError(f"{label} takes {size} numbers, or one for them all.")
    return np.broadcast_to(weights, size)
