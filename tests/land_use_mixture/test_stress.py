"""The quick stress cases."""

import pytest

from stress.cases.land_use_mixture import cases
from stress.harness import attempt


@pytest.mark.fixed_seed
@pytest.mark.parametrize("name", ["no-noise", "no-signal", "far-from-zero", "tiny-values", "constant"])
def test_an_awkward_case_is_sound_by_laplace(name):
    result = attempt(next(case for case in cases() if case.name == name), "laplace")
    assert result["sound"] and "approximation is poor" not in result["said"], result
