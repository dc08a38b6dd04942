"""Progress: a bar on a terminal or in a notebook, and a few plain lines in a log."""

import sys
from typing import Any

from tqdm import tqdm as plain
from tqdm.auto import tqdm

_FIRST_SECONDS = 10


class _Lines(plain):
    """A line after ten seconds, and another each time that the wait has doubled."""

    _due = _FIRST_SECONDS

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None and (elapsed := self.format_dict["elapsed"]) >= self._due:
            self._due = 2 * elapsed
            print(self, file=sys.stderr, flush=True)
        return False


def on_screen() -> bool:
    return "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()


def progress_bar(total: int, title: str, shown: bool) -> Any:
    if on_screen():
        return tqdm(total=total, desc=title, disable=not shown, leave=False)
    layout = "{desc}: {percentage:.0f}% after {elapsed}, with about {remaining} to go"
    return _Lines(total=total, desc=title, disable=not shown, leave=False, bar_format=layout)
