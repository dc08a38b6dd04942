"""The checked survey, and rows as the Stan program reads them."""

from collections.abc import Container
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import InputError
from pystaneco.families.regression.groups import Groups, RandomEffect, split_random
from pystaneco.families.regression.terms import Freeze, Terms, term_columns
from pystaneco.geometry.mesh import Mesh
from pystaneco.inputs.checks import choice, complete_rows, listing, numbers, reject_rows, warn_of_misspelling
from pystaneco.inputs.coordinates import Coordinates, Coords, coordinate_columns, has_geometry
from pystaneco.inputs.formulas import Response, check_rank, split_formula
from pystaneco.inputs.neighbours import Neighbours, has_polygons
from pystaneco.inputs.rasters import raster_of
from pystaneco.inputs.strays import read_exposure, warn_of_wide_exposures
from pystaneco.inputs.time import Times
from pystaneco.models.spatial_glm import families
from pystaneco.models.spatial_glm.places import OnGraph, OnMesh

OVER_TIME = (None, "independent", "ar1", "random_walk")


@dataclass(frozen=True)
class Rows:
    """Rows, fitted or new. Every array has them on its first axis."""

    y: Array
    """NaN where it is missing, or not needed."""
    trials: Array
    exposure: Array
    x: Array
    """The standardised terms."""
    smooth_value: Array
    group: Array
    """The level in each random effect, or -1 for one that was not fitted."""
    group_weight: Array
    node: Array
    node_weight: Array
    step: Array
    extra: dict[str, Array]
    """The columns that an edited program reads."""

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, index: Array | slice) -> "Rows":
        arrays = {field.name: getattr(self, field.name)[index] for field in fields(self) if field.name != "extra"}
        return Rows(**arrays, extra={name: column[index] for name, column in self.extra.items()})


@dataclass(frozen=True)
class Survey:
    table: pd.DataFrame
    family: families.Family
    response: Response
    trials: str | None
    exposure: str | None
    terms: Terms
    groups: Groups
    coordinates: Coordinates | None
    places: OnMesh | OnGraph | None
    spatial: bool
    times: Times | None
    over_time: str | None

    def rows(self, table: pd.DataFrame, responses: bool = False, per_unit: bool = False) -> Rows:
        """`per_unit` takes one trial, or one unit of exposure, in place of the table's."""
        count, design = len(table), self.terms.design
        trials = np.ones(count, dtype=int) if per_unit else self._trials(table)
        y = self.response.read(table) if responses else np.full(count, np.nan)
        self.family.check(table, self.response.name, y, trials)
        x = design.standardise(self.terms.matrix(table))  # first, so that a raster's masked cells need no place
        exposure = np.ones(count) if per_unit else read_exposure(table, self.exposure, "not above zero")
        node, weight = self.places.locate(table) if self.places else (np.zeros((count, 0), int), np.zeros((count, 0)))
        return Rows(
            y=y,
            trials=trials,
            exposure=exposure,
            x=x,
            smooth_value=self.terms.smooth_values(table),
            group=self.groups.levels(table),
            group_weight=self.groups.weights(table),
            node=node,
            node_weight=weight,
            step=self.times.steps(table) if self.times else np.zeros(count, dtype=int),
            extra={},
        )

    def with_bases(self, table: pd.DataFrame) -> Array:
        """The terms on the user's scale, and then the smooths' bases."""
        return np.hstack([self.terms.matrix(table), self.terms.bases(table)])

    def at_each_period(self, table: pd.DataFrame) -> pd.DataFrame:
        """Rows that have no time, repeated for each period that has data."""
        if self.times is None or self.times.name in [*table.columns, *table.index.names]:
            return table
        steps = self.surveyed_steps
        warn_of_misspelling(table, [self.times.name], self.table.columns, "all of them serve for every period")
        times = self.times.labels(np.repeat(steps, len(table)))
        return table.iloc[np.tile(np.arange(len(table)), len(steps))].assign(**{self.times.name: times})

    def surveyed(self) -> pd.DataFrame:
        """A row for each surveyed place, with no time."""
        first = np.unique(np.hstack([self.fitted.node, self.fitted.node_weight]), axis=0, return_index=True)[1]
        return self.table.iloc[first].drop(columns=[self.times.name] if self.times else [])

    def _trials(self, table: pd.DataFrame) -> Array:
        if self.trials is None:
            return np.ones(len(table), dtype=int)
        values = numbers(table, self.trials)
        bad = (values < 0) | (values % 1 > 0) | (values > 2e9)
        reject_rows(table, bad, f"Column {self.trials!r} is not a number of trials")
        return values.astype(int)

    @cached_property
    def fitted(self) -> Rows:
        return self.rows(self.table, responses=True)

    @cached_property
    def observed(self) -> Array:
        """The positions of the rows that have a response. Stan's likelihood is of these."""
        return np.flatnonzero(~np.isnan(self.fitted.y))

    @cached_property
    def periods(self) -> Array:
        """The steps that have a field among the parameters."""
        return self.surveyed_steps if self.over_time else np.zeros(0, dtype=int)

    @cached_property
    def surveyed_steps(self) -> Array:
        return np.unique(self.fitted.step[self.observed]) if self.times else np.zeros(0, dtype=int)

    @cached_property
    def sketches(self) -> list[families.Sketch]:
        rows = self.fitted[self.observed]
        order = np.lexsort([rows.y, *rows.x.T, *rows.node_weight.T, *rows.node.T, *rows.group.T, rows.step])
        rows, back = rows[order], np.argsort(order)
        rough = families.sketches(self.family, rows.y, rows.trials, rows.exposure, rows.x)
        return [families.Sketch(each.centre, each.unit, each.noise, each.information[back]) for each in rough]

    def check(self) -> None:
        """What can only be judged of the whole table."""
        rows, name = self.fitted[self.observed], self.response.name
        if len(rows) < 3:
            raise InputError(f"The response {name!r} has {len(rows)} values, which are too few.")
        if both := set(self.response.columns) & set(self.terms.design.columns):
            raise InputError(f"Column {listing(sorted(both))} is both the response and a covariate.")
        families.require_variation(self.family, name, rows.y, rows.trials)
        warn_of_wide_exposures(self.table, self.exposure)
        check_rank(rows.x, self.terms.design.names)
        if self.family.has_zeros:
            some = rows.trials > 0
            labels = self.table.index[self.observed][some]
            families.warn_of_separation(self.family, labels, rows.x[some], rows.y[some], rows.trials[some])


