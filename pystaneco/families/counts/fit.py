"""What the fits of both count models give."""

from collections.abc import Callable, Iterator, Mapping
from itertools import combinations
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pystaneco.arrays import Array, chunks
from pystaneco.core.criteria import predictive_loss
from pystaneco.core.fit import Dimensions, Fit, Plotters
from pystaneco.core.run import evenly_spaced
from pystaneco.core.summaries import COLUMNS, by_response, summarise_draws, tails
from pystaneco.errors import InputError
from pystaneco.families.counts.distribution import Counts
from pystaneco.families.counts.model import CountModel, Variables
from pystaneco.families.counts.rows import Rows, read_counts
from pystaneco.families.counts.splits import Splits
from pystaneco.inputs.checks import choice, whole_number
from pystaneco.inputs.coordinates import with_geometry
from pystaneco.inputs.tables import TableLike
from pystaneco.limits import require_memory

M = TypeVar("M", bound=CountModel[Any])

SUMMARISED_DRAWS = 1000


class CountFit(Fit[M]):
    """Smooths, predictions, the causes of zeros, shared counts and checks."""

    def smooth(self, name: str, points: int = 100, level: float = 0.95) -> pd.DataFrame:
        """A smooth's effect on each part's log rate, about its mean in the data, over the fitted range.

        `name` is "depth" or "s(depth)". The columns are `response`, the variable, and the summary's four.
        """
        terms = self.model._terms
        known = {smooth.name[2:-1]: smooth for smooth in terms.smooths}
        smooth = known[choice(name[2:-1] if name in [s.name for s in terms.smooths] else name, known, "smooth")]
        variable = smooth.term.variable.name
        grid = np.linspace(*smooth.limits, whole_number(points, "points", least=2))
        slope = self._draws("count_coefficient")[..., terms.design.names.index(variable), None]
        bends = self._draws("smooth_coefficient")[..., terms.smooth_of == terms.smooths.index(smooth)]
        effects = slope * (grid - smooth.values.mean()) + bends @ smooth.basis(grid).T
        table = summarise_draws(effects.reshape(len(effects), -1), level)
        keys = {"response": np.repeat(self.model._parts, len(grid)), variable: np.tile(grid, len(self.model._parts))}
        return pd.concat([pd.DataFrame(keys), table], axis=1)

    def predict_rate(self, new: TableLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """The expected count for one unit of exposure (catch per unit effort), structural zeros included."""
        return self._per_row(new, level, self.model._names, lambda *given: self.model._distribution(*given).mean())

    def zero_probability(self, new: TableLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """The chance of a structural zero before the counts are seen. `structural_zeros` has it afterwards."""
        self._require(bool(self.model._inflated), "no structural zeros. Give it a formula for zero=")
        return self._per_row(new, level, self.model._inflated, self.model._structural, zero_only=True)

    def correlation(self, new: TableLike | None = None, level: float = 0.95) -> pd.DataFrame:
        """The correlation between each pair of responses' counts that the model implies for each row."""
        names = self.model._names
        self._require(len(names) > 1, "one response, and so no correlation")
        pairs = {f"{names[a]},{names[b]}": (a, b) for a, b in combinations(range(len(names)), 2)}

        def correlations(rows: Rows, values: Variables) -> Array:
            counts = self.model._distribution(rows, values)
            return np.stack([counts.count_correlation(*pair) for pair in pairs.values()], axis=-1)

        return self._per_row(new, level, list(pairs), correlations, exposed=True)

    def latent_draws(self, draws: int = 200, seed: int | None = None) -> dict[str, Array]:
        """Exact joint draws, given the data, of what Stan summed out.

        "shared" is the shared count (draw, row), if the model has one. "structural" is whether each zero-inflated
        part is a structural zero (draw, row, part).
        """
        shared, structural, _ = self._latent(draws, seed)
        return {"structural": structural[..., : len(self.model._inflated)]} | (
            {"shared": shared} if self.model._shared else {}
        )

    def structural_zeros(self, draws: int = 200) -> pd.DataFrame:
        """For each row and part, the chance that it is a structural zero, given the row's counts."""
        self._require(bool(self.model._inflated), "no structural zeros. Give it a formula for zero=")
        chance = self._latent(draws, None)[2][:, : len(self.model._inflated)]
        return with_geometry(pd.DataFrame(chance, self.model.data.index, self.model._inflated), self.model.data)

    def shared_counts(self, draws: int = 200, level: float = 0.95) -> pd.DataFrame:
        """How much of each row's counts is shared, given those counts."""
        self._require(self.model._shared, 'no shared part. Fit it with dependence="shared"')
        table = summarise_draws(self._latent(draws, None)[0], level, self.model.data.index)
        return with_geometry(table, self.model.data)

    def loss(self, k: float = 1) -> pd.DataFrame:
        """The posterior predictive loss by response: squared error `G`, variance `P`, and `D` = k/(k+1)·G + P."""
        return self._loss(k)

    def quantile_residuals(self, draws: int = 500, seed: int | None = None) -> pd.DataFrame:
        """Randomised quantile residuals, from each count's rank among replicates. They should be standard normal."""
        from scipy.special import ndtri

        self._note_edit()
        observed, rng = self.model._responses(self.model.data), self._rng("residuals", seed)
        below, equal = np.zeros((2, *observed.shape))
        for counts in self._in_batches(self.model._data_rows, self._spread(draws)):
            replicates = counts.draw(rng)
            below += np.sum(replicates < observed.to_numpy(), axis=0)
            equal += np.sum(replicates == observed.to_numpy(), axis=0)
        return 0 * observed + ndtri((below + rng.random(below.shape) * (equal + 1)) / (draws + 1))

    # The common interface

    def _parameters(self) -> dict[str, Array]:
        draws: dict[str, Any] = self._run.draws
        return {label: draws[name][(..., *place)] for label, (name, place) in self.model._slots.items()}

    def _dimensions(self) -> Dimensions:
        model = self.model
        part, inflated = {"part": model._parts}, {"inflated_part": model._inflated}
        return {
            "count_coefficient": part | {"term": model._terms.design.names},
            "zero_coefficient": inflated | {"zero_term": model._zero.names if model._zero else []},
            "smooth_sd": part | {"smooth": [smooth.name for smooth in model._terms.smooths]},
            "smooth_coefficient": {**part, "smooth_column": None},
        }

    def _predict(self, new: pd.DataFrame, target: str, level: float) -> pd.DataFrame:
        rows = self.model._rows(new)
        if target == "mean":
            tables = self._summarise(rows, level, lambda *given: self.model._distribution(*given).mean())
        else:
            tables = np.empty((len(self.model._names), len(rows), len(COLUMNS)))
            values = self._values(self._spread(SUMMARISED_DRAWS))
            for batch in self._row_batches(rows):
                counts = self.model._distribution(rows.take(batch), values)
                mean, variance = _predictive_moments(counts)
                ends = np.quantile(counts.draw_each_row(self._rng("predict")), tails(level), 0, method="inverted_cdf")
                tables[:, batch] = np.array([mean, np.sqrt(variance), *ends]).T
        return _side_by_side(self.model._names, tables, new.index)

    def _replicate(self, index: Array, rng: np.random.Generator) -> Array:
        return np.concatenate([counts.draw(rng) for counts in self._in_batches(self.model._data_rows, index)])

    def _log_likelihood(self, index: Array) -> Array:
        observed = self.model._observed
        counts = read_counts(self.model._counted, self.model.data)[observed]
        batches = self._in_batches(self.model._data_rows.take(observed), index, counts)
        return np.concatenate([batch.log_mass(counts) for batch in batches])

    def _held_out(self, new: pd.DataFrame, index: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        counts = read_counts(self.model._counted, new)
        batches = self._in_batches(self.model._rows(new), index, counts)
        draws, densities = zip(*((batch.draw(rng), batch.log_mass(counts)) for batch in batches), strict=True)
        return np.concatenate(draws), np.concatenate(densities)

    def _loss(self, k: float) -> pd.DataFrame:
        self._note_edit()
        rows, values = self.model._data_rows, self._values(self._thinned(SUMMARISED_DRAWS))
        moments = np.empty((2, len(rows), len(self.model._names)))
        for batch in self._row_batches(rows):
            moments[:, batch] = _predictive_moments(self.model._distribution(rows.take(batch), values))
        return predictive_loss(self.model._responses(self.model.data), moments[0], moments[1], k)

    def _plotters(self) -> Plotters:
        from pystaneco.families.counts import plots

        smooths: Plotters = {"smooths": plots.smooths} if self.model._terms.smooths else {}
        return smooths | {
            "coefficients": plots.coefficients,
            "rootogram": plots.rootogram,
            "residuals": plots.residuals,
        }

    # Working through draws and rows in batches

    def _require(self, holds: bool, lack: str) -> None:
        if not holds:
            raise InputError(f"This model has {lack}.")

    def _spread(self, draws: int) -> Array:
        return evenly_spaced(self._draw_count, whole_number(draws, "draws"))

    def _values(self, index: Array) -> Variables:
        wanted = {name for name, _ in self.model._slots.values()} | {"smooth_coefficient", "surface_coefficient"}
        return {
            name: self._draws(name, index) for name, draws in self._run.draws.items() if name in wanted and draws.size
        }

    def _in_batches(self, rows: Rows, index: Array, counts: Array | None = None) -> Iterator[Counts]:
        """The rows' distribution, a few draws at a time; fewer if sums over `counts` are to be taken."""
        terms = len(rows) if counts is None else len(Splits(counts, self.model._shared).row)
        for batch in chunks(len(index), terms * len(self.model._parts)):
            yield self.model._distribution(rows, self._values(index[batch]))

    def _row_batches(self, rows: Rows) -> Iterator[Array]:
        """A few rows at a time, with those that have the same zero part together."""
        order = np.argsort(rows.zero_class, kind="stable")
        return (order[batch] for batch in chunks(len(rows), SUMMARISED_DRAWS * len(self.model._parts)))

    def _summarise(self, rows: Rows, level: float, compute: Callable[[Rows, Variables], Array]) -> Array:
        """The summary (item, row, column) of something that `compute` gives as (draw, row, item)."""
        values, batches = self._values(self._thinned(SUMMARISED_DRAWS)), list(self._row_batches(rows))
        tables = [
            [summarise_draws(item, level) for item in compute(rows.take(batch), values).transpose(2, 0, 1)]
            for batch in batches
        ]
        return np.concatenate(tables, axis=1)[:, np.argsort(np.concatenate(batches))]

    def _per_row(
        self,
        new: TableLike | None,
        level: float,
        names: list[str],
        compute: Callable[[Rows, Variables], Array],
        exposed: bool = False,
        zero_only: bool = False,
    ) -> pd.DataFrame:
        table = self._table(new)
        rows = self.model._zero_rows(table) if zero_only else self.model._rows(table, exposed)
        return with_geometry(_side_by_side(names, self._summarise(rows, level, compute), table.index), table)

    def _latent(self, draws: int, seed: int | None) -> tuple[Array, Array, Array]:
        """Draws of the shared counts and the structural zeros, and the latter's mean chance (row, part)."""
        model, count = self.model, whole_number(draws, "draws")
        require_memory(3.0 * count * len(model.data), f"{count:,} latent draws", "Ask for fewer with draws=.")
        self._note_edit()
        counts, rng = read_counts(model._counted, model.data), self._rng("latent", seed)
        batches = (
            batch.latent(counts, rng) for batch in self._in_batches(model._data_rows, self._spread(count), counts)
        )
        shared, structural, chance = zip(*((z, s, c.sum(axis=0)) for z, s, c in batches), strict=True)
        return np.concatenate(shared), np.concatenate(structural), np.sum(chance, axis=0) / count


def _predictive_moments(counts: Counts) -> tuple[Array, Array]:
    means = counts.mean()
    return means.mean(axis=0), counts.count_variance().mean(axis=0) + means.var(axis=0)


def _side_by_side(names: list[str], tables: Array, index: pd.Index) -> pd.DataFrame:
    named: Mapping[str, pd.DataFrame] = {
        name: pd.DataFrame(table, index, COLUMNS) for name, table in zip(names, tables, strict=False)
    }
    return by_response(named)
