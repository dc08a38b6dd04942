"""Either engine works from any thread or process, and conda's CmdStan is found or named."""

import logging
import os
import signal
import subprocess
import sys
import time
import types

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from pystaneco.engine import cmdstan, isolate, native, toolchain
from pystaneco.engine.base import Options
from pystaneco.engine.embedded import Embedded
from pystaneco.engine.messages import held_back, warn_of_rejections
from pystaneco.engine.program import Program
from tests.core import prophet_program as prophet

posix = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


@pytest.mark.slow
def test_a_close_in_the_middle_of_a_call_does_not_take_its_answer(monkeypatch):
    first, second = (isolate.Isolated(Embedded, prophet.program(), prophet.data()) for _ in range(2))
    expected, load = second.width(), isolate.pickle.load

    def load_after_a_collection(file):
        first.close()  # as when the garbage collector finds an abandoned generator
        return load(file)

    with monkeypatch.context() as patch:
        patch.setattr(isolate.pickle, "load", load_after_a_collection)
        assert second.width() == expected
    assert second.width() == expected
    with pytest.raises(KeyError):
        first.width()


@pytest.mark.slow
@posix
def test_an_interrupt_while_a_child_starts_is_quiet(capfd):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it, as would its child
    try:
        child = isolate._Child()
    finally:
        signal.signal(signal.SIGINT, before)
    time.sleep(0.05)
    child.process.send_signal(signal.SIGINT)
    assert child.process.wait(timeout=600) == 0 and "Traceback" not in capfd.readouterr().err


FORKED = """
import os, threading, warnings, pystaneco as pse
warnings.simplefilter("ignore")
samples = pse.datasets.load("meuse").samples[:30]
def estimate():
    return pse.SpatialLinear("log(zinc) ~ 1", samples, covariance=None).fit("reml").summary()["estimate"].iloc[0]
def fork():
    if not (child := os.fork()):
        os._exit(int(abs(estimate() - first) > 1e-9))
    print(os.waitpid(child, 0)[1])
first = estimate()
thread = threading.Thread(target=fork)
thread.start()
thread.join()
"""


@posix
@pytest.mark.slow
def test_a_process_that_another_thread_forked_can_fit():
    assert subprocess.run([sys.executable, "-c", FORKED], capture_output=True, text=True, check=True).stdout == "0\n"


def test_a_coarse_clock_does_not_make_ordinary_transitions_look_stuck(monkeypatch):
    calls = []
    model = types.SimpleNamespace(log_prob_grad=calls.append)
    tick, cost = 0.015625, 0.0004
    monkeypatch.setattr(native, "time", types.SimpleNamespace(thread_time=lambda: len(calls) * cost // tick * tick))
    assert native._deep_seconds(model, np.zeros(1), Options()) == pytest.approx(0.6 * 1024 * cost, rel=0.05)
    assert native._deep_seconds(model, np.zeros(1), Options(max_treedepth=2)) > 2 * tick


def test_a_conda_cmdstan_is_used_if_it_is_active_and_named_if_not(tmp_path, monkeypatch):
    prefix = tmp_path.resolve() / "envs" / "stan"
    folder = prefix / "bin" / "cmdstan"
    for made in (folder / "bin", prefix / "conda-meta", tmp_path / ".conda"):
        made.mkdir(parents=True)
    (folder / "makefile").write_text("CMDSTAN_VERSION := 2.39.0\n")
    (folder / "bin" / f"stanc{toolchain._SUFFIX}").touch()
    (tmp_path / ".conda" / "environments.txt").write_text(f"{prefix}\n")
    for name in ("CMDSTAN", "CONDA_PREFIX", "CXX"):
        monkeypatch.delenv(name, raising=False)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setattr(toolchain, "missing_build_tools", lambda: None)
    assert f"conda activate {prefix}" in toolchain.find_cmdstan().problem
    with monkeypatch.context() as patch:
        patch.setenv("CMDSTAN", str(folder))
        with pytest.raises(pse.EngineError, match="conda activate"):
            pse.SpatialLinear("z ~ 1", pd.DataFrame({"z": [1.0, 2, 4]}), covariance=None).fit(engine="cmdstan")
    monkeypatch.setenv("CONDA_PREFIX", str(prefix))
    assert toolchain.find_cmdstan() == toolchain.Toolchain(folder, (2, 39, 0))


def test_cmdstanpy_prepares_the_path_before_the_program_runs(monkeypatch):
    order, make, require = [], cmdstan.cmdstanpy.CmdStanModel, cmdstan._require_runnable
    monkeypatch.setattr(cmdstan.cmdstanpy, "CmdStanModel", lambda **given: order.append("path") or make(**given))
    monkeypatch.setattr(cmdstan, "_require_runnable", lambda path: order.append("run") or require(path))
    cmdstan.CmdStan(prophet.program(), prophet.data(), prophet.EXECUTABLE).close()
    assert order == ["path", "run"]


def test_cmdstanpys_warnings_become_ours_at_the_users_line(tmp_path, caplog):
    (tmp_path / "mine.stan").write_text("// a comment\nmodel {\n}\n")
    rejection = (
        "Exception: normal_lpdf: Scale parameter is -1, but must be positive! (in 'program.stan', line 2, column 2)"
    )
    kept = []
    with held_back(kept):
        logging.getLogger("cmdstanpy").warning(
            "Non-fatal error during sampling:\n%s\nUse show_console", "\n".join([rejection] * 30)
        )
    assert not caplog.records
    with pytest.warns(pse.FitWarning, match=r"30 proposals, most at '.*mine.stan', line 2. normal_lpdf says: Scale"):
        warn_of_rejections(kept, Program.read(tmp_path / "mine.stan"), 100)
    logging.getLogger("cmdstanpy").warning("The user's own call")
    assert len(caplog.records) == 1
