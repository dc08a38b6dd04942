"""Formulas: responses on the left, and a design on the right that keeps its training state."""

import contextlib
import copy
import math
import re
import threading
import warnings
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any, ClassVar

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from pystaneco.arrays import Array
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import complete_rows, listing, numbers, reject_rows, require_columns
from pystaneco.inputs.columns import are_codes_with_e
from pystaneco.inputs.combinations import Unsampled
from pystaneco.inputs.dtypes import for_formula
from pystaneco.inputs.expressions import CONTEXT, columns_in, rewritten
from pystaneco.inputs.labels import label_codes
from pystaneco.inputs.ranges import FittedRanges
from pystaneco.inputs.rules import earlier_rules, first_rules
from pystaneco.inputs.whitening import Whitening, weights_of_constant
from pystaneco.limits import require_memory

_INVERSES: dict[str, Callable[[Array], Array]] = {
    "log": np.exp,
    "log1p": np.expm1,
    "log2": np.exp2,
    "log10": lambda values: 10.0**values,
    "sqrt": lambda values: np.square(np.maximum(values, 0)),
}
_LOG_ADVICE = "A logarithm needs values above zero, and a square root needs none below."
MOST_TERMS = 2000
MOST_COEFFICIENTS = 5000
_NAME = r"(?:`[^`]+`|\w+)"
_FILTERS = threading.Lock()  # warnings' filters belong to the whole process


