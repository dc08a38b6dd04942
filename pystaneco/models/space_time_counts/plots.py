"""Maps of a fitted model of space-time counts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9

from pystaneco.core.maps import draw_map, sequential_fill
from pystaneco.core.plots import BLUE, ORANGE, diverging_fill
from pystaneco.errors import InputError
from pystaneco.families.counts.data import CountData
from pystaneco.inputs.checks import fraction, listing, names
from pystaneco.models.space_time_counts.data import Boxes

Names = str | Sequence[str] | None
Result = Callable[..., pd.DataFrame]


@dataclass(frozen=True)
class Maps:
    """Each map is given the fit's method that makes its table."""

    data: CountData
    boxes: Boxes
    table: pd.DataFrame

    def surfaces(self, surface: Result, value: str, term: Names, response: Names) -> p9.ggplot:
        """By default of every term but the intercept. Several share a scale, as effects of one standard deviation."""
        design, tables = self.data.terms.design, []
        terms = list(names(term) or [name for name in design.names if name != "Intercept"] or design.names)
        for part in names(response) or self.data.parts:
            for name in terms:
                values = surface(part, name)[value] * (design.scale[design.names.index(name)] if terms[1:] else 1)
                panel = {"row": part, "column": name} if terms[1:] else {"row": name, "column": part}
                tables.append(pd.DataFrame({"box": np.arange(len(values)), "value": values, **panel}))
        change = "Change in log rate\nper " + ("sd of the term" if terms[1:] else "unit")
        label = ("Log rate" if terms == ["Intercept"] else change) + ":\nposterior sd" * (value == "sd")
        signed = value != "sd" and terms != ["Intercept"]
        return self._maps(pd.concat(tables), diverging_fill(label) if signed else sequential_fill(label))

    def zeros(self, chance: Result, time: Any, threshold: float | None) -> p9.ggplot:
        """The chance of a structural zero, or where it is over `threshold`."""
        return self._chances(self._period(chance, self.data.inflated, time), "Chance of a\nstructural zero", threshold)

    def structural(self, chances: pd.DataFrame, threshold: float | None) -> p9.ggplot:
        """Each box's chance of a structural zero given its counts, averaged over the periods."""
        by_box = pd.DataFrame(chances[self.data.inflated]).groupby(self.boxes.box).mean()
        table = by_box.melt(var_name="column", ignore_index=False).reset_index(names="box").assign(row="All periods")
        return self._chances(table, "Chance of a\nstructural zero,\ngiven the counts", threshold)

    def _chances(self, table: pd.DataFrame, label: str, threshold: float | None) -> p9.ggplot:
        if threshold is None:
            return self._maps(table, sequential_fill(label, limits=(0, 1)))
        colours = {f"Up to {fraction(threshold, 'threshold'):g}": BLUE, f"Over {threshold:g}": ORANGE}
        table["value"] = np.where(table["value"] > threshold, *list(colours)[::-1])
        return self._maps(table, p9.scale_fill_manual(colours, name=label))

    def correlation(self, correlation: Result, time: Any) -> p9.ggplot:
        table = self._period(correlation, [",".join(self.data.names)], time)
        return self._maps(table, sequential_fill("Correlation\nof the counts"))

    def _period(self, compute: Result, panels: list[str], time: Any) -> pd.DataFrame:
        """A result in one period, by default each box's last."""
        boxes, periods = self.boxes, self.table[self.boxes.time]
        if time is None:
            latest = np.argsort(-boxes.period, kind="stable")
            rows = latest[np.unique(boxes.box[latest], return_index=True)[1]]
        elif not len(rows := np.flatnonzero(periods == time)):
            raise InputError(f"There is no period {time!r}. The periods are {listing(periods.unique())}.")
        estimates = pd.DataFrame(compute(self.table.iloc[rows])["estimate"])
        estimates.columns = panels if estimates.shape[1] == 1 else list(estimates.columns)
        table = estimates.set_axis(boxes.box[rows]).melt(var_name="column", ignore_index=False)
        return table.reset_index(names="box").assign(row="Last period" if time is None else str(time))

    def _maps(self, table: pd.DataFrame, scale: Any) -> p9.ggplot:
        places = self.table.iloc[self.boxes.first_rows]
        return draw_map(self.boxes.coordinates, places, table.rename(columns={"box": "place"}), scale)
