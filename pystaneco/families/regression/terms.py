"""The right of a formula: ordinary terms, `s(x)` smooths and `regimes(x)` thresholds.

`stan/functions/thin_plate.stan` is the smooths' other half. Nothing here depends on the kind of response.
"""

import ast
import re
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.summaries import summarise_draws
from pystaneco.errors import InputError
from pystaneco.geometry.places import Freeze
from pystaneco.geometry.splines import ThinPlate
from pystaneco.inputs.checks import choice, listing, numbers, whole_number
from pystaneco.inputs.formulas import EVERY_TERM, Design, Response, factor_text, formula_columns, parse_terms, term_text

DEFAULT_KNOTS = 10
_OPTIONS = {"s": ("knots",), "regimes": ("count", "cuts")}


@dataclass(frozen=True)
class Special:
    """A term such as `s(log(depth), knots=8)`: its function, its variable and its options."""

    function: str
    variable: Response
    options: dict[str, Any]

    @property
    def name(self) -> str:
        return f"{self.function}({self.variable.name})"

    def read(self, table: pd.DataFrame) -> Array:
        for column in self.variable.columns:
            numbers(table, column)
        try:
            return self.variable.read(table)
        except InputError as error:
            raise InputError(str(error).replace("The response", f"In {self.name}, the variable")) from None


def split_terms(text: str, functions: tuple[str, ...]) -> tuple[list[str], list[Special]]:
    """The ordinary terms as text, and the special ones. Only those that call `functions` are allowed."""
    ordinary, specials = [], []
    for term in parse_terms(text):
        calls = [call for factor in term.factors if (call := re.fullmatch(r"(s|regimes)\((.*)\)", factor_text(factor)))]
        if not calls:
            ordinary.append(term_text(term))
        elif calls[0][1] not in functions:
            raise InputError(f"The formula {text!r} cannot have {calls[0][1]}() terms. Try bs(), or a factor.")
        elif len(term.factors) > 1:
            raise InputError(f"{calls[0][0]} cannot be in an interaction.")
        else:
            specials.append(_read_call(calls[0][1], calls[0][2]))
    if len({special.name for special in specials}) < len(specials):
        raise InputError(f"The formula {text!r} has the same s() or regimes() term twice.")
    return ordinary, specials


def _read_call(function: str, inside: str) -> Special:
    """Options must be literal keywords, so nothing is evaluated."""
    masked = re.sub(r"`[^`]*`", lambda quoted: "_" * len(quoted[0]), inside)
    depths = np.cumsum([(letter in "([") - (letter in ")]") for letter in masked])
    end = next((i for i, letter in enumerate(masked) if letter == "," and depths[i] == 0), len(inside))
    usage = f"Cannot read {function}({inside}). It takes one variable, and {listing(_OPTIONS[function])} by keyword."
    try:
        call: Any = ast.parse(f"f({inside[end + 1 :]})", mode="eval").body
        options = {keyword.arg: ast.literal_eval(keyword.value) for keyword in call.keywords}
    except (SyntaxError, ValueError, AttributeError):
        raise InputError(usage) from None
    if call.args or not inside[:end].strip():
        raise InputError(usage)
    for option in options:
        choice(option, _OPTIONS[function], f"option of {function}():")
    plain = re.fullmatch(r"\w+|[\w.]+\([^()]*\)", masked[:end].strip())
    (factor,) = parse_terms(f"0 + {inside[:end]}" if plain else f"0 + I({inside[:end]})")[0].factors
    return Special(function, Response(factor.expr, factor_text(factor)), options)


def term_columns(text: str, functions: tuple[str, ...]) -> list[str]:
    """The columns that the right of a formula reads."""
    ordinary, specials = split_terms(text, functions)
    return formula_columns(" + ".join(["0", *ordinary, *(special.variable.text for special in specials)]))


class Smooth:
    """What `s(x)` adds to the straight line in x. Beyond the fitted range it stays as it was at the end."""

    def __init__(self, term: Special, table: pd.DataFrame, freeze: Freeze) -> None:
        self.term, self.name = term, term.name
        self.values = term.read(table)
        self.limits = self.values.min(), self.values.max()
        distinct = len(np.unique(self.values))
        default = max(3, min(DEFAULT_KNOTS, distinct - 2))
        knots = whole_number(term.options.get("knots", default), f"knots in {self.name}", least=3)
        if distinct < knots + 2:
            raise InputError(f"{self.name} has {distinct} distinct values, too few for {knots} knots.")
        self.spline: ThinPlate = freeze(self.name, lambda: ThinPlate.curve(self.values, knots))


class Regimes:
    """Ranges of a variable, in each of which it has its own slope. A value on a cut belongs to the lower one."""

    def __init__(self, term: Special, table: pd.DataFrame, periods: Array, freeze: Freeze) -> None:
        self.term = term
        values = term.read(table)
        self.cuts: Array = freeze(term.name, lambda: _cuts(term, values, periods))
        self.names = [f"{term.name}[{regime}]" for regime in range(1, len(self.cuts) + 2)]
        sizes = np.bincount(self.of(table), minlength=len(self.names))
        if not sizes.all():
            raise InputError(
                f"The regime {listing(np.array(self.names)[sizes == 0])} has no data: the cuts are "
                f"{listing(self.cuts.round(4))}, and {term.variable.name} runs from {values.min():.4g} to "
                f"{values.max():.4g}. Give others, as in regimes({term.variable.name}, cuts=[0])."
            )

    def of(self, table: pd.DataFrame) -> Array:
        return np.searchsorted(self.cuts, self.term.read(table))

    def added_to(self, table: pd.DataFrame) -> pd.DataFrame:
        slopes = self.term.read(table) * (self.of(table) == np.arange(len(self.names))[:, None])
        return table.assign(**dict(zip(self.names, slopes, strict=True)))


