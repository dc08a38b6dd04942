"""A quick one-factor analysis that ignores space. It gives the starting values and the sampler's guide."""

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pystaneco.arrays import Array
from pystaneco.models.condition_index.metrics import Metric
from pystaneco.models.condition_index.probit import truncated_moments

_CLEAR_SIGN = 3  # standard errors


class Sketch:
    """Each metric's Z is taken as standard normal, with this `correlation` to each row's `score`.

    `cuts` are the thresholds on that scale, and `noise` is what the score leaves of Z's standard deviation.
    `middle` and `size` are the Stan program's, on that scale.
    """

    def __init__(self, metrics: list[Metric], values: Array) -> None:
        self._metrics, self._values = metrics, values
        self.cuts = [_cuts(metric, column) for metric, column in zip(metrics, values.T, strict=True)]
        self._normal = np.column_stack([self._normal_scores(j) for j in range(len(metrics))])
        self.correlation = _factor_correlations(self._normal)
        self.noise = np.sqrt(1 - self.correlation**2)
        self.score = self._combine(self.correlation / self.noise**2)
        low, high = np.array([cuts[[0, -1]] if len(cuts) else (0, 0) for cuts in self.cuts]).T
        self.middle = (low + high) / 2
        self.size = np.where([m.scale is None for m in metrics], 1, np.hypot(self.noise, high - self.middle))

    def guide(self, site: Array) -> dict[str, Array]:
        """Stan's normal stand-ins for the likelihood of each metric at each site."""
        share, reading = self._readings()
        seen = ~np.isnan(self._values)
        count, shares, total = (site_totals(site, np.where(seen, rows, 0)) for rows in (1, share, share * reading))
        shares = np.maximum(shares, 1e-9)
        return {
            "guide_count": count,
            "guide_value": (total / shares - self.middle) / self.size,
            "guide_blur": np.maximum(count / shares - 1, 0) * (self.noise / self.size) ** 2,
        }

    def _readings(self) -> tuple[Array, Array]:
        """The share of Z's information that each value keeps, and the Z that it stands for.

        A class gets the quadratic that touches its log probability at the row's score.
        """
        share, reading = np.ones_like(self._normal), self._normal.copy()
        for j, metric in enumerate(self._metrics):
            if metric.scale:
                centre = self.correlation[j] * self.score
                mean, variance = truncated_moments(*(self._limits(j) - centre) / self.noise[j])
                share[:, j] = np.maximum(1 - variance, 1e-6)
                reading[:, j] = centre + self.noise[j] * mean / share[:, j]
        return share, reading

    def starting_values(self) -> dict[str, Array]:
        """Values for those of Stan's parameters that describe the metrics."""
        strength, level = self.correlation / self.size, -self.middle / self.size
        slope = strength[1:] / strength[0]
        variance = np.log(np.expm1(10 * self.noise**2))
        gaps: dict[range, Array] = {}
        for j, metric in enumerate(self._metrics):
            if len(own := np.diff(self.cuts[j]) / self.noise[j]):
                variance[j] = 2 * np.log(gaps.setdefault(metric.thresholds, own).sum() / own.sum())
        return {
            "unit_sill": strength[0] ** 2,
            "level": np.array([level[0], *(level[1:] - slope * level[0])]),
            "slope": slope,
            "free_variance": variance[[metric.free_variance for metric in self._metrics]],
            "gap": np.concatenate([[], *gaps.values()]),
        }

    def better_first_metric(self) -> str | None:
        """The metric that agrees best with the rest, if the first agrees too little to fix their sign."""
        if len(self._metrics) < 3:
            return None
        agreement = [self._agreement(j) for j in range(len(self._metrics))]
        best = int(np.argmax(agreement))
        weak = agreement[0] < _CLEAR_SIGN and agreement[best] > max(_CLEAR_SIGN, 1.5 * agreement[0])
        return self._metrics[best].name if weak else None

    def _agreement(self, j: int) -> float:
        """The correlation of a metric with the score of the others, in standard errors."""
        others = self._combine(np.where(np.arange(len(self._metrics)) == j, 0, self.correlation))
        seen = ~np.isnan(self._normal[:, j])
        own, others = self._normal[seen, j], others[seen]
        return float(abs(own @ others) / (np.sqrt(np.mean(own**2) * (others @ others)) + 1e-12))

    def _combine(self, weights: Array) -> Array:
        seen = ~np.isnan(self._normal)
        return np.nan_to_num(self._normal) @ weights / (1 + seen @ (weights * self.correlation))

    def _limits(self, j: int) -> Array:
        edges, code = np.array([-np.inf, *self.cuts[j], np.inf]), np.nan_to_num(self._values[:, j]).astype(int)
        return edges[[code, code + 1]]

    def _normal_scores(self, j: int) -> Array:
        values = self._values[:, j]
        if self._metrics[j].scale:
            return np.where(np.isnan(values), np.nan, truncated_moments(*self._limits(j))[0])
        return (values - np.nanmean(values)) / np.nanstd(values)


def site_totals(site: Array, rows: Array) -> Array:
    """The sum of each site's rows."""
    totals = np.zeros((site.max() + 1, rows.shape[1]))
    np.add.at(totals, site, rows)
    return totals


def _cuts(metric: Metric, values: Array) -> Array:
    if metric.scale is None:
        return np.empty(0)
    counts = np.bincount(values[~np.isnan(values)].astype(int), minlength=len(metric.scale.levels)) + 0.5
    return ndtri(np.cumsum(counts)[:-1] / counts.sum())


def _factor_correlations(normal: Array) -> Array:
    """Principal-axis factoring, corrected for what classes lose. The first metric's is positive."""
    matrix = np.nan_to_num(pd.DataFrame(normal).corr().to_numpy())
    found = np.full(len(matrix), 0.7)
    for _ in range(30):
        np.fill_diagonal(matrix, np.minimum(found**2, 0.9))
        sizes, directions = np.linalg.eigh(matrix)
        found = directions[:, -1] * np.sqrt(sizes[-1])
    found = np.clip(found * np.copysign(1, found[0]) / np.nanstd(normal, axis=0), -0.93, 0.93)
    found[0] = max(found[0], 0.2)
    return found
