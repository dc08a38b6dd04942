"""Interrupts, killed chains, full disks and memory caps. Each runs in a process of its own."""

import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import psutil
import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]

PRELUDE = """
import resource, signal, sys
import numpy as np, pandas as pd
import pystaneco as pse
from tests.spatial_linear.survey import survey
signal.signal(signal.SIGINT, signal.default_int_handler)
pse.progress.on_screen = lambda: True  # its bar shows that sampling has begun
model = pse.SpatialLinear("log(lead) ~ depth", survey(), coords=("x", "y"))

def cmdstan(warmup, draws):
    from pystaneco.engine.base import Options
    from pystaneco.engine.cmdstan import CmdStan
    from tests.core import prophet_program as prophet
    with CmdStan(prophet.program(), prophet.data(), prophet.EXECUTABLE) as stan:
        stan.sample(np.zeros((4, 5)), None, warmup, Options(cores=2, draws=draws))

def cap_files(size):
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
"""
ENDLESS = "warmup=10**8, engine='embedded'"


@pytest.fixture
def start(tmp_path):
    (tmp_path / "scratch").mkdir()
    started = []

    def launch(code):
        environment = os.environ | {"TMPDIR": str(tmp_path / "scratch"), "PYTHONPATH": str(ROOT)}
        command = [sys.executable, "-B", "-c", PRELUDE + textwrap.dedent(code)]
        started.append(psutil.Popen(command, cwd=tmp_path, env=environment, stderr=subprocess.PIPE, text=True))
        return started[-1]

    yield launch
    for process in started:
        if process.poll() is None:
            for member in [*process.children(recursive=True), process]:
                member.kill()
    assert not list((tmp_path / "scratch").iterdir())


def wait_for(condition):
    for _ in range(6000):
        if result := condition():
            return result
        time.sleep(0.05)
    raise AssertionError("it never happened")


def chains_of(process):
    try:
        return [child for child in process.children() if "method=sample" in child.cmdline()]
    except psutil.Error:
        return []


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def read_until(process, text):
    seen = ""
    while text not in seen:
        character = process.stderr.read(1)
        assert character, seen
        seen += character


@pytest.mark.parametrize("case", ["embedded", "cmdstan", "batch"])
def test_an_interrupt_stops_every_chain_and_leaves_nothing(start, case):
    if case == "embedded":
        process = start(f"model.fit({ENDLESS})")
        read_until(process, "it/s]\nSampling")
    elif case == "cmdstan":
        process = start("cmdstan(10**8, 10)")
        wait_for(lambda: len(chains_of(process)) == 2)
    else:
        process = start(f"pse.fit_many(dict.fromkeys('abcdef', model), {ENDLESS})")
        wait_for(lambda: any(child.cpu_times().user > 2.5 for child in process.children()))
    children = process.children(recursive=True)
    process.send_signal(signal.SIGINT)  # to Python alone, as a notebook does
    assert "KeyboardInterrupt" in process.communicate(timeout=300)[1]
    wait_for(lambda: not any(map(alive, children)))


def test_a_killed_chain_is_an_error_at_once(start):
    process = start("cmdstan(10**8, 10)")
    wait_for(lambda: len(chains_of(process)) == 2)
    wait_for(lambda: chains_of(process)[0].cpu_times().user > 0.5)
    chains_of(process)[0].kill()
    assert "EngineError: CmdStan did not finish" in process.communicate(timeout=300)[1]


def test_a_killed_embedded_fit_is_an_error(start):
    process = start(
        f"""
        from concurrent.futures import ThreadPoolExecutor
        ThreadPoolExecutor(1).submit(model.fit, {ENDLESS}).result()
        """
    )
    read_until(process, "Sampling")
    process.children()[0].kill()
    assert "EngineError: The process that ran Stan was killed" in process.communicate(timeout=300)[1]


def test_a_full_disk_is_a_clear_error_and_the_old_file_stays_whole(start, tmp_path):
    process = start(
        """
        fit = model.fit("reml", engine="embedded")
        fit.save("fit.nc")
        cap_files(20_000)
        for action in (lambda: fit.save("fit.nc"), lambda: cmdstan(100, 500)):
            try:
                action()
            except (OSError, pse.EngineError) as error:
                print(error, file=sys.stderr)
        pd.testing.assert_frame_equal(pse.load("fit.nc").summary(), fit.summary())
        """
    )
    errors = process.communicate(timeout=300)[1]
    assert process.returncode == 0, errors
    assert "Could not write" in errors and "is full" in errors
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.nc", "scratch"]


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_limits_follow_a_memory_cap(start):
    process = start(
        """
        import psutil
        fit = model.fit("reml", engine="embedded")
        with open("big.csv", "wb") as file:
            file.truncate(200_000_000)
        cap = psutil.Process().memory_info().vms + 1_000_000_000
        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
        table = pd.DataFrame(np.random.default_rng(0).uniform(0, 1000, (4000, 3)), columns=["x", "y", "z"])
        for action in (
            lambda: pse.SpatialLinear("z ~ 1", table, coords=("x", "y")),
            lambda: model.fit(draws=3_000_000),
            lambda: fit.replicate(5_000_000),
            lambda: pse.read_table("big.csv"),
        ):
            try:
                action()
            except pse.InputError as error:
                print(error, file=sys.stderr)
        """
    )
    lines = process.communicate(timeout=300)[1].splitlines()
    assert process.returncode == 0, lines
    for line, way_out in zip(lines, ["neighbours=", "draws=", "draws=", "pass the DataFrame"], strict=True):
        assert "GB of memory" in line and way_out in line
