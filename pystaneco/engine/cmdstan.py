"""The reference engine: a CmdStan executable, run through cmdstanpy.

CmdStan computes every density, gradient, mode and draw. It has no method that maps between constrained and
unconstrained values, so that change of variables is borrowed from the embedded engine.
"""

import contextlib
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cached_property
from pathlib import Path
from typing import Any

import cmdstanpy
import numpy as np

from pystaneco.arrays import Array, chunks
from pystaneco.engine.base import SAMPLE_STATS, Chains, Columns, Engine, Options, Values
from pystaneco.engine.embedded import Embedded
from pystaneco.engine.processes import any_chain_died, kill_processes_using
from pystaneco.engine.program import Program
from pystaneco.errors import EngineError

_DIGITS = 18


class CmdStan(Engine):
    name = "cmdstan"

    def __init__(self, program: Program, data: Values, executable: Path) -> None:
        self._program, self._data = program, data
        self._variables = Embedded(program.parameters_only(), data)
        self.size = self._variables.size
        self._folder = tempfile.TemporaryDirectory(prefix="pystaneco-")
        try:
            with self._scratch():
                self._model = cmdstanpy.CmdStanModel(exe_file=executable)
                self._data_file = _write(Path(self._folder.name) / "data.json", data)
        except BaseException:
            self.close()
            raise

    def gradients(self, points: Array) -> tuple[Array, Array]:
        if not self.size and self._outputs is not None:  # CmdStan gives no density where all is fixed
            return self._outputs.gradients(points)
        table = np.concatenate([self._evaluate(points[part]) for part in chunks(len(points), self.size)])
        valid = np.isfinite(table).all(axis=1)
        return np.where(valid, table[:, 0], -np.inf), np.where(valid[:, None], table[:, 1:], 0)

    def _evaluate(self, points: Array) -> Array:
        """Rows of density and gradient. One rejected point stops CmdStan, so a failed batch is halved."""
        if len(points) > 1 and self._reads_by_column:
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
            given = _write(folder / "points.json", {"params_r": points})
            command = [self._model.exe_file, "log_prob", f"unconstrained_params={given}", "jacobian=1"]
            command += ["data", f"file={self._data_file}", "output", f"file={folder / 'out.csv'}"]
            finished = subprocess.run([*command, f"sig_figs={_DIGITS}"], capture_output=True, check=False)
            if finished.returncode < 0:
                raise RuntimeError(f"it was stopped by signal {-finished.returncode}")
            if finished.returncode:
                return None
            lines = [line for line in (folder / "out.csv").read_text().splitlines() if not line.startswith("#")]
            return np.loadtxt(lines[1:], delimiter=",", ndmin=2)

    def unconstrain(self, values: Values) -> Array:
        return self._variables.unconstrain(values)

    def _inits(self, points: Array) -> list[dict[str, Array]]:
        values = self._variables.constrain(points)
        return [{name: array[row] for name, array in values.items()} for row in range(len(points))]

    @cached_property
    def _outputs(self) -> Embedded | None:
        """The whole program on the embedded engine, which spares starting CmdStan once for each point."""
        with contextlib.suppress(EngineError):
            return Embedded(self._program, self._data)
        return None

    def constrain(self, points: Array) -> dict[str, Array]:
        if self._outputs is not None:
            return self._outputs.constrain(points)
        options = {"fixed_param": True, "iter_sampling": 1, "adapt_engaged": False, "show_progress": False}
        rows = [
            self._run(self._model.sample, _read_chains, inits=init, chains=1, seed=seed, **options).draws
            for seed, init in enumerate(self._inits(points), start=1)
        ]
        return {name: np.concatenate([row[name][0] for row in rows]) for name in rows[0]}

    def optimize(self, start: Array, iterations: int = 2000) -> Array:
        values = self._run(
            self._model.optimize,
            lambda mode: Columns(list(mode.column_names)).split(mode.optimized_params_np),
            inits=self._inits(start[None])[0],
            jacobian=True,
            iter=iterations,
            algorithm="lbfgs",
            history_size=30,
            require_converged=False,
            seed=1,
        )
        return self.unconstrain(values)

    def sample(self, starts: Array, inverse_metric: Array | None, warmup: int, options: Options) -> Chains:
        inits = self._inits(starts)
        return self._run(
            self._model.sample,
            _read_chains,
            chains=len(starts),
            parallel_chains=min(options.cores, len(starts)),
            force_one_process_per_chain=True,
            seed=options.seed,
            iter_warmup=warmup,
            iter_sampling=options.draws,
            adapt_delta=options.target_accept,
            max_treedepth=options.max_treedepth,
            inits=inits if len(inits) > 1 else inits[0],
            metric="dense_e" if inverse_metric is not None and inverse_metric.ndim == 2 else "diag_e",
            inv_metric=None if inverse_metric is None else {"inv_metric": inverse_metric},
            show_progress=options.progress,
        )

    def _run(self, method: Callable[..., Any], read: Callable[[Any], Any], **options: Any) -> Any:
        """Run a cmdstanpy method and read its result. An interrupt, or the death of one chain, stops them all."""
        with self._scratch() as folder, ThreadPoolExecutor(1) as pool:
            job = pool.submit(method, data=self._data_file, output_dir=folder, sig_figs=_DIGITS, **options)
            try:
                running: dict[Any, Path] = {}
                while wait([job], timeout=0.2).not_done and not any_chain_died(folder, running):
                    pass
            finally:
                while not job.done():  # chains that were queued start as the first ones die
                    kill_processes_using(folder)
                    wait([job], timeout=0.05)
            return read(job.result())

    @contextlib.contextmanager
    def _scratch(self) -> Iterator[Path]:
        """A folder for one run. Whatever goes wrong in it becomes an EngineError."""
        try:
            with tempfile.TemporaryDirectory(dir=self._folder.name) as folder:
                yield Path(folder)
        except (OSError, RuntimeError, ValueError) as error:
            raise EngineError(
                f"CmdStan did not finish {self._program.name}: {self._program.locate(str(error))[:3000]}\n"
                f"If Stan gives no reason, a chain was killed or the disk under {tempfile.gettempdir()} is full."
            ) from error

    def close(self) -> None:
        self._folder.cleanup()


def _write(path: Path, values: Values) -> str:
    cmdstanpy.write_stan_json(str(path), values)
    return str(path)


def _read_chains(fit: Any) -> Chains:
    columns = Columns(list(fit.column_names)).split(fit.draws().swapaxes(0, 1))
    stats = {SAMPLE_STATS[name]: columns.pop(name) for name in SAMPLE_STATS if name in columns}
    return Chains(columns, stats)
