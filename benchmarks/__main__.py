import argparse
import fnmatch
import os
import pkgutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

from benchmarks.harness import CASES, measure


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("cases", nargs="*", help="names or patterns; by default, all")
    parser.add_argument("--engine", default="embedded")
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
    print(
        "| Case | Seconds | Peak MB | Least ESS | ESS/s | Worst R-hat | Notes |\n" + "|---" * 7 + "|",
        flush=True,
    )
    failed = 0
    for name in names:
        command = [
            sys.executable,
            "-m",
            "benchmarks",
            name,
            "--engine",
            options.engine,
            "--inside",
            modules[name],
        ]
        if subprocess.run(command, check=False, env=os.environ | {"MPLBACKEND": "Agg"}).returncode:
            failed += 1
            print(f"| {name} | | | | | | failed |", flush=True)
    return 1 if failed else 0


raise SystemExit(main())
