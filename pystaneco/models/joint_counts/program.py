"""The priors, data and starting values of `joint_counts.stan`."""

from collections.abc import Mapping
from itertools import combinations
from types import MappingProxyType
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.coefficients import standardised_priors
from pystaneco.core.priors import Prior, normal
from pystaneco.errors import InputError
from pystaneco.families.counts.data import SHARED, CountData, Rows
from pystaneco.families.counts.noise import normal_rule
from pystaneco.families.counts.penalised import Priors, slots_for, weights_of
from pystaneco.families.counts.program import CountProgram, random_rows
from pystaneco.families.counts.splits import Splits, stan_joint_counts
from pystaneco.inputs.checks import whole_number
from pystaneco.limits import require_memory
from pystaneco.models.joint_counts.factors import FactorGuess

_DEFAULT_NODES = {1: 1, 2: 7, 3: 49, 4: 125}  # by the number of responses
_MOST_DEFAULT_NODES = 256
_MOST_CORRELATED = 60
_MANY_ROWS, _NODES_FOR_MANY_ROWS = 2000, 11  # the rows' errors add up


class JointProgram(CountProgram):
    noise = ("noise_root", "shape")
    exact = MappingProxyType({"terms": 20})

    def __init__(
        self, data: CountData, lognormal: bool, negative_binomial: bool, nodes: int | None, factors: int
    ) -> None:
        names, self.factors, self._guess = data.names, factors, FactorGuess(data, factors)
        if lognormal and len(names) > _MOST_CORRELATED:
            raise InputError(
                f"Lognormal noise takes at most {_MOST_CORRELATED} responses, since each pair has a correlation; these "
                f'are {len(names):,}. dependence="factors" is made for many responses.'
            )
        if factors:
            self.noise = ("factor_loading", "shape")
        self.joint, self.correlated, self._negative_binomial = (
            lognormal,
            lognormal and len(names) > 1,
            negative_binomial,
        )
        slots = slots_for("shape", "shape", names * negative_binomial) | slots_for(
            "variance", "variance", names * lognormal
        )
        slots |= slots_for("variance", "factor_variance", names if factors else [])
        for (j, a), (k, b) in combinations(enumerate(names * lognormal), 2):
            slots[f"correlation({a},{b})"] = "correlation", (j, k)
        super().__init__(data, slots, slope_sd=1.5, overdispersed=lognormal or negative_binomial)
        default = _DEFAULT_NODES.get(len(names), _MOST_DEFAULT_NODES)
        if len(names) == 2 and len(data.order) > _MANY_ROWS:
            default = _NODES_FOR_MANY_ROWS
        self._nodes = default if nodes is None else whole_number(nodes, "nodes", least=3)
        self._rule = self._rule_of(self._nodes)

    def _rule_of(self, nodes: int) -> dict[str, Any]:
        rows, responses = self.data.counts.shape
        numbers = float(rows) * (nodes if self.correlated else 1) * (200 + 10 * responses**2)
        require_memory(numbers, "The quadrature", 'Lower nodes=, fit fewer responses, or use dependence="shared".')
        node, weight = normal_rule(self.joint * (responses - 1), nodes)
        return {"Q": len(weight), "node": node, "weight": weight * np.exp(np.sum(node**2, axis=0) / 2)}

    def finer_quadrature(self) -> tuple[dict[str, Any], str] | None:
        nodes = self._nodes * 3
        return ({**self._rule_of(nodes), **self.exact}, f"Try nodes={nodes}.") if self.correlated else None

    def default_priors(self) -> dict[str, Prior]:
        return (
            super().default_priors()
            | dict.fromkeys(self.labels_of("variance"), Prior("gamma", (2, 1)))
            | dict.fromkeys(self.labels_of("shape"), Prior("lognormal", (0, 2)))
            | ({"correlation": Prior("lkj", (1,))} if self.correlated else {})
            | ({"loading": normal(0, 1)} if self.factors else {})
        )

    def published_priors(self) -> dict[str, Prior]:
        """The noise has the margins of the source's Wishart(I, 2) prior on its precision."""
        return (
            {prefix + term: normal(0, 10) for prefix, design in self.data.designs.items() for term in design.names}
            | dict.fromkeys(self.labels_of("variance"), Prior("inv_gamma", (0.5, 0.5)))
            | ({"correlation": Prior("lkj", (0.5,))} if self.correlated else {})
        )

    def row_data(self, rows: Rows) -> dict[str, Any]:
        own = {"X": rows.x, "U": rows.u, "log_exposure": rows.log_exposure, "smooth_value": rows.smooth_value}
        own |= {"X_shared": rows.shared_x, "Z_zero": rows.zero_basis, "factor_information": self.data.counts[:0]}
        own |= random_rows("", rows.level, rows.weight) | random_rows("zero_", rows.zero_level, rows.zero_weight)
        return {"N": len(rows), "factor_rows": 0, **own, **rows.extra} | (
            {} if self.joint else {"batch_start": [1, 1, 1]}
        )

    def stan_data(self, priors: Priors, fitted: Rows) -> dict[str, Any]:
        counts, responses = self.data.counts, len(self.data.names)
        noisy, entered = (counts, counts[:0]) if self.joint else (counts[:0], counts)
        return {
            **super().stan_data(priors, fitted),
            **self.row_data(fitted),
            **stan_joint_counts(noisy, bool(self.data.zero)),
            "batch_start": stan_joint_counts(counts, False)["batch_start"],
            **Splits(entered, self.data.shared).stan_data(fitted.regime, 1),
            **self._rule,
            "terms": 6 if self.correlated else 20,
            **self._shared_data(priors),
            "factor_count": self.factors,
            **self._no_axes,
            **(self._guess.stan_data() if self.factors else {}),
            "prior_loading_sd": priors["loading"].arguments[1] if self.factors else 1.0,
            "J": responses,
            "lognormal": int(self.joint),
            "negative_binomial": int(self._negative_binomial),
            "prior_variance": self.stan_priors(priors, "variance", self.joint * responses),
            "prior_correlation": priors["correlation"].arguments[0] if self.correlated else 1.0,
            "prior_shape": self.stan_priors(priors, "shape", self._negative_binomial * responses),
        }

    @property
    def _no_axes(self) -> dict[str, Any]:
        return {"held_axes": 0, "factor_reference": np.empty((len(self.data.names), 0)), "factor_hold": np.empty(0)}

    def for_the_prior(self) -> dict[str, Any]:
        """The changes to the data that keep the counts from shaping the factors' units."""
        return self._no_axes | {"factor_information": np.zeros(self.data.counts.shape)} if self.factors else {}

    def _shared_data(self, priors: Priors) -> dict[str, Any]:
        design = self.data.shared_design
        mean, sd = standardised_priors(priors, design, f"count({SHARED}):") if design else np.empty((2, 0))
        return {
            "full": len(self.data.count.parts),
            "P_shared": len(mean),
            "shared_to_user": design.to_user if design else np.empty((0, 0)),
            "prior_shared_mean": mean,
            "prior_shared_sd": sd,
        }

    def starts(self) -> list[dict[str, Array]]:
        start = self.start()
        return [start | each for each in self._guess.starts()] if self.factors else [start]

    def start(self) -> dict[str, Array]:
        ones = {name: np.ones(len(self.labels_of(name))) for name in ("variance", "shape")}
        ones["shared_beta"] = self._shared_data(self.default_priors())["prior_shared_mean"]
        return super().start() | ones | {"correlation_root": np.eye(max(1, len(ones["variance"])))}

    def draw_prior(self, priors: Priors, rng: np.random.Generator) -> dict[str, Any]:
        values = super().draw_prior(priors, rng)
        if self.correlated:
            matrix = _draw_lkj(len(self.data.names), priors["correlation"].arguments[0], rng)
            values |= {label: matrix[self.slots[label][1]] for label in self.labels_of("correlation")}
        for name in self.data.names if self.factors else []:
            values[f"weights({name}):factors"] = weights = rng.standard_normal(self.factors)
            values[f"variance({name})"] = priors["loading"].arguments[1] ** 2 * (weights @ weights)
        return values

    def variables(self, priors: Priors, parameters: Mapping[str, Any]) -> dict[str, Array]:
        values = super().variables(priors, parameters)
        if self.correlated:
            upper = np.pad(values["correlation"], ((0, 1), (0, 0)))
            values["correlation"] = upper + upper.T + np.eye(len(upper))
            if np.linalg.eigvalsh(values["correlation"]).min() <= 0:
                raise InputError("The correlations must make a positive definite matrix. Give every pair's.")
        if self.factors:
            weights = np.array([weights_of(parameters, f"weights({n}):factors", self.factors) for n in self.data.names])
            lengths = np.maximum(np.linalg.norm(weights, axis=1), 1e-300)
            values["factor_loading"] = weights * (np.sqrt(values["factor_variance"]) / lengths)[:, None]
        return values

    def parameters(self, kept: Mapping[str, Array]) -> dict[str, Array]:
        correlation = kept["correlation"] if self.correlated else np.ones((len(kept["count_coefficient"]), 1, 1))
        found = super().parameters(kept) | {"correlation_root": np.linalg.cholesky(correlation)}
        if design := self.data.shared_design:
            found["shared_beta"] = kept["shared_coefficient"] @ np.linalg.inv(design.to_user).T
        return found


def _draw_lkj(size: int, shape: float, rng: np.random.Generator) -> Array:
    """A correlation matrix, from independent partial correlations."""
    root, left = np.zeros((size, size)), np.ones(size)
    for column in range(size):
        spread = shape + (size - 2 - column) / 2
        partial: Any = 2 * rng.beta(spread, spread, size - column - 1) - 1 if column < size - 1 else []
        root[column:, column] = np.sqrt(left[column:]) * [1, *np.clip(partial, -1 + 1e-9, 1 - 1e-9)]
        left -= root[:, column] ** 2
    return root @ root.T
