"""The programs that the release with format 2 exported, and an edited fit that it saved, give what they gave there."""

import json

import numpy as np
import pytest

import pystaneco as pse
from pystaneco.engine.base import Options
from tests.edit_contract import followed
from tests.programs import FOLDERS, tiny
from tests.support import FIXTURES, contract, quiet

RELEASED = FIXTURES / "programs-2"
RECORDED = json.loads((RELEASED / "values.json").read_text())

pytestmark = pytest.mark.fixed_seed


@pytest.mark.parametrize("own_functions", [True, False])
@pytest.mark.parametrize("name", FOLDERS)
def test_an_exported_program_has_its_density_under_its_priors(name, own_functions, tmp_path):
    path = RELEASED / f"{name}.stan"
    if not own_functions:
        (path := tmp_path / path.name).write_bytes((RELEASED / path.name).read_bytes())
    recorded = RECORDED[name]
    priors = {label: pse.Prior(family, arguments) for label, (family, arguments) in recorded["priors"].items()}
    with tiny(name, stan_file=path, priors=priors)._open(Options()) as stan:
        points = stan.locate({variable: np.array(values) for variable, values in recorded["parameters"].items()})
        np.testing.assert_allclose(stan.densities(points), recorded["log_density"], rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", FOLDERS)
def test_an_exported_program_still_fits(name):
    with followed():
        fit = tiny(name, stan_file=RELEASED / f"{name}.stan").fit(
            "laplace", draws=60, engine="embedded", seed=1, progress=False
        )
        assert np.isfinite(fit.predict(fit.model.data.iloc[:3])["estimate"].to_numpy()).all()
    assert "changes nothing" not in str(fit.diagnose())


def test_an_edited_fit_still_predicts():
    fit = pse.load(FIXTURES / "edited_spatial_glm-2.nc")
    with quiet():
        tables = fit.summary().iloc[:, :4], fit.predict(contract("spatial_glm").new(), "mean")
    found = np.concatenate([table.to_numpy().ravel() for table in tables])
    np.testing.assert_allclose(found, np.loadtxt(FIXTURES / "edited_spatial_glm-2.txt"), rtol=1e-6)
