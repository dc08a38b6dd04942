import pytest

from tests.quick_stress import quick_stress

pytestmark = pytest.mark.slow

test_awkward_data_are_fitted_or_the_cause_is_named = quick_stress(
    "wavelet_dynamics", "huge-values", "far-origin", "no-noise", "frozen", "a-tenth-missing", "drifting"
)
