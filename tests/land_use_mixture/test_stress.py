"""The quick stress cases."""

from tests.quick_stress import quick_stress

test_an_awkward_case_is_sound = quick_stress("land_use_mixture", "no-noise", "far-from-zero", "tiny-values", "constant")
