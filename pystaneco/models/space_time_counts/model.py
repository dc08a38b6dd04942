"""Space-time counts: their options, priors and Stan data."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.priors import Prior, Priors, normal
from pystaneco.core.run import Run
from pystaneco.engine.base import Values
from pystaneco.errors import InputError
from pystaneco.families.counts.model import CountModel, Slots, slots_for, weights_of
from pystaneco.families.counts.splits import Splits
from pystaneco.geometry.splines import ThinPlate, cluster_knots
from pystaneco.inputs.checks import choice, reject_rows, whole_number
from pystaneco.inputs.coordinates import Coordinates, Coords, coordinate_columns, warn_if_far
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.limits import require_memory
from pystaneco.models.space_time_counts.fit import SpaceTimeCountsFit
from pystaneco.resources import PathLike

_TERMS = 20  # of the polynomials in poisson_lognormal.stan
_FEW_ZERO_TERMS, _ZERO_TERMS = 7, 12  # the few are enough while the counts, and so the rates, are small
_SMALL_COUNT = 25


class SpaceTimeCounts(CountModel[SpaceTimeCountsFit]):
    """Zero-inflated counts in boxes and periods, in which every term's effect is a smooth surface.

    Args:
        formula: Such as `"a + b ~ year + regimes(nino34)"`. `regimes(x)` has a slope and a noise variance in
            each tercile of x, or takes `count=` or `cuts=`. `s(x)` adds a curve that all boxes have in common.
        data: One row for each box and period: a DataFrame, a GeoDataFrame or a file's path.
        coords: The two columns that hold the boxes' centres. A GeoDataFrame needs none.
        time: The column that names the periods.
        zero: The formula for the logit of a structural zero, or None for no zero inflation.
        knots: How many knots to place by clustering, or their positions: a table with `coords`, or (knot, 2).
        exposure: A column, such as land area, to which the counts' rates are proportional.
        dependence: "shared" for a count that the responses have in common, or None.
        shared_zero: Whether that count has structural zeros too.
        zero_noise: Whether the logit has noise of its own in each row.
        lonlat: Whether `coords` are longitude and latitude, to be projected to kilometres.
        missing: "drop" drops rows that lack a covariate, coordinate or time; by default they are an error.
    """

    _programs = ("space_time_counts",)
    _folds = ("future", "spatial", "random")
    _functions = ("s", "regimes")
    _working = ("averaged_beta", "averaged_gamma", "beta", "gamma", "soft_variance", "steepening", "smooth_raw")
    _slope_sd = 1.0

    def __init__(
        self,
        formula: str,
        data: TableLike,
        coords: Coords = None,
        time: str | None = None,
        zero: str | None = "~ 1",
        knots: Any = 20,
        *,
        exposure: str | None = None,
        dependence: str | None = "shared",
        shared_zero: bool = False,
        zero_noise: bool = True,
        lonlat: bool | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | None = None,
        extra_data: Values | None = None,
    ) -> None:
        table = as_table(data)
        if not isinstance(time, str):
            raise InputError('Name the column of periods, as in time="year".')
        self._time, columns = time, coordinate_columns(table, coords)
        self._read(formula, table, zero, exposure, missing, keys=[*columns, time])
        self._name_parts(choice(dependence, ("shared", None), "dependence") == "shared", bool(shared_zero))
        self._zero_noise = bool(zero_noise) and bool(self._inflated)
        self._coordinates = self._freeze("coordinates", lambda: Coordinates.of(self.data, coords, lonlat))
        self._find_cells()
        knots = knots if np.ndim(knots) or isinstance(knots, Integral | float | None) else as_table(knots, "knots")
        self._spline: ThinPlate = self._freeze("surface", lambda: ThinPlate.surface(self._places, self._knots(knots)))
        self._check_size()
        self._arguments = {
            "formula": formula,
            "data": self.data,
            "coords": None if self._coordinates.from_geometry else columns,
            "time": time,
            "zero": zero,
            "knots": knots,
            "exposure": exposure,
            "dependence": dependence,
            "shared_zero": bool(shared_zero),
            "zero_noise": bool(zero_noise),
            "lonlat": lonlat,
        }
        super().__init__(priors, stan_file, extra_data)

    def _periods(self, table: pd.DataFrame) -> Array:
        """Each row's place among the data's periods."""
        return pd.Index(pd.factorize(self.data[self._time], sort=True)[1]).get_indexer(table[self._time])

    def _find_cells(self) -> None:
        if len(self._coordinates.names) != 2:
            raise InputError('A surface needs two coordinates, as in coords=("x", "y").')
        self._places, self._box_rows, box = np.unique(self._row_positions(), True, True, axis=0)
        self._box, periods = box.ravel(), self._row_times()
        self._period_count = int(periods.max()) + 1
        cells = self._box + len(self._places) * periods
        repeated = pd.Index(cells).duplicated(keep=False)
        reject_rows(self.data, repeated, "A box and period are repeated", "Add up their counts into one row.")
        self._cell = cells[self._order]

    def _knots(self, knots: Any) -> Array:
        if not np.ndim(knots):
            return cluster_knots(self._places, whole_number(knots, "knots", least=3))
        if not isinstance(knots, pd.DataFrame):
            if np.ndim(knots) != 2 or np.shape(knots)[1] != 2:
                raise InputError(f"knots takes a number, or positions with the shape (knot, 2), not {np.shape(knots)}.")
            knots = pd.DataFrame(np.asarray(knots), columns=list(self._coordinates.names))
        return self._coordinates.read(knots)

    def _check_size(self) -> None:
        terms, parts = len(self._terms.design.names), len(self._parts)
        cells = float(len(self._places)) * self._period_count
        what = f"{len(self._places):,} boxes by {self._period_count:,} periods"
        require_memory(cells * parts * (100 + 6 * terms), what, "Gather events into boxes with pse.count_events.")
        coefficients = parts * terms * len(self._spline.knots)
        require_memory(8.0 * coefficients**2, f"{coefficients:,} coefficients", "Use fewer knots or terms.")

    def _row_positions(self) -> Array:
        return self._coordinates.read(self.data)

    def _row_times(self) -> Array:
        return self._periods(self.data)

    def _new_places(self, table: pd.DataFrame) -> Array:
        places = self._coordinates.read(table)
        warn_if_far(places, self._places)
        return places

    def _features(self, table: pd.DataFrame) -> dict[str, Array]:
        features = super()._features(table)
        x = self._terms.design.standardise(features["count_coefficient"])
        basis = self._spline.basis(self._new_places(table))
        return features | {"surface_coefficient": (basis[:, :, None] * x[:, None]).reshape(len(table), -1)}

    @property
    def _regimes(self) -> list[str]:
        return self._terms.regimes.names if self._terms.regimes else []

    def _noise_slots(self) -> Slots:
        variances = slots_for("variance", "variance", self._parts, self._regimes)
        single: Slots = {f"variance({part})": ("variance", (p, 0)) for p, part in enumerate(self._parts)}
        logits = slots_for("zero_variance", "zero_variance", self._inflated if self._zero_noise else [])
        return (variances or single) | logits

    def _default_priors(self) -> dict[str, Prior]:
        design = self._terms.design
        surfaces = {
            f"surface({part}):{term}": normal(0, 2 if term == "Intercept" else 0.3 / scale)
            for part in self._parts
            for term, scale in zip(design.names, design.scale, strict=True)
        }
        return super()._default_priors() | surfaces | dict.fromkeys(self._noise_slots(), Prior("gamma", (2, 2)))

    def _published_priors(self) -> dict[str, Prior]:
        counts = self._labels_of("count_coefficient")
        return (
            {label: normal(0, 10 if label.endswith(":Intercept") else np.sqrt(10)) for label in counts}
            | dict.fromkeys(self._labels_of("zero_coefficient"), normal(0, 10))
            | dict.fromkeys(self._noise_slots(), Prior("inv_gamma", (0.1, 0.1)))
        )

    def _resolve_priors(self) -> dict[str, Prior]:
        priors = super()._resolve_priors()
        for label, prior in priors.items():
            if label.startswith("surface(") and prior.arguments[0] != 0:
                raise InputError(f"The prior of {label!r} is for departures from the mean effect, so its mean is 0.")
        return priors

    def _surface_sds(self) -> Array:
        """The prior root mean square of each surface about its mean, (part, standardised term)."""
        priors, design = self.priors, self._terms.design
        return design.scale * [
            [priors[f"surface({p}):{term}"].arguments[1] for term in design.names] for p in self._parts
        ]

    def _on_cells(self, values: Array, fill: float = 0) -> Array:
        """Values for the fitted rows, on the whole grid of boxes by periods."""
        grid = np.full((len(self._places) * self._period_count, *values.shape[1:]), fill, dtype=values.dtype)
        grid[self._cell] = values
        return grid

    def _stan_data(self) -> dict[str, Any]:
        common, spline, regimes = self._common_stan_data(noisy=True), self._spline, max(1, len(self._regimes))
        splits = Splits(self._on_cells(self._counts, np.nan), self._shared)
        zeros = self._zero_rows(self._fitted)
        return {
            **common,
            **self._stan_terms(),
            **splits.stan_data(self._on_cells(self._terms.regime(self._fitted)), regimes),
            "S": len(self._places),
            "T": self._period_count,
            "R": regimes,
            "zero_noise": int(self._zero_noise),
            "exposed": int(self._exposure is not None),
            "place": spline.standardise(self._places),
            "knots": len(spline.knots),
            "knot": spline.standardise(spline.knots),
            "B": len(spline.spread),
            "surface_transform": spline.transform,
            "surface_spread": spline.spread,
            "log_exposure": self._on_cells(self._log_exposure) if self._exposure else np.empty(0),
            "C": len(zeros.zero_x),
            "U": self._zero.standardise(zeros.zero_x) if self._zero else np.empty((1, 0)),
            "zero_class": self._on_cells(zeros.zero_class) + 1,
            "smooth_value": self._on_cells(common["smooth_value"]),
            "terms": _TERMS,
            "zero_terms": self._zero_terms,
            "prior_surface_sd": self._surface_sds(),
            "prior_variance": self._stan_priors("variance", len(self._parts), regimes),
            "prior_zero_variance": self._stan_priors("zero_variance", self._zero_noise * len(self._inflated)),
        }

    def _stan_terms(self) -> dict[str, Any]:
        """The standardised terms: by period where every box has the same value, and otherwise by cell."""
        x, period = self._terms.design.standardise(self._terms.design.x), self._cell // len(self._places)
        by_period = np.zeros((self._period_count, x.shape[1]))
        by_period[period] = x
        alike = np.all(by_period[period] == x, axis=0)
        return {
            "A": int(alike.sum()),
            "period_term": np.flatnonzero(alike) + 1,
            "period_x": by_period[:, alike].T,
            "cell_term": np.flatnonzero(~alike) + 1,
            "cell_x": self._on_cells(x[:, ~alike]).T,
        }

    @property
    def _zero_terms(self) -> int:
        return _FEW_ZERO_TERMS if np.nanmax(self._counts) <= _SMALL_COUNT else _ZERO_TERMS

    def _finer_quadrature(self) -> tuple[dict[str, Any], str]:
        advice = "That takes very large variances. Add the terms or the exposure that would explain them."
        return {"terms": _TERMS + 4, "zero_terms": self._zero_terms + 2}, advice

    def _initial_values(self) -> list[Values]:
        (beta, gamma, smooths), parts = self._starting_coefficients(), len(self._parts)
        others = {
            "surface_coefficient": np.zeros((parts, len(self._spline.spread), beta.shape[1])),
            "soft_variance": np.ones((parts, max(1, len(self._regimes)))),
            "zero_variance": np.ones(self._zero_noise * len(self._inflated)),
        }
        return [{"averaged_beta": beta, "averaged_gamma": gamma, **smooths, **others}]

    def _make_fit(self, run: Run) -> SpaceTimeCountsFit:
        return SpaceTimeCountsFit(self, run)

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        labels = [f"weights({part}):{term}" for part in self._parts for term in self._terms.design.names]
        return super()._draw_prior(rng) | {label: rng.standard_normal(len(self._spline.spread)) for label in labels}

    def _variables(self, parameters: Mapping[str, Any]) -> dict[str, Array]:
        spread, terms = self._spline.spread, self._terms.design.names
        weights = np.array([[weights_of(parameters, p, term, len(spread)) for term in terms] for p in self._parts])
        surfaces = weights * spread * self._surface_sds()[..., None]
        return super()._variables(parameters) | {"surface_coefficient": surfaces.transpose(0, 2, 1)[None]}
