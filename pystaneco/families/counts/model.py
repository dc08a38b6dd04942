"""The base of both count models. A part is a response's own count, or the count that all of them share."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.special import expit

from pystaneco.arrays import Array
from pystaneco.core.model import F, Model
from pystaneco.core.priors import Prior, draw_coefficients, normal, standardised_priors
from pystaneco.core.run import Run, evenly_spaced
from pystaneco.engine.base import Options
from pystaneco.errors import InputError
from pystaneco.families.counts.distribution import Counts
from pystaneco.families.counts.lognormal import Rule, logit_normal_mean
from pystaneco.families.counts.rows import Rows, read_counts, read_log_exposure, require_some_counts
from pystaneco.families.counts.splits import Splits
from pystaneco.families.counts.terms import Terms, split_terms, term_columns
from pystaneco.inputs.checks import complete_rows, names
from pystaneco.inputs.formulas import Design, formula_columns, split_formula

SHARED = "shared"
MAX_QUADRATURE_ERROR = 0.2

Variables = Mapping[str, Array]
"""Stan's variables by name, each as (draw, ...)."""
Slots = dict[str, tuple[str, tuple[int, ...]]]
"""For each of the summary's labels, its Stan variable and its place there."""


class CountModel(Model[F]):
    _functions: ClassVar[tuple[str, ...]]
    """The special terms that the formula may have."""
    _slope_sd: ClassVar[float]
    """How far one standard deviation of a covariate is expected to move a log rate, a priori."""
    _rule: Rule | None = None

    # What a count model supplies

    @abstractmethod
    def _noise_slots(self) -> Slots:
        """The labels beyond the coefficients and the smooths'."""

    @abstractmethod
    def _finer_quadrature(self) -> tuple[dict[str, Any], str] | None:
        """Stan data that integrate the noise more finely, and what a user should do if that matters."""

    def _periods(self, table: pd.DataFrame) -> Array:
        return np.zeros(len(table), dtype=int)

    def _features(self, table: pd.DataFrame) -> dict[str, Array]:
        smooths = {"smooth_coefficient": self._terms.bases(table)} if self._terms.smooths else {}
        return {"count_coefficient": self._terms.matrix(table), **smooths}

    # Reading the input

    def _read(
        self,
        formula: str,
        table: pd.DataFrame,
        zero: str | None,
        exposure: str | None,
        missing: str,
        keys: Sequence[str] = (),
    ) -> None:
        """Take the rows that have a response, ordered by their largest count and never by the user's order."""
        self._counted, text = split_formula(formula)
        zero_text = _zero_terms(zero)
        if exposure is not None and not isinstance(exposure, str):
            raise InputError("exposure= takes the name of a column, so that it follows its row.")
        columns = [*term_columns(text, self._functions), *formula_columns(zero_text or "1"), *names(exposure)]
        self.data = complete_rows(table, [*keys, *columns], missing)
        self._exposure = exposure
        counts, log_exposure = read_counts(self._counted, self.data), read_log_exposure(self.data, exposure)
        require_some_counts(self._counted, counts)
        self._observed = np.flatnonzero(~np.isnan(counts).all(axis=1))
        ranks = [pd.factorize(self.data[column], sort=True)[0] for column in columns]
        self._order = order = self._observed[
            np.lexsort(np.array([*ranks, *counts.T, np.fmax.reduce(counts, axis=1)])[:, self._observed])
        ]
        self._fitted, self._counts, self._log_exposure = self.data.iloc[order], counts[order], log_exposure[order]
        self._terms = Terms(text, self._functions, self._fitted, self._periods(self._fitted), self._freeze)
        self._zero = Design(zero_text, self._fitted) if zero_text else None
        if self._zero and not self._zero.names:
            raise InputError("zero= needs an intercept or a term. For no zero inflation, pass zero=None.")

    def _name_parts(self, shared: bool, shared_zero: bool) -> None:
        self._names = [response.name for response in self._counted]
        if shared and len(self._names) < 2:
            raise InputError('dependence="shared" needs two or more responses. For one, pass dependence=None.')
        if shared and SHARED in self._names:
            raise InputError(f"The response {SHARED!r} has the name of the shared part. Rename its column.")
        if shared_zero and not (shared and self._zero):
            raise InputError('shared_zero=True needs dependence="shared" and a formula for zero=.')
        Splits(self._counts, shared)  # refuses sums too long for the memory
        self._shared = shared
        self._parts = self._names + [SHARED] * shared
        self._inflated = [] if self._zero is None else self._parts if shared_zero else self._names

    def _responses(self, table: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(read_counts(self._counted, table), index=table.index, columns=self._names)

    def _rows(self, table: pd.DataFrame, exposed: bool = True) -> Rows:
        return replace(
            self._zero_rows(table),
            features=self._features(table),
            log_exposure=read_log_exposure(table, self._exposure if exposed else None),
            regime=self._terms.regime(table),
        )

    def _zero_rows(self, table: pd.DataFrame) -> Rows:
        """Rows with their zero part alone."""
        zero_x = self._zero.matrix(table) if self._zero else np.zeros((len(table), 1))
        distinct, zero_class = np.unique(zero_x, axis=0, return_inverse=True)
        return Rows({}, np.zeros(len(table)), np.zeros(len(table), dtype=int), distinct, zero_class.ravel())

    @cached_property
    def _data_rows(self) -> Rows:
        return self._rows(self.data)

    # Parameters and priors

    @cached_property
    def _slots(self) -> Slots:
        smooths = [smooth.name for smooth in self._terms.smooths]
        return (
            slots_for("count", "count_coefficient", self._parts, self._terms.design.names)
            | slots_for("zero", "zero_coefficient", self._inflated, self._zero.names if self._zero else [])
            | slots_for("smooth_sd", "smooth_sd", self._parts, smooths)
            | self._noise_slots()
        )

    def _labels_of(self, variable: str) -> list[str]:
        return [label for label, (name, _) in self._slots.items() if name == variable]

    def _default_priors(self) -> dict[str, Prior]:
        seen = ~np.isnan(self._counts)
        levels = np.log(np.nansum(self._counts, axis=0) / (np.exp(self._log_exposure) @ seen))
        priors: dict[str, Prior] = {}
        for part, level in zip(self._parts, [*levels, levels.min() - 1], strict=False):
            priors |= _coefficient_priors(self._terms.design, f"count({part}):", level, 2.5, self._slope_sd)
        for part in self._inflated if self._zero else ():
            priors |= _coefficient_priors(self._zero, f"zero({part}):", 0, 1.5, 1.5)
        return priors | dict.fromkeys(self._labels_of("smooth_sd"), Prior("gamma", (2, 2)))

    def _stan_priors(self, variable: str, *shape: int) -> Array:
        priors = self.priors
        return np.reshape([priors[label]._stan() for label in self._labels_of(variable)], (*shape, 3))

    def _common_stan_data(self, noisy: bool) -> dict[str, Any]:
        """What both programs take in the same form."""
        design, zero, priors = self._terms.design, self._zero, self.priors
        count = np.array([standardised_priors(priors, design, f"count({part}):") for part in self._parts])
        zeros = [standardised_priors(priors, zero, f"zero({part}):") for part in self._inflated if zero]
        zero_priors: Array = np.reshape(zeros, (len(zeros), 2, len(zero.names) if zero else 0))
        counts = np.nan_to_num(self._counts)
        counts = np.column_stack([counts, counts.min(axis=1) / 3]) if self._shared else counts
        return self._terms.stan_smooths() | {
            "parts": len(self._parts),
            "inflated": len(self._inflated),
            "P": len(design.names),
            "count_to_user": design.to_user,
            "P_zero": zero_priors.shape[2],
            "zero_to_user": zero.to_user if zero else np.empty((0, 0)),
            "smooth_information": 0.7 * np.sum(counts / (1 + noisy * counts), axis=0),
            "prior_count_mean": count[:, 0],
            "prior_count_sd": count[:, 1],
            "prior_zero_mean": zero_priors[:, 0],
            "prior_zero_sd": zero_priors[:, 1],
            "prior_smooth_sd": self._stan_priors("smooth_sd", len(self._parts), len(self._terms.smooths)),
        }

    def _starting_coefficients(self) -> tuple[Array, Array, dict[str, Array]]:
        """The count and zero coefficients at the default priors' centres, and flat smooths."""
        defaults, parts = self._default_priors(), len(self._parts)
        count = [standardised_priors(defaults, self._terms.design, f"count({part}):")[0] for part in self._parts]
        zero = np.zeros((len(self._inflated), len(self._zero.names) if self._zero else 0))
        smooths = {
            "smooth_sd": np.full((parts, len(self._terms.smooths)), 0.5),
            "smooth_raw": np.zeros((parts, len(self._terms.spread))),
        }
        return np.array(count), zero, smooths

    # Fitting

    def _run(self, options: Options) -> Run:
        run = super()._run(options)
        if not options.prior_only and (finer := self._finer_quadrature()):
            run.notes["quadrature_error"] = error = self._quadrature_error(run, options, finer[0])
            if not error <= MAX_QUADRATURE_ERROR:
                run.problems.append(
                    f"The noise is integrated too coarsely: a finer rule moves the draws' log likelihoods by "
                    f"{error:.2g} relative to each other. {finer[1]}"
                )
        return run

    def _quadrature_error(self, run: Run, options: Options, finer: dict[str, Any]) -> float:
        """The standard deviation, over some draws, of what a finer rule adds to the log density."""
        declared = [name for name in self._program.declared("parameters") if name in run.draws]
        chains, draws = run.draws[declared[0]].shape[:2]
        picks = zip(*np.divmod(evenly_spaced(chains * draws, 10), draws), strict=True)
        empty = self._initial_values()[0]
        with self._open(options) as engine:
            values = [{**empty, **{name: run.draws[name][pick] for name in declared}} for pick in picks]
            points = np.array([engine.unconstrain(each) for each in values])
            coarse = engine.gradients(points)[0]
        with self._open(options, **finer) as engine:
            usable = np.isfinite(coarse)
            return float(np.std(engine.gradients(points[usable])[0] - coarse[usable])) if usable.any() else 0.0

    # The distribution of counts, and simulation

    def _structural(self, rows: Rows, values: Variables) -> Array:
        """The chance of a structural zero, (draw, row, part)."""
        chance = np.zeros((len(values["count_coefficient"]), len(rows.zero_x), len(self._parts)))
        if self._inflated:
            logit = rows.zero_x @ values["zero_coefficient"].transpose(0, 2, 1)
            noise = values.get("zero_variance")
            chance[..., : logit.shape[2]] = expit(logit) if noise is None else logit_normal_mean(logit, noise[:, None])
        return chance[:, rows.zero_class]

    def _distribution(self, rows: Rows, values: Variables) -> Counts:
        draws, parts = values["count_coefficient"].shape[:2]
        linear = sum(values[name].reshape(draws * parts, -1) @ x.T for name, x in rows.features.items())
        log_rate = (linear + rows.log_exposure).reshape(draws, parts, -1).transpose(0, 2, 1)
        variance = values["variance"].reshape(draws, parts, -1) if "variance" in values else None
        noise = variance, values.get("correlation"), self._rule, values.get("shape")
        return Counts(log_rate, self._structural(rows, values), self._shared, rows.regime, *noise)

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        priors, values = self.priors, dict[str, Any]()
        for part in self._parts:
            values |= draw_coefficients(priors, self._terms.design, rng, f"count({part}):")
            for smooth in self._terms.smooths:
                values[f"weights({part}):{smooth.name}"] = rng.standard_normal(len(smooth.spline.spread))
        if self._zero:
            for part in self._inflated:
                values |= draw_coefficients(priors, self._zero, rng, f"zero({part}):")
        return values | {label: priors[label]._draw(rng) for label in self._slots if label in priors.keys() - values}

    def _variables(self, parameters: Mapping[str, Any]) -> dict[str, Array]:
        """Values by label as one draw of Stan's variables."""
        values = {}
        for label, (name, place) in reversed(self._slots.items()):  # a variable's last label gives its shape
            value = parameters[label]
            if np.ndim(value) or not np.isfinite(value) or (value <= 0 and name.endswith(("variance", "shape"))):
                raise InputError(f"{label} cannot be {value!r}. It is one number, and a variance or shape is above 0.")
            if name not in values:
                values[name] = np.zeros((1, *np.add(place, 1)))
            values[name][(0, *place)] = value
        if smooths := self._terms.smooths:
            weights = [
                np.concatenate([weights_of(parameters, part, each.name, len(each.spline.spread)) for each in smooths])
                for part in self._parts
            ]
            values["smooth_coefficient"] = (
                values["smooth_sd"][..., self._terms.smooth_of] * self._terms.spread * weights
            )
        return values

    def _draw_counts(self, parameters: Mapping[str, Any], rng: np.random.Generator) -> Array:
        return self._distribution(self._data_rows, self._variables(parameters)).draw(rng)[0]

    def _simulate(self, parameters: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        table = self.data
        for response, counts in zip(self._counted, self._draw_counts(parameters, rng).T, strict=True):
            table = response.write(table, counts)
        return table

    def _prior_replicates(self, count: int, rng: np.random.Generator) -> Array:
        return np.array([self._draw_counts(self._draw_prior(rng), rng) for _ in range(count)], dtype=float)


def slots_for(prefix: str, variable: str, parts: Sequence[str], terms: Sequence[str] | None = None) -> Slots:
    """Labels like `count(a):depth` for a variable by part and term, or like `shape(a)` for one by part."""
    if terms is None:
        return {f"{prefix}({part})": (variable, (p,)) for p, part in enumerate(parts)}
    return {
        f"{prefix}({part}):{term}": (variable, (p, t)) for p, part in enumerate(parts) for t, term in enumerate(terms)
    }


def weights_of(parameters: Mapping[str, Any], part: str, term: str, size: int) -> Array:
    """A spline's coefficients in units of their prior standard deviations. One number stands for them all."""
    weights = np.asarray(parameters[f"weights({part}):{term}"], dtype=float)
    if weights.shape not in ((), (size,)):
        raise InputError(f"weights({part}):{term} takes {size} numbers, or one for them all.")
    return np.broadcast_to(weights, size)


def _zero_terms(zero: str | None) -> str | None:
    if zero is None:
        return None
    if not isinstance(zero, str) or not (text := zero.strip().removeprefix("~").strip()) or "~" in text:
        raise InputError(f'zero= takes a formula with no left side, like "~ depth", or None; not {zero!r}.')
    split_terms(text, ())
    return text


def _coefficient_priors(design: Any, prefix: str, level: float, step: float, slope: float) -> dict[str, Prior]:
    """`step` is the scale of the intercept and of indicators, and `slope` that of a column's standard deviation."""
    indicator = np.isin(design.x, (0, 1)).all(axis=0)
    is_level = [name == "Intercept" for name in design.names]
    if not design.has_intercept:  # the levels of a factor may stand in for it
        whole: list[int] = next(
            (columns for columns in design.terms.values() if np.all(design.x[:, columns].sum(1) == 1)), []
        )
        is_level = [column in whole for column in range(len(design.names))]
    sds = np.where(indicator, step, slope / design.scale)
    return {prefix + name: normal(level * is_level[c], sds[c]) for c, name in enumerate(design.names)}
