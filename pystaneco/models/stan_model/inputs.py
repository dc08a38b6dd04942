"""A program's data, for the fitted rows and for new ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.extra_data import ExtraData
from pystaneco.engine.program import Program
from pystaneco.errors import InputError
from pystaneco.inputs.checks import listing, reject_rows
from pystaneco.inputs.formulas import Design
from pystaneco.models.stan_model.data import Groupings, Layout, Responses, design_sizes
from pystaneco.models.stan_model.program import (
    NEW,
    TO_FORECAST,
    as_declared,
    keeps_fitted_rows,
    left_empty,
    require_filled,
)


@dataclass(frozen=True)
class Inputs:
    program: Program
    table: pd.DataFrame
    """All of the model's rows, whether they have a response or not."""
    responses: Responses
    designs: Mapping[str, Design | Groupings]
    layout: Layout
    extra: ExtraData
    stand_in: float | None = None
    """What Stan is given for a response that is not known. By default it is the least that was seen."""

    @cached_property
    def observed(self) -> pd.DataFrame:
        """The rows that are fitted: those with a response."""
        return self.table[self.responses.read(self.table).notna().any(axis=1).to_numpy()]

    @cached_property
    def labels(self) -> dict[str, list[Any]]:
        """For each size that counts things with names, those names."""
        levels = {f"{name}_levels": levels for name, levels in self.extra.levels.items()}
        return design_sizes(self.designs) | {"J": self.responses.names} | levels

    @cached_property
    def for_sampling(self) -> dict[str, Any]:
        if not len(self.observed):
            raise InputError(f"No row has a value of {' or '.join(self.responses.names)}.")
        return self.fitting(self.observed)

    def fitting(self, rows: pd.DataFrame) -> dict[str, Any]:
        """The data with these rows as the fitted ones."""
        return self._fill(rows, self._of_rows(rows, True), rows.iloc[:0], self._no_rows)

    def predicting(self, new: pd.DataFrame, responses: bool) -> dict[str, Any]:
        """The data that make the outputs those of `new`. Without `responses`, its own are not read."""
        values = self._of_rows(new, responses)
        self._require_same_by_group(new, values)
        if keeps_fitted_rows(self.program):
            return self._fill(self.observed, self._of_observed, new, values)
        return self._fill(new, values, new.iloc[:0], self._no_rows)

    def require_fitted_times(self, new: pd.DataFrame) -> None:
        if (times := self.layout.times) and not keeps_fitted_rows(self.program):
            reject_rows(new, self.layout.of_rows(new)["time"] > times.count, "The time was not fitted", TO_FORECAST)

    def _require_same_by_group(self, new: pd.DataFrame, of_new: Mapping[str, Array]) -> None:
        """New rows need not repeat what is held for each group. Other values would be ignored."""
        for name, index in self._grouped.items():
            try:
                given = self._read(name, new)
            except InputError:
                continue
            fitted, group = self._fixed[name], of_new[index] - 1
            known = (group >= 0) & (group < len(fitted))
            differs = ~np.isclose(given, fitted[np.where(known, group, 0)], rtol=1e-6).reshape(len(new), -1).all(axis=1)
            advice = f"To predict at other values, give {name} the size N, with a value for each row."
            reject_rows(new, differs & known, f"{name} is not the value that was fitted for its {index}", advice)

    def _read(self, name: str, rows: pd.DataFrame) -> Array:
        if name in self.designs:
            return self.designs[name].matrix(rows)
        return replace(self.extra, sources={name: self.extra.sources[name]}).read(rows)[name]

    @cached_property
    def _of_observed(self) -> dict[str, Array]:
        return self._of_rows(self.observed, True)

    @cached_property
    def _no_rows(self) -> dict[str, Array]:
        return {name: values[:0] for name, values in self._of_observed.items()}

    @cached_property
    def _stand_ins(self) -> Array:
        least = self.responses.read(self.observed).min().fillna(0).to_numpy()
        return least if self.stand_in is None else np.full_like(least, self.stand_in)

    def _of_rows(self, rows: pd.DataFrame, responses: bool) -> dict[str, Array]:
        if not len(rows):
            return self._no_rows
        y = self.responses.read(rows).to_numpy() if responses else np.full((len(rows), len(self._stand_ins)), np.nan)
        seen = ~np.isnan(y)
        if responses and "y_seen" not in self.program.declared("data"):
            advice = f"Drop those rows, or declare `array[N, J] int y_seen;` in {self.program.name}.stan and use it."
            reject_rows(rows, seen.any(axis=1) & ~seen.all(axis=1), "Only some of the responses are there", advice)
        values = {"y": np.where(seen, y, self._stand_ins), "y_seen": seen.astype(int)}
        values |= {name: design.matrix(rows) for name, design in self.designs.items() if name not in self._grouped}
        by_row = {name: source for name, source in self.extra.sources.items() if name not in self._grouped}
        columns = replace(self.extra, sources=by_row).read(rows, may_be_new=self._may_be_new)
        return values | self.layout.of_rows(rows) | columns

    @cached_property
    def _grouped(self) -> dict[str, str]:
        """The columns and designs that have a value for each area, place, time or label, with each row's index."""
        indices = {"n_areas": "area_index", "n_places": "place", "T": "time"}
        indices |= {f"{name}_levels": name for name in self.extra.levels}
        declared = self.program.declarations("data")
        first_sizes = {name: each.sizes[0] for name, each in declared.items() if each.sizes}
        names = [name for name in (*self.designs, *self.extra.sources) if first_sizes.get(name) in indices]
        return {name: indices[first_sizes[name]] for name in names}

    def _by_group(self) -> dict[str, Array]:
        if not self._grouped:
            return {}
        every = self.layout.of_rows(self.table) | self.extra.read(self.table)
        found = {}
        for name, index in self._grouped.items():
            if index not in every:  # its size is not filled either, and gets the error
                continue
            values = self._read(name, self.table)
            _, first, group = np.unique(every[index], return_index=True, return_inverse=True)
            differs = (values != values[first][group]).reshape(len(values), -1).any(axis=1)
            where = self.program.where(self.program.declarations("data")[name])
            reject_rows(self.table, differs, f"{where}: {name} has one value for each {index}, but it varies")
            if index == "time" and (absent := sorted(set(range(1, every[index].max())) - set(every[index]))):
                raise InputError(
                    f"{where}: {name} needs a value for each time, but no row is at step {listing(absent)}. Add a row "
                    "with no response for each."
                )
            found[name] = values[first]
        return found

    @cached_property
    def _may_be_new(self) -> list[str]:
        """The labels whose twin for new rows may be 0, for a label that was not fitted."""
        declared = self.program.declarations("data")
        twins = {name: declared.get(name + NEW) for name in self.extra.levels}
        return [name for name, twin in twins.items() if twin and twin.bounds.get("lower") == "0"]

    def _fill(
        self, rows: pd.DataFrame, of_rows: Mapping[str, Array], new: pd.DataFrame, of_new: Mapping[str, Array]
    ) -> dict[str, Any]:
        values: dict[str, Any] = self._fixed | {"N": len(rows), **of_rows}
        tables = dict.fromkeys(of_rows, rows)
        if keeps_fitted_rows(self.program):
            twins = {name + NEW: twin for name, twin in of_new.items()}
            values |= {"N_new": len(new), **twins}
            tables |= dict.fromkeys(twins, new)
            if "time" in of_new:
                values["T_new"] = int(of_new["time"].max(initial=values["T"]))
        values |= self.extra.fixed
        values |= left_empty(self.program, values)
        tables = {name: table for name, table in tables.items() if name not in self.extra.fixed}
        require_filled(self.program, values, self.table.columns)
        return as_declared(self.program, values, tables)

    @cached_property
    def _fixed(self) -> dict[str, Any]:
        values = {size: len(labels) for size, labels in self.labels.items()} | self.layout.fixed() | self._by_group()
        if self.responses.scales:
            counts, declared = self.responses.class_counts(), self.program.declarations("data").get("K")
            values["K"] = counts if declared and declared.sizes else counts.max()
        return values | {"prior_only": 0, "outputs": 0}
