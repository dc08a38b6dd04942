import pytest

from tests.quick_stress import quick_stress

pytestmark = pytest.mark.slow

test_an_awkward_case_is_sound = quick_stress(
    "space_time_counts", "millions", "narrow-strip", "missing-counts", "boxes-on-a-line", "idle-box-effect"
)
