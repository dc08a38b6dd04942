"""The embedded engine: stanli runs the program in this process, with no toolchain."""

import contextlib
import re
import warnings
from collections.abc import Callable, Collection
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import stanli
from scipy.optimize import minimize

from pystaneco.arrays import Array, chunks
from pystaneco.engine import native
from pystaneco.engine.base import Chains, Columns, Engine, Options, Values, Watch
from pystaneco.engine.program import Program
from pystaneco.engine.translations import translate
from pystaneco.errors import EngineError, InputError
from pystaneco.limits import require_memory

_LARGE_CHAIN = 5e6  # numbers
_USE_CMDSTAN = 'Try engine="cmdstan", which `pystaneco install-cmdstan` installs.'


def check_syntax(program: Program) -> str:
    """The translated program. A mistake in it is reported at the author's own file and line."""
    try:
        return translate(program.source)
    except RuntimeError as error:
        if re.search(r"(Syntax|Semantic) error", str(error)):
            raise InputError(program.locate(str(error))) from None
        raise EngineError(f"The embedded engine cannot translate {program.name}: {error} {_USE_CMDSTAN}") from None


class Embedded(Engine):
    name = "embedded"

    def __init__(self, program: Program, data: Values) -> None:
        self._program, self._data = program, data
        self.recipe = (Embedded, program, data)
        self._model = _build(program, data)
        self.size = self._model.n_unconstrained
        self._columns = Columns(native.ColumnNames(self._model))

    def width(self) -> int:
        return self._columns.count

    def gradients(self, points: Array) -> tuple[Array, Array]:
        density, gradient = np.full(len(points), -np.inf), np.zeros(points.shape)
        for row, point in enumerate(points):
            with contextlib.suppress(RuntimeError):  # Stan rejected the point
                value, slope = self._model.log_prob_grad(point)
                if np.isfinite(value) and np.isfinite(slope).all():
                    density[row], gradient[row] = value, slope
        return density, gradient

    def densities(self, points: Array) -> Array:
        return native.log_densities(self._model, points)

    @cached_property
    def _present(self) -> set[str]:
        """The parameters that have any elements."""
        return {name.partition("[")[0] for name in self._model.constrained_names}

    @cached_property
    def _origin(self) -> dict[str, Array]:
        """The parameters at zero. The derived outputs may be undefined there, so they are left out."""
        return Embedded(self._program.parameters_only, self._data).constrain(np.zeros((1, self.size)))

    def unconstrain(self, values: Values) -> Array:
        complete: dict[str, Any] = {
            name: [] if name not in self._present else values[name] if name in values else self._origin[name][0]
            for name in self._program.declared("parameters")
        }
        try:
            return self._model.unconstrain(complete)
        except ValueError as error:
            raise InputError(f"The parameters' values do not suit {self._program.name}.stan: {error}") from None

    def constrain(self, points: Array, seed: int = 1, names: Collection[str] | None = None) -> dict[str, Array]:
        require_memory(len(points) * self._columns.count, f"{len(points):,} draws", "Ask for fewer draws.")
        return self._columns.split(native.write_rows(self._model, points, self._columns.count, seed), names)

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

    def sample(
        self, starts: Array, inverse_metric: Array | None, warmup: int, options: Options, watch: Watch | None = None
    ) -> Chains:
        def run(first: int, count: int) -> tuple[Array, dict[str, Array]]:
            try:
                some = starts[first : first + count]
                return native.sample(self._model, some, inverse_metric, warmup, options, watch, first)
            except native.SamplerError as error:
                raise EngineError(f"Sampling failed: {self._program.locate(str(error))}") from None

        if options.left_out or options.single:
            return self._compact(run, len(starts), options)
        points, stats = run(0, len(starts))
        table = np.empty((len(starts), options.draws, self._columns.count))
        for chain, seed in enumerate(options.rng(9).integers(2**31, size=len(starts))):
            native.write_rows(self._model, points[chain], self._columns.count, int(seed), out=table[chain])
        return Chains(self._columns.split(table), stats, points[:, -1].copy())

    def _compact(self, run: Callable[[int, int], Any], chains: int, options: Options) -> Chains:
        """The library holds its points twice, so large chains run in turns, and are reduced a few draws at a time."""
        together = options.cores if self.size * options.draws > _LARGE_CHAIN else chains
        draws: dict[str, Array] = {}
        stats, ends, rng = [], [], options.rng(9)
        for first in range(0, chains, together):
            points, found = run(first, together)
            stats.append(found)
            ends.append(points[:, -1].copy())
            for chain, part in product(range(len(points)), chunks(options.draws, self._columns.count)):
                for name, values in self.constrain(points[chain, part], int(rng.integers(2**31))).items():
                    if name not in options.left_out:
                        if name not in draws:
                            kind = np.float32 if name in options.single else float
                            draws[name] = np.empty((chains, options.draws, *values.shape[1:]), kind)
                        draws[name][first + chain, part] = values
            del points
        joined = {name: np.concatenate([each[name] for each in stats]) for name in stats[0]}
        return Chains(draws, joined, np.concatenate(ends))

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
    if model.n_unconstrained and not native.has_outputs(model):
        reasons = " ".join(str(warning.message) for warning in caught)
        raise EngineError(f"The embedded engine cannot compute {program.name}'s outputs: {reasons} {_USE_CMDSTAN}")
    return model
