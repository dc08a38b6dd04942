"""Tables of a predictor's effects, with each part's side by side."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.summaries import by_response, summarise_draws
from pystaneco.errors import InputError
from pystaneco.families.counts.predictor import Predictor
from pystaneco.families.regression.effects import Effects


@dataclass(frozen=True)
class PredictorDraws:
    predictor: Predictor
    fitted: pd.DataFrame
    draws: Callable[[str], Array]
    """Gives a Stan variable as (draw, part, ...)."""

    @property
    def _lines(self) -> Array:
        return self.draws(f"{self.predictor.kind}_coefficient")

    @property
    def _bends(self) -> Array:
        of = self.predictor
        return self.draws(f"{of.prefix}smooth_coefficient") if of.terms.smooths else self._lines[..., :0]

    def tables(self, compute: Callable[[Effects], pd.DataFrame]) -> pd.DataFrame:
        of, coefficients = self.predictor, np.concatenate([self._lines, self._bends], axis=2)
        return by_response(
            {part: compute(of.effects(self.fitted, coefficients[:, p])) for p, part in enumerate(of.parts)}
        )

    def anova(self) -> pd.DataFrame:
        """A smooth's straight line, and each regime's slope, are tested within their whole terms."""
        whole = self.predictor.whole_terms()
        within = {column for columns in whole.values() for column in columns}
        pieces = [term for term, columns in self.predictor.terms.design.terms.items() if set(columns) <= within]
        return self.tables(lambda effects: effects.anova(whole).drop(index=pieces))

    def smooth(self, name: str, points: int, level: float) -> pd.DataFrame:
        of = self.predictor
        if not of.terms.smooths:
            raise InputError(f"This model has no smooth in its {of.kind} part. Give that formula an s() term.")
        lines, bends = self._lines, self._bends
        curves = {
            part: of.terms.curve(name, lines[:, p], bends[:, p], points, level) for p, part in enumerate(of.parts)
        }
        return pd.concat(curves, names=["response"]).reset_index(level=0).reset_index(drop=True)

    def random_effects(self, level: float) -> pd.DataFrame:
        of, levels = self.predictor, self.predictor.groups.level_names
        if not levels:
            raise InputError(f"This model has no random effect in its {of.kind} part. Add one like (1|site).")
        effects = self.draws(f"{of.prefix}random_effect")[..., : len(levels)]
        return by_response({part: summarise_draws(effects[:, p], level, levels) for p, part in enumerate(of.parts)})
