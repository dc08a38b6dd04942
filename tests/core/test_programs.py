"""The Stan files, and editing them."""

import numpy as np
import pytest
from scipy import stats

import pystaneco as pse
from pystaneco.cli import main
from pystaneco.core.priors import draw_prior, stan_prior
from pystaneco.engine.base import Columns
from pystaneco.engine.embedded import Embedded
from pystaneco.engine.program import Program
from pystaneco.models import MODULES, model_class
from pystaneco.resources import STAN
from tests.spatial_linear.survey import survey
from tests.support import edit, quiet, stan_function
from tools.stanc import formatted, stanc


def build(**options):
    return pse.SpatialLinear("log(lead) ~ depth", survey(), coords=("x", "y"), **options)


@pytest.mark.parametrize("file", sorted(STAN.rglob("*.stan")), ids=lambda file: file.name)
def test_stanc_2_37_parses_and_has_formatted_every_file(file):
    assert "v2.37" in stanc("--version")
    assert formatted(file) == file.read_text()


@pytest.mark.parametrize("name", MODULES)
def test_an_exported_program_stands_alone(name, tmp_path):
    assert main(["export-stan", name, str(tmp_path)]) == 0
    for program in model_class(name)._programs:
        assert "prior_only" in stanc("--info", f"--include-paths={tmp_path}", tmp_path / f"{program}.stan")


def test_export_never_overwrites_an_edit(tmp_path):
    path = build().export_stan(tmp_path)
    assert build().export_stan(tmp_path) == path
    edit(path, ("model {", "model { // mine"))
    with pytest.raises(pse.InputError, match="has been edited"):
        build().export_stan(tmp_path)
    assert "// mine" in path.read_text()
    assert not build(stan_file=path)._edited


@pytest.mark.parametrize(
    "file, old", [("spatial_linear.stan", "  if (objective == 0) {"), ("functions/gls.stan", "  int P")]
)
def test_a_mistake_points_to_the_users_file_and_line(tmp_path, engine, file, old):
    path = build().export_stan(tmp_path)
    lines = edit(tmp_path / file, (old, f"  real = oops;\n{old}")).read_text().splitlines()
    number = lines.index("  real = oops;") + 1
    with pytest.raises(pse.InputError, match=f"(?s){file}', line {number},.* {number}:    real = oops"):
        build(stan_file=path).fit(engine=engine)


@pytest.mark.slow
def test_an_added_parameter_is_estimated_by_reml_and_survives_saving(tmp_path):
    path = edit(
        build().export_stan(tmp_path),
        ("\ndata {", "\ndata {\n  vector[3] other;"),
        ("\nparameters {", "\nparameters {\n  real level;"),
        ("\nmodel {", "\nmodel {\n  other ~ normal(level, 2);"),
        ("\ngenerated quantities {", "\ngenerated quantities {\n  vector[2] twice = [2 * level, range]';"),
    )
    with pytest.raises(pse.InputError, match="declares the data 'other'"):
        build(stan_file=path).fit("reml", engine="embedded")
    with pytest.raises(pse.InputError, match="Did you mean 'other'"):
        build(stan_file=path, extra_data={"othr": 1})
    with pytest.raises(pse.InputError, match="do not suit.*name=other"):
        build(stan_file=path, extra_data={"other": [1, 2]}).fit("reml", engine="embedded")
    fit = build(stan_file=path, extra_data={"other": [1, 2, 6]}).fit("reml", engine="embedded")
    fit.save(tmp_path / "fit.nc")
    path.unlink()
    for copy in (pse.load(tmp_path / "fit.nc"), pse.load(tmp_path / "fit.nc").model.fit("reml", engine="embedded")):
        rows = copy.summary().loc[["level", "twice[1]"], ["estimate", "sd"]]
        np.testing.assert_allclose(rows, [[3, 2 / 3**0.5], [6, 4 / 3**0.5]], rtol=1e-4)


def test_a_programs_own_log_lik_is_used(tmp_path):
    own = "\ngenerated quantities {\n  vector[N] log_lik = rep_vector(-2, N);"
    with quiet():
        model = build(stan_file=edit(build().export_stan(tmp_path), ("\ngenerated quantities {", own)))
        fit = model.fit("laplace", draws=100, seed=1, engine="embedded")
    assert pse.compare({"own": fit}).loc["own", "elpd_loo"] == pytest.approx(-100)


def test_outputs_that_the_embedded_engine_would_drop_are_an_error(tmp_path):
    source = "parameters { real a; } model { a ~ std_normal(); }"
    (tmp_path / "p.stan").write_text(source + "generated quantities { int y = ordered_probit_rng(a, [0, 1]'); }")
    with pytest.raises(pse.EngineError, match="cmdstan"):
        Embedded(Program.read(tmp_path / "p.stan"), {})


def test_declarations_are_found_at_the_top_level_only(tmp_path):
    (tmp_path / "p.stan").write_text(
        "// real no;\nparameters { real<lower=0, upper=f(1, 2)> a, b; array[2] matrix[N[1], 3] c; }\n"
        "transformed parameters { real d = a > 1 ? g(a, b) : 0; { real local; } for (i in 1:2) { int j; } int e; }"
    )
    assert Program.read(tmp_path / "p.stan").declared() == ["a", "b", "c", "d", "e"]


def test_columns_are_regrouped_first_index_fastest():
    arrays = Columns(["a", "m[1,1]", "m[2,1]", "m[1,2]", "m[2,2]", "m[1,3]", "m[2,3]"]).split(np.arange(7)[None])
    np.testing.assert_array_equal(arrays["m"][0], [[1, 3, 5], [2, 4, 6]])


@pytest.mark.parametrize(
    "family, arguments, distribution",
    [
        ("normal", (1, 2), stats.norm(1, 2)),
        ("half_normal", (2,), stats.halfnorm(scale=2)),
        ("lognormal", (1, 2), stats.lognorm(2, scale=np.e)),
        ("gamma", (3, 2), stats.gamma(3, scale=0.5)),
        ("inv_gamma", (3, 2), stats.invgamma(3, scale=2)),
        ("exponential", (2,), stats.expon(scale=0.5)),
        ("half_cauchy", (2,), stats.halfcauchy(scale=2)),
        ("weibull", (0.5, 2), stats.weibull_min(0.5, scale=2)),
        ("beta", (3, 2), stats.beta(3, 2)),
        ("uniform", (-1, 2), stats.uniform(-1, 3)),
    ],
)
def test_each_prior_is_the_same_in_stan_and_in_simulation(family, arguments, distribution):
    prior = pse.Prior(family, arguments)
    wrapper = "real density(real x, data vector prior) { return prior_lpdf(x | prior); }"
    density = stan_function("density", "priors", extra=wrapper)(x=0.4, prior=np.array(stan_prior(prior)))
    assert density == pytest.approx(distribution.logpdf(0.4))
    assert stats.kstest(draw_prior(prior, np.random.default_rng(0), 4000), distribution.cdf).statistic < 0.04
