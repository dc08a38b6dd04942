"""The checked survey, and rows as the Stan program reads them."""

from collections.abc import Container
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import listing
from pystaneco.inputs.formulas import Design
from pystaneco.models.condition_index.metrics import Metric, gaps_below, threshold_labels
from pystaneco.models.condition_index.process import Process
from pystaneco.models.condition_index.sketch import Sketch

_IMPROPER = 4
"""So many exact repeats outweigh the default prior of a variance, which falls linearly to zero."""


@dataclass(frozen=True)
class Rows:
    """Visits, fitted or new."""

    x: Array
    """The terms less their fitted means. Condition averages zero at those means."""
    positions: Array
    values: Array
    """The metrics (row, metric), with classes counting from 0; NaN if missing or not needed."""
    extra: dict[str, Array]
    """The columns that an edited program reads."""

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, index: Array | slice) -> "Rows":
        extra = {name: column[index] for name, column in self.extra.items()}
        return Rows(self.x[index], self.positions[index], self.values[index], extra)

    def unobserved(self) -> "Rows":
        return replace(self, values=np.full(self.values.shape, np.nan))


class Survey:
    """The metrics, terms and sites, and which parameters they leave free."""

    def __init__(
        self,
        table: pd.DataFrame,
        metrics: list[Metric],
        shared: bool,
        terms: str,
        process: Process,
        apart: Container[str],
    ) -> None:
        self.metrics, self.process = metrics, process
        self.names = [metric.name for metric in metrics]
        self.values = np.column_stack([metric.observed(table) for metric in metrics])
        self.ordinal = np.array([metric.scale is not None for metric in metrics])
        self.varying = np.flatnonzero([metric.free_variance for metric in metrics])
        self.centre = np.where(self.ordinal, 0, np.nanmean(self.values, axis=0))
        self.unit = np.where(self.ordinal, 1, np.nanstd(self.values, axis=0))
        self.last_threshold = np.array([metric.thresholds.stop for metric in metrics])
        self.boundaries, self.gaps_below = threshold_labels(metrics, shared), gaps_below(metrics)
        self.design = Design(f"{terms} + 1", table, apart)  # the metrics' intercepts stand in for this one
        self.terms, self.term_sd = self.design.names[1:], self.design.units[1:]
        self.to_user = self.design.to_user[1:, 1:] * self.term_sd
        """Turns Stan's `beta` into the coefficients of the terms as they are written."""
        self.sketch = Sketch(metrics, self.values)
        self._check_identified()

    def labels(self, kind: str) -> dict[str, int]:
        """The labels of the free intercepts, loadings, variances or thresholds, each with its position in Stan."""
        if kind == "threshold":
            return {label: t for t, label in enumerate(self.boundaries) if self.gaps_below[t].any()}
        every = range(len(self.names))
        free = {"intercept": every, "loading": every[1:], "variance": self.varying}[kind]
        return {f"{kind}({self.names[j]})": int(j) for j in free}

    def require_noise(self) -> None:
        """Where values agree exactly, the likelihood grows without limit as their variance falls."""
        continuous = pd.DataFrame(self.values, columns=self.names).loc[:, ~self.ordinal]
        alike = np.unique(np.column_stack([self.process.site, self.design.x]), axis=0, return_inverse=True)[1]
        groups, advice = continuous.groupby(alike.ravel()), "or give the variance an inv_gamma prior."
        copied = (groups.nunique().max() == 1) & ((groups.count() - groups.nunique()).sum() >= _IMPROPER)
        if copied.any():
            raise InputError(
                f"All revisits repeat an earlier row's value of {listing(copied.index[copied])}, so the noise has no "
                f"estimate but zero. Drop rows that were entered twice, make copied values missing, {advice}"
            )
        if len(exact := np.argwhere(np.triu(continuous.corr(min_periods=10).abs() > 1 - 1e-12, 1))):
            raise InputError(
                f"The metrics {listing(continuous.columns[exact[0]])} are one measurement, since each is a linear "
                f"function of the other. Their noise has no estimate but zero. Leave one out, {advice}"
            )

    def _check_identified(self) -> None:
        self.design.refuse_names({"sill", "effective_range", "threshold_gap", "field"})
        if both := {c for metric in self.metrics for c in metric.response.columns} & set(self.design.columns):
            raise InputError(f"Column {listing(sorted(both))} is both a metric and a covariate.")
        if better := self.sketch.better_first_metric():
            warn(
                f"The first metric, {self.names[0]!r}, agrees too little with the others to fix the index's sign "
                f"and scale. Put {better!r} first in the formula."
            )
