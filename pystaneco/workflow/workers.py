"""Run independent jobs on any executor, or on local processes that share the cores."""

import contextlib
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, as_completed
from typing import Any

from tqdm.auto import tqdm

from pystaneco.errors import FitWarning
from pystaneco.limits import available_cores

Job = Callable[[int], Any]
"""Takes the number of cores that it may use."""


def job_seed(seed: int, name: Any) -> int:
    """A seed that depends on the batch's seed and the job's name, never on scheduling."""
    return zlib.crc32(f"{seed}:{name}".encode()) >> 1


def run_jobs(jobs: Mapping[Any, Job], executor: Executor | None, progress: bool) -> Iterator[tuple[Any, Any]]:
    """Yield each job's name with its result, or with its exception, as it finishes."""
    results = _on_executor(jobs, executor, 1) if executor is not None else _locally(jobs)
    with (
        contextlib.closing(results),
        tqdm(total=len(jobs), desc="Fits", disable=not progress, leave=False) as bar,
    ):
        for result in results:
            yield result
            bar.update()


def _work(job: Job, cores: int) -> Any:
    from threadpoolctl import threadpool_limits

    # One thread of linear algebra keeps results the same on every worker. The caller reports problems.
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return job(cores)


def _on_executor(jobs: Mapping[Any, Job], executor: Executor, cores: int) -> Any:
    pending: dict[Future[Any], Any] = {}
    try:
        for name, job in jobs.items():
            try:
                pending[executor.submit(_work, job, cores)] = name
            except RuntimeError as error:  # the executor broke while jobs were being handed over
                yield name, error
        for future in as_completed(list(pending)):
            name = pending.pop(future)
            yield (
                name,
                RuntimeError("The job was cancelled.") if future.cancelled() else future.exception() or future.result(),
            )
    finally:
        for future in pending:
            future.cancel()


def _locally(jobs: Mapping[Any, Job]) -> Any:
    """Local processes. A dead worker breaks its whole pool, so the jobs that it took along run again, alone."""
    from concurrent.futures.process import BrokenProcessPool

    workers = max(1, min(available_cores(), len(jobs)))
    broken = []
    with _pool(workers) as pool:
        for name, result in _on_executor(jobs, pool, available_cores() // workers):
            if isinstance(result, BrokenProcessPool) and len(jobs) > 1:
                broken.append(name)
            else:
                yield name, result
    half = (len(broken) + 1) // 2
    for names in (broken[:half], broken[half:]):
        if names:
            yield from _locally({name: jobs[name] for name in names})


@contextlib.contextmanager
def _pool(workers: int) -> Iterator[Executor]:
    # loky starts workers without importing the user's script, which so needs no `__main__` guard.
    from loky import ProcessPoolExecutor

    # Workers that are killed cannot tidy up, so their temporary files go in a folder that is removed here.
    with tempfile.TemporaryDirectory(prefix="pystaneco-") as folder:
        pool = ProcessPoolExecutor(workers, env={"TMPDIR": folder})
        try:
            yield pool
        except BaseException:
            pool.shutdown(kill_workers=True)
            raise
        pool.shutdown()
