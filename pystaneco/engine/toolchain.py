"""Find, install and compile with CmdStan."""

import hashlib
import os
import platform
import re
import shutil
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from pystaneco.engine.messages import held_back
from pystaneco.engine.program import Program
from pystaneco.errors import EngineError, InputError
from pystaneco.resources import cache_folder

OLDEST = (2, 37)
_SUFFIX = ".exe" if sys.platform == "win32" else ""
_INSTALL = "`conda install -c conda-forge cmdstan` or `pystaneco install-cmdstan` installs it."
_WAIT = 'It takes two or three minutes; engine="embedded" starts at once.'


@dataclass(frozen=True)
class Toolchain:
    """The CmdStan that cmdstanpy would use. `problem` says why it cannot be used, if it cannot."""

    folder: Path | None
    version: tuple[int, ...] = ()
    problem: str | None = None


def find_cmdstan() -> Toolchain:
    """Look at $CMDSTAN, in the active conda environment, in ~/.cmdstan, and then in the other conda environments."""
    active = _in_conda([os.environ.get("CONDA_PREFIX", "")])
    installed = [makefile.parent for makefile in Path("~/.cmdstan").expanduser().glob("cmdstan-*/makefile")]
    if os.environ.get("CMDSTAN"):
        folder = Path(os.environ["CMDSTAN"])
    elif found := active or installed or _in_conda(_conda_environments()):
        folder = max(found, key=_version)
    else:
        return Toolchain(None, problem=f"CmdStan is not installed. {_INSTALL}")
    version = _version(folder)
    if not version or not (folder / "bin" / f"stanc{_SUFFIX}").is_file():
        return Toolchain(folder, version, f"{folder} does not hold a built CmdStan. {_INSTALL}")
    if version < OLDEST:
        its, oldest = (".".join(map(str, numbers)) for numbers in (version, OLDEST))
        return Toolchain(folder, version, f"CmdStan {its} is older than {oldest}. {_INSTALL}")
    return Toolchain(folder, version, _inactive_environment(folder) or missing_build_tools())


def _in_conda(prefixes: list[str]) -> list[Path]:
    folders = [
        Path(prefix) / place for prefix in prefixes if prefix for place in ("bin/cmdstan", "Library/bin/cmdstan")
    ]
    return [folder for folder in folders if os.access(folder / "makefile", os.R_OK)]


def _conda_environments() -> list[str]:
    """Python's own, and those that conda, mamba and micromamba have recorded."""
    record = Path("~/.conda/environments.txt").expanduser()
    return [sys.prefix, *(record.read_text(errors="replace").splitlines() if os.access(record, os.R_OK) else [])]


def _inactive_environment(folder: Path) -> str | None:
    """conda's CmdStan links only with its own environment's compiler, which activation chooses."""
    prefix = next((parent for parent in folder.resolve().parents[:3] if (parent / "conda-meta").is_dir()), None)
    if prefix is None or not _in_conda([str(prefix)]) or folder.resolve() not in _in_conda([str(prefix)]):
        return None
    compiler = shutil.which(os.environ.get("CXX", "").partition(" ")[0])
    active = os.environ.get("CONDA_PREFIX") and Path(os.environ["CONDA_PREFIX"]).resolve() == prefix
    if active or (compiler and prefix in Path(compiler).resolve().parents):
        return None
    return (
        f"CmdStan is in a conda environment that is not active. Run `conda activate {prefix}` before you start Python."
    )


def missing_build_tools() -> str | None:
    if sys.platform == "win32":  # cmdstanpy finds RTools itself
        return None
    if not shutil.which(os.environ.get("MAKE", "make")):
        return "CmdStan needs `make`, which is not on the PATH."
    if not any(map(shutil.which, (os.environ.get("CXX", "c++"), "g++", "clang++"))):
        return "CmdStan needs a C++ compiler (g++ or clang++), and none is on the PATH."
    return None


def _version(folder: Path) -> tuple[int, ...]:
    makefile = folder / "makefile"
    text = makefile.read_text(errors="replace") if makefile.is_file() else ""
    match = re.search(r"CMDSTAN_VERSION := (\d+)\.(\d+)\.(\d+)", text)
    return tuple(map(int, match.groups())) if match else ()


def install_cmdstan(version: str | None, cores: int) -> Toolchain:
    """Download and build CmdStan in ~/.cmdstan."""
    if problem := missing_build_tools():
        raise EngineError(f"{problem} The embedded engine works without it.")
    import cmdstanpy

    if not cmdstanpy.install_cmdstan(version=version, cores=cores, progress=True, compiler=bool(_SUFFIX)):
        raise EngineError("CmdStan could not be downloaded or built. The embedded engine works without it.")
    return find_cmdstan()


def executable(program: Program, announce: bool = False) -> Path:
    """The compiled program, from the cache if it is there and whole."""
    from filelock import FileLock

    toolchain = find_cmdstan()
    if toolchain.problem or toolchain.folder is None:
        raise EngineError(f'{toolchain.problem} engine="embedded" needs no toolchain.')
    os.environ.setdefault("CMDSTAN", str(toolchain.folder))  # as cmdstanpy itself does, which looks in fewer places
    local = toolchain.folder / "make" / "local"
    flags = [os.environ.get(name) for name in ("CXX", "CXXFLAGS", "STANCFLAGS", "STAN_THREADS")]
    inputs = (
        program.source,
        toolchain,
        local.read_text() if local.is_file() else "",
        flags,
        platform.machine(),
    )
    builds = cache_folder() / "programs"
    target = builds / f"stan-{hashlib.sha256(repr(inputs).encode()).hexdigest()[:24]}{_SUFFIX}"
    checksum = target.with_suffix(".sha256")
    try:
        builds.mkdir(parents=True, exist_ok=True)
        with FileLock(target.with_suffix(".lock")):
            if not (os.access(target, os.X_OK) and checksum.is_file() and checksum.read_bytes() == _hash(target)):
                if announce:
                    cause = "its cached build is damaged" if target.exists() else "this happens once"
                    print(f"Compiling {program.name} with CmdStan; {cause}. {_WAIT}", file=sys.stderr)
                _compile(program, target)
                checksum.write_bytes(_hash(target))
    except OSError as error:
        raise EngineError(f"Cannot build in {builds}: {error}. PYSTANECO_CACHE moves the cache.") from error
    return target


def _hash(file: Path) -> bytes:
    return hashlib.sha256(file.read_bytes()).hexdigest().encode()


def _compile(program: Program, target: Path) -> None:
    import cmdstanpy

    with tempfile.TemporaryDirectory(dir=target.parent) as folder:
        source = Path(folder) / "program.stan"
        # Only comments and strings can hold other letters, and cmdstanpy reads the file in the locale's encoding.
        source.write_text(program.source, encoding="ascii", errors="replace")
        try:
            with held_back():
                built = cmdstanpy.compile_stan_file(source)
        except ValueError as error:
            if mistake := re.search(r"(?:Syntax|Semantic) error.*?(?=\nmake|\Z)", str(error), re.DOTALL):
                raise InputError(program.locate(mistake[0])) from None
            if re.search("Permission denied|Read-only file system", str(error)):
                raise EngineError(
                    f"CmdStan must write to its own folder, {find_cmdstan().folder}, and may not. Have its owner "
                    "compile one program there, or install your own with `pystaneco install-cmdstan`."
                ) from None
            raise EngineError(f"CmdStan could not compile {program.name}: {str(error)[-3000:]}") from None
        Path(built).replace(target)
