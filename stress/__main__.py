import argparse
import fnmatch
import pkgutil
import sys
from importlib import import_module
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from stress.harness import METHODS, attempt, judged, nudged_cases

LEAST_PASSING = 0.98


def _row(name: str, attempts: pd.DataFrame, cases: pd.DataFrame) -> dict[str, object]:
    by_method = {method: attempts[attempts["method"] == method] for method in attempts["method"].unique()}
    return {
        "Model": name.title().replace("_", ""),
        "Cases": len(cases),
        "Pass": cases["passes"].sum(),
        "Median s": f"{cases['seconds'].median():.1f}",
        "Slowest s": f"{cases['seconds'].max():.1f}",
        **{
            f"95% cover, {method}": f"{1 - rows['outside_95'].sum() / max(rows['values'].sum(), 1):.0%}"
            for method, rows in by_method.items()
        },
        **{f"Warned, {method}": rows["warned"].sum() for method, rows in by_method.items()},
        "Failing": ", ".join(f"`{case}`" for case in cases.index[~cases["passes"]]),
    }


def main() -> int:
    models = [found.name for found in pkgutil.iter_modules([str(Path(__file__).parent / "cases")])]
    parser = argparse.ArgumentParser(prog="python -m stress")
    parser.add_argument("models", nargs="*", default=["*"], help=f"names or patterns, from: {', '.join(models)}")
    parser.add_argument("--only", nargs="+", default=["*"], help="names or patterns of cases")
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rows = []
    for name in (name for pattern in options.models for name in fnmatch.filter(models, pattern)):
        cases = list(import_module(f"stress.cases.{name}").cases())
        if any(fnmatch.fnmatch("nudged-1", pattern) for pattern in options.only):
            cases += nudged_cases(name)
        results = []
        for case in (case for case in cases if any(fnmatch.fnmatch(case.name, each) for each in options.only)):
            for method in options.methods:
                results.append(result := attempt(case, method, options.seed))
                verdict = "sound" if result["sound"] else f"UNSOUND, misses {result['missed']}"
                line = f"{name} {case.name} {method} {result['seconds']:.1f} s {verdict}. {result['said'][:300]}"
                print(line, file=sys.stderr, flush=True)
        if results:
            rows.append(_row(name, pd.DataFrame(results), judged(pd.DataFrame(results))))
    for line in [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)] if rows else []:
        print("| " + " | ".join(map(str, line)) + " |")
    return int(not rows or sum(row["Pass"] for row in rows) < LEAST_PASSING * sum(row["Cases"] for row in rows))


with threadpool_limits(1):
    raise SystemExit(main())
