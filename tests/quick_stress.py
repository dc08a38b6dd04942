"""The stress cases that are quick enough to be tests."""

from dataclasses import replace
from importlib import import_module

import pytest

from stress.harness import attempt
from tests.support import same_data


def quick_stress(folder, *names, **options):
    """A test of these cases by Laplace. Each is one data set, so `--reseed` changes its fit and its last bits."""
    with same_data():
        cases = {case.name: case for case in import_module(f"stress.cases.{folder}").cases()}

    @pytest.mark.slow
    @pytest.mark.stochastic
    @pytest.mark.parametrize("name", names)
    def test(name):
        result = attempt(replace(cases[name], build=same_data()(cases[name].build)), "laplace", **options)
        assert result["sound"], result

    return test
