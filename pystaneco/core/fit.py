"""The base of every fit. `docs/developing.md` says which private methods a fit supplies."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core import display, guard, sensitivity
from pystaneco.core.criteria import predictive_loss, psis_loo
from pystaneco.core.diagnostics import Diagnosis, convergence, sampler_problems
from pystaneco.core.edits import OTHER_PRIORS
from pystaneco.core.outputs import Outputs
from pystaneco.core.public_results import with_public_results
from pystaneco.core.run import Run, evenly_spaced
from pystaneco.core.summaries import elements, summarise_draws, tails
from pystaneco.errors import InputError
from pystaneco.inputs.checks import checks_keywords, choice, whole_number, with_noise
from pystaneco.inputs.coordinates import with_geometry
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.limits import require_memory
from pystaneco.resources import PathLike

if TYPE_CHECKING:
    import xarray
    from plotnine import ggplot

    from pystaneco.core.model import Model

M = TypeVar("M", bound="Model[Any]")

Dimensions = Mapping[str, Mapping[str, Sequence[Any] | None]]
Plotters = dict[str, Callable[..., "ggplot"]]


@with_public_results
class Fit(ABC, Generic[M]):
    """A fitted model. `model`, `method`, `engine` and `seed` say how it was made."""

    def __init__(self, model: M, run: Run) -> None:
        self.model = model
        self._run = run
        self.method: str = run.notes["method"]
        self.engine: str = run.notes["engine"]
        self.seed: int = run.notes["seed"]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        with_public_results(cls)

    # What a fit supplies. `index` holds positions among all draws, with the chains end to end.

    @abstractmethod
    def _parameters(self) -> dict[str, Array]:
        """The rows of the summary: (chain, draw) arrays on the user's scale, by label."""

    @abstractmethod
    def _dimensions(self) -> Dimensions:
        """For variables in the run, the names of their dimensions, each with its labels or None."""

    @abstractmethod
    def _predict(self, new: pd.DataFrame, target: str, level: float) -> pd.DataFrame:
        """The prediction table on `new`'s index."""

    @abstractmethod
    def _replicate(self, index: Array, rng: np.random.Generator) -> Array:
        """Posterior predictive data, (draw, row of `model.data`, response)."""

    @abstractmethod
    def _log_likelihood(self, index: Array) -> Array:
        """Pointwise log likelihoods for LOO, (draw, row of `model.data` that has a response)."""

    @abstractmethod
    def _held_out(self, new: pd.DataFrame, index: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """For unseen rows: predictive draws (draw, row, response), and their responses' log density (draw, row)."""

    @abstractmethod
    def _plotters(self) -> Plotters:
        """The model's own plots, each taking the fit. The first is the default, and the report has all."""

    def _deviance(self) -> tuple[float, float, str]:
        """For DIC: the mean deviance, the effective number of parameters, and which likelihood they are of."""
        deviance = -2 * self._pointwise().sum(axis=1)
        return float(deviance.mean()), float(deviance.var(ddof=1) / 2), "pointwise"

    def _total_log_likelihood(self, index: Array) -> Array:
        """The data's log likelihood at each of these draws, up to a constant."""
        parts = np.array_split(index, -(-len(index) // 200))  # a model may thin a longer request
        return np.concatenate([self._pointwise(part).sum(axis=1) for part in parts])

    def _prior_scale(self) -> Mapping[str, Array]:
        """The draws (chain, draw) of what has a prior but is not in the summary, by the prior's name."""
        return {}

    def _log_prior(self, index: Array) -> Array:
        return (
            sensitivity.log_prior(self._priors_with_draws) + np.zeros(next(iter(self._labelled.values())).shape)
        ).ravel()[index]

    def _loss(self, k: float) -> pd.DataFrame:
        """The posterior predictive loss by response. Override it where the moments have a closed form."""
        replicates = self.replicate(int(np.clip(2e7 / len(self.model.data), 100, 1000)))
        observed = self.model._responses(self.model.data)
        return predictive_loss(observed, replicates.mean(axis=0), replicates.var(axis=0, ddof=1), k)

    def _leave_one_out(self) -> pd.DataFrame:
        """Each observation's `elpd`, `p` and `pareto_k`."""
        return psis_loo(self._pointwise())

    def _likelihood_criteria(self) -> tuple[pd.Series, Any]:
        """`minus2loglik`, `aic` and `bic`, and a key that is equal where likelihoods can be compared."""
        raise InputError(f"AIC and BIC need a maximum-likelihood fit, not one by {self.method!r}.")

    def _problems(self) -> list[str]:
        """Problems that only this model can see."""
        return []

    def _doubt_about(self, result: str, words: Sequence[str]) -> str | None:
        """Why one public method, given these `words`, cannot follow an edit that the other results can."""
        of_the_prior = result == "prior_sensitivity" or (result == "plot" and "prior_predictive" in words)
        return OTHER_PRIORS if of_the_prior and self.model._has_other_priors else None

    def _remarks(self) -> list[str]:
        """What only this model can see that is worth knowing, but is no problem."""
        return []

    def _units(self) -> Mapping[str, str]:
        """Units by label, or by the part of a label before any bracket."""
        return {}

    # What every fit gives

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's posterior mean, standard deviation and central interval, and its convergence."""
        draws = np.column_stack([values.ravel() for values in self._labelled.values()])
        table = summarise_draws(draws, level, list(self._labelled))
        return table.join(self._convergence) if self._has_chains else table

    def units(self) -> dict[str, str]:
        """The unit of each of the summary's parameters that has one of distance, time or angle, by label."""
        known = self._units()
        found = {label: known.get(label) or known.get(label.partition("(")[0]) for label in self._labelled}
        return {label: unit for label, unit in found.items() if unit}

    def diagnose(self) -> Diagnosis:
        """Whether the fit can be trusted: `.ok`, and `.problems` that each say what to try."""
        problems = [*filter(None, [self._edit_problem]), *self._run.problems]
        if self._has_chains:
            problems += sampler_problems(self._convergence, self._run.stats, self._run.notes["max_treedepth"])
        problems += self._prior_conflicts
        return Diagnosis(problems + self._problems(), self._run.notes.get("remarks", []) + self._remarks())

    def prior_sensitivity(self) -> pd.DataFrame:
        """How far the `prior` and the `likelihood` each move every parameter of the summary, with a `diagnosis`.

        Each is raised to a power near one, and the posterior's response is measured; under 0.05 it is negligible. The
        priors are those in `model.priors` that bear on the summary's parameters, and not those of latent effects.
        """
        if not self._bayesian or self._run.notes["prior_only"]:
            raise InputError(
                'prior_sensitivity() needs a posterior. Fit the data by "nuts", "importance" or "laplace".'
            )
        index = self._thinned(int(np.clip(4e7 / len(self.model.data), 200, 2000)))
        draws = {label: values.ravel()[index] for label, values in self._labelled.items()}
        return sensitivity.power_scaling(draws, self._log_prior(index), self._total_log_likelihood(index))

    @cached_property
    def idata(self) -> "xarray.DataTree":
        """The draws, sampler statistics and responses in ArviZ's layout."""
        from pystaneco.core.idata import to_datatree

        return to_datatree(self)

    def to_arviz(self, draws: int | None = None) -> Any:
        """The fit as the installed ArviZ takes it, with `log_likelihood` and `posterior_predictive`.

        Its posterior has the summary's parameters. `draws` thins each chain; by default to what fits in 400 MB.
        """
        from pystaneco.core.idata import to_arviz

        return to_arviz(self, draws)

    @property
    def stan_code(self) -> str:
        """The Stan program that made this fit."""
        return self._run.notes["stan_code"]

    def predict(self, new: TableLike | None = None, target: str = "observation", level: float = 0.95) -> pd.DataFrame:
        """`estimate`, `sd`, `lower` and `upper` for each row of `new`, or of the fitted data.

        `target="mean"` leaves out the observation noise. For a raster, the result is an xarray Dataset on its grid.
        """
        with_noise(target)
        tails(level)
        table = self._table(new)
        return with_geometry(self._predict(table, target, level), table)

    def replicate(self, draws: int = 200, seed: int | None = None) -> Array:
        """Posterior predictive data, as (draw, row, response)."""
        count = whole_number(draws, "draws")
        size = self.model._responses(self.model.data).size
        require_memory(2.0 * count * size, f"{count:,} replicates", "Ask for fewer with draws=.")
        return self._replicate(evenly_spaced(self._draw_count, count), self._rng("replicate", seed))

    def plot(self, kind: str | None = None, *, outline: Any = None, **options: Any) -> "ggplot":
        """A plotnine figure.

        Args:
            kind: One of `plot_kinds`; by default the first.
            outline: For a map, a border to draw over it: polygons or lines, a file of them, or the points of one path.
            options: Those of the kind, which the model's page lists.
        """
        from pystaneco.core.maps import with_outline

        plotters = self._all_plotters()
        if kind in ("trace", "prior_predictive") and kind not in plotters:
            raise InputError(f'A fit by {self.method!r} has no {kind!r} plot. Use method="nuts".')
        plotter = plotters[choice(kind or next(iter(plotters)), plotters, "kind of plot")]
        figure = checks_keywords(partial(plotter, self), also=["outline"])(**options)
        return figure if outline is None else with_outline(figure, outline)

    @property
    def plot_kinds(self) -> list[str]:
        return list(self._all_plotters())

    def report(self, path: PathLike, plots: Mapping[str, "ggplot"] | None = None, note: str = "") -> Path:
        """Write one self-contained HTML page. `plots` adds figures by title, and `note` a paragraph."""
        from pystaneco.core.report import write_report

        return write_report(self, path, plots or {}, note)

    def save(self, path: PathLike) -> Path:
        """Write the whole fit as one netCDF file, which `pystaneco.load` opens."""
        from pystaneco.core.storage import write_fit

        return write_fit(self, path)

    def __repr__(self) -> str:
        table = display.with_units(self.summary(), self.units())
        return f"{self.model!r}\nfitted by {self.method}\n{table.to_string(float_format=display.number)}"

    def _repr_html_(self) -> str:
        made = display.paragraph(f"Fitted by {self.method}. Intervals are 95%.")
        return self.model._repr_html_() + made + self._results_html()

    def _results_html(self) -> str:
        table, diagnosis = display.with_units(self.summary(), self.units()), self.diagnose()
        shown = table.to_html(float_format=display.number, na_rep="", border=0)
        return shown + display.checks(diagnosis.problems, diagnosis.remarks)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self._run)

    # Shared machinery

    @property
    def _has_chains(self) -> bool:
        return self.method in ("nuts", "importance")

    @property
    def _bayesian(self) -> bool:
        return self._has_chains or self.method == "laplace"

    @cached_property
    def _labelled(self) -> dict[str, Array]:
        """The model's parameters, then any that an edited program added."""
        parameters = dict(self._parameters())
        for name in self._run.notes["added"]:
            if name in self._run.draws:
                parameters |= elements(name, self._run.draws[name])
        return parameters

    @property
    def _prior_conflicts(self) -> list[str]:
        """A saved fit keeps them, since telling whether an edit changed a prior means running its program."""
        notes = self._run.notes
        if "prior_conflicts" not in notes:
            judged = self._bayesian and not notes["prior_only"]
            found = sensitivity.conflicts(self._priors_with_draws, self.model.priors) if judged else []
            notes["prior_conflicts"] = [] if found and self.model._has_other_priors else found
        return notes["prior_conflicts"]

    @cached_property
    def _priors_with_draws(self) -> list[sensitivity.PriorAndDraws]:
        model = self.model
        named = model._given_priors if isinstance(model._given_priors, dict) else {}
        draws = {**self._labelled, **self._prior_scale()}
        return sensitivity.priors_with_draws(model.priors, draws, model._designs(), named)

    @cached_property
    def _convergence(self) -> pd.DataFrame:
        return convergence(self._labelled)

    @property
    def _draw_count(self) -> int:
        chains, draws = next(iter(self._run.draws.values())).shape[:2]
        return chains * draws

    def _draws(self, name: str, index: Array | None = None) -> Array:
        """A variable as (draw, ...) with the chains end to end; only the draws in `index`, if given."""
        values = self._run.draws[name]
        if index is None:
            return values.reshape(self._draw_count, *values.shape[2:])
        return values[np.divmod(index, values.shape[1])]

    def _thinned(self, most: int) -> Array:
        """At most this many draws, evenly spread over the chains."""
        return evenly_spaced(self._draw_count, min(most, self._draw_count))

    def _rng(self, purpose: str, seed: int | None = None) -> np.random.Generator:
        """Random numbers that depend on the fit's seed and their purpose, not on what was called before."""
        start = self.seed if seed is None else whole_number(seed, "seed", least=0)
        return np.random.default_rng([start, zlib.crc32(purpose.encode())])

    def _table(self, new: TableLike | None) -> pd.DataFrame:
        """The rows to compute a result for."""
        return self.model.data if new is None else as_table(new, "new")

    def _pointwise(self, index: Array | None = None) -> Array:
        """Pointwise log likelihoods (draw, observation): the program's own `log_lik`, if it has one."""
        if "log_lik" in self._run.draws:
            values, order = self._draws("log_lik", index), self.model._stan_order()
            values = values.reshape(len(values), -1)
            return values[:, np.argsort(order)] if order is not None and len(order) == values.shape[1] else values
        most = int(np.clip(4e7 / len(self.model.data), 200, 2000))
        return self._log_likelihood(self._thinned(most) if index is None else index)

    def _outputs(self, index: Array) -> Outputs:
        """The program's outputs at these draws."""
        draws = {name: self._draws(name, index) for name in self._run.draws}
        return self.model._outputs(draws, self._run.notes["prior_only"])

    @property
    def _edit_problem(self) -> str | None:
        """The guard's verdict, which a saved fit keeps."""
        notes = self._run.notes
        if "unfollowed" not in notes:
            index = self._thinned(guard.DRAWS)
            draws = {name: self._draws(name, index) for name in self._run.draws} if notes["edited"] else None
            notes["unfollowed"] = self.model._unfollowed(draws) if notes["edited"] else None
        return notes["unfollowed"] and self.model._explain(notes["unfollowed"])

    def _all_plotters(self) -> Plotters:
        from pystaneco.core.plots import common_plotters

        own = self._plotters()
        return own | {kind: plotter for kind, plotter in common_plotters(self).items() if kind not in own}
