"""Joint zero-inflated counts: their options, priors and Stan data."""

from collections.abc import Mapping
from functools import cached_property
from itertools import combinations
from types import MappingProxyType
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.priors import Prior, Priors, normal
from pystaneco.core.run import Run
from pystaneco.engine.base import Options, Values
from pystaneco.errors import InputError
from pystaneco.families.counts.lognormal import Rule
from pystaneco.families.counts.model import CountModel, Slots, slots_for
from pystaneco.families.counts.splits import Splits
from pystaneco.inputs.checks import choice, whole_number
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.limits import require_memory
from pystaneco.models.joint_counts.fit import JointCountsFit
from pystaneco.resources import PathLike

_DEFAULT_NODES = {1: 1, 2: 7, 3: 49, 4: 125}  # by the number of responses
_MOST_DEFAULT_NODES = 256
_MANY_ROWS, _NODES_FOR_MANY_ROWS = 2000, 11  # the rows' errors add up
_SMALL_COUNT = 30  # up to which lognormal_peak in Stan is quick


class JointCounts(CountModel[JointCountsFit]):
    """Counts of one or more species, with excess zeros, unequal effort and smooth effects.

    Args:
        formula: Such as `"a + b ~ gear + s(temperature)"`. `s(x, knots=10)` is a thin-plate smooth.
        data: A DataFrame or a file's path.
        zero: The formula for the logit of a structural zero, or None for no zero inflation.
        exposure: A column of effort, to which the counts' rates are proportional.
        dependence: "lognormal" for correlated noise in the log rates, "shared" for a common count, or None.
        family: "poisson", or "negative_binomial" for overdispersion without lognormal noise.
        shared_zero: Whether the shared count has structural zeros too.
        nodes: The most quadrature nodes for each row's lognormal noise.
        missing: "drop" drops rows that lack a covariate or their exposure; by default they are an error.
    """

    _programs = ("joint_counts",)
    _folds = ("random",)
    _nuts_defaults = MappingProxyType({"target_accept": 0.85, "draws": 1000})  # sparse levels have skewed effects
    _functions = ("s",)
    _working = ("beta", "gamma", "smooth_raw", "correlation_root")
    _slope_sd = 1.5

    def __init__(
        self,
        formula: str,
        data: TableLike,
        zero: str | None = "~ 1",
        exposure: str | None = None,
        dependence: str | None = "lognormal",
        family: str = "poisson",
        *,
        shared_zero: bool = False,
        nodes: int | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | None = None,
        extra_data: Values | None = None,
    ) -> None:
        self._lognormal = choice(dependence, ("lognormal", "shared", None), "dependence") == "lognormal"
        self._negative_binomial = choice(family, ("poisson", "negative_binomial"), "family") != "poisson"
        if self._lognormal and self._negative_binomial:
            raise InputError(
                "Lognormal noise already makes the counts overdispersed, and cannot be told from a negative "
                'binomial\'s. With family="negative_binomial", pass dependence="shared" or dependence=None.'
            )
        self._read(formula, as_table(data), zero, exposure, missing)
        self._name_parts(dependence == "shared", bool(shared_zero))
        default = _DEFAULT_NODES.get(len(self._names), _MOST_DEFAULT_NODES)
        if len(self._names) == 2 and len(self._counts) > _MANY_ROWS:
            default = _NODES_FOR_MANY_ROWS
        self._nodes = default if nodes is None else whole_number(nodes, "nodes", least=3)
        self._rule = self._rule_of(self._nodes)
        self._arguments = {
            "formula": formula,
            "data": self.data,
            "zero": zero,
            "exposure": exposure,
            "dependence": dependence,
            "family": family,
            "shared_zero": bool(shared_zero),
            "nodes": nodes,
        }
        super().__init__(priors, stan_file, extra_data)

    def _rule_of(self, nodes: int) -> Rule:
        axes = self._lognormal * (len(self._names) - 1)
        numbers = float(len(self._counts)) * (nodes if axes else 1) * (200 + 10 * len(self._names) ** 2)
        require_memory(numbers, "The quadrature", 'Lower nodes=, fit fewer responses, or use dependence="shared".')
        return Rule.of(axes, nodes)

    def _noise_slots(self) -> Slots:
        if not self._lognormal:
            return slots_for("shape", "shape", self._names if self._negative_binomial else [])
        pairs = combinations(enumerate(self._names), 2)
        correlations: Slots = {f"correlation({a},{b})": ("correlation", (j, k)) for (j, a), (k, b) in pairs}
        return slots_for("variance", "variance", self._names) | correlations

    @cached_property
    def _correlated(self) -> bool:
        return self._lognormal and len(self._names) > 1

    def _default_priors(self) -> dict[str, Prior]:
        return (
            super()._default_priors()
            | dict.fromkeys(self._labels_of("variance"), Prior("gamma", (2, 1)))
            | dict.fromkeys(self._labels_of("shape"), Prior("lognormal", (0, 2)))
            | ({"correlation": Prior("lkj", (1,))} if self._correlated else {})
        )

    def _published_priors(self) -> dict[str, Prior]:
        """The noise has the margins of the source's Wishart(I, 2) prior on its precision."""
        coefficients = self._labels_of("count_coefficient") + self._labels_of("zero_coefficient")
        return (
            dict.fromkeys(coefficients, normal(0, 10))
            | dict.fromkeys(self._labels_of("variance"), Prior("inv_gamma", (0.5, 0.5)))
            | ({"correlation": Prior("lkj", (0.5,))} if self._correlated else {})
        )

    def _stan_data(self) -> dict[str, Any]:
        design, zero, (rows, responses) = self._terms.design, self._zero, self._counts.shape
        noisy, entered = (self._counts, self._counts[:0]) if self._lognormal else (self._counts[:0], self._counts)
        return {
            **self._common_stan_data(noisy=self._lognormal or self._negative_binomial),
            **Splits(entered, self._shared).stan_data(np.zeros(rows, dtype=int), 1),
            **_rule_data(self._rule_of(self._nodes), terms=6 if self._correlated else 20),
            "N": rows,
            "J": responses,
            "lognormal": int(self._lognormal),
            "negative_binomial": int(self._negative_binomial),
            "X": design.standardise(design.x),
            "log_exposure": self._log_exposure,
            "U": zero.standardise(zero.x) if zero else np.empty((rows, 0)),
            "batch_start": [1, 1 + int(np.sum(np.nanmax(self._counts, axis=1) <= _SMALL_COUNT)), rows + 1],
            "count": np.nan_to_num(noisy),
            "seen": (noisy >= 0).astype(float),
            "informative": (noisy >= (1 if zero else 0)).astype(float),
            "prior_variance": self._stan_priors("variance", self._lognormal * responses),
            "prior_correlation": self.priors["correlation"].arguments[0] if self._correlated else 1.0,
            "prior_shape": self._stan_priors("shape", self._negative_binomial * responses),
        }

    def _initial_values(self) -> list[Values]:
        (beta, gamma, smooths), responses = self._starting_coefficients(), len(self._names)
        noise = {
            "variance": np.ones(self._lognormal * responses),
            "correlation_root": np.eye(responses if self._lognormal else 1),
            "shape": np.ones(self._negative_binomial * responses),
        }
        return [{"beta": beta, "gamma": gamma, **smooths, **noise}]

    def _finer_quadrature(self) -> tuple[dict[str, Any], str] | None:
        if not self._correlated:
            return None
        nodes = self._nodes * 3
        return _rule_data(self._rule_of(nodes), terms=20), f"Try nodes={nodes}."

    def _run(self, options: Options) -> Run:
        run = super()._run(options)
        if not self._correlated:
            run.draws.pop("correlation", None)
        return run

    def _make_fit(self, run: Run) -> JointCountsFit:
        return JointCountsFit(self, run)

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        values = super()._draw_prior(rng)
        if self._correlated:
            matrix = _draw_lkj(len(self._names), self.priors["correlation"].arguments[0], rng)
            values |= {label: matrix[self._slots[label][1]] for label in self._labels_of("correlation")}
        return values

    def _variables(self, parameters: Mapping[str, Any]) -> dict[str, Array]:
        values = super()._variables(parameters)
        if self._correlated:
            upper = np.pad(values["correlation"][0], ((0, 1), (0, 0)))
            values["correlation"] = (upper + upper.T + np.eye(len(upper)))[None]
            if np.linalg.eigvalsh(values["correlation"]).min() <= 0:
                raise InputError("The correlations must make a positive definite matrix. Give every pair's.")
        return values


def _rule_data(rule: Rule, terms: int) -> dict[str, Any]:
    return {"Q": len(rule.weight), "node": rule.node, "weight": rule.weight, "terms": terms}


def _draw_lkj(size: int, shape: float, rng: np.random.Generator) -> Array:
    """A correlation matrix, from independent partial correlations."""
    root, left = np.zeros((size, size)), np.ones(size)
    for column in range(size):
        spread = shape + (size - 2 - column) / 2
        partial: Any = 2 * rng.beta(spread, spread, size - column - 1) - 1 if column < size - 1 else []
        root[column:, column] = np.sqrt(left[column:]) * [1, *np.clip(partial, -1 + 1e-9, 1 - 1e-9)]
        left -= root[:, column] ** 2
    return root @ root.T
