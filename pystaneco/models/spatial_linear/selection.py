"""Choose a model's terms, and average predictions over the candidates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from pystaneco.arrays import Array
from pystaneco.core.summaries import summarise_normals
from pystaneco.errors import InputError
from pystaneco.inputs.checks import checks_keywords, choice, fraction, names, with_noise
from pystaneco.inputs.coordinates import with_geometry
from pystaneco.inputs.formulas import parse_terms, term_text
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.spatial_linear.data import Survey

MAX_SUBSETS = 1024

Terms = frozenset[str]


@dataclass(frozen=True)
class Candidates:
    """What a search needs of a model."""

    survey: Survey
    build: Callable[[str, bool], Any]
    """The model with another formula, and whether its fits examine their boundaries."""
    moments: Callable[[Any, pd.DataFrame, bool], tuple[Array, Array]]
    """A fit's predictive means and variances for some rows, with or without noise."""


@dataclass(frozen=True, repr=False)
class Selection:
    """The chosen `model` and its REML `fit`, the `path` that led there, and all `candidates` tried."""

    model: Any
    fit: Any
    formula: str
    path: pd.DataFrame
    candidates: pd.DataFrame
    """By formula, best first: the criterion and, for AIC and BIC, the model's `weight`."""
    _fits: dict[str, Any]
    _moments: Callable[[Any, pd.DataFrame, bool], tuple[Array, Array]]

    def predict(self, new: TableLike, target: str = "observation", level: float = 0.95) -> pd.DataFrame:
        """The prediction averaged over the candidates by weight. Its spread includes their disagreement."""
        if "weight" not in self.candidates:
            raise InputError('Model averaging needs criterion="aic" or "bic". `.fit.predict` uses the chosen model.')
        table, noisy = as_table(new, "new"), with_noise(target)
        weights = self.candidates["weight"][lambda weight: weight > 1e-8]
        moments = np.array([self._moments(self._fits[formula], table, noisy) for formula in weights.index])[:, :, 0]
        summary = summarise_normals(moments[:, 0], moments[:, 1], level, table.index, weights.to_numpy())
        return with_geometry(summary, table)

    def __repr__(self) -> str:
        return f"Selected: {self.formula}\n{self.path.to_string(float_format='{:.6g}'.format)}"


class _Search:
    """Fits subsets of a model's terms, each once."""

    def __init__(self, model: Candidates, criterion: str, keep: Sequence[str], engine: str) -> None:
        self.model, self.criterion, self.engine = model, criterion, engine
        self.terms = {str(term): term for term in parse_terms(model.survey.terms) if str(term) != "1"}
        kept = {choice(term, self.terms, "term") for term in keep} | {t for t in self.terms if t.startswith("s(")}
        self.least = frozenset(kept.union(*map(self.within, kept)))
        self.fits: dict[Terms, Any] = {}

    def within(self, term: str) -> set[str]:
        """The terms that must be present for this one to be."""
        factors = set(self.terms[term].factors)
        return {name for name, other in self.terms.items() if set(other.factors) < factors}

    def allowed(self, terms: Terms) -> bool:
        marginal = all(self.within(term) <= terms for term in terms)
        return marginal and self.least <= terms and bool(terms or self.model.survey.design.has_intercept)

    def formula(self, terms: Terms) -> str:
        kept = [term_text(term) for name, term in self.terms.items() if name in terms]
        right = (kept or ["1"]) if self.model.survey.design.has_intercept else ["0", *kept]
        return f"{self.model.survey.response.text} ~ {' + '.join(right)}"

    def fit(self, terms: Terms) -> Any:
        if terms not in self.fits:
            method = "ml" if self.criterion in ("aic", "bic") else "reml"
            self.fits[terms] = self.model.build(self.formula(terms), False).fit(
                method, engine=self.engine, progress=False
            )
        return self.fits[terms]

    def score(self, terms: Terms) -> float:
        if self.criterion == "loo":
            return float(np.sqrt(np.nanmean(self.fit(terms).leave_one_out()["error"] ** 2)))
        return float(self.fit(terms).criteria()[self.criterion])

    def p_value(self, term: str, terms: Terms) -> float:
        table = self.fit(terms).anova()
        return float(next(p for name, p in table["p_value"].items() if set(name.split(":")) == set(term.split(":"))))

    def step(self, terms: Terms, backward: bool, threshold: float) -> tuple[str, float] | None:
        """The best term to drop or add, with its score, if any is worth it."""
        moves = [term for term in self.terms if (term in terms) == backward and self.allowed(terms ^ {term})]
        if not moves:
            return None
        if self.criterion == "p_value":
            scores = {term: self.p_value(term, terms | {term}) for term in moves}
            best = (max if backward else min)(scores, key=scores.__getitem__)
            return (best, scores[best]) if (scores[best] >= threshold) == backward else None
        scores = {term: self.score(terms ^ {term}) for term in moves}
        best = min(scores, key=scores.__getitem__)
        return (best, scores[best]) if scores[best] < self.score(terms) else None

    def subsets(self) -> list[Terms]:
        found = [frozenset[str]()]
        for term in sorted(self.terms, key=lambda name: len(self.within(name))):
            grown = [terms | {term} for terms in found if self.within(term) <= terms]
            found = grown if term in self.least else [*found, *grown]
            if len(found) > MAX_SUBSETS:
                raise InputError(f'There are over {MAX_SUBSETS:,} subsets. Use direction="backward", or keep=.')
        return list(filter(self.allowed, found))


