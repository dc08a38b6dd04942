"""cmdstanpy's log, kept from the user, since it speaks of files and options that are not theirs."""

import logging
import re
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from pystaneco.engine.program import Program
from pystaneco.errors import FitWarning, warn

_THREAD = threading.local()
_MANY_REJECTIONS = 0.1  # for each iteration; a few in the warm-up are usual


def _is_shown(record: logging.LogRecord) -> bool:
    kept = getattr(_THREAD, "kept", None)
    if kept is not None:
        kept.append(record.getMessage())
    return kept is None


@contextmanager
def held_back(kept: list[str] | None = None) -> Iterator[None]:
    """Put what cmdstanpy logs on this thread into `kept`, and not on the screen."""
    logging.getLogger("cmdstanpy").addFilter(_is_shown)
    before = getattr(_THREAD, "kept", None)
    _THREAD.kept = [] if kept is None else kept
    try:
        yield
    finally:
        _THREAD.kept = before


def warn_of_rejections(messages: list[str], program: Program, iterations: int) -> None:
    """Say where Stan refused many proposals, at the author's own line."""
    reasons = re.findall(r"Exception: (?:Exception: )*(\w+):(.*?)\(in ('[^'\n]*', line \d+)", "\n".join(messages))
    if len(reasons) > _MANY_REJECTIONS * iterations:
        place = Counter(place for _, _, place in reasons).most_common(1)[0][0]
        function, why = next((function, why) for function, why, own in reasons if own == place)
        warn(
            f"Stan rejected {len(reasons):,} proposals, most at {program.locate(place)}. "
            f"{function} says:{why.rstrip()} Bound the parameters so that it cannot happen.",
            FitWarning,
        )
