"""The ways in which rows of counts can split into each response's own part and a shared one."""

from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.limits import require_memory

_SMALL_COUNT = 30  # up to which lognormal_peak in Stan is quick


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
        """The terms' entries, and the list of those rows that have several terms."""
        (entries, position), listed = stan_entries(self.counts, self.row, regime, regimes), self.sizes > 1
        return entries | {
            "M": int(self.sizes[listed].sum()),
            "listed": int(listed.sum()),
            "term_entry": position[listed[self.row]].T + 1,
            "term_start": np.cumsum([1, *self.sizes[listed]]),
        }


def stan_entries(counts: Array, row: Array, regime: Array, regimes: int) -> tuple[dict[str, Any], Array]:
    """Counts (term, part) as `bivariate_poisson.stan` takes them: by part, then by their rows' regime, zeros first.

    Also each one's position among those entries. A missing count's is one past their end.
    """
    parts = counts.shape[1]
    part, term = np.nonzero(~np.isnan(counts.T))
    count = counts[term, part]
    block = 2 * (part * regimes + regime[row[term]]) + (count > 0)
    order = np.argsort(block, kind="stable")
    edges = 1 + np.searchsorted(block[order], np.arange(2 * parts * regimes + 1))
    position = np.full(counts.shape, len(order))
    position[term[order], part[order]] = np.arange(len(order))
    edge = edges[2 * regimes * np.arange(parts)[:, None] + np.arange(2 * regimes + 1)]
    unlisted = {"M": 0, "listed": 0, "term_entry": np.zeros((parts, 0), dtype=int), "term_start": [1]}
    entries = {"E": len(order), "entry_row": row[term[order]] + 1, "entry_count": count[order], "edge": edge}
    return entries | unlisted, position


def stan_joint_counts(counts: Array, inflated: bool) -> dict[str, Any]:
    """Counts (row, response) as `correlated_counts.stan` takes them. Rows of small counts that come first are quick."""
    count = np.nan_to_num(counts)
    small = int(np.cumprod(count.max(axis=1) <= _SMALL_COUNT).sum())
    flags = {"seen": 1.0 * (counts >= 0), "informative": 1.0 * (counts >= inflated)}
    return {"count": count, "batch_start": [1, 1 + small, len(counts) + 1], **flags}