def read_survey(
    table: pd.DataFrame,
    missing: str,
    freeze: Freeze,
    apart: Container[str],
    *,
    formula: str,
    coords: Coords,
    family: str | None,
    trials: str | None,
    exposure: str | None,
    random: tuple[str, ...],
    mesh: Mesh | float | None,
    graph: Neighbours | None,
    spatial: bool,
    time: str | None,
    over_time: str | None,
    cell: str | None,
    time_step: Any,
    snap: bool,
    lonlat: bool | None,
) -> Survey:
    """The model's arguments, checked."""
    if family is None:
        raise InputError(f"Choose a family=, from {listing(families.FAMILIES, 10)}.")
    if family in ("gaussian", "normal"):
        raise InputError('For a normal response use SpatialLinear, or family="student_t".')
    kind = families.FAMILIES[choice(family, families.FAMILIES, "family")]
    choice(over_time, (*OVER_TIME, "off"), "value of over_time=")
    has_field = choice(spatial, (False, True), "value of spatial=") or (time is not None and over_time != "off")
    for wrong, message in (
        (trials is not None and family != "binomial", 'trials= is for family="binomial". For effort, use exposure=.'),
        (
            exposure is not None and kind.link != "log",
            f"exposure= needs a log link, and a {family} has the {kind.link}.",
        ),
        (time is None and (over_time or time_step or snap), "over_time=, time_step= and snap= need time=."),
        (mesh is not None and graph is not None, "Give a mesh= or a graph=, not both."),
        (
            not has_field and (mesh is not None or graph is not None),
            "With spatial=False, no field uses mesh= or graph=.",
        ),
        (cell is not None and not isinstance(graph, pd.DataFrame), "cell= is for a graph= that is a table of edges."),
    ):
        if wrong:
            raise InputError(message)

    fixed, effect_names = split_random(formula, random) if isinstance(formula, str) else (formula, [])
    responses, text = split_formula(fixed)
    if len(responses) > 1:
        raise InputError("SpatialGLM takes one response. For several counts, use JointCounts or SpaceTimeCounts.")
    effects = [RandomEffect.named(name, table) for name in effect_names]
    located = coords or has_geometry(table) or (has_field and not isinstance(graph, pd.DataFrame))
    if located and not (coords or has_geometry(table) or raster_of(table)):
        raise InputError('Name the coordinate columns, as in coords=("x", "y"); or for no field, pass spatial=False.')
    columns = [*term_columns(text, ("s",)), *(column for effect in effects for column in effect.columns)]
    columns += [name for name in (trials, exposure, time, cell) if name is not None]
    table = complete_rows(table, [*columns, *(coordinate_columns(table, coords) if located else ())], missing)

    coordinates = freeze("coordinates", lambda: Coordinates.of(table, coords, lonlat)) if located else None
    times = None if time is None else freeze("times", lambda: Times.of(table, time, time_step, snap, survey=True))
    over_time = None if time is None or over_time == "off" else over_time or "independent"
    places: OnMesh | OnGraph | None = None
    if has_field and (graph is not None or (mesh is None and not coords and has_polygons(table))):
        places = OnGraph(table, coordinates, "queen" if graph is None else graph, cell, freeze)
    elif has_field:
        assert coordinates is not None
        places = OnMesh(
            table, coordinates, mesh, spatial + (len(set(times.steps(table))) if times and over_time else 0), freeze
        )
    terms, groups = Terms(text, ("s",), table, np.zeros(len(table)), freeze, apart), Groups(effects, table)
    survey = Survey(
        table, kind, responses[0], trials, exposure, terms, groups, coordinates, places, bool(spatial), times, over_time
    )
    survey.check()
    return survey
