"""Monitoring records on a regular time grid, and the few sums that the likelihood needs of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pystaneco.arrays import Array
from pystaneco.codec import storable
from pystaneco.errors import InputError
from pystaneco.inputs.checks import whole_number
from pystaneco.models.land_use_mixture.clock import DAYS_A_YEAR

_USUAL_STEPS = np.array([4, 6, 12, 26, 52, 365])
_DAYS_A_STEP = {365: 1, 52: 7, 26: 14}
_MOST_TREND_TERMS = 30
_STEADINESS = 3  # under the prior, a season is this many times the size of its slowest change


def usual_steps(years: Array, site: Array) -> int:
    """Quarters, two months, months, fortnights, weeks or days: the nearest to the median gap between samples."""
    order = np.lexsort([years, site])
    gaps = np.diff(years[order])[np.diff(site[order]) == 0]
    gap = np.median(gaps[gaps > 0]) if np.any(gaps > 0) else np.inf
    if gap > 0.4:
        raise InputError(
            "The sites are sampled under three times a year, too seldom to show a season. Times that are numbers "
            "are taken as years; in other units, give year_length= (52.18 for weeks)."
        )
    return int(_USUAL_STEPS[np.argmin(np.abs(np.log(_USUAL_STEPS * gap)))])


@storable
@dataclass(frozen=True)
class SeasonalGrid:
    """Times `origin + step * n` in years, observed for n from 0 to `size - 1`, and the curves' bases on them."""

    origin: float
    step: float
    size: int
    trend_terms: int
    harmonics: int
    changes: int = 0
    """How many of the trend's terms also multiply each of the season's."""

    @classmethod
    def over(
        cls, years: Array, per_year: int, dated: bool, trend_terms: int | None, harmonics: int | None, stiff: bool
    ) -> "SeasonalGrid":
        """The grid whose steps are centred on the usual day of sampling.

        A `stiff` trend has a term for every two years. Where each site has its own, more would chase wet and dry years.
        """
        step = _DAYS_A_STEP[per_year] / DAYS_A_YEAR if dated and per_year in _DAYS_A_STEP else 1 / per_year
        distinct, counts = np.unique(years, return_counts=True)
        phase = np.angle(counts @ np.exp(2j * np.pi * (distinct - distinct[0]) / step)) / (2 * np.pi)
        origin = float(distinct[0] + phase * step)
        size = int(np.rint((distinct[-1] - origin) / step)) + 1
        most_terms, most_harmonics = max(1, size // 2), (per_year - 1) // 2
        if trend_terms is None:  # about as flexible as STL's trend
            trend_terms = int(np.clip(round(1.25 * size * step), 1, _MOST_TREND_TERMS))
            trend_terms = min(trend_terms, max(3, round(size * step / 2))) if stiff else trend_terms
        harmonics = min(3, most_harmonics) if harmonics is None else harmonics
        for name, value, most in (("trend_terms", trend_terms, most_terms), ("harmonics", harmonics, most_harmonics)):
            if whole_number(value, name) > most:
                raise InputError(f"{name} can be at most {most} with {size:,} steps, {per_year} to a year.")
        return cls(origin, step, size, int(trend_terms), int(harmonics))

    @property
    def per_year(self) -> int:
        return round(1 / self.step)

    def steps(self, years: Array) -> Array:
        return np.rint((years - self.origin) / self.step).astype(int)

    def years(self, steps: Array) -> Array:
        return self.origin + self.step * steps

    def trend_basis(self, steps: Array) -> Array:
        """The leading terms of a random walk with mean zero over the grid. Beyond its ends they stay level."""
        order = np.arange(1, self.trend_terms + 1)
        share = np.clip((steps + 0.5) / self.size, 0, 1)
        return np.sqrt(2) * np.cos(np.pi * np.outer(share, order)) / order

    def trend_drift(self, steps: Array) -> Array:
        """The variance that the walk gains beyond the grid's ends, if its coefficients have variance one."""
        return np.pi**2 * np.abs(steps - np.clip(steps, 0, self.size - 1)) / self.size

    def season_basis(self, steps: Array) -> Array:
        order = np.arange(1, self.harmonics + 1)
        angle = 2 * np.pi * np.outer(self.years(steps) % 1, order)
        waves = np.hstack([np.cos(angle) / order, np.sin(angle) / order])
        slow = self.trend_basis(steps)[:, : self.changes] / _STEADINESS
        return np.hstack([waves, *(waves * term[:, None] for term in slow.T)])

    @property
    def season_terms(self) -> int:
        return 2 * self.harmonics * (1 + self.changes)

    def basis(self, steps: Array) -> Array:
        """A constant, the trend's terms and the season's."""
        return np.column_stack([np.ones(len(steps)), self.trend_basis(steps), self.season_basis(steps)])

    @property
    def parts(self) -> Array:
        """Which terms of `basis` belong to the constant, the trend and the season: (term, 3)."""
        return np.repeat(np.eye(3), [1, self.trend_terms, self.season_terms], axis=0)


class Series:
    """One value for each site and step that has any: the mean of its samples. Sorted by site, then by step.

    `x` holds covariates, and `side` is 1 for a value that is below its limit and -1 for one above.
    """

    def __init__(
        self, grid: SeasonalGrid, site: Array, step: Array, value: Array, x: Array | None = None, side: Array | int = 0
    ) -> None:
        self.grid = grid
        cells, self.cell_of_sample = np.unique(site * grid.size + step, return_inverse=True)
        columns = [value, side + 0 * value, *(() if x is None else x.T)]
        sums = np.column_stack([np.bincount(self.cell_of_sample, column) for column in columns])
        means = sums / np.bincount(self.cell_of_sample)[:, None]
        self.value, self.side, self.x = means[:, 0], np.sign(means[:, 1]), means[:, 2:]
        self.limited = np.flatnonzero(self.side)
        self.site, self.step = np.divmod(cells, grid.size)
        self.monitored, self.starts, self.member, self.count = np.unique(
            self.site, return_index=True, return_inverse=True, return_counts=True
        )
        starts = self.starts
        self.spans = [slice(start, start + count) for start, count in zip(starts, self.count, strict=True)]
        self.mean = np.bincount(self.member, self.value) / self.count
        self.centred = self.value - self.mean[self.member]
        self.within_sd = float(np.sqrt(np.mean(self.centred**2))) or 1.0
        self.length = self.step[starts + self.count - 1] - self.step[starts] + 1
        """Steps from each monitored site's first value to its last."""
        self.gap_before = np.where(np.diff(self.site, prepend=-1) == 0, np.diff(self.step, prepend=0), np.inf)
        self.gaps = np.unique(self.gap_before[np.isfinite(self.gap_before)])
        self.gap_of = np.searchsorted(self.gaps, self.gap_before)

    @cached_property
    def basis(self) -> Array:
        return self.grid.basis(np.arange(self.grid.size))

    @property
    def footprint(self) -> int:
        """About how many numbers it takes to condition on the series at one draw."""
        return 2 * len(self.spans) * (self.grid.size + self.moments.shape[1] ** 2)

    def kept(self, autocorrelation: Array) -> Array:
        """Each value's correlation with the one before it, (draw, value)."""
        return (autocorrelation[:, None] ** np.append(self.gaps, np.inf))[:, self.gap_of]

    def fitted(self, coefficients: Array) -> Array:
        """The values (..., value) that each site's coefficients (..., site, term) of the basis and of `x` give."""
        curves, slopes = np.split(coefficients, [self.basis.shape[1]], axis=-1)
        return (curves @ self.basis.T)[..., self.member, self.step] + np.sum(slopes[..., self.member, :] * self.x, -1)

    def crossed(self, left: Array, values: Array) -> Array:
        """At each site, the inner products of `left` with the basis, `x` and `values`: (..., site, term)."""
        others = [np.add.reduceat(left * column, self.starts, axis=-1)[..., None] for column in (*self.x.T, values)]
        return np.concatenate([self.table(left) @ self.basis, *others], axis=-1)

    @cached_property
    def gap_counts(self) -> Array:
        return np.array([np.sum(self.gap_before[span, None] == self.gaps, axis=0) for span in self.spans])

    @cached_property
    def moments(self) -> Array:
        """(site, term, term, moment), for the basis, `x` and the centred values. See `autoregression_weights`."""
        moments = []
        for span in self.spans:
            terms = np.column_stack([self.basis[self.step[span]], self.x[span], self.centred[span]])
            later = [np.flatnonzero(self.gap_before[span] == gap) for gap in self.gaps]
            pairs = [(terms[rows - 1], terms[rows]) for rows in later]
            squares, crossed = [a.T @ a + b.T @ b for a, b in pairs], [a.T @ b + b.T @ a for a, b in pairs]
            moments.append(np.stack([terms.T @ terms, *squares, *crossed], axis=-1))
        return np.array(moments)

    @property
    def exact(self) -> bool:
        """Whether the bases leave nothing of the series, though these have values to spare."""
        grams = self.grams(0.0)
        fitted = grams[:, -1:, :-1] @ np.linalg.pinv(grams[:, :-1, :-1], 1e-12, hermitian=True) @ grams[:, :-1, -1:]
        return bool(self.count.max() >= grams.shape[1] and fitted.sum() > (1 - 1e-11) * grams[:, -1, -1].sum())

    def grams(self, autocorrelation: Array | float) -> Array:
        """Each site's inner products of the terms under the noise's correlation: (..., site, term, term)."""
        correlation = np.asarray(autocorrelation)[..., None] ** self.gaps
        ratio = correlation / (1 - correlation**2)
        weights = np.concatenate([np.ones((*ratio.shape[:-1], 1)), correlation * ratio, -ratio], axis=-1)
        return np.tensordot(weights, self.moments, axes=(-1, -1))

    def table(self, values: Array) -> Array:
        """Values for each cell as (..., monitored site, step), with zeros in the gaps."""
        table = np.zeros((*values.shape[:-1], len(self.monitored), self.grid.size))
        table[..., self.member, self.step] = values
        return table


def draw_noise(site: Array, step: Array, autocorrelation: Array, rng: np.random.Generator) -> Array:
    """A stationary autoregression of variance one at each site, (draw, row). Rows of one cell share a value."""
    noise = np.empty((len(autocorrelation), len(site)))
    state, order = np.zeros((len(autocorrelation), site.max() + 1)), np.argsort(step, kind="stable")
    steps, starts = np.unique(step[order], return_index=True)
    for gap, rows in zip(np.diff(steps, prepend=-np.inf), np.split(order, starts[1:]), strict=True):
        kept = autocorrelation[:, None] ** gap
        state = kept * state + np.sqrt(1 - kept**2) * rng.standard_normal(state.shape)
        noise[:, rows] = state[:, site[rows]]
    return noise
