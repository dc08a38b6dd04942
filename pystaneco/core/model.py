"""The base of every model. `docs/developing.md` says which private methods a model supplies."""

import contextlib
import secrets
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Mapping
from functools import cached_property
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core import display, guard, released
from pystaneco.core.added import added_values
from pystaneco.core.coefficients import terms_with_own_priors
from pystaneco.core.edits import NEVER_RUNS, OTHER_PRIORS, Edit
from pystaneco.core.extra_data import LEVELS, Tables, as_stan_data, read_extra_data
from pystaneco.core.importance import WEIGHT
from pystaneco.core.nuts import WARM_ITERATIONS
from pystaneco.core.outputs import SWITCH, Outputs, has_outputs
from pystaneco.core.priors import Prior, Priors, resolve_priors
from pystaneco.core.run import MOST_DENSE, Run, require_dense_room, require_draw_memory, run_laplace, run_nuts
from pystaneco.engine.approximation import Approximation, Normal
from pystaneco.engine.base import Engine, Options, Values
from pystaneco.engine.choose import open_engine, open_quickest, resolve_engine
from pystaneco.engine.mode import NEEDS_NUTS, find_mode
from pystaneco.engine.program import Program, export
from pystaneco.engine.skewed import skewed
from pystaneco.errors import EngineError, FitWarning, InputError, InputWarning, silenced, warn
from pystaneco.inputs import rules, unread
from pystaneco.inputs.checks import checks_keywords, choice, fraction, whole_number
from pystaneco.inputs.formulas import EVERY_TERM, Design
from pystaneco.limits import available_cores, has_memory
from pystaneco.resources import PathLike

if TYPE_CHECKING:
    from pystaneco.core.fit import Fit

F = TypeVar("F", bound="Fit[Any]")
T = TypeVar("T")


