"""The classes as the program describes them, and the distribution of the values at a site that follows one."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.models.land_use_mixture.data import Network
from pystaneco.models.land_use_mixture.series import SeasonalGrid

OUTPUTS = [f"class_{name}" for name in ("level", "noise", "trend", "season", "walk", "centre")]


@dataclass(frozen=True)
class Site:
    """Draws of one site's own values."""

    labels: Array
    """(draw, component): one label, or several to mix."""
    effects: Array
    """(draw, 3): added to the level, and to the two amplitudes."""
    departure: Array
    """(draw, term): added to the coefficients of the trend, the season and the covariates."""
    log_noise: Array
    known: bool = True
    """If not, `effects` and `departure` are zero, and their variances are added."""


@dataclass(frozen=True)
class Classes:
    """Draws of the classes at some sites. The draw comes first: `level` and `noise` are (draw, site, class)."""

    grid: SeasonalGrid
    level: Array
    noise: Array
    trend: Array
    """(draw, term, class), as are `season` and the trend's prior mean, `centre`."""
    season: Array
    walk: Array
    """The variance of the trend's terms, (draw, class)."""
    centre: Array
    effect_variance: Array
    departure_variance: Array
    """(draw, term)"""
    slope: Array
    autocorrelation: Array
    date_correlation: Array
    date_effect: Array
    noise_spread: Array
    site_noise: Array
    """(draw, monitored site)"""
    excess: Array

    @classmethod
    def of(cls, network: Network, found: Mapping[str, Array]) -> "Classes":
        """From the outputs and parameters. A part that the model lacks is zero, whatever an edit has added."""
        count, series, form = len(found["class_level"]), network.series, network.form

        def part(name: str, size: int, present: bool = True) -> Array:
            return found[name] if size and present and name in found else np.zeros((count, size))

        return cls(
            series.grid,
            *(found[name] for name in OUTPUTS),
            effect_variance=found["effect_variance"],
            departure_variance=network.departure_variances(found),
            slope=part("beta", series.x.shape[1]),
            autocorrelation=found["autocorrelation"] * network.form.autocorrelation,
            date_correlation=part("date_correlation", 1, form.date_effect)[:, 0],
            date_effect=part("date_effect", series.grid.size, form.date_effect),
            noise_spread=part("noise_spread", 1, form.noise == "site")[:, 0],
            site_noise=part("site_noise", len(series.monitored), form.noise == "site"),
            excess=part("excess", len(series.limited)),
        )  # type: ignore[misc]

    def __len__(self) -> int:
        return len(self.level)

    def __getitem__(self, part: slice) -> "Classes":
        drawn: dict[str, Any] = {name: each[part] for name, each in vars(self).items() if isinstance(each, np.ndarray)}
        return replace(self, **drawn)

    def curves(self, steps: Array) -> tuple[Array, Array]:
        """The trends and seasons, each (draw, class, step)."""
        bases = self.grid.trend_basis(steps), self.grid.season_basis(steps)
        return self.trend.swapaxes(1, 2) @ bases[0].T, self.season.swapaxes(1, 2) @ bases[1].T

    def at(self, place: int, site: Site, steps: Array, x: Array, doubt: Array | float = 0) -> tuple[Array, ...]:
        """The mean, its variance, and the variance of the site's own noise: each to fit (draw, component, row).

        `place` is the site's position among these classes' sites, and `doubt` the variance of each column of `x`.
        """
        draw, terms = np.arange(len(self))[:, None], np.hstack([self.grid.basis(steps)[:, 1:], x])
        trend, season = (curve[draw, site.labels] for curve in self.curves(steps))
        level, stretch, swing = (site.effects + np.array([0, 1, 1])).T[..., None, None]
        mean = self.level[draw, place, site.labels][..., None] + level + stretch * trend + swing * season
        mean += (site.departure @ terms.T + self.slope @ x.T)[:, None]

        noise = (self.noise[draw, place, site.labels] * np.exp(site.log_noise)[:, None])[..., None]
        share, inside = self.date_correlation[:, None, None], np.clip(steps, 0, self.grid.size - 1)
        kept = self.autocorrelation[:, None, None] ** np.abs(steps - inside)
        mean += np.sqrt(share * noise) * kept * self.date_effect[:, None, inside]

        of_level, of_stretch, of_swing = (self.effect_variance * (not site.known)).T[..., None, None]
        walk = (
            self.walk[draw, site.labels][..., None] * (stretch**2 + of_stretch) + self.departure_variance[:, :1, None]
        )
        variance = share * noise * (1 - kept**2) + walk * self.grid.trend_drift(steps)
        if not site.known:
            of_slopes = self.slope**2 + self.departure_variance[:, terms.shape[1] - x.shape[1] :]
            spread = self.departure_variance @ terms.T**2 + np.sum(of_slopes * doubt, axis=1, keepdims=True)
            variance = variance + of_level + of_stretch * trend**2 + of_swing * season**2 + spread[:, None]
        return mean, variance, (1 - share) * noise
