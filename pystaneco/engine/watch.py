"""Notice chains that are stuck at the maximum tree depth, while they run."""

import time
from collections.abc import Sequence

import numpy as np

from pystaneco.arrays import Array
from pystaneco.engine.base import ADAPTING
from pystaneco.errors import EngineError, FitWarning, warn

# So many of so many transitions: even a stuck chain turns back early about half of the time. The rule reads no
# clock, so a seed always gives one fit.
_STUCK, _WINDOW = 10, 25
_SLOW, _SILENT_SECONDS, _TOLERABLE_SECONDS = 3, 30, 300


class StuckError(EngineError):
    """A chain was stopped because so many of its transitions were at the maximum tree depth."""


class DepthWatch:
    """Reports a slow chain, and stops one that is stuck.

    `stop` is "at once"; "if slow", once the metric has been adapted and many minutes remain; or "never".
    """

    def __init__(self, depth: int, iterations: int, stop: str) -> None:
        self._depth, self._iterations, self._stop = depth, iterations, stop
        self._started, self._reported = time.monotonic(), False

    def __call__(self, chains: Sequence[Array]) -> None:
        elapsed, done = time.monotonic() - self._started, sum(map(len, chains))
        remaining = elapsed * (len(chains) * self._iterations - done) / max(done, 1)
        for number, depths in enumerate(chains, start=1):
            deep = depths >= self._depth
            counts: Array = np.append(np.zeros(_WINDOW), np.cumsum(deep))
            stuck = counts[_WINDOW:] - counts[:-_WINDOW] >= _STUCK
            if self._stop == "at once" and stuck.any():
                raise StuckError(f"Chain {number} was stuck at the maximum tree depth.")
            if self._stop == "if slow" and stuck[ADAPTING + _WINDOW :][-1:].any() and remaining > _TOLERABLE_SECONDS:
                raise StuckError(
                    f"Chain {number} is stuck at the maximum tree depth even with an adapted metric, and would take "
                    f"about {remaining / 60:,.0f} more minutes. The posterior has a narrow ridge or funnel: "
                    'method="laplace" names the parameters. Simplify the model or tighten their priors, or pass '
                    "warmup=1000 to let the chains run on."
                )
            if deep[-2 * _SLOW - 1 :].sum() >= _SLOW and elapsed > _SILENT_SECONDS and not self._reported:
                self._reported = True
                warn(
                    f"Chain {number} is at the maximum tree depth, {2**self._depth - 1:,} gradients a transition. At "
                    f"this pace the fit needs about {remaining / 60:,.0f} more minutes.",
                    FitWarning,
                )
