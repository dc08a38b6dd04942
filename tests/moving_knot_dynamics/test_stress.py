import pytest

from tests.quick_stress import quick_stress

pytestmark = pytest.mark.slow

test_awkward_data_are_fitted_or_the_cause_is_named = quick_stress(
    "moving_knot_dynamics", "tiny-values", "a-hollow", "scattered", "missing-frame", "mostly-noise", draws=20_000
)
