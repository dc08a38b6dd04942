"""The quick stress cases of both count models."""

import pytest

from stress.cases import joint_counts, space_time_counts
from stress.harness import attempt

QUICK = {
    joint_counts: ["millions", "gamma-billions", "tiny-units", "absent-from-a-gear", "exponentiated-effort"],
    space_time_counts: ["millions", "narrow-strip", "missing-counts", "boxes-on-a-line"],
}


@pytest.mark.stochastic
@pytest.mark.parametrize(("cases", "name"), [(cases, name) for cases, names in QUICK.items() for name in names])
def test_an_awkward_case_is_sound(cases, name):
    result = attempt(next(case for case in cases.cases() if case.name == name), "laplace")
    assert result["sound"], result
