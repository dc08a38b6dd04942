"""Space-time counts, and their fit."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array, chunks
from pystaneco.core.fit import Dimensions, Plotters
from pystaneco.core.priors import Prior, Priors
from pystaneco.core.run import Run, run_nuts
from pystaneco.core.summaries import summarise_draws
from pystaneco.engine.approximation import Approximation
from pystaneco.engine.base import Engine, Options, Values
from pystaneco.errors import InputError
from pystaneco.families.counts.data import Rows, read_count_data
from pystaneco.families.counts.grouped import Grouped, positions
from pystaneco.families.counts.model import MAX_QUADRATURE_ERROR, CountFit, CountModel
from pystaneco.families.counts.program import WORKING
from pystaneco.inputs.checks import choice, names
from pystaneco.inputs.coordinates import Coordinates, Coords, coordinate_columns, with_geometry
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.space_time_counts.data import read_boxes
from pystaneco.models.space_time_counts.program import SpaceTimeProgram
from pystaneco.resources import PathLike

_VERY_MANY_GROUPS = 1000
# In hundreds of nearly normal dimensions, Stan's usual acceptance takes twice as many steps for each draw.
_LONG_STEPS = {"target_accept": 0.55, "warmup": 80, "draws": 750}


class SpaceTimeCountsFit(CountFit["SpaceTimeCounts"]):
    """Surfaces, and all that a fit of `JointCounts` gives. The summary has each surface's mean over the boxes."""

    def surface(
        self, response: str, term: str = "Intercept", new: TableLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The coefficient of `term` in each box, or at the places in `new`, with their coordinates.

        `response` may be "shared". The surface of "Intercept" is the log rate with every other term at its
        mean in the data, before the noise.
        """
        boxes, parts, design = self.model._boxes, self._input.parts, self._input.terms.design
        table = self.model.data.iloc[boxes.first_rows].reset_index(drop=True) if new is None else as_table(new, "new")
        part = parts.index(choice(response, parts, "response"))
        column = design.names.index(choice(term, design.names, "term"))
        coefficients, points = self._draws("count_coefficient")[:, part], boxes.read(table)
        mean = coefficients[:, column] + (term == "Intercept") * coefficients @ design.centre
        weights = design.to_user[column] + (term == "Intercept") * design.centre @ design.to_user
        departures = self._draws("surface_coefficient")[:, part] @ weights
        summaries = [
            summarise_draws(mean[:, None] + departures @ boxes.spline.basis(points[batch]).T, level)
            for batch in chunks(len(points), len(mean))
        ]
        places = pd.DataFrame(boxes.coordinates.given(table), table.index, list(boxes.coordinates.names))
        return with_geometry(pd.concat([places, pd.concat(summaries).set_axis(table.index)], axis=1), table)

    def knots(self) -> pd.DataFrame:
        """The surfaces' knots, in the data's coordinates."""
        return pd.DataFrame(self.model._boxes.coordinates.columns(self.model._boxes.spline.knots))

    def regimes(self) -> pd.DataFrame:
        """Each regime's range: its variable is `above` one cut, and `up_to` the next."""
        if (regimes := self._input.terms.regimes) is None:
            raise InputError("This model has no regimes() term.")
        return pd.DataFrame({"above": [-np.inf, *regimes.cuts], "up_to": [*regimes.cuts, np.inf]}, regimes.names)

    def _dimensions(self) -> Dimensions:
        data, regimes = self._input, self._input.terms.regimes
        by_regime = {"part": data.parts, "regime": regimes.names if regimes else None}
        return {
            **super()._dimensions(),
            "surface_coefficient": {"part": data.parts, "surface_column": None, "term": data.terms.design.names},
            "variance": by_regime,
            "shape": by_regime,
            "zero_variance": {"inflated_part": data.inflated},
        }

    def _plotters(self) -> Plotters:
        from pystaneco.models.space_time_counts.plots import Maps

        maps = Maps(self._input, self.model._boxes, self.model.data)
        kinds: Plotters = {
            "surfaces": lambda fit, term=None, response=None: maps.surfaces(fit.surface, "estimate", term, response),
            "surface_sds": lambda fit, term=None, response=None: maps.surfaces(fit.surface, "sd", term, response),
        }
        if self._input.inflated:
            kinds["zero_probability"] = lambda fit, time=None, threshold=None: maps.zeros(
                fit.zero_probability, time, threshold
            )
            kinds["structural_zeros"] = lambda fit, threshold=None: maps.structural(fit.structural_zeros(), threshold)
        if self._input.shared:
            kinds["correlation"] = lambda fit, time=None: maps.correlation(fit.correlation, time)
        return kinds | super()._plotters()


class SpaceTimeCounts(CountModel[SpaceTimeCountsFit]):
    """Zero-inflated counts in boxes and periods, in which every term's effect is a smooth surface.

    Args:
        formula: Such as `"a + b ~ year + regimes(nino34)"`. `regimes(x)` has a slope and a noise variance in
            each tercile of x, or takes `count=` or `cuts=`. `s(x)` adds a curve that all boxes have in common.
        data: One row for each box and period: a DataFrame, a GeoDataFrame or a file's path.
        coords: The two columns that hold the boxes' centres. A GeoDataFrame needs none.
        time: The column that names the periods.
        zero: The formula for the logit of a structural zero, or None for no zero inflation. Both formulas may have
            `s(x)` and random effects: `(1|x:y)` is a lasting effect for each box, whose `coords` are x and y.
        knots: How many knots to place by clustering, or their positions: a table with `coords`, or (knot, 2).
        exposure: A column, such as land area, to which the counts' rates are proportional.
        dependence: "shared" for a count that the responses have in common, or None. One response has none.
        family: "poisson" with lognormal noise, or "negative_binomial", whose noise is gamma.
        random: Random effects in the log rates, such as `["year"]`.
        shared_zero: Whether that count has structural zeros too.
        zero_noise: Whether the logit has noise of its own in each row.
        lonlat: Whether `coords` are longitude and latitude, to be projected to kilometres.
        missing: "drop" drops rows that lack a covariate, coordinate or time; by default they are an error.
    """

    _programs = ("space_time_counts",)
    _folds = ("future", "spatial", "random")
    _working = (*WORKING, "averaged_beta", "averaged_gamma", "surface_raw", "soft_variance", "steepening")
    _stan: SpaceTimeProgram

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
        family: str = "poisson",
        random: str | Sequence[str] = (),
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
        columns = coordinate_columns(table, coords)
        shared = choice(dependence, ("shared", None), "dependence") == "shared"
        negative_binomial = choice(family, ("poisson", "negative_binomial"), "family") != "poisson"
        apart = self._terms_apart(priors, stan_file)
        self._input = read_count_data(
            formula, table, zero, exposure, shared, shared_zero, missing, self._freeze, apart, [*columns, time], random
        )
        self.data = self._input.table
        self._coordinates = self._freeze("coordinates", lambda: Coordinates.of(self.data, coords, lonlat))
        knots = knots if np.ndim(knots) or isinstance(knots, Integral | float | None) else as_table(knots, "knots")
        self._boxes = read_boxes(self._input, self._coordinates, time, knots, self._freeze)
        self._stan = SpaceTimeProgram(self._input, self._boxes, bool(zero_noise), negative_binomial)
        self._arguments = {
            "formula": formula,
            "data": self.data,
            "coords": None if self._coordinates.from_geometry else columns,
            "time": time,
            "zero": zero,
            "knots": knots,
            "exposure": exposure,
            "dependence": dependence,
            "family": family,
            "random": tuple(names(random)),
            "shared_zero": bool(shared_zero),
            "zero_noise": bool(zero_noise),
            "lonlat": lonlat,
        }
        super().__init__(priors, stan_file, extra_data)
        self._suit_the_options(*["shape"] * negative_binomial)
        sizes = [*self._input.count.groups.sizes, *self._input.logit.groups.sizes]
        if min(sizes, default=0) >= _VERY_MANY_GROUPS:
            self._nuts_defaults = _LONG_STEPS

    def _stan_parameters(self, draws: dict[str, Array]) -> dict[str, Array]:
        unturned = {"surface_raw": draws["surface_coefficient"]} if "surface_coefficient" in draws else {}
        return unturned | super()._stan_parameters(draws)

    def _surface_positions(self, engine: Engine) -> list[Array]:
        """Among the engine's coordinates: those of each part's means, and of its surfaces about them."""
        values = self._initial_values()[0]
        names = ("averaged_beta", "surface_raw")
        return [positions(engine, values, {name: 1 + np.indices(values[name].shape)[0]}) for name in names]

    def _approximate(self, engine: Engine, options: Options) -> Approximation | None:
        """Where a few coincident reports may or may not be shared, the shared part's surfaces have two modes."""
        near = super()._approximate(engine, options)
        if isinstance(near, Grouped) and self._input.shared and not self._edited:
            near.seek_rival(engine, np.hstack(self._surface_positions(engine))[-1], spanning=options.method == "nuts")
        return near

    @cached_property
    def _pooled(self) -> dict[str, Any]:
        return {} if self._edited else self._stan.pooled_data(self._data_rows.take(self._input.order))

    def _open(self, options: Options, **changes: Any) -> Engine:
        """Whoever sets the quadrature, to check it, gets every zero apart."""
        return super()._open(options, **({} if "terms" in changes else self._pooled) | changes)

    def _run(self, options: Options) -> Run:
        """A fit whose pooled zeros prove too rough is made again without them."""
        run = super()._run(options)
        if self._pooled and not run.notes.get("quadrature_error", 0) <= MAX_QUADRATURE_ERROR:
            apart = copy(self)
            apart._pooled = {}
            return apart._run(options)
        return run

    def _sample(self, options: Options) -> Run:
        """Many groups' effects rule out a dense metric, so they and the surfaces get units that suit a diagonal one."""
        if self._edited or options.prior_only or not self._stan.numbered_groups():
            return super()._sample(options)
        with self._open(options) as engine:
            near: Any = self._approximate(engine, options)
            units = self._retuned(engine, near)
            turns = np.array([near.turn(*part) for part in zip(*self._surface_positions(engine), strict=True)])
        options = replace(options, left_out=("surface_raw", "random_raw", "zero_random_raw"))
        with self._open(options, turned=len(turns), surface_turn=turns, **units) as engine:
            return run_nuts(engine, near, near.centre, options, self._warm_iterations, self._label)

    def _retuned(self, engine: Engine, near: Grouped) -> dict[str, Array]:
        values, guesses, found = self._initial_values()[0], self.stan_data, {}

        def where(name: str, scale: Any) -> Array:
            numbers = 1 + np.arange(values[name].size).reshape(values[name].shape)
            return positions(engine, values, {name: numbers}, scale).reshape(numbers.shape)

        for of in (self._input.count, self._input.logit):
            if of.groups.effects:
                raw, variance, name = (f"{of.prefix}random_{end}" for end in ("raw", "variance", "information"))
                found[name] = near.retune(
                    where(raw, np.asarray), where(variance, np.exp)[:, of.effect_of], guesses[name]
                )
        return found

    def _rows(self, table: pd.DataFrame, exposed: bool = True, zero_only: bool = False) -> Rows:
        rows = super()._rows(table, exposed, zero_only)
        return rows if zero_only else replace(rows, place=self._boxes.spline.standardise(self._boxes.read(table)))

    def _row_positions(self) -> Array:
        return self._boxes.places[self._boxes.box]

    def _row_times(self) -> Array:
        return self._boxes.period

    def _stan_order(self) -> Array | None:
        cells = self._boxes.cells
        return np.argsort(cells) if len(cells) == self._boxes.cell_count else None

    def _resolve_priors(self) -> dict[str, Prior]:
        priors = super()._resolve_priors()
        for label, prior in priors.items():
            if label.startswith("surface(") and prior.arguments[0] != 0:
                raise InputError(f"The prior of {label!r} is for departures from the mean effect, so its mean is 0.")
        return priors

    def _make_fit(self, run: Run) -> SpaceTimeCountsFit:
        return SpaceTimeCountsFit(self, run)
