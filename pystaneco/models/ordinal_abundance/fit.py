"""A fitted ordinal abundance model: maps of classes, mean abundance and latent surfaces, and the causes of zeros."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array, chunks
from pystaneco.core.fit import Dimensions, Fit, Plotters
from pystaneco.core.summaries import COLUMNS, labelled, summarise_classes, summarise_draws
from pystaneco.errors import InputError
from pystaneco.inputs.checks import checks_keywords, choice, listing
from pystaneco.inputs.coordinates import with_geometry
from pystaneco.inputs.tables import TableLike
from pystaneco.models.ordinal_abundance import classes
from pystaneco.models.ordinal_abundance.classes import KINDS, ZERO_CAUSES
from pystaneco.models.ordinal_abundance.region import find_cells

if TYPE_CHECKING:
    from pystaneco.models.ordinal_abundance.model import OrdinalAbundance  # noqa: F401

MAP_DRAWS = 1000

Midpoints = Sequence[float] | Mapping[Any, float]
Surface = Callable[[Array, Array, Array], Array]
"""A function of the latent means (draw, row), the cuts (draw, cut) and the untransformed shares (row)."""


class OrdinalAbundanceFit(Fit["OrdinalAbundance"]):
    """A fitted `OrdinalAbundance`.

    Its maps cover every cell, or the rows of `new`. That table needs the cell column, and any covariate or
    untransformed share in it replaces the cell's own, which is how to try another climate or land use.
    """

    @checks_keywords
    def abundance(self, kind: str = "potential", new: TableLike | None = None) -> pd.DataFrame:
        """The probability of each class, cell by level.

        `kind` is "potential" (with no land transformed), "transformed" (as the land is) or "observed" (as a
        survey would record it). `abundance_intervals` gives the same with intervals.
        """
        table = self.model._table(new)
        means = [values.mean(axis=1) for values in self._surfaces(table, _probabilities(kind))]
        cells = pd.Index(table[self.model._labels.name])
        return pd.DataFrame(np.hstack(means).T, cells, pd.Index(self.model._scale.levels, name="level"))

    @checks_keywords
    def abundance_intervals(
        self, kind: str = "potential", new: TableLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """A long table of `abundance` with its uncertainty: a row for each class and cell."""
        table, scale = self.model._table(new), self.model._scale
        parts = [[summarise_draws(one, level) for one in part] for part in self._surfaces(table, _probabilities(kind))]
        result = pd.concat([self._located(table, pd.concat(part)) for part in zip(*parts, strict=True)])
        result.insert(0, scale.column, scale.labels(np.repeat(np.arange(len(scale.levels)), len(table))))
        return result.reset_index(drop=True)

    @checks_keywords
    def mean_abundance(
        self, midpoints: Midpoints, kind: str = "potential", new: TableLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The grouped mean abundance at a site in each cell, given a typical abundance for each class.

        `kind` is as for `abundance`, or "lost": the potential less the transformed.
        """
        return self._map(self._grouped_mean(midpoints, kind), new, level)

    @checks_keywords
    def regional_abundance(
        self, midpoints: Midpoints, new: TableLike | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """`mean_abundance` averaged over the cells: potential, transformed, lost, and the share that is lost."""
        table = self.model._table(new)
        potential, lost = (
            sum(part.sum(axis=1) for part in self._surfaces(table, self._grouped_mean(midpoints, kind))) / len(table)
            for kind in ("potential", "lost")
        )
        draws = np.column_stack([potential, potential - lost, lost, lost / potential])
        return summarise_draws(draws, level, ["potential", "transformed", "lost", "share_lost"])

    @checks_keywords
    def latent(self, kind: str = "potential", new: TableLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """The mean of latent abundance in each cell. Measurement error leaves the transformed mean as it is."""
        if choice(kind, KINDS, "kind of abundance") == "potential":
            return self._map(lambda mu, *_: mu, new, level)
        return self._map(lambda mu, _, available: classes.transformed_latent(mu, available), new, level)

    def spatial_effect(self, level: float = 0.95) -> pd.DataFrame:
        """The part of each cell's latent abundance that the covariates leave unexplained."""
        by_node = summarise_draws(self._draws("spatial_effect"), level)
        return self._located(self.model.cells, by_node.iloc[self.model._region.node])

    def zero_causes(self) -> pd.DataFrame:
        """For each recorded absence, the chance that the species was `missed`, or the site `unsuitable` for it,
        or suitable but `transformed`."""
        model = self.model
        zero = model._codes == 0
        cells, position = np.unique(model._site_cell[zero], return_inverse=True)
        causes = self._surfaces(self._at(cells), lambda mu, _, available: classes.zero_causes(mu, available))
        means = np.hstack([np.empty((len(ZERO_CAUSES), 0)), *(part.mean(axis=1) for part in causes)])
        table = pd.DataFrame(means.T[position], model.data.index[zero], list(ZERO_CAUSES))
        return with_geometry(table, model.data[zero])

    def _at(self, cells: Array) -> pd.DataFrame:
        """A table of the cells at these positions, as they were fitted."""
        return self.model._labels[cells].to_frame(index=False)

    def _surfaces(self, table: pd.DataFrame, surface: Surface, index: Array | None = None) -> Iterator[Array]:
        """Draws of a surface for the table's rows, a few rows at a time."""
        self._note_edit()
        model, index = self.model, self._thinned(MAP_DRAWS) if index is None else index
        cells, x, available = model._rows(table)
        beta = np.linalg.solve(model._design.to_user, self._draws("beta", index).T).T
        cuts = np.zeros((len(index), len(model._scale.levels) - 1))
        if model._cut_labels:
            cuts[:, 1:] = self._draws("cut", index)
        field = self._draws("spatial_effect")
        for part in chunks(len(table), 32 * len(index)):
            mu = beta @ x[part].T + field[np.ix_(index, model._region.node[cells[part]])]
            yield surface(mu, cuts, available[part])

    def _map(self, surface: Surface, new: TableLike | None, level: float) -> pd.DataFrame:
        table = self.model._table(new)
        return self._located(
            table, pd.concat([summarise_draws(part, level) for part in self._surfaces(table, surface)])
        )

    def _located(self, table: pd.DataFrame, summary: pd.DataFrame) -> pd.DataFrame:
        """A summary on the table's index, with each row's cell and its coordinates or geometry."""
        model = self.model
        cells = model.cells.iloc[find_cells(table, model._labels)]
        columns = dict.fromkeys([model._labels.name, *(model._arguments["coords"] or ())])
        values = {name: cells[name].array for name in columns} | {name: summary[name].to_numpy() for name in COLUMNS}
        return with_geometry(pd.DataFrame(values, index=table.index), cells)

    def _grouped_mean(self, midpoints: Midpoints, kind: str) -> Surface:
        values = _read_midpoints(midpoints, self.model._scale.levels)
        if choice(kind, (*KINDS, "lost"), "kind of abundance") != "lost":
            return lambda *state: np.tensordot(values, classes.probabilities(kind, *state), 1)
        potential = self._grouped_mean(midpoints, "potential")
        return lambda mu, cuts, available: (1 - available) * (potential(mu, cuts, available) - values[0])

    def _parameters(self) -> dict[str, Array]:
        model, draws = self.model, self._run.draws
        cuts = labelled(model._cut_labels, draws["cut"]) if model._cut_labels else {}
        variance = {"spatial_variance": draws["spatial_variance"]} if model._fixed_variance is None else {}
        return labelled(model._design.names, draws["beta"]) | cuts | variance

    def _dimensions(self) -> Dimensions:
        model = self.model
        return {
            "beta": {"term": model._design.names},
            "cut": {"cut_point": model._cut_labels},
            "spatial_effect": {"cell": list(model._node_labels)},
        }

    def _predict(self, new: pd.DataFrame, target: str, level: float) -> pd.DataFrame:
        """The recorded class, counted from 0 for absence."""
        codes = np.arange(len(self.model._scale.levels))
        parts = self._surfaces(new, _probabilities("observed"))
        if target == "mean":
            tables = [summarise_draws(np.tensordot(codes, part, 1), level) for part in parts]
            return pd.concat(tables).set_axis(new.index)
        return summarise_classes(np.hstack([part.mean(axis=1) for part in parts]).T, level, new.index)

    def _draw_classes(self, cells: Array, index: Array, rng: np.random.Generator) -> Array:
        parts = self._surfaces(self._at(cells), lambda *state: classes.draw_classes(*state, rng), index)  # type: ignore[call-arg]
        return np.hstack(list(parts))[..., None]

    def _log_chances(self, cells: Array, codes: Array, index: Array) -> Array:
        """The log probability (draw, row) of recording these classes in these cells."""
        distinct, position = np.unique(cells, return_inverse=True)
        chances = np.concatenate(list(self._surfaces(self._at(distinct), _probabilities("observed"), index)), axis=2)
        return np.log(np.maximum(chances[codes.astype(int), :, position].T, np.finfo(float).tiny))

    def _replicate(self, index: Array, rng: np.random.Generator) -> Array:
        return self._draw_classes(self.model._site_cell, index, rng)

    def _log_likelihood(self, index: Array) -> Array:
        seen = ~np.isnan(self.model._codes)
        return self._log_chances(self.model._site_cell[seen], self.model._codes[seen], index)

    def _held_out(self, new: pd.DataFrame, index: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        cells = find_cells(new, self.model._labels)
        return self._draw_classes(cells, index, rng), self._log_chances(cells, self.model._scale.codes(new), index)

    def _plotters(self) -> Plotters:
        from pystaneco.models.ordinal_abundance.plots import plotters

        return plotters(self)


def _probabilities(kind: str) -> Surface:
    choice(kind, KINDS, "kind of abundance")
    return lambda mu, cuts, available: classes.probabilities(kind, mu, cuts, available)


def _read_midpoints(midpoints: Midpoints, levels: Sequence[Any]) -> Array:
    try:
        ordered = [midpoints[level] for level in levels] if isinstance(midpoints, Mapping) else midpoints
        values = np.asarray(ordered, dtype=float)
    except (KeyError, TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (len(levels),) or not np.isfinite(values).all():
        raise InputError(f"midpoints needs a number for each of the levels {listing(levels, 20)}, not {midpoints!r}.")
    return values
