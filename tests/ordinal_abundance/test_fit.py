"""Recovery from the independent simulator, and the fit's results against draw-by-draw calculations."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import pystaneco as pse
from pystaneco.engine.base import Options
from pystaneco.models.ordinal_abundance import whitening
from pystaneco.models.ordinal_abundance.laplace import SparseLaplace
from pystaneco.studies import protea, protea_presence
from tests.ordinal_abundance.atlas import CELLS, LEVELS, SITES, TRUTH, atlas, build, observed_by_quadrature
from tests.quick_stress import quick_stress
from tests.support import assert_recovers, check_download, dataset, quiet, same_data

MIDPOINTS = [0, 5, 50, 150]
OPTIONS = {"seed": 1, "engine": "embedded", "progress": False, "cores": 1}


def first_look(model, draws=30):
    with quiet():
        return model.fit("laplace", draws=draws, **OPTIONS)


@pytest.fixture(scope="module")
def fit():
    return first_look(build())


def draws_in(fit, cell):
    """The latent mean and the cuts, from the public draws and the user's own covariates."""
    posterior = fit.idata["posterior"].to_dataset().isel(chain=0)
    row = CELLS.set_index("cell").loc[cell]
    mu = posterior["beta"].to_numpy() @ [1, row["rain"], row["frost"]] + posterior["spatial_effect"].sel(cell=cell)
    return mu.to_numpy(), np.pad(posterior["cut"].to_numpy(), [(0, 0), (1, 0)]), row["intact"]


@pytest.mark.slow
@pytest.mark.stochastic
def test_nuts_recovers_the_truth_and_laplace_is_near_it():
    sites, cells = same_data()(atlas)(18, 14, 2500)
    model = build(sites, cells)
    with quiet():
        fit = model.fit(draws=400, chains=2, warmup=100, **OPTIONS)
    summary = fit.summary()
    assert_recovers(summary, TRUTH)
    assert summary["ess_bulk"].min() > 100 and not fit.idata["sample_stats"]["diverging"].any()
    for table, truth in ((fit.latent(), cells["mu"]), (fit.spatial_effect(), cells["field"])):
        assert truth.between(table["lower"], table["upper"]).mean() > 0.88
        error = (truth - table["estimate"]).std()
        assert error == pytest.approx(np.sqrt(np.mean(table["sd"] ** 2)), rel=0.25) and error < truth.std()
    quick = first_look(model, 1000).summary()
    assert np.abs((quick["estimate"] - summary["estimate"]) / summary["sd"]).max() < 0.4
    assert (quick["sd"] / summary["sd"]).between(0.75, 1.25).all()


@pytest.mark.slow
@pytest.mark.stochastic
def test_laplace_is_silent_on_a_large_well_sampled_grid_and_names_a_parameter_that_is_moved(monkeypatch):
    model = build(*atlas(24, 20, 20_000))
    assert first_look(model, 400).diagnose().ok
    recentre = SparseLaplace._recentre

    def moved(laplace, rng):
        return recentre(laplace, rng) + laplace.peak.move(laplace.root[:, 2])

    monkeypatch.setattr(SparseLaplace, "_recentre", moved)
    assert re.search(r"poor for 'frost'.* off by about (0\.[89]|1\.[012]) ", str(first_look(model, 400).diagnose()))


test_awkward_surveys = quick_stress(
    "ordinal_abundance", "separated", "huge-counts", "tiny-units", "labels-as-text", "rounded-across-180", "blocks"
)


@pytest.mark.slow
@pytest.mark.stochastic
def test_whitening_again_after_a_pilot_finds_the_posterior_of_thin_data(monkeypatch):
    """One record a cell and a rough field: the Laplace approximation puts the variance too low."""
    sites, cells = same_data()(atlas)(14, 12, 400, variance=12)
    model = build(sites.drop_duplicates("cell"), cells)
    first = model._whiten(Options()).coordinates["global_centre"][-1]
    with quiet():
        draws = np.log(model.fit(draws=600, chains=1, warmup=150, **OPTIONS)._draws("spatial_variance"))
    monkeypatch.setattr(whitening, "_SMALL", 0)
    again = model._whiten(Options()).coordinates["global_centre"][-1]
    assert first < again and abs(again - draws.mean()) < 1.5 * draws.std()


