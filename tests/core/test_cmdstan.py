"""The CmdStan adapter on a real executable, and the build cache."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import pystaneco as pse
from pystaneco.cli import main
from pystaneco.core.run import run_laplace, run_nuts
from pystaneco.engine import cmdstan, toolchain, translations
from pystaneco.engine.approximation import Normal
from pystaneco.engine.base import Options
from pystaneco.engine.choose import resolve_engine
from pystaneco.engine.cmdstan import CmdStan
from pystaneco.engine.embedded import Embedded
from pystaneco.engine.mode import find_mode
from pystaneco.engine.program import Program
from tests.core import prophet_program as prophet


@pytest.fixture(scope="module")
def engines():
    with CmdStan(prophet.program(), prophet.data(), prophet.EXECUTABLE) as real:
        yield real, Embedded(prophet.program(), prophet.data())


@pytest.fixture(scope="module")
def modes(engines):
    return [find_mode(stan, [stan.unconstrain(prophet.START)]) for stan in engines]


@pytest.mark.parametrize("count", [1, 2, 5, 7])
def test_densities_and_gradients_agree(engines, count):
    points = np.random.default_rng(0).normal(0, 0.5, (count, 5))
    points[count // 2, 2] = -800 if count == 7 else 0  # a standard deviation of zero is rejected
    real, embedded = (stan.gradients(points) for stan in engines)
    np.testing.assert_allclose(real[0], embedded[0], rtol=1e-12)
    np.testing.assert_allclose(real[1], embedded[1], rtol=1e-10)
    assert np.isinf(real[0]).sum() == (count == 7)


def test_modes_and_laplace_draws_agree(engines, modes):
    np.testing.assert_allclose(modes[0].point, modes[1].point, atol=1e-5)
    np.testing.assert_allclose(modes[0].precision, modes[1].precision, rtol=1e-3, atol=0.05)
    real, embedded = (run_laplace(e, Normal.at(e, m), Options(draws=60)) for e, m in zip(engines, modes, strict=True))
    np.testing.assert_allclose(real.draws["trend"], embedded.draws["trend"], atol=1e-4)


def test_outputs_need_no_embedded_engine(engines, modes):
    points = modes[0].point + np.array([[0.0], [0.1]])
    with CmdStan(prophet.program(), prophet.data(), prophet.EXECUTABLE) as alone:
        alone._outputs = None  # as for a program that the embedded engine refuses
        outputs = alone.constrain(points)
    for name, expected in engines[1].constrain(points).items():
        np.testing.assert_allclose(outputs[name], expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("which", [0, 1], ids=["cmdstan", "embedded"])
def test_nuts_is_right_warm_and_reproducible(engines, modes, which, capfd, monkeypatch):
    monkeypatch.setitem(sys.modules, "ipykernel", None)  # as in a notebook, where a bar is shown
    stan, normal = engines[which], Normal.at(engines[which], modes[which])

    def run(approximation=normal, **options):
        return run_nuts(stan, approximation, normal.centre, Options(**{"chains": 2, "cores": 2} | options))

    warm = run(progress=True)
    assert "%|" in capfd.readouterr().err
    data = prophet.data()
    least_squares = np.linalg.lstsq(np.column_stack([data["X"], data["t"], np.ones(60)]), data["y"])[0]
    np.testing.assert_allclose(warm.draws["beta"].mean(axis=(0, 1)), least_squares[:2], atol=0.003)
    assert warm.draws["trend"].shape == (2, 500, 60)
    assert warm.stats["n_steps"].mean() < 0.75 * run(None).stats["n_steps"].mean()
    np.testing.assert_array_equal(run(cores=1).draws["k"], warm.draws["k"])
    assert not np.array_equal(run(seed=2, chains=1).draws["k"][0], warm.draws["k"][0])


@pytest.fixture
def installation(tmp_path, monkeypatch):
    folder = prophet.stand_in_installation(tmp_path / "cmdstan")
    monkeypatch.setenv("CMDSTAN", str(folder))
    monkeypatch.setenv("PYSTANECO_CACHE", str(tmp_path / "my café cache"))
    return folder


@pytest.mark.slow
def test_a_program_is_built_once_and_again_if_damaged_or_changed(installation, capsys):
    def builds():
        return len((installation / "builds.log").read_text().split())

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(toolchain.executable, [prophet.program()] * 2)
    assert (first, builds()) == (second, 1)
    first.write_bytes(b"damaged")
    with CmdStan(prophet.program(), prophet.data(), toolchain.executable(prophet.program(), True)) as stan:
        assert np.isfinite(stan.gradient(np.zeros(5))[0])
    assert builds() == 2 and "cached build is damaged" in capsys.readouterr().err
    (installation / "make").mkdir()
    (installation / "make" / "local").write_text("O=3")
    assert toolchain.executable(prophet.program()) != first


def test_a_cache_that_cannot_be_written_is_named(installation, tmp_path):
    (tmp_path / "my café cache").write_text("a file where the folder should be")
    with pytest.raises(pse.EngineError, match="PYSTANECO_CACHE"):
        toolchain.executable(prophet.program())


def test_a_cmdstan_that_cannot_be_written_is_named(installation):
    makefile, refusal = installation / "makefile", "echo 'src/cmdstan/main.o: Read-only file system' >&2; exit 1"
    makefile.write_text(makefile.read_text().replace("echo built >> builds.log", refusal))
    with pytest.raises(pse.EngineError, match="must write to its own folder") as caught:
        toolchain.executable(prophet.program())
    assert installation.name in str(caught.value)


def test_cmdstan_reports_a_mistake_at_the_users_line(installation, tmp_path):
    (tmp_path / "mine.stan").write_text(
        "functions {\n#include functions/priors.stan\n}\nmodel {\n  oops ~ normal(0, 1);\n}"
    )
    with pytest.raises(pse.InputError, match="mine.stan', line 5"):
        toolchain.executable(Program.read(tmp_path / "mine.stan"))


def test_doctor_says_which_engine_and_why(installation, monkeypatch, capsys):
    assert main(["doctor"]) == 0 and resolve_engine("auto") == "cmdstan"
    assert "will use: cmdstan" in capsys.readouterr().out
    model = pse.SpatialLinear("log(zinc) ~ 1", pse.datasets.load("meuse").samples, coords=("x", "y"))
    edited = replace(model._program, source=model.stan_code.replace("\nmodel {", "\nmodel {\n  target += 1;"))
    assert model._options().engine == "embedded" and model._rebuild(stan_file=edited)._options().engine == "cmdstan"
    (installation / "makefile").write_text("CMDSTAN_VERSION := 2.36.0\n")
    main(["doctor"])
    output = capsys.readouterr().out
    assert "2.36.0 is older than 2.37" in output and "will use: embedded" in output
    with pytest.raises(pse.EngineError, match="install-cmdstan"):
        toolchain.executable(prophet.program())


def test_install_cmdstan_reports_success_and_failure(monkeypatch, tmp_path, capsys):
    import cmdstanpy

    monkeypatch.delenv("CMDSTAN", raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(cmdstanpy, "install_cmdstan", lambda **_: False)
    assert main(["install-cmdstan"]) == 1
    assert "could not be downloaded" in capsys.readouterr().err
    target = tmp_path / ".cmdstan" / "cmdstan-2.37.0"
    monkeypatch.setattr(cmdstanpy, "install_cmdstan", lambda **_: prophet.stand_in_installation(target))
    assert main(["install-cmdstan"]) == 0
    assert "will use: cmdstan" in capsys.readouterr().out


def test_a_translation_is_kept_and_made_again_if_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("PYSTANECO_CACHE", str(tmp_path))
    translate, source = translations.translate.__wrapped__, "parameters { real a; } model { a ~ std_normal(); }"
    first = translate(source)
    (kept,) = (tmp_path / "translations").iterdir()
    kept.write_bytes(kept.read_bytes()[:-5])
    assert translate(source) == first
    monkeypatch.setattr(translations.stanli, "stan_to_mir", None)
    assert translate(source) == first


def test_an_executable_that_cannot_start_says_why(tmp_path):
    (tmp_path / "broken").write_text(
        "#!/bin/sh\necho 'error while loading shared libraries: libtbb.so.2' >&2; exit 127"
    )
    (tmp_path / "broken").chmod(0o755)
    with pytest.raises(pse.EngineError, match="cannot start: error while loading shared libraries"):
        CmdStan(prophet.program(), prophet.data(), tmp_path / "broken")


@pytest.mark.slow
def test_a_comment_in_greek_compiles_under_an_ascii_locale(installation, tmp_path):
    (tmp_path / "my functions").mkdir()
    (tmp_path / "my functions" / "x.stan").write_text("// ρ is a correlation\n", encoding="utf-8")
    (tmp_path / "p.stan").write_text('#include "my functions/x.stan"\n' + prophet.program().source, encoding="utf-8")
    code = (
        "from pystaneco.engine import toolchain; program = toolchain.Program.read('p.stan'); "
        "assert chr(961) in program.source and toolchain.executable(program).exists()"
    )
    ascii_only = {
        "LC_ALL": "C",
        "PYTHONUTF8": "0",
        "PYTHONCOERCECLOCALE": "0",
        "PYSTANECO_CACHE": str(tmp_path / "cache"),
    }
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=os.environ | ascii_only, check=True)


def test_cmdstan_works_alone_where_the_embedded_engine_cannot_read_the_parameters(engines, modes, monkeypatch):
    monkeypatch.setattr(cmdstan, "_embedded", lambda *_: None)
    values = engines[1].constrain(modes[1].point + np.array([[0.0], [0.1]]))
    with CmdStan(prophet.program(), prophet.data(), prophet.EXECUTABLE) as alone:
        points = alone.locate(values)
        np.testing.assert_allclose(alone.gradients(points)[0], engines[1].gradients(engines[1].locate(values))[0])
        np.testing.assert_allclose(alone.constrain(points, names=["trend"])["trend"], values["trend"])
        run = run_nuts(alone, None, alone.unconstrain(prophet.START), Options(chains=1, draws=200))
        with pytest.raises(pse.EngineError, match='needs method="nuts"'):
            find_mode(alone, points)
    assert run.draws["k"].mean() == pytest.approx(values["k"][0], abs=0.03)
