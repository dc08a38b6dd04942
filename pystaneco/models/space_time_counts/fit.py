"""A fitted model of space-time counts."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pystaneco.arrays import Array, chunks
from pystaneco.core.fit import Dimensions, Plotters
from pystaneco.core.summaries import summarise_draws
from pystaneco.families.counts.fit import CountFit
from pystaneco.inputs.checks import choice
from pystaneco.inputs.coordinates import with_geometry
from pystaneco.inputs.tables import TableLike, as_table

if TYPE_CHECKING:
    from pystaneco.models.space_time_counts.model import SpaceTimeCounts  # noqa: F401


class SpaceTimeCountsFit(CountFit["SpaceTimeCounts"]):
    """Surfaces, and all that a fit of `JointCounts` gives. The summary has each surface's mean over the boxes."""

    def surface(
        self, response: str, term: str = "Intercept", new: TableLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A term's coefficient in each box, or at the places in `new`, with their coordinates.

        `response` may be "shared". The surface of "Intercept" is the log rate with every other term at its
        mean in the data, before the noise.
        """
        model = self.model
        table = model.data.iloc[model._box_rows].reset_index(drop=True) if new is None else as_table(new, "new")
        summary = self._surface(response, term, model._new_places(table), level).set_axis(table.index)
        places = pd.DataFrame(model._coordinates.raw(table), table.index, list(model._coordinates.names))
        return with_geometry(pd.concat([places, summary], axis=1), table)

    def knots(self) -> pd.DataFrame:
        """The surfaces' knots, in the data's coordinates."""
        return pd.DataFrame(self.model._coordinates.columns(self.model._spline.knots))

    def regimes(self) -> pd.DataFrame:
        """Each regime's range: its variable is `above` one cut, and `up_to` the next."""
        regimes = self.model._terms.regimes
        self._require(regimes is not None, "no regimes() term")
        assert regimes is not None
        return pd.DataFrame({"above": [-np.inf, *regimes.cuts], "up_to": [*regimes.cuts, np.inf]}, regimes.names)

    def _surface(self, response: str, term: str, points: Array, level: float = 0.95) -> pd.DataFrame:
        self._note_edit()
        model, design = self.model, self.model._terms.design
        part = model._parts.index(choice(response, model._parts, "response"))
        column = design.names.index(choice(term, design.names, "term"))
        coefficients = self._draws("count_coefficient")[:, part]
        mean = coefficients[:, column] + (term == "Intercept") * coefficients @ design.centre
        departures = self._draws("surface_coefficient")[:, part, :, column] / design.scale[column]
        tables = [
            summarise_draws(mean[:, None] + departures @ model._spline.basis(points[batch]).T, level)
            for batch in chunks(len(points), len(mean))
        ]
        return pd.concat(tables, ignore_index=True)

    def _dimensions(self) -> Dimensions:
        model = self.model
        return {
            **super()._dimensions(),
            "surface_coefficient": {"part": model._parts, "surface_column": None, "term": model._terms.design.names},
            "variance": {"part": model._parts, "regime": model._regimes or None},
            "zero_variance": {"inflated_part": model._inflated},
        }

    def _plotters(self) -> Plotters:
        from pystaneco.models.space_time_counts import plots

        maps: Plotters = {"surfaces": plots.surfaces, "surface_sds": plots.surface_sds}
        if self.model._inflated:
            maps["zero_probability"] = plots.zero_probability
        if self.model._shared:
            maps["correlation"] = plots.correlation
        return maps | super()._plotters()