def test_one_site_a_cell_gets_a_remark(fit):
    assert "one site a cell" in first_look(build(SITES.drop_duplicates("cell"))).diagnose().remarks[0]
    assert not fit.diagnose().remarks


def test_maps_are_summaries_of_each_draws_values(fit):
    position = CELLS["intact"].argmin()
    cell = CELLS["cell"][position]
    mu, cuts, share = draws_in(fit, cell)
    potential = np.diff(ndtr(cuts - mu[:, None]), prepend=0, append=1)
    expected = {
        "potential": potential,
        "transformed": share * potential + [1 - share, 0, 0, 0],
        "observed": np.array([observed_by_quadrature(*draw, share) for draw in zip(mu, cuts, strict=True)]),
    }
    for kind, chances in expected.items():
        np.testing.assert_allclose(fit.abundance(kind).loc[cell, LEVELS], chances.mean(axis=0), rtol=1e-5)
        long = fit.abundance_intervals(kind, level=0.5).set_index(["cell", "abundance"]).loc[cell]
        np.testing.assert_allclose(long.loc[LEVELS, "upper"], np.quantile(chances, 0.75, axis=0), rtol=1e-5)
    expected["lost"] = expected["potential"] - expected["transformed"]
    for kind, chances in expected.items():
        means = chances @ [1, 5, 50, 150]
        row = fit.mean_abundance(dict(zip(LEVELS, [1, 5, 50, 150], strict=True)), kind).iloc[position]
        assert (row["estimate"], row["sd"]) == pytest.approx((means.mean(), means.std(ddof=1)), rel=1e-5)
    assert fit.latent().loc[position, ["x", "y"]].tolist() == CELLS.loc[position, ["x", "y"]].tolist()
    assert fit.latent()["estimate"][position] == pytest.approx(mu.mean())
    assert fit.latent("transformed")["estimate"][position] < mu.mean()
    recorded = expected["observed"].mean(axis=0)
    predicted = fit.predict(pd.DataFrame({"cell": [cell]}), level=0.8).iloc[0]
    assert predicted["estimate"] == pytest.approx(recorded @ np.arange(4), rel=1e-5)
    assert predicted["sd"] ** 2 == pytest.approx(recorded @ np.arange(4) ** 2 - predicted["estimate"] ** 2, rel=1e-5)
    assert predicted["upper"] == np.searchsorted(recorded.cumsum(), 0.9)


@pytest.mark.stochastic
def test_the_regional_mean_is_the_mean_of_the_cells(fit):
    regional = fit.regional_abundance(MIDPOINTS)["estimate"]
    for kind in ("potential", "transformed", "lost"):
        assert regional[kind] == pytest.approx(fit.mean_abundance(MIDPOINTS, kind)["estimate"].mean())
    assert regional["share_lost"] == pytest.approx(regional["lost"] / regional["potential"], rel=0.1)


def test_zero_causes_and_pointwise_likelihoods(fit):
    causes = fit.zero_causes()
    assert causes.index.equals(SITES.index[SITES["abundance"] == "none"])
    np.testing.assert_allclose(causes.sum(axis=1), 1)
    site = causes["transformed"].idxmax()
    mu, cuts, share = draws_in(fit, SITES["cell"][site])
    absent = np.array([observed_by_quadrature(*draw, share)[0] for draw in zip(mu, cuts, strict=True)])
    assert causes["unsuitable"][site] == pytest.approx(np.mean(ndtr(-mu) / absent))
    assert causes["transformed"][site] == pytest.approx(np.mean((1 - share) * ndtr(mu) / absent))
    np.testing.assert_allclose(fit._pointwise()[:, site], np.log(absent), rtol=1e-6)


@pytest.mark.stochastic
def test_replicates_follow_the_observed_probabilities(fit):
    frequencies = np.bincount(fit.replicate(600).astype(int).ravel()) / (600 * len(SITES))
    np.testing.assert_allclose(frequencies, fit.abundance("observed").loc[SITES["cell"]].mean(), atol=0.008)


