import pytest

from tests.quick_stress import quick_stress

pytestmark = pytest.mark.slow

test_an_awkward_survey_is_fitted_or_its_cause_is_named = quick_stress(
    "condition_index",
    "tiny-first-metric",
    "other-units",
    "sites-a-step-apart",
    "rows-entered-twice",
    "two-metrics-without-noise",
)
