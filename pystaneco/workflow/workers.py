"""Run independent jobs on any executor, or on local processes that share the cores."""

import contextlib
import multiprocessing
import tempfile
import threading
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from typing import Any

from pystaneco.errors import FitWarning, silenced
from pystaneco.limits import available_cores
from pystaneco.progress import progress_bar

Job = Callable[[int], Any]
"""Takes the number of cores that it may use."""


def job_seed(seed: int, name: Any) -> int:
    """A seed that depends on the batch's seed and the job's name, never on scheduling."""
    return zlib.crc32(f"{seed}:{name}".encode()) >> 1


def run_jobs(jobs: Mapping[Any, Job], executor: Executor | None, progress: bool) -> Iterator[tuple[Any, Any]]:
    """Yield each job's name with its result, or with its exception, as it finishes."""
    if executor is not None:
        results = _on_executor(jobs, executor, 1)
    else:  # a pool's worker may start no pool of its own
        results = (_in_this_process if multiprocessing.current_process().daemon else _locally)(jobs)
    with (
        # Libraries change the process's filters and put them back, which goes wrong when threads overlap.
        warnings.catch_warnings() if _on_main_thread() else contextlib.nullcontext(),
        _one_thread(isinstance(executor, ThreadPoolExecutor)),
        contextlib.closing(results),
        progress_bar(len(jobs), "Fits", progress) as bar,
    ):
        for result in results:
            yield result
            bar.update()


def _one_thread(wanted: bool) -> contextlib.AbstractContextManager[Any]:
    """One thread of linear algebra, which keeps results the same on every worker.

    The limit belongs to the whole process, so only its main thread sets it: a worker's, or the caller's for its pool.
    """
    from threadpoolctl import threadpool_limits

    return threadpool_limits(1) if wanted and _on_main_thread() else contextlib.nullcontext()


def _on_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _work(job: Job, cores: int) -> Any:
    with _one_thread(True), silenced(FitWarning):  # the caller reports problems
        return job(cores)


def _in_this_process(jobs: Mapping[Any, Job]) -> Any:
    for name, job in jobs.items():
        try:
            result = _work(job, 1)
        except Exception as error:
            result = error
        yield name, result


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
