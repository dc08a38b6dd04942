import argparse
import fnmatch
import os
import pkgutil
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path

from benchmarks import beside
from benchmarks.harness import CASES, measure


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("cases", nargs="*", help="names or patterns; by default, all")
    parser.add_argument("--engine", default="embedded")
    parser.add_argument("--beside", help='a commit, or "cmdstan": each case is run that way too')
    parser.add_argument("--list", action="store_true")
    parser.add_argument("--inside", help=argparse.SUPPRESS)
    options = parser.parse_args()
    modules = {}
    for found in pkgutil.iter_modules([str(Path(__file__).parent / "cases")]):
        if options.inside in (None, found.name):
            import_module(f"benchmarks.cases.{found.name}")
            modules |= {name: found.name for name in CASES if name not in modules}
    if options.inside:
        print(measure(options.cases[0], options.engine))
        return 0
    names = [name for pattern in options.cases or ["*"] for name in fnmatch.filter(CASES, pattern)]
    if options.list or not names:
        print("\n".join(CASES))
        return 0 if options.list else 1
    if options.beside:
        return _side_by_side(names, options.engine, options.beside)
    return _alone({name: modules[name] for name in names}, options.engine)


def _header(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |\n{'|---' * len(cells)}|", flush=True)


def _alone(modules: dict[str, str], engine: str) -> int:
    _header("Case", "Seconds", "Peak MB", "Least ESS", "ESS/s", "Worst R-hat", "Top costs", "Notes")
    failed = False
    for name, module in modules.items():
        command = [sys.executable, "-m", "benchmarks", name, "--engine", engine, "--inside", module]
        if subprocess.run(command, check=False, env=os.environ | {"MPLBACKEND": "Agg"}).returncode:
            failed = True
            print(f"| {name} | | | | | | | failed |", flush=True)
    return int(failed)


def _side_by_side(names: list[str], engine: str, other: str) -> int:
    _header("Case", "Seconds", "Peak MB", "Least ESS", f"Seconds, {other}", "Peak MB", "Least ESS", "Ratio of times")
    failed = False
    with tempfile.TemporaryDirectory() as folder:
        there = (beside.ROOT, other) if other == "cmdstan" else (beside.checked_out(other, Path(folder)), engine)
        for name in names:
            ours, theirs = beside.figures(name, engine=engine), beside.figures(name, *there)
            cells = [cell for each in (ours, theirs) for cell in (each.cells() if each else ["did not run", "", ""])]
            ratio = f"{ours.seconds / theirs.seconds:.2f}" if ours and theirs else ""
            print(f"| {' | '.join([name, *cells, ratio])} |", flush=True)
            failed |= ours is None
    return int(failed)


raise SystemExit(main())
