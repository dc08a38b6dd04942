"""`log_lik`, `y_rep` and `y_mean` for any rows, and whether they describe the model that Stan fitted."""

import contextlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core import guard
from pystaneco.core.outputs import Outputs
from pystaneco.core.run import evenly_spaced
from pystaneco.engine.choose import open_quickest
from pystaneco.engine.declarations import value_of
from pystaneco.errors import EngineError, InputError
from pystaneco.models.stan_model.inputs import Inputs
from pystaneco.models.stan_model.program import NEW, OUTPUTS, keeps_fitted_rows, require_output, row_name

_COPIES = 4  # of a row that is tried alone, since a program may ask for several
_SURELY_DIFFERENT = 1e-8
_DECLARE_NEW = (
    "Declare `int<lower=0> N_new;`, take the new rows as X_new, coords_new and so on, and give y_mean_new, y_rep_new "
    "and log_lik_new."
)


@dataclass(frozen=True)
class RowOutputs:
    """The outputs at some draws. `log_lik` is (draw, row), and the others are (draw, row, response)."""

    inputs: Inputs
    outputs: Outputs

    def has(self, name: str) -> bool:
        """Whether the program gives this output for new rows."""
        return name + self._suffix in self.inputs.program.declared()

    @property
    def _suffix(self) -> str:
        return NEW * keeps_fitted_rows(self.inputs.program)

    def fitted(self, name: str, purpose: str, rng: np.random.Generator | None = None) -> Array:
        """An output for the rows that have a response."""
        require_output(self.inputs.program, name, purpose)
        return self._run([name], len(self.inputs.observed), rng, {})[name]

    def new(
        self, names: Collection[str], purpose: str, rows: pd.DataFrame, rng: np.random.Generator
    ) -> dict[str, Array]:
        """Outputs for any rows. Only `log_lik` reads their responses."""
        for name in names:
            require_output(self.inputs.program, name + self._suffix, purpose)
            if obstacle := self.obstacle_to(name):
                raise InputError(f"{purpose} cannot put other rows in place of the fitted ones: {obstacle}")

        def run(inputs: Inputs) -> dict[str, Array]:
            data = inputs.predicting(rows, "log_lik" in names)
            found = self._run([name + self._suffix for name in names], len(rows), rng, data)
            return {name: found[name + self._suffix] for name in names}

        try:
            return run(self.inputs)
        except (InputError, EngineError):
            # The least count that was seen may be more than a new row's trials.
            with contextlib.suppress(InputError, EngineError):
                return run(replace(self.inputs, stand_in=0))
            self.inputs.require_fitted_times(rows)
            raise

    def _run(
        self, names: list[str], count: int, rng: np.random.Generator | None, data: dict[str, Any]
    ) -> dict[str, Array]:
        program = self.inputs.program
        responses = len(self.inputs.responses.names)
        values = self.outputs(names, rng, **data | {"outputs": 1})
        for name in names:
            where = f"{program.where(program.declarations()[name])}: {name}"
            shape = values[name].shape[1:] if name in values else (0,)
            of_density = name.startswith("log_lik")
            may_be_vector = of_density or responses == 1 or row_name(name) not in OUTPUTS
            if shape != (count, responses) and not (shape == (count,) and may_be_vector):
                size = "N_new" if name.endswith(NEW) else "N"
                wanted = f"[{size}]" if of_density or responses == 1 else f"[{size}, J]"
                raise InputError(f"{where} has the shape {shape} for {count:,} rows. Give it the sizes {wanted}.")
            whole = values[name].reshape(-1, count, shape[1] if len(shape) > 1 else 1)
            values[name] = whole.sum(axis=2) if of_density else whole
            if (failed := np.isnan(values[name]).reshape(len(whole), -1).any(axis=1)).any():
                raise InputError(
                    f"{where} is not a number in {failed.sum():,} of {len(whole):,} draws. Look for an element that "
                    "is never set, or for an argument that a function refuses, such as a rate that overflows."
                )
        return values

    @cached_property
    def obstacle(self) -> str | None:
        """Why new rows cannot simply stand in for the fitted ones, if they cannot."""
        program, observed = self.inputs.program, self.inputs.observed
        if keeps_fitted_rows(program):
            return None
        for name, declaration in program.declarations("parameters").items():
            for size in declaration.sizes or ():
                data = self.outputs.data
                if value_of(size, data) != value_of(size, {**data, "N": len(observed) + 1}):
                    return (
                        f"{program.where(declaration)}: the parameter {name} has the size of the rows. {_DECLARE_NEW}"
                    )
        return next(filter(None, map(self._dependence, filter(self.has, ("y_mean", "log_lik")))), None)

    def obstacle_to(self, name: str) -> str | None:
        """The same for one variable."""
        if self.obstacle or keeps_fitted_rows(self.inputs.program) or name in ("y_mean", "log_lik"):
            return self.obstacle
        if name not in self._obstacles:
            self._obstacles[name] = self._dependence(name)
        return self._obstacles[name]

    @cached_property
    def _obstacles(self) -> dict[str, str | None]:
        return {}

    def _dependence(self, name: str) -> str | None:
        """How a row's value of a variable depends on more than the row's own covariates, if it does."""
        few = RowOutputs(self.inputs, self.outputs.take(np.arange(min(2, self.outputs.count))))
        first, again = (few.fitted(name, "", np.random.default_rng(seed)) for seed in (1, 2))
        try:
            if np.array_equal(first, again) and name != "y_rep":
                stands_alone = few._keeps_its_values(name, first)
            else:
                stands_alone = name == "log_lik" or self._keeps_its_distribution(name)
        except (InputError, EngineError) as error:
            return f"the program fails with other rows ({error}) {_DECLARE_NEW}"
        if stands_alone:
            return None
        program = self.inputs.program
        return (
            f"{program.where(program.declarations()[name])}: a row's {name} depends on the other rows or their "
            "responses, or on its own. To centre a covariate, write center(x) in the formula. Draw a latent state from "
            f"its prior for y_rep, not given y. Otherwise: {_DECLARE_NEW}"
        )

    def _keeps_its_values(self, name: str, fitted: Array) -> bool:
        """Whether half of the rows, in reverse, have the values that they have among the fitted ones."""
        observed = self.inputs.observed
        kept = np.arange(len(observed))[:: -2 if len(observed) > 3 else -1]
        data = self.inputs.predicting(observed.iloc[kept], name == "log_lik")
        alone = self._run([name], len(kept), np.random.default_rng(1), data)[name]
        return np.allclose(alone, fitted[:, kept], rtol=1e-6, atol=1e-9)

    def _keeps_its_distribution(self, name: str) -> bool:
        """Whether the rows with the extreme draws and the greatest response draw alike when each is alone."""
        from scipy.stats import kruskal

        observed, rng = self.inputs.observed, np.random.default_rng(1)
        one = RowOutputs(self.inputs, self.outputs.take(np.zeros(guard.REPLICATES, dtype=int)))
        fitted = one.fitted(name, "", rng)
        means, responses = fitted.mean(axis=(0, 2)), self.inputs.responses.read(observed).sum(axis=1)
        for row in {means.argmin(), means.argmax(), responses.argmax()}:
            alone = one._run([name], _COPIES, rng, self.inputs.predicting(observed.iloc[[row] * _COPIES], False))[name]
            for among, apart in zip(fitted[:, row].T, alone[:, 0].T, strict=True):
                if np.ptp([among, apart]) > 1e-9 and kruskal(among, apart).pvalue < _SURELY_DIFFERENT:
                    return False
        return True

    def require_free_of_responses(self, name: str) -> None:
        """A prediction has no responses, so it cannot be of a variable that reads them."""
        require_output(self.inputs.program, name + self._suffix, "predict()")
        one, rows = RowOutputs(self.inputs, self.outputs.take(np.zeros(1, dtype=int))), self.inputs.observed
        known, unknown = (
            one._run([name + self._suffix], len(rows), None, self.inputs.predicting(rows, given)).popitem()[1]
            for given in (True, False)
        )
        if not np.array_equal(known, unknown):
            raise InputError(f"{name} reads each row's response, so it can be had only for the fitted rows.")

    def unfollowed(self) -> str | None:
        """Why the outputs do not describe the model block's likelihood, if they do not."""
        declared = set(self.inputs.program.declared()) & set(OUTPUTS)
        with contextlib.suppress(InputError, EngineError):  # the call that needs the output gives the error
            if "log_lik" in declared and (gap := self._likelihood_gap()) > guard.TOLERANCE:
                return (
                    f"when rows are left out, Stan's target does not fall by their log_lik (it misses by up to "
                    f"{gap:.3g}), so a term of the model block is not in log_lik, or the other way round"
                )
            if {"y_rep", "y_mean"} <= declared:
                one = RowOutputs(self.inputs, self.outputs.take(np.zeros(guard.REPLICATES, dtype=int)))
                both = one._run(["y_rep", "y_mean"], len(self.inputs.observed), np.random.default_rng(0), {})
                if guard.draws_miss_mean(both["y_rep"], both["y_mean"]):
                    return "at fixed parameters, the average of y_rep is not y_mean"
        return None

    def _likelihood_gap(self) -> float:
        """How far `log_lik` is from the likelihood, by the kinder of two tests. Constants are left out of both.

        Where rows are independent, the target less the sum of `log_lik` is the prior, whichever rows are fitted. Where
        they are not, leaving one row out lowers the target by that row's density given the others.
        """
        if (gap := self._independence_gap()) <= guard.TOLERANCE:
            return gap
        observed = self.inputs.observed
        target = self.target(self.outputs.data)
        log_lik = self.fitted("log_lik", "")
        misses = []
        for row in guard.telling_rows(self.inputs.responses.read(observed).to_numpy()):
            others = self.inputs.fitting(observed[np.arange(len(observed)) != row])
            misses.append(np.ptp(target - self.target(others) - log_lik[:, row]))
        return float(np.fmin(gap, max(misses)))

    def _independence_gap(self) -> float:
        """The first of those tests, made by fitting every row twice. NaN if the program cannot take that."""
        observed = self.inputs.observed
        with contextlib.suppress(InputError, EngineError):
            twice = self.inputs.fitting(pd.concat([observed, observed]))
            prior = self.target(twice) - self._run(["log_lik"], 2 * len(observed), None, twice)["log_lik"].sum(axis=1)
            return float(np.ptp(prior - self.target(self.outputs.data) + self.fitted("log_lik", "").sum(axis=1)))
        return np.nan

    def log_prior(self) -> Array:
        """Stan's target less the likelihood. It has the priors of latent values, and the Jacobian."""
        data = self.outputs.data
        if "prior_only" in self.inputs.program.declared("data"):
            return self.target({**data, "prior_only": 1})
        require_output(self.inputs.program, "log_lik", "prior_sensitivity()")
        few = RowOutputs(self.inputs, self.outputs.take(evenly_spaced(self.outputs.count, guard.DRAWS)))
        if keeps_fitted_rows(self.inputs.program) and not few._independence_gap() <= guard.TOLERANCE:
            with contextlib.suppress(InputError, EngineError):  # one row's log_lik is its likelihood
                one = self.inputs.fitting(self.inputs.observed.iloc[:1])
                if np.isfinite(prior := self.target(one) - self._run(["log_lik"], 1, None, one)["log_lik"][:, 0]).all():
                    return prior
            raise InputError(
                "prior_sensitivity() cannot tell this program's prior from its likelihood. Declare `int prior_only;`, "
                "and put the likelihood under `if (!prior_only)`."
            )
        return self.target(data) - self.fitted("log_lik", "").sum(axis=1)

    def target(self, data: Any) -> Array:
        with open_quickest(self.inputs.program, data) as engine:
            return engine.densities(engine.locate(self.outputs.parameters))
