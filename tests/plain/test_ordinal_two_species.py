"""The plain program of two species' ordinal abundance, against quadrature and the MCAR's own density."""

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from tests.plain import ordinal_support as support
from tests.plain.contract import PlainContract, program
from tests.plain.ordinal_support import LEVELS

SPECIES = ["punctata", "repens"]
BETA = np.array([[-2.5, 3.5], [0.006, -0.004]])
ALPHA = np.array([[1, 2.2], [1.3, 2.4]])
ETA, RHO = np.array([1.8, 1.5]), 0.7


def simulate(cells, count, rng):
    """Sites, a few of which lack the second species' record; then a row with no response for each other cell."""
    sites = cells.iloc[rng.choice(len(cells), count)]
    theta = support.car_fields(cells, 2, rng) @ np.linalg.cholesky([[1, RHO], [RHO, 1]]).T * ETA
    mu = BETA[0] + np.outer(sites["rain"], BETA[1]) + theta[sites["cell"]]
    untransformed = rng.random(count) < sites["untransformed"].to_numpy()
    records = {name: support.draw_classes(mu[:, j], untransformed, ALPHA[j], rng) for j, name in enumerate(SPECIES)}
    records["repens"][1::15] = None
    return pd.concat([sites.assign(**records), cells[~cells["cell"].isin(sites["cell"])]], ignore_index=True)


def build(sites):
    options = {"coords": ("x", "y"), "graph": "queen", "ordinal": LEVELS, "extra_data": {"u": "untransformed"}}
    return pse.StanModel("punctata + repens ~ rain", sites, program("ordinal_two_species"), **options)


def in_pieces():
    rng = np.random.default_rng(1)
    cells, part = support.in_pieces(support.grid(4, rng))
    return cells, part, simulate(cells, 40, rng)


def some_values(rng):
    return {
        "beta": rng.normal(BETA, [[0.5], [0.0005]]),
        "alpha": np.cumsum(rng.uniform(0.5, 1.5, (2, 2)), axis=1),
        "eta": rng.uniform(0.3, 1, 2),
        "rho": rng.uniform(-0.9, 0.9),
        "first_raw": rng.normal(size=16),
        "second_raw": rng.normal(size=16),
    }


def covariance(values):
    return np.outer(values["eta"], values["eta"]) * [[1, values["rho"]], [values["rho"], 1]]


def free_fields(values):
    return np.column_stack([values["first_raw"], values["second_raw"]]) @ np.linalg.cholesky(covariance(values)).T


def joint_chances(sites, part, values):
    """As (site, first species' class, second species' class)."""
    theta = np.column_stack([support.centred(field, part) for field in free_fields(values).T])
    mu = values["beta"][0] + np.outer(sites["rain"], values["beta"][1]) + theta[sites["cell"]]
    each = [support.class_chances(mu[:, j], np.ones(len(mu)), values["alpha"][j]) for j in range(2)]
    joint = np.einsum("i,ia,ib->iab", sites["untransformed"], *each)
    joint[:, 0, 0] += 1 - sites["untransformed"].to_numpy()
    return joint


class TestOrdinalTwoSpecies(PlainContract):
    name = "ordinal_two_species"

    def tiny(self):
        rng = np.random.default_rng(1)
        return build(simulate(support.grid(4, rng), 40, rng))

    def example(self):
        rng = np.random.default_rng(2)
        truth = {"rho": RHO}
        for j, name in enumerate(SPECIES):
            truth |= {f"beta[Intercept,{name}]": BETA[0, j], f"beta[rain,{name}]": BETA[1, j], f"eta[{name}]": ETA[j]}
            truth |= {f"alpha[{name},{k + 1}]": ALPHA[j, k] for k in range(2)}
        return build(simulate(support.grid(12, rng), 720, rng)), truth

    def assert_example(self, summary, truth):
        """The data must also narrow the correlation, whose prior has a standard deviation of 0.58."""
        super().assert_example(summary, truth)
        assert summary.loc["rho", "sd"] < 0.25


def test_the_log_density_is_that_of_quadrature_and_a_separable_mcar():
    (cells, part, sites), rng = in_pieces(), np.random.default_rng(3)
    sites.loc[2, "punctata"] = None
    model, seen = build(sites), sites.dropna(subset=SPECIES, how="all")
    possible = [(seen[name].to_numpy()[:, None] == LEVELS) | seen[[name]].isna().to_numpy() for name in SPECIES]
    same_part = part[:, None] == part
    precision = support.car_precision(cells) + same_part / same_part.sum(axis=1)
    gaps = []
    for values in (some_values(rng) for _ in range(4)):
        log_lik = np.log(np.einsum("iab,ia,ib->i", joint_chances(seen, part, values), *possible))
        fields = free_fields(values).ravel()  # the MCAR's determinant cancels the Jacobian of this map
        prior = -fields @ np.kron(precision, np.linalg.inv(covariance(values))) @ fields / 2
        prior -= (values["beta"] ** 2).sum() / 200 + (values["eta"] ** 2).sum() / 8
        jacobian = np.log([*np.diff(values["alpha"], prepend=0).ravel(), *values["eta"], 1 - values["rho"] ** 2]).sum()
        density, found = support.stan_at(model, values)
        np.testing.assert_allclose(found["log_lik"], log_lik, atol=1e-7)
        gaps.append(density - prior - jacobian - log_lik.sum())
    assert np.ptp(gaps) < 1e-6


@pytest.mark.stochastic
def test_the_outputs_for_any_cell_follow_the_joint_chances():
    cells, part, sites = in_pieces()
    model, values = build(sites), some_values(np.random.default_rng(4))
    found = support.stan_repeated(model, values, 2000, **model._inputs.predicting(cells, False))
    joint = joint_chances(cells, part, values)
    means = np.column_stack([joint.sum(axis=2) @ [1, 2, 3, 4], joint.sum(axis=1) @ [1, 2, 3, 4]])
    np.testing.assert_allclose(found["y_mean"][0], means, atol=1e-7)
    pair = (found["y_rep"] - 1) @ [4, 1]
    support.assert_frequencies(pair[..., None] == np.arange(16), joint.reshape(-1, 16))
