"""The plain programs: each source's model as one page of Stan, for `StanModel`."""

from pathlib import Path

from pystaneco.engine.program import Program, export
from pystaneco.inputs.checks import choice
from pystaneco.resources import STAN, PathLike


def plain_programs() -> dict[str, str]:
    """The first line of each program's opening comment, by the program's name."""
    paths = sorted((STAN / "plain").glob("*.stan"))
    return {path.stem: path.read_text(encoding="utf-8").partition("\n")[0].strip("/ ") for path in paths}


def plain_stan(name: str, folder: PathLike) -> Path:
    """Copy the plain Stan program `name` into `folder`, with the functions that it includes, and give its path.

    Edit the copy as you like, and pass it to `StanModel` as `stan_file=`. `pystaneco export-stan --plain` lists the
    names. An edited copy is never overwritten.
    """
    name = name.replace("-", "_") if isinstance(name, str) else name
    return export(f"plain/{choice(name, plain_programs(), 'plain program')}", folder)


def is_plain(program: Program) -> bool:
    """Whether a program is a plain one as it ships, which both engines are tested to agree on."""
    return program.name in plain_programs() and program.same_code(Program.shipped(f"plain/{program.name}"))