def resolve_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one that can be recorded."""
    if seed is not None and whole_number(seed, "seed", least=0) >= 2**32:
        raise InputError(f"seed must be under 2**32, not {seed}.")
    return secrets.randbelow(2**31) if seed is None else int(seed)


class Model(ABC, Generic[F]):
    """Data, priors and a Stan program, ready to be inspected, simulated from and fitted."""

    data: pd.DataFrame
    """The rows that are modelled, in the user's order."""

    _programs: ClassVar[tuple[str, ...]]
    """The model's files in stan/, without their suffix."""
    _methods: ClassVar[tuple[str, ...]] = ("nuts", "laplace")
    _folds: ClassVar[tuple[str, ...]] = ("random", "spatial")
    """The kinds of cross-validation that suit the model. The first is its default."""
    _nuts_defaults: Mapping[str, Any] = MappingProxyType({})
    """The model's own defaults for `draws`, `warmup` and `target_accept`."""
    _warm_iterations: ClassVar[int] = WARM_ITERATIONS
    _working: ClassVar[tuple[str, ...]] = ()
    """Stan variables that serve only the sampler, and are left out of a fit. An edited fit keeps its parameters."""
    _published_by_term: ClassVar[bool] = True
    """Whether the source gives each coefficient a prior of its own."""
    _data_argument: ClassVar[str] = "data"
    _other_tables: ClassVar[tuple[str, ...]] = ()
    """The arguments that hold further tables, whose columns `extra_data` may name."""

    _arguments: dict[str, Any]
    """The constructor's other arguments, with tables in place of paths. They rebuild the model."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.__init__ = checks_keywords(unread.forgotten_after(cls.__init__))  # type: ignore[method-assign]

    def __init__(self, priors: Priors, stan_file: PathLike | Program | None, extra_data: Values | None) -> None:
        self._frozen: dict[str, Any] = getattr(self, "_frozen", {})
        if not isinstance(priors, Mapping | None):
            choice(priors, ("default", "published"), "set of priors")
        self._given_priors = dict(priors) if isinstance(priors, Mapping) else priors
        self._own_program = stan_file if isinstance(stan_file, Program | None) else Program.read(stan_file)
        tables: Tables = {self._data_argument: self.data} | {
            name: table for name in self._other_tables if (table := self._arguments.get(name)) is not None
        }
        self._extra, extended = read_extra_data(extra_data, self._own_program, tables, self._freeze)
        self._arguments |= {name: table for name, table in extended.items() if table is not tables[name]}
        self.data = extended[self._data_argument]
        self.priors  # noqa: B018 (a bad prior is an error now, not at the fit)

    # What a model supplies

    @abstractmethod
    def _default_priors(self) -> dict[str, Prior]: ...

    @abstractmethod
    def _published_priors(self) -> dict[str, Prior]:
        """The source's priors, where they differ from the defaults."""

    @abstractmethod
    def _stan_data(self) -> dict[str, Any]:
        """Stan's input, with `_extra.read` of its rows. `prior_only`, `outputs` and `_extra.fixed` are added."""

    @abstractmethod
    def _initial_values(self) -> list[Values]:
        """One or more sets of values for Stan's parameters, to search for the mode from."""

    @abstractmethod
    def _make_fit(self, run: Run) -> F: ...

    @abstractmethod
    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        """One draw from the prior of everything that `simulate` can be given, under the summary's labels."""

    @abstractmethod
    def _simulate(self, parameters: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        """`data` with its responses drawn afresh."""

    @abstractmethod
    def _responses(self, table: pd.DataFrame) -> pd.DataFrame:
        """The responses in a table like `data`, as floats on the scale of `replicate`; NaN if missing."""

    @abstractmethod
    def _implied_log_likelihood(self, outputs: Outputs) -> Array:
        """For the guard: the data's log likelihood at each draw, up to a constant, by the route that results take."""

    def _stan_log_likelihood(self, draws: Mapping[str, Array]) -> Array:
        """For the guard: Stan's own target less its prior, at draws (draw, ...) of the parameters."""
        return guard.target_less_prior(self._program, self.stan_data, draws)

    def _stan_parameters(self, draws: dict[str, Array]) -> dict[str, Array]:
        """A fit's variables (draw, ...), with any of the shipped program's parameters that they lack rebuilt.

        It must serve the fits of every release, which left out `_working`.
        """
        return draws

    def _prior_data(self) -> dict[str, Any]:
        """The changes to Stan's input that leave the prior alone."""
        return {"prior_only": 1}

    def _designs(self) -> Mapping[str, Design]:
        """The designs whose coefficients have `coefficient_priors`, by the prefix of their labels."""
        return {}

    def _stan_order(self) -> Array | None:
        """The position in `data` of each of Stan's rows, if they are rows of it."""
        return None

    def _label(self, draws: dict[str, Array]) -> Mapping[str, Array]:
        """The summary's parameters from Stan's variables (chain, draw, ...), as `_run` has them from the engine."""
        fit = self._make_fit(Run(draws, notes=self._provenance(Options(method="laplace"))))
        return fit._labelled

    @property
    def _program_name(self) -> str:
        return self._programs[0]

    def _approximate(self, engine: Engine, options: Options) -> Approximation | None:
        """The warm start. By default, the normal distribution at the mode. None starts NUTS cold."""
        require_dense_room(engine.size, options)
        if engine.size > MOST_DENSE or not has_memory(4.0 * engine.size**2):
            return None
        return Normal.at(engine, find_mode(engine, [engine.unconstrain(values) for values in self._initial_values()]))

    def _run(self, options: Options) -> Run:
        """Run a method. A model overrides this to add methods, or to draw what Stan integrated out."""
        with self._open(options) as engine:
            require_draw_memory(engine.size, options)
            if options.method == "laplace" and not engine.differentiable:
                raise EngineError(NEEDS_NUTS)
            approximation = self._approximate(engine, options) if engine.differentiable else None
            if options.method == "laplace" and approximation:
                return run_laplace(engine, skewed(engine, approximation), options, self._label)
            start = engine.unconstrain(self._initial_values()[0])
            return run_nuts(engine, approximation, start, options, self._warm_iterations, self._label)

    def _prior_replicates(self, count: int, rng: np.random.Generator) -> Array:
        """Responses drawn from the prior, (draw, row, response)."""
        return np.array([self._responses(self._simulate(self._draw_prior(rng), rng)) for _ in range(count)])

    def _row_positions(self) -> Array:
        """Where each row of `data` is, for spatial folds."""
        raise InputError(f"This {type(self).__name__} has no coordinates to make spatial folds from.")

    def _row_times(self) -> Array:
        """When each row of `data` is, for leave-future-out folds."""
        raise InputError(f"This {type(self).__name__} has no times to make future folds from.")

    def _train_on(self, rows: Array) -> Self:
        """The same model of the rows in a mask, with its scaling, bases and default priors made anew."""
        return self._rebuild(**{self._data_argument: self.data[rows]})

    # What every model gives

    @property
    def priors(self) -> dict[str, Prior]:
        """The priors in force, by name."""
        return dict(self._freeze("priors", self._resolve_priors))

    @property
    def stan_data(self) -> dict[str, Any]:
        """The input to the Stan program."""
        return {**self._stan_data(), "prior_only": 0, SWITCH: 0, **self._extra.fixed}

    @property
    def stan_code(self) -> str:
        """The Stan program, with its functions inlined."""
        return self._program.source

    def export_stan(self, folder: PathLike) -> Path:
        """Copy the shipped program and its functions into `folder`. Edit it, and pass it as `stan_file=`."""
        return export(self._program_name, folder)

    def simulate(self, parameters: Mapping[str, Any] | None = None, seed: int | None = None) -> pd.DataFrame:
        """The data with responses drawn from the model.

        `parameters` gives values under the summary's labels; the rest are drawn from the prior. The values
        used are in the result's `attrs["parameters"]`. Those that an edited program added go by their names in Stan.
        """
        if reason := self._unfollowed():
            warn(f"simulate() may be wrong. {self._explain(reason)}", FitWarning)
        rng = np.random.default_rng(resolve_seed(seed))
        values, given = self._draw_prior(rng), dict(parameters if parameters is not None else {})
        if set(values) & set(self.priors) - set(given) and self._has_other_priors:
            warn(f"simulate() may be wrong. {OTHER_PRIORS} Give those parameters' values in parameters=.", FitWarning)
        for label, value in given.items():
            if str(label).partition("[")[0] not in self._added:
                choice(label, [*values, *self._added], "parameter")
            values[label] = as_stan_data(label, value)
        simulated = self._simulate(values, rng)
        simulated.attrs["parameters"] = {label: np.asarray(value).tolist() for label, value in values.items()}
        return simulated

    @checks_keywords
    def fit(
        self,
        method: str = "nuts",
        *,
        draws: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        engine: str = "auto",
        progress: bool = True,
        warmup: int | None = None,
        target_accept: float | None = None,
        max_treedepth: int = 10,
        cores: int | None = None,
        prior_only: bool = False,
    ) -> F:
        """Fit the model, and warn if the fit has problems.

        Args:
            method: "nuts"; "importance", which is as exact, is much quicker for few parameters, and falls back on
                NUTS; or "laplace", a quick approximation. Some models add others.
            draws: For each chain; or with "laplace", in all. By default, the model's own number, and up to three
                times as many if the chains need them to converge.
            chains: How many chains to run.
            seed: The same seed and engine give the same draws. By default, a fresh one.
            engine: "cmdstan" or "embedded". "auto" is the embedded engine, which is quicker, except for an edited
                program where CmdStan is installed.
            progress: Whether to show progress.
            warmup: Iterations of tuning. From 150, Stan adapts the metric too.
            target_accept: Stan's `adapt_delta`. Nearer 1, steps are shorter and diverge less.
            max_treedepth: A transition takes at most 2 to this power of steps.
            cores: How many chains run at once. By default, one on each core.
            prior_only: Whether to leave the likelihood out.
        """
        options = self._options(
            method, draws, chains, seed, engine, progress, warmup, target_accept, max_treedepth, cores, prior_only
        )
        require_draw_memory(0, options)
        started = time.perf_counter()
        run = self._run(options)
        dropped = set(self._working) - set(self._program.declared("parameters") if self._edited else ())
        run.draws = {name: values for name, values in run.draws.items() if name not in dropped}
        run.notes |= self._provenance(options) | {"seconds": time.perf_counter() - started}
        run.problems += [] if options.prior_only else self._idle_edit()
        if WEIGHT in run.stats:
            run.notes["method"] = "importance"
        fit = self._make_fit(run)
        if not (diagnosis := fit.diagnose()).ok:
            warn(f"The fit has problems:\n{diagnosis}", FitWarning)
        return fit

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in ("summary", "diagnose", "predict", "plot", "report", "save"):
                raise AttributeError(f"A model has no {name}(), but its fit has. First write fit = model.fit().")
            return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        shown = [f"{name}={value!r}" for name, value in self._settings().items()]
        return f"{type(self).__name__}({', '.join(shown)}; {len(self.data):,} rows)"

    def _repr_html_(self) -> str:
        title = f"<p><b>{type(self).__name__}</b> of {len(self.data):,} rows</p>"
        return title + display.pairs(self._settings()) + display.folded("Priors", display.pairs(self.priors))

    # Shared machinery

    @checks_keywords
    def _options(
        self,
        method: str = "nuts",
        draws: int | None = None,
        chains: int = 4,
        seed: int | None = None,
        engine: str = "auto",
        progress: bool = True,
        warmup: int | None = None,
        target_accept: float | None = None,
        max_treedepth: int = 10,
        cores: int | None = None,
        prior_only: bool = False,
    ) -> Options:
        """The arguments of `fit`, checked, with the model's defaults filled in."""
        defaults = {"draws": 500, "warmup": None, "target_accept": 0.8, **self._nuts_defaults}
        if importance := choice(method, (*self._methods, "importance"), "method") == "importance":
            method, defaults["draws"] = "nuts", min(defaults["draws"], 500)
        if method != "nuts":
            defaults["draws"] = 1000
        if prior_only and method not in ("nuts", "laplace"):
            raise InputError(f"prior_only=True needs a Bayesian method, not {method!r}.")
        accept = defaults["target_accept"] if target_accept is None else target_accept
        return Options(
            method=method,
            engine=resolve_engine(engine, shipped=not self._edited),
            seed=resolve_seed(seed),
            draws=whole_number(defaults["draws"] if draws is None else draws, "draws"),
            most_draws=3 * defaults["draws"] if draws is None else 0,
            chains=whole_number(chains, "chains"),
            warmup=defaults["warmup"] if warmup is None else whole_number(warmup, "warmup"),
            target_accept=fraction(accept, "target_accept"),
            max_treedepth=whole_number(max_treedepth, "max_treedepth"),
            cores=available_cores() if cores is None else whole_number(cores, "cores"),
            progress=bool(progress),
            prior_only=bool(prior_only),
            patient=warmup is not None or max_treedepth != Options.max_treedepth,
            importance=importance,
        )

    def _settings(self) -> dict[str, Any]:
        """The arguments that are short enough to print."""
        plain = str | int | float | tuple | list | dict
        given = {name: value for name, value in self._arguments.items() if isinstance(value, plain)}
        return {name: value for name, value in given.items() if value not in ((), {}) and len(repr(value)) < 300}

    def _terms_apart(self, priors: Priors, stan_file: PathLike | Program | None) -> Container[str]:
        """The terms whose columns are not whitened together, for a constructor to make its designs with.

        Those are the terms with priors of their own; and all terms under an edited program, which may pick a column
        of `X` or a coefficient by its position.
        """
        program = stan_file if isinstance(stan_file, Program | None) else Program.read(stan_file)
        edited = program is not None and not any(program.same_code(Program.shipped(name)) for name in self._programs)
        if "priors" in (frozen := self.__dict__.get("_frozen", {})):
            return frozen.get("terms_apart", EVERY_TERM)
        if edited or (priors == "published" and self._published_by_term):
            return EVERY_TERM
        return self._freeze("terms_apart", lambda: terms_with_own_priors(priors if isinstance(priors, Mapping) else {}))

    def _resolve_priors(self) -> dict[str, Prior]:
        if self._given_priors == "published":
            return self._default_priors() | self._published_priors()
        overrides = self._given_priors if isinstance(self._given_priors, dict) else {}
        priors = resolve_priors(self._default_priors(), overrides)
        if any(prior.family == "weibull" for prior in priors.values()) and "weibull_lpdf" not in self.stan_code:
            raise InputError("This program's functions/priors.stan has no weibull prior. Export it again.")
        return priors

    @cached_property
    def _program(self) -> Program:
        return self._own_program or Program.shipped(self._program_name)

    @cached_property
    def _edited(self) -> bool:
        return self._own_program is not None and not self._program.same_code(Program.shipped(self._program_name))

    def _open(self, options: Options, **changes: Any) -> Engine:
        """An engine holding the program and its data, with any `changes` to the data."""
        data = self.stan_data | (self._prior_data() if options.prior_only else {}) | changes
        return open_engine(options.engine, self._program, data, options.progress)

    def _provenance(self, options: Options) -> dict[str, Any]:
        kept = ("method", "engine", "seed", "max_treedepth", "prior_only")
        return {name: getattr(options, name) for name in kept} | {
            "stan_code": self.stan_code,
            "edited": self._edited,
            "added": self._added,
        }

    # Edited programs

    @property
    def _added(self) -> list[str]:
        """The variables that an edit declared."""
        if not self._edited:
            return []
        shipped = Program.shipped(self._program_name).declared()
        before = released.VARIABLES.get(self._program_name, "").split()
        known = {"log_lik", *(shipped if has_outputs(self._program) or not before else before)}
        return [name for name in self._program.declared() if name not in known]

    @property
    def _output_program(self) -> Program:
        """A program from before there were outputs borrows the shipped ones, and the guard says if it may."""
        return self._program if has_outputs(self._program) else Program.shipped(self._program_name)

    def _outputs(self, draws: Mapping[str, Array], prior_only: bool = False) -> Outputs:
        """The program's outputs at draws (draw, ...) of its variables."""
        program, known = self._output_program, self._stan_parameters(dict(draws))
        parameters = {name: known[name] for name in program.declared("parameters") if name in known}
        count = len(next(iter(draws.values()), [0]))
        return Outputs(program, self.stan_data | {"prior_only": int(prior_only)}, parameters, count)

    def _simulator(self, values: Values, parameters: dict[str, Any], rng: np.random.Generator) -> Outputs:
        """The outputs at one set of `values` of Stan's variables, for `_simulate`.

        What an edit added is taken from `parameters`, or else drawn from the program's prior and put there.
        """
        draws = {name: np.asarray(value, dtype=float)[None] for name, value in values.items()}
        if added := [name for name in self._output_program.declared("parameters") if name in self._added]:
            held = {name: value[0] for name, value in self._stan_parameters(dict(draws)).items()}
            with open_quickest(self._program, self.stan_data | {"prior_only": 1}) as prior:
                found = added_values(prior, self._initial_values()[0], added, held, parameters, rng)
            parameters |= found
            draws |= {name: value[None] for name, value in found.items()}
        return self._outputs(draws)

    def _unfollowed(self, draws: Mapping[str, Array] | None = None) -> str | None:
        """The guard: why results cannot follow the edit, judged at a few draws, near one, or else near the start."""
        if not self._edited:
            return None
        return guard.unfollowed(lambda: self._edit(draws).draws, self._stan_log_likelihood, self._checked_likelihood)

    def _checked_likelihood(self, draws: Mapping[str, Array]) -> Array:
        if self._edit_at(draws).has_a_likelihood_among_its_priors():
            raise guard.MismatchError("a term of its model block depends on the rows, and its outputs lack that term")
        return self._implied_log_likelihood(self._outputs(draws))

    def _edit(self, draws: Mapping[str, Array] | None = None) -> Edit:
        return self._edit_at(guard.checked_draws(self._program, self.stan_data, self._initial_values()[0], draws or {}))

    def _edit_at(self, draws: Mapping[str, Array]) -> Edit:
        return Edit(
            self._program, Program.shipped(self._program_name), self.stan_data, self._prior_data(), draws, self._added
        )

    @cached_property
    def _has_other_priors(self) -> bool:
        """Whether an edit changed priors that `priors` lists, which prior draws and checks in Python cannot follow."""
        with contextlib.suppress(InputError, EngineError):
            return self._edited and bool(self._programs) and self._edit().changes_a_shipped_prior()
        return False

    def _idle_edit(self) -> list[str]:
        with contextlib.suppress(InputError, EngineError):
            return [NEVER_RUNS] if self._edited and self._programs and self._edit().never_runs() else []
        return []

    def _explain(self, reason: str) -> str:
        """The guard's verdict, with what to do about it."""
        return guard.explanation(reason)

    # Rebuilding

    def _freeze(self, name: str, compute: Callable[[], T]) -> T:
        """Compute something once and keep it in saved fits: knots, bases, anything a prediction relies on.

        A constructor may call this before `Model.__init__`.
        """
        frozen = self.__dict__.setdefault("_frozen", {})
        if name not in frozen:
            frozen[name] = compute()
        return frozen[name]

    def _all_arguments(self) -> dict[str, Any]:
        common = {
            "priors": self._given_priors,
            "stan_file": self._own_program,
            "extra_data": self._extra.given,
        }
        return self._arguments | common

    def _rebuild(self, **changes: Any) -> Self:
        """A new model with some arguments changed. Warnings that the user has already had are not repeated."""
        kept = {name: self._frozen[name] for name in (LEVELS, rules.KEY) if name in self._frozen}
        return self._restore(self._all_arguments() | changes, kept)

    @classmethod
    def _restore(cls, arguments: dict[str, Any], frozen: dict[str, Any]) -> Self:
        model = cls.__new__(cls)
        model._frozen = dict(frozen)
        with silenced(InputWarning), rules.following(frozen.get(rules.KEY, rules.CURRENT)):
            model.__init__(**arguments)  # type: ignore[misc]
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        """A model travels to a worker as its arguments, with an edited program as text."""
        return self._restore, (self._all_arguments(), self._frozen)
