import pytest

from stress.cases.condition_index import cases
from stress.harness import attempt

QUICK = ("tiny-first-metric", "other-units", "sites-a-step-apart", "rows-entered-twice", "two-metrics-without-noise")


@pytest.mark.fixed_seed
@pytest.mark.parametrize("case", [case for case in cases() if case.name in QUICK], ids=lambda case: case.name)
def test_an_awkward_survey_is_fitted_or_its_cause_is_named(case):
    result = attempt(case, "laplace")
    assert result["sound"], result
