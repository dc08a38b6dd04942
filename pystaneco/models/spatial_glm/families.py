"""The families of response: what each accepts, and rough figures for its priors and its warm start."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from pystaneco.arrays import Array
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import listing, reject_rows

_INVERSES: dict[str, Callable[[Array], Array]] = {"log": np.exp, "logit": expit, "identity": np.positive}


@dataclass(frozen=True)
class Family:
    name: str
    code: int
    """Stan's `family`. For a delta family, that of the amount."""
    link: str
    parameters: tuple[str, ...] = ()

    @property
    def amount(self) -> str:
        return self.name.removeprefix("delta_")

    @property
    def parts(self) -> tuple[str, ...]:
        """What the labels of each predictor start with."""
        return ("",) if self.name == self.amount else ("presence:", "positive:")

    @property
    def counted(self) -> bool:
        return self.name in ("binomial", "poisson", "negative_binomial")

    @property
    def has_zeros(self) -> bool:
        return self.counted or self.name == "tweedie" or len(self.parts) == 2

    def link_of(self, part: int) -> str:
        return self.link if part == len(self.parts) - 1 else "logit"

    def inverse(self, part: int) -> Callable[[Array], Array]:
        return _INVERSES[self.link_of(part)]

    def check(self, table: pd.DataFrame, name: str, y: Array, trials: Array) -> None:
        """Refuse values that the family cannot give. NaN is a missing response."""

        def reject(bad: Array, fault: str, advice: str) -> None:
            reject_rows(table, bad, f"The response {name!r} {fault}", advice)

        if self.name != "student_t":
            reject(y < 0, "is negative", 'Only family="student_t" takes negative values.')
        if self.counted:
            advice = 'Give the successes, and name their trials with trials=; or, for shares, use family="beta".'
            other = 'For a catch over effort, give the count and exposure=. For weights, use family="tweedie".'
            reject(y % 1 > 0, "is not a whole number", advice if self.name == "binomial" else other)
        if self.name == "binomial":
            reject(y > trials, "is above its number of trials", "Name the trials with trials=; without it there is 1.")
        elif self.name == "beta":
            reject((y == 0) | (y >= 1), "is not strictly between 0 and 1", 'For counts of trials, use "binomial".')
        elif self.name in ("gamma", "lognormal"):
            reject(y == 0, "is zero", f'A {self.name} has no zeros. Use family="delta_{self.name}" or "tweedie".')


FAMILIES = {
    family.name: family
    for family in (
        Family("binomial", 1, "logit"),
        Family("poisson", 2, "log"),
        Family("negative_binomial", 3, "log", ("shape",)),
        Family("tweedie", 4, "log", ("dispersion", "power")),
        Family("gamma", 5, "log", ("shape",)),
        Family("lognormal", 6, "log", ("dispersion",)),
        Family("beta", 7, "logit", ("shape",)),
        Family("student_t", 8, "identity", ("dispersion", "degrees_of_freedom")),
        Family("delta_gamma", 5, "log", ("shape",)),
        Family("delta_lognormal", 6, "log", ("dispersion",)),
    )
}


def require_variation(family: Family, name: str, y: Array, trials: Array) -> None:
    if family.has_zeros and not y.any():
        raise InputError(f"The response {name!r} is zero in every row, so there is nothing to fit.")
    if family.name == "binomial" and np.all(y == trials):
        raise InputError(f"The response {name!r} is a success in every trial, so there is nothing to fit.")
    if len(family.parts) == 2 and y.all():
        raise InputError(f'The response {name!r} has no zeros. Use family="{family.amount}".')
    if not family.counted and np.ptp(y[y > 0] if family.has_zeros else y) == 0:
        raise InputError(f'The response {name!r} has only one amount. For presences, use family="binomial".')


def warn_of_separation(family: Family, rows: pd.Index, x: Array, y: Array, trials: Array) -> None:
    """Newton's method on the terms alone never settles in rows whose outcome they can predict perfectly."""
    two_sided = family.name == "binomial" or len(family.parts) == 2
    outcome, eta = y / np.maximum(trials, 1) if family.name == "binomial" else 1.0 * (y > 0), np.zeros(len(y))
    for _ in range(20):
        mean = (expit if two_sided else np.exp)(np.clip(eta, -30, 30))
        weight = mean * (1 - two_sided * mean)
        step = x @ np.linalg.solve(x.T * weight @ x + 1e-12 * np.eye(x.shape[1]), x.T @ (outcome - mean))
        if not (moving := np.abs(step) > 0.01).any():
            return
        eta += step
    warn(
        f"The terms predict the {'outcome' if two_sided else 'zeros'} perfectly in rows {listing(rows[moving])} "
        "(separation), so only the priors bound some coefficients. Merge levels, or drop a term."
    )


