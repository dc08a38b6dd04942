import pytest

from tests.quick_stress import quick_stress

pytestmark = pytest.mark.slow

test_awkward_data_are_fitted_or_the_cause_is_named = quick_stress(
    "advection_diffusion",
    "no-process-noise",
    "hardly-any-noise",
    "exact-plume",
    "rows-entered-twice",
    "tiny-lengths",
    "inflow",
)
