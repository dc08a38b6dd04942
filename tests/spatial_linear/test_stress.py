"""The quick stress cases."""

import pytest

from stress.cases.spatial_linear import cases
from stress.harness import attempt

QUICK = ("no-field", "huge-values", "tiny-values", "metres", "few-rows", "near-replicates", "entered-twice")


@pytest.mark.stochastic
@pytest.mark.parametrize("case", [case for case in cases() if case.name in QUICK], ids=lambda case: case.name)
def test_an_awkward_survey_gets_a_sound_fit(case):
    result = attempt(case, "laplace")
    assert result["sound"], result
