"""Each site's trend and season by STL (Cleveland and others, 1990), and their averages over sites."""

from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import gaussian_filter1d

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.limits import require_memory
from pystaneco.models.land_use_mixture.series import SeasonalGrid, Series

_SLIGHT = 1e-6


@dataclass(frozen=True)
class Tabulated(SeasonalGrid):
    """A grid whose bases are given curves, (step, curve)."""

    curves: tuple[Array, ...] = field(default=(), compare=False)

    @classmethod
    def on(cls, grid: SeasonalGrid, trend: Array, season: Array) -> "Tabulated":
        return cls(grid.origin, grid.step, grid.size, trend.shape[1], grid.harmonics, curves=(trend, season))

    @property
    def season_terms(self) -> int:
        return self.trend_terms

    def trend_basis(self, steps: Array) -> Array:
        return continued(self, self.curves[0], self.curves[1], steps)[0]

    def season_basis(self, steps: Array) -> Array:
        return continued(self, self.curves[0], self.curves[1], steps)[1]

    def trend_drift(self, steps: Array) -> Array:
        return np.zeros(len(steps))


@dataclass(frozen=True)
class Decomposition:
    """The sites that have two years or more. `trend` and `season` are (site, step), extended over the whole grid."""

    members: Array
    """Their positions among the monitored sites."""
    level: Array
    trend: Array
    season: Array
    covered: Array
    """Whether each step lies within the site's own series."""

    @classmethod
    def of(cls, series: Series) -> "Decomposition":
        if len(series.limited):
            raise InputError('STL cannot take censored values. Use method="nuts", with curves="basis".')
        grid = series.grid
        members = np.flatnonzero(series.length >= 2 * grid.per_year)
        if not len(members):
            raise InputError('STL needs a site with two years of samples, and none has. method="nuts" needs one year.')
        require_memory(12.0 * len(series.spans) * grid.size, "The time grid", "Lower steps_per_year=.")
        parts = [_decompose(grid, series.step[span], series.value[span]) for span in (series.spans[m] for m in members)]
        return cls(members, *(np.array(part) for part in zip(*parts, strict=True)))

    def weights(self, membership: Array) -> Array:
        """Each member's weight in each class's curves, (..., member, class). A class with none takes everyone's."""
        weights = membership[..., self.members, :] + _SLIGHT**2
        return weights / weights.sum(axis=-2, keepdims=True)

    def averages(self, membership: Array) -> tuple[Array, Array]:
        """Each class's trend and season, (step, class): the mean of its sites' that cover the step.

        Where none does, its sites' extended curves stand in; and for a class with no site, everyone's.
        """
        weights, reach = membership[self.members] + _SLIGHT**2, np.maximum(self.covered, _SLIGHT).T
        totals = reach @ weights
        return (reach * self.trend.T) @ weights / totals, (reach * self.season.T) @ weights / totals


def continued(grid: SeasonalGrid, trend: Array, season: Array, steps: Array) -> tuple[Array, Array]:
    """Curves (step, ...) at any steps. Beyond their ends the trend stays level, and the nearest year repeats."""
    inside = np.clip(steps, 0, len(trend) - 1)
    years = np.sign(steps - inside) * np.ceil(np.abs(steps - inside) * grid.step)
    return trend[inside], season[np.clip(steps - np.rint(years / grid.step).astype(int), 0, len(trend) - 1)]


def _decompose(grid: SeasonalGrid, steps: Array, values: Array) -> tuple[float, Array, Array, Array]:
    from statsmodels.tsa.seasonal import STL

    parts = STL(_filled(grid, steps, values), period=grid.per_year, seasonal=7, seasonal_deg=0).fit()
    # Each week's seasonal value rests on a handful of years, so it is smoothed along time, as STL's authors advise.
    season = gaussian_filter1d(parts.seasonal, grid.per_year / 52, mode="nearest")
    level, every = parts.trend.mean(), np.arange(grid.size)
    covered = (every >= steps[0]) & (every <= steps[-1])
    return float(level), *continued(grid, parts.trend - level, season, every - steps[0]), covered


def _filled(grid: SeasonalGrid, steps: Array, values: Array) -> Array:
    """The series without gaps: its mean season, plus straight lines between the departures from that."""
    every, basis = np.arange(steps[0], steps[-1] + 1), grid.season_basis(steps)
    coefficients = np.linalg.solve(basis.T @ basis + 0.1 * np.eye(basis.shape[1]), basis.T @ (values - values.mean()))
    return grid.season_basis(every) @ coefficients + np.interp(every, steps, values - basis @ coefficients)
