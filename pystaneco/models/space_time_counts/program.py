"""The priors, data and starting values of `space_time_counts.stan`."""

from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.coefficients import coefficient_priors, standardised_priors
from pystaneco.core.priors import Prior, normal
from pystaneco.families.counts.data import CountData, Rows
from pystaneco.families.counts.penalised import Priors, Slots, slots_for, weights_of
from pystaneco.families.counts.program import CountProgram, random_rows
from pystaneco.families.counts.splits import Splits
from pystaneco.models.space_time_counts.data import Boxes

_FEW_TERMS, _TERMS = 10, 20  # of the polynomials in poisson_lognormal.stan
_FEW_ZERO_TERMS, _ZERO_TERMS = 7, 12  # the few are enough while the counts, and so the rates, are small
_SMALL_COUNT = 25
_POOLED_BOXES, _POOLED_PERIODS, _POOLED_SHARE = 100, 8, 0.6  # the least for which pooling zeros pays
_KNEE, _STEEPENING = 0.5, 0.346  # as in the program's changes of variables


class SpaceTimeProgram(CountProgram):
    exact = MappingProxyType({"zero_terms": 0})

    def __init__(self, data: CountData, boxes: Boxes, zero_noise: bool, negative_binomial: bool) -> None:
        name, self._negative_binomial = "shape" if negative_binomial else "variance", negative_binomial
        self.noise = (name,)
        regimes = data.terms.regimes.names if data.terms.regimes else []
        single: Slots = {f"{name}({part})": (name, (p, 0)) for p, part in enumerate(data.parts)}
        logits = slots_for("zero_variance", "zero_variance", data.inflated * zero_noise)
        self._noise_slots = (slots_for(name, name, data.parts, regimes) or single) | logits
        super().__init__(data, self._noise_slots, slope_sd=1.0, overdispersed=True)
        self._boxes, self.regimes, self._noisy_logits = boxes, max(1, len(regimes)), len(logits)
        self._zero_terms = _FEW_ZERO_TERMS if np.nanmax(data.counts) <= _SMALL_COUNT else _ZERO_TERMS

    def finer_quadrature(self) -> tuple[dict[str, Any], str] | None:
        if self._negative_binomial:
            return None
        advice = "That takes very large variances. Add the terms or the exposure that would explain them."
        return {"terms": _TERMS + 4, "zero_terms": self._zero_terms + 2}, advice

    def default_priors(self) -> dict[str, Prior]:
        design = self.data.terms.design
        surfaces: dict[str, Prior] = {}
        for part in self.data.parts:
            surfaces |= coefficient_priors(design, 0, 0.3, f"surface({part}):", level_sd=2)
        shapes = dict.fromkeys(self.labels_of("shape"), Prior("lognormal", (0, 2)))
        return super().default_priors() | surfaces | dict.fromkeys(self._noise_slots, Prior("gamma", (2, 2))) | shapes

    def published_priors(self) -> dict[str, Prior]:
        counts = self.labels_of("count_coefficient")
        variances = (
            self.labels_of("variance") + self.labels_of("zero_variance") + self.labels_of("zero_random_variance")
        )
        return (
            {label: normal(0, 10 if label.endswith(":Intercept") else np.sqrt(10)) for label in counts}
            | dict.fromkeys(self.labels_of("zero_coefficient"), normal(0, 10))
            | dict.fromkeys(variances, Prior("inv_gamma", (0.1, 0.1)))
        )

    def _surface_sds(self, priors: Priors) -> Array:
        """The prior root mean square of each surface about its mean, (part, standardised term)."""
        design = self.data.terms.design
        return np.array([standardised_priors(priors, design, f"surface({part}):")[1] for part in self.data.parts])

    def row_data(self, rows: Rows) -> dict[str, Any]:
        """Each row is a box of its own, in one period."""
        return _grid_data(rows, rows.place, np.empty((1, 0)), np.zeros(rows.x.shape[1], dtype=bool), exposed=True)

    @cached_property
    def _cells(self) -> tuple[Array, Array]:
        """Each cell's fitted row, and its counts. A cell that has none takes any row's terms."""
        row = np.full(self._boxes.cell_count, -1)
        row[self._boxes.cells[self.data.order]] = np.arange(len(self.data.order))
        return np.maximum(row, 0), np.where(row[:, None] < 0, np.nan, self.data.counts[row])

    def pooled_data(self, fitted: Rows) -> dict[str, Any]:
        """The changes to the data that pool zeros; none where that would gain little, or the rates are high.

        A zero is pooled if it has its period's regime and its box's first zero part, and its row shares nothing.
        """
        (row, counts), boxes = self._cells, len(self._boxes.places)
        box, regimes = np.arange(len(row)) % boxes, np.zeros(len(row) // boxes, dtype=int)
        regimes[self._boxes.period[self.data.order]] = fitted.regime
        periods = np.bincount(regimes, minlength=self.regimes)
        small = boxes < _POOLED_BOXES or periods.min() < _POOLED_PERIODS
        if small or self._negative_binomial or np.nanmax(counts) > _SMALL_COUNT:
            return {}
        splits, zero_part, regime = Splits(counts, self.data.shared), fitted.zero_part[row], regimes.repeat(boxes)
        alike = np.all(zero_part == zero_part[box], axis=1) & (fitted.regime[row] == regime)
        pooled = (splits.counts[splits.start] == 0) & (alike & (splits.sizes == 1))[:, None]
        if pooled.mean() < _POOLED_SHARE:
            return {}
        splits.counts, cells = np.where(pooled[splits.row], np.nan, splits.counts), np.lexsort([box, regime])
        return splits.stan_data(fitted.regime[row], self.regimes) | {
            "pools": self.regimes,
            "pool_start": np.cumsum([1, *boxes * periods]),
            "pool_cell": cells + 1,
            "pooled": 1 * pooled[cells].T,
            "terms": _FEW_TERMS,
        }

    def stan_data(self, priors: Priors, fitted: Rows) -> dict[str, Any]:
        data, boxes, spline = self.data, self._boxes, self._boxes.spline
        period, (row, counts) = boxes.period[data.order], self._cells
        by_period = np.zeros((boxes.period.max() + 1, fitted.x.shape[1]))
        by_period[period] = fitted.x
        alike = np.all(by_period[period] == fitted.x, axis=0)
        places, shapes = spline.standardise(boxes.places), self._negative_binomial * self.regimes
        return {
            **super().stan_data(priors, fitted),
            **_grid_data(fitted.take(row), places, by_period[:, alike], alike, exposed=data.exposure is not None),
            **Splits(counts, data.shared).stan_data(fitted.regime[row], self.regimes),
            "pools": 0,
            "pool_start": [1],
            "pool_cell": row[:0],
            "pooled": np.empty((len(data.parts), 0)),
            "R": self.regimes,
            "zero_noise": int(self._noisy_logits > 0),
            "knots": len(spline.knots),
            "knot": spline.standardise(spline.knots),
            "B": len(spline.spread),
            "surface_transform": spline.transform,
            "surface_spread": spline.spread,
            "turned": 0,
            "surface_turn": np.empty((0, size := len(spline.spread) * fitted.x.shape[1], size + fitted.x.shape[1])),
            "terms": _TERMS,
            "zero_terms": self._zero_terms,
            "prior_surface_sd": self._surface_sds(priors),
            "prior_variance": self.stan_priors(priors, "variance", len(data.parts), self.regimes - shapes),
            "prior_shape": self.stan_priors(priors, "shape", len(data.parts), shapes),
            "negative_binomial": int(self._negative_binomial),
            "prior_zero_variance": self.stan_priors(priors, "zero_variance", self._noisy_logits),
        }

    def start(self) -> dict[str, Array]:
        values = super().start()
        beta, gamma = values.pop("beta"), values.pop("gamma")
        flat = np.zeros((len(beta), len(self._boxes.spline.spread), beta.shape[1]))
        return values | {
            "averaged_beta": beta,
            "averaged_gamma": gamma,
            "surface_raw": flat,
            "surface_coefficient": flat,  # its name in the first release
            "shape" if self._negative_binomial else "soft_variance": np.ones((len(beta), self.regimes)),
            "zero_variance": np.ones(self._noisy_logits),
        }

    def draw_prior(self, priors: Priors, rng: np.random.Generator) -> dict[str, Any]:
        labels = [f"weights({part}):{term}" for part in self.data.parts for term in self.data.terms.design.names]
        size = len(self._boxes.spline.spread)
        return super().draw_prior(priors, rng) | {label: rng.standard_normal(size) for label in labels}

    def variables(self, priors: Priors, parameters: Mapping[str, Any]) -> dict[str, Array]:
        spread, terms = self._boxes.spline.spread, self.data.terms.design.names
        weights = np.array(
            [[weights_of(parameters, f"weights({p}):{t}", len(spread)) for t in terms] for p in self.data.parts]
        )
        surfaces = weights * spread * self._surface_sds(priors)[..., None]
        return super().variables(priors, parameters) | {"surface_coefficient": surfaces.transpose(0, 2, 1)}

    def parameters(self, kept: Mapping[str, Array]) -> dict[str, Array]:
        found = super().parameters(kept)
        found["averaged_beta"] = found.pop("beta")
        if not self._negative_binomial:
            soft = kept["variance"] / _KNEE
            found["soft_variance"] = soft + np.log(-np.expm1(-soft))
            found["averaged_beta"][..., 0] += kept["variance"].mean(axis=2) / 2
        if self.data.zero:
            noise = kept["zero_variance"][..., None] if self._noisy_logits else 0
            found["averaged_gamma"] = found.pop("gamma") / np.sqrt(1 + _STEEPENING * noise)
        return found


def _grid_data(cells: Rows, places: Array, period_x: Array, alike: Array, exposed: bool) -> dict[str, Any]:
    """The cells' terms: by period for those that are `alike` in every box. Cells with one zero part are merged."""
    first = zero_class = np.arange(len(cells))
    if not cells.extra:
        _, first, zero_class = np.unique(cells.zero_part, True, True, axis=0)
    return {
        **cells.extra,
        "S": len(places),
        "T": len(period_x),
        "place": places,
        "A": int(alike.sum()),
        "period_term": np.flatnonzero(alike) + 1,
        "period_x": period_x.T,
        "cell_term": np.flatnonzero(~alike) + 1,
        "cell_x": cells.x[:, ~alike].T,
        "exposed": int(exposed),
        "log_exposure": cells.log_exposure if exposed else np.empty(0),
        "smooth_value": cells.smooth_value,
        **random_rows("", cells.level, cells.weight),
        **random_rows("zero_", cells.zero_level[first], cells.zero_weight[first]),
        "C": len(first),
        "U": cells.u[first],
        "Z_zero": cells.zero_basis[first],
        "zero_class": zero_class.ravel() + 1,
    }