@dataclass(frozen=True)
class Sketch:
    """One predictor, roughly."""

    centre: float
    unit: float
    """A large change in it."""
    noise: float
    """The response's variance about it, on its own scale, for the families that are continuous."""
    information: Array
    """The precision that each row gives it."""


def sketches(family: Family, y: Array, trials: Array, exposure: Array, x: Array) -> list[Sketch]:
    """The rows should be in an order that keeps neighbours together."""
    if len(family.parts) == 2:
        presence = sketches(FAMILIES["binomial"], 1.0 * (y > 0), trials, exposure, x)
        amount = _continuous(family, y[y > 0], exposure[y > 0], x[y > 0])
        return [*presence, Sketch(amount.centre, 1, amount.noise, (y > 0) / amount.noise)]
    if not family.has_zeros:
        return [_continuous(family, y, exposure, x)]
    if family.name == "binomial":
        mean = y.sum() / trials.sum()
        chance = (y + 2 * mean) / (trials + 2)
        return [Sketch(float(logit(mean)), 1, 1, 0.8 * trials * chance * (1 - chance))]
    centre, information = float(np.log(y.sum() / exposure.sum())), (y + min(y.mean(), 1)) / 2
    if family.name == "poisson":
        return [Sketch(centre, 1, 1, np.maximum(y, information))]
    noise = _continuous(family, y[y > 0], exposure[y > 0], x[y > 0]).noise
    if family.name == "negative_binomial":
        return [Sketch(centre, 1, noise, 1 / (1 / information + noise))]
    information = np.full(len(y), -np.log(np.mean(y == 0)) / 2 if np.mean(y == 0) > 0.05 else 1 / noise)
    return [Sketch(centre, 1, noise, information)]


def _continuous(family: Family, y: Array, exposure: Array, x: Array) -> Sketch:
    linked = y if family.link == "identity" else logit(y) if family.link == "logit" else np.log(y / exposure)
    residuals = linked - x @ np.linalg.lstsq(x, linked)[0]
    noise = np.mean(np.diff(residuals) ** 2) / 2 if len(y) > x.shape[1] + 2 else linked.var()
    noise = float(max(noise, 1e-8 * linked.var()) or 1)
    unit = float(y.std()) if family.link == "identity" else 1
    return Sketch(float(linked.mean()), unit, noise, np.full(len(y), 1 / noise))


def draw(family: Family, links: Array, trials: int, given: Mapping[str, Array], rng: np.random.Generator) -> Array:
    """The shipped program's draws of one row, from its predictors (part, draw).

    Stan's random numbers run on from row to row, so that a row's would depend on the rows before it.
    """
    mean = family.inverse(len(links) - 1)(links[-1])
    shape, dispersion = given.get("shape", mean), given.get("dispersion", mean)

    def tweedie() -> Array:
        power = given["power"]
        rate, alpha = np.minimum(mean ** (2 - power) / (dispersion * (2 - power)), 1e9), (2 - power) / (power - 1)
        return rng.gamma(rng.poisson(rate) * alpha) * dispersion * (power - 1) * mean ** (power - 1)

    amounts = {
        "binomial": lambda: rng.binomial(trials, mean),
        "poisson": lambda: rng.poisson(np.minimum(mean, 1e9)),
        "negative_binomial": lambda: rng.poisson(np.minimum(mean * rng.gamma(shape) / shape, 1e9)),
        "tweedie": tweedie,
        "gamma": lambda: mean * rng.gamma(shape) / shape,
        "lognormal": lambda: mean * rng.lognormal(-(dispersion**2) / 2, dispersion),
        "beta": lambda: rng.beta(shape * mean, shape * expit(-links[-1])),
        "student_t": lambda: mean + dispersion * rng.standard_t(given["degrees_of_freedom"]),
    }[family.amount]()
    return amounts * (rng.random(len(mean)) < expit(links[0])) if len(links) == 2 else amounts
