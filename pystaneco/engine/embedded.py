"""The embedded engine: stanli runs the program in this process, with no toolchain."""

import contextlib
import ctypes
import io
import re
import warnings
from functools import lru_cache
from typing import Any

import numpy as np
import stanli
from scipy.optimize import minimize
from tqdm.auto import tqdm

from pystaneco.arrays import Array
from pystaneco.engine.base import SAMPLE_STATS, Chains, Columns, Engine, Options, Values
from pystaneco.engine.program import Program
from pystaneco.errors import EngineError, InputError
from pystaneco.limits import require_memory

_USE_CMDSTAN = 'Try engine="cmdstan", which `pystaneco install-cmdstan` installs.'
_DOUBLES = ctypes.POINTER(ctypes.c_double)


def version() -> str:
    return stanli.__version__


@lru_cache(maxsize=32)
def _translate(source: str) -> str:
    return stanli.stan_to_mir(source)


def check_syntax(program: Program) -> str:
    """The translated program. A mistake in it is reported at the author's own file and line."""
    try:
        return _translate(program.source)
    except RuntimeError as error:
        if re.search(r"(Syntax|Semantic) error", str(error)):
            raise InputError(program.locate(str(error))) from None
        raise EngineError(f"The embedded engine cannot translate {program.name}: {error} {_USE_CMDSTAN}") from None


class Embedded(Engine):
    name = "embedded"

    def __init__(self, program: Program, data: Values) -> None:
        self._program, self._data = program, data
        self._model = _build(program, data)
        self.size = self._model.n_unconstrained
        # stanli offers no public call from a point to its outputs; the pin on its version covers these.
        self._columns = Columns(self._model._column_names()[0])

    def gradients(self, points: Array) -> tuple[Array, Array]:
        density, gradient = np.full(len(points), -np.inf), np.zeros(points.shape)
        for row, point in enumerate(points):
            with contextlib.suppress(RuntimeError):  # Stan rejected the point
                value, slope = self._model.log_prob_grad(point)
                if np.isfinite(value) and np.isfinite(slope).all():
                    density[row], gradient[row] = value, slope
        return density, gradient

    def unconstrain(self, values: Values) -> Array:
        declared = self._program.declared("parameters")
        present = {name.partition("[")[0] for name in self._model.constrained_names}
        origin = {}
        if not present <= set(values):  # the derived outputs may be undefined at zero, so they are left out
            origin = Embedded(self._program.parameters_only(), self._data).constrain(np.zeros((1, self.size)))
        complete: dict[str, Any] = {
            name: values[name] if name in values else origin[name][0] if name in present else [] for name in declared
        }
        try:
            return self._model.unconstrain(complete)
        except ValueError as error:
            raise InputError(f"The starting values do not suit {self._program.name}.stan: {error}") from None

    def constrain(self, points: Array) -> dict[str, Array]:
        points = np.ascontiguousarray(points, dtype=float)
        require_memory(len(points) * self._columns.count, f"{len(points):,} draws", "Ask for fewer draws.")
        table = np.empty((len(points), self._columns.count))
        for point, row in zip(points, table, strict=True):
            pointers = point.ctypes.data_as(_DOUBLES), row.ctypes.data_as(_DOUBLES)
            if stanli._lib.stanli_wa_row(self._model._m, *pointers):
                row[:] = np.nan
        return self._columns.split(table)

    def optimize(self, start: Array, iterations: int = 2000) -> Array:
        # SciPy drives the search, since stanli's own cannot be interrupted.
        best: list[Any] = [np.inf, start]

        def objective(point: Array) -> tuple[float, Array]:
            density, gradient = self.gradient(point)
            if -density < best[0]:
                best[:] = -density, point.copy()
            return (-density if np.isfinite(density) else best[0] + 10 * abs(best[0]) + 1e3), -gradient

        options = {"maxiter": iterations, "maxfun": 2 * iterations + 50, "maxcor": 30, "ftol": 1e-10}
        minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
        return best[1]

    def sample(self, starts: Array, inverse_metric: Array | None, warmup: int, options: Options) -> Chains:
        total = len(starts) * (warmup + options.draws)
        bar = tqdm(total=total, desc="Sampling", disable=not options.progress, leave=False)
        relay = contextlib.redirect_stdout(_Progress(bar)) if options.progress else contextlib.nullcontext()
        try:
            with bar, relay:
                fit = self._model.sample(
                    chains=len(starts),
                    parallel_chains=options.cores,
                    seed=options.seed,
                    warmup=warmup,
                    samples=options.draws,
                    delta=options.target_accept,
                    max_depth=options.max_treedepth,
                    inits=starts,
                    metric="dense_e" if np.ndim(inverse_metric) == 2 else "diag_e",  # type: ignore[arg-type]
                    inv_metric=inverse_metric,
                    refresh=5 if options.progress else 0,
                )
        except RuntimeError as error:
            raise EngineError(f"Sampling failed: {self._program.locate(str(error))}") from None
        stats = {SAMPLE_STATS[name]: fit.sampler_stats[..., i] for i, name in enumerate(stanli.SAMPLER_COLUMNS)}
        return Chains(self._columns.split(fit.draws()), stats)

    def close(self) -> None:
        self._model = None


def _build(program: Program, data: Values) -> Any:
    translated = check_syntax(program)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = stanli.Model(mir=translated, data=dict(data))
        except RuntimeError as error:
            message = program.locate(str(error))
            if re.search("MIR check|data initialization", message):
                raise InputError(f"The data do not suit {program.name}.stan: {message}") from None
            raise EngineError(f"The embedded engine cannot run {program.name}: {message}. {_USE_CMDSTAN}") from None
    # stanli only warns when it cannot compute the derived outputs, and then leaves them all out.
    if model.n_unconstrained and not model._column_names()[1]:
        reasons = " ".join(str(warning.message) for warning in caught)
        raise EngineError(f"The embedded engine cannot compute {program.name}'s outputs: {reasons} {_USE_CMDSTAN}")
    return model


class _Progress(io.StringIO):
    """Turns the lines that stanli prints into one progress bar."""

    def __init__(self, bar: Any) -> None:
        super().__init__()
        self._bar = bar
        self._done: dict[str, int] = {}

    def write(self, text: str) -> int:
        if match := re.match(r"Chain \[(\d+)\] Iteration: +(\d+)", text):
            self._done[match[1]] = int(match[2])
            self._bar.update(sum(self._done.values()) - self._bar.n)
        return len(text)
