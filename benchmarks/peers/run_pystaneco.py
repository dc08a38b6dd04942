"""Our side of a Bayesian problem: the model's own defaults, but for the method and the numbers of chains and draws."""

import sys
import time
import warnings
from pathlib import Path

import arviz_stats.base  # noqa: F401 (a fit imports it late, and no one's imports are timed)
import numpy as np

import pystaneco as pse
from benchmarks.costs import Costs, described
from benchmarks.peers.exchange import CHAINS, Result, Task
from benchmarks.peers.problems import PROBLEMS
from pystaneco.engine.embedded import check_syntax

folder = Path(sys.argv[1])
task = Task.read(folder)
problem = PROBLEMS[task.problem]
model = problem.build(task.small)
warnings.simplefilter("ignore", pse.FitWarning)  # the table reports R-hat and divergences

started = time.perf_counter()
check_syntax(model._program)
compiled = time.perf_counter()
with Costs() as costs:
    fit = model._rebuild().fit(
        problem.method, chains=CHAINS, draws=problem.draws, seed=1, engine="embedded", progress=False
    )
seconds = time.perf_counter() - compiled

draws = {name: fit._run.draws[name] for name in problem.variables}
divergences = int(np.sum(fit._run.stats.get("diverging", 0)))
Result(compiled - started, seconds, draws, divergences, costs=described(costs, [fit])).write(folder)
