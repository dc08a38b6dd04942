"""stanli's translations of programs, kept on disk. Making one takes longer than many a fit."""

import contextlib
import hashlib
from functools import lru_cache

import stanli

from pystaneco.resources import cache_folder, replacing

_MOST_KEPT = 200


@lru_cache(maxsize=32)
def translate(source: str) -> str:
    """The translation, from the cache if it is there and whole. A cache that cannot be written is done without."""
    folder = cache_folder() / "translations"
    path = folder / f"{_digest(f'{stanli.__version__} {stanli.build_id()} {source}'.encode()).decode()}.mir"
    with contextlib.suppress(OSError):
        digest, _, text = path.read_bytes().partition(b"\n")
        if digest == _digest(text):
            path.touch()
            return text.decode()
    translated = stanli.stan_to_mir(source)
    with contextlib.suppress(OSError):
        with replacing(path) as temporary:
            temporary.write_bytes(_digest(translated.encode()) + b"\n" + translated.encode())
        for stale in sorted(folder.glob("*.mir"), key=lambda file: -file.stat().st_mtime)[_MOST_KEPT:]:
            stale.unlink()
    return translated


def _digest(content: bytes) -> bytes:
    return hashlib.sha256(content).hexdigest()[:32].encode()
