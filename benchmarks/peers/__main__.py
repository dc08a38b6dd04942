import argparse
import fnmatch
import tempfile
import warnings
from pathlib import Path
from types import ModuleType

import pystaneco as pse
from benchmarks.peers import bayes, glm, mixed, neighbours, release, reml

TOOLS = ["nlme", "spmodel", "gpboost", "glmmTMB", "jags", "pymc", "release"]
TABLES = [*((kind, False) for kind in (reml, neighbours, glm, mixed)), (bayes, True), (bayes, False), (release, False)]
"""Each kind of race, and whether its data are small."""


def main() -> int:
    every = list(dict.fromkeys(name for kind, _ in TABLES for name in kind.PROBLEMS))
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers")
    parser.add_argument("problems", nargs="*", default=["*"], help=f"names or patterns, from: {', '.join(every)}")
    parser.add_argument("--against", nargs="*", choices=TOOLS, default=TOOLS)
    parser.add_argument("--small", action="store_true", help="small data alone, to check that the answers agree")
    parser.add_argument("--keep", type=Path, help="a folder for draws and logs; a run resumes from what it holds")
    options = parser.parse_args()
    names = {name for pattern in options.problems for name in fnmatch.filter(every, pattern)}
    if not names:
        parser.error(f"No problem matches. Choose from: {', '.join(every)}.")
    warnings.simplefilter("ignore", pse.InputWarning)  # a small survey may lack a class
    with tempfile.TemporaryDirectory() as scratch:
        root = (options.keep or Path(scratch)).resolve()
        tables = dict.fromkeys((kind, small or options.small) for kind, small in TABLES)
        sound = [_table(kind, names, options.against, small, root) for kind, small in tables]
    return int(not all(sound))


def _table(kind: ModuleType, names: set[str], tools: list[str], small: bool, root: Path) -> bool:
    """Print one table as its rows come, and say whether every tool ran and agreed."""
    sound = True
    if chosen := [name for name in kind.PROBLEMS if name in names]:
        header = [kind.HEADER[0] + ", small" * small, *kind.HEADER[1:]]
        print(f"\n| {' | '.join(header)} |\n{'|---' * len(header)}|", flush=True)
    for name in chosen:
        (folder := root / ("small" if small else "full") / name).mkdir(parents=True, exist_ok=True)
        for row in kind.rows(name, tools, small, folder):
            print(f"| {' | '.join(row)} |", flush=True)
            sound &= not row[-2].startswith(("DISAGREES", "FAILED"))
    return sound


raise SystemExit(main())
