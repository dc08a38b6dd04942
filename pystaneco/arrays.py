"""Array types and helpers that every layer uses."""

from collections.abc import Iterator
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

_CHUNK_ELEMENTS = 2_000_000


def chunks(count: int, width: int = 1) -> Iterator[slice]:
    """Slices over `count` items, sized so that `width` numbers for each item stay near 16 MB."""
    step = max(1, _CHUNK_ELEMENTS // max(1, width))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
