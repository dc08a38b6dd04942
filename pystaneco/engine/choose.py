"""Choose an engine and start it."""

import contextlib
import importlib.util
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

from pystaneco.engine.base import Engine, Values
from pystaneco.engine.isolate import Isolated
from pystaneco.engine.program import Program
from pystaneco.engine.toolchain import executable, find_cmdstan
from pystaneco.errors import EngineError, InputError
from pystaneco.inputs.checks import choice, listing

ENGINES = ("auto", "cmdstan", "embedded")
NO_STANLI = "The embedded engine needs stanli, which is not installed, or has no build for this machine."


class _Home:
    """stanli runs only on the thread that loaded it, which the package keeps to be the main one.

    A fork from another thread makes that thread the child's main one, though stanli was loaded elsewhere.
    """

    def __init__(self) -> None:
        self._lost = False
        self._forking = threading.local()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(before=self._before_fork, after_in_child=self._after_fork)

    @property
    def is_here(self) -> bool:
        return not self._lost and threading.current_thread() is threading.main_thread()

    def _before_fork(self) -> None:
        self._forking.elsewhere = "stanli" in sys.modules and not self.is_here

    def _after_fork(self) -> None:
        self._lost = self._forking.elsewhere


_HOME = _Home()


def has_embedded() -> bool:
    """Whether stanli is installed. It is not loaded to find out."""
    try:
        return sys.modules.get("stanli") is not None or importlib.util.find_spec("stanli") is not None
    except (ImportError, ValueError):
        return False


def resolve_engine(name: str, shipped: bool = False) -> str:
    """The engine that `name` stands for on this machine.

    The embedded engine is the quicker, but is known to agree with CmdStan only on the shipped programs.
    """
    if choice(name, ENGINES, "engine") != "auto":
        return name
    return "embedded" if (shipped and has_embedded()) or find_cmdstan().problem else "cmdstan"


def check_program(program: Program) -> None:
    """Report a mistake in a program at its author's line. One that only CmdStan can read is left for it to judge."""
    if not (_HOME.is_here and has_embedded()):  # the fit will report it
        return
    with contextlib.suppress(EngineError):
        from pystaneco.engine.embedded import check_syntax

        check_syntax(program)


def open_engine(name: str, program: Program, data: Values, announce: bool = False) -> Engine:
    """Bind a program to its data. Use the result in a `with` statement."""
    return _for_this_thread(_open, resolve_engine(name), program, dict(data), announce)


def open_quickest(program: Program, data: Values) -> Engine:
    """The embedded engine, which starts at once; or CmdStan, for a program that only it can run."""
    try:
        return open_engine("embedded", program, data)
    except EngineError:
        if find_cmdstan().problem:
            raise
    return open_cmdstan_alone(program, data)


def open_cmdstan_alone(program: Program, data: Values) -> Engine:
    """CmdStan, computing the outputs too."""
    return _for_this_thread(_open, "cmdstan", program, dict(data), True, False)


def _for_this_thread(build: Callable[..., Engine], *arguments: Any) -> Engine:
    return build(*arguments) if _HOME.is_here else Isolated(build, *arguments)


def _open(name: str, program: Program, data: Values, announce: bool, borrow: bool = True) -> Engine:
    if name == "embedded":
        if not has_embedded():
            raise EngineError(" ".join([NO_STANLI, find_cmdstan().problem or 'Use engine="cmdstan".']))
        from pystaneco.engine.embedded import Embedded, check_syntax

        check_syntax(program)
    built = None if name == "embedded" else executable(program, announce)
    if absent := [variable for variable in program.declared("data") if variable not in data]:
        raise InputError(f"{program.name}.stan declares the data {listing(absent)}. Pass them in extra_data=.")
    if built is None:
        return Embedded(program, data)
    from pystaneco.engine.cmdstan import CmdStan

    return CmdStan(program, data, built, borrow)
