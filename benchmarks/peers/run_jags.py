"""JAGS's side of a Bayesian problem: a process for each chain, with the glm module's block samplers."""

import re
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers import jags_inputs
from benchmarks.peers.exchange import CHAINS, Result, Task, read_inputs

_PILOT = 20  # iterations, which are not counted, to find how many fill the time


def _dump(path: Path, values: dict[str, Any]) -> None:
    """In R's format."""
    with path.open("w") as file:
        for name, value in values.items():
            array = np.asarray(value, dtype=float)
            text = "c(" + ",".join(map(repr, array.ravel("F").tolist())).replace("nan", "NA") + ")"
            shaped = f"structure({text}, .Dim=c({','.join(map(str, array.shape))}))"
            print(f'"{name}" <- {shaped if array.ndim > 1 else text}', file=file)


def _start(folder: Path, chain: int, model: Path, start: dict[str, Any], variables: list[str], total: int) -> Any:
    """A fifth of the iterations adapt and burn in."""
    _dump(folder / f"start{chain}.R", start | {".RNG.seed": chain + 1})
    with (folder / f"start{chain}.R").open("a") as file:
        print('".RNG.name" <- "base::Mersenne-Twister"', file=file)
    warmup, kept = total // 5, total - total // 5
    commands = [
        "load glm",
        f'model in "{model}"',
        'data in "data.R"',
        "compile",
        f'parameters in "start{chain}.R"',
        "initialize",
        f'samplers to "samplers{chain}.txt"',
        f"adapt {warmup // 2}",
        f"update {warmup - warmup // 2}",
        *(f"monitor {name}, thin({max(1, kept // 4000)})" for name in variables),
        f"update {kept}",
        f"coda *, stem(draws{chain})",
    ]
    (folder / f"chain{chain}.jags").write_text("\n".join([*commands, "exit\n"]))
    return subprocess.Popen(["jags", f"chain{chain}.jags"], cwd=folder, stdin=subprocess.DEVNULL)


def _run_chains(folder: Path, model: Path, start: dict[str, Any], variables: list[str], total: int) -> Any:
    """The seconds that compiling took, and those of the rest."""
    started = time.time()
    processes = [_start(folder, chain, model, start, variables, total) for chain in range(CHAINS)]
    if [process for process in processes if process.wait()]:
        raise SystemExit("JAGS failed.")
    compiled = (folder / "samplers0.txt").stat().st_mtime
    return compiled - started, time.time() - compiled


def _read_coda(stem: Path) -> dict[str, Any]:
    """Each variable as (draw, ...). JAGS lists elements with the first index fastest."""
    values, elements = np.loadtxt(f"{stem}chain1.txt", usecols=1), {}
    for line in Path(f"{stem}index.txt").read_text().splitlines():
        label, first, last = line.split()
        name, _, index = label.partition("[")
        shape = [int(size) for size in re.findall(r"\d+", index)]
        elements.setdefault(name, []).append((shape, values[int(first) - 1 : int(last)]))
    return {
        name: np.column_stack([draws for _, draws in found]).reshape([-1, *found[-1][0]], order="F")
        for name, found in elements.items()
    }


def main(folder: Path) -> None:
    settings = Task.read(folder).settings
    model = Path(__file__).parent / "jags" / f"{settings['peer_model']}.bug"
    data, start = getattr(jags_inputs, settings["peer_model"])(read_inputs(folder))
    used = set(re.findall(r"\w+", re.sub("#.*", "", model.read_text())))
    _dump(folder / "data.R", {name: value for name, value in data.items() if name in used})
    run = partial(_run_chains, folder, model, start, settings["variables"])
    pilot = _PILOT
    while (pilot_seconds := run(pilot)[1]) < 1:
        pilot *= 10
    total = max(100, int(pilot * settings["jags_seconds"] / pilot_seconds))
    print(f"{total:,} iterations")
    compile_seconds, seconds = run(total)
    chains = [_read_coda(folder / f"draws{chain}") for chain in range(CHAINS)]
    draws = {name: np.array([chain[name] for chain in chains]) for name in settings["variables"]}
    Result(compile_seconds, seconds, draws).write(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
