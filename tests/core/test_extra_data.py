"""Columns follow their rows into an edited program, and CmdStan takes whatever stanc does."""

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from pystaneco.core.added import draw_the_rest
from pystaneco.core.extra_data import read_extra_data
from pystaneco.engine.embedded import Embedded
from pystaneco.engine.program import Program
from tests.spatial_linear.survey import survey
from tests.support import edit, needs_cmdstan, quiet


def program(source):
    return Program("toy", source, ((1, "toy.stan", 1),))


TOY = program(
    "data { int N, sites; array[N] int site, trials; vector[N] depth; }\n"
    "parameters { vector[sites] effect; } model { trials ~ poisson_log(effect[site] + depth); }"
)
TABLE = pd.DataFrame({"name": list("bcab"), "year": [2001, 2005, 2001, 2003], "n": [7, 0, 3, 3], "m": [0.5, 1, 2, 3]})


def read(table=TABLE, **given):
    extra, tables = read_extra_data(given, TOY, {"data": table}, lambda _, compute: compute())
    return extra, tables["data"]


def test_labels_become_positions_and_numbers_stay_themselves():
    extra, _ = read(site="name", trials="n", depth="year")
    values = extra.read(TABLE.iloc[[2, 1]])
    assert {name: value.tolist() for name, value in values.items()} == {
        "site": [1, 3],
        "trials": [3, 0],
        "depth": [2001, 2005],
    }
    assert extra.fixed == {"site_levels": 3}
    assert read(site="year")[0].read(TABLE)["site"].tolist() == [1, 3, 1, 2]
    assert read(TABLE.assign(n=[7, 1, 3, 3]), site="n", sites=8)[0].read(TABLE[2:])["site"].tolist() == [3, 3]


def test_a_series_is_matched_by_its_index():
    extra, table = read(TABLE[1:], depth=pd.Series([4.0, 3, 2, 1], [3, 2, 1, 0]), site=TABLE["name"])
    assert extra.read(table[::-1])["depth"].tolist() == [4, 3, 2]
    assert extra.columns() == ["depth", "name"]


def test_bad_columns_are_named():
    with pytest.warns(pse.InputWarning, match="one value for each row"):
        read(depth=np.arange(4))
    for given, message in [
        ({"site": "nam"}, "Did you mean 'name'"),
        ({"trials": "m"}, "integer.* in row 0"),
        ({"depth": "name"}, "not a number"),
    ]:
        with pytest.raises(pse.InputError, match=message):
            read(**given)
    extra, _ = read(site="name")
    for rows, message in [
        (TABLE[["n"]], "these rows lack"),
        (TABLE.assign(name="z"), "not fitted"),
        (TABLE.assign(name=None), "missing"),
    ]:
        with pytest.raises(pse.InputError, match=message):
            extra.read(rows)


@pytest.mark.stochastic
def test_added_parameters_are_drawn_from_their_prior_given_the_others():
    prior = Embedded(
        program("parameters { real<lower=0> s; vector[60] e; } model { s ~ exponential(1); e ~ normal(5, s); }"), {}
    )
    drawn = draw_the_rest(prior, {"s": 3.0}, ["e"], np.random.default_rng(1))
    assert list(drawn) == ["e"] and abs(drawn["e"].mean() - 5) < 1.6 and 1.9 < drawn["e"].std() < 4.1  # four errors


def test_the_change_of_variables_needs_only_what_the_parameters_use():
    whole = program(
        """functions { int twice(int n) { return 2 * n; } matrix turn(matrix x) { return qr_thin_Q(x); } }
        data { int N; matrix[N, 1] x; tuple(int, real) pair; }
        transformed data {
          array[2] int sizes = {N, 1}; matrix[N, 1] q = turn(x); int K = 0; real top;
          if (N > 1) { K += twice(sizes[2]); } else { reject("few"); }
          for (n in 1 : N) { q[n, 1] *= 2; }
          top = max(x);
        }
        parameters { vector<upper=top>[K] a; } model { a ~ normal(sum(q), pair.2); }"""
    )
    stan = Embedded(whole.parameters_only, {"N": 3, "x": [[1], [4], [2]]})
    np.testing.assert_allclose(stan.constrain(np.zeros((1, 2)))["a"], [[3, 3]])


ONLY_CMDSTAN = """
  matrix[3, 2] design = [[1, 2], [1, 3], [1, 5]];
  tuple(matrix[3, 2], matrix[2, 2]) factors = qr_thin(design);
  real centre = trace(factors.2) + max(singular_values(design)) + distance(design[1], design[2]);
  centre += quantile({1.0, 3.0}, 0.5);
  int count = to_int(round(sum(square(factors.1))));
"""


@needs_cmdstan
@pytest.mark.parametrize("size, method", [("2", "laplace"), ("count", "nuts")])
def test_cmdstan_runs_what_the_embedded_engine_refuses(tmp_path, size, method):
    def build(**options):
        return pse.SpatialLinear("log(lead) ~ depth", survey(), coords=("x", "y"), **options)

    path = build().export_stan(tmp_path)
    block = "\ntransformed data {"
    opened = (
        (block, block + ONLY_CMDSTAN)
        if block in path.read_text()
        else ("\nparameters {", f"{block}{ONLY_CMDSTAN}}}\nparameters {{")
    )
    edit(
        path,
        opened,
        ("\nparameters {", f"\nparameters {{\n  vector[{size}] mine;"),
        ("\nmodel {", "\nmodel {\n  mine ~ normal(centre, 0.1);"),
    )
    design = np.array([[1, 2], [1, 3], [1, 5]])
    centre = np.abs(np.diag(np.linalg.qr(design)[1])).sum() + np.linalg.norm(design, 2) + 3
    with pytest.raises(pse.EngineError, match='engine="cmdstan"'):
        build(stan_file=path).fit(method, engine="embedded")
    with quiet():
        fit, plain = (
            each.fit(method, draws=200, chains=2, seed=1, engine="cmdstan", progress=False)
            for each in (build(stan_file=path), build())
        )
    assert fit.summary().loc["mine[2]", "estimate"] == pytest.approx(centre, abs=0.05)
    assert "cannot follow" not in str(fit.diagnose())
    ours, theirs = fit.predict(survey()[:3]), plain.predict(survey()[:3])
    assert np.all(np.abs(ours["estimate"] - theirs["estimate"]) < 0.3 * theirs["sd"])
