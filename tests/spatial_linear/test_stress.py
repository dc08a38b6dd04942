import pytest

from tests.quick_stress import quick_stress

pytestmark = pytest.mark.slow

test_an_awkward_survey_is_fitted_or_its_cause_is_named = quick_stress(
    "spatial_linear", "no-field", "huge-values", "tiny-values", "metres", "few-rows", "near-replicates", "entered-twice"
)
