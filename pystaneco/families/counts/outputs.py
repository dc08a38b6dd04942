"""The rates, masses and latent values of any rows, from the Stan program's outputs."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from pystaneco.arrays import Array, chunks
from pystaneco.core.outputs import Outputs
from pystaneco.families.counts.data import Rows
from pystaneco.families.counts.distribution import Counts, MixedPoisson, Tabulated
from pystaneco.families.counts.noise import Noise
from pystaneco.families.counts.program import CountProgram
from pystaneco.families.counts.splits import Splits, stan_entries, stan_joint_counts

RATES, MASSES = 1, 2


@dataclass(frozen=True)
class CountOutputs:
    program: CountProgram
    outputs: Outputs
    tabulated: bool = False
    """Whether an edit has changed the mass function."""
    exact: bool = True

    def _changes(self, rows: Rows, code: int, counts: Mapping[str, Any] | None = None) -> dict[str, Any]:
        program, nothing = self.program, np.full((len(rows), len(self.program.data.parts)), np.nan)
        data = stan_entries(nothing[:0], rows.regime[:0], rows.regime, program.regimes)[0]
        data |= stan_joint_counts(nothing, False) if program.joint else {}
        return {
            **data,
            **program.row_data(rows),
            **(program.exact if self.exact else {}),
            **(counts or {}),
            "outputs": code,
        }

    def rates(self, rows: Rows) -> MixedPoisson:
        changes = self._changes(rows, RATES)
        found = self.outputs(("row_log_rate", "row_structural", *self.program.noise), **changes)
        structural, variance = np.zeros(found["row_log_rate"].shape), None
        root, shape = found.get("noise_root", found.get("factor_loading")), found.get("shape")
        if (chances := found.get("row_structural")) is not None:
            structural[..., : chances.shape[2]] = chances[:, changes["zero_class"] - 1] if "C" in changes else chances
        if root is not None:
            variance = np.sum(root**2, axis=2)[:, None]
        elif "variance" in found:
            variance = found["variance"].transpose(0, 2, 1)[:, rows.regime]
        if shape is not None:
            shape = np.atleast_3d(shape).transpose(0, 2, 1)
        regime = rows.regime if self.program.regimes > 1 else None
        return MixedPoisson(self.program.data.shared, found["row_log_rate"], structural, variance, root, shape, regime)

    def given(self, rows: Rows, counts: Array) -> MixedPoisson:
        """New counts in these rows, whose lognormal noise or factors are those that `counts` imply."""
        return Noise(self.rates(rows), counts, fineness=4).conditioned()

    def distribution(self, rows: Rows) -> Counts:
        parts = len(self.program.data.parts)

        def masses(some: Array, counts: Array) -> Iterator[tuple[slice, Array]]:
            grid = np.tile(counts[:, None].astype(float), (len(some), parts))
            for draws, logs in self._part_log_mass(rows.take(some), grid, np.repeat(np.arange(len(some)), len(counts))):
                yield draws, np.exp(logs).reshape(-1, len(some), len(counts), parts)

        if not self.tabulated:
            return self.rates(rows)
        return Tabulated(self.program.data.shared, (self.outputs.count, len(rows), parts), masses)

    def _part_log_mass(self, rows: Rows, counts: Array, row: Array) -> Iterator[tuple[slice, Array]]:
        """Of counts (term, part) in these rows, a few draws at a time. A missing count's is zero."""
        (entries, position), done = stan_entries(counts, row, rows.regime, self.program.regimes), 0
        if not entries["E"]:
            yield slice(None), np.zeros((self.outputs.count, *counts.shape))
            return
        for found in self.outputs.batches(["entry_log_mass"], **self._changes(rows, MASSES, entries)):
            logs = np.pad(found["entry_log_mass"], ((0, 0), (0, 1)))
            yield slice(done, done := done + len(logs)), logs.take(position, axis=1)

    def log_mass(self, rows: Rows, counts: Array) -> Array:
        """(draw, row), with any missing response summed out."""
        if self.program.factors:
            parts = chunks(len(rows), self.outputs.count * counts.shape[1])
            return np.hstack([Noise(self.rates(rows.take(some)), counts[some]).log_mass() for some in parts])
        if self.program.joint:
            changes = self._changes(rows, MASSES, stan_joint_counts(counts, bool(self.program.data.zero)))
            return np.maximum(self.outputs(["row_log_lik"], **changes)["row_log_lik"], np.log(np.finfo(float).tiny))
        splits = Splits(counts, self.program.data.shared)
        batches = self._part_log_mass(rows, splits.counts, splits.row)
        return np.concatenate([splits.log_sum(np.einsum("dtp->dt", logs)) for _, logs in batches])

    def latent(self, rows: Rows, counts: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """An exact draw, given the counts, of the shared count (draw, row) and of which parts are structural zeros.

        The last result is the chance of each of those indicators (draw, row, part).
        """
        data, common = self.program.data, np.zeros((self.outputs.count, len(rows)), dtype=int)
        if self.program.factors:
            return common, *Noise(self.rates(rows), counts).structural(rng)
        prior, splits = self.rates(rows).structural, Splits(counts, data.shared)
        if self.program.joint:
            return common, *self._joint_zeros(rows, counts, prior, rng)
        chance, unseen = prior.copy(), np.isnan(counts).all(axis=1) & data.shared
        splits.counts[splits.start[unseen], -1:] = 0
        for draws, logs in self._part_log_mass(rows, splits.counts, splits.row):
            chosen = splits.choose(logs.sum(axis=2), rng)
            parts, mass = splits.counts[chosen], np.exp(np.take_along_axis(logs, chosen[..., None], axis=1))
            chance[draws] = np.where(parts > 0, 0, prior[draws] / np.maximum(mass, 1e-300))
            common[draws] = parts[..., -1] if data.shared else 0
        structural = rng.random(chance.shape) < chance
        if unseen.any():  # a row with no response keeps its prior
            common[:, unseen] = self.distribution(rows.take(unseen)).draw_parts(rng)[..., -1]
            structural[..., -1] &= common == 0
            chance[:, unseen] = prior[:, unseen]
        return common, structural, chance

    def _joint_zeros(self, rows: Rows, counts: Array, prior: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """A structural zero says no more than a missing count, which gives the chance that at least a set are such."""
        sets = np.array(list(product((False, True), repeat=counts.shape[1])))
        row, which = np.nonzero(~np.any(sets & (counts > 0)[:, None], axis=2))
        logs = self.log_mass(rows.take(row), np.where(sets[which], np.nan, counts[row]))
        chances = np.zeros((*prior.shape[:2], len(sets)))
        chances[:, row, which] = np.exp(logs - logs[:, which == 0][:, row]) * prior[:, row].prod(2, where=sets[which])
        for member in sets.T:  # from at least a set to exactly that set
            chances[..., ~member] -= chances[..., member]
        chosen = np.argmax(chances.cumsum(axis=2) > rng.random((*prior.shape[:2], 1)), axis=2)
        return sets[chosen], chances @ sets

    def has_the_masses_of(self, other: "CountOutputs", rows: Rows) -> bool:
        """Whether, given the same rates, two programs give each part the same distribution."""
        ours, theirs = self.rates(rows), other.rates(rows)
        for part in range(ours.log_rate.shape[2]):
            log_rate, counts = ours.log_rate[0, :, part], np.full(ours.log_rate.shape[1:], np.nan)
            counts[:, part] = np.ceil(np.exp(np.minimum(log_rate, 20))) * (np.arange(len(rows)) % 3)
            moved = replace(rows, log_exposure=rows.log_exposure + log_rate - theirs.log_rate[0, :, part])
            chances = [each.structural[0, :, part] for each in (ours, theirs)]
            counted = [
                np.exp(each._marginal(at, counts)) - chance * (counts[:, part] == 0)
                for each, at, chance in zip((self, other), (rows, moved), chances, strict=True)
            ]
            if not np.allclose(counted[0] * (1 - chances[1]), counted[1] * (1 - chances[0]), rtol=1e-5, atol=1e-12):
                return False
        return True

    def _marginal(self, rows: Rows, counts: Array) -> Array:
        if self.program.joint:
            return self.log_mass(rows, counts)[0]
        return next(self._part_log_mass(rows, counts, np.arange(len(rows))))[1][0].sum(axis=1)
