"""Our own release as the peer. Each side runs its benchmark case, at its own defaults."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks import beside

HEADER = ["Problem", "Code", "Seconds", "Peak MB", "Least ESS", "Top costs", "Checks", "Our lead"]
PROBLEMS: dict[str, tuple[str, str, int]] = {
    "readme": ("meuse-importance", "meuse-nuts", 5),
    "tornadoes": ("tornado-nuts", "tornado-nuts", 2),
    "cells": ("protea-nuts", "protea-nuts", 2),
}
"""Our case, the release's, and the lead that we aim at."""


def rows(name: str, tools: list[str], small: bool, folder: Path) -> Iterator[list[str]]:
    if "release" not in tools:
        return
    case, released, aim = PROBLEMS[name]
    size = "-tenth" if small and name != "readme" else ""
    ours, theirs = (
        beside.figures(case + size),
        beside.figures(released + size, beside.checked_out(beside.RELEASE, folder)),
    )
    if not (ours and theirs):
        yield [name, *[""] * 5, "FAILED", ""]
        return
    lead = beside.lead(ours, theirs)
    yield [name, "pystaneco", *ours.cells(), ours.costs, ours.notes or "converges", ""]
    shown = f"{lead:.1f}" if lead >= aim else f"{lead:.1f} (misses {aim})"
    yield [name, beside.RELEASE, *theirs.cells(), "", theirs.notes or "converges", shown]
