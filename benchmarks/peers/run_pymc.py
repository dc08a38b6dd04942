"""PyMC's side of a Bayesian problem, compiled by numba and sampled by nutpie."""

import sys
import time
from pathlib import Path

import nutpie
import pymc as pm

from benchmarks.peers import pymc_models
from benchmarks.peers.exchange import CHAINS, Result, Task, read_inputs

MOST_SECONDS = 360

folder = Path(sys.argv[1])
settings = Task.read(folder).settings

started = time.perf_counter()
with pm.Model() as model:
    getattr(pymc_models, settings["peer_model"])(read_inputs(folder))
program = nutpie.compile_pymc_model(model, var_names=settings["variables"])
compiled = time.perf_counter()
options = {name: settings[name] for name in ("draws", "tune")}
options["low_rank_modified_mass_matrix"] = settings["tool"] == "pymc-low-rank"
sampler = nutpie.sample(
    program, chains=CHAINS, seed=1, progress_bar=False, save_warmup=False, blocking=False, **options
)
try:
    trace = sampler.wait(timeout=MOST_SECONDS)
except TimeoutError:
    trace = sampler.abort()
seconds = time.perf_counter() - compiled

finished = trace.posterior[settings["variables"]].dropna("draw")  # a stopped run's chains differ in length
stats = trace.sample_stats.sel(draw=finished["draw"])
print(f"{finished.sizes['draw']} draws, of {float(stats['n_steps'].mean()):.0f} leapfrog steps each")
draws = {name: finished[name].to_numpy() for name in settings["variables"]}
Result(compiled - started, seconds, draws, int(stats["diverging"].sum())).write(folder)