@checks_keywords
def select(
    model: Candidates,
    direction: str,
    criterion: str,
    threshold: float = 0.15,
    keep: str | Sequence[str] = (),
    engine: str = "auto",
) -> Selection:
    choice(direction, ("backward", "forward", "all"), "direction")
    choice(criterion, ("p_value", "aic", "bic", "loo"), "criterion")
    search = _Search(model, criterion, names(keep), engine)
    if direction == "all":
        if criterion == "p_value":
            raise InputError('P-values cannot rank all subsets. Use criterion="aic", "bic" or "loo".')
        ranked = sorted(search.subsets(), key=search.score)
        terms, steps = ranked[0], [("try", "", search.score(subset), search.formula(subset)) for subset in ranked]
    else:
        terms, steps = _stepwise(search, direction == "backward", fraction(threshold, "threshold"))
    formula = search.formula(terms)
    chosen = model.build(formula, True)
    path = pd.DataFrame(steps, columns=["action", "term", criterion, "formula"]).rename_axis("step")
    fits = {search.formula(subset): fit for subset, fit in search.fits.items()}
    fit = chosen.fit("reml", engine=engine, progress=False)
    return Selection(chosen, fit, formula, path, _candidates(search), fits, model.moments)


def _stepwise(search: _Search, backward: bool, threshold: float) -> tuple[Terms, list[tuple[str, str, float, str]]]:
    terms = frozenset(search.terms) if backward else search.least
    if not search.allowed(terms):
        raise InputError("Forward selection without an intercept needs a first term. Name one in keep=.")
    steps = [("start", "", np.nan if search.criterion == "p_value" else search.score(terms), search.formula(terms))]
    while (move := search.step(terms, backward, threshold)) is not None:
        terms ^= {move[0]}
        steps.append(("drop" if backward else "add", *move, search.formula(terms)))
    return terms, steps


def _candidates(search: _Search) -> pd.DataFrame:
    table = pd.DataFrame(index=pd.Index([search.formula(terms) for terms in search.fits], name="formula"))
    if search.criterion == "p_value":
        return table
    table[search.criterion] = [search.score(terms) for terms in search.fits]
    table = table.sort_values(search.criterion)
    return table if search.criterion == "loo" else table.assign(weight=softmax(-table[search.criterion] / 2))
