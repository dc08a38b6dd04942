"""Run Stan on behalf of a thread other than the main one.

stanli keeps its derivative tape on the thread that loaded it, and crashes on any other. So a fit that is asked
for from a thread (a Dask worker's, or a web app's) runs on the main thread of a child process.
"""

import os
import pickle
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from pystaneco.errors import EngineError, warn

T = TypeVar("T")

_CHILD = "import sys; sys.path[:] = sys.argv[1:]; from pystaneco.engine.isolate import serve; serve()"


def on_main_thread(function: Callable[..., T], *arguments: Any) -> T:
    """`function(*arguments)`, here if this is the main thread, and otherwise in a child process."""
    if threading.current_thread() is threading.main_thread():
        return function(*arguments)
    command = [sys.executable, "-c", _CHILD, *sys.path]
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=os.environ | threads) as child:
        assert child.stdin is not None and child.stdout is not None
        try:
            pickle.dump((function, arguments), child.stdin)
            child.stdin.flush()
            result, caught = pickle.load(child.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise EngineError(f"The process that ran Stan was killed or crashed (status {child.wait()}).") from None
    for message, category in caught:
        warn(message, category)
    if isinstance(result, BaseException):
        raise result
    return result


def serve() -> None:
    """The child's side. It ends as soon as its parent does, which closes its input."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever Stan prints must not mix with the answer
    function, arguments = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    with warnings.catch_warnings(record=True) as caught:
        try:
            result = function(*arguments)
        except BaseException as error:
            result = error
    with answers:
        pickle.dump((result, [(str(warning.message), warning.category) for warning in caught]), answers)


def _exit_with_parent() -> None:
    import psutil

    os.read(0, 1)
    for process in psutil.Process().children(recursive=True):
        process.kill()
    os._exit(0)
