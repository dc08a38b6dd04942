"""Every shipped program on a released CmdStan, beside the embedded engine."""

import subprocess
import sys
import tempfile
import time
from importlib import import_module
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from pystaneco.core import outputs
from pystaneco.engine.base import Options
from pystaneco.engine.choose import open_cmdstan_alone, open_engine
from pystaneco.models.stan_model.plain import plain_programs
from tests.contract import assert_engines_agree
from tests.edit_contract import followed
from tests.plain.contract import PlainContract
from tests.programs import FOLDERS, tiny
from tests.support import needs_cmdstan, quiet

pytestmark = [needs_cmdstan, pytest.mark.on_cmdstan, pytest.mark.slow]

SHORT = {"draws": 30, "chains": 2, "warmup": 30, "max_treedepth": 4, "seed": 1, "progress": False, "cores": 1}
OTHER_DATA = ("condition_index", "land_use_mixture")
OWN = """data { int N, P; matrix[N, P] X; vector[N] y; }
transformed data { real shift = normal_rng(0, 1); }
parameters { vector[P] beta; real sigma; }
model { sigma ~ normal(0, 1); y ~ normal(X * beta + shift, sigma); }
generated quantities { vector[N] y_mean = X * beta + shift; }
"""


def small(name):
    if not name.startswith("plain/"):
        return tiny(name)
    module = import_module(f"tests.plain.test_{name.removeprefix('plain/')}")
    return next(each for each in PlainContract.__subclasses__() if each.__module__ == module.__name__)().tiny()


def data_for_outputs(fit, new):
    """What a prediction gives a program that reads other data when its outputs are on."""
    with mock.patch.object(outputs, "open_quickest", wraps=outputs.open_quickest) as opened:
        fit.predict(new)
    return [call.args[1] for call in opened.call_args_list if call.args[1]["outputs"]][-1]


def assert_outputs_agree(model, step=0.1, data=None):
    """All variables but the random ones, which are those that differ between two seeds."""
    data = data or model.stan_data | {"outputs": 1}
    with open_engine("embedded", model._program, data) as embedded, open_cmdstan_alone(model._program, data) as real:
        start = embedded.unconstrain(model._initial_values()[0])
        point = (start + step / 2 * np.cos(np.arange(embedded.size)))[None]
        ours, *others = (embedded.constrain(point, seed) for seed in range(1, 6))
        theirs = real.constrain(point)
    assert set(ours) == set(theirs)
    drawn = {name for name in ours if name.startswith("y_rep") or "draw" in name}
    fixed = [
        name for name in set(ours) - drawn if all(np.array_equal(ours[name], o[name], equal_nan=True) for o in others)
    ]
    assert set(fixed) - set(model._program.declared("parameters"))
    for name in fixed:
        np.testing.assert_allclose(theirs[name], ours[name], rtol=1e-7, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("name", [*FOLDERS, *(f"plain/{name}" for name in plain_programs())])
@pytest.mark.filterwarnings("ignore:Column .* never takes")  # a few sites do not show every class
def test_a_program_agrees_fits_predicts_and_is_saved(name, tmp_path):
    model = small(name)
    # A plain program has the raw covariates, and a large step in a probit's coefficient gives the data no chance.
    step = 0.1 / np.abs(model.stan_data["X"]).max() if name.startswith("plain/ordinal") else 0.1
    assert_engines_agree(model, step)
    with quiet():
        fit = model.fit(engine="cmdstan", **SHORT)
    new = model.data.iloc[[5, 0, 3]]
    assert_outputs_agree(model, step, data_for_outputs(fit, new) if name in OTHER_DATA else None)
    prediction = fit.predict(new)
    assert fit.engine == "cmdstan" and np.isfinite(prediction["estimate"].to_numpy()).all()
    pd.testing.assert_frame_equal(pse.load(fit.save(tmp_path / "fit.nc")).predict(new), prediction)


def test_an_edit_runs_on_cmdstan(tmp_path):
    model = tiny("spatial_areal")
    path = model.export_stan(tmp_path)
    text = path.read_text().replace("\nparameters {", "\nparameters {\n  real extra;")
    path.write_text(text.replace("\nmodel {", "\nmodel {\n  extra ~ normal(3, 0.01);"))
    with followed():
        fit = tiny("spatial_areal", stan_file=path).fit(**SHORT)
        assert np.isfinite(fit.predict()).all(axis=None)
    assert fit.engine == "cmdstan" and fit.summary().loc["extra", "estimate"] == pytest.approx(3, abs=0.05)


@pytest.fixture
def own(tmp_path):
    (tmp_path / "own.stan").write_text(OWN)
    table = pd.DataFrame({"z": np.random.default_rng(1).normal(5, 0.05, 40)})
    return pse.StanModel("z ~ 1", table, stan_file=tmp_path / "own.stan", start={"sigma": 1})


def test_random_transformed_data_are_the_same_in_a_fit_and_its_results(own, capfd):
    assert_engines_agree(own)
    assert_outputs_agree(own)
    with quiet():
        first, second = (own.fit(**SHORT | {"seed": seed, "max_treedepth": 8}) for seed in (5, 6))
    for fit in (first, second):
        assert fit.predict(target="mean")["estimate"][0] == pytest.approx(own.data["z"].mean(), abs=0.03)
    assert not first.summary().equals(second.summary())
    assert "cmdstanpy" not in "".join(capfd.readouterr())


def test_an_interrupt_stops_the_chains_under_a_linked_temporary_folder(own, tmp_path, monkeypatch):
    (tmp_path / "real").mkdir()
    (tmp_path / "link").symlink_to(tmp_path / "real")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "link"))
    seen = []

    def watch(depths):
        if sum(map(len, depths)):
            seen.append(max(file.stat().st_size for file in (tmp_path / "real").rglob("*.csv")))
            raise KeyboardInterrupt

    with open_engine("cmdstan", own._program, own.stan_data) as engine, pytest.raises(KeyboardInterrupt):
        engine.sample(engine.unconstrain({"sigma": 1})[None], None, 100, Options(draws=10**9), watch)
    time.sleep(0.2)
    assert seen and not list((tmp_path / "real").rglob("*.csv"))


ALONE = """
import sys, warnings
sys.modules["stanli"] = None
import numpy as np, pandas as pd, pystaneco as pse
from pystaneco.cli import main
warnings.simplefilter("ignore")
rng = np.random.default_rng(1)
table = pd.DataFrame(rng.uniform(0, 9, (12, 3)), columns=["x", "y", "z"]).assign(c=rng.poisson(3, 12))
mesh = pse.Mesh.rectangle([-1, 10], [-1, 10])
counts = pse.SpatialGLM("c ~ z", table, ("x", "y"), "poisson", mesh=mesh)
for model in (pse.SpatialLinear("z ~ 1", table, ("x", "y")), counts):
    fit = model.fit(draws=15, chains=1, warmup=30, max_treedepth=4, seed=1, progress=False)
    assert fit.engine == "cmdstan" and np.isfinite(fit.predict(table[:2])).all(axis=None)
    for options in ({"method": "laplace"}, {"engine": "embedded"}):
        try:
            model.fit(**options)
        except pse.EngineError as error:
            print(error)
main(["doctor"])
"""


def test_cmdstan_works_without_stanli():
    done = subprocess.run(
        [sys.executable, "-c", ALONE], capture_output=True, text=True, cwd=Path(__file__).parents[2], check=False
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("stanli") == 5 and "CmdStan alone fits" in done.stdout
