"""One tool's side of a problem of counts with random effects: from the table to estimates with their errors."""

import subprocess
import sys
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.peers.exchange import Result, Task
from benchmarks.peers.run_reml import repeat

_MODELS = {
    "salamanders": ("count ~ mined + (1|site)", "~ mined", "poisson"),
    "wrens": ("count ~ I(year - 2004) + (1|route) + (1|year)", None, "negative_binomial"),
}


def _pystaneco(pse: Any, table: pd.DataFrame, formula: str, zero: str | None, family: str) -> dict[str, Any]:
    model = pse.JointCounts(formula, table, zero, dependence=None, family=family)
    summary = model.fit("laplace", seed=1, engine="embedded", progress=False).summary()
    scales = summary.index.str.startswith(("var(", "shape("))
    return {"coefficients": summary["estimate"][~scales], **summary.loc[scales, ["lower", "upper"]]}


def main(folder: Path) -> None:
    task, data = Task.read(folder), folder.parent / "inputs.csv"
    tool, costs = task.settings["tool"], ""
    if tool == "glmmTMB":
        script, output = Path(__file__).with_name("glmmTMB.R"), folder / "output.txt"
        subprocess.run(["Rscript", script, task.problem, data, output], check=True)
        seconds, *found = (np.array(line.split(), dtype=float) for line in output.read_text().splitlines())
        values = dict(zip(("coefficients", "errors", "scales"), found, strict=True))
    else:
        work = partial(_pystaneco, import_module(tool), pd.read_csv(data), *_MODELS[task.problem])
        values, seconds, costs = repeat(work, tool)
    typical = float(np.median(seconds))
    Result(max(0.0, seconds[0] - typical), typical, values, costs=costs).write(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
