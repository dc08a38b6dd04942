"""The common interface, edits and both engines, for the areal and the censored program."""

import warnings

import numpy as np
import pandas as pd
import pytest
import stanli

import pystaneco as pse
from pystaneco.engine.base import Options
from pystaneco.engine.translations import translate
from tests.contract import assert_engines_agree
from tests.edit_contract import NEW_PARAMETER, UNFOLLOWED, followed
from tests.spatial_linear.survey import below_limits, lattice, survey
from tests.spatial_linear.test_areal import polygons
from tests.support import Inline, edit, needs_cmdstan, quiet


def areal(formula="value ~ depth", **options):
    return pse.SpatialLinear(formula, polygons(lattice()), **{"covariance": "car"} | options)


def censored(formula="value ~ depth", **options):
    table = below_limits(survey().assign(value=lambda t: np.log(t["lead"])), "value")
    return pse.SpatialLinear(formula, table, coords=("x", "y"), censored="below", **options)


RICH = {"formula": "value ~ s(depth, knots=4) + (depth|plot)", "partition": "year"}
VARIANTS = {
    areal: [{}, RICH | {"covariance": "sar", "nugget": True}],
    censored: [{}, RICH | {"covariance": "matern"}, {"covariance": None}, {"neighbours": 4, "anisotropy": True}],
}
both = pytest.mark.parametrize("build", VARIANTS)


def quick(model, **options):
    with quiet():
        return model.fit("laplace", draws=60, seed=1, progress=False, **{"engine": "embedded"} | options)


@pytest.mark.slow
@both
@pytest.mark.stochastic
def test_the_common_interface(build, tmp_path):
    model = build(**RICH)
    fit, new = quick(model), model.data.iloc[[3, 0, 5]]
    loaded = pse.load(fit.save(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(loaded.predict(new), fit.predict(new))
    pd.testing.assert_frame_equal(fit.predict(new[1:2]), fit.predict(new)[1:2])
    assert np.isfinite(fit.replicate(3)).all() and np.isfinite(model.simulate(seed=1)["value"]).all()
    assert np.isfinite(quick(model, prior_only=True).replicate(2)).all()
    with quiet():
        assert np.isfinite(pse.compare({"rich": fit, "plain": quick(build())})["elpd_loo"]).all()
        scores = pse.cross_validate(build(), 2, method="laplace", draws=40, seed=1, executor=Inline(), progress=False)
    assert not scores.failures and scores.summary()["coverage"].item() > 0.7
    assert fit.plot_kinds[0] == "map" and fit.plot().draw()


@both
def test_the_embedded_engine_compiles_all_of_the_program(build):
    for model in (build(**options) for options in VARIANTS[build]):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            stanli.Model(mir=translate(model.stan_code), data=model.stan_data)


@pytest.mark.slow
@both
def test_every_prior_reaches_the_density(build):
    def density(model):
        with model._open(Options()) as stan:
            return stan.gradient(stan.unconstrain(model._initial_values()[0]) + 0.05)[0]

    model = build(**VARIANTS[build][1])
    for name, prior in model.priors.items():
        changed = {name: (*prior.arguments[:-1], 1.3 * prior.arguments[-1])}
        assert abs(density(build(**VARIANTS[build][1], priors=changed)) - density(model)) > 1e-9, name


@pytest.mark.slow
@both
def test_the_guard_passes_a_marked_edit_and_catches_another(build, tmp_path):
    place = "beta_sd = prior_beta_sd .* unit;"
    path = edit(build().export_stan(tmp_path), *NEW_PARAMETER, (place, f"{place}\nbeta_sd[2] = my_extra / 10;"))
    options = {"stan_file": path, "extra_data": {"my_centre": 3}}
    for variant in VARIANTS[build]:
        assert build(**variant, **options)._unfollowed() is None, variant
    with followed():
        fit = quick(build(**options))
        assert np.isfinite(fit.predict()["sd"]).all() and np.isfinite(fit.model.simulate(seed=1)["value"]).all()
    edit(path, ("\nmodel {", "\nmodel {\n  if (!prior_only) {\n    target += -50 * square(my_extra - 3);\n  }"))
    assert UNFOLLOWED in quick(build(**options)).diagnose().problems[0]


@both
@needs_cmdstan
def test_the_engines_agree(build):
    for options in VARIANTS[build]:
        assert_engines_agree(build(**options))
    with quiet():
        fit = build().fit(seed=1, chains=2, draws=50, engine="cmdstan", progress=False)
    assert np.isfinite(fit.predict()["estimate"]).all()
