"""Where the time of a piece of work goes. A timer looks at the stack, for microseconds each time."""

import signal
import time
from collections import defaultdict
from types import FrameType
from typing import Any, Self

_INTERVAL = 0.005  # seconds
_STAGES = {
    "pystaneco.engine.native.sample": "NUTS",
    "pystaneco.engine.embedded._build": "building Stan models",
    "pystaneco.engine.embedded.Embedded.gradients": "gradients",
    "pystaneco.engine.native.log_densities": "densities",
    "pystaneco.engine.native.write_rows": "Stan's outputs",
}


class Costs:
    """Seconds by stage. A look waits for native code to return, so each one counts for all the time since the last."""

    def __init__(self) -> None:
        self.seconds: defaultdict[str, float] = defaultdict(float)

    def __enter__(self) -> Self:
        self._last = time.perf_counter()
        self._handler = signal.signal(signal.SIGALRM, self._look)
        signal.setitimer(signal.ITIMER_REAL, _INTERVAL, _INTERVAL)
        return self

    def __exit__(self, *_: object) -> None:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, self._handler)

    def _look(self, _: int, frame: FrameType | None) -> None:
        last, self._last = self._last, time.perf_counter()
        self.seconds[stage(frame)] += self._last - last

    def __str__(self) -> str:
        """The three largest shares, of those over a twentieth."""
        total = sum(self.seconds.values())
        shares = sorted(((seconds / total, name) for name, seconds in self.seconds.items()), reverse=True)
        return ", ".join(f"{name} {share:.0%}" for share, name in shares[:3] if share > 0.05)


def stage(frame: FrameType | None) -> str:
    """The call into Stan that is running; or else the innermost of our modules."""
    module = None
    while frame:
        name = frame.f_globals.get("__name__", "")
        if found := _STAGES.get(f"{name}.{frame.f_code.co_qualname}"):
            return found
        if module is None and name.startswith("pystaneco."):
            module = f"`{'.'.join(name.split('.')[-2:])}`"
        frame = frame.f_back
    return module or "other code"


def described(costs: Costs, fits: list[Any]) -> str:
    """With the length of the trajectories, where NUTS ran."""
    steps = [fit._run.stats["n_steps"].mean() for fit in fits if "n_steps" in fit._run.stats]
    return f"{costs}; {max(steps):.0f} gradients a draw" if steps else str(costs)
