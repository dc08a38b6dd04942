"""The field metrics: how each is read, and which of its parameters are free."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.inputs.checks import choice, listing, names, require_columns
from pystaneco.inputs.formulas import Response
from pystaneco.inputs.ordinal import OrdinalScale

Ordinal = Mapping[str, Sequence[Any] | None] | Sequence[str] | str | None


@dataclass(frozen=True)
class Metric:
    response: Response
    scale: OrdinalScale | None
    """None for a continuous metric."""
    thresholds: range
    """Its positions among the thresholds of all sets."""
    free_variance: bool

    @property
    def name(self) -> str:
        return self.response.name

    def read(self, table: pd.DataFrame) -> Array:
        """The values, or the classes counting from 0, with NaN where they are missing."""
        return self.scale.codes(table) if self.scale else self.response.read(table)

    def observed(self, table: pd.DataFrame) -> Array:
        """`read`, for data that will be fitted."""
        if self.scale:
            return self.scale.observed(table)
        values = self.response.read(table)
        if len(np.unique(values[~np.isnan(values)])) < 2:
            raise InputError(f"The metric {self.name!r} is constant or always missing, so it cannot tell sites apart.")
        return values

    def write(self, table: pd.DataFrame, values: Array) -> pd.DataFrame:
        """A copy of `table` with these values: the inverse of `read`."""
        if self.scale is None:
            return self.response.write(table, values)
        return table.assign(**{self.name: np.asarray(self.scale.labels(values))})

    def edges(self, threshold: Array) -> Array:
        """The limits of its classes, (..., class + 1), from the thresholds of all sets."""
        ends = np.full((*threshold.shape[:-1], 1), np.inf)
        return np.concatenate([-ends, threshold[..., self.thresholds], ends], axis=-1)


def declare_scales(
    responses: list[Response], table: pd.DataFrame, ordinal: Ordinal, shared: bool
) -> dict[str, OrdinalScale]:
    """The scale of each ordinal metric, by name. With shared thresholds, undeclared whole numbers share a scale."""
    declared = dict(ordinal) if isinstance(ordinal, Mapping) else dict.fromkeys(names(ordinal))
    for name in declared:
        choice(name, [response.name for response in responses], "metric in ordinal=:")
    for response in responses:
        require_columns(table, response.columns)
        if response.name in table and response.name not in declared:
            _refuse_labels(table[response.name])
    among = [name for name, levels in declared.items() if shared and levels is None]
    ordered = [response.name for response in responses if response.name in declared]
    return {name: OrdinalScale.declare(table, name, declared[name], among=among) for name in ordered}


def _refuse_labels(column: pd.Series) -> None:
    if column.notna().any() and pd.to_numeric(column, errors="coerce").isna().all():
        raise InputError(
            f"The metric {column.name!r} holds labels ({listing(column.dropna().unique(), 4)}). List them from "
            f"lowest to highest, as in ordinal={{{column.name!r}: [...]}}."
        )


def lay_out(responses: list[Response], scales: dict[str, OrdinalScale], shared: bool) -> list[Metric]:
    """The metrics. An ordinal variance is free only where another metric has fixed the thresholds' spacing."""
    counts = {name: len(scale.levels) for name, scale in scales.items()}
    if shared and len(set(counts.values())) > 1:
        found = ", ".join(f"{name!r} has {count}" for name, count in counts.items())
        raise InputError(f'Shared thresholds need equally many classes, but {found}. Pass thresholds="separate".')
    metrics, used = [], 0
    for response in responses:
        if response.name not in scales:
            metrics.append(Metric(response, None, range(0), True))
            continue
        start, count = 0 if shared else used, counts[response.name] - 1
        metrics.append(Metric(response, scales[response.name], range(start, start + count), start < used and count > 1))
        used = start + count
    return metrics


def threshold_labels(metrics: list[Metric], shared: bool) -> list[str]:
    """A label for each threshold. Number k lies between classes k and k + 1."""
    labels = {
        position: f"threshold({number})" if shared else f"threshold({metric.name},{number})"
        for metric in metrics
        for number, position in enumerate(metric.thresholds, 1)
    }
    return list(labels.values())


def gaps_below(metrics: list[Metric]) -> Array:
    """The matrix (threshold, gap) that adds up gaps into thresholds. The row of a set's first is zero."""
    sets = {metric.thresholds for metric in metrics}
    total = np.zeros((sum(map(len, sets)),) * 2)
    for positions in sets:
        total[positions.start : positions.stop, positions.start : positions.stop] = np.tri(len(positions))
    return np.delete(total, [positions.start for positions in sets if positions], axis=1)


def observations(metrics: list[Metric], values: Array) -> dict[str, Any]:
    """Stan's three lists of observed values: continuous, in an end class, and in an inner class."""
    visit, metric = np.nonzero(~np.isnan(values))
    value = values[visit, metric]
    first, count = np.array([(m.thresholds.start, len(m.thresholds)) for m in metrics])[metric].T
    continuous = count == 0
    code = np.where(continuous, 0, value).astype(int)
    inner = (code > 0) & (code < count)
    end = ~continuous & ~inner
    data: dict[str, Any] = {}
    for size, kind, chosen in (("C", "value", continuous), ("E", "end", end), ("I", "inner", inner)):
        data |= {size: int(chosen.sum()), f"{kind}_visit": visit[chosen] + 1, f"{kind}_metric": metric[chosen] + 1}
        data[f"{kind}_cell"] = (metric * len(values) + visit)[chosen] + 1
    return data | {
        "value": value[continuous],
        "end_threshold": (first + np.maximum(code, 1))[end],
        "end_side": np.where(code[end] == 0, -1.0, 1.0),
        "inner_threshold": (first + code)[inner],
        "inner_next": (first + code + 1)[inner],
    }
