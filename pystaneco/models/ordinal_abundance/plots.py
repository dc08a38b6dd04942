"""The source's maps, and the causes of zeros."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import plotnine as p9

from pystaneco.core.maps import by_panel, draw_map, sequential_fill
from pystaneco.core.plots import diverging_fill, interval_plot
from pystaneco.inputs.checks import choice, names
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.ordinal_abundance.data import Survey
from pystaneco.models.ordinal_abundance.region import by_contact, find_cells
from pystaneco.models.ordinal_abundance.results import ZERO_CAUSES, Midpoints


class Plots:
    """Each plot takes the fit, and draws its public tables."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.kinds = ["potential", "transformed"] if survey.share_column else ["potential"]

    def by_kind(self) -> dict[str, Callable[..., p9.ggplot]]:
        maps = ["classes", "mean_abundance", "latent", "spatial_effect", "zero_causes", "sampling"]
        maps += ["untransformed"] if self.survey.share_column else []
        return {kind: getattr(self, kind) for kind in [*(maps if self.survey.coordinates else ()), "coefficients"]}

    def classes(self, fit: Any, kinds: str | list[str] | None = None, new: TableLike | None = None) -> p9.ggplot:
        """The probability of each class, potential beside transformed."""
        tables = {kind.capitalize(): fit.abundance(kind, new) for kind in names(kinds) or self.kinds}
        levels = enumerate(self.survey.scale.levels)
        panels = {f"{kind}: {level}": table.iloc[:, at] for at, level in levels for kind, table in tables.items()}
        return _map(self.survey, panels, sequential_fill("Probability", limits=(0, 1)), new)

    def mean_abundance(
        self, fit: Any, midpoints: Midpoints | None = None, statistic: str = "estimate", new: TableLike | None = None
    ) -> p9.ggplot:
        """The grouped mean, and what is lost to transformation. Without `midpoints`, the classes count 0, 1, 2, ..."""
        values = list(range(len(self.survey.scale.levels))) if midpoints is None else midpoints
        kinds = [*self.kinds, *(["lost"] if self.survey.share_column else [])]
        name = _legend("Mean class" if midpoints is None else "Mean abundance\nat a site", statistic)
        panels = {kind.capitalize(): fit.mean_abundance(values, kind, new)[statistic] for kind in kinds}
        return _map(self.survey, panels, sequential_fill(name), new)

    def latent(self, fit: Any, statistic: str = "estimate", new: TableLike | None = None) -> p9.ggplot:
        """The latent surfaces. Zero is the threshold of presence."""
        fill = (sequential_fill if statistic == "sd" else diverging_fill)(_legend("Latent abundance", statistic))
        return _map(
            self.survey, {kind.capitalize(): fit.latent(kind, new)[statistic] for kind in self.kinds}, fill, new
        )

    def spatial_effect(self, fit: Any, statistic: str = "estimate") -> p9.ggplot:
        """Where the species is more or less abundant than its covariates imply."""
        fill = (sequential_fill if statistic == "sd" else diverging_fill)(_legend("Latent abundance", statistic))
        return _map(self.survey, {"Spatial effect": fit.spatial_effect()[statistic]}, fill)

    def zero_causes(self, fit: Any) -> p9.ggplot:
        """Why the species was not recorded, in the cells that have an absence."""
        survey, causes = self.survey, list(ZERO_CAUSES if self.survey.share_column else ZERO_CAUSES[:2])
        means = fit.zero_causes()[causes].groupby(survey.site_cell[survey.codes == 0]).mean()
        panels = dict(means.reindex(range(len(survey.cells))).rename(columns=str.capitalize).items())
        return _map(survey, panels, sequential_fill("Probability,\ngiven an absence", limits=(0, 1)))

    def sampling(self, fit: Any) -> p9.ggplot:
        """How many sites each cell has."""
        counts = np.where(self.survey.sampled > 0, self.survey.sampled, np.nan)
        return _map(self.survey, {"Sampling (grey: no sites)": counts}, sequential_fill("Sites", trans="log10"))

    def untransformed(self, fit: Any) -> p9.ggplot:
        return _map(self.survey, {"Untransformed land": self.survey.available}, sequential_fill("Share", limits=(0, 1)))

    def coefficients(self, fit: Any, level: float = 0.95) -> p9.ggplot:
        """Each term's effect, on a scale that they share."""
        design = self.survey.design
        table = fit.summary(level).loc[design.names, ["estimate", "lower", "upper"]].mul(design.scale, axis=0)
        table = table.drop(index="Intercept", errors="ignore") if len(table) > 1 else table
        return interval_plot(table, "Change in latent abundance for one standard deviation of the term")


def _legend(name: str, statistic: str) -> str:
    choice(statistic, ("estimate", "sd", "lower", "upper"), "statistic")
    return name if statistic == "estimate" else f"{name}\n({statistic})"


def _map(survey: Survey, panels: Mapping[str, Any], fill: Any, new: TableLike | None = None) -> p9.ggplot:
    """One map for each panel's values, which go with the cells or with the rows of `new`."""
    assert survey.coordinates is not None
    cells = survey.cells if new is None else survey.cells.iloc[find_cells(as_table(new, "new"), survey.labels)]
    return draw_map(survey.coordinates, cells, by_panel(panels), fill, filled=by_contact(survey.neighbours))