@lru_cache(maxsize=256)
def parse_terms(text: str) -> tuple[Any, ...]:
    """Formulaic's terms for one side of a formula. Nothing is evaluated."""
    _refuse_false_friends(text)
    if (count := _most_terms(_outline(text))) > MOST_TERMS:
        raise InputError(
            f"The formula {text!r:.80} would expand to as many as {count:,} terms, and the limit is {MOST_TERMS:,}. "
            "For the interactions of pairs alone, write (a + b + c)**2."
        )
    try:
        parsed = formulaic.Formula(text)
    except (FormulaicError, SyntaxError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()[0]
        raise InputError(f"Cannot read the formula {text!r}: {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        advice = " A random effect goes in brackets, as (1|site)." * ("|" in text)
        raise InputError(f"Cannot read the formula {text!r}: it has an extra '~' or '|'.{advice}")
    return tuple(parsed)


def _refuse_false_friends(text: str) -> None:
    """Notation that would mean something else here. In a formula, the square of one term is that term."""
    outline = _outline(text)
    if re.search(r"(\w|\(\s*\w+\s*\))\s*(\^|\*\*)", outline):
        raise InputError(
            f"In the formula {text!r}, a power of one term is just that term. Write I(x**2) or poly(x, 2)."
        )
    if re.search(r"\bas\.factor\b", outline):
        raise InputError(f"Cannot read the formula {text!r}. Write C(x) for a factor.")
    if re.search(r"(^|[-+*:(])\s*\.\s*($|[-+*:)^])", outline):
        raise InputError(f"In the formula {text!r}, '.' does not stand for the other columns. Name each of them.")
    if re.search(r"\([^()]*\|", outline):
        raise InputError(f"Cannot read the formula {text!r}. This part of the model takes no random effects (random=).")


def _most_terms(outline: str) -> int:
    """A bound on the number of terms that a formula expands to, found without expanding it."""
    counts: list[int] = []

    def of_sum(text: str) -> int:
        total = 0
        for summand in re.split(r"[-+]", text):
            product = 1
            for factor in re.split(r"(?<!\*)\*(?!\*)|/", summand):
                base, _, power = factor.replace("^", "**").partition("**")
                size = math.prod(counts[int(at)] for at in re.findall(r"#(\d+)", base))
                if power.strip().isdigit():
                    size = sum(math.comb(size, order) for order in range(1, min(int(power), size) + 1))
                product *= size + 1
            total += product - 1
        return total

    outline = outline.replace("#", "")
    while inner := re.search(r"\(([^()]*)\)", outline):
        counts.append(min(of_sum(inner[1]), 10 * MOST_TERMS))
        outline = f"{outline[: inner.start()]}#{len(counts) - 1}{outline[inner.end() :]}"
    return of_sum(outline)


def _outline(text: str) -> str:
    """The text with each call cut down to its name, and nothing in quotes or braces."""
    kept, depth = "", 0
    for letter in re.sub(r"`[^`]*`|\{[^{}]*\}|\"[^\"]*\"|'[^']*'", "x", text):
        if depth or (letter == "(" and re.search(r"\w$", kept)):
            depth += (letter == "(") - (letter == ")")
        else:
            kept += letter
    return kept


def factor_text(factor: Any) -> str:
    """A factor as it would be written in a formula, with backticks where its name needs them."""
    looked_up = factor.eval_method.value == "lookup"
    if looked_up:
        return factor.expr if factor.expr.isidentifier() else f"`{factor.expr}`"
    is_call = re.fullmatch(r"[\w.]+\(.*\)", factor.expr) or factor.eval_method.value == "literal"
    return factor.expr if is_call else f"{{{factor.expr}}}"


def term_text(term: Any) -> str:
    return ":".join(map(factor_text, term.factors))


def _factor_columns(factor: Any) -> list[str]:
    method = factor.eval_method.value
    return [factor.expr] if method == "lookup" else columns_in(factor.expr) if method == "python" else []


def formula_columns(text: str) -> list[str]:
    """The columns that one side of a formula reads."""
    factors = [factor for term in parse_terms(text) for factor in term.factors]
    return list(dict.fromkeys(column for factor in factors for column in _factor_columns(factor)))


def split_formula(formula: str) -> tuple[list["Response"], str]:
    """The responses and the right-hand side of `"a + log(b) ~ x"`."""
    if hasattr(formula, "columns"):
        raise InputError("A table is where the formula belongs. The formula comes first, and then the data.")
    sides = re.split(r"~(?=(?:[^`]*`[^`]*`)*[^`]*$)", formula) if isinstance(formula, str) else []
    if len(sides) != 2 or not sides[0].strip() or not sides[1].strip():
        raise InputError(f"A formula reads 'response ~ terms', or 'response ~ 1' for none; not {formula!r}.")
    if re.search(r"[-*/]|(^|\+)\s*[\d.]+\s*($|\+)", _outline(sides[0])) and not first_rules():
        raise InputError(
            f"The left of {formula!r} must be responses joined by '+'. For arithmetic, write I({sides[0].strip()})."
        )
    _warn_of_idle_minus(sides[1])
    terms = parse_terms(f"0 + {sides[0]}")
    if not terms or any(len(term.factors) != 1 for term in terms):
        raise InputError(f"The left of {formula!r} must be responses joined by '+'.")
    return [Response(term.factors[0].expr, factor_text(term.factors[0])) for term in terms], sides[1].strip()


def _warn_of_idle_minus(text: str) -> None:
    """A minus removes a term. Where there is none to remove, a difference was probably meant."""
    for minus in re.finditer(r"-(?!\s*[01]\b)", text):
        before, after = text[: minus.start()], text[minus.end() :]
        if _outline(before + "-").endswith("-") and not (
            before.count("`") % 2 or before.count("{") > before.count("}")
        ):
            with contextlib.suppress(InputError):  # the whole formula's own error comes later
                had = set(parse_terms(before)) if before.strip() else set()
                if not had - set(parse_terms(f"{before}-{after}")) - set(parse_terms("1")):
                    warn(
                        f"In the formula {text.strip()!r}, a minus removes no term, so what follows it is left out. "
                        "For a difference, write I(a - b)."
                    )


@dataclass(frozen=True)
class Response:
    """A column, or a transform of columns such as `log(Pb)`."""

    name: str
    text: str
    on_zeros: ClassVar[str] = 'For amounts with zeros, SpatialGLM has family="tweedie" and "delta_gamma".'

    @classmethod
    def named(cls, response: str, table: pd.DataFrame) -> "Response":
        """The response for a model that takes no formula: a column's name, or an expression."""
        if response in table.columns or (response is not None and response in table.index.names):
            return cls(response, f"`{response}`")
        if isinstance(response, str) and "~" in response:
            raise InputError(f"This model has no covariates. Give the response alone, not the formula {response!r}.")
        if not isinstance(response, str) or "(" not in response:
            require_columns(table, [response])
        responses, _ = split_formula(f"{response} ~ 1")
        if len(responses) > 1:
            raise InputError(f"This model takes one response, not {response!r}.")
        return responses[0]

    @property
    def columns(self) -> list[str]:
        return formula_columns(self.text)

    def read(self, table: pd.DataFrame) -> Array:
        """The values as floats, with NaN where a column is missing."""
        inputs = pd.DataFrame({name: numbers(table, name, allow_missing=True) for name in self.columns})
        if re.search(r"\b(center|scale|poly|bs|cr|cc|C)\(", self.text) or inputs.empty:
            raise InputError(f"The response {self.name!r} must be a column, or a fixed transform of one.")
        values = _evaluate(_specification(f"0 + {self.text}")[0], inputs).to_numpy(float)[:, 0]
        undefined = ~np.isfinite(values) & inputs.notna().all(axis=1).to_numpy()
        reject_rows(table, undefined, f"The response {self.name!r} is not finite", f"{_LOG_ADVICE} {self.on_zeros}")
        return values

    def frame(self, table: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({self.name: self.read(table)}, index=table.index)

    def write(self, table: pd.DataFrame, values: Array) -> pd.DataFrame:
        """A copy of `table` whose response is `values`, with the transform undone."""
        call = re.fullmatch(rf"(?:np\.)?(\w+)\({_NAME}\)", self.text)
        if call and call[1] in _INVERSES:
            values = _INVERSES[call[1]](values)
        elif not re.fullmatch(_NAME, self.text):
            raise InputError(f"Cannot undo {self.name!r} to simulate its column. Compute it as a column first.")
        result = table.copy()
        result[self.columns[0]] = values
        return result


@lru_cache(maxsize=256)
def _rewritten_terms(text: str, centred: bool, earlier: bool) -> tuple[list[Any], dict[str, str]]:
    factors = dict.fromkeys(factor for term in parse_terms(text) for factor in term.factors)
    calls: set[str] | None = None if earlier else set()
    forms = {f.expr: rewritten(f.expr, centred, calls) for f in factors if f.eval_method.value == "python"}
    terms = [
        Term([Factor(forms[f.expr], eval_method="python") if f.expr in forms else f for f in term.factors])
        for term in parse_terms(text)
    ]
    return terms, dict(sorted(forms.items(), key=lambda pair: -len(pair[1])))


def _specification(text: str, centred: bool = False) -> tuple[Any, Callable[[Any], str]]:
    """What formulaic is to evaluate, and a function that puts its names back as the user wrote them."""
    terms, forms = _rewritten_terms(text, centred, earlier_rules())

    def as_written(name: Any) -> str:
        return reduce(lambda text, pair: text.replace(pair[1], pair[0]), forms.items(), str(name))

    return formulaic.ModelSpec(formulaic.SimpleFormula(list(terms), _ordering="none")), as_written


def _evaluate(spec: Any, table: pd.DataFrame) -> Any:
    with _FILTERS, np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            return spec.get_model_matrix(table.reset_index(drop=True), context=CONTEXT, na_action="ignore")
        except (FormulaicError, DataMismatchWarning, TypeError, ValueError) as error:
            raise InputError(f"Cannot evaluate the formula: {str(error).replace('_call_', '')}") from None


class _EveryTerm:
    def __contains__(self, name: object) -> bool:
        return True


EVERY_TERM: Container[str] = _EveryTerm()


class Design:
    """The columns that the right of a formula gives. Levels, knots and scaling are fixed by `table`.

    `names` are formulaic's, `terms` maps each term to its columns, `levels` maps each column used as a factor to its
    levels, and `x` is the matrix for `table`. `variables` and `factors` give each term's columns of the table, and the
    expressions that it multiplies. `centre` and `scale` are each column's own.

    `standardise` gives the columns that Stan sees, and `to_user @ b` turns their coefficients `b` into the user's.
    They are centred, if there is an intercept, and whitened. Those named in `apart` keep their own coefficients, each
    multiplied by its element of `units`.
    """

    def __init__(self, text: str, table: pd.DataFrame, apart: Container[str] = EVERY_TERM) -> None:
        self.text = text.strip().removeprefix("~").strip()
        self.columns = formula_columns(self.text)
        calls = [f.expr for term in parse_terms(self.text) for f in term.factors if f.eval_method.value == "python"]
        self._calculated = {
            name for call in calls if not re.match(rf"C\({_NAME}[,)]", call) for name in columns_in(call)
        }
        used = self._used(table)
        self._numeric = [name for name in self.columns if pd.api.types.is_numeric_dtype(used[name])]
        self._require_room(used)
        try:
            self._build(used, table, centred=False)
        except InputError:  # a cubic spline's columns add up to one, which another term may supply
            if not any(re.search(r"\bc[rc]\(", call) for call in calls):
                raise
            self._build(used, table, centred=True)
        self.centre = self.x.mean(axis=0) * self.has_intercept
        self.centre[self.terms.get("1", [])] = 0
        self.scale = np.sqrt(np.mean((self.x - self.centre) ** 2, axis=0))
        covariates = [name for name in self._numeric if name not in self.levels]
        self._ranges = FittedRanges(used, covariates, [factor for own in self.factors.values() for factor in own])
        self._whiten(apart)

    def _require_room(self, used: pd.DataFrame) -> None:
        """The design is dense, with a column for each level of a factor."""
        count = 0
        for term in parse_terms(self.text):
            labels = [
                name for factor in term.factors for name in _factor_columns(factor) if factor.expr.startswith("C(")
            ]
            labels += [f.expr for f in term.factors if f.expr in used and f.expr not in self._numeric]
            count += math.prod(used[name].nunique() for name in labels)
        way_out = "Fit a factor of many levels as a random effect, as in (1|site), or merge its levels."
        if count > MOST_COEFFICIENTS:
            for name in used.columns.difference(self._numeric):
                _refuse_numbers_as_text(used, name)
            raise InputError(
                f"The formula has about {count:,} coefficients; the limit is {MOST_COEFFICIENTS:,}. {way_out}"
            )
        require_memory(8.0 * count * len(used), f"A design of {len(used):,} rows by {count:,} coefficients", way_out)

    def _whiten(self, apart: Container[str]) -> None:
        intercept = self.terms["1"][0] if self.has_intercept else None
        is_apart = np.array([name in apart for name in self.names], dtype=bool)
        self.whitening = Whitening.of((self.x - self.centre) / self.scale, is_apart, intercept)
        to_user = np.diag(1 / self.scale)
        to_user[self.terms.get("1", [])] -= self.centre / self.scale
        self.to_user = to_user @ self.whitening.transform
        self.units = self.scale / np.diag(self.whitening.transform)

    def whitened_jointly(self) -> "Design":
        """The same design with no column apart."""
        whole = copy.copy(self)
        whole._whiten(())
        return whole

    @property
    def has_constant(self) -> bool:
        """Whether there is an intercept, or columns that add up to one."""
        return self.has_intercept or weights_of_constant(self.x / self.scale) is not None

    def _build(self, used: pd.DataFrame, table: pd.DataFrame, centred: bool) -> None:
        spec, as_written = _specification(self.text, centred)
        named = frame = _evaluate(spec, self._as_floats(used))
        if "C(" in self.text and not self._as_floats(used).dtypes.equals(used.dtypes):  # levels keep their spelling
            named = _evaluate(_specification(self.text, centred)[0], used)
        self._spec = frame.model_spec
        self.levels = _find_levels(named.model_spec, as_written, used)
        self.names: list[str] = [as_written(name) for name in named.columns]
        self.terms = {as_written(term): list(columns) for term, columns in self._spec.term_indices.items()}
        self.has_intercept = "1" in self.terms
        self._all_names = self.names
        self.x = self._finite(frame, table)
        written = dict(zip(self.terms, parse_terms(self.text), strict=True))
        self.variables = {term: formula_columns(term_text(parsed)) for term, parsed in written.items()}
        self.factors = {term: {factor.expr for factor in parsed.factors} for term, parsed in written.items()}
        factors = {term: [name for name in own if name in self.levels] for term, own in self.variables.items()}
        self._unsampled = Unsampled.of(self.x, self.terms, factors, used)
        if self._unsampled:
            kept = self._unsampled.kept
            self.x, self.names = self.x[:, kept], [self.names[column] for column in kept]
            self.terms = {term: [kept.index(c) for c in own if c in kept] for term, own in self.terms.items()}
        check_rank(self.x, self.names)

    def matrix(self, table: pd.DataFrame) -> Array:
        """The design for new rows. No row depends on another.

        A combination of levels that was never sampled is an error, or a row of NaN under `unsampled_as_missing`.
        """
        used = self._used(table)
        for column, levels in self.levels.items():
            unknown = (codes := label_codes(used[column], levels)) < 0
            problem = f"Column {column!r} has a level that was not fitted ({listing(used[column][unknown].unique())})"
            reject_rows(table, unknown, problem, f"The fitted levels are {listing(levels)}.")
            fitted = pd.Series(levels, dtype=None if column in self._numeric else object)
            used[column] = fitted.iloc[codes].set_axis(used.index)
        for column in self._numeric:
            if not pd.api.types.is_numeric_dtype(used[column]):
                used[column] = numbers(table, column)
        x = self._finite(_evaluate(self._spec, self._as_floats(used)), table)
        self._ranges.warn_if_far(used)
        return self._unsampled.reduced(x, table) if self._unsampled else x

    def refuse_names(self, parameters: Iterable[str]) -> None:
        """A term shares the summary and the priors with these, so it cannot share their names."""
        if clash := set(self.names) & set(parameters):
            raise InputError(f"The term {listing(clash)} has the name of a parameter. Rename its column.")

    def standardise(self, x: Array) -> Array:
        return self.whitening((x - self.centre) / self.scale)

    def _used(self, table: pd.DataFrame) -> pd.DataFrame:
        table = complete_rows(table, self.columns)
        columns = {
            name: for_formula(table[name], name in self._calculated).reset_index(drop=True) for name in self.columns
        }
        return pd.DataFrame(columns, index=pd.RangeIndex(len(table))).set_axis(table.index)

    def _as_floats(self, used: pd.DataFrame) -> pd.DataFrame:
        """Whole numbers of any width overflow in a high enough power."""
        return used.astype({name: float for name in self._calculated if used[name].dtype.kind in "iu"})

    def _finite(self, frame: pd.DataFrame, table: pd.DataFrame) -> Array:
        for name, dtype in zip(self._all_names, frame.dtypes, strict=True):
            if dtype.kind in "Mm":
                raise InputError(f"The term {name!r} holds dates. Turn them into numbers, such as years.")
        x = frame.to_numpy(dtype=float).reshape(len(table), -1) if frame.shape[1] else np.empty((len(table), 0))
        for name, column in zip(self._all_names, x.T, strict=True):
            reject_rows(table, ~np.isfinite(column), f"The term {name!r} is not finite", _LOG_ADVICE)
        return x


def _find_levels(spec: Any, as_written: Callable[[Any], str], used: pd.DataFrame) -> dict[str, list[Any]]:
    levels = {}
    for evaluated, (kind, state) in spec.encoder_state.items():
        if kind.value != "categorical":
            continue
        expression = as_written(evaluated)
        if len(state["categories"]) < 2:
            raise InputError(f"The term {expression!r} has one observed level, {listing(state['categories'])}.")
        spellings = pd.Series([level for level in state["categories"] if isinstance(level, str)], dtype=object)
        plain = spellings.str.normalize("NFKC").str.casefold().str.replace(" ", "").str.rstrip(".")
        if len(alike := spellings[plain.duplicated(keep=False)]):
            how = "in case or spacing, or by a full stop"
            warn(f"The term {expression!r} has levels that differ only {how}: {listing(alike)}.")
        call = re.match(rf"C\(({_NAME})[,)]", expression)
        column = call[1].strip("`") if call else expression
        if column in used:
            levels[column] = list(state["categories"])
        if not call and column in used:
            _refuse_numbers_as_text(used, column)
    return levels


def _refuse_numbers_as_text(table: pd.DataFrame, column: str) -> None:
    """A stray word turns a numeric column into a factor with a level for every value."""
    values = table[column]
    if values.dtype == object and values.nunique() > 20 and not are_codes_with_e(values.unique()):
        parsed = pd.to_numeric(values, errors="coerce")
        if parsed.notna().mean() > 0.8:
            numbers(table, column)
            raise InputError(f"Column {column!r} holds numbers as text. Convert it, or write C({column}).")


def check_rank(x: Array, names: list[str]) -> None:
    """Refuse columns that are constant beside an intercept, or are combinations of the others."""
    if len(x) < x.shape[1]:
        raise InputError(f"The formula has {x.shape[1]} coefficients, but there are only {len(x)} rows.")
    lengths = np.linalg.norm(x, axis=0)
    if not lengths.all():
        raise InputError(f"The terms {listing(np.array(names)[lengths == 0])} are zero in every row.")
    if x.shape[1] < 2:
        return
    _, sizes, directions = np.linalg.svd(np.linalg.qr(x / lengths, mode="r"))
    involved = (np.abs(directions[sizes < 1e-11 * sizes[0]]) > 1e-6).any(axis=0)
    if involved.any():
        raise InputError(
            f"The terms {listing(np.array(names)[involved])} are collinear or constant: one is a combination "
            "of the others. Remove one of them."
        )
