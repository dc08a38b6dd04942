"""Every result follows an edit to a tuned program, or that call warns."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pystaneco as pse
from tests.edit_contract import UNFOLLOWED, followed
from tests.support import edit, quiet

pytestmark = pytest.mark.slow

ONE_COUNT = {"zero": None, "dependence": None}
BINOMIAL = {"family": "binomial", "spatial": False}
LOGIT = "y .* eta - n .* log1p_exp(eta) +"


def laplace(model):
    with quiet():
        return model.fit("laplace", draws=100, engine="embedded", seed=1, progress=False)


def edited(model, folder, *changes, **options):
    return model._rebuild(stan_file=edit(model.export_stan(folder), *changes), **options)


def new_parameter(name, prior):
    return ("\nparameters {", f"\nparameters {{\n  real {name};"), ("\nmodel {", f"\nmodel {{\n  {name} ~ {prior};")


def survey():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.normal(size=(150, 2)), columns=["f", "wind"])
    chance = special.expit(1.5 + 0.5 * table["f"]) * special.expit(1 - 2.5 * table["wind"])
    return table.assign(z=1 * (rng.random(150) < chance), a=1 + rng.poisson(np.exp(0.4 * table["f"])))


@pytest.mark.parametrize(
    ("model", "term"),
    [
        (pse.JointCounts("a ~ f", survey(), **ONE_COUNT), "-sum(log1m_exp(-exp(X * beta[1])))"),
        (pse.SpatialGLM("a ~ f", survey(), family="poisson", spatial=False), "-sum(log1m_exp(-exp(X * beta[1])))"),
        (pse.SpatialGLM("z ~ f", survey(), **BINOMIAL), "0.5 * dot_product(y, X * beta[1])"),
    ],
)
def test_a_term_of_the_rows_in_the_model_block(model, term, tmp_path):
    fit = laplace(edited(model, tmp_path, ("\nmodel {", f"\nmodel {{\n  target += {term};")))
    assert "depends on the rows" in fit.diagnose().problems[0]
    with pytest.warns(pse.FitWarning, match=rf"compare\(\) may be wrong.*{UNFOLLOWED}"):
        pse.compare({"edited": fit}, "dic")


def test_an_edit_in_a_branch_that_does_not_run(tmp_path):
    model = pse.JointCounts("a ~ f", survey().assign(a=lambda rows: rows["a"] * rows["z"]))
    mass = "poisson_log_mass(y, log_lambda)"
    hurdle = edited(model, tmp_path, (f"{mass};", f"{mass} - log1m_exp(-exp(log_lambda)) + log(fmin(y, 1));"))
    assert "changes nothing that this model runs" in str(laplace(hurdle).diagnose())
    assert "changes nothing" not in str(laplace(hurdle._rebuild(dependence=None)).diagnose())


def test_another_link(tmp_path):
    model = pse.SpatialGLM("z ~ f", survey(), **BINOMIAL)
    density = (LOGIT, "y .* log1m_exp(-exp(eta)) - (n - y) .* exp(eta) +")
    mean, draw = ("n .* inv_logit(eta);", "n .* inv_cloglog(eta);"), ("i], inv_logit(eta)", "i], inv_cloglog(eta)")
    for number, (changes, reason) in enumerate([([density], "not from its density"), ([density, draw], "to its mean")]):
        assert reason in laplace(edited(model, tmp_path / str(number), *changes)).diagnose().problems[0]
    fit = laplace(edited(model, tmp_path / "all", density, mean, draw))
    link = fit.idata["posterior"]["coefficient"].to_numpy().reshape(-1, 2).sum(axis=1)
    with followed():
        assert fit.predict(pd.DataFrame({"f": [1]}), "mean")["estimate"].item() == pytest.approx(
            -np.expm1(-np.exp(link)).mean()
        )
    with pytest.warns(pse.FitWarning, match=r"marginal_means\(\) may be wrong.*inverse link"):
        fit.marginal_means("f", at={"f": [1]})


def test_auc_ranks_by_the_edited_mean(tmp_path):
    table, chance = survey(), "inv_logit(eta) .* inv_logit(1 + blow * wind)"
    changes = [
        ("// rows\n", "// rows\n  vector[N] wind;\n"),
        *new_parameter("blow", "normal(0, 2)"),
        (LOGIT, f"y .* log({chance}) + (n - y) .* log1m({chance}) +"),
        ("n .* inv_logit(eta);", f"n .* {chance};"),
        ("i], inv_logit(eta)", "i], inv_logit(eta) * inv_logit(1 + blow * wind[i])"),
    ]
    fit = laplace(edited(pse.SpatialGLM("z ~ f", table, **BINOMIAL), tmp_path, *changes, extra_data={"wind": "wind"}))
    with followed():
        means = fit.predict(target="mean")["estimate"]
        present, absent = means[table["z"] == 1], means[table["z"] == 0]
        assert fit.auc() == pytest.approx(stats.mannwhitneyu(present, absent).statistic / len(present) / len(absent))


def test_a_sites_own_noise_reaches_its_replicates(tmp_path):
    rng = np.random.default_rng(2)
    x, y = np.tile(rng.uniform(0, 10, (2, 15)), 3)
    table = pd.DataFrame({"x": x, "y": y, "z": np.sin(x) + rng.normal(size=45) * np.sqrt(0.05 * np.exp(0.4 * x))})
    model = pse.SpatialLinear("z ~ 1", table, coords=("x", "y"), fixed={"range": 2})
    trend, noise = new_parameter("trend", "normal(0, 2)"), "noise = rep_vector(nugget, n)"
    by_place = edited(model, tmp_path / "a", *trend, (noise, "noise = nugget * exp(trend * east[cells])"))
    column = (
        ("  vector[C] east;", "  vector[C] east;\n  vector[C] q;"),
        (noise, "noise = nugget * exp(trend * q[cells])"),
    )
    by_column = edited(model, tmp_path / "b", *trend, *column, extra_data={"q": "x"})
    with quiet():
        ours, right = (each.fit("reml", engine="embedded").summary() for each in (by_place, by_column))
    assert ours.loc["trend", "estimate"] == pytest.approx(right.loc["trend", "estimate"], rel=1e-3)


def test_a_cumulative_logit_in_ordinal_abundance(tmp_path):
    rng = np.random.default_rng(1)
    cells = (
        pd.DataFrame(np.ndindex(4, 3), columns=["x", "y"]).reset_index(names="cell").assign(rain=rng.normal(size=12))
    )
    sites = pd.DataFrame({"cell": rng.choice(12, 200), "k": rng.choice(4, 200)})
    model = pse.OrdinalAbundance("k ~ rain", sites, cells=cells, coords=("x", "y"), spatial_variance=0)
    text = model.export_stan(tmp_path).read_text()
    start = text.index("record_chances(mu")
    logit = """append_row(append_row(inv_logit(-mu[absent_cell]),
        inv_logit(mu[between_cell] - cut_from_zero[between_class])
        - inv_logit(mu[between_cell] - tail(cut_from_zero, K - 2)[between_class])),
        inv_logit(mu[highest_cell] - cut_from_zero[K - 1]))"""
    fit = laplace(edited(model, tmp_path, (text[start : text.index(";", start)], logit)))
    assert np.allclose(fit.abundance("observed").sum(axis=1), 1)
    for call in (fit.abundance, fit.zero_causes):
        with pytest.warns(pse.FitWarning, match="normal latent abundance"):
            call()


@pytest.mark.filterwarnings("error::pystaneco.FitWarning")
def test_simulate_says_that_it_does_not_know_an_edited_prior(tmp_path):
    model = pse.JointCounts("a ~ f", survey(), **ONE_COUNT)
    prior = "target += normal_lpdf(beta[p] | prior_count_mean[p], prior_count_sd[p]);"
    pooled = edited(
        model, tmp_path / "a", *new_parameter("centre", "normal(0, 1)"), (prior, "beta[p] ~ normal(centre, 0.1);")
    )
    with pytest.warns(pse.FitWarning, match=r"simulate\(\) may be wrong.*changes the prior"):
        pooled.simulate({"centre": 0.5}, seed=2)
    pooled.simulate({"count(a):Intercept": 0, "count(a):f": 0.5}, seed=2)
    edited(model, tmp_path / "b", *new_parameter("echo", "normal(beta[1, 1], 1)")).simulate(seed=2)
