import pytest

from stress.cases.spatial_glm import cases
from stress.harness import attempt

QUICK = ("no-field", "metres", "catches-in-grams", "large-units", "an-outlier", "an-empty-level")


@pytest.mark.fixed_seed
@pytest.mark.parametrize("case", [case for case in cases() if case.name in QUICK], ids=lambda case: case.name)
def test_an_awkward_survey_is_fitted_or_its_cause_is_named(case):
    result = attempt(case, "laplace")
    assert result["sound"], result
