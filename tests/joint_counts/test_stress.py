import pytest

from tests.quick_stress import quick_stress

pytestmark = pytest.mark.slow

test_an_awkward_case_is_sound = quick_stress(
    "joint_counts", "millions", "gamma-billions", "tiny-units", "absent-from-a-gear", "exponentiated-effort"
)
