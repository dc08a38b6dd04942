import argparse
import fnmatch
import sys
import warnings
from pathlib import Path

import pandas as pd

import pystaneco as pse
from calibration.cases import CASES
from calibration.plots import rank_plot
from calibration.ranks import REPLICATES, run, summarise


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m calibration")
    parser.add_argument("cases", nargs="*", default=["*"], help=f"names or patterns, from: {', '.join(CASES)}")
    parser.add_argument("--replicates", type=int, default=REPLICATES)
    parser.add_argument("--engine", default="embedded")
    parser.add_argument("--images", type=Path, default=Path(__file__).parents[1] / "docs" / "images")
    options = parser.parse_args()
    for category in (pse.FitWarning, pse.InputWarning):  # every replicate counts, whatever its diagnostics
        warnings.simplefilter("ignore", category)
    rows = {}
    for name in (name for pattern in options.cases for name in fnmatch.filter(CASES, pattern)):
        table, held_out = run(CASES[name], options.replicates, engine=options.engine, progress=sys.stderr.isatty())
        rank_plot(table, name).save(options.images / f"calibration-{name}.png", dpi=75, verbose=False)
        rows[name] = summarise(table, held_out)
        if len(rows) == 1:
            print("| Case | " + " | ".join(rows[name]) + " |\n" + "|---" * (len(rows[name]) + 1) + "|")
        print(f"| {name} | " + " | ".join(map(str, rows[name].values())) + " |", flush=True)
    verdicts = pd.Series({name: row["Verdict"] for name, row in rows.items()}, dtype=object)
    return int(not rows or ((verdicts == "passes") == verdicts.index.str.startswith("wrong-")).any())


raise SystemExit(main())
