"""The priors, data and starting values of `joint_counts.stan`."""

from collections.abc import Mapping
from itertools import combinations, product
from types import MappingProxyType
from typing import Any

import numpy as np
from scipy.special import ndtri

from pystaneco.arrays import Array
from pystaneco.core.priors import Prior, normal
from pystaneco.errors import InputError
from pystaneco.families.counts.data import CountData, Rows
from pystaneco.families.counts.program import CountProgram, Priors, slots_for
from pystaneco.families.counts.splits import Splits, stan_joint_counts
from pystaneco.inputs.checks import whole_number
from pystaneco.limits import require_memory

_DEFAULT_NODES = {1: 1, 2: 7, 3: 49, 4: 125}  # by the number of responses
_MOST_DEFAULT_NODES = 256
_MANY_ROWS, _NODES_FOR_MANY_ROWS = 2000, 11  # the rows' errors add up


class JointProgram(CountProgram):
    noise = ("noise_root", "shape")
    exact = MappingProxyType({"terms": 20})

    def __init__(self, data: CountData, lognormal: bool, negative_binomial: bool, nodes: int | None) -> None:
        names = data.names
        self.joint, self.correlated, self._negative_binomial = (
            lognormal,
            lognormal and len(names) > 1,
            negative_binomial,
        )
        slots = slots_for("shape", "shape", names * negative_binomial) | slots_for(
            "variance", "variance", names * lognormal
        )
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
        node, weight = _normal_rule(self.joint * (responses - 1), nodes)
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
        )

    def published_priors(self) -> dict[str, Prior]:
        """The noise has the margins of the source's Wishart(I, 2) prior on its precision."""
        return (
            dict.fromkeys(self.labels_of("count_coefficient") + self.labels_of("zero_coefficient"), normal(0, 10))
            | dict.fromkeys(self.labels_of("variance"), Prior("inv_gamma", (0.5, 0.5)))
            | ({"correlation": Prior("lkj", (0.5,))} if self.correlated else {})
        )

    def row_data(self, rows: Rows) -> dict[str, Any]:
        own = {"X": rows.x, "U": rows.u, "log_exposure": rows.log_exposure, "smooth_value": rows.smooth_value}
        return {"N": len(rows), **own, **rows.extra} | ({} if self.joint else {"batch_start": [1, 1, 1]})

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
            "J": responses,
            "lognormal": int(self.joint),
            "negative_binomial": int(self._negative_binomial),
            "prior_variance": self.stan_priors(priors, "variance", self.joint * responses),
            "prior_correlation": priors["correlation"].arguments[0] if self.correlated else 1.0,
            "prior_shape": self.stan_priors(priors, "shape", self._negative_binomial * responses),
        }

    def start(self) -> dict[str, Array]:
        ones = {name: np.ones(len(self.labels_of(name))) for name in ("variance", "shape")}
        return super().start() | ones | {"correlation_root": np.eye(max(1, len(ones["variance"])))}

    def draw_prior(self, priors: Priors, rng: np.random.Generator) -> dict[str, Any]:
        values = super().draw_prior(priors, rng)
        if self.correlated:
            matrix = _draw_lkj(len(self.data.names), priors["correlation"].arguments[0], rng)
            values |= {label: matrix[self.slots[label][1]] for label in self.labels_of("correlation")}
        return values

    def variables(self, priors: Priors, parameters: Mapping[str, Any]) -> dict[str, Array]:
        values = super().variables(priors, parameters)
        if self.correlated:
            upper = np.pad(values["correlation"], ((0, 1), (0, 0)))
            values["correlation"] = upper + upper.T + np.eye(len(upper))
            if np.linalg.eigvalsh(values["correlation"]).min() <= 0:
                raise InputError("The correlations must make a positive definite matrix. Give every pair's.")
        return values

    def parameters(self, kept: Mapping[str, Array]) -> dict[str, Array]:
        correlation = kept["correlation"] if self.correlated else np.ones((len(kept["count_coefficient"]), 1, 1))
        return super().parameters(kept) | {"correlation_root": np.linalg.cholesky(correlation)}


def _normal_rule(axes: int, most: int) -> tuple[Array, Array]:
    """At most `most` nodes (axis, node) and weights: a Gauss-Hermite grid, unless it has under four to an axis."""
    each = min(int((most + 0.5) ** (1 / max(axes, 1))), 60)
    if each >= 4 or axes <= 1:
        points, weights = np.polynomial.hermite_e.hermegauss(each)
        grid = np.array(list(product(range(each), repeat=axes)), dtype=int).T
        return points[grid], (weights / weights.sum())[grid].prod(axis=0)
    from scipy.stats import qmc

    # Sobol' points in opposite pairs, with exactly the standard normal's mean and covariance.
    power = max(int(np.log2(most)) - 1, int(np.ceil(np.log2(2 * axes))))
    half = ndtri(qmc.Sobol(axes, seed=0).random_base2(power)).T
    half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
    return np.hstack([half, -half]), np.full(2 * half.shape[1], 0.5 / half.shape[1])


def _draw_lkj(size: int, shape: float, rng: np.random.Generator) -> Array:
    """A correlation matrix, from independent partial correlations."""
    root, left = np.zeros((size, size)), np.ones(size)
    for column in range(size):
        spread = shape + (size - 2 - column) / 2
        partial: Any = 2 * rng.beta(spread, spread, size - column - 1) - 1 if column < size - 1 else []
        root[column:, column] = np.sqrt(left[column:]) * [1, *np.clip(partial, -1 + 1e-9, 1 - 1e-9)]
        left -= root[:, column] ** 2
    return root @ root.T
