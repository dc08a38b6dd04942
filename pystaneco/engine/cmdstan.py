"""The reference engine: a CmdStan executable, run through cmdstanpy.

CmdStan computes every density, gradient, mode and draw. It has no method that maps between constrained and
unconstrained values, so that change of variables is borrowed from the embedded engine, which is given only the
parameters' declarations. Where it cannot read even those, CmdStan works alone, from a cold start.
"""

import contextlib
import subprocess
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import cmdstanpy
import numpy as np

from pystaneco.arrays import Array, chunks
from pystaneco.engine import stan_csv
from pystaneco.engine.base import (
    ADAPTING,
    LONGEST_WATCHED_WARMUP,
    SAMPLE_STATS,
    Chains,
    Columns,
    Engine,
    Options,
    Values,
    Watch,
)
from pystaneco.engine.messages import held_back, warn_of_rejections
from pystaneco.engine.processes import any_chain_died, kill_processes_using
from pystaneco.engine.program import Program
from pystaneco.errors import EngineError, InputError
from pystaneco.progress import progress_bar

_DIGITS = 18
_MOST_IDS = 1_000_003
DATA_SEED = 1
"""Of the random numbers in `transformed data`. The embedded engine has the same."""


class CmdStan(Engine):
    """With `borrow`, outputs come from the embedded engine where it runs the program, which spares CSV files."""

    name = "cmdstan"

    def __init__(self, program: Program, data: Values, executable: Path, borrow: bool = True) -> None:
        self._program, self._data, self._executable, self._borrow = program, data, executable, borrow
        self._complaint = ""
        self._folder = tempfile.TemporaryDirectory(prefix="pystaneco-")
        try:
            try:
                with self._scratch(), held_back():  # on Windows, this puts the libraries that it needs on the PATH
                    self._model = cmdstanpy.CmdStanModel(exe_file=executable)
            finally:
                _require_runnable(executable)
            with self._scratch():
                self._data_file = _write(Path(self._folder.name) / "data.json", data)
            self._variables = _embedded(program.parameters_only, data)
            self.differentiable = self._variables is not None
            self.size = self._variables.size if self._variables else len(self._listed)
        except BaseException:
            self.close()
            raise

    @cached_property
    def _outputs(self) -> Engine | None:
        with contextlib.suppress(InputError):  # it may refuse data that CmdStan takes
            return _embedded(self._program, self._data) if self._borrow and self.differentiable else None
        return None

    def width(self) -> int:
        return self._outputs.width() if self._outputs else self.size

    def gradients(self, points: Array) -> tuple[Array, Array]:
        if not self.size and self._outputs is not None:  # CmdStan gives no density where all is fixed
            return self._outputs.gradients(points)
        table = np.concatenate([self._evaluate(points[part]) for part in chunks(len(points), self.size)])
        valid = np.isfinite(table).all(axis=1)
        return np.where(valid, table[:, 0], -np.inf), np.where(valid[:, None], table[:, 1:], 0)

    def _evaluate(self, points: Array) -> Array:
        """Rows of density and gradient. One rejected point stops CmdStan, so a failed batch is halved."""
        if len(points) > 1 and self.differentiable and self._reads_by_column:
            table = self._log_prob(points.reshape(points.shape[::-1]).T)
        else:
            table = self._log_prob(points)
        if table is not None:
            return table
        if len(points) == 1:
            return np.full((1, self.size + 1), np.nan)
        return np.concatenate([self._evaluate(half) for half in np.array_split(points, 2)])

    @cached_property
    def _reads_by_column(self) -> bool:
        """Some CmdStan versions deal a matrix of points out by column. Two equal rows reveal it."""
        twice = self._log_prob(np.tile(np.linspace(0.01, 0.02, self.size), (2, 1)))
        return twice is None or not np.array_equal(twice[0], twice[1], equal_nan=True)

    def _log_prob(self, points: Array) -> Array | None:
        # cmdstanpy's log_prob takes one constrained point a call, and starts a process for each.
        with self._scratch() as folder:
            if self.differentiable:
                given = f"unconstrained_params={_write(folder / 'points.json', {'params_r': points})}"
            else:
                given = f"constrained_params={stan_csv.write(folder / 'points.csv', self._listed, points)}"
            result = self._command(folder, "log_prob", given, "jacobian=1", *self._seeding(1))
        if result is None or self.differentiable:
            return result and result[1]
        return np.pad(result[1][:, :1], ((0, 0), (0, self.size)))

    def _seeding(self, seed: int) -> list[str]:
        """If `transformed data` draws random numbers, every call has the same seed, and differs by its chain's id."""
        if self._program.has_random_data:
            return [f"id={1 + seed % _MOST_IDS}", "random", f"seed={DATA_SEED}"]
        return ["random", f"seed={seed}"]

    def _command(self, folder: Path, *method: str) -> tuple[list[str], Array] | None:
        """The table that one method writes; None if Stan refuses."""
        output = folder / "out.csv"
        files = ["data", f"file={self._data_file}", "output", f"file={output}", f"sig_figs={_DIGITS}"]
        finished = subprocess.run([self._executable, *method, *files], capture_output=True, check=False)
        if finished.returncode < 0:
            raise RuntimeError(f"it was stopped by signal {-finished.returncode}")
        self._complaint = self._program.locate(finished.stderr.decode(errors="replace"))[-1500:]
        return None if finished.returncode else stan_csv.read(output)

    def _at(self, values: Values, seed: int = 1) -> tuple[list[str], Array] | None:
        """Every output at these values of parameters. CmdStan draws any that are left out."""
        with self._scratch() as folder:
            fixed = ["sample", "num_samples=1", "num_warmup=0", "adapt", "engaged=0", "algorithm=fixed_param"]
            start = _write(folder / "start.json", values)
            return self._command(folder, *fixed, *self._seeding(seed), f"init={start}")

    def _refusal(self) -> InputError:
        return InputError(f"CmdStan cannot evaluate {self._program.name}.stan with these data: {self._complaint}")

    def _own_parameters(self, values: Values) -> tuple[list[str], Array]:
        """The parameters' columns and values, as CmdStan alone completes them."""
        declared = self._program.declared("parameters")
        if (result := self._at({name: values[name] for name in declared if np.size(values.get(name, []))})) is None:
            raise self._refusal()
        kept = [name.replace(":", ".").partition(".")[0] in declared for name in result[0]]
        return np.array(result[0])[kept].tolist(), result[1][0, kept]

    @cached_property
    def _listed(self) -> list[str]:
        return self._own_parameters({})[0]

    def unconstrain(self, values: Values) -> Array:
        if self._variables:
            return self._variables.unconstrain(values)
        names = Columns(self._listed).split(np.zeros(self.size))
        if not set(names) <= set(values):
            return self._own_parameters(values)[1]
        return np.concatenate([np.ravel(values[name], order="F") for name in names])

    def _parameters(self, points: Array) -> dict[str, Array]:
        return self._variables.constrain(points) if self._variables else Columns(self._listed).split(points)

    def _inits(self, points: Array) -> list[dict[str, Array]]:
        values = self._parameters(points)
        tuples = () if self._variables else {name.partition(":")[0] for name in self._listed if ":" in name}
        return [{name: values[name][row] for name in values if name not in tuples} for row in range(len(points))]

    def constrain(self, points: Array, seed: int = 1, names: Collection[str] | None = None) -> dict[str, Array]:
        if self._outputs is not None:
            return self._outputs.constrain(points, seed, names)
        if self.size and names is not None and set(names) <= set(self._program.declared("generated quantities")):
            columns, table = self._generate(points, seed)
        else:  # only a whole run writes the transformed parameters
            seeds = np.random.default_rng(seed).integers(2**31, size=len(points))
            rows = [self._at(start, own) for start, own in zip(self._inits(points), seeds, strict=True)]
            if not any(rows):
                raise self._refusal()
            columns = next(filter(None, rows))[0]
            table = np.vstack([row[1] if row else np.full(len(columns), np.nan) for row in rows])
        return {name: values for name, values in Columns(columns).split(table, names).items() if name[-2:] != "__"}

    def _generate(self, points: Array, seed: int) -> tuple[list[str], Array]:
        columns, table = stan_csv.flatten(self._parameters(points)) if self._variables else (self._listed, points)
        with self._scratch() as folder:
            given = stan_csv.write(folder / "draws.csv", columns, table)
            result = self._command(folder, "generate_quantities", f"fitted_params={given}", *self._seeding(seed))
        if result is None or len(result[1]) != len(points):
            raise self._refusal()
        return result

    def optimize(self, start: Array, iterations: int = 2000) -> Array:
        values = self._run(
            self._model.optimize,
            lambda mode: Columns(mode.column_names).split(mode.optimized_params_np),
            inits=self._inits(start[None])[0],
            jacobian=True,
            iter=iterations,
            algorithm="lbfgs",
            history_size=30,
            require_converged=False,
            seed=DATA_SEED,
        )
        return self.unconstrain(values)

    def sample(
        self, starts: Array, inverse_metric: Array | None, warmup: int, options: Options, watch: Watch | None = None
    ) -> Chains:
        inits, keeps_metric = self._inits(starts), inverse_metric is not None and warmup < ADAPTING
        saved = warmup if watch and warmup <= LONGEST_WATCHED_WARMUP else 0
        bar = progress_bar(len(starts) * (saved + options.draws), "Sampling", options.progress)

        def follow(depths: Sequence[Array]) -> None:
            bar.update(sum(map(len, depths)) - bar.n)
            if watch:
                watch(depths)

        first = 1 + len(starts) * (options.seed % _MOST_IDS) * self._program.has_random_data
        with bar:
            chains = self._run(
                self._model.sample,
                _read_chains,
                follow,
                chains=len(starts),
                parallel_chains=min(options.cores, len(starts)),
                force_one_process_per_chain=True,
                seed=DATA_SEED if self._program.has_random_data else options.seed,
                chain_ids=list(range(first, first + len(starts))),
                iter_warmup=warmup,
                iter_sampling=options.draws,
                save_warmup=saved > 0,
                adapt_delta=options.target_accept,
                max_treedepth=options.max_treedepth,
                inits=inits if len(inits) > 1 else inits[0],
                metric="dense_e" if inverse_metric is not None and inverse_metric.ndim == 2 else "diag_e",
                inv_metric=None if inverse_metric is None else {"inv_metric": inverse_metric},
                show_progress=False,
                **(
                    {"adapt_init_phase": 0, "adapt_metric_window": 0, "adapt_step_size": warmup} if keeps_metric else {}
                ),
            )
        return replace(chains, ends=self._ends(chains))

    def _ends(self, chains: Chains) -> Array | None:
        """None also where a value, as CmdStan printed it, has been rounded onto its bound."""
        last = {
            name: chains.draws[name][:, -1] for name in self._program.declared("parameters") if name in chains.draws
        }
        with contextlib.suppress(InputError):
            if self.differentiable and np.isfinite(ends := self.locate(last)).all():
                return ends
        return None

    def _run(
        self, method: Callable[..., Any], read: Callable[[Any], Any], watch: Watch | None = None, **options: Any
    ) -> Any:
        """Run a cmdstanpy method and read its result. An interrupt, or the death of one chain, stops them all."""
        messages: list[str] = []

        def quietly(folder: Path) -> Any:
            with held_back(messages):
                return method(data=self._data_file, output_dir=folder, sig_figs=_DIGITS, **options)

        with self._scratch() as folder, ThreadPoolExecutor(1) as pool:
            job = pool.submit(quietly, folder)
            depths = stan_csv.GrowingDepths(folder, options.get("chains", 1))
            try:
                running: dict[Any, Path] = {}
                while not job.done() and not any_chain_died(folder, running):
                    wait([job], timeout=0.2)
                    if watch:
                        watch(depths())
            finally:
                while not job.done():  # chains that were queued start as the first ones die
                    kill_processes_using(folder)
                    wait([job], timeout=0.05)
            if watch:
                watch(depths())
            with held_back():
                result = read(job.result())
        if "iter_sampling" in options:
            iterations = options["chains"] * (options["iter_warmup"] + options["iter_sampling"])
            warn_of_rejections(messages, self._program, iterations)
        return result

    @contextlib.contextmanager
    def _scratch(self) -> Iterator[Path]:
        """A folder for one run. Whatever goes wrong in it becomes an EngineError."""
        try:
            with tempfile.TemporaryDirectory(dir=self._folder.name) as folder:
                yield Path(folder).resolve()  # as cmdstanpy names it in the chains' command lines
        except EngineError:
            raise
        except (OSError, RuntimeError, ValueError) as error:
            raise EngineError(
                f"CmdStan did not finish {self._program.name}: {self._program.locate(str(error))[:3000]}\n"
                f"If Stan gives no reason, a chain was killed or the disk under {tempfile.gettempdir()} is full."
            ) from error

    def close(self) -> None:
        self._folder.cleanup()


def _embedded(program: Program, data: Values) -> Engine | None:
    with contextlib.suppress(EngineError, ImportError):
        from pystaneco.engine.embedded import Embedded

        return Embedded(program, data)
    return None


def _require_runnable(executable: Path) -> None:
    try:
        finished = subprocess.run([executable, "info"], capture_output=True, check=False)
        reason = finished.stderr.decode(errors="replace").strip() or f"it ended with status {finished.returncode}"
    except OSError as error:
        finished, reason = None, str(error)
    if finished is None or finished.returncode:
        raise EngineError(
            f"The compiled program cannot start: {reason}. If CmdStan has moved, or a library that it needs has, "
            f'delete {executable} so that it is built again. engine="embedded" needs no CmdStan.'
        )


def _write(path: Path, values: Values) -> str:
    cmdstanpy.write_stan_json(str(path), values)
    return str(path)


def _read_chains(fit: Any) -> Chains:
    columns = Columns(fit.column_names).split(fit.draws().swapaxes(0, 1))
    stats = {SAMPLE_STATS[name]: columns.pop(name) for name in SAMPLE_STATS if name in columns}
    return Chains(columns, stats)
