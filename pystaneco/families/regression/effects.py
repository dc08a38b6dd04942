"""What people report of a regression: marginal means, contrasts between them, and tests of whole terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, permutations
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import solve_triangular
from scipy.special import chdtrc, ndtr, ndtri

from pystaneco.arrays import Array
from pystaneco.core.summaries import COLUMNS, summarise_draws, tails
from pystaneco.errors import InputError, warn
from pystaneco.families.regression.marginality import containing_terms
from pystaneco.inputs.checks import choice, names, numbers
from pystaneco.inputs.combinations import unsampled_as_missing
from pystaneco.inputs.formulas import Design
from pystaneco.inputs.whitening import weights_of_constant
from pystaneco.limits import require_memory

Transform = Callable[[Array], Array]

RATIOS = "p_positive is the chance that the ratio is above 1."


@dataclass(frozen=True)
class Effects:
    """The formula's own terms, without any field or random effect.

    `coefficients` are draws (draw, column) on the user's scale; or one estimate (1, column), whose covariance is
    `root @ root.T`. That product is never formed, since it would lose every digit for the powers of a raw year.
    They multiply `matrix(rows)`, whose first columns are the design's. Any others, such as smooths' bases, follow.
    """

    design: Design
    fitted: pd.DataFrame
    coefficients: Array
    root: Array | None = None
    matrix: Callable[[pd.DataFrame], Array] | None = None
    columns: Sequence[str] | None = None
    """The table's columns that `matrix` reads, if they are not the design's."""

    def marginal_means(
        self, by: str | Sequence[str], at: Mapping[str, Any] | None, level: float, inverse: Transform | None = None
    ) -> pd.DataFrame:
        """A row for each level of `by`, with other factors averaged equally and other numbers at their means.

        `at` gives any column's values in place of those. `inverse` takes the means back from the link's scale.
        """
        index, rows = self._reference(by, at)
        for name in names(by):
            if name not in (at or {}) and len(self._usual(name)) == 1:
                warn(f"{name!r} is a number, so it is held at its mean. {self._advice(name)}")
        return self._table(rows, index, level, inverse)

    def contrasts(
        self, by: str | Sequence[str], at: Mapping[str, Any] | None, level: float, ratio: bool = False
    ) -> pd.DataFrame:
        """The difference between each pair of marginal means; with `ratio`, its exponential.

        A point estimate has `z`, `p_value` and Holm's `p_adjusted`. Draws have `p_positive`, the difference's chance
        of being above zero.
        """
        index, rows = self._reference(by, at)
        if len(rows) < 2:
            raise InputError(f"Contrasts need two values or more. {self._advice(names(by)[0])}")
        first, second = np.array(list(combinations(range(len(rows)), 2))).T
        titles = [":".join(map(str, value)) if isinstance(value, tuple) else value for value in index]
        labels = [f"{titles[a]} {'/' if ratio else '-'} {titles[b]}" for a, b in zip(first, second, strict=True)]
        differences, index = rows[first] - rows[second], pd.Index(labels, name="contrast")
        table = self._table(differences, index, level, np.exp if ratio else None)
        if self.root is None:
            chance = np.mean(self.coefficients @ differences.T > 0, axis=0)
            return table.assign(p_positive=np.where(table["estimate"].isna(), np.nan, chance))
        plain = self._table(differences, index, level, None)
        z = (plain["estimate"] / plain["sd"]).to_numpy()
        p_value = 2 * ndtr(-np.abs(z))
        order = np.argsort(p_value)
        holm = np.minimum(1, np.maximum.accumulate(p_value[order] * (np.isfinite(z).sum() - np.arange(len(z)))))
        return table.assign(z=z, p_value=p_value, p_adjusted=holm[np.argsort(order)])

    def anova(self, more: Mapping[str, list[int]] | None = None, marginality: bool = True) -> pd.DataFrame:
        """A Wald test of each whole term. `more` adds terms, or replaces their columns.

        With `marginality` the tests are of type II: each term is tested as if the terms that contain it were absent,
        and the constant present. They do not then depend on any baseline or origin.
        """
        mean = self.coefficients.mean(axis=0)
        root = (self.coefficients - mean).T / np.sqrt(len(self.coefficients) - 1) if self.root is None else self.root
        if root.shape[1] <= len(mean) and self.root is None:
            raise InputError(f"A test of {len(mean):,} coefficients needs more draws= than that.")
        spread = np.linalg.norm(root, axis=1)
        root = np.transpose(np.linalg.qr(root.T / spread, mode="r"))
        score, axes = solve_triangular(root, mean / spread, lower=True), np.eye(len(mean))
        constant = np.zeros(len(mean))
        if marginality and (weights := weights_of_constant(self.design.x / self.design.scale)) is not None:
            constant[: len(weights)] = weights / self.design.scale / spread[: len(weights)]

        def distance(held: list[int], with_constant: bool) -> tuple[int, float]:
            """The number of free directions when some coefficients are zero, and the estimate's squared distance."""
            free = np.delete(axes, held, axis=1)
            if with_constant and constant[held].any():
                free = np.column_stack([free, axes[:, held] @ constant[held]])
            within = np.linalg.qr(solve_triangular(root, free, lower=True))[0] if free.size else free
            return free.shape[1], float(np.sum((score - within @ (within.T @ score)) ** 2))

        rows = {}
        for term, columns in (self.design.terms | dict(more or {})).items():
            containing = [c for other in containing_terms(self.design, term) for c in self.design.terms[other]]
            containing = [column for column in containing if marginality and column not in columns]
            fewer, far = distance([*columns, *containing], term != "1")
            all_free, near = distance(containing, term != "1")
            df = all_free - fewer
            rows["Intercept" if term == "1" else term] = (df, far - near, chdtrc(df, far - near) if df else np.nan)
        return pd.DataFrame.from_dict(rows, orient="index", columns=["df", "chi2", "p_value"])

    def _reference(self, by: str | Sequence[str], at: Mapping[str, Any] | None) -> tuple[pd.Index, Array]:
        """The levels of `by`, and for each the mean of the matrix over the grid of all other values."""
        columns, at = list(self.columns or self.design.columns), dict(at or {})
        by = [choice(name, columns, "variable of the formula:") for name in names(by)]
        if not by:
            raise InputError('Name a variable of the formula, as in marginal_means("state").')
        for name in at:
            choice(name, columns, "variable of the formula in at=:")
        values = {name: list(np.atleast_1d(at[name])) if name in at else self._usual(name) for name in [*by, *columns]}
        size = np.prod([float(len(each)) for each in values.values()])
        require_memory(3 * size * self.coefficients.shape[1], "The grid of all levels", "Hold some with at=.")
        grid = pd.MultiIndex.from_product(list(values.values()), names=list(values)).to_frame(index=False)
        index = pd.MultiIndex.from_product([values[name] for name in by], names=by)
        with unsampled_as_missing():
            matrix = (self.matrix or self.design.matrix)(grid)
        weights = self._nesting_weights(grid, at).reshape(len(index), -1, 1)
        cells = np.where(weights > 0, matrix.reshape(*weights.shape[:2], -1), 0)
        with np.errstate(invalid="ignore"):
            rows = np.sum(weights * cells, axis=1) / weights.sum(axis=1)
        return index if len(by) > 1 else index.get_level_values(0), rows

    def _nesting_weights(self, grid: pd.DataFrame, at: Mapping[str, Any]) -> Array:
        """Where each site of `zone/site` lies in one zone, a zone's own sites share its weight and others have none."""
        weights = np.ones(len(grid))
        interacting = {pair for columns in self.design.variables.values() for pair in permutations(columns, 2)}
        for outer, inner in interacting:
            if not {outer, inner} <= set(self.design.levels) - set(at):
                continue
            sampled = self.fitted[[outer, inner]].drop_duplicates()
            if sampled[inner].is_unique and not sampled[outer].is_unique:
                shares = 1 / sampled.groupby(outer, observed=True)[inner].transform("size")
                shares.index = pd.MultiIndex.from_frame(sampled)
                weights *= shares.reindex(pd.MultiIndex.from_frame(grid[[outer, inner]]), fill_value=0).to_numpy()
        return weights

    def _advice(self, name: str) -> str:
        count, values = self.fitted[name].nunique(), f"Give its values as at={{{name!r}: [...]}}."
        return f"{values} If its {count} values are classes, write C({name}) in the formula." if count <= 12 else values

    def _usual(self, name: str) -> list[Any]:
        column = self.fitted[name]
        if name in self.design.levels:
            return self.design.levels[name]
        if pd.api.types.is_bool_dtype(column) or not pd.api.types.is_numeric_dtype(column.infer_objects()):
            return list(pd.factorize(column, sort=True)[1])
        return [float(numbers(self.fitted, name).mean())]

    def _table(self, rows: Array, index: pd.Index, level: float, inverse: Transform | None) -> pd.DataFrame:
        back = inverse or np.positive
        if self.root is None:
            return summarise_draws(back(self.coefficients @ rows.T), level, index)
        mean, sd = rows @ self.coefficients[0], np.linalg.norm(rows @ self.root, axis=1)
        spread = (back(mean + 1e-4 * sd) - back(mean - 1e-4 * sd)) / 2e-4 if inverse else sd  # the delta method
        ends = [back(mean + sd * ndtri(share)) for share in tails(level)]
        return pd.DataFrame(np.column_stack([back(mean), spread, *ends]), index, COLUMNS)
