"""Edits to the program reach every result. Each is held to quadrature over the public draws."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, ndtr
from scipy.stats import norm

import pystaneco as pse
from pystaneco.core.criteria import psis_loo
from tests.edit_contract import followed
from tests.ordinal_abundance.atlas import CELLS, LEVELS, SITES, build, stages
from tests.support import Inline, assert_recovers, edit, same_data

pytestmark = pytest.mark.slow

ERROR_VARIANCE = (
    ("\nparameters {", "\nparameters {\n  real<lower=0> error_variance;"),
    ("real error_sd = 1;", "real error_sd = sqrt(error_variance);"),
    ("\nmodel {", "\nmodel {\n  error_variance ~ lognormal(0, 1.5);"),
)
OBSERVER = (
    ("\n  // Priors", "\n  int observer_levels;\n  array[S] int observer;\n  vector[S] slope;\n  // Priors"),
    ("\nparameters {", "\nparameters {\n  vector[observer_levels] skill;\n  real steepness;"),
    ("X * beta + theta;", "X * beta + theta + skill[observer] + steepness * slope;"),
    ("\nmodel {", "\nmodel {\n  skill ~ normal(0, 1);\n  steepness ~ normal(0, 1);"),
)
QUICK = {"method": "laplace", "draws": 400, "seed": 1, "progress": False, "cores": 1}
TRUTH = {"Intercept": 1.0, "rain": 2.0, "cut(1)": 2.0, "cut(2)": 4.0, "error_variance": 9.0}


@cache
@same_data()
def noisy_survey():
    rng = np.random.default_rng(1)
    cells = pd.DataFrame(np.ndindex(6, 5), columns=["x", "y"]).reset_index(names="cell")
    cells = cells.assign(rain=np.linspace(-2, 3, 30)[np.arange(30) * 7 % 30], intact=rng.uniform(0.9, 1, 30))
    visited = cells.iloc[rng.choice(30, 1500)]
    recorded = stages(1 + 2 * visited["rain"].to_numpy(), visited["intact"].to_numpy(), rng, error_sd=3)[2]
    classes = np.array(LEVELS)[np.digitize(recorded, [0, 2, 4])]
    return pd.DataFrame({"cell": visited["cell"].to_numpy(), "abundance": classes}), cells


def noisy_model(sites=None, **options):
    every, cells = noisy_survey()
    return build(every if sites is None else sites, cells, "abundance ~ rain", spatial_variance=0.01, **options)


def posterior(fit):
    return fit.idata["posterior"].to_dataset().isel(chain=0)


def by_quadrature(mu, cut, share, error_sd):
    """The chances (draw, row, class) of each record, integrating over potential abundance above zero."""
    nodes, weights = np.polynomial.legendre.leggauss(120)
    z, cuts = 12 * (1 + nodes), np.pad(cut, [(0, 0), (1, 0)])
    passing = ndtr((z[:, None] - cuts[:, None]) / np.reshape(error_sd, (-1, 1, 1)))
    return -np.diff(share[:, None] * (12 * weights * norm.pdf(z - mu[..., None]) @ passing), prepend=1, append=0)


def noisy_chances(fit):
    draws, cells = posterior(fit), noisy_survey()[1]
    mu = (
        draws["beta"].to_numpy() @ [np.ones(30), cells["rain"]] + draws["spatial_effect"].sel(cell=range(30)).to_numpy()
    )
    return by_quadrature(
        mu, draws["cut"].to_numpy(), cells["intact"].to_numpy(), draws["error_variance"].to_numpy() ** 0.5
    )


def log_chances(chances, sites):
    return np.log(chances[:, sites["cell"], sites["abundance"].map(LEVELS.index).to_numpy(int)])


@pytest.fixture(scope="module")
def noisy_program(tmp_path_factory):
    return edit(build().export_stan(tmp_path_factory.mktemp("noisy")), *ERROR_VARIANCE)


@pytest.mark.stochastic
def test_an_estimated_error_variance_reaches_predictions_replicates_and_loo(noisy_program, engine):
    sites, cells = noisy_survey()
    with followed():
        fit, plain = (
            model.fit(engine=engine, **QUICK) for model in (noisy_model(stan_file=noisy_program), noisy_model())
        )
        assert_recovers(fit.summary(), TRUTH)
        chances = noisy_chances(fit)
        np.testing.assert_allclose(fit.abundance("observed"), chances.mean(axis=0), atol=1e-6)
        np.testing.assert_allclose(fit.predict(cells)["estimate"], chances.mean(axis=0) @ np.arange(4), atol=1e-5)
        replicated = fit.replicate(400)[..., 0].mean(axis=0)
        by_cell = pd.Series(replicated).groupby(sites["cell"]).mean()
        np.testing.assert_allclose(by_cell, chances.mean(axis=0) @ np.arange(4), atol=0.05)
        scores = pse.compare({"edited": fit, "plain": plain})
    assert scores.loc["edited", "elpd_loo"] == pytest.approx(
        psis_loo(log_chances(chances, sites))["elpd"].sum(), abs=0.01
    )
    assert scores.index[0] == "edited" and scores.loc["plain", "difference"] > 10


@pytest.mark.stochastic
def test_an_estimated_error_variance_reaches_cross_validation_and_simulation(noisy_program, engine):
    sites, model = noisy_survey()[0], noisy_model(stan_file=noisy_program)
    halves = np.arange(len(sites)) % 2
    with followed():
        result = pse.cross_validate(model, halves, executor=Inline(), engine=engine, **QUICK)
        expected = np.empty(len(sites))
        for half in (0, 1):
            fit = noisy_model(sites[halves != half], stan_file=noisy_program).fit(engine=engine, **QUICK)
            held_out = log_chances(noisy_chances(fit), sites[halves == half])
            expected[halves == half] = logsumexp(held_out, axis=0) - np.log(len(held_out))
        assert result.summary()["log_score"].item() == pytest.approx(expected.mean(), abs=0.003)
        simulated = model.simulate(TRUTH | {"Intercept": 3, "rain": 0}, seed=1)
    chances = by_quadrature(np.array([[3.0]]), [[2, 4]], model.cells["intact"][sites["cell"]].mean()[None], 3)
    np.testing.assert_allclose(simulated["abundance"].value_counts(normalize=True)[LEVELS], chances[0, 0], atol=0.05)


def test_columns_of_the_sites_and_of_the_cells_follow_their_rows(tmp_path):
    sites = SITES.assign(observer=np.resize(["kim", "ali", "ali", "ros"], len(SITES)))
    cells = CELLS.assign(slope=np.cos(np.arange(len(CELLS))))
    program = edit(build().export_stan(tmp_path), *OBSERVER)
    with followed():
        fit = build(sites, cells, stan_file=program, extra_data={"observer": "observer", "slope": "slope"}).fit(
            engine="embedded", **QUICK
        )
        draws, rows = posterior(fit), sites.merge(cells, how="left")
        mu = draws["beta"].to_numpy() @ [np.ones(len(rows)), rows["rain"], rows["frost"]]
        mu += draws["spatial_effect"].sel(cell=list(rows["cell"])).to_numpy() + np.outer(
            draws["steepness"], rows["slope"]
        )
        mu += draws["skill"].to_numpy()[:, rows["observer"].map(["ali", "kim", "ros"].index).to_numpy(int)]
        chances = by_quadrature(mu, draws["cut"].to_numpy(), rows["intact"].to_numpy(), 1)
        np.testing.assert_allclose(fit._pointwise(), log_chances(chances, sites.assign(cell=sites.index)), atol=1e-4)
        np.testing.assert_allclose(fit.latent(new=sites[::-1])["estimate"], mu.mean(axis=0)[::-1], atol=1e-5)
        with pytest.raises(pse.InputError, match="reads the column 'observer'"):
            fit.abundance()


@pytest.mark.parametrize(
    ("change", "is_followed"), [("X * beta + unit_field[node];", True), ("X * beta - mean(X * beta) + beta[1];", False)]
)
def test_the_guard_tells_a_rescaled_field_from_rows_that_depend_on_each_other(change, is_followed, tmp_path):
    program = edit(build().export_stan(tmp_path), ("X * beta + theta;", change))
    priors = dict.fromkeys(["rain", "frost"], (0, 2))  # so that both programs see the same columns
    with pytest.warns() if not is_followed else followed():
        fit = build(stan_file=program, spatial_variance=0, priors=priors).fit(engine="embedded", **QUICK)
    assert (fit._edit_problem is None) == is_followed
    if is_followed:
        with followed():
            built_in = build(spatial_variance=1, priors=priors).fit(engine="embedded", **QUICK)
        pd.testing.assert_frame_equal(fit.latent(), built_in.latent(), atol=1e-3)
