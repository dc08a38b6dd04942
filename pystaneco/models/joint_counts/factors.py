"""Latent factors: a first guess at them from the counts, and what can be identified from their draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.summaries import by_response, summarise_draws
from pystaneco.families.counts.data import CountData

_SEVERAL_STARTS = 20_000  # counts, up to which further starts cost little


@dataclass(frozen=True)
class FactorGuess:
    """Principal components of the log counts' residuals. They start the search, and name the factors' axes."""

    data: CountData
    count: int

    @cached_property
    def _residuals(self) -> Array:
        rows, counts = self.data.rows(self.data.table.iloc[self.data.order]), self.data.counts
        logs = np.log(counts + 0.5) - (counts > 0) * (rows.log_exposure - rows.log_exposure.mean())[:, None]
        logs = np.where(np.isnan(logs), np.nanmean(logs, axis=0), logs)
        return logs - rows.x @ np.linalg.lstsq(rows.x, logs)[0]

    @cached_property
    def _scaled(self) -> Array:
        return self._residuals / np.maximum(self._residuals.std(axis=0), 1e-3)

    def _loadings(self, matrix: Array) -> Array:
        """The residuals' on a matrix's first components, (response, factor). They are never all zero."""
        scores, _, axes = np.linalg.svd(matrix, full_matrices=False)
        loadings = self._residuals.T @ scores[:, : self.count] / np.sqrt(len(matrix)) + 0.01 * axes[: self.count].T
        return loadings * np.where(np.sqrt(np.arange(1, len(loadings) + 1)) @ loadings < 0, -1, 1)

    def stan_data(self) -> dict[str, Any]:
        """An axis is held as firmly as the rows fix a factor's scale, unless it is hardly above the noise."""
        (rows, responses), reference = self._residuals.shape, self._loadings(self._residuals)
        sizes = np.linalg.svd(self._scaled, compute_uv=False)[: self.count - 1] ** 2 / rows
        clear = np.clip(1 - (1 + np.sqrt(responses / rows)) ** 2 / np.maximum(sizes, 1e-9), 0, 1)
        held = int(np.sum(clear > 0))
        return {
            "held_axes": held,
            "factor_rows": rows,
            "factor_information": np.nan_to_num(self.data.counts),
            "factor_reference": reference[:, :held] / np.linalg.norm(reference[:, :held], axis=0),
            "factor_hold": rows * clear[:held] ** 2,
        }

    def starts(self) -> list[dict[str, Array]]:
        """From the abundant responses' residuals, and from all alike."""
        matrices = (self._residuals, self._scaled)[: 1 + (self._residuals.size <= _SEVERAL_STARTS)]
        loadings = [self._loadings(matrix) for matrix in matrices]
        return [{"factor_loading": each @ np.linalg.qr(each.T @ loadings[0])[0]} for each in loadings]


def correlations(loading: Array, shape: Array | None, first: Any, second: Any) -> Array:
    """Between responses' log rates, (draw, pair). A negative binomial's own noise counts as a lognormal's."""
    variance = np.sum(loading**2, axis=2) + (0 if shape is None else np.log1p(1 / shape))
    unit = loading / np.sqrt(variance)[..., None]
    return np.where(np.equal(first, second), 1, np.sum(unit[:, first] * unit[:, second], axis=2))


def principal_turns(loading: Array) -> Array:
    """For each draw, the rotation that brings its loadings nearest to the others', on their mean's principal axes."""
    target = loading[0]
    for _ in range(5):
        left, _, right = np.linalg.svd(loading.transpose(0, 2, 1) @ target)
        turns = left @ right
        target = np.mean(loading @ turns, axis=0)
    axes = np.linalg.svd(target, full_matrices=False)[2].T
    turned = target @ axes
    return turns @ (axes * np.sign(turned[np.abs(turned).argmax(axis=0), np.arange(len(axes))]))


def by_factor(draws: Array, level: float, index: pd.Index) -> pd.DataFrame:
    """From (draw, item, factor)."""
    tables = {f"factor {k + 1}": summarise_draws(draws[..., k], level, index) for k in range(draws.shape[2])}
    table = by_response(tables)
    return table.rename_axis(columns=[None, "factor"]) if len(tables) > 1 else table
