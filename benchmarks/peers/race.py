"""Runs one contestant in a process of its own, alone on the machine, and watches its memory."""

import contextlib
import math
import os
import shutil
import subprocess
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import psutil

from benchmarks.peers.exchange import Result, Task


def installed(tool: str) -> bool:
    if tool in ("nlme", "spmodel", "glmmTMB"):
        command = ["Rscript", "-e", f"library({tool})"]
        return (
            bool(shutil.which("Rscript")) and not subprocess.run(command, capture_output=True, check=False).returncode
        )
    if tool == "jags":
        return bool(shutil.which("jags"))
    return all(find_spec(module) for module in (("pymc", "nutpie") if tool == "pymc" else (tool,)))


def race(module: str, task: Task, folder: Path, threads: int = 1, limit: float = math.inf) -> Result | None:
    """The result, or None if the contestant failed. One already in `folder` is reused.

    After `limit` seconds the contestant is stopped, and its result has that time and no values.
    """
    if not (folder / "result.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        task.write(folder)
        limits = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), str(threads))
        command = [sys.executable, "-m", f"benchmarks.peers.{module}", str(folder)]
        with (folder / "log.txt").open("w") as log:
            process = psutil.Popen(command, stdout=log, stderr=log, env=os.environ | limits)
            peak = _peak_bytes(process, time.monotonic() + limit)
        if process.poll() is None:
            for each in [*process.children(recursive=True), process]:
                each.kill()
            process.wait()
            Result(0, limit, {}).write(folder)
        elif process.wait():
            print((folder / "log.txt").read_text()[-2000:], file=sys.stderr)
            return None
        result = Result.read(folder)
        result.megabytes = peak / 1e6
        result.write(folder)
    return Result.read(folder)


def _peak_bytes(process: psutil.Popen, deadline: float) -> int:
    """The most resident memory of the process and its descendants together, looking ten times a second."""
    peak = 0
    while process.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(psutil.Error):  # one of them ended meanwhile, or the wait timed out
            peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)]))
            process.wait(0.1)
    return peak
