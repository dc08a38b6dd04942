"""A saved fit is rebuilt by the rules for reading input under which it was made."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

CURRENT = 3
KEY = "input_rules"
"""Among a model's frozen values, if its rules are not the current ones."""

_RULES = ContextVar("input_rules", default=CURRENT)


def first_rules() -> bool:
    """Whether a fit of format 1 is being rebuilt. What it read must be read again, even where that was a misreading."""
    return _RULES.get() == 1


def earlier_rules() -> bool:
    """The same for a fit of format 1 or 2."""
    return _RULES.get() <= 2


@contextmanager
def following(rules: int) -> Iterator[None]:
    token = _RULES.set(rules)
    try:
        yield
    finally:
        _RULES.reset(token)
