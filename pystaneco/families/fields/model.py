"""The base of the models of one response over space and time."""

from abc import abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.model import F, Model
from pystaneco.core.summaries import COLUMNS
from pystaneco.engine.base import Options
from pystaneco.errors import InputError
from pystaneco.families.fields.smoothed import Observations
from pystaneco.inputs.checks import complete_rows, listing, names
from pystaneco.inputs.coordinates import Coordinates, Coords, coordinate_columns
from pystaneco.inputs.formulas import Response
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.inputs.time import Times


class FieldModel(Model[F]):
    """A hidden field that evolves on an even grid of times, and is observed with normal noise."""

    _folds = ("random", "spatial", "future")

    @abstractmethod
    def _prior_field(self, parameters: dict[str, Any], rng: np.random.Generator) -> Array:
        """A field drawn from the model, without observation noise, at each row of `data`."""

    def _locate(self, points: Array) -> Any:
        """What the model needs to know of each point, such as its row of an interpolation matrix."""
        return points

    def _points(self, table: pd.DataFrame) -> Array:
        return self._coordinates.read(table)

    def _read(
        self,
        response: str,
        data: TableLike,
        coords: Coords,
        time: str | None,
        time_step: Any,
        lonlat: bool | None,
        missing: str,
    ) -> None:
        """Check the table, and set `data`, the common `_arguments`, and each row's place and step."""
        table = as_table(data)
        if not isinstance(time, str):
            raise InputError('Name the column of times, as in time="date".')
        self._response = Response.named(response, table)
        self.data = complete_rows(table, [time, *coordinate_columns(table, coords)], missing)
        self._coordinates = self._freeze("coordinates", lambda: Coordinates.of(self.data, coords, lonlat))
        self._times = self._freeze("times", lambda: Times.of(self.data, time, time_step))
        keys = [time, *self._coordinates.names]
        if clash := [key for key in keys if key in COLUMNS or keys.count(key) > 1]:
            raise InputError(f"Results would have two columns named {listing(set(clash))}. Rename it in the data.")
        self._arguments = {
            "response": response,
            "data": self.data,
            "coords": names(coords) or None,
            "time": time,
            "time_step": time_step if time_step is None or np.isscalar(time_step) else str(pd.Timedelta(time_step)),
            "lonlat": lonlat,
        }
        self._step = self._times.steps(self.data)
        self._places, self._first_row, place = np.unique(
            self._points(self.data), axis=0, return_index=True, return_inverse=True
        )
        self._place = place.ravel()
        self._read_response()

    def _read_response(self) -> None:
        """Take the rows that have a response, in an order that does not depend on the user's."""
        values = self._response.read(self.data)
        seen = np.flatnonzero(~np.isnan(values))
        if not len(seen):
            raise InputError(f"The response {self._response.name!r} is missing in every row.")
        self._rows = seen[np.lexsort((values[seen], self._place[seen], self._step[seen]))]
        self._y = values[self._rows]
        self._centre, self._spread = float(self._y.mean()), float(self._y.std()) if np.ptp(self._y) else 1.0
        self._frame_sizes = np.bincount(self._step[self._rows], minlength=self._times.count)

    def _require_variation(self, options: Options) -> None:
        """For `_run`. A constant response is allowed until then, as a placeholder to simulate over."""
        if not options.prior_only and not np.ptp(self._y):
            raise InputError(f"The response {self._response.name!r} is constant.")

    @cached_property
    def _located(self) -> Any:
        """`_locate` of each row of `data`."""
        return self._locate(self._places)[self._place]

    @cached_property
    def _observations(self) -> Observations:
        return Observations(self._step[self._rows], self._located[self._rows], self._y)

    def _simulate(self, parameters: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        for label, value in parameters.items():
            if "variance" in label and np.any(np.asarray(value) < 0):
                raise InputError(f"{label} cannot be negative, as {value!r} is.")
        field = self._prior_field(parameters, rng)
        return self._response.write(self.data, rng.normal(field, np.sqrt(parameters["observation_variance"])))

    def _responses(self, table: pd.DataFrame) -> pd.DataFrame:
        return self._response.frame(table)

    def _row_positions(self) -> Array:
        return self._places[self._place]

    def _row_times(self) -> Array:
        return self._step

    def _train_on(self, rows: Array) -> Self:
        """The other rows lose their response but stay, so that the places and the grid of times are kept."""
        data, column = self.data.copy(), self._response.columns[0]
        data[column] = data[column].where(rows)
        return self._rebuild(data=data[self._step <= max(1, self._step[rows].max())])