def _cuts(term: Special, values: Array, periods: Array) -> Array:
    """Those given, or quantiles in which an index that is the same in every box counts once for each period."""
    if "cuts" not in term.options:
        count = whole_number(term.options.get("count", 3), f"count in {term.name}", least=2)
        series = pd.DataFrame({"period": periods, "value": values}).drop_duplicates()
        return np.quantile(series["value"] if series["period"].is_unique else values, np.arange(1, count) / count)
    cuts = np.atleast_1d(np.array(term.options["cuts"], dtype=object))
    usable = cuts.ndim == 1 and len(cuts) and all(isinstance(cut, int | float) for cut in cuts)
    if "count" in term.options or not usable or np.any(np.diff(cuts) <= 0):
        raise InputError(f"{term.name} takes either count= or cuts=, a list of increasing numbers.")
    return cuts.astype(float)


class Terms:
    """The `design` of the ordinary terms, the smooths' straight lines and the regimes' slopes; and the `smooths`."""

    def __init__(
        self,
        text: str,
        functions: tuple[str, ...],
        table: pd.DataFrame,
        periods: Array,
        freeze: Freeze,
        apart: Container[str] = EVERY_TERM,
    ) -> None:
        ordinary, specials = split_terms(text, functions)
        self.smooths = [Smooth(term, table, freeze) for term in specials if term.function == "s"]
        thresholds = [term for term in specials if term.function == "regimes"]
        if len(thresholds) > 1:
            raise InputError("A formula can have only one regimes() term.")
        self.regimes = Regimes(thresholds[0], table, periods, freeze) if thresholds else None
        lines = [smooth.term.variable.text for smooth in self.smooths]
        slopes = [f"`{name}`" for name in self.regimes.names] if self.regimes else []
        self.design = Design(" + ".join(["0", *ordinary, *lines, *slopes]), self._completed(table), apart)
        if not self.design.names:
            raise InputError("The formula needs an intercept or at least one term.")
        sizes = [len(smooth.spline.spread) for smooth in self.smooths]
        self.smooth_of = np.repeat(np.arange(len(sizes)), sizes).astype(int)
        self.spread = np.concatenate([np.empty(0), *(smooth.spline.spread for smooth in self.smooths)])

    def _completed(self, table: pd.DataFrame) -> pd.DataFrame:
        return self.regimes.added_to(table) if self.regimes else table

    def matrix(self, table: pd.DataFrame) -> Array:
        return self.design.matrix(self._completed(table))

    def smooth_values(self, table: pd.DataFrame) -> Array:
        """Stan's `smooth_value`, (row, smooth)."""
        columns = [each.spline.standardise(np.clip(each.term.read(table), *each.limits)) for each in self.smooths]
        return np.reshape(columns, (len(columns), len(table))).T

    def bases(self, table: pd.DataFrame) -> Array:
        """What `smooth_bases` makes of those, (row, column)."""
        columns = [each.spline.basis(np.clip(each.term.read(table), *each.limits)[:, None]) for each in self.smooths]
        return np.hstack([np.empty((len(table), 0)), *columns])

    def regime(self, table: pd.DataFrame) -> Array:
        return self.regimes.of(table) if self.regimes else np.zeros(len(table), dtype=int)

    def stan_smooths(self) -> dict[str, Any]:
        """What `smooth_bases` needs besides `smooth_values`."""
        most = max((len(smooth.spline.knots) for smooth in self.smooths), default=0)
        knots = np.zeros((most, len(self.smooths)))
        transforms = np.zeros((len(self.smooths), most + 2, len(self.spread)))
        for h, smooth in enumerate(self.smooths):
            spline = smooth.spline
            knots[: len(spline.knots), h] = spline.standardise(spline.knots)[:, 0]
            transforms[h][: len(spline.transform), self.smooth_of == h] = spline.transform
        return {
            "H": len(self.smooths),
            "K": len(self.spread),
            "most_knots": most,
            "smooth_knot": knots,
            "smooth_transform": transforms,
            "smooth_of": self.smooth_of + 1,
            "smooth_spread": self.spread,
        }

    def curve(self, name: str, coefficients: Array, bends: Array, points: int, level: float) -> pd.DataFrame:
        """A smooth about its mean in the data, from draws (draw, column) of the design's and bases' coefficients."""
        known = {smooth.name[2:-1]: smooth for smooth in self.smooths}
        smooth = known[choice(name[2:-1] if name in [s.name for s in self.smooths] else name, known, "smooth")]
        variable, grid = smooth.term.variable.name, np.linspace(*smooth.limits, whole_number(points, "points", least=2))
        line = np.outer(coefficients[:, self.design.names.index(variable)], grid - smooth.values.mean())
        bent = bends[:, self.smooth_of == self.smooths.index(smooth)] @ smooth.spline.basis(grid[:, None]).T
        return pd.concat([pd.DataFrame({variable: grid}), summarise_draws(line + bent, level)], axis=1)
