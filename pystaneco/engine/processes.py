"""Watch and stop the CmdStan processes of one run. cmdstanpy keeps no handle on them that we can reach."""

import contextlib
from pathlib import Path

import psutil


def _processes_using(folder: Path) -> dict[psutil.Process, list[str]]:
    found = {}
    for child in psutil.Process().children():
        with contextlib.suppress(psutil.Error):
            if any(str(folder) in argument for argument in child.cmdline()):
                found[child] = child.cmdline()
    return found


def kill_processes_using(folder: Path) -> None:
    for process in _processes_using(folder):
        with contextlib.suppress(psutil.Error):
            process.kill()


def any_chain_died(folder: Path, running: dict[psutil.Process, Path]) -> bool:
    """Whether a chain has gone without finishing its output. `running` carries the chains between calls."""
    for process, arguments in _processes_using(folder).items():
        outputs = [text.removeprefix("file=") for text in arguments if text.startswith(f"file={folder}")]
        if "method=sample" in arguments and outputs:
            running[process] = Path(outputs[0])
    ended = [running.pop(process) for process in list(running) if not process.is_running()]
    return not all(map(_is_finished, ended))


def _is_finished(output: Path) -> bool:
    """CmdStan ends a chain's file with its timings, as comments."""
    if not output.is_file():
        return False
    with output.open("rb") as file:
        file.seek(max(0, output.stat().st_size - 1000))
        return b"Elapsed Time" in file.read()
