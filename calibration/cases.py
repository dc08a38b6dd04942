"""A small design for each Stan program, borrowed from its tests."""

import tempfile
from functools import partial
from typing import Any

import pystaneco as pse
from calibration.ranks import Case
from pystaneco.core.coefficients import widened
from pystaneco.engine.program import Program
from tests.spatial_glm.trawls import trawls
from tests.spatial_linear.survey import below_limits, half_limits, lattice
from tests.support import contract, edit


def _case(folder: str, options: dict[str, Any] | None = None, **fields: Any) -> Case:
    tests = contract(folder)
    return Case(**{"table": tests.table, "build": partial(tests.build, **options or {})} | fields)


def _narrow_coefficients(model: Any, share: float = 0.3) -> dict[str, Any]:
    """The default normal priors are wide enough to simulate data that no survey would record."""
    return {name: widened(prior, share) for name, prior in model.priors.items() if prior.family == "normal"}


def _countable(table: Any) -> bool:
    """The sum over a shared count has a term for each animal, so a catch of millions would stall the run."""
    return table[["a", "b"]].max(axis=None) <= 200


def _edited(file: str, *replacements: tuple[str, str]) -> Case:
    """The spatial linear design, fitted by a program with a mistake in it."""

    def options(model: Any) -> dict[str, Any]:
        with tempfile.TemporaryDirectory() as folder:
            path = model.export_stan(folder)
            edit(path.parent / file, *replacements)
            return {"stan_file": Program.read(path)}

    return _case("spatial_linear", edit=options)


def _glm(family: str, formula: str = "catch ~ depth", **options: Any) -> Case:
    table = partial(trawls, family)
    return _case(
        "spatial_glm", {"family": family, "formula": formula, **options}, table=table, priors=_narrow_coefficients
    )


def _reported(report: Any, censored: str | None) -> Case:
    """The spatial linear design, with the lowest 40% of its values under a detection limit."""
    tests = contract("spatial_linear")

    def build(table: Any, **options: Any) -> Any:
        return tests.build(report(table, "lead"), censored=censored, **options)

    return Case(tests.table, build, _narrow_coefficients)


CASES = {
    "spatial-linear": _case("spatial_linear"),
    "spatial-linear-importance": _case("spatial_linear", method="importance"),
    "spatial-areal": Case(lattice, partial(pse.SpatialLinear, "value ~ depth", coords=("x", "y"), covariance="car")),
    "spatial-censored": _reported(below_limits, "below"),
    "wrong-half-limit": _reported(half_limits, None),
    "wrong-likelihood": _edited("functions/gls.stan", ("-0.5 * (N", "-(N")),
    "wrong-no-data": _edited(
        "spatial_linear.stan",
        ("target += objective", "target += 1e-9 * objective"),
        ("gram += crossprod", "gram += 1e-9 * crossprod"),
        ("gram += within", "gram += 1e-9 * within"),
    ),
    "spatial-glm-binomial": _glm("binomial", graph="voronoi"),
    "spatial-glm-negative-binomial": _glm("negative_binomial", "catch ~ depth + (1|boat)"),
    "spatial-glm-gamma": _glm("gamma"),
    "joint-counts-lognormal": _case("joint_counts", {"formula": "a + b ~ gear"}, priors=_narrow_coefficients),
    "joint-counts-shared": _case(
        "joint_counts", {"dependence": "shared"}, priors=_narrow_coefficients, plausible=_countable
    ),
    "joint-counts-groups": _case(
        "joint_counts",
        {"formula": "a ~ (1|gear)", "zero": "~ s(depth, knots=3) + (1|gear)", "dependence": None},
        priors=_narrow_coefficients,
    ),
    "joint-counts-factors": _case(
        "joint_counts", {"formula": "a + b + c ~ 1", "dependence": "factors"}, priors=_narrow_coefficients
    ),
    "space-time-counts": _case("space_time_counts", priors=_narrow_coefficients),
    "space-time-counts-boxes": _case(
        "space_time_counts",
        {"formula": "a ~ 1", "zero": "~ (1|x:y)", "zero_noise": False, "family": "negative_binomial"},
        priors=_narrow_coefficients,
    ),
    "advection-diffusion": _case("advection_diffusion", method="importance"),
    "wavelet-dynamics": _case("wavelet_dynamics", {"coarse": 1, "drift": None, "finest": "separate"}),
    "moving-knot-dynamics": _case("moving_knot_dynamics", {"remainder_range": 4}),
    "condition-index": _case("condition_index", priors=_narrow_coefficients),
    "ordinal-abundance": _case("ordinal_abundance", priors=_narrow_coefficients),
    "land-use-mixture": _case("land_use_mixture"),
}
