"""The plain program of ordinal abundance, against quadrature and against OrdinalAbundance."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pystaneco as pse
from tests.plain import ordinal_support as support
from tests.plain.contract import PlainContract, program
from tests.plain.ordinal_support import LEVELS
from tests.support import log_density, quiet

ETA = np.sqrt(0.1)


def simulate(cells, count, rng):
    """Sites in about two cells of three, and then a row with no response for each other cell."""
    sampled = rng.permutation(len(cells))[: 2 * len(cells) // 3]
    sites = cells.iloc[rng.choice(sampled, count)]
    theta = ETA * support.car_fields(cells, 1, rng)[:, 0]
    mu = -3.8 + 0.008 * sites["rain"].to_numpy() + theta[sites["cell"]]
    sites = sites.assign(abundance=support.draw_classes(mu, sites["untransformed"], [1, 2.2], rng))
    return pd.concat([sites, cells[~cells["cell"].isin(sites["cell"])]], ignore_index=True)


def build(sites, formula="abundance ~ rain", levels=LEVELS):
    options = {"coords": ("x", "y"), "graph": "queen", "ordinal": levels, "extra_data": {"u": "untransformed"}}
    return pse.StanModel(formula, sites, program("ordinal_abundance"), **options)


def in_pieces():
    rng = np.random.default_rng(1)
    cells, part = support.in_pieces(support.grid(4, rng))
    return cells, part, simulate(cells, 40, rng)


def some_values(rng, gaps=2):
    beta, alpha = rng.normal([-3, 0.006], [1, 0.001]), np.cumsum(rng.uniform(0.5, 1.5, gaps))
    return {"beta": beta, "alpha": alpha, "theta_raw": rng.normal(size=16)}


def latent_mean(sites, part, values):
    theta = ETA * support.centred(values["theta_raw"], part)
    return values["beta"][0] + values["beta"][1] * sites["rain"].to_numpy() + theta[sites["cell"]]


def chances(sites, part, values):
    return support.class_chances(latent_mean(sites, part, values), sites["untransformed"], values["alpha"])


class TestOrdinalAbundance(PlainContract):
    name = "ordinal_abundance"

    def tiny(self):
        rng = np.random.default_rng(1)
        return build(simulate(support.grid(4, rng), 40, rng))

    def example(self):
        rng = np.random.default_rng(2)
        truth = {"beta[Intercept]": -3.8, "beta[rain]": 0.008, "alpha[1]": 1, "alpha[2]": 2.2}
        return build(simulate(support.grid(15, rng), 800, rng)), truth


@pytest.mark.parametrize("classes", [4, 2])
def test_the_log_density_is_that_of_quadrature_on_a_graph_in_pieces(classes):
    (cells, part, sites), rng = in_pieces(), np.random.default_rng(3)
    sites["abundance"] = sites["abundance"].replace(dict.fromkeys(LEVELS[classes:], LEVELS[classes - 1]))
    model, seen = build(sites, levels=LEVELS[:classes]), sites.dropna()
    gaps = []
    for values in (some_values(rng, classes - 2) for _ in range(4)):
        log_lik = np.log(chances(seen, part, values)[np.arange(len(seen)), seen["abundance"].map(LEVELS.index)])
        raw = values["theta_raw"]
        prior = -(values["beta"] ** 2).sum() / 200 - raw @ support.car_precision(cells) @ raw / 2
        prior += support.level_log_density(raw, part) + np.log(np.diff(values["alpha"], prepend=0)).sum()
        density, found = support.stan_at(model, values)
        np.testing.assert_allclose(found["log_lik"], log_lik, atol=1e-7)
        gaps.append(density - prior - log_lik.sum())
    assert np.ptp(gaps) < 1e-6


@pytest.mark.stochastic
def test_the_outputs_for_sampled_and_unsampled_cells_follow_the_class_chances():
    cells, part, sites = in_pieces()
    model, values = build(sites), some_values(np.random.default_rng(4))
    found = support.stan_repeated(model, values, 2000, **model._inputs.predicting(cells, False))
    chance = chances(cells, part, values)
    np.testing.assert_allclose(found["y_mean"][0], chance @ [1, 2, 3, 4], atol=1e-7)
    support.assert_frequencies(found["y_rep"][..., None] == [1, 2, 3, 4], chance)


def test_it_predicts_presence_before_and_after_transformation():
    cells, part, sites = in_pieces()
    model, values = build(sites), some_values(np.random.default_rng(4))
    found = support.stan_at(model, values, **model._inputs.predicting(cells, False))[1]
    presence = stats.norm.cdf(latent_mean(cells, part, values))
    np.testing.assert_allclose(found["potential_presence"], presence)
    np.testing.assert_allclose(found["transformed_presence"], cells["untransformed"] * presence)


def test_the_log_posterior_is_the_tuned_models_but_for_a_constant():
    """The tuned model has no flat prior, so its exponential prior on the gaps between cuts is taken off."""
    (cells, part, sites), rng = in_pieces(), np.random.default_rng(5)
    cells, sites = (table.assign(rain=table["rain"] - cells["rain"].mean()) for table in (cells, sites))
    priors = {"Intercept": "normal(0, 10)", "rain": "normal(0, 10)", "cut_gap": "exponential(0.01)"}
    with quiet():
        records = sites.dropna()[["cell", "abundance"]]
        options = {"available": "untransformed", "coords": ("x", "y"), "spatial_variance": 0.1, "priors": priors}
        tuned = pse.OrdinalAbundance("abundance ~ rain", records, cells, levels=LEVELS, **options)
    plain, survey, gaps = build(sites), tuned._survey, []
    for values in (some_values(rng) for _ in range(4)):
        values["beta"][0] += 4
        values["theta_raw"] = support.centred(values["theta_raw"], part)
        beta = np.linalg.solve(survey.design.to_user, values["beta"])
        same = {"global": [*beta, *np.log(np.diff(values["alpha"], prepend=0))]}
        same["local"] = values["theta_raw"][survey.order]
        gaps.append(log_density(plain, values) - log_density(tuned, same) - 0.01 * values["alpha"][-1])
    assert np.ptp(gaps) < 1e-6
