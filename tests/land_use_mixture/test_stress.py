"""The quick stress cases."""

import pytest

from tests.quick_stress import quick_stress

pytestmark = pytest.mark.slow

test_an_awkward_case_is_sound = quick_stress("land_use_mixture", "no-noise", "far-from-zero", "tiny-values", "constant")
