"""Run Stan on behalf of a thread other than the main one.

stanli keeps its derivative tape on the thread that loaded it, and crashes on any other. So each other thread (a
Dask worker's, or a web app's) has a child process, whose main thread holds its engines.
"""

import contextlib
import itertools
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from pystaneco.arrays import Array
from pystaneco.engine.base import Chains, Engine, Options, Values, Watch
from pystaneco.errors import EngineError, warn

_CHILD = "import sys; sys.path[:] = sys.argv[1:]; from pystaneco.engine.isolate import serve; serve()"
_THREAD = threading.local()
_KEYS = itertools.count()


class _Child:
    """A process that ends with the thread that owns it."""

    def __init__(self) -> None:
        threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        command, pipe = [sys.executable, "-c", _CHILD, *sys.path], subprocess.PIPE
        with _interrupts_deferred():
            self.process: Any = subprocess.Popen(command, stdin=pipe, stdout=pipe, env=os.environ | threads)
        self._owner = os.getpid()
        self._turn = threading.Lock()
        self._unwanted: deque[int] = deque()
        weakref.finalize(self, _end, self.process)

    @property
    def usable(self) -> bool:
        """A forked process must not talk to its parent's child."""
        return self._owner == os.getpid() and self.process.poll() is None

    def call(self, key: int, method: Any, *arguments: Any) -> Any:
        with self._turn:
            self._close_unwanted()
            return self._exchange(key, method, arguments)

    def release(self, key: int) -> None:
        """Close an engine now, or else before the next call.

        The garbage collector closes an abandoned generator's engine at any moment, on any thread. In the middle of
        another call, its answer would be taken for that call's.
        """
        self._unwanted.append(key)
        if self._turn.acquire(blocking=False):
            try:
                self._close_unwanted()
            finally:
                self._turn.release()

    def _close_unwanted(self) -> None:
        while self._unwanted and self.usable:
            self._exchange(self._unwanted.popleft(), "close", ())

    def _exchange(self, key: int, method: Any, arguments: tuple[Any, ...]) -> Any:
        try:
            pickle.dump((key, method, arguments), self.process.stdin)
            self.process.stdin.flush()
            while (answer := pickle.load(self.process.stdout))[0] == "warning":
                warn(*answer[1])
        except BaseException as error:  # the two sides are out of step
            self.process.kill()
            status = self.process.wait()
            if isinstance(error, EOFError | OSError | pickle.UnpicklingError):
                raise EngineError(f"The process that ran Stan was killed or crashed (status {status}).") from None
            raise
        if answer[0] == "error":
            raise answer[1]
        return answer[1]


@contextlib.contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """A process that starts in here hears of Ctrl-C only once `serve` can stop it quietly."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _end(process: Any) -> None:
    with contextlib.suppress(OSError):
        process.stdin.close()
    process.stdout.close()


class Isolated(Engine):
    """The engine that `build(*arguments)` makes, held in this thread's child process."""

    def __init__(self, build: Callable[..., Engine], *arguments: Any) -> None:
        if not hasattr(_THREAD, "child") or not _THREAD.child.usable:
            _THREAD.child = _Child()
        self._child, self._key = _THREAD.child, next(_KEYS)
        self._closed = False
        self.size, self.differentiable = self._call(build, *arguments)

    def _call(self, method: Any, *arguments: Any) -> Any:
        return self._child.call(self._key, method, *arguments)

    def gradients(self, points: Array) -> tuple[Array, Array]:
        return self._call("gradients", points)

    def densities(self, points: Array) -> Array:
        return self._call("densities", points)

    def unconstrain(self, values: Values) -> Array:
        return self._call("unconstrain", dict(values))

    def locate(self, draws: Mapping[str, Array]) -> Array:
        return self._call("locate", dict(draws))

    def constrain(self, points: Array, seed: int = 1, names: Collection[str] | None = None) -> dict[str, Array]:
        return self._call("constrain", points, seed, names and list(names))

    def width(self) -> int:
        return self._call("width")

    def optimize(self, start: Array, iterations: int = 2000) -> Array:
        return self._call("optimize", start, iterations)

    def sample(
        self, starts: Array, inverse_metric: Array | None, warmup: int, options: Options, watch: Watch | None = None
    ) -> Chains:
        return self._call("sample", starts, inverse_metric, warmup, options, watch)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._child.release(self._key)


def serve() -> None:
    """The child's side. It ends when its input closes, or its parent dies."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever Stan prints must not mix with the answers

    def send(kind: str, content: Any) -> None:
        answers.write(pickle.dumps((kind, content), pickle.HIGHEST_PROTOCOL))
        answers.flush()

    warnings.showwarning = lambda message, category, *_, **__: send("warning", (str(message), category))
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    engines: dict[int, Engine] = {}
    with contextlib.suppress(EOFError, KeyboardInterrupt, BrokenPipeError):
        if hasattr(signal, "pthread_sigmask"):
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])
        while True:
            key, method, arguments = pickle.load(sys.stdin.buffer)
            try:
                if callable(method):
                    engines[key] = method(*arguments)
                    send("result", (engines[key].size, engines[key].differentiable))
                else:
                    send("result", getattr(engines.pop(key) if method == "close" else engines[key], method)(*arguments))
            except (Exception, KeyboardInterrupt) as error:
                send("error", error)


def _exit_with_parent() -> None:
    # By polling: on Windows, a thread that is blocked on a pipe can hang the loading of a library.
    import psutil

    with contextlib.suppress(psutil.Error):
        parent = psutil.Process().parent()
        while parent is not None and parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.25)
    for process in psutil.Process().children(recursive=True):
        process.kill()
    os._exit(0)
