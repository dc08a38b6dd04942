"""The ways in which rows of counts can split into each response's own part and a shared one."""

from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.limits import require_memory


class Splits:
    """One term for each row and each shared count that it allows; or, with nothing shared, for each row.

    `row` is each term's row, `counts` is (term, part) with the shared part last, and `start` is each row's
    first term. A missing count is NaN, and so is every part of a row that has no response.
    """

    def __init__(self, counts: Array, shared: bool) -> None:
        least = np.fmin.reduce(counts, axis=1)
        self.sizes = 1 + shared * np.nan_to_num(least).astype(np.int64)
        way_out = "The shared part takes a term for every count up to a row's smallest: use another dependence=."
        require_memory(100.0 * self.sizes.sum() * (counts.shape[1] + 1), "The likelihood", way_out)
        self.start = np.cumsum(self.sizes) - self.sizes
        self.row = np.repeat(np.arange(len(counts)), self.sizes)
        common = np.where(np.isnan(least)[self.row], np.nan, np.arange(len(self.row)) - self.start[self.row])
        self.counts = np.column_stack([counts[self.row] - common[:, None], common]) if shared else counts

    def log_sum(self, terms: Array) -> Array:
        """Each row's log mass (draw, row), from those of the terms (draw, term)."""
        top = np.maximum.reduceat(terms, self.start, axis=1)
        return top + np.log(np.add.reduceat(np.exp(terms - top[:, self.row]), self.start, axis=1))

    def choose(self, terms: Array, rng: np.random.Generator) -> Array:
        """One term for each draw and row, in proportion to its mass."""
        scores = terms + rng.gumbel(size=terms.shape)
        best = scores == np.maximum.reduceat(scores, self.start, axis=1)[:, self.row]
        return np.maximum.reduceat(best * np.arange(len(self.row)), self.start, axis=1)

    def stan_data(self, regime: Array, regimes: int) -> dict[str, Any]:
        """The entries that `bivariate_poisson.stan` describes: by part, then by each row's regime, zeros first."""
        parts = self.counts.shape[1]
        part, term = np.nonzero(~np.isnan(self.counts.T))
        count = self.counts[term, part]
        block = 2 * (part * regimes + regime[self.row[term]]) + (count > 0)
        order = np.argsort(block, kind="stable")
        edges = 1 + np.searchsorted(block[order], np.arange(2 * parts * regimes + 1))
        entry = np.full((parts, len(self.row)), len(order) + 1)
        entry[part[order], term[order]] = np.arange(1, len(order) + 1)
        listed = self.sizes > 1
        return {
            "E": len(order),
            "M": int(self.sizes[listed].sum()),
            "listed": int(listed.sum()),
            "entry_row": self.row[term[order]] + 1,
            "entry_count": count[order],
            "edge": edges[2 * regimes * np.arange(parts)[:, None] + np.arange(2 * regimes + 1)],
            "term_entry": entry[:, listed[self.row]],
            "term_start": np.cumsum([1, *self.sizes[listed]]),
        }
