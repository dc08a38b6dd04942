"""Share slow densities between cores. The embedded engine runs on one thread, so its helpers are child processes."""

import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil

from pystaneco.arrays import Array
from pystaneco.engine.base import Engine
from pystaneco.engine.isolate import Isolated
from pystaneco.limits import has_memory

_PILOT = 4  # points
_WORTH_A_START, _TURN = 8.0, 0.1  # seconds of work; a helper takes up to five to start


class Team:
    """An engine, and up to `cores - 1` copies of it, which start once the work repays that."""

    def __init__(self, engine: Engine, cores: int) -> None:
        self._engine, self._cores, self._helpers = engine, cores, 0
        self._threads, self._of_thread = ThreadPoolExecutor(max(1, cores - 1)), threading.local()

    def densities(self, points: Array) -> Array:
        if self._cores == 1 or not self._engine.recipe:
            return self._engine.densities(points)
        found, started = np.empty(len(points)), time.perf_counter()
        found[:_PILOT] = self._engine.densities(points[:_PILOT])
        seconds = (time.perf_counter() - started) / _PILOT
        if not self._helpers and seconds * len(points) > _WORTH_A_START:
            held = psutil.Process().memory_info().rss / 8  # each helper may grow as large
            self._helpers = sum(has_memory(count * held) for count in range(2, self._cores + 1))
        turn = 1 + int(_TURN / seconds)
        waiting = deque(slice(first, first + turn) for first in range(_PILOT, len(points), turn))

        def work(engine: Engine) -> None:
            while True:
                try:
                    part = waiting.popleft()
                except IndexError:
                    return
                found[part] = engine.densities(points[part])

        helping = [self._threads.submit(lambda: work(self._copy())) for _ in range(self._helpers)]
        try:
            work(self._engine)
        finally:
            waiting.clear()
        for helper in helping:
            helper.result()
        return found

    def _copy(self) -> Engine:
        if not hasattr(self._of_thread, "engine"):
            self._of_thread.engine = Isolated(*self._engine.recipe)
        return self._of_thread.engine

    def close(self) -> None:
        """Each helper's process ends with its thread."""
        self._threads.shutdown()
