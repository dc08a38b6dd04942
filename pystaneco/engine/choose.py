"""Choose an engine and start it."""

from pystaneco.engine.base import Engine, Values
from pystaneco.engine.program import Program
from pystaneco.engine.toolchain import executable, find_cmdstan
from pystaneco.errors import InputError
from pystaneco.inputs.checks import choice, listing

ENGINES = ("auto", "cmdstan", "embedded")


def resolve_engine(name: str) -> str:
    """The engine that `name` stands for on this machine."""
    if choice(name, ENGINES, "engine") != "auto":
        return name
    return "embedded" if find_cmdstan().problem else "cmdstan"


def open_engine(name: str, program: Program, data: Values, announce: bool = False) -> Engine:
    """Bind a program to its data. Use the result in a `with` statement."""
    from pystaneco.engine.embedded import Embedded, check_syntax

    embedded = resolve_engine(name) == "embedded"
    if embedded:
        check_syntax(program)
    built = None if embedded else executable(program, announce)
    if absent := [variable for variable in program.declared("data") if variable not in data]:
        raise InputError(f"{program.name}.stan declares the data {listing(absent)}. Pass them in extra_data=.")
    if built is None:
        return Embedded(program, data)
    from pystaneco.engine.cmdstan import CmdStan

    return CmdStan(program, data, built)
