import argparse
import fnmatch
import tempfile
import warnings
from pathlib import Path

import pystaneco as pse
from benchmarks.peers import bayes, reml

TOOLS = ["nlme", "spmodel", "gpboost", "jags", "pymc"]


def main() -> int:
    every = [*reml.PROBLEMS, *bayes.PROBLEMS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.peers")
    parser.add_argument("problems", nargs="*", default=["*"], help=f"names or patterns, from: {', '.join(every)}")
    parser.add_argument("--against", nargs="*", choices=TOOLS, default=TOOLS)
    parser.add_argument("--small", action="store_true", help="small data, to check that the answers agree")
    parser.add_argument("--keep", type=Path, help="a folder for draws and logs; a run resumes from what it holds")
    options = parser.parse_args()
    names = {name for pattern in options.problems for name in fnmatch.filter(every, pattern)}
    if not names:
        parser.error(f"No problem matches. Choose from: {', '.join(every)}.")
    warnings.simplefilter("ignore", pse.InputWarning)  # a small survey may lack a class
    sound = True
    with tempfile.TemporaryDirectory() as scratch:
        root = (options.keep or Path(scratch)).resolve() / ("small" if options.small else "full")
        for kind in (reml, bayes):
            if chosen := [name for name in kind.PROBLEMS if name in names]:
                print(f"\n| {' | '.join(kind.HEADER)} |\n{'|---' * len(kind.HEADER)}|", flush=True)
            for name in chosen:
                (root / name).mkdir(parents=True, exist_ok=True)
                for row in kind.rows(name, options.against, options.small, root / name):
                    print(f"| {' | '.join(row)} |", flush=True)
                    sound &= not row[-2].startswith(("DISAGREES", "FAILED"))
    return int(not sound)


raise SystemExit(main())