def test_scenarios_replace_only_the_columns_given(fit):
    pd.testing.assert_frame_equal(fit.abundance("transformed", CELLS[["cell"]].assign(intact=1)), fit.abundance())
    assert (fit.abundance("observed", CELLS.assign(intact=0))["none"] == 1).all()
    wetter = CELLS[["cell", "rain"]].assign(rain=CELLS["rain"] + 10).iloc[::-2]
    change = (fit.latent(new=wetter)["estimate"] - fit.latent()["estimate"])[wetter.index]
    np.testing.assert_allclose(change, 10 * fit.summary().loc["rain", "estimate"])
    with pytest.raises(pse.InputError, match="outside 0 to 1 in rows 0, 1"):
        fit.abundance("transformed", CELLS.assign(intact=2))
    with pytest.raises(pse.InputError, match="unknown cell"):
        fit.predict(pd.DataFrame({"cell": ["elsewhere"]}))
    with pytest.raises(pse.InputError, match="a number for each of the levels"):
        fit.mean_abundance([5, 50, 150])
    with pytest.raises(pse.InputError, match="Did you mean 'potential'"):
        fit.abundance("potental")


def test_order_units_and_labels_change_nothing(fit):
    cells = CELLS.sample(frac=1, random_state=1)
    cells = cells.assign(x=cells["x"] * 1550 + 4e5, y=cells["y"] * 1850 + 6e6, cell=cells["cell"].str[::-1])
    sites = SITES.assign(cell=SITES["cell"].str[::-1], abundance=SITES["abundance"].map(LEVELS.index))[::-1]
    other = first_look(build(sites, cells, levels=None))
    pd.testing.assert_frame_equal(other.summary(), fit.summary())
    np.testing.assert_allclose(other.abundance("observed"), fit.abundance("observed").loc[CELLS["cell"][cells.index]])


@pytest.mark.stochastic
def test_a_fixed_variance_scales_the_field():
    none, small = (first_look(build(spatial_variance=value), 200) for value in (0, 1e-4))
    assert "spatial_variance" not in none.summary().index
    assert (none.spatial_effect()["sd"] == 0).all()
    assert small.spatial_effect()["sd"].iloc[-1] == pytest.approx(0.01, rel=0.2)  # the lone cell


@pytest.mark.stochastic
def test_simulate_follows_given_values():
    model = build(*atlas(count=20_000))
    values = {"Intercept": -1, "rain": 0.1, "frost": 0.5, "cut(1)": 1, "cut(2)": 1.5, "spatial_variance": 0}
    simulated = model.simulate(values, seed=1)
    assert simulated.attrs["parameters"] == values
    cells = model.cells.set_index("cell")
    mu = -1 + 0.1 * cells["rain"] + 0.5 * cells["frost"]
    chances = {cell: observed_by_quadrature(mu[cell], [0, 1, 1.5], cells["intact"][cell]) for cell in cells.index}
    expected = np.mean([chances[cell] for cell in simulated["cell"]], axis=0)
    np.testing.assert_allclose(simulated["abundance"].value_counts(normalize=True)[LEVELS], expected, atol=0.012)
    with pytest.raises(pse.InputError, match="cuts must rise"):
        model.simulate(values | {"cut(2)": 0.5})


@pytest.mark.slow
def test_the_protea_download(mirror, monkeypatch, tmp_path):
    check_download("protea", mirror, monkeypatch, tmp_path)


@pytest.mark.slow
@pytest.mark.stochastic
def test_the_study_on_a_corner_of_the_grid():
    dataset("protea")
    with quiet():
        study = protea.run(share=0.04, method="laplace", draws=200, **OPTIONS)
    recovery, _, maps, _ = study.tables.values()
    assert recovery.loc["min07", "simulated"] == -0.8248
    assert (recovery["difference"].abs() < 3.5 * recovery["sd"]).all()
    assert maps.loc["potential class probabilities", "correlation"] > 0.95


@pytest.mark.slow
@pytest.mark.stochastic
def test_the_real_presences_on_a_corner_of_the_grid():
    dataset("protea")
    with quiet():
        study = protea_presence.run(share=0.06, method="laplace", draws=100, **OPTIONS)
    beside, *fitted = study.tables.values()
    assert (beside["published"] == -0.8248).all() and (beside["ours"] < 0).all()
    assert list(beside["ours"]) == [table.loc["min07", "estimate"] for table in fitted]
