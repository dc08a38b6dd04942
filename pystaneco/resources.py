"""Where the package's files live, and how it writes the user's."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path

import platformdirs

from pystaneco.errors import InputError

PathLike = str | os.PathLike[str]

VERSION = version("pystaneco")

# A wheel holds stan/ and data/ inside the package; a checkout has them beside it.
_PACKAGE = Path(__file__).parent
_ROOT = _PACKAGE if (_PACKAGE / "stan").is_dir() else _PACKAGE.parent
STAN = _ROOT / "stan"
DATA = _ROOT / "data"


def cache_folder() -> Path:
    """The user's cache of compiled programs and downloaded data."""
    return Path(os.environ.get("PYSTANECO_CACHE") or platformdirs.user_cache_dir("pystaneco"))


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name that replaces `path` on success, so a failure leaves the old file whole."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file.")
    temporary = target.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        mode = target.stat().st_mode & 0o777 if target.exists() else None
        if mode is not None:  # a private file stays private, even while it is written
            temporary.touch(0o600)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if mode is not None:
            temporary.chmod(mode)
        temporary.replace(target)
    except OSError as error:
        reason = error.strerror or str(error)
        raise OSError(error.errno, f"Could not write {target}: {reason}. Any earlier file is whole.") from error
    finally:
        if temporary.exists():
            temporary.unlink()
