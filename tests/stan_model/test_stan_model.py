"""A program that the package has never seen gets the whole workflow, or an error at its own line."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pystaneco as pse
from pystaneco.cli import main
from pystaneco.core.diagnostics import convergence
from pystaneco.models.stan_model.plain import plain_programs
from tests.contract import assert_saved_fits_open
from tests.support import Inline, quiet

QUICK = {"seed": 1, "progress": False, "engine": "embedded"}
XY = {"coords": ("east", "north")}
COUNTS = """data {
  int<lower=0> N;
  int<lower=1> P;
  matrix[N, P] X;
  array[N] int<lower=0> y;
  vector<lower=0>[N] effort;
}
parameters {
  vector[P] beta;
}
model {
  beta ~ normal(0, 1000);
  y ~ poisson_log(X * beta + log(effort));
}
generated quantities {
  vector[N] y_mean = exp(X * beta) .* effort;
  array[N] int y_rep = poisson_rng(y_mean);
  vector[N] log_lik;
  for (i in 1 : N) {
    log_lik[i] = poisson_lpmf(y[i] | y_mean[i]);
  }
}
"""
UNFOLLOWED = "do not describe the model"


def survey(count=80):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 9, (count, 2)), columns=["east", "north"], index=np.arange(count)[::-1] + 100)
    table = table.assign(year=rng.integers(2001, 2009, count), site=np.resize(list("dcba"), count))
    table = table.assign(effort=rng.uniform(1, 2, count))
    return table.assign(n=rng.poisson(table["effort"] * np.exp(0.3 + 0.2 * (table["year"] - 2005))))


@pytest.fixture
def build(tmp_path):
    def model(*changes, formula="n ~ year", table=None, text=COUNTS, **options):
        for old, new in changes:
            assert old in text, old
            text = text.replace(old, new, 1)
        (tmp_path / "mine.stan").write_text(text)
        return pse.StanModel(formula, survey() if table is None else table, stan_file=tmp_path / "mine.stan", **options)

    return model


def laplace(model, draws=200):
    with quiet():
        return model.fit("laplace", draws=draws, **QUICK)


def declaring(lines):
    return "  vector<lower=0>[N] effort;", f"  vector<lower=0>[N] effort;\n  {lines}"


def test_the_data_are_filled_by_name_in_the_users_order(build):
    table = survey().assign(n=lambda rows: rows["n"].mask(rows["year"] == 2008))
    seen = table.dropna()
    lines = """int site_levels, T, W_columns, D, n_knots; array[N] int site, time; array[N] vector[2] coords;
        matrix[N, W_columns] W; real tau; matrix[n_knots, D] knots; int G_columns; matrix[N, G_columns] G;
        int spare_columns; // optional
        matrix[N, spare_columns] spare;"""
    extra = {"W": "~ 0 + log(effort) + east", "tau": 3, "G": ["site", "site:year"]}
    data = build(declaring(lines), table=table, time="year", knots=[[1, 2], [3, 4]], extra_data=extra, **XY).stan_data
    assert (data["N"], data["P"], data["site_levels"], data["T"], data["tau"]) == (len(seen), 2, 4, 8, 3)
    np.testing.assert_array_equal(data["X"], np.column_stack([np.ones(len(seen)), seen["year"]]))
    np.testing.assert_array_equal(data["y"], seen["n"])
    np.testing.assert_array_equal(data["site"], seen["site"].map({"a": 1, "b": 2, "c": 3, "d": 4}))
    np.testing.assert_array_equal(data["G"][:, 0], data["site"])
    assert len(set(data["G"][:, 1])) == len(seen.groupby(["site", "year"]))
    np.testing.assert_array_equal(data["time"], seen["year"] - 2000)
    np.testing.assert_array_equal(data["coords"], seen[["east", "north"]])
    np.testing.assert_allclose(data["W"], np.column_stack([np.log(seen["effort"]), seen["east"]]))
    assert data["knots"].tolist() == [[1, 2], [3, 4]] and data["spare"].shape == (len(seen), 0)


def test_a_mesh_and_a_graph_say_where_each_row_is(build):
    lines = """int n_nodes, n_areas, n_edges; matrix[n_nodes, 2] nodes; array[N, 3] int corner;
        matrix[N, 3] corner_weight;
        array[n_edges] int edge_from, edge_to; array[N] int area_index; vector[n_areas] height;"""
    table = survey().assign(height=lambda rows: rows["site"].map({"a": 5, "b": 6, "c": 7, "d": 8}))
    options = {"mesh": pse.Mesh.rectangle([0, 4, 9], [0, 9]), "graph": [("a", "b"), ("b", "d")], "cell": "site"}
    data = build(declaring(lines), table=table, **options, **XY).stan_data
    places = np.einsum("rc,rca->ra", data["corner_weight"], data["nodes"][data["corner"] - 1])
    np.testing.assert_allclose(places, table[["east", "north"]])
    assert (data["edge_from"].tolist(), data["edge_to"].tolist()) == ([1, 2], [2, 4])
    np.testing.assert_array_equal(data["height"][data["area_index"] - 1], table["height"])
    with pytest.raises(pse.InputError, match="one value for each area_index, but it varies"):
        build(declaring(lines), table=table.assign(height=table["east"]), **options, **XY)


def test_ordinal_and_partly_missing_responses(build):
    text = """data { int N, J; array[J] int K; matrix[N, J] y; array[N, J] int y_seen; }
        parameters { real a; } model { a ~ normal(0, 1); }"""
    table = pd.DataFrame({"cover": ["high", "low", None, None], "ph": [7.5, np.nan, 6.0, np.nan]})
    options = {"formula": "cover + ph ~ 1", "table": table, "ordinal": {"cover": ["low", "high"]}}
    data = build(text=text, **options).stan_data
    assert data["K"].tolist() == [2, 0] and data["y_seen"].tolist() == [[1, 1], [1, 0], [0, 1]]
    assert data["y"][data["y_seen"] == 1].tolist() == [2, 7.5, 1, 6]
    with pytest.raises(pse.InputError, match="rows 1, 2.*y_seen"):
        build(("array[N, J] int y_seen;", ""), text=text, **options)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (declaring("vector[N] efort;"), r"line 7: nothing fills the data 'efort'.*Did you mean 'effort'"),
        (declaring("real tau;"), r'line 7.*extra_data=\{"tau"'),
        (declaring("int<lower=0> T;"), "line 7.*time="),
        (declaring("matrix[N, 2] coords;"), "line 7.*coords="),
        (declaring("array[N] int east;"), "line 7: east is declared int, but is not a whole number in rows"),
        (declaring("vector<upper=2005>[N] year;"), "line 7: year is over its upper bound, 2005, in rows"),
        (declaring("vector[N] site;"), "'site' is not a number"),
        (
            (
                COUNTS,
                COUNTS.replace("P", "K"),
            ),
            "line 3.*call it P",
        ),
        (("matrix[N, P] X;", "matrix[P, N] X;"), r"line 4.*Write `matrix\[N, P\] X;`"),
        (("  vector[P] beta;", "  vector[P] beta"), "line (9|10)"),
        (
            (
                "vector[N] log_lik;\n  for (i in 1 : N) {\n    log_lik[i] =",
                "real log_lik = 0;\n  for (i in 1 : N) {\n    log_lik +=",
            ),
            r"line 18.*vector\[N\] log_lik",
        ),
    ],
)
def test_a_mistake_is_reported_at_its_line(build, change, message):
    with pytest.raises(pse.InputError, match=message):
        build(change)


def test_terms_that_the_program_would_ignore_are_refused(build):
    with pytest.raises(pse.InputError, match="declares no X"):
        build(text="data { int N; array[N] int y; } parameters { real a; } model { y ~ poisson_log(a); }")


def test_a_call_that_needs_a_missing_output_says_what_to_add(build):
    fit = laplace(build((COUNTS[COUNTS.index("generated") :], "")))
    calls = {
        "y_rep": fit.predict,
        "y_mean": lambda: fit.predict(target="mean"),
        "log_lik": lambda: pse.compare({"a": fit}),
    }
    for name, call in calls.items():
        with pytest.raises(pse.InputError, match=rf"mine.stan', line 14.*Add `vector\[N\] {name}`"):
            call()


@pytest.mark.slow
@pytest.mark.stochastic
@pytest.mark.parametrize("method", ["nuts", "importance", "laplace"])
def test_the_results_are_those_of_the_draws(build, method):
    with quiet():
        fit = build().fit(method, draws=250 if method != "laplace" else 1000, **QUICK)
    assert fit.method == method and list(fit.summary().index) == ["beta[Intercept]", "beta[year]"]
    assert abs(fit.summary().loc["beta[year]", "estimate"] - 0.2) < 4 * fit.summary().loc["beta[year]", "sd"]
    beta, new = fit.idata["posterior"]["beta"].to_numpy().reshape(-1, 2), survey(7).drop(columns="n")
    means = np.exp(beta[:, :1] + beta[:, 1:] * new["year"].to_numpy()) * new["effort"].to_numpy()
    np.testing.assert_allclose(fit.predict(new, "mean")["estimate"], means.mean(axis=0))
    np.testing.assert_allclose(fit.predict(new)["sd"], np.sqrt(means.mean(axis=0) + means.var(axis=0)), rtol=0.2)
    table = fit.model.data
    rates = np.exp(beta[:3, :1] + beta[:3, 1:] * table["year"].to_numpy()) * table["effort"].to_numpy()
    np.testing.assert_allclose(fit._pointwise(np.arange(3)), stats.poisson.logpmf(table["n"], rates))
    assert UNFOLLOWED not in str(fit.diagnose()) and 0.7 < fit.residuals().std() < 1.3
    assert set(fit.prior_sensitivity()["diagnosis"]) == {"the data decide it"}


@pytest.mark.slow
def test_a_fit_is_saved_scored_and_made_in_batches(build, tmp_path):
    model = build(time="year", **XY)
    fit, new = laplace(model), survey(5)
    path = fit.save(tmp_path / "fit.nc")
    (tmp_path / "mine.stan").unlink()
    for copy in (pse.load(path), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.predict(new), fit.predict(new))
    options = {"executor": Inline(), "method": "laplace", "draws": 100, **QUICK}
    with quiet():
        for folds in ("random", "spatial", "future"):
            assert np.isfinite(pse.cross_validate(model, folds, k=2, **options).summary()).all(axis=None)
        assert list(pse.fit_many({"one": model}, **options)) == ["one"]
    simulated = model.simulate({"beta[Intercept]": 3, "beta[year]": 0}, seed=1)
    assert (simulated["n"] / simulated["effort"]).mean() == pytest.approx(np.exp(3), rel=0.15)


@pytest.mark.slow
def test_the_report_the_map_and_another_thread(build, tmp_path):
    fit = laplace(build(**XY))
    np.testing.assert_allclose(fit.plot("map").data["value"], fit.predict(target="mean")["estimate"])
    assert fit.report(tmp_path / "a.html").read_text(encoding="utf-8").count("data:image/png") == len(fit.plot_kinds)
    with ThreadPoolExecutor(1) as pool:
        pd.testing.assert_frame_equal(pool.submit(lambda: laplace(build(**XY)).predict()).result(), fit.predict())


@pytest.mark.slow
@pytest.mark.parametrize(
    "change",
    [
        ("log(effort));\n}", "log(effort));\n  target += -sum(log1m_exp(-exp(X * beta) .* effort));\n}"),
        ("y ~ poisson_log(X * beta + log(effort));", "y ~ neg_binomial_2_log(X * beta + log(effort), 3);"),
        ("poisson_rng(y_mean)", "poisson_rng(y_mean ./ effort)"),
    ],
    ids=["truncated", "another family", "other draws"],
)
def test_outputs_that_are_not_of_the_model_block_make_every_result_warn(build, change):
    fit = laplace(build(change, table=survey().query("n > 0")))
    assert UNFOLLOWED in fit.diagnose().problems[0]
    with pytest.warns(pse.FitWarning, match=rf"predict\(\) may be wrong.*{UNFOLLOWED}"):
        fit.predict()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        (
            [
                ("exp(X * beta) .* effort", "exp(X * beta) .* effort / mean(effort)"),
                ("log(effort))", "log(effort / mean(effort)))"),
            ],
            "depends on the other rows",
        ),
        (
            [("vector[P] beta;", "vector[P] beta;\n  vector[N] u;"), ("  beta ~", "  u ~ std_normal();\n  beta ~")],
            "u has the size of the rows",
        ),
    ],
)
def test_new_rows_are_refused_where_they_cannot_stand_in(build, changes, reason):
    fit = laplace(build(*changes))
    assert UNFOLLOWED not in str(fit.diagnose()) and np.isfinite(fit.predict()).all(axis=None)
    with pytest.raises(pse.InputError, match=f"{reason}.*N_new"):
        fit.predict(survey())


def test_a_new_label_is_zero_only_where_the_program_allows_it(build):
    text = """data { int N, N_new, site_levels; vector[N] y; array[N] int site; array[N_new] int<lower=0> site_new; }
        parameters { vector[site_levels] u; } model { y ~ normal(u[site], 1); }
        generated quantities { vector[N_new] y_mean_new = to_vector(site_new); }"""
    new = pd.DataFrame({"site": ["b", "z"]})
    fit = laplace(build(text=text, formula="n ~ 1"))
    assert fit.predict(new, "mean")["estimate"].tolist() == [2, 0] and fit.summary().index[0] == "u[a]"
    with pytest.raises(pse.InputError, match="label that was not fitted"):
        laplace(build(("lower=0", "lower=1"), text=text, formula="n ~ 1")).predict(new, "mean")


def test_another_variable_is_predicted_unless_it_reads_the_responses(build):
    fit = laplace(
        build(("  vector[N] log_lik;", "  vector[N] log_lik, rate = exp(X * beta), gap = to_vector(y) - y_mean;"))
    )
    new = survey(4)
    np.testing.assert_allclose(
        fit.predict(new, "rate")["estimate"], fit.predict(new.assign(effort=1), "mean")["estimate"]
    )
    np.testing.assert_allclose(
        fit.predict(target="gap")["estimate"], survey()["n"] - fit.predict(target="mean")["estimate"]
    )
    with pytest.raises(pse.InputError, match="reads each row's response"):
        fit.predict(new, "gap")


def test_a_program_that_the_embedded_engine_refuses_says_so(build, monkeypatch, tmp_path):
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    with pytest.raises(pse.EngineError, match="cmdstan"):
        build(("  beta ~", "  target += -dot_self(singular_values(rep_matrix(beta, 2)));\n  beta ~")).fit(
            progress=False
        )


def test_the_plain_programs_are_listed_and_exported(tmp_path, capsys):
    assert main(["export-stan", "--plain"]) == 0
    listed = capsys.readouterr().out
    assert len(plain_programs()) == 15 and all(name in listed for name in plain_programs())
    assert main(["export-stan", "spatial_linear", str(tmp_path), "--plain"]) == 0
    assert (tmp_path / "functions" / "kriging.stan").is_file()
    (tmp_path / "spatial_linear.stan").write_text("edited")
    with pytest.raises(pse.InputError, match="has been edited"):
        pse.plain_stan("spatial_linear", tmp_path)
    with pytest.raises(pse.InputError, match="Did you mean 'occupancy'"):
        pse.plain_stan("ocupancy", tmp_path)


@pytest.mark.fixed_seed
def test_the_fits_saved_in_every_format_still_open(build):
    lines = "int site_levels, W_columns; array[N] int site; matrix[N, W_columns] W; matrix[N, 2] coords;"
    model = partial(build, declaring(lines), extra_data={"W": "~ log(effort)"}, **XY)
    assert_saved_fits_open("stan_model", lambda: laplace(model(), 60), survey().iloc[[5, 0, 3]])


def program(data, parameters, model, outputs, transformed=""):
    return (
        f"data {{ int N; {data} }} transformed data {{ {transformed} }} parameters {{ {parameters} }} "
        f"model {{ {model} }} generated quantities {{ {outputs} }}"
    )


@pytest.mark.parametrize("target", ["observation", "mu"])
def test_a_covariate_that_the_program_centres_is_noticed_in_any_variable(build, target):
    parts = "vector[N] y, east;", "real a, b;", "y ~ normal(a + b * z, 0.3);"
    outputs = "vector[N] mu = a + b * z; array[N] real y_rep = normal_rng(mu, 0.3);"
    table, new = survey().assign(v=lambda rows: 2 * rows["east"]), pd.DataFrame({"east": [7.0, 8]})
    plain, centred = (
        laplace(build(text=program(*parts, outputs, f"vector[N] z = {z};"), formula="v ~ 1", table=table))
        for z in ("east - 4", "east - mean(east)")
    )
    np.testing.assert_allclose(plain.predict(new, target)["estimate"], [14, 16], atol=0.2)
    np.testing.assert_allclose(centred.predict(target=target)["estimate"], table["v"], atol=0.2)
    with pytest.raises(pse.InputError, match="depends on the other rows"):
        centred.predict(new, target)


def test_a_replicate_that_is_drawn_given_the_response_is_for_the_fitted_rows_alone(build):
    model = "for (i in 1 : N) { if (y[i] > 0) y[i] ~ binomial(4, p); }"
    outputs = """array[N] int z, y_rep;
        for (i in 1 : N) { z[i] = y[i] > 0 ? 1 : bernoulli_rng(0.1); y_rep[i] = binomial_rng(4 * STATE, p); }"""
    table = pd.DataFrame({"seen": [0, 2, 0, 2] * 10})
    given, marginal = (
        laplace(build(("STATE", state), text=text, formula="seen ~ 1", table=table), 1000)
        for text in [program("array[N] int y;", "real<lower=0, upper=1> p;", model, outputs)]
        for state in ("z[i]", "bernoulli_rng(0.5)")
    )
    np.testing.assert_allclose(given.predict()["estimate"][:2], [0.2, 2], atol=0.2)
    np.testing.assert_allclose(marginal.predict(table[:2])["estimate"], [1, 1], atol=0.25)
    with pytest.raises(pse.InputError, match="y_rep depends on.*not given y"):
        given.predict(table[:2])


def test_what_is_held_for_each_time_is_complete_and_is_not_changed_in_new_rows(build):
    mean = "b * rain[time]"
    data = "int T; array[N] int time; vector[T] rain; vector[N] y;"
    text = program(data, "real b;", f"y ~ normal({mean}, 0.1);", f"vector[N] y_mean = {mean};")
    table = pd.DataFrame({"year": np.arange(2000, 2010), "rain": np.arange(10.0)}).assign(v=lambda rows: rows["rain"])
    options = {"text": text, "formula": "v ~ 1", "time": "year"}
    fit = laplace(build(table=table, **options))
    for new in (table[3:4], table[3:4][["year"]]):
        assert fit.predict(new, "mean")["estimate"].item() == pytest.approx(3, abs=0.05)
    with pytest.raises(pse.InputError, match="rain is not the value that was fitted"):
        fit.predict(table[3:4].assign(rain=9), "mean")
    with pytest.raises(pse.InputError, match="To forecast"):
        fit.predict(table[3:4].assign(year=2012), "mean")
    with pytest.raises(pse.InputError, match="no row is at step 6"):
        build(table=table.drop(5), **options)


@pytest.mark.parametrize("bounds", ["", "<lower=0, upper=trials>"])
def test_a_binomial_predicts_for_fewer_trials_than_any_fitted_count(build, bounds):
    outputs = """vector[N] y_mean = to_vector(trials) * p; vector[N] log_lik;
        for (i in 1 : N) { log_lik[i] = binomial_lpmf(y[i] | trials[i], p); }"""
    data = f"array[N] int trials; array[N] int{bounds} y;"
    text = program(data, "real<lower=0, upper=1> p;", "y ~ binomial(trials, p);", outputs)
    fit = laplace(build(text=text, formula="k ~ 1", table=pd.DataFrame({"trials": 50, "k": [28, 32] * 10})))
    np.testing.assert_allclose(fit.predict(pd.DataFrame({"trials": [1, 100]}), "mean")["estimate"], [0.6, 60], 0.02)


def test_rounding_noise_is_a_constant():
    noise = np.finfo(float).eps * np.repeat([[0], [2]], 50, axis=1)
    assert convergence({"R[1,1]": 1 + noise}).isna().all(axis=None)
